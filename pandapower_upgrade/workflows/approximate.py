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
from pandapower_upgrade.goals.selections import Selections
from pandapower_upgrade.proofs.central import Central
from pandapower_upgrade.results import outcome
from pandapower_upgrade.results.plan import Plan
from pandapower_upgrade.results.summary import amount
from pandapower_upgrade.search.master import Master
from pandapower_upgrade.search.rules import Rules
from pandapower_upgrade.solvers import highs
from pandapower_upgrade.solvers.linearised import linearised
from pandapower_upgrade.workflows.least_total import conclude, failure

NAMES = {"dc": "DC model", "pwl": "piecewise-linear model", "ddp": "½DDP model"}
MODEL_SHARE = 0.9  # of the time; the rest is for the AC check


def approximate(selections: Selections, master: Master, rules: Rules, model: str, segments: int) -> tuple[Plan, Bools]:
    """The model's choice at its true cost, if it has one. There is no bound."""
    claimed, finished, record, name = None, False, None, NAMES[model]
    with selections.progress.catching_interrupts():
        selected, claimed, finished = _solve(selections, master, model, segments)
        if selected is not None:
            record = selections.price(selected)
            if record.cost == np.inf and record.bound < np.inf:
                selections.lift(record)
    plan, selected, _ = conclude(selections, rules, None)
    if claimed is None:
        message = f"The {name} has no solution." if finished else f"The {name} was not solved in time."
    else:
        message = (
            f"The {name} picks this selection at {amount(claimed)}{'' if finished else ', the best found in time'}."
        )
        if plan.cost is not None:
            message += f" {outcome.limits_hold(selections.study)}"
        elif record is None:
            message = f"The {name} found a selection at {amount(claimed)}, but no time was left for the AC check."
        else:
            message += f" It fails the AC check: {failure(selections, record)}."
    message += " The model is an approximation, so it proves nothing about other selections."
    return replace(plan, message=message, claimed_cost=claimed), selected


def _solve(
    selections: Selections, master: Master, model: str, segments: int
) -> tuple[Bools | None, float | None, bool]:
    models: dict[str, Formulation] = {"dc": Dc, "pwl": partial(PiecewiseIv, segments=segments), "ddp": HalfDdp}
    programme = Central(selections.policy, master, partial(selections.operation.programme, models[model])).compile()
    linear, progress = linearised(programme), selections.progress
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
    selected = x[programme.columns["x"][: len(selections.study.options)]] > 0.5
    return selected, programme.value(x) + selections.fixed_cost, found.finished
