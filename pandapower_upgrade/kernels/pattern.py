"""The sparsity of a grid's Y-matrix and of its LU factors, found once for all options."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pandapower_upgrade.arrays import Bools, Ints, starts
from pandapower_upgrade.grid.elimination import eliminate_by_minimum_degree


class Pattern(NamedTuple):
    """Pivots are numbered in the order of elimination. A tree is eliminated from its leaves, with no fill.

    A matrix on this pattern is one flat array: the n diagonal entries, the m entries above the diagonal, row by row,
    and their m mirror images below it.
    """

    pivot_of_node: Ints
    start: Ints  # where each pivot's entries begin
    later: Ints  # for each entry, the other pivot
    update_start: Ints  # eliminating a pivot changes, for each pair of its entries, the slot in `update`
    update: Ints


def analyse(size: int, from_node: Ints, to_node: Ints, joins: Bools) -> tuple[Pattern, Ints]:
    """The pattern, and for each branch the slots of its admittances ff, ft, tf and tt."""
    order, neighbours = eliminate_by_minimum_degree(size, from_node[joins], to_node[joins])
    pivot = np.empty(size, dtype=np.int64)
    pivot[order] = np.arange(size)
    counts = np.array([len(neighbours[node]) for node in order], dtype=np.int64)
    rows = np.repeat(np.arange(size), counts)
    later = pivot[np.array([other for node in order for other in neighbours[node]], dtype=np.int64)]
    later = later[np.lexsort((later, rows))]
    codes, start = rows * size + later, starts(counts)

    def slot(row: Ints, column: Ints) -> Ints:
        entry = np.searchsorted(codes, np.minimum(row, column) * size + np.maximum(row, column))
        return np.where(row == column, row, size + entry + len(later) * (row > column))

    update_start = starts(counts**2)
    owner = np.repeat(np.arange(size), counts**2)
    first, second = np.divmod(np.arange(len(owner)) - update_start[owner], counts[owner])
    update = slot(later[start[owner] + first], later[start[owner] + second])
    f, t = pivot[from_node], pivot[to_node]
    slots = np.stack([f, np.where(joins, slot(f, t), f), np.where(joins, slot(t, f), t), t], axis=1)
    return Pattern(pivot, start, later, update_start, update), slots
