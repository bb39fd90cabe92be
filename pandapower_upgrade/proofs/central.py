"""All cases in one relaxation, as in the first method of Merkli et al."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from pandapower_upgrade.arrays import Bools
from pandapower_upgrade.formulations.joining import Subprogramme, joined
from pandapower_upgrade.goals.on_grid import state_columns
from pandapower_upgrade.policies.policy import Policy
from pandapower_upgrade.proofs.conic import ConicCuts, ProgrammeOf, programmes
from pandapower_upgrade.search.loop import Proposal, Search, Step
from pandapower_upgrade.search.master import Master, Relaxed
from pandapower_upgrade.solvers.conic import FAILED, ConicProgramme, Solver
from pandapower_upgrade.solvers.model import Model, apply

LINEAR_ROUNDS, STALLED = 10, 2e-3  # cut the linear master until that many rounds raise its bound by less
REACHED = 0.98  # or until it has this share of the central bound
CORE_SHARES = (0.9, 0.5, 0.0)  # of the central optimum, in the points that are tried in turn


class Central:
    def __init__(
        self, policy: Policy, master: Master, relaxation: str | ProgrammeOf, cases: Sequence[int] = ()
    ) -> None:
        """Of these cases, or else of all."""
        self.master, self.programme_of = master, programmes(policy.operator, relaxation)
        self.cases = list(cases) or policy.study.cases.tolist()
        self.columns = state_columns(policy.study, master.choices)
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

    def compile(self) -> ConicProgramme:
        head, parts = self._head(), []
        for case in self.cases:
            self.master.progress.check_time(grace=False)
            if (programme := self.programme_of(case)) is not None:
                states = head.columns["x"][self.columns(case)]
                parts.append(Subprogramme(programme, programme.columns["z"], states))
        return joined(head, parts)

    def _head(self) -> ConicProgramme:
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


class BoundCentrally(Step):
    """Once, on the cases that matter. On a large grid, conic cuts take hundreds of rounds to reach this bound."""

    def __init__(self, search: Search, policy: Policy, cuts: ConicCuts, superseded: Callable[[], bool]) -> None:
        super().__init__(search)
        self.policy, self.cuts, self.superseded = policy, cuts, superseded
        self.optimum: Relaxed | None = None
        self._is_due = len(self.goal.options) >= self.tuning.central_from

    def run(self) -> Proposal | None:
        if not self._is_due or self.superseded() or not 0 < len(self.cuts.cases) <= self.tuning.central_cases:
            return None
        central = Central(self.policy, self.master, self.policy.operator.relaxation, self.cuts.cases)
        self._is_due, self.optimum = False, central.relax(self.choices.allowed, np.inf)
        return None if self.optimum is None else Proposal(bound=self.master.rounded_up(self.optimum.bound))


class CutLinearMaster(Step):
    """Conic cuts at the optimum of the linear master, or on the way to the central one, until they stall."""

    def __init__(self, central: BoundCentrally) -> None:
        super().__init__(central.search)
        self.central, self.cuts, self._done = central, central.cuts, False

    def run(self) -> Proposal | None:
        if self._done or self.central.superseded():
            return None
        bounds = list[float]()
        while len(bounds) < LINEAR_ROUNDS and not self.progress.over:
            if (relaxed := self.master.relax()) is not None:
                self.progress.report(lower=self.master.rounded_up(relaxed.bound))
            if relaxed is None or self.progress.closed or not self._cut_off(relaxed):
                break
            bounds.append(relaxed.bound)
        self._done = len(bounds) < LINEAR_ROUNDS or bounds[-1] <= bounds[0] * (1 + STALLED)
        return Proposal()

    def _cut_off(self, relaxed: Relaxed) -> bool:
        if (core := self.central.optimum) is None or len(core.x) != len(relaxed.x):
            return self.cuts.cut_off(relaxed)
        points = (share * core.x + (1 - share) * relaxed.x for share in CORE_SHARES)
        return relaxed.bound < REACHED * core.bound and any(map(self.cuts.separate_at, points))
