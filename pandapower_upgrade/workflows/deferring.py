"""Why each measure of a roadmap is built in its year, and no later."""

from __future__ import annotations

import numpy as np

from pandapower_upgrade.arrays import Bools
from pandapower_upgrade.goals.on_grid import GridGoal
from pandapower_upgrade.search.loop import Search
from pandapower_upgrade.tables.schedule import Schedule


def explain_years(search: Search, goal: GridGoal, schedule: Schedule, unexamined: str) -> dict[int, str]:
    """By column, what putting the measure off by one stage does, the dearest first. If that works, it is put off."""
    reasons, price = dict[int, str](), np.tile(schedule.offered.cost, len(schedule.stages))

    def builds() -> list[int]:
        return [] if goal.best is None else np.flatnonzero(schedule.built(goal.best)).tolist()

    with goal.progress.catching_interrupts():
        while left := [column for column in builds() if column not in reasons]:
            goal.progress.check_time()
            column = max(left, key=price.__getitem__)
            if (reason := _reason(search, goal, schedule, column)) is None:
                reasons.clear()
            else:
                reasons[column] = reason
    return dict.fromkeys(builds(), unexamined) | reasons


def _reason(search: Search, goal: GridGoal, schedule: Schedule, column: int) -> str | None:
    """None if there is none, so that the goal has a better plan now."""
    best, toggled, (stage, option) = goal.best, search.master.choices.toggled, divmod(column, schedule.count)
    assert best is not None

    def objection(selected: Bools) -> str | None:
        is_dearer = goal.investment(selected) > goal.investment(best) * (1 + 1e-12)
        return "the later measures on its element cost more" if is_dearer else goal.objection(selected)

    if (clause := objection(later := toggled(best, column))) is None:
        return None
    if clause != goal.broken_constraint(later) or schedule.stages.is_last[stage]:
        return f"Needed by {schedule.stages[stage].year}: without it, {clause}."
    for after in np.flatnonzero(schedule.leads_to[stage]).tolist():
        if later[copy := after * schedule.count + option]:
            later = toggled(later, copy)
    if (without := objection(later)) is None:
        return None
    return f"Any later, {clause}." + f" Without it, {without}." * (without != clause)
