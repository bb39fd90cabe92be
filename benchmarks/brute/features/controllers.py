"""Controllers on the net from the start, or switched on by an option: taps, Q(U) and cos phi(P), also in outages."""

import numpy as np
import pandapower as pp
from pandapower import control

import pandapower_upgrade as upgrade
from brute.newton import Flow
from brute.problem import Case, Option, Problem
from brute.tables import Row, Tables, edited, to_net

# A controller is kept in columns "law_…" of its transformer, or of the first generator.
MAX_ROUNDS, DAMPING, Q_ERROR_MVAR = 200, 1.5, 1e-5


class OnController(Option):
    """Its edits go to the row that holds the controller here, and to net.controller in the package."""

    def create(self, net: pp.pandapowerNet) -> int:
        ((et, _, values),) = self.edits
        index = next(index for index, one in net.controller.object.items() if one.element == et)
        changes = {name.removeprefix("law_"): value for name, value in values.items()}
        return upgrade.create_linked_option(net, [("controller", index, changes)], self.cost)

    def sites(self) -> set:
        return {("controller of", self.edits[0][0])}


class Feature(Problem):
    share, excludes = 0.2, ("regulation",)

    def draw_grid(self) -> None:
        super().draw_grid()
        self.settings["policy"], self.regulated = "controllers", self.pick([["trafo"], ["sgen"], ["trafo", "sgen"]])
        if "trafo" in self.regulated:
            reach, set_pu = self.pick([2, 4, 9]), self.rng.uniform(0.99, 1.03)
            law = self.pick([self._band(), self._band(), {"law_vm_set_pu": set_pu}])
            self.tables["trafo"][0].update(tap_min=-reach, tap_max=reach, law_in_service=self.maybe(0.7), **law)
        if "sgen" in self.regulated:
            self.inverters, vm_pu = list(range(len(self.tables["sgen"]))), self.rng.uniform(0.99, 1.03)
            q_of_u = {vm_pu - 0.08: 0.33, vm_pu - 0.02: 0.0, vm_pu: 0.0, vm_pu + 0.06: -0.33}
            self.curve = self.pick([{"q_of_u": q_of_u}, {"q_of_u": q_of_u}, {"cos_phi_of_p": {0.4: 1.0, 1.0: -0.9}}])
            self.tables["sgen"][0]["law_in_service"] = self.maybe(0.7)

    def _band(self) -> Row:
        middle, half = self.rng.uniform(0.99, 1.03), self.pick([0.009, 0.015])
        return {"law_vm_lower_pu": middle - half, "law_vm_upper_pu": middle + half}

    def draw_options(self) -> None:
        super().draw_options()
        for et in self.regulated:
            if not (row := self.tables[et][0])["law_in_service"]:
                self.options.append(OnController(self.price(), [(et, 0, {"law_in_service": True})]))
            elif "law_vm_lower_pu" in row:
                self.options.append(OnController(self.price(), [(et, 0, self._band())]))

    def operate(self, tables: Tables, case: Case) -> Flow | None:
        steps = {"trafo": _move_tap, "sgen": self._move_inverters}
        acting = [steps[et] for et in self.regulated if tables[et][0]["law_in_service"]]
        for _ in range(MAX_ROUNDS):
            if (flow := super().operate(tables, case)) is None:
                break
            if not (edits := [edit for step in acting for edit in step(tables, flow.vm_pu)]):
                return flow
            tables = edited(tables, edits)
        return None

    def _move_inverters(self, tables: Tables, vm_pu: np.ndarray) -> list:
        columns = ("p_mw", "q_mvar", "sn_mva", "bus")
        p_mw, now, rating, buses = (np.array([tables["sgen"][k][name] for k in self.inverters]) for name in columns)
        if points := self.curve.get("q_of_u"):
            wanted = rating * np.interp(np.nan_to_num(vm_pu[buses], nan=1.0), list(points), list(points.values()))
        else:
            wanted = -p_mw * np.tan(np.arccos(np.interp(p_mw / rating, [0.4, 1.0], [1.0, 0.9])))
        new = now + (wanted - now) / DAMPING
        if np.allclose(new, now, atol=Q_ERROR_MVAR):
            return []
        return [("sgen", row, {"q_mvar": q_mvar}) for row, q_mvar in zip(self.inverters, new, strict=True)]

    def add_controllers(self, net: pp.pandapowerNet, tables: Tables) -> None:
        trafo = tables["trafo"][0]
        if "law_vm_set_pu" in trafo:
            control.ContinuousTapControl(net, 0, trafo["law_vm_set_pu"], in_service=trafo["law_in_service"])
        elif "trafo" in self.regulated:
            band = trafo["law_vm_lower_pu"], trafo["law_vm_upper_pu"]
            control.DiscreteTapControl(net, 0, *band, in_service=trafo["law_in_service"])
        if "sgen" in self.regulated:
            settings = {"damping_coef": DAMPING, "max_q_error": Q_ERROR_MVAR}
            on = tables["sgen"][0]["law_in_service"]
            upgrade.create_inverter_control(net, self.inverters, **self.curve, **settings, in_service=on)

    def bare_net(self) -> pp.pandapowerNet:
        self.add_controllers(net := super().bare_net(), self.tables)
        return net

    def reference(self, tables: Tables, case: Case) -> pp.pandapowerNet:
        self.add_controllers(net := to_net(tables), tables)
        pp.runpp(net, run_control=True, numba=False, lightsim2grid=False)
        return net


def _move_tap(tables: Tables, vm_pu: np.ndarray) -> list:
    trafo = tables["trafo"][0]
    vm, raises = vm_pu[trafo["lv_bus"]], -1 if trafo["tap_side"] == "hv" else 1
    if (set_pu := trafo.get("law_vm_set_pu")) is None:
        steps = int(vm < trafo["law_vm_lower_pu"]) - int(vm > trafo["law_vm_upper_pu"])
    else:
        nominal = trafo["vn_lv_kv"] / tables["bus"][trafo["lv_bus"]]["vn_kv"]
        steps = (set_pu - vm) / (trafo["tap_step_percent"] / 100) / nominal if abs(1 - set_pu / vm) >= 1e-3 else 0
    position = min(max(trafo["tap_pos"] + raises * steps, trafo["tap_min"]), trafo["tap_max"])
    return [("trafo", 0, {"tap_pos": position})] * bool(position != trafo["tap_pos"])
