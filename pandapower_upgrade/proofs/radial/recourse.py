"""All the ways in which the policy may run a case. A plan must work in one of them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from pandapower_upgrade.arrays import Bools, Floats, Ints
from pandapower_upgrade.grid.regulators.controls import Controls
from pandapower_upgrade.grid.resupply import switched
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.grid.wiring import Switching
from pandapower_upgrade.proofs.radial.alternative import NONE, Alternative
from pandapower_upgrade.proofs.radial.demand import first_boxes
from pandapower_upgrade.proofs.radial.directions import directions
from pandapower_upgrade.proofs.radial.feeders import TOP, Feeders
from pandapower_upgrade.proofs.radial.forester import Forester
from pandapower_upgrade.proofs.radial.switchings import other_choice, switched_off
from pandapower_upgrade.search.choices import Choices
from pandapower_upgrade.search.tuning import Tuning


class Recourse(NamedTuple):
    """The alternatives of one case, for the plans that choose none of the `escapes`."""

    alternatives: list[Alternative]
    escapes: Ints
    picks: Ints  # a column for each alternative, if there are several
    joined: Ints  # the columns of the feeders that a switching connects


class Recourses:
    """Finds them as selections call for them."""

    def __init__(self, modes: Sequence[Study | Controls], choices: Choices, tuning: Tuning) -> None:
        self.choices, self.tuning = choices, tuning
        self.foresters = [Forester(m.study, m) if isinstance(m, Controls) else Forester(m, None) for m in modes]
        self.study = self.foresters[0].study
        self.of: dict[int, list[Recourse]] = {}
        self._trees: dict[tuple, list[Feeders]] = {}

    def __iter__(self) -> Iterator[Recourse]:
        return (recourse for own in self.of.values() for recourse in own)

    def intact(self) -> list[Feeders] | None:
        """A tree for each variant without an outage. None if one is meshed, or if a single option makes it so."""
        study, nothing, found = self.study, np.zeros(len(self.choices.options), dtype=bool), []
        for forester in self.foresters:
            for _, cases in forester.study.by_variant(np.arange(len(study.scenarios))):
                feeders = self._tree(forester, int(cases[0]), nothing)
                if feeders is None or not self._stays_radial(feeders, nothing):
                    return None
                found.append(feeders)
        return found

    def _stays_radial(self, feeders: Feeders, nothing: Bools) -> bool:
        option_of_edit, shift = (
            self.study.options.option_of_edit,
            (feeders.offered.stage or 0) * len(self.study.options),
        )
        odd = {frozenset(option_of_edit[list(feeders.offered.edits[k])]) for k in feeders.origin[feeders.foreign]}
        for options in (own for own in odd if not any(other < own for other in odd)):
            selected = nothing.copy()
            selected[[option + shift for option in options]] = True
            if directions(feeders.variant, selected, option_of_edit) is None:
                return False
        return True

    def covering(self, case: int, x: Floats) -> Recourse | None:
        return next((recourse for recourse in self.of.get(case, ()) if not x[recourse.escapes].any()), None)

    def add(self, case: int, selected: Bools, penalty: Floats) -> Recourse | None:
        """For this selection, and all that are wired alike. None if one of its alternatives is no tree."""
        study, trees, guard, dark = self.study, [], NONE, NONE
        switchings: list[Switching | None] = [None]
        if study.resupply.cases[case]:
            everything = study.resupply.switchings(case, selected)
            switchings, dark = [own for own in everything if not own.cuts_off], everything[0].dark
            guard = other_choice(study, case, selected, self.foresters[0].combiner, self.choices)
        for forester, switching in product(self.foresters, switchings):
            if (feeders := self._tree(forester, case, selected, switching)) is None:
                return None
            trees.append((forester, feeders))
            if switching is not None:
                guard = np.union1d(guard, switched_off(feeders, selected, self.choices))
        if not trees:
            return None
        alternatives = []
        for forester, feeders in trees:
            boxes = first_boxes(feeders, forester.study.series.take(np.array([case]))[:, 0], forester.controls, case)
            alternatives.append(Alternative(self.choices, case, feeders, boxes, guard, self.tuning))
        escapes = np.unique(np.concatenate([guard, *(alternative.foreign for alternative in alternatives)]))
        penalty = np.pad(penalty, (0, len(self.choices) - len(penalty)))
        for alternative in alternatives:
            alternative.narrow(penalty)
            alternative.look_back(penalty)
            alternative.join(escapes)
        alive = [alternative for alternative in alternatives if alternative.is_alive] or alternatives[:1]
        picks = self.choices.add_recourse(np.array([self.choices.one]), np.array([len(alive)])) if alive[1:] else NONE
        joined = [picks]
        for alternative in alive:
            alternative.list_taps()
            alternative.take_place(picks, alive)
            part = alternative.feeders.part
            parts = np.setdiff1d(part[np.isin(alternative.feeders.node, dark)], TOP)
            joined.append(alternative.columns[np.isin(part[alternative.feeders.piece], parts)])
        self.of.setdefault(case, []).append(
            recourse := Recourse(alive, escapes, picks, np.unique(np.concatenate(joined)))
        )
        return recourse

    def _tree(
        self, forester: Forester, case: int, selected: Bools, switching: Switching | None = None
    ) -> Feeders | None:
        number = forester.study.variant_of[case]
        name = () if switching is None else (switching.operations, switching.excused.tobytes())
        known = self._trees.setdefault((forester, number, *name), [])
        for feeders in known:
            if not self._is_foreign(feeders, selected):
                return feeders
        variant = forester.study.variants[number]
        variant = variant if switching is None else switched(variant, switching)
        if (found := forester.feeders(case, variant, selected)) is None or self._is_foreign(found, selected):
            return None
        known.append(found)
        return found

    def _is_foreign(self, feeders: Feeders, selected: Bools) -> bool:
        if not feeders.foreign.any():
            return False
        columns = self.choices.columns(feeders.offered)[feeders.origin[feeders.foreign]]
        return bool(self.choices.vector(selected)[columns].any())
