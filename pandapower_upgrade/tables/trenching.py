"""Trenching that a price list prices apart from the cable, perhaps by surface or area."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.errors import listing
from pandapower_upgrade.tables.measures.site import Item, fits, price
from pandapower_upgrade.tables.notes import Suspect
from pandapower_upgrade.tables.options import Offer
from pandapower_upgrade.tables.schema import numbers
from pandapower_upgrade.wording import counted

TRENCH = "trench"
SURFACE_COLUMNS = ("surface", "area", "oberfläche", "oberflaeche", "gebiet")  # of net.line or net.bus


def _key(cell: Any) -> str:
    return (
        ""
        if pd.isna(cell)
        else " ".join(f"{cell:g}".split() if isinstance(cell, float) else str(cell).casefold().split())
    )


def surfaces_of(net: pandapowerNet) -> dict[int, set[str]]:
    """By line: what its own row says of its ground, or else its buses."""

    def of_rows(frame: pd.DataFrame, *more: str) -> dict[int, set[str]]:
        cells = frame[[name for name in frame if _key(name) in (*SURFACE_COLUMNS, *more)]].to_numpy().tolist()
        return {index: set(map(_key, row)) - {""} for index, row in zip(frame.index, cells, strict=True)}

    lines, buses = of_rows(net.line), of_rows(net.bus, "zone")
    ends = zip(net.line.index, net.line.from_bus, net.line.to_bus, strict=True)
    return {line: lines[line] or buses.get(one, set()) | buses.get(other, set()) for line, one, other in ends}


class Trenches:
    """One trench holds all the circuits of a measure. An overhead line needs none."""

    def __init__(self, net: pandapowerNet, items: Sequence[Item]) -> None:
        self.net, self.items = net, items
        self._surfaces: dict[Any, set[str]] = surfaces_of(net)
        self._lines: dict[Any, Mapping[str, Any]] = net.line.reindex(columns=["from_bus", "length_km", "type"]).to_dict(
            "index"
        )
        self._kv = dict(zip(net.bus.index, numbers(net.bus.vn_kv).tolist(), strict=True))
        self._at_bus: dict[Any, set[str]] = defaultdict(set)
        for line, *buses in net.line[["from_bus", "to_bus"]].itertuples():
            for bus in buses:
                self._at_bus[bus] |= self._surfaces[line]
        self._guessed, self._unpriced = set[Any](), set[float]()

    def added(self, offer: Offer) -> Offer:
        costs = [self._cost(element, changes) for et, element, changes in offer.edits if et == "line"]
        return offer._replace(cost=round(offer.cost + sum(costs), 2))

    def _cost(self, line: int | None, changes: Mapping[str, Any]) -> float:
        if line is not None and changes.keys().isdisjoint(("std_type", "parallel")):
            return 0.0
        row = self._lines.get(line, changes)
        kind = self.net.std_types["line"][changes["std_type"]] if "std_type" in changes else row
        if isinstance(kind.get("type"), str) and kind["type"] == "ol":
            return 0.0
        buses = [bus for bus in (row["from_bus"], row.get("to_bus")) if bus in self._kv]
        surfaces = self._surfaces[line] if line is not None else set().union(*(self._at_bus[bus] for bus in buses))
        if not (items := [item for item in self.items if fits(item, self._kv[buses[0]])]):
            self._unpriced.add(self._kv[buses[0]])
            return 0.0
        own = [item for item in items if _key(item["surface"]) in surfaces]
        costs = {price(item, row["length_km"]) for item in own or [i for i in items if not _key(i["surface"])] or items}
        if len(costs) > 1 and not own:
            self._guessed.add(row.get("name") if line is None else line)
        return max(costs)

    def notes(self) -> list[str]:
        notes = []
        if self._guessed:
            names = listing(dict.fromkeys(repr(item["surface"]) for item in self.items if _key(item["surface"])))
            remedy = f"Fill net.line.surface with one of {names}" if names else "Tell them apart in a column 'surface'"
            notes.append(
                f"The dearest trench is priced for {counted(len(self._guessed), 'line')} of unknown surface. {remedy}."
            )
        if self._unpriced:
            levels = listing(f"{kv:g}" for kv in np.sort(list(self._unpriced)))
            notes.append(f"No trench is priced at {levels} kV, so none is paid for there. Add a row for it.")
        return [Suspect(note) for note in notes]
