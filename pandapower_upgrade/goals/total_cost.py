"""The least sum of investment and operating cost. Losses are an operating cost, and switching is an investment."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pandapower_upgrade.arrays import Bools, Floats
from pandapower_upgrade.decomposition.batches import in_batches
from pandapower_upgrade.decomposition.workers import Workers
from pandapower_upgrade.goals.on_grid import REFUTED, GridGoal, state_columns
from pandapower_upgrade.goals.operation import Operated, Operation
from pandapower_upgrade.policies.policy import Policy
from pandapower_upgrade.policies.verdict import case_name
from pandapower_upgrade.search.goal import key
from pandapower_upgrade.search.master import Master
from pandapower_upgrade.search.rules import Rules
from pandapower_upgrade.wording import amount

PRECISION = 1e-5  # no higher order closes a smaller gap, since the bounds allow for the tolerance of the limits


class Record:
    """One selection. Its cost rests on local optima, so only its bound says how cheap it can be."""

    def __init__(self, selected: Bools, investment: float, weights: Floats) -> None:
        self.selected, self.investment, self.weights = selected, investment, weights
        self.cases = [Operated(np.inf, -np.inf)] * len(weights)
        self.order = 0  # of the strongest relaxation solved
        self.refuted = False  # by pandapower's own power flow

    def _weighted(self, values: list[float]) -> float:
        counts = self.weights > 0
        return np.inf if np.inf in values else float(self.weights[counts] @ np.array(values)[counts])

    @property
    def operating(self) -> float:
        return np.inf if self.refuted else self._weighted([case.cost for case in self.cases])

    @property
    def cost(self) -> float:
        return self.investment + self.operating

    @property
    def bound(self) -> float:
        return self.investment + self._weighted([case.bound for case in self.cases])

    def merge(self, case: int, found: Operated) -> None:
        known = self.cases[case]
        better = found if found.cost < known.cost else known
        self.cases[case] = better._replace(bound=min(max(found.bound, known.bound), better.cost))


class TotalCost(GridGoal):
    precision = 1e-4

    def __init__(
        self, policy: Policy, operation: Operation, rules: Callable[[Master], Rules] = Rules, fixed_cost: float = 0.0
    ) -> None:
        super().__init__(policy)
        self.operation, self.fixed_cost, self._rules = operation, fixed_cost, rules
        self.screens, self.workers = not policy.is_fast, Workers(policy.workers.executor, operation)
        self.records: dict[bytes, Record] = {}
        self._cases = self.study.cases.tolist()  # the last to fail first

    def state(self) -> tuple[Master, Rules]:
        master, _ = super().state()
        state_columns(self.study, master.choices)  # all columns now, so that blocks can be stated on them
        return master, self._rules(master)

    def least_cost(self, selected: Bools) -> float:
        return -np.inf  # operation may earn money

    def investment(self, selected: Bools) -> float:
        return self.fixed_cost + super().investment(selected)

    def operating_cost(self, selected: Bools) -> float:
        return self.records[key(selected)].operating

    def bound(self, selected: Bools) -> float:
        return self.records[key(selected)].bound

    def test(self, selected: Bools) -> bool:
        """Operate a selection that keeps the rules in all cases, or until it is ruled out in one."""
        if key(selected) not in self.records:
            record = Record(selected.copy(), self.investment(selected), self.operation.weights)
            tasks = ((selected, case) for case in self._cases)
            found = in_batches(self.workers, type(self.operation).run, tasks, self.progress.check_time)
            for case, operated in zip(self._cases, found, strict=True):
                record.merge(case, operated)
                if operated.bound == np.inf:
                    self._cases = [case, *(other for other in self._cases if other != case)]
                    break
            self._keep(record)
        return self.tried[key(selected)]

    def lift(self, selected: Bools) -> bool:
        """Solve the next order in the cases that are still open. False if it is past the size limit in all."""
        record = self.records[key(selected)]
        tolerance, order, solved = max(self.progress.gap / 10, PRECISION), record.order + 1, False
        still_open = [
            case
            for case, (cost, bound, *_) in enumerate(record.cases)
            if cost == np.inf or (record.weights[case] and cost - bound > tolerance * abs(cost))
        ]
        tasks = ((record.selected, c, order, record.cases[c].cost, self.progress.remaining_s) for c in still_open)
        found = in_batches(self.workers, type(self.operation).lift, tasks, self.progress.check_time)
        for case, operated in zip(still_open, found, strict=True):
            if operated is not None:
                record.merge(case, operated)
                solved = True
        record.order += solved
        self._keep(record)
        return solved

    def objection(self, selected: Bools) -> str | None:
        best_cost = self.best_cost
        if clause := self.broken_constraint(selected):
            return clause
        if self.test(selected):
            extra = self.cost(selected) - best_cost
            return None if extra < 0 else f"the total cost is higher by {amount(extra)}"
        if (record := self.records[key(selected)]).refuted:
            return REFUTED
        case = max(range(len(record.cases)), key=lambda case: (record.cases[case].cost, record.cases[case].bound))
        where = f"in scenario {case_name(self.study, case)}"
        if record.cases[case].bound == np.inf:
            return f"no operating point supplies all and keeps the limits {where}"
        return f"the solver finds no operating point {where}, though one may exist"

    def confirm(self) -> bool:
        """pandapower's own power flow judges the most stressed cases."""
        if self.best is None:
            return True
        best = self.records[key(self.best)]
        stressed = np.unique(np.argmax([case.stress for case in best.cases], axis=0)).tolist()
        best.refuted = not all(self.agrees(self.operation.confirm(best.selected, c, best.cases[c])) for c in stressed)
        if best.refuted:
            self.reject(best.selected)
        return not best.refuted

    def _keep(self, record: Record) -> None:
        self.records[key(record.selected)], self.tried[key(record.selected)] = record, record.cost < np.inf
        if record.cost < self.best_cost:
            self.best, self.best_cost = record.selected, record.cost
