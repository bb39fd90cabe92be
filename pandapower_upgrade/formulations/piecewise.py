"""The piecewise-linear current-voltage model of Mareček et al.: an approximation, with binary variables."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from pandapower_upgrade.arrays import Floats
from pandapower_upgrade.formulations.angles import TURN, incidence
from pandapower_upgrade.formulations.network import NetworkModel
from pandapower_upgrade.formulations.ranges import end_limits, end_nodes
from pandapower_upgrade.grid.problem import Problem
from pandapower_upgrade.solvers.model import apply, block_diagonal, pick

BINARY = "segment chosen"  # the name of the variables that must be 0 or 1
LOWEST_IF_DEAD = 0.9  # a dead node draws no current at any voltage, and at 0 the current has no value


class PiecewiseIv(NetworkModel):
    """Each node's current conj(S / V) is interpolated on a grid in |V|, angle, P and Q. The branches are exact.

    The angle has `segments` for each 90°, within ±90° of its value at no load. The other three have a third as many.
    Ratings limit the current, as at 1 p.u.
    """

    is_relaxation = False

    def __init__(self, problem: Problem, segments: int) -> None:
        self.segments = segments
        super().__init__(problem)

    def state_branches(self) -> tuple[Any, Any]:
        axes = [self._axes(node) for node in range(self.circuit.size)]
        places = [np.indices([len(axis) for axis in own]).reshape(4, -1) for own in axes]
        vm, va, p, q = (np.concatenate([own[k][at[k]] for own, at in zip(axes, places, strict=True)]) for k in range(4))
        node = np.repeat(np.arange(len(axes)), [at.shape[1] for at in places])
        shares = self.model.variable("grid shares", np.zeros(len(node)), np.ones(len(node)))

        def mean(values: Any) -> Any:
            return apply(pick(node, len(axes), values).T, shares)

        self.model.zero("one point", mean(1.0) - 1)
        self._keep_to_one_cell(places, shares)
        voltage = vm * np.exp(1j * va)
        current = ((p + 1j * q) / voltage).conj()
        for drawn, part in zip(self._currents([mean(voltage.real), mean(voltage.imag)]), (1, -1j), strict=True):
            self.model.zero("current law", (drawn - mean((current * part).real)) / self.ranges.power)
        self._limit_angles(mean(va))
        self.w = mean(vm**2)
        return mean(p), mean(q)

    def _axes(self, node: int) -> list[Floats]:
        ranges, units, few = self.ranges, self.circuit.units, max(self.segments // 3, 1)
        high, mine = ranges.max_vm[node], units.node == node
        low = ranges.min_vm[node] or min(LOWEST_IF_DEAD, high)
        spread = 0 if self.angles.held[node] else TURN / 4
        spans: list[Any] = [(low, high, few), (*(self.angles.nominal[node] + [-spread, spread]), 2 * self.segments)]
        several, ends = self.problem.alternatives()[1][mine], end_nodes(self.circuit)
        reach = ranges.current[ends == node].sum() * high
        is_drawn_on = self.circuit.nodes.zip_shares[node].any() or any(
            extension.demand is not None and extension.demand[node].nnz for extension in self.problem.extensions
        )
        for part, shunt in enumerate((units.shunt.real[mine], -units.shunt.imag[mine])):
            least = ranges.min_demand[mine, part] + np.minimum(shunt * low**2, shunt * high**2)
            most = ranges.max_demand[mine, part] + np.maximum(shunt * low**2, shunt * high**2)
            drawn = np.where(several, most.clip(0), most).sum(), np.where(several, least.clip(max=0), least).sum()
            spans.append((*np.clip((-reach, reach) if is_drawn_on else np.negative(drawn), -reach, reach), few))
        return [np.unique(np.linspace(start, end, count + 1)) for start, end, count in spans]

    def _keep_to_one_cell(self, places: list[Any], shares: Any) -> None:
        """Special ordered sets of type 2: on each axis, only the two ends of one segment have a share."""
        on_axis, beside, sets = [], [], []
        for at in places:
            split = [axis for axis in at if axis.max() > 1]
            on_axis.append(
                sparse.vstack([pick(at[0], at[0].max() + 1).T[:0], *(pick(a, a.max() + 1).T for a in split)])
            )
            beside += [sparse.eye(n + 1, n) + sparse.eye(n + 1, n, -1) for n in map(max, split)]
            sets += [np.ones((1, axis.max())) for axis in split]
        count = sum(row.size for row in sets)
        chosen = self.model.variable(BINARY, np.zeros(count), np.ones(count))
        if count:
            self.model.zero("one segment", block_diagonal(sets) @ chosen - 1)
            self.model.nonnegative("cell", sparse.block_diag(beside) @ chosen - sparse.block_diag(on_axis) @ shares)

    def _currents(self, voltage: list[Any]) -> list[Any]:
        """The real and imaginary current into the branches at each node. Each state has its share of the voltage."""
        ends, size, count = end_nodes(self.circuit).ravel(), self.circuit.size, len(self.circuit.branches.row)
        if not count:
            return [np.zeros(size)] * 2
        most, weight = self.ranges.max_vm[ends], self.weight(0, np.repeat(np.arange(count), 2))
        piece = 2 * np.repeat(self.problem.pieces()[0], 2) + np.tile([0, 1], count)
        _, first, group = np.unique(piece, return_index=True, return_inverse=True)
        real, imaginary = own = [self.model.variable(f"end voltage {part}", -most, most) for part in range(2)]
        for share, whole in zip(own, voltage, strict=True):
            self.model.zero("voltage shares", pick(group, len(first)).T @ share - pick(ends[first], size) @ whole)
            for sign in (1, -1):
                self.model.nonnegative("voltage of state", weight + sparse.diags(sign / most) @ share)
        y = block_diagonal(list(self.circuit.branches.y.reshape(-1, 2, 2)))
        currents = [y.real @ real - y.imag @ imaginary, y.imag @ real + y.real @ imaginary]
        limit = end_limits(self.circuit).ravel()
        if len(at := np.flatnonzero(np.isfinite(limit))):
            loading = [pick(at, len(limit), 1 / limit[at]) @ current for current in currents]
            self.model.norm("max current", self.weight(0, at // 2), loading, at)
        return [pick(ends, size).T @ current for current in currents]

    def _limit_angles(self, va: Any) -> None:
        branches = self.circuit.branches
        for sign, name, angle in zip((1, -1), ("min angle", "max angle"), self.angles.limits.T, strict=True):
            at = np.flatnonzero(np.isfinite(angle))
            across = apply(incidence(branches.from_node[at], branches.to_node[at], self.circuit.size), va)
            self.model.nonnegative(name, sign * (across - angle[at]) + TURN - self.weight(0, at, TURN), at)
