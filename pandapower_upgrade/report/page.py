"""The report: one HTML file that needs no network and runs no script."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from datetime import date
from importlib import metadata, resources
from typing import Any, NamedTuple

import pandapower as pp
import pandas as pd

from pandapower_upgrade.errors import bad_argument
from pandapower_upgrade.io.source import PathLike
from pandapower_upgrade.io.writing import write_atomically
from pandapower_upgrade.planning.checking import Check
from pandapower_upgrade.planning.fingerprint import fingerprint
from pandapower_upgrade.planning.result import Plan
from pandapower_upgrade.planning.summary import amount, counted, rounded_down
from pandapower_upgrade.report import sections
from pandapower_upgrade.report.assumptions import assumptions
from pandapower_upgrade.report.grid_map import draw_map
from pandapower_upgrade.report.markup import Html, contents, join, picture, tag
from pandapower_upgrade.report.survey import Survey, survey

SECURITY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
ASSUMED_PRICES = "The prices are the built-in assumptions, not quotes. Plan with your own before you spend money."


class Decision(NamedTuple):
    tone: str  # good, bad or open
    headline: str
    text: str
    figures: dict[str, str]
    warning: str = ""


def write_report(
    net: pp.pandapowerNet,
    result: Plan | Check,
    path: PathLike,
    *,
    policy: Any = None,
    title: str | None = None,
    notes: Iterable[str] = (),
    alternatives: Sequence[Plan] | None = None,
    prices: pd.DataFrame | None = None,
    tradeoff: pd.DataFrame | None = None,
) -> None:
    """Write the result of `plan` or `check` as one HTML file.

    `net` is the net before `plan.apply`. Pass `policy` if it was a policy object, or if `check` had one. `notes` join
    the assumptions. `alternatives`, `prices` and `tradeoff` take what `next_best_plans`, `price_without` and
    `curtailment_tradeoff` return, and add a section each.
    """
    if not isinstance(result, Plan | Check):
        raise bad_argument("result", f"is a {type(result).__name__}", "Pass what plan or check returned")
    seen = survey(net, result, policy)
    decision = _decide(result, seen) if isinstance(result, Plan) else _judge(result, seen)
    parts = [sections.measures(seen), _violations(net, result), sections.margins(seen)]
    if plan := seen.plan:
        parts.append(None if alternatives is None else sections.alternatives(plan, alternatives))
        parts.append(None if prices is None else sections.prices(plan, prices))
    parts.append(None if tradeoff is None else sections.tradeoff(tradeoff))
    parts.append(sections.search(plan, len(seen.study.options)) if plan else None)
    notes = [*([notes] if isinstance(notes, str) else notes), *result.notes]
    parts.append(assumptions(net, seen, notes))
    if seen.after and any("built-in catalogue" in str(note) for note in notes):
        decision = decision._replace(warning=ASSUMED_PRICES)
    kind = "Grid upgrade plan" if isinstance(result, Plan) else "Grid check"
    title = title or (f"{kind}: {net.name}" if net.name else kind)
    write_atomically(path, _page(title, decision, seen, join(*parts)))


def _violations(net: pp.pandapowerNet, result: Plan | Check) -> Html | None:
    if isinstance(result, Check):
        return sections.violations(net, result.violations, "Limits that break", "The worst case of each limit.")
    whose = "the partial plan" if result.partial else "the least violating selection found"
    return sections.violations(net, result.violations, "Limits that still break", f"With {whose} built.")


def _breaking(seen: Survey) -> str:
    return f"{(~seen.before.holds).sum():,} of {counted(len(seen.before.holds), 'scenario')}"


def _judge(check: Check, seen: Survey) -> Decision:
    state = seen.before
    extremes = {
        "Lowest voltage": (pd.Series(state.lowest_vm).min(), "{:.4f} p.u."),
        "Highest voltage": (pd.Series(state.highest_vm).max(), "{:.4f} p.u."),
        "Highest loading": (100 * pd.Series(state.highest_loading).max(), "{:.1f} %"),
    }
    figures = {name: form.format(value) for name, (value, form) in extremes.items() if pd.notna(value)}
    headline = "All limits hold" if check.ok else f"Limits break in {_breaking(seen)}"
    text = f"The grid as it is was checked in {counted(len(state.holds), 'scenario')}."
    return Decision("good" if check.ok else "bad", headline, text, figures)


def _decide(plan: Plan, seen: Survey) -> Decision:
    measures, total = counted(len(plan.selected), "measure"), amount(plan.selected.cost.sum())
    today = "" if seen.before.holds.all() else f"Without upgrades, limits break in {_breaking(seen)}. "
    proof = f" {plan._proof()}." if plan._proof() else ""
    figures = {"Status": "partial" if plan.partial else plan.status}
    if plan._works:
        figures |= {"Investment": total} | ({"Operation": amount(plan.operating_cost)} if plan.operating_cost else {})
    elif plan.partial:
        figures |= {"Investment": total, "Scenarios that still fail": f"{(~(seen.after or seen.before).holds).sum():,}"}
    else:
        figures |= {"Options on offer": f"{len(seen.study.options):,}"}
    if proof and plan.lower_bound is not None:
        exact = plan.lower_bound == plan.cost
        figures["Proven lower bound"] = amount(plan.lower_bound if exact else rounded_down(plan.lower_bound))
    if plan._works:
        figures |= {} if plan.gap is None else {"Gap": f"{plan.gap:.2%}"}
        tone = "good" if plan.status == "optimal" else "open"
        if not len(plan.selected):
            return Decision(tone, "Nothing needs to be built", plan.message, figures)
        text = f"{today}{plan.message.replace('All limits', 'With the plan, all limits', 1)}{proof}"
        return Decision(tone, f"Build {measures} for {total}", text, figures)
    if plan.partial:
        tone, headline = "bad", f"Partial plan: {measures} for {total}, and limits still break"
    elif plan.status == "infeasible":
        tone, headline = "bad", "No plan exists with these options"
    elif plan.status == "bound":
        tone, headline = "open", "A lower bound only, not a verified plan"
    else:
        tone, headline = "open", "Unfinished: no plan was found, and none is ruled out"
    advice = {
        "infeasible": "\nOffer stronger options near the limits listed below, or loosen the constraints.",
        "unknown": "\nAllow the search more time, or offer more options.",
    }
    return Decision(tone, headline, f"{today}{plan.message}{proof}{advice.get(plan.status, '')}", figures)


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
        *(tag("p", paragraph) for paragraph in decision.text.replace(" In the least", "\nIn the least").split("\n")),
        tag("dl", *figures, css="figures"),
        tag("p", decision.warning, css="warning") if decision.warning else None,
        picture(draw_map(seen), "Map of the grid"),
        contents(details),
        details,
        tag("footer", f"Made with {versions}. Fingerprint of the grid: {fingerprint(seen.net)[:16]}."),
        css=decision.tone,
    )
    return f"<!DOCTYPE html>\n{tag('html', head, body, lang='en')}\n"
