"""The moment relaxation of one order, dense (Lasserre) or on cliques of variables (Waki et al.)."""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pandapower_upgrade.arrays import Complexes, Floats
from pandapower_upgrade.formulations.angles import nearest
from pandapower_upgrade.formulations.moment.polynomials import Monomial, Polynomial, PolynomialOpf, has_polynomial_form
from pandapower_upgrade.formulations.sdp import cliques
from pandapower_upgrade.formulations.solve import polished
from pandapower_upgrade.formulations.start import first_guess
from pandapower_upgrade.grid.problem import OperatingPoint, Problem
from pandapower_upgrade.solvers.conic import SOLVED, Solver, triangle
from pandapower_upgrade.solvers.model import Model, apply, pick

# The solver's work grows with the sixth power of a matrix's rows.
MAX_NODES, MAX_ROWS, MAX_ORDER = 60, 70, 5
MAX_WORK = 2 * MAX_ROWS**6
RANK_TOLERANCE = 1e-3


class Lifted(NamedTuple):
    bound: float  # inf if no AC point exists
    rank: int | None  # of the voltages' second moments. At 1 they are those of an AC point, the global optimum
    point: OperatingPoint | None  # an AC-feasible point, recovered from the moments


def lift(
    problem: Problem, order: int, form: str = "pqv", dense: bool = False, limit_s: float = np.inf
) -> Lifted | None:
    """Solve the relaxation of this order. None if it is past the size limit, or the problem has no polynomial form."""
    if problem.live.sum() > MAX_NODES or order > MAX_ORDER or not has_polynomial_form(problem):
        return None
    deadline, moments = time.monotonic() + limit_s, Moments(PolynomialOpf(problem, form), order, dense)
    if not moments.fits():
        return None
    programme = moments.state().compile()
    solution = Solver(programme).solve(time_limit_s=deadline - time.monotonic())
    if solution.status != SOLVED:
        return Lifted(solution.bound, None, None)
    y = solution.x[programme.columns["moments"]]
    start = moments.start(y)._replace(objective=programme.value(solution.x))
    return Lifted(solution.bound, moments.rank(y), polished(problem, start, deadline - time.monotonic()))


class LowestOrder:
    """A formulation for a problem with line variables: the lowest order that can state its balances."""

    def __init__(self, problem: Problem, form: str, dense: bool) -> None:
        opf = PolynomialOpf(problem, form)
        self.moments = Moments(opf, 2 if form == "pqv" and opf.binary else 1, dense)

    @cached_property
    def model(self) -> Model:
        return self.moments.state()


