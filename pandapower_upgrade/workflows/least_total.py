"""Runs the search for the least total cost, and puts its end into a `Plan`."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from pandapower_upgrade.arrays import Bools
from pandapower_upgrade.decomposition import benders
from pandapower_upgrade.errors import listing
from pandapower_upgrade.formulations.solve import Formulation
from pandapower_upgrade.goals.selections import Record, Selections
from pandapower_upgrade.policies import verdict
from pandapower_upgrade.proofs.central import Central
from pandapower_upgrade.proofs.cost_cuts import CostCuts, CostMaster
from pandapower_upgrade.results import outcome
from pandapower_upgrade.results.fingerprint import fingerprint
from pandapower_upgrade.results.plan import Plan
from pandapower_upgrade.results.reasons import NO_TIME
from pandapower_upgrade.results.summary import amount
from pandapower_upgrade.search.rules import Rules
from pandapower_upgrade.workflows.lift_and_branch import LiftAndBranch, check_bound

CENTRAL_CASES = 8  # up to here, one conic programme for all cases beats cutting


def find_least_total(
    selections: Selections, master: CostMaster, rules: Rules, method: str, relaxation: Formulation
) -> float:
    """Search, and return the proven bound. The best plan is left in `selections`."""
    policy, progress, operation = selections.policy, selections.progress, selections.operation
    if method == "central" or (method == "auto" and len(policy.study.cases) <= CENTRAL_CASES):
        search = LiftAndBranch(
            selections, rules, Central(policy, master, partial(operation.programme, relaxation)).relax
        )
    else:
        search = LiftAndBranch(selections, rules, CostCuts(policy, master, relaxation, operation).relax)
    with progress.catching_interrupts():
        search.begin()
    benders.run(search, progress)
    return search.lower


def explain(selections: Selections, rules: Rules) -> dict[int, str]:
    """What undoing each change of the best plan does. Where that is cheaper, it becomes the best plan."""
    reasons: dict[int, str] = {}
    with selections.progress.catching_interrupts():
        while (best := selections.best) is not None:
            if not (left := [o for o in np.flatnonzero(best.selected != rules.first()).tolist() if o not in reasons]):
                break
            reason = _reason(selections, rules, best, rules.choices.toggled(best.selected, left[0]))
            reasons = reasons | {left[0]: reason} if selections.best is best else {}
    return reasons


def _reason(selections: Selections, rules: Rules, best: Record, without: Bools) -> str:
    study = selections.study
    if len(broken := study.constraints.broken(without)):
        return f"Without it, {study.constraints.labels[broken[0]]} does not hold."
    if not rules.admits(without):
        return ""
    if (record := selections.price(without)).cost < np.inf:
        return f"Without it, the total cost is higher by {amount(record.cost - best.cost)}."
    return f"Without it, {failure(selections, record)}."


def failure(selections: Selections, record: Record) -> str:
    """Why a selection is no plan, as a clause."""
    if record.refuted:
        return "pandapower's power flow finds a limit just passed, or does not converge"
    case = max(range(len(record.cases)), key=lambda case: (record.cases[case].cost, record.cases[case].bound))
    where = f"in scenario {verdict.case_name(selections.study, case)}"
    if record.cases[case].bound == np.inf:
        return f"no operating point supplies all and keeps the limits {where}"
    return f"the solver finds no operating point {where}, though one may exist"


def conclude(selections: Selections, rules: Rules, lower: float | None) -> tuple[Plan, Bools, dict[int, str]]:
    """The confirmed plan, its selection and the reasons. `lower` is None for an approximation."""
    study, progress = selections.study, selections.progress
    reasons = {} if lower is None else explain(selections, rules)
    check_bound(-np.inf if lower is None else lower, selections.best_cost)
    explained = selections.best
    selections.confirm_best()
    if selections.best is not explained:
        reasons = {}
        progress.restart()
    progress.report(-np.inf if lower is None else lower, selections.best_cost)
    best, tried = selections.best, [record.selected for record in selections.records.values()]
    selected = best.selected if best else tried[-1] if tried and lower != np.inf else rules.first()
    if best is not None and lower is not None:
        reasons = dict.fromkeys(np.flatnonzero(selected != rules.first()).tolist(), NO_TIME) | reasons
    plan = Plan(
        status="infeasible" if lower == np.inf else "unknown",
        investment_cost=None,
        operating_cost=None,
        lower_bound=None if lower is None or lower == -np.inf else progress.lower,
        selected=outcome.measures(study, selected, reasons),
        violations=verdict.tabulate(study, verdict.NONE),
        history=progress.history(),
        message="",
        notes=study.notes,
        _fingerprint=fingerprint(study.net),
    )
    plan = _without_plan(selections, plan, selected) if best is None else _with_plan(selections, plan, best)
    return plan, selected, reasons


def _with_plan(selections: Selections, plan: Plan, best: Record) -> Plan:
    closed, message = selections.progress.closed, outcome.limits_hold(selections.study)
    return replace(
        plan,
        status="optimal" if closed else "feasible",
        investment_cost=best.investment,
        operating_cost=best.operating,
        message=message if closed else f"{message} {_why_open(selections)}, so a cheaper plan may exist.",
        _changes=outcome.changes(selections.study, best.selected),
    )


def _without_plan(selections: Selections, plan: Plan, selected: Bools) -> Plan:
    study, violations = selections.study, verdict.NONE
    with selections.progress.catching_interrupts():
        violations = selections.policy.judge(selected).violations
    message, whose = f"{_why_open(selections)}, with no plan and no proof.", "the selection tried last"
    if plan.status == "infeasible":
        message, whose = "No choice works: the relaxation or the policy rules out each.", "the net as it is"
    if len(violations.kind):
        message += f" In {whose}, {verdict.describe(study, violations.worst_by_limit())}."
    if study.constraints.labels:
        message += f" The choice is restricted by {listing(study.constraints.labels)}."
    return replace(plan, message=message, violations=verdict.tabulate(study, violations))


def _why_open(selections: Selections) -> str:
    if selections.progress.interrupted:
        return "The search was interrupted"
    if not selections.progress.remaining_s:
        return "The search reached its time limit"
    if any(record.refuted for record in selections.records.values()):
        return "pandapower's power flow did not confirm a selection that ours accepts"
    return "The strongest relaxation within the size limit leaves a gap at a fully decided selection"
