"""The best selection near another, going by estimates."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pandapower_upgrade.arrays import Bools, Floats
from pandapower_upgrade.heuristics.effects import Estimates
from pandapower_upgrade.heuristics.following import follow
from pandapower_upgrade.search.master import Master
from pandapower_upgrade.search.rows import CLEARLY, Block, Cut

GAP, REPAIR_GAP, CORE_SIZE = 5e-3, 5e-2, 100
PENALTY = 1e4  # for passing an estimate by a whole rating, in usual prices of an option
CHEAP = 0.1  # of the usual price: such measures, as settings, are never held


class Neighbourhood(NamedTuple):
    centre: Bools
    held: Bools | None = None  # measures that stay
    removals: float = np.inf  # elements that may go back to what they were
    changes: float = np.inf  # elements that may change at all
    ceiling: float = np.inf  # on the cost. With one, all estimates must be met; else as many as can be


def best_within(master: Master, estimates: Estimates, near: Neighbourhood) -> Bools | None:
    choices, (effects, upper, _, trusted), count = master.choices, estimates, len(near.centre)
    x, cost, usable = choices.vector(near.centre), choices.options.cost, choices.allowed.copy()
    usable[:count] &= near.centre | (effects.getnnz(axis=0) + master.constraints.matrix.getnnz(axis=0) > 0)
    held = ~choices.neighbours(np.pad(trusted, (0, len(x) - count)))
    if near.held is not None:
        held |= choices.neighbours(np.pad(near.held, (0, len(x) - count)))
    usable[: choices.one] &= (~held | (x > 0))[: choices.one]
    dear = np.pad(near.centre & (cost >= CHEAP * master.unit), (0, len(x) - count))
    emptied = count + np.flatnonzero(choices.neighbours(dear)[count : choices.one])
    staying = np.flatnonzero(x[: choices.one])
    rows = [
        Cut(emptied, np.ones(len(emptied)), near.removals + 0.5),
        Cut(staying, -np.ones(len(staying)), near.changes + 0.5 - len(staying)),
        Cut.scaled(cost, near.ceiling),
    ]
    shared, ones = sparse.hstack([effects, sparse.csr_matrix((len(upper), len(x) - count))], "csr"), np.ones(len(upper))
    slack = (near.ceiling == np.inf) * (1 + (effects @ near.centre - upper).clip(0))
    own = -sparse.eye(len(upper), format="csr")
    block = Block(shared, own, -np.inf * ones, upper - CLEARLY, 0 * ones, slack, PENALTY * master.unit * ones)
    gap = GAP if near.ceiling < np.inf else REPAIR_GAP
    return follow(
        master, [row for row in rows if row.upper < np.inf], gap, CORE_SIZE, [block], choices.without(~usable)
    )


def region(master: Master, estimates: Estimates, plan: Bools, visits: Floats, size: int) -> Bools:
    """The measure that is most overdue, those that act on the same limits, and all cheap ones."""
    cost = master.choices.options.cost
    dear, found = np.flatnonzero(plan & (cost >= CHEAP * master.unit)), plan.copy()
    if len(dear) > size:
        effects = np.abs(estimates.effects[:, dear].toarray())
        effects = np.sqrt(effects / effects.sum(axis=0).clip(1e-12))
        seed = np.lexsort((-cost[dear], visits[dear]))[0]
        likeness = effects[:, seed] @ effects + (np.arange(len(dear)) == seed)
        found[dear[np.argsort(-likeness, kind="stable")[size:]]] = False
    return found
