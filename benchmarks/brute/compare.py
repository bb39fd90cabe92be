"""One problem: the answer of `plan` against that of brute force, and the judge's power flow against pandapower's."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from pandapower.auxiliary import ppException

from brute.internals import watched_search
from brute.problem import Problem
from pandapower_upgrade import UnsupportedError

# Between these two excesses, either verdict on a selection is right.
SURELY_WORKS, SURELY_FAILS = 0.0, 2e-6
ROUNDING = 1e-7  # of a cost
FAULTS = ("wrong plan", "false bound", "false infeasible", "error", "judge differs from pandapower")


class Outcome(NamedTuple):
    kind: str  # one of FAULTS, or "optimal", "nothing to build", "infeasible", "open" or "refused"
    detail: str
    proofs: set[str]


def compare(problem: Problem, time_limit_s: float = 20) -> Outcome:
    with watched_search(**problem.tuning) as proofs:
        try:
            plan = problem.plan(problem.to_net(), time_limit_s)
        except UnsupportedError as error:
            return Outcome("refused", str(error), proofs)
        except Exception as error:
            return Outcome("error", repr(error), proofs)
    by_cost = sorted(problem.selections(), key=problem.cost)
    best = next((chosen for chosen in by_cost if problem.works(chosen, SURELY_WORKS)), None)
    least = math.inf if best is None else problem.cost(best)
    detail = f"{plan.status} at {plan.cost}, bound {plan.lower_bound}; brute force builds {best} for {least}"
    return Outcome(_kind(problem, plan, by_cost, least), detail, proofs)


def _kind(problem: Problem, plan: Any, allowed: list, least: float) -> str:
    if plan.status == "infeasible":
        return "infeasible" if least == math.inf else "false infeasible"
    if plan.cost is not None:
        chosen = problem.selection_of(plan)
        priced = chosen in allowed and math.isclose(plan.cost, problem.cost(chosen), rel_tol=ROUNDING)
        if not priced or not problem.works(chosen, SURELY_FAILS):
            return "wrong plan"
    claimed = plan.cost * (1 - problem.settings["gap"]) if plan.status == "optimal" else 0.0
    if max(plan.lower_bound or 0.0, claimed) > least * (1 + ROUNDING):
        return "false bound"
    if plan.status != "optimal":
        return "open"
    return "optimal" if len(plan.selected) else "nothing to build"


def difference_from_pandapower(problem: Problem) -> float:
    """The largest, in p.u., for a random selection and case. Infinite if only pandapower finds a solution."""
    case = problem.pick(problem.cases())
    tables = problem.in_case(problem.built(problem.pick(problem.selections() or [()])), case)
    try:
        net = problem.reference(tables, case)
    except ppException:
        return 0.0
    if (flow := problem.operate(tables, case)) is None:
        return math.inf
    pairs = [(flow.vm_pu, net.res_bus.vm_pu)]
    pairs += [(ours / 100, net[f"res_{et}"].loading_percent / 100) for et, ours in flow.loading_percent.items()]
    return max(np.abs(np.nan_to_num(ours) - np.nan_to_num(theirs)).max(initial=0) for ours, theirs in pairs)
