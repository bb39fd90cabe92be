"""The linear maps from lifted variables to all products of voltages and currents.

A block is the matrix u·uᴴ for u = (V, I / s): the voltage and the scaled current at the from end of one branch.
Every voltage and current of that branch, and of those parallel to it, is linear in u. Unlike V_from·conj(V_to), these
variables stay well scaled when the impedance is tiny. Each state of a branch with alternatives has a block of its
own, which is zero unless that state is chosen.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pandapower_upgrade.arrays import Complexes, Floats, Ints
from pandapower_upgrade.formulations.ranges import Ranges, end_nodes
from pandapower_upgrade.grid.problem import Problem
from pandapower_upgrade.solvers.model import pick

CANCELLED = 1e-15  # a sum this much smaller than its terms is rounding error


class Lifting:
    """The variables are |V|² of each node, |V|² of each alternative, and of each block Re, Im and |I / s|²."""

    def __init__(self, problem: Problem, ranges: Ranges) -> None:
        branches, size, ends = problem.circuit.branches, problem.circuit.size, end_nodes(problem.circuit)
        self.ends, self.size, several = ends, size, problem.alternatives()[0]
        self.key = ends.min(axis=1) * size + ends.max(axis=1)  # the same for parallel branches
        self.plain = np.flatnonzero(branches.joins & ~several & (ends[:, 0] != ends[:, 1]))
        self.states = np.flatnonzero(several)
        strongest = self.plain[np.argsort(-np.abs(branches.y[self.plain, 1]), kind="stable")]
        keys, first = np.unique(self.key[strongest], return_index=True)
        self.owner = np.concatenate([strongest[first], self.states])  # the row that defines each block
        count, self.shared = len(self.owner), len(keys)
        block = np.full(len(ends), -1)
        block[self.plain], block[self.states] = np.searchsorted(keys, self.key[self.plain]), range(len(keys), count)

        own = np.concatenate([ends[strongest[first], 0], size + np.arange(len(self.states))])
        self.columns = np.column_stack([own, size + len(self.states) + np.arange(3 * count).reshape(3, -1).T])
        self.width = size + len(self.states) + 3 * count
        far, self.reach = self._far_voltage(problem, ranges)
        self.loss = np.abs(far[:, 1] ** 2 * branches.y[self.owner, 1])  # apparent power lost per unit of |I / s|²
        self.lower, self.upper = self._box(ranges)

        # Ends without a block are shunts: they see the voltage of their own node only.
        self._columns = np.repeat(ends[:, :, None], 4, axis=2)
        self._voltage = np.zeros((len(ends), 2, 2), dtype=complex)
        self._voltage[:, :, 0] = 1
        rows = np.flatnonzero(block >= 0)
        self._columns[rows] = self.columns[block[rows], None]
        self._voltage[rows, (ends[rows, 0] == ends[self.owner[block[rows]], 0]).astype(int)] = far[block[rows]]
        terms = branches.y.reshape(-1, 2, 2, 1) * self._voltage[:, None]
        self._current = terms.sum(axis=2)
        self._current[np.abs(self._current) < CANCELLED * np.abs(terms).sum(axis=2)] = 0

    def _far_voltage(self, problem: Problem, ranges: Ranges) -> tuple[Complexes, Floats]:
        """V_to in terms of each block's u, and the most that u's second entry can be. If open, that entry is V_to."""
        y, joins = problem.circuit.branches.y[self.owner], problem.circuit.branches.joins[self.owner]
        mutual, most = np.where(joins, y[:, 1], 1), ranges.current[self.owner, 0]
        scale = np.clip(np.minimum(most / 2, np.sqrt(most * ranges.power)), 1e-4 * ranges.power, 4 * ranges.power)
        far = np.where(joins[:, None], np.column_stack([-y[:, 0], scale]) / mutual[:, None], [0, 1])
        return far, np.where(joins, most / scale, ranges.max_vm[self.ends[self.owner, 1]])

    def _box(self, ranges: Ranges) -> tuple[Floats, Floats]:
        high = ranges.max_vm[self.ends[self.owner, 0]]
        power, zeros = high * self.reach, np.zeros(len(self.owner))
        lower = np.concatenate([ranges.min_vm**2, zeros[self.shared :], -power, -power, zeros])
        return lower, np.concatenate([ranges.max_vm**2, high[self.shared :] ** 2, power, power, self.reach**2])

    def _product(self, columns: Ints, a: Complexes, b: Complexes) -> sparse.csr_matrix:
        """(a·u) · conj(b·u)"""
        outer = a[:, :, None] * b[:, None, :].conj()
        upper, lower = outer[:, 0, 1], outer[:, 1, 0]
        values = np.column_stack([outer[:, 0, 0], upper + lower, 1j * (upper - lower), outer[:, 1, 1]])
        noise = CANCELLED * np.abs(values)
        for part in (values.real, values.imag):
            part[np.abs(part) < noise] = 0
        rows = np.repeat(np.arange(len(a)), 4)
        return sparse.csr_matrix((values.ravel(), (rows, columns.ravel())), shape=(len(a), self.width))

    def power(self) -> sparse.csr_matrix:
        """The complex power into each end: row 2k for the from end of branch k, and 2k + 1 for its to end."""
        return self._product(self._columns.reshape(-1, 4), self._voltage.reshape(-1, 2), self._current.reshape(-1, 2))

    def squared_current(self, ends: Ints) -> sparse.csr_matrix:
        current = self._current.reshape(-1, 2)[ends]
        return self._product(self._columns.reshape(-1, 4)[ends], current, current).real

    def squared_voltage(self, rows: Ints, side: int) -> sparse.csr_matrix:
        return self._product(self._columns[rows, side], self._voltage[rows, side], self._voltage[rows, side]).real

    def cross(self, rows: Ints) -> sparse.csr_matrix:
        """V_from · conj(V_to), for rows that have a block."""
        return self._product(self._columns[rows, 0], self._voltage[rows, 0], self._voltage[rows, 1])

    def of_node(self, nodes: Ints) -> sparse.csr_matrix:
        return pick(nodes, self.width)
