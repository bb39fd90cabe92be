"""The selections tried so far, the best of them, and the cases that have mattered."""

from __future__ import annotations

import numpy as np

from pandapower_upgrade.arrays import Bools, Ints
from pandapower_upgrade.policies.policy import Policy
from pandapower_upgrade.policies.verdict import CONVERGENCE, Verdict

FEW_CASES = 32  # up to here, a fast policy runs all for the price of some
LOOK_BACK = 20
SECOND_OPINIONS = 12
REMEMBERED = 4


class Candidates:
    """A year is planned on its active cases, those that were the worst for some limit, and checked on all."""

    def __init__(self, policy: Policy, rejected: set[bytes]) -> None:
        self.policy, self.study = policy, policy.study
        self.active = np.zeros(0, dtype=np.int64)
        self.best: Bools | None = None
        self.best_cost = np.inf
        self.best_verdict: Verdict | None = None
        self.rejected = rejected  # by pandapower's own power flow
        self.undecided_cost = np.inf  # of the cheapest selection that failed only because a solver gave up
        self.last_failure: tuple[Bools, Verdict] | None = None
        self._works: dict[bytes, bool] = {}
        self._verdicts: dict[bytes, Verdict] = {}
        self._opinions_left = SECOND_OPINIONS
        self._suspects: list[int] = []  # the active cases, the last to fail first

    @property
    def tried(self) -> int:
        return len(self._works)

    def cost(self, selected: Bools) -> float:
        return float(self.study.options.cost[selected].sum())

    def is_new(self, selected: Bools) -> bool:
        return self.cost(selected) < self.best_cost and _key(selected) not in self._works

    def has_failed(self, selected: Bools) -> bool:
        return not self._works.get(_key(selected), True)

    def judge(self, selected: Bools) -> Verdict:
        """The verdict in the active cases if one of them fails, else in all."""
        if (key := _key(selected)) not in self._verdicts:
            few = not len(self.active) or (
                self.policy.is_fast and len(self.study.variants) < 4 and len(self.study.variant_of) <= FEW_CASES
            )
            verdict = self.policy.judge(selected, None if few else self.active)
            if (verdict.ok or verdict.undecided) and len(verdict.scenarios) < len(self.study.variant_of):
                verdict = self.policy.judge(selected)
            if not verdict.ok:
                self._activate(verdict.violations.worst_by_limit().scenario)
                self.last_failure = selected, verdict
            self._verdicts = dict([*list(self._verdicts.items())[1 - REMEMBERED :], (key, verdict)])
        return self._verdicts[key]

    def severity(self, selected: Bools) -> float:
        """How badly the selection does in the active cases."""
        return self.policy.judge(selected, self.active).severity if len(self.active) else 0.0

    def least_violating(self) -> Bools:
        """Among the selections tried last, those that keep the constraints first."""
        count, recent = len(self.study.options), list(self._works)[-LOOK_BACK if self.policy.is_fast else -3 :]
        tried = [self.study.nothing, *(np.unpackbits(np.frombuffer(k, np.uint8), count=count) == 1 for k in recent)]
        return min(tried, key=lambda s: (len(self.study.constraints.broken(s)), self.severity(s)))

    def test(self, selected: Bools, hasty: bool = False) -> bool:
        """Whether the selection is a plan. The cheapest plan is kept. `hasty` stops at the first case that fails."""
        if (key := _key(selected)) in self._works:
            return self._works[key]
        permitted = not len(self.study.constraints.broken(selected)) and selected.tobytes() not in self.rejected
        if hasty and not permitted:
            return False
        verdict = (self._first_failure(selected) if hasty else None) or self.judge(selected)
        self._works[key] = works = verdict.ok and permitted
        if self.cost(selected) < self.best_cost and permitted:
            if works:
                self.accept(selected)
            elif self._is_doubtful(selected, verdict):
                self.undecided_cost = min(self.undecided_cost, self.cost(selected))
        return works

    def accept(self, plan: Bools) -> None:
        self.best_verdict = self.judge(plan)
        self.best, self.best_cost = plan.copy(), self.cost(plan)

    def _activate(self, cases: Ints) -> None:
        new = np.setdiff1d(cases, self.active)
        self.active = np.concatenate([self.active, new])
        self._suspects += new.tolist()

    def _first_failure(self, selected: Bools) -> Verdict | None:
        for case in self._suspects[: 1 if self.policy.is_fast else None]:
            if not (verdict := self.policy.judge(selected, np.array([case]))).ok and not verdict.undecided:
                self._suspects.insert(0, self._suspects.pop(self._suspects.index(case)))
                return verdict
        return None

    def _is_doubtful(self, selected: Bools, verdict: Verdict) -> bool:
        """Where only our own power flow's divergence speaks against a selection, pandapower is asked too, at first."""
        diverged = verdict.violations.kind == CONVERGENCE
        if self.policy.confirms and len(diverged) and diverged.all() and self._opinions_left:
            agrees = not self.policy.confirm(selected, verdict.violations.scenario[:1]).ok
            self._opinions_left -= agrees
            return not agrees
        return verdict.undecided


def _key(selected: Bools) -> bytes:
    return np.packbits(selected).tobytes()
