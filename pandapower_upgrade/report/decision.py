"""The first screen of the report: what to do, what it costs, and how sure that is."""

from __future__ import annotations

from typing import NamedTuple

import pandas as pd

from pandapower_upgrade.report.survey import Survey
from pandapower_upgrade.results.plan import Plan
from pandapower_upgrade.tables import catalogue
from pandapower_upgrade.tables.edits import describe
from pandapower_upgrade.tables.measures import COPPER, KINDS
from pandapower_upgrade.wording import amount, counted, rounded_down
from pandapower_upgrade.workflows.origin import is_approximate, minimises_losses

ASSUMED_PRICES = "Prices here are the built-in assumptions, not quotes. Plan with your own before you spend money."


class Decision(NamedTuple):
    tone: str  # good, bad or open
    headline: str
    paragraphs: list[str]
    figures: dict[str, str]
    warning: str = ""


def on_check(seen: Survey) -> Decision:
    state, ok = seen.before, seen.before.holds.all()
    extremes = {
        "Lowest voltage": (pd.Series(state.lowest_vm).min(), "{:.4f} p.u."),
        "Highest voltage": (pd.Series(state.highest_vm).max(), "{:.4f} p.u."),
        "Highest loading": (100 * pd.Series(state.highest_loading).max(), "{:.1f} %"),
    }
    figures = {name: form.format(value) for name, (value, form) in extremes.items() if pd.notna(value)}
    headline = "All limits hold" if ok else f"Limits break in {_breaking(seen)}"
    text = f"The grid as it is was checked in {counted(len(state.holds), 'scenario')}."
    return Decision("good" if ok else "bad", headline, [text], figures)


def on_plan(plan: Plan, seen: Survey) -> Decision:
    tone = "good" if plan.status == "optimal" else "bad" if plan.partial or plan.status == "infeasible" else "open"
    today = "" if seen.before.holds.all() else f"In the grid as it is, limits break in {_breaking(seen)}."
    proof = f" {plan._proof()}." if plan._proof() and not minimises_losses(plan) else ""
    paragraphs = [plan.message + proof, today, _advice(plan, seen)]
    warning = ASSUMED_PRICES if _has_assumed_prices(plan, seen) else ""
    return Decision(tone, _headline(plan, seen), paragraphs, _figures(plan, seen), warning)


def _breaking(seen: Survey) -> str:
    return f"{(~seen.before.holds).sum():,} of {counted(len(seen.before.holds), 'scenario')}"


def _headline(plan: Plan, seen: Survey) -> str:
    count = len(plan.selected)
    measures = f"{counted(count, 'measure')} for {amount(plan.selected.cost.sum())}"
    if plan._works and seen.switching:
        return f"Make {counted(count, 'switching action')}" if count else "Nothing needs to be switched"
    if plan._works and count and (roadmap := plan._roadmap) is not None:
        year = roadmap.stages[0].year
        now = plan.selected.cost[plan.selected.year == year]
        first = f"Build {counted(len(now), 'measure')} for {amount(now.sum())}" if len(now) else "Build nothing"
        later = (
            "whichever future comes" if len(roadmap.stages.futures) > 1 else f"and {count - len(now) or 'none'} later"
        )
        return f"{first} in {year}, {later}"
    if plan._works:
        return f"Build {measures}" if count else "Nothing needs to be built"
    if plan.partial:
        return f"Partial plan: {measures}, and limits still break"
    if plan.status == "infeasible":
        return "No way to switch holds the limits" if seen.switching else "No plan exists with these options"
    if plan.status == "bound":
        return "A lower bound only, not a verified plan"
    return "Unfinished: no plan was found, and none is ruled out"


def _advice(plan: Plan, seen: Survey) -> str:
    if plan.status == "infeasible" and not seen.switching:
        return "Offer stronger options near the limits listed below, or loosen the constraints."
    if plan.status != "unknown":
        return ""
    if is_approximate(plan):
        return "Plan again without the approximation."
    return "Allow the search more time." if seen.switching else "Allow the search more time, or offer more options."


def _figures(plan: Plan, seen: Survey) -> dict[str, str]:
    figures, unit = {"Status": "partial" if plan.partial else plan.status}, " kW" * minimises_losses(plan)
    if plan.partial:
        figures["Investment"] = amount(plan.selected.cost.sum())
        figures["Scenarios that still fail"] = f"{(~(seen.after or seen.before).holds).sum():,}"
    elif plan.cost is None:
        figures |= {} if seen.switching else {"Options on offer": f"{len(seen.study.options):,}"}
    elif minimises_losses(plan):
        figures["Losses"] = amount(plan.cost) + unit
    else:
        name = "Cost of lines" if seen.switching else "Investment"
        if plan._roadmap is not None:
            name += ", expected present value" if len(plan._roadmap.stages.futures) > 1 else ", present value"
        figures[name] = amount(plan.investment_cost or 0)
        figures |= {"Operation": amount(plan.operating_cost), "Total": amount(plan.cost)} if plan.operating_cost else {}
    if plan._proof() and (bound := plan.lower_bound) is not None:
        figures["Proven lower bound"] = amount(bound if bound == plan.cost else rounded_down(bound)) + unit
    return figures | ({} if plan.gap is None else {"Gap": f"{plan.gap:.2%}"})


def _has_assumed_prices(plan: Plan, seen: Survey) -> bool:
    """Whether any measure is an offer of the built-in catalogue, at that price."""
    if seen.switching or not len(chosen := plan.selected):
        return False
    options = seen.study.options
    kinds = {options.kinds[at] for at in options.index.get_indexer(chosen.index)}
    offers = catalogue.offers(seen.given, [*COPPER, *(kind for kind in kinds if kind in KINDS)])
    copper = (offer for offer in offers if offer.kind in COPPER)
    assumed = {(et, row, describe(changes), offer.cost) for offer in copper for et, row, changes in offer.edits}
    others = {(offer.name, offer.cost) for offer in offers if offer.kind not in COPPER}
    same_copper = assumed.intersection(zip(chosen.et, chosen.element, chosen.changes, chosen.cost, strict=True))
    return bool(same_copper or others.intersection(zip(chosen.name, chosen.cost, strict=True)))
