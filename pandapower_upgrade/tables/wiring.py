"""Edits that add a row or move an element: what they may say, and how they refer to other rows.

An edit refers to an element of the net by its index, and to a row that the same option adds by that row's name.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Floats
from pandapower_upgrade.errors import Findings
from pandapower_upgrade.tables import elements, geometry, keys, new_controllers
from pandapower_upgrade.tables.edits import Edit, check_changes, spell_out
from pandapower_upgrade.tables.elements import BUS_COLUMNS, SWITCHED, suggestion

Stated = tuple[int, str, int | None, Mapping[str, Any]]  # option, table, position or None for a new row, changes

# In the order in which they are added, so that each finds the rows that it refers to.
REQUIRED = {
    "bus": ("vn_kv",),
    "line": ("from_bus", "to_bus", "length_km", "r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "max_i_ka"),
    "trafo": ("hv_bus", "lv_bus", "sn_mva", "vn_hv_kv", "vn_lv_kv", "vk_percent", "vkr_percent"),
    "shunt": ("bus", "q_mvar"),
    "switch": ("bus", "element", "et"),
    "controller": (),
}
_BRANCH = {"parallel": 1, "df": 1.0, "in_service": True}
DEFAULTS: dict[str, dict[str, Any]] = {
    "bus": {"type": "b", "in_service": True},
    "line": _BRANCH | {"g_us_per_km": 0.0},
    "trafo": _BRANCH | {"pfe_kw": 0.0, "i0_percent": 0.0, "shift_degree": 0.0},
    "shunt": {"p_mw": 0.0, "step": 1, "max_step": 1, "in_service": True},
    "switch": {"closed": True, "z_ohm": 0.0},
    "controller": {},
}
LIMITS = {
    "min_vm_pu": elements.DEFAULT_MIN_VM_PU,
    "max_vm_pu": elements.DEFAULT_MAX_VM_PU,
    "max_loading_percent": elements.DEFAULT_MAX_LOADING_PERCENT,
}
MOVABLE = ("line", "trafo", "load", "sgen", "storage", "shunt")


def moves(changes: Mapping[str, Any]) -> bool:
    return not changes.keys().isdisjoint(BUS_COLUMNS)


def rewires(edit: Edit) -> bool:
    return edit.new is not None or moves(edit.changes)


def references(et: str, changes: Mapping[str, Any]) -> dict[str, str]:
    """The table that each of these changes refers to, if it is a reference."""
    tables = {name: "bus" for name in BUS_COLUMNS if name in changes and not name.endswith("_dc")}
    if et == "switch" and "element" in changes and str(changes.get("et")) in SWITCHED:
        tables["element"] = SWITCHED[changes["et"]]
    if et == "controller" and "element_index" in changes and str(changes.get("type")) in new_controllers.ACTS_ON:
        tables["element_index"] = new_controllers.ACTS_ON[changes["type"]]
    return tables


def translated(et: str, changes: Mapping[str, Any], translate: Callable[[str, Any], Any]) -> dict[str, Any]:
    """The changes with `translate(table, reference)` in place of each reference."""
    result = dict(changes)
    for name, table in references(et, changes).items():
        several = name == "element_index" and isinstance(changes[name], list)
        result[name] = [translate(table, one) for one in changes[name]] if several else translate(table, changes[name])
    return result


def with_keys(net: pandapowerNet, edits: Sequence[Edit]) -> list[Mapping[str, Any]]:
    """The changes as they are stored: with a key in place of each index, since indices do not last."""
    wanted: dict[str, list[int]] = defaultdict(list)
    for edit in filter(rewires, edits):
        translated(edit.et, edit.changes, lambda table, reference: wanted[table].append(reference))
    key_of: dict[tuple, dict] = {}
    for table, found in wanted.items():
        indices = [index for index in dict.fromkeys(found) if not isinstance(index, str)]
        found_keys = keys.keys_for(net, table, net[table].index.get_indexer(indices)) if indices else []
        key_of |= {(table, i): {"key": key, "created_as": i} for i, key in zip(indices, found_keys, strict=True)}
    return [translated(e.et, e.changes, lambda *at: key_of.get(at, at[1])) if rewires(e) else e.changes for e in edits]


class KeyFinder:
    """Undoes `with_keys`."""

    def __init__(self, net: pandapowerNet) -> None:
        self.net, self._rows = net, dict[str, dict[Any, int]]()

    def with_indices(self, et: str, changes: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
        """The changes, and what is wrong with each reference that leads nowhere."""
        lost = []

        def index_of(table: str, reference: Any) -> Any:
            if not isinstance(reference, dict):
                return reference
            if table not in self._rows:
                own = list(self.net[table].get(keys.KEY, ()))
                self._rows[table] = dict(zip(own, keys.find(own, own).tolist(), strict=True))
            if (row := self._rows[table].get(str(reference.get("key")), keys.MISSING)) >= 0:
                return int(self.net[table].index[row])
            lost.append(
                f"what it connects to, created as {table} {reference.get('created_as')}, {keys.lost(table, row)}"
            )
            return None

        return translated(et, changes, index_of), lost


def check_table(et: Any, findings: Findings) -> bool:
    """Whether an option can add a row to it."""
    if not (known := isinstance(et, str) and et in REQUIRED):
        findings.add(f"net.{et}", None, "an option cannot add a row to this table", suggestion(et, REQUIRED))
    return known


def check_values(net: pandapowerNet, et: str, new: bool, changes: Mapping[str, Any], findings: Findings) -> None:
    """Of a new row or a moved element: all that does not depend on other rows."""
    if new and et == "controller":
        new_controllers.check_settings(changes, findings)
        return
    wiring = [name for name in changes if name in BUS_COLUMNS or (et == "switch" and name in ("element", "et"))]
    if not new and et not in MOVABLE:
        findings.add(f"net.{et}", wiring[0], "an option cannot move this element", f"Move one of {', '.join(MOVABLE)}")
    for name in wiring:
        elements.check_column_name(net, et, name, findings)
    if new and et == "switch" and changes.get("et") not in ("l", "t"):
        remedy = "Use 'l' or 't'. Draw a coupler as an open switch, and offer closed=True on that"
        findings.add("new row of net.switch", "et", "must be at a line or a transformer", remedy)
    if new and not changes.get("in_service", True):
        findings.add(f"new row of net.{et}", "in_service", "what an option builds is in service", "Leave it out")
    if plain := {name: value for name, value in changes.items() if name not in wiring}:
        check_changes(net, et, plain, findings, new=new)


def check_complete(et: str, values: Mapping[str, Any], findings: Findings) -> None:
    if missing := [name for name in REQUIRED[et] if name not in values]:
        remedy = "Give it, or a std_type that has it" if et in ("line", "trafo") else "Give it"
        remedy = "Give it, since the buses have no coordinates to scale" if missing == ["length_km"] else remedy
        findings.add(f"new row of net.{et}", ", ".join(missing), "is missing", remedy)


class NewRows:
    """Spells out the options of a net that add rows or move elements, and numbers the new rows through."""

    def __init__(self, net: pandapowerNet, findings: Findings) -> None:
        self.net, self.findings = net, findings
        self._count = dict.fromkeys(REQUIRED, 0)
        self._first = {et: int(net[et].index.max()) + 1 if len(net[et]) else 0 for et in REQUIRED}
        self._shared: dict[tuple, int] = {}
        self._columns: dict[tuple[str, str], dict[int, Any]] = {}
        self._own: dict[tuple[str, int], Mapping[str, Any]] = {}  # the values that the option at hand gives to rows
        self._named: dict[tuple[str, Any], int] = {}

    def spelt_out(self, stated: Sequence[Stated], name: str | None) -> list[Edit]:
        """The edits of one option, whose values have passed `check_values`."""
        self._own, self._named, before = {}, {}, len(self.findings)
        edits: dict[int, Edit] = {}
        order = {et: rank for rank, et in enumerate(REQUIRED)}
        for at in sorted(range(len(stated)), key=lambda k: (order.get(stated[k][1], 3), stated[k][2] is not None)):
            option, et, row, changes = stated[at]
            linked = translated(et, changes, self._look_up)
            if len(self.findings) > before:
                return []
            if row is None:
                values = self._complete(et, {"name": name, **linked})
                number = self._number(et, values)
                edits[at] = Edit(option, et, len(self.net[et]) + number, changes, values, self._first[et] + number)
                self._named[et, changes.get("name")] = index = self._first[et] + number
            else:
                edits[at] = Edit(option, et, row, changes, spell_out(self.net, et, row, linked))
                index = self.net[et].index[row]
            if (et, index) in self._own:
                self.findings.add(f"new row of net.{et}", None, "one option adds it twice", "Merge the two edits")
            self._own[et, index] = edits[at].values
            if rewires(edits[at]) and len(self.findings) == before:
                self._check_fit(edits[at], index)
        if len(self.findings) == before and all(edit.et == "bus" for edit in edits.values()):
            self.findings.add("new row of net.bus", None, "nothing connects it", "Add its line or transformer too")
        return [edits[at] for at in sorted(edits)]

    def _look_up(self, table: str, reference: Any) -> Any:
        if isinstance(reference, str):
            if (table, reference) in self._named:
                return self._named[table, reference]
            remedy = "Use an index, or the name of a row that the same option adds"
            self.findings.add(f"net.{table}", None, f"the option adds no row named {reference!r}", remedy)
        elif type(reference) in (int, float) and reference in self._column(table, "in_service"):
            return int(reference)
        else:
            remedy = f"Use an index of net.{table}"
            self.findings.add_rows(f"net.{table}", [str(reference)], None, "there is no such element", remedy)
        return None

    def _column(self, et: str, name: str) -> dict[int, Any]:
        if (et, name) not in self._columns:
            self._columns[et, name] = self.net[et][name].to_dict() if name in self.net[et] else {}
        return self._columns[et, name]

    def _cell(self, et: str, index: int, name: str) -> Any:
        """As the option at hand leaves it."""
        own = self._own.get((et, index), {})
        return own[name] if name in own else self._column(et, name).get(index)

    @cached_property
    def _places_km(self) -> dict[int, Floats]:
        return dict(zip(self.net.bus.index, geometry.places_km(self.net), strict=True))

    def _complete(self, et: str, given: dict[str, Any]) -> dict[str, Any]:
        """Every cell of a new row."""
        columns = self.net[et].columns
        kind = self.net.std_types[et][given["std_type"]] if "std_type" in given else {}
        preset: dict[str, Any] = {name: value for name, value in (LIMITS | kind).items() if name in columns}
        values = DEFAULTS[et] | preset | given
        if "tap_neutral" in values:
            values.setdefault("tap_pos", values["tap_neutral"])
        if et == "shunt" and "bus" in values:
            values.setdefault("vn_kv", self._cell("bus", values["bus"], "vn_kv"))
        if et == "line" and "length_km" not in values:
            start, end = (self._places_km.get(values.get(bus, -1), np.full(2, np.nan)) for bus in REQUIRED[et][:2])
            if np.isfinite(length_km := float(geometry.route_km(start, end))):
                values["length_km"] = length_km
        check_complete(et, values, self.findings)
        return values

    def _number(self, et: str, values: Mapping[str, Any]) -> int:
        """Options that add the same switch or controller, or a shunt at the same bus, share one row."""
        same = {"switch": ("bus", "et", "element"), "shunt": ("bus",), "controller": sorted(values.keys() - {"name"})}
        key = (et, *(repr(values.get(name)) for name in same[et])) if et in same else (et, self._count[et])
        if key not in self._shared:
            self._shared[key] = self._count[et]
            self._count[et] += 1
        return self._shared[key]

    def _check_fit(self, edit: Edit, index: int) -> None:
        """What depends on the rows that the edit refers to."""
        et, values = edit.et, edit.values
        where = f"net.{et}, row {index}" if edit.new is None else f"new row of net.{et}"
        if et in ("line", "trafo"):
            ends = self._ends(et, index)
            if ends[0] == ends[1]:
                self.findings.add(where, REQUIRED[et][1], "both ends lie at the same bus", "Correct the buses")
            if et == "line" and len({self._cell("bus", bus, "vn_kv") for bus in ends}) > 1:
                self.findings.add(where, "to_bus", f"buses {ends} differ in vn_kv", "Add a transformer instead")
        elif et == "switch" and values["bus"] not in self._ends(SWITCHED[values["et"]], values["element"]):
            self.findings.add(where, "bus", f"bus {values['bus']} is no end of its branch", "Correct the bus")
        elif et == "bus" and not values.get("min_vm_pu", 0) <= values.get("max_vm_pu", np.inf):
            self.findings.add(where, "min_vm_pu", "lies above max_vm_pu", "Correct the limits")
        elif et == "controller" and values["type"] == new_controllers.TAP:
            names = ("tap_side", "tap_changer_type", *new_controllers.TAP_COLUMNS)
            for trafo in np.atleast_1d(values["element_index"]).tolist():
                cells = {name: self._cell("trafo", trafo, name) for name in names}
                new_controllers.check_tap_changer(cells, self.findings)
        elif et == "controller":
            new_controllers.check_inverters(self.net, np.atleast_1d(values["element_index"]).tolist(), self.findings)

    def _ends(self, et: str, index: int) -> tuple[int, ...]:
        return tuple(int(self._cell(et, index, name)) for name in REQUIRED[et][:2])
