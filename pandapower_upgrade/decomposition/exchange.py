"""All that passes between operators: requests go down, and boundary values, costs and cuts come back.

An operator's least cost is a convex function of its boundary values. Cuts lie below that function, and prove lower
bounds. Every mix of the points that it has offered is feasible at no more than the mix of their costs.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pandapower_upgrade.arrays import Floats, Ints
from pandapower_upgrade.solvers.conic import (
    INFEASIBLE,
    NO_COLUMNS,
    SOLVED,
    ConicProgramme,
    DualCut,
    Rows,
    Solution,
    Solver,
)
from pandapower_upgrade.solvers.model import block_diagonal, pick

AGREED = 1e-6  # two boundary values that differ by less than this share of their usual size are the same
PENALTY = 10.0  # the price of a slack, in usual prices
FIRM = 300.0  # times as much, where no slack is wanted


class Terms(NamedTuple):
    """What all operators know of each boundary value before they start."""

    lower: Floats
    upper: Floats
    scale: Floats  # its usual size
    worth: Floats  # its usual price
    weight: Floats  # of its proximal term
    start: Floats
    start_price: Floats

    def least(self, slope: Floats, values: Any = slice(None)) -> float:
        return float(np.minimum(slope * self.lower[values], slope * self.upper[values]).sum())

    def excluded_by(self, limit: DualCut | None, values: Ints) -> bool:
        """Whether the limit leaves no boundary values at all."""
        return limit is not None and limit.constant + self.least(limit.slope, values) > 0


class Request(NamedTuple):
    """Minimise cost + price·y + ½ weight·(y − target)² + penalty·|y − target| over the boundary values y."""

    price: Floats
    target: Floats | None = None
    weight: Floats | None = None
    penalty: Floats | None = None
    costed: bool = True  # if not, the cost is left out, and the answer is a limit on y


class Answer(NamedTuple):
    point: Floats | None = None  # boundary values that the operator can keep
    cost: float = np.inf  # at that point
    cut: DualCut | None = None  # at most the cost, at all boundary values
    limit: DualCut | None = None  # at most 0, at all boundary values that the operator can keep


class Bundle:
    """The answers of one operator: its generalised bid function."""

    def __init__(self, answers: Sequence[Answer] = ()) -> None:
        self.points, self.costs = list[Floats](), list[float]()
        self.cuts, self.limits = list[DualCut](), list[DualCut]()
        for answer in answers:
            self.add(answer)

    def add(self, answer: Answer) -> None:
        if answer.point is not None:
            self.points.append(answer.point)
            self.costs.append(answer.cost)
        for known, cut in ((self.cuts, answer.cut), (self.limits, answer.limit)):
            if cut is not None and np.isfinite(cut.constant) and np.isfinite(cut.slope).all():
                known.append(cut)


class Below(NamedTuple):
    """An operator, as the one above sees it."""

    columns: Ints  # of its boundary values, in the programme above
    bundle: Bundle
    penalty: Floats  # for asking other values of it than it has offered


def widened(
    programme: ConicProgramme, name: str, columns: Any, zero: tuple | None = None, nonnegative: tuple | None = None
) -> ConicProgramme:
    """With more columns (lower, upper, scale, cost) and more rows (matrix, rhs), all known by `name`."""
    lower, upper, scale, cost = np.broadcast_arrays(*columns)
    old, cones = programme.matrix.tocsr(), programme.cones
    width, first, second = old.shape[1] + len(lower), cones.zero, cones.zero + cones.nonnegative
    old.resize(old.shape[0], width)
    (equal, equal_rhs), (above, above_rhs) = (rows or (old[:0], np.zeros(0)) for rows in (zero, nonnegative))
    at = np.repeat([first, second], [len(equal_rhs), len(above_rhs)])
    rows = {key: Rows(row + np.searchsorted(at, row, "right"), item) for key, (row, item) in programme.rows.items()}
    return ConicProgramme(
        offset=programme.offset,
        cost=np.append(programme.cost, cost),
        curvature=np.pad(programme.curvature, (0, len(lower))),
        matrix=sparse.vstack([old[:first], equal, old[first:second], above, old[second:]], format="csc"),
        rhs=np.insert(programme.rhs, at, np.append(equal_rhs, above_rhs)),
        margin=np.insert(programme.margin, at, 0),
        cones=cones._replace(zero=first + len(equal_rhs), nonnegative=cones.nonnegative + len(above_rhs)),
        lower=np.append(programme.lower, lower),
        upper=np.append(programme.upper, upper),
        scale=np.append(programme.scale, scale),
        columns=programme.columns | {name: np.arange(width - len(lower), width)},
        rows=rows | {name: Rows(at + np.arange(len(at)), np.arange(len(at)))},
    )


def with_cuts(programme: ConicProgramme, below: Sequence[Below]) -> ConicProgramme:
    """A relaxation of the joint problem. Each operator below must have sent a cut."""
    blocks, rhs, columns, offset = [], [], [], programme.offset
    width = len(programme.cost) + len(below)
    for k, (at, bundle, _) in enumerate(below):
        constant, slope = map(np.array, zip(*bundle.cuts, *bundle.limits, strict=True))
        costed, level = np.arange(len(constant)) < len(bundle.cuts), float(np.median(bundle.costs or [0]))
        constant, size = constant - costed * level, np.abs(slope) @ programme.scale[at] + 1e-9
        corners = np.array([slope * programme.lower[at], slope * programme.upper[at]])[:, costed]
        least, most = (constant[costed] + side.sum(axis=1) for side in (corners.min(axis=0), corners.max(axis=0)))
        usual = float(np.median(size[costed]))
        columns.append((least.max(), most.max(), usual, 1.0))
        size = np.where(costed, np.maximum(size, usual), size)
        own = pick(np.append(at, len(programme.cost) + k), width)
        blocks.append(sparse.csr_matrix(np.column_stack([slope, -1.0 * costed]) / size[:, None]) @ own)
        rhs.append(-constant / size)
        offset += level
    if not below:
        return programme
    rows = sparse.vstack(blocks, format="csr"), np.concatenate(rhs)
    return widened(programme, "cuts", np.transpose(columns), nonnegative=rows)._replace(offset=offset)


def with_offers(programme: ConicProgramme, below: Sequence[Below]) -> ConicProgramme:
    """A restriction of the joint problem, but for the priced slacks. Each operator below must have sent a point."""
    if not below:
        return programme
    blocks, rhs, costs, offset = [], [], [], programme.offset
    at, penalty = (np.concatenate(part) for part in zip(*((b.columns, b.penalty) for b in below), strict=True))
    for own, bundle, _ in below:
        points, cost = np.array(bundle.points), np.array(bundle.costs)
        blocks.append(((points - points[-1]) / programme.scale[own]).T)
        rhs.append(-points[-1] / programme.scale[own])
        costs.append(cost - cost[-1])
        offset += cost[-1]
    count, width, one = sum(map(len, costs)), len(programme.cost), sparse.eye(len(at))
    agree = sparse.hstack([pick(at, width, -1 / programme.scale[at]), block_diagonal(blocks), one, -one])
    total = block_diagonal([np.ones((1, len(cost))) for cost in costs])
    total = total @ pick(width + np.arange(count), agree.shape[1])
    cost = np.concatenate([*costs, np.tile(penalty * programme.scale[at], 2)])
    zero = sparse.vstack([agree, total], format="csr"), np.concatenate([*rhs, np.ones(len(below))])
    positive = pick(width + np.arange(len(cost)), agree.shape[1], -1), np.zeros(len(cost))
    offered = widened(programme, "offers", (0.0, 1.0, 1.0, cost), zero, positive)
    return offered._replace(offset=offset, columns=offered.columns | {"slack": offered.columns["offers"][count:]})


class Task(NamedTuple):
    """One operator's work on one request. It holds no other operator's grid."""

    programme: ConicProgramme
    boundary: Ints
    request: Request
    below: Sequence[Below] = ()
    proves: bool = True  # if not, no cut is wanted
    time_limit_s: float = np.inf


class LocalResult(NamedTuple):
    """Only `answer` leaves the operator upwards. The solution never leaves it."""

    answer: Answer
    solution: Solution | None = None  # in the rows and columns of the operator's own programme
    targets: Sequence[Floats] = ()
    prices: Sequence[Floats] = ()
    shares: Sequence[Floats] = ()  # of each one's offers, in the mix that it is asked for
    slack: float = 0.0  # the most that it asks beyond the offers from below, in usual sizes
    failed: bool = False  # the solver found neither a solution nor a sign that there is none


def respond(_: Any, task: Task) -> LocalResult:
    """The cut rests on the cuts from below, and the point on the points from below."""
    outer, cut = None, None
    if task.proves and all(below.bundle.cuts for below in task.below):
        relaxed = with_cuts(task.programme, task.below)
        outer = _solve(relaxed, task)
        is_limit = outer.status == INFEASIBLE or not task.request.costed
        cut = relaxed.cut(outer.duals, task.boundary, ray=is_limit)
        if is_limit:
            return LocalResult(Answer(limit=cut))
    answer = Answer(cut=cut)
    if not task.request.costed or not all(below.bundle.points for below in task.below):
        return LocalResult(answer)
    offered = with_offers(task.programme, task.below)
    inner = _solve(offered, task) if task.below or outer is None else outer
    outcome = (
        _read(offered, task, inner, answer)
        if inner.status == SOLVED
        else LocalResult(answer, failed=inner.status != INFEASIBLE)
    )
    if task.proves and len(task.boundary) and outcome.slack > AGREED:
        # The request was worth more than the slacks cost. The operator above still needs a point that can be kept.
        firm = [below._replace(penalty=FIRM * below.penalty) for below in task.below]
        kept = respond(None, task._replace(below=firm, proves=False)).answer
        outcome = outcome._replace(answer=kept._replace(cut=cut))
    return outcome


def _solve(programme: ConicProgramme, task: Task) -> Solution:
    (price, target, weight, penalty, costed), at = task.request, task.boundary
    cost, curvature = programme.cost * costed, programme.curvature * costed
    cost[at] += price
    if weight is not None and target is not None:
        cost[at] -= weight * target
        curvature[at] += weight
    asked = programme._replace(cost=cost, curvature=curvature)
    if penalty is not None and target is not None and len(at):
        scale, width, one = programme.scale[at], len(cost), sparse.eye(len(at))
        zero = sparse.hstack([pick(at, width, 1 / scale), one, -one], format="csr"), target / scale
        positive = pick(width + np.arange(2 * len(at)), width + 2 * len(at), -1), np.zeros(2 * len(at))
        asked = widened(asked, "request", (0.0, 1.0, 1.0, np.tile(penalty * scale, 2)), zero, positive)
    return _within(asked, "request", Solver(asked).solve(time_limit_s=task.time_limit_s))


def _within(programme: ConicProgramme, name: str, solution: Solution) -> Solution:
    """Without the rows and columns that were added under this name."""
    if name not in programme.rows:
        return solution
    x, duals = np.delete(solution.x, programme.columns[name]), np.delete(solution.duals, programme.rows[name].row)
    return solution._replace(x=x, duals=duals)


def _read(offered: ConicProgramme, task: Task, solution: Solution, answer: Answer) -> LocalResult:
    x, slacks, prices = solution.x.copy(), offered.columns.get("slack", NO_COLUMNS), []
    slack, x[slacks], first = float(x[slacks].max(initial=0)), 0, 0
    for below in task.below:
        rows = offered.rows["offers"].row[first : (first := first + len(below.columns))]
        prices.append(solution.duals[rows] / offered.scale[below.columns])
    if slack <= AGREED:
        answer = answer._replace(point=x[task.boundary], cost=offered.value(x))
    ends = np.cumsum([len(below.bundle.costs) for below in task.below], dtype=np.int64)
    shares = np.split(x[offered.columns.get("offers", NO_COLUMNS)], ends)[:-1]
    targets = [x[below.columns] for below in task.below]
    return LocalResult(answer, _within(offered, "offers", solution), targets, prices, shares, slack)
