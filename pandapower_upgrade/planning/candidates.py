"""The selections tried so far, the best of them, and the scenarios that have mattered."""

from __future__ import annotations

import numpy as np

from pandapower_upgrade.arrays import Bools
from pandapower_upgrade.policies.policy import Policy
from pandapower_upgrade.policies.verdict import Verdict

FEW_SCENARIOS = 32  # up to here, running all costs no more than running some
LOOK_BACK = 20


class Candidates:
    """A year is planned on its active scenarios, those that were the worst for some limit, and checked on all."""

    def __init__(self, policy: Policy, rejected: set[bytes]) -> None:
        self.policy, self.study = policy, policy.study
        self.active = np.zeros(0, dtype=np.int64)
        self.best: Bools | None = None
        self.best_cost = np.inf
        self.best_verdict: Verdict | None = None
        self.rejected = rejected  # by pandapower's own power flow
        self._tried: dict[bytes, None] = {}

    def cost(self, selected: Bools) -> float:
        return float(self.study.options.cost[selected].sum())

    def is_new(self, selected: Bools) -> bool:
        return self.cost(selected) < self.best_cost and selected.tobytes() not in self._tried

    def judge(self, selected: Bools) -> Verdict:
        """The verdict in the active scenarios if one of them fails, else in all."""
        few = len(self.study.scenarios) <= FEW_SCENARIOS or not len(self.active)
        verdict = self.policy.judge(selected, None if few else self.active)
        if verdict.ok and not few:
            verdict = self.policy.judge(selected)
        worst = np.unique(verdict.violations.worst_by_limit().scenario)
        self.active = np.concatenate([self.active, np.setdiff1d(worst, self.active)])
        return verdict

    def severity(self, selected: Bools) -> float:
        """How badly the selection does in the active scenarios."""
        return self.policy.judge(selected, self.active).severity if len(self.active) else 0.0

    def least_violating(self) -> Bools:
        """Among the selections tried last, those that keep the constraints first."""
        tried = [self.study.nothing, *(np.frombuffer(key, dtype=bool) for key in list(self._tried)[-LOOK_BACK:])]
        return min(tried, key=lambda s: (len(self.study.constraints.broken(s)), self.severity(s))).copy()

    def test(self, selected: Bools) -> bool:
        """Whether the selection is a plan. The cheapest plan is kept."""
        verdict = self.judge(selected)
        self._tried[selected.tobytes()] = None
        if not verdict.ok or len(self.study.constraints.broken(selected)) or selected.tobytes() in self.rejected:
            return False
        if self.cost(selected) < self.best_cost:
            self.best, self.best_cost, self.best_verdict = selected.copy(), self.cost(selected), verdict
        return True
