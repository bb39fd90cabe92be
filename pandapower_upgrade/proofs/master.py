"""The steps that draw their bound from the master, whatever its cuts come from."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pandapower_upgrade.arrays import Bools, Floats
from pandapower_upgrade.search.goal import key
from pandapower_upgrade.search.loop import Proposal, Search, Step
from pandapower_upgrade.search.master import Relaxed

FAR_BEHIND = 4  # a linear bound whose gap is so many times the proven one strikes out nothing
STALLED = 1e-3  # cuts at the linear optimum are followed while they raise its bound by this share
PROBE_ROUNDS, PROBES, PROBE_SHARE = 8, 6, 0.25  # sites count as dear from this share of the gap


class ExcludeFailures(Step):
    """The policy cut, for a selection that fails though no cut says so. It makes every search end."""

    def __init__(self, search: Search) -> None:
        super().__init__(search)
        self._seen: set[bytes] = set()

    def learn(self, selected: Bools, works: bool) -> None:
        if works or self.master.excludes(self.choices.vector(selected)):
            return
        # Whether the cuts leave the operator a way out shows only if the master comes back to the selection.
        if self.choices.is_recourse.any() and key(selected) not in self._seen:
            self._seen.add(key(selected))
        else:
            self.search.pass_over(selected)
            self.master.exclude(selected, self.goal.culprits(selected))


class RoundLinearMaster(Step):
    """At the start, cuts are made at the rounded linear optimum, which is quick to find."""

    _bound: float | None = 0.0

    def run(self) -> Proposal | None:
        if (before := self._bound) is None:
            return None
        relaxed, self._bound = self.master.relax(), None
        if relaxed is None or not before * (1 + STALLED) < relaxed.bound < np.inf:
            return None
        self._bound, rounded = relaxed.bound, self.choices.rounded(relaxed.x)
        return Proposal([rounded], relaxed.bound) if self.goal.is_new(rounded) else None


class Tighten(Step):
    """Strike out what only dearer plans than the best could use, and narrow the subproblems to the rest."""

    def __init__(self, search: Search, rests: Callable[[], bool] = bool) -> None:
        super().__init__(search)
        self.rests, self._room = rests, np.inf

    def run(self) -> None:
        while not self.choices.exhausted and self.goal.best is not None and not self.progress.over and not self.rests():
            if (relaxed := self.master.relax()) is None:
                return
            self.progress.report(lower=relaxed.bound)
            cutoff = self.progress.upper * (1 + 1e-9)
            if self.progress.closed or cutoff - relaxed.bound > 0.9 * self._room:
                return
            if cutoff - relaxed.bound > FAR_BEHIND * (cutoff - self.progress.lower):
                return
            survivors: list[Floats] = []  # an LP with blocks is too slow to probe
            if not self.master.blocks and (relaxed := self._probe(relaxed, cutoff, survivors)) is None:
                return
            self._room = room = cutoff - relaxed.bound
            self.choices.forbid(self.choices.with_sequels(relaxed.extra_cost) > room)
            for step in self.search.steps:
                step.tighten(relaxed.extra_cost / room, survivors)

    def _probe(self, relaxed: Relaxed, cutoff: float, survivors: list[Floats]) -> Relaxed | None:
        """Strike out the columns that the LP mixes on its dearest sites, where choosing one would exceed the cutoff.

        One fractional transformer can cost more of the bound than all cables together. The optima of the
        probes that stay below the cutoff are added to `survivors`.
        """
        choices, probed = self.choices, np.zeros(len(self.choices), dtype=bool)
        cost = np.pad(choices.options.cost, (0, len(choices) - len(choices.options)))
        for _ in range(PROBE_ROUNDS):
            split = (relaxed.x > 1e-6) & (relaxed.x < 1 - 1e-6)
            weight = choices.by_site @ (split * cost)
            heavy = choices.by_site.T @ (weight > PROBE_SHARE * (cutoff - relaxed.bound)) > 0
            if self.master.parts is not None:  # a part's own programme decides the others for less
                heavy &= self.master.parts == 0
            columns = np.flatnonzero(split & choices.combinations(heavy) & ~probed)[::-1][:PROBES]
            probed[columns], count = True, choices.allowed.sum()
            for column in columns.tolist():
                self.progress.check_time(grace=False)
                if not choices.allowed[column] or (forced := self.master.relax(forced=column)) is None:
                    continue
                if forced.bound > cutoff:
                    choices.forbid(np.array([column]))
                else:
                    survivors.append(forced.x)
            if choices.allowed.sum() == count:
                break
            if choices.exhausted or (again := self.master.relax()) is None or again.bound > cutoff:
                return None
            relaxed = again
        return relaxed


class SolveMaster(Step):
    """The master as an integer programme. The limit on its nodes grows whenever it is reached."""

    def __init__(self, search: Search, max_nodes: int | None = None) -> None:
        super().__init__(search)
        self._max_nodes = max_nodes

    def run(self) -> Proposal | None:
        goal, gap = self.goal, self.progress.gap
        # The master's own best may not work, so its gap says less than ours.
        own_gap = max(gap, self.tuning.first_gap) if goal.best is None else gap * 0.7
        enough = goal.best_cost * (1 - gap) if gap else np.inf
        bound, found = self.master.solve(own_gap, goal.best, self._max_nodes, enough)
        self.progress.report(lower=bound)
        cheapest = goal.investment(found[0]) if found else goal.best_cost
        if self._max_nodes and bound < cheapest * (1 - max(gap, 1e-9)):
            self._max_nodes, self.master.is_hard = 4 * self._max_nodes, True
        elif not found:
            return None
        if found and goal.tried.get(key(found[0])) is False:  # it slips through the cuts by a tolerance
            self.search.pass_over(found[0])
            self.master.exclude(found[0])
        # The cheapest comes last, so that the estimates end up there.
        return Proposal(found[::-1] if self.master.parts is None else found[:1], bound)
