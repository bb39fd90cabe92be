"""The radial subproblem: boxes for each scenario, and cuts from them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pandapower_upgrade.arrays import Bools, Floats, Ints
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.kernels import adjoint
from pandapower_upgrade.kernels.boxes import Boxes, propagate
from pandapower_upgrade.planning.master import Cut, Master
from pandapower_upgrade.planning.radial.feeders import Feeders

PASSES = 4
NEAR_MISS = 1e-3
# Prices for `propagate`, as shares of the widest range of a flow.
PRICE_SHARES = np.concatenate([[0], 0.4 ** np.arange(1, 10)])


class Origin(NamedTuple):
    """What a cut was made from, so that it can be made again from narrower boxes."""

    scenario: int
    node: int
    limit: int
    selection: bytes


class RadialCuts:
    def __init__(self, study: Study, feeders: list[Feeders], master: Master) -> None:
        self.study, self.feeders, self.master, self.choices = study, feeders, master, master.choices
        self.columns = [self.choices.columns(variant.states) for variant in feeders]
        self.boxes: dict[int, Boxes] = {}
        self._watched: dict[tuple[int, int, int], None] = {}
        self._near_misses: list[Origin] = []
        for variant, columns in zip(feeders, self.columns, strict=True):
            self.choices.forbid(columns[~variant.possible])

    def activate(self, scenarios: Ints) -> None:
        for scenario, series in zip(scenarios.tolist(), self.study.series.take(scenarios).T, strict=True):
            self.boxes[scenario] = self.feeders[self.study.variant_of[scenario]].boxes(series)
        self._propagate(np.zeros(len(self.choices)))

    def tighten(self, penalty: Floats) -> None:
        """Use that the penalties of a plan's columns add up to at most 1, and make all cuts again."""
        self._propagate(penalty)
        if not self.choices.exhausted:
            self._make([origin for origin in self.master.cuts if isinstance(origin, Origin)])

    def separate(self, selected: Bools) -> None:
        """Add a cut for each limit that the selection breaks, from the scenario that breaks it most."""
        broken, worst, selection = [], 0.0, selected.tobytes()
        for variant, scenarios in self.study.by_variant(np.array(list(self.boxes), dtype=np.int64)):
            tree, states = self.feeders[variant].tree, self.feeders[variant].states.chosen(selected)
            points = [adjoint.operating_point(tree, self.boxes[scenario], states) for scenario in scenarios]
            excess = np.array([adjoint.excesses(tree, states, point)[0] for point in points])
            worst = max(worst, excess.max())
            for node, limit in np.argwhere(excess.max(axis=0) > 0).tolist():
                broken.append(Origin(int(scenarios[excess[:, node, limit].argmax()]), node, limit, selection))
        self._make([origin for origin in broken if origin not in self.master.cuts])
        # A tangent misleads far from where it touches. So those of near misses stay, and the others move along.
        self._watched |= dict.fromkeys(origin[:3] for origin in broken)
        self._near_misses += broken if worst < NEAR_MISS else []
        guides = self.master.guides
        for origin in {key for key in guides if isinstance(key, Origin)}.difference(self._near_misses):
            del guides[origin]
        self._make([Origin(*limit, selection) for limit in self._watched], tangent=True)

    def _propagate(self, penalty: Floats) -> None:
        for _ in range(3):
            count = self.choices.allowed.sum()
            for scenario, boxes in self.boxes.items():
                variant = self.study.variant_of[scenario]
                tree, columns = self.feeders[variant].tree, self.columns[variant]
                allowed, share = self.choices.allowed[columns], penalty[columns] / np.bincount(columns)[columns]
                widest = np.diff(boxes.node[tree.parent >= 0, 1:]).max(initial=0)
                prices = PRICE_SHARES * widest if penalty.any() else np.zeros(1)
                roots_hold = (boxes.node[:, 0, 0] <= boxes.node[:, 0, 1]).all()
                if not (roots_hold and propagate(tree, boxes, allowed, share, prices, PASSES)):
                    allowed[:] = False
                self.choices.forbid(columns[~allowed])
                if self.choices.exhausted:
                    return
            if self.choices.allowed.sum() == count:
                return

    def _make(self, origins: list[Origin], tangent: bool = False) -> None:
        points, rows = {}, self.master.guides if tangent else self.master.cuts
        for origin in origins:
            variant, boxes = self.study.variant_of[origin.scenario], self.boxes[origin.scenario]
            tree, columns = self.feeders[variant].tree, self.columns[variant]
            if (key := (origin.scenario, origin.selection)) not in points:
                states = self.feeders[variant].states.chosen(np.frombuffer(origin.selection, dtype=bool))
                point = adjoint.operating_point(tree, boxes, states)
                points[key] = states, point, adjoint.excesses(tree, states, point)[1]
            states, point, ends = points[key]
            if origin.limit == adjoint.OVERLOAD and ends[origin.node] < 0:
                continue  # in this state the corridor has no rating
            limit = origin.node, origin.limit, ends[origin.node]
            values = adjoint.cut(tree, boxes, self.choices.allowed[columns], states, point, *limit, tangent)
            if (cut := Cut.over_states(values, self.feeders[variant].states, columns, len(self.choices))) is not None:
                rows[origin] = cut
            else:
                rows.pop(origin, None)
