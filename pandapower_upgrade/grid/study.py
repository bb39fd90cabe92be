"""A net, its options and its scenarios, frozen for one call."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Bools, Ints
from pandapower_upgrade.errors import Findings, UnsupportedError, listing
from pandapower_upgrade.grid.converter import resolve_settings
from pandapower_upgrade.grid.monitors import Monitors
from pandapower_upgrade.grid.outage import can_happen, during
from pandapower_upgrade.grid.series import split
from pandapower_upgrade.grid.sources import check_sources
from pandapower_upgrade.grid.unsupported import refuse_unsupported
from pandapower_upgrade.grid.variant import LOADS, build_variant
from pandapower_upgrade.tables.contingencies import Contingency
from pandapower_upgrade.tables.edits import apply_edits, scratch_copy, view
from pandapower_upgrade.tables.inputs import Inputs
from pandapower_upgrade.tables.scenarios import Scenarios

MAX_VARIANTS = 5_000


class Study:
    def __init__(self, net: pandapowerNet, inputs: Inputs) -> None:
        self.net, self._inputs = view(net), inputs
        self.options, self.constraints, self.scenarios = inputs.options, inputs.constraints, inputs.scenarios
        self.monitors = Monitors(net)
        model = view(net)
        self.settings = resolve_settings(model)
        refuse_unsupported(net, inputs, self.settings)
        self.series, cells, self.variant_of = split(net, self.scenarios, self.options, self.settings)
        if len(cells) > MAX_VARIANTS:
            findings, columns = Findings(), listing(f"{et}.{name}" for et, name in cells[0])
            problem = f"{columns} combine in {len(cells):,} ways, and each way is a grid of its own"
            findings.add("net.upgrade_scenario", None, problem, f"Round those values to at most {MAX_VARIANTS:,} ways")
            findings.raise_any(UnsupportedError)
        self.variants = [build_variant(model, self.options, c, self.series, self.monitors) for c in cells]
        check_sources(self, holds_set_points=False)
        self.notes = [*inputs.defaults, *self._dead_loads()]
        self.contingencies = [c for c in inputs.contingencies if any(can_happen(v, c) for v in self.variants)]
        self._add_outages()

    @classmethod
    def as_it_is(cls, net: pandapowerNet, inputs: Inputs) -> Study:
        """For calls that build nothing. Options matter only in that they tell which loads await a connection."""
        edits = [edit for edit in inputs.options.edits if "in_service" in edit.changes or "closed" in edit.changes]
        return cls(net, replace(inputs, options=replace(inputs.options, edits=edits)))

    @property
    def nothing(self) -> Bools:
        """The selection that builds no option."""
        return np.zeros(len(self.options), dtype=bool)

    @property
    def cases(self) -> Ints:
        """The scenarios, and then the scenarios again for each contingency."""
        return np.arange(len(self.variant_of))

    def scenario_of(self, case: int) -> int:
        return case % len(self.scenarios)

    def contingency_of(self, case: int) -> Contingency | None:
        return self.contingencies[case // len(self.scenarios) - 1] if case >= len(self.scenarios) else None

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
        apply_edits(net, self.options.edits_of(selected))
        self.scenarios.apply(net, self.scenario_of(case))
        if outage := self.contingency_of(case):
            outage.apply(net)
        return net

    def with_scenarios(self, scenarios: Scenarios) -> Study:
        """The same net, options and contingencies, under other values."""
        return Study(self.net, replace(self._inputs, scenarios=scenarios))

    def _add_outages(self) -> None:
        intact, count = self.variants.copy(), len(self.variants)
        self.variants += [during(variant, outage) for outage in self.contingencies for variant in intact]
        self.variant_of = (self.variant_of + count * np.arange(len(self.contingencies) + 1)[:, None]).ravel()

    def _dead_loads(self) -> list[str]:
        dead: dict[str, None] = {}
        for variant in self.variants:
            units = variant.as_it_is.units
            lost = units.active & np.isin(units.et, LOADS) & ~variant.must_supply[units.node]
            dead |= dict.fromkeys(
                f"{et} {self.net[et].index[row]}" for et, row in zip(units.et[lost], units.row[lost], strict=True)
            )
        return [f"Not supplied in some or all scenarios, and no option connects them: {listing(dead)}."] if dead else []
