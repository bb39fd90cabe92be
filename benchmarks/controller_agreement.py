"""The compiled controllers against `runpp(run_control=True)`, on random nets. Exits 1 if any differs.

python benchmarks/controller_agreement.py [COUNT [FIRST SEED]]
"""

from __future__ import annotations

import logging
import sys
from collections import Counter

import numpy as np
import pandapower as pp
from brute import features
from brute.tables import to_net
from pandapower import control
from pandapower.auxiliary import ControllerNotConverged
from pandapower.control.controller.DERController import PQVAreas as areas
from pandapower.control.controller.DERController import QModels as models

from pandapower_upgrade.grid.regulators.controls import controls_of
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.operation.controlled_flow import flows_of
from pandapower_upgrade.tables.inputs import read_inputs

AGREEMENT_PU = 1e-6  # of voltages, loadings, and positions in hundreds of steps
HUNTING_ROUNDS = 30  # for which pandapower must go on where we see hunting


class RandomNet:
    """A small radial or meshed grid with taps, shunts and inverters, each under a controller of some kind."""

    def __init__(self, seed: int) -> None:
        self.rng = rng = np.random.default_rng([seed, 2])
        self.traits = {name for name, share in (("meshed", 0.35), ("units", 0.3)) if rng.random() < share}
        self.grid = features.draw(seed, self.traits)
        self.net = net = to_net(self.grid.tables)
        net.load["p_mw"] *= rng.uniform(0.1, 1.1)
        net.ext_grid["vm_pu"] = rng.uniform(0.95, 1.06)
        net.gen["in_service"] = True
        self.traits = (self.traits - {"units"}) | ({"voltage-holding generator"} if len(net.gen) else set())
        if self.maybe(0.15, "ZIP loads"):
            net.load["const_z_p_percent"], net.load["const_i_q_percent"] = 40.0, 30.0
        if self.maybe(0.1, "loading by power"):
            pp.set_user_pf_options(net, trafo_loading="power")
        for add, share in ((self.taps, 0.7), (self.three_windings, 0.2), (self.shunt, 0.25), (self.inverters, 0.55)):
            if self.maybe(share) or (add == self.inverters and net.controller.empty):
                add()
        if self.maybe(0.1, "ConstControl"):
            control.ConstControl(net, "load", "p_mw", net.load.index)

    def maybe(self, share: float, trait: str = "") -> bool:
        chosen = bool(self.rng.random() < share)
        self.traits |= {trait} if chosen and trait else set()
        return chosen

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def level(self) -> dict:
        return {"level": self.pick(-0.5, 1, [0, 2])} if self.maybe(0.15, "levels") else {}

    def tap_controller(self, index, **where) -> None:
        set_pu = self.rng.uniform(0.98, 1.04)
        if self.maybe(0.3, "continuous tap"):
            limits = {"tol": self.pick(1e-3, 1e-4), "check_tap_bounds": self.maybe(0.8)}
            # With a negative step this controller moves the wrong way, and only its limits keep the voltage sane.
            limits["check_tap_bounds"] |= bool((self.net.trafo.tap_step_percent < 0).any())
            control.ContinuousTapControl(self.net, index, set_pu, **limits, **where, **self.level())
        else:
            self.traits.add("discrete tap")
            half = self.pick(0.004, 0.009, 0.012, 0.012, 0.02, 0.02)
            control.DiscreteTapControl(self.net, index, set_pu - half, set_pu + half, **where, **self.level())

    def taps(self) -> None:
        net, reach = self.net, self.pick(2, 4, 9)
        net.trafo["tap_min"], net.trafo["tap_max"] = -float(reach), float(reach)
        net.trafo["tap_pos"], net.trafo["tap_step_percent"] = self.rng.integers(-2, 3) * 1.0, self.pick(1.5, 1.0, -1.5)
        if self.maybe(0.15, "tap with an angle"):
            net.trafo["tap_step_degree"] = self.pick(20.0, 180.0)
        if self.maybe(0.05, "tap without effect"):
            net.trafo["tap_changer_type"] = None
        if self.maybe(0.3, "transformer behind a line"):
            source = pp.create_bus(net, net.bus.vn_kv[0])
            ohm = 0.03 * net.bus.vn_kv[0] ** 2 / net.trafo.sn_mva[0]
            pp.create_line_from_parameters(net, source, 0, 1, 0.4 * ohm, ohm, 0, 1)
            net.ext_grid["bus"] = source
        if self.maybe(0.3, "parallel units"):
            net["trafo"] = net.trafo.loc[[0, 0]].reset_index(drop=True)
            net.trafo.loc[1, ["tap_pos", "in_service"]] = net.trafo.tap_pos[0] + self.pick(0, 0, 1), self.maybe(0.85)
        for index in self.pick([net.trafo.index.tolist()], net.trafo.index.tolist()):
            self.tap_controller(index)

    def three_windings(self) -> None:
        self.traits.add("three windings")
        net, kv, mva = self.net, self.grid.level.vn_kv, self.grid.level.power_mw / 5
        ends = [self.pick(*self.grid.buses), *pp.create_buses(net, 2, [kv / 2, kv / 4])]
        tap = {"tap_side": self.pick("hv", "mv", "lv"), "tap_at_star_point": self.maybe(0.4), "tap_step_degree": 0}
        tap |= {"tap_step_percent": 1.25, "tap_neutral": 0, "tap_min": -5, "tap_max": 5, "tap_pos": self.pick(0, 1)}
        data = (kv, kv / 2, kv / 4, mva, mva / 2, mva / 2, 10, 8, 9, 0.3, 0.3, 0.3, mva, 0.2)
        index = pp.create_transformer3w_from_parameters(net, *ends, *data, **tap, tap_changer_type="Ratio")
        pp.create_loads(net, ends[1:], mva * self.rng.uniform(0, 0.4, 2), 0.1 * mva)
        side = self.pick("mv", "lv") if tap["tap_side"] == "hv" else tap["tap_side"]
        self.tap_controller(int(index), element="trafo3w", side=side)

    def shunt(self) -> None:
        self.traits.add("shunt")
        net, q_mvar = self.net, self.grid.level.power_mw * self.pick(-0.03, 0.03)
        bus, watched = (self.pick(*self.grid.buses) for _ in range(2))
        index = pp.create_shunt(net, bus, q_mvar, 0.01 * abs(q_mvar), step=self.pick(0, 2), max_step=5)
        settings = {
            "bus_index": self.pick(None, watched),
            "increment": self.pick(1, 1, 2),
            "tol": self.pick(4e-3, 0.01),
        }
        settings |= {"reset_at_init": self.maybe(0.2), **self.level()}
        control.DiscreteShuntController(net, index, self.rng.uniform(0.97, 1.03), **settings)

    def inverters(self) -> None:
        net, centre = self.net, self.rng.uniform(0.98, 1.02)
        vm_pu = centre + np.array([-0.07, -0.01, 0.01, 0.07])
        if self.maybe(0.2, "scaling"):
            net.sgen["scaling"] = 0.7
        if self.maybe(0.08, "negative P"):
            net.sgen.loc[0, "p_mw"] *= -0.3
        for group in np.array_split(net.sgen.index.to_numpy(), min(len(net.sgen), self.pick(1, 2))):
            q_of_u = models.QModelQVCurve({"vm_points_pu": vm_pu, "q_points_pu": (0.4, 0, 0, -0.4)})
            model = self.pick(
                *[q_of_u] * 4,
                models.QModelCosphiVCurve({"vm_points_pu": vm_pu, "cosphi_points": (0.93, 0.99, 0.98, 0.99)}),
                models.QModelCosphiPCurve({"p_points_pu": (0, 0.5, 1), "cosphi_points": (1, 1, -0.9)}),
                self.pick(models.QModelCosphiPQ(-0.9), models.QModelCosphiP(0.9)),
                self.pick(models.QModelConstQ(-0.45), None),
            )
            self.traits.add(type(model).__name__ if model else "no Q model")
            settings = {
                "damping_coef": self.pick(1.05, 1.2, 2),
                "max_q_error": self.pick(1e-6, 1e-4, 1e-3),
                **self.level(),
            }
            if self.maybe(0.25, "area"):
                known = [areas.PQVArea4120V2, lambda: areas.PQAreaSTATCOM(-0.1, 0.2)]
                known += [areas.PQVArea4110, lambda: areas.PQVArea4105(1)] * areas.shapely_imported
                settings["pqv_area"] = self.pick(*known)()
            if self.maybe(0.25, "saturation"):
                settings |= {"saturate_sn_mva": 0.92 * net.sgen.sn_mva[group].to_numpy(), "q_prio": self.maybe(0.5)}
            control.DERController(net, group.tolist(), q_model=model, **settings)


