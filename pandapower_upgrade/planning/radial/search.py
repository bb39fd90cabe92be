"""The search on radial grids, where cuts are cheap and the master is a knapsack."""

from __future__ import annotations

from pandapower_upgrade.arrays import Bools
from pandapower_upgrade.planning.search import Search

GUESS_GAP, GUESS_CORE = 1e-3, 30
GUESSES = 6  # in a row, before the first exact solve


class RadialSearch(Search):
    _guesses_left = GUESSES

    def propose(self) -> tuple[float, list[Bools] | None]:
        self.tighten()
        if self.progress.over:
            return self.progress.lower, None
        if self._guesses_left:
            self._guesses_left -= 1
            guess = self.master.follow(self.master.guides.values(), GUESS_GAP, GUESS_CORE)
            if guess is not None and self.candidates.is_new(guess):
                return 0.0, [guess]
        self._guesses_left = GUESSES // 2
        return self.solve_master()

    def learn(self, selected: Bools, works: bool) -> None:
        if works and len(self.candidates.active):
            self.subproblem.separate(selected)  # moves the guides there
        super().learn(selected, works)
