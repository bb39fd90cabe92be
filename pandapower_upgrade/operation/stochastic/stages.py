"""The two-stage problem of a net, and the work on it that is farmed out."""

from __future__ import annotations

import threading
from functools import partial
from typing import NamedTuple

import numpy as np

from pandapower_upgrade.arrays import Bools, Floats, Ints, stack, take
from pandapower_upgrade.decomposition.batches import in_batches
from pandapower_upgrade.decomposition.progress import OutOfTime, Progress
from pandapower_upgrade.decomposition.workers import Workers
from pandapower_upgrade.formulations.feasibility import distance
from pandapower_upgrade.formulations.solve import solve_ac
from pandapower_upgrade.grid.spread import Spread, read_spreads
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.operation.stochastic.recourse import FIGURES, ScenarioBlock
from pandapower_upgrade.solvers.conic import INFEASIBLE, SOLVED, Solver
from pandapower_upgrade.tables.schema import column

SCENARIOS_PER_TASK = 50
KEPT_SOLVERS, DEEP_CUTS = 200, 8


class Outcomes(NamedTuple):
    """Of the second stage, scenario by scenario."""

    solved: Bools
    infeasible: Bools  # proved
    figures: Floats  # see `FIGURES`; NaN unless solved
    constant: Floats  # the cut: constant + slope · [first stage, parameters], without the scenario's own constant
    slope: Floats


class TwoStages:
    def __init__(self, study: Study, value_of_lost_load: float, formulation: str) -> None:
        self.probability = study.scenarios.weights / study.scenarios.weights.sum()
        spreads = read_spreads(study)
        decides = [_first_stage(study, spread) for spread in spreads]
        self.units = np.unique(np.concatenate(decides))  # all circuits number their units alike
        self.blocks = [
            ScenarioBlock(
                s, self.probability[s.scenarios], own, np.searchsorted(self.units, own), value_of_lost_load, formulation
            )
            for s, own in zip(spreads, decides, strict=True)
        ]
        self._local = threading.local()

    def __getstate__(self) -> dict:
        return vars(self) | {"_local": None}

    def __setstate__(self, state: dict) -> None:
        vars(self).update(state, _local=threading.local())

    def box(self) -> tuple[Floats, Floats]:
        """The first stage must suit every scenario."""
        lower, upper = np.full(len(self.units), -np.inf), np.full(len(self.units), np.inf)
        for block in self.blocks:
            programme, decided = block.compiled[:2]
            np.maximum.at(lower, block.slots, programme.lower[decided])
            np.minimum.at(upper, block.slots, programme.upper[decided])
        return lower, upper

    def _solver(self, number: int, decided: bool, gives: bool = False) -> Solver:
        """A solver has state, so each thread keeps its own."""
        known = vars(self._local)
        if (key := f"{number} {decided} {gives}") not in known:
            if len(known) >= KEPT_SOLVERS:
                known.popitem()
            known[key] = self.blocks[number].solver(decided, gives)
        return known[key]

    def respond(self, task: tuple[int, Ints, Floats | None]) -> Outcomes:
        """Some scenarios of one block, for this first stage or, without one, for the best of each."""
        number, lanes, decided = task
        block, solver = self.blocks[number], self._solver(number, decided is not None)
        first = np.zeros(0) if decided is None else decided[block.slots]
        found = [solver.solve(np.append(first, block.values[lane])) for lane in lanes]
        solved = np.array([solution.status == SOLVED for solution in found])
        ray = np.array([solution.status == INFEASIBLE for solution in found])
        infeasible, cuts = np.array([s.bound == np.inf for s in found]), [solution.cut for solution in found]
        for at in np.flatnonzero(~solved)[:DEEP_CUTS]:  # a ray cuts off little more than the point itself
            nearest = self._solver(number, decided is not None, True).solve(np.append(first, block.values[lanes[at]]))
            if nearest.bound > 0:
                infeasible[at], cuts[at] = True, nearest.cut
        figures = block.figures(lanes, np.array([solution.x for solution in found]))
        constant = np.where(ray & ~infeasible, -np.inf, [cut.constant for cut in cuts])
        slope = np.array([cut.slope for cut in cuts])
        return Outcomes(solved, infeasible, np.where(solved[:, None], figures, np.nan), constant, slope)

    def solve_exactly(self, task: tuple[int, int, Floats]) -> Floats:
        """The first three `FIGURES` of one scenario under the AC equations, or NaN if no point was found."""
        block, lane, decided = self.blocks[task[0]], *task[1:]
        problem = block.problem_in(lane, decided)
        local = solve_ac(problem, max_iterations=80)
        feasible = distance(problem, local.point).feasible
        return block.figures_of(lane, local.point) if feasible else np.full(3, np.nan)


def _first_stage(study: Study, spread: Spread) -> Ints:
    """Sources whose P is free, unless they offer what is available or scenarios set their limits."""
    net, problem = study.net, spread.problem
    units, early = problem.circuit.units, np.zeros(len(problem.min_demand), dtype=bool)
    for et in ("ext_grid", "gen", "sgen", "storage", "load"):
        default = np.full(len(net[et]), et in ("ext_grid", "gen", "sgen"))
        if et == "sgen" and (profile := study.scenarios.profiles.get((et, "max_p_mw"))):
            default[profile.rows] = False
        chosen = column(net[et], "first_stage")
        early[units.et == et] = np.where(np.isnan(chosen), default, chosen == 1)[units.row[units.et == et]]
    early[spread.offers] = False
    return np.intersect1d(
        np.flatnonzero(early & (problem.min_demand[:, 0] < problem.max_demand[:, 0])), spread.dispatched
    )


def respond(
    workers: Workers[TwoStages], lanes: list[Ints], decided: Floats | None, progress: Progress
) -> list[Outcomes]:
    """The outcomes of these lanes of each block. Equal scenarios are solved once. Empty if the time runs out."""
    tasks, copies = [], []
    size = min(SCENARIOS_PER_TASK, sum(map(len, lanes)) // 4 + 1)
    for number, (block, own) in enumerate(zip(workers.shared.blocks, lanes, strict=True)):
        signature = np.column_stack([block.values[own], block.spread.offered[own], block.spread.constant[own]])
        _, first, copy = np.unique(signature, axis=0, return_index=True, return_inverse=True)
        tasks += [(number, own[first[k : k + size]], decided) for k in range(0, len(first), size)]
        copies.append(copy.ravel())
    check = partial(progress.check_time, grace=False)
    try:
        found = list(in_batches(workers, TwoStages.respond, tasks, check, check_first=False))
    except OutOfTime:
        return []
    parts: list[list[Outcomes]] = [[] for _ in lanes]
    for task, part in zip(tasks, found, strict=True):
        parts[task[0]].append(part)
    return [take(stack(own), copy) for own, copy in zip(parts, copies, strict=True)]


def everyone(stages: TwoStages) -> list[Ints]:
    return [np.arange(len(block.scenarios)) for block in stages.blocks]


def by_scenario(stages: TwoStages, outcomes: list[Outcomes]) -> tuple[Floats, Bools]:
    """The figures of all scenarios, and which are proved infeasible."""
    count = len(stages.probability)
    figures, infeasible = np.full((count, len(FIGURES)), np.nan), np.zeros(count, dtype=bool)
    for block, found in zip(stages.blocks, outcomes, strict=False):
        figures[block.scenarios], infeasible[block.scenarios] = found.figures, found.infeasible
    return figures, infeasible
