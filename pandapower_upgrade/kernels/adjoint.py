"""Benders cuts on a tree, from one adjoint sweep. See `boxes` for the variables.

A limit g(w) ≤ 0 plus any multiples of the branch-flow equations is still ≤ 0 at every feasible point. That sum splits
by corridor, so its least value over the boxes is a sum of one number per corridor, which depends only on the
corridor's state. The multipliers decide how tight the cut is, never whether it is valid.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pandapower_upgrade.arrays import Bools, Floats, Ints
from pandapower_upgrade.kernels.boxes import Boxes, Tree, least_demand, limit_row, priced_demand, state_box
from pandapower_upgrade.kernels.compiling import fill, in_place, kernel

TOO_LOW, TOO_HIGH, OVERLOAD = 0, 1, 2  # the limits of a node and its corridor
ADJOINT_PASSES, FLOW_PASSES = 5, 40
NEAR_PU = 1e-5  # two voltages this far to either side give a curve's slope


class Point(NamedTuple):
    """The power flow with each corridor in one state."""

    states: Ints
    w: Floats  # nodes × w
    damping: float  # the share of a step that the sweeps take, so that they settle under steep curves


@in_place
def _dot(row: Floats, w: Floats) -> float:
    return row[0] * w[0] + row[1] * w[1] + row[2] * w[2] + row[3] * w[3]


@kernel
def _damping(tree: Tree, boxes: Boxes, states: Ints, steepness: Floats, gain: Floats) -> float:
    """From the most that the voltages can fall as the curves answer a rise of all of them by 1."""
    for node in range(len(states) - 1, -1, -1):
        q, own = boxes.curve[node, 1, 0], 0.0
        for point in range(1, len(boxes.vm)):
            own = max(own, abs(q[point] - q[point - 1]) / (boxes.vm[point] ** 2 - boxes.vm[point - 1] ** 2))
        steepness[node] = tree.draws[states[node]] * (steepness[node] + own)
        if tree.parent[states[node]] >= 0:
            steepness[tree.parent[states[node]]] += steepness[node]
    most = 0.0
    for node, state in enumerate(states):
        if tree.parent[state] >= 0:
            gain[node] = gain[tree.parent[state]] + abs(tree.sent[state, 0, 2]) * steepness[node]
            most = max(most, gain[node])
    return 1 / (1 + 0.5 * min(most, 40.0))


def operating_point(tree: Tree, boxes: Boxes, states: Ints) -> tuple[Floats, float]:
    """The rest of a `Point`. It stays finite where the power flow has no solution."""
    size, w = len(states), np.zeros((len(states), 4))
    damping = _damping(tree, boxes, states, np.zeros(size), np.zeros(size)) if len(boxes.vm) > 1 else 1.0
    _settle(tree, boxes, states, damping, int(FLOW_PASSES / damping), w, np.empty((size, 2)))
    return w, damping


@kernel
def _settle(tree: Tree, boxes: Boxes, states: Ints, damping: float, passes: int, w: Floats, flow: Floats) -> None:
    size = len(states)
    for node in range(size):
        w[node, 0] = 0.5 * (boxes.node[node, 0, 0] + boxes.node[node, 0, 1])
    for _ in range(passes):
        fill(flow, 0.0)
        for node in range(size - 1, -1, -1):
            state, reach = states[node], boxes.node[node]
            v, parent = min(max(w[node, 0], 0.5 * reach[0, 0]), 4.0), tree.parent[state]
            far = 2 * max(reach[1, 1], reach[2, 1], -reach[1, 0], -reach[2, 0])
            for part in range(2):
                least = priced_demand(boxes, node, 1.0 - part, 1.0 * part, np.sqrt(v))
                most = -priced_demand(boxes, node, part - 1.0, -1.0 * part, np.sqrt(v)) if len(boxes.vm) else least
                w[node, 1 + part] = min(max(flow[node, part] + 0.5 * (least + most), -far), far)
            w[node, 3] = (w[node, 1] ** 2 + w[node, 2] ** 2) / v
            if parent >= 0 and tree.draws[state]:
                flow[parent, 0] += _dot(tree.sent[state, 1], w[node])
                flow[parent, 1] += _dot(tree.sent[state, 2], w[node])
        moved = 0.0
        for node, state in enumerate(states):
            flow[node, 0] = w[node, 0]  # becomes the voltage after a whole step
            if tree.parent[state] >= 0:
                m, above = tree.sent[state, 0], flow[tree.parent[state], 0]
                rest, held = (
                    _dot(m, w[node]) - m[0] * w[node, 0],
                    0.5 * (tree.v_limits[state, 0] + tree.v_limits[state, 1]),
                )
                low, high = (
                    (above / tree.stretch[state, 1] - rest) / m[0],
                    (above / tree.stretch[state, 0] - rest) / m[0],
                )
                flow[node, 0] = min(max(held, low), high)
                moved = max(moved, abs(flow[node, 0] - w[node, 0]))
                w[node, 0] += damping * (flow[node, 0] - w[node, 0])
        if moved < 1e-10:
            break


@in_place
def _scaled_limit(tree: Tree, end: int, box: Floats, row: Floats) -> float:
    """`limit_row` in units of ℓ, so that the same multipliers suit every state."""
    bound = limit_row(tree, end, box, row)
    scale = 1 / row[3] if row[3] > 0 else 1.0
    for k in range(4):
        row[k] *= scale
    return bound * scale


def excesses(tree: Tree, states: Ints, w: Floats, held: Bools) -> tuple[Floats, Ints, Bools]:
    """nodes × limits: by how much each is passed, for voltages at their peaks only. Also each corridor's worst end.

    A controller keeps the voltage of a `held` node in its limits. Last come the nodes below one for which it fails.
    """
    size = len(states)
    excess, worst_end, moot = np.full((size, 3), -np.inf), np.full(size, -1), np.zeros(size, dtype=bool)
    _excesses(tree, states, w, held, excess, peaks := np.empty((size, 3)), worst_end, moot)
    return peaks, worst_end, moot


@kernel
def _excesses(
    tree: Tree, states: Ints, w: Floats, held: Bools, excess: Floats, peaks: Floats, worst_end: Ints, moot: Bools
) -> None:
    for node, state in enumerate(states):
        excess[node, TOO_LOW] = tree.v_limits[state, 0] - w[node, 0]
        excess[node, TOO_HIGH] = w[node, 0] - tree.v_limits[state, 1]
        for end in range(tree.end_start[state], tree.end_start[state + 1]):
            value = _dot(tree.end_current[end], w[node])
            if tree.end_by_power[end]:
                value *= _dot(tree.end_voltage[end], w[node])
            if value / tree.end_limit[end] - 1 > excess[node, OVERLOAD]:
                excess[node, OVERLOAD], worst_end[node] = value / tree.end_limit[end] - 1, end
        for limit in range(3):
            peaks[node, limit] = excess[node, limit]
    for node, state in enumerate(states):
        parent = tree.parent[state]
        if parent >= 0:
            moot[node] = moot[parent] or (held[parent] and max(excess[parent, 0], excess[parent, 1]) > 0)
            for limit in range(2):
                lesser = parent if excess[node, limit] > excess[parent, limit] else node
                if not (held[node] or held[parent]):
                    peaks[lesser, limit] = -np.inf


@in_place
def _coefficients(tree: Tree, node: int, state: int, own: Floats, multipliers: Floats, c: Floats) -> None:
    """The factors of a node's w in the Lagrangian. `own` holds those that do not depend on the state."""
    m, above, price = tree.sent[state], multipliers[tree.parent[state]], multipliers[node, 0]
    price *= tree.stretch[state, 1 if price > 0 else 0]
    for k in range(4):
        c[k] = own[k] - price * m[0, k] + above[1] * m[1, k] + above[2] * m[2, k]


