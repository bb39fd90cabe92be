"""The cases that a grid must carry, and the variant of the grid in each."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pandapower_upgrade.arrays import Floats, Ints, stack
from pandapower_upgrade.grid.outage import during
from pandapower_upgrade.grid.variant import Variant
from pandapower_upgrade.tables.contingencies import Contingency

INTACT = -1  # in place of an outage


class Cases(NamedTuple):
    """A row for each case. The first rows are the scenarios on the intact grid, in their order."""

    scenario: Ints
    outage: Ints  # position among the study's contingencies, or `INTACT`
    weight: Floats  # 0 in an outage, which must only be survived
    variant: Ints


class Variants:
    """The intact variants, and then those of the outages. Each of these is built when it is first asked for."""

    def __init__(self, intact: list[Variant], outages: Sequence[tuple[int, Contingency]]) -> None:
        """`outages` gives each further variant as the number of an intact one, and what fails in it."""
        self.intact, self._outages = intact, outages
        self._built = dict(enumerate(intact))

    def __len__(self) -> int:
        return len(self.intact) + len(self._outages)

    def __getitem__(self, number: int) -> Variant:
        if number not in self._built:
            intact, outage = self._outages[number - len(self.intact)]
            self._built[number] = during(self.intact[intact], outage)
        return self._built[number]

    def __setitem__(self, number: int, variant: Variant) -> None:
        self._built[number] = variant
        if number < len(self.intact):
            self.intact[number] = variant

    def __iter__(self) -> Iterator[Variant]:
        """Builds them all. Whatever an outage leaves as it is can be read from `intact`."""
        return (self[number] for number in range(len(self)))


def list_cases(
    weights: Floats, variant_of_scenario: Ints, intact: list[Variant], contingencies: Sequence[Contingency]
) -> tuple[Cases, Variants]:
    """The scenarios, and then for each contingency the scenarios in which it counts."""
    everywhere = np.arange(len(weights))
    parts = [Cases(everywhere, np.full(len(weights), INTACT), weights, variant_of_scenario)]
    outages: list[tuple[int, Contingency]] = []
    groups: dict[tuple[int, ...] | None, tuple[Ints, Ints, Ints]] = {}
    for number, outage in enumerate(contingencies):
        if outage.scenarios not in groups:
            scenarios = everywhere if outage.scenarios is None else np.array(outage.scenarios)
            groups[outage.scenarios] = scenarios, *np.unique(variant_of_scenario[scenarios], return_inverse=True)
        scenarios, used, place = groups[outage.scenarios]
        variant = len(intact) + len(outages) + place
        parts.append(Cases(scenarios, np.full(len(scenarios), number), np.zeros(len(scenarios)), variant))
        outages += [(before, outage) for before in used.tolist()]
    return stack(parts), Variants(intact, outages)
