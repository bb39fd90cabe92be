"""The exact AC equations in polar form, with their first and second derivatives."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pandapower_upgrade.arrays import Complexes, Floats, Ints
from pandapower_upgrade.formulations.angles import Angles, incidence, nearest
from pandapower_upgrade.formulations.feasibility import exact_flows, fused_nodes
from pandapower_upgrade.formulations.ranges import end_limits, end_nodes, held_vm, usual_power, zip_terms
from pandapower_upgrade.formulations.rest import Remainder
from pandapower_upgrade.grid.problem import OperatingPoint, Problem
from pandapower_upgrade.solvers.model import pick

FAR = 1e5  # a limit this many usual powers away would only blunt the solver's tolerances; it is checked afterwards
DAMPING = 1e-9  # keeps the Newton step defined where two units without limits or costs share a node


class _Ends(NamedTuple):
    """The state of each branch end. Derivatives go by own angle, other angle, own vm, other vm."""

    own_vm: Floats
    other_vm: Floats
    mutual: Complexes  # the part of the power that depends on both ends
    power: Complexes
    gradient: Complexes


class Polar:
    """A nonlinear programme in x = (angles, magnitudes, the variables of `Remainder`). Powers are in usual powers."""

    def __init__(self, problem: Problem) -> None:
        if any(several.any() for several in problem.alternatives()):
            raise ValueError("The AC equations need one state for each branch and unit.")
        self.problem, self.power, self.angles = problem, usual_power(problem), Angles(problem)
        circuit, branches = problem.circuit, problem.circuit.branches
        self.group, fused = fused_nodes(problem)
        self.live = np.flatnonzero(problem.live)
        self.size = size = int(self.group.max()) + 1
        self.gather = pick(self.group[self.live], size).T @ pick(self.live, circuit.size)
        self.rest = Remainder(problem, self.gather, self.power)
        self.count = 2 * size + len(self.rest.lower)

        own, mutual = branches.y[:, [0, 3]], branches.y[:, [1, 2]]
        used, ends = ((own != 0) | (mutual != 0)) & ~fused[:, None], self.group[end_nodes(circuit)]
        self._own, self._mutual = own[used].conj() / self.power, mutual[used].conj() / self.power
        self._node, other = ends[used], np.where(mutual != 0, ends[:, ::-1], ends)[used]
        self._columns = np.column_stack([self._node, other, size + self._node, size + other])
        limit = end_limits(circuit)[used] / self.power
        self._limited = np.flatnonzero(np.isfinite(limit))
        self._per_limit, self.rated_ends = limit[self._limited] ** -2, len(self._limited)
        self._by_current = ~np.repeat(branches.by_power[:, None], 2, axis=1)[used][self._limited]

        terms = zip_terms(circuit).reshape(-1, 3)
        self._zip = np.flatnonzero(terms[:, 1:].any(axis=1) & np.repeat(circuit.units.active, 2))
        self._zip_terms, self._zip_node = terms[self._zip], self.group[circuit.units.node[self._zip // 2]]
        self._zip_row, self._zip_demand = (
            self._zip_node + size * (self._zip % 2),
            self.rest.demand[self._zip] / self.power,
        )
        self.lower, self.upper = self._bounds()
        rows = np.flatnonzero(np.isfinite(self.angles.limits).any(axis=1) & (ends[:, 0] != ends[:, 1]))
        self.matrix = incidence(ends[rows, 0], ends[rows, 1], self.count)
        self.row_lower, self.row_upper = self.angles.limits[rows].T

    def _bounds(self) -> tuple[Floats, Floats]:
        nodes, held, group = self.problem.circuit.nodes, held_vm(self.problem), self.group[self.live]
        angle = np.where(self.angles.held, self.angles.nominal, np.nan)
        bounds = []
        for sign, limit, rest in ((1, nodes.min_vm, self.rest.lower), (-1, nodes.max_vm, self.rest.upper)):
            bound = np.full(2 * self.size, -np.inf)
            np.fmax.at(bound, self.size + group, sign * limit[self.live])
            for first, values in ((0, angle[self.live]), (self.size, held[self.live])):
                bound[first + group[~np.isnan(values)]] = sign * values[~np.isnan(values)]
            bounds.append(np.append(sign * bound, np.where(sign * rest < -FAR, -sign * np.inf, rest)))
        return bounds[0], bounds[1]

    def _lift(self, x: Floats) -> tuple[Floats, sparse.csr_matrix]:
        """The vector that `Remainder` works on, and its Jacobian."""
        vm, others = x[self.size : 2 * self.size], x[2 * self.size :]
        slope, columns = np.concatenate([2 * vm, np.ones(len(others)), [0]]), np.arange(self.size, self.count)
        return np.concatenate([vm**2, others, [1]]), pick(np.append(columns, 0), self.count, slope)

    def _ends(self, x: Floats) -> _Ends:
        own_va, other_va, own_vm, other_vm = x[self._columns].T
        mutual = self._mutual * own_vm * other_vm * np.exp(1j * (own_va - other_va))
        gradient = np.column_stack(
            [1j * mutual, -1j * mutual, 2 * self._own * own_vm + mutual / own_vm, mutual / other_vm]
        )
        return _Ends(own_vm, other_vm, mutual, self._own * own_vm**2 + mutual, gradient)

    def _zip_factor(self, x: Floats) -> tuple[Floats, Floats]:
        """By how much the factor on each ZIP demand exceeds 1, and its slope."""
        vm, (constant, linear, square) = x[self.size + self._zip_node], self._zip_terms.T
        return constant - 1 + (linear + square * vm) * vm, linear + 2 * square * vm

    def _sparse(self, values: Floats, rows: Ints, columns: Ints, height: int) -> sparse.csr_matrix:
        rows, columns = (np.broadcast_to(index, values.shape).ravel() for index in (rows, columns))
        return sparse.csr_matrix((values.ravel(), (rows, columns)), shape=(height, self.count))

    def objective(self, x: Floats) -> tuple[float, Floats]:
        others, cost, curvature = x[2 * self.size :], self.rest.cost, self.rest.curvature
        value = float((cost + curvature * others / 2) @ others)
        return value, np.append(np.zeros(2 * self.size), cost + curvature * others)

    def constraints(self, x: Floats) -> tuple[Floats, Floats, sparse.csr_matrix, sparse.csr_matrix]:
        """The inequalities (≤ 0) and the equations, then their Jacobians. Ratings and balances come first."""
        size, ends, at, (lifted, chain) = self.size, self._ends(x), self._limited, self._lift(x)
        below, zero, d_below, d_zero = self.rest.evaluate(lifted)
        rows, d_zero = np.append(self._node, size + self._node), d_zero @ chain
        zero += np.bincount(rows, np.append(ends.power.real, ends.power.imag), len(zero))
        slopes = np.concatenate([ends.gradient.real, ends.gradient.imag])
        d_zero += self._sparse(slopes, rows[:, None], np.tile(self._columns, (2, 1)), len(zero))
        if len(self._zip):
            (factor, slope), demand = self._zip_factor(x), self._zip_demand @ lifted
            zero += np.bincount(self._zip_row, factor * demand, len(zero))
            d_zero += pick(self._zip_row, len(zero), factor).T @ self._zip_demand @ chain
            d_zero += self._sparse(slope * demand, self._zip_row, size + self._zip_node, len(zero))

        # |S|² / limit² is at most 1, or at most vm² if the limit is a current.
        loading = np.abs(ends.power[at]) ** 2 * self._per_limit - np.where(self._by_current, ends.own_vm[at] ** 2, 1)
        slopes = 2 * ((self._per_limit * ends.power[at].conj())[:, None] * ends.gradient[at]).real
        slopes[:, 2] -= 2 * self._by_current * ends.own_vm[at]
        d_loading = self._sparse(slopes, np.arange(len(at))[:, None], self._columns[at], len(at))
        return np.append(loading, below), zero, sparse.vstack([d_loading, d_below @ chain], format="csr"), d_zero

    def hessian(self, x: Floats, on_zero: Floats, on_below: Floats) -> sparse.csr_matrix:
        """Of the objective plus the constraints, each times its multiplier."""
        size, (lifted, chain) = self.size, self._lift(x)
        slope, second = self.rest.second_order(lifted, on_zero, on_below[len(self._limited) :])
        local = self._end_hessians(x, on_zero, on_below[: len(self._limited)])
        total = self._sparse(local, self._columns[:, :, None], self._columns[:, None, :], self.count)
        diagonal = np.concatenate([np.zeros(size), 2 * slope[:size], self.rest.curvature + DAMPING])
        if len(self._zip):
            weight, demand = on_zero[self._zip_row], self._zip_demand @ lifted
            diagonal += np.bincount(size + self._zip_node, 2 * weight * demand * self._zip_terms[:, 2], self.count)
            mixed = (
                pick(size + self._zip_node, self.count, weight * self._zip_factor(x)[1]).T @ self._zip_demand @ chain
            )
            total += mixed + mixed.T
        if second is not None:
            total += chain.T @ second @ chain
        return total + pick(np.arange(self.count), self.count, diagonal)

    def _end_hessians(self, x: Floats, on_zero: Floats, on_limits: Floats) -> Floats:
        ends, at, pull = self._ends(x), self._limited, 2 * on_limits * self._per_limit
        weight = on_zero[self._node] - 1j * on_zero[self.size + self._node]
        weight[at] += pull * ends.power[at].conj()
        # The mutual power is an exponential of the angles and the logarithms of the magnitudes.
        turn = np.full(len(weight), 1j)
        log_slope = np.column_stack([turn, -turn, 1 / ends.own_vm, 1 / ends.other_vm])
        local = ((weight * ends.mutual)[:, None, None] * log_slope[:, :, None] * log_slope[:, None, :]).real.copy()
        local[:, 2, 2], local[:, 3, 3] = 2 * (weight * self._own).real, 0
        gradient = ends.gradient[at]
        local[at] += pull[:, None, None] * (gradient[:, :, None] * gradient[:, None, :].conj()).real
        local[at, 2, 2] -= 2 * on_limits * self._by_current
        return local

    def pack(self, point: OperatingPoint) -> Floats:
        """A start from any formulation's point."""
        branches, x = self.problem.circuit.branches, np.zeros(2 * self.size)
        tail, head = branches.from_node[branches.joins], branches.to_node[branches.joins]
        difference = nearest(
            np.angle(point.voltage[tail] * point.voltage[head].conj()), self.angles.shift[branches.joins]
        )
        x[self.group[self.live]] = self.angles.fit(tail, head, difference, np.ones(len(tail)))[self.live]
        x[self.size + self.group[self.live]] = np.abs(point.voltage[self.live])
        return np.clip(np.append(x, self.rest.pack(point)), self.lower, self.upper)

    def unpack(self, x: Floats, on_zero: Floats) -> OperatingPoint:
        size, lifted = self.size, self._lift(x)[0]
        voltage = self.gather.T @ (x[size : 2 * size] * np.exp(1j * x[:size]))
        demand, extras = (self.rest.demand @ lifted).reshape(-1, 2), tuple(own @ lifted for own in self.rest.extras)
        prices = self.gather.T @ on_zero[: 2 * size].reshape(2, -1).T * self.rest.cost_unit / self.power
        cost = self.problem.costs.of(demand).sum() + sum(
            e.cost @ own for e, own in zip(self.problem.extensions, extras, strict=True)
        )
        point = OperatingPoint(voltage, demand, np.zeros((0, 2), dtype=complex), prices, extras, float(cost))
        return point._replace(flows=exact_flows(self.problem, point))
