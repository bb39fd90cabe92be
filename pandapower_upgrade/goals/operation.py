"""What it costs to operate a selection in one case: at an AC point, and at least."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pandapower_upgrade.arrays import Bools, Floats
from pandapower_upgrade.formulations.feasibility import loadings
from pandapower_upgrade.formulations.moment.hierarchy import lift
from pandapower_upgrade.formulations.network import NetworkModel
from pandapower_upgrade.formulations.solve import Formulation, polished, solve_convex
from pandapower_upgrade.grid.dispatch import read_problem
from pandapower_upgrade.grid.problem import Costs, OperatingPoint, Problem
from pandapower_upgrade.operation.power_flow import Flow
from pandapower_upgrade.policies.limits import Limits
from pandapower_upgrade.policies.optimal import ac_dispatch, run_at
from pandapower_upgrade.policies.policy import Operator
from pandapower_upgrade.policies.relaxed import relaxed_problem
from pandapower_upgrade.policies.verdict import Verdict
from pandapower_upgrade.solvers.conic import ConicProgramme

SDP_NODES = 500  # up to here, a fully decided node gets the semidefinite relaxation, and else the cone


class Operated(NamedTuple):
    """One selection in one case, before any weight."""

    cost: float  # of an AC point that keeps the limits; inf if none was found
    bound: float  # no such point costs less; inf if none exists
    stress: Floats = np.zeros(3)  # as in a `Verdict`
    point: OperatingPoint | None = None


class Operation:
    """The AC optimal power flow of each case. Workers receive this object."""

    def __init__(self, operator: Operator) -> None:
        self.operator, self.study = operator, operator.study
        weights = self.study.scenarios.weights
        if (schedule := self.study.schedule) is not None:
            weights = weights * schedule.stages.weights(schedule.timing.interest)[schedule.timing.stage_of_scenario]
        self.weights = np.pad(weights, (0, len(self.study.cases) - len(weights)))  # an outage must only be survived
        self.hierarchy = "pqv", False  # the form of the polynomials, and whether their moment matrix is dense

    def programme(self, formulation: Formulation, case: int) -> ConicProgramme:
        """The case with all states of its elements, and with its weighted costs."""
        problem, weight = relaxed_problem(self.operator, case), self.weights[case]
        assert problem is not None
        costs = _costs_if_idle(problem) if weight else Costs.none(len(problem.min_demand))
        found = self.state(formulation, problem._replace(costs=costs)).model.compile()
        return found._replace(
            offset=weight * found.offset, cost=weight * found.cost, curvature=weight * found.curvature
        )

    def state(self, formulation: Formulation, problem: Problem) -> NetworkModel:
        return formulation(problem)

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
            lifted = lift(problem, order, *self.hierarchy, limit_s)
            return None if lifted is None else _operated(problem, lifted.point, lifted.bound)
        convex = solve_convex(problem, "sdp" if problem.circuit.size <= SDP_NODES else "soc", time_limit_s=limit_s)
        bound, point = convex.solution.bound, None
        if convex.point is not None and known - bound > 1e-4 * abs(bound):
            point = polished(problem, convex.point, limit_s)
        return _operated(problem, point, bound)

    def confirm(self, selected: Bools, case: int, operated: Operated) -> Verdict:
        """pandapower's power flow on the very set points that were priced."""
        study, net = self.study, self.study.net_in(case, selected)
        assert operated.point is not None
        solved = run_at(net, read_problem(study, case, selected), operated.point)
        values = study.monitors.read(net) if solved else np.full(len(study.monitors), np.nan)
        return Limits.of(study, case, selected).judge(Flow(values[:, None], np.array([solved])), np.array([case]))


def _operated(problem: Problem, point: OperatingPoint | None, bound: float) -> Operated:
    if point is None:
        return Operated(np.inf, bound)
    nodes, branches, vm = problem.circuit.nodes, problem.circuit.branches, np.abs(point.voltage)
    over = loadings(problem, point.voltage, point.flows) - branches.max_loading[:, None]
    excesses = (vm - nodes.max_vm)[problem.live], (nodes.min_vm - vm)[problem.live], over
    return Operated(point.objective, bound, np.array([excess.max(initial=-np.inf) for excess in excesses]), point)


def _costs_if_idle(problem: Problem) -> Costs:
    """Convex costs that also hold for a unit that a plan leaves dead, or does not build: it costs nothing."""
    costs, circuit = problem.costs, problem.circuit
    dark = circuit.nodes.min_vm[circuit.units.node] == 0
    idle = costs.of(np.zeros(problem.min_demand.shape))
    # Only a fixed demand can have a concave cost. It becomes the chord from nothing to that demand.
    concave = (dark | problem.alternatives()[1])[:, None] & (costs.quadratic < 0)
    fixed = np.where(concave, problem.min_demand, 0).clip(max=0) + np.where(concave, problem.max_demand, 0).clip(0)
    return costs._replace(
        constant=costs.constant - dark * idle.clip(0),
        quadratic=costs.quadratic * ~concave,
        linear=costs.linear + costs.quadratic * fixed,
    )
