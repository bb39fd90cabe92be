"""The states of a tree's nodes, as far as the options decide them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from pandapower_upgrade.arrays import Ints, owners, starts
from pandapower_upgrade.errors import Finding, UnsupportedError
from pandapower_upgrade.grid.states import MAX_STATES, Site, States
from pandapower_upgrade.tables.options import Options

Sites = tuple[Site, ...]
Edits = tuple[int, ...]


class NodeStates(NamedTuple):
    """As `States`, but without the combinations of edits that no selection makes."""

    sites: list[Sites]
    edits: list[Edits]
    start: Ints
    piece: Ints
    stage: int | None


class Combiner:
    """Remembers its answers, since the trees of one study share most of their pieces."""

    def __init__(self, options: Options) -> None:
        self.options, self._option = options, options.option_of_edit.tolist()
        self._sites_of: list[set[Site]] = [set() for _ in range(len(options))]
        for site, edits in options.sites.items():
            for edit in edits:
                self._sites_of[self._option[edit]].add(site)
        self._edits: dict[Sites, list[Edits]] = {}
        self._offsets: dict[tuple[Sites, Sites], list[int]] = {}

    def states(self, pieces: list[Sites], stage: int | None) -> NodeStates:
        edits = [self.edits(sites) for sites in pieces]
        start = starts([len(own) for own in edits])
        return NodeStates(pieces, [state for own in edits for state in own], start, owners(start), stage)

    def edits(self, sites: Sites) -> list[Edits]:
        """Of each state. The first has none."""
        if sites not in self._edits:
            offered: dict[int, Edits] = {}
            for edit in (edit for site in sites for edit in self.options.sites[site]):
                offered[self._option[edit]] = (*offered.get(self._option[edit], ()), edit)
            states: list[tuple[Edits, set[Site]]] = [((), set())]
            for option, edits in offered.items():
                taken = self._sites_of[option]
                states += [(others + edits, used | taken) for others, used in states if used.isdisjoint(taken)]
                if len(states) > MAX_STATES:
                    problem = f"their options combine in more than {MAX_STATES:,} ways on one connection"
                    rows = tuple(f"{et} at position {row}" for et, row in sites)
                    raise UnsupportedError([Finding("net.upgrade_option", rows, None, problem, "Offer fewer options")])
            self._edits[sites] = [edits for edits, _ in states]
        return self._edits[sites]

    def within(self, sites: Sites, states: States, piece: int) -> Sequence[int]:
        """For each state of these sites, the state of a piece that depends on some of them."""
        first, own = int(states.start[piece]), states.sites[piece]
        if sites == own and len(own) < 2:
            return range(first, states.start[piece + 1])
        if (sites, own) not in self._offsets:
            offset = {frozenset(edits): k for k, edits in enumerate(states.edits[first : states.start[piece + 1]])}
            mine = frozenset().union(*offset)
            self._offsets[sites, own] = [offset[mine.intersection(edits)] for edits in self.edits(sites)]
        return [first + offset for offset in self._offsets[sites, own]]
