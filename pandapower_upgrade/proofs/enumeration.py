"""Trying selections in the order of their cost. Where few measures are needed, that is the quickest proof."""

from __future__ import annotations

import heapq
from collections.abc import Callable, Iterator
from functools import reduce
from operator import or_

import numpy as np

from pandapower_upgrade.arrays import Bools
from pandapower_upgrade.goals.investment import Investment
from pandapower_upgrade.search.choices import Choices
from pandapower_upgrade.search.loop import Proposal, Search, Step

BUCKETS = 400


def count_cheaper(choices: Choices, cost: float) -> float:
    """About how many selections of allowed options cost less than this. It errs upwards."""
    options = choices.options
    step = cost / BUCKETS if 0 < cost < np.inf else np.inf
    ways, firsts = np.zeros(BUCKETS), np.unique(options.option_of_edit, return_index=True)[1]
    ways[0], price = 1, choices.implies @ options.cost
    counted = np.zeros(len(options.edits), dtype=bool)
    counted[firsts] = choices.allowed[options.option_of_edit[firsts]]
    for edits in options.sites.values():
        before = ways.copy()
        for edit in filter(counted.__getitem__, edits):
            if (shift := int(price[options.edits[edit].option] / step + 0.5)) < BUCKETS:
                ways[shift:] += before[: BUCKETS - shift]
        if ways.sum() > 1e15:
            return np.inf
    return float(ways.sum())


def by_cost(choices: Choices) -> Iterator[tuple[float, Bools]]:
    """Every selection of allowed options that edits no row twice, cheapest first. An option brings what it implies."""
    options, price = choices.options, choices.implies @ choices.options.cost
    order = [o for o in np.argsort(price, kind="stable").tolist() if choices.allowed[o]]
    cost, sites = price[order].tolist(), [0] * len(options)
    implied = np.split(choices.implies.indices, choices.implies.indptr[1:-1])
    for number, edits in enumerate(options.sites.values()):
        for edit in edits:
            sites[options.edits[edit].option] |= 1 << number
    sites = [reduce(or_, map(sites.__getitem__, own.tolist()), 0) for own in implied]
    yield 0.0, np.zeros(len(options), dtype=bool)
    # An entry is a sound selection and one more option, later in the order. Its successors move that option on, or
    # keep it and add the next.
    queue: list[tuple[float, int, tuple[int, ...], float, int]] = [(cost[0], 0, (), 0.0, 0)] if order else []
    while queue:
        total, last, head, head_cost, taken = heapq.heappop(queue)
        fits = not taken & sites[order[last]] and choices.allowed[order[last]]
        if last + 1 < len(order):
            heapq.heappush(queue, (head_cost + cost[last + 1], last + 1, head, head_cost, taken))
            if fits:
                heapq.heappush(
                    queue, (total + cost[last + 1], last + 1, (*head, order[last]), total, taken | sites[order[last]])
                )
        if fits:
            selected = np.zeros(len(options), dtype=bool)
            selected[np.concatenate([implied[option] for option in (*head, order[last])])] = True
            yield total, selected


class Enumerate(Step):
    """Takes over once few selections are cheaper than the best plan. The longer the search, the more count as few."""

    goal: Investment

    def __init__(self, search: Search) -> None:
        super().__init__(search)
        self._size = self.goal.study.variants[0].union.size + 50
        self._selections: Iterator[tuple[float, Bools]] | None = None

    def run(self) -> Proposal | None:
        if not self.goal.policy.is_fast:
            return None
        cheaper = count_cheaper(self.choices, self.goal.best_cost * (1 - self.progress.gap))
        is_quick = cheaper * self._size < self.tuning.quick_proof * self.progress.rounds
        return Proposal(bound=self.advance()) if is_quick else None

    def advance(self) -> float:
        """Try the next few selections. All that are cheaper than the returned cost have failed."""
        self._selections = self._selections or by_cost(self.choices)
        steps = self.tuning.enumeration_step / self._size if self.goal.policy.is_fast else 4
        for cost, selected in self._selections:
            self.progress.report(lower=cost)
            if self.progress.over or self.goal.test(selected, hasty=True):
                return cost
            self.search.pass_over(selected)
            if (steps := steps - 1) <= 0:
                return cost
        return np.inf


class EnumerateWhereCutsMiss(Step):
    """A turn of enumeration after each selection that needed a policy cut, and every turn if there is no relaxation."""

    def __init__(self, enumeration: Enumerate, has_cuts: Callable[[], bool]) -> None:
        super().__init__(enumeration.search)
        self.enumeration, self._has_cuts, self._missed = enumeration, has_cuts, 0

    def run(self) -> Proposal | None:
        before, self._missed = self._missed, len(self.master.exclusions)
        if self.tuning.enumeration_step and not self._has_cuts():
            return Proposal(bound=self.enumeration.advance())
        if self.tuning.enumeration_step and self._missed > before and self.enumeration.goal.policy.is_fast:
            self.progress.report(lower=self.enumeration.advance())
        return None
