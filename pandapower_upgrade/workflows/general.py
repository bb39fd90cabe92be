"""The search on any grid and under any policy. It mixes what suits the problem: local search, enumeration and cuts."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pandapower_upgrade.arrays import Bools
from pandapower_upgrade.heuristics.local_search import LocalSearch
from pandapower_upgrade.proofs.conic import ConicCuts
from pandapower_upgrade.proofs.enumeration import by_cost, count_cheaper
from pandapower_upgrade.proofs.loops.kirchhoff import Kirchhoff
from pandapower_upgrade.search.candidates import Candidates
from pandapower_upgrade.search.loop import Search
from pandapower_upgrade.search.master import Master

# Work is counted in selections × nodes, so that the course of a search does not depend on the clock.
QUICK_PROOF = 1e6  # an enumeration this small beats building a relaxation
ENUMERATION_STEP = 1e5
LINEAR_ROUNDS, STALLED = 10, 2e-3  # cut the linear master until that many rounds raise its bound by less
WIDE_GAP, DEEPER, DEEP_NODES = 0.08, 0.3, 50_000
ATTEMPTS = 3  # of the local search without success, before it rests


class GeneralSearch(Search):
    subproblem: ConicCuts

    def __init__(self, candidates: Candidates, master: Master, subproblem: ConicCuts) -> None:
        super().__init__(candidates, master, subproblem)
        self.local, self.policy = LocalSearch(candidates, master), candidates.policy
        self.kirchhoff = Kirchhoff(self.policy, master)
        self._deepens = True
        self._worst_cases: list[int] = []
        self._size = self.study.variants[0].union.size + 50
        self._selections: Iterator[tuple[float, Bools]] | None = None
        self._attempts_left, self._linear_done, self._seen_policy_cuts = ATTEMPTS, False, 0

    def begin(self) -> float:
        """The relaxation can wait until the local search has had its turn."""
        if not self.candidates.test(self.study.nothing) and not self.policy.operator.dispatches:
            self._note_worst_case(self.study.nothing)
            self.local.first_plan()
        return self.examine([])

    def propose(self) -> tuple[float, list[Bools] | None]:
        if self.choices.exhausted:
            return np.inf, None
        self.activate()
        cutoff = self.candidates.best_cost * (1 - self.progress.gap)
        if (
            self.policy.is_fast
            and count_cheaper(self.choices, cutoff) * self._size < QUICK_PROOF * self.progress.rounds
        ):
            return self._enumerate(), []
        if any(map(self.kirchhoff.applies, self._worst_cases)):  # then the master is strong enough to find plans too
            self._linear_done, self._attempts_left = True, 0
        if self._attempts_left and self.candidates.best is not None and not self.policy.operator.dispatches:
            self._improve()
        if not self._linear_done:
            self._cut_linear_master()
            return 0.0, []
        self._state_loops()
        if (step := self._deepen()) is not None:
            return step
        blind = self.policy_cuts > self._seen_policy_cuts or not self.subproblem.cases
        self._seen_policy_cuts = self.policy_cuts
        if blind and (self.policy.is_fast or not self.subproblem.cases):
            self.progress.report(lower=self._enumerate())
            if not self.subproblem.cases:
                return 0.0, []
        self.tighten()
        return (self.progress.lower, None) if self.progress.over else self.solve_master()

    def learn(self, selected: Bools, works: bool) -> None:
        super().learn(selected, works)
        if not works and self.master.blocks:
            self._note_worst_case(selected)
            self.examine(self.kirchhoff.probe(selected, self.candidates.best_cost))
        if not works and self.candidates.best is None and not self.policy.operator.dispatches:
            self.local.repair(selected)

    def _improve(self) -> None:
        before = self.candidates.best_cost
        self.local.improve()
        self._attempts_left = ATTEMPTS if self.candidates.best_cost < before else self._attempts_left - 1
        self.progress.report(upper=self.candidates.best_cost)

    def _cut_linear_master(self) -> None:
        bounds = list[float]()
        while len(bounds) < LINEAR_ROUNDS and not self.progress.over:
            if (relaxed := self.master.relax()) is not None:
                self.progress.report(lower=self.master.rounded_up(relaxed.bound))
            if relaxed is None or self.progress.closed or not self.subproblem.separate_at(relaxed.x):
                self._linear_done = True
                return
            bounds.append(relaxed.bound)
        self._linear_done = not bounds or bounds[-1] <= bounds[0] * (1 + STALLED)

    def _state_loops(self) -> None:
        """A case joins the master once it is the worst for a selection that the master proposed."""
        best, cases = self.candidates.best, np.array(self._worst_cases, dtype=np.int64)
        if any(map(self.kirchhoff.applies, self._worst_cases)):
            self.kirchhoff.follow(
                cases, self.candidates.least_violating() if best is None else best, self.candidates.best_cost
            )

    def _deepen(self) -> tuple[float, list[Bools]] | None:
        """While the gap is wide, rule out the cheaper plans first: a small budget gives narrow boxes."""
        best, progress = self.candidates.best, self.progress
        if best is None or not self.master.blocks or not self._deepens or (relaxed := self.master.relax()) is None:
            return None
        progress.report(lower=relaxed.bound)
        if progress.lower > (1 - WIDE_GAP) * progress.upper:
            return None
        budget = progress.lower + DEEPER * (progress.upper - progress.lower)
        bound, found = self.kirchhoff.within(budget, best, np.zeros(len(self.choices), dtype=bool), DEEP_NODES)
        self._deepens = bound >= budget
        return bound, found[:1]

    def _note_worst_case(self, selected: Bools) -> None:
        self._worst_cases += self.candidates.judge(selected).violations.worst_by_limit().scenario[:1].tolist()

    def _enumerate(self) -> float:
        """Try the next few selections. All that are cheaper than the returned cost have failed."""
        self._selections = self._selections or by_cost(self.choices)
        steps = ENUMERATION_STEP / self._size if self.policy.is_fast else 4
        for cost, selected in self._selections:
            self.progress.report(lower=cost)
            if self.progress.over or self.candidates.test(selected, hasty=True) or (steps := steps - 1) <= 0:
                return cost
        return np.inf
