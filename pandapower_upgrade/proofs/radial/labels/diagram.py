"""The tables of one tree, in the order in which they are made."""

from __future__ import annotations

import copy
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from functools import reduce
from typing import cast

import numpy as np

from pandapower_upgrade.arrays import Bools, Floats
from pandapower_upgrade.proofs.radial.alternative import Alternative
from pandapower_upgrade.proofs.radial.feeders import LEAF
from pandapower_upgrade.proofs.radial.labels.tables import (
    NOTHING,
    TO_HUB,
    TO_NODE,
    TO_SOURCE,
    WIDTH,
    Arrived,
    Both,
    Either,
    Fed,
    Sweep,
    Table,
    TooLarge,
)

MOST_BITS = 62
USELESS = 0.03  # the weight of a change in a flow that helps only through the losses
BY_RATING = 0.03  # of squared voltage: the weight of doubling a flow


class Diagram:
    """A node's table goes to its usual parent, its home. A split also leaves it there, as a demand on the hub.

    Any other choice that shows in two places is a tag, on which labels must agree. Raises `TooLarge` if it cannot.
    """

    def __init__(self, alternative: Alternative, cost: Floats, option_of_edit: np.ndarray) -> None:
        self.feeders = feeders = alternative.feeders
        self.columns, offered, size = alternative.offered, feeders.offered, len(feeders.node)
        usable = np.flatnonzero(np.bincount(feeders.origin, alternative.view.allowed))
        first = feeders.origin.searchsorted(usable)
        self._states: list[dict[int, list[int]]] = [defaultdict(list) for _ in range(size)]  # by parent
        for state, parent in zip(usable.tolist(), feeders.tree.parent[first].tolist(), strict=True):
            self._states[offered.piece[state]][parent].append(state)
        self._is_stub = (feeders.node == LEAF) & ~np.isin(np.arange(size), feeders.changed_units[0])
        self.options = [set(option_of_edit[list(edits)].tolist()) for edits in offered.edits]
        self._is_link = self._links(set(usable[~feeders.tree.draws[first]].tolist()))
        self.home = [self._end(next(iter(parents))) for parents in self._states]
        self.hub = self._hubs()

        self._pieces: dict[int, set[int]] = defaultdict(set)  # in which each option shows
        for state in usable[~(self._is_stub | self._is_link)[offered.piece[usable]]].tolist():
            for option in self.options[state]:
                self._pieces[option].add(offered.piece[state])
        self._cost, self._bit, self._uses = cost, dict[Hashable, int](), dict[Table, list]()
        for option in [option for option, pieces in self._pieces.items() if len(pieces) > 1][: MOST_BITS // 2]:
            self._new_bit(option)
        self.tables: list[Table] = []
        self.choices: list[Fed] = []
        self.feeds: list[Fed] = []
        self._is_confined, self._paths = False, dict[int, Floats]()
        self.last = self._build()
        self._close_tags()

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
        children, is_link = defaultdict[int, list](list), np.zeros(len(self._states), dtype=bool)
        for node, parents in enumerate(self._states):
            for parent in parents:
                children[parent].append(node)
        for node, parents in enumerate(self._states):
            (parent, states), *other_parents = parents.items()
            fed = [state for state in states if state not in dead]
            if other_parents or not len(children[node]) == len(fed) == 1 < len(states):
                continue
            ways = self._states[children[node][0]].items()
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

    def _end(self, node: int) -> int:
        return self._end(next(iter(self._states[node]))) if node >= 0 and self._is_link[node] else node

    def _line(self, node: int) -> list[int]:
        """The nodes above it."""
        line = []
        while (node := self.home[node]) >= 0:
            line.append(node)
        return line

    def _hubs(self) -> list[int]:
        """For each node, the nearest one above it that splits lead to, or -1."""
        users, hubs, passed = defaultdict[int, list](list), set[int](), set[int]()
        for node, parents in enumerate(self._states):
            for end in {self._end(parent) for parent in parents} - {self.home[node]}:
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

    def _new_bit(self, name: Hashable) -> int:
        if len(self._bit) == MOST_BITS:
            raise TooLarge
        self._bit[name] = 1 << len(self._bit)
        return self._bit[name]

    def _add(self, table: Table, *bits: int) -> Table:
        """With the tags that it sets."""
        self._uses[table] = list(bits)
        self.tables.append(table)
        return table

    def _close_tags(self) -> None:
        """A tag is dropped at a table that all ways from its uses lead through."""
        ways_in: dict[Table, Counter[int]] = {}
        for table in self.tables:
            ways_in[table] = sum((ways_in[own] for own in table.inputs), Counter(self._uses[table]))
        ways_out, all_ways = Counter({self.last: 1}), ways_in[self.last]
        for table in reversed(self.tables):
            for own in table.inputs:
                ways_out[own] += ways_out[table]
            if isinstance(table, Both):
                table.open_bits = sum(
                    bit for bit, ways in ways_in[table].items() if ways * ways_out[table] < all_ways[bit]
                )

    def _build(self) -> Table:
        waiting: dict[int, list[Table]] = defaultdict(list)
        hubs, has_splits, stubs = set(self.hub), set[int](), self._stubs()
        followers = {stub for own in stubs.values() for stub in own}
        for node in range(len(self.home) - 1, -1, -1):
            if self._is_link[node] or node in followers:
                continue
            own, home = waiting.pop(node, []), self.home[node]
            if node in hubs or home < 0:
                own = [self._add(Arrived(table, self._add(Table()), node, home < 0)) for table in own]
            below = self._joined(own, node)
            if home < 0:
                waiting[home].append(below)
                continue
            ends = {parent: self._end(parent) for parent in self._states[node]}
            others = {end for end in ends.values() if end not in (home, self.hub[node]) and self.home[end] >= 0}
            bits = {end: self._new_bit((node, end)) for end in others}
            ways: dict[int, list[Table]] = defaultdict(list)
            for parent, end in ends.items():
                if end in bits and node in has_splits and self.hub[node] != (end if end in hubs else self.hub[end]):
                    raise TooLarge  # its splits would lead to another hub
                way = TO_NODE if end == home or end in bits else TO_HUB if end == self.hub[node] else TO_SOURCE
                tags = bits.get(end, 0), sum(bits.values()) - bits.get(end, 0)
                states = self._states[node][parent]
                table = self._joined([below, *self._hanging(stubs[node], node, node, states)], node)
                table, left = (
                    self._through(table, node, parent, way, tags),
                    self._hanging(stubs[node], node, home, states),
                )
                if end in bits:  # at home the node is absent, but for the line that fed it
                    ways[home].append(self._joined([self._add(Table([0], [(bits[end], 0)])), *left], home))
                ways[end if end in bits else home].append(table if end in bits else self._joined([table, *left], home))
            for end, tables in ways.items():
                tables += [self._add(Table([0], [(0, bits[end])]))] if end in bits else []
                uses = [bit for other, bit in bits.items() if end in (home, other)]
                waiting[end].append(self._add(Either(tables), *uses) if tables[1:] else tables[0])
                if end not in hubs and (node in has_splits or self.hub[node] in ends.values()):
                    has_splits.add(end)
        return self._joined(waiting[-1], 0)

    def _stubs(self) -> dict[int, list[int]]:
        """For each node, the open ends of its own branches, where they hang on it or on its home."""
        sites, found = self.feeders.offered.sites, defaultdict[int, list](list)
        owners = Counter(own for own, node in zip(sites, self.feeders.node, strict=True) if node != LEAF)
        owner = {sites[node]: node for node in np.flatnonzero((self.feeders.node != LEAF) & ~self._is_link).tolist()}
        for stub in np.flatnonzero(self._is_stub).tolist():
            node = owner.get(sites[stub], -1)
            if sites[stub] and node >= 0 and owners[sites[stub]] == 1 and self.home[stub] in (node, self.home[node]):
                found[node].append(stub)
        return found

    def _hanging(self, stubs: list[int], node: int, at: int, states: list[int]) -> list[Table]:
        """A table for each of the stubs that hangs there, and draws anything, in these states of their node."""
        feeders, tables = self.feeders, []
        for stub in (stub for stub in stubs if self.home[stub] == at):
            own = np.array(states) + feeders.offered.start[stub] - feeders.offered.start[node]
            if feeders.tree.sent[np.isin(feeders.origin, own), 1:, 0].any():
                inputs = self._add(Table()), self._add(Table([0] * len(own), [(0, 0)] * len(own)))
                tables.append(self._add(Fed(*inputs, np.add.outer(own, [0, 1]), stub, at, TO_NODE)))
        return tables

    def _joined(self, tables: list[Table], node: int) -> Table:
        return reduce(lambda one, two: self._add(Both(one, two, node)), tables) if tables else self._add(Table())

    def _through(self, table: Table, node: int, parent: int, way: int, tags: tuple[int, int]) -> Table:
        """Through the corridor from this parent, and on through the links above it."""
        states, offered = self._states[node][parent], self.feeders.offered
        if self._is_stub[node] or self._is_link[node]:  # they follow from another node's state
            ranges, choices = np.array([[states[0], states[-1] + 1]]), self._add(Table())
        else:
            tagged = {
                o: self._bit[o]
                for own in self._states[node].values()
                for k in own
                for o in self.options[k]
                if o in self._bit
            }
            ayes = [sum(tagged.get(option, 0) for option in self.options[state]) for state in states]
            cost = [sum(self._cost[o] / len(self._pieces[o]) for o in self.options[state]) for state in states]
            choices = Table(cost, [(aye | tags[0], sum(tagged.values()) - aye | tags[1]) for aye in ayes])
            ranges, choices = (
                np.add.outer(states, [0, 1]),
                self._add(choices, *tagged.values()),
            )
        goes_on = self._is_link[parent]
        self._add(fed := Fed(table, choices, ranges, node, parent, TO_NODE if goes_on else way))
        if not (self._is_stub[node] or self._is_link[node]) and offered.sites[node]:
            self.choices.append(fed)
        self.feeds.append(fed)
        return self._through(fed, parent, next(iter(self._states[parent])), way, (0, 0)) if goes_on else fed

    def sweep(
        self, alternatives: Sequence[Alternative], bound: float, cutoff: float, new_labels: int, most_arcs: int
    ) -> float:
        """Up and down. Gives the least cost of a plan, if that is at most the cutoff; else infinity."""
        sweep = Sweep(alternatives, self._weights(alternatives), bound, cutoff, new_labels, most_arcs)
        if self._is_confined:
            self._down(sweep._replace(alternatives=alternatives[: self.last.ranges.shape[1]]))
        for table in self.tables:
            table.up(sweep)
        self._down(sweep)
        return float(self.last.cost.min(initial=np.inf))

    def _down(self, sweep: Sweep) -> None:
        for table in self.tables:
            table.forget()
        self.last.rest[:], self.last.window[:], self._is_confined = 0, NOTHING[:4], False
        for table in reversed(self.tables):
            table.down(sweep)

    def copy(self) -> Diagram:
        """Tables replace their arrays and never change them, so copies can share those."""
        other, twin = copy.copy(self), {table: copy.copy(table) for table in self.tables}
        for table in twin.values():
            table.inputs = tuple(twin[own] for own in table.inputs)
        other.tables, other.last = list(twin.values()), twin[self.last]
        other.feeds = [cast(Fed, twin[fed]) for fed in self.feeds]
        other.choices = [cast(Fed, twin[fed]) for fed in self.choices]
        return other

    def halves(self, alternatives: Sequence[Alternative], worth: float) -> list[Diagram]:
        """A hull may take the inverters' answer to one end of a busbar's range, and put the busbar at the other.

        Split the range at which that can move a voltage most, if it is by more than `worth`.
        """
        most, found = worth, None
        for fed in (fed for fed in self.feeds if self.feeders.is_top[fed.child]):
            below, ranges = self.feeders.below[fed.child].indices, fed.voltages()
            for case, own in enumerate(alternatives[: len(ranges)]):
                boxes, reactance = own.view.boxes, self._paths[case][fed.child, 1]
                low, high = boxes.node[below, 0].T[:, :, None]
                at = (boxes.vm[1:] ** 2 > low) & (boxes.vm[:-1] ** 2 < high)
                slope = (np.abs(np.diff(boxes.curve[below, 1, 0])) / np.diff(boxes.vm**2) * at).max(axis=1, initial=0)
                if (error := reactance * slope.sum() * ranges[case].sum()) > most:
                    most, found = error, (self.feeds.index(fed), case, (ranges[case, 1] - ranges[case, 0]) / 2)
        if found is None:
            return [self]
        halves, (number, case, middle) = [self.copy(), self], found
        for side, half in enumerate(halves):
            fed, half._is_confined = half.feeds[number], True
            fed.cell = np.vstack([fed.cell, np.tile(NOTHING[:2], (len(alternatives) - len(fed.cell), 1))])
            fed.cell[case, side] = middle if side else -middle
        return halves

    def floors(self) -> Floats:
        """For each offered state, the least cost of a plan that has it; 0 where that is not known."""
        floors = np.zeros(len(self.columns))
        for fed in self.choices:
            floors[fed.offered[:, 0]] = fed.inputs[1].cost + fed.inputs[1].rest
        return floors

    def voltages(self) -> Floats:
        """cases × nodes × (-lower, upper): the v of the plans that are left."""
        found = np.tile(NOTHING[:2], (self.last.ranges.shape[1], len(self.home), 1))
        feeds = [fed for fed in self.feeds if not self._is_link[fed.child]]
        found[:, [fed.child for fed in feeds]] = -np.inf
        for fed in feeds:  # a node has one for each way to feed it
            found[:, fed.child] = np.maximum(found[:, fed.child], fed.voltages())
        return found

    def cheapest(self) -> list[int]:
        """The options on the cheapest path."""
        waiting, states, choices = [(self.last, int(self.last.cost.argmin()))], [], set(self.choices)
        for table, label in waiting:  # the list grows as we go
            waiting += (inputs := table.cheapest(label))
            if isinstance(table, Fed) and table in choices:
                states.append(table.offered[inputs[1][1], 0])
        return sorted(set().union(*(self.options[state] for state in states)))

    def _weights(self, alternatives: Sequence[Alternative]) -> Floats:
        """They only steer the merging. A flow counts by the voltage that it causes upstream, and by its own size."""
        weights, hub = np.ones((len(self.home), len(alternatives), WIDTH)), np.array(self.hub)
        hub = np.where(np.isin(np.arange(len(hub)), hub), np.arange(len(hub)), hub)
        for case, own in enumerate(alternatives):
            (boxes, allowed, _), first = own.view, own.tree.start[:-1]
            path = np.add.reduceat(np.abs(own.tree.sent[:, 0, 1:3]) * allowed[:, None], first)
            path /= np.add.reduceat(1.0 * allowed, first).clip(1)[:, None]
            for node, home in enumerate(self.home):
                path[node] += path[home] * (home >= 0)
            self._paths[case] = path
            middle, most = boxes.node[:, 1:].mean(axis=2), np.abs(boxes.node[:, 1:]).max(axis=2)
            sides = np.where((middle[:, :1] > 0) == [True, False], 1, USELESS)[:, None]
            inwards = np.where((middle[:, :, None] > 0) == [True, False], 1, USELESS)
            rating = inwards * (BY_RATING * most / (most**2).sum(axis=1, keepdims=True).clip(1e-12))[:, :, None]
            to_hub = path - (hub >= 0)[:, None] * path[hub]
            weights[:, case, 4:8] = (to_hub[:, :, None] * sides + rating).reshape(-1, 4)
            sides[:] = 1 if own.feeders.held.any() else sides  # at the edge of a band, either way may move a tap
            weights[:, case, 8:12] = (path[:, :, None] * sides + rating).reshape(-1, 4)[hub] * (hub >= 0)[:, None]
        return weights
