"""The search on radial grids that are too large for one master: plans are made feeder by feeder."""

from __future__ import annotations

import numpy as np

from pandapower_upgrade.arrays import Bools, Ints
from pandapower_upgrade.planning.candidates import Candidates
from pandapower_upgrade.planning.master import Cut, Master
from pandapower_upgrade.planning.radial.cuts import Origin, RadialCuts
from pandapower_upgrade.planning.radial.search import GUESS_GAP, RadialSearch

LARGE = 1_000  # nodes
LARGEST_SHARE = 0.45  # of the nodes in one part
CORE, FIRST_NODES = 150, 250
UNSET = -2
SWEEPS, REPLANS = 14, 2  # between two solves of the master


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
        for part in np.unique(self._part_of_column[self.choices.one + 1 :]).tolist():  # parallel branches
            self._part_of_column[self.choices.sources(self._part_of_column == part)] = part
        self._latest, self._guesses_left, self._max_nodes = self.study.nothing, SWEEPS, FIRST_NODES
        self._replans_left = REPLANS

    def learn(self, selected: Bools, works: bool) -> None:
        self._latest = selected
        super().learn(selected, works)

    def solve_master(self, max_nodes: int | None = None) -> tuple[float, list[Bools] | None]:
        """Most of the bound comes at the root, and a better plan tightens all cuts. So start with short solves."""
        self._guesses_left, self._replans_left = SWEEPS, REPLANS
        self._max_nodes *= 2
        bound, found = super().solve_master(self._max_nodes)
        return bound, found and found[:1]

    def guess(self) -> Bools | None:
        """At first every part is planned anew. Then only those that break a limit, until none does."""
        self._replans_left -= 1
        selected = self._latest
        for part, own in sorted(self._guides_by_part().items()):
            x = self.choices.vector(selected)
            if self._replans_left >= 0 or any(row.excess(x) > 0 for row in own):
                self.progress.check_time(grace=False)
                free = self.choices.neighbours(self._part_of_column == part)
                held = self.choices.neighbours(self.choices.allowed & (x > 0)) & ~free
                found = self.master.follow(own, GUESS_GAP, CORE, self.choices.without(held & (x == 0)))
                selected = selected if found is None else found
        return selected

    def _guides_by_part(self) -> dict[int, list[Cut]]:
        """A row belongs to the part that can do the most for it."""
        by_part: dict[int, list[Cut]] = {}
        for origin, row in self.master.guides.items():
            if isinstance(origin, Origin) and len(row.columns):
                parts, number = np.unique(self._part_of_column[row.columns], return_inverse=True)
                by_part.setdefault(int(parts[np.bincount(number, np.abs(row.values)).argmax()]), []).append(row)
        return by_part


def radial_search(candidates: Candidates, master: Master, subproblem: RadialCuts) -> RadialSearch:
    large = len(subproblem.feeders[0][0].node) >= LARGE
    return (DistrictSearch if large else RadialSearch)(candidates, master, subproblem)
