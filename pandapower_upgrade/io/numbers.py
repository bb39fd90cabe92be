"""Numbers as people write them. `1,234` is read only if the file, or the user, says what the comma means."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from pandapower_upgrade.arrays import Floats
from pandapower_upgrade.io.source import folded
from pandapower_upgrade.io.workbook import InThousands, Percent

CURRENCY = r"€|\$|£|eur|euros?|usd|gbp|chf|sek|nok|dkk|pln|czk|aud|cad"
_SAME_CURRENCY = {"€": "eur", "euro": "eur", "euros": "eur", "£": "gbp", "$": None}
FLAGS = dict.fromkeys(("true", "yes", "y", "wahr", "ja", "on"), True) | dict.fromkeys(
    ("false", "no", "n", "falsch", "nein", "off"), False
)
MAX_DIGITS = 60
_SHARES = ("scaling", "_pu", "df", "weight", "factor", "simultaneity", "cos_phi")
_OTHER = {".": ",", ",": "."}
_NAME = {".": "point", ",": "comma"}
_FORMS = {
    mark: re.compile(
        rf"[+-]?(?:(?:[0-9]+(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:e[+-]?[0-9]+)?"
        rf"|[1-9][0-9]{{0,2}}([{other} '’])[0-9]{{3}}(?:\1[0-9]{{3}})*(?:[{mark}][0-9]*)?)"
    )
    for mark, other in _OTHER.items()
}
_PLAIN_ROW = {mark: re.compile(rf"[0-9eE+\- ;{mark}]*") for mark in _OTHER}


class BadCell(Exception):
    """Carries the problem and the remedy. The caller knows the place."""


class Unit(NamedTuple):
    """How the cells of a column become values of a pandapower column."""

    column: str
    exponent: int = 0  # of ten: -3 turns kW into MW

    def convert(self, values: Any) -> Any:
        return values * 10.0**self.exponent if self.exponent >= 0 else values / 10.0**-self.exponent


def currency_of(text: str) -> str | None:
    found = re.search(rf"(?<![a-z])[kmt]?({CURRENCY})(?![a-z])", text)
    return _SAME_CURRENCY.get(found[1], found[1]) if found else None


def _readings(text: str) -> dict[str, float]:
    """The value under each decimal mark with which the text is a number."""
    if len(text) > MAX_DIGITS:
        return {}
    fitting = [mark for mark, form in _FORMS.items() if form.fullmatch(text)]
    return {mark: float(re.sub(f"[{_OTHER[mark]} '’]", "", text).replace(",", ".")) for mark in fitting}


def _bare(cell: str) -> str:
    text = folded(cell).replace("−", "-").removeprefix("'")
    text = re.sub(rf"^(?:{CURRENCY}) ?| ?(?:{CURRENCY}|%)$", "", text)
    text = re.sub(r"(?<=\d[.,])[-–]{1,2}$", "00", text)  # a price of 88,-
    return re.sub(r"^([\d.,]+)-$", r"-\1", text)  # SAP puts the minus sign last


def _from_percent(shown: float, column: str) -> float:
    if column.endswith("percent"):
        return float(shown)
    if column.endswith(_SHARES):
        return shown / 100
    raise BadCell("is a percentage", "Write the value itself")


class Numbers:
    def __init__(self, rows: Iterable[Sequence[Any]], decimal: str | None, usual: str | None = None) -> None:
        """`rows` hold the file's numeric cells. The mark `usual` counts if none of them shows one."""
        self.stated = decimal
        shown = set() if decimal else self._marks_shown(rows)
        self.decimal = decimal or (usual if not shown else shown.pop() if len(shown) == 1 else None)

    @staticmethod
    def _marks_shown(rows: Iterable[Sequence[Any]]) -> set[str]:
        shown: set[str] = set()
        for cells in rows:
            texts = cells if set(map(type, cells)) == {str} else [cell for cell in cells if isinstance(cell, str)]
            joined = ";".join(texts)
            if not any(mark in joined for mark in _OTHER if mark not in shown):
                continue
            for text in texts:
                if ("." in text or "," in text) and len(readings := _readings(_bare(text))) == 1:
                    shown |= readings.keys()
            if len(shown) == 2:
                break
        return shown

    def read(self, cell: Any, unit: Unit) -> float:
        """One cell, still in the unit of its header."""
        if isinstance(cell, str):
            value = self._read_text(cell, unit.column)
        elif isinstance(cell, Percent):
            value = _from_percent(cell, unit.column)
        elif isinstance(cell, InThousands) and (unit.exponent > 0 or not unit.column.startswith("cost")):
            raise BadCell("is ambiguous: its format shows it in thousands", "Format the cell as a plain number")
        elif isinstance(cell, int | float | Decimal):
            value = float(Decimal(cell))
        else:
            raise BadCell("is no number", "Format the cell as a number, and type it again")
        if not math.isfinite(value):
            raise BadCell("is no finite number", "Correct it")
        return value

    def _read_text(self, cell: str, column: str) -> float:
        if not (text := folded(cell)):
            raise BadCell("is empty", "Fill in the value")
        if text in FLAGS and column in ("in_service", "closed", "controllable"):
            return float(FLAGS[text])
        money, percent = column.startswith("cost"), text.endswith("%")
        readings = _readings(_bare(text))
        if not readings or (not money and re.search(CURRENCY, text)):
            raise BadCell("is no number", "Write just the number, and its unit in the header")
        if self.stated and self.stated not in readings:
            raise BadCell(f"is no number with a decimal {_NAME[self.stated]}", "Correct it, or the decimal mark")
        if len(values := set(readings.values())) > 1:
            # A price with three decimals is less likely than a slip in the thousands mark.
            if not self.decimal or (money and not self.stated and abs(readings[self.decimal]) < 1000):
                problem = f"is ambiguous: the {_NAME[',' if ',' in text else '.']} may mark decimals or thousands"
                raise BadCell(problem, "Name the decimal mark with decimal= or --decimal")
            values = {readings[self.decimal]}
        return _from_percent(values.pop(), column) if percent else values.pop()

    def read_plain(self, cells: Sequence[Any]) -> Floats | None:
        """Many cells at once, or None if some cell needs a closer look."""
        if (kinds := set(map(type, cells))) == {str}:
            joined = ";".join(cells)
            if not _PLAIN_ROW[self.decimal or "."].fullmatch(joined) or (not self.decimal and "." in joined):
                return None
            parts: Sequence[Any] = joined.replace(",", ".").split(";")
        elif kinds <= {float, int}:
            parts = cells
        else:
            return None
        try:
            values = np.array(parts, dtype=float)
        except (ValueError, OverflowError):
            return None
        return values if len(values) == len(cells) and np.isfinite(values).all() else None
