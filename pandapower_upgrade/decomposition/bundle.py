"""The hub: a Benders master without a grid, for operators who are joined in any pattern.

Plain Benders asks for the master's corner points, and crawls. Here a request carries a proximal term or priced slacks,
which keep the answer near a target and never make a subproblem infeasible. Rounds of four kinds take turns:

- consensus rounds move targets and prices by the mismatch, as ADMM does, and gather cuts near the optimum;
- a price round has no target, which gives the cuts that carry the lower bound;
- until there is agreement, firm rounds put one target to all, and move it as a proximal bundle method does;
- from then on, matching rounds seek a cheaper mix of the offered points, and ask for the points that it lacks.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pandapower_upgrade.arrays import Floats, Ints
from pandapower_upgrade.decomposition.exchange import (
    AGREED,
    FIRM,
    PENALTY,
    Answer,
    Below,
    Bundle,
    LocalResult,
    Request,
    Task,
    Terms,
    respond,
    widened,
    with_cuts,
)
from pandapower_upgrade.decomposition.progress import ROUNDING, Progress
from pandapower_upgrade.solvers.conic import NO_COLUMNS, Cones, ConicProgramme, DualCut, Solver
from pandapower_upgrade.solvers.model import pick

CONSENSUS_ROUNDS, FIRM_ROUNDS, MATCHING_ROUNDS = 10, 30, 8
OVERSHOOT = 1.6
STIFFNESS = 300.0  # of the master's proximal term in firm rounds, as a multiple of that in consensus rounds
MAX_MARGIN = 5e-3  # in usual sizes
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
        self.shares: Sequence[Floats] = ()  # for each member, the mix of its points that has those values
        self.priced_round = 0  # the price round that gave the best bound
        self._target, self._price = terms.start.copy(), terms.start_price.copy()
        self._cost, self._priced_bound, self._penalty = np.inf, -np.inf, PENALTY
        self._answers: list[Answer] = []
        self._edges: list[list[DualCut]] = [[] for _ in members]  # cuts from targets that a member could not keep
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
        if requests[0].target is None:
            self._bound_by_prices()
        if requests[0].weight is None and len(self._target) and all(bundle.cuts for bundle in self.bundles):
            self._progress.report(lower=Solver(with_cuts(self._master, self._below())).solve().bound)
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
            yield from self._insist()
            if self.agreed is not None:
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

    def _below(self, firmness: float = 1) -> list[Below]:
        penalty = firmness * self._penalty * self.terms.worth
        return [Below(at, bundle, penalty[at]) for (at, _), bundle in zip(self.members, self.bundles, strict=True)]

    def _bound_by_prices(self) -> None:
        """At prices that cancel, the members' least costs add up to a bound."""
        cuts = [answer.cut for answer in self._answers]
        if all(cut is not None for cut in cuts):
            slope = np.zeros(len(self._target))
            for member, cut in zip(self.members, filter(None, cuts), strict=True):
                slope[member.values] += cut.slope
            bound = sum(cut.constant for cut in filter(None, cuts)) + self.terms.least(slope)
            if bound > self._priced_bound:
                self._priced_bound, self.priced_round = bound, self._progress.rounds
                self._progress.report(lower=bound)

    def _mix(self) -> LocalResult:
        """The cheapest mix of the offered points. Without slack, it is an agreement."""
        below = self._below(FIRM if self.agreed is None else 1)
        found = respond(None, Task(self._master, NO_COLUMNS, Request(np.zeros(0)), below, proves=False))
        if found.solution is not None and found.answer.cost < self._cost:
            self._cost, self.agreed, self.shares = found.answer.cost, found.solution.x, found.shares
            self._progress.report(upper=self._cost)
        return found

    def _insist(self) -> Iterator[list[Request]]:
        """Most values are met exactly. A miss gives a steep cut, along the edge of what that member can keep."""
        terms, target = self.terms, np.clip(self._target, self.terms.lower, self.terms.upper)
        penalty = PENALTY * self._penalty * terms.worth
        for _ in range(FIRM_ROUNDS if len(target) else 0):
            if self.agreed is not None or self._mix().answer.point is not None:
                return
            yield [Request(sign * self._price[at], target[at], None, penalty[at]) for at, sign in self.members]
            worst = 0.0
            for (at, _), answer, edges in zip(self.members, self._answers, self._edges, strict=True):
                if answer.point is not None and answer.cut is not None:
                    worst = max(worst, miss := (np.abs(answer.point - target[at]) / terms.scale[at]).max(initial=0))
                    edges += [answer.cut] if miss > AGREED else []
            if (moved := self._step(target, min(worst, MAX_MARGIN))) is None:
                break
            target = np.clip(moved, terms.lower, terms.upper)
        self._mix()

    def _step(self, target: Floats, margin: float) -> Floats | None:
        """Cuts approach an edge only from outside, so the next target keeps a margin. No bound rests on this."""
        below = self._below()
        if not all(bundle.cuts for bundle in self.bundles):
            return None
        for k, ((at, bundle, _), edges) in enumerate(zip(self._below(), self._edges, strict=True)):
            raised = copy.copy(bundle)
            raised.cuts = bundle.cuts + [
                DualCut(constant + margin * np.abs(slope * self.terms.scale[at]).max(), slope)
                for constant, slope in edges
            ]
            below[k] = below[k]._replace(bundle=raised)
        request = Request(0 * target, target, STIFFNESS * self.terms.weight)
        task = Task(with_cuts(self._master, below), np.arange(len(target)), request, proves=False)
        return respond(None, task).answer.point

    def _match(self) -> Iterator[list[Request]]:
        for left in range(MATCHING_ROUNDS, -1, -1):
            if (found := self._mix()).solution is None:
                return
            agreed, pairs = found.slack <= AGREED, list(zip(found.prices, found.targets, self.members, strict=True))
            if left:
                stiffness = PENALTY if agreed else PENALTY * self._penalty
                yield [Request(price, target, stiffness * self.terms.weight[m.values]) for price, target, m in pairs]
            elif agreed:
                yield [Request(price) for price in found.prices]


def _box(terms: Terms) -> ConicProgramme:
    none, count = np.zeros(0), len(terms.scale)
    cones = Cones(0, 0, NO_COLUMNS, NO_COLUMNS)
    empty = ConicProgramme(0.0, none, none, sparse.csc_matrix((0, 0)), none, none, cones, none, none, none, {}, {})
    factor = np.append(1 / terms.scale, -1 / terms.scale)
    rows = pick(np.tile(np.arange(count), 2), count, factor), factor * np.append(terms.upper, terms.lower)
    return widened(empty, "boundary", (terms.lower, terms.upper, terms.scale, 0.0), nonnegative=rows)
