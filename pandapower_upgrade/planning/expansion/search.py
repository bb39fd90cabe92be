"""Lift-and-branch-and-bound (Mareček et al.): branch on a cheap relaxation, and lift only the nodes that stay open."""

from __future__ import annotations

import heapq
import itertools
from typing import NamedTuple, Protocol

import numpy as np

from pandapower_upgrade.arrays import Bools, Floats
from pandapower_upgrade.errors import SolverError
from pandapower_upgrade.planning.expansion.rules import Rules
from pandapower_upgrade.planning.expansion.selections import Record, Selections
from pandapower_upgrade.planning.master import Relaxed

INTEGRAL = 1e-4
ROUNDING_INTERVAL = 25  # nodes between two guesses, since an AC solution costs as much as many nodes
THRESHOLDS = (0.5, 0.01)


def check_bound(bound: float, cost: float) -> None:
    if cost < np.inf and bound > cost + 1e-4 * (abs(cost) + 1):
        raise SolverError("A plan that works costs less than the proven bound. Please report this net.")


class Relaxation(Protocol):
    def bound(self, usable: Bools, cutoff: float) -> Relaxed | None:
        """With the other columns at 0. It may stop at the cutoff. None if the solver failed."""


class Node(NamedTuple):
    bound: float
    number: int
    usable: Bools
    relaxed: Relaxed | None = None  # the parent's solution, where it is this node's too
    branch: tuple[int, int, float] | None = None  # side, option, and how far that moved it


