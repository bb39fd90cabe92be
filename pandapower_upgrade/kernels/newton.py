"""Newton's power flow in polar form, on the pattern of the Y-matrix with a 2 × 2 block for each entry.

The factors of the Jacobian are kept for as long as they still converge fast: from step to step, and from one scenario
to the next.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pandapower_upgrade.arrays import Bools, Complexes, Floats, Ints
from pandapower_upgrade.kernels.compiling import fill, in_place, kernel
from pandapower_upgrade.kernels.pattern import Pattern

PQ, PV, FIXED = 0, 1, 2
TOLERANCE = 2e-9  # on the last step, in radians and relative voltage
MAX_STEPS = 60
SLOW = 0.2  # a step that is not this much shorter than the last calls for new factors
SAFE_VM_PU = 0.75  # a warm start that ends below this may have found the wrong solution


class Network(NamedTuple):
    """All by pivot."""

    pattern: Pattern
    matrix: Complexes
    kind: Ints
    shares: Floats  # ZIP
    slack_weight: Floats  # all 0 unless the slack is distributed
    q_limits: Floats
    start: Complexes  # unit phasors with the transformers' phase shifts


@in_place
def _mismatch(net: Network, kind: Ints, load: Floats, v: Complexes, power: Complexes, f: Floats) -> None:
    """Fill the power that leaves each pivot through the grid, and the residuals.

    The rows of `load` are the demand P and Q, which follow the ZIP shares, and the generation P and Q, which do not.
    """
    pattern, size, entries = net.pattern, len(v), len(net.pattern.later)
    for i in range(size):
        power[i] = net.matrix[i] * v[i]
    total = 0.0
    for i in range(size):
        for entry in range(pattern.start[i], pattern.start[i + 1]):
            j = pattern.later[entry]
            power[i] += net.matrix[size + entry] * v[j]
            power[j] += net.matrix[size + entries + entry] * v[i]
        power[i] = v[i] * power[i].conjugate()
        square = v[i].real ** 2 + v[i].imag ** 2
        rise, shares = math.sqrt(square) - 1, net.shares
        f[i, 0] = power[i].real + load[0, i] * (1 + shares[i, 0] * rise + shares[i, 1] * (square - 1)) - load[2, i]
        f[i, 1] = power[i].imag + load[1, i] * (1 + shares[i, 2] * rise + shares[i, 3] * (square - 1)) - load[3, i]
        total += f[i, 0]
    for i in range(size):
        f[i, 0] = 0.0 if kind[i] == FIXED else f[i, 0] - net.slack_weight[i] * total
        f[i, 1] = f[i, 1] if kind[i] == PQ else 0.0


@in_place
def _set_block(blocks: Floats, slot: int, kind: int, by_angle: complex, by_magnitude: complex, identity: float) -> None:
    blocks[slot, 0], blocks[slot, 1] = (identity, 0.0) if kind == FIXED else (by_angle.real, by_magnitude.real)
    blocks[slot, 2], blocks[slot, 3] = (by_angle.imag, by_magnitude.imag) if kind == PQ else (0.0, identity)


@in_place
def _factorise(net: Network, kind: Ints, load: Floats, v: Complexes, power: Complexes, lu: Floats) -> None:
    pattern, size, entries = net.pattern, len(v), len(net.pattern.later)
    for i in range(size):
        square = v[i].real ** 2 + v[i].imag ** 2
        own, vm, shares = square * net.matrix[i].conjugate(), math.sqrt(square), net.shares
        slope = complex(
            load[0, i] * (shares[i, 0] * vm + 2 * shares[i, 1] * square),
            load[1, i] * (shares[i, 2] * vm + 2 * shares[i, 3] * square),
        )
        _set_block(lu, i, kind[i], 1j * (power[i] - own), power[i] + own + slope, 1.0)
        for entry in range(pattern.start[i], pattern.start[i + 1]):
            j = pattern.later[entry]
            term = v[i] * (net.matrix[size + entry] * v[j]).conjugate()
            _set_block(lu, size + entry, kind[i], -1j * term, term, 0.0)
            term = v[j] * (net.matrix[size + entries + entry] * v[i]).conjugate()
            _set_block(lu, size + entries + entry, kind[j], -1j * term, term, 0.0)
    _eliminate(pattern, lu, size)


@in_place
def _eliminate(pattern: Pattern, lu: Floats, size: int) -> None:
    """Block LU factors in place, with the diagonal blocks inverted."""
    entries = len(pattern.later)
    for i in range(size):
        scale = 1 / (lu[i, 0] * lu[i, 3] - lu[i, 1] * lu[i, 2])
        a, b, c, d = lu[i, 3] * scale, -lu[i, 1] * scale, -lu[i, 2] * scale, lu[i, 0] * scale
        lu[i, 0], lu[i, 1], lu[i, 2], lu[i, 3] = a, b, c, d
        target = pattern.update_start[i]
        for low in range(size + entries + pattern.start[i], size + entries + pattern.start[i + 1]):
            p, q = lu[low, 0] * a + lu[low, 1] * c, lu[low, 0] * b + lu[low, 1] * d
            r, s = lu[low, 2] * a + lu[low, 3] * c, lu[low, 2] * b + lu[low, 3] * d
            lu[low, 0], lu[low, 1], lu[low, 2], lu[low, 3] = p, q, r, s
            for up in range(size + pattern.start[i], size + pattern.start[i + 1]):
                slot = pattern.update[target]
                lu[slot, 0] -= p * lu[up, 0] + q * lu[up, 2]
                lu[slot, 1] -= p * lu[up, 1] + q * lu[up, 3]
                lu[slot, 2] -= r * lu[up, 0] + s * lu[up, 2]
                lu[slot, 3] -= r * lu[up, 1] + s * lu[up, 3]
                target += 1


@in_place
def _solve(pattern: Pattern, lu: Floats, f: Floats) -> None:
    size, entries = len(f), len(pattern.later)
    for i in range(size):
        x, y = f[i, 0], f[i, 1]
        for entry in range(pattern.start[i], pattern.start[i + 1]):
            j, low = pattern.later[entry], size + entries + entry
            f[j, 0] -= lu[low, 0] * x + lu[low, 1] * y
            f[j, 1] -= lu[low, 2] * x + lu[low, 3] * y
    for i in range(size - 1, -1, -1):
        x, y = f[i, 0], f[i, 1]
        for entry in range(pattern.start[i], pattern.start[i + 1]):
            j, up = pattern.later[entry], size + entry
            x -= lu[up, 0] * f[j, 0] + lu[up, 1] * f[j, 1]
            y -= lu[up, 2] * f[j, 0] + lu[up, 3] * f[j, 1]
        f[i, 0], f[i, 1] = lu[i, 0] * x + lu[i, 1] * y, lu[i, 2] * x + lu[i, 3] * y


@in_place
def _step(v: Complexes, f: Floats) -> float:
    """Move against `f`, and return its largest entry. The rotation is rational, so it keeps the magnitude exactly."""
    largest = 0.0
    for i in range(len(v)):
        half, size = -0.5 * f[i, 0], abs(f[i, 0]) + abs(f[i, 1])
        scale = max(1 - f[i, 1], 0.3) / (1 + half * half)
        v[i] *= complex((1 - half * half) * scale, 2 * half * scale)
        largest = max(largest, size) if size == size else np.inf
    return largest


@in_place
def _converge(
    net: Network, kind: Ints, load: Floats, v: Complexes, power: Complexes, f: Floats, lu: Floats, stale: bool
) -> bool:
    last, growing = np.inf, 0
    for _ in range(MAX_STEPS):
        _mismatch(net, kind, load, v, power, f)
        if stale:
            _factorise(net, kind, load, v, power, lu)
        _solve(net.pattern, lu, f)
        step = _step(v, f)
        if step < TOLERANCE or (step < 20 * TOLERANCE and step > 0.5 * last):  # the latter is rounding noise
            return True
        growing += step > last
        if step == np.inf or growing > 4:
            break
        stale, last = step > SLOW * last or step > 0.1, step
    return False


@in_place
def _start_cold(net: Network, load: Floats, set_point: Complexes, v: Complexes, f: Floats, lu: Floats) -> None:
    """The angles of a DC power flow, and magnitudes that run evenly between the set points.

    A flat start would put a voltage across the stiffest branches, and Newton's method would not recover.
    """
    pattern, size, entries, total = net.pattern, len(v), len(net.pattern.later), 0.0
    fill(lu, 0.0)
    for i in range(size):
        f[i, 0], f[i, 1] = load[0, i] - load[2, i] + net.matrix[i].real, 0.0
    for i in range(size):
        for entry in range(pattern.start[i], pattern.start[i + 1]):
            j, up, low = pattern.later[entry], size + entry, size + entries + entry
            there = net.start[i] * (net.matrix[up] * net.start[j]).conjugate()
            back = net.start[j] * (net.matrix[low] * net.start[i]).conjugate()
            weight, turn = abs(there), there * back.conjugate()
            signed = weight if there.imag + back.imag <= 0 else -weight
            angle = 0.5 * math.atan2(turn.imag, turn.real)
            level = there.real * math.cos(angle) + there.imag * math.sin(
                angle
            )  # with the diagonal, this leaves the shunts
            for node, slot, out in ((i, up, signed * angle), (j, low, -signed * angle)):
                f[node, 0] += out + level
                _set_block(lu, slot, net.kind[node], complex(-signed, 0), complex(0, -weight), 0.0)
                lu[node, 0] += signed
                lu[node, 3] += weight
        total += f[i, 0]
    for i in range(size):
        _set_block(lu, i, net.kind[i], complex(lu[i, 0], 0), complex(0, lu[i, 3]), 1.0)
        f[i, 0] = 0.0 if net.kind[i] == FIXED else f[i, 0] - net.slack_weight[i] * total
        f[i, 1] = 0.0 if net.kind[i] == PQ else abs(set_point[i])
    _eliminate(pattern, lu, size)
    _solve(pattern, lu, f)
    for i in range(size):
        v[i] = net.start[i] * complex(f[i, 1] * math.cos(f[i, 0]), -f[i, 1] * math.sin(f[i, 0]))


def newton(net: Network, loads: Floats, set_points: Complexes) -> tuple[Complexes, Bools]:
    """The voltages as scenarios × pivots, and which scenarios converged.

    `loads` is scenarios × the rows of `_mismatch` × pivots. `set_points` holds the voltage of fixed pivots, 0 if they
    are dead, and the magnitude of PV pivots. As in pandapower, a generator that reaches a limit stays at it.
    """
    count, size = set_points.shape
    result, converged = np.empty((count, size), dtype=np.complex128), np.zeros(count, dtype=bool)
    v, power = np.empty(size, dtype=np.complex128), np.empty(size, dtype=np.complex128)
    work = v, power, np.empty((size, 2)), np.empty((len(net.matrix), 4)), net.kind.copy()
    _newton(net, loads, set_points, result, converged, work)
    return result, converged


@kernel
def _newton(
    net: Network,
    loads: Floats,
    set_points: Complexes,
    result: Complexes,
    converged: Bools,
    work: tuple[Complexes, Complexes, Floats, Floats, Ints],
) -> None:
    (count, size), (v, power, f, lu, kind), warm = set_points.shape, work, False
    for scenario in range(count):
        load, set_point = loads[scenario], set_points[scenario]
        while True:
            if not warm:
                _start_cold(net, load, set_point, v, f, lu)
            stale = not warm
            for i in range(size):
                stale |= kind[i] != net.kind[i]
                kind[i], load[3, i] = net.kind[i], 0.0
                if kind[i] != PQ:
                    v[i] = set_point[i] if kind[i] == FIXED else v[i] * (set_point[i].real / abs(v[i]))
            solved = limited = True
            while solved and limited:
                solved, limited, stale = _converge(net, kind, load, v, power, f, lu, stale), False, True
                for i in range(size):
                    supplied = power[i].imag + load[1, i]
                    if kind[i] == PV and (supplied < net.q_limits[i, 0] or supplied > net.q_limits[i, 1]):
                        kind[i], limited = PQ, True
                        load[3, i] = min(max(supplied, net.q_limits[i, 0]), net.q_limits[i, 1])
            safe = solved
            for i in range(size):
                safe &= kind[i] == FIXED or v[i].real ** 2 + v[i].imag ** 2 > SAFE_VM_PU**2
                result[scenario, i] = v[i]
            retry, warm, converged[scenario] = warm and not safe, safe, solved
            if not retry:
                break


@in_place
def _subtract_product(total: Floats, left: Floats, right: Floats) -> None:
    for k in range(4):
        total[k] -= left[k & 2] * right[k & 1] + left[k | 1] * right[k | 2]


def invert(pattern: Pattern, lu: Floats, sides: Floats) -> Floats:
    """The inverse's blocks on the pattern (Takahashi). It factorises `lu` and solves `sides` in place."""
    _invert(pattern, lu, sides, inverse := np.zeros(lu.shape), np.empty(4))
    return inverse


