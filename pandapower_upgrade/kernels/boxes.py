"""Interval propagation through the branch-flow equations of a tree.

Node i is fed through corridor i. Its variables are w = (v, P, Q, ℓ): the squared voltage, the power that the corridor
delivers, and the squared current, with ℓ = (P² + Q²) / v. In a given state of the corridor, the parent's v, the power
that the parent sends, and the squared current at each branch end are all linear in w. The state also says which node
the parent is, so one `Tree` stands for many wirings.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pandapower_upgrade.arrays import Bools, Floats, Ints
from pandapower_upgrade.kernels.compiling import fill, in_place, kernel

ROUNDING = 1e-11  # every new bound gives way by this much
UNBOUNDED = 1e12
LEAST_V = 1e-4  # at a branch end
PRICE_SHARES = np.concatenate([[0], 0.4 ** np.arange(1, 10)])  # prices of a penalty, as shares of what it bounds
_Work = tuple[np.ndarray, ...]  # as `_backward` unpacks it


class Tree(NamedTuple):
    """Parents come before their children. A root has one state, which means nothing, and its parent is -1."""

    start: Ints  # where each corridor's states begin
    parent: Ints  # by state
    draws: Bools  # False if the node is dead. It then has its parent's voltage, and no demand.
    sent: Floats  # states × (v, P, Q) at the parent × w
    stretch: Floats  # states × (lower, upper): a stepless tap multiplies that v by something in this range
    v_limits: Floats  # states × (lower, upper)
    end_start: Ints  # where each state's limited branch ends begin
    end_current: Floats  # ends × w: the squared current
    end_voltage: Floats  # ends × w: the squared voltage
    end_limit: Floats  # on the squared current, or on its product with the squared voltage
    end_by_power: Bools


class Boxes(NamedTuple):
    """What is known in one scenario about every plan that is still of interest."""

    demand: Floats  # nodes × (P, Q) × factors of (1, √v, v)
    vm: Floats  # the rising points of the curves; none if there are no curves
    curve: Floats  # nodes × (P, Q) × (least, most) × points: more demand, linear in √v between them and flat outside
    node: Floats  # nodes × (v, P, Q) × (lower, upper)
    state_v: Floats  # states × (lower, upper): v if the corridor is in this state


@in_place
def _span(factor: float, low: float, high: float) -> tuple[float, float]:
    return (factor * low, factor * high) if factor >= 0 else (factor * high, factor * low)


@in_place
def span_in_box(c0: float, c1: float, c2: float, c3: float, w: Floats) -> tuple[float, float]:
    a, b = _span(c0, w[0, 0], w[0, 1]), _span(c1, w[1, 0], w[1, 1])
    c, d = _span(c2, w[2, 0], w[2, 1]), _span(c3, w[3, 0], w[3, 1])
    return a[0] + b[0] + c[0] + d[0], a[1] + b[1] + c[1] + d[1]


@in_place
def narrow(box: Floats, row: int, low: float, high: float) -> bool:
    """Intersect, and say whether anything is left."""
    low, high = low - ROUNDING * (1 + abs(low)), high + ROUNDING * (1 + abs(high))
    if low > box[row, 0]:
        box[row, 0] = low
    if high < box[row, 1]:
        box[row, 1] = high
    return box[row, 0] <= box[row, 1]


@in_place
def priced_demand(boxes: Boxes, node: int, p_price: float, q_price: float, vm: float) -> float:
    """The least that the node's demand is worth at this voltage."""
    points, after, worth = boxes.vm, 0, 0.0
    while after < len(points) and points[after] < vm:
        after += 1
    before, after = max(after - 1, 0), min(after, len(points) - 1)
    share = (vm - points[before]) / (points[after] - points[before]) if after > before else 0.0
    for part, price in enumerate((p_price, q_price)):
        side, a = 0 if price > 0 else 1, boxes.demand[node, part]
        worth += price * (a[0] + a[1] * vm + a[2] * vm * vm)
        if len(points):
            curve = boxes.curve[node, part, side]
            worth += price * (curve[before] + share * (curve[after] - curve[before]))
    return worth


@in_place
def least_demand(
    boxes: Boxes, node: int, p_price: float, q_price: float, slope: float, low: float, high: float
) -> float:
    """The least of `priced_demand` less slope·v, for v from low to high. Between two points it is a parabola in √v."""
    left, last = np.sqrt(low), np.sqrt(high)
    bend = p_price * boxes.demand[node, 0, 2] + q_price * boxes.demand[node, 1, 2] - slope
    least = at_left = priced_demand(boxes, node, p_price, q_price, left) - slope * left * left
    for point in range(len(boxes.vm) + 1):
        right = min(boxes.vm[point], last) if point < len(boxes.vm) else last
        if right > left:
            at_right = priced_demand(boxes, node, p_price, q_price, right) - slope * right * right
            least, width = min(least, at_right), right - left
            fall = bend * width - (at_right - at_left) / width  # the downward slope at the left end
            if 0 < fall < 2 * bend * width:
                least = min(least, at_left - fall * fall / (4 * bend))
            left, at_left = right, at_right
    return least


