"""One optimal power flow problem as arrays, in the circuit's per unit. Consumption is positive throughout."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pandapower_upgrade.arrays import Bools, Complexes, Floats, Ints
from pandapower_upgrade.grid.circuit import Circuit


class Segments(NamedTuple):
    """Convex piecewise-linear costs: a power costs the largest of slope · demand + intercept over its segments."""

    power: Ints  # 2 · unit for P, 2 · unit + 1 for Q
    slope: Floats
    intercept: Floats


class Costs(NamedTuple):
    quadratic: Floats  # (units, 2), on the demand of P and Q
    linear: Floats
    constant: Floats  # (units,)
    segments: Segments

    @classmethod
    def none(cls, units: int) -> Costs:
        segments = Segments(np.zeros(0, dtype=np.int64), np.zeros(0), np.zeros(0))
        return cls(np.zeros((units, 2)), np.zeros((units, 2)), np.zeros(units), segments)

    def of(self, demand: Floats) -> Floats:
        """The cost of each unit."""
        power, slope, intercept = self.segments
        stepped = np.zeros(demand.size)
        stepped[power] = -np.inf
        np.maximum.at(stepped, power, slope * demand.ravel()[power] + intercept)
        return self.constant + ((self.quadratic * demand + self.linear) * demand + stepped.reshape(-1, 2)).sum(axis=1)


class Products(NamedTuple):
    """left · right ≥ the sum of the squared terms, row by row, where left and right are never negative."""

    left: sparse.csr_matrix
    right: sparse.csr_matrix
    terms: tuple[sparse.csr_matrix, ...]
    exact: Bools  # an equation, which convex formulations relax


class Extension(NamedTuple):
    """Further variables, injections and constraints, stated once for every formulation.

    Each matrix maps the vector [squared voltage of each node, P and Q of unit 0, of unit 1, ..., own variables, 1].
    """

    name: str
    lower: Floats  # finite bounds of the own variables
    upper: Floats
    cost: Floats
    demand: sparse.csr_matrix | None = None  # complex: what it draws at each node
    zero: sparse.csr_matrix | None = None  # rows that must be 0
    nonnegative: sparse.csr_matrix | None = None
    products: Products | None = None
    losses: Floats | None = None  # of active power, per unit of each product's right factor


class Problem(NamedTuple):
    """Voltage limits are those of `circuit.nodes`. `circuit.units.demand` is only a first guess."""

    circuit: Circuit
    live: Bools  # by node; the branches of the others are open, and their units draw nothing
    min_demand: Floats  # (units, 2): P and Q, equal to `max_demand` where fixed, and infinite where unlimited
    max_demand: Floats
    holds_vm: Bools  # by unit: it keeps its node at `units.vm`
    holds_va: Bools
    costs: Costs
    extensions: tuple[Extension, ...] = ()
    # Where rows are alternative states: the branch or unit that each row is a state of.
    branch_piece: Ints | None = None
    unit_piece: Ints | None = None

    def pieces(self) -> tuple[Ints, Ints]:
        branch, unit = self.branch_piece, self.unit_piece
        return (
            np.arange(len(self.circuit.branches.row)) if branch is None else branch,
            np.arange(len(self.circuit.units.row)) if unit is None else unit,
        )

    def alternatives(self) -> tuple[Bools, Bools]:
        """The rows of branches, and of units, that are one of several states."""
        branch, unit = self.pieces()
        return np.bincount(branch)[branch] > 1, np.bincount(unit)[unit] > 1


class OperatingPoint(NamedTuple):
    """A solution of some formulation. It need not satisfy the AC equations."""

    voltage: Complexes  # 0 at dead nodes
    demand: Floats  # (units, 2), before any ZIP factor
    flows: Complexes  # (branches, 2): power into each end
    prices: Floats  # (nodes, 2): cost of more demand of P and Q
    extras: tuple[Floats, ...]  # the variables of each extension
    objective: float
