"""The cells of an Excel workbook, with what their number formats add to their meaning."""

from __future__ import annotations

import re
import warnings
from decimal import Decimal
from functools import lru_cache
from itertools import chain
from pathlib import Path
from typing import Any

from pandapower_upgrade.errors import InputError, bad_file, listing
from pandapower_upgrade.io import source
from pandapower_upgrade.io.source import folded

MAX_EXCEL_CELLS = 30_000_000
_LITERAL = re.compile(r'"[^"]*"|\\.|\[[^\]]*\]|[_*].')  # text, colours, conditions and padding


class Percent(float):
    """A number as a spreadsheet shows it, before a per cent sign."""


class InThousands(float):
    """A number as it is stored, which a spreadsheet shows in thousands or millions."""


def read_workbook(file: Path, name: str | None) -> dict[str, list[tuple[int, list[Any]]]]:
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
            return {title: _rows(f"{file}#{title}", values[title], formulas[title]) for title in chosen}
    except InputError:
        raise
    except Exception as error:  # openpyxl lets the errors of its zip and XML readers through
        raise bad_file(file, f"is no Excel workbook, or is damaged ({error})", "Save it again as .xlsx") from error


def _rows(where: str, values: Any, formulas: Any) -> list[tuple[int, list[Any]]]:
    rows: dict[int, list[Any]] = {}
    blank, count = set(), 0
    values.reset_dimensions()
    for number, cells in enumerate(values.iter_rows(), start=1):
        source.check_size(where, number, 1)
        if (count := count + max(len(cells), 1)) > MAX_EXCEL_CELLS:
            raise bad_file(where, f"has more than {MAX_EXCEL_CELLS:,} cells", "Save the data as CSV or Parquet")
        if cells:
            rows[number] = [_value(cell) for cell in cells]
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


def _value(cell: Any) -> Any:
    if cell.value is None:
        return ""
    if cell.data_type != "n":
        return cell.value
    kind, exponent = _meaning(cell.number_format or "", cell.value < 0)
    return cell.value if kind is None else kind(Decimal(repr(cell.value)).scaleb(exponent))


@lru_cache(maxsize=256)
def _meaning(number_format: str, negative: bool) -> tuple[type | None, int]:
    """A bare % multiplies by 100, and one in quotes or after a backslash only shows."""
    marked = _LITERAL.sub(lambda found: "‰" * ("%" in found[0] and found[0][0] in '"\\'), number_format)
    sections = marked.split(";")
    section = sections[1] if negative and len(sections) > 1 else sections[0]
    if "%" in section or "‰" in section:
        return Percent, 2 * section.count("%")
    return (InThousands if re.search(r"[0#?],+(?![,0#?])", section) else None), 0
