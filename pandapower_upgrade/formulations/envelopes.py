"""Convex envelopes of squares, products and the sine."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pandapower_upgrade.arrays import Floats, Ints
from pandapower_upgrade.solvers.model import Model, apply, pick, times

ENVELOPE = "envelope"  # the group of all rows that rest on the ranges of variables


class Ranged(NamedTuple):
    """An affine expression, and the range that it lies in."""

    x: Any
    low: Floats
    high: Floats

    def take(self, rows: Ints) -> Ranged:
        return Ranged(apply(pick(rows, len(self.low)), self.x), self.low[rows], self.high[rows])

    def plus(self, other: Ranged, factor: float = 1.0) -> Ranged:
        low, high = (other.low, other.high) if factor > 0 else (other.high, other.low)
        return Ranged(self.x + factor * other.x, self.low + factor * low, self.high + factor * high)


def product_range(a: Ranged, b: Ranged) -> tuple[Floats, Floats]:
    corners = np.array([a.low * b.low, a.low * b.high, a.high * b.low, a.high * b.high])
    return corners.min(axis=0), corners.max(axis=0)


def enclose_square(model: Model, square: Any, root: Ranged) -> None:
    """Above the parabola, and below its chord."""
    model.product("square", square, np.ones(len(root.low)), [root.x])
    model.nonnegative(ENVELOPE, times(root.low + root.high, root.x) - root.low * root.high - square)


def enclose_product(model: Model, product: Any, a: Ranged, b: Ranged) -> None:
    """McCormick's four planes."""
    for sign, at_a, at_b in ((1, a.low, b.low), (1, a.high, b.high), (-1, a.low, b.high), (-1, a.high, b.low)):
        model.nonnegative(ENVELOPE, sign * (product - times(at_a, b.x) - times(at_b, a.x) + at_a * at_b))


def new_product(model: Model, name: str, a: Ranged, b: Ranged, scale: Any = 1.0) -> Ranged:
    low, high = product_range(a, b)
    product = model.variable(name, low, high, scale)
    enclose_product(model, product, a, b)
    return Ranged(product, low, high)


def new_sine(model: Model, angle: Any, reach: Floats) -> Ranged:
    """For angles within ±reach ≤ 90°: between the tangents at ±reach/2."""
    sine, half = model.bounded("sine", -np.sin(reach), np.sin(reach)), reach / 2
    for sign in (1, -1):
        model.nonnegative(ENVELOPE, sign * (times(np.cos(half), angle) - sine) + np.sin(half) - half * np.cos(half))
    return Ranged(sine, -np.sin(reach), np.sin(reach))
