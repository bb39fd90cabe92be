"""One round of pandapower's control loop, for `WIDTH` scenarios at once. Scenarios are the last axis of each array."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from pandapower_upgrade.arrays import Bools, Floats, Ints
from pandapower_upgrade.grid.regulators import inverters as models
from pandapower_upgrade.grid.regulators.curves import ABOVE, AT, BELOW, NO_CURVE, X
from pandapower_upgrade.kernels.compiling import in_place, kernel
from pandapower_upgrade.kernels.lanes import WIDTH, larger, load, root, spread, store
from pandapower_upgrade.kernels.sweep import STRIDE, V_IM, V_RE


def _record(ints: str, floats: str, complexes: str = "") -> np.dtype:
    kinds = [(ints, np.int64), (floats, np.float64), (complexes, np.complex128)]
    return np.dtype([(name, kind) for names, kind in kinds for name in names.split()])


# Most fields are those of `Taps`, `Shunts` and `Inverters`. A controller's rows lie together, and end before `stop`.
# Of several rows for one element, the one at `shared` holds what the net's table would hold.
STEPPER = _record(
    "controller stop shared row watched kind pivot near far inverse",  # `near` is the pivot at the tap
    "lower upper set_point gain raises least most low_end high_end start remembered given neutral",
    "step ratio y_near y_out y_in",
)
INVERTER = _record(  # `plain` is a Q(U) curve with no jump, area or saturation
    "controller stop shared row watched pivot model curve area_by_p area_by_vm strict q_first plain",
    "sn_mva value max_s_mva damping max_p_error max_q_error",
)
DISCRETE, CONTINUOUS, SHUNT = range(3)
# The state of a stepper. The rest is what it adds to y_near, y_out and y_in, each as re and im.
POSITION, REMEMBERED, CHANGE, STEPPER_SLOTS = 0, 1, 2, 8
# The state of an inverter: P and Q in the table, its factor, P and Q as the controller has them, and their next values.
P, Q, FACTOR, OWN, NEXT, INVERTER_SLOTS = 0, 1, 2, 3, 5, 7
# A scenario's course. `MOVER` is the first controller that moved in the last round.
LEVEL, ROUND, MOST_ROUNDS, MOVER, COURSE_SLOTS = range(5)
OFF = 2  # the row of `State.moved` that is positive where a controller is off its target
STALLED, HUNTING = -1, -2  # in place of a level: the power flow failed, or the controllers do not come to rest
FIRST_LOOK = 16  # the round from which on we look for a cycle
CYCLE = 1e-4  # a state has come back if it is this near to an earlier one, as a share of the last move
UNSUPPLIED_VM_PU = 1.0  # what an inverter on a dead bus is told, so that it comes to rest


class Laws(NamedTuple):
    steppers: Any
    inverters: Any
    curve_start: Ints
    points: Floats
    acts: Bools  # levels × controllers
    max_rounds: int


class State(NamedTuple):
    """Each of `steppers` and `inverters` is rows × slots × scenarios."""

    steppers: Floats
    inverters: Floats
    course: Ints
    moved: Floats  # (3, scenarios): how far the steppers and the inverters moved in this round, and `OFF`
    earlier: Floats  # the positions, then P and Q, at the last round that was a power of two


@in_place
def _curve(start: Ints, points: Floats, curve: int, x: float) -> float:
    first, stop = start[curve], start[curve + 1]
    after = first
    while after < stop and points[after, X] <= x:
        after += 1
    if after == first:
        return points[first, BELOW]
    left, value = points[after - 1, X], points[after - 1, ABOVE]
    if left == x:
        return points[after - 1, AT]
    if after == stop or points[after, BELOW] == value:
        return value
    return value + (points[after, BELOW] - value) * (x - left) / (points[after, X] - left)


@in_place
def _vm(grid: Floats, pivot: int, lane: int) -> float:
    return math.sqrt(grid[pivot, 2, lane] * grid[pivot, 2, lane] + grid[pivot, 3, lane] * grid[pivot, 3, lane])


@in_place
def _clip(value: float, least: float, most: float) -> float:
    return least if value < least else most if value > most else value


@in_place
def _target(one: Any, start: Ints, points: Floats, p_mw: float, q_mvar: float, vm: float) -> tuple[float, float]:
    """Where an inverter is heading. Q is NaN where pandapower raises an error."""
    if one.model == models.KEPT:
        q = q_mvar
    elif one.model == models.CONSTANT:
        q = one.value * one.sn_mva
    elif one.model == models.PROPORTIONAL:
        q = one.value * p_mw
    else:
        q = _curve(start, points, one.curve, p_mw / one.sn_mva if one.model == models.COS_PHI_OF_P else vm)
        if one.model == models.Q_OF_U:
            q *= one.sn_mva
        else:
            cos_phi = q - 2 if q > 1 else q
            q = p_mw * math.sqrt(1 - cos_phi * cos_phi) / cos_phi
    if one.area_by_p != NO_CURVE or one.area_by_vm != NO_CURVE:
        least, most = -np.inf, np.inf
        for side in range(2):
            area, x = (one.area_by_vm, vm) if side else (one.area_by_p, p_mw / one.sn_mva)
            if area != NO_CURVE:
                least = _clip(_curve(start, points, area, x), least, np.inf)
                most = _clip(_curve(start, points, area + 1, x), -np.inf, most)
        if least > most + 1e-12:
            if one.strict:
                return p_mw, np.nan
            least = most = (least + most) / 2
        q = _clip(q, least * one.sn_mva, most * one.sn_mva)
    cap = one.max_s_mva
    if p_mw * p_mw + q * q <= cap * cap:
        return p_mw, q
    if one.q_first:
        q = _clip(q, -cap, cap)
        return math.sqrt(abs(cap * cap - q * q)), q
    p_mw = _clip(p_mw, 0.0, cap)
    return p_mw, math.sqrt(abs(cap * cap - p_mw * p_mw)) * ((q > 0) - (q < 0))


@in_place
def _aim(laws: Laws, state: State, row: int, level: int, grid: Floats) -> None:
    """Fill in an inverter's next P and Q, and note by how much that step exceeds its tolerance."""
    one, x, at = laws.inverters[row], state.inverters, row * INVERTER_SLOTS * WIDTH
    if one.plain and grid[one.pivot, 2, 0] * grid[one.pivot, 2, 0] + grid[one.pivot, 3, 0] * grid[one.pivot, 3, 0] > 0:
        re, im = load(grid, one.pivot * STRIDE + V_RE), load(grid, one.pivot * STRIDE + V_IM)
        voltage = root(re * re + im * im)
        points, first = laws.points, laws.curve_start[one.curve]
        wanted = spread(points[first, AT])
        for k in range(first, laws.curve_start[one.curve + 1] - 1):  # a sum of ramps
            rise = points[k + 1, AT] - points[k, AT]
            if rise != 0:
                ramp = larger(voltage, points[k, X]) - larger(voltage, points[k + 1, X])
                wanted = wanted + ramp * (rise / (points[k + 1, X] - points[k, X])) + rise
        now = load(x, at + (OWN + 1) * WIDTH)
        by = (wanted * one.sn_mva - now) * (1 / one.damping)
        store(x, at + NEXT * WIDTH, load(x, at + OWN * WIDTH))
        store(x, at + (NEXT + 1) * WIDTH, now + by)
        excess = larger(by, 0.0 - by) - larger(now, 0.0 - now) * models.RELATIVE_ERROR - one.max_q_error
        store(state.moved, OFF * WIDTH, larger(excess, load(state.moved, OFF * WIDTH)))
        return
    for lane in range(WIDTH):
        x[row, NEXT, lane] = p = x[row, OWN, lane]
        x[row, NEXT + 1, lane] = q = x[row, OWN + 1, lane]
        if state.course[LEVEL, lane] == level:
            vm = _vm(grid, one.pivot, lane)
            to_p, to_q = _target(one, laws.curve_start, laws.points, p, q, vm if vm > 0 else UNSUPPLIED_VM_PU)
            by_p, by_q = (to_p - p) / one.damping, (to_q - q) / one.damping
            x[row, NEXT, lane], x[row, NEXT + 1, lane] = p + by_p, q + by_q
            if to_q != to_q:
                state.course[LEVEL, lane], state.course[MOVER, lane] = HUNTING, one.controller
            if abs(by_p) > one.max_p_error + models.RELATIVE_ERROR * p:
                state.moved[OFF, lane] = 1.0
            if abs(by_q) > one.max_q_error + models.RELATIVE_ERROR * abs(q):
                state.moved[OFF, lane] = 1.0


