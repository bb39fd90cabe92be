"""Scenarios from files: a row for each time or case, and a column for each element and quantity."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime, time, timedelta
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Floats, Ints
from pandapower_upgrade.errors import PathLike, bad_argument, bad_file, listing
from pandapower_upgrade.io import times
from pandapower_upgrade.io.naming import REMARKS, words
from pandapower_upgrade.io.numbers import BadCell, Numbers
from pandapower_upgrade.io.profile_columns import METERED, Headers, Target
from pandapower_upgrade.io.sheet import Sheet, read_sheet, tidy
from pandapower_upgrade.io.source import NOTES, CellFindings, Spelling, quoted
from pandapower_upgrade.tables import elements
from pandapower_upgrade.tables.scenarios import create_scenarios

_LABEL = re.compile(
    r"(?:date_?time|date|time_?stamp|time_?step|time|scenario|case|name|hour|step|index|unnamed_0|datum|uhrzeit|zeit"
    r"|zeitstempel|zeitpunkt)(?:_(?:per_time|utc|cet|local))?"
)
EXPECTED = "Begin with a column 'time' or 'scenario', and name the others as in 'load 7 [kW]'"
_LONG_FORMAT = ("element", "meter", "meter_id", "id", "variable", "value", "wert", "kw", "mw", "kwh", "p_kw", "p_mw")
PIVOT = (
    "Pivot the table to a row for each time and a column for each element, as in 'load 7 [kW]'. "
    "In pandas: table.pivot(index='time', columns='element', values='value')"
)
MAX_BAD_CELLS = 10_000
Profiles = dict[tuple[str, str], pd.DataFrame]


class _Layout(NamedTuple):
    labels: list[int]  # one column, or a date and a time
    targets: dict[int, Target]
    weight: int | None
    unnamed: list[int]


class _Table(NamedTuple):
    where: str
    labels: pd.Index
    columns: list[tuple[str, Target, Floats]]
    weights: Floats | None


def create_scenarios_from_file(
    net: pandapowerNet,
    path: PathLike | Sequence[PathLike],
    *,
    unit: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
) -> Ints:
    """A scenario for each row of a CSV, Excel or Parquet file. Returns the indices.

    The first column holds times or names. Each other header names an element and a quantity: ``Bakery [kW]``,
    ``load 7 q_mvar``, ``sgen scaling``. Several files are joined side by side. `unit` is for headers without one.
    The other keywords are needed only where the file is ambiguous, and the error then says so.
    """
    paths: list[Any] = list(path) if isinstance(path, list | tuple) else [path]
    if not paths:
        raise bad_argument("path", "names no file", "Give a file, or a list of files")
    headers, spelling = Headers(net, unit), Spelling(decimal, encoding, dayfirst)
    tables = [_read_table(one, headers, spelling) for one in paths]
    profiles, weights = _join(tables)
    _take_powers_as_they_stand(net, profiles)
    return create_scenarios(net, profiles, weights)


def _read_table(path: PathLike, headers: Headers, spelling: Spelling) -> _Table:
    sheet = read_sheet(path, spelling, lambda cells: _score(headers, cells), EXPECTED)
    findings = CellFindings(sheet.where)
    layout = _read_header(sheet, headers, findings)
    rows, cells, values = _read_rows(sheet, layout, spelling, findings)
    column = sheet.header[layout.labels[0]] or str(layout.labels[0] + 1)
    moments = times.read_times(cells, rows, column, spelling.dayfirst, findings)

    # Some meters write the hour that a clock change skips as rows without values.
    empty = np.isnan(values[:, 0])
    for at in np.flatnonzero(empty):
        if (
            not (moments and times.may_be_clock_change(moments[at]))
            or abs(moments[at] - moments[empty.argmax()]) % timedelta(weeks=1) >= times.HOUR
        ):
            findings.add(rows[at], None, None, "the row has no values", "Fill them in, or delete the row")
    findings.raise_any()
    if empty.all():
        raise bad_file(sheet.where, "holds no values", "Fill in the table")
    if moments and empty.any():
        kept = np.flatnonzero(~empty)
        rows, moments, values = [rows[at] for at in kept], [moments[at] for at in kept], values[kept]

    labels = (
        times.label_times(moments, rows, column, findings)
        if moments
        else times.label_names(cells, rows, column, findings)
    )
    columns = _convert(sheet, layout, rows, values, moments, findings)
    if (weights := None if layout.weight is None else values[:, -1]) is not None:
        for at in np.flatnonzero(weights < 0):
            findings.add(rows[at], "weight", None, "must be at least 0", "Correct it")
    findings.raise_any()
    return _Table(sheet.where, pd.Index(labels), columns, weights)


def _score(headers: Headers, cells: list[str]) -> float:
    """A row whose columns match no element still counts a little, so that the error can name them."""
    filled = [cell for cell in cells if cell]
    if len(filled) < (2 if cells[0] else 1):
        return 0
    texts = [cell for cell in filled[:30] if re.search(r"[^\W\d_]", cell[:400])]
    labelled = bool(_LABEL.fullmatch(words(filled[0][:80])))
    return (
        sum(bool(headers.matches(cell)) for cell in texts or filled[:30] * labelled)
        + 0.9 * labelled
        + len(texts) / 1000
    )


def _read_header(sheet: Sheet, headers: Headers, findings: CellFindings) -> _Layout:
    names = [words(header[:400]) for header in sheet.header]
    labels = [at for at, name in enumerate(names) if _LABEL.fullmatch(name)]
    if len(labels) > 1 and names[labels[0]] in ("index", "unnamed_0"):
        names[labels.pop(0)] = REMARKS[0]
    if not labels:  # the first column that holds anything, whatever it is called
        first = next(at for at, cell in enumerate(next(sheet.rows())[1]) if tidy(cell))
        labels = [] if headers.matches(sheet.header[first]) else [first]
    if not 1 <= len(labels) <= 2:
        raise bad_file(sheet.where, "needs one column of times or names", EXPECTED, [sheet.header_row])
    if any(name in _LONG_FORMAT and not headers.matches(text) for name, text in zip(names, sheet.header, strict=True)):
        raise bad_file(sheet.where, "lists the elements in rows", PIVOT, [sheet.header_row])
    targets, weight, unnamed = {}, None, []
    for at, (header, name) in enumerate(zip(sheet.header, names, strict=True)):
        if at in labels or name in REMARKS:
            continue
        if not header:
            unnamed += [at] * (at > labels[0])
        elif name == "weight" and weight is None:
            weight = at
        else:
            try:
                targets[at] = headers.find(header)
            except BadCell as error:
                findings.add(sheet.header_row, str(at + 1), header, *error.args)
    findings.raise_any()
    if not targets:
        raise bad_file(sheet.where, "no column names an element", EXPECTED, [sheet.header_row])
    return _Layout(sorted(labels, key=lambda at: not names[at].startswith("dat")), targets, weight, unnamed)


def _read_rows(
    sheet: Sheet, layout: _Layout, spelling: Spelling, findings: CellFindings
) -> tuple[list[int], list[Any], Floats]:
    """Row numbers, labels and values. A row without any value is NaN."""
    meant = {at: target.unit.column for at, target in layout.targets.items()}
    meant |= {} if layout.weight is None else {layout.weight: "weight"}
    pick = itemgetter(*meant) if len(meant) > 1 else lambda cells: [cells[at] for at in meant]
    numbers = Numbers(
        (pick(cells) for _, cells in sheet.rows()), spelling.decimal, "." if sheet.delimiter == "," else None
    )
    rows, labels, values, bad = [], [], [], 0
    for row, cells in sheet.rows():
        for at in layout.unnamed:
            if tidy(cells[at]):
                findings.add(row, str(at + 1), cells[at], "has no header", "Name the column")
        if (read := numbers.read_plain(pick(cells))) is None:
            read = np.full(len(meant), np.nan)
            for position, (at, column) in enumerate(meant.items() if any(map(tidy, pick(cells))) else ()):
                try:
                    read[position] = numbers.read(cells[at], column)
                except BadCell as error:
                    findings.add(row, sheet.header[at], tidy(cells[at]) or None, *error.args)
                    bad += 1
        if bad > MAX_BAD_CELLS:
            break
        rows.append(row)
        labels.append(_label([cells[at] for at in layout.labels]))
        values.append(read)
    findings.raise_any()
    return rows, labels, np.array(values)


def _label(cells: list[Any]) -> Any:
    if len(cells) == 1:
        return cells[0]
    day, clock = cells
    if isinstance(day, datetime) and isinstance(clock, time | timedelta):
        return day + clock if isinstance(clock, timedelta) else datetime.combine(day, clock)
    return f"{tidy(day.date() if isinstance(day, datetime) else day)} {tidy(clock)}"


def _convert(
    sheet: Sheet,
    layout: _Layout,
    rows: list[int],
    values: Floats,
    moments: list[datetime] | None,
    findings: CellFindings,
) -> list[tuple[str, Target, Floats]]:
    """The columns in pandapower's units."""
    step, gaps = times.step_and_gaps(moments or [])
    name = os.path.basename(sheet.where)
    if gaps and moments and len(gaps) < len(moments) / 4:
        NOTES.warning("%s has gaps after %s. The missing times are not checked.", name, listing(gaps))
    if step and any(target.is_energy for target in layout.targets.values()):
        NOTES.warning("The energies in %s are taken as mean powers over %g minutes.", name, step.total_seconds() / 60)
    columns = []
    for (at, target), column in zip(layout.targets.items(), values.T, strict=False):
        with np.errstate(over="ignore"):
            column = target.unit.convert(column)
        if target.is_energy and (not step or gaps):
            problem = "is an energy, but the rows are no evenly spaced times" + (f" (see {gaps[0]})" if gaps else "")
            findings.add(sheet.header_row, str(at + 1), sheet.header[at], problem, "Give powers, or fill the gaps")
        elif target.is_energy and step:
            column = column * (times.HOUR / step)
        wanted, holds = elements.rule_for(target.et, target.unit.column) or elements.NUMBER
        for position in np.flatnonzero(~(np.isfinite(column) & holds(column))):
            findings.add(rows[position], sheet.header[at], None, f"must be {wanted.split(', or')[0]}", "Correct it")
        columns.append((sheet.header[at], target, column))
    return columns


