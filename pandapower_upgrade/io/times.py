"""Times in their usual spellings."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta, timezone
from functools import lru_cache
from typing import Any

from pandapower_upgrade.io.source import CellFindings, folded

HOUR = timedelta(hours=1)
_MONTH_NAMES = (
    "jan january januar|feb february februar|mar march mär mrz märz|apr april|may mai|jun june juni|jul july juli|"
    "aug august|sep sept september|oct october okt oktober|nov november|dec december dez dezember"
)
_MONTHS = {name: month for month, names in enumerate(_MONTH_NAMES.split("|"), start=1) for name in names.split()}
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "cet": 60, "mez": 60, "cest": 120, "mesz": 120}
_CLOCK = re.compile(
    r"(?:,? |t|_)(?P<h>\d\d?)(?P<turn>[ab])?:(?P<m>\d\d)(?::(?P<s>\d\d(?:[.,]\d{1,9})?))? ?"
    r"(?:(?P<half>[ap])\.?m\.?|(?P<late_turn>[ab])|uhr)? ?"
    rf"(?P<zone>{'|'.join(_ZONES)})? ?(?:(?P<sign>[+-])(?P<zh>[01]\d):?(?P<zm>[0-5]\d)?)?$"
)
_WEEKDAY = re.compile(r"^(?:mo|tu|we|th|fr|sa|su|di|mi|do|so)[a-z]*\.?,? ")
_COMPACT = re.compile(r"((?:19|20)\d{6})[t_ ]?(\d\d)(\d\d)(\d\d)?(z|[+-]\d+|)")  # 203001131315
_PLAIN_ISO = re.compile(r"20\d\d-\d\d-\d\d[ T]\d\d:\d\d(?::\d\d)?(?:[+-]\d\d:\d\d)?")  # the usual case, read fast
_ONE_ORDER = re.compile(r"\s*(?:\d{4}|\d\d?\.)")
_EXCEL_DAYS = (25_569, 73_051)  # 1970 to 2100


@lru_cache(maxsize=4096)
def _day(text: str, dayfirst: bool) -> date | None:
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", _WEEKDAY.sub("", text))
    parts = re.split(r"[-/., ]+", re.sub(r"(?<=\d)(?:st|nd|rd|th)\b", "", text).rstrip("."))
    if len(parts) != 3:
        return None
    if len(parts[0]) == 4 and parts[0].isdigit():
        year, month, day = parts
    elif parts[0] in _MONTHS or not (dayfirst or "." in text or parts[1] in _MONTHS):
        month, day, year = parts
    else:
        day, month, year = parts
    if len(year) == 2:
        year = ("20" if year < "70" else "19") + year
    with suppress(ValueError, OverflowError):
        if 1900 <= int(year) <= 2999:
            return date(int(year), _MONTHS.get(month) or int(month), int(day))
    return None


def moment_of(cell: Any, dayfirst: bool) -> datetime | None:
    """The hour 2B, which a clock change repeats, has `fold` set."""
    if isinstance(cell, datetime):
        cell = cell.isoformat()
    if isinstance(cell, str) and _PLAIN_ISO.fullmatch(cell):
        with suppress(ValueError):
            return datetime.fromisoformat(cell)
    if len(text := folded(cell)) > 80:
        return None
    if compact := _COMPACT.fullmatch(text):
        text = f"{compact[1]} {compact[2]}:{compact[3]}:{compact[4] or '00'}{compact[5]}"
    clock = _CLOCK.search(text)
    if (day := _day(text[: clock.start()] if clock else text, dayfirst)) is None:
        return None
    if not clock:
        return datetime(day.year, day.month, day.day)
    hour, minute, second = int(clock["h"]), int(clock["m"]), round(float((clock["s"] or "0").replace(",", ".")))
    if minute > 59 or second > 60 or (hour, minute, second) > ((12, 59, 60) if clock["half"] else (24, 0, 0)):
        return None
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"] == "p")
    offset = _ZONES.get(clock["zone"])
    if clock["sign"]:
        offset = int(clock["sign"] + "1") * (60 * int(clock["zh"]) + int(clock["zm"] or 0))
    zone = None if offset is None else timezone(timedelta(minutes=offset))
    moment = datetime(day.year, day.month, day.day, tzinfo=zone) + timedelta(0, 3600 * hour + 60 * minute + second)
    return moment.replace(fold=1) if "b" in (clock["turn"], clock["late_turn"]) else moment


def from_excel_days(cells: Sequence[Any]) -> list[datetime] | None:
    """Times that lost their format in a spreadsheet. Whole numbers alone could be steps, and stay names."""
    try:
        days = [float(str(cell).replace(",", ".")) for cell in cells]
    except ValueError:
        return None
    if not all(_EXCEL_DAYS[0] <= day < _EXCEL_DAYS[1] for day in days) or all(day.is_integer() for day in days):
        return None
    return [datetime(1899, 12, 30) + timedelta(minutes=round(day * 1440)) for day in days]


def may_be_misordered(cell: Any) -> bool:
    return not _ONE_ORDER.match(str(cell))


def read_times(
    cells: Sequence[Any], rows: Sequence[int], column: str, dayfirst: bool | None, findings: CellFindings
) -> list[datetime] | None:
    """None if the cells are names, not times."""
    if times := from_excel_days(cells):
        return times
    in_doubt = dayfirst is None and any(map(may_be_misordered, cells))
    orders = (True, False) if in_doubt else (dayfirst is not False,)
    readings = sorted(([moment_of(cell, order) for cell in cells] for order in orders), key=lambda r: r.count(None))
    best, other = readings[0], readings[-1]
    if 2 * best.count(None) > len(best):
        return None
    zoned = next(time for time in best if time).tzinfo is not None
    for row, cell, time in zip(rows, cells, best, strict=True):
        if time is None:
            findings.add(row, column, cell, "is no time, unlike the other rows", "Correct it, or delete the row")
        elif (time.tzinfo is not None) != zoned:
            findings.add(row, column, cell, "differs from the first row in having a time zone", "Write all alike")
    if None not in other:
        for row, cell, one, two in zip(rows, cells, best, other, strict=True):
            if one != two:
                remedy = "Say which with dayfirst= or --dayfirst or --monthfirst"
                findings.add(row, column, cell, "is ambiguous: the day or the month may come first", remedy)
    findings.raise_any()
    return [time for time in best if time]


def may_be_clock_change(time: datetime) -> bool:
    """Clocks change in spring or autumn, on a weekend night."""
    shifted = time + HOUR
    return time.tzinfo is None and time.month in (3, 4, 9, 10, 11) and shifted.weekday() == 6 and shifted.hour <= 4
