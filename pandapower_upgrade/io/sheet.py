"""A table in a CSV, Excel or Parquet file: its header, wherever that stands, and the rows below it."""

from __future__ import annotations

import csv
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from pandapower_upgrade.errors import InputError, PathLike, bad_file, listing
from pandapower_upgrade.io import source
from pandapower_upgrade.io.source import Spelling, Text, check_size, quoted, tidy
from pandapower_upgrade.io.workbook import read_workbook

HEADER_WITHIN = 50  # rows that are not empty
DELIMITERS = (";", "\t", ",", "|")

Row = tuple[int, Sequence[Any]]  # the number that an editor shows, and the cells; an empty one is ""
Rows = Callable[[], Iterable[Row]]
Score = Callable[[list[str]], float]  # how much a row looks like the header; 0 for not at all
_END = "\x1a end of file"


@dataclass(frozen=True)
class Sheet:
    where: str
    header_row: int
    header: list[str]
    all_rows: Rows
    above: Sequence[str] = ()  # the filled cells above the header
    delimiter: str | None = None
    whole: Text | pd.DataFrame | None = None  # for reading many rows at once

    @property
    def name(self) -> str:
        return os.path.basename(self.where)

    @property
    def title(self) -> str:
        """Of the sheet in a workbook, or else of the file."""
        return self.where.rpartition("#")[2] if self.whole is None else Path(self.where).stem

    def rows(self) -> Iterator[Row]:
        """The rows below the header, as wide as it. They are read anew each time, so that a year fits in memory."""
        width = len(self.header)
        for count, (number, cells) in enumerate(self.all_rows()):
            check_size(self.where, count, width)
            if number <= self.header_row or self.is_filler(cells):
                continue
            if extra := [cell for cell in cells[width:] if tidy(cell)]:
                remedy = "Name its column, and put quotes around cells that hold the separator"
                raise bad_file(self.where, f"{quoted(extra[0])} stands right of the last column", remedy, [number])
            yield number, cells if len(cells) == width else [*cells[:width], *[""] * (width - len(cells))]

    def is_filler(self, cells: Sequence[Any]) -> bool:
        """An empty row, a comment, or the header again."""
        if not (filled := list(islice(filter(None, map(tidy, cells)), 2))):
            return True
        if len(filled) == 1 and re.match(r"#(\s|$)", filled[0]):
            return True
        return tidy(cells[0]) == self.header[0] and list(map(tidy, cells[: len(self.header)])) == self.header


def split_sheet_name(path: PathLike) -> tuple[PathLike, str | None]:
    """`prices.xlsx#2030` is one sheet of a workbook."""
    found = re.fullmatch(r"(.*\.xls[xm])#(.+)", str(path), re.IGNORECASE)
    return (found[1], found[2]) if found and not os.path.exists(path) else (path, None)


def read_sheet(
    path: PathLike, spelling: Spelling, score: Score, expected: str, max_bytes: int = source.MAX_BYTES
) -> Sheet:
    """`expected` is the remedy if no header is found."""
    return only(read_sheets(path, spelling, score, expected, max_bytes))


def only(sheets: list[Sheet]) -> Sheet:
    if len(sheets) > 1:
        file, remedy = sheets[0].where.rpartition("#")[0], f"Name one of {listing(sheet.where for sheet in sheets)}"
        raise bad_file(file, "several sheets hold such a table", remedy)
    return sheets[0]


