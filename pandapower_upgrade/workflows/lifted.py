"""The method of Mareček et al. as they state it: the line variables are part of the polynomials."""

from __future__ import annotations

from functools import partial
from typing import cast

from pandapower_upgrade.errors import Findings, UnsupportedError
from pandapower_upgrade.formulations.moment.hierarchy import MAX_NODES, LowestOrder
from pandapower_upgrade.formulations.moment.polynomials import has_polynomial_form
from pandapower_upgrade.formulations.solve import Formulation
from pandapower_upgrade.goals.total_cost import TotalCost
from pandapower_upgrade.grid.problem import Problem
from pandapower_upgrade.operation.optimal.moments import MOMENTS
from pandapower_upgrade.policies.relaxed import relaxed_problem
from pandapower_upgrade.search.tuning import Tuning
from pandapower_upgrade.workflows import strategies
from pandapower_upgrade.workflows.solving import Solved, solve


def by_moments(goal: TotalCost, method: str, tuning: Tuning) -> Solved:
    """Open decisions get the hierarchy's lowest order, and decided selections its higher ones."""
    goal.operation.hierarchy = form, dense = MOMENTS[method]
    for _, cases in goal.study.by_variant(goal.study.cases):
        problem = relaxed_problem(goal.policy.operator, cases[0])
        assert problem is not None
        _refuse_beyond_reach(problem, method)
    formulation = cast(Formulation, partial(LowestOrder, form=form, dense=dense))  # a bound needs only its model
    return solve(goal, partial(strategies.least_total, goal, "central", formulation), tuning)


def _refuse_beyond_reach(problem: Problem, method: str) -> None:
    findings, remedy = Findings(), "Use method='auto', which lifts only decided selections"
    if problem.alternatives()[1].any():
        findings.add("net.upgrade_option", None, f"the method {method!r} takes options on branches only", remedy)
    elif not has_polynomial_form(problem):
        findings.add("net.load", None, f"the method {method!r} does not model voltage-dependent loads", remedy)
    elif problem.live.sum() > MAX_NODES or not LowestOrder(problem, *MOMENTS[method]).moments.fits():
        findings.add("argument method", None, f"the moment matrices of {method!r} are too large on this net", remedy)
    findings.raise_any(UnsupportedError)
