"""Where there is no plan: the selection that comes nearest to one."""

from __future__ import annotations

import itertools

import numpy as np

from pandapower_upgrade.arrays import Bools
from pandapower_upgrade.goals.investment import Investment
from pandapower_upgrade.goals.on_grid import GridGoal
from pandapower_upgrade.heuristics.local_search import LocalSearch
from pandapower_upgrade.proofs.enumeration import by_cost, count_cheaper
from pandapower_upgrade.results.conclusion import Miss
from pandapower_upgrade.search.goal import selection
from pandapower_upgrade.search.loop import Search

RUNS = {True: 4_000, False: 30}  # of a fast policy, and of a slow one
NODE_RUNS = 2_000_000  # runs × nodes, where the selection only illustrates what is in the way


def nearest(search: Search, goal: GridGoal, thorough: bool) -> Miss:
    if isinstance(goal, Investment):
        return _least_violating(search, goal, thorough)
    miss = Miss(search.rules.first(), None, "the net as it is")
    if goal.tried and min(goal.progress.lower, search.undecided_cost) < np.inf:
        miss = Miss(selection(list(goal.tried)[-1], len(goal.options)), None, "the selection tried last")
    with goal.progress.catching_interrupts():
        miss = miss._replace(verdict=goal.policy.judge(miss.selected))
    return miss


def _least_violating(search: Search, goal: Investment, thorough: bool) -> Miss:
    study, runs, exhaustive = goal.study, RUNS[goal.policy.is_fast], False
    if not thorough:
        runs = min(runs, NODE_RUNS // study.variants[0].union.size + 1)
    selected, found = goal.last_failure or (study.nothing, None)
    with search.progress.catching_interrupts():
        best = goal.least_violating()
        if thorough and (everything := _all_permitted(goal, runs)):
            best = min(
                everything,
                key=lambda trial: (round(goal.policy.judge(trial).severity, 9), goal.investment(trial)),
            )
            exhaustive = True
        elif (local := LocalSearch(search)).applies:
            best = local.least_violating(best, runs)
            best = _trade(goal, local, best, runs) if thorough else best
        goal.test(best)
        selected, found = best, goal.policy.judge(best)
    return Miss(selected, found, "the least violating selection" + " found" * (not exhaustive))


def _all_permitted(goal: Investment, most: int) -> list[Bools]:
    """Every selection within the constraints, if they are few."""
    choices, (_, matrix, upper) = goal.choices(), goal.constraints
    full = np.flatnonzero(matrix.getnnz(axis=1) >= np.count_nonzero(choices.options.cost))
    budgets = upper[full][(matrix[full].toarray() >= choices.options.cost).all(axis=1)].tolist()
    budget = min(budgets, default=np.inf) * (1 + 1e-9) + 1e-9
    if count_cheaper(choices, budget) * max(len(goal.study.variant_of) / 100, 1) > most:
        return []
    affordable = itertools.takewhile(lambda entry: entry[0] <= budget, by_cost(choices))
    return [selected for _, selected in affordable if not len(goal.constraints.broken(selected))]


def _trade(goal: Investment, local: LocalSearch, selected: Bools, runs: int) -> Bools:
    """Give up one measure at a time, and spend what that frees on others."""
    for option in np.flatnonzero(selected).tolist():
        if selected[option] and local.progress.remaining_s:
            trial = local.least_violating(local.choices.toggled(selected, option), runs // 4, banned=option)
            if not len(goal.constraints.broken(trial)) and goal.severity(trial) < goal.severity(selected):
                selected = trial
    return selected
