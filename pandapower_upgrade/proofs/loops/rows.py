"""The rows of one case for the master."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pandapower_upgrade.arrays import Bools, Floats, Ints
from pandapower_upgrade.proofs.loops.model import Loops, as_real
from pandapower_upgrade.search.rows import Block
from pandapower_upgrade.solvers import highs

TANGENTS_RAD = (0.13, -0.13, 0.35, -0.35)  # to the limit of a current, on top of its box
ROUNDING = 1e-7
FAINT = 1e-6  # smaller coefficients move to the sides of their rows; they can stall the simplex method
Rows = tuple[list, Bools, Floats, Floats]  # a part for each kind of variable, the rows to keep, and their bounds


def block(loops: Loops, columns: Ints, width: int) -> Block:
    """Its own variables are each state's scaled drop, which is 0 unless that state is chosen, then d, then the rest."""
    count = len(columns)
    weights = sparse.csr_matrix((np.ones(count), (np.arange(count), columns)), (count, width))
    scale = np.where(loops.tied, np.abs(loops.u).max(axis=(0, 2)).clip(1e-12), 1)
    rows = [_current_law(loops, weights, scale), _voltage_law(loops, scale), *_hull(loops, weights, scale)]
    widths, matrices, lower, upper = (width, 2 * count, 2 * loops.size, 2 * loops.size), [], [], []
    for parts, kept, low, high in rows:
        blocks = [
            sparse.csr_matrix((len(kept), n)) if part is None else part for part, n in zip(parts, widths, strict=True)
        ]
        matrices.append(sparse.hstack(blocks, format="csr")[kept])
        lower.append(low[kept])
        upper.append(high[kept])
    matrix = sparse.vstack(matrices, format="csr")
    matrix.eliminate_zeros()
    size = abs(matrix).max(axis=1).toarray().ravel().clip(1e-12)
    matrix = sparse.diags(1 / size) @ matrix
    drops = loops.u / scale[:, None] + np.outer(loops.tied, [-ROUNDING, ROUNDING])
    drops = np.stack([drops[..., 0].clip(max=0), drops[..., 1].clip(0)], axis=2)
    box = np.concatenate(
        [part.reshape(-1, 2) for part in (drops, np.sort(loops.d), loops.rest() * (loops.current != 0)[:, None])]
    )
    sides = np.concatenate(lower) / size, np.concatenate(upper) / size
    ends = np.append(np.zeros(width), box[:, 0]), np.append(np.ones(width), box[:, 1])
    stated = highs.without_negligible(highs.Programme(0 * ends[0], matrix, *sides, *ends), size=FAINT)
    return Block(stated.matrix[:, :width], stated.matrix[:, width:], stated.row_lower, stated.row_upper, *box.T)


def _current_law(loops: Loops, weights: sparse.csr_matrix, scale: Floats) -> Rows:
    """What a state leaks follows d as that of the branch's average state does, up to a slack."""
    first, nodes = loops.first, sparse.eye(loops.size, format="csr")
    by_weight, by_d, slack = 0 * loops.at[0], sparse.diags(loops.shunt * loops.v0), np.zeros(loops.size)
    for at, leak, node in zip(loops.at, loops.leak.T, loops.leak_node.T, strict=True):
        leaking = leak * loops.v0[node]
        average = np.add.reduceat(leaking, first) / np.diff(loops.states.start)
        by_weight = by_weight + at @ sparse.diags(leaking)
        by_d = by_d + at[:, first] @ sparse.diags(average) @ nodes[node[first]]
        apart = np.maximum.reduceat(np.abs(leaking - average[loops.states.piece]), first)
        slack += at[:, first] @ (apart * loops.reach()[node[first]])
    by_weight, drawn = by_weight @ weights, loops.drawn() @ sparse.diags(scale)
    parts = [
        sparse.vstack([by_weight.real, by_weight.imag]),
        as_real(drawn),
        as_real(by_d) - loops.mirrored,
        loops.mirrored,
    ]
    given = -(loops.current + loops.shunt * loops.v0)
    value, slack = np.append(given.real, given.imag), np.tile(slack, 2)
    return parts, np.tile(loops.free, 2), value - slack, value + slack


def _voltage_law(loops: Loops, scale: Floats) -> Rows:
    total = sparse.csr_matrix((scale * loops.tied, (loops.states.piece, np.arange(len(scale)))))
    value = np.append(np.abs(loops.u0[loops.first]), np.zeros(len(loops.first)))
    return [None, as_real(total), -as_real(loops.across()), None], np.tile(loops.tied[loops.first], 2), value, value


def _hull(loops: Loops, weights: sparse.csr_matrix, scale: Floats) -> list[Rows]:
    """A state's drop lies within its weight times its box and its limits."""
    rows, same = [], sparse.eye(len(scale))
    for turn in (0, np.pi / 2, np.pi, -np.pi / 2, *TANGENTS_RAD):
        way = complex(np.exp(1j * turn).round(15))
        most, corner = loops.support(way), (way.real * loops.u[0]).max(axis=1) + (way.imag * loops.u[1]).max(axis=1)
        kept = loops.tied & (most < corner - 1e-3 * scale) if turn in TANGENTS_RAD else loops.tied
        parts = [-sparse.diags(most / scale + ROUNDING) @ weights, sparse.hstack([way.real * same, way.imag * same])]
        rows.append(([*parts, None, None], kept, np.full(len(scale), -np.inf), np.zeros(len(scale))))
    return rows
