"""What a search minimises, and what is known of the selections that it has tried."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from pandapower_upgrade.arrays import Bools, Ints
from pandapower_upgrade.decomposition.progress import Progress
from pandapower_upgrade.errors import SolverError
from pandapower_upgrade.search.choices import Choices
from pandapower_upgrade.search.master import Master
from pandapower_upgrade.search.rules import Rules
from pandapower_upgrade.tables.constraints import Constraints
from pandapower_upgrade.tables.options import Options


class Goal(ABC):
    """A goal outlives a search, so a second search need not evaluate anything twice."""

    precision = 1e-6  # the share by which rounding can put a bound above a plan's cost
    screens = False  # whether a relaxation is quicker than an evaluation, and so should be asked first

    def __init__(self, options: Options, constraints: Constraints, progress: Progress) -> None:
        self.options, self.constraints, self.progress = options, constraints, progress
        self.active = np.zeros(0, dtype=np.int64)  # the cases that have decided something, in that order
        self.best: Bools | None = None
        self.best_cost = np.inf
        self.tried: dict[bytes, bool] = {}  # whether each selection is a plan, by `key`

    def choices(self) -> Choices:
        return Choices(self.options)

    def state(self) -> tuple[Master, Rules]:
        """A master without cuts, and the rules on its columns."""
        master = Master(self.choices(), self.constraints, self.progress)
        return master, Rules(master)

    def investment(self, selected: Bools) -> float:
        return float(self.options.cost[selected].sum())

    def operating_cost(self, selected: Bools) -> float:
        """Of a plan."""
        return 0.0

    def is_new(self, selected: Bools) -> bool:
        """Whether it is untried, and might beat the best plan."""
        return self.least_cost(selected) < self.best_cost and key(selected) not in self.tried

    def least_cost(self, selected: Bools) -> float:
        """What is known without an evaluation."""
        return self.investment(selected)

    @abstractmethod
    def test(self, selected: Bools) -> bool:
        """Whether the selection is a plan. The cheapest plan becomes `best`."""

    def cost(self, selected: Bools) -> float:
        """Of a tested selection; infinite unless it is a plan."""
        return self.investment(selected) + self.operating_cost(selected) if self.tried[key(selected)] else np.inf

    def check_bound(self, bound: float, cost: float) -> None:
        if cost < np.inf and bound > cost + self.precision * (abs(cost) + 1):
            raise SolverError("A plan that works costs less than the proven bound. Please report this net.")

    @abstractmethod
    def bound(self, selected: Bools) -> float:
        """The least that a tested selection can cost. It is infinite only with proof that it is no plan."""

    def culprits(self, selected: Bools) -> list[Ints]:
        """Sets of columns, if it knows any, such that all selections fail that agree with this one in a set."""
        return []

    def lift(self, selected: Bools) -> bool:
        """Work harder on the bound of a tested selection. False if nothing is left to try."""
        return False

    @abstractmethod
    def objection(self, selected: Bools) -> str | None:
        """Why the selection is worse than the best plan, as a clause. If it is not, it becomes the best plan."""

    def confirm(self) -> bool:
        """Have the best plan checked independently. If it fails, `reject` it."""
        return True

    def reject(self, plan: Bools) -> None:
        """The next best plan takes its place."""
        self.tried[key(plan)] = False
        plans = [selection(packed, len(plan)) for packed, works in self.tried.items() if works]
        self.best = min(plans, key=self.cost, default=None)
        self.best_cost = np.inf if self.best is None else self.cost(self.best)


def key(selected: Bools) -> bytes:
    return np.packbits(selected).tobytes()


def selection(packed: bytes, count: int) -> Bools:
    return np.unpackbits(np.frombuffer(packed, np.uint8), count=count) == 1
