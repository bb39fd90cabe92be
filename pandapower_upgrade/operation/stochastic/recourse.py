"""The second stage: one conic programme for all scenarios that differ only in powers, which are its parameters."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pandapower_upgrade.arrays import Floats, Ints
from pandapower_upgrade.formulations.soc import Soc
from pandapower_upgrade.formulations.solve import CONVEX, PRICES, elastic
from pandapower_upgrade.grid.devices.algebra import Statement
from pandapower_upgrade.grid.problem import OperatingPoint, Problem
from pandapower_upgrade.grid.spread import Spread
from pandapower_upgrade.solvers.conic import ConicProgramme, Solver

SHEDDING, LIMITS = "shedding", "scenario limits"
FIGURES = ("cost", "shed_mw", "curtailed_mw", "fictitious_loss_mw")


class Compiled(NamedTuple):
    programme: ConicProgramme
    decided: Ints  # columns of the first stage
    given: Ints  # and of the parameters
    offered: Ints  # of the curtailable powers, or -1
    cones: list[tuple[Ints, Floats]]  # the rows of those that relax a squared current, and the loss per unit of it


class ScenarioBlock:
    """Scenarios on one circuit. The first stage is `units`, which are numbers `slots` of all that are decided."""

    def __init__(
        self, spread: Spread, weights: Floats, units: Ints, slots: Ints, price: float, formulation: str
    ) -> None:
        self.spread, self.scenarios, self.units, self.slots = spread, spread.scenarios, units, slots
        self.formulation, problem = formulation, spread.problem
        self.shares = weights / weights.sum() if weights.any() else np.full(len(weights), 1 / len(weights))
        lower, upper, powers = spread.lower, spread.upper, spread.powers
        varies = [np.ptp(limit, axis=0) > 0 for limit in (lower, upper)]
        pinned = (lower == upper).all(axis=0) & ~np.isin(powers, 2 * spread.offers)
        self._pinned = powers[pinned & varies[0]]
        self._limited = [powers[~pinned & moves] for moves in varies]
        self.values = np.hstack(
            [lower[:, pinned & varies[0]], lower[:, ~pinned & varies[0]], upper[:, ~pinned & varies[1]]]
        )
        self.problem = problem._replace(extensions=problem.extensions + self._shedding(price))

    def __getstate__(self) -> dict:
        return {name: value for name, value in vars(self).items() if name != "compiled"}

    def _shedding(self, price: float) -> tuple:
        """A load that is shed also draws less Q, at its mean power factor."""
        spread, problem = self.spread, self.spread.problem
        units, mean = problem.circuit.units, problem.max_demand.flatten()
        mean[spread.powers] = self.shares @ spread.upper
        fixed = np.setdiff1d(np.flatnonzero(units.et == "load"), spread.dispatched)
        loads = fixed[(problem.min_demand[fixed, 0] >= 0) & (mean[2 * fixed] > 0)]
        statement, most = Statement(SHEDDING, problem.circuit), problem.max_demand[loads, 0]
        shed = statement.variable(0 * most, most, most, price * problem.circuit.base_mva)
        statement.draw(units.node[loads], shed * (-1 - 1j * mean[2 * loads + 1] / mean[2 * loads]))
        varies = problem.min_demand[loads, 0] < most
        statement.nonnegative(((statement.demand(loads)[0] - shed) / most)[varies])
        self._sheddable = most
        return statement.extension()

    @cached_property
    def compiled(self) -> Compiled:
        """Limits that differ between scenarios become variables, which the solver takes as given."""
        problem, statement = self.problem, Statement(LIMITS, self.problem.circuit)
        first = len(self._pinned)
        for sign, powers in zip((1, -1), self._limited, strict=True):
            values = self.values[:, first : (first := first + len(powers))]
            limit = statement.variable(values.min(axis=0), values.max(axis=0))
            p = statement.demand(powers // 2)[0]
            statement.nonnegative(sign * (p - limit) / np.abs(values).max(axis=0))
        network = CONVEX[self.formulation](problem._replace(extensions=problem.extensions + statement.extension()))
        programme, columns = network.model.compile(), network.demand_columns().ravel()
        given = np.append(columns[self._pinned], programme.columns.get(LIMITS, columns[:0]))
        assert isinstance(network, Soc)
        resistive = np.abs(np.cos(np.angle(problem.circuit.branches.y[network.lifting.owner, 1])))
        cones = [(programme.rows["cone"].row[:, None] + np.arange(4), network.lifting.loss * resistive)]
        for extension in problem.extensions:
            if (products := extension.products) is not None and (losses := extension.losses) is not None:
                rows = programme.rows[f"{extension.name} products"].row[losses > 0]
                cones.append((rows[:, None] + np.arange(2 + len(products.terms)), losses[losses > 0]))
        return Compiled(programme, columns[2 * self.units], given, columns[2 * self.spread.offers], cones)

    def solver(self, decided: bool, gives: bool) -> Solver:
        """With the first stage given, or free. One that `gives` minimises by how much constraints are missed."""
        programme, first, given = self.compiled[:3]
        programme = elastic(programme, PRICES | {"balance p": 1.0, "balance q": 1.0}) if gives else programme
        return Solver(programme, np.append(first, given) if decided else given)

    def figures(self, lanes: Ints, x: Floats) -> Floats:
        """`FIGURES` of some scenarios, from a solution of the programme for each."""
        programme, _, _, offered, cones = self.compiled
        cost = programme.offset + x @ programme.cost + x**2 @ programme.curvature / 2
        used = np.where(offered >= 0, x[:, offered], self.problem.min_demand[self.spread.offers, 0])
        shed, slack = x[:, programme.columns.get(SHEDDING, offered[:0])], programme.rhs - (programme.matrix @ x.T).T
        burnt = np.zeros(len(x))
        for rows, loss in cones:  # each holds left + right, left - right, and twice the terms
            over = slack[:, rows[:, 0]] ** 2 - (slack[:, rows[:, 1:]] ** 2).sum(axis=2)
            burnt += (over / (2 * slack[:, rows[:, :2]].sum(axis=2)).clip(1e-9)).clip(0) @ loss
        return np.column_stack([*self._balance(lanes, cost, shed, used), burnt * self.problem.circuit.base_mva])

    def figures_of(self, lane: int, point: OperatingPoint) -> Floats:
        """The first three `FIGURES` of an AC point."""
        shed = point.extras[-1] if len(self._sheddable) else np.zeros(0)
        used = point.demand[self.spread.offers, 0]
        return np.concatenate(self._balance(np.array([lane]), np.array([point.objective]), shed[None], used[None]))

    def _balance(self, lanes: Ints, cost: Floats, shed: Floats, used: Floats) -> tuple[Floats, Floats, Floats]:
        mva, unused = self.problem.circuit.base_mva, np.abs(self.spread.offered[lanes] - used)
        return cost + self.spread.constant[lanes], shed.clip(0) @ self._sheddable * mva, unused.sum(axis=1) * mva

    def problem_in(self, lane: int, decided: Floats) -> Problem:
        """One scenario, with the first stage fixed."""
        lower, upper = self.problem.min_demand.copy(), self.problem.max_demand.copy()
        lower.flat[self.spread.powers], upper.flat[self.spread.powers] = (
            self.spread.lower[lane],
            self.spread.upper[lane],
        )
        lower[self.units, 0] = upper[self.units, 0] = decided[self.slots]
        return self.problem._replace(min_demand=lower, max_demand=upper)
