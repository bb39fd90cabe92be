"""A net, its options and its scenarios, frozen for one call."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Bools, Ints
from pandapower_upgrade.errors import Findings, UnsupportedError, listing
from pandapower_upgrade.grid.cases import INTACT, list_cases
from pandapower_upgrade.grid.converter import resolve_settings
from pandapower_upgrade.grid.monitors import Monitors
from pandapower_upgrade.grid.outage import that_can_happen
from pandapower_upgrade.grid.resupply import Resupply
from pandapower_upgrade.grid.rounding import allow_for_rounding
from pandapower_upgrade.grid.series import split
from pandapower_upgrade.grid.sources import check_set_points, check_supply
from pandapower_upgrade.grid.staging import by_stage
from pandapower_upgrade.grid.unsupported import refuse_unsupported
from pandapower_upgrade.grid.variant import LOADS, build_variant
from pandapower_upgrade.tables.contingencies import Contingency
from pandapower_upgrade.tables.edits import apply_edits, scratch_copy, view
from pandapower_upgrade.tables.expansion import expand, narrowed
from pandapower_upgrade.tables.inputs import Inputs
from pandapower_upgrade.tables.notes import Unused
from pandapower_upgrade.tables.scenarios import Scenarios
from pandapower_upgrade.tables.schedule import Schedule

MAX_VARIANTS = 5_000
GENERATORS = ("gen", "sgen", "asymmetric_sgen", "storage")


class Study:
    relative: Any = None  # the `RelativeLimits` of the policy that operates it, if the net sets any

    def __init__(self, net: pandapowerNet, inputs: Inputs) -> None:
        net, inputs = expand(net, inputs)
        self.net, self._inputs = view(net), inputs
        self.options, self.constraints, self.scenarios = inputs.options, inputs.constraints, inputs.scenarios
        self.monitors = Monitors(net)
        model = view(net)
        self.settings = resolve_settings(model)
        refuse_unsupported(net, inputs, self.settings)
        series, cells, variant_of_scenario = split(net, self.scenarios, self.options, self.settings)
        if len(cells) > MAX_VARIANTS:
            findings, columns = Findings(), listing(f"{et}.{name}" for et, name in cells[0])
            problem = f"{columns} combine in {len(cells):,} ways, and each way is a grid of its own"
            findings.add("net.upgrade_scenario", None, problem, f"Round those values to at most {MAX_VARIANTS:,} ways")
            findings.raise_any(UnsupportedError)
        resupply = max((outage.resupply for outage in inputs.contingencies), default=0)
        self.intact = [build_variant(model, self.options, c, series, self.monitors, resupply) for c in cells]
        check_supply(self.intact, variant_of_scenario, self.scenarios.names)
        dead_units = self._dead_units()
        self.schedule = None if inputs.timing is None else Schedule(self.options, self.constraints, inputs.timing)
        if inputs.timing is not None:
            stage_of = inputs.timing.stage_of_scenario
            self.intact, variant_of_scenario = by_stage(self.intact, variant_of_scenario, stage_of, series)
        self.contingencies = that_can_happen(self.intact, inputs.contingencies)
        self.notes = [*inputs.defaults, *dead_units, *self._idle_outages()]
        self.notes += allow_for_rounding(self.net, [variant.union for variant in self.intact])
        self.case_table, self.variants = list_cases(
            self.scenarios.weights, variant_of_scenario, self.intact, self.contingencies
        )
        self.variant_of = self.case_table.variant
        self.resupply = Resupply(self.options, self.nothing, self.case_table, self.variants, self.contingencies)
        self.series = replace(series, scenario_of=self.case_table.scenario)

    @classmethod
    def as_it_is(cls, net: pandapowerNet, inputs: Inputs) -> Study:
        """For calls that build nothing. Options matter only in that they tell which loads await a connection."""
        return cls(net, narrowed(net, inputs))

    @property
    def nothing(self) -> Bools:
        """The selection that builds no option."""
        return np.zeros(len(self.options) if self.schedule is None else self.schedule.size, dtype=bool)

    def stage_of(self, case: int) -> int | None:
        """None unless this is a roadmap."""
        return self.intact[self.variant_of[self.scenario_of(case)]].branch_states.stage

    def in_place(self, case: int, selected: np.ndarray) -> np.ndarray:
        """Which of `options` a selection has built in one case. A roadmap's selection has them once for each stage."""
        return selected if self.schedule is None else self.schedule.in_place(selected)[self.stage_of(case)]

    @property
    def cases(self) -> Ints:
        """The numbers of the rows of `case_table`."""
        return np.arange(len(self.variant_of))

    def scenario_of(self, case: int) -> int:
        return int(self.case_table.scenario[case])

    def contingency_of(self, case: int) -> Contingency | None:
        outage = self.case_table.outage[case]
        return None if outage == INTACT else self.contingencies[outage]

    def by_variant(self, cases: Ints) -> Iterator[tuple[int, Ints]]:
        if len(self.variants) == 1 and len(cases):
            yield 0, cases
            return
        order = np.argsort(self.variant_of[cases], kind="stable")
        numbers, first = np.unique(self.variant_of[cases][order], return_index=True)
        yield from zip(numbers.tolist(), np.split(cases[order], first[1:]), strict=False)

    def net_in(self, case: int, selected: Bools) -> pandapowerNet:
        """A fresh pandapower net with the selected options built, in one case."""
        net = scratch_copy(self.net)
        apply_edits(net, self.options.edits_of(self.in_place(case, selected)))
        self.scenarios.apply(net, self.scenario_of(case))
        if outage := self.contingency_of(case):
            outage.apply(net)
        return net

    def with_scenarios(self, scenarios: Scenarios) -> Study:
        """The same net, options and contingencies, under other values."""
        return Study(self.net, replace(self._inputs, scenarios=scenarios))

    def check_set_points(self) -> None:
        """For policies that hold the sources' set points. Where an optimisation chooses them, they need not agree."""
        groups = [(self.intact[number], cases) for number, cases in self.by_variant(np.arange(len(self.scenarios)))]
        check_set_points(self.net, self.settings, self.series, groups)

    def _dead_units(self) -> list[str]:
        dead: dict[str, None] = {}
        for variant in self.intact:
            units = variant.as_it_is.units
            reached = variant.union.supplied() if variant.rewires else variant.supplied
            lost = units.active & np.isin(units.et, LOADS + GENERATORS) & ~reached[units.node]
            dead |= dict.fromkeys(
                f"{et} {self.net[et].index[row]}" for et, row in zip(units.et[lost], units.row[lost], strict=True)
            )
        note = f"Not supplied in some or all scenarios, and no option connects them: {listing(dead)}."
        return [Unused(note)] * bool(dead)

    def _idle_outages(self) -> list[str]:
        happen = {outage.name for outage in self.contingencies}
        idle = [outage.name for outage in self._inputs.contingencies if outage.name not in happen]
        return [Unused(f"Outages that are left out, since the element is not in service: {listing(idle)}.")] * bool(
            idle
        )
