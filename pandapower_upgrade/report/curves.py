"""Voltages along the feeders, and duration curves."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pandapower_upgrade.arrays import Floats, Ints
from pandapower_upgrade.report import style
from pandapower_upgrade.report.feeders import Ways
from pandapower_upgrade.report.survey import GridState, Survey
from pandapower_upgrade.tables.schema import numbers

MAX_CURVE_POINTS, MAX_LEVELS = 600, 4


def draw_voltages(survey: Survey) -> Figure:
    """A row of panels for each voltage level that has lines."""
    net, columns = survey.net, len(survey.states)
    kv = numbers(net.bus.vn_kv)
    with_lines = np.unique(kv[net.bus.index.get_indexer(net.line.from_bus)])[::-1][-MAX_LEVELS:]
    levels = [(f", {level:g} kV", kv == level) for level in with_lines]
    levels = levels if len(levels) > 1 else [("", np.ones(len(kv), dtype=bool))]
    figure, axes = style.panels(columns, 0.7 + 3 * len(levels), len(levels), sharex="row", sharey="row")
    for column, (title, state) in enumerate(survey.states.items()):
        ways = Ways(survey, state, by_level=len(levels) > 1)
        for axis, (level, members) in zip(axes[column::columns], levels, strict=True):
            _draw_profile(axis, state, ways.km, ways.pairs[members[ways.pairs].all(axis=1)], np.flatnonzero(members))
            style.title(axis, title + level)
            axis.set(xlabel="Distance from the infeed (km)", ylabel="" if column else "Voltage (p.u.)")
    style.legend(figure)
    return figure


def _draw_profile(axis: Any, state: GridState, km: Floats, pairs: Ints, buses: Ints) -> None:
    sides = [(state.upper, style.ORANGE, "highest of each bus"), (state.lower, style.BLUE, "lowest of each bus")]
    for side, colour, label in sides if state.solved.sum() > 1 else [(state.upper, style.BLUE, "voltage")]:
        points = np.stack([km, side.extreme[: len(km)]], axis=1)
        style.strokes(axis, points[pairs], color=colour, linewidth=1.2 if len(buses) < 1000 else 0.5, label=label)
    for side in (state.upper, state.lower):
        if len(broken := buses[side.broken[buses]]):
            size = 5 if len(buses) < 1000 else 1.5
            axis.plot(km[broken], side.value[broken], ".", color=style.RED, markersize=size, label="beyond its limit")
        _limits(axis, side.limit[buses])
    if not state.solved.any():
        axis.text(0.5, 0.5, "no operating point", ha="center", color=style.RED, transform=axis.transAxes)


def _limits(axis: Any, limits: Floats) -> None:
    """The one that most elements have."""
    values, counts = np.unique(limits[(limits > 0.5) & np.isfinite(limits)].round(6), return_counts=True)
    if len(values):
        axis.axhline(values[counts.argmax()], color=style.RED, linestyle="--", linewidth=0.8, label="usual limit")


def draw_durations(survey: Survey) -> Figure:
    figure, axes = style.panels(3, 3.3)
    weights, buses, last = survey.study.scenarios.weights, survey.study.monitors.buses, survey.after or survey.before
    weights = weights if weights.sum() else np.ones(len(weights))
    for (title, state), colour in zip(survey.states.items(), (style.GREY, style.GREEN), strict=False):
        curves = [(state.highest_vm, -1), (state.lowest_vm, 1), (100 * state.highest_loading, -1)]
        for axis, (values, sign) in zip(axes, curves, strict=True):
            order = np.argsort(sign * values)
            share = 100 * np.r_[0, np.cumsum(weights[order])] / weights.sum()
            # Dense at the start, where the worst hours are.
            shown = np.unique(np.rint(np.linspace(0, 1, MAX_CURVE_POINTS) ** 2 * len(order)).astype(int))
            heights = values[order[np.minimum(shown, len(order) - 1)]]
            axis.step(share[shown], heights, where="post", color=colour, linewidth=1.8, label=title)
    limits = (last.upper.limit[:buses], last.lower.limit[:buses], 100 * last.upper.limit[buses:])
    titles = ("Highest voltage (p.u.)", "Lowest voltage (p.u.)", "Highest loading (%)")
    for axis, limit, title in zip(axes, limits, titles, strict=True):
        _limits(axis, limit)
        style.title(axis, title)
        axis.set_xlabel("Share of scenarios, by weight (%)")
    style.legend(figure)
    return figure
