"""The AC optimal power flow as a polynomial programme, in the two forms of Mareček et al."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pandapower_upgrade.arrays import Floats
from pandapower_upgrade.formulations.angles import Angles
from pandapower_upgrade.formulations.lifting import CANCELLED
from pandapower_upgrade.formulations.ranges import end_limits, end_nodes, find_ranges, held_vm, zip_terms
from pandapower_upgrade.grid.circuit import TOLERANCE
from pandapower_upgrade.grid.problem import Extension, Problem

Monomial = tuple[int, ...]  # its variables in rising order, each as often as its power


class Polynomial:
    """In real variables, with real or complex coefficients."""

    __array_ufunc__ = None  # so that numpy's scalars leave products to this class

    def __init__(self, terms: Iterable[tuple[Monomial, Any]] = ()) -> None:
        summed: dict[Monomial, Any] = defaultdict(float)
        sizes: dict[Monomial, float] = defaultdict(float)
        for monomial, value in terms:
            summed[monomial] += value
            sizes[monomial] += abs(value)
        self.terms = {monomial: value for monomial, value in summed.items() if abs(value) > CANCELLED * sizes[monomial]}

    def __add__(self, other: Any) -> Polynomial:
        return Polynomial([*self.terms.items(), *_polynomial(other).terms.items()])

    def __sub__(self, other: Any) -> Polynomial:
        return self + other * -1

    def __mul__(self, other: Any) -> Polynomial:
        others = _polynomial(other).terms.items()
        return Polynomial((tuple(sorted(m + n)), a * b) for m, a in self.terms.items() for n, b in others)

    __radd__, __rmul__ = __add__, __mul__

    def conj(self) -> Polynomial:
        return Polynomial((monomial, value.conjugate()) for monomial, value in self.terms.items())

    def parts(self) -> list[Polynomial]:
        """The real and the imaginary part."""
        parts = [[(m, (value * turn).real, abs(value)) for m, value in self.terms.items()] for turn in (1, -1j)]
        return [Polynomial((m, value) for m, value, size in part if abs(value) > CANCELLED * size) for part in parts]

    def squared(self) -> Polynomial:
        return (self * self.conj()).parts()[0]

    @property
    def degree(self) -> int:
        return max(map(len, self.terms), default=0)

    @property
    def support(self) -> frozenset[int]:
        return frozenset(variable for monomial in self.terms for variable in monomial)


def _polynomial(value: Any) -> Polynomial:
    return value if isinstance(value, Polynomial) else Polynomial([((), value)])


def has_polynomial_form(problem: Problem) -> bool:
    """Voltage-dependent loads are left to the conic relaxations."""
    return not zip_terms(problem.circuit)[problem.circuit.units.active, :, 1:].any()


class PowerLimit(NamedTuple):
    """|power| ≤ limit · weight"""

    limit: float
    weight: Polynomial
    power: Polynomial


class PolynomialOpf:
    """In the form "pqv", powers are quadratic in the voltages. "iv" adds the current of each node as a variable.

    Every variable lies between -1 and 1. Limits are wider by their tolerance. Branches may have several states,
    and units may not. Each state then has a weight of 0 or 1, which is the line variable of Mareček et al.
    """

    def __init__(self, problem: Problem, form: str) -> None:
        self.problem, self.ranges, self.angles = problem, find_ranges(problem), Angles(problem)
        self.flips: list[bool] = []  # by variable: it changes its sign when all voltages do, which changes no cost
        self.zero: list[Polynomial] = []
        self.nonnegative: list[Polynomial] = []
        self.binary: set[int] = set()  # the variables that equal their square
        self.within: list[PowerLimit] = []
        self.cost = Polynomial()  # of the extensions
        self.voltage = [self._voltage(node) for node in range(problem.circuit.size)]
        self.w = [voltage.squared() for voltage in self.voltage]
        self._limit_voltages()
        self.weights = self._weights()
        currents = self._state_branches(form)
        if form == "iv":
            currents = self._as_variables(currents)
        self._state_units([v * current.conj() for v, current in zip(self.voltage, currents, strict=True)])

    def _variable(self, reach: float, flips: bool) -> Polynomial:
        self.flips.append(flips)
        return Polynomial([((len(self.flips) - 1,), reach)])

    def _between(self, value: Polynomial, low: float, high: float) -> None:
        if low == high:
            self.zero.append(value - low)
        else:
            self.nonnegative += [(value - at) * sign for sign, at in ((1, low), (-1, high)) if np.isfinite(at)]

    def _ranged(self, low: float, high: float) -> Polynomial:
        if low == high:
            return _polynomial(low)
        unit = self._variable(1.0, flips=False)
        self.nonnegative += [unit + 1, unit * -1 + 1, unit * unit * -1 + 1]
        return unit * ((high - low) / 2) + (high + low) / 2

    def _voltage(self, node: int) -> Polynomial:
        if not self.problem.live[node]:
            return Polynomial()
        voltage = self._variable(self.ranges.max_vm[node], flips=True)
        if not self.angles.held[node]:
            voltage += self._variable(self.ranges.max_vm[node], flips=True) * 1j
        return voltage * np.exp(1j * self.angles.nominal[node])

    def _limit_voltages(self) -> None:
        nodes, held = self.problem.circuit.nodes, held_vm(self.problem)
        for node in np.flatnonzero(self.problem.live):
            self._between(self.w[node], self.ranges.min_vm[node] ** 2, self.ranges.max_vm[node] ** 2)
            if held[node] < nodes.min_vm[node] - TOLERANCE or held[node] > nodes.max_vm[node] + TOLERANCE:
                self._between(self.w[node], nodes.min_vm[node] ** 2, nodes.max_vm[node] ** 2)

    def _weights(self) -> list[Polynomial]:
        """By branch row. The first state of a branch has what the others leave."""
        piece, weights = self.problem.pieces()[0], list[Polynomial]()
        for count in np.bincount(piece).tolist():
            others = [self._variable(1.0, flips=False) for _ in range(count - 1)]
            self.binary.update(*(other.support for other in others))
            self.zero += [one * other for one, other in itertools.combinations(others, 2)]
            weights += [_polynomial(1.0) - sum(others), *others]
        return weights

    def _switched(self, row: int, side: int, closed: Polynomial) -> Polynomial:
        """A variable for the current of a state, which is `closed` if it is chosen, and else 0. All is quadratic."""
        weight, most = self.weights[row], self.ranges.current[row, side]
        current = self._variable(most, flips=True) + self._variable(most, flips=True) * 1j
        ends = end_nodes(self.problem.circuit)[row]
        big_m = np.abs(self.problem.circuit.branches.y[row, 2 * side : 2 * side + 2]) @ self.ranges.max_vm[ends]
        self.nonnegative.append(weight * most**2 - current.squared())
        self.nonnegative.append((weight * -1 + 1) * big_m**2 - (current - closed).squared())
        self.zero += (current - closed * weight).parts()
        return current

    def _state_branches(self, form: str) -> list[Polynomial]:
        """Limit the branches, and return the current that they take from each node."""
        circuit, branches = self.problem.circuit, self.problem.circuit.branches
        limits, leaving = end_limits(circuit) + TOLERANCE * branches.rating, [Polynomial()] * circuit.size
        for row, ends in enumerate(end_nodes(circuit)):
            tail, head = (self.voltage[node] for node in ends)
            weight = self.weights[row]
            for side, (node, limit) in enumerate(zip(ends, limits[row], strict=True)):
                closed = tail * branches.y[row, 2 * side] + head * branches.y[row, 2 * side + 1]
                is_variable = form == "iv" and weight.degree and closed.terms
                current = self._switched(row, side, closed) if is_variable else closed * weight
                leaving[node] = leaving[node] + current
                if np.isfinite(limit) and branches.by_power[row]:
                    self.within.append(PowerLimit(limit, weight, self.voltage[node] * current.conj()))
                elif np.isfinite(limit):
                    self.nonnegative.append(
                        weight * limit**2 - (current.squared() if is_variable else closed.squared() * weight)
                    )
            low, high = self.angles.limits[row] + [-TOLERANCE, TOLERANCE]
            if high - low < np.pi:
                for sign, angle in ((1, low), (-1, high)):
                    self.nonnegative.append((tail * head.conj() * (sign * np.exp(-1j * angle))).parts()[1] * weight)
        return leaving

    def _as_variables(self, currents: list[Polynomial]) -> list[Polynomial]:
        circuit = self.problem.circuit
        most = np.bincount(end_nodes(circuit).ravel(), self.ranges.current.ravel(), circuit.size)
        for node, current in enumerate(currents):
            if current.terms:
                currents[node] = self._variable(most[node], flips=True) + self._variable(most[node], flips=True) * 1j
                self.zero += (currents[node] - current).parts()
        return currents

    def _state_units(self, drawn: list[Polynomial]) -> None:
        """One free demand of each node follows from its balance, and so needs no variable."""
        problem, units = self.problem, self.problem.circuit.units
        low, high = self.ranges.min_demand.ravel(), self.ranges.max_demand.ravel()
        balance = 2 * np.repeat(units.node, 2) + np.tile([0, 1], len(units.node))
        is_drawn_on = any(extension.demand is not None for extension in problem.extensions)
        rest = {} if is_drawn_on else {balance[k]: k for k in np.argsort(high - low) if low[k] < high[k]}
        self.demand = [Polynomial() if k in rest.values() else self._ranged(low[k], high[k]) for k in range(len(low))]
        for unit, node in enumerate(units.node):
            own = self.demand[2 * unit] + self.demand[2 * unit + 1] * 1j
            drawn[node] = drawn[node] + own + self.w[node] * units.shunt[unit].conjugate()
        for row, k in rest.items():
            self.demand[k] = drawn[row // 2].parts()[row % 2] * -1
            self._between(self.demand[k], problem.min_demand.ravel()[k], problem.max_demand.ravel()[k])
        for extension in problem.extensions:
            for node, demand in enumerate(self._state_extension(extension)):
                drawn[node] = drawn[node] + demand
        self.zero += [part for row, part in enumerate(p for s in drawn for p in s.parts()) if row not in rest]

    def _state_extension(self, extension: Extension) -> list[Polynomial]:
        own = [self._ranged(low, high) for low, high in zip(extension.lower, extension.upper, strict=True)]
        vector = [*self.w, *self.demand, *own, _polynomial(1.0)]

        def of(matrix: sparse.csr_matrix | None) -> list[Polynomial]:
            return [] if matrix is None else [_dot(row, vector) for row in matrix.toarray()]

        self.cost += _dot(extension.cost, own)
        self.zero += of(extension.zero)
        self.nonnegative += of(extension.nonnegative)
        if (products := extension.products) is not None:
            factors = map(of, (products.left, products.right, *products.terms))
            for exact, left, right, *terms in zip(products.exact, *factors, strict=True):
                (self.zero if exact else self.nonnegative).append(left * right - sum(term * term for term in terms))
        return of(extension.demand)


def _dot(factors: Floats, vector: list[Polynomial]) -> Polynomial:
    return sum((vector[k] * factors[k] for k in np.flatnonzero(factors)), Polynomial())
