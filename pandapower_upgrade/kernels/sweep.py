"""The power flow for fixed injections, batched over scenarios.

Each iteration turns the powers into currents and solves Y·V = I with factors that all scenarios share. On a tree the
two triangular solves are the backward and the forward sweep. Scenarios are the innermost, contiguous axis, and each
gets a lane of a vector register.
"""

from __future__ import annotations

import numpy as np

from pandapower_upgrade.arrays import Bools, Complexes, Floats, Ints
from pandapower_upgrade.kernels.compiling import in_place, kernel
from pandapower_upgrade.kernels.lanes import WIDTH, load, root, spread, store
from pandapower_upgrade.kernels.pattern import Pattern

# A pivot's slots in the work array: its demand, its voltage, and the current that it has gathered.
P, Q, V_RE, V_IM, I_RE, I_IM, STRIDE = range(0, 7 * WIDTH, WIDTH)
# On the length of the last step, where steps shrink fast; the error left is then a small part of it.
STEP_TOLERANCE_PU, FAST = 2e-7, 0.1


@kernel
def add_series(total: Floats, target: Ints, coefficient: Floats, series: Ints, block: Floats, first: int) -> None:
    """Add each term's coefficient, times its series from column `first` on, to its row of `total`.

    Terms whose series is not in the block are left out.
    """
    for term in range(len(target)):
        factor = coefficient[term]
        if factor != 0 and 0 <= series[term] < len(block):
            into, source = total[target[term]], block[series[term], first:]
            for lane in range(len(into)):
                into[lane] += factor * source[lane]


@in_place
def backward(pattern: Pattern, lu: Complexes, fixed: Bools, shares: Floats, work: Floats, loaded: bool) -> None:
    """Add each pivot's own current to what it has gathered, and pass that on."""
    below = len(fixed) + len(pattern.later)
    for pivot in range(len(fixed)):
        at = pivot * STRIDE
        re, im, p, q = load(work, at + I_RE), load(work, at + I_IM), load(work, at + P), load(work, at + Q)
        if fixed[pivot]:
            re, im = p, q
        elif loaded:
            x, y = load(work, at + V_RE), load(work, at + V_IM)
            square = x * x + y * y
            if shares[pivot, 0] != 0 or shares[pivot, 1] != 0 or shares[pivot, 2] != 0 or shares[pivot, 3] != 0:
                rise = root(square) - 1.0
                p = p * (1.0 + shares[pivot, 0] * rise + shares[pivot, 1] * (square - 1.0))
                q = q * (1.0 + shares[pivot, 2] * rise + shares[pivot, 3] * (square - 1.0))
            scale = 1.0 / square
            re, im = re - (p * x + q * y) * scale, im - (p * y - q * x) * scale
        store(work, at + I_RE, re)
        store(work, at + I_IM, im)
        for entry in range(pattern.start[pivot], pattern.start[pivot + 1]):
            to, a, b = pattern.later[entry] * STRIDE, lu[below + entry].real, lu[below + entry].imag
            store(work, to + I_RE, load(work, to + I_RE) - a * re + b * im)
            store(work, to + I_IM, load(work, to + I_IM) - a * im - b * re)


@in_place
def forward(pattern: Pattern, lu: Complexes, size: int, work: Floats, moved: Floats) -> None:
    """Turn the gathered currents into voltages, and measure the squared length of that step."""
    step = spread(0.0)
    for pivot in range(size - 1, -1, -1):
        at = pivot * STRIDE
        re, im = load(work, at + I_RE), load(work, at + I_IM)
        for entry in range(pattern.start[pivot], pattern.start[pivot + 1]):
            source, a, b = pattern.later[entry] * STRIDE, lu[size + entry].real, lu[size + entry].imag
            x, y = load(work, source + V_RE), load(work, source + V_IM)
            re, im = re - a * x + b * y, im - a * y - b * x
        a, b = lu[pivot].real, lu[pivot].imag
        x, y = a * re - b * im, a * im + b * re
        dx, dy = x - load(work, at + V_RE), y - load(work, at + V_IM)
        step = step + dx * dx + dy * dy
        store(work, at + V_RE, x)
        store(work, at + V_IM, y)
        store(work, at + I_RE, 0.0)
        store(work, at + I_IM, 0.0)
    store(moved, 0, step)


def sweep(pattern: Pattern, lu: Complexes, fixed: Bools, shares: Floats, given: Floats, iterations: int) -> Bools:
    """Overwrite `given` with the voltages, and tell which scenarios converged.

    `given` is (re, im) × pivots × scenarios. It holds the voltage of `fixed` pivots, and the demand of the others.
    """
    converged, work = np.zeros(given.shape[2], dtype=bool), np.zeros(given.shape[1] * STRIDE + 8)
    _sweep(pattern, lu, fixed, shares, given, iterations, converged, work, np.empty((2, WIDTH)))
    return converged


@kernel
def _sweep(
    pattern: Pattern,
    lu: Complexes,
    fixed: Bools,
    shares: Floats,
    given: Floats,
    iterations: int,
    converged: Bools,
    work: Floats,
    steps: Floats,
) -> None:
    size, count, moved, last, warm = given.shape[1], given.shape[2], steps[0], steps[1], False
    work = work[(64 - np.int64(work.ctypes.data) % 64) // 8 :]  # so that no vector lies across two cache lines
    for first in range(0, count, WIDTH):
        lanes = min(WIDTH, count - first)
        for pivot in range(size):
            for part in range(2):
                at = pivot * STRIDE + P + part * WIDTH
                if lanes == WIDTH:
                    store(work, at, load(given, (part * size + pivot) * count + first))
                else:
                    for lane in range(WIDTH):
                        work[at + lane] = given[part, pivot, first + min(lane, lanes - 1)]
        # A block starts from the voltages of the last one or, failing that, from those at no load.
        for iteration in range(1 if warm else 0, iterations):
            backward(pattern, lu, fixed, shares, work, iteration > 0)
            forward(pattern, lu, size, work, moved)
            moving, warm = iteration == 0, True
            for lane in range(lanes):
                fast = iteration > 1 and moved[lane] < FAST**2 * last[lane]
                done = moved[lane] < (STEP_TOLERANCE_PU if fast else FAST * STEP_TOLERANCE_PU) ** 2
                converged[first + lane], last[lane] = done, moved[lane]
                moving, warm = moving or (not done and moved[lane] < np.inf), warm and done
            if not moving:
                break
        for pivot in range(size):
            for part in range(2):
                at = pivot * STRIDE + V_RE + part * WIDTH
                if lanes == WIDTH:
                    store(given, (part * size + pivot) * count + first, load(work, at))
                else:
                    for lane in range(lanes):
                        given[part, pivot, first + lane] = work[at + lane]
