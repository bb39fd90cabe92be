"""A change to one row of a pandapower table. Modelling an upgrade and applying it both go through this module."""

from __future__ import annotations

import copy
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.errors import Findings
from pandapower_upgrade.tables import controllers, elements
from pandapower_upgrade.tables.controllers import CONTROLLER, SET_POINTS
from pandapower_upgrade.tables.keys import KEY
from pandapower_upgrade.tables.schema import numbers

# A replacement must fit into the grid around it, and must not wake a dormant tap changer.
KEPT_ON_SWAP = ("shift_degree", "shift_mv_degree", "shift_lv_degree", "vector_group", "tap_changer_type")
WIRING = (*elements.BUS_COLUMNS, "element", "et", KEY)
TEXTS = ("name", "type", "zone", "geo", "tap_side", "tap_changer_type")  # some files turn such columns into numbers


class Edit(NamedTuple):
    option: int  # position among the options
    et: str
    row: int  # position in net[et]
    changes: Mapping[str, Any]  # as the user gave them
    values: Mapping[str, Any]  # with a standard type spelt out
    new: int | None = None  # the index of a row that the option adds; `row` then lies past the end of the table


def check_editable(et: Any, findings: Findings) -> bool:
    """Whether options may edit this table."""
    return (isinstance(et, str) and et == CONTROLLER) or elements.check_table_name(et, findings)


def check_changes(
    net: pandapowerNet, et: str, changes: Mapping[str, Any], findings: Findings, new: bool = False
) -> None:
    """Add a finding for each change that names no column, or gives it an impossible value. `new` is for a new row."""
    if not changes:
        findings.add(f"net.{et}", None, "the option changes nothing", "Name a column and its new value, as parallel=2")
    if et == CONTROLLER:
        controllers.check_values(changes, findings)
        return
    for name, value in changes.items():
        if not elements.check_column_name(net, et, name, findings):
            continue
        if et == "bus" and not new:
            findings.add("net.bus", name, "an option cannot change a bus", "Set it in the table or in a scenario")
        elif name in WIRING:
            remedy = "Draw the new connection as an element out of service, and offer in_service=True on that"
            findings.add(f"net.{et}", name, "this edit cannot change a bus or move an element", remedy)
        elif name == "std_type":
            if not isinstance(value, str) or value not in net.std_types.get(et, {}):
                remedy = elements.suggestion(value, net.std_types.get(et, {}))
                findings.add(f"net.{et}", name, f"{value!r} is not in net.std_types", remedy)
        elif wanted := _lacks(net, et, name, value):
            findings.add(f"net.{et}", name, f"an option sets it to {value!r}, but it must be {wanted}", "Correct it")


def _lacks(net: pandapowerNet, et: str, name: str, value: Any) -> str | None:
    is_number = isinstance(value, int | float) and not math.isnan(value)
    if rule := elements.rule_for(et, name):
        return None if is_number and rule[1](np.array([float(value)]))[0] else rule[0]
    if name not in TEXTS and (name not in net[et] or net[et][name].dtype.kind in "fiub"):
        return None if is_number else "a number"
    return None if is_number or value is None or isinstance(value, str) else "a number or a text"


def spell_out(net: pandapowerNet, et: str, row: int, changes: Mapping[str, Any]) -> Mapping[str, Any]:
    """The value of every column that the changes touch. Only for transformers does it depend on the row."""
    if "std_type" not in changes or et == CONTROLLER:
        return changes
    frame = net[et]
    values = {name: value for name, value in net.std_types[et][changes["std_type"]].items() if name in frame}
    if et != "line":
        values = {name: value for name, value in values.items() if name not in KEPT_ON_SWAP}
        values |= _same_ratio(frame.iloc[row], values)
    return {**values, **changes}


def _same_ratio(old: pd.Series, new: Mapping[str, Any]) -> dict[str, Any]:
    """The tap position at which a new transformer comes closest to the old one's ratio."""
    values: dict[str, Any] = {"tap_dependency_table": False} if "tap_dependency_table" in old else {}
    position, neutral, step = numbers([old.get(name) for name in ("tap_pos", "tap_neutral", "tap_step_percent")])
    if new.get("tap_step_percent") and new.get("tap_neutral") is not None:
        steps = np.nan_to_num((position - neutral) * step / new["tap_step_percent"])
        if (old.get("tap_side") == "hv") != (new.get("tap_side") == "hv"):
            steps = -steps
        wanted = new["tap_neutral"] + round(steps)
        values["tap_pos"] = float(min(max(wanted, new.get("tap_min", wanted)), new.get("tap_max", wanted)))
    return values


def apply_edits(net: pandapowerNet, edits: Iterable[Edit]) -> None:
    cells: dict[tuple[str, str], dict[int, Any]] = defaultdict(dict)
    for edit in edits:
        for name, value in edit.values.items():
            if edit.et != CONTROLLER or name not in SET_POINTS:
                cells[edit.et, name][edit.row] = value
        if edit.et == CONTROLLER:
            objects = net.controller.object.to_numpy(object, copy=True)
            objects[edit.row] = controllers.with_set_points(objects[edit.row], edit.values)
            net.controller["object"] = objects
    for (et, name), values in cells.items():
        set_cells(net[et], name, list(values), list(values.values()))


def set_cells(frame: pd.DataFrame, name: str, rows: Any, values: Any) -> None:
    """Set a column at the given positions. Its type stays unless the values need a wider one."""
    old = frame[name].to_numpy() if name in frame else np.full(len(frame), np.nan)
    if name in TEXTS and isinstance(values, list) and any(isinstance(value, str) for value in values):
        old = old.astype(object)
    values = np.asarray(values, dtype=object if old.dtype == object else None)
    fits = old.dtype.kind in "fO" or (values.dtype.kind in "fiub" and np.array_equal(values.astype(old.dtype), values))
    new = old.astype(old.dtype if fits else np.result_type(old.dtype, values.dtype))
    new[rows] = values
    frame[name] = new


def scratch_copy(net: pandapowerNet) -> pandapowerNet:
    """A copy whose grid tables may be changed and solved. It leaves out time series, which can be huge."""
    scratch = view(net)
    for name, value in scratch.items():
        if isinstance(value, pd.DataFrame) and not name.startswith("_empty"):
            scratch[name] = value.copy()
    return scratch


def view(net: pandapowerNet) -> pandapowerNet:
    """A net that shares the grid tables: they may be read or replaced, but not changed in place."""
    shared = copy.copy(net)
    for name, value in net.items():
        if name.startswith(("upgrade_", "res_upgrade_")) or name == "profiles":
            del shared[name]
        elif isinstance(value, dict):
            shared[name] = dict(value)
    return shared


def describe(changes: Mapping[str, Any]) -> str:
    return ", ".join(
        f"{name}={value:.6g}" if isinstance(value, float) else f"{name}={value}" for name, value in changes.items()
    )
