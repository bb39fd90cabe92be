"""How much of a large tree one cut resolves. Dense rows stall the master."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pandapower_upgrade.arrays import Floats, Ints, owners, starts
from pandapower_upgrade.kernels.boxes import PRICE_SHARES, Boxes
from pandapower_upgrade.proofs.radial.feeders import TOP, Feeders
from pandapower_upgrade.search.tuning import Tuning

FAINT = 3e-4  # of the largest influence of a corridor


class Scope(NamedTuple):
    nodes: Ints  # whose corridors the cut is about
    opened: Ints  # those of them that get multipliers
    states: Ints  # of their corridors
    start: Ints
    piece: Ints
    dense: bool  # every feeder adds a little to a limit on the top, and the sum matters

    def among(self, chosen: Ints) -> Ints:
        """The place in `states` of each corridor's chosen state."""
        return np.searchsorted(self.states, chosen[self.nodes])


class Scopes:
    """The scopes of the cuts in one case."""

    def __init__(self, feeders: Feeders, boxes: Boxes, tuning: Tuning) -> None:
        self.feeders, self.boxes, self.tuning, self._known = feeders, boxes, tuning, dict[tuple, Scope]()

    @cached_property
    def _region(self) -> Ints:
        """-1 on the trunk, whose flows plans can change most. Else the node at which the subtree leaves the trunk."""
        parent, region = self.feeders.parent, np.full(len(self.feeders.node), -1)
        if len(parent) >= self.tuning.thin_from:
            count, uncertainty = self.tuning.trunk_nodes, np.diff(self.boxes.node[:, 1:]).sum(axis=(1, 2))
            trunk = (uncertainty >= np.partition(uncertainty[parent >= 0], -count)[-count]) | (parent < 0)
            for node, above in enumerate(parent.tolist()):
                if above >= 0:
                    region[node] = region[above] if region[above] >= 0 else -1 if trunk[node] else node
        return region

    def of(self, node: int, by_parts: bool) -> Scope:
        """A cut resolves the trunk and the subtree of its own limit. By parts, it ends at its feeder's head."""
        part, region = self.feeders.part, self._region
        if (key := (part[node] if by_parts else None, region[node])) not in self._known:
            tree, on_top, in_part = self.feeders.tree, by_parts and part[node] == TOP, by_parts and part[node] != TOP
            nodes = np.flatnonzero(part == part[node]) if in_part else np.arange(len(part))
            resolved = (
                (region[nodes] < 0) | (region[nodes] == region[node]) | on_top | (len(nodes) < self.tuning.thin_from)
            )
            start = starts(np.diff(tree.start)[nodes])
            piece = owners(start)
            states = np.arange(len(piece)) + (tree.start[nodes] - start[:-1])[piece]
            self._known[key] = Scope(nodes, nodes[resolved], states, start, piece, on_top)
        return self._known[key]


def thinned(values: Floats, scope: Scope, penalty: Floats, kept: Ints | None, tuning: Tuning) -> Floats:
    """The cut with one number for each corridor that hardly matters to it.

    That number is the least that the penalties allow or, for an estimate, the value of the `kept` state.
    """
    first, finite, most = scope.start[:-1], np.isfinite(values), tuning.thin_to
    if scope.dense or len(first) < max(tuning.thin_from, most) or not np.logical_or.reduceat(finite, first).all():
        return values
    spread = np.maximum.reduceat(np.where(finite, values, -np.inf), first) - np.minimum.reduceat(values, first)
    faint = (spread <= np.partition(spread, -most)[-most]) | (spread < FAINT * spread.max())
    if kept is not None:
        levels = values[kept]
    else:
        prices = PRICE_SHARES * spread[faint].sum() if penalty.any() else np.zeros(1)
        trials = [np.minimum.reduceat(values + price * penalty, first) - price / faint.sum() for price in prices]
        levels = max(trials, key=lambda least: least[faint].sum())
    return np.where(faint[scope.piece] & finite & np.isfinite(levels[scope.piece]), levels[scope.piece], values)
