"""The plain sources of selections: the net as it is, the neighbours of the best plan, and a plugin's suggestions."""

from __future__ import annotations

from itertools import islice

import numpy as np

from pandapower_upgrade.errors import SolverError
from pandapower_upgrade.policies.policy import Policy
from pandapower_upgrade.search.goal import key
from pandapower_upgrade.search.loop import Search, Step
from pandapower_upgrade.tables.options import tabulate


class TryAsItIs(Step):
    def __init__(self, search: Search, teaches: bool = False) -> None:
        """Only where cuts are cheap do the other steps learn from it."""
        super().__init__(search)
        self.teaches = teaches

    def begin(self) -> None:
        if self.teaches:
            self.search.examine([self.search.rules.first()])
        elif self.search.rules.admits(first := self.search.rules.first()):
            self.goal.test(first)


class TryNeighbours(Step):
    """Around each new best plan, in the order that the relaxation favours."""

    def __init__(self, search: Search) -> None:
        super().__init__(search)
        self._centre_cost, self._seen = np.inf, set[bytes]()

    def run(self) -> None:
        rules, x = self.search.rules, self.search.relaxed_x
        while x is not None and self.goal.best is not None and self.goal.best_cost < self._centre_cost:
            self._centre_cost = self.goal.best_cost
            fresh = (s for s in rules.neighbours(self.goal.best, x) if key(s) not in self._seen and rules.admits(s))
            for selected in islice(filter(self.goal.is_new, fresh), rules.patience):
                self._seen.add(key(selected))
                if self.search.examine([selected]) < self._centre_cost:
                    break


class TakeSuggestions(Step):
    """Asks at the start, and whenever there is a better plan."""

    def __init__(self, search: Search, policy: Policy) -> None:
        super().__init__(search)
        self.plugins, self.study, self._asked_at = policy.plugins, policy.study, np.nan

    def run(self) -> None:
        options, schedule = self.study.options, self.study.schedule
        while self.plugins.has("upgrade_suggest") and self._asked_at != self.goal.best_cost:
            self._asked_at, best = self.goal.best_cost, self.goal.best
            best = best if best is None or schedule is None else schedule.in_place(best)[-1]
            chosen = None if best is None else options.index[best].tolist()
            for plans in self.plugins.call("upgrade_suggest", options=tabulate(self.study.net, options), best=chosen):
                for plan in plans:
                    known = options.index.isin(plan)
                    selected = known if schedule is None else schedule.at_once(known)
                    if known.sum() != len(set(plan)) or not self.choices.compatible(selected):
                        problem = "an unknown option, or two options on one element"
                        raise SolverError(f"A plugin's upgrade_suggest returned {plan}, which has {problem}.")
                    self.goal.test(selected)

    begin = run
