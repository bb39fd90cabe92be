"""What tells the rows of a profile file apart: a time, perhaps spread over several columns, or the name of a case."""

from __future__ import annotations

import re
from collections.abc import Sequence
from datetime import datetime, time, timedelta
from typing import Any, NamedTuple

import numpy as np

from pandapower_upgrade.arrays import Floats
from pandapower_upgrade.io import times
from pandapower_upgrade.io.source import CellFindings, folded, tidy

_START, _END = "von|from|start|beginn?|beginning|anfangs?|ab", "bis|to|until|end(?:e|ing)?"
_WHEN = "date|datum|day|tag|time|zeit|uhr|hour|stunde|stamp|stempel|punkt|intervall?|period|raum|mtu"
_BESIDE = "utc|gmt|cest|cet|mesz|mez|local|lokale?|orts|per|of|and|und|reading|ablese|mess|hh|mm|ss"
TIME = re.compile(rf"(?=.*(?:{_START}|{_END}|{_WHEN}))(?:(?:{_START}|{_END}|{_WHEN}|{_BESIDE})_?){{1,8}}")
NAME = re.compile(r"scenario|case|name|szenario|fall|lastfall")
COUNTER = re.compile(r"(?:time_?)?step|index|unnamed_0|nr|no|lfd_nr|zeitschritt")
DATE_PARTS = {"month": "month", "monat": "month", "minute": "minute"}
_CLOCK = re.compile(r"\d\d?[ab]?:\d\d(?:\D.*)?")
_DAY = timedelta(days=1)


class Stamp(NamedTuple):
    """A row's time or name."""

    when: Any
    repeated: bool = False  # in the hour that a clock change repeats


class TimeColumns(NamedTuple):
    """The columns that give the start of an interval, or its end, as positions among the label's cells."""

    date: tuple[int, ...]  # one column, or year, month and day
    clock: tuple[int, ...]  # none, one, or hour and minute

    def cell(self, cells: Sequence[Any]) -> Any:
        date = cells[self.date[0]] if len(self.date) == 1 else "-".join(tidy(cells[at]) for at in self.date)
        if not self.clock:
            return date
        clock = _clock_text(cells[self.clock[0]])
        if len(self.clock) > 1:
            clock = clock.removesuffix("00") + tidy(cells[self.clock[1]]).zfill(2)
        return f"{_date_text(date)} {clock}"


def _date_text(cell: Any) -> str:
    if serial := times.from_excel_days([cell, 30_000.5]):
        cell = serial[0]
    return cell.date().isoformat() if isinstance(cell, datetime) else re.sub(r"[ T]0?0:00(:00)?$", "", tidy(cell))


def _clock_text(cell: Any) -> str:
    if isinstance(cell, datetime) and cell.year <= 1900:  # a spreadsheet's 24:00
        cell = _DAY if cell.timetuple()[:5] == (1900, 1, 1, 0, 0) else cell.time()
    if isinstance(cell, float) and 0 < cell < 1:
        cell = cell * _DAY
    if isinstance(cell, timedelta):
        return "{}:{:02}".format(*divmod(round(cell.total_seconds() / 60), 60))
    text = cell.isoformat() if isinstance(cell, time) else folded(cell)
    return (
        f"{text}:00"
        if re.fullmatch(r"(?:[01]?\d|2[0-4])[ab]?", text)
        else re.sub(r"(?<=^\d\d:\d\d)[-–]", " - ", text)
        if _is_range(text)
        else text
    )


def _is_range(text: str) -> bool:
    """`08:00-08:15`, but not `08:00-05:00`, which has an offset from UTC."""
    found = re.fullmatch(r"(\d\d):\d\d[-–](\d\d):\d\d", text)
    return bool(found and (int(found[2]) - int(found[1])) % 24 <= 1)