def read_sheets(
    path: PathLike, spelling: Spelling, score: Score, expected: str, max_bytes: int = source.MAX_BYTES
) -> list[Sheet]:
    """The content tells the format, whatever the file's name. Only a workbook can give several."""
    path, name = split_sheet_name(path)
    file = source.existing(path, max_bytes)
    start = source.read_bytes(file, 4)
    if start == b"\xd0\xcf\x11\xe0":
        raise bad_file(file, "is an old or encrypted Excel file", "Save it as .xlsx, without a password")
    sheets = []
    if start == b"PK\x03\x04":
        found = [_headed(f"{file}#{title}", rows.__iter__, score) for title, rows in read_workbook(file, name).items()]
        sheets = [sheet for points, sheet in found if points >= 1]
    elif start == b"PAR1":
        whole = sheet_of(_parquet(file), str(file))
        found = [_headed(whole.where, whole.all_rows, score, whole=whole.whole)]
    else:
        remedy = "Save it as UTF-8, or name its code page with encoding= or --encoding"
        text = Text(file, file, spelling.encoding, remedy)
        found = [
            _headed(str(file), partial(_csv, text, mark), score, delimiter=mark, whole=text) for mark in DELIMITERS
        ]
    points, best = max(found, key=lambda pair: pair[0], default=(0, None))
    if best is None or not points:
        raise bad_file(file, f"no header was found in the first {HEADER_WITHIN} rows", expected)
    for sheet in sheets or [best]:
        if next(sheet.rows(), None) is None:
            raise bad_file(sheet.where, "there are no rows below the header", "Fill in the table", [sheet.header_row])
    return sheets or [best]


def _headed(where: str, rows: Rows, score: Score, **more: Any) -> tuple[float, Sheet]:
    best, header_row, header, seen, above = 0.0, 0, [""], list[str](), list[str]()
    try:
        for number, cells in islice((row for row in rows() if any(map(tidy, row[1]))), HEADER_WITHIN):
            check_size(where, 0, len(cells))
            if (points := score(texts := [tidy(cell) for cell in cells])) > best:
                best, header_row, header, above = points, number, texts, list(seen)
            seen += filter(None, texts[:30])
            if best > 1.5 and 2 * points > min(len(texts) - texts.count(""), 30):
                break  # a second table must not hide this one
    except _BadQuotes:  # perhaps the wrong delimiter; if not, reading the rows reports it
        pass
    while len(header) > 1 and not header[-1]:
        header.pop()
    return best, Sheet(where, header_row, header, rows, above, **more)


class _BadQuotes(InputError):
    pass


def _csv(text: Text, delimiter: str) -> Iterator[Row]:
    ended = False

    def lines() -> Iterator[str]:
        nonlocal ended
        yield from text.lines()
        ended = True
        yield _END  # a quote that is never closed swallows this line

    reader, number = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True), 1
    try:
        for cells in reader:
            if cells == [_END]:
                return
            if ended:
                break
            yield number, cells
            number = reader.line_num + 1
    except csv.Error:
        pass
    problem = f"a quotation mark is never closed, or a cell has more than {csv.field_size_limit():,} characters"
    raise _BadQuotes(bad_file(text.where, problem, "Correct the row", [number]).findings)


def _parquet(file: Path) -> pd.DataFrame:
    try:
        from pyarrow import parquet
    except ImportError:
        raise bad_file(file, "reading Parquet needs pyarrow", "Install pandapower-upgrade[parquet]") from None
    try:
        size = parquet.read_metadata(file)
        check_size(file, size.num_rows, size.num_columns)
        return parquet.read_table(file).to_pandas()
    except InputError:
        raise
    except Exception as error:  # pyarrow's errors have no common base
        raise bad_file(file, f"is no Parquet file, or is damaged ({error})", "Save it again") from error


def sheet_of(frame: pd.DataFrame, where: str) -> Sheet:
    """Its rows count from 1. An index that holds more than row numbers is a column."""
    if frame.index.name is not None or frame.index.dtype.kind not in "iu":
        frame = frame.reset_index(names=[name or "" for name in frame.index.names], allow_duplicates=True)
    header = [tidy(" ".join(map(str, name)) if isinstance(name, tuple) else name) for name in frame.columns]

    def rows() -> Iterator[Row]:
        yield 0, header
        for first in range(0, len(frame), 1000):
            block = frame.iloc[first : first + 1000]
            yield from enumerate(block.astype(object).where(block.notna(), "").to_numpy().tolist(), start=first + 1)

    return Sheet(where, 0, header, rows, whole=frame)
