"""A table in a CSV, Excel or Parquet file: its header, wherever that stands, and the rows below it."""

from __future__ import annotations

import csv
import os
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any

from pandapower_upgrade.errors import InputError, PathLike, bad_file, listing
from pandapower_upgrade.io import source
from pandapower_upgrade.io.source import Spelling, quoted

MAX_ROWS, MAX_COLUMNS, MAX_CELLS = 2_000_000, 100_000, 400_000_000
MAX_EXCEL_CELLS = 30_000_000
HEADER_WITHIN = 50  # rows that are not empty
DELIMITERS = (";", "\t", ",", "|")

Row = tuple[int, Sequence[Any]]  # the number that an editor shows, and the cells; an empty one is ""
Rows = Callable[[], Iterable[Row]]
Score = Callable[[list[str]], float]  # how much a row looks like the header; 0 for not at all
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200c\u200d\u200e\u200f\u2060\xad"))
_END = "\x1a end of file"


def tidy(cell: Any) -> str:
    """A cell as text, without stray spaces."""
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    return " ".join(unicodedata.normalize("NFC", str(cell)).translate(_INVISIBLE).split())


def folded(cell: Any) -> str:
    """For comparing names."""
    return unicodedata.normalize("NFKC", tidy(cell)).casefold()


@dataclass(frozen=True)
class Sheet:
    where: str
    header_row: int
    header: list[str]
    delimiter: str | None
    _rows: Rows

    def rows(self) -> Iterator[Row]:
        """The rows below the header, as wide as it. They are read anew each time, so that a year fits in memory."""
        width = len(self.header)
        for count, (number, cells) in enumerate(self._rows()):
            check_size(self.where, count, width)
            if number <= self.header_row or self._is_filler(cells):
                continue
            if extra := [cell for cell in cells[width:] if tidy(cell)]:
                remedy = "Name its column, and put quotes around cells that hold the separator"
                raise bad_file(self.where, f"{quoted(extra[0])} stands right of the last column", remedy, [number])
            yield number, cells if len(cells) == width else [*cells[:width], *[""] * (width - len(cells))]

    def _is_filler(self, cells: Sequence[Any]) -> bool:
        """An empty row, a comment, or the header again."""
        if not (filled := list(islice(filter(None, map(tidy, cells)), 2))):
            return True
        if len(filled) == 1 and re.match(r"#(\s|$)", filled[0]):
            return True
        return tidy(cells[0]) == self.header[0] and list(map(tidy, cells[: len(self.header)])) == self.header


def check_size(where: Any, rows: int, columns: int) -> None:
    for count, limit, what in (
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
        (rows * columns, MAX_CELLS, "cells"),
    ):
        if count > limit:
            raise bad_file(where, f"has more than {limit:,} {what}, which is the limit", "Leave out what is not needed")


def split_sheet_name(path: PathLike) -> tuple[PathLike, str | None]:
    """`prices.xlsx#2030` is one sheet of a workbook."""
    found = re.fullmatch(r"(.*\.xls[xm])#(.+)", str(path), re.IGNORECASE)
    return (found[1], found[2]) if found and not os.path.exists(path) else (path, None)


def read_sheet(
    path: PathLike, spelling: Spelling, score: Score, expected: str, max_bytes: int = source.MAX_BYTES
) -> Sheet:
    """The content tells the format, whatever the file's name. `expected` is the remedy if no header is found."""
    path, name = split_sheet_name(path)
    file = source.existing(path, max_bytes)
    start = source.read_bytes(file, 4)
    if start == b"\xd0\xcf\x11\xe0":
        raise bad_file(file, "is an old or encrypted Excel file", "Save it as .xlsx, without a password")
    found: list[tuple[float, Sheet]]
    if start == b"PK\x03\x04":
        found = [_headed(f"{file}#{title}", rows.__iter__, score) for title, rows in _excel(file, name).items()]
        if len(tables := [sheet.where for points, sheet in found if points >= 1]) > 1:
            raise bad_file(file, "several sheets hold such a table", f"Name one of {listing(tables)}")
    elif start == b"PAR1":
        found = [_headed(str(file), _parquet(file), score)]
    else:
        lines = re.findall(r"[^\r\n]*(?:\r\n|[\r\n]|\Z)", _text(file, spelling))
        found = [_headed(str(file), partial(_csv, file, lines, mark), score, mark) for mark in DELIMITERS]
    points, sheet = max(found, key=lambda pair: pair[0], default=(0, None))
    if sheet is None or not points:
        raise bad_file(file, f"no header was found in the first {HEADER_WITHIN} rows", expected)
    if next(sheet.rows(), None) is None:
        raise bad_file(sheet.where, "there are no rows below the header", "Fill in the table", [sheet.header_row])
    return sheet


