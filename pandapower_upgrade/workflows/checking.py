"""`check`: does the net hold its limits as it is?"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.policies import verdict
from pandapower_upgrade.policies.control_notes import on_rounds
from pandapower_upgrade.policies.control_record import judge_and_record
from pandapower_upgrade.policies.plugins import Plugins
from pandapower_upgrade.policies.policy import Policy
from pandapower_upgrade.results import summary
from pandapower_upgrade.results.controls import RANGES, by_scenario, overview, ranges
from pandapower_upgrade.tables.inputs import read_inputs


@dataclass(frozen=True, repr=False)
class CheckResult:
    """The outcome of `check`."""

    ok: bool
    violations: pd.DataFrame  # scenario, et, element, kind, value, limit
    notes: list[str]  # the defaults and assumptions behind the answer
    _scenarios: int = field(default=1)
    # Under the policy "controllers", on the intact grid:
    set_points: pd.DataFrame = field(default_factory=pd.DataFrame)  # a row for each scenario; et, column, element
    controls: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=RANGES))

    def _summary(self) -> summary.Summary:
        count = f"{self._scenarios:,} scenario{'s' * (self._scenarios != 1)}"
        settled = [overview(self.set_points, self.controls)] if len(self.controls) else []
        if self.ok:
            return summary.Summary(f"All limits hold in {count}.", settled, self.notes)
        headline = f"Limits break in {self.violations.scenario.nunique():,} of {count}."
        return summary.Summary(headline, [summary.worst_violations(self.violations), *settled], self.notes)

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()


def check(net: pandapowerNet, policy: Any = "power_flow", *, executor: Any = None) -> CheckResult:
    """Operate the net as it is in every scenario, and list the limits that break."""
    manager = Plugins(policy)
    study = Study.as_it_is(net, read_inputs(net))
    operated = Policy(manager, study, executor)
    found, acted = judge_and_record(operated, study.nothing)
    result = CheckResult(found.ok, verdict.tabulate(study, found.violations), operated.notes(), len(study.scenarios))
    if acted is None:
        return result
    set_points, notes = by_scenario(study, acted), result.notes + on_rounds(study, acted[-1])
    return replace(result, notes=notes, set_points=set_points, controls=ranges(study, study.nothing, set_points))
