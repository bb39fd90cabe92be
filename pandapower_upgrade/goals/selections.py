"""The selections whose total cost is known, and what is proved about each."""

from __future__ import annotations

import numpy as np

from pandapower_upgrade.arrays import Bools, Floats
from pandapower_upgrade.decomposition.batches import in_batches
from pandapower_upgrade.decomposition.progress import Progress
from pandapower_upgrade.decomposition.workers import Workers
from pandapower_upgrade.errors import SolverError
from pandapower_upgrade.goals.operation import Operated, Operation
from pandapower_upgrade.policies import verdict
from pandapower_upgrade.policies.policy import Policy

AGREEMENT = 1e-5  # a violation of this severity is more than the two power flows can differ by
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


class Selections:
    def __init__(self, policy: Policy, operation: Operation, progress: Progress, fixed_cost: float = 0.0) -> None:
        self.policy, self.operation, self.progress, self.fixed_cost = policy, operation, progress, fixed_cost
        self.study, self.workers = policy.study, Workers(policy.workers.executor, operation)
        self.records: dict[bytes, Record] = {}
        self.best: Record | None = None
        self._cases = self.study.cases.tolist()  # the last to fail first

    @property
    def best_cost(self) -> float:
        return np.inf if self.best is None else self.best.cost

    def price(self, selected: Bools) -> Record:
        """Operate a selection that keeps the constraints in all cases, or until it is ruled out in one."""
        if (key := selected.tobytes()) in self.records:
            return self.records[key]
        investment = self.fixed_cost + float(self.study.options.cost[selected].sum())
        record = Record(selected.copy(), investment, self.operation.weights)
        tasks = ((selected, case) for case in self._cases)
        found = in_batches(self.workers, type(self.operation).run, tasks, self.progress.check_time)
        for case, operated in zip(self._cases, found, strict=True):
            record.merge(case, operated)
            if operated.bound == np.inf:
                self._cases = [case, *(other for other in self._cases if other != case)]
                break
        self.records[key] = record
        self._consider(record)
        return record

    def lift(self, record: Record) -> bool:
        """Solve the next order in the cases that are still open. False if it is past the size limit in all."""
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
        self._consider(record)
        return solved

    def confirm_best(self) -> None:
        """Let pandapower's own power flow judge the best plan in its most stressed cases, or else the next best."""
        while (best := self.best) is not None:
            stressed = np.unique(np.argmax([case.stress for case in best.cases], axis=0)).tolist()
            verdicts = [self.operation.confirm(best.selected, case, best.cases[case]) for case in stressed]
            for violations in (found.violations for found in verdicts):
                if (violations.severity[violations.kind != verdict.CONVERGENCE] > AGREEMENT).any():
                    finding = verdict.describe(self.study, violations.worst_by_limit())
                    raise SolverError(f"pandapower disagrees with our model: {finding}. Please report this net.")
            if all(found.ok for found in verdicts):
                return
            best.refuted = True
            plans = [record for record in self.records.values() if record.cost < np.inf]
            self.best = min(plans, key=lambda record: record.cost, default=None)

    def _consider(self, record: Record) -> None:
        if record.cost < self.best_cost:
            self.best = record
        self.progress.report(upper=self.best_cost)