def _headed(where: str, rows: Rows, score: Score, delimiter: str | None = None) -> tuple[float, Sheet]:
    best, header_row, header = 0.0, 0, [""]
    try:
        for number, cells in islice((row for row in rows() if any(map(tidy, row[1]))), HEADER_WITHIN):
            check_size(where, 0, len(cells))
            if (points := score(texts := [tidy(cell) for cell in cells])) > best:
                best, header_row, header = points, number, texts
            if best > 1.5 and 2 * points > min(
                len(texts) - texts.count(""), 30
            ):  # a second table must not hide this one
                break
    except _BadQuotes:  # perhaps the wrong delimiter; if not, reading the rows reports it
        pass
    while len(header) > 1 and not header[-1]:
        header.pop()
    return best, Sheet(where, header_row, header, delimiter, rows)


class _BadQuotes(InputError):
    pass


def _text(file: Path, spelling: Spelling) -> str:
    remedy = "Save it as UTF-8, or name its code page with encoding= or --encoding"
    text = source.read_text(file, spelling.encoding, remedy)
    check_size(file, max(text.count("\n"), text.count("\r")), 1)
    return text


def _csv(file: Path, lines: list[str], delimiter: str) -> Iterator[Row]:
    # A quote that is never closed swallows the line that we add.
    reader, number = csv.reader(chain(lines, [_END]), delimiter=delimiter, skipinitialspace=True), 1
    try:
        for cells in reader:
            if cells == [_END]:
                return
            if reader.line_num > len(lines):
                break
            yield number, cells
            number = reader.line_num + 1
    except csv.Error:
        pass
    problem = f"a quotation mark is never closed, or a cell has more than {csv.field_size_limit():,} characters"
    raise _BadQuotes(bad_file(file, problem, "Correct the row", [number]).findings)


def _excel(file: Path, name: str | None) -> dict[str, list[Row]]:
    import openpyxl

    source.check_workbook(file)
    try:
        with warnings.catch_warnings(), file.open("rb") as stream:
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no values
            values, formulas = (
                openpyxl.load_workbook(stream, read_only=True, data_only=flag) for flag in (True, False)
            )
            titles = [sheet.title for sheet in values.worksheets if name or sheet.sheet_state == "visible"]
            if not (chosen := [title for title in titles if name is None or folded(title) == folded(name)]):
                raise bad_file(file, f"has no sheet {name!r}", f"Name one of {listing(titles)}")
            return {title: _excel_rows(f"{file}#{title}", values[title], formulas[title]) for title in chosen}
    except InputError:
        raise
    except Exception as error:  # openpyxl lets the errors of its zip and XML readers through
        raise bad_file(file, f"is no Excel workbook, or is damaged ({error})", "Save it again as .xlsx") from error


def _excel_rows(where: str, values: Any, formulas: Any) -> list[Row]:
    rows: dict[int, list[Any]] = {}
    blank, count = set(), 0
    values.reset_dimensions()
    for number, cells in enumerate(values.iter_rows(), start=1):
        check_size(where, number, 1)
        if (count := count + len(cells)) > MAX_EXCEL_CELLS:
            raise bad_file(where, f"has more than {MAX_EXCEL_CELLS:,} cells", "Save the data as CSV or Parquet")
        if cells:
            rows[number] = [_excel_value(cell) for cell in cells]
            blank |= {(number, cell.column) for cell in cells if _may_lack_its_result(cell)}
    if blank:
        formulas.reset_dimensions()
        for cell in chain.from_iterable(formulas.iter_rows()):
            if cell.data_type == "f" and (cell.row, cell.column) in blank:
                problem, remedy = "a formula has no stored result", "Open the file in a spreadsheet program and save it"
                raise bad_file(where, problem, remedy, [cell.row], cell.column_letter)
    return list(rows.items())


def _may_lack_its_result(cell: Any) -> bool:
    return cell.value is None and cell.data_type == "n" and hasattr(cell, "column")


def _excel_value(cell: Any) -> Any:
    if cell.value is None:
        return ""
    if cell.data_type == "n" and re.fullmatch(r"[0#.,]+\s?%", cell.number_format or ""):
        return Percent(cell.value)
    return cell.value


class Percent(float):
    """A share that a spreadsheet shows in per cent."""


def _parquet(file: Path) -> Rows:
    try:
        from pyarrow import parquet
    except ImportError:
        raise bad_file(file, "reading Parquet needs pyarrow", "Install pandapower-upgrade[parquet]") from None
    try:
        size = parquet.read_metadata(file)
        check_size(file, size.num_rows, size.num_columns)
        frame = parquet.read_table(file).to_pandas()
        if frame.index.name is not None or frame.index.dtype.kind not in "iu":
            frame = frame.rename_axis(frame.index.name or "").reset_index()
    except InputError:
        raise
    except Exception as error:  # pyarrow's errors have no common base
        raise bad_file(file, f"is no Parquet file, or is damaged ({error})", "Save it again") from error
    header = [" ".join(map(str, name)) if isinstance(name, tuple) else name for name in frame.columns]

    def rows() -> Iterator[Row]:
        yield 0, header
        for first in range(0, len(frame), 1000):
            block = frame.iloc[first : first + 1000]
            yield from enumerate(block.astype(object).where(block.notna(), "").to_numpy().tolist(), start=first + 1)

    return rows
