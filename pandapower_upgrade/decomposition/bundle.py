"""The hub: a Benders master without a grid, for operators who are joined in any pattern.

Plain Benders asks for the master's corner points, and crawls. Here every request carries a proximal term, which keeps
the answer near a target and never makes a subproblem infeasible. Rounds of three kinds take turns:

- consensus rounds move targets and prices by the mismatch, as ADMM does, and gather cuts near the optimum;
- a price round drops the proximal term, which gives the cuts that carry the lower bound;
- matching rounds seek a mix of the offered points on which all agree, and ask for the points that it lacks.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pandapower_upgrade.arrays import Floats, Ints
from pandapower_upgrade.decomposition.exchange import (
    AGREED,
    PENALTY,
    Answer,
    Below,
    Bundle,
    Request,
    Task,
    Terms,
    respond,
    widened,
    with_cuts,
)
from pandapower_upgrade.decomposition.progress import ROUNDING, Progress
from pandapower_upgrade.solvers.conic import NO_COLUMNS, Cones, Programme, Solver
from pandapower_upgrade.solvers.model import pick

CONSENSUS_ROUNDS, MATCHING_ROUNDS = 10, 8
OVERSHOOT = 1.6
MAX_IDLE_TURNS, MAX_PENALTY = 8, 1e4


class Member(NamedTuple):
    values: Ints  # the boundary values that it shares, each with one other member
    sign: Floats  # 1 where it pays the price, and -1 where it earns it


class Hub:
    """`ask` takes a request for each member, and returns their answers. The hub learns nothing else."""

    def __init__(
        self, terms: Terms, members: Sequence[Member], ask: Callable[[list[Request]], list[Answer]], progress: Progress
    ) -> None:
        self.terms, self.members, self._ask, self._progress = terms, members, ask, progress
        self.bundles = [Bundle() for _ in members]
        self.agreed: Floats | None = None  # the cheapest boundary values that all can keep
        self.prices: list[Floats] = []  # for each member; those that gave the best bound
        self._target, self._price = terms.start.copy(), terms.start_price.copy()
        self._cost, self._priced_bound, self._penalty = np.inf, -np.inf, PENALTY
        self._answers: list[Answer] = []
        self._master, self._rounds = _box(terms), self._schedule()

    def propose(self) -> tuple[float, list[Request] | None]:
        requests = next(self._rounds, None)
        return self._progress.lower, None if self._progress.closed else requests

    def examine(self, requests: list[Request]) -> float:
        self._answers = self._ask(requests)
        for member, bundle, answer in zip(self.members, self.bundles, self._answers, strict=True):
            bundle.add(answer)
            if self.terms.excluded_by(answer.limit, member.values):
                self._progress.report(lower=np.inf)
        if requests[0].weight is None:
            self._bound(requests)
        return self._cost

    def _schedule(self) -> Iterator[list[Request]]:
        idle = 0
        while idle < MAX_IDLE_TURNS:
            before = self._progress.lower, self._cost
            mismatch = 0 * self._target
            for _ in range(CONSENSUS_ROUNDS if len(self._target) else 0):
                yield [
                    Request(sign * self._price[at], self._target[at], self.terms.weight[at])
                    for at, sign in self.members
                ]
                mismatch = self._seek_consensus()
            yield [Request(sign * self._price[at]) for at, sign in self.members]
            yield from self._match()
            if self.agreed is None and mismatch.any():  # a lasting mismatch points to the proof that none can be found
                self._penalty = min(2 * self._penalty, MAX_PENALTY)
                direction = self.terms.weight * mismatch / np.abs(self.terms.weight * mismatch * self.terms.scale).max()
                yield [Request(sign * direction[at], costed=False) for at, sign in self.members]
            idle = idle + 1 if np.allclose(before, (self._progress.lower, self._cost), rtol=ROUNDING, atol=0) else 0

    def _seek_consensus(self) -> Floats:
        mean, mismatch = np.zeros((2, len(self._target)))
        for (at, sign), answer in zip(self.members, self._answers, strict=True):
            point = self._target[at] if answer.point is None else answer.point
            mean[at] += point / 2
            mismatch[at] += sign * point / 2
        self._price = self._price + OVERSHOOT * self.terms.weight * mismatch
        self._target = self._target + OVERSHOOT * (mean - self._target)
        return mismatch

    def _below(self) -> list[Below]:
        pairs = zip(self.members, self.bundles, strict=True)
        return [
            Below(member.values, bundle, self._penalty * self.terms.worth[member.values]) for member, bundle in pairs
        ]

    def _bound(self, requests: list[Request]) -> None:
        """At prices that cancel, the members' least costs add up to a bound. All cuts together may give more."""
        cuts = [answer.cut for answer in self._answers]
        if all(cut is not None for cut in cuts):
            slope = np.zeros(len(self._target))
            for member, cut in zip(self.members, filter(None, cuts), strict=True):
                slope[member.values] += cut.slope
            bound = sum(cut.constant for cut in filter(None, cuts)) + self.terms.least(slope)
            if bound > self._priced_bound:
                self._priced_bound, self.prices = bound, [request.price for request in requests]
                self._progress.report(lower=bound)
        if len(self._target) and all(bundle.cuts for bundle in self.bundles):
            self._progress.report(lower=Solver(with_cuts(self._master, self._below())).solve().bound)

    def _match(self) -> Iterator[list[Request]]:
        for left in range(MATCHING_ROUNDS, -1, -1):
            found = respond(None, Task(self._master, NO_COLUMNS, Request(np.zeros(0)), self._below(), proves=False))
            if found.solution is None:
                return
            if found.answer.cost < self._cost:
                self._cost, self.agreed = found.answer.cost, found.solution.x
                self._progress.report(upper=self._cost)
            agreed, pairs = found.slack <= AGREED, list(zip(found.prices, found.targets, self.members, strict=True))
            if left:
                stiffness = PENALTY if agreed else PENALTY * self._penalty
                yield [Request(price, target, stiffness * self.terms.weight[m.values]) for price, target, m in pairs]
            elif agreed:
                yield [Request(price) for price in found.prices]


def _box(terms: Terms) -> Programme:
    none, count = np.zeros(0), len(terms.scale)
    cones = Cones(0, 0, NO_COLUMNS, NO_COLUMNS)
    empty = Programme(0.0, none, none, sparse.csc_matrix((0, 0)), none, none, cones, none, none, none, {}, {})
    factor = np.append(1 / terms.scale, -1 / terms.scale)
    rows = pick(np.tile(np.arange(count), 2), count, factor), factor * np.append(terms.upper, terms.lower)
    return widened(empty, "boundary", (terms.lower, terms.upper, terms.scale, 0.0), nonnegative=rows)
