"""Finding good plans without proving anything: greedy steps, and steps along the measured effects of the options."""

from __future__ import annotations

import heapq
from collections.abc import Callable
from itertools import cycle

import numpy as np

from pandapower_upgrade.arrays import Bools
from pandapower_upgrade.goals.investment import Investment
from pandapower_upgrade.heuristics.effects import Effects
from pandapower_upgrade.heuristics.following import follow
from pandapower_upgrade.policies.verdict import SUPPLY, Verdict
from pandapower_upgrade.search.loop import Search, Step
from pandapower_upgrade.search.rows import Cut

REPAIR_STEPS = 15
WORST_CASES = 4  # that guide one step
REMOVALS = (8, 3, 16, 1, 5)  # how many measures of the best plan an attempt may give up, in turn
NEAR_MISS_REMOVALS = 3
GAP, CORE_SIZE = 5e-3, 400


class LocalSearch(Step):
    goal: Investment

    def __init__(self, search: Search, rests: Callable[[], bool] = lambda: False) -> None:
        """It stops improving plans once `rests` says that the master finds them better."""
        super().__init__(search)
        self.study, self.effects = self.goal.study, Effects(self.goal.policy, self.choices, self.progress)
        self._rests, self._attempts_left, self._removals = rests, self.tuning.attempts, cycle(REMOVALS)
        self.applies = not self.goal.policy.operator.dispatches  # an optimiser that fails does not say by how much
        self._misses: list[tuple[float, Bools]] = []  # the selections on the way to a plan, with their severity

    def begin(self) -> None:
        if self.applies and not self.goal.test(self.study.nothing):
            self.first_plan()

    def run(self) -> None:
        """One attempt at a cheaper plan near the best one. Attempts differ, as each learns from the last."""
        if self.applies and self._attempts_left and self.goal.best is not None and not self._rests():
            before = self.goal.best_cost
            self._search_near(self.goal.best, next(self._removals))
            self._attempts_left = self.tuning.attempts if self.goal.best_cost < before else self._attempts_left - 1

    def learn(self, selected: Bools, works: bool) -> None:
        if self.applies and self.goal.best is None:
            self.repair(selected)

    def first_plan(self) -> None:
        """From the net as it is or, failing that, from the dearest option on every element."""
        if self.repair(self.study.nothing, free_steps=3) is None and self.goal.policy.is_fast:
            everything = self.study.nothing
            for option in np.argsort(self.goal.options.cost, kind="stable").tolist():
                everything = self.choices.toggled(everything, option)
            self.repair(everything, free_steps=REPAIR_STEPS // 2)
        # A free step can leap from a near miss to a dearer plan far away.
        cheaper = [miss for miss in self._misses if self.goal.investment(miss[1]) < self.goal.best_cost]
        if self.goal.best is not None and self.goal.policy.is_fast and cheaper:
            self._search_near(min(cheaper, key=lambda miss: miss[0])[1], NEAR_MISS_REMOVALS)

    def repair(self, selected: Bools, free_steps: int = 0) -> Bools | None:
        """Follow the estimates from a selection to a plan. After the first few steps, measures are only added."""
        for step in range(REPAIR_STEPS):
            if (verdict := self.goal.judge(selected)).ok and self.goal.test(selected):
                return self.prune(selected)
            if 0 < step <= free_steps:
                self._misses.append((verdict.severity, selected))
            if (verdict.violations.kind == SUPPLY).any():
                following: Bools | None = self.least_violating(selected, len(selected) * 4, until_supplied=True)
            else:
                rows = self.effects.estimates(selected, _worst_cases(verdict), near=True)
                following = self._follow(rows, selected, None if step < free_steps else 0)
            if following is None or np.array_equal(following, selected):
                return None
            selected = following
        return None

    def _search_near(self, centre: Bools, removals: int) -> None:
        rows = self.effects.estimates(centre, self.goal.active[-4 * WORST_CASES :], near=True)
        cheaper = Cut.scaled(self.goal.options.cost, self.goal.best_cost * (1 - 1e-4))
        learnt = list[Cut]()
        for _ in range(6):
            found = follow(self.master, [*rows, *learnt, cheaper, self._keeping(centre, removals)], GAP, CORE_SIZE)
            if found is None:
                return
            if self.goal.test(found):
                self.prune(found)
                return
            verdict = self.goal.judge(found)
            learnt += self.effects.estimates(found, _worst_cases(verdict), near=False)
            last = found
        self.repair(last)

    def prune(self, plan: Bools) -> Bools:
        """Give up each measure that is not needed, or trade it for a cheaper one on the same element."""
        cost = self.goal.options.cost
        for option in sorted(np.flatnonzero(plan).tolist(), key=lambda option: -cost[option]):
            rivals = np.flatnonzero(self.choices.neighbours(np.arange(len(self.choices)) == option)[: len(plan)])
            for other in [option, *sorted(rivals[cost[rivals] < cost[option]].tolist(), key=cost.__getitem__)]:
                self.progress.check_time(grace=False)
                if plan[option] and self.goal.test(trial := self.choices.toggled(plan, other), hasty=True):
                    plan = trial
        self.progress.report(upper=self.goal.best_cost)
        return plan

    def least_violating(self, selected: Bools, max_runs: int, until_supplied: bool = False, banned: int = -1) -> Bools:
        """Keep adding the option that removes the most violation per cost.

        An option's gain is measured again only when it reaches the head of the queue.
        """
        goal, broken = self.goal, self.goal.constraints.broken
        floor = 1e-3 * self.goal.options.cost.mean() + 1e-12 if len(selected) else 1.0
        severity, step = goal.severity(selected), 0
        queue = [(-np.inf, option, -1) for option in np.flatnonzero(~selected).tolist() if option != banned]
        while queue and severity > 0 and max_runs > 0 and self.progress.remaining_s:
            _, option, measured_at = heapq.heappop(queue)
            trial = self.choices.toggled(selected, option)
            if len(broken(trial)) > len(broken(selected)):
                continue
            max_runs -= 1
            if (gain := severity - (after := goal.severity(trial))) <= 1e-9 * severity:
                continue
            if measured_at == step:
                selected, severity, step = trial, after, step + 1
                if until_supplied and not (goal.judge(selected).violations.kind == SUPPLY).any():
                    break
            else:
                price = max(goal.investment(trial) - goal.investment(selected), floor)
                heapq.heappush(queue, (-gain / price, option, step))
        return selected

    def _follow(self, rows: list[Cut], selected: Bools, removals: int | None) -> Bools | None:
        """The cheapest step that meets the estimates, or else goes part of the way."""
        kept = [] if removals is None else [self._keeping(selected, removals)]
        for share in (1.0, 0.6, 0.3, 0.1) if rows else ():
            eased = [row._replace(upper=row.upper + (1 - share) * max(row.excess(selected), 0)) for row in rows]
            if (found := follow(self.master, [*eased, *kept], GAP, CORE_SIZE)) is not None:
                return found
        return None

    def _keeping(self, selected: Bools, removals: int) -> Cut:
        """At most this many of the selection's elements go back to what they were."""
        x = self.choices.vector(selected)
        emptied = np.flatnonzero(x[len(selected) : self.choices.one] == 0) + len(selected)
        return Cut(emptied, np.ones(len(emptied)), removals + 0.5)


def _worst_cases(verdict: Verdict) -> np.ndarray:
    return np.array(
        list(dict.fromkeys(verdict.violations.worst_by_limit().scenario.tolist()))[:WORST_CASES], dtype=np.int64
    )
