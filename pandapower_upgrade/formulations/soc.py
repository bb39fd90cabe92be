"""The second-order cone relaxation of Jabr, in branch-flow variables, with angle cuts."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pandapower_upgrade.arrays import Complexes, Floats, Ints
from pandapower_upgrade.formulations.angles import nearest
from pandapower_upgrade.formulations.envelopes import ENVELOPE
from pandapower_upgrade.formulations.lifting import Lifting
from pandapower_upgrade.formulations.network import NetworkModel
from pandapower_upgrade.formulations.ranges import end_limits, held_vm
from pandapower_upgrade.grid.circuit import HIGHEST_VM_PU, TOLERANCE
from pandapower_upgrade.solvers.model import apply, pick


class NodePairs(NamedTuple):
    """The pairs of nodes that a branch may join."""

    row: Ints  # a branch between them, which gives the direction
    tail: Ints
    head: Ints
    cross: sparse.csr_matrix  # V_tail · conj(V_head)


def scaled(factor: Any, matrix: sparse.csr_matrix) -> sparse.csr_matrix:
    return pick(np.arange(matrix.shape[0]), matrix.shape[0], factor) @ matrix


class Soc(NetworkModel):
    """Relaxes |V·conj(I)|² = |V|²·|I|² to ≤. Alternatives are joined by their convex hull."""

    def state_branches(self) -> tuple[Any, Any]:
        self.lifting = lifting = Lifting(self.problem, self.ranges)
        self.x = self.model.variable("lifted", lifting.lower, lifting.upper)
        self.model.name_columns("w", self.model.columns("lifted")[: lifting.size])
        self.w, self.power = self.x[: lifting.size], lifting.power()
        self.state_cone()
        self.pairs = self._tie_blocks()
        self._limit_voltages()
        self._limit_flows()
        self._limit_angles()
        self._limit_states()
        self.strengthen()
        leaving = pick(lifting.ends.ravel(), lifting.size).T @ self.power
        return self.of(leaving.real), self.of(leaving.imag)

    def state_cone(self) -> None:
        w, real, imaginary, current = (pick(columns, self.lifting.width) for columns in self.lifting.columns.T)
        self.model.norm("cone", self.of(w + current), [self.of(m) for m in (w - current, 2 * real, 2 * imaginary)])

    def strengthen(self) -> None:
        """What a formulation adds to this one."""

    def of(self, matrix: sparse.csr_matrix) -> Any:
        return apply(matrix, self.x)

    def lifted(self, x: Floats) -> Floats:
        return x[self.model.columns("lifted")]

    def read_branches(self, x: Floats) -> tuple[Complexes, Complexes]:
        """The angles are those that fit the products best; they fit exactly if the relaxation is exact."""
        x, (row, tail, head, cross) = self.lifted(x), self.pairs
        difference = nearest(np.angle(cross @ x), self.angles.shift[row])
        weight = np.clip(np.abs(self.circuit.branches.y[row, 1]) / self.ranges.power, 1e-3, 1e6)
        angle = self.angles.fit(tail, head, difference, weight)
        return np.sqrt(np.maximum(x[: self.circuit.size], 0)) * np.exp(1j * angle), (self.power @ x).reshape(-1, 2)

    def _tie_blocks(self) -> NodePairs:
        """The blocks of a branch add up to its nodes' voltages, and parallel branches agree on the product."""
        lifting, owner = self.lifting, self.lifting.owner
        piece = self.problem.pieces()[0][owner]
        label = np.where(np.arange(len(owner)) < lifting.shared, np.arange(len(owner)) - len(owner), piece)
        _, first, group = np.unique(label, return_index=True, return_inverse=True)
        total, rows = pick(group, len(first)).T.tocsr(), owner[first]
        ends = lifting.ends[rows]
        for side, groups in ((0, slice(lifting.shared, None)), (1, slice(None))):
            drop = total @ lifting.squared_voltage(owner, side) - lifting.of_node(ends[:, side])
            self.model.zero("voltage drop", self.of(drop[groups]))
        apart = ends[:, 0] != ends[:, 1]
        rows, ends, cross = rows[apart], ends[apart], (total @ lifting.cross(owner))[apart]
        _, first, pair = np.unique(lifting.key[rows], return_index=True, return_inverse=True)
        if len(later := np.flatnonzero(first[pair] != np.arange(len(rows)))):
            lead = first[pair[later]]
            direction = np.where(ends[later, 0] == ends[lead, 0], 1.0, -1.0)
            self.model.zero("parallel", self.of(cross[later].real - cross[lead].real))
            self.model.zero("parallel", self.of(cross[later].imag - scaled(direction, cross[lead].imag)))
        return NodePairs(rows[first], ends[first, 0], ends[first, 1], cross[first])

    def _limit_voltages(self) -> None:
        nodes, units, held, of_node = (
            self.circuit.nodes,
            self.circuit.units,
            held_vm(self.problem),
            self.lifting.of_node,
        )
        holders = self.problem.holds_vm & units.active & ~self.problem.alternatives()[1]
        node, vm = np.unique([units.node[holders], units.vm[holders]], axis=1)
        self.model.zero("set w", self.of(of_node(node.astype(np.int64))) - vm**2, node.astype(np.int64))
        for name, sign, limit in (("min w", 1, nodes.min_vm), ("max w", -1, np.minimum(nodes.max_vm, HIGHEST_VM_PU))):
            at = np.flatnonzero(~(sign * (held - limit) >= -TOLERANCE))
            margin = TOLERANCE * (2 * limit[at] + TOLERANCE)
            self.model.nonnegative(name, self.of(sign * of_node(at)) - sign * limit[at] ** 2, at, margin)

    def _limit_flows(self) -> None:
        """As shares of the limit, at both ends."""
        branches, limit = self.circuit.branches, end_limits(self.circuit).ravel()
        by_power, slack = np.repeat(branches.by_power, 2), np.repeat(TOLERANCE / branches.max_loading, 2)
        # The tolerance of an alternative must shrink with its weight, so it goes into the limit itself.
        several = np.repeat(self.problem.alternatives()[0], 2)
        limit, slack = limit * (1 + several * slack), slack * ~several
        ends = np.flatnonzero(np.isfinite(limit) & by_power)
        share = scaled(1 / limit[ends], self.power[ends])
        terms = [self.of(share.real), self.of(share.imag)]
        self.model.norm("max power", self.weight(0, ends // 2), terms, ends, slack[ends])
        ends = np.flatnonzero(np.isfinite(limit) & ~by_power)
        share = scaled(limit[ends] ** -2, self.lifting.squared_current(ends))
        margin = slack[ends] * (2 + slack[ends])
        self.model.nonnegative("max current", self.weight(0, ends // 2) - self.of(share), ends, margin)

    def _limit_angles(self) -> None:
        """A wedge, and the two lifted nonlinear cuts of Coffrin, Hijazi and Van Hentenryck."""
        lifting, limits = self.lifting, self.angles.limits
        rows = np.append(lifting.plain, lifting.states)
        rows = rows[limits[rows, 1] - limits[rows, 0] < np.pi - 2 * TOLERANCE]
        if not len(rows):
            return
        cross, (low, high) = lifting.cross(rows), limits[rows].T
        (min_f, min_t), (max_f, max_t) = (vm[lifting.ends[rows]].T for vm in self.ranges[:2])
        several = self.problem.alternatives()[0][rows]
        for name, sign, limit in (("min angle", 1, low), ("max angle", -1, high)):
            inside = scaled(sign * np.exp(-1j * (limit - sign * several * TOLERANCE)), cross).imag
            self.model.nonnegative(name, self.of(inside), rows, ~several * TOLERANCE * max_f * max_t)
        along, cosine = scaled(np.exp(-0.5j * (low + high)), cross).real, np.cos((high - low) / 2 + TOLERANCE)
        w_f, w_t = lifting.squared_voltage(rows, 0), lifting.squared_voltage(rows, 1)
        sum_f, sum_t, spread = min_f + max_f, min_t + max_t, max_f * max_t - min_f * min_t
        for sign, v_f, v_t in ((1, max_f, max_t), (-1, min_f, min_t)):
            cut = along - scaled(cosine * v_t / sum_f, w_f) - scaled(cosine * v_f / sum_t, w_t)
            constant = self.weight(0, rows, sign * cosine * v_f * v_t * spread / (sum_f * sum_t))
            self.model.nonnegative(ENVELOPE, self.of(cut) + constant)

    def _limit_states(self) -> None:
        """The block of an alternative shrinks with its weight."""
        lifting, rows = self.lifting, self.lifting.states
        if not len(rows):
            return
        for side in range(2):
            w, node = self.of(lifting.squared_voltage(rows, side)), lifting.ends[rows, side]
            self.model.nonnegative("min w of state", w - self.weight(0, rows, self.ranges.min_vm[node] ** 2), rows)
            self.model.nonnegative("max w of state", self.weight(0, rows, self.ranges.max_vm[node] ** 2) - w, rows)
        joined = self.circuit.branches.joins[rows]
        most = lifting.reach[lifting.shared :][joined] ** 2
        current = pick(lifting.columns[lifting.shared :, 3][joined], lifting.width, 1 / np.maximum(most, 1))
        self.model.nonnegative(ENVELOPE, self.weight(0, rows[joined], np.minimum(most, 1)) - self.of(current))
