"""Branch-and-Benders: the master proposes, the policy has the last word, and the subproblems say why a plan failed."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from pandapower_upgrade.arrays import Bools, Floats, Ints
from pandapower_upgrade.errors import SolverError
from pandapower_upgrade.search.candidates import Candidates
from pandapower_upgrade.search.master import Master
from pandapower_upgrade.tables.options import tabulate

FIRST_GAP = 1e-2  # until there is a plan, the master need not be exact


class Subproblem(Protocol):
    def activate(self, cases: Ints) -> None:
        """These cases have come to matter."""

    def separate(self, selected: Bools) -> None:
        """Give the master cuts that exclude this selection, if there are any."""

    def tighten(self, penalty: Floats) -> None:
        """In every plan of interest, the penalties of its columns add up to at most 1."""


class Search:
    """The planning problem as `decomposition.benders` sees it. Subclasses decide what to propose."""

    def __init__(self, candidates: Candidates, master: Master, subproblem: Subproblem) -> None:
        self.candidates, self.master, self.subproblem = candidates, master, subproblem
        self.study, self.progress, self.choices = candidates.study, master.progress, master.choices
        self.policy_cuts = 0  # selections that the policy rejects, though the subproblems do not
        self._activated, self._room, self._asked_at = 0, np.inf, np.nan
        out_of_reach = (
            (v.must_supply & ~v.union.supplied()).any() for v in self.study.variants if v.needed is not None
        )
        if candidates.policy.modes() and any(out_of_reach):  # an outage cuts off a customer whatever is built
            self.choices.forbid(np.array([self.choices.one]))

    def propose(self) -> tuple[float, list[Bools] | None]:
        raise NotImplementedError

    def begin(self) -> float:
        """Try the net as it is. Returns the cost of the best plan."""
        return self.examine([self.study.nothing])

    def examine(self, point: list[Bools]) -> float:
        for selected in reversed(point):  # the cheapest last, so that the guides end up there
            if self.candidates.cost(selected) >= self.candidates.best_cost:
                continue
            works = self.candidates.test(selected)
            self.progress.report(upper=self.candidates.best_cost)
            self.activate()
            if self.choices.exhausted:
                break
            self.learn(selected, works)
        self._take_suggestions()
        return self.candidates.best_cost

    def learn(self, selected: Bools, works: bool) -> None:
        if not works:
            self.subproblem.separate(selected)
            if not self.master.excludes(self.choices.vector(selected)):
                self.master.exclude(selected)
                self.policy_cuts += 1

    def activate(self) -> None:
        if len(new := self.candidates.active[self._activated :]):
            self._activated += len(new)
            self.subproblem.activate(new)

    def solve_master(self, max_nodes: int | None = None) -> tuple[float, list[Bools] | None]:
        best, gap = self.candidates.best, self.progress.gap
        # The master's own best may not work, so its gap says less than ours.
        enough = self.candidates.best_cost * (1 - gap) if gap else np.inf
        bound, found = self.master.solve(max(gap, FIRST_GAP) if best is None else gap * 0.7, best, max_nodes, enough)
        return bound, found if found or (max_nodes and bound < np.inf) else None

    def tighten(self) -> None:
        """Strike out what only dearer plans than the best could use, and narrow the subproblems to the rest."""
        while not self.choices.exhausted and self.candidates.best is not None and not self.progress.over:
            if (relaxed := self.master.relax()) is None:
                return
            self.progress.report(lower=relaxed.bound)
            cutoff = self.progress.upper * (1 + 1e-9)
            if self.progress.closed or cutoff - relaxed.bound > 0.9 * self._room:
                return
            survivors: list[Floats] = []  # an LP with blocks is too slow to probe
            if not self.master.blocks and (relaxed := self.master.probe(relaxed, cutoff, survivors)) is None:
                return
            room = cutoff - relaxed.bound
            self._room = room
            self.choices.forbid(relaxed.extra_cost > room)
            self.subproblem.tighten(relaxed.extra_cost / room)
            self.cut_near(survivors)

    def cut_near(self, points: list[Floats]) -> None:
        """These fractional points of the master are promising. Where cuts are cheap, make some there."""

    def _take_suggestions(self) -> None:
        plugins, options = self.candidates.policy.plugins, self.study.options
        while plugins.has("upgrade_suggest") and self._asked_at != self.candidates.best_cost:
            self._asked_at, best = self.candidates.best_cost, self.candidates.best
            chosen = None if best is None else options.index[best].tolist()
            for plans in plugins.call("upgrade_suggest", options=tabulate(self.study.net, options), best=chosen):
                for plan in plans:
                    selected = options.index.isin(plan)
                    if selected.sum() != len(set(plan)) or not self.choices.compatible(selected):
                        problem = "an unknown option, or two options on one element"
                        raise SolverError(f"A plugin's upgrade_suggest returned {plan}, which has {problem}.")
                    self.candidates.test(selected)
