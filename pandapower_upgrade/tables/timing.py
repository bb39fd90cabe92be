"""What the net and the arguments say about when to build."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Ints
from pandapower_upgrade.errors import Findings, listing
from pandapower_upgrade.tables import schema
from pandapower_upgrade.tables.inputs import Inputs, Timing
from pandapower_upgrade.tables.renewals import read_renewals
from pandapower_upgrade.tables.scenarios import Scenarios
from pandapower_upgrade.tables.stages import Stages, members, stages_of
from pandapower_upgrade.tables.years import stored_years, years_of_options
from pandapower_upgrade.wording import counted

INTEREST = 0.05


def staged(
    net: pandapowerNet,
    inputs: Inputs,
    interest: float = INTEREST,
    futures: Mapping[str, float] | None = None,
    upgrade_again: bool = False,
) -> Inputs:
    """With the timing, and a copy of each scenario for each stage that it counts in. Without years, the same."""
    findings, options, rules = Findings(), inputs.options, schema.table(net, "upgrade_constraint")
    stages = stages_of(inputs.scenarios, futures, findings)
    earliest = years_of_options(net, options.index, "earliest_year", findings)
    constraint_year = stored_years(rules, "net.upgrade_constraint", "year", findings)
    renewals = read_renewals(net, inputs.options, findings)
    unknown = ~np.isnan(constraint_year) & ~np.isin(constraint_year, stages.years)
    if not stages:
        problem, remedy = "names a year, but no scenario has one", "Give the scenarios years, or drop this"
        findings.add_rows("net.upgrade_option", options.index[~np.isnan(earliest)], "earliest_year", problem, remedy)
        findings.add_rows(
            "net.upgrade_option", options.index[[r.option for r in renewals]], "renew_by", problem, remedy
        )
        findings.add_rows("net.upgrade_constraint", rules.index[unknown], "year", problem, remedy)
        findings.raise_any()
        return inputs
    remedy = f"Use one of {listing(dict.fromkeys(stages.years.tolist()))}"
    findings.add_rows("net.upgrade_constraint", rules.index[unknown], "year", "no scenario has this year", remedy)
    findings.raise_any()

    counts_in = members(stages, inputs.scenarios)
    scenario, stage = np.nonzero(counts_in.T)
    timing = Timing(stages, stage, float(interest), bool(upgrade_again), earliest, renewals, constraint_year)
    contingencies = [
        outage
        if outage.scenarios is None
        else outage._replace(scenarios=tuple(np.flatnonzero(np.isin(scenario, outage.scenarios)).tolist()))
        for outage in inputs.contingencies
    ]
    return replace(
        inputs,
        scenarios=_placed(inputs.scenarios.take(scenario), stages, stage),
        contingencies=contingencies,
        defaults=[*inputs.defaults, *_notes(timing, inputs, counts_in, futures is None)],
        timing=timing,
    )


def _placed(scenarios: Scenarios, stages: Stages, stage: Ints) -> Scenarios:
    """With the year and the future of their stages. In the first year they keep their own future."""
    futures = np.array([own.future for own in stages], dtype=object)[stage]
    if scenarios.futures is not None:
        futures = np.where(stage == 0, scenarios.futures, futures)
    return replace(scenarios, years=stages.years[stage].astype(float), futures=futures if any(futures) else None)


def _notes(timing: Timing, inputs: Inputs, counts_in: np.ndarray, equally_likely: bool) -> list[str]:
    stages, scenarios, last = timing.stages, inputs.scenarios, int(timing.stages.years.max())
    assert scenarios.years is not None
    notes = []
    if len(undated := scenarios.names[np.isnan(scenarios.years)]):
        notes.append(f"These scenarios have no year, and so must hold in every year: {listing(undated)}.")
    if empty := [stage for stage, own in zip(stages, counts_in, strict=True) if not own.any()]:
        notes.append(f"No scenario belongs to {listing(empty)}, so nothing is checked there.")
    if equally_likely and len(stages.futures) > 1:
        notes.append("No probabilities were given: the futures are taken as equally likely.")
    if late := int((timing.earliest_year > last).sum()):
        notes.append(f"Left out, as their earliest year is after {last}: {counted(late, 'option')}.")
    if late := sum(renewal.year > last for renewal in timing.renewals):
        notes.append(f"Left out, as they fall due after {last}: {counted(late, 'renewal')}.")
    return notes