class Labels:
    """The first row shows which of the columns hold dates, and which times of day."""

    def __init__(self, names: Sequence[str], first: Sequence[Any]) -> None:
        self._names, self._first = names, first
        self.start = self.end = None
        if not any(NAME.fullmatch(name) for name in names):
            ends = [at for at, name in enumerate(names) if re.search(rf"(?:{_END})(?!r)", name)]
            self.start = self._side([at for at in range(len(names)) if at not in ends], ())
            self.end = self._side(ends, self.start.date if self.start else ()) if ends else None
        # With a date and an end alone, the end is the row's time.
        self.at_end = bool(self.end and (not self.start or (self.start.date == self.end.date and not self.start.clock)))
        if self.at_end:
            self.start, self.end = self.end, None
        if len(names) == 1:  # most of its cells decide whether it holds times
            self.start = TimeColumns((0,), ())

    def _side(self, columns: list[int], other_date: tuple[int, ...]) -> TimeColumns | None:
        named = {DATE_PARTS.get(self._names[at], self._names[at]): at for at in columns}
        day = named.get("day", named.get("tag"))
        moments = {at: _some_moment(self._first[at]) for at in columns if self._names[at] not in DATE_PARTS}
        dates: list[tuple[int, ...]] = [(at,) for at, moment in moments.items() if moment]
        clocks = [at for at in moments if (at,) not in dates and self._is_clock(at)]
        if (
            not dates
            and day is not None
            and "month" in named
            and (year := named.get("year", named.get("jahr"))) is not None
        ):
            dates = [(year, named["month"], day)]
        if exact := [at for at, moment in moments.items() if moment and moment.time() != time(0)]:
            return TimeColumns((exact[0],), ())
        if clocks and (dates or other_date):
            by_hour = "minute" in named and ":" not in tidy(self._first[clocks[0]])
            return TimeColumns((dates or [other_date])[0], (clocks[0], named["minute"]) if by_hour else (clocks[0],))
        timed = [date for date in dates if ":" in str(self._first[date[0]])]
        return TimeColumns((timed or dates)[0], ()) if dates else None

    def _is_clock(self, at: int) -> bool:
        return self._names[at] not in ("day", "tag") and bool(_CLOCK.fullmatch(_clock_text(self._first[at])))

    def read(
        self,
        cells: list[Sequence[Any]],
        rows: Sequence[int],
        column: str,
        dayfirst: bool | None,
        findings: CellFindings,
    ) -> tuple[list[Stamp], Floats | None]:
        """A stamp for each label, and its interval in hours if the file states it."""
        starts = [_split_range(self.start.cell(own)) for own in cells] if self.start else []
        moments = times.read_times([start for start, _ in starts], rows, column, dayfirst, findings) if starts else None
        if moments is None:
            return self._named(cells, rows, column, findings), None
        stamps = [Stamp(moment.replace(fold=0), bool(moment.fold)) for moment in moments]
        ends = [self.end.cell(own) for own in cells] if self.end else [end for _, end in starts]
        # The ends only tell the length, so one that cannot be read leaves that to the steps.
        readings = (_hours(moments, ends, order) for order in ((True, False) if dayfirst is None else (dayfirst,)))
        best = None
        for hours in readings if all(ends) else ():
            if (
                best is None
                or np.nansum(hours) + 1e9 * np.isnan(hours).sum() < np.nansum(best) + 1e9 * np.isnan(best).sum()
            ):
                best = hours
            if not any(map(times.may_be_misordered, ends)):
                break
        return stamps, None if best is None or np.isnan(best).all() else np.where(
            np.isnan(best), np.nanmedian(best), best
        )

    def _named(
        self, cells: list[Sequence[Any]], rows: Sequence[int], column: str, findings: CellFindings
    ) -> list[Stamp]:
        names = [" ".join(filter(None, map(tidy, own))) for own in cells]
        for row, name in zip(rows, names, strict=True):
            if not name:
                findings.add(row, column, None, "the row has no time or name", "Fill it in")
            elif name.casefold() in ("total", "sum", "summe", "gesamt"):
                findings.add(row, column, name, "looks like a sum, not a scenario", "Delete the row, or rename it")
        return [Stamp(name) for name in names]


def _some_moment(cell: Any) -> datetime | None:
    if isinstance(cell, datetime):
        return cell if cell.year > 1900 else None
    start, serial = _split_range(cell)[0], times.from_excel_days([cell, 30_000.5])
    return serial[0] if serial else times.moment_of(start, True) or times.moment_of(start, False)


def _split_range(cell: Any) -> tuple[Any, Any]:
    """`13.01.2030 08:00 - 08:15` is a start and an end."""
    if not isinstance(cell, str) or len(parts := re.split(r" (?:[-–]|bis|to) ", cell)) != 2:
        return cell, None
    start, end = parts
    return start, re.sub(r"\d\d?[abAB]?:\d\d.*", "", start) + end if _CLOCK.fullmatch(folded(end)) else end


def _hours(starts: list[datetime], cells: list[Any], dayfirst: bool) -> Floats:
    ends: list[Any] = times.from_excel_days(cells) or []
    ends = ends or [times.moment_of(cell, dayfirst) for cell in cells]
    hours = np.full(len(starts), np.nan)
    # Days such as 1 to 31 January include their last.
    inclusive = (
        all(end and end.time() == time(0) for end in ends)
        and set(starts).isdisjoint(end for start, end in zip(starts, ends, strict=True) if end != start)
        and all(start.time() == time(0) for start in starts)
    )
    for at, (start, end) in enumerate(zip(starts, ends, strict=True)):
        if end and (end.tzinfo is None) == (start.tzinfo is None):
            seconds = (end - start).total_seconds() + 86_400 * inclusive
            seconds += 1 if end.second == 59 else 60 * (end.minute % 5 == 4 and seconds > 60)  # 08:14 is 08:15
            seconds += 86_400 * (-86_400 < seconds <= 0 and end.time() == time(0))  # 23:45 to 00:00
            if seconds > 0 and not (seconds < 3 * 3600 and times.may_be_clock_change(start)):
                hours[at] = seconds / 3600
    return hours
