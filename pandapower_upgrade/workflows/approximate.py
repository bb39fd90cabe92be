"""Plans from approximate models: one mixed-integer linear programme, and then the AC check."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from pandapower_upgrade.arrays import Bools
from pandapower_upgrade.formulations.dc import Dc
from pandapower_upgrade.formulations.linear import HalfDdp
from pandapower_upgrade.formulations.piecewise import BINARY, PiecewiseIv
from pandapower_upgrade.formulations.solve import Formulation
from pandapower_upgrade.goals.total_cost import TotalCost
from pandapower_upgrade.proofs.central import Central
from pandapower_upgrade.results.conclusion import limits_hold
from pandapower_upgrade.search.goal import key
from pandapower_upgrade.search.master import Master
from pandapower_upgrade.search.tuning import Tuning
from pandapower_upgrade.solvers import highs
from pandapower_upgrade.solvers.linearised import linearised
from pandapower_upgrade.wording import amount
from pandapower_upgrade.workflows.solving import Solved, solve

NAMES = {"dc": "DC model", "pwl": "piecewise-linear model", "ddp": "½DDP model"}
MODEL_SHARE = 0.9  # of the time; the rest is for the AC check


def approximate(goal: TotalCost, model: str, segments: int) -> Solved:
    """The model's choice at its true cost, if it has one. There is no bound."""
    selected, claimed, finished, name = None, None, False, NAMES[model]
    with goal.progress.catching_interrupts():
        selected, claimed, finished = _solve(goal, goal.state()[0], model, segments)
        if selected is not None and not goal.test(selected) and goal.bound(selected) < np.inf:
            goal.lift(selected)
    solved = solve(goal, lambda _: [], Tuning(), explains=False)
    if selected is None or claimed is None:
        message = f"The {name} has no solution." if finished else f"The {name} was not solved in time."
    else:
        message = (
            f"The {name} picks this selection at {amount(claimed)}{'' if finished else ', the best found in time'}."
        )
        if goal.best is not None:
            message += f" {limits_hold(goal.study)}"
        elif key(selected) not in goal.tried:
            message = f"The {name} found a selection at {amount(claimed)}, but no time was left for the AC check."
        else:
            message += f" It fails the AC check: {goal.objection(selected)}."
    message += " The model is an approximation, so it proves nothing about other selections."
    return solved._replace(plan=replace(solved.plan, message=message, claimed_cost=claimed))


def _solve(goal: TotalCost, master: Master, model: str, segments: int) -> tuple[Bools | None, float | None, bool]:
    models: dict[str, Formulation] = {"dc": Dc, "pwl": partial(PiecewiseIv, segments=segments), "ddp": HalfDdp}
    programme = Central(goal.policy, master, partial(goal.operation.programme, models[model])).compile()
    linear, progress = linearised(programme), goal.progress
    integer = np.zeros(len(linear.cost), dtype=bool)
    for name, columns in programme.columns.items():
        integer[columns] |= name == "x" or name.endswith(BINARY)
    # HiGHS measures its gap without the constant costs, so it gets a tighter one.
    found = highs.solve_integer(
        linear,
        integer,
        gap=progress.gap / 10,
        time_limit_s=MODEL_SHARE * progress.remaining_s,
        interrupted=progress.poll,
    )
    if not found.points:
        return None, None, found.finished
    x = found.points[0][: len(programme.cost)]
    selected = x[programme.columns["x"][: len(goal.options)]] > 0.5
    return selected, programme.value(x) + goal.fixed_cost, found.finished
