"""The graph of the connections that can be switched, and the rule that the grid stays connected."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pandapower_upgrade.arrays import Bools, Floats, Ints
from pandapower_upgrade.search.master import Master
from pandapower_upgrade.search.rows import Block
from pandapower_upgrade.search.rules import Rules
from pandapower_upgrade.solvers.model import pick


class Forest:
    """Groups of vertices that grow together."""

    def __init__(self, size: int) -> None:
        self._parent, self.groups = list(range(size)), size

    def find(self, vertex: int) -> int:
        while (parent := self._parent[vertex]) != vertex:
            self._parent[vertex], vertex = self._parent[parent], self._parent[parent]
        return vertex

    def join(self, one: int, other: int) -> bool:
        """False if they were in one group already."""
        one, other = self.find(one), self.find(other)
        self._parent[one] = other
        self.groups -= one != other
        return one != other


class OptionGraph(NamedTuple):
    """An edge for each option. A vertex is what stays connected whatever is chosen; vertex 0 holds the sources."""

    size: int
    ends: Ints  # (edges, 2)

    def forest(self, edges: Bools) -> Forest:
        forest = Forest(self.size)
        for one, other in self.ends[edges].tolist():
            forest.join(one, other)
        return forest

    def bridges(self, edges: Bools) -> Bools:
        """Those of these edges that lie on no loop."""
        found = self.spanning(np.flatnonzero(edges))
        for loop in self.loops(found, edges & ~found).values():
            found[loop] = False
        return found

    def spanning(self, order: Ints) -> Bools:
        """The edges, taken in this order, that close no loop."""
        forest, taken = Forest(self.size), np.zeros(len(self.ends), dtype=bool)
        taken[order] = [forest.join(*ends) for ends in self.ends[order].tolist()]
        return taken

    def loops(self, tree: Bools, chords: Bools) -> dict[int, list[int]]:
        """For each chord, the edges of the spanning tree that join its ends, those next to the chord first."""
        around: list[list[tuple[int, int]]] = [[] for _ in range(self.size)]
        for edge, (one, other) in zip(np.flatnonzero(tree).tolist(), self.ends[tree].tolist(), strict=True):
            around[one].append((other, edge))
            around[other].append((one, edge))
        above, queue = {0: (0, 0, -1)}, [0]  # depth, parent, edge
        for vertex in queue:
            for other, edge in around[vertex]:
                if other not in above:
                    above[other] = above[vertex][0] + 1, vertex, edge
                    queue.append(other)
        loops = {}
        for chord in np.flatnonzero(chords).tolist():
            ends, steps, path = self.ends[chord].tolist(), [0, 0], []
            while ends[0] != ends[1]:
                side = int(above[ends[1]][0] > above[ends[0]][0])
                _, ends[side], edge = above[ends[side]]
                path.append((steps[side], edge))
                steps[side] += 1
            loops[chord] = [edge for _, edge in sorted(path)]
        return loops


class Connected(Rules):
    """Selected edges are closed. They must reach every vertex and, if `radial`, form no loop."""

    def __init__(self, master: Master, graph: OptionGraph, now: Bools, radial: bool) -> None:
        super().__init__(master)
        self.graph, self.now, self.radial = graph, now, radial
        # For each edge, a column that leaves it open. A line that is open at both ends has two, which are equal.
        keep = {edit.option: self.choices.keep[edit.et, edit.row] for edit in self.choices.options.edits}
        self._opened = np.array([keep[edge] for edge in range(self.count)], dtype=np.int64)
        if radial:
            self.patience = 4 * (self.count - graph.size + 1)
        if self.count:
            master.blocks["connected"] = self._block()

    def first(self) -> Bools:
        return self.now

    def admits(self, selected: Bools) -> bool:
        if self.radial and selected.sum() != self.graph.size - 1:
            return False
        return self.graph.forest(selected).groups == 1 and super().admits(selected)

    def narrowed(self, usable: Bools) -> Bools | None:
        """A bridge must stay closed. In a radial grid, an edge that would close a loop must stay open."""
        usable, opened = usable.copy(), self._opened
        if self.radial:
            forest = self.graph.forest(~usable[opened])
            if forest.groups != self.graph.size - (~usable[opened]).sum():
                return None
            looped = np.array([forest.find(a) == forest.find(b) for a, b in self.graph.ends.tolist()], dtype=bool)
            usable[: self.count] &= ~(looped & usable[opened])
        if self.graph.forest(usable[: self.count]).groups > 1:
            return None
        usable[opened] &= ~self.graph.bridges(usable[: self.count])
        return None if len(self.constraints.broken(~usable[opened])) else super().narrowed(usable)

    def split(self, usable: Bools, x: Floats) -> list[Bools]:
        """Some edge of a loop must open. Closing an edge hardly moves a bound, so each child opens one."""
        if not self.radial:
            return []
        may_close, may_open = usable[: self.count], usable[self._opened]
        order = np.argsort(-x - 2 * ~may_open, kind="stable")
        tree = self.graph.spanning(order[may_close[order]])
        loops = [[chord, *path] for chord, path in self.graph.loops(tree, may_close & ~tree).items()]
        loop = max(loops, key=lambda edges: x[edges].min(), default=[])  # the one that the relaxation wants closed most
        children, rest = [], usable.copy()
        for edge in sorted(loop, key=lambda edge: -x[edge]):
            if may_open[edge]:
                children.append(rest & (np.arange(len(rest)) != edge))
                rest[self._opened[edge]] = False
        return children

    def rounded(self, x: Floats, threshold: float) -> Bools:
        order = np.argsort(-x[: self.count], kind="stable")
        selected = self.graph.spanning(order)
        for edge in [] if self.radial else order[~selected[order] & (x[order] > threshold)]:
            selected[edge] = True
            selected[edge] = not len(self.constraints.broken(selected))
        return selected

    def neighbours(self, selected: Bools, x: Floats) -> Iterator[Bools]:
        """Single changes, and then exchanges that move an open point along its loop."""
        if not self.radial:
            yield from super().neighbours(selected, x)
        loops = self.graph.loops(self.graph.spanning(np.flatnonzero(selected)), ~selected)
        moves = sorted((step, chord, edge) for chord, loop in loops.items() for step, edge in enumerate(loop))
        for _, chord, edge in moves:
            yield selected ^ np.isin(np.arange(self.count), (chord, edge))

    def _block(self) -> Block:
        """Each vertex is fed over one closed edge, and one commodity flows along these to all of them."""
        count, size, (tail, head) = self.count, self.graph.size, self.graph.ends.T
        into, out_of = pick(np.append(head, tail), size).T.tocsr()[1:], pick(np.append(tail, head), size).T.tocsr()[1:]
        arcs, edges = sparse.eye(2 * count), sparse.eye(count)
        own = sparse.bmat([[sparse.hstack([edges, edges]), None], [-arcs, arcs], [into, None], [None, into - out_of]])
        demands = np.repeat([1, 1 / max(size - 1, 1)], size - 1)
        lower = np.concatenate([np.full(count, 0 if self.radial else -np.inf), np.full(2 * count, -np.inf), demands])
        shared = -sparse.eye(own.shape[0], len(self.choices), format="csr")
        shared = sparse.diags(1.0 * (np.arange(own.shape[0]) < count)) @ shared
        upper = np.append(np.zeros(3 * count), demands)
        return Block(shared.tocsr(), own.tocsr(), lower, upper, np.zeros(4 * count), np.ones(4 * count))
