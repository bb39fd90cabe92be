"""The least investment with which the policy keeps all limits."""

from __future__ import annotations

import numpy as np

from pandapower_upgrade.arrays import Bools, Ints
from pandapower_upgrade.goals.by_stage import ByStage
from pandapower_upgrade.goals.on_grid import REFUTED, GridGoal
from pandapower_upgrade.policies.policy import Policy
from pandapower_upgrade.policies.verdict import CONVERGENCE, Verdict, Violations, describe
from pandapower_upgrade.search.goal import key, selection

FEW_CASES = 32  # up to here, a fast policy runs all for the price of some
FEW_OUTAGES = 2_000
LOOK_BACK = 20
REMEMBERED = 4


class Investment(GridGoal):
    """A year is planned on its active cases, those that were the worst for some limit, and checked on all."""

    def __init__(self, policy: Policy) -> None:
        super().__init__(policy)
        self.last_failure: tuple[Bools, Verdict] | None = None
        self._best_verdict: tuple[bytes, Verdict] | None = None
        self._verdicts: dict[bytes, Verdict] = {}
        self._doubts: dict[bytes, Verdict] = {}  # they failed only for want of an operating point
        self._refuted: set[bytes] = set()  # by pandapower's own power flow
        self._suspects: list[int] = []  # the active cases, the last to fail first
        self._stages = None if self.schedule is None else ByStage(policy, self.schedule)

    def judge(self, selected: Bools) -> Verdict:
        """The verdict in the active cases if one of them fails, else in all."""
        if (known := key(selected)) not in self._verdicts:
            count = len(self.study.variant_of)
            few = not len(self.active) or (self.policy.is_fast and len(self.study.variants) < 4 and count <= FEW_CASES)
            few |= bool(self.policy.is_fast and self.study.resupply.cases.any() and count <= FEW_OUTAGES)
            verdict = self._judge(selected, None if few else self.active)
            if (verdict.ok or verdict.undecided) and len(verdict.scenarios) < count:
                verdict = self._judge(selected)
            if not verdict.ok:
                for own in self._by_stage(verdict):
                    self._activate(self._telling(own.violations))
                self.last_failure = selected, verdict
            self._verdicts = dict([*list(self._verdicts.items())[1 - REMEMBERED :], (known, verdict)])
        return self._verdicts[known]

    def failing_cases(self, selected: Bools) -> set[int]:
        """Among the active ones; none unless it has been tested."""
        fails = self.tried.get(key(selected)) is False
        return set(self.judge(selected).violations.scenario.tolist()) if fails else set()

    def severity(self, selected: Bools) -> float:
        """How badly the selection does in the active cases."""
        return self._judge(selected, self.active).severity if len(self.active) else 0.0

    def least_violating(self) -> Bools:
        """Among the selections tried last, those that keep the constraints first."""
        recent = list(self.tried)[-LOOK_BACK if self.policy.is_fast else -3 :]
        tried = [self.study.nothing, *(selection(packed, len(self.options)) for packed in recent)]
        return min(tried, key=lambda selected: (len(self.constraints.broken(selected)), self.severity(selected)))

    def test(self, selected: Bools, hasty: bool = False) -> bool:
        """`hasty` stops at the first case that fails."""
        if (known := key(selected)) in self.tried:
            return self.tried[known]
        permitted = not len(self.constraints.broken(selected))
        if hasty and (not permitted or self.culprits(selected)):
            return False
        verdict = (self._first_failure(selected) if hasty else None) or self.judge(selected)
        self.tried[known] = works = verdict.ok and permitted
        if works and self.investment(selected) < self.best_cost:
            self._accept(selected)
        elif permitted and verdict.lacks_only_points:
            self._doubts[known] = verdict
        return works

    def bound(self, selected: Bools) -> float:
        """A power flow that diverges proves nothing, nor do controllers that hunt, nor an OPF that gives up."""
        if (verdict := self._doubts.get(known := key(selected))) is not None and known not in self._refuted:
            if len(verdict.scenarios) < len(self.study.variant_of):
                self._doubts[known] = verdict = self._judge(selected)
            diverged = verdict.violations.scenario[verdict.violations.kind == CONVERGENCE]
            if not verdict.lacks_only_points or self.policy.rules_out(selected, diverged):
                del self._doubts[known]
        return self.investment(selected) if self.tried.get(known) or known in self._doubts else np.inf

    def culprits(self, selected: Bools) -> list[Ints]:
        return [] if self._stages is None else self._stages.failed_stages(selected)

    def objection(self, selected: Bools) -> str | None:
        if not (verdict := self.judge(selected)).ok:
            return describe(self.study, verdict.violations.worst_by_limit())
        if clause := self.broken_constraint(selected) or REFUTED * (key(selected) in self._refuted):
            return clause
        self.tried[key(selected)] = True
        self._accept(selected)
        return None

    def confirm(self) -> bool:
        """pandapower's own power flow judges the most stressed cases, unless it has judged all already."""
        if (plan := self.best) is None or not self.policy.confirms:
            return True
        known, verdict = self._best_verdict or (None, None)
        verdict = verdict if verdict is not None and known == key(plan) else self.judge(plan)
        stressed = np.concatenate([own.most_stressed() for own in self._by_stage(verdict)])
        if not self.agrees(found := self.policy.confirm(plan, stressed)):
            self._refuted.add(key(plan))
            if found.lacks_only_points:
                self._doubts[key(plan)] = found
            self.reject(plan)
        return found.ok

    def _judge(self, selected: Bools, cases: Ints | None = None) -> Verdict:
        return (self._stages or self.policy).judge(selected, cases)

    def _by_stage(self, verdict: Verdict) -> list[Verdict]:
        return [verdict] if self._stages is None else self._stages.split(verdict)

    def _accept(self, plan: Bools) -> None:
        self._best_verdict = key(plan), self.judge(plan)
        self.best, self.best_cost = plan.copy(), self.investment(plan)

    def _telling(self, violations: Violations) -> Ints:
        """The worst case for each limit. Once the first measures stand, also that of each outage with resupply: a
        second circuit is proof against one outage only, so mending the worst would just bring up its neighbour."""
        cases, resupplied = violations.worst_by_limit().scenario, self.study.resupply.cases[violations.scenario]
        if len(self.tried) < 2 or not resupplied.any():
            return cases
        ranked = violations.scenario[resupplied][np.argsort(-violations.severity[resupplied], kind="stable")]
        return np.append(cases, ranked[np.unique(self.study.case_table.outage[ranked], return_index=True)[1]])

    def _activate(self, cases: Ints) -> None:
        new = np.setdiff1d(cases, self.active)
        self.active = np.concatenate([self.active, new])
        self._suspects += new.tolist()

    def _first_failure(self, selected: Bools) -> Verdict | None:
        for case in self._suspects[: 1 if self.policy.is_fast else None]:
            if not (verdict := self._judge(selected, np.array([case]))).ok and not verdict.undecided:
                self._suspects.insert(0, self._suspects.pop(self._suspects.index(case)))
                return verdict
        return None
