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
CORE, FIRST_NODES = 150, 200
UNSET = -2
SWEEPS, FREE_SWEEPS = 14, 2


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
        self._part_of_column = np.full(len(self.choices), UNSET)
        feeders = subproblem.feeders[0][0]
        self._part_of_column[subproblem.columns[0][0]] = split(feeders.tree.parent)[feeders.states.piece]
        self._part_of_column[self.choices.one] = UNSET
        self._max_nodes = FIRST_NODES // 2
        self._latest, self._sweeps, self._guesses_left = self.study.nothing, 0, SWEEPS

    def learn(self, selected: Bools, works: bool) -> None:
        self._latest = selected
        super().learn(selected, works)

    def solve_master(self, max_nodes: int | None = None) -> tuple[float, list[Bools] | None]:
        """Most of the bound comes at the root, and a better plan tightens all cuts. So start with short solves."""
        self._max_nodes *= 2
        self._guesses_left, self._sweeps = SWEEPS, FREE_SWEEPS - 1
        bound, found = super().solve_master(self._max_nodes)
        return bound, found and found[:1]

    def guess(self) -> Bools | None:
        """At first every part is planned anew. Then only those that break a limit, until none does."""
        selected, rows = self._latest, self._guides_by_part()
        self._sweeps += 1
        for part in sorted(rows):
            x = self.choices.vector(selected)
            if self._sweeps > FREE_SWEEPS and not any(row.excess(x) > 0 for row in rows[part]):
                continue
            self.progress.check_time(grace=False)
            free = self.choices.neighbours(self.choices.sources(self._part_of_column == part))
            free[self.choices.one :] = True
            usable = self.choices.without(~free & (x == 0) & self.choices.neighbours(self.choices.allowed & (x > 0)))
            found = self.master.follow(rows[part], GUESS_GAP, CORE, usable)
            selected = selected if found is None else found
        return selected

    def _guides_by_part(self) -> dict[int, list[Cut]]:
        rows: dict[int, list[Cut]] = {}
        for origin, guide in self.master.guides.items():
            if isinstance(origin, Origin) and len(guide.columns):  # it belongs to the part that can do the most for it
                parts, number = np.unique(self._part_of_column[guide.columns], return_inverse=True)
                rows.setdefault(int(parts[np.bincount(number, np.abs(guide.values)).argmax()]), []).append(guide)
        return rows


def radial_search(candidates: Candidates, master: Master, subproblem: RadialCuts) -> RadialSearch:
    large = len(subproblem.feeders[0][0].node) >= LARGE
    return (DistrictSearch if large else RadialSearch)(candidates, master, subproblem)
