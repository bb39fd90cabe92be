"""Models P, R, T and E from chapter 2 of Zhao Yuan's thesis.

Each adds to the cone relaxation its own stand-in for vm_tail · vm_head · sin θ = X·P − R·Q, where θ is the angle
across a branch less its phase shift. All four assume that θ stays within ±90°.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from pandapower_upgrade.formulations.envelopes import (
    Ranged,
    enclose_product,
    enclose_square,
    new_product,
    new_sine,
    product_range,
)
from pandapower_upgrade.formulations.polar_hull import NARROWEST, RIGHT_ANGLE, WithAngles


class _BranchFlow(WithAngles):
    is_relaxation = False

    def strengthen(self) -> None:
        if len(self.lifting.states):
            raise ValueError("Models P, R, T and E need one state for each branch.")
        pairs, shift = np.arange(len(self.pairs.row)), self.angles.shift[self.pairs.row]
        low, high = self.angle_ranges()
        self.assumed = self.pairs.row[np.maximum(high - shift, shift - low) > RIGHT_ANGLE]  # branches with no proof
        if len(pairs):
            low = np.clip(low, shift - RIGHT_ANGLE, shift + RIGHT_ANGLE - NARROWEST)
            angle = self.state_angles(pairs, shift, low, np.clip(high, low + NARROWEST, shift + RIGHT_ANGLE))
            self.tie(self.turned_cross(pairs, shift)[1], angle)

    def tie(self, flow: Any, angle: Ranged) -> None:
        raise NotImplementedError

    def magnitudes(self) -> tuple[Ranged, Ranged]:
        return self.end_magnitudes(np.arange(len(self.pairs.row)))

    def square(self, name: str, root: Ranged) -> Ranged:
        low, high = np.clip(0, root.low, root.high) ** 2, np.maximum(root.low**2, root.high**2)
        square = self.model.variable(name, low, high)
        enclose_square(self.model, square, root)
        return Ranged(square, low, high)

    def by_squares(self, name: str, a: Ranged, b: Ranged) -> Ranged:
        """a·b = ((a + b)² − (a − b)²) / 4, with each square relaxed."""
        total, difference = self.square(f"{name} sum", a.plus(b)), self.square(f"{name} difference", a.plus(b, -1))
        return Ranged((total.x - difference.x) / 4, *product_range(a, b))


class ModelP(_BranchFlow):
    """Takes the magnitudes as 1, and sin θ as θ."""

    def tie(self, flow: Any, angle: Ranged) -> None:
        self.model.zero("angle law", flow - angle.x)


class ModelR(_BranchFlow):
    """Takes sin θ as θ, and relaxes the products by differences of squares."""

    def tie(self, flow: Any, angle: Ranged) -> None:
        product = self.by_squares("flow", self.by_squares("magnitudes", *self.magnitudes()), self.sine(angle))
        self.model.zero("angle law", flow - product.x)

    def sine(self, angle: Ranged) -> Ranged:
        return angle


class ModelT(ModelR):
    """Model R with the sine's Taylor series to the fifth order."""

    def sine(self, angle: Ranged) -> Ranged:
        second = self.square("angle squared", angle)
        third = self.by_squares("angle cubed", angle, second)
        return angle.plus(third, -1 / 6).plus(self.by_squares("angle to the fifth", second, third), 1 / 120)


class ModelE(_BranchFlow):
    """Envelopes of the sine and of both products: a relaxation, if every θ is proved to stay within ±90°."""

    def strengthen(self) -> None:
        super().strengthen()
        self.is_relaxation = not len(self.assumed)

    def tie(self, flow: Any, angle: Ranged) -> None:
        sine = new_sine(self.model, angle.x, np.maximum(angle.high, -angle.low))
        enclose_product(self.model, flow, new_product(self.model, "magnitudes", *self.magnitudes()), sine)
