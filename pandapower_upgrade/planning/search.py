"""Branch-and-Benders: the master proposes, the policy has the last word, and the subproblems say why a plan failed."""

from __future__ import annotations

import numpy as np

from pandapower_upgrade.arrays import Bools
from pandapower_upgrade.planning.candidates import Candidates
from pandapower_upgrade.planning.master import Master
from pandapower_upgrade.planning.radial.cuts import RadialCuts

FIRST_GAP = 1e-2  # until there is a plan, the master need not be exact
GUESS_GAP = 1e-3
GUESSES = 6  # in a row that find nothing better, before the next exact solve


class Search:
    """The planning problem as `decomposition.benders` sees it."""

    def __init__(self, candidates: Candidates, master: Master, subproblem: RadialCuts) -> None:
        self.candidates, self.master, self.subproblem = candidates, master, subproblem
        self.progress, self.choices = master.progress, master.choices
        self._activated, self._guesses_left, self._room = 0, GUESSES, np.inf

    def propose(self) -> tuple[float, list[Bools] | None]:
        self._tighten()
        if self.progress.over:
            return self.progress.lower, None
        if self._guesses_left:
            self._guesses_left -= 1
            if found := [selected for selected in self.master.guess(GUESS_GAP) if self.candidates.is_new(selected)]:
                return 0.0, found
        self._guesses_left = GUESSES // 2
        best = self.candidates.best
        bound, found = self.master.solve(max(self.progress.gap, FIRST_GAP if best is None else 0), best)
        return bound, found or None

    def examine(self, point: list[Bools]) -> float:
        for selected in reversed(point):  # the cheapest last, so that the guides end up there
            if self.candidates.cost(selected) >= self.candidates.best_cost:
                continue
            works = self.candidates.test(selected)
            self._activate()
            if self.choices.exhausted:
                break
            if len(self.candidates.active):
                self.subproblem.separate(selected)
            x = self.choices.vector(selected)
            if not works and not any(cut.excludes(x) for cut in self.master.cuts.values()):
                self.master.exclude(selected)
        return self.candidates.best_cost

    def _activate(self) -> None:
        if len(new := self.candidates.active[self._activated :]):
            self._activated += len(new)
            self.subproblem.activate(new)

    def _tighten(self) -> None:
        """Strike out what only dearer plans than the best could use, and narrow the subproblems to the rest."""
        while not self.choices.exhausted and self.candidates.best is not None and not self.progress.over:
            if (relaxed := self.master.relax()) is None:
                return
            self.progress.report(lower=relaxed.bound)
            room = self.progress.upper * (1 + 1e-9) - relaxed.bound
            if self.progress.closed or room > 0.9 * self._room:
                return
            self._room = room
            self.choices.forbid(relaxed.extra_cost > room)
            self.subproblem.tighten(relaxed.extra_cost / room)
