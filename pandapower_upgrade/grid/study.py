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
from pandapower_upgrade.grid.series import split
from pandapower_upgrade.grid.unsupported import refuse_unsupported
from pandapower_upgrade.grid.variant import LOADS, build_variant
from pandapower_upgrade.tables.edits import apply_edits, scratch_copy, view
from pandapower_upgrade.tables.inputs import Inputs

MAX_VARIANTS = 5_000


class Study:
    def __init__(self, net: pandapowerNet, inputs: Inputs) -> None:
        self.net = view(net)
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
        self._check_sources()
        self.notes = [*inputs.defaults, *self._dead_loads()]

    @classmethod
    def as_it_is(cls, net: pandapowerNet, inputs: Inputs) -> Study:
        """For calls that build nothing. Options matter only in that they tell which loads await a connection."""
        edits = [edit for edit in inputs.options.edits if "in_service" in edit.changes or "closed" in edit.changes]
        return cls(net, replace(inputs, options=replace(inputs.options, edits=edits)))

    @property
    def nothing(self) -> Bools:
        """The selection that builds no option."""
        return np.zeros(len(self.options), dtype=bool)

    def by_variant(self, scenarios: Ints) -> Iterator[tuple[int, Ints]]:
        variants = self.variant_of[scenarios]
        for variant in np.unique(variants).tolist() if len(self.variants) > 1 else [0]:
            yield variant, scenarios[variants == variant]

    def net_in(self, scenario: int, selected: Bools) -> pandapowerNet:
        """A fresh pandapower net with the selected options built, in one scenario."""
        net = scratch_copy(self.net)
        apply_edits(net, self.options.edits_of(selected))
        self.scenarios.apply(net, scenario)
        return net

    def _check_sources(self) -> None:
        dark = [number for number, variant in enumerate(self.variants) if not variant.supplied.any()]
        findings, names = Findings(), self.scenarios.names[np.isin(self.variant_of, dark)]
        findings.add_rows("net.upgrade_scenario", names, None, "no source is in service", "Keep an ext_grid in service")
        findings.raise_any()

    def _dead_loads(self) -> list[str]:
        dead: dict[str, None] = {}
        for variant in self.variants:
            units = variant.as_it_is.units
            lost = units.active & np.isin(units.et, LOADS) & ~variant.must_supply[units.node]
            dead |= dict.fromkeys(
                f"{et} {self.net[et].index[row]}" for et, row in zip(units.et[lost], units.row[lost], strict=True)
            )
        return [f"Not supplied in some or all scenarios, and no option connects them: {listing(dead)}."] if dead else []