@kernel
def _invert(pattern: Pattern, lu: Floats, sides: Floats, inverse: Floats, scaled: Floats) -> None:
    size, entries = len(pattern.pivot_of_node), len(pattern.later)
    _eliminate(pattern, lu, size)
    for side in range(len(sides)):
        _solve(pattern, lu, sides[side])
    for i in range(size - 1, -1, -1):
        first, count = size + pattern.start[i], pattern.start[i + 1] - pattern.start[i]
        for k in range(4):
            inverse[i, k] = lu[i, k]
        for j in range(count):
            for k in range(count):
                slot = pattern.update[pattern.update_start[i] + j * count + k]
                _subtract_product(inverse[first + entries + j], inverse[slot], lu[first + entries + k])
        for j in range(count):
            fill(scaled, 0.0)
            _subtract_product(scaled, lu[i], lu[first + j])
            for k in range(4):
                scaled[k] = -scaled[k]
            _subtract_product(inverse[i], scaled, inverse[first + entries + j])
            for k in range(count):
                _subtract_product(
                    inverse[first + k], scaled, inverse[pattern.update[pattern.update_start[i] + j * count + k]]
                )


@kernel
def spread_phasors(ends: Ints, y: Complexes, phasors: Complexes) -> None:
    """Carry the nonzero phasors along the branches, turning them by each phase shift. Dead pivots stay 0."""
    changed = True
    while changed:
        changed = False
        for step in range(2 * len(ends)):  # there and back, so that few rounds are needed
            branch = step if step < len(ends) else 2 * len(ends) - 1 - step
            for side in range(2):
                here, there = ends[branch, side], ends[branch, 1 - side]
                if phasors[here] != 0 and phasors[there] == 0 and y[branch, 2 - side] != 0:
                    turn = -y[branch, 2 - side] * y[branch, 3 - 3 * side].conjugate()
                    phasors[there], changed = phasors[here] * turn * (1 / abs(turn)), True
