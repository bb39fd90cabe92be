"""Nested Benders: bids go up the tree of operators, and dispatch and prices come down."""

from __future__ import annotations

from collections.abc import Generator, Sequence

import numpy as np

from pandapower_upgrade.arrays import Floats, Ints
from pandapower_upgrade.decomposition.exchange import AGREED, PENALTY, Answer, Below, Bundle, LocalResult, Request, Task
from pandapower_upgrade.decomposition.progress import Progress, relative_gap
from pandapower_upgrade.errors import SolverError
from pandapower_upgrade.operation.areas.centres import OUTSIDE, Centres, marginal_costs
from pandapower_upgrade.operation.areas.splitting import W
from pandapower_upgrade.solvers.conic import Solution

MAX_IDLE_ROUNDS, MAX_PENALTY = 12, 1e4
PRICE_SHARE = 0.01  # of the gap: what an operator may still gain at its prices, in usual turnovers


class Market:
    """Operators are numbered as their centres. Those who only submitted a bid follow, and cannot be asked again."""

    def __init__(self, centres: Centres, depth: Ints, submitted: Sequence[Bundle], progress: Progress) -> None:
        self.progress = progress
        self.centres, self.terms, boundary = centres, centres.terms, centres.split.boundary
        self.levels = [np.flatnonzero(depth == level).tolist() for level in range(depth.max() + 1)]
        self.bundles = [*(Bundle() for _ in centres), *submitted]
        self.upward = [np.flatnonzero(boundary.holder == operator) for operator in range(len(self.bundles))]
        if (outside := boundary.holder == OUTSIDE).any():
            self.upward[self.levels[0][0]] = np.flatnonzero(outside)
        self.children = [
            np.unique(boundary.holder[(boundary.host == operator) & ~outside]).tolist()
            for operator in range(len(centres))
        ]
        self.is_infeasible, self.penalty = False, PENALTY
        self.offered_cost: dict[int, float] = {}  # of each operator and all below it, at the dispatch

    def task(self, operator: int, request: Request, proves: bool = True) -> Task:
        centre, below = self.centres[operator], list[Below]()
        for child in self.children[operator]:
            at = self.upward[child]
            below.append(Below(centre.columns(at), self.bundles[child], self.penalty * self.terms.worth[at]))
        return self.centres.task(operator, request, self.upward[operator], below)._replace(proves=proves)

    def ask(self, requests: Sequence[tuple[int, Request]]) -> list[LocalResult]:
        """The answers join the operators' bids."""
        outcomes = self.centres.run([self.task(operator, request) for operator, request in requests], self.progress)
        for (operator, _), outcome in zip(requests, outcomes, strict=True):
            self.bundles[operator].add(outcome.answer)
            self.is_infeasible |= self.terms.excluded_by(outcome.answer.limit, self.upward[operator])
        return outcomes

    def prepare(self, steps: int) -> None:
        """From the bottom up, each operator condenses its grid and the bids below it into a bid of its own."""
        for level in reversed(self.levels):
            sweeps = {operator: self._sweep(operator, steps) for operator in level if len(self.upward[operator])}
            asked = {operator: next(sweep) for operator, sweep in sweeps.items()}
            while asked and not self.is_infeasible:
                outcomes = iter(self.ask([(operator, request) for operator in asked for request in asked[operator]]))
                answers = {operator: [next(outcomes).answer for _ in asked[operator]] for operator in asked}
                asked = {operator: more for operator in asked if (more := sweeps[operator].send(answers[operator]))}

    def _sweep(self, operator: int, steps: int) -> Generator[list[Request], list[Answer], None]:
        """Prices of P where the bid is least known, then the same at other voltages, then each value on its own."""
        at, terms, usual = self.upward[operator], self.terms, self.centres.price
        is_p, is_w = self.centres.is_p[at], self.centres.split.boundary.kind[at] == W
        weight, low, high = 1e3 * is_w * terms.weight[at], terms.lower[at], terms.upper[at]
        middle = np.clip(1.02**2, low, high)
        own = marginal_costs(self.centres[operator].part.problem)
        below = [
            -cut.slope[self.centres.is_p[self.upward[c]]]
            for c in self.children[operator]
            for cut in self.bundles[c].cuts[:2]
        ]
        prices = [
            min(usual / 100, 1.5 * own.min(initial=usual), *map(min, below)),
            max(4 * usual, 1.5 * own.max(initial=0), *map(max, below)),
        ]
        answers = yield [Request(price * is_p, middle, weight) for price in prices]
        while len(prices) < steps and (found := _widest(prices, answers, is_p, AGREED * terms.scale[at].max())):
            answers[found[0] : found[0]] = yield [Request(found[1] * is_p, middle, weight)]
            prices.insert(*found)
        requests = [Request(price * is_p, end, weight) for end in (low, high) for price in prices if is_w.any()]
        for value in np.eye(len(at))[(~is_p & ~is_w) | (is_p.sum() > 1)]:
            for step in (value, -value):
                price = usual * is_p + step * ~is_w * terms.worth[at] / 20
                requests.append(Request(price, middle + step * is_w * terms.scale[at] / 2, weight))
        yield requests
        yield []

    def hand_down(self, requests: dict[int, Request], level: Sequence[int], outcomes: Sequence[LocalResult]) -> None:
        """Adds what these operators ask of their children. A slack makes the request stiffer, as its price is high."""
        for operator, outcome in zip(level, outcomes, strict=True):
            for k, child in enumerate(self.children[operator]):
                at = self.upward[child]
                if outcome.solution is None:  # it lacks an offer from some child
                    requests[child] = Request(self.terms.start_price[at], self.terms.start[at], self.terms.weight[at])
                else:
                    stiffness = PENALTY * self.penalty if outcome.slack > AGREED else 1.0
                    requests[child] = Request(outcome.prices[k], outcome.targets[k], stiffness * self.terms.weight[at])

    def dispatch(self) -> tuple[list[Solution], list[Solution]]:
        """Each operator's solution at the boundary values that come down, and its solution at the prices."""
        solutions = list[dict[int, Solution]]()
        for at_prices in (False, True):
            solutions.append({})
            requests = dict.fromkeys(self.levels[0], Request(np.zeros(0), np.zeros(0)))
            for level in self.levels:
                if at_prices:
                    outcomes = self.centres.run([self.task(k, requests[k], False) for k in level])
                else:
                    targets = {k: (self.upward[k], np.asarray(requests[k].target)) for k in level}
                    settled = self.centres.settle(targets, self._firm_task)
                    outcomes = [settled.get(operator, LocalResult(Answer())) for operator in level]
                for operator, outcome in zip(level, outcomes, strict=True):
                    if outcome.solution is None:
                        raise SolverError("Clarabel failed on an operator's grid at a dispatch that it had offered.")
                    solutions[-1][operator] = outcome.solution
                    for child, shares in zip(
                        self.children[operator], () if at_prices else outcome.shares, strict=False
                    ):
                        self.offered_cost[child] = float(shares @ self.bundles[child].costs)
                self.hand_down(requests, level, outcomes)
        dispatched, priced = ([found[operator] for operator in sorted(found)] for found in solutions)
        return dispatched, priced

    def _firm_task(self, operator: int, request: Request) -> Task:
        """Missing the offers from below must be no cheaper than missing the target from above."""
        task, at = self.task(operator, request), self.upward[operator]
        if request.penalty is None or not len(at):
            return task
        factor = max(request.penalty[0] / self.terms.worth[at[0]] / self.penalty, 1)
        return task._replace(below=[below._replace(penalty=factor * below.penalty) for below in task.below])


