"""The extensive form: a copy of the second stage for each scenario, in one programme."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pandapower_upgrade.arrays import Floats, Ints
from pandapower_upgrade.operation.stochastic.stages import TwoStages
from pandapower_upgrade.solvers.conic import Cones, ConicProgramme, Solution, Solver


class Extensive(NamedTuple):
    solution: Solution
    decided: Floats
    columns: list[Ints]  # for each block: (copies, columns of its programme)


def solve_extensive(stages: TwoStages, values: list[Floats], weights: list[Floats], time_limit_s: float) -> Extensive:
    """Each block gets a copy for each row of its `values`. The scenarios' own constants are left out."""
    width, columns, programmes = len(stages.units), [], [block.compiled.programme for block in stages.blocks]
    for block, programme, rows in zip(stages.blocks, programmes, values, strict=True):
        own = np.delete(np.arange(len(programme.cost)), block.compiled.decided)
        placed = np.empty((len(rows), len(programme.cost)), dtype=np.int64)
        placed[:, block.compiled.decided] = block.slots
        placed[:, own] = np.arange(width, width := width + len(rows) * len(own)).reshape(len(rows), -1)
        columns.append(placed)

    cost, curvature, lower, upper, scale = np.zeros((5, width))
    for programme, placed, weight in zip(programmes, columns, weights, strict=True):
        lower[placed], upper[placed], scale[placed] = programme.lower, programme.upper, programme.scale
        np.add.at(cost, placed, np.outer(weight, programme.cost))
        np.add.at(curvature, placed, np.outer(weight, programme.curvature))
    lower[: len(stages.units)], upper[: len(stages.units)] = box = stages.box()
    offset = sum(programme.offset * weight.sum() for programme, weight in zip(programmes, weights, strict=True))
    whole = ConicProgramme(offset, cost, curvature, *_rows(programmes, columns, width), lower, upper, scale, {}, {})
    given = [placed[:, block.compiled.given].ravel() for block, placed in zip(stages.blocks, columns, strict=True)]
    solver = Solver(whole, np.concatenate(given))
    solution = solver.solve(np.concatenate([rows.ravel() for rows in values]), time_limit_s)
    return Extensive(solution, np.clip(solution.x[: len(stages.units)], *box), columns)


def _rows(
    programmes: list[ConicProgramme], columns: list[Ints], width: int
) -> tuple[sparse.csc_matrix, Floats, Floats, Cones]:
    """The constraints of all copies, sorted by the kind of their cone."""
    matrices, parts, cones = [], [], []
    for programme, placed in zip(programmes, columns, strict=True):
        copies, (zero, nonnegative, second_order, psd) = len(placed), programme.cones
        wide = sparse.kron(sparse.eye(copies), programme.matrix, format="csr")
        matrices.append(
            sparse.csr_matrix((wide.data, placed.ravel()[wide.indices], wide.indptr), (wide.shape[0], width))
        )
        kind = np.searchsorted(np.cumsum([zero, nonnegative, second_order.sum()]), range(len(programme.rhs)), "right")
        parts.append(np.tile([kind, programme.rhs, programme.margin], copies))
        cones.append(Cones(copies * zero, copies * nonnegative, np.tile(second_order, copies), np.tile(psd, copies)))
    kinds, rhs, margin = np.hstack(parts)
    order, (zeros, nonnegatives, sizes, orders) = np.argsort(kinds, kind="stable"), zip(*cones, strict=True)
    joined = Cones(sum(zeros), sum(nonnegatives), np.concatenate(sizes), np.concatenate(orders))
    return sparse.vstack(matrices, format="csr")[order].tocsc(), rhs[order], margin[order], joined
