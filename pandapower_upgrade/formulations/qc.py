"""The quadratic convex relaxation of Coffrin, Hijazi and Van Hentenryck."""

from __future__ import annotations

from itertools import product

import numpy as np

from pandapower_upgrade.formulations.envelopes import ENVELOPE, Ranged, new_sine
from pandapower_upgrade.formulations.polar_hull import RIGHT_ANGLE, WithAngles
from pandapower_upgrade.formulations.soc import scaled
from pandapower_upgrade.solvers.model import pick, times

CORNERS = np.array(list(product((False, True), repeat=3)))


class Qc(WithAngles):
    """Ties V_tail·conj(V_head) to magnitudes and angles, on the pairs whose angle is proved to span 180° at most.

    Each product of two magnitudes and a sine or cosine is a mix of its values at the corners of their box.
    """

    def strengthen(self) -> None:
        self._limit_currents()
        low, high = self.angle_ranges()
        if not len(pairs := np.flatnonzero(high - low <= 2 * RIGHT_ANGLE)):
            return
        low, high, model = low[pairs], high[pairs], self.model
        centre, reach, ones = (low + high) / 2, (high - low) / 2, np.ones(len(pairs))
        angle, (tail, head) = self.state_angles(pairs, centre, low, high), self.end_magnitudes(pairs)
        fall = model.variable("fall of cosine", 0 * ones, ones)  # as a share of the most that it can fall
        model.product("cosine", fall, ones, [times(1 / reach, angle.x)])
        cosine = Ranged(1 - times(1 - np.cos(reach), fall), np.cos(reach), ones)
        factors, magnitudes = (cosine, new_sine(model, angle.x, reach)), []
        for name, factor, value in zip(("cosine", "sine"), factors, self.turned_cross(pairs, centre), strict=True):
            mix = model.variable(f"corners of {name}", np.zeros(8 * len(pairs)), np.ones(8 * len(pairs)))
            model.nonnegative("corners", mix)
            total = pick(np.repeat(np.arange(len(pairs)), 8), len(pairs)).T.tocsr()
            at = [
                np.where(CORNERS[:, k], r.high[:, None], r.low[:, None]).ravel()
                for k, r in enumerate((tail, head, factor))
            ]
            model.zero("corners add up", total @ mix - 1)
            for weights, mixed in ((at[0], tail.x), (at[1], head.x), (at[2], factor.x), (np.prod(at, axis=0), value)):
                model.zero(f"mixed {ENVELOPE}", total.multiply(weights).tocsr() @ mix - mixed)
            magnitudes.append(total.multiply(at[0] * at[1]).tocsr() @ mix)
        model.zero(f"mixed {ENVELOPE}", magnitudes[0] - magnitudes[1])

    def _limit_currents(self) -> None:
        """A limit on the apparent power also limits the current, which the cone alone does not know."""
        branches, rows = self.circuit.branches, self.lifting.plain
        rows = rows[branches.by_power[rows]]
        most = np.maximum(self.ranges.current[rows], 1e-2 * self.ranges.power).ravel()
        current = self.lifting.squared_current((2 * rows[:, None] + np.arange(2)).ravel())
        self.model.nonnegative(ENVELOPE, 1 - self.of(scaled(most**-2, current)))