class Moments:
    """A variable for the mean of each monomial. Those that change sign with the voltages are 0, by symmetry."""

    def __init__(self, opf: PolynomialOpf, order: int, dense: bool) -> None:
        self.opf, self.order = opf, order
        self.cliques = [tuple(range(len(opf.flips)))] if dense else self._sparse_cliques()
        self._column: dict[Monomial, int] = {(): 0}

    def _sparse_cliques(self) -> list[tuple[int, ...]]:
        """The variables of each constraint lie together in one clique of a chordal graph."""
        opf = self.opf
        supports = {
            p.support for p in (*opf.zero, *opf.nonnegative, *opf.demand, *(s.power + s.weight for s in opf.within))
        }
        pairs = sorted({pair for support in supports for pair in itertools.combinations(sorted(support), 2)})
        tail, head = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
        found = [tuple(clique.tolist()) for clique in cliques(len(opf.flips), tail, head)]
        for support in sorted(map(sorted, supports), key=lambda support: (-len(support), support)):
            if not any(set(support) <= set(clique) for clique in found):
                found.append(tuple(support))
        return found

    def fits(self) -> bool:
        if any(math.comb(len(clique) + self.order, self.order) > 2 * MAX_ROWS for clique in self.cliques):
            return False
        rows = [len(basis) for clique in self.cliques for basis in self._bases(clique, self.order)]
        return max(rows) <= MAX_ROWS and sum(count**6 for count in rows) <= MAX_WORK

    def _is_odd(self, monomial: Monomial) -> bool:
        return sum(self.opf.flips[variable] for variable in monomial) % 2 == 1

    def _reduced(self, monomial: Monomial) -> Monomial:
        """Sorted, and with each binary variable at most once."""
        binary = self.opf.binary
        return tuple(sorted([*(v for v in monomial if v not in binary), *binary.intersection(monomial)]))

    def _bases(self, clique: tuple[int, ...], degree: int) -> list[list[Monomial]]:
        """The even monomials up to this degree, and the odd ones."""
        every = [m for power in range(degree + 1) for m in itertools.combinations_with_replacement(clique, power)]
        every = [monomial for monomial in every if self._reduced(monomial) == monomial]
        return [[monomial for monomial in every if self._is_odd(monomial) == odd] for odd in (False, True)]

    def _home(self, polynomial: Polynomial) -> tuple[int, ...]:
        support = polynomial.support
        return max((clique for clique in self.cliques if support <= set(clique)), key=len)

    def _mean(self, polynomial: Polynomial, times: Monomial = (), factor: float = 1.0) -> dict[int, float]:
        mean: dict[int, float] = {}
        for monomial, value in polynomial.terms.items():
            column = self._column.setdefault(self._reduced(monomial + times), len(self._column))
            mean[column] = mean.get(column, 0.0) + factor * value
        return mean

    def _usable(self, polynomials: list[Polynomial]) -> Iterator[Polynomial]:
        """Those that this order can express, each scaled to a largest coefficient of 1."""
        for polynomial in polynomials:
            if polynomial.terms and polynomial.degree <= 2 * self.order:
                yield polynomial * (1 / max(map(abs, polynomial.terms.values())))

    def _equations(self) -> Iterator[dict[int, float]]:
        for equation in self._usable(self.opf.zero):
            bases = self._bases(self._home(equation), 2 * self.order - equation.degree)
            yield from (self._mean(equation, times) for times in bases[self._is_odd(next(iter(equation.terms)))])

    def _matrices(self) -> Iterator[list[dict[int, float]]]:
        """The triangles of the moment matrices, and of the localising matrix of each inequality."""
        limits = [weight * limit**2 - power.squared() for limit, weight, power in self.opf.within]
        inequalities = [(Polynomial([((), 1.0)]), clique) for clique in self.cliques]
        inequalities += [(p, self._home(p)) for p in self._usable([*self.opf.nonnegative, *limits])]
        for polynomial, clique in inequalities:
            for basis in filter(None, self._bases(clique, self.order - (polynomial.degree + 1) // 2)):
                entries = zip(*triangle(len(basis)), strict=True)
                yield [self._mean(polynomial, basis[column] + basis[row], weight) for column, row, weight in entries]

    def state(self) -> Model:
        """Where branches have several states, "z" holds the means of their weights, as in `NetworkModel`."""
        opf, model, costs = self.opf, Model(), self.opf.problem.costs
        cost = opf.cost + float(costs.constant.sum())
        for demand, linear, quadratic in zip(opf.demand, costs.linear.ravel(), costs.quadratic.ravel(), strict=True):
            cost += demand * linear + demand * demand * (quadratic if demand.degree <= self.order else 0.0)
        matrices = list(self._matrices())
        groups = {
            "zero": list(self._equations()),
            "nonnegative": [matrix[0] for matrix in matrices if len(matrix) == 1],
            "psd": [entry for matrix in matrices if len(matrix) > 1 for entry in matrix],
            "cost": [self._mean(cost)],
            "demand": [self._mean(demand) for demand in opf.demand],
            "power": [self._mean(part, factor=1 / limit) for limit, _, power in opf.within for part in power.parts()],
            "share": [self._mean(limit.weight) for limit in opf.within],
            "weights": [self._mean(weight) for weight in opf.weights],
        }
        ones = np.ones(len(self._column) - 1)
        y = model.variable("moments", -ones, ones)
        matrix = {name: self._matrix(rows) for name, rows in groups.items()}
        mean = {name: apply(rows[:, 1:], y) + rows[:, 0].toarray().ravel() for name, rows in matrix.items()}
        model.zero("equations", mean["zero"])
        model.nonnegative("inequalities", mean["nonnegative"])
        model.psd("matrices", mean["psd"], [math.isqrt(2 * len(m)) for m in matrices if len(m) > 1])
        if opf.within:
            model.norm("max power", mean["share"], [mean["power"][::2], mean["power"][1::2]])
        model.add_cost(mean["cost"])
        self._state_convex_costs(model, mean["demand"])
        if opf.problem.branch_piece is not None:
            count, several = sum(map(len, opf.problem.pieces())), np.flatnonzero(opf.problem.alternatives()[0])
            z = model.variable("z", np.zeros(count), np.ones(count))
            model.zero(
                "weights", apply(pick(several, count), z) - apply(pick(several, len(opf.weights)), mean["weights"])
            )
        return model

    def _matrix(self, rows: list[dict[int, float]]) -> sparse.csr_matrix:
        columns, values = [c for row in rows for c in row], [value for row in rows for value in row.values()]
        first = np.cumsum([0, *map(len, rows)])
        return sparse.csr_matrix((values, columns, first), shape=(len(rows), len(self._column)), dtype=float)

    def _state_convex_costs(self, model: Model, demand: Any) -> None:
        """What is no polynomial of this order is charged at the mean demand, which costs no more (Jensen)."""
        costs, ranges = self.opf.problem.costs, self.opf.ranges
        low, high, quadratic = ranges.min_demand.ravel(), ranges.max_demand.ravel(), costs.quadratic.ravel()
        if len(at := np.flatnonzero((quadratic > 0) & [p.degree > self.order for p in self.opf.demand])):
            curved = model.variable("curved", low[at], high[at], ranges.power, 2 * quadratic[at])
            model.zero("curved", (curved - demand[at]) / ranges.power)
        for power in np.unique(costs.segments.power).tolist():
            _, slope, intercept = (values[costs.segments.power == power] for values in costs.segments)
            most = np.array([np.abs(slope).max() * max(-low[power], high[power]) + np.abs(intercept).max() + 1])
            stepped = model.variable(f"stepped cost {power}", -most, most, most)
            model.nonnegative("segments", (stepped[0] - demand[power] * slope - intercept) / most[0])
            model.add_cost(stepped)

    def _value(self, polynomial: Polynomial, y: Floats) -> complex:
        means = np.append(1, y)
        return sum(value * means[self._column[monomial]] for monomial, value in polynomial.terms.items())

    def rank(self, y: Floats) -> int:
        """The largest among the cliques."""
        ranks = [1]
        for basis in filter(None, (self._bases(clique, 1)[1] for clique in self.cliques)):
            values = np.linalg.eigvalsh([[y[self._column[tuple(sorted(m + n))] - 1] for m in basis] for n in basis])
            ranks.append(int((values > RANK_TOLERANCE * values[-1]).sum()))
        return max(ranks)

    def start(self, y: Floats) -> OperatingPoint:
        """The voltages that fit the second moments best, and the mean demands."""
        opf, branches = self.opf, self.opf.problem.circuit.branches
        tail, head = branches.from_node[branches.joins], branches.to_node[branches.joins]
        cross = [self._value(opf.voltage[f] * opf.voltage[t].conj(), y) for f, t in zip(tail, head, strict=True)]
        difference = nearest(np.angle(cross), opf.angles.shift[branches.joins])
        vm = np.sqrt(np.abs([self._value(w, y) for w in opf.w]))
        voltage: Complexes = vm * np.exp(1j * opf.angles.fit(tail, head, difference, np.ones(len(tail))))
        demand = np.real([self._value(demand, y) for demand in opf.demand]).reshape(-1, 2)
        return first_guess(opf.problem, opf.angles)._replace(voltage=voltage, demand=demand)
