"""A walk along the edge of what works, one option at a time, for grids on which the effects of options do not add up.

From a plan it takes the saving that harms least. From a selection that fails, it takes the move that relieves most
for its price. A limit weighs more the longer it stays broken. Estimates choose each move, and the policy judges it.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pandapower_upgrade.arrays import Bools, Floats, Ints
from pandapower_upgrade.goals.investment import Investment
from pandapower_upgrade.heuristics.effects import Effects, Estimates

TENURE = 4, 14  # moves for which an element stays as a saving has left it
REST = 30  # moves for which a move that broke its promise is not tried again
KEPT_PROMISE = 0.3  # share of its predicted relief that a move must bring
GROWTH, STUCK = 1.02, 1.5  # of a broken limit's weight with each move, and where no move relieves
NODES_PER_MOVE = 100  # the estimates are renewed after one move for each so many nodes
STRAY = 1.05  # from a plan this much dearer than the best, it goes back to the best


class Walk:
    def __init__(self, goal: Investment, effects: Effects) -> None:
        self.goal, self.effects, self.choices = goal, effects, effects.choices
        self._random = np.random.default_rng(0)
        self._period = 3 + goal.study.variants[0].union.size // NODES_PER_MOVE

    def run(self, selected: Bools, cases: Ints, patience: int) -> None:
        """Until so many moves bring no better plan, nor a nearer miss; or until the search has its first plan."""
        goal, had_plan = self.goal, self.goal.best is not None
        if (excess := self.effects.excess(selected, cases)) is None:
            return
        weights, frozen_until = np.ones(len(excess)), np.zeros(len(selected))
        estimates, age, least, turn, last_turn = None, 0, np.inf, 0, patience
        while (turn := turn + 1) <= last_turn:
            goal.progress.check_time(grace=False)
            broken, best_cost = excess > 0, goal.best_cost
            if not broken.any() and goal.is_new(selected) and not goal.test(selected):
                return  # it fails in another case
            if goal.best is not None and not had_plan:
                return
            if goal.best_cost < best_cost * 0.999 or (goal.best is None and excess[broken].sum() < 0.98 * least):
                least, last_turn = excess[broken].sum(), turn + patience
                goal.test(selected)
                goal.progress.report(upper=goal.best_cost)
            if goal.best is not None and goal.investment(selected) > STRAY ** (1 + 4 * broken.any()) * goal.best_cost:
                selected, estimates, weights = goal.best, None, np.ones(len(excess))
                if (excess := self.effects.excess(selected, cases)) is None:
                    break
                broken = excess > 0
            if estimates is None or age >= self._period or (age and broken[estimates.limits].sum() < broken.sum()):
                estimates, age = self.effects.estimates(selected, cases, near=True), 0
            option, promise = self._move(selected, estimates, excess, weights, frozen_until < turn)
            weights = weights * np.where(broken, GROWTH if option >= 0 else STUCK, 1) if broken.any() else weights**0.8
            if option < 0:
                age *= self._period
                continue
            after = self.effects.excess(trial := self.choices.toggled(selected, option), cases)
            relief = -np.inf if after is None else weights @ (excess.clip(0) - after.clip(0))
            if after is None or (broken.any() and relief < KEPT_PROMISE * promise):
                frozen_until[option], age = turn + REST * self._period, age + (age > 0)
                continue
            if not broken.any() and relief < 0:
                site = self.choices.neighbours(np.arange(len(self.choices)) == option)[: len(selected)]
                frozen_until[site] = turn + self._random.integers(*TENURE)
            selected, excess, age = trial, after, age + 1

    def _move(
        self, selected: Bools, estimates: Estimates, excess: Floats, weights: Floats, free: Bools
    ) -> tuple[int, float]:
        """The option to toggle, or -1, and the relief that it promises."""
        count, rival, cost = len(selected), self.choices.rivals(selected), self.goal.options.cost
        added, replacing = np.flatnonzero(~selected), np.flatnonzero(rival >= 0)
        signs = np.repeat([1.0, -1.0], [len(added), len(replacing)])
        places = np.append(added, rival[replacing]), np.append(added, replacing)
        moves = sparse.csr_matrix((signs, places), (count, count))
        lacking = sparse.diags(1.0 * ~selected)  # in a roadmap, what is added stays in the later years
        moves = moves @ (lacking @ self.choices.implies.T @ lacking + sparse.diags(1.0 * selected))
        change, extra = (estimates.effects @ moves).tocoo(), cost @ moves
        now = excess[estimates.limits][change.row]
        reliefs = weights[estimates.limits][change.row] * (now.clip(0) - (now + change.data).clip(0))
        relief, total = np.bincount(change.col, reliefs, count), weights @ excess.clip(0)
        free = free & (self.choices.allowed[:count] | selected) & self._permitted(selected, moves)
        if total > 0:
            score = (relief > 1e-3 * total) * relief / np.maximum(extra, 1e-2 * np.median(cost) + 1e-12)
        else:
            score = (extra < 0) * -extra / (1e-6 - relief) * self._random.lognormal(0, 1.5, count)
        option = int(np.argmax(score := score * free * self._random.uniform(1, 1.5, count)))
        return option if score[option] > 0 else -1, float(relief[option])

    def _permitted(self, selected: Bools, moves: sparse.csr_matrix) -> Bools:
        """The moves that break no constraint further."""
        _, matrix, upper = self.goal.constraints
        if not len(upper):
            return np.ones(len(selected), dtype=bool)
        change = (matrix @ moves).tocoo()
        beyond = change.data > (upper - matrix @ selected).clip(0)[change.row] + 1e-9
        return np.bincount(change.col[beyond], minlength=len(selected)) == 0
