"""The one search: steps take turns to propose selections, the goal judges those, and all steps learn from that."""

from __future__ import annotations

import logging
import time
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from pandapower_upgrade.arrays import Bools, Floats, Ints
from pandapower_upgrade.decomposition import benders
from pandapower_upgrade.search.goal import Goal, key
from pandapower_upgrade.search.tuning import Tuning

LOG = logging.getLogger("pandapower_upgrade.search")


class Proposal(NamedTuple):
    """Ends a round."""

    selections: Sequence[Bools] = ()  # to be examined, in this order
    bound: float = -np.inf  # proven; only the steps in `proofs` give one


class Step:
    """A heuristic or a proof. It overrides the hooks that it needs."""

    def __init__(self, search: Search) -> None:
        self.search, self.goal, self.tuning = search, search.goal, search.tuning
        self.master, self.choices, self.progress = search.master, search.master.choices, search.progress

    def begin(self) -> None:
        """Before the first round."""

    def run(self) -> Proposal | None:
        """Its turn in a round. None passes the turn to the next step."""
        return None

    def activate(self, cases: Ints) -> None:
        """These cases have come to matter."""

    def learn(self, selected: Bools, works: bool) -> None:
        """A proposed selection has been tested."""

    def tighten(self, penalty: Floats, promising: list[Floats]) -> None:
        """In every plan of interest, the penalties of its columns add up to at most 1. Such plans may lie near these
        fractional points of the master."""

    def refutes(self, selected: Bools) -> bool:
        """Whether it can prove that this selection is no plan that beats the best."""
        return False


class Search:
    def __init__(self, goal: Goal, tuning: Tuning) -> None:
        self.goal, self.tuning, self.progress = goal, tuning, goal.progress
        self.master, self.rules = goal.state()
        self.steps: Sequence[Step] = ()
        self.latest = self.rules.first()  # the selection examined last
        self.relaxed_x: Floats | None = None  # the optimum of the first relaxation of all selections
        self.undecided_cost = np.inf  # of the cheapest selection that was passed over without proof
        self.tally: dict[str, Counter] = defaultdict(Counter)  # calls, work and gain, by step
        self._refuted: dict[bytes, bool] = {}
        self._activated, self._proposer = 0, Step(self)

    def run(self, steps: Sequence[Step]) -> None:
        """Until the gap closes, the time is up, or no step has anything left to try."""
        self.steps = steps
        self.progress.report(self.goal.least_cost(np.zeros_like(self.latest)), self.goal.best_cost)
        with self.progress.catching_interrupts():
            for step in steps:
                with self._counting(step):
                    step.begin()
        benders.run(self, self.progress)
        for name, counts in self.tally.items():
            LOG.debug("%s: %s", name, dict(counts), extra={"step": name, "counts": counts})

    def propose(self) -> tuple[float, Sequence[Bools] | None]:
        for step in self.steps:
            if self.master.choices.exhausted:
                return np.inf, None
            if self.progress.over:
                break
            self._activate()
            with self._counting(step):
                if (proposal := step.run()) is not None:
                    self.progress.report(lower=proposal.bound)
                    self.tally[type(step).__name__]["rounds"] += 1
                    self._proposer = step
                    return proposal.bound, proposal.selections
        return np.inf if self.master.choices.exhausted else -np.inf, None

    def examine(self, point: Sequence[Bools]) -> float:
        goal = self.goal
        for selected in point:
            if goal.least_cost(selected) >= goal.best_cost or (goal.screens and self.refutes(selected)):
                continue
            with self._counting(self._proposer):
                works = goal.test(selected)
            self._activate()
            if self.master.choices.exhausted:
                break
            self.teach(selected, works)
        return goal.best_cost

    def teach(self, selected: Bools, works: bool) -> None:
        self.latest = selected
        for step in self.steps:
            with self._counting(step):
                step.learn(selected, works)

    def refutes(self, selected: Bools) -> bool:
        if (known := key(selected)) not in self._refuted:
            self._activate()
            self._refuted[known] = any(step.refutes(selected) for step in self.steps)
        return self._refuted[known]

    def pass_over(self, failed: Bools, bound: float = -np.inf) -> None:
        """A step takes this selection for ruled out. If it failed without proof, no bound may exceed its cost."""
        if (bound := max(bound, self.goal.bound(failed))) < min(self.undecided_cost, self.goal.best_cost):
            before, self.undecided_cost = self.undecided_cost, bound  # it stands if the time runs out meanwhile
            if self.refutes(failed):
                self.undecided_cost = before
            self.progress.doubt = self.undecided_cost

    def _activate(self) -> None:
        if len(new := self.goal.active[self._activated :]):
            self._activated += len(new)
            for step in self.steps:
                with self._counting(step):
                    step.activate(new)

    @contextmanager
    def _counting(self, step: Step) -> Iterator[None]:
        master, progress, counts = self.master, self.progress, self.tally[type(step).__name__]

        def gauges() -> tuple[float, ...]:
            rows = len(master.cuts) + len(master.exclusions) + len(master.blocks)
            return -progress.upper, progress.lower, rows, int(np.count_nonzero(~master.choices.allowed))

        before, began_s = gauges(), time.process_time()
        try:
            yield
        finally:
            progress.report(upper=self.goal.best_cost)
            counts["cpu_s"] += time.process_time() - began_s  # type: ignore[assignment]
            for gain, old, new in zip(("plans", "bounds", "rows", "columns"), before, gauges(), strict=True):
                counts[gain] += int(new > old)
