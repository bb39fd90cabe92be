"""Plans from the tangents of the limits, where those come cheap."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Protocol

import numpy as np

from pandapower_upgrade.arrays import Bools, Ints
from pandapower_upgrade.heuristics.following import follow
from pandapower_upgrade.search.loop import Proposal, Search, Step
from pandapower_upgrade.search.master import Linear
from pandapower_upgrade.search.parts import PartedProgramme
from pandapower_upgrade.search.rows import Cut

GAP, CORE_SIZE = 1e-3, 30
NEAR_MISS = 1e-3
WORTH_A_REPLAN = 0.02  # a new wiring that misses by less gets a guess of its own
REPLANS = 2  # guesses that plan every part anew; the later ones only mend
TRIALS = 4
SHORT = 30  # cuts with fewer columns tell a guess what the other alternatives cost


class Linearised(Protocol):
    """The grid near one selection."""

    broken: dict[Hashable, float]  # the limits that it breaks, and by how much

    def tangents(self, margins: Mapping[Hashable, float]) -> dict[Hashable, Cut]:
        """Rows that predict each limit with its margin, or the level of a signal. They prove nothing."""

    def misleading(self, limits: Iterable[Hashable]) -> Ints:
        """The columns that change the grid too much for those rows."""


class FollowTangents(Step):
    def __init__(self, search: Search, touch: Callable[[Bools, bool], Linearised]) -> None:
        """`touch` takes a selection, and whether to count on the taps where they would help most."""
        super().__init__(search)
        self.touch, self._guesses_left, self._replans_left = touch, self.tuning.guesses, REPLANS
        self._near_misses: dict[bytes, dict[tuple[Hashable, bytes], Cut]] = {}  # by wiring
        self._watched: dict[Hashable, float] = {}  # the limits, with margins for what the tangents have missed them by
        self._guess_made, self._misleading = b"", np.zeros(0, dtype=np.int64)
        self._turns_at = Counter[float]()  # by the best plan's cost
        self._hopeful, self._near = False, touch(search.latest, False)

    def learn(self, selected: Bools, works: bool) -> None:
        """A tangent misleads far from where it touches. So those of near misses stay, and the others move along."""
        self._near = near = self.touch(selected, self._hopeful)
        self._watched = dict.fromkeys(near.broken, 0.0) | (
            dict.fromkeys(self._watched, 0.0) if works else self._watched
        )
        worst = max(near.broken.values(), default=0)
        self._misleading = np.unique(near.misleading(self._watched))
        if (wiring := self._misleading.tobytes()) not in self._near_misses and worst < WORTH_A_REPLAN:
            self._near_misses[wiring] = {}
            if wiring and worst and self.goal.best is not None:
                self._guesses_left, self._replans_left = max(self._guesses_left, 2), 1
        if worst < NEAR_MISS:
            rows = near.tangents(dict.fromkeys(near.broken, 0.0))
            self._near_misses[wiring] |= {(limit, selected.tobytes()): row for limit, row in rows.items()}
            for limit, excess in near.broken.items() if selected.tobytes() == self._guess_made else ():
                self._watched[limit] = min(2 * self._watched[limit] + excess, NEAR_MISS)

    def run(self) -> Proposal | None:
        if self._guesses_left:
            self._guesses_left -= 1
            if (guess := self._guess()) is not None and self.goal.is_new(guess):
                self._guess_made = guess.tobytes()
                return Proposal([guess])
        self._hopeful = self.goal.best is not None and self._turns_at[self.progress.upper].bit_length() % 2 == 0
        self._guesses_left = self.tuning.guesses // 2
        if self.master.parts is not None:  # a guess takes as long as a bound, so they grow rarer while they fail
            self._turns_at[self.progress.upper] += 1
            is_due = self.goal.best is None or self._turns_at[self.progress.upper].bit_count() == 1
            self._guesses_left = self.tuning.guesses * is_due
        return None

    def _guess(self) -> Bools | None:
        tangents = self._near.tangents(self._watched | dict.fromkeys(self.master.signals, 0.0))
        rows = [*self._near_misses.get(self._misleading.tobytes(), {}).values(), *tangents.values()]
        if self.choices.is_recourse.any():
            rows += [cut for cut in self.master.cuts.values() if not cut.weight and len(cut.columns) < SHORT]
        self._replans_left -= self.master.parts is not None
        usable = self.choices.without(self._misleading)
        found = self._within(rows, usable)
        if found is None and (usable != self.choices.allowed).any():  # this wiring may have no plan at all
            found = self._within(rows, self.choices.allowed)
        return found

    def _within(self, rows: list[Cut], usable: Bools) -> Bools | None:
        if not usable[self.choices.one]:
            return None
        if self.master.parts is None:
            rows = [*rows, *self.master.exclusions.values()]
            return follow(self.master, rows, GAP, CORE_SIZE, usable=usable, margin=0)
        return self._by_parts(rows, usable, None if self._replans_left >= 0 else self.search.latest)

    def _by_parts(self, rows: list[Cut], usable: Bools, start: Bools | None) -> Bools | None:
        """Of `start` it keeps the top, and the parts that meet the estimates."""
        parted, x = PartedProgramme(self.master, rows, {}, usable), None
        if start is not None:
            x = np.pad(self.choices.vector(start)[parted.live], (0, len(parted.signals)))
            parted.programme.lower[parted.heavy(x) & (x > 0) & ~parted.is_recourse] = 1
        if (linear := self._dive(parted)) is None:
            return None
        x = linear.x if x is None else np.where(parted.is_recourse, linear.x, x)
        found = parted.mend(linear, x, max(GAP, 0.1 * self.progress.gap))
        return None if found is None else parted.selection(found)

    def _dive(self, parted: PartedProgramme) -> Linear | None:
        """The linear optimum after the dear choices on the top have been made, each the cheapest way."""
        linear, lower = parted.relax(proves=False), parted.programme.lower
        while linear is not None and linear.bound < np.inf:
            if not (split := parted.split(linear.x) & parted.heavy(linear.x)).any():
                return linear
            trials = {}
            for column in np.argsort(-linear.x * split)[: min(split.sum(), TRIALS)].tolist():
                self.progress.check_time(grace=False)
                lower[column] = 1
                trials[column], lower[column] = parted.relax(proves=False), 0
            column, linear = min(trials.items(), key=lambda trial: trial[1].bound if trial[1] else np.inf)
            lower[column] = 1
        return None