def _join(tables: list[_Table]) -> tuple[Profiles, Floats | None]:
    labels, weights = tables[0].labels, None
    columns: dict[tuple[str, str], dict[int, Floats]] = defaultdict(dict)
    origin: dict[tuple[str, str, int], str] = {}
    for table in tables:
        if len(odd := labels.symmetric_difference(table.labels)):
            problem = f"has other rows than {tables[0].where}: only one of them has {listing(map(quoted, odd))}"
            raise bad_file(table.where, problem, "Give all files the same times")
        order = slice(None) if labels.equals(table.labels) else table.labels.get_indexer(labels)
        if table.weights is not None:
            if weights is not None and not np.array_equal(weights, table.weights[order]):
                raise bad_file(table.where, "differs from an earlier file", "Give the weights once", column="weight")
            weights = table.weights[order]
        for header, target, values in table.columns:
            for element in target.elements:
                if (cell := (target.et, target.unit.column, element)) in origin:
                    problem = f"sets {cell[1]} of {target.et} {element}, and so does {origin[cell]}"
                    raise bad_file(table.where, problem, "Keep one of the two columns", column=header)
                origin[cell] = f"column {quoted(header)} of {table.where}"
                columns[cell[:2]][element] = values[order]
    return {key: pd.DataFrame(block, index=labels) for key, block in columns.items()}, weights