@in_place
def _slope(boxes: Boxes, node: int, p_price: float, q_price: float, v: float, tangent: bool) -> float:
    """By v, of the worth of the node's demand. For a cut it is that of the convex envelope over the node's box."""
    a, points = boxes.demand[node], boxes.vm
    if a[0, 1] == 0 and a[1, 1] == 0 and len(points) < 2:
        return p_price * a[0, 2] + q_price * a[1, 2]
    vm, low, high = np.sqrt(v), np.sqrt(boxes.node[node, 0, 0]), np.sqrt(boxes.node[node, 0, 1])
    slope, least, count = 0.0, np.inf, 0 if tangent else len(points) + 1
    for first in range(-1, count):
        left = vm - NEAR_PU if first < 0 else points[first - 1] if first else low
        if first >= 0 and not low <= left < vm - NEAR_PU:
            continue
        at_left = priced_demand(boxes, node, p_price, q_price, left)
        for second in range(-1, count):
            right = vm + NEAR_PU if second < 0 else points[second - 1] if second else high
            if second < 0 or vm + NEAR_PU < right <= high:
                chord = (priced_demand(boxes, node, p_price, q_price, right) - at_left) / (right * right - left * left)
                if at_left + chord * (v - left * left) < least:
                    slope, least = chord, at_left + chord * (v - left * left)
    return slope


