"""The report: one HTML file that needs no network."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import pandapower as pp
import pandas as pd

from pandapower_upgrade.errors import PathLike, bad_argument
from pandapower_upgrade.io.writing import write_atomically
from pandapower_upgrade.report import sections
from pandapower_upgrade.report.assumptions import assumptions
from pandapower_upgrade.report.controls import controllers
from pandapower_upgrade.report.decision import on_check, on_plan
from pandapower_upgrade.report.frame import page
from pandapower_upgrade.report.map.live import live_map
from pandapower_upgrade.report.map.views import views_of
from pandapower_upgrade.report.markup import Html, join
from pandapower_upgrade.report.outages import outages
from pandapower_upgrade.report.profiles import voltage_profiles
from pandapower_upgrade.report.roadmap import spending
from pandapower_upgrade.report.survey import survey
from pandapower_upgrade.results.plan import Plan
from pandapower_upgrade.workflows.checking import CheckResult


def write_report(
    net: pp.pandapowerNet,
    result: Plan | CheckResult,
    path: PathLike,
    *,
    policy: Any = None,
    title: str | None = None,
    notes: Iterable[str] = (),
    alternatives: Sequence[Plan] | None = None,
    prices: pd.DataFrame | None = None,
    tradeoff: pd.DataFrame | None = None,
) -> None:
    """Write a plan of any kind, or the result of `check`, as one HTML file that needs no network.

    Args:
        net: The net as it was planned, before `plan.apply`.
        result: What `plan`, `switch_lines`, `open_points` or `check` returned.
        path: Of the HTML file, which is replaced if it exists.
        policy: Pass it again if it was a policy object, or if `check` had one.
        title: Above the report. By default it names the net.
        notes: Sentences that join the assumptions.
        alternatives: What `next_best_plans` returned, for a section of its own.
        prices: Likewise from `price_without`.
        tradeoff: Likewise from `curtailment_tradeoff`.

    Example:
        >>> pp.upgrade.write_report(net, plan, "report.html", notes=["Loads as forecast for 2030."])
    """
    if not isinstance(result, Plan | CheckResult):
        raise bad_argument("result", f"is a {type(result).__name__}", "Pass what plan or check returned")
    seen = survey(net, result, policy)
    decision = on_check(seen) if seen.plan is None else on_plan(seen.plan, seen)
    parts = [
        spending(seen),
        sections.measures(seen),
        _violations(net, result),
        outages(result.outages, isinstance(result, Plan)),
        voltage_profiles(seen),
        sections.margins(seen),
        controllers(seen),
    ]
    if plan := seen.plan:
        parts.append(None if alternatives is None else sections.alternatives(plan, alternatives))
        parts.append(None if prices is None else sections.prices(plan, prices))
    parts.append(None if tradeoff is None else sections.tradeoff(tradeoff))
    parts.append(sections.search(plan, seen) if plan else None)
    notes = [*([notes] if isinstance(notes, str) else notes), *result.notes]
    parts.append(assumptions(net, seen, notes))
    kind = "Grid check" if plan is None else "Grid switching plan" if seen.switching else "Grid upgrade plan"
    title = title or (f"{kind}: {net.name}" if net.name else kind)
    shown = live_map(views_of(seen), sections.measure_texts(seen))
    write_atomically(path, page(title, decision, seen.net, shown, join(*parts)))


def _violations(net: pp.pandapowerNet, result: Plan | CheckResult) -> Html | None:
    if isinstance(result, CheckResult):
        return sections.violations(net, result.violations, "Limits that break", "The worst case of each limit.")
    remark = "With the partial plan." if result.partial else "With the selection that the summary names."
    return sections.violations(net, result.violations, "Limits that still break", remark)
