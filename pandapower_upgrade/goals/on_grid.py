"""What the goals share whose selections are judged on a grid, under a policy."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pandapower_upgrade.arrays import Bools, Ints
from pandapower_upgrade.errors import SolverError
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.policies import verdict
from pandapower_upgrade.policies.policy import Policy
from pandapower_upgrade.search.choices import Choices
from pandapower_upgrade.search.goal import Goal
from pandapower_upgrade.search.staged import StagedChoices

AGREEMENT = 1e-5  # a violation of this severity is more than the two power flows can differ by
REFUTED = "pandapower's power flow finds a limit just passed, or does not converge"


class GridGoal(Goal):
    def __init__(self, policy: Policy) -> None:
        assert policy.progress is not None
        self.policy, self.study, self.schedule = policy, policy.study, policy.study.schedule
        if self.schedule is None:
            super().__init__(self.study.options, self.study.constraints, policy.progress)
        else:
            super().__init__(self.schedule.columns, self.schedule.constraints, policy.progress)

    def choices(self) -> Choices:
        return super().choices() if self.schedule is None else StagedChoices(self.schedule)

    def broken_constraint(self, selected: Bools) -> str | None:
        broken = self.constraints.broken(selected)
        return f"{self.constraints.labels[broken[0]]} does not hold" if len(broken) else None

    def agrees(self, confirmation: verdict.Verdict) -> bool:
        """Whether pandapower confirms a plan. More than a near miss is a fault of ours."""
        violations = confirmation.violations
        if (violations.severity[violations.kind < verdict.CONVERGENCE] > AGREEMENT).any():
            finding = verdict.describe(self.study, violations.worst_by_limit())
            raise SolverError(f"pandapower disagrees with our model of this net: {finding}. Please report this net.")
        return confirmation.ok


def state_columns(study: Study, choices: Choices) -> Callable[[int], Ints]:
    """From a case to the master's column for each state of a branch, and then of a unit. It may add columns."""
    columns = [np.append(choices.columns(own.branch_states), choices.columns(own.unit_states)) for own in study.intact]
    return lambda case: columns[study.variant_of[study.scenario_of(case)]]
