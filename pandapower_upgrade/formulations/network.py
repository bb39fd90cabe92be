"""What every convex formulation shares: units, costs, extensions and the balance of each node."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pandapower_upgrade.arrays import Complexes, Floats, Ints
from pandapower_upgrade.formulations.angles import Angles
from pandapower_upgrade.formulations.envelopes import ENVELOPE, Ranged, enclose_square, new_product
from pandapower_upgrade.formulations.ranges import find_ranges, zip_factor_range, zip_terms
from pandapower_upgrade.grid.problem import Extension, OperatingPoint, Problem
from pandapower_upgrade.solvers.conic import ConicProgramme, Solution
from pandapower_upgrade.solvers.model import Model, apply, pick, times


class NetworkModel:
    """One problem, stated in a model. A subclass supplies the voltages and the flows.

    Where rows are alternative states, the variable "z" has a weight for each row of the branches, and then of the
    units. The caller fixes it or ties it to a master, such that the weights of each element add up to 1.
    """

    is_relaxation = True  # every AC point is feasible, so its optimum is a lower bound
    parts: tuple[int, ...] = (0, 1)  # the balances that it has: P and Q
    w: Any  # squared voltage of each node

    def __init__(self, problem: Problem) -> None:
        self.problem, self.model = problem, Model()
        self.circuit, self.ranges, self.angles = problem.circuit, find_ranges(problem), Angles(problem)
        count = 0 if problem.branch_piece is None else sum(map(len, problem.pieces()))
        self.z = self.model.variable("z", np.zeros(count), np.ones(count))
        leaving = self.state_branches()
        self.demand = self._state_units()
        drawn = [self._unit_demand(), self._shunt_demand(), *map(self._state_extension, problem.extensions)]
        for part in self.parts:
            total = sum((demand[part] for demand in drawn), leaving[part])
            self.model.zero(f"balance {'pq'[part]}", total / self.ranges.power)
        self._state_costs()

    def state_branches(self) -> tuple[Any, Any]:
        """Set `w`, state the branches and their limits, and return the P and Q that they take from each node."""
        raise NotImplementedError

    def read_branches(self, x: Floats) -> tuple[Complexes, Complexes]:
        """The voltages and the flows of a solution."""
        raise NotImplementedError

    @cached_property
    def vm(self) -> Ranged:
        """Voltage magnitudes, tied to their squares by an envelope."""
        low, high = self.ranges.min_vm, self.ranges.max_vm
        free = np.flatnonzero(low < high)
        vm = self.model.variable("vm", low[free], high[free])
        enclose_square(self.model, apply(pick(free, len(low)), self.w), Ranged(vm, low[free], high[free]))
        return Ranged(apply(pick(free, len(low)).T, vm) + np.where(low < high, 0, low), low, high)

    def weight(self, kind: int, rows: Ints, factor: Any = 1.0) -> Any:
        """factor times the weight of these rows of branches (kind 0) or units (kind 1)."""
        several = self.problem.alternatives()[kind][rows]
        constant = factor * np.where(several, 0.0, 1.0)
        first = kind * len(self.circuit.branches.row)
        return constant + pick(first + rows, self.z.size, factor * several) @ self.z if several.any() else constant

    def demand_columns(self) -> Ints:
        """(units, 2): the programme's column for each P and Q, or -1 where it is a constant."""
        columns = np.full(self.problem.min_demand.size, -1)
        columns[self._free] = self.model.columns("demand")
        return columns.reshape(-1, 2)

    def read(self, programme: ConicProgramme, solution: Solution) -> OperatingPoint:
        x, demand, prices = solution.x, self._fixed.copy(), np.zeros((self.circuit.size, 2))
        demand[self._free] = x[self.model.columns("demand")]
        for part in self.parts:
            rows = programme.rows[f"balance {'pq'[part]}"]
            prices[:, part] = -solution.duals[rows.row] / self.ranges.power
        voltage, flows = self.read_branches(x)
        extras = tuple(x[self.model.columns(extension.name)] for extension in self.problem.extensions)
        return OperatingPoint(
            voltage * self.problem.live, demand.reshape(-1, 2), flows, prices, extras, programme.value(x)
        )

    def _state_units(self) -> Any:
        """The demand of all units as one vector: P and Q of the first, then of the second."""
        problem, power = self.problem, self.ranges.power
        lower, upper = problem.min_demand.ravel(), problem.max_demand.ravel()
        several = np.repeat(problem.alternatives()[1], 2)
        self._free = free = np.flatnonzero((lower != upper) | (several & (lower != 0)))
        self._fixed = lower.copy()
        self._fixed[free] = 0
        low, high = self.ranges.min_demand.ravel()[free], self.ranges.max_demand.ravel()[free]
        box = np.where(several[free], np.minimum(low, 0), low), np.where(several[free], np.maximum(high, 0), high)
        curvature = 2 * problem.costs.quadratic.ravel()[free]
        x = self.model.variable("demand", *box, scale=power, curvature=curvature)
        pinned, add = low == high, self.model.nonnegative
        for state, name, sign, bound, rows in (
            (self.model.zero, "set demand", 1, low, pinned),
            (add, "min demand", 1, low, ~pinned & (np.isfinite(lower) | several)[free]),
            (add, "max demand", -1, high, ~pinned & (np.isfinite(upper) | several)[free]),
        ):
            own = apply(pick(np.flatnonzero(rows), len(free), sign / power), x)
            state(name, own - self.weight(1, free[rows] // 2, sign * bound[rows] / power), free[rows])
        return apply(pick(free, len(lower)).T, x) + self._fixed

    def _unit_demand(self) -> list[Any]:
        """ZIP shares multiply a demand by a function of the voltage: linear for a fixed demand, else a product."""
        units, size, terms = self.circuit.units, self.circuit.size, zip_terms(self.circuit)
        least, most = zip_factor_range(self.circuit, self.ranges.min_vm, self.ranges.max_vm)
        drawn = []
        for part in range(2):
            powers = 2 * np.arange(len(units.node)) + part
            varies = terms[:, part, 1:].any(axis=1) & (len(self.parts) == 2)
            drawn.append(apply(pick(units.node, size, ~varies).T @ pick(powers, len(self._fixed)), self.demand))
            if not varies.any():
                continue
            factor = terms[:, part, 0] + pick(units.node, size, terms[:, part, 2]) @ self.w
            if terms[:, part, 1].any():
                factor = factor + pick(units.node, size, terms[:, part, 1]) @ self.vm.x
            drawn[part] = drawn[part] + apply(pick(units.node, size, varies * self._fixed[powers]).T, factor)
            if len(rows := np.flatnonzero(varies & np.isin(powers, self._free))):
                low, high = self.ranges.min_demand[rows, part], self.ranges.max_demand[rows, part]
                off = np.where(self.problem.alternatives()[1][rows], 0, np.nan)
                demand = Ranged(self.demand[powers[rows]], np.fmin(low, off), np.fmax(high, off))
                ranged = Ranged(factor, least[:, part], most[:, part]).take(rows)
                product = new_product(self.model, f"zip {'pq'[part]}", demand, ranged, self.ranges.power)
                drawn[part] = drawn[part] + pick(units.node[rows], size).T @ product.x
        return drawn

    def _shunt_demand(self) -> list[Any]:
        """Each state of a unit whose shunt or set point depends on it gets its share of the squared voltage."""
        problem, units, size = self.problem, self.circuit.units, self.circuit.size
        piece, holds, power = problem.pieces()[1], problem.holds_vm & units.active, units.shunt.conj()
        split = problem.alternatives()[1] & np.isin(piece, piece[holds | (power != 0)])
        whole = [np.bincount(units.node, ~split * values, size) for values in (power.real, power.imag)]
        drawn = [apply(sparse.diags(values, format="csr"), self.w) for values in whole]
        if not len(rows := np.flatnonzero(split)):
            return drawn
        node = units.node[rows]
        low, high = self.ranges.min_vm[node] ** 2, self.ranges.max_vm[node] ** 2
        share = self.model.variable("w of unit states", 0 * high, high)
        _, first, group = np.unique(piece[rows], return_index=True, return_inverse=True)
        self.model.zero("unit shares", pick(group, len(first)).T @ share - apply(pick(node[first], size), self.w))
        self.model.nonnegative(ENVELOPE, share - self.weight(1, rows, low))
        self.model.nonnegative(ENVELOPE, self.weight(1, rows, high) - share)
        if len(held := np.flatnonzero(holds[rows])) and len(self.parts) == 2:
            self.model.zero("set w", share[held] - self.weight(1, rows[held], units.vm[rows[held]] ** 2), node[held])
        parts = power[rows].real, power[rows].imag
        return [own + apply(pick(node, size, values).T, share) for own, values in zip(drawn, parts, strict=True)]

    def _state_extension(self, extension: Extension) -> list[Any]:
        model, name, size = self.model, extension.name, self.circuit.size
        scale = np.clip(np.maximum(np.abs(extension.lower), np.abs(extension.upper)), 1e-6, max(self.ranges.power, 1))
        own = model.bounded(name, extension.lower, extension.upper, scale)
        if len(extension.cost):
            model.add_cost(extension.cost @ own)

        def of(matrix: sparse.csr_matrix) -> Any:
            matrix, last = sparse.csc_matrix(matrix), size + len(self._fixed)
            blocks = (matrix[:, :size], self.w), (matrix[:, size:last], self.demand), (matrix[:, last:-1], own)
            return sum((apply(*block) for block in blocks), matrix[:, -1].toarray().ravel())

        if extension.zero is not None:
            model.zero(f"{name} zero", of(extension.zero))
        if extension.nonnegative is not None:
            model.nonnegative(f"{name} nonnegative", of(extension.nonnegative))
        if (products := extension.products) is not None:
            model.product(f"{name} products", of(products.left), of(products.right), [*map(of, products.terms)])
        return [0, 0] if extension.demand is None else [of(extension.demand.real), of(extension.demand.imag)]

    def _state_costs(self) -> None:
        costs, model, everyone = self.problem.costs, self.model, np.arange(len(self.circuit.units.node))
        model.add_cost(costs.linear.ravel() @ self.demand + costs.quadratic.ravel() @ self._fixed**2)
        model.add_cost(costs.constant @ self.weight(1, everyone))
        power, slope, intercept = costs.segments
        if not len(power):
            return
        priced, group = np.unique(power, return_inverse=True)
        reach = np.maximum(np.abs(self.ranges.min_demand), np.abs(self.ranges.max_demand)).ravel()
        most, scale = np.zeros(len(priced)), np.abs(slope).max() * self.ranges.power or 1.0
        np.maximum.at(most, group, np.abs(slope) * reach[power] + np.abs(intercept))
        cost = model.variable("stepped cost", -most, most, scale)
        line = times(slope, self.demand[power]) + self.weight(1, power // 2, intercept)
        model.nonnegative("segments", (cost[group] - line) / scale)
        model.add_cost(np.ones(len(priced)) @ cost)
