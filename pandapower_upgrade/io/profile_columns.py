"""What each column of a profile file sets. A header names elements and then a quantity, as in `Bakery [kW]`."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

from pandapower import pandapowerNet

from pandapower_upgrade.errors import bad_argument
from pandapower_upgrade.io.naming import TABLES, Elements, find_unit, words
from pandapower_upgrade.io.numbers import BadCell, Unit
from pandapower_upgrade.io.sheet import folded
from pandapower_upgrade.tables.edits import WIRING
from pandapower_upgrade.tables.elements import OPTIONAL_COLUMNS, RULES

METERED = ("load", "sgen", "storage", "gen")
MAX_HEADER = 300  # characters
MAX_QUANTITY = 40
_SEPARATORS = " .:/_-,;|"


class Target(NamedTuple):
    et: str
    elements: tuple[int, ...]
    unit: Unit
    is_energy: bool  # per time step, in place of a power


class Headers:
    def __init__(self, net: pandapowerNet, unit: str | None) -> None:
        self.net, self.elements = net, Elements(net)
        self._columns = {
            et: {*OPTIONAL_COLUMNS.get(et, ()), *RULES[et], *(c for c in net[et] if net[et][c].dtype.kind in "fiub")}
            - set(WIRING)
            for et in RULES
        }
        self._any_column = set().union(*self._columns.values())
        self._default = None if unit is None else self._quantity(str(unit))
        if unit is not None and self._default is None:
            raise bad_argument("unit", f"{unit!r} is unknown", "Use W, kW, MW or kWh")

    def _quantity(self, text: str) -> tuple[Unit, bool] | None:
        name = re.sub(r"^(?:(?:active|reactive)_)?(?:power|energy)_", "", words(text))
        name, is_energy = re.subn(r"(?<=w)h$|(?<=var)h$", "", name)
        for spelling in (name, f"p_{name}", f"q_{name}"):
            if unit := find_unit(spelling, self._any_column):
                return unit, bool(is_energy)
        return None

    def _splits(self, text: str) -> Iterator[tuple[str, tuple[Unit, bool]]]:
        """Each way to cut the header into elements and a quantity."""
        for cut in range(max(1, len(text) - MAX_QUANTITY), len(text)):
            if text[cut] in _SEPARATORS + "[(" and (quantity := self._quantity(text[cut:])):
                yield text[:cut].rstrip(_SEPARATORS), quantity

    def _targets(self, name: str, unit: Unit, is_energy: bool) -> set[Target]:
        tables = [et for et in RULES if unit.column in self._columns[et] and len(self.net[et])]
        metered = [et for et in tables if et in METERED] if unit.column in ("p_mw", "q_mvar", "scaling") else tables
        found = {(et, (index,)) for et, index in self.elements.matches(name, metered)}
        # A power for every load at once would be a slip, unless the header says "all".
        whole = TABLES.get(name.removeprefix("all "))
        if whole and (name.startswith("all ") or unit.column not in ("p_mw", "q_mvar")):
            found.add((whole, tuple(self.net[whole].index.tolist())))
        return {Target(et, indices, unit, is_energy) for et, indices in found if et in tables}

    def matches(self, header: str) -> set[Target]:
        if len(header) > MAX_HEADER:
            return set()
        text = folded(header)
        splits = [*self._splits(text), *([(text, self._default)] if self._default else [])]
        return {target for name, quantity in splits for target in self._targets(name, *quantity)}

    def find(self, header: str) -> Target:
        if len(found := self.matches(header)) == 1:
            return found.pop()
        text = folded(header)[:MAX_HEADER]
        if not found and self.elements.matches(text, METERED):
            raise BadCell("has no unit", "Add one, as in [kW], or name it for all columns with unit= or --unit")
        name = next((name for name, _ in self._splits(text)), text)
        if not found and self.elements.matches(name, METERED):
            raise BadCell("names a quantity that this element does not have", "Use a column of its table")
        raise self.elements.not_one({(t.et, index) for t in found for index in t.elements}, name, METERED)
