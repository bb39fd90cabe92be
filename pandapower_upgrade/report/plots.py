"""The plots. Each returns a matplotlib figure, and none opens a window."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from pandapower import pandapowerNet

from pandapower_upgrade.errors import bad_argument
from pandapower_upgrade.report import style
from pandapower_upgrade.report.curves import draw_durations, draw_voltages
from pandapower_upgrade.report.map.still import draw_map
from pandapower_upgrade.report.map.views import views_of
from pandapower_upgrade.report.survey import survey
from pandapower_upgrade.results.plan import Plan
from pandapower_upgrade.wording import amount
from pandapower_upgrade.workflows.origin import minimises_losses


def plot_grid(net: pandapowerNet, plan: Plan | None = None, *, policy: Any = None) -> Figure:
    """The grid with the limits that break, and beside it the measures.

    Args:
        net: The net as it was planned, before `plan.apply`.
        plan: Without it, only the net as it is.
        policy: Pass it again if the plan was made with a policy object.

    Returns:
        A matplotlib figure. No window opens.

    Example:
        >>> pp.upgrade.plot_grid(net, plan).savefig("grid.png")
    """
    return draw_map(views_of(survey(net, plan, policy)))


def plot_voltages(net: pandapowerNet, plan: Plan | None = None, *, policy: Any = None) -> Figure:
    """The highest and lowest voltage of each bus along the feeders, before and after, in p.u. over km.

    Args:
        net: The net as it was planned, before `plan.apply`.
        plan: Without it, only the net as it is.
        policy: Pass it again if the plan was made with a policy object.

    Returns:
        A matplotlib figure. No window opens.

    Example:
        >>> pp.upgrade.plot_voltages(net, plan).savefig("voltages.png")
    """
    return draw_voltages(survey(net, plan, policy))


def plot_durations(net: pandapowerNet, plan: Plan | None = None, *, policy: Any = None) -> Figure:
    """Duration curves of the grid's extreme voltages in p.u. and its highest loading in per cent, before and after.

    Args:
        net: The net as it was planned, before `plan.apply`.
        plan: Without it, only the net as it is.
        policy: Pass it again if the plan was made with a policy object.

    Returns:
        A matplotlib figure. No window opens.

    Example:
        >>> pp.upgrade.plot_durations(net, plan).savefig("durations.png")
    """
    return draw_durations(survey(net, plan, policy))


def plot_history(result: Any) -> Figure:
    """The best cost and the proven bound over the seconds of a search.

    Args:
        result: A plan, or any other result with a `history`.

    Returns:
        A matplotlib figure. No window opens.

    Example:
        >>> pp.upgrade.plot_history(plan).savefig("history.png")
    """
    history = getattr(result, "history", None)
    if not isinstance(history, pd.DataFrame) or "time_s" not in history:
        raise bad_argument(
            "result", f"a {type(result).__name__} has no history", "Pass a plan, or another search's result"
        )
    figure, axis = _cost_axis("Time (s)")
    is_plan = isinstance(result, Plan)
    if is_plan and minimises_losses(result):
        axis.set_ylabel("Losses (kW)")
    curves = [
        ("cost", style.GREEN, "best plan" if is_plan else "best found"),
        ("lower_bound", style.BLUE, "proven bound"),
    ]
    for column, colour, label in curves:
        if history[column].notna().any():
            axis.step(history.time_s, history[column], ".-", where="post", color=colour, label=label)
    style.legend(figure)
    return figure


def plot_tradeoff(tradeoff: pd.DataFrame) -> Figure:
    """Cost against the curtailment allowed.

    Args:
        tradeoff: The table that `curtailment_tradeoff` returned.

    Returns:
        A matplotlib figure. No window opens.

    Example:
        >>> pp.upgrade.plot_tradeoff(pp.upgrade.curtailment_tradeoff(net, [0, 0.3])).savefig("tradeoff.png")
    """
    if not isinstance(tradeoff, pd.DataFrame) or not {"status", "cost", "lower_bound"} <= set(tradeoff):
        raise bad_argument("tradeoff", "is no such table", "Pass what pp.upgrade.curtailment_tradeoff returned")
    figure, axis = _cost_axis(f"Curtailment allowed (% of {curtailed(tradeoff)})")
    percent = 100 * tradeoff.index.to_numpy(float)
    axis.plot(percent, tradeoff.cost, "o-", color=style.GREEN, label="best plan", clip_on=False)
    axis.plot(percent, tradeoff.lower_bound.replace(np.inf, np.nan), ".--", color=style.BLUE, label="proven bound")
    for status, label in (("infeasible", "no plan exists"), ("unknown", "no plan found")):
        if len(at := percent[tradeoff.status == status]):
            marker = "x" if status == "infeasible" else "+"
            axis.plot(at, [0.96] * len(at), marker, color=style.RED, label=label, transform=axis.get_xaxis_transform())
    axis.set_ylim(bottom=0)
    style.legend(figure)
    return figure


def curtailed(tradeoff: pd.DataFrame) -> str:
    return "energy" if tradeoff.index.name == "max_energy_share" else "power"


def _cost_axis(label: str) -> tuple[Figure, Any]:
    figure, (axis,) = style.panels(1, 3.0)
    axis.set(xlabel=label, ylabel="Cost")
    axis.yaxis.set_major_formatter(lambda value, _: amount(value))
    return figure, axis
