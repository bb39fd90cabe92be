"""The measures and the violations as tables for people, and as a spreadsheet."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.errors import PathLike, bad_argument, bad_file
from pandapower_upgrade.io.writing import write_tables
from pandapower_upgrade.report.geojson import is_geojson, write_features
from pandapower_upgrade.results import changes
from pandapower_upgrade.results.plan import Plan
from pandapower_upgrade.results.summary import worst_of_each_limit
from pandapower_upgrade.tables.catalogue import with_standard_types
from pandapower_upgrade.tables.edits import Edit, describe, scratch_copy
from pandapower_upgrade.tables.options import RENEWAL, Options
from pandapower_upgrade.tables.work import in_words, laid_km, needs_words
from pandapower_upgrade.workflows.origin import inputs_of

_SWITCHING = {
    ("in_service", True): "put into service",
    ("in_service", False): "take out of service",
    ("closed", True): "close",
    ("closed", False): "open",
}


def write_measures(net: pandapowerNet, plan: Plan, path: PathLike, *, crs: str | int | None = None) -> None:
    """Write the measures as a spreadsheet, or as GeoJSON for a GIS.

    A workbook also gets the result, and the limits that still break. GeoJSON has a feature for each element that a
    measure changes, in the net's own coordinates; the measure's cost and length stand on the first of them.

    Args:
        net: The net as it was planned, before `plan.apply`.
        plan: What `plan`, `switch_lines` or `open_points` returned.
        path: Ends in .xlsx, .csv or .geojson.
        crs: The EPSG code of the net's coordinates, as "EPSG:25832", to be named in the GeoJSON. Nothing is
            converted. Without it, a GIS takes them for longitude and latitude.

    Example:
        >>> pp.upgrade.write_measures(net, plan, "measures.xlsx")
        >>> pp.upgrade.write_measures(net, plan, "measures.geojson", crs="EPSG:25832")
    """
    if Path(path).suffix.lower() not in (".xlsx", ".csv", ".geojson"):
        raise bad_file(path, "is no name for a spreadsheet or for GeoJSON", "End it in .xlsx, .csv or .geojson")
    if crs is not None and not is_geojson(path):
        raise bad_argument("crs", "is for GeoJSON only", "End the path in .geojson, or leave it out")
    inputs, selected = inputs_of(net, plan)
    table = measure_table(net, in_order(plan, inputs.options), inputs.options)
    # The status stands in each row, so that a selection that does not work is never taken for a plan.
    table["status"] = "partial" if plan.partial else plan.status
    if is_geojson(path):
        write_features(path, *_features(net, table, inputs.options, selected), crs)
    else:
        write_tables(path, _sheets(net, plan, table))


def _features(
    net: pandapowerNet, table: pd.DataFrame, options: Options, selected: np.ndarray
) -> tuple[pandapowerNet, list[tuple[str, int]], pd.DataFrame]:
    """The net as built, the elements that the measures change, and a row of the table for each."""
    edits_of = defaultdict(list)
    for edit in options.edits_of(selected):
        edits_of[options.index[edit.option]].append(edit)
    edits = [edit for option in table.option for edit in edits_of[option]]
    features = table.loc[table.index.repeat([len(edits_of[option]) for option in table.option])].reset_index(drop=True)
    elements = [(edit.et, net[edit.et].index[edit.row] if edit.new is None else edit.new) for edit in edits]
    changes.build(built := with_standard_types(scratch_copy(net)), changes.changes_of(net, options, selected))
    features["et"], features["element"] = [et for et, _ in elements], [index for _, index in elements]
    features["element_name"] = [_name(built, *element) for element in elements]
    summed = features.columns.intersection(["length_km", "cost", "present_value"])
    features.loc[features.number.duplicated(), summed] = np.nan  # so that a GIS sums them right
    return built, [(et, built[et].index.get_loc(index)) for et, index in elements], features


def _sheets(net: pandapowerNet, plan: Plan, table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    result = {"result": plan._headline(), "proof": plan._proof(), "message": plan.message, "status": plan.status}
    result |= {name: getattr(plan, name) for name in ("cost", "lower_bound", "gap")} | plan.settings
    rows = [*result.items(), *(("note", note) for note in plan.notes)]
    sheets = {"measures": table, "result": pd.DataFrame(rows, columns=["item", "value"])}
    if plan._roadmap is not None:
        sheets["spending"] = plan._roadmap.spending(plan.selected)
    if len(plan.outages):
        sheets["outages"] = plan.outages
    if len(plan.violations):
        sheets["violations"] = violation_table(net, plan.violations)
    return sheets


def in_order(plan: Plan, options: Options) -> Plan:
    """With the measures that are among the options, in the order in which maps and tables number them."""
    shown = plan.selected[plan.selected.index.isin(options.index)]
    shown = shown.sort_values(["et", "element"], kind="stable")
    if plan._roadmap is not None:
        shown = shown.iloc[np.argsort(plan._roadmap.stage_of(shown), kind="stable")]
    return replace(plan, selected=shown)


def measure_table(net: pandapowerNet, plan: Plan, options: Options) -> pd.DataFrame:
    edits: dict[Any, list[Edit]] = {option: [] for option in plan.selected.index}
    for edit in (options.stated or options).edits_of(np.asarray(options.index.isin(plan.selected.index))):
        edits[options.index[edit.option]].append(edit)
    rows = []
    for number, (option, measure) in enumerate(plan.selected.iterrows(), start=1):
        first, *linked = edits[option]
        if needs_words(edits[option], options.kinds[first.option]):
            work = [in_words(net, edits[option])]
        else:
            work = [_work(net, first), *(f"{e.et} {net[e.et].index[e.row]}: {_work(net, e)}" for e in linked)]
        lengths = [km for edit in edits[option] if (km := laid_km(net, edit))]
        name = _name(net, measure.et, measure.element) if first.new is None else first.values.get("name")
        element = (measure.et, measure.element, name)
        what = (measure["name"], "; ".join(work), sum(lengths) if lengths else np.nan, measure.cost, measure.reason)
        rows.append((number, *element, *what, option, measure.changes))
    columns = "number et element element_name measure work length_km cost reason option changes"
    table = pd.DataFrame(rows, columns=columns.split())
    for name, after in (("present_value", "cost"), ("future", "number"), ("year", "number")):
        if name in plan.selected:
            table.insert(table.columns.get_loc(after) + 1, name, plan.selected[name].to_numpy())
    return table


def violation_table(net: pandapowerNet, violations: pd.DataFrame) -> pd.DataFrame:
    """The worst case of each limit."""
    worst = worst_of_each_limit(violations)
    names = [
        None if pd.isna(et) else _name(net, et, element) for et, element in zip(worst.et, worst.element, strict=True)
    ]
    worst.insert(worst.columns.get_loc("element") + 1, "element_name", pd.Series(names, worst.index, object))
    return worst


def _name(net: pandapowerNet, et: str, element: int) -> str | None:
    name = net[et].get("name", {}).get(element)
    return None if pd.isna(name) or name == "" else str(name)


def _work(net: pandapowerNet, edit: Edit) -> str:
    """An edit in words, with the value that it replaces."""
    parts = []
    for column, new in edit.changes.items():
        old = net[edit.et][column].iloc[edit.row] if column in net[edit.et] else None
        if (column, new) in _SWITCHING:
            parts.append(_SWITCHING[column, new])
        elif column == "std_type":
            parts += [] if old == new else [f"replace {old if isinstance(old, str) and old else 'it'} by {new}"]
        elif column == "parallel":
            parts.append(f"{old:g} → {new:g} {'circuits' if edit.et == 'line' else 'units'}")
        else:
            was = "" if pd.isna(old) else f" (was {old:.6g})" if isinstance(old, float) else f" (was {old})"
            parts.append(describe({column: new}) + was)
    return ", ".join(parts) or describe(edit.changes) or RENEWAL
