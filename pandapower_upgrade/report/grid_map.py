"""The map: where limits break, and what is built."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pandapower_upgrade.arrays import Bools, Floats
from pandapower_upgrade.grid.monitors import TABLES
from pandapower_upgrade.report import style
from pandapower_upgrade.report.layout import Layout, layout
from pandapower_upgrade.report.survey import State, Survey
from pandapower_upgrade.results.summary import counted
from pandapower_upgrade.tables.schema import numbers

MAX_NUMBERED, MAX_NUMBERED_WHEN_LARGE = 12, 60
TRANSFORMERS = ("trafo", "trafo3w")


def is_crowded(survey: Survey) -> bool:
    """Whether the measures need a map of their own."""
    count = 0 if survey.plan is None else len(survey.plan.selected)
    return count > MAX_NUMBERED or (count > 0 and len(survey.net.bus) > 1000)


def draw_map(survey: Survey, *, large: bool = False) -> Figure:
    """`large` shows the last state alone."""
    places, states = layout(survey.net), dict(list(survey.states.items())[-1 if large else 0 :])
    width, height = np.ptp(places.points, axis=0) + 1e-12
    inches = np.clip(
        style.WIDTH / len(states) * height / width + 0.9, 3.2, 9.0 if large else 4.8 if len(states) > 1 else 6.0
    )
    figure, axes = style.panels(len(states), inches, sharex=True, sharey=True)
    for axis, (title, state) in zip(axes, states.items(), strict=True):
        axis.set_axis_off()
        axis.set_aspect("equal")
        axis.margins(0.06)
        style.title(axis, title)
        _draw_grid(axis, survey, places)
        _draw_violations(axis, survey, places, state)
        if unsolved := int((~state.solved).sum()):  # these leave no marks, and must not look sound
            remark = f"No operating point in {counted(unsolved, 'scenario')}"
            axis.text(0, 0, remark, va="top", fontsize=9, color=style.RED, transform=axis.transAxes)
        if state is survey.after:
            _draw_measures(axis, survey, places, state.selected, large)
    if places.generated:
        axes[-1].set_title("schematic layout", loc="right", fontsize=8, color=style.GREY)
    style.legend(figure)
    return figure


def _size(survey: Survey) -> float:
    return float(np.clip(45 / np.sqrt(len(survey.net.bus)), 1.6, 6))


def _marks(axis: Any, points: Any, marker: str, size: float, colour: str, label: str, **more: Any) -> None:
    if len(points):
        points = np.unique(points, axis=0)
        axis.plot(*points.T, linestyle="", marker=marker, markersize=size, color=colour, label=label, **more)


def _middle(path: Floats) -> Floats:
    return (path[(len(path) - 1) // 2] + path[len(path) // 2]) / 2


def _draw_grid(axis: Any, survey: Survey, places: Layout) -> None:
    net, size = survey.net, _size(survey)
    for et, paths in places.paths.items():
        live = numbers(net[et]["closed" if et == "switch" else "in_service"]) == 1
        for wanted, dashes in ((live, "-"), (~live, ":")):
            chosen = (paths[row] for row in np.flatnonzero(wanted) if np.ptp(paths[row], axis=0).any())
            style.strokes(axis, chosen, color=style.GREY, linewidth=min(size / 3.5, 1.1), linestyle=dashes)
    if len(net.bus) <= 1000:
        _marks(axis, places.points, "o", size / 2, style.GREY, "_bus")
    sources = net.bus.index.get_indexer(net.ext_grid.bus[numbers(net.ext_grid.in_service) == 1])
    _marks(axis, places.points[sources], "s", 6, style.INK, "external grid", zorder=5)


def _draw_violations(axis: Any, survey: Survey, places: Layout, state: State) -> None:
    monitors, size = survey.study.monitors, _size(survey)
    for broken, marker, colour, label in (
        (state.upper.broken[: monitors.buses], "^", style.ORANGE, "voltage too high"),
        (state.lower.broken[: monitors.buses], "v", style.PURPLE, "voltage too low"),
        (state.cut_off, "X", style.INK, "not supplied"),
    ):
        _marks(axis, places.points[broken], marker, 1.5 + 1.3 * size, colour, label, zorder=4, markeredgewidth=0)
    for et in TABLES[1:]:
        first = monitors.first[et]
        rows = np.flatnonzero(state.upper.broken[first : first + len(survey.net[et])])
        _highlight(axis, et, [places.paths[et][row] for row in rows], style.RED, "overloaded", size)


def _highlight(axis: Any, et: str, paths: list[Floats], colour: str, word: str, size: float) -> None:
    if et in ("line", "line_dc"):
        style.strokes(axis, paths, color=colour, linewidth=min(1.1 * size, 3.2), label=f"line {word}", zorder=3)
        return
    label = f"{'transformer' if et in TRANSFORMERS else 'other element'} {word}"
    ring = {"markerfacecolor": "none", "markeredgewidth": min(size, 2.2), "zorder": 6}
    _marks(
        axis,
        [_middle(path) for path in paths],
        "o" if et in TRANSFORMERS else "D",
        6 + 1.6 * size,
        colour,
        label,
        **ring,
    )


def _draw_measures(axis: Any, survey: Survey, places: Layout, selected: Bools, large: bool) -> None:
    options, net = survey.study.options, survey.net
    edits = options.edits_of(selected)
    paths = [places.path(net, edit.et, edit.row) for edit in edits]
    for et in dict.fromkeys(edit.et for edit in edits):
        mine = [path for path, edit in zip(paths, edits, strict=True) if edit.et == et]
        _highlight(axis, et, mine, style.GREEN, "switched" if survey.switching else "upgraded", _size(survey))
    if survey.plan is not None and len(survey.plan.selected) <= (MAX_NUMBERED_WHEN_LARGE if large else MAX_NUMBERED):
        numbered = [survey.plan.selected.index.get_loc(options.index[edit.option]) + 1 for edit in edits]
        _number(axis, places, np.array([_middle(path) for path in paths]), numbered, 44 if large else 21)


def _number(axis: Any, places: Layout, anchors: Floats, numbered: list[int], across: int) -> None:
    """Each number goes to the nearest spot that is clear of the others, and of the grid if it can be."""
    unit = max(np.ptp(places.points, axis=0).max(), 1e-9) / across
    turns = np.exp(2j * np.pi * (np.arange(12) + 0.5) / 12)
    offsets = unit * np.concatenate([radius * turns for radius in (1.1, 1.9, 2.7, 3.6)])
    spots, grid = list(anchors @ [1, 1j]), places.points[:: len(places.points) // 1000 + 1] @ [1, 1j]
    for anchor, number in zip(anchors, numbered, strict=True):
        tried = complex(*anchor) + offsets
        crowding = sum(
            weight * np.maximum(reach - np.abs(tried[:, None] - others).min(axis=1) / unit, 0)
            for others, reach, weight in ((np.array(spots), 1.1, 20), (grid, 0.7, 3))
        )
        spots.append(spot := tried[np.argmin(crowding + np.abs(offsets) / unit)])
        axis.update_datalim([(spot.real, spot.imag)])
        axis.annotate(
            str(number),
            anchor,
            (spot.real, spot.imag),
            color="white",
            fontsize=7,
            fontweight="bold",
            ha="center",
            va="center",
            zorder=7,
            bbox={"boxstyle": "round,pad=0.22,rounding_size=0.6", "facecolor": style.GREEN, "linewidth": 0},
            arrowprops={"arrowstyle": "-", "color": style.GREEN, "linewidth": 0.6, "shrinkA": 0, "shrinkB": 0},
        )
