"""Finding good plans without proving anything: greedy steps, and steps along the estimated effects of the options."""

from __future__ import annotations

import heapq
from collections import Counter
from collections.abc import Callable

import numpy as np

from pandapower_upgrade.arrays import Bools, Floats
from pandapower_upgrade.goals.investment import Investment
from pandapower_upgrade.heuristics.effects import Effects, Estimates
from pandapower_upgrade.heuristics.neighbourhoods import CHEAP, Neighbourhood, best_within, region
from pandapower_upgrade.heuristics.walk import Walk
from pandapower_upgrade.policies.verdict import CONVERGENCE, SUPPLY, Verdict
from pandapower_upgrade.search.loop import Search, Step
from pandapower_upgrade.search.master import Master
from pandapower_upgrade.tables.elements import RATED

REPAIR_STEPS, FREE_STEPS, SETBACKS = 20, 2, 4
SLOW = 0.8  # a step that leaves this share of the violation is a setback
MOVES, MAX_MOVES = 6, 400  # of a walk without a gain: for each pair of measures, and in all
WORTHWHILE = 2e-3  # an attempt that saves a smaller share counts as a failure
WORST_CASES = 4  # that guide one step
REMOVALS = (8, 3, 16, 1, 5)  # how many measures of the best plan an attempt may give up, in turn
TRIALS = 3  # of one attempt, each of which learns from the last
REGION = 20  # measures that one attempt may change


