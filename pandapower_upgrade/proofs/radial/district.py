"""The master of a grid with many feeders. They meet only in the voltage of their busbar, and in what lies above it.

So the search branches on the transformers and on that voltage, and solves each feeder alone.
"""

from __future__ import annotations

import heapq
from collections.abc import Collection, Hashable
from itertools import count
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pandapower_upgrade.arrays import Bools, Floats, Ints
from pandapower_upgrade.proofs.radial.feeders import TOP
from pandapower_upgrade.proofs.radial.parts import SHARED, Known, Linear, PartedProgramme
from pandapower_upgrade.search.choices import Choices
from pandapower_upgrade.search.master import CLEARLY, Cut, Master

PART_NODES, PART_GAP = 2_000, 0.15  # a part is solved to this share of the gap that is asked for
HEAVY = 2e-3  # the search branches on a column of the top that costs this share of a plan
WORTH_A_BRANCH = 0.3  # the share of a node's gap that the width of a signal's range must be worth
NARROW = 1e-4  # of a plan's cost
MAX_BOOST = 6.0
TRIALS = 4

Ranges = dict[Hashable, tuple[float, float]]  # by column or signal


class Node(NamedTuple):
    bound: float  # in the master's unit
    number: int
    ranges: Ranges
    visits: int = 0
    boost: float = 1.0  # on the price of raising a signal


def parts_of_columns(choices: Choices, columns: Ints, part_of_state: Ints) -> Ints:
    """Parts that a linked option joins are one. Columns that belong to no corridor go with the top, which is 0."""
    names, part = np.unique(np.append(TOP, part_of_state), return_inverse=True)
    member = sparse.csr_matrix((np.ones(len(columns)), (part[1:], columns)), (len(names), len(choices)))
    touches = sparse.vstack([member, abs(choices.links)]) @ sparse.diags(1.0 * (np.arange(len(choices)) != choices.one))
    touches.eliminate_zeros()
    labels = connected_components(sparse.bmat([[None, touches], [touches.T, None]]), directed=False)[1]
    labels = np.where(np.isin(labels, labels[: len(names)]), labels, 0)[-len(choices) :]
    labels[choices.one] = SHARED
    return labels


class Stated(NamedTuple):
    """The master under some rows, and what its columns stand for."""

    parted: PartedProgramme
    live: Ints  # the columns of the choices; the signals follow
    keys: list[Hashable]


