"""From voltages to the monitored quantities, and from those to violations."""

from __future__ import annotations

import numpy as np

from pandapower_upgrade.arrays import Bools, Complexes, Floats, Ints
from pandapower_upgrade.kernels.compiling import kernel


@kernel
def measure_buses(values: Floats, voltage: Floats, pivot_of_bus: Ints, dead: Bools) -> None:
    for bus in range(len(pivot_of_bus)):
        pivot = pivot_of_bus[bus]
        vm, re, im = values[bus], voltage[0, pivot], voltage[1, pivot]
        alive = np.nan if dead[pivot] else 1.0
        for lane in range(len(vm)):
            vm[lane] = alive * np.sqrt(re[lane] ** 2 + im[lane] ** 2)


@kernel
def measure_branches(
    values: Floats,
    voltage: Floats,
    states: Ints,
    ends: Ints,
    y: Complexes,
    rating: Floats,
    by_power: Bools,
    monitor: Ints,
) -> None:
    """Raise each branch's row of `values` to its loading, the larger of its two ends'."""
    for state in states:
        if monitor[state] < 0:
            continue
        loading = values[monitor[state]]
        f_re, f_im = voltage[0, ends[state, 0]], voltage[1, ends[state, 0]]
        t_re, t_im = voltage[0, ends[state, 1]], voltage[1, ends[state, 1]]
        ff, ft = y[state, 0] * (1 / rating[state, 0]), y[state, 1] * (1 / rating[state, 0])
        tf, tt = y[state, 2] * (1 / rating[state, 1]), y[state, 3] * (1 / rating[state, 1])
        power = 1.0 if by_power[state] else 0.0
        for lane in range(len(loading)):
            a, b, c, d = f_re[lane], f_im[lane], t_re[lane], t_im[lane]
            at_from = (ff.real * a - ff.imag * b + ft.real * c - ft.imag * d) ** 2
            at_from += (ff.real * b + ff.imag * a + ft.real * d + ft.imag * c) ** 2
            at_to = (tf.real * a - tf.imag * b + tt.real * c - tt.imag * d) ** 2
            at_to += (tf.real * b + tf.imag * a + tt.real * d + tt.imag * c) ** 2
            at_from *= 1 + power * (a * a + b * b - 1)
            at_to *= 1 + power * (c * c + d * d - 1)
            loading[lane] = max(loading[lane], np.sqrt(max(at_from, at_to)))


def screen(
    values: Floats, lower: Floats, upper: Floats, needed: Bools, solved: Bools, tolerance: float
) -> tuple[Ints, Ints, Floats]:
    """The monitors and scenarios that pass a limit, and each scenario's stress.

    `needed` marks the buses, which come first, that must not be NaN. The stress is the largest excess over the upper
    voltage limits, the lower ones and the loading limits; it is negative where there is room.
    """
    stress, hits = np.full((3, values.shape[1]), -np.inf), np.empty(len(values), dtype=np.int64)
    most = _count(values, lower, upper, len(needed), tolerance, stress, hits)
    monitors, lanes = np.empty(most, dtype=np.int64), np.empty(most, dtype=np.int64)
    found = _collect(values, lower, upper, needed, solved, tolerance, hits, monitors, lanes)
    return monitors[:found], lanes[:found], stress


@kernel
def _count(
    values: Floats, lower: Floats, upper: Floats, buses: int, tolerance: float, stress: Floats, hits: Ints
) -> int:
    """Only counts, in loops plain enough for vector instructions."""
    count, total = values.shape[1], 0
    for monitor in range(len(values)):
        row, low, high, found = values[monitor], lower[monitor], upper[monitor], 0
        over, under = stress[0 if monitor < buses else 2], stress[1]
        for lane in range(count):
            above = row[lane] - high
            over[lane] = above if above > over[lane] else over[lane]
            found += not above <= tolerance
        for lane in range(count if low > -np.inf else 0):
            below = low - row[lane]
            under[lane] = below if below > under[lane] else under[lane]
            found += below > tolerance
        hits[monitor], total = found, total + found
    return total


@kernel
def _collect(
    values: Floats,
    lower: Floats,
    upper: Floats,
    needed: Bools,
    solved: Bools,
    tolerance: float,
    hits: Ints,
    monitors: Ints,
    lanes: Ints,
) -> int:
    count, at = values.shape[1], 0
    for monitor in range(len(values)):
        if hits[monitor]:
            must = monitor < len(needed) and needed[monitor]
            for lane in range(count):
                above, below = values[monitor, lane] - upper[monitor], lower[monitor] - values[monitor, lane]
                if solved[lane] & ((above > tolerance) | (below > tolerance) | (must & (above != above))):
                    monitors[at], lanes[at] = monitor, lane
                    at += 1
    return at
