"""The proofs that need no power flow."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pandapower_upgrade.arrays import Bools, Ints
from pandapower_upgrade.goals.investment import Investment
from pandapower_upgrade.search.loop import Step
from pandapower_upgrade.search.rows import Cut


class Unfed(NamedTuple):
    """The key of a cut in the master."""

    columns: bytes
    values: bytes


class CheckSupply(Step):
    """No plan exists if an outage cuts off a customer whatever is built and switched."""

    goal: Investment

    def activate(self, cases: Ints) -> None:
        study = self.goal.study
        for number, (case, *_) in study.by_variant(cases):
            variant = study.variants[number]
            needed, reached = (
                study.resupply.at_best(case) if study.resupply.cases[case] else (variant.must_supply, variant.union)
            )
            if (needed & ~reached.supplied()).any() and self.goal.policy.modes():
                self.choices.forbid(np.array([self.choices.one]))

    def learn(self, selected: Bools, works: bool) -> None:
        """Where every switching leaves a customer dark, so it does under each selection that is wired alike."""
        resupply, active = self.goal.study.resupply, self.goal.active
        for case in () if works else active[resupply.cases[active]].tolist():
            (closings,) = resupply.of([case], selected, sharing=False)
            if all(switching.cuts_off for switching in closings) and self.goal.policy.modes():
                columns = np.flatnonzero(resupply.deciding(case))
                if not len(columns):
                    self.choices.forbid(np.array([self.choices.one]))
                    return
                cut = Cut(columns, np.where(selected[columns], 1.0, -1.0), selected[columns].sum() - 1.0)
                self.master.cuts[Unfed(columns.tobytes(), cut.values.tobytes())] = cut
