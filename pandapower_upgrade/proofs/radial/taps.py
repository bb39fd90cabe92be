"""Where the tap controllers of one corridor can come to rest."""

from __future__ import annotations

from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np

from pandapower_upgrade.grid.circuit import TOLERANCE
from pandapower_upgrade.grid.regulators.controls import Controls
from pandapower_upgrade.grid.regulators.taps import Taps

MAX_RESTS = 400
ANY_RATIO = 0.01, 100.0  # squared, of a tap without ends
# Rows that agree on these move together.
_BAND = ("node", "continuous", "lower", "upper")
_STEPLESS = ("gain", "start", "tap_min", "tap_max", "neutral", "step", "inverse", "raises")


class Rest(NamedTuple):
    positions: tuple[float, ...]  # by row
    bands: tuple[tuple[int, float, float], ...]  # nodes, and the voltages between which they then lie
    stretch: tuple[float, float] = (1.0, 1.0)  # see `Tree`
    moves: float = 0  # from the start, in the direction that raises the voltage
    edge: float = np.nan  # of the band: one step earlier, the voltage lay beyond it


def rests(controls: Controls, taps: Taps, rows: list[int], alone_at_parent: bool, roots: set[int]) -> list[Rest] | None:
    """For the rows of `Taps` that act on a corridor in one state. None if the model cannot hold them all.

    `alone_at_parent` says that the corridor has no other branches, and all taps lie at its parent's end.
    """
    if len(set(taps.element[rows].tolist())) < len(rows):
        return None  # two controllers share a tap
    groups: dict[tuple, list[int]] = {}
    for row in rows:
        room = sorted(taps.raises[row] * (np.array([taps.tap_min[row], taps.tap_max[row]]) - taps.start[row]))
        own = [getattr(taps, name)[row] for name in _BAND + _STEPLESS * bool(taps.continuous[row])]
        # pandapower leaves a tap alone if its bus holds a source, so there each may do as it likes.
        own += [controls.acts[:, taps.controller[row]].tobytes(), row if taps.node[row] in roots else -1]
        groups.setdefault((*room, *own), []).append(row)
    each = []
    for (down, up, *_), group in groups.items():
        if not down <= 0 <= up:  # NaN too
            return None
        row = group[0]
        # A controller that has finished on a lower level does not answer what the others do later.
        settles = controls.acts[-1, taps.controller[row]] and taps.node[row] not in roots
        low, high = (taps.lower[row] - TOLERANCE, taps.upper[row] + TOLERANCE) if settles else (0.0, np.inf)
        if taps.continuous[row]:
            if len(groups) > 1 or not alone_at_parent or taps.step[row].imag or not settles:
                return None
            found = [(0.0, low, high, _stretch(taps, row))]
            found += [(up, 0.0, low + 2 * TOLERANCE, (1.0, 1.0))] * bool(np.isfinite(up))
            found += [(down, high - 2 * TOLERANCE, np.inf, (1.0, 1.0))] * bool(np.isfinite(down))
        elif down % 1 == up % 1 == 0:
            steps = np.arange(down, up + 1).tolist()
            found = [(k, low if k < up else 0.0, high if k > down else np.inf, (1.0, 1.0)) for k in steps]
        else:
            return None  # whole steps lead past the end
        each.append([(group, *rest) for rest in found])
    if prod(map(len, each)) > MAX_RESTS:
        return None
    return [_joined(taps, rows, combination) for combination in product(*each)]


def _stretch(taps: Taps, row: int) -> tuple[float, float]:
    ends = np.array([taps.tap_min[row], taps.tap_max[row]])
    if not np.isfinite(ends).all():
        return ANY_RATIO
    low, high = sorted(np.abs(taps.ratio(row, ends)) ** 2)
    return low, high


def _joined(taps: Taps, rows: list[int], combination: tuple) -> Rest:
    position = {row: taps.start[row] + moves * taps.raises[row] for group, moves, *_ in combination for row in group}
    bands = tuple((int(taps.node[group[0]]), low, high) for group, _, low, high, _ in combination)
    moves = sum(moves for _, moves, *_ in combination) / len(combination)
    row, edge = rows[0], np.nan
    if len(combination) == 1 and moves and not taps.continuous[row] and bands[0][1:] != (0, np.inf):
        edge = taps.lower[row] + TOLERANCE if moves > 0 else taps.upper[row] - TOLERANCE
    return Rest(tuple(position[row] for row in rows), bands, combination[0][-1], moves, edge)
