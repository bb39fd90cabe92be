"""Options that add rows or move a line. A new row is referred to by its name, as in the package."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import pandapower as pp

import pandapower_upgrade as upgrade
from brute.problem import Option
from brute.tables import DEFAULTS, Row, Tables, edited

REFERENCES = ("bus", "element", "from_bus", "to_bus", "hv_bus", "lv_bus", "element_index")


@dataclass
class Building(Option):
    rows: list[tuple[str, Row]] = field(default_factory=list)  # each after those that it refers to
    claims: set = field(default_factory=set)  # sites besides those of `edits`

    def sites(self) -> set:
        return super().sites() | self.claims

    def built_into(self, tables: Tables) -> Tables:
        tables, position = edited(tables, []), dict[str, int]()

        def resolved(values: Any) -> Row:
            return {key: position[v] if key in REFERENCES and isinstance(v, str) else v for key, v in values.items()}

        for et, values in self._complete(tables["bus"][0]):
            tables[et].append(resolved(values))
            position[values.get("name", "")] = len(tables[et]) - 1
        return edited(tables, [(et, row, resolved(values)) for et, row, values in self.edits])

    def create(self, net: pp.pandapowerNet) -> int:
        new = [(et, None, values) for et, values in self._complete(net.bus.iloc[0])]
        return upgrade.create_linked_option(net, [*new, *self.edits], self.cost)

    def _complete(self, bus: Any) -> list[tuple[str, Row]]:
        """A new bus takes the limits that were drawn for the others."""
        limits = {name: bus[name] for name in DEFAULTS["bus"]}
        return [(et, {**(limits if et == "bus" else DEFAULTS.get(et, {})), **values}) for et, values in self.rows]