class Rounds:
    """The market as a Benders problem. The master is the top operator's, and the point is what it asks for."""

    def __init__(self, market: Market, gap: float, max_rounds: int | None) -> None:
        self.market, self._progress, self._gap, self._max_rounds = market, market.progress, gap, max_rounds
        self._gain, self._idle, self._best = np.inf if len(market.levels) > 1 else 0.0, 0, (np.inf,) * 3

    def propose(self) -> tuple[float, dict[int, Request] | None]:
        market, progress, top = self.market, self._progress, self.market.levels[0]
        outcomes = market.ask([(operator, Request(np.zeros(0))) for operator in top])
        if market.is_infeasible:
            return np.inf, None
        answers, slack = [outcome.answer for outcome in outcomes], max(outcome.slack for outcome in outcomes)
        progress.report(sum(a.cut.constant if a.cut else -np.inf for a in answers), sum(a.cost for a in answers))
        state = (relative_gap(progress.lower, progress.upper), self._gain, slack if slack > AGREED else np.inf)
        self._idle = 0 if (np.array(state) < 0.99 * np.array(self._best)).any() else self._idle + 1
        self._best = tuple(np.minimum(state, self._best))
        if self._idle and progress.upper == np.inf:
            market.penalty = min(3 * market.penalty, MAX_PENALTY)
        done = state[0] <= self._gap and self._gain <= PRICE_SHARE * self._gap
        if done or self._idle >= MAX_IDLE_ROUNDS or progress.rounds == self._max_rounds:
            return progress.lower, None
        requests: dict[int, Request] = {}
        market.hand_down(requests, top, outcomes)
        return progress.lower, requests

    def examine(self, requests: dict[int, Request]) -> float:
        market, terms, self._gain = self.market, self.market.terms, 0.0
        for level in market.levels[1:]:
            parents = [operator for operator in level if market.children[operator]]
            tasks = [market.task(k, requests[k], False) for k in parents]
            market.hand_down(requests, parents, market.centres.run(tasks, self._progress))
        for level in reversed(market.levels[1:]):
            known = [_least(market.bundles[k], requests[k].price) for k in level]
            asked = [(k, request) for k in level for request in (requests[k], Request(requests[k].price))]
            if self._idle and self._progress.upper == np.inf:
                asked += [(k, Request(requests[k].price / market.centres.price, costed=False)) for k in level]
            market.ask(asked)
            for k, before in zip(level, known, strict=True):
                gain = before - _least(market.bundles[k], requests[k].price) if before < np.inf else np.inf
                self._gain = max(self._gain, gain / (terms.worth * terms.scale)[market.upward[k]].max())
        return np.inf


def _least(bundle: Bundle, price: Floats) -> float:
    return float((bundle.costs + np.array(bundle.points) @ price).min()) if bundle.points else np.inf


def _widest(prices: list[float], answers: list[Answer], is_p: Floats, noise: float) -> tuple[int, float] | None:
    """Where a price goes between the two whose offers and cuts lie furthest apart, and that price."""
    best, found = 0.0, None
    for k in range(1, len(prices)):
        (one, cost, *_), (other, dearer, *_) = answers[k - 1 : k + 1]
        if one is not None and other is not None and (less := float((one - other) @ is_p)) > noise:
            width = prices[k] - prices[k - 1]
            price = float(np.clip((dearer - cost) / less, prices[k - 1] + width / 50, prices[k] - width / 50))
            if (room := less * (price - prices[k - 1]) * (prices[k] - price) / width) > best:
                best, found = room, (k, price)
    return found
