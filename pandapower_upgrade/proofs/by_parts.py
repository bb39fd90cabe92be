"""The master of a grid with many feeders. They meet only in the voltage of their busbar, and in what lies above it.

So the search branches on the transformers and on that voltage, and solves each feeder alone.
"""

from __future__ import annotations

import heapq
from collections.abc import Hashable
from itertools import count
from typing import NamedTuple

import numpy as np

from pandapower_upgrade.arrays import Bools, Floats
from pandapower_upgrade.search.loop import Proposal, Search, Step
from pandapower_upgrade.search.master import Linear
from pandapower_upgrade.search.parts import Known, PartedProgramme, Ranges

PART_NODES, PART_GAP = 2_000, 0.15  # a part is solved to this share of the gap that is asked for
WIDE_GAP = 0.05  # or of the gap that is left, up to this
WORTH_A_BRANCH = 0.3  # the share of a node's gap that the width of a signal's range must be worth
NARROW = 1e-4  # of a plan's cost
MAX_BOOST = 6.0
PATIENCE, HEADWAY = 10, 0.95  # if that many turns leave more of the gap, the whole master gets one
LARGE = 2_000  # columns; a smaller master gets its turn sooner


class Region(NamedTuple):
    bound: float  # in the master's unit
    number: int
    ranges: Ranges
    visits: int = 0
    boost: float = 1.0  # on the price of raising a signal
    narrowed_at: float = np.inf  # the cutoff at which its signals' ranges were narrowed last


class BoundByParts(Step):
    def __init__(self, search: Search) -> None:
        super().__init__(search)
        self._numbers, self._open, self._gaps = count(1), [Region(0.0, 0, {})], list[float]()
        self._known: Known = {}
        self._max_nodes = PART_NODES

    def run(self) -> Proposal | None:
        """Work on the nodes with the least bound until one yields a selection."""
        if self.master.parts is None or self._is_small() or not self._makes_headway():
            return None
        unit, found = self.master.unit, None
        cutoff = self.progress.upper * (1 - self.progress.gap) * (1 + 1e-10) / unit
        while found is None and (node := self._open[0]).bound < cutoff and self.progress.remaining_s:
            # A row that excludes one selection spans all parts, and so says next to nothing to any.
            parted = PartedProgramme(self.master, self.master.cuts.values(), node.ranges)
            if (linear := parted.relax()) is None:
                break
            if linear.bound > node.bound * (1 + 1e-6):
                heapq.heapreplace(self._open, node._replace(bound=linear.bound))
                if self._open[0].number != node.number or linear.bound >= cutoff:
                    continue
            if (split := parted.split(linear.x) & parted.heavy(linear.x)).any():
                self._branch(parted.keys[(split * np.minimum(linear.x, 1 - linear.x)).argmax()], (0, 0), (1, 1))
            else:
                found = self._visit(parted, linear, cutoff)
        # The nodes leave out what costs more than the cutoff, so they prove no more than that.
        return Proposal([] if found is None else [found], min(self._open[0].bound, cutoff) * unit)

    def _is_small(self) -> bool:
        options = self.choices.allowed[: len(self.choices.options)] & self.choices.contested(self.choices.allowed)
        return options.sum() < self.tuning.few_options

    def _makes_headway(self) -> bool:
        self._gaps.append(self.progress.upper - self.progress.lower)
        patience = PATIENCE if self.choices.allowed.sum() > LARGE else PATIENCE // 3
        if len(self._gaps) > patience and not self._gaps[-1] < HEADWAY * self._gaps[-1 - patience]:
            self._gaps.clear()
        return bool(self._gaps)

    def _visit(self, parted: PartedProgramme, linear: Linear, cutoff: float) -> Bools | None:
        """Bound the first node by parts, unless they could gain more than the gap by disagreeing on a signal."""
        node, best = self._open[0], self.progress.upper / self.master.unit
        programme, signals = parted.programme, parted.signals
        prices = np.abs(linear.duals @ parted.weights.clip(0)) * (programme.upper > programme.lower)[signals]
        if cutoff < node.narrowed_at:
            for signal in signals[prices > 0].tolist():
                parted.narrow(signal, linear, cutoff)
            ranges = {parted.keys[own]: (programme.lower[own], programme.upper[own]) for own in signals.tolist()}
            self._open[0] = node = node._replace(
                ranges=node.ranges | ranges, narrowed_at=cutoff if prices.any() else np.inf
            )
        worth = prices * (programme.upper - programme.lower)[signals]
        if worth.max(initial=0) > max(best - linear.bound, NARROW * best):
            self._halve(parted, worth)
            return None
        gap = max(PART_GAP * max(self.progress.gap, min(1 - node.bound / best, WIDE_GAP)), 1e-6)
        bound, x = parted.bound(parted.boosted(linear, node.boost), gap, self._max_nodes, cutoff, self._known)
        if not all(found.finished for _, found in self._known.values()):
            self._max_nodes = min(int(1.2 * self._max_nodes), 4 * PART_NODES)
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
            self._halve(parted, worth)
        elif node.visits > 1 and (shortfall := parted.shortfall(x)).any():  # new cuts came first
            self._halve(parted, shortfall)
        heapq.heapify(self._open)
        return parted.selection(x)

    def _halve(self, parted: PartedProgramme, merit: Floats) -> None:
        signal, programme = parted.signals[merit.argmax()], parted.programme
        low, high = programme.lower[signal], programme.upper[signal]
        middle = (low + high) / 2
        self._branch(parted.keys[signal], (low, middle), (middle, high))

    def _branch(self, key: Hashable, *ranges: tuple[float, float]) -> None:
        node = self._open.pop(0)
        at = np.inf if isinstance(key, int) else node.narrowed_at
        self._open += [
            Region(node.bound, next(self._numbers), node.ranges | {key: own}, narrowed_at=at) for own in ranges
        ]
        heapq.heapify(self._open)