@in_place
def _step_inverters(laws: Laws, state: State, level: int, grid: Floats, fixed: Bools) -> None:
    """If one element of a controller is off its target, all take a step."""
    rows, x, course, first = laws.inverters, state.inverters, state.course, 0
    while first < len(rows):
        controller, stop, any_moves = rows[first].controller, rows[first].stop, False
        store(state.moved, OFF * WIDTH, 0.0)
        for row in range(first, stop if laws.acts[level, controller] else first):
            _aim(laws, state, row, level, grid)
        for lane in range(WIDTH):
            moves = state.moved[OFF, lane] > 0 and course[LEVEL, lane] == level
            state.moved[OFF, lane], any_moves = 1.0 if moves else 0.0, any_moves or moves
            if moves and course[MOVER, lane] < 0:
                course[MOVER, lane] = controller
        share = load(state.moved, OFF * WIDTH)
        for row in range(first, stop if any_moves else first):
            at, pivot = row * INVERTER_SLOTS * WIDTH, rows[row].pivot
            for part in range(2):
                own, table = at + (OWN + part) * WIDTH, (rows[row].shared * INVERTER_SLOTS + part) * WIDTH
                new, demand = load(x, at + (NEXT + part) * WIDTH), pivot * STRIDE + part * WIDTH
                by, written = share * (new - load(x, own)), share * (new - load(x, table))
                store(x, own, load(x, own) + by)
                store(x, table, load(x, table) + written)
                store(state.moved, WIDTH, load(state.moved, WIDTH) + larger(by, 0.0 - by))
                if not fixed[pivot]:
                    store(grid, demand, load(grid, demand) + load(x, at + FACTOR * WIDTH) * written)
        first = stop


