"""The control loop around the sweep.

A tap or a shunt that has moved enters as currents at its ends, so all scenarios still share one set of factors.
"""

from __future__ import annotations

import numpy as np

from pandapower_upgrade.arrays import Bools, Complexes, Floats
from pandapower_upgrade.kernels.compiling import in_place, kernel
from pandapower_upgrade.kernels.control_laws import CHANGE, LEVEL, OWN, STALLED, Laws, State, play_round
from pandapower_upgrade.kernels.lanes import WIDTH, larger, load, store
from pandapower_upgrade.kernels.pattern import Pattern
from pandapower_upgrade.kernels.sweep import FAST, I_IM, I_RE, STEP_TOLERANCE_PU, STRIDE, V_IM, V_RE, backward, forward


@in_place
def _draw(work: Floats, to: int, source: int, changes: Floats, at: int) -> None:
    """Draw the current that a changed admittance adds at one pivot, for the voltage at another."""
    a, b = load(changes, at), load(changes, at + WIDTH)
    x, y = load(work, source * STRIDE + V_RE), load(work, source * STRIDE + V_IM)
    store(work, to * STRIDE + I_RE, load(work, to * STRIDE + I_RE) - a * x + b * y)
    store(work, to * STRIDE + I_IM, load(work, to * STRIDE + I_IM) - a * y - b * x)


@in_place
def _solve(
    pattern: Pattern, lu: Complexes, fixed: Bools, shares: Floats, laws: Laws, state: State, work: Floats, sweeps: int
) -> None:
    """Sweep from the present voltages. A scenario that does not converge is marked as stalled."""
    course, steps = state.course, state.moved
    for iteration in range(sweeps):
        for row in range(len(laws.steppers)):
            one, at = laws.steppers[row], (row * state.steppers.shape[1] + CHANGE) * WIDTH
            for k in range(3):
                to, source = one.far if k == 2 else one.near, one.far if k == 1 else one.near
                _draw(work, to, source, state.steppers, at + 2 * k * WIDTH)
        backward(pattern, lu, fixed, shares, work, sweeps > 1)
        forward(pattern, lu, len(fixed), work, steps)
        moving = False
        for lane in range(WIDTH if sweeps > 1 else 0):
            fast = iteration > 1 and steps[0, lane] < FAST**2 * steps[1, lane]
            done = steps[0, lane] < (STEP_TOLERANCE_PU if fast else FAST * STEP_TOLERANCE_PU) ** 2
            steps[1, lane] = steps[0, lane]
            if not done and 0 <= course[LEVEL, lane] < len(laws.acts):
                if iteration + 1 < sweeps and steps[0, lane] < np.inf:
                    moving = True
                else:
                    course[LEVEL, lane] = STALLED
        if not moving:
            break


@kernel
def regulate(
    pattern: Pattern,
    lu: Complexes,
    fixed: Bools,
    shares: Floats,
    given: Floats,
    sweeps: int,
    laws: Laws,
    whole: State,
    block: State,
    work: Floats,
) -> None:
    """Like `sweep`, until the controllers rest. `whole` gets their positions, powers and courses.

    `block` and `work` are scratch for `WIDTH` scenarios; the latter is pivots × slots × `WIDTH`, and all 0.
    """
    size, count, warm = given.shape[1], given.shape[2], False
    for first in range(0, count, WIDTH):
        lanes = min(WIDTH, count - first)
        for pivot in range(size):
            for part in range(2):
                if lanes == WIDTH:
                    store(work, pivot * STRIDE + part * WIDTH, load(given, (part * size + pivot) * count + first))
                else:
                    for lane in range(WIDTH):
                        work[pivot, part, lane] = given[part, pivot, first + (lane if lane < lanes else 0)]
                if not warm:
                    store(work, pivot * STRIDE + V_RE + part * WIDTH, 0.0)
        for lane in range(WIDTH):
            case = first + (lane if lane < lanes else 0)
            for row in range(len(laws.steppers)):
                for slot in range(block.steppers.shape[1]):
                    block.steppers[row, slot, lane] = whole.steppers[row, slot, case]
            for slot in range(len(block.course)):
                block.course[slot, lane] = 0
            block.course[LEVEL, lane] = 0 if lane < lanes else len(laws.acts)
        for row in range(len(laws.inverters)):
            for slot in range(OWN + 2):
                for lane in range(lanes):
                    block.inverters[row, slot, lane] = whole.inverters[row, slot % OWN, first + lane]
            own_p = (row * block.inverters.shape[1] + OWN) * WIDTH
            store(block.inverters, own_p, larger(load(block.inverters, own_p), 0.0))  # the controller knows no less
        again = True
        while again:
            _solve(pattern, lu, fixed, shares, laws, block, work, sweeps if warm else 1)  # the first is at no load
            again, warm = not warm or play_round(laws, block, work, fixed), True
        for lane in range(lanes):
            warm &= block.course[LEVEL, lane] >= 0
            for row in range(len(laws.steppers)):
                for slot in range(block.steppers.shape[1]):
                    whole.steppers[row, slot, first + lane] = block.steppers[row, slot, lane]
            for slot in range(len(block.course)):
                whole.course[slot, first + lane] = block.course[slot, lane]
        for part in range(2):
            for row in range(len(laws.inverters)):
                for lane in range(lanes):
                    whole.inverters[row, part, first + lane] = block.inverters[row, part, lane]
            for pivot in range(size):
                if lanes == WIDTH:
                    store(
                        given, (part * size + pivot) * count + first, load(work, pivot * STRIDE + V_RE + part * WIDTH)
                    )
                else:
                    for lane in range(lanes):
                        given[part, pivot, first + lane] = work[pivot, 2 + part, lane]
