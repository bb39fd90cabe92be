"""The first size at which a limit breaks, approached from below.

Each step goes to where the first quantity would meet its limit, if all went on in a straight line. A voltage that
rises ever more slowly, and falls again, stays below that line, so no step jumps over its peak. A loading or a voltage
drop that grows ever faster stays broken once it is. Where a tap or a switch moves, both sides of the move are tried.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pandapower_upgrade.arrays import Bools, Floats, Ints
from pandapower_upgrade.errors import SolverError
from pandapower_upgrade.kernels.crossing import first_crossing
from pandapower_upgrade.workflows.hosting.trials import HUNTS, NO_POINT, Trials

PRECISION = 1e-3  # share of the size
SMALLEST_MW, LARGEST_MW = 1e-7, 1e7
MAX_GROWTH, MAX_STEPS = 12.0, 2_000
CLOSE = 0.1  # a secant over this share of the size is as good as the tangent
TURN_PU = 1e-5


class Ends(NamedTuple):
    """For each pair of site and case."""

    size_mw: Floats  # holds, and a little more does not; infinite if nothing breaks below the ceiling
    row: Ints  # of the limit that ends it
    is_low: Bools
    turned: Bools  # on the way, a voltage rose and then fell


def march(trials: Trials, sites: Ints, cases: Ints, ceiling_mw: Floats) -> Ends:
    """`ceiling_mw` is by pair: no larger size is of interest."""
    count = len(sites)
    ends = Ends(np.full(count, np.inf), np.full(count, NO_POINT), *np.zeros((2, count), dtype=bool))
    for at in trials.batches(cases):
        for whole, part in zip(ends, _march(trials, sites[at], cases[at], ceiling_mw[at]), strict=True):
            whole[at] = part
    return ends


def _march(trials: Trials, sites: Ints, cases: Ints, ceiling: Floats) -> Ends:
    count, (lower, upper), buses = len(sites), trials.bounds(cases[0]), trials.study.monitors.buses
    ends = Ends(np.full(count, np.inf), np.full(count, NO_POINT), *np.zeros((2, count), dtype=bool))
    is_smooth = trials.is_smooth and not trials.study.resupply.cases[cases[0]]
    distinct, place = np.unique(cases, return_inverse=True)
    today = trials.run(np.zeros_like(distinct), distinct, np.zeros(len(distinct)))
    before, setting, at = today.values.take(place, axis=1), today.setting[place], np.arange(count)
    vn_kv = trials.study.net.bus.vn_kv.to_numpy(float)[trials.buses[sites]].min(axis=1)
    ceiling = np.minimum(ceiling, LARGEST_MW)
    size, last = np.minimum(0.02 * vn_kv**1.3 / trials.output[cases], ceiling), np.zeros(count)
    # All up to `low` holds. At `high` a limit breaks, and at `moved` the setting is another.
    low, high, moved, slow = np.zeros(count), np.full(count, np.inf), np.full(count, np.inf), np.zeros(count)
    rose = None
    for _ in range(MAX_STEPS):
        trial = trials.run(sites[at], cases[at], size)
        holds, width = trial.excess <= 0, np.minimum(high, moved) - low
        steps_over = holds & (trial.setting != setting) & (size - low <= PRECISION * size + SMALLEST_MW)
        advances = holds & (trial.setting == setting) | steps_over
        low, high = np.where(advances, size, low), np.where(holds, high, size)
        moved = np.where(holds & ~advances, size, np.where(moved <= low, np.inf, moved))
        setting = np.where(steps_over, trial.setting, setting)

        crossing = np.full((2, len(at)), np.inf)
        first_crossing(trial.values, before, np.sign(size - last), lower, upper, crossing)
        root = np.where(np.isfinite(trial.excess), size + crossing[0] * np.abs(size - last), np.nan)
        if rose is None:
            rose = trial.values[:buses] - before[:buses] > TURN_PU
        elif len(grown := np.flatnonzero(np.isfinite(trial.excess) & (size > (1 + CLOSE) * last))):
            fell = trial.values[:buses] < before[:buses]
            ends.turned[at[grown]] |= (fell & rose)[:, grown].any(axis=0)

        near = advances & (np.abs(size - last) <= CLOSE * size) & (root <= size * (1 + PRECISION)) & is_smooth
        closed = np.isfinite(high) & (high - low <= PRECISION * low + SMALLEST_MW)
        if len(lanes := np.flatnonzero(near)):
            rows = crossing[1, lanes].astype(np.int64)
            value = trial.values[rows, lanes]
            ends.row[at[lanes]], ends.is_low[at[lanes]] = rows, value - lower[rows] < upper[rows] - value
        if len(lanes := np.flatnonzero(~holds)):
            values = trial.values.take(lanes, axis=1)
            rows = np.fmax(np.maximum(values - upper[:, None], lower[:, None] - values), -np.inf).argmax(axis=0)
            ends.is_low[at[lanes]] = trial.values[rows, lanes] < lower[rows]
            failure = np.where(trial.hunts[lanes], HUNTS, NO_POINT)
            ends.row[at[lanes]] = np.where(np.isfinite(trial.excess[lanes]), rows, failure)
        ends.size_mw[at[near | closed]] = low[near | closed]

        top = np.minimum(high, moved)
        slow = np.where(top - low > width / 2, slow + 1, 0)
        aim = np.maximum(root * (1 - PRECISION / 3), low * (1 + 0.9 * PRECISION) + SMALLEST_MW / 2)
        aim = np.where(np.isfinite(top), aim, np.fmin(aim, MAX_GROWTH * low))
        aim = np.where(steps_over, np.minimum(low * (1 + CLOSE / 5) + SMALLEST_MW, (low + top) / 2), aim)
        halves = np.isfinite(top) & (~(aim < top) | (root < low) | (slow > 2) | (moved < high))
        aim = np.where(halves, (low + top) / 2, aim)
        aim = np.where(moved - low <= PRECISION * low + SMALLEST_MW, top, aim)
        if not (going := ~(near | closed) & (low < ceiling)).any():
            return ends
        last, size, before = size, np.minimum(aim, ceiling), trial.values
        if not going.all():
            before, rose = before.compress(going, axis=1), rose.compress(going, axis=1)
            at, last, size, low, high, moved, slow, setting, ceiling = (
                own[going] for own in (at, last, size, low, high, moved, slow, setting, ceiling)
            )
    raise SolverError("The search for a hosting capacity does not end. Please report this net.")
