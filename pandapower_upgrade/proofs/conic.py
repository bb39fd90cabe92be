"""The subproblem for any grid: a conic relaxation of each case, with the convex hull of each element's states."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pandapower_upgrade.arrays import Bools, Floats, Ints
from pandapower_upgrade.decomposition.batches import in_batches
from pandapower_upgrade.decomposition.workers import Workers
from pandapower_upgrade.formulations.solve import CONVEX, PRICES, elastic
from pandapower_upgrade.goals.on_grid import state_columns
from pandapower_upgrade.grid.problem import Costs
from pandapower_upgrade.policies.policy import Operator, Policy
from pandapower_upgrade.policies.relaxed import relaxed_problem
from pandapower_upgrade.search.loop import Search, Step
from pandapower_upgrade.search.master import Relaxed
from pandapower_upgrade.solvers.conic import SOLVED, ConicProgramme, DualCut, Solver

INWARDS = 1e-3  # separate a little inside: on the boundary the duals are not unique, and the cuts steep
ROUNDS_AT_ROOT, ROUNDS_AT_NODE = 30, 3
# Every limit may give at one price, except the balances: they must not be the cheap way out.
_PRICES = PRICES | {"balance p": 10.0, "balance q": 10.0}

ProgrammeOf = Callable[[int], ConicProgramme | None]  # states a case; None if the policy allows no relaxation
Task = tuple[int, Floats, float]  # a case, the weights of its states, and a time limit


def programmes(operator: Operator, relaxation: str | ProgrammeOf) -> ProgrammeOf:
    """The name of a formulation stands for the policy's relaxation in it, without costs."""
    return partial(_within_limits, operator, relaxation) if isinstance(relaxation, str) else relaxation


def _within_limits(operator: Operator, formulation: str, case: int) -> ConicProgramme | None:
    if (problem := relaxed_problem(operator, case)) is None:
        return None
    return CONVEX[formulation](problem._replace(costs=Costs.none(len(problem.min_demand)))).model.compile()


def _least_violation(programme_of: ProgrammeOf, case: int) -> ConicProgramme | None:
    return None if (programme := programme_of(case)) is None else elastic(programme, _PRICES)


class CaseSolvers:
    """What a worker keeps: the solver of each case that it has met. Cuts are functions of the weights of the states."""

    def __init__(self, programme_of: ProgrammeOf) -> None:
        self.programme_of = programme_of
        self._solvers: dict[int, Solver | None] = {}

    def __reduce__(self) -> tuple:
        return CaseSolvers, (self.programme_of,)

    def feasibility_cut(self, task: Task) -> DualCut | None:
        """From the least violation: it is at most 0 for every plan that works."""
        return None if (solver := self._solver(task[0])) is None else solver.solve(*task[1:]).cut

    def optimality_cut(self, task: Task) -> tuple[bool, DualCut]:
        """Whether the case was solved, and a cut below its cost. If it was not, the boxes alone give one."""
        solver = self._solver(task[0])
        assert solver is not None
        found = solver.solve(*task[1:])
        solved = found.status == SOLVED and bool(np.isfinite(found.bound))
        return solved, found.cut if solved else solver.programme.cut(np.zeros(len(found.duals)), solver.fixed)

    def _solver(self, case: int) -> Solver | None:
        if case not in self._solvers:
            programme = self.programme_of(case)
            self._solvers[case] = None if programme is None else Solver(programme, programme.columns["z"])
        return self._solvers[case]


class Certificate(NamedTuple):
    """The key of a cut in the master."""

    case: int
    number: int


class ConicCuts(Step):
    """Benders cuts from the cases that matter. A cut holds everywhere, so each node inherits all before it."""

    def __init__(self, search: Search, policy: Policy, relaxation: str | ProgrammeOf) -> None:
        super().__init__(search)
        self.study = policy.study
        violation = partial(_least_violation, programmes(policy.operator, relaxation))
        self.workers = Workers(policy.workers.executor, CaseSolvers(violation))
        self.columns = state_columns(self.study, self.choices)
        self.cases: list[int] = []
        self._solved: set[tuple[int, int]] = set()  # points and cases: the tree meets the same points again and again
        self._numbers, self._rounds = itertools.count(), ROUNDS_AT_ROOT

    def activate(self, cases: Ints) -> None:
        self.cases += cases.tolist()

    def learn(self, selected: Bools, works: bool) -> None:
        if not works:
            self.separate_at(self.choices.vector(selected))

    def refutes(self, selected: Bools) -> bool:
        return self.master.excludes(x := self.choices.vector(selected)) or bool(self.separate_at(x))

    def relax(self, usable: Bools, cutoff: float) -> Relaxed | None:
        """The linear master on these columns, after a few rounds of cuts."""
        relaxed, rounds, self._rounds = self.master.relax(usable), self._rounds, ROUNDS_AT_NODE
        for _ in range(rounds):
            if relaxed is None or relaxed.bound >= cutoff or not self.cut_off(relaxed):
                break
            relaxed = self.master.relax(usable)
        return relaxed

    def cut_off(self, relaxed: Relaxed) -> bool:
        """One round of cuts. Returns whether it is worth solving the master again."""
        return bool(self.separate_at(relaxed.x))

    def separate_at(self, x: Floats) -> list[Certificate]:
        """Add the cuts that exclude this point of the master, which may be fractional."""
        added, point = [], hash((x.round(9) + 0.0).tobytes())
        cases = [case for case in self.cases if (point, case) not in self._solved]
        for case, found in self.solve_at(x, cases, self.workers, CaseSolvers.feasibility_cut):
            self._solved.add((point, case))
            if found is None:
                self.cases.remove(case)
                continue
            coefficients = self.coefficients(case, found)
            if found.constant + coefficients @ x <= 1e-6:
                continue
            if (cut := self.master.strengthened(coefficients, -found.constant)).excludes(x):
                added.append(key := Certificate(case, next(self._numbers)))
                self.master.cuts[key] = cut
        return added

    def solve_at(self, x: Floats, cases: Sequence[int], workers: Workers, cut: Callable) -> Iterator[tuple[int, Any]]:
        """Each case, with its cut near this point of the master."""
        progress, inner = self.progress, (1 - INWARDS) * x + INWARDS * self.choices.centre()
        tasks = ((case, self._weights(case, inner), progress.remaining_s) for case in cases)
        return zip(cases, in_batches(workers, cut, tasks, partial(progress.check_time, grace=False)), strict=True)

    def coefficients(self, case: int, cut: DualCut) -> Floats:
        """The slopes on the states, moved to the master's columns."""
        return np.bincount(self.columns(case), cut.slope, len(self.choices)).astype(float)

    def _weights(self, case: int, x: Floats) -> Floats:
        variant = self.study.variants[self.study.variant_of[case]]
        piece = np.append(variant.branch_states.piece, variant.unit_states.piece + len(variant.branch_states.sites))
        weight = x[self.columns(case)].clip(1e-12, 1)
        return weight / np.bincount(piece, weight)[piece]
