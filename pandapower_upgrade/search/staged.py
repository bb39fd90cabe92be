"""The master's variables of a roadmap. Moves and roundings keep a measure in place once it is built."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pandapower_upgrade.arrays import Bools, Floats, Ints
from pandapower_upgrade.search.choices import Choices, PieceStates
from pandapower_upgrade.tables.schedule import Schedule, site_at


@dataclass
class _Copies:
    """States, in terms of one stage's columns."""

    start: Ints
    piece: Ints
    sites: list[tuple[Any, ...]]
    edits: list[tuple[int, ...]]
    stage: int | None


class StagedChoices(Choices):
    def __init__(self, schedule: Schedule) -> None:
        super().__init__(schedule.columns)
        self.schedule, self.ties, self.implies = schedule, schedule.ties, schedule.implies
        sites = self.by_site[:, : schedule.count]
        self._rivals = sparse.csr_matrix(sites.T @ sites)  # of each option, itself among them
        self.forbid(np.flatnonzero(schedule.too_early))

    def columns(self, states: PieceStates) -> Ints:
        if (stage := states.stage) is None:
            assert not any(states.sites), "the states of a roadmap need their stage"
            return super().columns(states)
        shift = stage * len(self.schedule.offered.edits)
        sites = [tuple(site_at(site, stage) for site in own) for own in states.sites]
        edits = [tuple(edit + shift for edit in own) for own in states.edits]
        return super().columns(_Copies(states.start, states.piece, sites, edits, stage))

    def without(self, columns: Any) -> Bools:
        """What cannot be in place at a stage cannot be built before it."""
        usable, count = super().without(columns), len(self.options)
        while (lost := usable[:count] & (self.implies @ ~usable[:count] > 0)).any():
            usable[:count] &= ~lost
            usable = super().without(~usable)
        return usable

    def shares(self, price: Floats, columns: Ints) -> Floats:
        """The columns are those of one stage, so they may bear the prices of the later ones too."""
        return super().shares(self.with_sequels(price), columns)

    def rounded(self, x: Floats) -> Bools:
        return self._lasting(self.schedule.in_place(super().rounded(x)))

    def toggled(self, selected: Bools, option: int) -> Bools:
        """Taking an option from a stage puts it off until the next. Adding it there keeps it from then on."""
        schedule, there = self.schedule, self.schedule.in_place(selected).copy()
        stage, option = divmod(option, schedule.count)
        if stage >= len(there):  # a retirement follows from the other columns
            return selected.copy()
        if there[stage, option]:
            there[schedule.leads_to[:, stage], option] = False
        else:
            stages = schedule.leads_to[stage] & ~(there @ schedule.successors[option].toarray().ravel() > 0)
            stages[stage] = True
            there[np.ix_(stages, self._rivals[option].indices)] = False
            there[stages, option] = True
        return self._lasting(there)

    def _lasting(self, there: np.ndarray) -> Bools:
        """A roadmap near these options at each stage. Where stages disagree on an element, the later one decides."""
        schedule, rivals = self.schedule, self._rivals
        pairs = list(enumerate(schedule.parent.tolist()))[1:]

        def lost(stage: int, parent: int) -> Bools:
            return there[parent] & ~there[stage] & ~(schedule.successors @ there[stage] > 0)

        for stage, parent in reversed(pairs):
            if (gone := lost(stage, parent)).any():
                instead = there[stage] & (rivals @ gone > 0)
                there[parent] = there[parent] & ~(rivals @ instead > 0) | instead & ~schedule.too_early[parent]
        for stage, parent in pairs:
            while (gone := lost(stage, parent)).any():
                there[stage] = there[stage] & ~(rivals @ gone > 0) | gone
        return schedule.selection(there)
