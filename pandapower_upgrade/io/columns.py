"""The rows of a sheet as columns. Each distinct cell is looked at once, so that millions of rows take seconds."""

from __future__ import annotations

import io
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pandapower_upgrade.arrays import Floats, Ints
from pandapower_upgrade.io.numbers import BadCell, Numbers, Unit
from pandapower_upgrade.io.sheet import Sheet
from pandapower_upgrade.io.source import CellFindings, Text, check_size, folded, tidy

LARGE_BYTES = 10**6  # from this size on, pandas splits a text file
BLOCK_CELLS, SAMPLE_CELLS, MAX_BAD_CELLS = 4_000_000, 4_000, 10_000
NO_VALUE = ("", "-", "--", "---", "–", "?", "NaN", "nan", "NA", "N/A", "n/a", "n.a.", "#N/A", "#NV", "k.A.", "NULL")
_NO_VALUE = {*map(folded, NO_VALUE), "none"}
_NO_MARK = "\x01"  # with this decimal mark, pandas reads only whole numbers
Places = NDArray[np.int32]  # half the memory of Ints, for millions of rows


class Coded(NamedTuple):
    """A column whose row k holds `cells[codes[k]]`."""

    codes: Places
    cells: list[Any]

    def first_rows(self) -> Places:
        """Where each cell first stands."""
        first = np.full(len(self.cells), len(self.codes), dtype=np.int32)
        np.minimum.at(first, self.codes, np.arange(len(self.codes), dtype=np.int32))
        return first


