"""The subproblem for any grid: a conic relaxation of each case, with the convex hull of each element's states."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pandapower_upgrade.arrays import Bools, Floats, Ints
from pandapower_upgrade.decomposition.workers import Workers
from pandapower_upgrade.formulations.solve import CONVEX, PRICES, elastic
from pandapower_upgrade.planning.choices import Choices
from pandapower_upgrade.planning.master import Master
from pandapower_upgrade.policies.policy import Operator, Policy
from pandapower_upgrade.policies.relaxed import relaxed_problem
from pandapower_upgrade.solvers.conic import Solver

INWARDS = 1e-3  # separate a little inside: on the boundary the duals are not unique, and the cuts steep
# Every limit may give at one price, except the balances: they must not be the cheap way out.
_PRICES = PRICES | {"balance p": 10.0, "balance q": 10.0}


class Relaxations:
    """What a worker keeps: the solver of each case that it has met."""

    def __init__(self, operator: Operator, formulation: Any) -> None:
        self.operator, self.formulation = operator, formulation
        self._solvers: dict[int, Solver | None] = {}

    def __reduce__(self) -> tuple:
        return Relaxations, (self.operator, self.formulation)

    def cut(self, task: tuple[int, Floats, Floats, float]) -> tuple[float, Floats, Floats] | None:
        """constant + slopes · weights of the states of branches and units ≤ 0 holds for every plan that works."""
        case, branches, units, time_limit_s = task
        if case not in self._solvers:
            self._solvers[case] = self._build(case)
        if (solver := self._solvers[case]) is None:
            return None
        sizes = [len(solver.programme.columns[name]) for name in ("z_branch", "z_unit")]
        constant, slope = solver.solve(np.concatenate([branches[: sizes[0]], units[: sizes[1]]]), time_limit_s).cut
        return constant, slope[: sizes[0]], slope[sizes[0] :]

    def _build(self, case: int) -> Solver | None:
        if (problem := relaxed_problem(self.operator, case)) is None:
            return None
        programme = elastic(CONVEX.get(self.formulation, self.formulation)(problem).model.compile(), _PRICES)
        return Solver(programme, np.concatenate([programme.columns["z_branch"], programme.columns["z_unit"]]))


class Certificate(NamedTuple):
    """The key of a cut in the master."""

    case: int
    number: int


def state_columns(policy: Policy, choices: Choices) -> list[tuple[Ints, Ints]]:
    """For each variant, the master's column for each state of a branch, and of a unit."""
    known: dict[int, Ints] = {}
    pairs = [(variant.branch_states, variant.unit_states) for variant in policy.study.variants]
    for states in itertools.chain(*pairs):
        if id(states) not in known:
            known[id(states)] = choices.columns(states)
    return [(known[id(branches)], known[id(units)]) for branches, units in pairs]


class ConicCuts:
    def __init__(self, policy: Policy, master: Master, formulation: Any) -> None:
        self.study, self.master, self.choices, self.formulation = policy.study, master, master.choices, formulation
        self.workers = Workers(policy.workers.executor, Relaxations(policy.operator, formulation))
        self.columns = state_columns(policy, self.choices)
        self.cases: list[int] = []
        self._numbers = itertools.count()

    def activate(self, cases: Ints) -> None:
        self.cases += cases.tolist()

    def tighten(self, penalty: Floats) -> None:
        """The relaxation does not depend on which plans are still of interest."""

    def separate(self, selected: Bools) -> None:
        self.separate_at(self.choices.vector(selected))

    def separate_at(self, x: Floats) -> list[Certificate]:
        """Add the cuts that exclude this point of the master, which may be fractional."""
        progress, inner = self.master.progress, (1 - INWARDS) * x + INWARDS * self.choices.centre()
        progress.check_time(grace=False)
        tasks = [(case, *self.weights(case, inner), progress.remaining_s) for case in self.cases]
        added = []
        for case, found in zip(self.cases.copy(), self.workers.map(Relaxations.cut, tasks), strict=True):
            if found is None:
                self.cases.remove(case)
                continue
            coefficients = self.coefficients(case, found[1:])
            if found[0] + coefficients @ x > 1e-6 and (
                cut := self.master.strengthened(coefficients, -found[0])
            ).excludes(x):
                added.append(key := Certificate(case, next(self._numbers)))
                self.master.cuts[key] = cut
        return added

    def coefficients(self, case: int, slopes: Sequence[Floats]) -> Floats:
        """Slopes on the states of branches and of units, moved to the master's columns."""
        coefficients = np.zeros(len(self.choices))
        for columns, slope in zip(self.columns[self.study.variant_of[case]], slopes, strict=True):
            np.add.at(coefficients, columns[: len(slope)], slope)
        return coefficients

    def weights(self, case: int, x: Floats) -> list[Floats]:
        variant, weights = self.study.variants[self.study.variant_of[case]], []
        for states, columns in zip(
            (variant.branch_states, variant.unit_states), self.columns[self.study.variant_of[case]], strict=True
        ):
            weight = x[columns].clip(1e-12, 1)
            weights.append(weight / np.bincount(states.piece, weight)[states.piece])
        return weights
