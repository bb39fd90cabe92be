"""The policies that redispatch within the net's OPF limits: AC optimal power flows, and a relaxation alone."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandapower as pp

from pandapower_upgrade.arrays import Bools, Floats, Ints
from pandapower_upgrade.formulations.feasibility import distance, loadings
from pandapower_upgrade.formulations.soft import least_violating
from pandapower_upgrade.formulations.solve import elastic, solve_ac, solve_convex
from pandapower_upgrade.grid.device_flow import freeze_devices
from pandapower_upgrade.grid.devices.model import has_devices
from pandapower_upgrade.grid.dispatch import read_problem
from pandapower_upgrade.grid.problem import OperatingPoint, Problem
from pandapower_upgrade.grid.results import set_points, write_set_points
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.operation.power_flow import Flow
from pandapower_upgrade.policies.hookspecs import hookimpl
from pandapower_upgrade.policies.limits import Limits
from pandapower_upgrade.solvers.conic import Solver

SDP_NODES = 60  # up to here, the SDP is asked before a candidate is left undecided
_HELD_VOLTAGES = (
    ("gen", "bus", "vm_pu"),
    ("ext_grid", "bus", "vm_pu"),
    ("dcline", "from_bus", "vm_from_pu"),
    ("dcline", "to_bus", "vm_to_pu"),
)


class Dispatch(NamedTuple):
    problem: Problem
    point: OperatingPoint | None
    ruled_out: bool = False  # there is proof that no point exists


def relaxed_dispatch(problem: Problem, relaxation: str) -> Dispatch:
    convex = solve_convex(problem, relaxation)
    if convex.point is not None:
        return Dispatch(problem, convex.point)
    return Dispatch(problem, None, convex.lower_bound == np.inf or Solver(elastic(convex.programme)).solve().bound > 0)


def ac_dispatch(problem: Problem, relaxation: str) -> Dispatch:
    """A failure of the local solver proves nothing, so a relaxation has the last word on it."""
    if (local := solve_ac(problem, weights=(1.0,), max_iterations=60)).distance.feasible:
        return Dispatch(problem, local.point)
    for name in dict.fromkeys([relaxation, "sdp" if problem.circuit.size <= SDP_NODES else relaxation]):
        if (relaxed := relaxed_dispatch(problem, name)).ruled_out:
            return relaxed
        if (local := solve_ac(problem, relaxed.point, weights=(1.0, 0.03))).distance.feasible:
            return Dispatch(problem, local.point)
    return Dispatch(problem, None)


def soft_dispatch(problem: Problem, relaxation: str) -> Dispatch:
    """The point may pass limits. Only where the solver reaches no optimum is a relaxation asked."""
    if (point := least_violating(problem)) is not None:
        return Dispatch(problem, point)
    return Dispatch(problem, None, relaxed_dispatch(problem, relaxation).ruled_out)


def run_at(net: pp.pandapowerNet, problem: Problem, point: OperatingPoint) -> bool:
    """pandapower's power flow on the set points of this point, which it writes into the net. False if it diverges."""
    write_set_points(net, set_points(net, problem, point))
    voltage = point.voltage[problem.circuit.node_of_bus]
    for et, bus, name in _HELD_VOLTAGES:  # sources on one bus must agree, whether or not they were dispatched
        vm = np.abs(voltage)[net.bus.index.get_indexer(net[et][bus])]
        net[et][name] = np.where(vm > 0, vm, net[et][name])
    if has_devices(net):
        freeze_devices(net, problem, point)
    ours = ("init", "distributed_slack", "enforce_")
    net["user_pf_options"] = {name: v for name, v in net.user_pf_options.items() if not name.startswith(ours)}
    voltage = np.where(voltage == 0, 1, voltage)
    # The equations may have several solutions, so it starts at ours. Inner nodes get no such start, which may fail.
    for start in ({"init_vm_pu": np.abs(voltage), "init_va_degree": np.angle(voltage, deg=True)}, {}):
        with suppress(pp.LoadflowNotConverged):
            pp.runpp(net, numba=False, max_iteration=30, **start)  # compiling would take longer than a few power flows
            return True
    return False


class _Dispatcher:
    dispatches = True

    def __init__(self, study: Study, relaxation: str, solve: Callable[[Problem, str], Dispatch]) -> None:
        self.study, self.relaxation, self.solve, self.verifies = study, relaxation, solve, solve is not relaxed_dispatch

    def __call__(self, selected: Bools, cases: Ints) -> Flow:
        found = [self.solve(read_problem(self.study, case, selected), self.relaxation) for case in cases.tolist()]
        values = np.column_stack([self._values(dispatch) for dispatch in found])
        limits = Limits.of(self.study, cases[0], selected)
        solved = np.array([dispatch.point is not None for dispatch in found])
        if not self.verifies:  # a relaxed point keeps the limits only as well as its solver does
            values = values.clip(limits.lower[:, None], limits.upper[:, None])
        elif self.solve is soft_dispatch:  # a limit without a monitor, as a generator's own, must not pass unseen
            passes = [point is not None and not distance(problem, point).feasible for problem, point, _ in found]
            solved &= ~(limits.hold(values) & passes)
        return Flow(values, solved, ~solved & ~np.array([dispatch.ruled_out for dispatch in found]))

    def _values(self, dispatch: Dispatch) -> Floats:
        (problem, point, _), values = dispatch, np.zeros(len(self.study.monitors) + 1)
        if point is not None:
            circuit = problem.circuit
            values[: len(circuit.node_of_bus)] = np.where(problem.live, np.abs(point.voltage), np.nan)[
                circuit.node_of_bus
            ]
            np.maximum.at(values, circuit.branches.monitor, loadings(problem, point.voltage, point.flows).max(axis=1))
        return values[:-1]


class OptimalPowerFlow:
    @hookimpl
    def upgrade_prepare(self, study: Study, relaxation: str) -> _Dispatcher:
        return _Dispatcher(study, relaxation, ac_dispatch)

    @hookimpl
    def upgrade_operate(self, net: pp.pandapowerNet, study: Study, case: int, selected: Bools) -> bool:
        problem, point, _ = ac_dispatch(read_problem(study, case, selected), "soc")
        return point is not None and run_at(net, problem, point)


class SoftOptimalPowerFlow:
    @hookimpl
    def upgrade_prepare(self, study: Study, relaxation: str) -> _Dispatcher:
        return _Dispatcher(study, relaxation, soft_dispatch)

    @hookimpl
    def upgrade_operate(self, net: pp.pandapowerNet, study: Study, case: int, selected: Bools) -> bool:
        point = least_violating(problem := read_problem(study, case, selected))
        return point is not None and run_at(net, problem, point)


class RelaxationAlone:
    @hookimpl
    def upgrade_prepare(self, study: Study, relaxation: str) -> _Dispatcher:
        return _Dispatcher(study, relaxation, relaxed_dispatch)

    @hookimpl
    def upgrade_operate(self) -> bool:
        """A relaxed point is no power flow, so there is nothing to confirm."""
        return False