@in_place
def limit_row(tree: Tree, end: int, w: Floats, row: Floats) -> float:
    """Fill `row` and return b, so that the limit of this end implies row·w ≤ b within the box w."""
    for k in range(4):
        row[k] = tree.end_current[end, k]
    bound = tree.end_limit[end]
    if tree.end_by_power[end]:  # ℓ ≤ S²/v, and the chord of 1/v lies above it
        at = tree.end_voltage[end]
        low, high = span_in_box(at[0], at[1], at[2], at[3], w)
        low = max(low, LEAST_V)
        high = max(high, low)
        for k in range(4):
            row[k] += bound * at[k] / (low * high)
        bound *= 1 / low + 1 / high
    return bound


@in_place
def state_box(tree: Tree, boxes: Boxes, node: int, state: int, w: Floats, row: Floats) -> bool:
    """Fill `w` with the box of a node whose corridor is in this state. False if no point is left in it."""
    w[0, 0], w[0, 1] = (
        max(boxes.node[node, 0, 0], boxes.state_v[state, 0]),
        min(boxes.node[node, 0, 1], boxes.state_v[state, 1]),
    )
    if w[0, 0] > w[0, 1]:
        return False
    nearest, farthest, on = 0.0, 0.0, tree.draws[state]
    for k in range(1, 3):
        w[k, 0], w[k, 1] = on * boxes.node[node, k, 0], on * boxes.node[node, k, 1]
        nearest += max(w[k, 0], -w[k, 1], 0.0) ** 2
        farthest += max(-w[k, 0], w[k, 1]) ** 2
    w[3, 0], w[3, 1] = nearest / w[0, 1], farthest / w[0, 0]
    # The current cannot exceed what the voltages at both ends drive through the series impedance.
    m = tree.sent[state, 0]
    if m[3] > 0:
        above = boxes.node[tree.parent[state], 0, 1] / tree.stretch[state, 0]
        narrow(w, 3, 0.0, (np.sqrt(above) + np.sqrt(m[0] * w[0, 1])) ** 2 / m[3])
    for end in range(tree.end_start[state], tree.end_start[state + 1]):
        room = limit_row(tree, end, w, row) - span_in_box(row[0], row[1], row[2], 0.0, w)[0]
        if row[3] > 0:
            narrow(w, 3, 0.0, room / row[3])
        elif room < -ROUNDING:
            return False
    if w[3, 0] > w[3, 1]:
        return False
    reach = np.sqrt(w[3, 1] * w[0, 1])
    return narrow(w, 1, -reach, reach) and narrow(w, 2, -reach, reach)


@in_place
def _dominators(tree: Tree, allowed: Bools, found: Ints) -> None:
    """nodes × (the nearest node that all its wirings pass through, or -1; whether it has several parents)."""
    for node in range(len(found)):
        first = nearest = -2
        found[node, 1] = 0
        for state in range(tree.start[node], tree.start[node + 1]):
            if allowed[state] and first == -2:
                first = nearest = tree.parent[state]
            elif allowed[state] and tree.parent[state] != first:
                other, found[node, 1] = tree.parent[state], 1
                while other != nearest:
                    other, nearest = (found[other, 0], nearest) if other > nearest else (other, found[nearest, 0])
        found[node, 0] = max(nearest, -1)


