"""The steps of the dynamic programme. Each makes a table of labels from one or two others.

A label holds the least cost of the plans that it stands for, and the hull of what they ask for. So each plan has a
path through the tables that costs no more than it does, however labels are merged. A sweep down then finds the least
cost of completing each label, and the voltages at which that can happen. The next sweep up follows only the arcs that
can still beat the best plan, and splits each label further.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pandapower_upgrade.arrays import Bools, Floats, Ints, starts
from pandapower_upgrade.kernels import labels
from pandapower_upgrade.kernels.boxes import ROUNDING
from pandapower_upgrade.proofs.radial.alternative import Alternative

# For each case, a label has ranges as in `kernels.labels`: of v at its node, and at the hub that splits lead to; of
# the P and Q that it draws from its node; and of those that it draws in all.
V, HUB_V, VS, FLOW, TOTAL, WIDTH = slice(0, 2), slice(2, 4), slice(0, 4), slice(4, 8), slice(8, 12), 12
NOTHING = np.array([0, 100.0, 0, 100, *[0] * 8])  # asks for nothing
TO_NODE, TO_HUB, TO_SOURCE = range(3)  # what feeds a corridor
FINEST, USUAL, COARSER = 1e-6, 3e-5, 2.5  # tolerances of merging, in squared voltage
NEAR = 0.01  # labels that cost this share more than the bound are merged more freely


class TooLarge(Exception):
    """More arcs than a sweep may have."""


class Sweep(NamedTuple):
    alternatives: Sequence[Alternative]  # one for each case
    weights: Floats  # nodes × cases × WIDTH: what a difference in each range is worth, in squared voltage
    bound: float  # from the last sweep
    cutoff: float
    width: int  # labels in a table
    most_arcs: int


class Table:
    """By itself, labels that never change: the states of a corridor, or the absence of a subtree."""

    def __init__(self, cost: Sequence[float] = (0.0,), tags: Sequence[tuple[int, int]] = ((0, 0),)) -> None:
        self.cost = np.array(cost, dtype=float)
        self.tags = np.array(tags, dtype=np.int64).reshape(-1, 2)  # bits of the decisions made for, and against
        self.first = np.arange(len(self.cost) + 1)  # of the labels into which each one of the last sweep was split
        self.ranges, self.rest, self.window = np.zeros((0, 0, WIDTH)), 0 * self.cost, np.zeros((0, 0, 4))
        self.inputs: tuple[Table, ...] = ()

    def up(self, sweep: Sweep) -> None:
        self.ranges = np.tile(NOTHING, (len(self.cost), len(sweep.alternatives), 1))

    def forget(self) -> None:
        """Before a sweep down: no label has a completion yet."""
        self.rest, self.window = np.full(len(self.cost), np.inf), np.full((*self.ranges.shape[:2], 4), -np.inf)

    def down(self, sweep: Sweep) -> None:
        """Pass completions on to the inputs."""

    def completed(self, label: Ints, rest: Floats, window: Floats) -> None:
        np.minimum.at(self.rest, label, rest)
        size = 4 * window.shape[1]
        labels.hulls(np.ascontiguousarray(window).reshape(-1, size), label, self.window.reshape(-1, size))

    def cheapest(self, label: int) -> list[tuple[Table, int]]:
        """The labels of the inputs from which this one is best made."""
        return []


class Either(Table):
    def __init__(self, inputs: Sequence[Table]) -> None:
        super().__init__()
        self.inputs, self._start = tuple(inputs), starts([])

    def up(self, sweep: Sweep) -> None:
        self._start = starts([len(table.cost) for table in self.inputs])
        firsts = [table.first[:-1] + start for table, start in zip(self.inputs, self._start, strict=False)]
        self.first = np.concatenate([*firsts, self._start[-1:]])
        self.cost, self.tags, self.ranges = (
            np.concatenate([getattr(table, name) for table in self.inputs]) for name in ("cost", "tags", "ranges")
        )

    def down(self, sweep: Sweep) -> None:
        for table, start, stop in zip(self.inputs, self._start, self._start[1:], strict=False):
            table.completed(np.arange(stop - start), self.rest[start:stop], self.window[start:stop])

    def cheapest(self, label: int) -> list[tuple[Table, int]]:
        number = int(np.searchsorted(self._start, label, side="right")) - 1
        return [(self.inputs[number], label - self._start[number])]


class Both(Table):
    """Two subtrees at one node."""

    def __init__(self, left: Table, right: Table, node: int) -> None:
        super().__init__()
        self.inputs, self.node, self.open_bits = (left, right), node, 0
        self.arcs: Ints | None = None  # 3 × arcs: a label of each input, and the one that they lead to
        self.work, self._tolerance, self._cheapest = 0, FINEST, np.zeros((0, 2), dtype=np.int64)

    def _ranges(self, sweep: Sweep, left: Ints, right: Ints, window: Floats) -> tuple[Floats, Floats]:
        """Of each arc within its window, and the window that it leaves its inputs."""
        ranges, other = self.inputs[0].ranges[left], self.inputs[1].ranges[right]
        ranges[:, :, VS] = np.minimum(np.minimum(ranges[:, :, VS], other[:, :, VS]), window)
        ranges[:, :, 4:] += other[:, :, 4:]
        return ranges, ranges[:, :, VS]

    def up(self, sweep: Sweep) -> None:
        (one, two), cases = self.inputs, len(sweep.alternatives)
        if self.arcs is None:
            spans, old = np.array([[0], [len(one.cost)], [0], [len(two.cost)]]), np.zeros(1, dtype=np.int64)
        else:
            left, right, old = self.arcs
            spans = np.array([one.first[left], one.first[left + 1], two.first[right], two.first[right + 1]])
        counts = (spans[1] - spans[0]) * (spans[3] - spans[2])
        if (total := int(counts.sum())) > sweep.most_arcs:
            raise TooLarge
        arc, self.work = np.repeat(np.arange(len(counts)), counts), total
        left, right = np.divmod(np.arange(total) - starts(counts)[arc], (spans[3] - spans[2])[arc])
        left, right, old = left + spans[0, arc], right + spans[2, arc], old[arc]
        cost, tags = one.cost[left] + two.cost[right], one.tags[left] | two.tags[right]
        kept = np.flatnonzero((cost + self.rest[old] <= sweep.cutoff) & (tags[:, 0] & tags[:, 1] == 0))
        tags &= self.open_bits
        kept = kept[np.lexsort((cost[kept], *tags[kept].T, old[kept]))]
        window = np.tile(NOTHING[VS], (len(self.rest), cases, 1))  # new cases have none
        window[: len(self.window), : self.window.shape[1]] = self.window
        ranges = self._ranges(sweep, left[kept], right[kept], window[old[kept]])[0]
        fits = _fit(ranges)
        left, right, old, cost, tags = (values[kept[fits]] for values in (left, right, old, cost, tags))
        ranges = ranges[fits].reshape(len(cost), cases * WIDTH)
        group = np.cumsum(np.diff(np.column_stack([old, tags]), axis=0, prepend=-1).any(axis=1), dtype=np.int64)
        near = NEAR * max(sweep.bound, 0.3 * sweep.cutoff if sweep.cutoff < np.inf else 0)
        slack = (cost + self.rest[old] - sweep.bound).clip(0) / (near if near and self.arcs is not None else np.inf)
        label = self._merged(ranges, sweep.weights[self.node].ravel(), group, 1 + slack**2, sweep.width)
        founders = np.flatnonzero(np.diff(np.maximum.accumulate(label), prepend=-1))
        self._cheapest = np.column_stack([left[founders], right[founders]])
        self.first = np.searchsorted(old[founders], np.arange(len(self.rest) + 1))
        self.cost, self.tags, self.arcs, hulls = (
            cost[founders],
            tags[founders],
            np.array([left, right, label]),
            ranges[founders],
        )
        labels.hulls(ranges, label, hulls)
        self.ranges = hulls.reshape(len(founders), cases, WIDTH)

    def _merged(self, ranges: Floats, weights: Floats, group: Ints, laxity: Floats, width: int) -> Ints:
        if len(group) < 2:
            return np.arange(len(group))
        spread, self._tolerance = (
            np.ptp(ranges, axis=0) * weights,
            min(max(self._tolerance / COARSER**3, FINEST), USUAL),
        )
        telling = np.argsort(-spread)[: np.count_nonzero(spread > self._tolerance)]
        features, most = np.ascontiguousarray(ranges[:, telling] * weights[telling]), int(group[-1]) + width
        while not len(label := labels.merge(features, group, self._tolerance * laxity, most)):
            self._tolerance *= COARSER
        return label

    def down(self, sweep: Sweep) -> None:
        assert self.arcs is not None
        (one, two), (left, right, label) = self.inputs, self.arcs
        left, right, label = arcs = self.arcs[:, one.cost[left] + two.cost[right] + self.rest[label] <= sweep.cutoff]
        ranges, window = self._ranges(sweep, left, right, self.window[label])
        left, right, label = self.arcs = arcs[:, fits := _fit(ranges)]
        one.completed(left, two.cost[right] + self.rest[label], window[fits])
        two.completed(right, one.cost[left] + self.rest[label], window[fits])

    def cheapest(self, label: int) -> list[tuple[Table, int]]:
        return list(zip(self.inputs, self._cheapest[label].tolist(), strict=True))


class Fed(Both):
    """A subtree through its corridor. The second input has the corridor's states."""

    def __init__(self, below: Table, states: Table, offered: Ints, node: int, above: int, way: int) -> None:
        super().__init__(below, states, above)
        self.offered, self.child, self.way = offered, node, way  # each label of `states` is a range of offered states
        self.cell = np.zeros((0, 2))  # for the first cases, the range to which the search confines the child's v

    def voltages(self) -> Floats:
        """For each case, the range of the child's v on the paths that are left."""
        return self.inputs[0].window[:, :, V].max(axis=0, initial=-np.inf)

    def _ranges(self, sweep: Sweep, left: Ints, right: Ints, window: Floats) -> tuple[Floats, Floats]:
        ranges, inner = self.inputs[0].ranges[left], window.copy()
        ranges[:, :, HUB_V] = np.minimum(ranges[:, :, HUB_V], window[:, :, HUB_V])
        ranges[:, : len(self.cell), V] = np.minimum(ranges[:, : len(self.cell), V], self.cell)
        if self.way == TO_HUB:
            above = ranges[:, :, HUB_V]
        else:
            above = window[:, :, V] if self.way == TO_NODE else np.broadcast_to(NOTHING[V], window[:, :, V].shape)
        below, found = ranges[:, :, [0, 1, 4, 5, 6, 7]], np.empty_like(ranges)
        for case, own in enumerate(sweep.alternatives):
            states, arrays = own.feeders.origin.searchsorted(self.offered)[right], (own.tree, *own.view[:2])
            found[:, case] = labels.feed(*arrays, self.child, states, below[:, case].copy(), above[:, case].copy())
        if self.way == TO_SOURCE:
            ranges[:, :, TOTAL] += ranges[:, :, [5, 4, 7, 6]]
        else:
            ranges[:, :, TOTAL] += found[:, :, 6:10]
        if self.way == TO_NODE:
            ranges[:, :, V], ranges[:, :, FLOW] = found[:, :, :2], found[:, :, 2:6]
        else:
            ranges[:, :, V], ranges[:, :, FLOW] = np.where(found[:, :, :2] > -np.inf, window[:, :, V], -np.inf), 0
        if self.way == TO_HUB:
            ranges[:, :, HUB_V] = found[:, :, :2]
        inner[:, :, V] = found[:, :, 10:]
        inner[:, :, HUB_V] = ranges[:, :, HUB_V]
        return ranges, inner


