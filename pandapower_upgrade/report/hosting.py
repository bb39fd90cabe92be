"""Hosting capacities and connection costs as a map, a curve, a report and a table to publish."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from pandapower import pandapowerNet

from pandapower_upgrade.errors import PathLike, bad_argument, bad_file
from pandapower_upgrade.io.writing import write_atomically, write_tables
from pandapower_upgrade.report import style
from pandapower_upgrade.report.decision import Decision
from pandapower_upgrade.report.frame import page
from pandapower_upgrade.report.geojson import is_geojson, write_features
from pandapower_upgrade.report.map.live import live_map
from pandapower_upgrade.report.map.still import draw_map
from pandapower_upgrade.report.map.views import MapView, Pen
from pandapower_upgrade.report.markup import Html, bullets, join, on_map, picture, section, table, tag
from pandapower_upgrade.report.sections import KINDS
from pandapower_upgrade.wording import amount
from pandapower_upgrade.workflows.hosting.request import bus_positions
from pandapower_upgrade.workflows.questions import describe

CLASSES = ("#fde725", "#7ad151", "#22a884", "#2a788e", "#414487", "#440154")  # viridis, which prints in order
CURVES = (style.GREEN, style.BLUE, style.ORANGE, style.PURPLE, style.INK, style.GREY)
MAX_ROWS = 200
NO_ROOM_MW = 1e-3


def plot_hosting(net: pandapowerNet, result: pd.DataFrame) -> Figure:
    """A map coloured by hosting capacity, or the curve of connection cost against size in MW.

    Args:
        net: The net that the table was made for.
        result: What `hosting_capacity` or `connection_cost` returned.

    Returns:
        A matplotlib figure. No window opens.

    Example:
        >>> pp.upgrade.plot_hosting(net, pp.upgrade.hosting_capacity(net)).savefig("capacity.png")
    """
    return _curve(result) if _is_cost(result) else draw_map([_capacity_view(net, result)])


def write_hosting(
    net: pandapowerNet,
    result: pd.DataFrame,
    path: PathLike,
    *,
    crs: str | int | None = None,
    title: str | None = None,
    notes: Iterable[str] = (),
) -> None:
    """Write hosting capacities or connection costs as a report, a spreadsheet, or GeoJSON with a point for each row.

    Args:
        net: The net that the table was made for.
        result: What `hosting_capacity` or `connection_cost` returned.
        path: Ends in .html, .xlsx, .csv or .geojson. An infinite number is left empty in GeoJSON.
        crs: The EPSG code of the net's coordinates, as "EPSG:25832", to be named in the GeoJSON.
        title: Above the report. By default it names the net.
        notes: Sentences that join the assumptions of the report and the workbook.

    Example:
        >>> pp.upgrade.write_hosting(net, pp.upgrade.hosting_capacity(net), "capacity.xlsx")
    """
    if (suffix := Path(path).suffix.lower()) not in (".html", ".xlsx", ".csv", ".geojson"):
        raise bad_file(path, "has an unknown ending", "End it in .html, .xlsx, .csv or .geojson")
    if crs is not None and not is_geojson(path):
        raise bad_argument("crs", "is for GeoJSON only", "End the path in .geojson, or leave it out")
    rows, notes = flat(net, result), [*([notes] if isinstance(notes, str) else notes), *notes_of(result)]
    if suffix == ".html":
        kind = "Connection cost" if _is_cost(result) else "Hosting capacity"
        decision, view, parts = (_on_costs if _is_cost(result) else _on_capacities)(net, result, rows)
        title = title or (f"{kind}: {net.name}" if net.name else kind)
        body = join(parts, section("Assumptions", bullets(notes)))
        write_atomically(path, page(title, decision, net, live_map([view]), body))
    elif is_geojson(path):
        places = [("bus", row) for row in net.bus.index.get_indexer(rows.bus).tolist()]
        write_features(path, net, places, rows.replace(np.inf, np.nan), crs)
    else:
        write_tables(path, {"buses": rows, "notes": pd.DataFrame({"note": notes})})


def flat(net: pandapowerNet, result: pd.DataFrame) -> pd.DataFrame:
    """With plain cells, and the buses' names."""
    is_cost, rows = _is_cost(result), result.reset_index()
    bus_positions(net, rows.bus, "result")
    rows.insert(rows.columns.get_loc("bus") + 1, "bus_name", net.bus.name.loc[rows.bus].to_numpy())
    if is_cost:
        rows["work"] = [describe(plan.selected) if plan._works else plan.message for plan in rows.pop("plan")]
    return rows


def notes_of(result: pd.DataFrame) -> list[str]:
    """Of a plan's notes, the first only names its row."""
    own = (note for plan in result.get("plan", ()) for note in plan.notes[1:])
    return list(dict.fromkeys([*result.attrs.get("notes", ()), *own]))


def _is_cost(result: Any) -> bool:
    names = {*result.columns, *result.index.names} if isinstance(result, pd.DataFrame) else set()
    if not {"bus", "p_mw"} <= names or names.isdisjoint({"plan", "limit"}) or not len(result):
        raise bad_argument("result", "is no such table", "Pass what hosting_capacity or connection_cost returned")
    return "plan" in names


def _power(p_mw: float) -> str:
    """Rounded down, so that it still fits."""
    if np.isinf(p_mw):
        return "no limit"
    step = 10 ** (np.floor(np.log10(max(p_mw, 1e-2))) - 2)
    shown = np.floor(p_mw / step + 1e-9) * step
    return f"{1e3 * shown:g} kW" if shown < 1 else f"{shown:,g} MW"