class LocalSearch(Step):
    goal: Investment

    def __init__(self, search: Search, rests: Callable[[], bool] = lambda: False) -> None:
        """It stops improving plans once `rests` says that the master finds them better."""
        super().__init__(search)
        self.study, self.effects = self.goal.study, Effects(self.goal.policy, self.choices, self.progress)
        self._rests, self._attempts, self._random = rests, 0, np.random.default_rng(0)
        self._failures = dict.fromkeys([self._walk, self._search_near], 0)
        self._on_branches = np.zeros(len(self.goal.options), dtype=bool)
        self._on_branches[[edit.option for edit in self.goal.options.edits if edit.et.startswith(tuple(RATED))]] = True
        self.applies = not self.goal.policy.operator.dispatches  # an optimiser that fails does not say by how much
        self._visits = np.zeros(len(self.goal.options))  # how often each measure was open to change
        self._plain = Master(self.goal.choices(), self.goal.constraints, self.progress)  # without the proofs' columns
        self.walk = Walk(self.goal, self.effects)
        self._nearest = self.study.nothing  # to a plan, of the selections on the way there
        self._misses = Counter[float]()  # by the best plan's cost
        self._near_best: tuple[float, Estimates] | None = None

    def begin(self) -> None:
        if self.applies and not self.goal.test(self.study.nothing):
            self.first_plan()

    def run(self) -> None:
        """Each way of searching goes on near the best plan for as long as it gains, and rests after a few failures."""
        if not self.applies or self._rests():
            return
        if self.goal.best is None and self._attempts < self.tuning.attempts:
            self._attempts += 1
            self._start_afresh(self._random.random(len(self.goal.options)) * self._on_branches * 2)
        quicker = self._walk if self.goal.policy.is_fast else self._search_near
        for way in self._failures:
            patience = self.tuning.attempts if way == quicker else self.tuning.attempts // 2
            while (best := self.goal.best) is not None and not self.progress.over:
                if self._failures[way] >= patience + self._dear(best) // REGION:
                    break
                before = self.goal.best_cost
                way(best)
                if self.goal.best_cost >= before * (1 - WORTHWHILE):
                    self._failures[way] += 1
                    break
                self._failures = dict.fromkeys(self._failures, 0)

    def _dear(self, selected: Bools) -> int:
        return int((self.goal.options.cost[selected] >= CHEAP * self.master.unit).sum())

    def _walk(self, start: Bools) -> None:
        if self.goal.policy.is_fast and len(self.goal.active):
            before, cases = self.goal.best_cost, self.goal.active[-4 * WORST_CASES :]
            self.walk.run(start, cases, min(MOVES * (1 + self._dear(start)) ** 2, len(start), MAX_MOVES // len(cases)))
            if self.goal.best is not None and self.goal.best_cost < before:
                self.prune(self.goal.best)

    def learn(self, selected: Bools, works: bool) -> None:
        """What the master proposes is cheap and nearly works. Mending it grows rarer while that gains nothing."""
        if self.applies and self.goal.best is None:
            self.repair(selected)
        elif self.applies and not works and self.goal.policy.is_fast:
            self._misses[before := self.goal.best_cost] += 1
            if self._misses[before].bit_count() == 1 and (plan := self.repair(selected, ceiling=before)) is not None:
                self._walk(plan)

    def first_plan(self) -> None:
        """From the net as it is or, failing that, from the dearest option on every branch."""
        self._start_afresh(np.zeros(len(self.goal.options)))
        if self.goal.best is None and self.goal.policy.is_fast:
            self._start_afresh((1 + self.goal.options.cost / self.master.unit) * self._on_branches)

    def _start_afresh(self, weights: Floats) -> None:
        """From the heaviest option on each element, if it weighs 1 or more."""
        start = self.choices.rounded(np.pad(weights, (0, len(self.choices) - len(weights)), constant_values=0.999))
        if self.repair(start, FREE_STEPS) is None:
            self._walk(self._nearest)

    def repair(self, selected: Bools, free_steps: int = 0, ceiling: float = np.inf) -> Bools | None:
        """Follow the estimates from a selection to a plan. After the first few steps, measures are only added."""
        goal, setbacks = self.goal, 0
        for step in range(REPAIR_STEPS):
            if (verdict := goal.judge(selected)).ok and goal.test(selected):
                return self.prune(selected)
            self._nearest = selected
            if (verdict.violations.kind == SUPPLY).any():
                following: Bools | None = self.least_violating(selected, len(selected) * 4, until_supplied=True)
            else:
                estimates = self.effects.estimates(selected, _worst_cases(verdict), near=True)
                near = Neighbourhood(selected, removals=np.inf if step < free_steps else 0)
                following = self._best_within(estimates, near)
                if following is not None and goal.policy.is_fast and not self._is_nearer(following, selected, verdict):
                    following = self._best_part(selected, following, estimates)
            if following is None or np.array_equal(following, selected) or goal.investment(following) > ceiling:
                return None
            if (setbacks := setbacks + (goal.severity(following) > SLOW * goal.severity(selected))) > SETBACKS:
                self._nearest = min(selected, following, key=goal.severity)
                return self.prune(following) if goal.test(following) else None
            selected = following
        return None

    def _best_within(self, estimates: Estimates, near: Neighbourhood) -> Bools | None:
        choices = self._plain.choices
        choices.allowed = self.choices.allowed[: len(choices)].copy()
        return best_within(self._plain, estimates, near)

    def _best_part(self, selected: Bools, following: Bools, estimates: Estimates) -> Bools:
        """Those measures of a step that lessen the violation, tried in the order of their promise."""
        goal, broken = self.goal, self.goal.constraints.broken
        added, severity = np.flatnonzero(following & ~selected), goal.severity(selected)
        promise = (estimates.effects @ selected > estimates.upper) @ estimates.effects[:, added]
        for option in added[np.argsort(promise, kind="stable")].tolist():
            self.progress.check_time(grace=False)
            trial = self.choices.toggled(selected, option)
            if not len(broken(trial)) and (after := goal.severity(trial)) < severity:
                selected, severity = trial, after
        return selected

    def _is_nearer(self, following: Bools, selected: Bools, before: Verdict) -> bool:
        if (before.violations.kind >= CONVERGENCE).any() or len(self.goal.constraints.broken(selected)):
            return True
        return self.goal.severity(following) < self.goal.severity(selected) * (1 - 1e-3)

    def _search_near(self, centre: Bools) -> None:
        goal, last = self.goal, None
        if self._near_best is None or self._near_best[0] != goal.best_cost:
            self._near_best = goal.best_cost, self.effects.estimates(centre, goal.active[-4 * WORST_CASES :], near=True)
        estimates, removals = self._near_best[1], REMOVALS[self._attempts % len(REMOVALS)]
        held = centre & ~region(self.master, estimates, centre, self._visits, REGION)
        near = Neighbourhood(centre, held, removals, 2 * removals + 4, ceiling=goal.best_cost * (1 - 1e-4))
        self._attempts, self._visits = self._attempts + 1, self._visits + (centre & ~held)
        for _ in range(TRIALS):
            if (found := self._best_within(estimates, near)) is None:
                break
            if goal.test(last := found):
                self.prune(found)
                return
            learnt = self.effects.estimates(found, _worst_cases(goal.judge(found)), near=False)
            estimates = Estimates.joined([estimates, learnt], len(centre))
        if last is not None:
            self.repair(last, ceiling=goal.best_cost * 1.02)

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


def _worst_cases(verdict: Verdict) -> np.ndarray:
    return np.array(
        list(dict.fromkeys(verdict.violations.worst_by_limit().scenario.tolist()))[:WORST_CASES], dtype=np.int64
    )