@in_place
def _multipliers(
    tree: Tree, boxes: Boxes, point: Point, opened: Ints, target: int, tangent: bool, multipliers: Floats, rows: Floats
) -> None:
    """nodes × multipliers of the voltage, P and Q equations, the sum of the children's first, and `_slope`."""
    (states, w, damping), g, own, c = point, rows[0], rows[1], rows[2]
    for sweep in range(2 * int(ADJOINT_PASSES * (4 / damping - 3))):
        upwards = sweep % 2 == 0
        if upwards:
            for node in opened:
                multipliers[node, 3] = 0
        for step in range(len(opened)):
            node = opened[len(opened) - 1 - step if upwards else step]
            state = states[node]
            if tree.parent[state] < 0:
                continue
            mine, box, m = multipliers[node], boxes.node[node], tree.sent[state, 0]
            own[0], own[1], own[2], own[3] = mine[3], -mine[1], -mine[2], 0.0
            if node == target:
                for k in range(4):
                    own[k] += g[k]
            _coefficients(tree, node, state, own, multipliers, c)
            near = max(w[node, 0], 0.5 * box[0, 0]) if tangent else min(max(w[node, 0], box[0, 0]), box[0, 1])
            if tangent:
                v, p, q = near, w[node, 1], w[node, 2]
            elif c[3] < 0:  # concave: the least value lies at a corner, and the chord's slope levels the corners
                v, p, q = np.sqrt(box[0, 0] * box[0, 1]), 0.5 * (box[1, 0] + box[1, 1]), 0.5 * (box[2, 0] + box[2, 1])
            else:
                v, p, q = near, min(max(w[node, 1], box[1, 0]), box[1, 1]), min(max(w[node, 2], box[2, 0]), box[2, 1])
            if not upwards:
                mine[1] += c[1] + 2 * c[3] * p / v
                mine[2] += c[2] + 2 * c[3] * q / v
                continue
            mine[4] += damping * (_slope(boxes, node, mine[1], mine[2], near, tangent) - mine[4])
            low, high, stretch = (
                tree.stretch[state, 0],
                tree.stretch[state, 1],
                w[tree.parent[state], 0] / _dot(m, w[node]),
            )
            if not low * (1 + 1e-8) < stretch < high * (1 - 1e-8):  # else a tap shields the node from all above it
                slope = c[0] - c[3] * (p * p + q * q) / (v * v) + tree.draws[state] * mine[4]
                mine[0] += slope / (m[0] * min(max(stretch, low), high))
            multipliers[tree.parent[state], 3] += mine[0]


@in_place
def least_in_box(c: Floats, box: Floats, v_near: float) -> float:
    """A lower bound on c·w over the box."""
    linear = 0.0
    for k in range(4):
        linear += min(c[k] * box[k, 0], c[k] * box[k, 1])
    if c[3] <= 0:  # concave
        least = np.inf
        for corner in range(8):
            v, p, q = box[0, corner & 1], box[1, (corner >> 1) & 1], box[2, corner >> 2]
            least = min(least, c[0] * v + c[1] * p + c[2] * q + c[3] * (p * p + q * q) / v)
        return max(least, linear)
    # Convex: step towards the minimum, then bound by the tangent plane there.
    v, p, q = min(max(v_near, box[0, 0]), box[0, 1]), 0.0, 0.0
    for step in range(3):
        if step:
            v = np.sqrt(c[3] * (p * p + q * q) / c[0]) if c[0] > 0 else box[0, 1]
            v = min(max(v, box[0, 0]), box[0, 1])
        p = min(max(-c[1] * v / (2 * c[3]), box[1, 0]), box[1, 1])
        q = min(max(-c[2] * v / (2 * c[3]), box[2, 0]), box[2, 1])
    least = 0.0  # ℓ is homogeneous, so its tangent planes pass through the origin
    for k, slope in enumerate(
        (c[0] - c[3] * (p * p + q * q) / (v * v), c[1] + 2 * c[3] * p / v, c[2] + 2 * c[3] * q / v)
    ):
        least += min(slope * box[k, 0], slope * box[k, 1])
    return max(least, linear)


@in_place
def _worth(boxes: Boxes, w: Floats, node: int, price: float, tangent: bool) -> float:
    """The least of price·v at a node."""
    return price * (w[node, 0] if tangent else boxes.node[node, 0, 0 if price > 0 else 1])


