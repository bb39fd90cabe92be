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
from pandapower_upgrade.policies.outages import review, stub_notes
from pandapower_upgrade.policies.plugins import Plugins
from pandapower_upgrade.policies.policy import Policy, joined
from pandapower_upgrade.results import summary
from pandapower_upgrade.results.controls import RANGES, by_scenario, overview, ranges
from pandapower_upgrade.tables.inputs import read_inputs
from pandapower_upgrade.tables.outages import no_outages
from pandapower_upgrade.wording import counted


@dataclass(frozen=True, repr=False)
class CheckResult:
    """The outcome of `check`.

    Attributes:
        ok: Whether all limits hold in every scenario.
        violations: A row for each that does not: `scenario`, `et`, `element`, `kind`, and the `value` and its `limit`,
            in p.u. or per cent as the kind says. With contingencies, `contingency` names the outage.
        notes: The defaults and assumptions behind the answer.
        set_points: Under the policy "controllers", where they settle on the intact grid: a row for each scenario, and a
            column for each (`et`, `column`, `element`), in that column's unit.
        controls: A row for each of those columns, with its `min` and `max`, and in `at_end` the number of scenarios in
            which a tap or shunt is at its end.
        outages: A row for each contingency: whether it `holds`, the switches to `close` and `open`, and its worst
            values, in the units that the columns name.

    Example:
        >>> found = pp.upgrade.check(net)
        >>> overloads = found.violations.query("kind == 'max_loading_percent'")
    """

    ok: bool
    violations: pd.DataFrame
    notes: list[str]
    _scenarios: int = field(default=1)
    # Under the policy "controllers", on the intact grid:
    set_points: pd.DataFrame = field(default_factory=pd.DataFrame)
    controls: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=RANGES))
    outages: pd.DataFrame = field(default_factory=no_outages)

    def _summary(self) -> summary.Summary:
        count = f"{self._scenarios:,} scenario{'s' * (self._scenarios != 1)}"
        settled = [overview(self.set_points, self.controls)] if len(self.controls) else []
        settled += [summary.worst_outages(self.outages)] if len(self.outages) else []
        if self.ok:
            return summary.Summary(f"All limits hold in {count}{_also(self.outages)}.", settled, self.notes)
        broken = self.violations.filter(["scenario", "year", "future"]).drop_duplicates()
        headline = f"Limits break in {len(broken):,} of {count}{_also(self.outages)}."
        return summary.Summary(headline, [summary.worst_violations(self.violations), *settled], self.notes)

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()


def _also(outages: pd.DataFrame) -> str:
    if failing := int((~outages.holds).sum()):
        return f", and after {failing:,} of {counted(len(outages), 'outage')}"
    return f"; {counted(len(outages), 'outage')} break{'s' * (len(outages) == 1)} none" * bool(len(outages))


def check(net: pandapowerNet, policy: Any = "power_flow", *, executor: Any = None) -> CheckResult:
    """Operate the net as it is in every scenario, and list the limits that break.

    Args:
        net: The pandapower net, with its scenarios and contingencies. It is not changed.
        policy: How the grid is operated, as for `plan`.
        executor: A `concurrent.futures.Executor` or a Dask client that shares the work. None works in this process.

    Returns:
        A `CheckResult`, with `ok` and the `violations`.

    Example:
        >>> is_sound = pp.upgrade.check(net).ok
    """
    manager = Plugins(policy)
    study = Study.as_it_is(net, read_inputs(net))
    operated = Policy(manager, study, executor)
    found, acted = judge_and_record(operated, study.nothing)
    in_outages, outages = review(operated, study.nothing)
    found, notes = found if in_outages is None else joined([found, in_outages]), stub_notes(outages) + operated.notes()
    violations = verdict.tabulate(study, found.violations)
    result = CheckResult(found.ok, violations, notes, len(study.scenarios), outages=outages)
    if acted is None:
        return result
    set_points, notes = by_scenario(study, acted), result.notes + on_rounds(study, acted[-1])
    return replace(result, notes=notes, set_points=set_points, controls=ranges(study, study.nothing, set_points))
