"""Splits what scenarios change into two kinds.

Powers and set points multiply a unit's value, so thousands of scenarios share one circuit. Anything else, such as a
tap or a switch, makes another circuit: scenarios that agree on those cells form a variant.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Bools, Floats, Ints, starts
from pandapower_upgrade.grid.circuit import NO_SERIES
from pandapower_upgrade.tables import schema
from pandapower_upgrade.tables.options import Options
from pandapower_upgrade.tables.scenarios import Profile, Scenarios

Cells = dict[tuple[str, str], tuple[Ints, Floats]]  # positions and values, by table and column
LONG_RUN = 64  # scenarios

# The columns whose product gives P, Q, vm and va of each table's units.
_POWER = (("p_mw", "scaling", "in_service"), ("q_mvar", "scaling", "in_service"), (), ())
_MOTOR = ("pn_mech_mw", "loading_percent", "scaling", "in_service")
FACTORS: dict[str, tuple[tuple[str, ...], ...]] = {
    "load": _POWER,
    "sgen": _POWER,
    "storage": _POWER,
    "motor": (_MOTOR, _MOTOR, (), ()),
    "ward": (("ps_mw",), ("qs_mvar",), (), ()),
    "ext_grid": ((), (), ("vm_pu",), ("va_degree",)),
    "gen": (("p_mw", "scaling"), (), ("vm_pu",), ()),
}
# Columns that runpp clips to the element's limits, and the option that makes it do so.
CLIPPED = {
    ("sgen", "p_mw"): "enforce_p_lims",
    ("sgen", "q_mvar"): "enforce_q_lims",
    ("gen", "p_mw"): "enforce_p_lims",
}


class Window(NamedTuple):
    block: Floats
    first_series: int  # the series in the block's first row
    first_column: int


@dataclass(frozen=True)
class Series:
    blocks: list[Floats]  # series × scenarios; kept apart so that the user's profiles are not copied
    index: dict[str, Ints]  # for a table: rows × (P, Q, vm, va)
    neutral: Cells  # the cells that a series stands in for, at 1
    scenario_of: Ints  # by case

    def take(self, cases: Ints) -> Floats:
        """All series in these cases. The last row holds ones, for `NO_SERIES`."""
        columns = self.scenario_of[cases]
        values = np.empty((sum(map(len, self.blocks)) + 1, len(cases)))
        return np.concatenate([*(block[:, columns] for block in self.blocks), np.ones((1, len(cases)))], out=values)

    def windows(self, cases: Ints) -> list[Window]:
        """The same in pieces. A long run of scenarios is read where it lies, since a copy takes as long as its use."""
        columns = self.scenario_of[cases]
        in_a_run = len(columns) >= LONG_RUN and (np.diff(columns) == 1).all()
        if not in_a_run or not all(block.flags.c_contiguous and block.flags.writeable for block in self.blocks):
            values = self.take(cases)
            return [Window(values[:-1], 0, 0), Window(values[-1:], NO_SERIES, 0)]
        windows = [
            Window(block, at, int(columns[0]))
            for block, at in zip(self.blocks, starts(list(map(len, self.blocks))).tolist(), strict=False)
        ]
        return [*windows, Window(np.ones((1, len(columns))), NO_SERIES, 0)]

    def rows(self, series: Ints, cases: Ints) -> Floats:
        """Some series in these cases."""
        values = np.ones((len(series), len(cases)))
        for block in self.blocks if (series != NO_SERIES).any() else []:
            inside = (series >= 0) & (series < len(block))
            values[inside], series = block[np.ix_(series[inside], self.scenario_of[cases])], series - len(block)
        return values


def split(
    net: pandapowerNet, scenarios: Scenarios, options: Options, settings: dict[str, Any]
) -> tuple[Series, list[Cells], Ints]:
    """The series, the cells that each variant sets, and the variant of each scenario."""
    linear, structural = {}, {}
    for (et, name), profile in scenarios.profiles.items():
        multiplies = _multiplies(net, et, name, scenarios, options, settings)
        if multiplies.any():
            linear[et, name] = _filled(net, et, name, _rows(profile, multiplies), settings)
        if not multiplies.all():
            structural[et, name] = _rows(profile, ~multiplies)
    return _series(net, linear, len(scenarios)), *_variants(structural, len(scenarios))


def _rows(profile: Profile, keep: Bools) -> Profile:
    return profile if keep.all() else Profile(profile.rows[keep], profile.values[keep], profile.complete)


def _multiplies(
    net: pandapowerNet, et: str, name: str, scenarios: Scenarios, options: Options, settings: dict[str, Any]
) -> Bools:
    profile = scenarios.profiles[et, name]
    limits = {f"min_{name}", f"max_{name}"} if settings.get(CLIPPED.get((et, name), "")) else set()
    if (
        not any(name in factors for factors in FACTORS.get(et, ()))
        or ((et, name) == ("load", "in_service") and settings["voltage_depend_loads"])  # it shifts the ZIP shares
        or any((et, limit) in scenarios.profiles for limit in limits)
    ):
        return np.zeros(len(profile.rows), dtype=bool)
    # Where a scenario leaves a cell alone, its value depends on the plan.
    sensitive = limits if profile.complete else limits | {name}
    edited = [edit.row for edit in options.edits if edit.et == et and not sensitive.isdisjoint(edit.values)]
    return ~np.isin(profile.rows, edited)


def _filled(net: pandapowerNet, et: str, name: str, profile: Profile, settings: dict[str, Any]) -> Profile:
    rows, values = profile.rows, profile.values
    if not profile.complete:
        values = np.where(np.isnan(values), schema.numbers(net[et][name])[rows, None], values)
    if settings.get(CLIPPED.get((et, name), "")):
        low, high = schema.column(net[et], f"min_{name}", -np.inf), schema.column(net[et], f"max_{name}", np.inf)
        values = np.clip(values, low[rows, None], high[rows, None])
    return Profile(rows, values, complete=True)


def _series(net: pandapowerNet, linear: dict[tuple[str, str], Profile], length: int) -> Series:
    blocks: list[Floats] = []
    index = {}
    for et, targets in FACTORS.items():
        index[et] = np.full((len(net[et]), 4), NO_SERIES)
        for target, names in enumerate(targets):
            if factors := [linear[et, name] for name in names if (et, name) in linear]:
                rows, values = _product(factors)
                index[et][rows, target] = sum(map(len, blocks)) + np.arange(len(rows))
                blocks.append(values)
    return Series(blocks, index, {key: (p.rows, np.ones(len(p.rows))) for key, p in linear.items()}, np.arange(length))


def _product(factors: list[Profile]) -> tuple[Ints, Floats]:
    if len(factors) == 1:
        return factors[0].rows, factors[0].values
    rows = reduce(np.union1d, (factor.rows for factor in factors))
    values = np.ones((len(rows), factors[0].values.shape[1]))
    for factor in factors:
        values[np.searchsorted(rows, factor.rows)] *= factor.values
    return rows, values


def _variants(structural: dict[tuple[str, str], Profile], count: int) -> tuple[list[Cells], Ints]:
    if not structural:
        return [{}], np.zeros(count, dtype=np.int64)
    signature = np.nan_to_num(np.concatenate([profile.values for profile in structural.values()]), nan=np.inf)
    _, first, variant_of = np.unique(signature, axis=1, return_index=True, return_inverse=True)
    variants = []
    for scenario in first:
        given = {key: ~np.isnan(profile.values[:, scenario]) for key, profile in structural.items()}
        variants.append({key: (p.rows[given[key]], p.values[given[key], scenario]) for key, p in structural.items()})
    return variants, variant_of.ravel()
