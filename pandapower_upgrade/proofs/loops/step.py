"""Branches on the dear corridors. Each decision narrows the boxes, and so tightens all rows of Kirchhoff's laws."""

from __future__ import annotations

import heapq
from collections.abc import Sequence
from itertools import count
from typing import NamedTuple

import numpy as np

from pandapower_upgrade.arrays import Bools, Floats, Ints
from pandapower_upgrade.goals.investment import Investment
from pandapower_upgrade.proofs.loops.kirchhoff import Kirchhoff
from pandapower_upgrade.search.goal import key
from pandapower_upgrade.search.loop import Proposal, Search, Step

WIDE_GAP, MAX_NODES = 0.05, 2_000  # a region with a narrower gap is tried as an integer programme, up to so many nodes
CHEAPER = 0.4  # the share of a region's range of cost that is searched apart
STALE = 0.9  # all starts again, around the best plan, once that costs less than this share of what it did


class PlanSet(NamedTuple):
    """The plans in which some corridors have only some of their states, and whose cost lies in a range."""

    bound: float
    number: int
    rows: Kirchhoff
    ceiling: float = np.inf
    narrowed_at: float = np.inf  # the budget
    max_nodes: int = MAX_NODES
    is_loose: bool = False  # its rows let a failing selection through


class StateLoops(Step):
    """A case joins the master once it is the worst, in one kind of limit, for a selection that the master proposed."""

    goal: Investment

    def __init__(self, search: Search) -> None:
        super().__init__(search)
        self.kirchhoff, self._worst_cases = Kirchhoff(self.goal.policy, self.master), list[int]()
        self._open, self._numbers = list[PlanSet](), count()
        self._began_at, self._floor = np.inf, np.inf  # the best plan's cost then; the least bound of a solved region

    def applies(self) -> bool:
        return any(map(self.kirchhoff.applies, self._worst_cases))

    def begin(self) -> None:
        if self.kirchhoff.is_plain:
            self._note_worst_case(self.goal.study.nothing)
            self.kirchhoff.drop_twins()

    def learn(self, selected: Bools, works: bool) -> None:
        if not works and self.master.blocks:
            self._note_worst_case(selected)

    def run(self) -> Proposal | None:
        if not self.applies():
            return None
        if (best := self.goal.best) is None:  # without a budget, branching narrows nothing
            if self.kirchhoff.add(self._worst_cases, self.goal.least_violating()):
                self.kirchhoff.narrow(np.inf)
            return None
        cutoff = self.progress.settle()
        if self.goal.best_cost < STALE * self._began_at:
            self._begin_around(best, cutoff)
        if not self._open:
            return None
        if self._open[0].bound >= cutoff:
            self._open = []
            return Proposal(bound=min(self._floor, cutoff))
        region = heapq.heappop(self._open)
        found = self._visit(region, best, min(region.ceiling, cutoff))
        return Proposal(found[::-1], min(self._floor, cutoff, *(region.bound for region in self._open[:1])))

    def _begin_around(self, best: Bools, cutoff: float) -> None:
        self._began_at, self._floor, self._open = self.goal.best_cost, np.inf, []
        self.kirchhoff.move_to(best)
        if self.kirchhoff.add(self._worst_cases, best) or self.kirchhoff.loops:
            bound = max(self.kirchhoff.narrow(cutoff), self.progress.lower)
            self._push(PlanSet(min(bound, cutoff), 0, self.kirchhoff.without(()), narrowed_at=cutoff))

    def _push(self, region: PlanSet) -> None:
        if region.bound < region.ceiling:
            heapq.heappush(self._open, region._replace(number=next(self._numbers)))

    def _visit(self, region: PlanSet, best: Bools, budget: float) -> list[Bools]:
        """Narrow it, or split it, or solve it. Gives the selections that its rows allow, cheapest first."""
        rows = region.rows
        if region.is_loose and region.bound < (1 - WIDE_GAP) * budget:  # a smaller budget gives narrower boxes
            middle = region.bound + CHEAPER * (budget - region.bound)
            self._push(region._replace(rows=rows.without(()), ceiling=middle, is_loose=False))
            self._push(region._replace(bound=middle))
        elif rows.add(self._worst_cases, best) or budget < region.narrowed_at:
            self._push(region._replace(bound=max(region.bound, rows.narrow(budget)), narrowed_at=budget))
        elif rows.relaxed is None or not (halves := _halves(rows, rows.relaxed.x)):
            return self._solve(region, budget, ())
        elif rows.relaxed.bound > (1 - WIDE_GAP) * budget:
            return self._solve(region, budget, halves)
        else:
            self._split(region, halves)
        return []

    def _solve(self, region: PlanSet, budget: float, halves: Sequence[Ints]) -> list[Bools]:
        rows = region.rows
        bound, found = rows.solve(budget, region.max_nodes)
        region = region._replace(bound=max(bound, region.bound))
        if region.bound >= min(budget, self.goal.best_cost * (1 - 1e-7)):
            self._floor = min(self._floor, region.bound if region.bound < region.ceiling else np.inf)
        elif not found:
            self._split(region if halves else region._replace(max_nodes=2 * region.max_nodes), halves)
        else:
            if self.goal.tried.get(key(found[0])) is False:  # it slips through the rows by a tolerance
                self.search.pass_over(found[0])
                self.master.exclude(found[0])
            # Should it fail, the rows are too loose there. They tighten around it, and as its measures are fixed.
            rows.move_to(found[0])
            if region.bound < (1 - WIDE_GAP) * budget:
                self._push(region._replace(narrowed_at=np.inf, is_loose=True))
            else:
                self._split(region, _halves(rows, 0.9 * self.choices.vector(found[0])) or halves)
        return found

    def _split(self, region: PlanSet, halves: Sequence[Ints]) -> None:
        for banned in halves or [np.zeros(0, dtype=np.int64)]:
            self._push(region._replace(rows=region.rows.without(banned), narrowed_at=np.inf, is_loose=False))

    def _note_worst_case(self, selected: Bools) -> None:
        worst = self.goal.judge(selected).violations.worst_by_limit()
        firsts = np.sort(np.unique(worst.kind, return_index=True)[1])
        self._worst_cases += worst.scenario[firsts if self.master.blocks else firsts[:1]].tolist()


def _halves(rows: Kirchhoff, x: Floats) -> Sequence[Ints]:
    """The cheap and the dear states of the corridor whose cost x leaves most in doubt.

    What x lacks to 1 in a corridor counts for its cheapest state.
    """
    choices, most, found = rows.master.choices, 1e-6 * rows.master.unit, list[Ints]()
    price = np.pad(choices.options.cost, (0, len(choices) - len(choices.options)))
    for loops in rows.loops.values():
        columns, piece = choices.columns(loops.states), loops.states.piece
        cost, weight = choices.shares(price, columns), x[columns] * choices.allowed[columns]
        cost -= np.minimum.reduceat(np.where(choices.allowed[columns], cost, cost.max()), loops.first)[piece]
        mean = np.bincount(piece, weight * cost)
        doubt = np.bincount(piece, weight * (cost - mean[piece]).clip(0))
        if doubt[corridor := doubt.argmax()] > most:
            own, is_dear = piece == corridor, cost > mean[corridor]
            most, found = doubt[corridor], [columns[own & is_dear], columns[own & ~is_dear]]
    return found
