"""The AC optimal power flow of Merkli et al., whose slack variables let it end at a point that passes limits."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pandapower_upgrade.arrays import Floats
from pandapower_upgrade.formulations.ac import Polar
from pandapower_upgrade.formulations.feasibility import distance
from pandapower_upgrade.formulations.ranges import held_vm
from pandapower_upgrade.formulations.start import first_guess
from pandapower_upgrade.grid.circuit import HIGHEST_VM_PU, LOWEST_VM_PU, TOLERANCE
from pandapower_upgrade.grid.problem import Costs, OperatingPoint, Problem, Segments
from pandapower_upgrade.solvers.interior_point import solve_locally
from pandapower_upgrade.solvers.model import pick

GENERATORS = ("ext_grid", "gen", "sgen")
# Of a slack, in usual powers generated. A slack that is too cheap is used though the limits could be kept.
VOLTAGE_PRICE, RATING_PRICE = 1e4, 5e2
WEIGHTS = (1e-3, 1e-1, 1e-5)  # on the objective, in turn, until the solver converges
FIRST_SLACK, MAX_ITERATIONS = 0.1, 100


def least_violating(problem: Problem) -> OperatingPoint | None:
    """The local optimum from voltages of 1 p.u. It meets the AC equations. None if the solver reaches none."""
    soft = Soft(problem._replace(costs=_usage(problem)))
    polar = soft.polar
    guess = first_guess(problem, polar.angles)._replace(voltage=np.exp(1j * polar.angles.nominal))
    start = np.append(polar.pack(guess), np.full(len(soft.price), FIRST_SLACK))
    for weight in WEIGHTS:
        found = solve_locally(soft, start, weight, MAX_ITERATIONS)
        if found.converged:
            point = polar.unpack(found.x[: polar.count], found.multipliers)
            if distance(problem, point).mismatch <= TOLERANCE * polar.power:
                return point
    return None


def _usage(problem: Problem) -> Costs:
    """P and the size of Q, at every generator."""
    costs, generates = Costs.none(len(problem.min_demand)), np.isin(problem.circuit.units.et, GENERATORS)
    costs.linear[generates, 0] = -1
    free_q = np.flatnonzero(generates & (problem.min_demand[:, 1] < problem.max_demand[:, 1]))
    segments = Segments(np.repeat(2 * free_q + 1, 2), np.tile([-1.0, 1.0], len(free_q)), np.zeros(2 * len(free_q)))
    return costs._replace(segments=segments)


class Soft:
    """The variables of `Polar`, then a slack for each voltage that is not held, and one for each rated branch end."""

    def __init__(self, problem: Problem) -> None:
        circuit, nodes = problem.circuit, problem.circuit.nodes
        wide = nodes._replace(min_vm=np.full(circuit.size, LOWEST_VM_PU), max_vm=np.full(circuit.size, HIGHEST_VM_PU))
        self.polar = polar = Polar(problem._replace(circuit=circuit._replace(nodes=wide)))
        limited = np.flatnonzero(problem.live & np.isnan(held_vm(problem)))
        self.price = np.repeat([VOLTAGE_PRICE, RATING_PRICE], [len(limited), polar.rated_ends])
        self.count = polar.count + len(self.price)
        self.lower = np.append(polar.lower, np.zeros(len(self.price)))
        self.upper = np.append(polar.upper, np.full(len(self.price), np.inf))

        vm = pick(polar.size + polar.group[limited], self.count)
        slack, endless = pick(polar.count + np.arange(len(limited)), self.count), np.full(len(limited), np.inf)
        self.matrix = sparse.vstack([self._widened(polar.matrix), vm + slack, vm - slack], format="csr")
        self.row_lower = np.concatenate([polar.row_lower, nodes.min_vm[limited], -endless])
        self.row_upper = np.concatenate([polar.row_upper, endless, nodes.max_vm[limited]])
        self._of_ratings = pick(np.arange(self.count - polar.rated_ends, self.count), self.count)

    def _widened(self, matrix: sparse.csr_matrix, height: int | None = None) -> sparse.csr_matrix:
        wide = sparse.csr_matrix(matrix, copy=True)
        wide.resize(matrix.shape[0] if height is None else height, self.count)
        return wide

    def objective(self, x: Floats) -> tuple[float, Floats]:
        value, slope = self.polar.objective(x[: self.polar.count])
        return value + float(self.price @ x[self.polar.count :]), np.append(slope, self.price)

    def constraints(self, x: Floats) -> tuple[Floats, Floats, sparse.csr_matrix, sparse.csr_matrix]:
        below, zero, d_below, d_zero = self.polar.constraints(x[: self.polar.count])
        eased = self._widened(self._of_ratings, len(below))
        return below - eased @ x, zero, self._widened(d_below) - eased, self._widened(d_zero)

    def hessian(self, x: Floats, on_zero: Floats, on_below: Floats) -> sparse.csr_matrix:
        return self._widened(self.polar.hessian(x[: self.polar.count], on_zero, on_below), self.count)
