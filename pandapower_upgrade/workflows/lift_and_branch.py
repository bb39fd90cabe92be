"""Lift-and-branch-and-bound (Mareček et al.): branch on a cheap relaxation, and lift only the nodes that stay open."""

from __future__ import annotations

import heapq
import itertools

import numpy as np

from pandapower_upgrade.arrays import Bools
from pandapower_upgrade.errors import SolverError
from pandapower_upgrade.goals.selections import Record, Selections
from pandapower_upgrade.search.master import Relaxed
from pandapower_upgrade.search.rules import Rules
from pandapower_upgrade.workflows.tree import Relax, Tree, cutoff_for


def check_bound(bound: float, cost: float) -> None:
    if cost < np.inf and bound > cost + 1e-4 * (abs(cost) + 1):
        raise SolverError("A plan that works costs less than the proven bound. Please report this net.")


class LiftAndBranch:
    """The tree, a local search around each new best plan, and higher orders once there is no branching left."""

    def __init__(self, selections: Selections, rules: Rules, relax: Relax) -> None:
        self.selections, self.rules, self._relax_choice = selections, rules, relax
        self.tree = Tree(rules, self._relax, self._decide, not selections.policy.is_fast)
        self.lower = -np.inf  # as of the last step that was completed
        self._numbers = itertools.count()
        self._decided: list[tuple[float, int, Record]] = []  # they wait for a higher order
        self._screened: set[bytes] = set()
        self._polished: Record | None = None

    @property
    def cutoff(self) -> float:
        return cutoff_for(self.selections.best_cost, self.selections.progress.gap)

    def begin(self) -> None:
        if self.rules.admits(first := self.rules.first()):
            self.selections.price(first)

    def propose(self) -> tuple[float, list[Bools] | None]:
        guesses = self.tree.step(self.cutoff)
        if guesses is None and self._decided and self._decided[0][0] < self.cutoff:
            bound, _, record = heapq.heappop(self._decided)
            self.tree.floor, guesses = min(self.tree.floor, self._lift(bound, record)), []
        self.lower = min(self.tree.lower, self._decided[0][0] if self._decided else np.inf)
        return self.lower, guesses

    def examine(self, point: list[Bools]) -> float:
        for selected in point:
            self._try(selected)
        while (best := self.selections.best) is not self._polished and best is not None:
            self._polished = best
            admitted = filter(self.rules.admits, self.rules.neighbours(best.selected, self.tree.root_x))
            fresh = (selected for selected in admitted if selected.tobytes() not in self._screened)
            any(map(self._try, itertools.islice(fresh, self.rules.patience)))
        return self.selections.best_cost

    def _try(self, selected: Bools) -> bool:
        """Whether it is the new best plan. The relaxation is asked first where that is quicker."""
        if (key := selected.tobytes()) in self._screened:
            return False
        self._screened.add(key)
        before = self.selections.best_cost
        if not self.selections.policy.is_fast and key not in self.selections.records:
            relaxed = self._relax(self.rules.choices.vector(selected) > 0, before)
            if relaxed is not None and relaxed.bound >= before:
                return False
        return self.selections.price(selected).cost < before

    def _relax(self, usable: Bools, cutoff: float) -> Relaxed | None:
        fixed = self.selections.fixed_cost
        relaxed = self._relax_choice(usable, cutoff - fixed)
        return None if relaxed is None else relaxed._replace(bound=relaxed.bound + fixed)

    def _decide(self, bound: float, selected: Bools) -> float:
        record = self.selections.price(selected)
        check_bound(bound, record.cost)
        bound = max(bound, record.bound)
        return bound if bound >= self.cutoff else self._lift(bound, record)

    def _lift(self, bound: float, record: Record) -> float:
        """Solve the next order, and queue the selection again. Past the last order, returns its bound."""
        if not self.selections.lift(record):
            return max(bound, record.bound)
        heapq.heappush(self._decided, (max(bound, record.bound), next(self._numbers), record))
        return np.inf
