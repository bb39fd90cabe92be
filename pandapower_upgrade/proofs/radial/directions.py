"""Which node feeds which, under all the options that keep each branch's direction."""

from __future__ import annotations

import heapq
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from pandapower_upgrade.arrays import Bools, Ints
from pandapower_upgrade.grid.circuit import SLACK
from pandapower_upgrade.grid.variant import Variant

Ends = tuple[int, int]  # the two nodes of a corridor, the lower number first


class Directions(NamedTuple):
    """A plan that gives each node at most one of its parents is radial, since no node comes before a parent."""

    order: list[int]  # of the nodes that can be fed
    feeding: dict[int, dict[int, list[int]]]  # by node and parent, the branches. Today's parent is the first.
    others: list[int]  # branches that can close a loop, reverse a flow, or feed what nobody needs


def directions(variant: Variant, selected: Bools, option_of_edit: Ints) -> Directions | None:
    """None unless the selection makes a forest with one slack in each tree."""
    states, union, now = variant.branch_states, variant.union.branches, variant.as_it_is
    chosen, joins = states.chosen(selected), union.joins
    ever = np.flatnonzero(np.bincount(states.piece[joins], minlength=len(chosen)))
    ends = np.sort([now.branches.from_node[ever], now.branches.to_node[ever]], axis=0).T.tolist()
    ends_of = dict(zip(ever.tolist(), map(tuple, ends), strict=True))
    corridors: dict[Ends, list[int]] = defaultdict(list)
    for branch, own in ends_of.items():
        corridors[own].append(branch)
    closed: dict[int, dict[int, None]] = defaultdict(dict)
    for low, high in (ends_of[branch] for branch in np.flatnonzero(joins[chosen]).tolist()):
        closed[low][high] = closed[high][low] = None

    roots = now.units.node[now.units.active & (now.units.role == SLACK)].tolist()
    parents: dict[int, list[int]] = {root: [] for root in roots}
    if len(parents) < len(roots) or not _spread(roots, closed, parents):
        return None
    opens, closes = defaultdict[int, set](set), defaultdict[int, dict](dict)
    for state in np.flatnonzero(joins != joins[chosen][states.piece]).tolist():
        branch = int(states.piece[state])
        for option in option_of_edit[list({*states.edits[state]} ^ {*states.edits[chosen[branch]]})].tolist():
            if joins[state]:
                closes[option][ends_of[branch]] = None
            else:
                opens[option].add(ends_of[branch])
    live = set(parents)
    for option in sorted(closes, key=lambda option: not opens[option]):
        orphans = {
            node for pair in opens[option] for node in pair if node in live and parents[node][:1] == [sum(pair) - node]
        }
        _refeed(
            list(closes[option]), live - orphans if orphans else live, orphans, closed, parents, variant.must_supply
        )
    for _ in range(len(closes)):  # a new node may be fed from another, by a different option
        count, pending = len(parents), [pair for pair in corridors if (pair[0] in parents) != (pair[1] in parents)]
        _refeed(pending, set(parents), set(), closed, parents, variant.must_supply)
        if len(parents) == count:
            break
    feeding = {node: {p: corridors.pop((min(p, node), max(p, node))) for p in own} for node, own in parents.items()}
    others = [branch for pair, own in corridors.items() if pair[0] in parents or pair[1] in parents for branch in own]
    return Directions(_parents_first(parents), feeding, others)


def _spread(waiting: list[int], closed: dict[int, dict[int, None]], parents: dict[int, list[int]]) -> bool:
    """Along the closed corridors. False if they make a loop."""
    waiting = waiting.copy()
    for node in waiting:  # the list grows as we go
        for other in closed[node]:
            if other not in parents[node]:
                if other in parents:
                    return False
                parents[other] = [node]
                waiting.append(other)
    return True


def _refeed(
    pending: list[Ends],
    live: set[int],
    orphans: set[int],
    closed: dict[int, dict[int, None]],
    parents: dict[int, list[int]],
    needed: Bools,
) -> None:
    """Direct the corridors that one option closes: from what stays fed, to what is dead or has lost its parent."""
    fed: set[int] = set()
    for _ in range(len(pending)):
        for pair in pending:
            sources = [node for node in pair if node in live or node in fed]
            if len(sources) != 1:
                continue
            source, node = sources[0], sum(pair) - sources[0]
            if node not in parents:
                area = {node: [source]}
                # The model has no dead lines, so an area must be a single node, or one that every plan feeds.
                if not _spread([node], closed, area) or not (len(area) == 1 or needed[list(area)].any()):
                    continue
                parents |= area
            elif source not in parents[node]:
                if (closed[node] and node not in orphans) or _lies_above(node, source, parents):
                    continue
                parents[node].append(source)
            fed.add(node)


def _lies_above(node: int, other: int, parents: dict[int, list[int]]) -> bool:
    seen, waiting = {other}, [other]
    for here in waiting:
        waiting += (new := [parent for parent in parents[here] if parent not in seen])
        seen.update(new)
    return node in seen


def _parents_first(parents: dict[int, list[int]]) -> list[int]:
    """Otherwise in the order in which the nodes were found."""
    found, children = list(parents), defaultdict[int, list](list)
    missing = [len(own) for own in parents.values()]
    for number, own in enumerate(parents.values()):
        for parent in own:
            children[parent].append(number)
    ready, order = [number for number, count in enumerate(missing) if not count], []
    while ready:
        order.append(node := found[heapq.heappop(ready)])
        for child in children[node]:
            missing[child] -= 1
            if not missing[child]:
                heapq.heappush(ready, child)
    return order
