"""Where each node's labels go."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from pandapower_upgrade.arrays import Bools, Floats, Ints
from pandapower_upgrade.proofs.radial.alternative import Alternative
from pandapower_upgrade.proofs.radial.feeders import LEAF
from pandapower_upgrade.proofs.radial.labels.tables import WIDTH

USELESS = 0.03  # the weight of a change in a flow that helps only through the losses
BY_RATING = 0.03  # of squared voltage: the weight of doubling a flow


class Routes:
    """A node's usual parent is its `home`, and the busbar that its splits lead to is its `hub`."""

    def __init__(self, alternative: Alternative, option_of_edit: Ints) -> None:
        self.feeders = feeders = alternative.feeders
        self.columns, offered, size = alternative.offered, feeders.offered, len(feeders.node)
        self.usable = usable = np.flatnonzero(np.bincount(feeders.origin, alternative.view.allowed))
        first = feeders.origin.searchsorted(usable)
        self.states: list[dict[int, list[int]]] = [defaultdict(list) for _ in range(size)]  # by parent
        for state, parent in zip(usable.tolist(), feeders.tree.parent[first].tolist(), strict=True):
            self.states[offered.piece[state]][parent].append(state)
        self.is_stub = (feeders.node == LEAF) & ~np.isin(np.arange(size), feeders.changed_units[0])
        self.options = [set(option_of_edit[list(edits)].tolist()) for edits in offered.edits]
        self.is_link = self._links(set(usable[~feeders.tree.draws[first]].tolist()))
        self.home = [self.end(next(iter(parents))) for parents in self.states]
        self.hub = self._hubs()

    def fits(self, other: Alternative) -> bool:
        """Whether another case has the same tree, but for its numbers."""
        mine, theirs = (own.variant.union.branches.closed for own in (self.feeders, other.feeders))
        return (
            np.array_equal(other.offered, self.columns)
            and np.array_equal(mine, theirs)
            and np.array_equal(self.feeders.node, other.feeders.node)
        )

    def _links(self, dead: set[int]) -> Bools:
        """The nodes that an option adds only to feed one other."""
        children, is_link = defaultdict[int, list](list), np.zeros(len(self.states), dtype=bool)
        for node, parents in enumerate(self.states):
            for parent in parents:
                children[parent].append(node)
        for node, parents in enumerate(self.states):
            (parent, states), *other_parents = parents.items()
            fed = [state for state in states if state not in dead]
            if other_parents or not len(children[node]) == len(fed) == 1 < len(states):
                continue
            ways = self.states[children[node][0]].items()
            through, past = (
                set().union(
                    *(
                        self.options[k]
                        for way, own in ways
                        for k in own
                        if (way == node and k not in dead) == is_through
                    )
                )
                for is_through in (True, False)
            )
            if self.options[fed[0]] & through - past:
                is_link[node], parents[parent] = True, fed
        return is_link

    def end(self, node: int) -> int:
        return self.end(next(iter(self.states[node]))) if node >= 0 and self.is_link[node] else node

    def _line(self, node: int) -> list[int]:
        """The nodes above it."""
        line = []
        while (node := self.home[node]) >= 0:
            line.append(node)
        return line

    def _hubs(self) -> list[int]:
        """For each node, the nearest one above it that splits lead to, or -1."""
        users, hubs, passed = defaultdict[int, list](list), set[int](), set[int]()
        for node, parents in enumerate(self.states):
            for end in {self.end(parent) for parent in parents} - {self.home[node]}:
                if self.home[end] >= 0 and end in (line := self._line(node)):
                    users[end].append(line[: line.index(end)])
        for busbar, count in Counter(self.home).items():
            if count > 2 and self.feeders.is_top[busbar] and min(busbar, self.home[busbar]) >= 0:
                users[busbar] += []
        for end in sorted(users, key=lambda end: -len(users[end])):
            if end not in passed:
                hubs.add(end)
                passed.update(*users[end])
        hub = [-1] * len(self.home)
        for node, home in enumerate(self.home):
            hub[node] = -1 if home < 0 else home if home in hubs else hub[home]
        return hub

    def stubs(self) -> dict[int, list[int]]:
        """For each node, the open ends of its own branches, where they hang on it or on its home."""
        sites, found = self.feeders.offered.sites, defaultdict[int, list](list)
        owners = Counter(own for own, node in zip(sites, self.feeders.node, strict=True) if node != LEAF)
        owner = {sites[node]: node for node in np.flatnonzero((self.feeders.node != LEAF) & ~self.is_link).tolist()}
        for stub in np.flatnonzero(self.is_stub).tolist():
            node = owner.get(sites[stub], -1)
            if sites[stub] and node >= 0 and owners[sites[stub]] == 1 and self.home[stub] in (node, self.home[node]):
                found[node].append(stub)
        return found

    def weights(self, alternatives: Sequence[Alternative]) -> tuple[Floats, Floats]:
        """They only steer the merging. A flow counts by the voltage that it causes upstream, and by its own size.

        Also gives, for each case and node, that voltage for each unit of P and of Q.
        """
        weights, hub = np.ones((len(self.home), len(alternatives), WIDTH)), np.array(self.hub)
        hub = np.where(np.isin(np.arange(len(hub)), hub), np.arange(len(hub)), hub)
        paths = []
        for case, own in enumerate(alternatives):
            (boxes, allowed, _), first = own.view, own.tree.start[:-1]
            path = np.add.reduceat(np.abs(own.tree.sent[:, 0, 1:3]) * allowed[:, None], first)
            path /= np.add.reduceat(1.0 * allowed, first).clip(1)[:, None]
            for node, home in enumerate(self.home):
                path[node] += path[home] * (home >= 0)
            paths.append(path)
            middle, most = boxes.node[:, 1:].mean(axis=2), np.abs(boxes.node[:, 1:]).max(axis=2)
            sides = np.where((middle[:, :1] > 0) == [True, False], 1, USELESS)[:, None]
            inwards = np.where((middle[:, :, None] > 0) == [True, False], 1, USELESS)
            rating = inwards * (BY_RATING * most / (most**2).sum(axis=1, keepdims=True).clip(1e-12))[:, :, None]
            to_hub = path - (hub >= 0)[:, None] * path[hub]
            weights[:, case, 4:8] = (to_hub[:, :, None] * sides + rating).reshape(-1, 4)
            sides[:] = 1 if own.feeders.held.any() else sides  # at the edge of a band, either way may move a tap
            weights[:, case, 8:12] = (path[:, :, None] * sides + rating).reshape(-1, 4)[hub] * (hub >= 0)[:, None]
        return weights, np.array(paths)
