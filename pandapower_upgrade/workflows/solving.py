"""From a goal and a strategy to a confirmed `Plan`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pandapower_upgrade.arrays import Bools
from pandapower_upgrade.goals.on_grid import GridGoal
from pandapower_upgrade.results import conclusion
from pandapower_upgrade.results.plan import Plan
from pandapower_upgrade.search.loop import Search, Step
from pandapower_upgrade.search.tuning import Tuning
from pandapower_upgrade.workflows.deferring import explain_years
from pandapower_upgrade.workflows.least_violating import nearest

NO_TIME = "Not examined, for lack of time."


class Solved(NamedTuple):
    plan: Plan
    selected: Bools
    reasons: dict[int, str]  # by option


def solve(
    goal: GridGoal,
    strategy: Callable[[Search], Sequence[Step]],
    tuning: Tuning,
    *,
    partial: bool = False,
    explains: bool = True,
) -> Solved:
    progress = goal.progress
    while True:
        search = Search(goal, tuning)
        search.run(strategy(search))
        if goal.best is None:
            miss = nearest(search, goal, partial)  # which may stumble on a plan
            if goal.best is None:
                progress.retract(search.undecided_cost)
                return Solved(conclusion.without_plan(search, goal, miss, partial), miss.selected, {})
        reasons = _explain(search, goal) if explains else {}
        goal.check_bound(min(progress.lower, search.undecided_cost), goal.best_cost)
        if goal.confirm():
            progress.retract(search.undecided_cost)
            progress.report(upper=goal.best_cost)
            return Solved(conclusion.with_plan(search, goal, goal.best, reasons), goal.best, reasons)
        progress.restart()  # cuts may rest on this plan's cost, so they go with it


def _explain(search: Search, goal: GridGoal) -> dict[int, str]:
    """What undoing each change of the best plan does, the dearest first. Where that is better, it is undone."""
    if goal.schedule is not None:
        return explain_years(search, goal, goal.schedule, NO_TIME)
    rules, reasons = search.rules, dict[int, str]()

    def changes() -> list[int]:
        return np.flatnonzero(goal.best != rules.first()).tolist()

    with goal.progress.catching_interrupts():
        while goal.best is not None and (left := [option for option in changes() if option not in reasons]):
            goal.progress.check_time()
            option = max(left, key=goal.options.cost.__getitem__)
            without = rules.choices.toggled(goal.best, option)
            if not rules.admits(without) and not goal.broken_constraint(without):
                reasons[option] = ""
            elif clause := goal.objection(without):
                reasons[option] = f"Without it, {clause}."
            else:
                reasons = {}
    return dict.fromkeys(changes(), NO_TIME) | reasons
