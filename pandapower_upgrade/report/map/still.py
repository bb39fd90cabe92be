"""The map as a matplotlib figure, with the views side by side."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pandapower_upgrade.arrays import Floats
from pandapower_upgrade.report import style
from pandapower_upgrade.report.layout import Places, middle
from pandapower_upgrade.report.map.views import BUS, STROKES, MapView, Pen

MAX_NUMBERED, MAX_NUMBERED_WHEN_LARGE = 12, 60
MANY_BUSES = 1000
MAX_ABREAST = 2


def is_crowded(view: MapView) -> bool:
    """Whether its measures need a map of their own."""
    return len(view.measures) > MAX_NUMBERED or (bool(view.measures) and len(view.net.bus) > MANY_BUSES)


def draw_map(views: Sequence[MapView], *, large: bool = False) -> Figure:
    places, abreast = views[0].places, min(len(views), MAX_ABREAST)
    width, height = np.ptp(places.points, axis=0) + 1e-12
    inches = np.clip(style.WIDTH / abreast * height / width + 0.9, 3.2, 9.0 if large else 4.8 if abreast > 1 else 6.0)
    rows = -(-len(views) // abreast)
    figure, axes = style.panels(abreast, inches * rows, rows, sharex=True, sharey=True)
    for axis in axes:
        axis.set_axis_off()
    for axis, view in zip(axes, views, strict=False):
        axis.set_aspect("equal")
        axis.margins(0.06)
        style.title(axis, view.title)
        for pen, elements in view.marked.items():
            if pen != BUS or len(elements) <= MANY_BUSES:
                _draw(axis, pen, [view.path(element) for element in elements], len(view.net.bus))
        if view.remark:
            axis.text(0, 0, view.remark, va="top", fontsize=9, color=style.RED, transform=axis.transAxes)
        if 0 < len(view.measures) <= (MAX_NUMBERED_WHEN_LARGE if large else MAX_NUMBERED):
            anchors = np.array([middle(view.path(elements[0])) for elements in view.measures.values()])
            _number(axis, places, anchors, list(view.measures), 44 if large else 21)
    if places.generated:
        axes[abreast - 1].set_title("schematic layout", loc="right", fontsize=8, color=style.GREY)
    style.legend(figure)
    return figure


def _draw(axis: Any, pen: Pen, paths: list[Floats], buses: int) -> None:
    size = float(np.clip(45 / np.sqrt(buses), 1.6, 6))
    thin, bold = {"linewidth": min(size / 3.5, 1.1)}, {"linewidth": min(1.1 * size, 3.2), "zorder": 3}
    solid = {"markersize": 1.5 + 1.3 * size, "markeredgewidth": 0, "zorder": 4}
    ring = {"markersize": 6 + 1.6 * size, "markerfacecolor": "none", "markeredgewidth": min(size, 2.2), "zorder": 6}
    looks: dict[str, dict[str, Any]] = {
        "line": thin,
        "dotted": thin | {"linestyle": ":"},
        "bold": bold,
        "dashed": bold | {"linestyle": (0, (2, 1))},
        "dot": {"marker": "o", "markersize": size / 2},
        "square": {"marker": "s", "markersize": 6, "zorder": 5},
        "disc": {"marker": "o", **solid},
        "up": {"marker": "^", **solid},
        "down": {"marker": "v", **solid},
        "cross": {"marker": "X", **solid},
        "ring": {"marker": "o", **ring},
        "diamond": {"marker": "D", **ring},
    }
    look = looks[pen.symbol] | {"color": pen.colour, "label": pen.label or "_"}
    if pen.symbol in STROKES:
        style.strokes(axis, paths, **look)
    else:
        axis.plot(*np.unique([middle(path) for path in paths], axis=0).T, linestyle="", **look)


def _number(axis: Any, places: Places, anchors: Floats, numbered: list[int], across: int) -> None:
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