def _ended_by(row: Any) -> str:
    if pd.isna(row.limit):
        return ""
    where = "" if pd.isna(row.et) else f": {row.et} {row.element}"
    outage = "" if pd.isna(getattr(row, "contingency", None)) else f" with {row.contingency} out"
    return f"{KINDS[row.limit]}{where}, in scenario {row.scenario}{outage}"


def _capacity_view(net: pandapowerNet, result: pd.DataFrame) -> MapView:
    view, p_mw = MapView("Hosting capacity", net), result.p_mw.to_numpy(float)
    buses = [("bus", row) for row in bus_positions(net, result.index, "result").tolist()]
    usual = p_mw[np.isfinite(p_mw) & (p_mw >= NO_ROOM_MW)]
    inner = np.quantile(usual, np.arange(1, len(CLASSES)) / len(CLASSES)) if len(usual) else ()
    edges = np.unique([NO_ROOM_MW, *(float(f"{edge:.2g}") for edge in inner)])
    place = np.searchsorted(edges, p_mw, side="right")
    for number in np.unique(place).tolist():
        pen = Pen(f"under {_power(NO_ROOM_MW)}", style.RED, "cross")
        if number:
            end = f"to {_power(edges[number])}" if number < len(edges) else "or more"
            pen = Pen(f"{_power(edges[number - 1])} {end}", CLASSES[number - 1], "disc")
        view.mark(pen, [buses[k] for k in np.flatnonzero(place == number)])
    rows = zip(buses, result.itertuples(), strict=True)
    view.texts = {bus: f"Capacity: {_power(row.p_mw)}. {_ended_by(row)}" for bus, row in rows}
    return view


def _on_capacities(net: pandapowerNet, result: pd.DataFrame, rows: pd.DataFrame) -> tuple[Decision, MapView, Html]:
    what, p_mw = "demand" if result.attrs.get("et") == "load" else "generation", rows.p_mw
    figures = {"Least": p_mw.min(), "Median": p_mw.sort_values().iloc[(len(p_mw) - 1) // 2], "Most": p_mw.max()}
    headline, text = f"Room for new {what}, by bus", "Each size holds with nothing new at the other buses."
    if result.attrs.get("together"):
        headline, text = f"Room for new {what} in the group: {_power(p_mw.sum())}", "These sizes hold all at once."
    broken = bool(rows.already_broken.any())
    warning = "The grid breaks a limit already. These sizes make nothing worse." * broken
    decision = Decision(
        "bad" if broken else "good", headline, [text], {k: _power(v) for k, v in figures.items()}, warning
    )
    header, more = ["Bus", "Name", "Capacity"], ["Without cuts", "Hours with a cut"] * ("hours" in rows)
    cells = [
        [on_map(f"bus {row.bus}", row.bus), None if pd.isna(row.bus_name) else row.bus_name, _power(row.p_mw)]
        + ([_power(row.firm_p_mw), f"{np.nan_to_num(row.hours):,g}"] if more else [])
        + [_ended_by(row)]
        for row in rows.nsmallest(MAX_ROWS, "p_mw").itertuples()
    ]
    rest = tag("p", f"The {MAX_ROWS} with the least room; the map has all.") if len(rows) > MAX_ROWS else None
    listed = table([*header, *more, "First limit"], cells, ["Capacity", *more])
    return decision, _capacity_view(net, result), section("Buses", rest, listed)


def _on_costs(net: pandapowerNet, result: pd.DataFrame, rows: pd.DataFrame) -> tuple[Decision, MapView, Html]:
    view, working = MapView("Points of connection", net), rows[rows.cost.notna()]
    view.mark(Pen("point of connection", style.BLUE, "diamond"), [("bus", k) for k in bus_positions(net, rows.bus)])
    decision = Decision("bad", "No plan was found for any size", [], {})
    if len(working):
        best = working.sort_values(["p_mw", "cost"], ascending=[False, True]).iloc[0]
        headline = f"{_power(best.p_mw)} can connect at bus {best.bus} for {amount(best.cost)}"
        text = "Each cost is that of all upgrades that the grid needs with the new unit, and of the line to it."
        decision = Decision("good" if (rows.status == "optimal").all() else "open", headline, [text], {})

    def money(value: float) -> str:
        return amount(value) if np.isfinite(value) else ""

    cells = [
        [
            *(_power(row.p_mw), on_map(f"bus {row.bus}", row.bus), row.status),
            *(money(row.cost), money(np.floor(row.lower_bound)), money(row.line_cost), row.work),
        ]
        for row in rows.itertuples()
    ]
    header = ["Size", "Bus", "Status", "Cost", "Proven bound", "Of that, the line", "Measures"]
    curve = picture(_curve(result), "Cost against size")
    return decision, view, section("Cost by size", curve, table(header, cells, [header[0], *header[3:6]]))


def _curve(result: pd.DataFrame) -> Figure:
    figure, (axis,) = style.panels(1, 3.4)
    axis.set(xlabel="Size (MW)", ylabel="Cost")
    axis.yaxis.set_major_formatter(lambda value, _: amount(value))
    for number, (bus, own) in enumerate(result.reset_index().groupby("bus", sort=False)):
        colour, bound = CURVES[number % len(CURVES)], own.lower_bound.replace(np.inf, np.nan)
        axis.plot(own.p_mw, own.cost, "o-", color=colour, label=f"bus {bus}", clip_on=False)
        axis.plot(own.p_mw, bound, "_", markersize=14, color=style.GREY, label="proven bound")
        for status, marker, label in (("infeasible", "x", "no plan exists"), ("unknown", "+", "no plan found")):
            if len(at := own.p_mw[own.status == status]):
                top = [0.96 - 0.05 * number] * len(at)
                axis.plot(at, top, marker, color=colour, label=label, transform=axis.get_xaxis_transform())
    axis.set_ylim(bottom=0)
    style.legend(figure)
    return figure
