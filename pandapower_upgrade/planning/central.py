"""All cases in one relaxation, as in the first method of Merkli et al."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pandapower_upgrade.arrays import Bools
from pandapower_upgrade.formulations.solve import CONVEX
from pandapower_upgrade.grid.problem import Costs
from pandapower_upgrade.planning.conic import state_columns
from pandapower_upgrade.planning.master import Master, Relaxed
from pandapower_upgrade.policies.policy import Policy
from pandapower_upgrade.policies.relaxed import relaxed_problem
from pandapower_upgrade.solvers.conic import FAILED, Solver
from pandapower_upgrade.solvers.model import Model


class Central:
    def __init__(self, policy: Policy, master: Master, formulation: str) -> None:
        self.policy, self.master, self.formulation = policy, master, formulation
        self.columns = state_columns(policy, master.choices)
        self._solver: Solver | None = None

    def relax(self, usable: Bools) -> Relaxed | None:
        """The relaxation with the other columns at 0. None if the solver failed."""
        self._solver = solver = self._solver or self._build()
        found = solver.solve(usable.astype(float), self.master.progress.remaining_s)
        self.master.progress.check_time(grace=False)
        if found.status == FAILED or found.bound == -np.inf:
            return None
        return Relaxed(found.x[solver.programme.columns["x"]], found.bound, np.zeros(len(usable)))

    def _build(self) -> Solver:
        model, choices, study = Model(), self.master.choices, self.policy.study
        zeros, ones = np.zeros(len(choices)), np.ones(len(choices))
        x, usable = model.variable("x", zeros, ones), model.variable("usable", zeros, ones)
        model.nonnegative("min x", x)
        model.nonnegative("max x", usable - x)
        model.zero(
            "links",
            sparse.vstack([choices.links, sparse.eye(1, len(choices), choices.one)]) @ x
            - np.append(np.zeros(choices.links.shape[0]), 1),
        )
        options = x[: len(study.options)]
        if len(study.constraints.upper):
            model.nonnegative("constraints", study.constraints.upper - study.constraints.matrix @ options)
        model.add_cost(study.options.cost @ options)
        for case in study.cases.tolist():
            self.master.progress.check_time(grace=False)
            if (problem := relaxed_problem(self.policy.operator, case)) is not None:
                weights = tuple(x[columns] for columns in self.columns[study.variant_of[case]])
                problem = problem._replace(costs=Costs.none(len(problem.min_demand)))
                CONVEX[self.formulation](problem, model.part(f"{case} "), weights)
        programme = model.compile()
        return Solver(programme, programme.columns["usable"])
