"""What a plan writes into a net."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Bools
from pandapower_upgrade.errors import Findings
from pandapower_upgrade.tables import controllers, geometry, new_controllers, rows, schema, wiring
from pandapower_upgrade.tables.catalogue import with_standard_types
from pandapower_upgrade.tables.controllers import CONTROLLER
from pandapower_upgrade.tables.edits import Edit, apply_edits, check_changes
from pandapower_upgrade.tables.options import Options, read_options
from pandapower_upgrade.tables.renewals import replaces


class Change(NamedTuple):
    """What applying a plan writes into one row."""

    et: str
    element: int
    values: Mapping[str, Any]


class NewRow(Change):
    """A row that the plan adds."""


class Move(Change):
    """An element that the plan connects to another bus."""


ACTIONS: dict[str, type[Change]] = {"edit": Change, "add": NewRow, "move": Move}


def changes_of(net: pandapowerNet, options: Options, selected: Bools) -> list[Change]:
    return [_change(net, edit) for edit in (options.stated or options).edits_of(selected)]


def _change(net: pandapowerNet, edit: Edit) -> Change:
    if edit.new is not None:
        return NewRow(edit.et, edit.new, edit.values)
    kind = Move if wiring.moves(edit.changes) else Change
    return kind(edit.et, int(net[edit.et].index[edit.row]), edit.values)


def rewires(changes: Sequence[Change]) -> bool:
    return any(isinstance(change, NewRow | Move) for change in changes)


def finds_its_rows(net: pandapowerNet, changes: Sequence[Change]) -> bool:
    """Whether the rows that they edit or refer to are in the net or come with them, and the new ones have room."""
    new = {change[:2] for change in changes if isinstance(change, NewRow)}
    wanted = [change[:2] for change in changes if not isinstance(change, NewRow)]
    for et, _, values in changes:
        wiring.translated(et, values, lambda table, element: wanted.append((table, element)))
    there = all(np.isscalar(element) and (element in net[et].index or (et, element) in new) for et, element in wanted)
    return there and not any(et != CONTROLLER and element in net[et].index for et, element in new)


def check(net: pandapowerNet, changes: Sequence[Change]) -> None:
    """A saved plan may have been edited."""
    findings = Findings()
    for change in changes:
        et, element, values = change
        given = {name: value for name, value in values.items() if name != "std_type" and np.any(pd.notna(value))}
        if isinstance(change, NewRow):
            if wiring.check_table(et, findings):
                wiring.check_values(net, et, True, given, findings)
                wiring.check_complete(et, given, findings)
        elif isinstance(change, Move) and wiring.moves(given):
            wiring.check_values(net, et, False, given, findings)
        elif given:
            check_changes(net, et, given, findings)
            if et == CONTROLLER and not findings:
                controllers.check_fit(net, net[et].index.get_loc(element), values, findings)
    findings.raise_any()


def is_built(net: pandapowerNet, change: Change) -> bool:
    frame = net[change.et]
    if change.element not in frame.index:
        return False
    row = frame.loc[change.element].to_dict()
    if change.et == CONTROLLER and isinstance(change, NewRow):
        return np.array_equal(getattr(row["object"], "element_index", []), change.values["element_index"])
    if change.et == CONTROLLER:
        row |= {name: controllers.set_point_of(net, change.element, name) for name in controllers.SET_POINTS}
    return all(name in row and _same(row[name], value) for name, value in change.values.items())


def _same(cell: Any, value: Any) -> bool:
    if pd.isna(cell) or pd.isna(value):
        return bool(pd.isna(cell) and pd.isna(value))
    return bool(cell == value)


def build(net: pandapowerNet, changes: Sequence[Change]) -> None:
    """Write the changes into the net."""
    types = with_standard_types(net).std_types
    _drop_spent_options(net, changes)
    _drop_renewals(net, changes)
    new: dict[str, dict[int, Mapping[str, Any]]] = defaultdict(dict)
    for change in changes:
        if isinstance(change, NewRow):
            new[change.et][change.element] = change.values
        elif isinstance(change, Move):
            rows.move_switches(net, *change)
    for et in new.keys() - {CONTROLLER}:
        net[et] = rows.with_rows(net[et], new[et])
    edited = [change for change in changes if not isinstance(change, NewRow)]
    apply_edits(net, [Edit(0, et, net[et].index.get_loc(row), values, values) for et, row, values in edited])
    for index, values in new[CONTROLLER].items():
        taken = index in net.controller.index  # the fingerprint leaves controllers out
        free = int(max([*net.controller.index, *new[CONTROLLER]])) + 1 if taken else index
        new_controllers.create(net, free, values, in_service=True)
    moved = [change.element for change in changes if isinstance(change, Move) and change.et == "line"]
    geometry.draw(net, new["bus"], new["line"], moved)
    for et, _, values in changes:
        if (name := values.get("std_type")) in types.get(et, {}):
            net.std_types.setdefault(et, {}).setdefault(name, types[et][name])


def _drop_spent_options(net: pandapowerNet, changes: Sequence[Change]) -> None:
    """Options that add rows would add them again in the next plan, or feed a bus that is fed anew by now."""
    options = read_options(net, Findings())
    adding = {edit.option for edit in options.edits if wiring.rewires(edit)}
    if not adding:
        return
    counted = changes if rewires(changes) else [change for change in changes if change.et == "switch"]
    touched, made = set(map(_identity, counted)), set(map(_identity, changes))
    spent = {
        edit.option
        for edit in options.edits
        if (edit.option in adding or edit.et == "switch") and _identity(_change(net, edit)) in touched
    }
    unbuilt = {edit.option for edit in options.edits if _identity(_change(net, edit)) not in made}
    _settle_constraints(net, options.index[sorted(spent)], options.index[sorted(spent - unbuilt)])
    _drop(net, options.index[sorted(spent)])


def _settle_constraints(net: pandapowerNet, spent: pd.Index, built: pd.Index) -> None:
    """The terms of options that leave the list become constants."""
    key, terms = schema.table(net, "upgrade_option").key, schema.table(net, "upgrade_coefficient")
    if (gone := terms.option_key.isin(key[spent])).any():
        stored = schema.table(net, "upgrade_constraint")
        used = terms[terms.option_key.isin(key[built])].groupby("constraint_key").coefficient.sum()
        net["upgrade_constraint"] = stored.assign(upper=stored.upper - stored.key.map(used).fillna(0))
        net["upgrade_coefficient"] = terms[~gone]


def _drop_renewals(net: pandapowerNet, changes: Sequence[Change]) -> None:
    """Those of the elements that are new after these changes."""
    if schema.table(net, "upgrade_option").renew_by.notna().any():
        options = read_options(net, Findings())
        new = {change[:2] for change in changes if not change.values or replaces(change.values)}
        _drop(net, options.index[[e.option for e in options.edits if not e.changes and _change(net, e)[:2] in new]])


def _drop(net: pandapowerNet, options: pd.Index) -> None:
    stored, edits = schema.table(net, "upgrade_option"), schema.table(net, "upgrade_edit")
    net["upgrade_option"] = stored = stored.drop(options)
    net["upgrade_edit"] = edits[edits.option_key.isin(stored.key)]


def _identity(change: Change) -> tuple:
    if not isinstance(change, NewRow):
        return change[:2]
    return change.et, repr(sorted((name, str(value)) for name, value in change.values.items() if name != "name"))
