"""The Y-matrix on a fixed pattern: assembly, the update for one option, and its LU factors."""

from __future__ import annotations

import numpy as np

from pandapower_upgrade.arrays import Bools, Complexes, Ints
from pandapower_upgrade.kernels.compiling import kernel
from pandapower_upgrade.kernels.pattern import Pattern


def assemble(pattern: Pattern, slots: Ints, y: Complexes, states: Ints, shunt: Complexes) -> Complexes:
    """The Y-matrix with each branch in the given state. `shunt` is by pivot."""
    matrix = np.zeros(len(shunt) + 2 * len(pattern.later), dtype=np.complex128)
    matrix[: len(shunt)] = shunt
    _add_branches(matrix, slots, y, states)
    return matrix


@kernel
def _add_branches(matrix: Complexes, slots: Ints, y: Complexes, states: Ints) -> None:
    for state in states:
        for corner in range(4):
            matrix[slots[state, corner]] += y[state, corner]


@kernel
def update(matrix: Complexes, slots: Ints, y: Complexes, old: int, new: int) -> None:
    """Change one branch from one state to another, in place."""
    for corner in range(4):
        matrix[slots[old, corner]] -= y[old, corner]
        matrix[slots[new, corner]] += y[new, corner]


def factorise(pattern: Pattern, matrix: Complexes, fixed: Bools) -> Complexes:
    """LU factors, with the rows of `fixed` pivots replaced by the identity's. The diagonal is stored inverted."""
    _factorise(pattern, lu := matrix.copy(), fixed)
    return lu


@kernel
def _factorise(pattern: Pattern, lu: Complexes, fixed: Bools) -> None:
    size, entries = len(fixed), len(pattern.later)
    for pivot in range(size):
        if fixed[pivot]:
            lu[pivot] = 1
        for entry in range(pattern.start[pivot], pattern.start[pivot + 1]):
            if fixed[pivot]:
                lu[size + entry] = 0
            if fixed[pattern.later[entry]]:
                lu[size + entries + entry] = 0
    for pivot in range(size):
        # numba raises on a complex division by zero; this way a singular matrix just gives NaN.
        lu[pivot] = np.conj(lu[pivot]) * (1 / (lu[pivot].real ** 2 + lu[pivot].imag ** 2))
        target = pattern.update_start[pivot]
        for row in range(pattern.start[pivot], pattern.start[pivot + 1]):
            lu[size + entries + row] *= lu[pivot]
            for column in range(pattern.start[pivot], pattern.start[pivot + 1]):
                lu[pattern.update[target]] -= lu[size + entries + row] * lu[size + column]
                target += 1
