"""The report: one HTML file that needs no network and runs no script."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from datetime import date
from importlib import metadata, resources
from typing import Any

import pandapower as pp
import pandas as pd

from pandapower_upgrade.errors import PathLike, bad_argument
from pandapower_upgrade.io.writing import write_atomically
from pandapower_upgrade.report import sections
from pandapower_upgrade.report.assumptions import assumptions
from pandapower_upgrade.report.decision import Decision, on_check, on_plan
from pandapower_upgrade.report.grid_map import draw_map
from pandapower_upgrade.report.markup import Html, contents, join, picture, tag
from pandapower_upgrade.report.survey import Survey, survey
from pandapower_upgrade.results.fingerprint import fingerprint
from pandapower_upgrade.results.plan import Plan
from pandapower_upgrade.workflows.checking import CheckResult

SECURITY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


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
    """Write a plan of any kind, or the result of `check`, as one HTML file.

    `net` is the net before `plan.apply`. Pass `policy` if it was a policy object, or if `check` had one. `notes` join
    the assumptions. `alternatives`, `prices` and `tradeoff` take what `next_best_plans`, `price_without` and
    `curtailment_tradeoff` return, and add a section each.
    """
    if not isinstance(result, Plan | CheckResult):
        raise bad_argument("result", f"is a {type(result).__name__}", "Pass what plan or check returned")
    seen = survey(net, result, policy)
    decision = on_check(seen) if seen.plan is None else on_plan(seen.plan, seen)
    parts = [sections.measures(seen), _violations(net, result), sections.margins(seen)]
    if plan := seen.plan:
        parts.append(None if alternatives is None else sections.alternatives(plan, alternatives))
        parts.append(None if prices is None else sections.prices(plan, prices))
    parts.append(None if tradeoff is None else sections.tradeoff(tradeoff))
    parts.append(sections.search(plan, seen) if plan else None)
    notes = [*([notes] if isinstance(notes, str) else notes), *result.notes]
    parts.append(assumptions(net, seen, notes))
    kind = "Grid check" if plan is None else "Grid switching plan" if seen.switching else "Grid upgrade plan"
    title = title or (f"{kind}: {net.name}" if net.name else kind)
    write_atomically(path, _page(title, decision, seen, join(*parts)))


def _violations(net: pp.pandapowerNet, result: Plan | CheckResult) -> Html | None:
    if isinstance(result, CheckResult):
        return sections.violations(net, result.violations, "Limits that break", "The worst case of each limit.")
    remark = "With the partial plan." if result.partial else "With the selection that the summary names."
    return sections.violations(net, result.violations, "Limits that still break", remark)


def _page(title: str, decision: Decision, seen: Survey, details: Html) -> str:
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", None, **{"http-equiv": "Content-Security-Policy", "content": SECURITY}),
        Html('<meta name="viewport" content="width=device-width, initial-scale=1">'),
        tag("link", rel="icon", href="data:,"),
        tag("title", title),
        tag("style", Html(resources.files(__package__).joinpath("report.css").read_text("utf-8"))),
    )
    figures = (tag("div", tag("dt", name), tag("dd", value)) for name, value in decision.figures.items())
    versions = f"pandapower-upgrade {metadata.version('pandapower-upgrade')} and pandapower {pp.__version__}"
    body = tag(
        "body",
        tag("header", tag("span", title), tag("time", date.today().isoformat())),
        tag("h1", decision.headline),
        *(tag("p", paragraph) for paragraph in decision.paragraphs if paragraph),
        tag("dl", *figures, css="figures"),
        tag("p", decision.warning, css="warning") if decision.warning else None,
        picture(draw_map(seen), "Map of the grid"),
        contents(details),
        details,
        tag("footer", f"Made with {versions}. Fingerprint of the grid: {fingerprint(seen.net)[:16]}."),
        css=decision.tone,
    )
    return f"<!DOCTYPE html>\n{tag('html', head, body, lang='en')}\n"
