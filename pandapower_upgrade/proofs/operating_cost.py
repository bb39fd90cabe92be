"""Benders cuts on the operating cost of each scenario."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import sparse

from pandapower_upgrade.arrays import Bools, Floats
from pandapower_upgrade.decomposition.workers import Workers
from pandapower_upgrade.formulations.solve import Formulation
from pandapower_upgrade.goals.operation import Operation
from pandapower_upgrade.policies.policy import Policy
from pandapower_upgrade.proofs.conic import CaseSolvers, ConicCuts
from pandapower_upgrade.search.loop import Search
from pandapower_upgrade.search.master import Relaxed
from pandapower_upgrade.search.rows import Block

OPERATION = "operation"  # the key of its block


class CostCuts(ConicCuts):
    """Optimality cuts from the priced cases, and feasibility cuts from the others and from those that fail."""

    def __init__(self, search: Search, policy: Policy, formulation: Formulation, operation: Operation) -> None:
        programme_of = partial(operation.programme, formulation)
        super().__init__(search, policy, programme_of)
        self._cost_workers = Workers(policy.workers.executor, CaseSolvers(programme_of))
        self._priced = np.flatnonzero(operation.weights).tolist()
        self._cuts: list[tuple[int, float, sparse.csr_matrix]] = []

    def relax(self, usable: Bools, cutoff: float) -> Relaxed | None:
        if self._priced and not self._cuts:
            self._cost_at(self.choices.centre())
        return super().relax(usable, cutoff)

    def cut_off(self, relaxed: Relaxed) -> bool:
        return self._cost_at(relaxed.x) - relaxed.bound > self.master.progress.gap / 4 * abs(relaxed.bound)

    def _cost_at(self, x: Floats) -> float:
        """Add the cuts at a point of the master. Returns its cost according to them."""
        options, cuts = self.choices.options, []
        cost, self.cases = options.cost @ x[: len(options)], np.setdiff1d(self.study.cases, self._priced).tolist()
        for case, (solved, cut) in self.solve_at(x, self._priced, self._cost_workers, CaseSolvers.optimality_cut):
            coefficients = self.coefficients(case, cut)
            if solved or not self._cuts:  # each scenario needs one, for a cost may be negative
                cuts.append((case, cut.constant, sparse.csr_matrix(coefficients)))
            self.cases += [case] * (not solved)
            cost += cut.constant + coefficients @ x if solved else np.inf
        if cuts:
            self._cuts += cuts
            self._state_cuts()
        return np.inf if self.separate_at(x) else float(cost)

    def _state_cuts(self) -> None:
        """A variable for the cost of each scenario, which is at least constant + slope · x for each of its cuts."""
        scenario, given, rows = zip(*self._cuts, strict=True)
        constants, slopes = np.array(given), sparse.vstack(rows, format="csr")
        _, variable = np.unique(scenario, return_inverse=True)
        least, most = np.full((2, variable.max() + 1), -np.inf)
        np.maximum.at(least, variable, constants + slopes.minimum(0).sum(axis=1).A1)
        np.maximum.at(most, variable, constants + slopes.maximum(0).sum(axis=1).A1)
        scale = float(np.median(np.abs(constants))) or 1.0
        own = sparse.csr_matrix((np.ones(len(variable)), (np.arange(len(variable)), variable)))
        limits = constants / scale, np.full(len(variable), np.inf), least / scale, most / scale
        self.master.blocks[OPERATION] = Block(-slopes / scale, own, *limits, np.full(len(least), scale))
