"""Files that appear whole or not at all, and tables whose text never turns into a formula."""

from __future__ import annotations

import csv
import io
import math
import os
import re
import secrets
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from pandapower_upgrade.errors import PathLike, bad_file

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def printable(text: Any) -> str:
    """Without the characters that would steer a terminal, or that a file format forbids."""
    return _CONTROL.sub(" ", str(text))


def write_atomically(path: PathLike, content: str | bytes) -> Path:
    target = Path(path)
    draft = target.parent / f".{secrets.token_hex(8)}.tmp"
    try:
        with draft.open("xb") as file:
            file.write(content.encode("utf-8", "replace") if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        remedy = "Check that the folder exists and is writable, and close the file in other programs"
        raise bad_file(target, f"cannot be written ({error.strerror})", remedy) from None
    finally:
        with suppress(OSError):
            draft.unlink()
    return target


def refuse_to_replace(outputs: Iterable[Path], inputs: Iterable[PathLike]) -> None:
    inputs = [path for path in inputs if os.path.exists(path)]
    for output in outputs:
        if output.exists() and any(os.path.samefile(output, path) for path in inputs):
            raise bad_file(output, "is an input, and would be replaced", "Write to another folder with --out")


def write_tables(path: PathLike, tables: Mapping[str, pd.DataFrame]) -> Path:
    """A workbook with a sheet for each table, or a CSV file with the first one."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".xlsx", ".csv"):
        raise bad_file(path, "is no name for a spreadsheet", "End it in .xlsx or .csv")
    return write_atomically(path, _workbook(tables) if suffix == ".xlsx" else _csv(next(iter(tables.values()))))


def plain_cells(frame: pd.DataFrame) -> list[list[Any]]:
    """The header and the rows, as finite numbers, text and None."""

    def plain(value: Any) -> Any:
        if isinstance(value, int | float) and math.isfinite(value):
            return value
        return None if value is None else printable(value)

    rows = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    return [[plain(value) for value in row] for row in [list(frame.columns), *rows]]


def _csv(frame: pd.DataFrame) -> str:
    def defused(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell

    text = io.StringIO("\ufeff")  # with the mark, Excel reads UTF-8
    text.seek(1)
    # Quotes keep a name in one cell where a spreadsheet also splits at semicolons.
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows(map(defused, row) for row in plain_cells(frame))
    return text.getvalue()


def _workbook(tables: Mapping[str, pd.DataFrame]) -> bytes:
    from openpyxl import Workbook
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    book = Workbook()
    book.remove(book.active)
    for title, frame in tables.items():
        sheet, rows = book.create_sheet(title), plain_cells(frame)
        for row in rows:
            sheet.append(row)
        for number, column in enumerate(sheet.iter_cols(), start=1):
            column[0].font = Font(bold=True)
            for cell in column:
                if isinstance(cell.value, str):
                    cell.data_type = "s"
                    if cell.value.startswith(("=", "+", "-", "@")):
                        cell.quotePrefix = True  # stays text when someone edits the cell
                elif "cost" in str(column[0].value):
                    cell.number_format = "#,##0.00"
            longest = max(len(cell.value) if isinstance(cell.value, str) else 12 for cell in column)
            sheet.column_dimensions[get_column_letter(number)].width = min(longest + 2, 100)
        sheet.freeze_panes = "A2"
    book.save(content := io.BytesIO())
    return content.getvalue()


def make_folder(folder: Path, remedy: str) -> None:
    """Make sure that the folder exists and can be written to."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise bad_file(folder, f"cannot be made a folder ({error.strerror})", remedy) from None
    if not os.access(folder, os.W_OK):
        raise bad_file(folder, "is not writable", remedy)