def compare(seed: int) -> tuple[str, float, set[str]]:
    """The outcome, the largest difference, and what the net has."""
    drawn = RandomNet(seed)
    net = drawn.net
    study = Study(net, read_inputs(net))
    assert controls_of(study).compiled
    flow, watched = flows_of(study)(study.nothing, study.cases), controls_of(study).watched
    rounds = int(flow.acted[-1, 0]) + 2 if flow.solved[0] else HUNTING_ROUNDS
    try:
        # With ZIP loads its Newton converges only linearly, so the tight tolerance needs more than its ten steps.
        newton = {"tolerance_mva": 1e-10 * drawn.grid.level.power_mw, "max_iteration": 50}
        pp.runpp(net, run_control=True, max_iter=rounds, numba=False, **newton)
    except (ControllerNotConverged, pp.LoadflowNotConverged, ValueError):
        return "differs" if flow.solved[0] else "neither settles", 0.0, drawn.traits
    if not flow.solved[0]:
        return "differs", np.inf, drawn.traits
    difference = np.abs(np.nan_to_num(flow.values[:, 0]) - np.nan_to_num(study.monitors.read(net))).max()
    for (et, row, name), value in zip(watched, flow.acted[:, 0], strict=False):
        if name != "q_mvar" and not np.isnan(value):
            difference = max(difference, abs(value - net[et][name].iloc[row]) / 100)
    return "equal" if difference < AGREEMENT_PU else "differs", difference, drawn.traits


def main(count: int = 1000, first: int = 0) -> int:
    logging.getLogger("pandapower").setLevel(logging.CRITICAL)
    counts, largest = Counter[str](), 0.0
    for seed in range(first, first + count):
        outcome, difference, traits = compare(seed)
        if outcome == "differs":
            print(f"seed {seed} differs by {difference:.1e}: {', '.join(sorted(traits))}", flush=True)
        counts.update([outcome, *(f"with {trait}" for trait in traits)])
        largest = max(largest, difference)
    print(*(f"{number:7d}  {name}" for name, number in sorted(counts.items())), sep="\n")
    print(f"The largest difference is {largest:.1e} p.u.")
    return int(counts["differs"] > 0)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
