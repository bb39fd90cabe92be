"""The search on radial grids that are too large for one master: plans are made feeder by feeder."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from pandapower_upgrade.arrays import Bools, Ints
from pandapower_upgrade.planning.candidates import Candidates
from pandapower_upgrade.planning.master import Cut, Master
from pandapower_upgrade.planning.radial.cuts import Origin, RadialCuts
from pandapower_upgrade.planning.radial.search import GUESS_GAP, RadialSearch

LARGE = 1_000  # nodes
LARGEST_SHARE = 0.45  # of the nodes in one part
CORE, FIRST_NODES = 150, 200
UNSET = -2
SWEEPS, PROBES, REPLANS = 24, 8, 2  # between two solves of the whole master


def split(parent: Ints) -> Ints:
    """For each node its part: the largest subtrees within the share, numbered by their first node. -1 is the top."""
    size, part = np.ones(len(parent), dtype=np.int64), np.full(len(parent), -1)
    for node in range(len(parent) - 1, -1, -1):
        size[parent[node]] += size[node] * (parent[node] >= 0)
    for node, above in enumerate(parent.tolist()):
        inherited = part[above] if above >= 0 else -1
        part[node] = node if inherited < 0 and size[node] <= LARGEST_SHARE * len(parent) else inherited
    return part


class DistrictSearch(RadialSearch):
    """Parts couple only through the voltage where they meet, so each is planned with the others held fixed."""

    def __init__(self, candidates: Candidates, master: Master, subproblem: RadialCuts) -> None:
        super().__init__(candidates, master, subproblem)
        feeders = subproblem.feeders[0][0]
        self._part_of_column = np.full(len(self.choices), UNSET)
        self._part_of_column[subproblem.columns[0][0]] = split(feeders.tree.parent)[feeders.states.piece]
        self._part_of_column[self.choices.one] = UNSET
        self._latest, self._guesses_left, self._max_nodes = self.study.nothing, SWEEPS, FIRST_NODES
        self._replans_left, self._probes_left = REPLANS, PROBES

    def learn(self, selected: Bools, works: bool) -> None:
        self._latest = selected
        super().learn(selected, works)

    def solve_master(self, max_nodes: int | None = None) -> tuple[float, list[Bools] | None]:
        """Most of the bound comes at the root, and a better plan tightens all cuts. So start with short solves."""
        bound, found = super().solve_master(self._max_nodes)
        self._guesses_left, self._probes_left, self._max_nodes = SWEEPS, PROBES, 2 * self._max_nodes
        return bound, found and found[:1]

    def guess(self) -> Bools | None:
        if self._probes_left and self.candidates.best is not None:
            # What is cheapest under the cuts shows where they are loose, as an exact master would, but at once.
            self._probes_left, self._replans_left = self._probes_left - 1, REPLANS
            if self.candidates.is_new(selected := self._sweep(self.master.cuts, every_part=True)):
                return selected
            self._probes_left = 0
        self._replans_left -= 1
        return self._sweep(self.master.guides, every_part=self._replans_left >= 0)

    def _sweep(self, rows: dict[Hashable, Cut], every_part: bool) -> Bools:
        """Plan every part anew under its rows, or only those that break one."""
        selected = self._latest
        for part, own in sorted(self._by_part(rows).items()):
            x = self.choices.vector(selected)
            if every_part or any(row.excess(x) > 0 for row in own):
                self.progress.check_time(grace=False)
                free = self.choices.neighbours(self.choices.sources(self._part_of_column == part))
                held = self.choices.neighbours(self.choices.allowed & (x > 0)) & ~free
                found = self.master.follow(own, GUESS_GAP, CORE, self.choices.without(held & (x == 0)))
                selected = selected if found is None else found
        return selected

    def _by_part(self, rows: dict[Hashable, Cut]) -> dict[int, list[Cut]]:
        """A row belongs to the part that can do the most for it."""
        by_part: dict[int, list[Cut]] = {}
        for origin, row in rows.items():
            if isinstance(origin, Origin) and len(row.columns):
                parts, number = np.unique(self._part_of_column[row.columns], return_inverse=True)
                by_part.setdefault(int(parts[np.bincount(number, np.abs(row.values)).argmax()]), []).append(row)
        return by_part


def radial_search(candidates: Candidates, master: Master, subproblem: RadialCuts) -> RadialSearch:
    large = len(subproblem.feeders[0][0].node) >= LARGE
    return (DistrictSearch if large else RadialSearch)(candidates, master, subproblem)
