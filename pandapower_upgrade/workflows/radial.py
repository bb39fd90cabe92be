"""The search on radial grids, where cuts are cheap and the master is a knapsack."""

from __future__ import annotations

from collections import Counter

import numpy as np

from pandapower_upgrade.arrays import Bools, Floats
from pandapower_upgrade.proofs.radial.cuts import RadialCuts
from pandapower_upgrade.proofs.radial.district import District, parts_of_columns
from pandapower_upgrade.search.candidates import Candidates
from pandapower_upgrade.search.loop import Search
from pandapower_upgrade.search.master import Master

STALLED = 1e-3  # cuts at the linear optimum are followed while they raise its bound by this share
GUESS_GAP, GUESS_CORE = 1e-3, 30
GUESSES = 6  # in a row, before the first exact solve
# The master is split on a grid this large, once this many parts have cuts, or if its own tree outgrows this.
LARGE, MANY_PARTS, FIRST_NODES = 400, 7, 500
REPLANS = 2  # guesses that plan every part anew; the later ones only mend
PATIENCE, HEADWAY = 10, 0.95  # if that many steps by parts leave more of the gap, the whole master gets a turn


class RadialSearch(Search):
    subproblem: RadialCuts

    def __init__(self, candidates: Candidates, master: Master, subproblem: RadialCuts) -> None:
        super().__init__(candidates, master, subproblem)
        self._guesses_left, self._replans_left, self._max_nodes = GUESSES, REPLANS, FIRST_NODES
        self._linear_bound: float | None = 0.0
        self._district: District | None = None
        self._latest, self._gaps = self.study.nothing, list[float]()
        self._steps_at = Counter[float]()  # by the best plan's cost
        if len(subproblem.feeders[0][0].node) >= LARGE:
            self._split()

    def propose(self) -> tuple[float, list[Bools] | None]:
        if self.choices.exhausted:
            return np.inf, None
        if self._district is None and self.subproblem.parts_with_cuts() >= MANY_PARTS:
            self._split()
        if self._linear_bound is not None and (rounded := self._linear_step()) is not None:
            return self._linear_bound, [rounded]
        self.tighten()
        if self.progress.over or self.choices.exhausted:
            return self.progress.lower, []
        if self._guesses_left:
            self._guesses_left -= 1
            if (guess := self._guess()) is not None and self.candidates.is_new(guess):
                return 0.0, [guess]
        self._guesses_left = self._next_guesses()
        if self._district and self._makes_headway():
            bound, found = self._district.step()
            self._latest = found[0] if found else self._latest
            return bound, found
        bound, selections = self.solve_master(self._max_nodes)
        if bound < self._cost_of_first(selections) * (1 - max(self.progress.gap, 1e-9)):  # it ran out of nodes
            self._max_nodes *= 2
            self._split()
        if selections and self.candidates.has_failed(selections[0]):  # it slips through the cuts by a tolerance
            self.master.exclude(selections[0])
        return bound, selections and selections[: 1 if self._district else None]

    def _next_guesses(self) -> int:
        """By parts a guess takes about as long as a bound, so guesses grow rarer while they find no better plan."""
        if self._district is None:
            return GUESSES // 2
        self._steps_at[self.progress.upper] += 1
        steps = self._steps_at[self.progress.upper]
        return GUESSES if self.candidates.best is None or steps.bit_count() == 1 else 0

    def _cost_of_first(self, selections: list[Bools] | None) -> float:
        return self.candidates.cost(selections[0]) if selections else self.candidates.best_cost

    def _split(self) -> None:
        if self._district is None:
            feeders, columns = self.subproblem.feeders[0][0], self.subproblem.columns[0][0]
            parts = parts_of_columns(self.choices, columns, feeders.part[feeders.states.piece])
            self._district = District(self.master, parts)
            self.subproblem.split()
            if len(self.candidates.active) and not self.choices.exhausted:
                self.subproblem.separate(self._latest)

    def _makes_headway(self) -> bool:
        self._gaps.append(self.progress.upper - self.progress.lower)
        if len(self._gaps) > PATIENCE and not self._gaps[-1] < HEADWAY * self._gaps[-1 - PATIENCE]:
            self._gaps.clear()
        return bool(self._gaps)

    def _guess(self) -> Bools | None:
        if self._district is None:
            return self.master.follow(self.master.guides.values(), GUESS_GAP, GUESS_CORE)
        self._replans_left -= 1
        gap = max(GUESS_GAP, 0.1 * self.progress.gap)
        return self._district.follow(None if self._replans_left >= 0 else self._latest, gap)

    def learn(self, selected: Bools, works: bool) -> None:
        self._latest = selected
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
