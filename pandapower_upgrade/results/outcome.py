"""Puts the end of a search into words and tables."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pandapower_upgrade.arrays import Bools
from pandapower_upgrade.decomposition.progress import Progress
from pandapower_upgrade.errors import listing
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.policies import verdict
from pandapower_upgrade.policies.verdict import Verdict
from pandapower_upgrade.results.fingerprint import fingerprint
from pandapower_upgrade.results.plan import Change, Plan
from pandapower_upgrade.results.summary import amount, counted
from pandapower_upgrade.search.candidates import Candidates
from pandapower_upgrade.search.master import Master
from pandapower_upgrade.tables.options import tabulate

NAMED_LIMITS = 3


def with_plan(candidates: Candidates, progress: Progress, selected: Bools, reasons: dict[int, str]) -> Plan:
    study, verified = candidates.study, candidates.policy.operator.verifies
    if not verified:
        message = "The relaxation accepts this selection. No power flow has checked it, so it is a bound, not a plan."
    else:
        message = limits_hold(study)
    if not progress.closed:
        message += f" {_why_open(candidates, progress)}, so a cheaper plan may exist."
    return Plan(
        status=("optimal" if progress.closed else "feasible") if verified else "bound",
        investment_cost=candidates.cost(selected) if verified else None,
        operating_cost=0.0 if verified else None,
        lower_bound=progress.lower,
        selected=measures(study, selected, reasons),
        violations=verdict.tabulate(study, verdict.NONE),
        history=progress.history(),
        message=message,
        notes=study.notes,
        _changes=changes(study, selected),
        _fingerprint=fingerprint(study.net),
    )


def limits_hold(study: Study) -> str:
    count = len(study.scenarios)
    message = f"All limits hold in {f'the {count:,} scenarios' if count > 1 else 'the scenario'}"
    message += f", also after each of {len(study.contingencies):,} outages" * bool(study.contingencies)
    return message + ", by AC power flow."


def without_plan(
    candidates: Candidates, master: Master, nearest: Bools, found: Verdict | None, exhaustive: bool | None
) -> Plan:
    """`nearest` is the least violating selection found. `exhaustive` is None unless it is wanted as a partial plan."""
    study, progress = candidates.study, master.progress
    proved, violations = progress.lower == np.inf, verdict.NONE if found is None else found.violations
    partial = exhaustive is not None and found is not None and not len(study.constraints.broken(nearest))
    message = f"{_why_open(candidates, progress)}, with no plan and no proof."
    if proved:
        message = f"No choice of these options works. {_certificate(candidates, master)}"
    if len((worst := violations.worst_by_limit()).kind):
        clauses = [verdict.describe(study, worst, k) for k in range(min(len(worst.kind), NAMED_LIMITS))]
        message += f" In the least violating selection{'' if exhaustive else ' found'}, {'; '.join(clauses)}."
    if study.constraints.labels:
        message += f" The choice is restricted by {listing(study.constraints.labels)}."
    return Plan(
        status="infeasible" if proved else "unknown",
        investment_cost=None,
        operating_cost=None,
        lower_bound=max(progress.lower, 0.0),
        selected=measures(study, study.nothing if proved and not partial else nearest, {}),
        violations=verdict.tabulate(study, violations),
        history=progress.history(),
        message=message,
        notes=study.notes,
        _changes=changes(study, nearest) if partial else [],
        _fingerprint=fingerprint(study.net),
        partial=partial,
    )


def _certificate(candidates: Candidates, master: Master) -> str:
    """What the proof of infeasibility consists of."""
    study, cuts = candidates.study, sum(not isinstance(key, bytes) for key in master.cuts)
    struck = int((~master.choices.allowed[: len(study.options)]).sum())
    parts = [f"{candidates.tried:,} tried by the policy"]
    if master.choices.exhausted:
        parts.append("the rest ruled out by bounds on flows and voltages")
    elif cuts or struck:
        means = [counted(cuts, "cut")] * bool(cuts) + [f"{counted(struck, 'option')} that cannot work"] * bool(struck)
        parts.append(f"the rest ruled out by {' and '.join(means)}")
    names = listing(dict.fromkeys(verdict.case_name(study, case) for case in candidates.active.tolist()))
    return f"Of all selections, {', and '.join(parts)}." + f" The proof rests on scenario {names}." * bool(names)


def changes(study: Study, selected: Bools) -> list[Change]:
    return [Change(e.et, int(study.net[e.et].index[e.row]), e.values) for e in study.options.edits_of(selected)]


def option_results(study: Study, plan: Plan) -> pd.DataFrame:
    """`net.res_upgrade_option`. Only a plan that works marks options as selected."""
    results = tabulate(study.net, study.options).drop(columns="name")
    results["selected"] = results.index.isin(plan.selected.index) & (plan.cost is not None)
    return results


def measures(study: Study, selected: Bools, reasons: dict[int, str]) -> pd.DataFrame:
    frame = tabulate(study.net, study.options.subset(selected))
    return frame.assign(
        reason=pd.Series([reasons.get(o, "") for o in np.flatnonzero(selected).tolist()], frame.index, object)
    )


def _why_open(candidates: Candidates, progress: Progress) -> str:
    if candidates.undecided_cost <= progress.lower:
        cost = amount(candidates.undecided_cost)
        return f"The solver found no operating point for a selection that costs {cost}, but could not rule one out"
    return "The search was interrupted" if progress.interrupted else "The search reached its time limit"
