"""The tables of one tree, in the order in which they are made."""

from __future__ import annotations

import copy
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from functools import reduce
from typing import cast

import numpy as np

from pandapower_upgrade.arrays import Floats, Ints
from pandapower_upgrade.proofs.radial.alternative import Alternative
from pandapower_upgrade.proofs.radial.labels.routes import Routes
from pandapower_upgrade.proofs.radial.labels.tables import (
    NOTHING,
    TO_HUB,
    TO_NODE,
    TO_SOURCE,
    Arrived,
    Both,
    Either,
    Fed,
    Sweep,
    Table,
    TooLarge,
)

MOST_BITS = 62


class Diagram:
    """A node's table goes to its home. A split also leaves it there, as a demand on the hub.

    Any other choice that shows in two places is a tag, on which labels must agree. Raises `TooLarge` if it cannot.
    """

    def __init__(self, alternative: Alternative, cost: Floats, option_of_edit: Ints) -> None:
        self.routes = routes = Routes(alternative, option_of_edit)
        offered, usable = routes.feeders.offered, routes.usable
        self._pieces: dict[int, set[int]] = defaultdict(set)  # in which each option shows
        for state in usable[~(self.routes.is_stub | self.routes.is_link)[offered.piece[usable]]].tolist():
            for option in self.routes.options[state]:
                self._pieces[option].add(offered.piece[state])
        self._cost, self._bit = cost, dict[Hashable, int]()
        for option in [option for option, pieces in self._pieces.items() if len(pieces) > 1][: MOST_BITS // 2]:
            self._new_bit(option)
        self.tables: list[Table] = []
        self.choices: list[Fed] = []
        self.feeds: list[Fed] = []
        self._is_confined, self._paths = False, np.zeros((0, 0, 2))
        self.last = self._build()
        self._close_tags()

    def _new_bit(self, name: Hashable) -> int:
        if len(self._bit) == MOST_BITS:
            raise TooLarge
        self._bit[name] = 1 << len(self._bit)
        return self._bit[name]

    def _add(self, table: Table) -> Table:
        self.tables.append(table)
        return table

    def _close_tags(self) -> None:
        """A tag is dropped at a table that all ways from its uses lead through."""
        ways_in: dict[Table, Counter[int]] = {}
        for table in self.tables:
            used = int(np.bitwise_or.reduce(table.tags, axis=None))
            uses = Counter(bit for bit in self._bit.values() if bit & used)
            ways_in[table] = sum((ways_in[own] for own in table.inputs), uses)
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
        hubs, has_splits, stubs = set(self.routes.hub), set[int](), self.routes.stubs()
        followers = {stub for own in stubs.values() for stub in own}
        for node in range(len(self.routes.home) - 1, -1, -1):
            if self.routes.is_link[node] or node in followers:
                continue
            own, home = waiting.pop(node, []), self.routes.home[node]
            if node in hubs or home < 0:
                own = [self._add(Arrived(table, self._add(Table()), node, home < 0)) for table in own]
            below = self._joined(own, node)
            if home < 0:
                waiting[home].append(below)
                continue
            ends = {parent: self.routes.end(parent) for parent in self.routes.states[node]}
            others = {
                end for end in ends.values() if end not in (home, self.routes.hub[node]) and self.routes.home[end] >= 0
            }
            bits = {end: self._new_bit((node, end)) for end in others}
            ways: dict[int, list[Table]] = defaultdict(list)
            for parent, end in ends.items():
                if (
                    end in bits
                    and node in has_splits
                    and self.routes.hub[node] != (end if end in hubs else self.routes.hub[end])
                ):
                    raise TooLarge  # its splits would lead to another hub
                way = TO_NODE if end == home or end in bits else TO_HUB if end == self.routes.hub[node] else TO_SOURCE
                tags = bits.get(end, 0), sum(bits.values()) - bits.get(end, 0)
                states = self.routes.states[node][parent]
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
                waiting[end].append(self._add(Either(tables)) if tables[1:] else tables[0])
                if end not in hubs and (node in has_splits or self.routes.hub[node] in ends.values()):
                    has_splits.add(end)
        return self._joined(waiting[-1], 0)

    def _hanging(self, stubs: list[int], node: int, at: int, states: list[int]) -> list[Table]:
        """A table for each of the stubs that hangs there, and draws anything, in these states of their node."""
        feeders, tables = self.routes.feeders, []
        for stub in (stub for stub in stubs if self.routes.home[stub] == at):
            own = np.array(states) + feeders.offered.start[stub] - feeders.offered.start[node]
            if feeders.tree.sent[np.isin(feeders.origin, own), 1:, 0].any():
                inputs = self._add(Table()), self._add(Table([0] * len(own), [(0, 0)] * len(own)))
                tables.append(self._add(Fed(*inputs, np.add.outer(own, [0, 1]), stub, at, TO_NODE)))
        return tables

    def _joined(self, tables: list[Table], node: int) -> Table:
        return reduce(lambda one, two: self._add(Both(one, two, node)), tables) if tables else self._add(Table())

    def _through(self, table: Table, node: int, parent: int, way: int, tags: tuple[int, int]) -> Table:
        """Through the corridor from this parent, and on through the links above it."""
        states, offered = self.routes.states[node][parent], self.routes.feeders.offered
        if self.routes.is_stub[node] or self.routes.is_link[node]:  # they follow from another node's state
            ranges, choices = np.array([[states[0], states[-1] + 1]]), self._add(Table())
        else:
            tagged = {
                o: self._bit[o]
                for own in self.routes.states[node].values()
                for k in own
                for o in self.routes.options[k]
                if o in self._bit
            }
            ayes = [sum(tagged.get(option, 0) for option in self.routes.options[state]) for state in states]
            cost = [sum(self._cost[o] / len(self._pieces[o]) for o in self.routes.options[state]) for state in states]
            choices = Table(cost, [(aye | tags[0], sum(tagged.values()) - aye | tags[1]) for aye in ayes])
            ranges, choices = np.add.outer(states, [0, 1]), self._add(choices)
        goes_on = self.routes.is_link[parent]
        self._add(fed := Fed(table, choices, ranges, node, parent, TO_NODE if goes_on else way))
        if not (self.routes.is_stub[node] or self.routes.is_link[node]) and offered.sites[node]:
            self.choices.append(fed)
        self.feeds.append(fed)
        return self._through(fed, parent, next(iter(self.routes.states[parent])), way, (0, 0)) if goes_on else fed

    def sweep(
        self, alternatives: Sequence[Alternative], bound: float, cutoff: float, new_labels: int, most_arcs: int
    ) -> float:
        """Up and down. Gives the least cost of a plan, if that is at most the cutoff; else infinity."""
        weights, self._paths = self.routes.weights(alternatives)
        sweep = Sweep(alternatives, weights, bound, cutoff, new_labels, most_arcs)
        if self._is_confined:
            self._down(sweep._replace(alternatives=alternatives[: self.last.ranges.shape[1]]))
        for table in self.tables:
            table.up(sweep)
        self._down(sweep)
        # The way down may find that no label of some node fits the voltages from above.
        return float(self.last.cost.min(initial=np.inf)) if np.isfinite(self.voltages()).all() else np.inf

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
        for fed in (fed for fed in self.feeds if self.routes.feeders.is_top[fed.child]):
            below, ranges = self.routes.feeders.below[fed.child].indices, fed.voltages()
            for case, own in enumerate(alternatives[: len(ranges)]):
                boxes, reactance = own.view.boxes, self._paths[case][fed.child, 1]
                low, high = boxes.node[below, 0].T[:, :, None]
                at = (boxes.vm[1:] ** 2 > low) & (boxes.vm[:-1] ** 2 < high)
                slope = (np.abs(np.diff(boxes.curve[below, 1, 0])) / np.diff(boxes.vm**2) * at).max(axis=1, initial=0)
                if (error := reactance * slope.sum() * max(ranges[case].sum(), 0)) > most:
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
        floors = np.zeros(len(self.routes.columns))
        for fed in self.choices:
            floors[fed.offered[:, 0]] = fed.inputs[1].cost + fed.inputs[1].rest
        return floors

    def voltages(self) -> Floats:
        """cases × nodes × (-lower, upper): the v of the plans that are left."""
        found = np.tile(NOTHING[:2], (self.last.ranges.shape[1], len(self.routes.home), 1))
        feeds = [fed for fed in self.feeds if not self.routes.is_link[fed.child]]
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
        return sorted(set().union(*(self.routes.options[state] for state in states)))
