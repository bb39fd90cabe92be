"""The semidefinite relaxation, on the cliques of a chordal extension of the grid."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pandapower_upgrade.arrays import Floats, Ints
from pandapower_upgrade.formulations.soc import Soc
from pandapower_upgrade.grid.elimination import eliminate_by_minimum_degree
from pandapower_upgrade.solvers.conic import triangle
from pandapower_upgrade.solvers.model import apply, pick

RANK_TOLERANCE = 1e-5  # eigenvalues below this share of the largest count as zero


def cliques(size: int, tail: Ints, head: Ints) -> list[Ints]:
    """The maximal cliques with three nodes or more, after elimination by minimum degree."""
    order, neighbours = eliminate_by_minimum_degree(size, tail, head)
    found, member_of = [], [list[set[int]]() for _ in range(size)]
    for node in order:
        around = neighbours[node]
        if len(around) > 1 and not any(around <= earlier for earlier in member_of[node]):
            found.append(np.array(sorted(around | {node})))
            for other in around:
                member_of[other].append(around)
    return found


class Sdp(Soc):
    """V·Vᴴ is positive semidefinite on every clique. For two nodes, the cone of `Soc` says that already."""

    def strengthen(self) -> None:
        size, (_, tail, head, cross) = self.circuit.size, self.pairs
        self.cliques = cliques(size, tail, head)
        wanted = np.concatenate([tail[:0], *((nodes[:, None] * size + nodes).ravel() for nodes in self.cliques)])
        known = np.concatenate([np.arange(size) * (size + 1), tail * size + head, head * size + tail])
        fill_tail, fill_head = np.divmod(np.setdiff1d(wanted[wanted // size < wanted % size], known), size)
        most = np.tile(self.ranges.max_vm[fill_tail] * self.ranges.max_vm[fill_head], 2)
        fill, count = self.model.variable("fill", -most, most), len(fill_tail)
        filled = pick(np.arange(count), 2 * count) + pick(count + np.arange(count), 2 * count, 1j)
        on_grid = sparse.vstack([self.lifting.of_node(np.arange(size)), cross, cross.conj()])
        entries = sparse.block_diag([on_grid, sparse.vstack([filled, filled.conj()])], format="csr")
        keys = np.concatenate([known, fill_tail * size + fill_head, fill_head * size + fill_tail])
        order = np.argsort(keys)
        self._entries = entries[order[np.searchsorted(keys[order], wanted)]]  # of each clique, row by row
        if self.cliques:
            mutual = np.abs(self.circuit.branches.y[self.circuit.branches.joins, 1])
            drop = np.median(self.ranges.power / mutual) if len(mutual) else 1.0
            spread = min(1.0, drop**0.4)  # scaling by the whole drop would magnify rounding errors too much
            real = sparse.block_diag([self._embedding(nodes, spread) for nodes in self.cliques], format="csr")
            matrix, width = (real @ self._entries).real.tocsc(), self.lifting.width
            matrix.data[np.abs(matrix.data) < 1e-13] = 0
            triangles = self.of(matrix[:, :width]) + apply(matrix[:, width:], fill)
            self.model.psd("cliques", triangles, [2 * len(nodes) for nodes in self.cliques])

    def _embedding(self, nodes: Ints, spread: float) -> sparse.csr_matrix:
        """Maps a Hermitian H to numbers whose real parts are the triangle of [[Re H, −Im H], [Im H, Re H]]."""
        count = len(nodes)
        column, row, weight = triangle(2 * count)
        factor = weight * np.where((row < count) & (column >= count), 1j, 1)
        # Neighbours have nearly the same voltage. In terms of their scaled differences, H is far from singular.
        basis = np.eye(count, dtype=complex)
        basis[1:, 0] = -np.exp(1j * (self.angles.nominal[nodes[1:]] - self.angles.nominal[nodes[0]]))
        basis[1:] /= spread
        return sparse.csr_matrix(factor[:, None] * np.kron(basis, basis.conj())[row % count * count + column % count])

    def rank(self, x: Floats) -> int:
        """The largest rank of a clique or a pair. At 1 the relaxation is exact."""
        lifted, (_, tail, head, cross) = self.lifted(x), self.pairs
        mean = (lifted[tail] + lifted[head]) / 2
        radius = np.hypot((lifted[tail] - lifted[head]) / 2, np.abs(cross @ lifted))
        rank = 1 + int((mean - radius > RANK_TOLERANCE * (mean + radius)).any())
        entries, first = self._entries @ np.append(lifted, x[self.model.columns("fill")]), 0
        for nodes in self.cliques:
            values = np.linalg.eigvalsh(entries[first : (first := first + len(nodes) ** 2)].reshape(len(nodes), -1))
            rank = max(rank, int((values > RANK_TOLERANCE * values[-1]).sum()))
        return rank
