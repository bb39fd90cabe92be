"""The look that all plots share. The colours stay apart for colour-blind readers."""

from __future__ import annotations

import io
from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pandapower_upgrade.arrays import Floats

INK, GREY, LIGHT = "#1d2733", "#8794a1", "#e3e8ed"
RED, ORANGE, BLUE, GREEN, PURPLE = "#cc3311", "#ee9911", "#1f6fb5", "#00805f", "#aa3377"
WIDTH = 10  # inches


class Picture(Figure):
    """A figure that pyplot does not keep alive, and that a notebook still shows."""

    def _repr_png_(self) -> bytes:
        self.savefig(content := io.BytesIO(), format="png", dpi=100)
        return content.getvalue()


def panels(count: int, height: float, rows: int = 1, **sharing: Any) -> tuple[Figure, list[Any]]:
    figure = Picture(figsize=(WIDTH, height), layout="constrained")
    axes = list(figure.subplots(rows, count, squeeze=False, **sharing).flat)
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
        axis.spines[["left", "bottom"]].set_color(GREY)
        axis.tick_params(color=GREY, labelcolor=INK, labelsize=9)
        axis.grid(color=LIGHT, linewidth=0.7)
        axis.set_axisbelow(True)
    return figure, axes


def title(axis: Any, text: str) -> None:
    axis.set_title(text, loc="left", fontsize=11, fontweight="bold", color=INK, parse_math=False)


def legend(figure: Figure) -> None:
    """One below all panels, with each label once."""
    pairs = (zip(*axis.get_legend_handles_labels(), strict=True) for axis in figure.axes)
    if handles := {label: handle for pair in pairs for handle, label in pair}:
        columns = len(handles) if len(handles) <= 5 else 4
        figure.legend(handles.values(), handles, loc="outside lower center", ncols=columns, frameon=False, fontsize=9)


def strokes(axis: Any, paths: Iterable[Floats], **style: Any) -> None:
    """Many paths as one line with gaps, which keeps a drawing of thousands of buses small."""
    gap = np.full((1, 2), np.nan)
    if parts := [part for path in paths for part in (path, gap)]:
        axis.plot(*np.concatenate(parts).T, solid_capstyle="round", **style)