@in_place
def _put(one: Any, x: Floats, lane: int, position: float) -> None:
    """Set a position, and what it changes in the Y-matrix."""
    x[one.shared, POSITION, lane] = position
    if one.kind == SHUNT:
        near, out, back = one.y_near * (position - one.given), 0j, 0j
    else:
        turned = position - one.neutral
        now = one.step * (turned if turned == turned else 0.0) + 1.0
        over, under = (now, one.ratio) if one.inverse else (one.ratio, now)
        f = over * under.conjugate() * (1 / (under.real * under.real + under.imag * under.imag))
        near = one.y_near * (f.real * f.real + f.imag * f.imag - 1)
        out, back = one.y_out * (f.conjugate() - 1.0), one.y_in * (f - 1.0)
    for k, change in enumerate((near, out, back)):
        x[one.shared, CHANGE + 2 * k, lane], x[one.shared, CHANGE + 2 * k + 1, lane] = change.real, change.imag


@in_place
def _step_steppers(laws: Laws, state: State, level: int, grid: Floats) -> None:
    rows, x, course, first = laws.steppers, state.steppers, state.course, 0
    while first < len(rows):
        controller, stop = rows[first].controller, rows[first].stop
        for lane in range(WIDTH if laws.acts[level, controller] else 0):
            rests = True
            for row in range(first, stop if course[LEVEL, lane] == level else first):
                one, vm = rows[row], _vm(grid, rows[row].pivot, lane)
                at = x[row, REMEMBERED, lane] if one.kind == SHUNT else x[one.shared, POSITION, lane]
                end = one.low_end if vm < one.set_point else one.high_end
                rests &= vm == 0 or one.lower < vm < one.upper or at == end
            for row in range(first, first if rests else stop):
                one, vm = rows[row], _vm(grid, rows[row].pivot, lane)
                new = old = x[one.shared, POSITION, lane]
                way = 0.0 if vm == 0 else one.raises * ((vm < one.lower) - (vm > one.upper))
                if one.kind == DISCRETE:
                    new += way * (old < one.most if way > 0 else old > one.least)
                elif vm > 0:
                    new = _clip(
                        old + (way if one.kind == SHUNT else one.gain * (vm - one.set_point)), one.least, one.most
                    )
                x[row, REMEMBERED, lane] = new
                _put(one, x, lane, new)
                state.moved[0, lane] += abs(new - old) if new == new else 0.0
                course[MOVER, lane] = controller if course[MOVER, lane] < 0 else course[MOVER, lane]
        first = stop


