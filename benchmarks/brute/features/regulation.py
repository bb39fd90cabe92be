"""Regulated transformers, line regulators, other set points and Q(U), under the policy that runs controllers."""

import numpy as np
import pandapower as pp

from brute.building import Building
from brute.newton import ENDS, Flow
from brute.problem import Case, Option, Problem
from brute.tables import Q_OF_U, TAP, Row, Tables, edited, to_net

MAX_STEPS, DAMPING, Q_ERROR_MVAR = 30, 2, 1e-6  # as in pandapower


class Feature(Problem):
    share, excludes = 0.15, ("outages", "resupply")  # pandapower's Q(U) never settles at a dead bus

    def draw_options(self) -> None:
        super().draw_options()
        self.settings["policy"], self.tables["controller"] = "controllers", []
        kinds = [self.pick([self._ront, self._set_point]), self._regulator, self._q_of_u]
        self.options += [kind() for kind in self.rng.choice(kinds, self.pick([1, 2, 2, 3]), replace=False)]

    def _band(self) -> Row:
        middle = self.rng.uniform(0.99, 1.03)
        return {"vm_lower_pu": middle - 0.012, "vm_upper_pu": middle + 0.012}

    def _ront(self) -> Option:
        taps = {"tap_step_percent": 2.0, "tap_min": -4, "tap_max": 4, "tap_pos": 0}
        controller = {"type": TAP, "element_index": 0, **self._band()}
        return Building(self.price(), [("trafo", 0, taps)], [("controller", controller)])

    def _set_point(self) -> Option:
        self.tables["controller"].append({"type": TAP, "element_index": 0, **self._band()})
        return Option(self.price(), [("controller", 0, self._band())])

    def _regulator(self) -> Option:
        row, kv = int(self.rng.integers(len(self.buses))), self.level.vn_kv
        line = self.tables["line"][row]
        end = next(end for end in ENDS["line"] if line[end] != self.buses[row])
        unit = {**self.level.trafo, "vn_hv_kv": kv, "vn_lv_kv": kv, "vk_percent": 1.0, "vkr_percent": 0.2}
        unit |= {"name": "regulator", "hv_bus": line[end], "lv_bus": "behind", "shift_degree": 0.0}
        controller = {"type": TAP, "element_index": "regulator", **self._band()}
        rows = [("bus", {"name": "behind", "vn_kv": kv}), ("trafo", unit), ("controller", controller)]
        at_line = (
            k for k, switch in enumerate(self.tables["switch"]) if (switch["et"], switch["element"]) == ("l", row)
        )
        claims = {("new switch", row), *(("switch", switch) for switch in at_line)}
        return Building(self.price(), [("line", row, {end: "behind"})], rows, claims)

    def _q_of_u(self) -> Option:
        curve = {"vm_points_pu": [0.93, 0.99, 1.02, 1.08], "q_points_pu": [0.33, 0.0, 0.0, -0.33]}
        sgens = list(range(len(self.tables["sgen"])))
        return Building(self.price(), [], [("controller", {"type": Q_OF_U, "element_index": sgens, **curve})])

    def operate(self, tables: Tables, case: Case) -> Flow | None:
        for _ in range(MAX_STEPS + 1):
            if (flow := super().operate(tables, case)) is None:
                break
            if not (steps := [edit for one in tables["controller"] for edit in _step(tables, one, flow.vm_pu)]):
                return flow
            tables = edited(tables, steps)
        return None

    def reference(self, tables: Tables, case: Case) -> pp.pandapowerNet:
        pp.runpp(net := to_net(tables), run_control=True, numba=False, lightsim2grid=False)
        return net


def _step(tables: Tables, controller: Row, vm_pu: np.ndarray) -> list:
    """The edits of one round, or none if the controller rests."""
    if controller["type"] == TAP:
        trafo = tables["trafo"][controller["element_index"]]
        vm = vm_pu[trafo["lv_bus"]]
        rise = int(vm < controller["vm_lower_pu"]) - int(vm > controller["vm_upper_pu"])
        position = trafo["tap_pos"] + (-rise if trafo["tap_side"] == "hv" else rise)
        moves = rise and trafo["tap_min"] <= position <= trafo["tap_max"]
        return [("trafo", controller["element_index"], {"tap_pos": position})] * bool(moves)
    sgens = [tables["sgen"][row] for row in controller["element_index"]]
    now, rating, buses = (np.array([sgen[name] for sgen in sgens]) for name in ("q_mvar", "sn_mva", "bus"))
    wanted = (
        now + (rating * np.interp(vm_pu[buses], controller["vm_points_pu"], controller["q_points_pu"]) - now) / DAMPING
    )
    if np.allclose(wanted, now, atol=Q_ERROR_MVAR):
        return []
    return [("sgen", row, {"q_mvar": q}) for row, q in zip(controller["element_index"], wanted, strict=True)]
