"""The proof that needs no power flow."""

from __future__ import annotations

import numpy as np

from pandapower_upgrade.arrays import Ints
from pandapower_upgrade.goals.investment import Investment
from pandapower_upgrade.search.loop import Step


class CheckSupply(Step):
    """No plan exists if an outage cuts off a customer whatever is built."""

    goal: Investment

    def activate(self, cases: Ints) -> None:
        study = self.goal.study
        for variant in (study.variants[number] for number, _ in study.by_variant(cases)):
            if (variant.must_supply & ~variant.union.supplied()).any() and self.goal.policy.modes():
                self.choices.forbid(np.array([self.choices.one]))