@in_place
def _came_back(state: State, lane: int) -> bool:
    """Brent's search for a cycle: compare with the state at the last round that was a power of two."""
    count, turn, steps, powers = len(state.steppers), state.course[ROUND, lane], 0.0, 0.0
    for slot in range(len(state.earlier)):
        if slot < count:
            now = state.steppers[slot, POSITION, lane]
            steps += abs(now - state.earlier[slot, lane]) if now == now else 0.0
        else:
            now = state.inverters[(slot - count) >> 1, OWN + ((slot - count) & 1), lane]
            powers += abs(now - state.earlier[slot, lane])
        if turn & (turn - 1) == 0:
            state.earlier[slot, lane] = now
    return turn > FIRST_LOOK and steps <= CYCLE * state.moved[0, lane] and powers <= CYCLE * state.moved[1, lane]


@in_place
def play_round(laws: Laws, state: State, grid: Floats, fixed: Bools) -> bool:
    """Let the controllers act on the voltages, and tell whether any scenario needs another power flow.

    `grid` is the sweep's work array, as pivots × slots × scenarios. A scenario has come to rest when its level has
    passed the last one.
    """
    course, again = state.course, False
    for level in range(len(laws.acts)):
        for lane in range(WIDTH):
            if course[LEVEL, lane] == level:
                course[MOVER, lane], state.moved[0, lane], state.moved[1, lane] = -1, 0.0, 0.0
        _step_steppers(laws, state, level, grid)
        _step_inverters(laws, state, level, grid, fixed)
        for lane in range(WIDTH):
            if course[LEVEL, lane] == level and course[MOVER, lane] < 0:
                course[LEVEL, lane], course[ROUND, lane] = level + 1, 0
            elif course[LEVEL, lane] == level:
                course[ROUND, lane] = turn = course[ROUND, lane] + 1
                course[MOST_ROUNDS, lane] += turn > course[MOST_ROUNDS, lane]
                if turn > laws.max_rounds or (turn >= FIRST_LOOK and _came_back(state, lane)):
                    course[LEVEL, lane] = HUNTING
                else:
                    again = True
    return again


@kernel
def one_round(laws: Laws, state: State, grid: Floats, fixed: Bools) -> bool:
    """The same, for a power flow that Python calls."""
    return play_round(laws, state, grid, fixed)


@kernel
def put_all(steppers: Any, x: Floats) -> None:
    """Fill in what the positions change in the Y-matrix."""
    for row in range(len(steppers)):
        for lane in range(x.shape[2]):
            _put(steppers[row], x, lane, x[row, POSITION, lane])


@kernel
def measure_taps(
    values: Floats,
    voltage: Floats,
    steppers: Any,
    x: Floats,
    rows: Ints,
    monitor: Ints,
    y_far: Any,
    rating: Floats,
    by_power: Bools,
) -> None:
    """Like `measure_branches`, for the branches of these steppers. `rating` is at the near end, and at the far one."""
    for k in range(len(rows)):
        row = rows[k]
        one = steppers[row]
        for lane in range(values.shape[1]):
            near = complex(voltage[0, one.near, lane], voltage[1, one.near, lane])
            far = complex(voltage[0, one.far, lane], voltage[1, one.far, lane])
            for side in range(2):
                at = CHANGE + 4 * side
                current = ((one.y_in if side else one.y_near) + complex(x[row, at, lane], x[row, at + 1, lane])) * near
                other = y_far[k] if side else one.y_out + complex(x[row, CHANGE + 2, lane], x[row, CHANGE + 3, lane])
                current = (current + other * far) * ((far if side else near) if by_power[k] else 1 + 0j)
                loading = math.sqrt(current.real * current.real + current.imag * current.imag) / rating[k, side]
                values[monitor[k], lane] = _clip(loading, values[monitor[k], lane], np.inf)
