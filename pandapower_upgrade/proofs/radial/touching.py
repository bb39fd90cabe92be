"""The limits near one selection, as tangents. They guide the guesses, and prove nothing."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from pandapower_upgrade.arrays import Bools, Ints
from pandapower_upgrade.proofs.radial import rows
from pandapower_upgrade.proofs.radial.alternative import NONE, Alternative, Outcome
from pandapower_upgrade.proofs.radial.recourse import Recourses
from pandapower_upgrade.proofs.radial.rows import SIGNAL, Limit, Origin, Signal
from pandapower_upgrade.search.master import Master
from pandapower_upgrade.search.rows import Cut


class Touch:
    """Each case is taken in the alternative that comes nearest to holding.

    Its taps are where they fit their bands, or, if `hopeful`, where they would help most: a plan may move them there.
    """

    def __init__(self, master: Master, recourses: Recourses, selected: Bools, hopeful: bool) -> None:
        self.master, self._x, self._points = master, master.choices.vector(selected), dict[Alternative, Outcome]()
        for recourse in filter(None, (recourses.covering(case, self._x) for case in recourses.of)):
            picks = master.choices.allowed[recourse.picks] if len(recourse.picks) else [True]
            left = [own for own, pick in zip(recourse.alternatives, picks, strict=True) if pick and own.is_alive]
            points = [(own, point) for own in left for point in own.outcomes(self._x)[: None if hopeful else 1]]
            self._points.update([min(points, key=lambda pair: pair[1].excess.clip(0).sum())] if points else [])
        self.broken: dict[Hashable, float] = {}
        worst: dict[tuple, tuple[float, Limit]] = {}
        for own, point in self._points.items():
            for node, limit in np.argwhere(point.excess > 0).tolist():
                key, excess = (own.feeders, point.key, node, limit), point.excess[node, limit]
                if excess > worst.get(key, (0,))[0]:
                    worst[key] = excess, Limit(own, node, limit)
        self.broken = {limit: excess for excess, limit in worst.values()}

    def tangents(self, margins: Mapping[Any, float]) -> dict[Hashable, Cut]:
        found = {}
        for limit in (limit for limit in margins if limit.alternative in self._points):
            own = limit if isinstance(limit, Signal) else limit.where_it_holds()
            if not self._x[own.alternative.foreign].any():
                reach = SIGNAL if isinstance(limit, Signal) else rows.reach(self.master, own.alternative)
                origin = Origin(own.alternative, own.node, own.limit, self._points[limit.alternative].key, b"", reach)
                found[limit] = rows.row(self.master, origin, margins[limit])
        return {limit: row for limit, row in found.items() if row is not None}

    def misleading(self, limits: Iterable[Any]) -> Ints:
        """The columns that would wire, switch or tap the grid in another way, in the cases of these limits."""
        columns = [NONE]
        for own in {limit.alternative: None for limit in limits if limit.alternative in self._points}:
            feeders, states = own.feeders, self._points[own].point.states
            others = np.frombuffer(own.rewirings(states, None), np.int64)
            columns += [own.view.escapes, own.offered[feeders.origin[others]]]
            mine = states[feeders.piece]
            moved = (feeders.moves != feeders.moves[mine]) & feeders.is_tapped[mine] & own.view.allowed[mine]
            columns.append(own.columns[moved & own.view.allowed])
        return np.concatenate(columns)
