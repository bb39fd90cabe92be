"""Puts the end of a search into words and tables."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Bools
from pandapower_upgrade.decomposition.progress import OutOfTime
from pandapower_upgrade.errors import listing
from pandapower_upgrade.goals.on_grid import GridGoal
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.policies import control_notes, verdict
from pandapower_upgrade.policies.outages import review, stub_notes
from pandapower_upgrade.policies.verdict import Verdict
from pandapower_upgrade.results.changes import changes_of
from pandapower_upgrade.results.fingerprint import fingerprint
from pandapower_upgrade.results.plan import Plan
from pandapower_upgrade.results.roadmap import dated_measures, roadmap_of
from pandapower_upgrade.search.loop import Search
from pandapower_upgrade.tables.options import Options, tabulate
from pandapower_upgrade.wording import amount, counted

NAMED_LIMITS = 3


class Miss(NamedTuple):
    """The selection that shows what is in the way of a plan."""

    selected: Bools
    verdict: Verdict | None  # if there was time for one
    name: str


def with_plan(search: Search, goal: GridGoal, selected: Bools, reasons: dict[int, str]) -> Plan:
    study, closed = goal.study, goal.progress.closed
    open_end = "" if closed else f" {_why_open(search)}, so a cheaper plan may exist."
    plan = _with_changes(_plan(goal, selected, reasons, verdict.NONE), study, selected)
    if not goal.policy.operator.verifies:
        message = "The relaxation accepts this selection. No power flow has checked it, so it is a bound, not a plan."
        return replace(plan, status="bound", message=message + open_end)
    return replace(
        _with_outages(plan, goal, selected),
        status="optimal" if closed else "feasible",
        investment_cost=goal.investment(selected),
        operating_cost=goal.operating_cost(selected),
        message=limits_hold(study) + open_end,
        notes=goal.policy.notes(*control_notes.on_plan(goal.policy, selected, goal.active)),
    )


def _with_outages(plan: Plan, goal: GridGoal, selected: Bools) -> Plan:
    try:
        table = review(goal.policy, selected)[1]
    except OutOfTime:
        return replace(
            plan, notes=[*plan.notes, "No time was left for the table of outages. Apply the plan and check."]
        )
    return replace(plan, outages=table, notes=[*stub_notes(table), *plan.notes])


def limits_hold(study: Study) -> str:
    count = len(study.scenarios)
    message = f"All limits hold in {f'the {count:,} scenarios' if count > 1 else 'the scenario'}"
    if study.schedule is not None:
        message += f" of {listing(dict.fromkeys(study.schedule.stages.years.tolist()))}"
    message += f", also after each of {len(study.contingencies):,} outages" * bool(study.contingencies)
    return message + ", by AC power flow."


def without_plan(search: Search, goal: GridGoal, miss: Miss, partial: bool) -> Plan:
    """With `partial`, the miss is wanted as a partial plan."""
    study, proved = goal.study, goal.progress.lower == np.inf
    violations = verdict.NONE if miss.verdict is None else miss.verdict.violations
    partial = partial and miss.verdict is not None and not goal.broken_constraint(miss.selected)
    message = f"{_why_open(search)}, with no plan and no proof."
    if proved:
        message = f"No choice of these options works. {_certificate(search, goal)}"
    if len((worst := violations.worst_by_limit()).kind):
        clauses = [verdict.describe(study, worst, k) for k in range(min(len(worst.kind), NAMED_LIMITS))]
        message += f" In {miss.name}, {'; '.join(clauses)}."
    if study.constraints.labels:
        message += f" The choice is restricted by {listing(study.constraints.labels)}."
    plan = replace(
        _plan(goal, search.rules.first() if proved and not partial else miss.selected, {}, violations),
        status="infeasible" if proved else "unknown",
        message=message,
        partial=partial,
    )
    return _with_changes(plan, study, miss.selected if partial else study.nothing)


def _with_changes(plan: Plan, study: Study, selected: Bools) -> Plan:
    if study.schedule is None:
        return replace(plan, _changes=changes_of(study.net, study.options, selected))
    roadmap = roadmap_of(study.net, study.schedule, selected)
    return replace(plan, _changes=roadmap.certain, _roadmap=roadmap)


def _plan(goal: GridGoal, selected: Bools, reasons: dict[int, str], violations: verdict.Violations) -> Plan:
    study, progress = goal.study, goal.progress
    return Plan(
        status="unknown",
        investment_cost=None,
        operating_cost=None,
        lower_bound=None if progress.lower == -np.inf else progress.lower,
        selected=measures(study, selected, reasons),
        violations=verdict.tabulate(study, violations),
        history=progress.history(),
        message="",
        notes=goal.policy.notes(),
        _fingerprint=fingerprint(study.net),
    )


def _certificate(search: Search, goal: GridGoal) -> str:
    """What the proof of infeasibility consists of."""
    choices, cuts = search.master.choices, len(search.master.cuts)
    struck = int((~choices.allowed[: len(goal.options)]).sum())
    means = [counted(cuts, "cut")] * bool(cuts) + [f"{counted(struck, 'option')} that cannot work"] * bool(struck)
    if choices.exhausted:
        means = ["bounds on flows and voltages"]
    elif not means and search.relaxed_x is not None:
        means = ["the relaxation"]
    rest = f", and the rest ruled out by {' and '.join(means)}" * bool(means)
    names = listing(dict.fromkeys(verdict.case_name(goal.study, case) for case in goal.active.tolist()))
    rests = f" The proof rests on scenario {names}." * bool(names)
    return f"Of all selections, {len(goal.tried):,} tried by the policy{rest}.{rests}"


def option_results(net: pandapowerNet, options: Options, plan: Plan) -> pd.DataFrame:
    """`net.res_upgrade_option`. Only a plan that works marks options as selected."""
    results = tabulate(net, options).drop(columns="name")
    results["selected"] = results.index.isin(plan.selected.index) & (plan.cost is not None)
    if "year" in plan.selected:  # the earliest, if futures differ
        years = plan.selected.year.groupby(level=0).min().reindex(results.index)
        results["year"] = years.where(results.selected).astype("Int64")
    return results


def measures(study: Study, selected: Bools, reasons: dict[int, str]) -> pd.DataFrame:
    if study.schedule is not None:
        return dated_measures(study.net, study.schedule, selected, reasons)
    frame = tabulate(study.net, study.options.subset(selected))
    return frame.assign(
        reason=pd.Series([reasons.get(o, "") for o in np.flatnonzero(selected).tolist()], frame.index, object)
    )


def _why_open(search: Search) -> str:
    progress = search.progress
    if search.undecided_cost <= progress.lower:
        cost = amount(search.undecided_cost)
        return f"The solver found no operating point for a selection that may cost {cost}, but could not rule one out"
    if progress.interrupted:
        return "The search was interrupted"
    if not progress.remaining_s:
        return "The search reached its time limit"
    return "The strongest relaxation within the size limit leaves a gap at a fully decided selection"
