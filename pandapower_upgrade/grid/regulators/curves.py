"""Piecewise-linear functions that may jump: the curves of inverters, and the edges of their areas."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from pandapower.control.controller.DERController import PQVAreas as areas

from pandapower_upgrade.arrays import Floats, Ints, starts
from pandapower_upgrade.grid.regulators.reading import NotCompiled

NO_CURVE = -1
X, BELOW, AT, ABOVE = range(4)  # the columns of a point: where it is, and the value just below, at and just above it

_BY_POWER = (areas.PQAreaPOLYGON, areas.PQArea4105, areas.PQArea4110, areas.PQArea4120, areas.PQArea4130)
_POLYGONS_BY_VOLTAGE = (areas.QVAreaPOLYGON, areas.QVArea4105, areas.QVArea4110)
_UNKNOWN = "has an area that is none of pandapower's own"


class Curves:
    """Collects curves, and numbers them. Each is flat outside its points."""

    def __init__(self) -> None:
        self.points: list[Floats] = []
        self._known: dict[Any, int] = {}

    def packed(self) -> tuple[Ints, Floats]:
        """Where each curve's points begin, and all points."""
        return starts([len(points) for points in self.points]), np.concatenate([np.zeros((0, 4)), *self.points])

    def through(self, x: Any, y: Any) -> int:
        x, y = np.asarray(x, dtype=float), np.asarray(y, dtype=float)
        if x.ndim != 1 or x.shape != y.shape or not len(x) or (np.diff(x) < 0).any() or not np.isfinite(x + y).all():
            raise NotCompiled("has a curve whose points are not in rising order")
        if (key := (x.tobytes(), y.tobytes())) not in self._known:
            self._known[key] = len(self.points)
            self.points.append(np.column_stack([x, y, y, y]))
        return self._known[key]

    def area(self, area: Any) -> tuple[int, int]:
        """The least Q by P, and the least Q by voltage. The curve after each is the most Q."""
        if area is None:
            return NO_CURVE, NO_CURVE
        if type(area).__module__ != areas.__name__:
            raise NotCompiled(_UNKNOWN)
        if isinstance(area, areas.BasePQVArea):
            return self.area(area.pq_area)[0], self.area(area.qv_area)[1]
        by_power = type(area) in (*_BY_POWER, areas.PQAreaSTATCOM)
        numbers = [np.asarray(value).tobytes() for name, value in vars(area).items() if name != "polygon"]
        if (key := (type(area), *numbers)) not in self._known:
            edges = _edges(area, _corners(area), by_power)
            self._known[key] = len(self.points)
            self.points += edges
        return (self._known[key], NO_CURVE) if by_power else (NO_CURVE, self._known[key])


def _corners(area: Any) -> Floats:
    """Where the edges of an area may bend or jump."""
    kind = type(area)
    if np.abs(getattr(area, "q_points_pu", 0)).max() > 1:
        raise NotCompiled("has an area that reaches beyond its rating")
    if kind is areas.PQAreaSTATCOM:
        return np.zeros(1)
    if kind in _BY_POWER and getattr(area, "min_q_pu", -1) <= -0.1:
        return np.unique(np.asarray(area.p_points_pu, dtype=float))
    if kind in _POLYGONS_BY_VOLTAGE:
        return np.unique(np.asarray(area.vm_points_pu, dtype=float))
    if kind is areas.QVArea4120:
        low, high, width = area.min_vm_pu, area.max_vm_pu, area.delta_vm_pu
        return np.unique([low, low + width, high - width, high])
    if kind is areas.QVArea4130:
        return np.union1d(area.min_vm_points_pu, area.max_vm_points_pu)
    raise NotCompiled(_UNKNOWN)


def _edges(area: Any, corners: Floats, by_power: bool) -> list[Floats]:
    """The lower and the upper edge, from the area's own answers at its corners and at two points between them."""
    ends = np.concatenate([[corners[0] - 1e-3], corners, [corners[-1] + 1e-3]])
    near, far = ends[:-1] + np.diff(ends) / 3, ends[1:] - np.diff(ends) / 3
    asked = pd.Series(np.concatenate([corners, near, far]))
    try:
        answers = np.asarray(area.q_flexibility(asked, None) if by_power else area.q_flexibility(None, asked), float)
        at, first, second = np.split(answers.reshape(len(asked), 2), [len(corners), len(corners) + len(near)])
    except (ValueError, NotImplementedError, AssertionError):
        raise NotCompiled("has an area that is not one range of Q everywhere") from None
    if (answers[:, 0] > answers[:, 1]).any():
        raise NotCompiled("has an area that is not one range of Q everywhere")
    below, above = (2 * second - first)[:-1], (2 * first - second)[1:]
    return [np.column_stack([corners, below[:, side], at[:, side], above[:, side]]) for side in (0, 1)]
