"""A radial variant as a tree of corridors, in branch-flow form."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pandapower_upgrade.arrays import Bools, Floats, Ints, owners
from pandapower_upgrade.grid.variant import Variant
from pandapower_upgrade.kernels.boxes import Tree
from pandapower_upgrade.proofs.radial.pieces import NodeStates

LEAF = -1  # in place of a node: the open end of a branch, or a unit that options change
TOP = -1  # in place of a part: the nodes between the source and the feeders
LARGEST_SHARE = 0.45  # of the nodes in one part


class Band(NamedTuple):
    """A tap holds the voltage of a node further down, as in a three-winding transformer."""

    state: int
    node: int
    low: float  # squared
    high: float


@dataclass(frozen=True, eq=False)
class Feeders:
    """A state of the tree is a state of the options, with the taps in one of their positions."""

    variant: Variant
    tree: Tree
    node: Ints  # the variant's node for each of the tree's, or LEAF
    offered: NodeStates
    origin: Ints  # for each state, the one in `offered`
    possible: Bools  # False for states that would cut off a customer
    foreign: Bools  # states in which the grid is not this tree, so that its cuts say nothing
    is_tapped: Bools
    moves: Floats  # of each state's tap, see `Rest`
    band_edge: Floats  # squared, see `Rest`
    held: Bools  # the nodes whose limits are a controller's band
    bands: list[Band]
    by_parent: tuple[Ints, Ints]  # ends whose limit is yet to be multiplied by this node's v
    changed_units: tuple[Ints, Ints, Ints]  # leaves, and the states of the unit and its controller that each stands for

    @cached_property
    def piece(self) -> Ints:
        """The node of each state."""
        return owners(self.tree.start)

    @cached_property
    def parent(self) -> Ints:
        """With nothing built."""
        return self.tree.parent[self.tree.start[:-1]]

    @cached_property
    def wiring(self) -> Ints:
        """States of a node agree in this if its flow goes the same way."""
        return np.where(self.tree.draws, self.tree.parent, -2)

    @cached_property
    def movable(self) -> Ints:
        """The states of the nodes that have more than one wiring."""
        modelled = self.possible & ~self.foreign
        differs = modelled & (self.wiring != self.wiring[self.tree.start[:-1]][self.piece])
        return np.flatnonzero(modelled & (np.bincount(self.piece[differs], minlength=len(self.node)) > 0)[self.piece])

    @cached_property
    def is_top(self) -> Bools:
        """The nodes whose subtrees exceed the share, and all that may feed them."""
        parent, size = self.parent.tolist(), (self.node != LEAF).astype(int).tolist()
        most = LARGEST_SHARE * sum(size)
        for node in range(len(parent) - 1, -1, -1):
            size[parent[node]] += size[node] * (parent[node] >= 0)
        top, start = np.array(size) > most, self.tree.start
        for node in range(len(top) - 1, -1, -1) if len(self.movable) else ():
            parents = self.tree.parent[start[node] : start[node + 1]]
            top[parents[parents >= 0]] |= top[node]
        return top

    @cached_property
    def part(self) -> Ints:
        """For each node its part: the feeders below the top, and as one those that may feed each other."""
        parent, top = self.tree.parent, self.is_top
        inside = (parent >= 0) & ~top[parent] & ~top[self.piece]
        graph = sparse.csr_matrix((np.ones(inside.sum()), (self.piece[inside], parent[inside])), (len(top), len(top)))
        return np.where(top, TOP, connected_components(graph, directed=False)[1])

    @cached_property
    def below(self) -> sparse.csr_matrix:
        """For each node, itself and all that may lie below it."""
        fed, size = self.tree.parent >= 0, len(self.node)
        arcs = sparse.csr_matrix((fed[fed], (self.tree.parent[fed], self.piece[fed])), (size, size))
        reach = arcs + sparse.eye(size, dtype=bool, format="csr")
        while (further := reach @ reach).nnz > reach.nnz:
            reach = further
        return reach.astype(float)

    def heads(self, states: Ints) -> Ints:
        """For each node, the first of its feeder in these states. A node of the top is its own."""
        parent = self.tree.parent[states]
        head = np.where((parent < 0) | self.is_top[parent] | self.is_top, np.arange(len(parent)), parent)
        while (head != (further := head[head])).any():
            head = further
        return head

    @cached_property
    def tap_depth(self) -> dict[int, int]:
        """For each node with a tap, how many more lie above it."""
        tapped = np.unique(self.piece[self.is_tapped]).tolist()
        above: dict[int, int] = defaultdict(int)
        for node, parent in enumerate(self.parent.tolist() if tapped else ()):
            above[node] = above[parent] + (parent in tapped)
        return {node: above[node] for node in tapped}
