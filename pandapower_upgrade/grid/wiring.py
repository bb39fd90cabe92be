"""What an outage leaves dark under one selection, and every way in which switches can feed it again."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Bools, Ints
from pandapower_upgrade.grid.circuit import SLACK
from pandapower_upgrade.grid.switches import NOWHERE
from pandapower_upgrade.grid.variant import Variant
from pandapower_upgrade.tables.edits import set_cells

LIVE = 0  # the part that has a source
_SPLIT_OFF = -1  # the part below a switch that is opened

Site = tuple[str, int]
Edge = tuple[int, int]  # two nodes
Span = tuple[int, int]  # of a forest's order


@dataclass(frozen=True, eq=False)
class Switching:
    """One answer of the operator to one outage, under one wiring."""

    close: tuple[int, ...]  # positions in `net.switch`
    open: tuple[int, ...]
    dark: Ints  # the nodes that lose their supply in the outage
    dead: Ints  # those without supply after the switching
    excused: Ints  # those that need none
    cuts_off: bool  # a customer is dead, and not excused

    @property
    def operations(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return self.close, self.open

    def apply(self, net: pandapowerNet) -> None:
        if self.close:
            set_cells(
                net.switch, "closed", [*self.close, *self.open], [True] * len(self.close) + [False] * len(self.open)
            )


class _Forest:
    """A depth-first search from the sources, and then through all the rest. A subtree is a span of `order`."""

    def __init__(self, size: int, edges: dict[int, Edge]) -> None:
        """Node `size` stands for all sources."""
        neighbours: list[list[Edge]] = [[] for _ in range(size + 1)]
        for edge, (a, b) in edges.items():
            neighbours[a].append((b, edge))
            neighbours[b].append((a, edge))
        order, place, low = list[int](), [-1] * (size + 1), [0] * (size + 1)
        self.below: dict[int, Span] = {}  # what each bridge alone connects
        self.parts: list[Span] = []
        for root in (size, *range(size)):
            if place[root] >= 0:
                continue
            place[root] = low[root] = len(order)
            order.append(root)
            path = [(root, -1, iter(neighbours[root]))]
            while path:
                node, via, onward = path[-1]
                for other, edge in onward:
                    if place[other] < 0:
                        place[other] = low[other] = len(order)
                        order.append(other)
                        path.append((other, edge, iter(neighbours[other])))
                        break
                    if edge != via:
                        low[node] = min(low[node], place[other])
                else:
                    path.pop()
                    if path and low[node] == place[node]:
                        self.below[via] = place[node], len(order)
                    elif path:
                        low[path[-1][0]] = min(low[path[-1][0]], low[node])
            self.parts.append((place[root], len(order)))
        self.order, self.place = np.array(order), place
        self.part_at = [number for number, (first, last) in enumerate(self.parts) for _ in range(first, last)]
        self.dead = self.order[self.parts[LIVE][1] :]

    def nodes(self, spans: Sequence[Span]) -> Ints:
        views = [self.order[first:last] for first, last in spans]
        return views[0] if len(views) == 1 else np.concatenate([self.order[:0], *views])


class _Link(NamedTuple):
    """A branch that is open, between two parts."""

    a: int
    b: int
    switches: tuple[int, ...]  # all of them must be closed


class Wiring:
    """An intact variant under one selection."""

    def __init__(self, variant: Variant, selected: Bools) -> None:
        union, switches, states = variant.union, variant.switches, variant.branch_states.chosen(selected)
        assert switches is not None
        self.size, units, self._switches = union.size, union.units, switches
        ends = list(
            zip(union.branches.from_node[states].tolist(), union.branches.to_node[states].tolist(), strict=True)
        )
        self._edges = {piece: ends[piece] for piece in np.flatnonzero(union.branches.joins[states]).tolist()}
        self._edges_of: dict[Site, list[int]] = defaultdict(list)
        ets, rows = union.branches.et[states].tolist(), union.branches.row[states].tolist()
        for piece, site in enumerate(zip(ets, rows, strict=True)):
            self._edges_of[site].append(piece)
        own = variant.unit_states.chosen(selected)
        for edge, unit in enumerate(own[units.active[own] & (units.role[own] == SLACK)].tolist(), len(states)):
            self._edges[edge] = self.size, int(units.node[unit])
            self._edges_of[units.et[unit], int(units.row[unit])].append(edge)
        self.forest = _Forest(self.size, self._edges)

        at = np.flatnonzero(switches.piece != NOWHERE)
        number = (states - variant.branch_states.start[:-1])[switches.piece[at]]
        closed, operable = switches.closed[number, at], switches.operable[number, at]
        self._closed = at[closed & operable]
        opens: dict[int, list[int]] = defaultdict(list)
        for switch in at[~closed].tolist():
            opens[int(switches.piece[switch])].append(switch)
        stuck = set(switches.piece[at[~closed & ~operable]].tolist())
        self._ties = {
            piece: (*ends[piece], tuple(own))
            for piece, own in opens.items()
            if switches.usable[states[piece]] and piece not in stuck
        }

    def connects(self, element: Site) -> bool:
        return any(edge in self._edges for edge in self._edges_of.get(element, ()))

    @cached_property
    def _openable(self) -> list[tuple[int, int]]:
        return list(zip(self._closed.tolist(), self._switches.piece[self._closed].tolist(), strict=True))

    def without(self, element: Site | None, most_closed: int) -> Blackout:
        return Blackout(self, [] if element is None else self._edges_of.get(element, []), most_closed)


class Blackout:
    """The parts that have no source once some edges of a wiring are lost, and the ties between them."""

    def __init__(self, wiring: Wiring, lost: list[int], most_closed: int) -> None:
        self.wiring, self.lost, self.most_closed = wiring, lost, most_closed
        self.forest = forest = wiring.forest
        live_end = forest.parts[LIVE][1]
        self.spans, self._inner, wanted = forest.parts, (0, 0), list[int]()
        if len(lost) > 1:
            edges = {edge: ends for edge, ends in wiring._edges.items() if edge not in lost}
            self.forest = _Forest(wiring.size, edges)
            self.spans = self.forest.parts
            firsts = self.forest.order[[first for first, _ in self.spans]].tolist()
            wanted = [part for part, node in enumerate(firsts) if part != LIVE and forest.place[node] < live_end]
        elif lost and (span := forest.below.get(lost[0])) and span[0] < live_end:
            self.spans, self._inner, wanted = [*forest.parts, span], span, [len(forest.parts)]
        self.dark = self.forest.nodes([self.spans[part] for part in wanted])
        self._ties = [
            (self.forest.place[a], self.forest.place[b], switches)
            for piece, (a, b, switches) in (wiring._ties.items() if wanted else ())
            if piece not in lost and len(switches) <= most_closed
        ]
        self._ties = [tie for tie in self._ties if self._part(tie[0]) != LIVE or self._part(tie[1]) != LIVE]
        self._plain = list(self._trees(set(wanted), (0, 0)))
        self.feedable = {part for _, fed in self._plain for part in fed if part in wanted}
        self.has_stubs, self.stubs = len(self.feedable) < len(wanted), self.unfed(self.feedable)

    def unfed(self, fed: set[int] | frozenset[int]) -> Ints:
        """The nodes of all other parts."""
        return self.forest.nodes([span for part, span in enumerate(self.spans) if part != LIVE and part not in fed])

    def closings(self) -> list[tuple[tuple[int, ...], frozenset[int]]]:
        """The switches to close and the parts that they feed: all that can be fed or, if none does that, some."""
        complete = [(close, fed) for close, fed in self._plain if self.feedable <= fed]
        return complete or self._plain[1:]

    def sharings(self) -> Iterator[tuple[tuple[int, ...], int, frozenset[int]]]:
        """The same, after one switch has been opened to split a dark part in two."""
        wanted = {*self.feedable, _SPLIT_OFF}
        for switch, piece in self.wiring._openable if self.most_closed > 1 and len(self._ties) > 1 else ():
            if piece not in self.lost and (span := self.forest.below.get(piece)) and self._part(span[0]) in wanted:
                yield from ((close, switch, fed) for close, fed in self._trees(wanted, span) if wanted <= fed)

    def _part(self, place: int) -> int:
        return len(self.spans) - 1 if self._inner[0] <= place < self._inner[1] else self.forest.part_at[place]

    def _trees(self, wanted: set[int], split: Span) -> Iterator[tuple[tuple[int, ...], frozenset[int]]]:
        """Every way to attach parts one by one, fewest ties first. A part that is not wanted can only be a route."""
        links = []
        for a, b, switches in self._ties:
            a, b = (_SPLIT_OFF if split[0] <= place < split[1] else self._part(place) for place in (a, b))
            if a != b:
                links.append(_Link(a, b, switches))
        trees, seen = [(tuple[_Link, ...](), frozenset([LIVE]), 0)], set()
        for tree, fed, count in trees:  # the list grows as we go
            degree = Counter(part for link in tree for part in link[:2]) if len(fed - wanted) > 1 else {}
            if all(degree[part] > 1 for part in degree if part != LIVE and part not in wanted):
                yield tuple(switch for link in tree for switch in link.switches), fed
            for link in links if count < self.most_closed else ():
                fits = (link.a in fed) != (link.b in fed) and count + len(link.switches) <= self.most_closed
                if fits and (grown := frozenset([*tree, link])) not in seen:
                    seen.add(grown)
                    trees.append(((*tree, link), fed | {link.a, link.b}, count + len(link.switches)))
