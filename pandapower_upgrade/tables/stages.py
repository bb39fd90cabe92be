"""The stages at which a roadmap builds: the scenarios' years, and after the first one set for each future."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pandapower_upgrade.arrays import Bools, Floats, Ints
from pandapower_upgrade.errors import Findings, listing
from pandapower_upgrade.tables.elements import suggestion
from pandapower_upgrade.tables.scenarios import Scenarios

FIRST = -1  # in place of a parent


class Stage(NamedTuple):
    year: int
    future: str | None = None  # None where it is common to all
    probability: float = 1.0

    def __str__(self) -> str:
        return f"{self.year}" + f" ({self.future})" * (self.future is not None)


class Stages(tuple[Stage, ...]):
    """The first year, and then each future's later years in their order."""

    @property
    def years(self) -> Ints:
        return np.array([stage.year for stage in self])

    @property
    def futures(self) -> dict[str, float]:
        """The probability of each."""
        return {stage.future: stage.probability for stage in self if stage.future is not None}

    @property
    def parent(self) -> Ints:
        """The stage before each."""
        later = [n - 1 if self[n - 1].future == self[n].future else 0 for n in range(1, len(self))]
        return np.array([FIRST, *later])

    @property
    def is_last(self) -> Bools:
        return ~np.isin(np.arange(len(self)), self.parent)

    @property
    def leads_to(self) -> np.ndarray:
        """stages × stages: whether the first is the second, or comes before it."""
        before = np.eye(len(self), dtype=bool)
        for stage, parent in enumerate(self.parent.tolist()[1:], start=1):
            before[:, stage] |= before[:, parent]
        return before

    def discount(self, interest: float) -> Floats:
        """What money that is spent at each stage is worth in the first year."""
        return np.array([(1.0 + interest) ** (self[0].year - stage.year) for stage in self])

    def weights(self, interest: float) -> Floats:
        """The same in expectation."""
        return self.discount(interest) * np.array([stage.probability for stage in self], dtype=np.float64)


def stages_of(scenarios: Scenarios, probabilities: Mapping[str, float] | None, findings: Findings) -> Stages:
    """None at all if no scenario has a year."""
    years = [] if scenarios.years is None else np.unique(scenarios.years[~np.isnan(scenarios.years)]).tolist()
    named = [] if scenarios.futures is None else [name for name in dict.fromkeys(scenarios.futures) if name is not None]
    if named and not years:
        findings.add("net.upgrade_scenario", "future", "futures need years", "Give the scenarios a year")
    futures = _probabilities(named, probabilities, findings)
    later = [Stage(int(year), name, share) for name, share in futures.items() for year in years[1:]]
    return Stages([Stage(int(years[0])), *later] if years else [])


def _probabilities(
    named: Sequence[str], given: Mapping[str, float] | None, findings: Findings
) -> dict[str | None, float]:
    if given is None:
        return dict.fromkeys(named, 1 / len(named)) if named else {None: 1.0}
    shares: dict[str | None, float] = {str(name): float(share) for name, share in given.items()}
    for name in [name for name in shares if name not in named]:
        remedy = suggestion(name, named) if named else "Give the scenarios a future, or leave the argument out"
        findings.add("argument futures", None, f"no scenario belongs to {name!r}", remedy)
    if missing := [name for name in named if name not in shares]:
        findings.add("argument futures", None, f"lacks {listing(map(repr, missing))}", "Give each future a probability")
    total = math.fsum(shares.values())
    return {name: share / total for name, share in shares.items()}


def members(stages: Stages, scenarios: Scenarios) -> np.ndarray:
    """stages × scenarios. A scenario without a year counts in every year, and one without a future in every future."""
    assert scenarios.years is not None
    futures = np.full(len(scenarios), None) if scenarios.futures is None else scenarios.futures
    in_year = np.isnan(scenarios.years) | (scenarios.years == stages.years[:, None])
    common = np.equal(futures, np.array(None))
    return in_year & np.array([common | (futures == stage.future) | (stage.future is None) for stage in stages])
