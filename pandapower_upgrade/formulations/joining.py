"""Compiled programmes side by side in one. Compiling them together would take time with the square of their number."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pandapower_upgrade.arrays import Ints
from pandapower_upgrade.solvers.conic import Cones, ConicProgramme, Rows


class Subprogramme(NamedTuple):
    programme: ConicProgramme
    tied: Ints  # its columns that are columns of the head
    to: Ints  # and which those are


def joined(head: ConicProgramme, parts: Sequence[Subprogramme]) -> ConicProgramme:
    """The head keeps its columns, and the names of its columns and rows. The columns of part 3 are named "3 ..."."""
    width, names = len(head.cost), dict(head.columns)
    programmes, places = [head], [np.arange(width)]
    for number, (programme, tied, to) in enumerate(parts):
        place, own = np.empty(len(programme.cost), dtype=np.int64), np.delete(np.arange(len(programme.cost)), tied)
        place[tied], place[own] = to, np.arange(width, width := width + len(own))
        names |= {f"{number} {name}": place[columns] for name, columns in programme.columns.items()}
        programmes.append(programme)
        places.append(place)

    matrices, (cost, curvature, lower, upper, scale) = [], np.zeros((5, width))
    for programme, place in zip(programmes, places, strict=True):
        np.add.at(cost, place, programme.cost)
        np.add.at(curvature, place, programme.curvature)
        lower[place], upper[place], scale[place] = programme.lower, programme.upper, programme.scale
        entries = programme.matrix.tocoo()
        matrices.append(sparse.csr_matrix((entries.data, (entries.row, place[entries.col])), (entries.shape[0], width)))
    lower[places[0]], upper[places[0]], scale[places[0]] = head.lower, head.upper, head.scale

    order, cones = _by_cone(programmes)
    rhs, margin = np.hstack([[programme.rhs, programme.margin] for programme in programmes])[:, order]
    matrix, position = sparse.vstack(matrices, format="csr")[order].tocsc(), np.argsort(order)
    rows = {name: Rows(position[row], item) for name, (row, item) in head.rows.items()}
    offset = sum(programme.offset for programme in programmes)
    return ConicProgramme(offset, cost, curvature, matrix, rhs, margin, cones, lower, upper, scale, names, rows)


def _by_cone(programmes: Sequence[ConicProgramme]) -> tuple[Ints, Cones]:
    """The order that sorts the stacked rows by the kind of their cone, and the cones in that order."""
    kinds = []
    for programme in programmes:
        ends = np.cumsum([programme.cones.zero, programme.cones.nonnegative, programme.cones.second_order.sum()])
        kinds.append(np.searchsorted(ends, np.arange(len(programme.rhs)), "right"))
    zero, nonnegative, sizes, orders = zip(*(programme.cones for programme in programmes), strict=True)
    cones = Cones(sum(zero), sum(nonnegative), np.concatenate(sizes), np.concatenate(orders))
    return np.argsort(np.concatenate(kinds), kind="stable"), cones
