"""Puts the end of a search into words and tables."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pandapower_upgrade.arrays import Bools
from pandapower_upgrade.decomposition.progress import Progress
from pandapower_upgrade.errors import listing
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.planning.fingerprint import fingerprint
from pandapower_upgrade.planning.result import Change, Plan
from pandapower_upgrade.policies import verdict
from pandapower_upgrade.policies.policy import Policy
from pandapower_upgrade.tables.options import tabulate

NAMED_LIMITS = 3


def with_plan(policy: Policy, progress: Progress, selected: Bools, reasons: dict[int, str]) -> Plan:
    study, count = policy.study, len(policy.study.scenarios)
    message = f"All limits hold in {f'the {count:,} scenarios' if count > 1 else 'the scenario'}, by AC power flow."
    if not progress.closed:
        message += f" {_why_stopped(progress)}, so a cheaper plan may exist."
    changes = [
        Change(edit.et, int(study.net[edit.et].index[edit.row]), edit.values)
        for edit in study.options.edits_of(selected)
    ]
    return Plan(
        status="optimal" if progress.closed else "feasible",
        investment_cost=float(study.options.cost[selected].sum()),
        operating_cost=0.0,
        lower_bound=progress.lower,
        selected=_measures(study, selected, reasons),
        violations=verdict.tabulate(study, verdict.NONE),
        history=progress.history(),
        message=message,
        notes=study.notes,
        _changes=changes,
        _fingerprint=fingerprint(study.net),
    )


def without_plan(policy: Policy, progress: Progress, nearest: Bools) -> Plan:
    """`nearest` is the least violating selection found."""
    study, proved = policy.study, progress.lower == np.inf
    violations = policy.judge(nearest).violations
    message = "No choice of these options works." if proved else f"{_why_stopped(progress)}, with no plan and no proof."
    if len((worst := violations.worst_by_limit()).kind):
        clauses = [verdict.describe(study, worst, k) for k in range(min(len(worst.kind), NAMED_LIMITS))]
        message += f" In the least violating selection found, {'; '.join(clauses)}."
    if study.constraints.labels:
        message += f" The choice is restricted by {listing(study.constraints.labels)}."
    return Plan(
        status="infeasible" if proved else "unknown",
        investment_cost=None,
        operating_cost=None,
        lower_bound=max(progress.lower, 0.0),
        selected=_measures(study, study.nothing if proved else nearest, {}),
        violations=verdict.tabulate(study, violations),
        history=progress.history(),
        message=message,
        notes=study.notes,
    )


def option_results(study: Study, plan: Plan) -> pd.DataFrame:
    """`net.res_upgrade_option`. Only a plan that works marks options as selected."""
    results = tabulate(study.net, study.options).drop(columns="name")
    results["selected"] = results.index.isin(plan.selected.index) & (plan.cost is not None)
    return results


def _measures(study: Study, selected: Bools, reasons: dict[int, str]) -> pd.DataFrame:
    frame = tabulate(study.net, study.options.subset(selected))
    return frame.assign(
        reason=pd.Series([reasons.get(o, "") for o in np.flatnonzero(selected).tolist()], frame.index, object)
    )


def _why_stopped(progress: Progress) -> str:
    return "The search was interrupted" if progress.interrupted else "The search reached its time limit"
