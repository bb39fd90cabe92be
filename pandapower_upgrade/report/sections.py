"""The parts of the report that follow the decision."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.errors import listing
from pandapower_upgrade.report import plots
from pandapower_upgrade.report.curves import draw_durations, draw_voltages
from pandapower_upgrade.report.markup import Html, join, on_map, picture, section, table, tag
from pandapower_upgrade.report.measures import measure_table, violation_table
from pandapower_upgrade.report.survey import GridState, Side, Survey, element_label
from pandapower_upgrade.results.plan import Plan
from pandapower_upgrade.results.roadmap import dates
from pandapower_upgrade.results.summary import scenario_labels
from pandapower_upgrade.wording import amount, counted, rounded_down
from pandapower_upgrade.workflows.origin import is_approximate, minimises_losses
from pandapower_upgrade.workflows.questions import describe

MAX_VIOLATIONS = 15  # of each kind
MAX_UNSUMMED = 12  # measures
TIGHTEST = 3
MIN_SERIES = 24  # scenarios that make a duration curve
KINDS = {
    "max_vm_pu": "Voltage too high",
    "min_vm_pu": "Voltage too low",
    "max_loading_percent": "Overloaded",
    "max_generator_rise_pu": "Rise by generators too large",
    "max_station_rise_pu": "Too far above the station",
    "max_station_drop_pu": "Too far below the station",
    "supply": "Not supplied",
    "convergence": "No operating point",
    "undecided": "No operating point found",
    "hunting": "Hunts or never settles",
}


def _two_lines(first: Any, second: Any) -> Html:
    return join(first, None if pd.isna(second) or not second else tag("small", second))


def measures(survey: Survey) -> Html | None:
    if survey.plan is None or survey.after is None:
        return None
    frame = measure_table(survey.net, survey.plan, survey.study.options)
    header = ["No.", "Year", "Element", "Work", "Length (km)", "Cost", "Why it is needed"]
    rows = [
        [
            on_map(f"measure {row.number}", row.number),
            date,
            _two_lines(f"{row.et}\xa0{row.element}", row.element_name),
            _two_lines(row.work, row.measure),
            "" if pd.isna(row.length_km) else f"{row.length_km:,.3f}",
            amount(row.cost),
            row.reason,
        ]
        for row, date in zip(frame.itertuples(), dates(frame), strict=True)
    ]
    km = f"{frame.length_km.sum():,.3f}" if frame.length_km.notna().any() else ""
    total, priced = ["", "", "Total", "", km, amount(frame.cost.sum()), ""], not survey.switching
    adds_up = priced and ("future" not in frame or frame.future.nunique() < 2)  # only one future comes
    kept = [True, "year" in frame, True, True, priced, priced, frame.reason.any()]
    header, total, *rows = (list(compress(row, kept)) for row in (header, total, *rows))
    shown = table(header, rows, ("No.", "Length (km)", "Cost"), total if adds_up else ())
    totals = join(_totals(survey, frame), tag("h3", "Each measure")) if adds_up and len(frame) > MAX_UNSUMMED else None
    return section(survey.plan._selection_title(), totals, shown)


def measure_texts(survey: Survey) -> dict[int, list[str]]:
    """What the map tells of each measure, by its number: the element, the work, the cost and the reason."""
    if survey.plan is None or survey.after is None:
        return {}
    frame = measure_table(survey.net, survey.plan, survey.study.options)
    return {
        row.number: [
            element_label(row.et, row.element, row.element_name),
            row.work,
            *([] if survey.switching else [f"Cost: {amount(row.cost)}" + f" in {date}" * bool(date)]),
            *([row.reason] if row.reason else []),
        ]
        for row, date in zip(frame.itertuples(), dates(frame), strict=True)
    }


def _totals(survey: Survey, frame: pd.DataFrame) -> Html:
    def kind(et: str, element: int) -> str:
        side = next((name for name in ("from_bus", "lv_bus", "bus") if name in survey.net[et]), "")
        return f"{et}, {survey.net.bus.vn_kv[survey.net[et][side][element]]:g} kV" if side else et

    rows = [
        [name, f"{len(group):,}", f"{km:,.3f}" if (km := group.length_km.sum()) else "", amount(group.cost.sum())]
        for name, group in frame.groupby(np.array(list(map(kind, frame.et, frame.element))))
    ]
    header = ["Elements", "Measures", "Length (km)", "Cost"]
    return table(header, rows, header[1:])


def violations(net: pandapowerNet, found: pd.DataFrame, title: str, remark: str) -> Html | None:
    if not len(found):
        return None
    worst = violation_table(net, found)
    shown, rows = worst.groupby("kind", observed=True).head(MAX_VIOLATIONS), []
    for row, scenario in zip(shown.itertuples(), scenario_labels(shown), strict=True):
        form = "{:.1f} %" if row.kind == "max_loading_percent" else "{:.4f} p.u."
        values = ["" if pd.isna(row.value) else form.format(number) for number in (row.value, row.limit)]
        element = "the whole grid"
        if pd.notna(row.et):
            element = on_map(f"{row.et} {row.element}", element_label(row.et, row.element, row.element_name))
        outage = getattr(row, "contingency", None)
        case = scenario if pd.isna(outage) else f"{scenario}, {outage} out"
        rows.append([KINDS.get(row.kind, row.kind), element, *values, case])
    if len(shown) < len(worst):
        remark += f" Of {len(worst):,} limits, the worst {MAX_VIOLATIONS} of each kind are listed."
    header = ["Problem", "Element", "Value", "Limit", "Worst scenario"]
    return section(title, tag("p", remark), table(header, rows, ("Value", "Limit")))


def _kinds(survey: Survey, state: GridState) -> list[tuple[str, Side, np.ndarray]]:
    monitors = survey.study.monitors
    everything, first_trafo = np.arange(len(monitors)), monitors.first["trafo"]
    circuit = survey.study.variants[0].as_it_is
    # The voltage of an external grid is an input, and no margin that a plan leaves.
    given = np.isin(circuit.node_of_bus, circuit.units.node[circuit.units.active & (circuit.units.et == "ext_grid")])
    return [
        ("Highest voltage", state.upper, np.flatnonzero(~given | state.upper.broken[: monitors.buses])),
        ("Lowest voltage", state.lower, np.flatnonzero(~given | state.lower.broken[: monitors.buses])),
        ("Line loading", state.upper, everything[monitors.buses : first_trafo]),
        ("Transformer loading", state.upper, everything[first_trafo:]),
    ]


def margins(survey: Survey) -> Html:
    return section("Margins", _overview(survey), _tightest(survey), _curves(survey))


def _overview(survey: Survey) -> Html:
    def cell(count: Any) -> Html:
        return tag("span", f"{int(count):,}", css="broken" if count else None)

    buses = survey.study.monitors.buses
    counts = {
        f"Scenarios in which a limit breaks, of {len(survey.study.scenarios):,}": lambda s: (~s.holds).sum(),
        "Buses with too high a voltage": lambda s: s.upper.broken[:buses].sum(),
        "Buses with too low a voltage": lambda s: s.lower.broken[:buses].sum(),
        "Overloaded lines and transformers": lambda s: s.upper.broken[buses:].sum(),
        "Buses with customers that are not supplied": lambda s: s.cut_off.sum(),
        "Scenarios without an operating point, which the pictures leave out": lambda s: (~s.solved).sum(),
    }
    found = {name: [count(state) for state in survey.states.values()] for name, count in counts.items()}
    rows = [[name, *map(cell, values)] for at, (name, values) in enumerate(found.items()) if at < 4 or any(values)]
    return table(["", *survey.states], rows, list(survey.states))


def _tightest(survey: Survey) -> Html:
    state, rows = survey.after or survey.before, []
    for (kind, side, monitors), (_, old, _) in zip(_kinds(survey, state), _kinds(survey, survey.before), strict=True):
        scale, digits, unit = (1, 4, "p.u.") if "voltage" in kind else (100, 2, "%")
        nearest = monitors[np.argsort(side.margin[monitors].round(9), kind="stable")]
        if "voltage" in kind:  # buses that switches join count once
            nearest = nearest[
                np.sort(np.unique(survey.study.variants[0].union.node_of_bus[nearest], return_index=True)[1])
            ]
        nearest = nearest[:TIGHTEST]
        for rank, at in enumerate(nearest[np.isfinite(side.margin[nearest])]):
            margin = side.margin[at] if side.broken[at] else abs(side.margin[at])
            values = [*([old.value[at]] if survey.after else []), side.value[at], side.limit[at], margin]
            *texts, left = ["–" if np.isnan(value) else f"{scale * value:.{digits}f}" for value in values]
            left = tag("span", left, css="broken" if side.broken[at] else None)
            name = survey.case_name(side.case[at])
            element = on_map(survey.study.monitors.label(at), survey.labels[at])
            rows.append(["" if rank else f"{kind} ({unit})", element, *texts, left, name])
    numeric = [*survey.states, "Limit", "Margin"]
    return join(
        tag("h3", "The elements nearest to their limits"), table(["", "Element", *numeric, "Scenario"], rows, numeric)
    )


def _curves(survey: Survey) -> Html:
    caption = "Each line follows a feeder. A bus's highest and lowest voltage may come from any scenario or outage."
    parts = [
        tag("h3", "Voltage along all feeders"),
        picture(draw_voltages(survey), "Voltage along the feeders", caption),
    ]
    if len(survey.study.scenarios) >= MIN_SERIES:
        caption = "The worst value in the grid in each scenario, sorted."
        parts += [tag("h3", "Duration curves"), picture(draw_durations(survey), "Duration curves", caption)]
    return join(*parts)


def _cost(status: str, cost: float | None) -> str:
    missing = "no plan exists" if status == "infeasible" else "no plan found"
    return missing if cost is None or pd.isna(cost) else amount(cost)


def _bound(value: float | None) -> str:
    return "–" if value is None or not np.isfinite(value) else amount(rounded_down(value))


def alternatives(plan: Plan, others: Sequence[Plan]) -> Html:
    rows = []
    for number, other in enumerate(others, start=2):
        if not other._works:
            rows.append([number, _cost(other.status, None), "", "", ""])
            continue
        added = other.selected.drop(plan.selected.index, errors="ignore")
        dropped = [at + 1 for at, option in enumerate(plan.selected.index) if option not in other.selected.index]
        extra = amount((other.cost or 0) - (plan.cost or 0))
        rows.append([number, _cost(other.status, other.cost), extra, listing(dropped), describe(added)])
    header = ["Plan", "Cost", "Extra cost", "Leaves out no.", "Builds instead"]
    remark = "Each is the cheapest found that does not merely add measures to an earlier one."
    none = "Any other plan that works merely adds measures to this one."
    content = [tag("p", remark), table(header, rows, header[:3])] if rows else [tag("p", none)]
    return section("The next-best plans", *content)


def prices(plan: Plan, frame: pd.DataFrame) -> Html:
    names = {
        option: f"no.\xa0{at}, {row.et}\xa0{row.element}"
        for at, (option, row) in enumerate(plan.selected.iterrows(), start=1)
    }
    rows = [
        [
            names.get(option, f"option {option}"),
            _cost(row.status, row.extra_cost),
            _bound(row.extra_at_least),
            row.instead,
        ]
        for option, row in frame.iterrows()
    ]
    header = ["Without", "Extra cost", "Proven at least", "Builds instead"]
    return section("The price of doing without a measure", table(header, rows, header[1:3]))


def tradeoff(frame: pd.DataFrame) -> Html:
    header = [f"Curtailment allowed (of {plots.curtailed(frame)})", "Cost", "Proven bound", "Measures"]
    rows = [
        [
            f"{100 * share:g} %",
            _cost(row.status, row.cost),
            _bound(row.lower_bound),
            "" if pd.isna(row.cost) else row.measures,
        ]
        for share, row in frame.iterrows()
    ]
    curve = picture(plots.plot_tradeoff(frame), "Cost against the curtailment allowed")
    return section(
        "Investment against curtailment", curve if frame.cost.notna().any() else None, table(header, rows, header[1:])
    )


def search(plan: Plan, survey: Survey) -> Html:
    title = "How far the answer is proven"
    if is_approximate(plan):
        return section(title, tag("p", "An approximate model made the choice. It proves nothing about any other."))
    choices = (
        "way to switch"
        if survey.switching
        else f"combination of the {counted(len(survey.study.options), 'option')} on offer"
        + " and their years" * bool(plan._roadmap)
    )
    if plan.status == "infeasible":
        text = f"The search proved that no {choices} holds all limits."
    else:
        text = f"The search covers every {choices}. "
        text += "It drops one only with a proof that it breaks a limit, or cannot beat the bound."
    if plan._works and plan.cost is not None and plan.lower_bound is not None:
        saving, unit = -rounded_down(plan.lower_bound - plan.cost), " kW" * minimises_losses(plan)
        text += (
            f" Another plan could save {amount(saving)}{unit} at most." if saving > 0 else " No other plan is better."
        )
    text += " The proof rests on the assumptions below, and covers nothing else."
    drawn = len(plan.history) > 1 and (plan.history[["cost", "lower_bound"]] > 0).any(axis=None)
    curve = picture(plots.plot_history(plan), "Cost and bound over time") if drawn else None
    return section(title, tag("p", text), curve)
