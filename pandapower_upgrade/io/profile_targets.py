"""Which element each series of one sheet belongs to, and which belong to none."""

from __future__ import annotations

import copy
import re
from collections.abc import Sequence
from typing import Any

from pandapower_upgrade.errors import bad_file, listing
from pandapower_upgrade.io.columns import Body, Coded
from pandapower_upgrade.io.meters import METER
from pandapower_upgrade.io.naming import TABLES, meter_key, words
from pandapower_upgrade.io.numbers import BadCell, Unit
from pandapower_upgrade.io.profile_columns import NO_UNIT, Headers, Target
from pandapower_upgrade.io.profile_layout import EXPECTED, Layout
from pandapower_upgrade.io.source import NOTES, CellFindings, folded, quoted, tidy
from pandapower_upgrade.tables.notes import Unused

_UNIT_IN_TITLE = re.compile(r"(?:^|\bin |[:\[(] ?)([kmg]?wh?)(?:$|[\])])")
_MAP_THEM = "Name the elements as the meters, or map them with meters= or --meters"


class Targets:
    def __init__(self, layout: Layout, headers: Headers) -> None:
        self.layout, self.sheet, self.roles, self.headers = layout, layout.sheet, layout.roles, copy.copy(headers)
        roles = self.roles
        # Any column may hold the meters, if none is called so.
        self._candidates = (roles["meter"] or roles["unknown"]) if layout.is_long else []
        self._described = roles["quantity"] + roles["unit"]
        self.columns = self._candidates + roles["table"] + self._described  # of text, that tell the series apart
        self._meter: int | None = None
        self._by_name, self.found = False, 0
        self._unknown = {} if layout.is_long else dict.fromkeys(layout.headers[at] for at in sorted(roles["unknown"]))
        self._empty, self.growing = dict[str, None](), list[str]()
        stated = {found for cell in self.sheet.above for found in _UNIT_IN_TITLE.findall(folded(cell))}
        self._title_unit = self.headers.quantity(stated.pop()) if len(stated) == 1 and not headers.default else None
        if not roles["value"]:
            self._refuse()

    def _refuse(self) -> None:
        findings = CellFindings(self.sheet.where)
        for at in sorted(self.roles["unknown"])[:3] if not self.layout.is_long else ():
            try:
                self.headers.find(self.layout.headers[at])
            except BadCell as error:
                remedy = error.args[1] if error.args[1].startswith("Did") else _MAP_THEM
                findings.add(self.sheet.header_row, str(at + 1), self.layout.headers[at], error.args[0], remedy)
        findings.raise_any()
        if self._unknown:
            problem = f"no meter matches an element of the net: {listing(map(quoted, self._unknown))}"
            raise bad_file(self.sheet.where, problem, _MAP_THEM)
        if self._empty:
            raise bad_file(self.sheet.where, "holds no values", "Fill in the table")
        raise bad_file(self.sheet.where, "no column names an element", EXPECTED, [self.sheet.header_row])

    def cell_units(self) -> dict[int, Unit]:
        """How the cells of each column of values are read: as flags, shares or plain numbers."""
        units = {}
        for at in self.roles["value"]:
            header = self.layout.headers[at]
            found = [self.headers.quantity(header)] if self.layout.is_long else [*self.headers.matches(header)]
            units[at] = next((one.unit for one in found if one and one.unit), Unit("p_mw"))
        return units

    def keys(self, body: Body) -> Coded:
        """What tells the series in one column of values apart: the meter, its table, and the quantity."""
        known = {
            at: sum(self.headers.is_known(tidy(cell)) for cell in body.texts[at].cells[:2000])
            for at in self._candidates
        }
        named = {at: sum(map(self._is_name, body.texts[at].cells[:2000])) for at in self._candidates}
        if self.roles["meter"] or any(named.values()):
            self._meter = max(self._candidates, key=lambda at: (named[at], known[at]))
            # A meter's number that happens to be an index means nothing.
            self._by_name = named[self._meter] > 0 or bool(METER.fullmatch(words(self.sheet.header[self._meter])))
        elif self._candidates and not self._in_title():
            self._meter = self._candidates[0]
            self._by_name = True
        meter = [] if self._meter is None else [self._meter, *self.roles["table"][:1]]
        return body.together(meter + self._described)

    def _is_name(self, cell: Any) -> bool:
        return self.headers.is_mapped(cell) or self.headers.is_known(f"name {meter_key(cell)}")

    def _in_title(self) -> str | None:
        """A file for one meter names it above the header, or in its own name."""
        for cells in (self.sheet.above, [self.sheet.title]):
            parts = [part for cell in cells for part in (cell, cell.partition(":")[2], *re.split(r"[\s_:;,]+", cell))]
            names = {meter_key(part): part.strip() for part in parts if self._is_name(part)}
            if len(names) == 1 or any(self._is_name(cell) for cell in cells[:1]):
                return next(iter(names.values()))
        return None

    def find(self, key: Sequence[Any], at: int, is_empty: bool) -> tuple[str, Target] | None:
        """The name and the target of a series, or None if it is left out."""
        header, count = self.layout.headers[at], len(key) - len(self._described)
        described = [text for text in map(tidy, key[count:]) if text]
        meter = (tidy(key[0]) if key[:count] else self._in_title()) if self.layout.is_long else None
        name = " ".join([meter or "", header, *described]).strip()
        if is_empty:
            self._empty[meter or header] = None
            return None
        for default in (self.headers.default, self._title_unit):
            self.headers.default = default
            try:
                target = (
                    self._by_meter(meter, key[1:count], header, described)
                    if self.layout.is_long
                    else self.headers.find(name)
                )
                break
            except BadCell as error:
                if error.args != NO_UNIT or default or not self._title_unit:
                    raise
                NOTES.warning("The unit of %s is taken from its title.", self.sheet.name)
        self.found += target is not None
        return None if target is None else (name, target)

    def _by_meter(self, meter: str | None, table: Sequence[Any], header: str, described: list[str]) -> Target | None:
        if not meter:
            raise BadCell("names no meter", "Fill a column 'meter', or name the file as its element")
        et = (
            TABLES.get(folded(table[0]))
            if table
            else None
            if self._meter is None
            else self.layout.table_of(self._meter)
        )
        name = folded(meter)
        if not self.headers.is_mapped(meter):
            if (self._by_name and meter_key(meter).isdigit()) or (
                self._is_name(meter) and not self.headers.is_known(name)
            ):
                name = f"name {meter_key(meter)}"
            name = f"{et} {name}" if et else name
        if not self.headers.is_known(name) and not self.headers.matches(f"{name} {header}"):
            self._unknown[meter] = None
            return None
        if (quantity := self.headers.quantity(" ".join([header, *described]))) is None:
            raise BadCell(
                f"has the unknown quantity {quoted(' '.join([header, *described]))}", "Give one unit, as in kW"
            )
        if (quantity := quantity.or_in(self.headers.default)).unit is None:
            raise BadCell(*NO_UNIT)
        return self.headers.find(f"{name} {quantity.unit.column}", self.headers.targets(name, quantity))

    def place(self, key: Sequence[Any], at: int) -> tuple[str, str]:
        """The column and the cell that an error about a series shows."""
        if self._meter is None:
            return str(at + 1), self.layout.headers[at]
        return self.sheet.header[self._meter], tidy(key[0])

    def notes(self) -> list[str]:
        """On what was left out. Raises if that is everything."""
        if not self.found:
            self._refuse()
        notes, name = [], self.sheet.name
        if self._unknown:
            notes.append(f"Not in the net, and left out of {name}: {listing(map(quoted, self._unknown))}. {_MAP_THEM}.")
        if self._empty:
            notes.append(f"Without any value in {name}: {listing(map(quoted, self._empty))}.")
        if self.layout.is_long and (unread := [at for at in self.roles["unknown"] if at != self._meter]):
            notes.append(
                f"These columns of {name} are not read: {listing(quoted(self.sheet.header[at]) for at in unread)}."
            )
        return [Unused(note) for note in notes]
