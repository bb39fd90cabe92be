"""All cases in one relaxation, as in the first method of Merkli et al."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from pandapower_upgrade.arrays import Bools
from pandapower_upgrade.formulations.solve import CONVEX
from pandapower_upgrade.grid.problem import Costs
from pandapower_upgrade.planning.conic import state_columns
from pandapower_upgrade.planning.master import Master, Relaxed
from pandapower_upgrade.policies.policy import Policy
from pandapower_upgrade.policies.relaxed import relaxed_problem
from pandapower_upgrade.solvers.conic import FAILED, Programme, Solver
from pandapower_upgrade.solvers.model import Model


class Central:
    def __init__(self, policy: Policy, master: Master, formulation: Any) -> None:
        self.policy, self.master, self.formulation = policy, master, formulation
        self.columns = state_columns(policy, master.choices)
        self._solver: Solver | None = None

    def relax(self, usable: Bools) -> Relaxed | None:
        """The relaxation with the other columns at 0. None if the solver failed."""
        if self._solver is None:
            programme = self.compile()
            self._solver = Solver(programme, programme.columns["usable"])
        solver = self._solver
        found = solver.solve(usable.astype(float), self.master.progress.remaining_s)
        self.master.progress.check_time(grace=False)
        if found.status == FAILED or found.bound == -np.inf:
            return None
        extra_cost = np.nan_to_num(found.duals[solver.programme.rows["min x"].row], posinf=0).clip(0)
        return Relaxed(found.x[solver.programme.columns["x"]], found.bound, extra_cost)

    def state_case(self, model: Model, case: int, weights: tuple[Any, Any]) -> None:
        if (problem := relaxed_problem(self.policy.operator, case)) is not None:
            CONVEX[self.formulation](problem._replace(costs=Costs.none(len(problem.min_demand))), model, weights)

    def state_rules(self, model: Model, x: Any) -> None:
        """Further rows on the master's columns."""

    def compile(self) -> Programme:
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
        if len(study.options):
            model.add_cost(study.options.cost @ options)
        for case in study.cases.tolist():
            self.master.progress.check_time(grace=False)
            branches, units = self.columns[study.variant_of[case]]
            self.state_case(model.part(f"{case} "), case, (x[branches], x[units]))
        self.state_rules(model, x)
        return model.compile()
