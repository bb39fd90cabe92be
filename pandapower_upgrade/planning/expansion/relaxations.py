"""Lower bounds on investment plus operation at a node: from one conic programme, or from Benders cuts."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from pandapower_upgrade.arrays import Bools, Floats
from pandapower_upgrade.decomposition.workers import Workers
from pandapower_upgrade.formulations.network import Network
from pandapower_upgrade.formulations.solve import CONVEX
from pandapower_upgrade.planning.central import Central
from pandapower_upgrade.planning.conic import INWARDS, ConicCuts
from pandapower_upgrade.planning.expansion.operation import Operation
from pandapower_upgrade.planning.master import Block, Master, Relaxed
from pandapower_upgrade.policies.policy import Policy
from pandapower_upgrade.solvers import highs
from pandapower_upgrade.solvers.conic import SOLVED, Solver
from pandapower_upgrade.solvers.model import Model, apply

ROUNDS_AT_ROOT, ROUNDS_AT_NODE = 20, 3
OPERATION = "operation"  # the key of its block


class CentralCosts(Central):
    """All cases with their weighted costs, and the master's blocks."""

    def __init__(self, policy: Policy, master: Master, formulation: Any, operation: Operation) -> None:
        super().__init__(policy, master, formulation)
        self.operation = operation

    def bound(self, usable: Bools, cutoff: float) -> Relaxed | None:
        return self.relax(usable)

    def state_case(self, model: Model, case: int, weights: tuple[Any, Any]) -> None:
        formulation = CONVEX.get(self.formulation, self.formulation)
        self.operation.state(case, formulation, model.part("", self.operation.weights[case] or 1.0), weights)

    def state_rules(self, model: Model, x: Any) -> None:
        for number, block in enumerate(self.master.blocks.values()):
            own = model.bounded(f"block {number}", block.lower, block.upper)
            rows = apply(block.shared, x[: block.shared.shape[1]]) + apply(block.own, own)
            model.between(f"rows of block {number}", rows, block.row_lower, block.row_upper)


class CostMaster(Master):
    """Its last block has a variable for the operating cost of each scenario, which the optimality cuts hold up."""

    prices: Floats = np.zeros(0)  # of those variables

    def set_optimality_cuts(self, scenario: Any, constants: Floats, slopes: sparse.csr_matrix) -> None:
        """cost of the scenario ≥ constant + slope · x, for each cut."""
        _, variable = np.unique(scenario, return_inverse=True)
        least, most = np.full((2, variable.max() + 1), -np.inf)
        np.maximum.at(least, variable, constants + slopes.minimum(0).sum(axis=1).A1)
        np.maximum.at(most, variable, constants + slopes.maximum(0).sum(axis=1).A1)
        scale = float(np.median(np.abs(constants))) or 1.0
        own = sparse.csr_matrix((np.ones(len(variable)), (np.arange(len(variable)), variable)))
        self.blocks.pop(OPERATION, None)
        self.blocks[OPERATION] = Block(
            -slopes / scale, own, constants / scale, np.full(len(variable), np.inf), least / scale, most / scale
        )
        self.prices = np.full(len(least), scale)

    def _programme(self, *arguments: Any, **named: Any) -> Any:
        programme: highs.Programme
        programme, *rest = super()._programme(*arguments, **named)
        programme.cost[len(programme.cost) - len(self.prices) :] = self.prices / self._unit
        return programme, *rest


class CaseCosts:
    """What a worker keeps: the solver of each scenario that it has met."""

    def __init__(self, operation: Operation, formulation: Any) -> None:
        self.operation, self.formulation = operation, formulation
        self._solvers: dict[int, Solver] = {}

    def __reduce__(self) -> tuple:
        return CaseCosts, (self.operation, self.formulation)

    def cut(self, task: tuple[int, Floats, Floats, float]) -> tuple[bool, float, Floats, Floats]:
        """Whether it was solved, and a function of the weights of the states that lies below the weighted cost."""
        case, branches, units, time_limit_s = task
        if case not in self._solvers:
            model = Model().part("", self.operation.weights[case])
            network: Network = self.operation.state(
                case, CONVEX.get(self.formulation, self.formulation), model, (None, None)
            )
            programme = network.model.compile()
            fixed = np.concatenate([programme.columns["z_branch"], programme.columns["z_unit"]])
            self._solvers[case] = Solver(programme, fixed)
        solver = self._solvers[case]
        sizes = [len(solver.programme.columns[name]) for name in ("z_branch", "z_unit")]
        found = solver.solve(np.concatenate([branches[: sizes[0]], units[: sizes[1]]]), time_limit_s)
        sound = found.status == SOLVED and bool(np.isfinite(found.bound))
        constant, slope = found.cut if sound else solver.programme.cut(np.zeros(len(found.duals)), solver.fixed)
        return sound, constant, slope[: sizes[0]], slope[sizes[0] :]


class BendersCosts:
    """A cut holds everywhere, so each node inherits all that were found before it."""

    def __init__(self, policy: Policy, master: CostMaster, formulation: Any, operation: Operation) -> None:
        self.master, self.study, self.feasibility = master, policy.study, ConicCuts(policy, master, formulation)
        self.workers = Workers(policy.workers.executor, CaseCosts(operation, formulation))
        self.priced = np.flatnonzero(operation.weights).tolist()
        self._cuts: list[tuple[int, float, sparse.csr_matrix]] = []
        self._rounds = ROUNDS_AT_ROOT

    def bound(self, usable: Bools, cutoff: float) -> Relaxed | None:
        if not self._cuts:
            self._separate(self.master.choices.centre())
        relaxed, rounds, self._rounds = self.master.relax(usable), self._rounds, ROUNDS_AT_NODE
        for _ in range(rounds):
            if relaxed is None or relaxed.bound >= cutoff:
                break
            if self._separate(relaxed.x) - relaxed.bound <= self.master.progress.gap / 4 * abs(relaxed.bound):
                break
            relaxed = self.master.relax(usable)
        return relaxed

    def _separate(self, x: Floats) -> float:
        """Add the cuts at a point of the master. Returns its cost according to them."""
        choices, progress, cuts = self.master.choices, self.master.progress, self.feasibility
        progress.check_time(grace=False)
        inner, cost = (1 - INWARDS) * x + INWARDS * choices.centre(), choices.options.cost @ x[: len(choices.options)]
        tasks = [(case, *cuts.weights(case, inner), progress.remaining_s) for case in self.priced]
        cuts.cases = np.setdiff1d(self.study.cases, self.priced).tolist()
        is_first = not self._cuts
        for case, (solved, constant, *slopes) in zip(self.priced, self.workers.map(CaseCosts.cut, tasks), strict=True):
            coefficients = cuts.coefficients(case, slopes)
            if solved or is_first:
                self._cuts.append((case, constant, sparse.csr_matrix(coefficients)))
            cuts.cases += [case] * (not solved)
            cost += constant + coefficients @ x if solved else np.inf
        if self._cuts:
            scenario, constants, rows = zip(*self._cuts, strict=True)
            self.master.set_optimality_cuts(scenario, np.array(constants), sparse.vstack(rows, format="csr"))
        return np.inf if cuts.separate_at(x) else float(cost)
