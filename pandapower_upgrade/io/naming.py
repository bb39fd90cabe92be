"""What a header or a cell refers to: a column with its unit, a table, an element."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Container, Iterable, Sequence
from difflib import get_close_matches
from typing import Any

import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.errors import listing
from pandapower_upgrade.io.numbers import BadCell, Unit
from pandapower_upgrade.io.source import folded
from pandapower_upgrade.tables.elements import RULES, suggestion

Element = tuple[str, int]
# Columns that are for people.
REMARKS = re.compile(
    r"(?:(?:note|comment|remark)s?|(?:bemerkung|anmerkung|notiz)(?:en)?|(?:kommentar|hinweis)e?)(?:_\d+)?"
)
TABLES = {et: et for et in RULES} | {
    **dict.fromkeys(("cable", "overhead line", "lines", "kabel", "leitung", "freileitung"), "line"),
    **dict.fromkeys(("transformer", "transformers", "transformator"), "trafo"),
    "loads": "load",
    "sgens": "sgen",
}
UNITS = {
    prefix + unit: ("m" + unit, exponent)
    for unit in ("w", "var", "va")
    for prefix, exponent in (("", -6), ("k", -3), ("m", 0), ("g", 3))
} | {"a": ("ka", -3), "m": ("km", -3), "v": ("kv", -3)}
_PLAIN = str.maketrans({"ä": "ae", "ö": "oe", "ü": "ue", "ω": " ohm "})


def words(header: Any) -> str:
    """`P [kW]`, `p-kw` and `P in kW` all become `p_kw`."""
    text = folded(header).replace("%", " percent ").replace("p.u.", "pu").replace("/", " per ").translate(_PLAIN)
    text = re.sub(r"(?<=[\[(][km]) (?=(?:w|var|va)h?[\])])", "", text)  # [k W]
    return "_".join(word for word in re.findall(r"[^\W_]+|[€$£]", text) if word != "in" or "service" in text)


def meter_key(cell: Any) -> str:
    """Spreadsheets drop the leading zeros of a meter's number, and people group its digits."""
    key = folded(cell).removeprefix("'").replace(" ", "")
    return key.lstrip("0") or "0" if key.isdigit() else key


def find_unit(header: Any, columns: Container[str]) -> Unit | None:
    """The column that a header names, perhaps in another unit."""
    if (name := words(header)) in columns:
        return Unit(name)
    stem, _, last = name.rpartition("_")
    base, exponent = UNITS.get(last, (last, 0))
    if stem in columns and not exponent and stem.endswith(f"_{base}"):  # p_mw [MW]
        return Unit(stem)
    return Unit(f"{stem}_{base}", exponent) if f"{stem}_{base}" in columns else None


def find_table(cell: Any) -> str:
    if (et := TABLES.get(folded(cell))) is None:
        raise BadCell("is no element table", suggestion(folded(cell), RULES))
    return et


class Elements:
    """Finds elements by name or index. Every possible reading counts, so that a name is never taken for an index."""

    def __init__(self, net: pandapowerNet) -> None:
        self.net = net
        self._known: dict[str, dict[str, set[int]]] = {}

    def _spellings(self, et: str) -> dict[str, set[int]]:
        if et not in self._known:
            known = defaultdict(set)
            for index, name in zip(self.net[et].index.tolist(), self.net[et].name.tolist(), strict=True):
                spellings = [str(index), f"#{index}", f"index {index}"]
                if not (pd.isna(name) or name == ""):
                    spellings += [folded(name), f"name {folded(name)}", f"name {meter_key(name)}"]
                for spelling in spellings:
                    known[spelling].add(index)
            self._known[et] = dict(known)
        return self._known[et]

    def matches(self, text: str, tables: Iterable[str]) -> set[Element]:
        """`text` is folded. It may begin with a table; if not, the element is one of `tables`."""
        found = {(et, index) for et in tables for index in self._spellings(et).get(text, ())}
        for word, et in TABLES.items():
            if text.startswith(word) and (rest := text[len(word) :])[:1] in tuple(" .:/_-#"):
                found |= {(et, index) for index in self._spellings(et).get(rest.lstrip(" .:/_-"), ())}
        return found

    def find(self, cell: Any, et: str) -> int:
        return self.one(folded(cell), [et])[1]

    def one(self, text: str, tables: Sequence[str]) -> Element:
        if len(found := {element for element in self.matches(text, tables) if element[0] in tables}) != 1:
            raise self.not_one(found, text, tables)
        return found.pop()

    def not_one(self, found: Iterable[Element], text: str, tables: Iterable[str]) -> BadCell:
        if found := sorted(found):
            et, index = found[0]
            remedy = f"Say which, as in '{et} index {index}', or '{et} name' and then a name that is unique"
            return BadCell(f"is ambiguous: it fits {listing(f'{et} {index}' for et, index in found)}", remedy)
        names = [str(name) for et in tables for name in self.net[et].name.dropna()[:2000]]
        by_folded = {folded(name): name for name in names}
        remedy = "Use an element's name, or its table and index, as in 'load 7'"
        if close := get_close_matches(text[:80], by_folded, n=1):
            remedy = f"Did you mean {by_folded[close[0]]!r}? Correct the name"
        return BadCell("matches no element of the net", remedy)
