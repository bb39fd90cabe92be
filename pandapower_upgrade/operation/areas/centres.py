"""Control centres. Each knows its own area and its ties, and nothing else."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pandapower_upgrade.arrays import Floats, Ints
from pandapower_upgrade.decomposition.exchange import (
    AGREED,
    PENALTY,
    Below,
    LocalResult,
    Request,
    Task,
    Terms,
    respond,
    widened,
)
from pandapower_upgrade.decomposition.progress import Progress
from pandapower_upgrade.decomposition.workers import Workers
from pandapower_upgrade.formulations.ranges import usual_power
from pandapower_upgrade.formulations.soc import Soc
from pandapower_upgrade.grid.problem import OperatingPoint, Problem
from pandapower_upgrade.operation.areas.splitting import UNIT, P, Part, Q, Split, W
from pandapower_upgrade.solvers.conic import Solution
from pandapower_upgrade.solvers.model import pick

USUAL_W = 0.05  # a change of squared voltage that matters as much as a usual flow
WEIGHT_OF_P, WEIGHT_OF_OTHERS = 0.2, 0.06  # the proximal terms: usual prices for each usual size off the target
OUTSIDE = -1  # the holder of boundary values that lead to a grid above the net


class Centre:
    """Its boundary values are the last columns of its programme: each is `sign` times one of its own variables."""

    def __init__(self, part: Part, sign: Floats, scale: Floats) -> None:
        self.part, self.network = part, Soc(part.problem)
        model, own = self.network.model, self.network.model.compile()
        extras = (model.columns(extension.name) for extension in part.problem.extensions)
        at = np.concatenate([model.columns("w"), self.network.demand_columns().ravel(), *extras])[part.places]
        width = len(own.cost) + len(at)
        lower, upper = np.sort([sign * own.lower[at], sign * own.upper[at]], axis=0)
        same = pick(np.arange(len(own.cost), width), width, 1 / scale) - pick(at, width, sign / scale)
        self.programme = widened(own, "boundary", (lower, upper, scale, 0.0), (same, np.zeros(len(at))))
        self.boundary = self.programme.columns["boundary"]

    def columns(self, values: Ints) -> Ints:
        return self.boundary[np.searchsorted(self.part.values, values)]

    def read(self, solution: Solution) -> OperatingPoint:
        return self.network.read(self.programme, solution)


class Centres(list[Centre]):
    """One for each area. A power on the boundary counts as drawn from the host's node by the holder."""

    def __init__(self, split: Split, executor: Any) -> None:
        # Nothing is shared among the workers: a task carries the one area that it is about.
        self.split, self._workers = split, Workers(executor, ())
        self._asked = self._failed = 0
        parts, (kind, holder, host, _, power) = split.parts(), split.boundary
        flow = np.array([usual_power(part.problem) for part in parts])
        flow = np.minimum(flow[host], flow[np.where((holder >= 0) & (holder < len(parts)), holder, host)])
        scale, self.is_p = np.where(kind == W, USUAL_W, flow), (kind == P) | ((kind == UNIT) & (power % 2 == 0))
        lower, upper = np.full(len(kind), -np.inf), np.full(len(kind), np.inf)
        for area, part in enumerate(parts):
            at = part.values
            supplies = ((holder[at] == area) & (kind[at] <= Q)) | ((holder[at] == OUTSIDE) & (kind[at] != W))
            self.append(centre := Centre(part, np.where(supplies, -1.0, 1.0), scale[at]))
            lower[at] = np.maximum(lower[at], centre.programme.lower[centre.boundary])
            upper[at] = np.minimum(upper[at], centre.programme.upper[centre.boundary])
        prices = [np.median(costs) for part in parts if len(costs := np.abs(marginal_costs(part.problem)))]
        self.price = float(np.mean(prices)) if prices else split.problem.circuit.base_mva
        worth, start = self.price * flow / scale, np.clip(np.where(kind == W, upper - USUAL_W, 0), lower, upper)
        weight = np.where(self.is_p, WEIGHT_OF_P, WEIGHT_OF_OTHERS) * worth / scale
        self.terms = Terms(lower, upper, scale, worth, weight, start, self.price * self.is_p)

    def task(self, area: int, request: Request, values: Ints | None = None, below: Sequence[Below] = ()) -> Task:
        """`values` are those that the request is about, if not all."""
        centre = self[area]
        return Task(centre.programme, centre.boundary if values is None else centre.columns(values), request, below)

    def run(self, tasks: Sequence[Task], progress: Progress | None = None) -> list[LocalResult]:
        """With `progress`, raises `OutOfTime` as soon as its time is up."""
        outcomes = list[LocalResult]()
        for batch in [[task] for task in tasks] if self._workers.executor is None else [list(tasks)]:
            left_s = np.inf if progress is None else progress.remaining_s
            outcomes += self._workers.map(respond, [task._replace(time_limit_s=left_s) for task in batch])
            if progress is not None:
                progress.check_time(grace=False)
        self._asked, self._failed = self._asked + len(outcomes), self._failed + sum(o.failed for o in outcomes)
        return outcomes

    def notes(self) -> list[str]:
        failed = f"Clarabel failed on {self._failed} of {self._asked} requests. The bounds hold without them."
        return [failed] if self._failed else []

    def settle(
        self, targets: dict[int, tuple[Ints, Floats]], task: Callable[[int, Request], Task]
    ) -> dict[int, LocalResult]:
        """The cheapest dispatch of each area at these boundary values. An area that misses them is left out."""
        settled: dict[int, LocalResult] = {}
        for penalty in PENALTY * np.array([1e1, 1e3, 1e5]):
            waiting = {area: target for area, target in targets.items() if area not in settled}
            requests = {
                area: Request(0 * y, y, None, penalty * self.terms.worth[at]) for area, (at, y) in waiting.items()
            }
            outcomes = self.run([task(area, request)._replace(proves=False) for area, request in requests.items()])
            for (area, (at, y)), outcome in zip(waiting.items(), outcomes, strict=True):
                point = outcome.answer.point
                if point is not None and (np.abs(point - y) <= 2 * AGREED * self.terms.scale[at]).all():
                    settled[area] = outcome
        return settled

    def assemble(self, dispatched: Sequence[Solution], priced: Sequence[Solution]) -> tuple[OperatingPoint, Floats]:
        """The joint solution, and each area's cost. Duals at fixed boundary values are not unique, so are not used."""
        points = [
            centre.read(dispatch._replace(duals=prices.duals))
            for centre, dispatch, prices in zip(self, dispatched, priced, strict=True)
        ]
        return self.split.assemble([centre.part for centre in self], points), np.array([p.objective for p in points])


def marginal_costs(problem: Problem) -> Floats:
    """Of supplying P, at both ends of each flexible unit's range, where they are not 0."""
    costs, low, high = problem.costs, problem.min_demand[:, 0], problem.max_demand[:, 0]
    ends = np.nan_to_num([low, high], posinf=0, neginf=0)
    slopes = -np.append((costs.linear[:, 0] + 2 * costs.quadratic[:, 0] * ends)[:, low < high], costs.segments.slope)
    return slopes[slopes != 0]
