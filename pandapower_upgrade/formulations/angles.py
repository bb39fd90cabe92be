"""Phase shifts, and the voltage angles that follow from differences over branches."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components
from scipy.sparse.linalg import spsolve

from pandapower_upgrade.arrays import Bools, Floats, Ints
from pandapower_upgrade.grid.circuit import Branches
from pandapower_upgrade.grid.problem import Problem

TURN = 2 * np.pi


def nearest(angle: Floats, target: Floats | float) -> Floats:
    """The angle, give or take whole turns, that is nearest to the target."""
    return angle + TURN * np.round((target - angle) / TURN)


def phase_shifts(branches: Branches) -> Floats:
    """From-minus-to angle of each branch's ideal transformer, within half a turn."""
    ff, ft, tf, _ = branches.y.T
    rough = np.angle(-ft * ff.conj())  # off by what the shunt admittance adds
    exact = rough + np.angle(ft * tf.conj() * np.exp(-2j * rough)) / 2
    return np.where(branches.joins & np.isin(branches.et, ("trafo", "trafo3w")), exact, 0)


class Angles:
    """`nominal` holds the angles at no load. All differences count whole turns as it does."""

    def __init__(self, problem: Problem) -> None:
        circuit, units = problem.circuit, problem.circuit.units
        branches, size = circuit.branches, circuit.size
        self.islands = circuit.islands()
        holders = np.flatnonzero(problem.holds_va & units.active & ~problem.alternatives()[1])
        wanted = np.zeros(size)
        wanted[units.node[holders]] = units.va_rad[holders]
        candidates = np.concatenate([units.node[holders], np.arange(size)])
        self.roots = candidates[np.unique(self.islands[candidates], return_index=True)[1]]  # one in each island
        self.held = np.zeros(size, dtype=bool)
        self.held[self.roots] = self.held[units.node[holders]] = True

        shift, joins = phase_shifts(branches), branches.joins
        tree = _along_tree(size, branches.from_node[joins], branches.to_node[joins], shift[joins], self.roots)
        tree += wanted[self.roots][self.islands]
        self.nominal = np.where(self.held, nearest(wanted, tree), tree)
        self.shift = nearest(shift, tree[branches.from_node] - tree[branches.to_node])
        self.limits = np.where(joins[:, None], branches.angle_limits + (self.shift - shift)[:, None], [-np.inf, np.inf])

    def fit(self, tail: Ints, head: Ints, difference: Floats, weight: Floats, surplus: Floats | float = 0.0) -> Floats:
        """Angles at which weight · (tail − head − difference) carries off each node's surplus: a least-squares fit."""
        size = len(self.nominal)
        matrix = incidence(tail, head, size)
        labels = connected_components(abs(matrix).T @ abs(matrix), directed=False)[1]
        free: Bools = ~self.held & np.isin(labels, labels[self.held])
        angles = self.nominal.copy()
        if free.any():
            rhs = surplus + matrix.T @ (weight * (difference - matrix @ angles))
            laplacian = (matrix.T @ sparse.diags(weight) @ matrix).tocsr()[free][:, free]
            angles[free] += spsolve(laplacian.tocsc(), rhs[free], permc_spec="MMD_AT_PLUS_A")
        return angles


def incidence(tail: Ints, head: Ints, size: int) -> sparse.csr_matrix:
    """The matrix that gives tail minus head."""
    rows = np.tile(np.arange(len(tail)), 2)
    return sparse.csr_matrix((np.repeat([1.0, -1.0], len(tail)), (rows, np.append(tail, head))), (len(tail), size))


def _along_tree(size: int, tail: Ints, head: Ints, shift: Floats, roots: Ints) -> Floats:
    """Adds up the shifts from the roots down a spanning tree."""
    if not np.abs(shift).max(initial=0) > 0:
        return np.zeros(size)
    start, end = np.concatenate([tail, head, np.full(len(roots), size)]), np.concatenate([head, tail, roots])
    graph = sparse.csr_matrix((np.ones(len(start)), (start, end)), shape=(size + 1, size + 1))
    parent = breadth_first_order(graph, size)[1]
    parent[size], angle, used = size, np.zeros(size + 1), parent[end] == start
    angle[end[used]] = np.concatenate([-shift, shift, np.zeros(len(roots))])[used]
    while (parent != size).any():  # each round doubles the length of the paths that are summed
        angle, parent = angle + angle[parent], parent[parent]
    return angle[:size]
