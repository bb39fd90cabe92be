"""Voltages along the feeders, and duration curves."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from pandapower_upgrade.arrays import Floats, Ints
from pandapower_upgrade.grid.circuit import SLACK
from pandapower_upgrade.report import style
from pandapower_upgrade.report.survey import State, Survey
from pandapower_upgrade.tables.schema import numbers

NO_LENGTH_KM = 1e-9  # a sparse graph takes 0 for no edge
MAX_CURVE_POINTS = 600


def draw_voltages(survey: Survey) -> Figure:
    figure, axes = style.panels(len(survey.states), 3.8, sharex=True, sharey=True)
    buses = survey.study.monitors.buses
    for axis, (title, state) in zip(axes, survey.states.items(), strict=True):
        km, pairs = _feeders(survey, state)
        sides = [(state.upper, style.ORANGE, "highest of each bus"), (state.lower, style.BLUE, "lowest of each bus")]
        for side, colour, label in sides if state.solved.sum() > 1 else [(state.upper, style.BLUE, "voltage")]:
            points = np.stack([km, side.extreme[:buses]], axis=1)
            style.strokes(axis, points[pairs], color=colour, linewidth=1.2 if buses < 1000 else 0.5, label=label)
        for side in (state.upper, state.lower):
            broken = np.stack([km, side.value[:buses]])[:, side.broken[:buses]]
            if broken.size:
                axis.plot(*broken, ".", color=style.RED, markersize=5 if buses < 1000 else 2, label="beyond its limit")
            _limits(axis, side.limit[:buses])
        style.title(axis, title)
        axis.set_xlabel("Distance from the source (km)")
    axes[0].set_ylabel("Voltage (p.u.)")
    style.legend(figure)
    return figure


def _limits(axis: Any, limits: Floats) -> None:
    """The most common ones."""
    values, counts = np.unique(limits[(limits > 0.5) & np.isfinite(limits)].round(6), return_counts=True)
    for value in values[np.argsort(-counts)[:2]]:
        axis.axhline(value, color=style.RED, linestyle="--", linewidth=0.8, label="limit")


def _feeders(survey: Survey, state: State) -> tuple[Floats, Ints]:
    """Each bus's distance from a source along the lines, and the pairs of buses that a branch joins."""
    circuit = survey.study.variants[0].circuit(state.selected)
    branches, units = circuit.branches, circuit.units
    length = np.full(len(branches.row), NO_LENGTH_KM)
    length[branches.et == "line"] = numbers(survey.net.line.length_km)[branches.row[branches.et == "line"]]
    order = np.flatnonzero(branches.joins)[np.argsort(length[branches.joins])]
    ends = np.sort(np.stack([branches.from_node, branches.to_node], axis=1)[order], axis=1)
    ends, shortest = np.unique(ends, axis=0, return_index=True)
    graph = sparse.csr_matrix((length[order][shortest], tuple(ends.T)), shape=(circuit.size, circuit.size))
    km = dijkstra(graph, False, units.node[units.active & (units.role == SLACK)], min_only=True)
    bus_of_node = np.full(circuit.size, -1)
    bus_of_node[circuit.node_of_bus] = np.arange(len(circuit.node_of_bus))
    pairs = bus_of_node[ends]
    return np.where(np.isfinite(km), km, np.nan)[circuit.node_of_bus], pairs[(pairs >= 0).all(axis=1)]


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
