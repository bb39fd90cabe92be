"""All of the AC programme but the branches: units, shunts, costs and extensions."""

from __future__ import annotations

from itertools import pairwise
from typing import TypeAlias

import numpy as np
from scipy import sparse

from pandapower_upgrade.arrays import Floats, starts
from pandapower_upgrade.grid.problem import OperatingPoint, Problem, Products
from pandapower_upgrade.solvers.model import pick

Matrix: TypeAlias = sparse.csr_matrix


class Remainder:
    """Each matrix maps [squared voltages, free demands, variables of extensions, stepped costs, 1]."""

    def __init__(self, problem: Problem, gather: Matrix, power: float) -> None:
        """`gather` adds up the nodes that share a voltage, and `power` is the unit of the demands."""
        self.problem, self._power, size = problem, power, gather.shape[0]
        low, high, costs = problem.min_demand.ravel(), problem.max_demand.ravel(), problem.costs
        self._free = free = np.flatnonzero(low < high)
        self._priced, segment_of = np.unique(costs.segments.power, return_inverse=True)
        first = size + starts([len(free), *(len(e.lower) for e in problem.extensions), len(self._priced)])
        self.width = width = first[-1] + 1
        columns = np.full(len(low), width - 1)
        columns[free] = np.arange(size, first[1])
        self.demand = pick(columns, width, np.where(low < high, power, low))
        self.extras = [pick(np.arange(*ends), width) for ends in pairwise(first[1:-1])]
        endless = np.full(len(self._priced), np.inf)
        self.lower = np.concatenate([low[free] / power, *(e.lower for e in problem.extensions), -endless])
        self.upper = np.concatenate([high[free] / power, *(e.upper for e in problem.extensions), endless])

        cost = np.concatenate([costs.linear.ravel()[free] * power, *(e.cost for e in problem.extensions)])
        curvature = np.pad(2 * costs.quadratic.ravel()[free] * power**2, (0, len(cost) - len(free)))
        sizes = np.append(np.abs(cost) + curvature, np.abs(costs.segments.slope) * power)
        self.cost_unit = float(sizes[sizes > 0].mean()) if sizes.any() else 1.0
        self.cost = np.append(cost / self.cost_unit, np.ones(len(endless)))
        self.curvature = np.pad(curvature / self.cost_unit, (0, len(endless)))

        power_of, slope, intercept = costs.segments
        lines = pick(power_of, len(low), slope) @ self.demand + pick(0 * power_of + width - 1, width, intercept)
        self._state(gather, lines / self.cost_unit - pick(first[-2] + segment_of, width))

    def _state(self, gather: Matrix, segments: Matrix) -> None:
        circuit, width = self.problem.circuit, self.width
        w, at_node = gather.T @ pick(np.arange(gather.shape[0]), width), pick(circuit.units.node, circuit.size).T
        drawn = at_node @ (self.demand[::2] + 1j * self.demand[1::2])
        drawn = drawn + sparse.diags(at_node @ circuit.units.shunt.conj()) @ w
        zero, below = [], [segments]
        self._exact: list[Products] = []
        self._convex: list[Products] = []
        for extension, own in zip(self.problem.extensions, self.extras, strict=True):
            vector = sparse.vstack([w, self.demand, own, pick(np.array([width - 1]), width)], format="csr")
            if extension.demand is not None:
                drawn = drawn + extension.demand @ vector
            if extension.zero is not None:
                zero.append(extension.zero @ vector)
            if extension.nonnegative is not None:
                below.append(-extension.nonnegative @ vector)
            if (products := extension.products) is not None:
                for kind, rows in ((self._exact, products.exact), (self._convex, ~products.exact)):
                    left, right, *terms = (m[rows] @ vector for m in (products.left, products.right, *products.terms))
                    kind.append(Products(left, right, tuple(terms), rows))
        drawn = gather @ drawn / self._power
        self._zero, self._below = (
            sparse.vstack(rows, format="csr") for rows in ([drawn.real, drawn.imag, *zero], below)
        )

    def evaluate(self, lifted: Floats) -> tuple[Floats, Floats, Matrix, Matrix]:
        """The inequalities (≤ 0) and the equations, then their Jacobians."""
        below, d_below = _rows(self._below, self._convex, lifted)
        zero, d_zero = _rows(self._zero, self._exact, lifted)
        return below, zero, d_below, d_zero

    def second_order(self, lifted: Floats, on_zero: Floats, on_below: Floats) -> tuple[Floats, Matrix | None]:
        """Gradient and Hessian of the constraints, each times its multiplier."""
        _, _, d_below, d_zero = self.evaluate(lifted)
        halves = []
        for weights, linear, kind in ((on_zero, self._zero, self._exact), (on_below, self._below, self._convex)):
            first = linear.shape[0]
            for left, right, terms, _ in kind:
                weight = sparse.diags(weights[first : (first := first + left.shape[0])])
                halves += [-left.T @ weight @ right, *(term.T @ weight @ term for term in terms)]
        return d_zero.T @ on_zero + d_below.T @ on_below, sum(half + half.T for half in halves) if halves else None

    def pack(self, point: OperatingPoint) -> Floats:
        power, slope, intercept = self.problem.costs.segments
        stepped, demand = np.full(point.demand.size, -np.inf), point.demand.ravel()
        np.maximum.at(stepped, power, slope * demand[power] + intercept)
        return np.concatenate([demand[self._free] / self._power, *point.extras, stepped[self._priced] / self.cost_unit])


def _rows(linear: Matrix, products: list[Products], lifted: Floats) -> tuple[Floats, Matrix]:
    """The linear rows, then Σ terms² − left · right."""
    values, slopes = [linear @ lifted], [linear]
    for left, right, terms, _ in products:
        values.append(sum((term @ lifted) ** 2 for term in terms) - (left @ lifted) * (right @ lifted))
        pairs = [(-left, right), (-right, left), *((2 * term, term) for term in terms)]
        slopes.append(sum(sparse.diags(one @ lifted, shape=(one.shape[0],) * 2) @ other for one, other in pairs))
    return np.concatenate(values), sparse.vstack(slopes, format="csr") if products else linear
