"""Scenarios from files of meter readings or of named cases."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Ints
from pandapower_upgrade.errors import Findings, PathLike, bad_argument, bad_file, listing
from pandapower_upgrade.io import standard_profiles
from pandapower_upgrade.io.customers import read_customers
from pandapower_upgrade.io.joining import ProfileTable, join
from pandapower_upgrade.io.meters import read_meters
from pandapower_upgrade.io.profile_columns import Headers
from pandapower_upgrade.io.profile_layout import EXPECTED, read_layout, score
from pandapower_upgrade.io.profile_targets import Targets
from pandapower_upgrade.io.readings import Period, Reader, Readings
from pandapower_upgrade.io.sheet import Sheet, only, read_sheets
from pandapower_upgrade.io.source import Spelling, tidy
from pandapower_upgrade.io.storing import add, given, store_scenarios, take_powers_as_they_stand
from pandapower_upgrade.tables.elements import require
from pandapower_upgrade.tables.scenarios import check_profiles
from pandapower_upgrade.tables.schema import numbers
from pandapower_upgrade.tables.years import given_futures, given_years

_YEAR_IN_TITLE = re.compile(r"(?:(?:year|jahr) )?((?:19|2[01])\d\d)(?:[ _-]+([^\W\d_].*))?", re.IGNORECASE)


def create_scenarios_from_file(
    net: pandapowerNet,
    path: PathLike | Sequence[PathLike],
    *,
    unit: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    meters: Any = None,
    customers: Any = None,
    max_missing: float = 0.1,
    year: int | None = None,
    future: str | None = None,
) -> Ints:
    """Add a scenario for each time or case in a file.

    Meters may stand side by side, under headers such as ``Bakery [kW]``, ``load 7 q_mvar`` or ``sgen scaling``, or one
    below the other, in columns such as ``meter``, ``time`` and ``kWh``. What was filled in or left out is noted in
    every answer.

    Args:
        net: The pandapower net.
        path: Of a CSV, Excel or Parquet file, or a list of them. "meters.xlsx#2030" names a sheet.
        unit: For values whose file names none: "W", "kW", "MW" or "kWh".
        decimal: The decimal mark, "." or ",", for a file that leaves it open.
        dayfirst: Whether 01/02/2030 is in February, for a file that leaves it open.
        encoding: Of a text file that is not Unicode. By default cp1252.
        meters: The element of each meter that is not named as one: a dict such as ``{"DE0001": "load 7"}``, or a
            DataFrame or file with the columns `meter`, `element` and perhaps `factor`.
        customers: Standard profiles for the loads without a meter, as in `create_scenarios_from_net`.
        max_missing: The share of a meter's values that may be missing, from 0 to 1. They are filled in.
        year: The year that is planned for, for rows without one in a column `year` or in their sheet's name.
        future: The course of events that those rows belong to, such as "fast".

    Returns:
        The indices of the new scenarios.

    Example:
        >>> scenarios = pp.upgrade.create_scenarios_from_file(net, "meters.csv")
    """
    paths: list[Any] = list(path) if isinstance(path, list | tuple) else [path]
    if not paths:
        raise bad_argument("path", "names no file", "Give a file, or a list of files")
    require(max_missing=(max_missing, ("a share from 0 to 1", lambda values: (values >= 0) & (values <= 1))))
    spelling, period = Spelling(decimal, encoding, dayfirst), _period(year, future)
    headers = Headers(net, unit, read_meters(net, meters, spelling))
    typed = None if customers is None else read_customers(net, customers, spelling, standard_profiles.NEEDS)
    by_period: dict[Period, list[Readings]] = defaultdict(list)
    notes: dict[Period, list[str]] = defaultdict(list)
    for one in paths:
        for sheet, own in _sheets(one, headers, spelling, period):
            targets, said = Targets(layout := read_layout(sheet, headers), headers), list[str]()
            for readings in Reader(layout, targets, spelling, said).read(own):
                by_period[readings.period].append(readings)
                notes[readings.period] += targets.notes() + said
    _refuse_lone_undated(by_period)
    tables = {}
    for period in list(by_period):
        tables[period] = table = join(by_period.pop(period), max_missing, notes[period])
        if typed is not None:
            notes[period] += _add_standard_profiles(net, table, typed)
        notes[period] += _unmetered(net, table)
        take_powers_as_they_stand(net, table.profiles)
    for table in list(tables.values())[1:]:  # bad input must leave the net as it was
        check_profiles(net, table.profiles)
    return np.concatenate(
        [store_scenarios(net, t.profiles, notes[p], t.weights, year=p[0], future=p[1]) for p, t in tables.items()]
    )


def _period(year: Any, future: Any) -> Period:
    findings, one = Findings(), pd.RangeIndex(1)
    number, name = given_years("year", [year], one, findings)[0], given_futures([future], one, findings)[0]
    findings.raise_any()
    return None if np.isnan(number) else int(number), name


def _sheets(path: PathLike, headers: Headers, spelling: Spelling, period: Period) -> Iterator[tuple[Sheet, Period]]:
    """Several sheets must be named by years, as "2030" or "2035 fast"."""
    sheets = read_sheets(path, spelling, lambda cells: score(headers, cells), EXPECTED)
    dated = [_YEAR_IN_TITLE.fullmatch(tidy(sheet.title)) for sheet in sheets]
    if len(sheets) == 1 or not all(dated):
        yield only(sheets), period
    else:
        yield from ((sheet, (int(d[1]), d[2] or period[1])) for sheet, d in zip(sheets, dated, strict=True) if d)


def _refuse_lone_undated(by_period: dict[Period, list[Readings]]) -> None:
    """Its series would be missing from the scenarios of the other files."""
    files = {period: {readings.where for readings in own} for period, own in by_period.items()}
    dated = set().union(*(own for period, own in files.items() if period != (None, None)))
    if dated and (lone := files.get((None, None), set()) - dated):
        raise bad_file(min(lone), f"has no years, unlike {min(dated)}", "Give it the same column of years")


def _add_standard_profiles(net: pandapowerNet, table: ProfileTable, customers: pd.DataFrame) -> list[str]:
    if table.times is None:
        raise bad_argument("customers", "standard profiles need times, and the file has named cases", "Leave it out")
    if not len(rest := customers[~customers.element.isin(given(table.profiles, "load", "p_mw"))]):
        return []
    labels = next(iter(table.profiles.values())).index
    profiles, notes = standard_profiles.at_times(net, rest, table.times)
    for (et, column), frame in profiles.items():
        new = frame.drop(columns=given(table.profiles, et, column), errors="ignore")
        add(table.profiles, et, column, new.set_axis(labels))
    return notes


def _unmetered(net: pandapowerNet, table: ProfileTable) -> list[str]:
    profiles, parts, remark = table.profiles, [], ""
    if not any(column == "p_mw" for _, column in profiles):
        return []
    for et in ("load", "sgen", "storage"):
        live = net[et].index[numbers(net[et].in_service) == 1]
        if len(rest := live.difference(given(profiles, et, "p_mw")).difference(given(profiles, et, "scaling"))):
            parts.append(f"{et} {listing(rest)}")
            if et == "sgen" and table.times and (net.sgen.p_mw * net.sgen.scaling)[rest].any():
                remark = " Those sgens feed in at all times, which hides peaks of the load."
    return [f"Without a profile, and so at their power in the net: {'; '.join(parts)}.{remark}"] * bool(parts)
