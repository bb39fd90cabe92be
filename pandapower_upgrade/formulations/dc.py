"""The DC approximation: voltages of 1 p.u., no losses and no reactive power."""

from __future__ import annotations

from typing import Any

import numpy as np

from pandapower_upgrade.arrays import Complexes, Floats, take
from pandapower_upgrade.formulations.angles import TURN, incidence
from pandapower_upgrade.formulations.network import NetworkModel
from pandapower_upgrade.formulations.ranges import end_limits
from pandapower_upgrade.grid.problem import Costs, OperatingPoint, Problem
from pandapower_upgrade.solvers.conic import ConicProgramme, Solution
from pandapower_upgrade.solvers.model import apply, pick


class Dc(NetworkModel):
    """reactance · flow = from angle − to angle − shift. A state that is not chosen may miss that by a whole turn."""

    is_relaxation = False
    parts = (0,)

    def __init__(self, problem: Problem) -> None:
        quadratic, linear, constant, segments = problem.costs
        costs = Costs(quadratic * [1, 0], linear * [1, 0], constant, take(segments, segments.power % 2 == 0))
        super().__init__(problem._replace(costs=costs))

    def state_branches(self) -> tuple[Any, Any]:
        branches, size, model, power = self.circuit.branches, self.circuit.size, self.model, self.ranges.power
        self.w, self._rows = np.ones(size), np.flatnonzero(branches.joins & (branches.from_node != branches.to_node))
        rows, several = self._rows, self.problem.alternatives()[0][self._rows]
        reactance = (-np.exp(1j * self.angles.shift[rows]) / branches.y[rows, 1]).imag
        limit = end_limits(self.circuit)[rows].min(axis=1)
        most = np.minimum(limit, np.minimum(TURN * np.abs(branches.y[rows, 1]), 1e4 * power))
        flow = model.variable("flow", -most, most, power)
        va = model.variable("va", np.full(size, -10 * TURN), np.full(size, 10 * TURN))
        held = np.flatnonzero(self.angles.held)
        model.zero("set va", pick(held, size) @ va - self.angles.nominal[held])
        matrix = incidence(branches.from_node[rows], branches.to_node[rows], size)

        def error(at: Any) -> Any:
            drop = apply(pick(at, len(rows), reactance[at]), flow)
            return apply(matrix[at], va) - self.angles.shift[rows[at]] - drop

        model.zero("angle law", error(np.flatnonzero(~several)))
        for sign, name, angle in zip((1, -1), ("min angle", "max angle"), self.angles.limits[rows].T, strict=True):
            at = np.flatnonzero(several)
            model.nonnegative("angle law of states", TURN - self.weight(0, rows[at], TURN) + sign * error(at))
            at = np.flatnonzero(np.isfinite(limit) | several)
            share = apply(pick(at, len(rows), sign / most[at]), flow)
            model.nonnegative("max power", self.weight(0, rows[at]) + share, 2 * rows[at])
            at = np.flatnonzero(np.isfinite(angle))
            inside = sign * (apply(matrix[at], va) - angle[at])
            model.nonnegative(name, inside + TURN - self.weight(0, rows[at], TURN), rows[at])
        return apply(matrix.T, flow), None

    def read_branches(self, x: Floats) -> tuple[Complexes, Complexes]:
        flows = np.zeros((len(self.circuit.branches.row), 2), dtype=complex)
        flows[self._rows] = np.outer(x[self.model.columns("flow")], [1, -1])
        return np.exp(1j * x[self.model.columns("va")]), flows

    def read(self, programme: ConicProgramme, solution: Solution) -> OperatingPoint:
        point = super().read(programme, solution)
        point.demand[:, 1] = np.clip(0, self.problem.min_demand[:, 1], self.problem.max_demand[:, 1])
        return point