def cut(
    tree: Tree,
    boxes: Boxes,
    allowed: Bools,
    point: Point,
    nodes: Ints,
    opened: Ints,
    junction: int,
    target: int,
    limit: int,
    end: int,
    v_limit: float,
    tangent: bool,
) -> tuple[Floats, float]:
    """A number for each state of `nodes`, and a factor. In every feasible plan, the numbers of the chosen states and
    the factor times v at the `junction` add up to no more than the limit's excess, and so to at most 0.

    The cut is made for one limit of node `target`, around the point. Unless it is NaN, `v_limit` replaces the states'.
    A state that is impossible gets infinity. With `tangent`, the boxes shrink to the point: that predicts the limit's
    excess well, but proves nothing. Only the `opened` nodes get multipliers, and all others count by their boxes.
    `nodes` holds them, and every node that they may feed.
    """
    size, values = len(point.states), np.empty(len(tree.parent))
    work = np.zeros((size, 5)), np.zeros(size, dtype=bool), np.zeros((4, 4)), np.empty((2, 4, 2))
    aim = junction, target, limit, end, v_limit, tangent
    count, factor = _cut(tree, boxes, allowed, point, nodes, opened, aim, values, work)
    return values[:count].copy(), factor


@kernel
def _cut(
    tree: Tree,
    boxes: Boxes,
    allowed: Bools,
    point: Point,
    nodes: Ints,
    opened: Ints,
    aim: tuple[int, int, int, int, float, bool],
    values: Floats,
    work: tuple[Floats, Bools, Floats, Floats],
) -> tuple[int, float]:
    (junction, target, limit, end, v_limit, tangent), (multipliers, is_open, rows, corners) = aim, work
    g, own, c, row, box, at = rows[0], rows[1], rows[2], rows[3], corners[0], corners[1]
    (states, w, _), factor, count = point, 0.0, 0
    for k in range(4):
        at[k, 0] = at[k, 1] = w[target, k]
    if limit == OVERLOAD:
        _scaled_limit(tree, end, at, g)
    else:
        g[0] = 1.0 if limit == TOO_HIGH else -1.0
    _multipliers(tree, boxes, point, opened, target, tangent, multipliers, rows)
    for node in opened:
        is_open[node] = True
    for node in nodes:
        mine, parent, constant = multipliers[node], tree.parent[states[node]], 0.0
        own[1], own[2], own[3] = -mine[1], -mine[2], 0.0
        on_v = is_open[node] * mine[3] + (g[0] if node == target and limit != OVERLOAD else 0.0)
        if parent == junction:
            factor += mine[0]
        elif parent >= 0 and not is_open[parent]:
            constant = _worth(boxes, w, parent, mine[0], tangent)
        for state in range(tree.start[node], tree.start[node + 1]):
            value, above, count = constant, tree.parent[state], count + 1
            if node == target and limit != OVERLOAD:
                value -= g[0] * (tree.v_limits[state, limit] if np.isnan(v_limit) else v_limit)
            if above < 0:
                values[count - 1] = value + _worth(boxes, w, node, on_v, tangent)
                continue
            if not (is_open[node] or is_open[above]):
                values[count - 1] = 0.0
                continue
            if not (allowed[state] and (tangent or state_box(tree, boxes, node, state, box, row))):
                values[count - 1] = np.inf
                continue
            if above != parent:  # the sum has the present parent's v, and this state's equation has another's
                value += _worth(boxes, w, above, mine[0], tangent) + _worth(boxes, w, parent, -mine[0], tangent)
            own[0] = on_v + tree.draws[state] * mine[4]
            _coefficients(tree, node, state, own, multipliers, c)
            if tangent:
                box[0, 0] = box[0, 1] = max(w[node, 0], 0.5 * boxes.node[node, 0, 0])
            if tree.draws[state] and is_open[node]:
                value += least_demand(boxes, node, mine[1], mine[2], mine[4], box[0, 0], box[0, 1])
            if tangent:
                least = _dot(c, w[node]) if tree.draws[state] else c[0] * w[node, 0]
            else:
                least = least_in_box(c, box, w[node, 0])
            if node == target and limit == OVERLOAD:
                for other in range(tree.end_start[state], tree.end_start[state + 1]):
                    room = _scaled_limit(tree, other, at if tangent else box, row)
                    for k in range(4):
                        row[k] += c[k]
                    lifted = (_dot(row, w[node]) if tangent else least_in_box(row, box, w[node, 0])) - room
                    least = lifted if other == tree.end_start[state] else max(least, lifted)
            values[count - 1] = value + least
    return count, factor
