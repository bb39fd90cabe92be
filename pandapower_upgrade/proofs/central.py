"""All cases in one relaxation, as in the first method of Merkli et al."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pandapower_upgrade.arrays import Bools
from pandapower_upgrade.formulations.joining import Subprogramme, joined
from pandapower_upgrade.goals.on_grid import state_columns
from pandapower_upgrade.policies.policy import Policy
from pandapower_upgrade.proofs.conic import ProgrammeOf, programmes
from pandapower_upgrade.search.master import Master, Relaxed
from pandapower_upgrade.solvers.conic import FAILED, Programme, Solver
from pandapower_upgrade.solvers.model import Model, apply


class Central:
    def __init__(self, policy: Policy, master: Master, relaxation: str | ProgrammeOf) -> None:
        self.study, self.master, self.programme_of = policy.study, master, programmes(policy.operator, relaxation)
        self.columns = state_columns(self.study, master.choices)
        self._solver: Solver | None = None

    def relax(self, usable: Bools, cutoff: float) -> Relaxed | None:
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

    def compile(self) -> Programme:
        head, parts = self._head(), []
        for case in self.study.cases.tolist():
            self.master.progress.check_time(grace=False)
            if (programme := self.programme_of(case)) is not None:
                states = head.columns["x"][self.columns(case)]
                parts.append(Subprogramme(programme, programme.columns["z"], states))
        return joined(head, parts)

    def _head(self) -> Programme:
        """The master without its cuts."""
        model, choices, (_, matrix, upper) = Model(), self.master.choices, self.master.constraints
        zeros, ones = np.zeros(len(choices)), np.ones(len(choices))
        x, usable = model.variable("x", zeros, ones), model.variable("usable", zeros, ones)
        model.nonnegative("min x", x)
        model.nonnegative("max x", usable - x)
        links = sparse.vstack([choices.links, sparse.eye(1, len(choices), choices.one)])
        model.zero("links", links @ x - np.append(np.zeros(choices.links.shape[0]), 1))
        model.nonnegative("constraints", upper - apply(matrix @ sparse.eye(len(choices.options), len(choices)), x))
        model.add_cost(np.pad(choices.options.cost, (0, len(choices) - len(choices.options))) @ x)
        for number, block in enumerate(self.master.blocks.values()):
            own = model.bounded(f"block {number}", block.lower, block.upper)
            rows = apply(block.shared, x) + apply(block.own, own)
            model.between(f"rows of block {number}", rows, block.row_lower, block.row_upper)
        return model.compile()
