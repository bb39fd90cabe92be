"""What it costs to operate a selection in one case: at an AC point, and at least."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandapower as pp

from pandapower_upgrade.arrays import Bools, Floats
from pandapower_upgrade.formulations.feasibility import loadings
from pandapower_upgrade.formulations.moment.hierarchy import lift
from pandapower_upgrade.formulations.network import Network
from pandapower_upgrade.formulations.solve import polished, solve_convex
from pandapower_upgrade.grid.devices.model import has_devices
from pandapower_upgrade.grid.devices.power_flow import freeze_devices
from pandapower_upgrade.grid.dispatch import read_problem
from pandapower_upgrade.grid.problem import Costs, Point, Problem
from pandapower_upgrade.grid.results import set_points
from pandapower_upgrade.operation.power_flow import Flow
from pandapower_upgrade.policies.limits import Limits
from pandapower_upgrade.policies.optimal import ac_dispatch
from pandapower_upgrade.policies.policy import Operator
from pandapower_upgrade.policies.relaxed import relaxed_problem
from pandapower_upgrade.policies.verdict import Verdict
from pandapower_upgrade.solvers.model import Model
from pandapower_upgrade.tables.edits import set_cells

SDP_NODES = 500  # up to here, a fully decided node gets the semidefinite relaxation, and else the cone


class Operated(NamedTuple):
    """One selection in one case, before any weight."""

    cost: float  # of an AC point that keeps the limits; inf if none was found
    bound: float  # no such point costs less; inf if none exists
    stress: Floats = np.zeros(3)  # as in a `Verdict`
    point: Point | None = None


class Operation:
    """The AC optimal power flow of each case. Workers receive this object."""

    def __init__(self, operator: Operator) -> None:
        self.operator, self.study = operator, operator.study
        weights = self.study.scenarios.weights
        self.weights = np.pad(weights, (0, len(self.study.cases) - len(weights)))  # an outage must only be survived

    def state(self, case: int, formulation: type[Network], model: Model, z: tuple[Any, Any]) -> Network:
        """Add the case to a model, with all states of its elements and with its costs."""
        return formulation(self.relaxed(case), model, z)

    def relaxed(self, case: int) -> Problem:
        problem = relaxed_problem(self.operator, case)
        assert problem is not None
        costs = _costs_if_dark(problem) if self.weights[case] else Costs.none(len(problem.min_demand))
        return problem._replace(costs=costs)

    def run(self, task: tuple[Bools, int]) -> Operated:
        selected, case = task
        problem = read_problem(self.study, case, selected)
        if (self.study.variants[self.study.variant_of[case]].must_supply & ~problem.live).any():
            return Operated(np.inf, np.inf)
        dispatch = ac_dispatch(problem, "soc")
        return _operated(problem, dispatch.point, np.inf if dispatch.ruled_out else -np.inf)

    def lift(self, task: tuple[Bools, int, int, float, float]) -> Operated | None:
        """The relaxation of this order, and a point from it if that may beat `known`. None past the size limit."""
        selected, case, order, known, limit_s = task
        problem = read_problem(self.study, case, selected)
        if order > 1:
            lifted = lift(problem, order, limit_s=limit_s)
            return None if lifted is None else _operated(problem, lifted.point, lifted.bound)
        convex = solve_convex(problem, "sdp" if problem.circuit.size <= SDP_NODES else "soc", time_limit_s=limit_s)
        bound, point = convex.solution.bound, None
        if convex.point is not None and known - bound > 1e-4 * abs(bound):
            point = polished(problem, convex.point, limit_s)
        return _operated(problem, point, bound)

    def confirm(self, selected: Bools, case: int, operated: Operated) -> Verdict:
        """pandapower's power flow on the very set points that were priced, started from their voltages."""
        study, point = self.study, operated.point
        assert point is not None
        net, problem = study.net_in(case, selected), read_problem(study, case, selected)
        for et, name, values in set_points(net, problem, point):
            set_cells(net[et], name, net[et].index.get_indexer(values.index), values.to_numpy())
        if has_devices(net):
            freeze_devices(net, problem, point)
        voltage = np.where(problem.live, point.voltage, 1)[problem.circuit.node_of_bus]
        net["user_pf_options"] = {
            name: value
            for name, value in net.user_pf_options.items()
            if not name.startswith(("init", "distributed_slack", "enforce_"))
        }
        return self.judge_by_runpp(net, selected, case, init_vm_pu=abs(voltage), init_va_degree=np.angle(voltage, True))

    def judge_by_runpp(self, net: pp.pandapowerNet, selected: Bools, case: int, **start: Floats) -> Verdict:
        """If it finds no solution, the policy's own way of running pandapower has the last word."""
        study, cases = self.study, np.array([case])
        try:
            pp.runpp(net, numba=False, **start)  # compiling would take longer than a few power flows
        except (pp.LoadflowNotConverged, UserWarning):  # the latter if idle sources on one bus disagree
            return self.operator.confirm((selected, cases))
        flow = Flow(study.monitors.read(net)[:, None], np.ones(1, dtype=bool))
        return Limits.of(study, case, selected).judge(flow, cases)


def _operated(problem: Problem, point: Point | None, bound: float) -> Operated:
    if point is None:
        return Operated(np.inf, bound)
    nodes, branches, vm = problem.circuit.nodes, problem.circuit.branches, np.abs(point.voltage)
    over = loadings(problem, point.voltage, point.flows) - branches.max_loading[:, None]
    excesses = (vm - nodes.max_vm)[problem.live], (nodes.min_vm - vm)[problem.live], over
    return Operated(point.objective, bound, np.array([excess.max(initial=-np.inf) for excess in excesses]), point)


def _costs_if_dark(problem: Problem) -> Costs:
    """A unit that a plan leaves dead costs nothing, so its convex cost must not exceed 0 when it is idle."""
    costs, circuit = problem.costs, problem.circuit
    dark = circuit.nodes.min_vm[circuit.units.node] == 0
    idle = costs.of(np.zeros(problem.min_demand.shape))
    concave = dark[:, None] & (costs.quadratic < 0)  # only a fixed demand has such a cost; it becomes its chord
    fixed = np.where(concave, problem.min_demand, 0) + np.where(concave, problem.max_demand, 0)
    return costs._replace(
        constant=costs.constant - dark * idle.clip(0),
        quadratic=costs.quadratic * ~concave,
        linear=costs.linear + costs.quadratic * fixed,
    )
