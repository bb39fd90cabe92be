"""Branch and bound over the options, for any objective and with any relaxation at a node."""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pandapower_upgrade.arrays import Bools, Floats
from pandapower_upgrade.search.master import Relaxed
from pandapower_upgrade.search.rules import Rules

INTEGRAL = 1e-4
ROUNDING_INTERVAL = 25  # nodes between two guesses, since an AC solution costs as much as many nodes
THRESHOLDS = (0.5, 0.01)

# From the usable columns and the cutoff, at which it may stop. None if the solver failed.
Relax = Callable[[Bools, float], Relaxed | None]


class Fixing(NamedTuple):
    side: int
    option: int
    moved: float  # from its value in the parent's relaxation


class Node(NamedTuple):
    bound: float
    number: int
    usable: Bools
    relaxed: Relaxed | None = None  # the parent's solution, where it is this node's too
    branch: Fixing | None = None


class BranchTree:
    """Best bound first. Whatever is dropped leaves its bound in `floor`, so that `lower` covers it."""

    def __init__(
        self,
        rules: Rules,
        relax: Relax,
        decide: Callable[[float, Bools], float],
        relaxes_leaves: bool,
        rounded_up: Callable[[float], float] = float,
    ) -> None:
        """`decide` takes over a fully decided selection and its bound, and returns the bound to leave in `floor`."""
        self.rules, self.choices, self.count = rules, rules.choices, rules.count
        self._relax, self._decide, self._relaxes_leaves, self._rounded_up = relax, decide, relaxes_leaves, rounded_up
        self.floor = np.inf
        self.root_x: Floats = np.full(self.count, 0.5)
        self._open: list[Node] = []
        self._numbers, self._branched = itertools.count(), 0
        self._gains, self._moves = np.zeros((2, 2, self.count))  # pseudo-costs, by side and option
        self._guessed: set[bytes] = set()
        self._push(-np.inf, self.choices.allowed)

    @property
    def lower(self) -> float:
        """It holds between steps, but not after one was cut short."""
        return min(self.floor, self._open[0].bound) if self._open else self.floor

    def step(self, cutoff: float) -> list[Bools] | None:
        """Work on the next node, and return the selections that it suggests. None if no node is below the cutoff."""
        if not self._open or self._open[0].bound >= cutoff:
            return None
        node = heapq.heappop(self._open)
        usable, relaxed, is_leaf = node.usable, node.relaxed, not self._undecided(node.usable).any()
        if relaxed is None and (self._relaxes_leaves or not is_leaf):
            relaxed = self._relax(usable, cutoff)
        bound = node.bound if relaxed is None else max(node.bound, self._rounded_up(relaxed.bound))
        self._learn(node, min(bound, cutoff))
        if bound < cutoff and not is_leaf:
            return self._branch(node._replace(bound=bound, branch=None), relaxed, cutoff)
        if bound < cutoff:
            bound = self._decide(bound, usable[: self.count]) if self.rules.admits(usable[: self.count]) else np.inf
        self.floor = min(self.floor, bound)
        return []

    def _branch(self, node: Node, relaxed: Relaxed | None, cutoff: float) -> list[Bools]:
        """Without a solved relaxation the node is split blindly, so that nothing is passed over."""
        usable, x, guesses = node.usable, np.where(node.usable[: self.count], 0.5, 0.0), []
        if relaxed is not None:
            x, dear = relaxed.x[: self.count].clip(0, 1), usable & (relaxed.bound + relaxed.extra_cost >= cutoff)
            self.floor = min(self.floor, self._rounded_up(relaxed.bound + relaxed.extra_cost[dear].min(initial=np.inf)))
            usable = usable & ~dear
        if not self._branched:
            self.root_x = x
        integral = np.minimum(x, 1 - x).max() < INTEGRAL
        if node.relaxed is None and (integral or self._branched % ROUNDING_INTERVAL == 0):
            guesses = self._guesses(x)
        self._branched += 1
        if integral and guesses:  # the policy judges it, which may bring cuts, and then the node is solved again
            self._push(node.bound, usable)
        elif (narrowed := self.rules.narrowed(usable)) is not None:
            self._split(node.bound, narrowed, x, relaxed)
        return guesses

    def _split(self, bound: float, usable: Bools, x: Floats, relaxed: Relaxed | None) -> None:
        if children := self.rules.split(usable, x):
            for child in children:
                self._push(bound, child, relaxed)
        elif (undecided := self._undecided(usable)).any():
            option = self._option(x, undecided)
            alone = np.arange(len(usable)) == option
            for side, banned in enumerate((alone, self.choices.neighbours(alone) & ~alone)):
                self._push(bound, usable & ~banned, relaxed, Fixing(side, option, abs(side - x[option])))
        else:
            self._push(bound, usable)

    def _push(self, bound: float, usable: Bools, relaxed: Relaxed | None = None, branch: Fixing | None = None) -> None:
        if (narrowed := self.rules.narrowed(usable)) is not None:
            kept = relaxed if relaxed is not None and relaxed.x[~narrowed].max(initial=0) < INTEGRAL else None
            heapq.heappush(self._open, Node(bound, next(self._numbers), narrowed, kept, branch))

    def _undecided(self, usable: Bools) -> Bools:
        return usable[: self.count] & self.choices.contested(usable)

    def _guesses(self, x: Floats) -> list[Bools]:
        rounded = {(guess := self.rules.rounded(x, threshold)).tobytes(): guess for threshold in THRESHOLDS}
        fresh = [guess for key, guess in rounded.items() if key not in self._guessed and self.rules.admits(guess)]
        self._guessed.update(rounded)
        return fresh

    def _learn(self, node: Node, bound: float) -> None:
        if node.branch is not None and node.branch.moved > INTEGRAL and np.isfinite(gain := bound - node.bound):
            self._gains[node.branch[:2]] += max(gain, 0)
            self._moves[node.branch[:2]] += node.branch.moved

    def _option(self, x: Floats, undecided: Bools) -> int:
        """The one that promises to raise the bound most on both sides, going by earlier branchings."""
        usual = (self._gains.sum(axis=1, keepdims=True) + 1e-12) / (self._moves.sum(axis=1, keepdims=True) + 1e-12)
        rates = np.where(self._moves > 0, self._gains / np.maximum(self._moves, 1e-12), usual)
        score = ((rates / usual + 1e-3) * (np.array([x, 1 - x]) + 1e-9)).prod(axis=0)
        return int(np.argmax(np.where(undecided, score, -1)))
