"""Everything that the answer rests on."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.errors import listing
from pandapower_upgrade.report.markup import Html, bullets, join, section, table, tag
from pandapower_upgrade.report.survey import Survey
from pandapower_upgrade.tables import elements, schema
from pandapower_upgrade.tables.contingencies import LIMITS, scenario_names
from pandapower_upgrade.tables.edits import describe
from pandapower_upgrade.tables.inputs import read_inputs
from pandapower_upgrade.tables.options import RENEWAL, Options
from pandapower_upgrade.tables.work import laid_km
from pandapower_upgrade.wording import amount, counted

MAX_OPTION_KINDS = 40
POLICIES = {
    "power_flow": "Every set point stays as the scenario gives it.",
    "controllers": "The net's controllers act in each scenario.",
    "opf": "An optimal power flow dispatches each scenario.",
    "soft_opf": "An optimal power flow dispatches each scenario, with the least generation.",
    "curtailment": "Generators are cut where a scenario would break a limit.",
    "none": "Any operation is allowed, so the result is only a bound. The pictures show a plain power flow.",
}
SETTINGS = {"objective": "Minimised", "gap": "Gap asked for", "time_limit_s": "Time limit (s)", "time_s": "Time (s)"}
MODEL = "Balanced AC steady state. Short circuits, protection and stability are not examined."


def assumptions(net: pandapowerNet, survey: Survey, notes: Iterable[str]) -> Html:
    settings = dict(survey.plan.settings) if survey.plan else {}
    name = str(settings.pop("policy", None) or survey.policy)
    rows = [("Grid", _grid(net)), ("Scenarios", _scenarios(survey)), *_limits(net), *_outages(net)]
    rows.append(("Operation", f"Policy: {name}. {POLICIES.get(name, '')}"))
    rows.append(("Model", f"{MODEL} A limit holds to 0.000001 p.u., or that share of the rating."))
    if builds := survey.plan is not None and not survey.switching:
        rows += [("Constraints", _constraints(net, bool(settings.pop("upgrade_again", False))))]
    rows += [
        (SETTINGS.get(key, key.replace("_", " ").capitalize()), _setting(key, value)) for key, value in settings.items()
    ]
    parts = [table(["Item", "Assumption"], rows)]
    if notes := list(dict.fromkeys(notes)):
        parts += [tag("h3", "Inputs and defaults"), bullets(notes)]
    if builds:
        parts.append(_prices(net, read_inputs(net, catalogue_if_bare=True).options))
    return section("Assumptions", *parts)


def _setting(key: str, value: Any) -> str:
    if isinstance(value, float):
        return f"{100 * value:g} %" if key in ("gap", "interest") else f"{value:g}"
    return "none" if value is None else str(value)


def _grid(net: pandapowerNet) -> str:
    sizes = {"line": len(net.line), "transformer": len(net.trafo) + len(net.trafo3w), "load": len(net.load)}
    sizes |= {"generator": len(net.sgen) + len(net.gen), "storage unit": len(net.storage)}
    levels = listing(f"{kv:g}" for kv in sorted(set(net.bus.vn_kv)))
    return f"{len(net.bus):,} buses at {levels} kV; {', '.join(counted(n, what) for what, n in sizes.items() if n)}"


def _scenarios(survey: Survey) -> str:
    scenarios = survey.study.scenarios
    names = [scenarios.label(at, quote="") for at in range(len(scenarios))]
    text = f"{len(names):,}: " + (", ".join(names) if len(names) <= 12 else f"from {names[0]} to {names[-1]}")
    if varied := [f"{et}.{column}" for et, column in scenarios.profiles]:
        text += f". They set {', '.join(varied)}; all else stays as in the net."
    return text


def _limits(net: pandapowerNet) -> list[tuple[str, str]]:
    bands = Counter(zip(*elements.voltage_limits(net.bus), strict=True)).most_common()
    given = np.concatenate([schema.column(net[et], "max_loading_percent") for et in elements.RATED])
    loadings = Counter(np.where(given > 0, given, elements.DEFAULT_MAX_LOADING_PERCENT)).most_common()
    return [
        ("Voltage limits", listing(f"{low:g} to {high:g} p.u. ({n:,} of the buses)" for (low, high), n in bands)),
        ("Loading limits", listing(f"{limit:g} % ({n:,} of the branches)" for limit, n in loadings)),
    ]


def _outages(net: pandapowerNet) -> list[tuple[str, str]]:
    stored, rows = schema.table(net, "upgrade_contingency"), []
    terms = ["allow_islanding", "resupply", "scenarios", *LIMITS]
    for (islanding, resupply, scenarios, *limits), group in stored.groupby(terms, dropna=False) if len(stored) else ():
        own = [f"{name} {limit:g}" for name, limit in zip(LIMITS, limits, strict=True) if pd.notna(limit)]
        text = f"One at a time: {listing(group.created_for)}. Limits: {', '.join(own) or 'the normal ones'}."
        if names := scenario_names(scenarios):
            text += f" Only in scenario {listing(names)}."
        if resupply:
            text += (
                " One switch may be closed."
                if resupply == 1
                else f" Up to {resupply:g} switches may be closed, and one opened."
            )
        rows.append(
            (
                "Outages",
                text + (" Stubs may stay dark." if resupply else " Customers may be cut off.") * bool(islanding),
            )
        )
    return rows or [("Outages", "None beyond those that the scenarios set")]


def _constraints(net: pandapowerNet, again: bool) -> str:
    stored = schema.table(net, "upgrade_constraint")
    texts = [
        f"investment at most {amount(row.upper)}" + ("" if pd.isna(row.year) else f" in {row.year:.0f}")
        if row.cost_coefficient == 1
        else row.name
        if isinstance(row.name, str)
        else f"constraint {row.Index}"
        for row in stored.itertuples()
    ]
    return ", ".join(["At most one option per element" + " at a time" * again, *([listing(texts)] if texts else [])])


def _prices(net: pandapowerNet, options: Options) -> Html:
    rows, seen = [], set()
    for edit in options.edits:
        if edit.option not in seen:
            seen.add(edit.option)
            name, std_type = options.names[edit.option], edit.changes.get("std_type")
            kind = describe(edit.changes) or RENEWAL if name is None else name + (f": {std_type}" if std_type else "")
            rows.append((edit.et, kind, options.cost[edit.option], laid_km(net, edit)))
    frame = pd.DataFrame(rows, columns=["et", "kind", "cost", "km"])
    groups = frame.groupby(["et", "kind"], sort=False).agg(
        n=("cost", "size"), low=("cost", "min"), high=("cost", "max"), cost=("cost", "sum"), km=("km", "sum")
    )
    shown = [
        [
            *row.Index,
            f"{row.n:,}",
            amount(row.low),
            amount(row.high),
            amount(round(row.cost / row.km)) if row.km else "",
        ]
        for row in groups.head(MAX_OPTION_KINDS).itertuples()
    ]
    header = ["Table", "Option", "On offer", "Lowest cost", "Highest cost", "Mean per km"]
    hidden = len(groups) - len(shown)
    more = tag("p", f"And {hidden:,} more kinds of option.") if hidden else None
    return join(
        tag("h3", "Options and prices"),
        tag("p", "Costs are in the currency of the price list."),
        table(header, shown, header[2:]),
        more,
    )
