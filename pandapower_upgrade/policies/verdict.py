"""What a policy makes of a candidate: the limits that break, and how near each scenario comes to one."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from pandapower_upgrade.arrays import Floats, Ints, take
from pandapower_upgrade.grid.monitors import TABLES
from pandapower_upgrade.grid.study import Study

NO_SOLUTION = -1  # in place of a monitor
FIRST_CONTROLLER = -2  # and from here downwards, the controller that hunts
RELATIVE = ("max_generator_rise_pu", "max_station_rise_pu", "max_station_drop_pu")
KINDS = ("max_vm_pu", "min_vm_pu", "max_loading_percent", *RELATIVE, "supply", "convergence", "undecided", "hunting")
OVERVOLTAGE, UNDERVOLTAGE, OVERLOAD, GENERATOR_RISE, STATION_RISE, STATION_DROP = range(6)
SUPPLY, CONVERGENCE, UNDECIDED, HUNTING = range(6, 10)
# How violations of different kinds compare: 1 % of voltage weighs as much as 10 % of loading.
_WEIGHT = np.array([10.0, 10.0, 1.0, 10.0, 10.0, 10.0, 10.0, 1000.0, 1000.0, 1000.0])


class Violations(NamedTuple):
    scenario: Ints  # a case of the study
    monitor: Ints
    kind: Ints
    value: Floats  # p.u., or share of the rating; NaN where there is none
    limit: Floats

    @property
    def severity(self) -> Floats:
        return _WEIGHT[self.kind] * np.where(self.kind >= SUPPLY, 1, np.abs(self.value - self.limit))

    def worst_by_limit(self) -> Violations:
        """For each limit, the scenario that breaks it most; the most severe first."""
        order = np.argsort(-self.severity, kind="stable")
        _, first = np.unique((self.monitor * len(KINDS) + self.kind)[order], return_index=True)
        return take(self, order[np.sort(first)])


NONE = Violations(*np.zeros((3, 0), dtype=np.int64), *np.zeros((2, 0)))


@dataclass(frozen=True)
class Verdict:
    violations: Violations
    scenarios: Ints  # those that were run
    stress: Floats  # 3 × scenarios: largest excess of voltage upwards, downwards, and of loading
    # Failing cases in which some switching found no operating point. That one might work after all.
    unsure: Ints = field(default_factory=lambda: NONE.scenario)

    @property
    def ok(self) -> bool:
        return not len(self.violations.kind)

    @property
    def undecided(self) -> bool:
        """It fails only where a solver gave up, so it might work after all."""
        return not self.ok and bool((self.violations.kind == UNDECIDED).all())

    @property
    def lacks_only_points(self) -> bool:
        """It fails only for want of an operating point, which proves nothing."""
        found = self.violations
        return not self.ok and bool(((found.kind >= CONVERGENCE) | np.isin(found.scenario, self.unsure)).all())

    @cached_property
    def severity(self) -> float:
        return float(self.violations.severity.sum())

    def most_stressed(self) -> Ints:
        return np.unique(self.scenarios[self.stress.argmax(axis=1)])


def tabulate(study: Study, violations: Violations) -> pd.DataFrame:
    """A row for each violation, in the units of pandapower's tables."""
    case, monitor, kind, value, limit = violations
    unit, located = np.where(kind == OVERLOAD, 100.0, 1.0), monitor != NO_SOLUTION
    table, element = (
        of_monitor.take(monitor, mode="clip") for of_monitor in (study.monitors.table, study.monitors.element)
    )
    tables: tuple[str, ...] = TABLES
    if (hunts := kind == HUNTING).any():
        tables, table[hunts] = (*TABLES, "controller"), len(TABLES)
        element[hunts] = study.net.controller.index[FIRST_CONTROLLER - monitor[hunts]]
    outage, scenario = study.case_table.outage[case], study.case_table.scenario[case]
    used = np.bincount(scenario, minlength=len(study.scenarios)) > 0
    codes, names = pd.factorize(study.scenarios.names[used])
    columns = {
        "scenario": pd.Categorical.from_codes(codes[np.cumsum(used)[scenario] - 1], names, validate=False),
        "et": pd.Categorical.from_codes(np.where(located, table, -1), tables, validate=False),
        "element": pd.arrays.IntegerArray(element, ~located),
        "kind": pd.Categorical.from_codes(kind, KINDS, validate=False),
        "value": value * unit,
        "limit": limit * unit,
    }
    if study.scenarios.years is not None:
        columns["year"] = pd.array(study.scenarios.years[scenario], dtype="Int64")
    if study.scenarios.futures is not None:
        columns["future"] = pd.Categorical(study.scenarios.futures[scenario])
    frame = pd.DataFrame(columns, copy=False)
    if study.contingencies:
        codes, names = pd.factorize(
            np.array([*(c.name for c in study.contingencies), None], dtype=object)
        )  # INTACT is last
        frame.insert(1, "contingency", pd.Categorical.from_codes(codes[outage], names))
    return frame


def case_name(study: Study, case: int) -> str:
    outage = study.contingency_of(case)
    return study.scenarios.label(study.scenario_of(case)) + (f" with {outage.name} out" if outage else "")


def describe(study: Study, violations: Violations, position: int = 0) -> str:
    """One violation as a clause."""
    scenario, monitor, kind, value, limit = (column[position] for column in violations)
    where = f"in scenario {case_name(study, scenario)}"
    if kind == HUNTING:
        index, controller = next(study.net.controller.object.iloc[[FIRST_CONTROLLER - monitor]].items())
        return f"controller {index} ({type(controller).__name__}) hunts or never settles {where}"
    what = study.monitors.label(monitor)
    if kind == CONVERGENCE:
        return f"no operating point is found {where}"
    if kind == UNDECIDED:
        return f"the solver finds no operating point {where}, though one may exist"
    if kind == SUPPLY:
        return f"{what} is not supplied {where}"
    if kind == OVERLOAD:
        digits = 1 if value - limit > 1e-3 else 4
        return f"{what} is loaded to {100 * value:.{digits}f} % (limit {100 * limit:g} %) {where}"
    digits = 4 if abs(value - limit) > 1e-4 else 6
    if kind >= GENERATOR_RISE:
        other = "its voltage without generators" if kind == GENERATOR_RISE else "its station's busbar"
        side = "below" if kind == STATION_DROP else "above"
        return f"{what} lies {value:.{digits}f} p.u. {side} {other} (limit {limit:g}) {where}"
    return f"{what} {'rises' if kind == OVERVOLTAGE else 'falls'} to {value:.{digits}f} p.u. (limit {limit:g}) {where}"
