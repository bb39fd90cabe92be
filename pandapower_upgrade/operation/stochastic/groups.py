"""Benders decomposition with the scenarios in groups, after the M-BDA of Zhao Yuan's thesis.

A cut is affine in the first stage and in the scenario's powers, so it holds for every scenario on the same circuit.
Most rounds therefore solve one scenario of each group and lend its cut to the others. All scenarios are solved only
when the cuts promise that the gap will close.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pandapower_upgrade.arrays import Floats, Ints
from pandapower_upgrade.decomposition.progress import Progress, relative_gap
from pandapower_upgrade.decomposition.workers import Workers
from pandapower_upgrade.operation.stochastic.recourse import ScenarioBlock
from pandapower_upgrade.operation.stochastic.reduction import cluster
from pandapower_upgrade.operation.stochastic.stages import Outcomes, TwoStages, by_scenario, everyone, respond
from pandapower_upgrade.solvers.conic import SOLVED, Cones, ConicProgramme, Solver

GROUPS = 32
PROMISE = 0.1  # share of the gap within which the cuts must agree with the master, before all scenarios are solved
KEPT_CUTS = 1500  # that a block lends
STALLED = 4  # rounds over all scenarios that move neither bound
IDLE_ROUNDS = 8  # in which the bound stays, before all scenarios are solved whatever the cuts promise


class Pool:
    """The cuts of one block. A row is a constant, then the slopes in the first stage and in the parameters."""

    def __init__(self, block: ScenarioBlock, probability: Floats, groups: int) -> None:
        self.block, self.weights = block, probability[block.scenarios]
        self.group, self._centres = cluster(block.values, block.shares, groups)
        self._members = [np.flatnonzero(self.group == group) for group in range(len(self._centres))]
        self._split, self._random = 1 + len(block.slots), np.random.default_rng(0)
        self._cuts = np.zeros((0, self._split + block.values.shape[1]))
        programme, decided = block.compiled[:2]
        self.curvature = programme.curvature[decided]  # the master has it exactly, so cuts leave it out
        self.mass = np.bincount(self.group, self.weights)
        ends = np.array([programme.lower, programme.upper]) * programme.cost
        self.least = programme.offset + ends.min(axis=0).sum()

    def sample(self, first: bool) -> Ints:
        """One scenario of each group. The first round also takes the ends of the range, where limits bind first."""
        if not first:
            return np.array([self._random.choice(members) for members in self._members])
        values = np.column_stack([self.block.values.sum(axis=1), self.block.values[:, :GROUPS]])
        return np.unique([*self._centres, *values.argmin(axis=0), *values.argmax(axis=0)])

    def learn(self, lanes: Ints, found: Outcomes, decided: Floats) -> tuple[Floats, Floats]:
        """Returns an optimality cut for each group, on its mean cost, and the feasibility cuts."""
        x, values, split = decided[self.block.slots], self.block.values, self._split
        cuts = np.column_stack([found.constant, found.slope])
        rays = cuts[found.infeasible][:: max(found.infeasible.sum() // GROUPS, 1)]
        rays[:, 0] += (values @ rays[:, split:].T).max(axis=0)
        usable = ~found.infeasible & np.isfinite(cuts).all(axis=1)
        cuts, lanes = cuts[usable], lanes[usable]
        cuts[:, 0] += self.curvature @ x**2 / 2
        cuts[:, 1:split] -= self.curvature * x
        own = cuts[:, 0] + cuts[:, 1:split] @ x + (cuts[:, split:] * values[lanes]).sum(axis=1)
        if len(cuts) > 4 * GROUPS:  # lend those that tell most
            self._lend(cuts[np.argsort(self._best(x)[1][lanes] - own)[: 4 * GROUPS]])
        else:
            self._lend(cuts)
        best, height = self._best(x)
        best[lanes[own > height[lanes]]] = cuts[own > height[lanes]]
        best[:, 0] += (best[:, split:] * values).sum(axis=1)
        share = self.weights / np.where(self.mass > 0, self.mass, 1)[self.group]
        means = np.column_stack([np.bincount(self.group, share * part) for part in best[:, :split].T])
        return means.astype(float), rays[:, :split]

    def _lend(self, cuts: Floats) -> None:
        self._cuts = np.vstack([self._cuts, cuts])[-KEPT_CUTS:]

    def _best(self, x: Floats) -> tuple[Floats, Floats]:
        """For each scenario, the highest cut and its height."""
        cuts = np.vstack([self._cuts, np.append(self.least, np.zeros(self._cuts.shape[1] - 1))])
        base, slopes, values = cuts[:, 0] + cuts[:, 1 : self._split] @ x, cuts[:, self._split :], self.block.values
        best = np.concatenate(
            [(values[k : k + 512] @ slopes.T + base).argmax(axis=1) for k in range(0, len(values), 512)]
        )
        return cuts[best], base[best] + (slopes[best] * values).sum(axis=1)


class Groups:
    """The problem that `benders.run` solves. The master has the first stage, and a mean cost for each group."""

    def __init__(self, workers: Workers[TwoStages], progress: Progress, start: Floats | None) -> None:
        self.workers, self.progress, self.stages = workers, progress, workers.shared
        stages, self._box = self.stages, self.stages.box()
        count, self._next = len(stages.probability), (self._box[0] + self._box[1]) / 2 if start is None else start
        self.pools = [Pool(b, stages.probability, -(-GROUPS * len(b.scenarios) // count)) for b in stages.blocks]
        self._mass = np.concatenate([pool.mass for pool in self.pools])
        self._curvature = np.zeros(len(stages.units))
        for pool in self.pools:
            self._curvature[pool.block.slots] += pool.mass.sum() * pool.curvature
        self._constant = sum(pool.weights @ pool.block.spread.constant for pool in self.pools)
        self._rows: list[Floats] = []  # group or -1, constant, slopes
        self._idle, self._stalled, self._bounds = 0, 0, (-np.inf, np.inf)
        self._caution, self._failed = 1e-6, False  # by how much proposals keep clear of the feasibility cuts
        self.decided, self.figures = self._next, by_scenario(stages, [])[0]
        self.blocking = np.zeros(count, dtype=bool)  # scenarios that ruled out some first stage

    def propose(self) -> tuple[float, Floats | None]:
        if not self._rows:
            return -np.inf, self._next
        master, size = self._master(), len(self._next)
        solution = Solver(master).solve()
        if solution.bound == np.inf or self._stalled >= STALLED:
            return solution.bound, None
        if solution.status != SOLVED:
            self._stalled += 1
        x, rays = solution.x, np.flatnonzero(np.concatenate([rows[:, 0] for rows in self._rows]) < 0)
        if len(rays):  # a safe cut lies a little outside, so the master's own point would fail again
            rhs = master.rhs.copy()
            rhs[rays] -= self._caution
            x = inner.x if (inner := Solver(master._replace(rhs=rhs)).solve()).status == SOLVED else x
        before, self._next = self._next, np.clip(np.nan_to_num(x[:size]), *self._box)
        if self._failed and (np.abs(self._next - before) <= 10 * self._caution * master.scale[:size]).all():
            self._caution *= 3
        rise = relative_gap(self.progress.lower, solution.bound)
        self._idle = 0 if rise > max(PROMISE**3 * self.progress.gap, 1e-8) else self._idle + 1
        self.progress.report(lower=solution.bound)
        return solution.bound, None if self.progress.closed else self._next

    def examine(self, decided: Floats) -> float:
        lanes = [pool.sample(first=not self._rows) for pool in self.pools]
        found = respond(self.workers, lanes, decided, self.progress)
        if not found:
            return np.inf
        estimate = self._learn(lanes, found, decided)
        complete = sum(map(len, lanes)) == len(self.blocking)
        promising = relative_gap(self.progress.lower, estimate) <= max(PROMISE * self.progress.gap, 1e-7)
        if not promising and self._idle < IDLE_ROUNDS:
            return self._record(lanes, found, decided) if complete else np.inf
        if not complete:
            lanes = everyone(self.stages)
            if not (found := respond(self.workers, lanes, decided, self.progress)):
                return np.inf
            self._learn(lanes, found, decided)
        cost = self._record(lanes, found, decided)
        bounds, self._idle = (self.progress.lower, min(cost, self.progress.upper)), 0
        self._stalled = self._stalled + 1 if np.allclose(bounds, self._bounds, rtol=1e-7, atol=1e-9) else 0
        self._bounds = bounds
        return cost

    def _record(self, lanes: list[Ints], found: list[Outcomes], decided: Floats) -> float:
        """The expected cost of a round over all scenarios."""
        figures = np.empty_like(self.figures)
        for pool, own, part in zip(self.pools, lanes, found, strict=True):
            figures[pool.block.scenarios[own]] = part.figures
        cost = float(np.nan_to_num(self.stages.probability @ figures[:, 0], nan=np.inf))
        if cost < self.progress.upper:
            self.decided, self.figures = decided, figures
        return cost

    def _learn(self, lanes: list[Ints], found: list[Outcomes], decided: Floats) -> float:
        """Hand the cuts to the master, and return what they say that this first stage costs."""
        self._failed = not all(part.solved.all() for part in found)
        first, estimate = 0, self._constant + self._curvature @ decided**2 / 2
        for pool, own, part in zip(self.pools, lanes, found, strict=True):
            means, rays = pool.learn(own, part, decided)
            rows = np.zeros((len(means) + len(rays), 2 + len(decided)))
            rows[:, 0] = np.append(np.arange(first, first := first + len(means)), np.full(len(rays), -1))
            rows[:, np.append(1, 2 + pool.block.slots)] = np.vstack([means, rays])
            self._rows.append(rows)
            self.blocking[pool.block.scenarios[own[part.infeasible]]] = True
            estimate += np.inf if len(rays) else pool.mass @ (means @ np.append(1, decided[pool.block.slots]))
        return float(estimate)

    def _master(self) -> ConicProgramme:
        rows, (lower, upper), groups = np.vstack(self._rows), self._box, len(self._mass)
        group, constant, slope = rows[:, 0].astype(np.int64), rows[:, 1], rows[:, 2:]
        ends, costs = np.array([slope * lower, slope * upper]), np.flatnonzero(group >= 0)
        # Whatever the first stage, the best mean cost of a group lies between these.
        least, most = np.full((2, groups), -np.inf)
        np.maximum.at(least, group[costs], (constant + ends.min(axis=0).sum(axis=1))[costs])
        np.maximum.at(most, group[costs], (constant + ends.max(axis=0).sum(axis=1))[costs])
        heights = np.full(groups, -np.inf)
        np.maximum.at(heights, group[costs], (constant + slope @ self._next)[costs])
        unit = abs(self.progress.lower) if np.isfinite(self.progress.lower) else float(np.median(np.abs(heights)))
        scale = np.append(
            np.maximum(np.abs(self._next), np.abs(self._next).mean() if len(lower) else 0) + 1e-6,
            np.full(groups, unit or 1),
        )
        mean = sparse.csr_matrix((-np.ones(len(costs)), (costs, group[costs])), shape=(len(rows), groups))
        box = sparse.eye(len(lower), len(scale))
        matrix = sparse.vstack([sparse.hstack([sparse.csr_matrix(slope), mean]), box, -box], format="csr")
        weight = 1 / np.maximum(abs(matrix) @ scale, 1e-12)
        rhs, none = weight * np.concatenate([-constant, upper, -lower]), np.zeros(0, dtype=np.int64)
        return ConicProgramme(
            offset=float(self._constant),
            cost=np.append(0 * lower, self._mass),
            curvature=np.append(self._curvature, np.zeros(groups)),
            matrix=(sparse.diags(weight) @ matrix).tocsc(),
            rhs=rhs,
            margin=0 * rhs,
            cones=Cones(0, len(rhs), none, none),
            lower=np.append(lower, least),
            upper=np.append(upper, most),
            scale=scale,
            columns={},
            rows={},
        )
