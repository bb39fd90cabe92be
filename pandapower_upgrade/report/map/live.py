"""The map in the browser: the views as data for `live.js`, and a picture for print and for viewers without scripts."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pandapower_upgrade.io.writing import printable
from pandapower_upgrade.report.map.still import draw_map, is_crowded
from pandapower_upgrade.report.map.views import Element, MapView
from pandapower_upgrade.report.markup import Html, picture, tag
from pandapower_upgrade.tables.rows import elements_of

STEPS = 2**22  # across the grid, to which coordinates are rounded: 25 mm in 100 km


def live_map(views: Sequence[MapView], measures: Mapping[int, Sequence[str]] | None = None) -> Html:
    """A button for each view, of which the last is shown first. `measures` has lines of text for their numbers."""
    shapes = _Shapes(views)
    data = {
        "views": [_view(view, shapes) for view in views],
        "measures": {number: list(map(printable, lines)) for number, lines in (measures or {}).items()},
        "shapes": shapes.found,
        "steps": STEPS,
        "schematic": views[0].places.generated,
    }
    text = json.dumps(data, separators=(",", ":")).replace("<", "\\u003c")  # so that no name can end the element
    stills = [picture(draw_map(views), "Map of the grid")]
    if is_crowded(views[-1]):
        stills.append(picture(draw_map(views[-1:], large=True), "Map of the measures"))
    return tag("div", tag("script", Html(text), type="application/json"), tag("div", *stills, css="still"), css="map")


class _Shapes:
    """Numbers the elements. Views share one unless it has moved."""

    def __init__(self, views: Sequence[MapView]) -> None:
        places = views[0].places
        everything = np.concatenate([places.points, *places.paths["line"]])
        self.corner, self.step = everything.min(axis=0), (np.ptp(everything, axis=0).max() or 1.0) / STEPS
        self.found: list[tuple[str, str, list[int]]] = []  # key, name, and x and y of each point in turn
        self._numbers: dict[tuple[Element, bytes], int] = {}
        self._labels: dict[str, list[tuple[Any, Any]]] = {}

    def number(self, view: MapView, element: Element) -> int:
        (et, row), path = element, view.path(element)
        number = self._numbers.setdefault((element, path.tobytes()), len(self.found))
        if number == len(self.found):
            if et not in self._labels:
                frame = view.net[et]
                self._labels[et] = list(
                    zip(elements_of(view.net, et), frame.get("name", [None] * len(frame)), strict=True)
                )
            index, name = self._labels[et][row]
            points = np.rint((path - self.corner) / self.step).astype(int).ravel().tolist()
            self.found.append((f"{et} {index}", "" if pd.isna(name) else printable(name), points))
        return number


def _view(view: MapView, shapes: _Shapes) -> dict[str, Any]:
    number = {element: shapes.number(view, element) for elements in view.marked.values() for element in elements}
    return {
        "title": printable(view.title),
        "remark": printable(view.remark),
        "layers": [pen._asdict() | {"shapes": [number[at] for at in marked]} for pen, marked in view.marked.items()],
        "texts": {number[at]: printable(text) for at, text in view.texts.items() if at in number},
        "measures": {key: [shapes.number(view, at) for at in elements] for key, elements in view.measures.items()},
    }