class Body(NamedTuple):
    rows: Ints  # the numbers that an editor shows
    texts: dict[int, Coded]
    values: dict[int, Floats]  # in the unit of the header; NaN where a cell has none

    def together(self, columns: Iterable[int]) -> Coded:
        """Each combination of cells in these columns, as a tuple."""
        codes: Places = np.zeros(len(self.rows), dtype=np.int32)
        cells = [tuple[Any, ...]()]
        for column in (self.texts[at] for at in columns):
            if (count := len(column.cells)) == 1:
                cells = [(*old, column.cells[0]) for old in cells]
            elif len(cells) == 1:
                codes, cells = column.codes, [(*cells[0], cell) for cell in column.cells]
            else:
                codes, pairs = pd.factorize(codes.astype(np.int64) * count + column.codes)
                codes = codes.astype(np.int32)
                cells = [(*cells[pair // count], column.cells[pair % count]) for pair in pairs.tolist()]
        return Coded(codes, cells)


_Block = tuple[Ints, dict[int, Coded | Floats]]


class _Irregular(Exception):
    """A file that must be read row by row."""


def read_body(sheet: Sheet, texts: Sequence[int], units: Mapping[int, Unit], decimal: str | None) -> Body:
    """`texts` and `units` name the columns to read. The first of `texts` is filled in every proper row."""
    usual = "." if sheet.delimiter == "," else None
    sample = [[cells[at] for at in units] for _, cells in islice(sheet.rows(), 1 + SAMPLE_CELLS // len(units))]
    for mark in (Numbers(sample, decimal, usual).decimal, None):
        blocks = _blocks(sheet, texts, list(units), mark)
        unread = [block[at].cells for _, block in blocks for at in units if isinstance(block[at], Coded)]  # type: ignore[union-attr]
        numbers = Numbers([*sample, *unread], decimal, usual)
        if numbers.decimal == mark or mark is None or not _is_large(sheet):
            break  # otherwise later rows contradict the mark with which pandas has read
    findings, known = CellFindings(sheet.where), dict[Any, float]()
    values = {}
    for at, unit in units.items():
        parts = [
            _numbers(rows, block.pop(at), sheet.header[at], unit, numbers, known, findings) for rows, block in blocks
        ]
        values[at] = np.concatenate(parts)
    findings.raise_any()
    coded = {at: _joined([block.pop(at) for _, block in blocks]) for at in texts}
    return Body(np.concatenate([rows for rows, _ in blocks]), coded, values)


def _is_large(sheet: Sheet) -> bool:
    return isinstance(sheet.whole, Text) and Path(sheet.whole.where).stat().st_size >= LARGE_BYTES


def _blocks(sheet: Sheet, texts: Sequence[int], numeric: list[int], mark: str | None) -> list[_Block]:
    with suppress(_Irregular):
        if isinstance(frame := sheet.whole, pd.DataFrame):
            numbered = frame.set_axis(range(frame.shape[1]), axis=1).set_axis(pd.RangeIndex(1, len(frame) + 1))
            return [_of_frame(sheet, numbered.loc[sheet.header_row + 1 :], texts, numeric)]
        if _is_large(sheet):
            return [_of_frame(sheet, part, texts, numeric) for part in _split_by_pandas(sheet, numeric, mark)]
    blocks, rows = list[_Block](), sheet.rows()
    while part := list(islice(rows, 1 + BLOCK_CELLS // 4 // len(sheet.header))):
        columns = list(zip(*(cells for _, cells in part), strict=True))
        blocks.append((np.array([row for row, _ in part]), {at: _coded(columns[at]) for at in (*texts, *numeric)}))
    return blocks


def _coded(cells: Sequence[Any]) -> Coded:
    """The type counts too, since True, 1 and 1 % are equal as numbers."""
    found: dict[tuple[type, Any], int] = {}
    try:
        codes = [found.setdefault((type(cell), cell), len(found)) for cell in cells]
    except TypeError:  # Parquet can hold a list in a cell
        return _coded([str(cell) for cell in cells])
    return Coded(np.array(codes, dtype=np.int32), [cell for _, cell in found])


def _joined(parts: list[Any]) -> Coded:
    codes, cells = pd.factorize(
        np.fromiter(chain.from_iterable(part.cells for part in parts), dtype=object), use_na_sentinel=False
    )
    own = np.split(codes.astype(np.int32), np.cumsum([len(part.cells) for part in parts]))
    return Coded(np.concatenate([new[part.codes] for new, part in zip(own, parts, strict=False)]), cells.tolist())


class _Stream(io.TextIOBase):
    def __init__(self, blocks: Iterator[str]) -> None:
        self._blocks = blocks

    def read(self, size: int | None = -1) -> str:
        return next(self._blocks, "")


def _split_by_pandas(sheet: Sheet, numeric: list[int], mark: str | None) -> Iterator[pd.DataFrame]:
    """Parts of the file, indexed by row number. One spare column catches cells right of the last."""
    assert isinstance(sheet.whole, Text)
    row = next(sheet.rows())[0]
    width = 1 + max(len(sheet.header), *(len(cells) for _, cells in islice(sheet.all_rows(), row + 10)))
    others = sorted({*range(width)} - {*numeric})
    settings = {"sep": sheet.delimiter, "decimal": mark or _NO_MARK, "skipinitialspace": True}
    settings |= {"names": range(width), "index_col": False, "dtype": dict.fromkeys(others, "category")}  # type: ignore[dict-item]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            for part in pd.read_csv(
                _Stream(sheet.whole.blocks(row - 1)),
                keep_default_na=False,
                na_values=dict.fromkeys(numeric, NO_VALUE),
                skip_blank_lines=False,
                chunksize=1 + BLOCK_CELLS // width,
                low_memory=False,
                **settings,
            ):
                for at in others:
                    cells = "".join(part[at].cat.categories.tolist())
                    if "\n" in cells or "\r" in cells or (at >= len(sheet.header) and tidy(cells)):
                        raise _Irregular
                yield part.set_axis(pd.RangeIndex(row, row := row + len(part)))
                check_size(sheet.where, row, len(sheet.header))
    except (ValueError, OverflowError, pd.errors.ParserWarning):
        raise _Irregular from None


def _of_frame(sheet: Sheet, frame: pd.DataFrame, texts: Sequence[int], numeric: list[int]) -> _Block:
    label = _factorized(frame[texts[0]])
    header = sheet.header[texts[0]]
    odd = [type(cell) is str and (cell[:1] in "# " or cell.strip() == header) for cell in label.cells]
    if any(odd):
        suspects = frame[np.array(odd)[label.codes]]
        cells = suspects.astype(object).where(suspects.notna(), "").to_numpy().tolist()
        frame = frame.drop(suspects.index[[sheet.is_filler(row) for row in cells]])
        label = _factorized(frame[texts[0]])
    block: dict[int, Coded | Floats] = {at: label if at == texts[0] else _factorized(frame[at]) for at in texts}
    for at in numeric:
        column = frame[at]
        values = column.to_numpy(float, na_value=np.nan) if column.dtype.kind in "fiu" else None
        block[at] = _factorized(column) if values is None or np.isinf(values).any() else values
    return frame.index.to_numpy(np.int32), block


def _factorized(column: pd.Series) -> Coded:
    """In the order of first appearance."""
    try:
        codes, found = pd.factorize(column, use_na_sentinel=False)
    except TypeError:
        raise _Irregular from None
    return Coded(codes.astype(np.int32), found.astype(object).where(found.notna(), "").tolist())


def _numbers(
    rows: Ints, column: Any, header: str, unit: Unit, numbers: Numbers, known: dict[Any, float], findings: CellFindings
) -> Floats:
    if not isinstance(column, Coded):
        return column
    if (values := numbers.read_plain(column.cells)) is not None:
        return values[column.codes]
    values, bad = np.full(len(column.cells), np.nan), {}
    for code, cell in enumerate(column.cells):
        try:
            if (key := (type(cell), cell, unit)) not in known:
                known[key] = np.nan if folded(cell) in _NO_VALUE else numbers.read(cell, unit)
            values[code] = known[key]
        except BadCell as error:
            bad[code] = error.args
            if len(bad) > MAX_BAD_CELLS:
                break
    for at in np.flatnonzero(np.isin(column.codes, list(bad)))[:MAX_BAD_CELLS].tolist():
        findings.add(int(rows[at]), header, tidy(column.cells[column.codes[at]]), *bad[column.codes[at]])
    return values[column.codes]
