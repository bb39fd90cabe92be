"""What each series of a profile file sets. It is named by elements and then a quantity, as in `Bakery [kW]`."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple

from pandapower import pandapowerNet

from pandapower_upgrade.errors import bad_argument
from pandapower_upgrade.io.meters import METERED, Meters
from pandapower_upgrade.io.naming import TABLES, Elements, meter_key
from pandapower_upgrade.io.numbers import BadCell, Unit
from pandapower_upgrade.io.quantities import FED, Quantity, plain_quantity, quantity_in
from pandapower_upgrade.io.source import folded
from pandapower_upgrade.tables.edits import WIRING
from pandapower_upgrade.tables.elements import OPTIONAL_COLUMNS, RULES

MAX_HEADER = 300  # characters
MAX_QUANTITY = 60
POWERS, GENERATORS = ("p_mw", "q_mvar"), ("sgen", "gen")
_SEPARATORS = " .:/_-,;|"
NO_UNIT = "has no unit that is known", "Add one, as in [kW], or name it for all columns with unit= or --unit"
Read = Callable[[str], Quantity | None]


class Target(NamedTuple):
    et: str
    elements: tuple[int, ...]
    unit: Unit
    quantity: Quantity
    factors: tuple[float, ...] | None = None  # of each element, for a meter that is mapped to them


class Headers:
    def __init__(self, net: pandapowerNet, unit: str | None, meters: Meters | None = None) -> None:
        self.net, self.elements, self._meters = net, Elements(net), meters or {}
        self._columns = {
            et: {*OPTIONAL_COLUMNS.get(et, ()), *RULES[et], *(c for c in net[et] if net[et][c].dtype.kind in "fiub")}
            - set(WIRING)
            for et in RULES
            if len(net[et])
        }
        columns = set(POWERS).union(*self._columns.values())
        self._plain: Read = cache(partial(plain_quantity, columns=columns))
        self.quantity: Read = cache(partial(quantity_in, columns=columns))
        self.default = None if unit is None else self._plain(str(unit))
        if unit is not None and self.default is None:
            raise bad_argument("unit", f"{unit!r} is unknown", "Use W, kW, MW or kWh")

    def _splits(self, text: str, read: Read) -> Iterator[tuple[str, Quantity]]:
        """Each way to cut the header into elements and a quantity."""
        for cut in range(max(1, len(text) - MAX_QUANTITY), len(text)):
            if text[cut] in _SEPARATORS + "[(" and (quantity := read(text[cut:])):
                yield text[:cut].rstrip(_SEPARATORS), quantity.or_in(self.default)

    def targets(self, name: str, quantity: Quantity) -> set[Target]:
        """Every reading of a folded name."""
        if (unit := quantity.unit) is None:
            return set()
        tables = [et for et, columns in self._columns.items() if unit.column in columns]
        found = {
            Target(et, rows, unit, quantity, factors) for et, rows, factors in self._meters.get(meter_key(name), ())
        }
        if not found:
            metered = [et for et in tables if et in METERED] if unit.column in (*POWERS, "scaling") else tables
            found = {Target(et, (index,), unit, quantity) for et, index in self.elements.matches(name, metered)}
        # A power for every load at once would be a slip, unless the header says "all".
        whole = TABLES.get(name.removeprefix("all "))
        if whole and (name.startswith("all ") or unit.column not in POWERS):
            found.add(Target(whole, tuple(self.net[whole].index.tolist()), unit, quantity))
        found = {target for target in found if target.et in tables}
        if quantity.direction:  # one meter may serve a load and a generator
            return {target for target in found if (target.et in GENERATORS) == (quantity.direction == FED)} or found
        return found

    def matches(self, header: str) -> set[Target]:
        if len(header) > MAX_HEADER:
            return set()
        text = folded(header)
        splits = [*self._splits(text, self._plain), *([(text, self.default)] if self.default else [])]
        # A word such as "export" belongs to the name, if an element is called so.
        return {target for split in splits for target in self.targets(*split)} or next(
            filter(None, (self.targets(*split) for split in reversed([*self._splits(text, self.quantity)]))), set()
        )

    def is_mapped(self, name: str) -> bool:
        return meter_key(name) in self._meters

    def is_known(self, name: str) -> bool:
        return self.is_mapped(name) or bool(self.elements.matches(folded(name), METERED))

    def name_in(self, header: str) -> str:
        """The header without its quantity, folded."""
        text = folded(header)[:MAX_HEADER]
        names = [text, *reversed([name for name, _ in self._splits(text, self.quantity)])]
        return next(filter(self.is_known, [*names, re.sub(r" ?[\[(][^\[(]*$", "", text)]), names[-1])

    def concerns_net(self, header: str) -> bool:
        """Otherwise it is a meter of another grid, or no meter at all."""
        text = folded(header)[:MAX_HEADER]
        table = text.replace(".", " ").partition(" ")[0]
        return bool(self.matches(header)) or self.is_known(self.name_in(header)) or self._sets_state(table, text)

    def _sets_state(self, table: str, text: str) -> bool:
        units = [quantity.unit for _, quantity in self._splits(text, self._plain)]
        return table in TABLES and any(unit and unit.column not in POWERS for unit in units)

    def find(self, header: str, found: set[Target] | None = None) -> Target:
        if len(found := self.matches(header) if found is None else found) == 1:
            return found.pop()
        name = self.name_in(header)
        if not found and self.is_known(name):
            if not any(quantity.unit for _, quantity in self._splits(folded(header), self.quantity)):
                raise BadCell(*NO_UNIT)
            raise BadCell("names a quantity that this element does not have", "Use a column of its table")
        raise self.elements.not_one({(t.et, index) for t in found for index in t.elements}, name, METERED)
