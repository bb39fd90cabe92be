"""A conic programme as a linear one, so that HiGHS can branch on it."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pandapower_upgrade.errors import Finding, UnsupportedError
from pandapower_upgrade.solvers import highs
from pandapower_upgrade.solvers.conic import ConicProgramme
from pandapower_upgrade.solvers.model import pick

SIDES = 32  # of the polygon around a circle, which it exceeds by 0.5 % at most
TANGENTS = 64  # to each parabola, evenly over its variable's box


def linearised(programme: ConicProgramme) -> highs.Programme:
    """The cones must be circles. The boxes become bounds, and each quadratic cost gets a column, after the others."""
    cones, matrix, rhs = programme.cones, programme.matrix.tocsr(), programme.rhs
    if len(cones.psd) or (cones.second_order != 3).any():
        problem, remedy = "has no linear model of this net's converters", "Use the exact method"
        raise UnsupportedError([Finding("the approximation", (), None, problem, remedy)])
    first, turns = cones.zero + cones.nonnegative, np.linspace(0, 2 * np.pi, SIDES, endpoint=False)
    sides = sparse.csr_matrix(np.column_stack([np.ones(SIDES), np.cos(turns), np.sin(turns)]))
    polygons = sparse.block_diag([sparse.eye(first), *[sides] * len(cones.second_order)], format="csr")
    curved = np.flatnonzero(programme.curvature)
    at = np.linspace(programme.lower[curved], programme.upper[curved], TANGENTS, axis=1).ravel()
    owner = np.repeat(np.arange(len(curved)), TANGENTS)
    tangents = [pick(curved[owner], matrix.shape[1], at), -pick(owner, len(curved))]
    upper = np.append(polygons @ rhs, at**2 / 2)
    return highs.Programme(
        np.append(programme.cost, programme.curvature[curved]),
        sparse.bmat([[polygons @ matrix, None], tangents], format="csr"),
        np.where(np.arange(len(upper)) < cones.zero, upper, -np.inf),
        upper,
        np.append(programme.lower, np.zeros(len(curved))),
        np.append(programme.upper, np.full(len(curved), np.inf)),
    )
