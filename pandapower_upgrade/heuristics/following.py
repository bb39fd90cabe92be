"""From estimates, which are rows that predict what works, to a selection. They never become rows of the master."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from pandapower_upgrade.arrays import Bools
from pandapower_upgrade.search.master import Master
from pandapower_upgrade.search.rows import CLEARLY, Block, Cut

GUESS_NODES = 200


def follow(
    master: Master,
    estimates: Collection[Cut],
    gap: float,
    core_size: int,
    blocks: Collection[Block] = (),
    usable: Bools | None = None,
    margin: float = CLEARLY,
) -> Bools | None:
    """A selection that is likely to work: the best under the estimates, among the columns that the LP favours most."""
    rows = [row._replace(upper=row.upper - margin) for row in estimates]
    usable = master.choices.allowed if usable is None else usable
    relaxed = master.solve_linear(*master.programme(rows, usable, blocks)) if usable[master.choices.one] else None
    if relaxed is None or relaxed.bound == np.inf:
        return None
    used = relaxed.x > 1e-6
    split = master.choices.neighbours(used & (relaxed.x < 1 - 1e-6))
    dearness = np.sort(relaxed.extra_cost[usable & ~used & ~split])
    for size in (core_size, 8 * core_size):
        core = used | split | (relaxed.extra_cost <= dearness[:size].max(initial=0))
        core[master.choices.one :] = True
        bound, found = master.solve_integer(*master.programme(rows, core & usable, blocks), gap, None, GUESS_NODES)
        if found or bound < np.inf or size >= len(dearness):
            break
    return found[0] if found else None
