"""A table with a row for each item, and columns from a known set."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import replace
from typing import Any

import pandas as pd

from pandapower_upgrade.errors import PathLike
from pandapower_upgrade.io.naming import REMARKS, words
from pandapower_upgrade.io.numbers import CURRENCY, BadCell, Numbers, Unit, currency_of
from pandapower_upgrade.io.sheet import Sheet, read_sheet, sheet_of
from pandapower_upgrade.io.source import CellFindings, Spelling, folded, tidy
from pandapower_upgrade.tables.elements import suggestion

MAX_BYTES = 50 * 10**6
_UNITS = re.compile(rf"(?:(?:[kmtnμ]?_?(?:{CURRENCY}|wh?|va?|a|m|ohm|f|h)|per|percent|mm2)(?:_|$)){{0,5}}")
ColumnOf = Callable[[str], Unit | None]  # what a header names
Record = dict[str, Any]


def sheet_with(
    table: pd.DataFrame | PathLike, argument: str, column_of: ColumnOf, spelling: Spelling, example: str
) -> Sheet:
    if isinstance(table, pd.DataFrame):
        return sheet_of(table, f"argument {argument}")

    def score(cells: list[str]) -> float:
        count = len({column_of(cell) for cell in cells[:200] if len(cell) < 80} - {None})
        return count if count > 1 else 0

    return _with_units(read_sheet(table, spelling, score, f"Name the columns, as in {example}", MAX_BYTES))


def _with_units(sheet: Sheet) -> Sheet:
    """A row of units below the header belongs to it."""
    row, cells = next(sheet.rows())
    if not all(_UNITS.fullmatch(words(cell)) for cell in cells):
        return sheet
    header = [
        name if f"_{words(name)}_".endswith(f"_{words(unit)}_") or not words(unit) else f"{name} [{tidy(unit)}]"
        for name, unit in zip(sheet.header, cells, strict=True)
    ]
    return replace(sheet, header=header, header_row=row)


class Records:
    def __init__(
        self,
        sheet: Sheet,
        spelling: Spelling,
        column_of: ColumnOf,
        texts: Collection[str],
        needed: Iterable[str],
        allowed: Collection[str] | None = None,
    ) -> None:
        """With `allowed`, any other column is refused. Without, it is listed in `unread`."""
        self.sheet, self.where, self.findings, self._texts = sheet, sheet.where, CellFindings(sheet.where), texts
        self._rows, self.unread = list(sheet.rows()), list[str]()
        self._units = self._read_header(column_of, allowed)
        self.headers = {unit.column: sheet.header[at] for at, unit in self._units.items()}
        for name in needed:
            if name not in self.headers:
                self.findings.add(sheet.header_row, name, None, "is missing", "Add the column")
        self._check_currency()
        self.findings.raise_any()
        numeric = [at for at, unit in self._units.items() if unit.column not in texts]
        usual = "." if sheet.delimiter == "," else None
        self._numbers = Numbers(([cells[at] for at in numeric] for _, cells in self._rows), spelling.decimal, usual)

    def _read_header(self, column_of: ColumnOf, allowed: Collection[str] | None) -> dict[int, Unit]:
        sheet, units = self.sheet, dict[int, Unit]()
        for at, header in enumerate(sheet.header):
            if not header or words(header) == "unnamed_0":
                filled = [(row, cells[at]) for row, cells in self._rows if tidy(cells[at])]
                if filled and (at or not all(tidy(cell).isdigit() for _, cell in filled)):  # pandas numbers its rows
                    self.findings.add(filled[0][0], str(at + 1), filled[0][1], "has no header", "Name the column")
            elif REMARKS.fullmatch(words(header)):
                continue
            elif (unit := column_of(header)) is None and allowed is None:
                self.unread.append(header)
            elif unit is None:
                remedy = f"{suggestion(words(header)[:80], allowed)}, or call the column 'note' to have it skipped"
                self.findings.add(sheet.header_row, header[:80], None, "there is no such column", remedy)
            elif unit.column in [other.column for other in units.values()]:
                self.findings.add(sheet.header_row, header, None, f"gives {unit.column} a second time", "Keep one")
            elif unit.column:
                units[at] = unit
        return units

    def _check_currency(self) -> None:
        sheet, first = self.sheet, None
        prices = [at for at, unit in self._units.items() if unit.column.startswith(("cost", "currency", "per"))]
        for row, cells in [(sheet.header_row, sheet.header), *self._rows]:
            for at in prices:
                currency = currency_of(folded(cells[at]))
                if currency and currency != (first := first or currency):
                    self.findings.add(
                        row, sheet.header[at], cells[at], f"is not in {str(first).upper()}", "Use one currency"
                    )

    def cells(self) -> Iterator[tuple[int, Record]]:
        """The filled cells of each row, as they stand."""
        for row, cells in self._rows:
            if filled := {unit.column: cells[at] for at, unit in self._units.items() if tidy(cells[at])}:
                yield row, filled

    def read(self, row: int, cells: Record) -> Record | None:
        """Texts and numbers in the units of the columns, or None if a cell has a defect."""
        units = {unit.column: unit for unit in self._units.values()}
        record = {name: self.attempt(row, name, self._value, cell, units[name]) for name, cell in cells.items()}
        return None if None in record.values() else record

    def __iter__(self) -> Iterator[tuple[int, Record]]:
        return ((row, record) for row, cells in self.cells() if (record := self.read(row, cells)))

    def _value(self, cell: Any, unit: Unit) -> Any:
        return tidy(cell) if unit.column in self._texts else unit.convert(self._numbers.read(cell, unit))

    def attempt(self, row: int, column: str, read: Callable[..., Any], cell: Any, *more: Any) -> Any:
        """`read(cell, *more)`, or None and a finding."""
        try:
            return read(cell, *more)
        except BadCell as error:
            self.report(row, column, cell, *error.args)
            return None

    def report(self, row: int, column: str, cell: Any, problem: str, remedy: str) -> None:
        self.findings.add(row, self.headers.get(column, column), cell, problem, remedy)
