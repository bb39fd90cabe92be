"""One sheet of a profile file as series in pandapower's units. Gaps are still open."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pandapower_upgrade.arrays import Floats
from pandapower_upgrade.errors import bad_file, listing
from pandapower_upgrade.io import steps, times
from pandapower_upgrade.io.columns import Body, Coded, Places, read_body
from pandapower_upgrade.io.labels import Labels, Stamp
from pandapower_upgrade.io.naming import words
from pandapower_upgrade.io.numbers import BadCell, Unit
from pandapower_upgrade.io.profile_columns import GENERATORS, Target
from pandapower_upgrade.io.profile_layout import Layout
from pandapower_upgrade.io.profile_targets import Targets
from pandapower_upgrade.io.source import MAX_CELLS, NOTES, CellFindings, Spelling, quoted, tidy
from pandapower_upgrade.tables import elements
from pandapower_upgrade.tables.notes import Suspect
from pandapower_upgrade.wording import counted

Period = tuple[int | None, str | None]  # the year that is planned for, and the future
_DISTURBED = re.compile(r"f|g|missing|invalid|error|fault\w*|bad|no_data|fehl\w*|ungueltig\w*|gestoert\w*|stoerung")
MAX_REPORTED = 1000  # rows with one defect
_SPARSEST = 50  # cells of the table of meters by times, for each row of the file


class MeterSeries(NamedTuple):
    name: str
    where: str
    target: Target
    values: Floats  # NaN for a gap
    step_s: int  # 0 for named cases
    at_end: bool  # a time is the end of its interval


@dataclass
class Readings:
    where: str
    period: Period
    stamps: list[Stamp]
    series: list[MeterSeries]
    weights: Floats | None
    keeps_order: bool  # the file has a row for each scenario

    @property
    def is_timed(self) -> bool:
        return not isinstance(self.stamps[0].when, str)


class Reader:
    def __init__(self, layout: Layout, targets: Targets, spelling: Spelling, notes: list[str]) -> None:
        self.layout, self.sheet, self.roles, self.targets = layout, layout.sheet, layout.roles, targets
        self.spelling, self.notes, self.findings = spelling, notes, CellFindings(layout.sheet.where)
        self._label = self.sheet.header[self.roles["label"][0]] or str(self.roles["label"][0] + 1)
        self._steps_s: Counter[tuple[int, bool]] = Counter()  # how many series have each step, as energy or not

    @cached_property
    def body(self) -> Body:
        roles = self.roles
        texts = [at for role in ("label", "year", "future", "status", "unnamed") for at in roles[role]]
        units = self.targets.cell_units() | {at: Unit("weight") for at in roles["weight"]}
        return read_body(self.sheet, list(dict.fromkeys(texts + self.targets.columns)), units, self.spelling.decimal)

    def read(self, period: Period) -> list[Readings]:
        """For each year and future. `period` holds where the sheet has no column for it."""
        for at in self.roles["unnamed"]:
            column = self.body.texts[at]
            for cell, first in list(zip(column.cells, column.first_rows(), strict=True))[:MAX_REPORTED]:
                if tidy(cell):
                    self._report(first, str(at + 1), cell, "has no header", "Name the column")
        self._drop_disturbed()
        keys = self.targets.keys(self.body)
        found = [self._readings(own, keys, places) for own, places in self._periods(period)]
        self.findings.raise_any()
        self._note_means()
        return found

    def _report(self, place: Any, column: str | None, cell: Any, problem: str, remedy: str) -> None:
        self.findings.add(int(self.body.rows[place]), column, cell, problem, remedy)

    def _drop_disturbed(self) -> None:
        """A status belongs to the values between it and the one before. Many meters write 0 for no reading."""
        statuses, kept = self.roles["status"], 0
        for before, at in zip([-1, *statuses], statuses, strict=False):
            column = self.body.texts[at]
            if any(flags := [bool(_DISTURBED.fullmatch(words(cell))) for cell in column.cells]):
                places = np.flatnonzero(np.array(flags)[column.codes])
                for values in (
                    self.body.values[k] for k in self.roles["value"] if before < k < at or len(statuses) == 1
                ):
                    values[places[values[places] == 0]] = np.nan
                    kept += int(np.count_nonzero(~np.isnan(values[places])))
        if kept:
            marked = f"{self.sheet.name} marks {counted(kept, 'value')} other than 0 as disturbed"
            self.notes.append(Suspect(f"{marked}. They count as they stand: empty the cells to have them filled."))

    def _periods(self, given: Period) -> Iterator[tuple[Period, Any]]:
        """Each with its places in the body."""
        if not (columns := self.roles["year"] + self.roles["future"]):
            yield given, slice(None)
            return
        coded, codes = self.body.together(columns), defaultdict(list)
        for code, (cells, first) in enumerate(zip(coded.cells, coded.first_rows(), strict=True)):
            year, future = tidy(cells[0]) if self.roles["year"] else "", tidy(cells[-1]) if self.roles["future"] else ""
            if year and not re.fullmatch(r"[0-9]{1,4}(?:[.,]0+)?", year):
                self._report(first, self.sheet.header[columns[0]], year, "is no year", "Write it as in 2035")
            else:
                codes[int(re.split("[.,]", year)[0]) if year else given[0], future or given[1]].append(code)
        self.findings.raise_any()
        for period, own in codes.items():
            yield period, np.flatnonzero(np.isin(coded.codes, own))

    @cached_property
    def _labels(self) -> tuple[Places, list[Stamp], Floats | None, bool]:
        """The label of each row. For each label its stamp and its length, and whether the stamps are ends."""
        coded: Coded = self.body.together(self.roles["label"])
        labels = Labels([words(self.sheet.header[at]) for at in self.roles["label"]], coded.cells[coded.codes[0]])
        rows = self.body.rows[coded.first_rows()].tolist()
        stamps, hours = labels.read(coded.cells, rows, self._label, self.spelling.dayfirst, self.findings)
        self.findings.raise_any()
        return coded.codes, stamps, hours, labels.at_end

    def _table(self, keys: Coded, places: Any) -> tuple[list[Stamp], Places]:
        """The stamps, and for each key and stamp the place in the body, or -1."""
        labels, label_stamps, _, _ = self._labels
        labels, key, place = labels[places], keys.codes[places], np.arange(len(labels), dtype=np.int32)[places]
        used, code_of = np.zeros(len(label_stamps), dtype=bool), dict[Stamp, int]()
        used[labels] = True
        codes = [code_of.setdefault(s, len(code_of)) if own else 0 for s, own in zip(label_stamps, used, strict=True)]
        stamp = np.array(codes, dtype=np.int32)[labels]
        if len(keys.cells) * len(code_of) > min(_SPARSEST * len(place) + 10**6, MAX_CELLS):
            raise bad_file(self.sheet.where, "its meters have hardly a time in common", "Export them at the same times")
        table = np.full((len(keys.cells), len(code_of)), -1, dtype=np.int32)
        cells = key * np.int32(len(code_of)) + stamp
        np.minimum.at(table.ravel().view(np.uint32), cells, place.view(np.uint32))  # unsigned, -1 is the largest
        if np.count_nonzero(table >= 0) == len(place):
            return list(code_of), table

        stamps, again, nights = list(code_of), dict[tuple[int, int], int](), dict[Any, Any]()
        later = np.flatnonzero(table.ravel()[cells] != place)
        for at in later[: MAX_REPORTED + 120 * len(keys.cells)].tolist():
            when, repeated = stamps[stamp[at]]
            if isinstance(when, str):
                self._report(place[at], self._label, when, "appears twice", "Give each row its own time or name")
                continue
            cell = key[at], code_of.setdefault(Stamp(when, True), len(code_of))
            start = nights.setdefault((when.year, when.month > 6), when)
            taken = repeated or cell in again or (cell[1] < len(stamps) and table[cell] >= 0)
            if taken or not times.may_be_clock_change(when) or abs(when - start) >= times.HOUR:
                self._report(place[at], self._label, when, "appears twice, and not at a clock change", "Keep one")
            again[cell] = place[at]
        self.findings.raise_any()
        table = np.pad(table, ((0, 0), (0, len(code_of) - len(stamps))), constant_values=-1)
        table[tuple(np.array(list(again)).T)] = list(again.values())
        order, stamps = np.argsort(table.max(axis=0), kind="stable"), list(code_of)
        return [stamps[at] for at in order], table[:, order]

    def _readings(self, period: Period, keys: Coded, places: Any) -> Readings:
        stamps, table = self._table(keys, places)
        if is_timed := not isinstance(stamps[0].when, str):
            kept = [at for at, stamp in enumerate(stamps) if not self._is_skipped_hour(stamp, table[:, at])]
            if not kept:
                raise bad_file(self.sheet.where, "holds no values", "Fill in the table")
            stamps, table = [stamps[at] for at in kept], table if len(kept) == len(stamps) else table[:, kept]
        axis = steps.Steps(stamps) if is_timed else None
        series = []
        for cells, own in zip(keys.cells, table, strict=True):
            if (absent := own < 0).all():
                continue
            for at in self.roles["value"]:
                values = self.body.values[at][own]
                values[absent] = np.nan
                try:
                    if named := self.targets.find(cells, at, is_empty=is_timed and bool(np.isnan(values).all())):
                        series.append(self._series(*named, values, own, axis))
                except BadCell as error:
                    row = int(self.body.rows[own[~absent].min()]) if cells else self.sheet.header_row
                    self.findings.add(row, *self.targets.place(cells, at), *error.args)
        self.findings.raise_any()
        return Readings(self.sheet.where, period, stamps, series, self._weights(table), not self.targets.columns)

    def _is_skipped_hour(self, stamp: Stamp, places: Places) -> bool:
        """Some meters write the hour that a clock change skips as rows without values."""
        if stamp.when.month not in (3, 4) or stamp.when.hour != 2 or not times.may_be_clock_change(stamp.when):
            return False
        return all(np.isnan(self.body.values[at][places[places >= 0]]).all() for at in self.roles["value"])

    def _weights(self, table: Places) -> Floats | None:
        if not self.roles["weight"]:
            return None
        places, column = table.max(axis=0), self.body.values[self.roles["weight"][0]]
        for place in table[(table >= 0) & ~((column[table] >= 0) & (column[table] == column[places]))][:MAX_REPORTED]:
            self._report(place, "weight", None, "must be at least 0, and one for each scenario", "Correct it")
        return column[places]

    def _series(
        self, name: str, target: Target, values: Floats, places: Places, axis: steps.Steps | None
    ) -> MeterSeries:
        quantity, step_s = target.quantity, 0
        with np.errstate(over="ignore"):
            values = target.unit.convert(values)
        if axis is None:
            for place in places[np.isnan(values) & (places >= 0)][:MAX_REPORTED]:
                self._report(place, name, None, "is empty", "Fill in the value")
        else:
            step_s = steps.own_step(axis.seconds, values[axis.order], axis.step_s)
        if quantity.is_energy:
            values = self._mean_powers(name, target, values, places, axis, step_s)
        self._steps_s[step_s, quantity.is_energy] += axis is not None and (quantity.is_energy or len(values) > 6)
        if quantity.direction:  # it counts upwards, though some exports give one direction a minus sign
            sign = -1 if np.nanmax(values, initial=0) <= 0 else 1
            values = values * (sign * quantity.direction * (-1 if target.et in GENERATORS else 1)) + 0.0
        wanted, holds = elements.rule_for(target.et, target.unit.column) or elements.NUMBER
        for place in places[~(np.isnan(values) | (np.isfinite(values) & holds(values)))][:MAX_REPORTED]:
            self._report(place, name, None, f"must be {wanted.split(', or')[0]}", "Correct it")
        return MeterSeries(name, self.sheet.where, target, values, step_s, self._labels[3])

    def _mean_powers(
        self, name: str, target: Target, values: Floats, places: Places, axis: steps.Steps | None, step_s: int
    ) -> Floats:
        labels, _, hours, _ = self._labels
        if axis is None or (hours is None and (not step_s or (axis.odd_step() and not target.quantity.is_count))):
            where = f" (see {odd.when})" if axis and (odd := axis.odd_step()) else ""
            problem = f"is an energy, but the rows are no evenly spaced times{where}"
            raise BadCell(problem, "Give powers, or the start and the end of each interval")
        known = axis.order[~np.isnan(values[axis.order])]
        rises = np.diff(values[known])
        if target.quantity.is_count:
            seconds, powers = np.diff(axis.seconds[~np.isnan(values[axis.order])]), np.full(len(values), np.nan)
            # A count that falls is a new meter's. That interval, and any without a reading, is a gap.
            powers[known[:-1]] = np.where((rises >= 0) & (seconds <= 1.05 * step_s), rises * 3600 / seconds, np.nan)
            return powers
        if len(rises) > 8 and rises.min() >= 0 and rises.mean() > 0 and values[known[0]] > 10 * rises.mean():
            self.targets.growing.append(name)
        return values * (steps.HOUR_S / step_s) if hours is None else values / hours[labels[places]]

    def _note_means(self) -> None:
        name, lengths = self.sheet.name, sorted(key for key, count in self._steps_s.items() if count)
        if energies := [f"{step_s / 60:g}" for step_s, is_energy in lengths if is_energy and step_s]:
            NOTES.warning("The energies in %s are taken as mean powers over %s minutes.", name, listing(energies))
        coarse = [step_s for step_s, is_energy in lengths if step_s > (900 if is_energy else steps.HOUR_S)]
        if (hours := self._labels[2]) is not None and hours.max() > 0.25:
            coarse.append(round(hours.max() * steps.HOUR_S))
        if coarse:
            length = f"{name} has steps of up to {max(coarse) / steps.HOUR_S:.3g} h"
            self.notes.append(Suspect(f"{length}. Means over so long hide peaks: use quarter-hour values if you can."))
        if growing := self.targets.growing:
            rising = f"The energy of {listing(map(quoted, growing))} in {name} never falls"
            self.notes.append(Suspect(f"{rising}. If it is the meter's count, call it 'meter reading [kWh]'."))
