"""The search on radial grids, where cuts are cheap and the master is a knapsack."""

from __future__ import annotations

import numpy as np

from pandapower_upgrade.arrays import Bools, Floats
from pandapower_upgrade.planning.radial.cuts import RadialCuts
from pandapower_upgrade.planning.search import Search

STALLED = 1e-3  # cuts at the linear optimum are followed while they raise its bound by this share
GUESS_GAP, GUESS_CORE = 1e-3, 30
GUESSES = 6  # in a row, before the first exact solve


class RadialSearch(Search):
    subproblem: RadialCuts
    _guesses_left = GUESSES
    _linear_bound: float | None = 0.0

    def propose(self) -> tuple[float, list[Bools] | None]:
        if self.choices.exhausted:
            return np.inf, None
        if self._linear_bound is not None and (rounded := self._linear_step()) is not None:
            return self._linear_bound, [rounded]
        self.tighten()
        if self.progress.over:
            return self.progress.lower, None
        if self._guesses_left:
            self._guesses_left -= 1
            if (guess := self.guess()) is not None and self.candidates.is_new(guess):
                return 0.0, [guess]
        self._guesses_left = GUESSES // 2
        return self.solve_master()

    def guess(self) -> Bools | None:
        return self.master.follow(self.master.guides.values(), GUESS_GAP, GUESS_CORE)

    def learn(self, selected: Bools, works: bool) -> None:
        if works and len(self.candidates.active):
            self.subproblem.separate(selected)  # moves the guides there
        super().learn(selected, works)

    def cut_near(self, points: list[Floats]) -> None:
        for selected in {(rounded := self.choices.rounded(x)).tobytes(): rounded for x in points}.values():
            if not self.choices.exhausted and self.progress.remaining_s:
                self.subproblem.separate(selected, guide=False)

    def _linear_step(self) -> Bools | None:
        relaxed, before, self._linear_bound = self.master.relax(), self._linear_bound or 0.0, None
        if relaxed is None or not before * (1 + STALLED) < relaxed.bound < np.inf:
            return None
        self._linear_bound, rounded = relaxed.bound, self.choices.rounded(relaxed.x)
        return rounded if self.candidates.is_new(rounded) else None
