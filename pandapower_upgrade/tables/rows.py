"""Adds rows to pandapower's tables, and moves elements. Modelling an option and applying it both go through here."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Bools, Ints
from pandapower_upgrade.tables.edits import set_cells
from pandapower_upgrade.tables.elements import BUS_COLUMNS, SWITCHED

# On a view that holds the rows of options: the length of each table before, and the element that each copy stands for.
GIVEN_ROWS, STANDS_FOR = "_upgrade_given_rows", "_upgrade_stands_for"
SWITCH_CODE = {et: code for code, et in SWITCHED.items()}


def with_rows(frame: pd.DataFrame, rows: Mapping[int, Mapping[str, Any]]) -> pd.DataFrame:
    """The table and these rows, by index. Its columns stay, and so do their types wherever the new cells allow."""
    columns = {}
    for name, old in frame.items():
        empty = False if old.dtype == bool else None
        columns[name] = _typed([*old.tolist(), *(row.get(name, empty) for row in rows.values())], old.dtype)
    for name in dict.fromkeys(name for row in rows.values() for name in row if name not in frame):
        columns[name] = pd.Series([None] * len(frame) + [row.get(name) for row in rows.values()]).infer_objects()
    index = pd.Index([*frame.index, *rows], dtype=frame.index.dtype if len(frame) else np.int64, name=frame.index.name)
    return pd.DataFrame(columns).set_axis(index)


def _typed(cells: list[Any], dtype: Any) -> pd.Series:
    plain = pd.Series(cells, dtype=object)
    with suppress(TypeError, ValueError):
        typed, filled = pd.Series(cells, dtype=dtype), plain.notna()
        if typed.notna().equals(filled) and typed[filled].tolist() == plain[filled].tolist():
            return typed
    return pd.Series(cells)


def switches_at(net: pandapowerNet, et: str, element: int) -> Bools:
    return np.asarray((net.switch.et.to_numpy() == SWITCH_CODE.get(et)) & (net.switch.element.to_numpy() == element))


def new_ends(net: pandapowerNet, et: str, row: int, values: Mapping[str, Any]) -> dict[int, int]:
    """For each bus that the element leaves, the one that it moves to."""
    return {int(net[et][name].iloc[row]): values[name] for name in BUS_COLUMNS if name in values}


def move_switches(net: pandapowerNet, et: str, element: int, values: Mapping[str, Any]) -> None:
    """A switch stays at its end of the branch. Call this before the branch moves."""
    ends = new_ends(net, et, net[et].index.get_loc(element), values)
    if len(rows := np.flatnonzero(switches_at(net, et, element))):
        set_cells(net.switch, "bus", rows, [ends.get(bus, bus) for bus in net.switch.bus.iloc[rows].tolist()])


def as_given(net: pandapowerNet) -> pandapowerNet:
    """The net without the rows that were added to model options."""
    if GIVEN_ROWS not in net:
        return net
    given = copy.copy(net)
    for et, count in given.pop(GIVEN_ROWS).items():
        given[et] = net[et].iloc[:count]
    del given[STANDS_FOR]
    return given


def added_rows(net: pandapowerNet, et: str) -> pd.Index:
    """The indices of the rows that were added to model options."""
    return net[et].index[net.get(GIVEN_ROWS, {}).get(et, len(net[et])) :]


def elements_of(net: pandapowerNet, et: str) -> Ints:
    """The element that users know each row as: a moved element is modelled as a copy, but keeps its index."""
    originals = net.get(STANDS_FOR, {}).get(et, {})
    index = net[et].index
    return np.array([originals.get(row, row) for row in index], np.int64) if originals else index.to_numpy(np.int64)
