"""Dynamic programming up a tree. A label stands for plans of a subtree, by what they ask of the node above it.

Ranges are kept as (-lower, upper), so that the larger number is always the more lenient.
"""

from __future__ import annotations

import numpy as np

from pandapower_upgrade.arrays import Bools, Floats, Ints
from pandapower_upgrade.kernels.adjoint import least_in_box
from pandapower_upgrade.kernels.boxes import ROUNDING, Boxes, Tree, least_demand, limit_row, narrow, span_in_box
from pandapower_upgrade.kernels.compiling import kernel


def feed(tree: Tree, boxes: Boxes, allowed: Bools, node: int, states: Ints, below: Floats, above: Floats) -> Floats:
    """Through the node's corridor. Each row has a range of `states`, the ranges of v, P and Q that the node's children
    ask for, and the range of v above.

    Returns the ranges of v above, of the P and Q sent, of what the node and its corridor add to those, and of v at the
    node. They are empty if no state fits.
    """
    found = np.full((len(states), 12), -np.inf)
    work = np.empty((4, 2)), np.empty(4), np.empty(4), np.empty(12)
    _feed(tree, boxes, allowed, node, states, below, above, found, work)
    return found


@kernel
def _feed(
    tree: Tree,
    boxes: Boxes,
    allowed: Bools,
    node: int,
    states: Ints,
    below: Floats,
    above: Floats,
    found: Floats,
    work: tuple[Floats, Floats, Floats, Floats],
) -> None:
    w, own, c, out = work
    for row in range(len(states)):
        for state in range(states[row, 0], states[row, 1]):
            fits, on, m, stretch = allowed[state], tree.draws[state], tree.sent[state], tree.stretch[state]
            parent = boxes.node[tree.parent[state], 0]
            lowest, highest = max(-above[row, 0], parent[0]), min(above[row, 1], parent[1])
            w[0, 0], w[0, 1] = boxes.node[node, 0, 0], boxes.node[node, 0, 1]
            fits = fits and narrow(w, 0, boxes.state_v[state, 0], boxes.state_v[state, 1])
            fits = fits and narrow(w, 0, -below[row, 0], below[row, 1]) and lowest <= highest
            for again in range(2 * fits):
                nearest, farthest = 0.0, 0.0
                for part in range(2):
                    for side in range(2):
                        sign = 1.0 - 2 * side
                        least = least_demand(boxes, node, sign * (1 - part), sign * part, 0.0, w[0, 0], w[0, 1])
                        own[2 * part + side] = -on * least
                        w[1 + part, side] = -sign * on * (below[row, 2 + 2 * part + side] - least)
                    if on:
                        fits = fits and narrow(
                            w, 1 + part, boxes.node[node, 1 + part, 0], boxes.node[node, 1 + part, 1]
                        )
                    nearest += max(w[1 + part, 0], -w[1 + part, 1], 0.0) ** 2
                    farthest += max(-w[1 + part, 0], w[1 + part, 1]) ** 2
                w[3, 0], w[3, 1] = nearest / w[0, 1], farthest / w[0, 0]
                if not again:
                    low, high = span_in_box(0.0, m[0, 1], m[0, 2], m[0, 3], w)
                    fits = fits and narrow(
                        w, 0, (lowest / stretch[1] - high) / m[0, 0], (highest / stretch[0] - low) / m[0, 0]
                    )
                if not fits:
                    break
            for end in range(tree.end_start[state], tree.end_start[state + 1] * fits):
                fits = fits and limit_row(tree, end, w, c) + ROUNDING >= span_in_box(c[0], c[1], c[2], c[3], w)[0]
            if not fits:
                continue
            for side in range(4):
                for k in range(4):
                    c[k] = (1 - 2 * (side % 2)) * m[side // 2, k]
                out[side] = -least_in_box(c, w, w[0, 1 - side % 2])
            out[0], out[1] = min(out[0] * stretch[0], -lowest), min(out[1] * stretch[1], highest)
            if out[0] + out[1] < -ROUNDING:
                continue
            low, high = span_in_box(m[1, 0], m[1, 1] - 1, m[1, 2], m[1, 3], w)
            out[6], out[7] = own[0] - low, own[1] + high
            low, high = span_in_box(m[2, 0], m[2, 1], m[2, 2] - 1, m[2, 3], w)
            out[8], out[9], out[4], out[5] = own[2] - low, own[3] + high, -w[2, 0] - low, w[2, 1] + high
            out[10], out[11] = -w[0, 0], w[0, 1]
            for k in range(12):
                found[row, k] = max(found[row, k], out[k] + ROUNDING)


def merge(features: Floats, group: Ints, tolerance: Floats, most: int) -> Ints:
    """The label of each row; none if there would be more than `most`. Rows come by group, and the cheaper first.

    A row joins the dearest label of its group whose first row it exceeds in no feature by more than that one's
    tolerance. For the label keeps the first row's cost, and so passes for better than it is by that much.
    """
    label = np.empty(len(group), dtype=np.int64)
    return label if _merge(features, group, tolerance, label, np.empty(most, dtype=np.int64)) else label[:0]


@kernel
def _merge(features: Floats, group: Ints, tolerance: Floats, label: Ints, founder: Ints) -> bool:
    count, first = 0, 0
    for row in range(len(group)):
        if row and group[row] != group[row - 1]:
            first = count
        found = count
        for other in range(count - 1, first - 1, -1):
            k, own = 0, founder[other]
            while k < features.shape[1] and features[row, k] <= features[own, k] + tolerance[own]:
                k += 1
            if k == features.shape[1]:
                found = other
                break
        if found == len(founder):
            return False
        if found == count:
            founder[count], count = row, count + 1
        label[row] = found
    return True


@kernel
def hulls(ranges: Floats, label: Ints, found: Floats) -> None:
    """Widen each label's row of `found` to the ranges of its rows."""
    for row in range(len(label)):
        for k in range(ranges.shape[1]):
            found[label[row], k] = max(found[label[row], k], ranges[row, k])
