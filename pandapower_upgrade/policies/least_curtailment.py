"""The optimal power flow that cuts the least energy over all scenarios, within an allowance for each generator.

The allowances tie the scenarios together, so all that break a limit form one problem. It is solved by sequential
linear programming on the AC power flow, whose sensitivities are finite differences.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pandapower_upgrade.arrays import Bools, Floats, Ints
from pandapower_upgrade.errors import SolverError
from pandapower_upgrade.grid.circuit import TOLERANCE
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.operation.power_flow import Flow, PowerFlows
from pandapower_upgrade.policies.limits import Limits
from pandapower_upgrade.solvers import highs

FIRST_CASES, GROWTH = 32, 4  # most selections fail in their worst few cases, which spares the others
MAX_ROUNDS, FREE_ROUNDS, SHRINK = 12, 4, 0.3  # after the free rounds, steps shrink, so that they cannot cycle
NUDGE, SETTLED, MARGIN = 0.01, 1e-4, 1e-6
VOLTAGE_WEIGHT, EXCESS_PRICE = 10.0, 1e6
CHUNK_VALUES = 400_000


class Allowance(NamedTuple):
    sgens: Ints  # positions in the table
    power: Floats  # sgens × scenarios, in MW
    most: Floats  # the same shape: the share of it that may be cut
    energy: Floats  # by sgen: the weighted sum of power that may be cut, or inf


class CurtailmentSchedule(NamedTuple):
    cases: Ints  # in rising order; in all others nothing is cut
    shares: Floats  # sgens × cases

    def of(self, cases: Ints) -> Floats:
        shares, known = np.zeros((len(self.shares), len(cases))), np.isin(cases, self.cases)
        shares[:, known] = self.shares[:, np.searchsorted(self.cases, cases[known])]
        return shares


class LeastCurtailment:
    """The study must have a series for the power of each sgen."""

    def __init__(self, study: Study, allowance: Allowance) -> None:
        self.study, self.allowance, self.flows = study, allowance, PowerFlows(study)
        self._series = study.series.index["sgen"][allowance.sgens, :2].T
        self._schedules = lru_cache(maxsize=8)(self._schedule)

    def __call__(self, selected: Bools, cases: Ints) -> Flow:
        return self._run(selected, cases, self.shares(selected, cases))

    def shares(self, selected: Bools, cases: Ints) -> Floats:
        """sgens × cases: what is cut."""
        return self._schedules(selected.tobytes()).of(cases)

    def _run(self, selected: Bools, cases: Ints, shares: Floats) -> Flow:
        """The cases share a variant, and may repeat."""
        values, lanes = self.study.series.take(cases)[:-1], np.arange(len(cases))
        for series in self._series:
            values[series] *= 1 - shares
        flow = copy.copy(self.flows.of(cases[0]))
        flow.study = copy.copy(self.study)
        flow.study.series = replace(self.study.series, blocks=[values], scenario_of=lanes)
        return flow.run(selected, lanes)

    def _chunks(self, cases: Ints, lanes_each: int) -> Iterator[Ints]:
        """Positions in `cases`, which are in rising order."""
        size = max(CHUNK_VALUES // (len(self.study.monitors) * lanes_each), 1)
        for _, members in self.study.by_variant(cases):
            yield from np.split(np.searchsorted(cases, members), np.arange(size, len(members), size))

    def _excess(self, selected: Bools, case: int, values: Floats) -> Floats:
        """Over the upper limit of each monitor, then under the lower. -inf where there is no value or no limit."""
        limits = Limits.of(self.study, case, selected)
        weight = np.where(np.arange(len(values)) < len(limits.needed), VOLTAGE_WEIGHT, 1.0)[:, None]
        excess = np.vstack([weight * (values - limits.upper[:, None]), weight * (limits.lower[:, None] - values)])
        return np.where(np.isnan(excess), -np.inf, excess)

    def _worst(self, selected: Bools, cases: Ints, shares: Floats | None = None) -> Floats:
        """By case: the largest excess, 0 if all limits hold, and inf if the power flow has no solution."""
        worst = np.zeros(len(cases))
        for at in self._chunks(cases, 1):
            flow = self.flows(selected, cases[at]) if shares is None else self._run(selected, cases[at], shares[:, at])
            broken = ~Limits.of(self.study, cases[at[0]], selected).hold(flow.values)
            excess = self._excess(selected, cases[at[0]], flow.values[:, broken])
            worst[at[broken]], worst[at[~flow.solved]] = excess.max(axis=0).clip(TOLERANCE), np.inf
        return worst

    def _schedule(self, key: bytes) -> CurtailmentSchedule:
        selected, count = np.frombuffer(key, dtype=bool).copy(), FIRST_CASES
        worst = self._worst(selected, self.study.cases)
        broken = np.argsort(-worst, kind="stable")[: np.count_nonzero(worst)]
        schedule = CurtailmentSchedule(broken[:0], np.zeros((len(self.allowance.sgens), 0)))
        while len(schedule.cases) < len(broken) and len(self.allowance.sgens):
            cases = np.sort(broken[:count])
            most = self.allowance.most[:, self.study.case_table.scenario[cases]]
            shares, holds = self._optimise(selected, cases, np.where(np.isinf(worst[cases]), most, schedule.of(cases)))
            schedule, count = CurtailmentSchedule(cases, shares), count * GROWTH
            if not holds:
                break
        return schedule

    def _optimise(self, selected: Bools, cases: Ints, shares: Floats) -> tuple[Floats, bool]:
        """The shares, and whether the limits hold with them. If not, they leave the least excess."""
        watched, holding = np.zeros((2 * len(self.study.monitors), len(cases)), dtype=bool), None
        for number in range(MAX_ROUNDS):
            rows, upper = self._tangents(selected, cases, shares, watched)
            reach = SHRINK ** max(number + 1 - FREE_ROUNDS, 0)
            before, shares = shares, self._step(cases, shares, reach, rows, upper)
            if not self._worst(selected, cases, shares).any():
                holding = shares
            if np.abs(shares - before).max() < (NUDGE if holding is shares else SETTLED):
                break
        return (shares, False) if holding is None else (holding, True)

    def _tangents(
        self, selected: Bools, cases: Ints, shares: Floats, watched: Bools
    ) -> tuple[sparse.csr_matrix, Floats]:
        """rows · shares ≤ upper, for each limit that has broken in a case so far. `watched` records those."""
        count, blocks, upper = len(shares), [], []
        nudges = np.column_stack([np.zeros(count), NUDGE * np.eye(count)])
        for at in self._chunks(cases, count + 1):
            trials = (shares[:, at, None] + nudges[:, None]).reshape(count, -1)
            flow = self._run(selected, np.repeat(cases[at], count + 1), trials)
            excess = self._excess(selected, cases[at[0]], flow.values).reshape(-1, len(at), count + 1)
            solved = flow.solved.reshape(len(at), -1).all(axis=1)
            watched[:, at] |= (excess[:, :, 0] > 0) & solved
            limit, lane = np.nonzero(watched[:, at] & solved)
            slopes = (excess[limit, lane, 1:] - excess[limit, lane, :1]) / NUDGE
            columns, first = at[lane, None] * count + np.arange(count), count * np.arange(len(lane) + 1)
            blocks.append(sparse.csr_matrix((slopes.ravel(), columns.ravel(), first), (len(lane), shares.size)))
            upper.append((slopes * shares[:, at[lane]].T).sum(axis=1) - excess[limit, lane, 0] - MARGIN)
        return sparse.vstack(blocks, format="csr"), np.concatenate(upper)

    def _step(self, cases: Ints, shares: Floats, reach: float, rows: sparse.csr_matrix, upper: Floats) -> Floats:
        """The variables are the shares, case by case, and then the excess of each row."""
        table, (_, power, most, energy) = self.study.case_table, self.allowance
        power, most = power[:, table.scenario[cases]], most[:, table.scenario[cases]]
        lost, capped = power * table.weight[cases], np.isfinite(energy) & (energy > 0)
        by_sgen = sparse.kron(np.ones((1, len(cases))), sparse.eye(len(energy))) @ sparse.diags(lost.T.ravel())
        budgets = sparse.diags(1 / energy[capped], shape=(capped.sum(),) * 2) @ by_sgen.tocsr()[capped]
        cost = (power * np.where(table.weight[cases] > 0, table.weight[cases], 1)).T.ravel()
        programme = highs.Programme(
            cost=np.append(cost / (cost.max() or 1), np.full(len(upper), EXCESS_PRICE)),
            matrix=sparse.bmat([[rows, -sparse.eye(len(upper))], [budgets, None]], format="csr"),
            row_lower=np.full(len(upper) + capped.sum(), -np.inf),
            row_upper=np.append(upper, np.ones(capped.sum())),
            lower=np.append((shares - reach).clip(0).T, np.zeros(len(upper))),
            upper=np.append(np.minimum(shares + reach, most).T, np.full(len(upper), np.inf)),
        )
        if (solution := highs.solve_linear(programme, np.inf)) is None:
            raise SolverError("HiGHS did not solve a step of the curtailment. Please report this net.")
        return solution.x[: shares.size].reshape(len(cases), -1).T.clip(0, most)
