"""Where there is no plan: the selection that comes nearest to one."""

from __future__ import annotations

import itertools

import numpy as np

from pandapower_upgrade.arrays import Bools
from pandapower_upgrade.heuristics.local_search import LocalSearch
from pandapower_upgrade.policies.verdict import Verdict
from pandapower_upgrade.proofs.enumeration import by_cost, count_cheaper
from pandapower_upgrade.search.candidates import Candidates
from pandapower_upgrade.search.choices import Choices
from pandapower_upgrade.search.master import Master

RUNS = {True: 4_000, False: 30}  # of a fast policy, and of a slow one
NODE_RUNS = 2_000_000  # runs × nodes, where the selection only illustrates what is in the way


def nearest_selection(candidates: Candidates, master: Master, thorough: bool) -> tuple[Bools, Verdict | None, bool]:
    """The selection, its verdict if there was time for one, and whether every other was tried."""
    study, runs, exhaustive = candidates.study, RUNS[candidates.policy.is_fast], False
    if not thorough:
        runs = min(runs, NODE_RUNS // study.variants[0].union.size + 1)
    selected, found = candidates.last_failure or (study.nothing, None)
    with master.progress.catching_interrupts():
        best = candidates.least_violating()
        if thorough and (everything := _all_permitted(candidates, runs)):
            best = min(
                everything,
                key=lambda trial: (round(candidates.policy.judge(trial).severity, 9), candidates.cost(trial)),
            )
            exhaustive = True
        elif not candidates.policy.operator.dispatches:  # an optimiser that fails does not say by how much
            local = LocalSearch(candidates, master)
            best = local.least_violating(best, runs)
            best = _trade(candidates, local, best, runs) if thorough else best
        candidates.test(best)
        selected, found = best, candidates.policy.judge(best)
    return selected, found, exhaustive


def _all_permitted(candidates: Candidates, most: int) -> list[Bools]:
    """Every selection within the constraints, if they are few."""
    choices, (_, matrix, upper) = Choices(candidates.study.options), candidates.study.constraints
    budgets = [limit for row, limit in zip(matrix.toarray(), upper, strict=True) if (row >= choices.options.cost).all()]
    budget = min(budgets, default=np.inf) * (1 + 1e-9) + 1e-9
    if count_cheaper(choices, budget) * max(len(candidates.study.variant_of) / 100, 1) > most:
        return []
    affordable = itertools.takewhile(lambda entry: entry[0] <= budget, by_cost(choices))
    return [selected for _, selected in affordable if not len(candidates.study.constraints.broken(selected))]


def _trade(candidates: Candidates, local: LocalSearch, selected: Bools, runs: int) -> Bools:
    """Give up one measure at a time, and spend what that frees on others."""
    for option in np.flatnonzero(selected).tolist():
        if selected[option] and local.progress.remaining_s:
            trial = local.least_violating(local.choices.toggled(selected, option), runs // 4, banned=option)
            if not len(candidates.study.constraints.broken(trial)) and candidates.severity(trial) < candidates.severity(
                selected
            ):
                selected = trial
    return selected
