"""Feeders hardly feel each other. So a selection that fails on some may still hold the best measures for others."""

from __future__ import annotations

import numpy as np

from pandapower_upgrade.arrays import Bools
from pandapower_upgrade.goals.investment import Investment
from pandapower_upgrade.search.loop import Step

TRIALS = 12  # for each selection
WORTHWHILE = 0.02  # share of the gap that a trial must stand to save


class GraftParts(Step):
    """Tries the cheaper parts of each proposed selection in the best plan: all at once, and else half of them."""

    goal: Investment

    def learn(self, selected: Bools, works: bool) -> None:
        if (best := self.goal.best) is None or self.master.parts is None:
            return
        part = self.master.parts[: len(selected)]
        saving = np.bincount(part, self.goal.options.cost * (1.0 * best - selected))
        groups, trials = [np.argsort(-saving)[: np.count_nonzero(saving > 0)]], TRIALS
        while groups and trials and not self.progress.over:
            groups.sort(key=lambda group: saving[group].sum())
            if not saving[group := groups.pop()].sum() > WORTHWHILE * (self.progress.upper - self.progress.lower):
                return
            trial = np.where(np.isin(part, group), selected, best)
            trials -= self.goal.is_new(trial)
            if self.goal.test(trial, hasty=True):
                best = trial
                self.progress.report(upper=self.goal.best_cost)
            elif len(group) > 1:
                groups += np.array_split(group, 2)
