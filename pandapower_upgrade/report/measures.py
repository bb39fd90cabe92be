"""The measures and the violations as tables for people, and as a spreadsheet."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.errors import PathLike
from pandapower_upgrade.io.writing import write_tables
from pandapower_upgrade.results.plan import Plan
from pandapower_upgrade.results.summary import worst_of_each_limit
from pandapower_upgrade.tables.edits import Edit, describe
from pandapower_upgrade.tables.options import Options
from pandapower_upgrade.workflows.origin import inputs_of

_SWITCHING = {
    ("in_service", True): "put into service",
    ("in_service", False): "take out of service",
    ("closed", True): "close",
    ("closed", False): "open",
}


def write_measures(net: pandapowerNet, plan: Plan, path: PathLike) -> None:
    """Write the measures to an .xlsx or a .csv file. A workbook also gets the result, and the limits that break."""
    inputs, selected = inputs_of(net, plan)
    table = measure_table(net, in_order(plan, inputs.options), inputs.options, selected)
    result = {"result": plan._headline(), "proof": plan._proof(), "message": plan.message, "status": plan.status}
    result |= {name: getattr(plan, name) for name in ("cost", "lower_bound", "gap")} | plan.settings
    rows = [*result.items(), *(("note", note) for note in plan.notes)]
    # The status stands in each row, so that a selection that does not work is never taken for a plan.
    sheets = {
        "measures": table.assign(status="partial" if plan.partial else plan.status),
        "result": pd.DataFrame(rows, columns=["item", "value"]),
    }
    if len(plan.violations):
        sheets["violations"] = violation_table(net, plan.violations)
    write_tables(path, sheets)


def in_order(plan: Plan, options: Options) -> Plan:
    """With the measures that are among the options, in the order in which maps and tables number them."""
    shown = plan.selected[plan.selected.index.isin(options.index)]
    return replace(plan, selected=shown.sort_values(["et", "element"], kind="stable"))


def measure_table(net: pandapowerNet, plan: Plan, options: Options, selected: np.ndarray) -> pd.DataFrame:
    edits: dict[Any, list[Edit]] = {option: [] for option in plan.selected.index}
    for edit in options.edits_of(selected):
        edits[options.index[edit.option]].append(edit)
    rows = []
    for number, (option, measure) in enumerate(plan.selected.iterrows(), start=1):
        first, *linked = edits[option]
        work = [_work(net, first), *(f"{e.et} {net[e.et].index[e.row]}: {_work(net, e)}" for e in linked)]
        lengths = [net.line.length_km.iloc[edit.row] for edit in edits[option] if edit.et == "line"]
        element = (measure.et, measure.element, _name(net, measure.et, measure.element))
        what = (measure["name"], "; ".join(work), sum(lengths) if lengths else np.nan, measure.cost, measure.reason)
        rows.append((number, *element, *what, option, measure.changes))
    columns = "number et element element_name measure work length_km cost reason option changes"
    return pd.DataFrame(rows, columns=columns.split())


def violation_table(net: pandapowerNet, violations: pd.DataFrame) -> pd.DataFrame:
    """The worst case of each limit."""
    worst = worst_of_each_limit(violations)
    names = [
        None if pd.isna(et) else _name(net, et, element) for et, element in zip(worst.et, worst.element, strict=True)
    ]
    worst.insert(worst.columns.get_loc("element") + 1, "element_name", pd.Series(names, worst.index, object))
    return worst


def _name(net: pandapowerNet, et: str, element: int) -> str | None:
    name = net[et].name.get(element)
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
    return ", ".join(parts) or describe(edit.changes)