class LiftAndBranch:
    """Best bound first. Whatever is dropped leaves its bound in `floor`, so the reported bound covers it."""

    def __init__(self, selections: Selections, rules: Rules, relaxation: Relaxation) -> None:
        self.selections, self.rules, self.relaxation = selections, rules, relaxation
        self.progress, self.choices, self.count = selections.progress, rules.choices, rules.count
        self.lower, self.floor, self.nodes = -np.inf, np.inf, 0
        self._numbers = itertools.count()
        self._open: list[Node] = []
        self._decided: list[tuple[float, int, Record]] = []  # they wait for a higher order
        self._gains, self._moves = np.zeros((2, 2, self.count))  # pseudo-costs, by side and option
        self._screened: set[bytes] = set()
        self._polished: Record | None = None
        self._guide: Floats = np.full(self.count, 0.5)
        self._push(-np.inf, self.choices.allowed)

    @property
    def cutoff(self) -> float:
        best = self.selections.best_cost
        return best - self.progress.gap * abs(best) if best < np.inf else best

    def begin(self) -> None:
        if self.rules.admits(first := self.rules.first()):
            self.selections.price(first)

    def propose(self) -> tuple[float, list[Bools] | None]:
        guesses: list[Bools] | None = []
        if self._open and self._open[0].bound < self.cutoff:
            guesses = self._branch(heapq.heappop(self._open))
        elif self._decided and self._decided[0][0] < self.cutoff:
            bound, _, record = heapq.heappop(self._decided)
            self._lift(bound, record)
        else:
            guesses = None
        self.lower = min([self.floor, *(queue[0][0] for queue in (self._open, self._decided) if queue)])
        return self.lower, guesses

    def examine(self, point: list[Bools]) -> float:
        for selected in point:
            self._try(selected)
        while (best := self.selections.best) is not self._polished and best is not None:
            self._polished = best
            admitted = filter(self.rules.admits, self.rules.neighbours(best.selected, self._guide))
            fresh = (selected for selected in admitted if selected.tobytes() not in self._screened)
            any(map(self._try, itertools.islice(fresh, self.rules.patience)))
        return self.selections.best_cost

    def _try(self, selected: Bools) -> bool:
        """Whether it is the new best plan. The relaxation is asked first where that is quicker."""
        if (key := selected.tobytes()) in self._screened or not self.rules.admits(selected):
            return False
        self._screened.add(key)
        before = self.selections.best_cost
        if not self.selections.policy.is_fast and key not in self.selections.records:
            relaxed = self._relax(self.choices.vector(selected) > 0, before)
            if relaxed is not None and relaxed.bound >= before:
                return False
        return self.selections.price(selected).cost < before

    def _relax(self, usable: Bools, cutoff: float) -> Relaxed | None:
        fixed = self.selections.fixed_cost
        relaxed = self.relaxation.bound(usable, cutoff - fixed)
        return None if relaxed is None else relaxed._replace(bound=relaxed.bound + fixed)

    def _push(self, bound: float, usable: Bools, relaxed: Relaxed | None = None, branch: tuple | None = None) -> None:
        if (narrowed := self.rules.narrowed(usable)) is not None:
            kept = relaxed if relaxed is not None and relaxed.x[~narrowed].max(initial=0) < INTEGRAL else None
            heapq.heappush(self._open, Node(bound, next(self._numbers), narrowed, kept, branch))

    def _branch(self, node: Node) -> list[Bools]:
        """Without a solved relaxation the node is split blindly, so that nothing is passed over."""
        usable, relaxed = node.usable, node.relaxed
        undecided = usable[: self.count] & self.choices.contested(usable)
        if relaxed is None and (undecided.any() or not self.selections.policy.is_fast):
            relaxed = self._relax(usable, self.cutoff)
        bound = node.bound if relaxed is None else max(node.bound, relaxed.bound)
        self._learn(node, bound)
        if bound >= self.cutoff:
            self.floor = min(self.floor, bound)
            return []
        if not undecided.any():
            self._decide(bound, usable[: self.count])
            return []
        x: Floats = np.where(usable[: self.count], 0.5, 0.0)
        if relaxed is not None:
            x, dear = relaxed.x[: self.count].clip(0, 1), usable & (relaxed.bound + relaxed.extra_cost >= self.cutoff)
            self.floor = min(self.floor, relaxed.bound + relaxed.extra_cost[dear].min(initial=np.inf))
            usable = usable & ~dear
        if (narrowed := self.rules.narrowed(usable)) is not None:
            self._split(bound, narrowed, x, relaxed)
        return self._guesses(x, is_new=node.relaxed is None)

    def _split(self, bound: float, usable: Bools, x: Floats, relaxed: Relaxed | None) -> None:
        undecided = usable[: self.count] & self.choices.contested(usable)
        if children := self.rules.split(usable, x):
            for child in children:
                self._push(bound, child, relaxed)
        elif undecided.any():
            option = self._option(x, undecided)
            alone = np.arange(len(usable)) == option
            for side, banned in enumerate((alone, self.choices.neighbours(alone) & ~alone)):
                self._push(bound, usable & ~banned, relaxed, (side, option, abs(side - x[option])))
        else:
            self._push(bound, usable)

    def _guesses(self, x: Floats, is_new: bool) -> list[Bools]:
        if not self.nodes:
            self._guide = x
        due = self.nodes % ROUNDING_INTERVAL == 0
        self.nodes += 1
        if is_new and (due or np.minimum(x, 1 - x).max() < INTEGRAL):
            return [self.rules.rounded(x, threshold) for threshold in THRESHOLDS]
        return []

    def _learn(self, node: Node, bound: float) -> None:
        if node.branch is not None and node.branch[2] > INTEGRAL:
            side, option, moved = node.branch
            if np.isfinite(gain := min(bound, self.selections.best_cost) - node.bound):
                self._gains[side, option] += max(gain, 0)
                self._moves[side, option] += moved

    def _option(self, x: Floats, undecided: Bools) -> int:
        """The one that promises to raise the bound most on both sides, going by earlier branchings."""
        usual = (self._gains.sum(axis=1, keepdims=True) + 1e-12) / (self._moves.sum(axis=1, keepdims=True) + 1e-12)
        rates = np.where(self._moves > 0, self._gains / np.maximum(self._moves, 1e-12), usual)
        score = ((rates / usual + 1e-3) * (np.array([x, 1 - x]) + 1e-9)).prod(axis=0)
        return int(np.argmax(np.where(undecided, score, -1)))

    def _decide(self, bound: float, selected: Bools) -> None:
        if not self.rules.admits(selected):
            return
        record = self.selections.price(selected)
        check_bound(bound, record.cost)
        if (bound := max(bound, record.bound)) >= self.cutoff:
            self.floor = min(self.floor, bound)
        else:
            self._lift(bound, record)

    def _lift(self, bound: float, record: Record) -> None:
        if self.selections.lift(record):
            heapq.heappush(self._decided, (max(bound, record.bound), next(self._numbers), record))
        else:
            self.floor = min(self.floor, max(bound, record.bound))