@in_place
def _backward(tree: Tree, boxes: Boxes, allowed: Bools, penalty: Floats, prices: Floats, work: _Work) -> bool:
    """Bound the flows from the leaves up, and strike out the states that no point fits.

    A flow is at most what its possible children may draw, `by_children`. That counts a node again for each of its
    parents, so there is a second bound: the `total` of all that must lie below, and all that `maybe` does.
    For each price θ, `total` is less θ times the penalties below. Penalties add up to at most 1, so adding θ gives a
    bound again, and the best θ is taken. Lower bounds are kept with their sign turned.
    """
    w, row, over, seen, waiting, total, maybe, by_children, best, drawn = work
    _dominators(tree, allowed, over)
    fill(seen, 0)
    fill(total, 0.0)
    fill(maybe, 0.0)
    fill(by_children, 0.0)
    for node in range(len(over) - 1, -1, -1):
        if tree.parent[tree.start[node]] < 0:
            continue
        box = boxes.node[node]
        for side in range(4):
            part, sign = side // 2, 2.0 * (side % 2) - 1
            own = -least_demand(boxes, node, sign * (part - 1), -sign * part, 0.0, box[0, 0], box[0, 1])
            most = by_children[node, side] + own
            for k in range(len(prices)):
                total[node, side, k] += own
                most = min(most, total[node, side, k] + prices[k] + maybe[node, side])
            if not narrow(box, 1 + part, -most if sign < 0 else -np.inf, np.inf if sign < 0 else most):
                return False
            for k in range(len(prices) if seen[node] == 0 else 0):  # else the flow is more than this total
                total[node, side, k] = min(total[node, side, k], sign * box[1 + part, side % 2])
        fill(best, -np.inf)
        fill(drawn, 0.0 if over[node, 1] else -np.inf)
        lowest, highest = np.inf, -np.inf
        for state in range(tree.start[node], tree.start[node + 1]):
            allowed[state] = allowed[state] and state_box(tree, boxes, node, state, w, row)
            if not allowed[state]:
                continue
            m, on = tree.sent[state], tree.draws[state]
            low, high = span_in_box(m[0, 0], m[0, 1], m[0, 2], m[0, 3], w)
            lowest, highest = min(lowest, low * tree.stretch[state, 0]), max(highest, high * tree.stretch[state, 1])
            added_p = span_in_box(m[1, 0], m[1, 1] - 1, m[1, 2], m[1, 3], w)
            added_q = span_in_box(m[2, 0], m[2, 1], m[2, 2] - 1, m[2, 3], w)
            for side, added in enumerate((-added_p[0], added_p[1], -added_q[0], added_q[1])):
                drawn[side] = max(drawn[side], added + (2 * (side % 2) - 1) * w[1 + side // 2, side % 2])
                for k in range(len(prices)):
                    best[side, k] = max(best[side, k], on * (total[node, side, k] + added) - prices[k] * penalty[state])
        if lowest > highest or not (over[node, 1] or narrow(boxes.node[over[node, 0]], 0, lowest, highest)):
            return False
        for side in range(4):
            row[side] = np.inf
            for k in range(len(prices)):
                row[side] = min(row[side], max(best[side, k] + prices[k], 0.0))
                if over[node, 0] >= 0:
                    total[over[node, 0], side, k] += best[side, k]
            if not over[node, 1]:
                by_children[over[node, 0], side] += drawn[side]
        # Up from a node with several parents, as far as its dominator.
        waiting[0], count, done, reached = node, over[node, 1], 0, False
        while done < count:
            for state in range(tree.start[waiting[done]], tree.start[waiting[done] + 1]):
                above = tree.parent[state]
                if not allowed[state] or above < 0 or seen[above] == node:
                    continue
                if done == 0 and not (above == over[node, 0] and reached):
                    reached |= above == over[node, 0]
                    for side in range(4):
                        by_children[above, side] += drawn[side]
                if above != over[node, 0]:
                    seen[above], waiting[count], count = node, above, count + 1
                    for side in range(4):
                        maybe[above, side] += row[side]
            done += 1
    return True


@in_place
def _forward(tree: Tree, boxes: Boxes, allowed: Bools, w: Floats, row: Floats) -> bool:
    """Bound the voltages from the roots down."""
    for node in range(len(tree.start) - 1):
        if tree.parent[tree.start[node]] < 0:
            continue
        lowest, highest = np.inf, -np.inf
        for state in range(tree.start[node], tree.start[node + 1]):
            allowed[state] = allowed[state] and state_box(tree, boxes, node, state, w, row)
            if allowed[state]:
                m, above, stretch = tree.sent[state, 0], boxes.node[tree.parent[state], 0], tree.stretch[state]
                low, high = span_in_box(0.0, m[1], m[2], m[3], w)
                low, high = (above[0] / stretch[1] - high) / m[0], (above[1] / stretch[0] - low) / m[0]
                allowed[state] = narrow(boxes.state_v, state, low, high)
            if allowed[state]:
                lowest, highest = min(lowest, boxes.state_v[state, 0]), max(highest, boxes.state_v[state, 1])
        if lowest > highest or not narrow(boxes.node[node], 0, lowest, highest):
            return False
    return True


def propagate(tree: Tree, boxes: Boxes, allowed: Bools, penalty: Floats, prices: Floats, passes: int) -> bool:
    """Narrow `boxes` and `allowed` in place. False proves that no choice of allowed states holds the limits.

    Only choices whose penalties add up to at most 1 are considered. `prices` must include 0.
    """
    size, count = len(tree.start) - 1, len(prices)
    ints = [np.empty(shape, dtype=np.int64) for shape in ((size, 2), size, size)]
    sums = [np.empty(shape) for shape in ((size, 4, count), (size, 4), (size, 4), (4, count), 4)]
    return _propagate(tree, boxes, allowed, penalty, prices, passes, (np.empty((4, 2)), np.empty(4), *ints, *sums))


@kernel
def _propagate(
    tree: Tree, boxes: Boxes, allowed: Bools, penalty: Floats, prices: Floats, passes: int, work: _Work
) -> bool:
    for _ in range(passes):
        if not _backward(tree, boxes, allowed, penalty, prices, work):
            return False
        if not _forward(tree, boxes, allowed, work[0], work[1]):
            return False
    return True