class Arrived(Both):
    """Labels that have reached a node of which more is known: it is their hub, or a source."""

    def __init__(self, below: Table, nothing: Table, node: int, is_source: bool) -> None:
        super().__init__(below, nothing, node)
        self.is_source = is_source

    def _ranges(self, sweep: Sweep, left: Ints, right: Ints, window: Floats) -> tuple[Floats, Floats]:
        ranges = self.inputs[0].ranges[left]
        box = np.array([own.view.boxes.node[self.node, 0] for own in sweep.alternatives]) * [-1, 1]
        v = np.minimum(np.minimum(ranges[:, :, V], ranges[:, :, HUB_V]), box)
        if self.is_source:
            ranges[:] = np.where((v.sum(axis=2) < -ROUNDING)[:, :, None], -np.inf, NOTHING)
        else:
            ranges[:, :, V] = v = np.minimum(v, window[:, :, V])
            ranges[:, :, HUB_V], ranges[:, :, FLOW] = NOTHING[V], ranges[:, :, TOTAL]
        return ranges, np.tile(v, 2)


def _fit(ranges: Floats) -> Bools:
    return np.minimum(ranges[:, :, 0] + ranges[:, :, 1], ranges[:, :, 2] + ranges[:, :, 3]).min(axis=1) >= -ROUNDING
