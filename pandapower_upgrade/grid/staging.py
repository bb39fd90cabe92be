"""The variants of a roadmap. Each belongs to one stage, and shares its arrays with those of the others."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pandapower_upgrade.arrays import Bools, Ints
from pandapower_upgrade.grid.series import Series
from pandapower_upgrade.grid.variant import LOADS, Variant


def by_stage(variants: list[Variant], variant_of: Ints, stage_of: Ints, series: Series) -> tuple[list[Variant], Ints]:
    """The variants that the scenarios need at their stages, and which each scenario has."""
    pairs, number = np.unique([stage_of, variant_of], axis=1, return_inverse=True)
    staged = []
    for position, (stage, plain) in enumerate(pairs.T.tolist()):
        variant = variants[plain]
        states = {"branch_states": variant.branch_states.at(stage), "unit_states": variant.unit_states.at(stage)}
        needed = _needed(variant, series, np.flatnonzero(number.ravel() == position))
        staged.append(replace(variant, **states, needed=needed))
    return staged, number.ravel()


def _needed(variant: Variant, series: Series, scenarios: Ints) -> Bools:
    """A load that awaits its connection needs none in a year in which it draws nothing."""
    units, needed = variant.as_it_is.units, variant.must_supply & variant.supplied
    waiting = np.flatnonzero(units.active & np.isin(units.et, LOADS) & (variant.must_supply & ~needed)[units.node])
    draws = units.shunt[waiting] != 0
    for part, power in enumerate((units.demand.real, units.demand.imag)):
        draws |= (power[waiting] != 0) & series.rows(units.series[waiting, part], scenarios).any(axis=1)
    needed[units.node[waiting[draws]]] = True
    return needed
