"""Branch and bound on any relaxation. Where a goal can lift a selection's bound, it is the lift-and-branch-and-bound of
Mareček et al.: only the selections that stay open get a stronger relaxation."""

from __future__ import annotations

import heapq
import itertools

import numpy as np

from pandapower_upgrade.arrays import Bools
from pandapower_upgrade.search.loop import Proposal, Search, Step
from pandapower_upgrade.search.master import Relaxed
from pandapower_upgrade.search.tree import BranchTree, Relax


class Branch(Step):
    def __init__(self, search: Search, relax: Relax, relaxes_leaves: bool, fixed_cost: float | None = None) -> None:
        """`fixed_cost` is what the relaxation leaves out. Without one, every plan costs a sum of options' prices."""
        super().__init__(search)
        self._relax_choice, self._fixed_cost, self._numbers = relax, fixed_cost or 0.0, itertools.count()
        rounded_up = self.master.rounded_up if fixed_cost is None else float
        self.tree = BranchTree(search.rules, self._relax, self._decide, relaxes_leaves, rounded_up)
        self._decided: list[tuple[float, int, Bools]] = []  # they wait for a higher order

    @property
    def cutoff(self) -> float:
        """What costs this much or more cannot beat the best plan by more than the gap."""
        best_cost = self.goal.best_cost
        return best_cost - self.progress.gap * abs(best_cost) if best_cost < np.inf else best_cost

    def run(self) -> Proposal | None:
        guesses = self.tree.step(self.cutoff)
        self.search.relaxed_x = self.tree.root_x
        if guesses is None and self._decided and self._decided[0][0] < self.cutoff:
            bound, _, selected = heapq.heappop(self._decided)
            self.tree.floor, guesses = min(self.tree.floor, self._lift(bound, selected)), []
        self.progress.report(
            min(self.tree.lower, self._decided[0][0] if self._decided else np.inf), self.goal.best_cost
        )
        return None if guesses is None else Proposal(guesses)

    def refutes(self, selected: Bools) -> bool:
        relaxed = self._relax(self.choices.vector(selected) > 0, self.goal.best_cost)
        return relaxed is not None and relaxed.bound >= self.goal.best_cost

    def _relax(self, usable: Bools, cutoff: float) -> Relaxed | None:
        relaxed = self._relax_choice(usable, cutoff - self._fixed_cost)
        return None if relaxed is None else relaxed._replace(bound=relaxed.bound + self._fixed_cost)

    def _decide(self, bound: float, selected: Bools) -> float:
        if (least := self.goal.least_cost(selected)) >= self.goal.best_cost:
            return least
        self.goal.test(selected)
        self.goal.check_bound(bound, self.goal.cost(selected))
        bound = max(bound, self.goal.bound(selected))
        return bound if bound >= self.cutoff else self._lift(bound, selected)

    def _lift(self, bound: float, selected: Bools) -> float:
        """Solve the next order, and queue the selection again. Past the last order, returns its bound."""
        if self.goal.lift(selected):
            heapq.heappush(self._decided, (max(bound, self.goal.bound(selected)), next(self._numbers), selected))
            return np.inf
        if self.goal.test(selected):
            return max(bound, self.goal.bound(selected))
        self.search.pass_over(selected, bound)
        return np.inf
