"""The power flow for fixed injections, batched over scenarios.

Each iteration turns the powers into currents and solves Y·V = I with factors that all scenarios share. On a tree the
two triangular solves are the backward and the forward sweep. Scenarios are the innermost, contiguous axis, so the
compiler gives each a lane of a vector register.
"""

from __future__ import annotations

import numpy as np

from pandapower_upgrade.arrays import Bools, Complexes, Floats, Ints
from pandapower_upgrade.kernels.compiling import kernel
from pandapower_upgrade.kernels.pattern import Pattern

LANES = 64  # scenarios per block: a block of a few hundred nodes stays in the processor's cache
STEP_TOLERANCE_PU = 3e-8  # on the length of the last step; the error left is a small part of that


@kernel
def add_series(total: Floats, target: Ints, coefficient: Floats, series: Ints, values: Floats) -> None:
    """Add each term's coefficient, times its series, to its row of `total`."""
    for term in range(len(target)):
        factor = coefficient[term]
        if factor != 0:
            into, source = total[target[term]], values[series[term]]
            for lane in range(len(into)):
                into[lane] += factor * source[lane]


@kernel
def _subtract_product(re: Floats, im: Floats, factor: complex, other_re: Floats, other_im: Floats) -> None:
    a, b = factor.real, factor.imag
    for lane in range(len(re)):
        x, y = other_re[lane], other_im[lane]
        re[lane] -= a * x - b * y
        im[lane] -= a * y + b * x


@kernel
def _solve(pattern: Pattern, lu: Complexes, new: Floats, voltage: Floats, step: Floats) -> None:
    """Turn the currents in `new` into voltages, store them, and add up how far they moved."""
    size, entries = new.shape[1], len(pattern.later)
    for pivot in range(size):
        for entry in range(pattern.start[pivot], pattern.start[pivot + 1]):
            other = pattern.later[entry]
            _subtract_product(new[0, other], new[1, other], lu[size + entries + entry], new[0, pivot], new[1, pivot])
    for pivot in range(size - 1, -1, -1):
        re, im, v_re, v_im = new[0, pivot], new[1, pivot], voltage[0, pivot], voltage[1, pivot]
        for entry in range(pattern.start[pivot], pattern.start[pivot + 1]):
            other = pattern.later[entry]
            _subtract_product(re, im, lu[size + entry], voltage[0, other], voltage[1, other])
        a, b = lu[pivot].real, lu[pivot].imag
        for lane in range(len(step)):
            x, y = a * re[lane] - b * im[lane], a * im[lane] + b * re[lane]
            step[lane] += (x - v_re[lane]) ** 2 + (y - v_im[lane]) ** 2
            v_re[lane], v_im[lane] = x, y


@kernel
def _currents(given: Floats, shares: Floats, fixed: Bools, voltage: Floats, new: Floats, no_load: bool) -> None:
    for pivot in range(len(fixed)):
        p, q, v_re, v_im = given[0, pivot], given[1, pivot], voltage[0, pivot], voltage[1, pivot]
        re, im = new[0, pivot], new[1, pivot]
        ci_p, cz_p, ci_q, cz_q = shares[pivot, 0], shares[pivot, 1], shares[pivot, 2], shares[pivot, 3]
        if fixed[pivot]:
            for lane in range(len(re)):
                re[lane], im[lane] = p[lane], q[lane]
        elif no_load:
            for lane in range(len(re)):
                re[lane], im[lane] = 0.0, 0.0
        elif ci_p == 0 and cz_p == 0 and ci_q == 0 and cz_q == 0:
            for lane in range(len(re)):
                x, y = v_re[lane], v_im[lane]
                scale = -1 / (x * x + y * y)
                re[lane], im[lane] = (p[lane] * x + q[lane] * y) * scale, (p[lane] * y - q[lane] * x) * scale
        else:
            for lane in range(len(re)):
                x, y = v_re[lane], v_im[lane]
                square = x * x + y * y
                vm = np.sqrt(square)
                active = -p[lane] * (1 + ci_p * (vm - 1) + cz_p * (square - 1)) / square
                reactive = -q[lane] * (1 + ci_q * (vm - 1) + cz_q * (square - 1)) / square
                re[lane], im[lane] = active * x + reactive * y, active * y - reactive * x


@kernel
def sweep(
    pattern: Pattern, lu: Complexes, fixed: Bools, shares: Floats, given: Floats, iterations: int
) -> tuple[Floats, Bools]:
    """The voltages, as (re, im) × pivots × scenarios, and which scenarios converged.

    `given` has the same shape. It holds the voltage of `fixed` pivots, and the demand of the others.
    """
    size, count = given.shape[1], given.shape[2]
    result, converged = np.empty(given.shape), np.zeros(count, dtype=np.bool_)
    for first in range(0, count, LANES):
        lanes = min(LANES, count - first)
        block, new, voltage = np.empty((2, size, lanes)), np.empty((2, size, lanes)), np.zeros((2, size, lanes))
        step = np.empty(lanes)
        for part in range(2):
            for pivot in range(size):
                into, source = block[part, pivot], given[part, pivot, first : first + lanes]
                for lane in range(lanes):
                    into[lane] = source[lane]
        for iteration in range(iterations):
            step.fill(0)
            _currents(block, shares, fixed, voltage, new, iteration == 0)
            _solve(pattern, lu, new, voltage, step)
            moving = iteration == 0
            for lane in range(lanes):
                converged[first + lane] = step[lane] < STEP_TOLERANCE_PU**2
                moving |= step[lane] >= STEP_TOLERANCE_PU**2
            if not moving:
                break
        for part in range(2):
            for pivot in range(size):
                into, source = result[part, pivot, first : first + lanes], voltage[part, pivot]
                for lane in range(lanes):
                    into[lane] = source[lane]
    return result, converged
