"""Branch and bound over the options, as Merkli et al. describe it, with either kind of relaxation at a node."""

from __future__ import annotations

import heapq
import itertools
from typing import NamedTuple

import numpy as np

from pandapower_upgrade.arrays import Bools, Floats
from pandapower_upgrade.planning.candidates import Candidates
from pandapower_upgrade.planning.central import Central
from pandapower_upgrade.planning.conic import ConicCuts
from pandapower_upgrade.planning.general import GeneralSearch
from pandapower_upgrade.planning.master import Master, Relaxed

ROUNDS_AT_ROOT, ROUNDS_AT_NODE = 30, 3
INTEGRAL = 1e-5


class Node(NamedTuple):
    bound: float
    number: int
    banned: tuple[int, ...]  # columns that are 0 here


class TreeSearch(GeneralSearch):
    """Best bound first. A cut holds everywhere, so each node inherits all that were found before it."""

    def __init__(self, candidates: Candidates, master: Master, subproblem: ConicCuts, central: Central | None) -> None:
        super().__init__(candidates, master, subproblem)
        self.central, self._numbers = central, itertools.count(1)
        self._open = [Node(0.0, 0, ())]

    def propose(self) -> tuple[float, list[Bools] | None]:
        self.activate()
        if not self._open:
            return np.inf, None
        node, point = self._open[0], list[Bools]()
        usable = self.choices.without(node.banned)
        relaxed = (
            self._relax(usable, ROUNDS_AT_NODE if node.number else ROUNDS_AT_ROOT) if usable[self.choices.one] else None
        )
        heapq.heappop(self._open)
        if usable[self.choices.one] and (relaxed is None or relaxed.bound < self.candidates.best_cost):
            point = self._split(node, usable, relaxed)
        return (self._open[0].bound if self._open else np.inf), point

    def learn(self, selected: Bools, works: bool) -> None:
        if self.central is None:
            super().learn(selected, works)
        elif not works:
            self.master.exclude(selected)

    def _relax(self, usable: Bools, rounds: int) -> Relaxed | None:
        if self.central is not None:
            return self.central.relax(usable)
        relaxed = self.master.relax(usable)
        for _ in range(rounds):
            if (
                relaxed is None
                or relaxed.bound >= self.candidates.best_cost
                or not self.subproblem.separate_at(relaxed.x)
            ):
                break
            relaxed = self.master.relax(usable)
        return relaxed

    def _split(self, node: Node, usable: Bools, relaxed: Relaxed | None) -> list[Bools]:
        """Reopen the node as two. Without a solved relaxation it is split blindly, so that nothing is passed over."""
        count, cost = len(self.study.options), self.study.options.cost
        x: Floats = np.full(count, 0.5) * usable[:count] if relaxed is None else relaxed.x[:count]
        bound = node.bound if relaxed is None else max(node.bound, self.master.rounded_up(relaxed.bound))
        undecided = usable[:count] & self.choices.contested(usable)
        doubt = np.minimum(x, 1 - x) * undecided
        selected = (x > 0.5) & undecided | usable[:count] & ~undecided
        integral = doubt.max(initial=0) < INTEGRAL and self.choices.compatible(selected)
        if integral and undecided.any() and self.candidates.is_new(selected):
            heapq.heappush(self._open, node._replace(bound=bound))  # the policy decides, and then it is solved again
            return [selected]
        if not undecided.any():
            if self.choices.compatible(selected):
                self.candidates.test(selected)
            self.progress.report(upper=self.candidates.best_cost)
            return []
        option = int(np.argmax((doubt + 1e-9) * undecided * (cost + cost.mean() + 1e-9)))
        rivals = np.flatnonzero(self.choices.neighbours(np.arange(len(self.choices)) == option))
        for banned in (rivals[rivals != option].tolist(), [option]):
            heapq.heappush(self._open, Node(bound, next(self._numbers), (*node.banned, *banned)))
        return []
