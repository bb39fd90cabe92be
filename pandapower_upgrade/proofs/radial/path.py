"""A tap stops at the first position within its band. So one step earlier, the voltage was still outside.

Where the band is wider than a step, that decides between two positions. The grid one step earlier is a second tree,
with that one limit. Its power flow is the solution next to the final one, which gives its first boxes.
"""

from __future__ import annotations

import numpy as np

from pandapower_upgrade.arrays import Bools, Floats
from pandapower_upgrade.grid.circuit import HIGHEST_VM_PU, LOWEST_VM_PU
from pandapower_upgrade.kernels.boxes import UNBOUNDED, Boxes, Tree
from pandapower_upgrade.proofs.radial.feeders import Feeders

SWEEPS, MARGIN = 12, 1.02
_IDENTITY = np.eye(3, 4)


def one_step_earlier(feeders: Feeders, boxes: Boxes, allowed: Bools) -> tuple[Tree, Boxes, Bools] | None:
    """The tree, its boxes, and the states for which it does not hold. None if it would say nothing.

    It is known only of a tap at a source, and only if no other controller below may still have been on its way.
    """
    tree, piece, known = feeders.tree, feeders.piece, False
    moved: Bools = allowed & ~np.isnan(feeders.band_edge) & (feeders.parent[tree.parent] < 0)
    acts = allowed & (feeders.is_tapped | ((boxes.curve != 0).sum(axis=(1, 2, 3))[piece].astype(bool) & tree.draws))
    sent, node_box, restless = tree.sent.copy(), boxes.node.copy(), np.zeros(len(allowed), dtype=bool)
    limits = np.tile(np.square([LOWEST_VM_PU, HIGHEST_VM_PU]), (len(allowed), 1))
    for top in np.unique(piece[moved]).tolist():
        nodes, states = feeders.below[top].indices, np.flatnonzero(moved & (piece == top))
        others, up = acts & np.isin(piece, nodes) & (piece != top), feeders.moves[states] > 0
        if boxes.curve[top].any() or not np.logical_or.reduceat(allowed & ~others, tree.start[:-1]).all():
            continue
        now, before = tree.sent[states, 0], tree.sent[states - np.where(up, 1, -1)]
        # The source's voltage is the same in both, which bounds the step of v if the flows stay as they are.
        most = np.abs(boxes.node[top]).max(axis=1)
        step = (
            np.abs(now - before[:, 0]) @ [*most, most[1:] @ most[1:] / boxes.node[top, 0, 0]] / before[:, 0, 0]
        ).max()
        weights = np.abs(before[:, 0, 1:] / before[:, 0, :1]).max(axis=0)
        if (change := _change(feeders, boxes, allowed & ~others, top, step, weights)) is not None:
            node_box[nodes] += change[:, :3, None] * [-1, 1]
            # A curve that is switched off has a box on what it would draw, and `change` knows nothing of that.
            node_box[nodes[boxes.curve[nodes].any(axis=(1, 2, 3))], 1:] = -UNBOUNDED, UNBOUNDED
            sent[states], limits[states, 1 * up] = before, feeders.band_edge[states]
            known, restless = True, restless | others
    if not known:
        return None
    ends = {name: getattr(tree, name)[:0] for name in ("end_current", "end_voltage", "end_limit", "end_by_power")}
    tree = tree._replace(sent=sent, v_limits=limits, end_start=0 * tree.end_start, **ends)
    return tree, boxes._replace(node=node_box, state_v=limits.copy()), restless


def _change(feeders: Feeders, boxes: Boxes, allowed: Bools, top: int, step: float, weights: Floats) -> Floats | None:
    """The most that each w from `top` down changes, if its v does by `step` and `weights` times the rest of its w.

    Bounds on the changes at all nodes that the equations map into themselves hold a solution. None if there are none.
    """
    tree, nodes = feeders.tree, feeders.below[top].indices
    below, first, own = feeders.below[nodes][:, nodes], tree.start[:-1], nodes != top
    terms = (
        np.maximum.reduceat(np.abs(tree.sent - _IDENTITY) * allowed[:, None, None], first)[nodes] * own[:, None, None]
    )
    ratios = np.where(allowed, tree.sent[:, 0, 0], 1)
    growth, shrinkage = (
        np.exp(below.T @ (own * np.log(np.maximum.reduceat(side, first)[nodes]).clip(0)))
        for side in (ratios, 1 / ratios)
    )
    v, flow, demand = boxes.node[nodes, 0], np.abs(boxes.node[nodes, 1:]).max(axis=2), np.abs(boxes.demand[nodes])
    change, at = np.zeros((len(nodes), 4)), int(np.argmin(own))
    for sweep in range(SWEEPS + 1):
        if not ((lowest := v[:, 0] - change[:, 0]) > 0).all():
            return None
        slope = demand[:, :, 2] + demand[:, :, 1] / (2 * np.sqrt(lowest))[:, None]
        added, after = np.einsum("nkj,nj->nk", terms[:, 1:], change), np.empty_like(change)
        after[:, 1:3] = below @ (added + slope * change[:, :1]) - added
        squares = ((2 * flow + after[:, 1:3]) * after[:, 1:3]).sum(axis=1)
        after[:, 3] = (squares + (flow**2).sum(axis=1) / v[:, 0] * change[:, 0]) / lowest
        drops = below.T @ (growth * (terms[:, 0, 1:] * after[:, 1:]).sum(axis=1))
        after[:, 0] = shrinkage * (step + weights @ after[at, 1:] + drops)
        if sweep > 1 and (after <= change).all():
            return after
        change = after * MARGIN
    return None