class District:
    def __init__(self, master: Master, part_of_column: Ints) -> None:
        self.master, self.choices, self.progress, self.part = master, master.choices, master.progress, part_of_column
        self._numbers = count(1)
        self._open = [Node(0.0, 0, {})]
        self._known: Known = {}

    def follow(self, start: Bools | None, gap: float) -> Bools | None:
        """A selection that is likely to work. Of `start` it keeps the top, and the parts that meet the guides."""
        guides = [row._replace(upper=row.upper - CLEARLY) for row in _without_exclusions(self.master.guides)]
        stated, x = self._state(guides, {}), None
        if start is not None:
            x = np.pad(self.choices.vector(start)[stated.live], (0, len(self.master.signals)))
            stated.parted.programme.lower[self._heavy(stated, x) & (x > 0)] = 1
        if (linear := self._dive(stated)) is None:
            return None
        found = stated.parted.mend(linear, linear.x if x is None else x, gap)
        return None if found is None else self._selection(stated, found)

    def step(self) -> tuple[float, list[Bools]]:
        """Work on the nodes with the least bound until one yields a selection. Returns the least bound then."""
        unit, found = self.master.unit, None
        cutoff = self.progress.upper * (1 - self.progress.gap) * (1 + 1e-10) / unit
        while found is None and (node := self._open[0]).bound < cutoff and self.progress.remaining_s:
            stated = self._state(_without_exclusions(self.master.cuts), node.ranges)
            if (linear := stated.parted.relax()) is None:
                break
            if linear.bound > node.bound * (1 + 1e-6):
                heapq.heapreplace(self._open, node._replace(bound=linear.bound))
                if self._open[0].number != node.number or linear.bound >= cutoff:
                    continue
            if (split := stated.parted.split(linear.x) & self._heavy(stated, linear.x)).any():
                self._branch(stated.keys[(split * np.minimum(linear.x, 1 - linear.x)).argmax()], (0, 0), (1, 1))
            else:
                found = self._visit(stated, linear, cutoff)
        # The nodes leave out what costs more than the cutoff, so they prove no more than that.
        return min(self._open[0].bound, cutoff) * unit, [] if found is None else [found]

    def _visit(self, stated: Stated, linear: Linear, cutoff: float) -> Bools | None:
        """Bound the first node by parts, unless they could gain more than the gap by disagreeing on a signal."""
        node, parted, best = self._open[0], stated.parted, self.progress.upper / self.master.unit
        programme, signals = parted.programme, parted.signals
        prices = np.abs(linear.duals @ parted.weights.clip(0)) * (programme.upper > programme.lower)[signals]
        for signal in signals[prices > 0].tolist() if cutoff < np.inf else []:
            parted.narrow(signal, linear, cutoff)
        worth = prices * (programme.upper - programme.lower)[signals]
        if worth.max(initial=0) > max(best - linear.bound, NARROW * best):
            self._halve(stated, worth)
            return None
        gap = max(PART_GAP * self.progress.gap, 1e-6)
        bound, x = parted.bound(parted.boosted(linear, node.boost), gap, PART_NODES, cutoff, self._known)
        self._open[0] = node = node._replace(bound=max(node.bound, bound), visits=node.visits + 1)
        left, slope = cutoff - node.bound, parted.overshoot(linear, x)
        if left <= 0:
            heapq.heapify(self._open)
            return None
        if slope < 0:  # the price was too high
            self._open[0] = node._replace(boost=(1 + node.boost) / 2)
        if slope * (MAX_BOOST - node.boost) > left / 2:
            self._open[0] = node._replace(boost=min(node.boost + 1.5 * left / slope, MAX_BOOST))
        elif worth.max(initial=0) > WORTH_A_BRANCH * left:
            self._halve(stated, worth)
        elif node.visits > 1 and (shortfall := parted.shortfall(x)).any():  # new cuts came first
            self._halve(stated, shortfall)
        heapq.heapify(self._open)
        return self._selection(stated, x)

    def _halve(self, stated: Stated, merit: Floats) -> None:
        signal, programme = stated.parted.signals[merit.argmax()], stated.parted.programme
        low, high = programme.lower[signal], programme.upper[signal]
        self._branch(stated.keys[signal], (low, (low + high) / 2), ((low + high) / 2, high))

    def _branch(self, key: Hashable, *ranges: tuple[float, float]) -> None:
        node = self._open.pop(0)
        self._open += [Node(node.bound, next(self._numbers), node.ranges | {key: allowed}) for allowed in ranges]
        heapq.heapify(self._open)

    def _dive(self, stated: Stated) -> Linear | None:
        """The linear optimum after the dear choices on the top have been made, each the cheapest way."""
        parted = stated.parted
        linear, lower = parted.relax(), parted.programme.lower
        while linear is not None and linear.bound < np.inf:
            if not (split := parted.split(linear.x) & self._heavy(stated, linear.x)).any():
                return linear
            trials = {}
            for column in np.argsort(-linear.x * split)[: min(split.sum(), TRIALS)].tolist():
                self.progress.check_time(grace=False)
                lower[column] = 1
                trials[column], lower[column] = parted.relax(), 0
            column, linear = min(trials.items(), key=lambda trial: trial[1].bound if trial[1] else np.inf)
            lower[column] = 1
        return None

    def _heavy(self, stated: Stated, x: Floats) -> Bools:
        """The columns of the top's sites that have a dear option."""
        cost, dear = stated.parted.programme.cost, np.zeros(len(self.choices), dtype=bool)
        dear[stated.live] = ((stated.parted.part == 0) & (cost > HEAVY * (cost @ x)))[: len(stated.live)]
        return np.pad(self.choices.neighbours(dear)[stated.live], (0, len(self.master.signals)))

    def _state(self, rows: Collection[Cut], ranges: Ranges) -> Stated:
        usable = self.choices.allowed.copy()
        usable[[key for key in ranges if isinstance(key, int)]] = True
        programme, live = self.master.programme(rows, usable)
        programme.upper[: len(live)] = self.choices.allowed[live]
        keys = [*live.tolist(), *self.master.signals]
        for key, (low, high) in ranges.items():
            at = keys.index(key)
            programme.lower[at], programme.upper[at] = max(programme.lower[at], low), min(programme.upper[at], high)
        part = np.pad(self.part[live], (0, len(self.master.signals)), constant_values=SHARED)
        return Stated(PartedProgramme(programme, part, keys.index(self.choices.one), self.progress), live, keys)

    def _selection(self, stated: Stated, x: Floats) -> Bools:
        full = np.zeros(len(self.choices))
        full[stated.live] = x[: len(stated.live)]
        return self.choices.rounded(full)


def _without_exclusions(rows: dict[Hashable, Cut]) -> list[Cut]:
    """A row that excludes one selection spans all parts, and so says next to nothing to any."""
    return [row for key, row in rows.items() if not isinstance(key, bytes)]
