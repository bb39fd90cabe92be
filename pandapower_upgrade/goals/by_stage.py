"""Judges a roadmap stage by stage. Roadmaps that agree in a stage share its verdict."""

from __future__ import annotations

import numpy as np

from pandapower_upgrade.arrays import Bools, Ints, take
from pandapower_upgrade.policies.policy import Policy, joined
from pandapower_upgrade.policies.verdict import Verdict
from pandapower_upgrade.search.goal import key
from pandapower_upgrade.tables.schedule import Schedule

REMEMBERED_VALUES = 500_000  # cases and violations


class ByStage:
    def __init__(self, policy: Policy, schedule: Schedule) -> None:
        self.policy, self.schedule = policy, schedule
        self._stage_of = schedule.timing.stage_of_scenario[policy.study.case_table.scenario]
        self._verdicts: dict[tuple[int, bytes, bytes], Verdict] = {}  # by stage, options and cases
        self._size = 0
        self._failed: set[tuple[int, bytes]] = set()  # beyond doubt

    def judge(self, selected: Bools, cases: Ints | None = None) -> Verdict:
        cases, parts = self.policy.study.cases if cases is None else cases, []
        for stage, there in enumerate(map(key, self.schedule.in_place(selected))):
            if len(own := cases[self._stage_of[cases] == stage]):
                if (verdict := self._verdicts.get(known := (stage, there, own.tobytes()))) is None:
                    self._remember(known, verdict := self.policy.judge(selected, own))
                parts.append(verdict)
        return joined(parts)

    def failed_stages(self, selected: Bools) -> list[Ints]:
        """The columns of each stage that is known to fail with these options, whatever the others have."""
        there, columns = self.schedule.in_place(selected), self.schedule.in_place(np.arange(len(selected)))
        return [columns[stage] for stage in range(len(there)) if (stage, key(there[stage])) in self._failed]

    def split(self, verdict: Verdict) -> list[Verdict]:
        """Each stage has a grid of its own, and so its own worst cases."""
        stage_of, found = self._stage_of, verdict.violations
        return [
            Verdict(take(found, stage_of[found.scenario] == stage), verdict.scenarios[run], verdict.stress[:, run])
            for stage in range(len(self.schedule.stages))
            if (run := stage_of[verdict.scenarios] == stage).any()
        ]

    def _remember(self, known: tuple[int, bytes, bytes], verdict: Verdict) -> None:
        if not verdict.ok and not verdict.lacks_only_points:
            self._failed.add(known[:2])
        if self._size > REMEMBERED_VALUES:
            self._verdicts, self._size = {}, 0
        self._verdicts[known] = verdict
        self._size += len(verdict.scenarios) + len(verdict.violations.kind) + len(known[1]) // 32 + 30