def _take_powers_as_they_stand(net: pandapowerNet, profiles: Profiles) -> None:
    """pandapower multiplies powers by `scaling`, which would falsify a meter's reading: some nets have it at 0."""

    def given(et: str, column: str) -> pd.Index:
        return profiles[et, column].columns if (et, column) in profiles else pd.Index([], dtype=int)

    def hold(et: str, column: str, values: pd.Series) -> None:
        labels = next(iter(profiles.values())).index
        constant = pd.DataFrame(np.tile(values.to_numpy(float), (len(labels), 1)), labels, values.index)
        profiles[et, column] = pd.concat([profiles.get((et, column)), constant], axis=1)

    for et in METERED:
        frame, powers = net[et], ("p_mw",) if et == "gen" else ("p_mw", "q_mvar")
        metered = given(et, "p_mw").union(given(et, "q_mvar")).difference(given(et, "scaling"))
        if et != "gen" and (count := int((frame.q_mvar[given(et, "p_mw").difference(given(et, "q_mvar"))] != 0).sum())):
            NOTES.warning("%d rows of net.%s have a profile for P but none for Q: Q stays as in the net.", count, et)
        if len(scaled := metered[frame.scaling[metered].to_numpy() != 1]):
            NOTES.warning(
                "The profiles count as they stand: the scaling of %d rows of net.%s is not applied.", len(scaled), et
            )
            for column in powers:
                rest = scaled.difference(given(et, column))
                if len(rest := rest[frame[column][rest].to_numpy() != 0]):
                    hold(et, column, frame[column][rest] * frame.scaling[rest])
            hold(et, "scaling", pd.Series(1.0, scaled))
