"""Conic programmes, and bounds on them that hold however inexact the solver was."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import clarabel
import cvxpy as cp
import numpy as np
from scipy import sparse

from pandapower_upgrade.arrays import Floats, Ints, starts
from pandapower_upgrade.errors import SolverError

SOLVED, INFEASIBLE, UNBOUNDED, FAILED = "solved", "infeasible", "unbounded", "failed"
ROUNDING = 1e-14  # share of a sum's terms that is given up to floating-point error
OPTIONS: dict[str, dict[str, Any]] = {"SCS": {"eps": 1e-7}, "HIGHS": {"qp_iteration_limit": 100_000}}
TIME_LIMITS = {"SCS": "time_limit_secs", "HIGHS": "time_limit"}
ALMOST = 1e-4  # residuals up to this count as solved, as they do for Clarabel
NO_COLUMNS = np.zeros(0, dtype=np.int64)


class Cones(NamedTuple):
    """In the order of the rows. A PSD cone holds its upper triangle by columns, with √2 off the diagonal."""

    zero: int
    nonnegative: int
    second_order: Ints  # sizes
    psd: Ints  # orders

    def by_size(self) -> Iterator[tuple[bool, int, Ints]]:
        """For the cones of each kind and size: whether they are PSD, the size, and their rows."""
        first = self.zero + self.nonnegative
        for is_psd, sizes in ((False, self.second_order), (True, self.psd)):
            start = first + starts(sizes * (sizes + 1) // 2 if is_psd else sizes)
            for size in np.unique(sizes).tolist():
                width = size * (size + 1) // 2 if is_psd else size
                yield is_psd, size, start[:-1][sizes == size, None] + np.arange(width)
            first = start[-1]

    def project(self, duals: Floats) -> Floats:
        """A point of the dual cone near `duals`."""
        duals = np.where(np.abs(duals) < 1e100, duals, 0)  # a solver that diverged must not make the bound NaN
        signed = slice(self.zero, self.zero + self.nonnegative)
        duals[signed] = np.maximum(duals[signed], 0)
        for is_psd, size, rows in self.by_size():
            if is_psd:
                column, row, weight = triangle(size)
                matrices = np.zeros((len(rows), size, size))
                matrices[:, column, row] = duals[rows] / weight
                values = np.linalg.eigvalsh(matrices)
                duals[rows[:, row == column]] += np.maximum(ROUNDING * values[:, -1:] - values[:, :1], 0)
            else:
                duals[rows[:, 0]] = np.maximum(duals[rows[:, 0]], np.linalg.norm(duals[rows[:, 1:]], axis=1))
        return duals


def triangle(order: int) -> tuple[Ints, Ints, Floats]:
    """Column, row and weight of each entry of a PSD cone."""
    column, row = np.tril_indices(order)
    return column, row, np.where(row == column, 1, np.sqrt(2))


class Rows(NamedTuple):
    """A named group of constraints."""

    row: Ints  # the row of each; for a cone, its first
    item: Ints  # the node, branch or unit that each is about


class DualCut(NamedTuple):
    """constant + slope · x[columns]"""

    constant: float
    slope: Floats


class ConicProgramme(NamedTuple):
    """Minimise offset + cost·x + ½ curvature·x² with rhs − matrix·x in the cones.

    `lower` and `upper` are no constraints. They enclose every point that a bound is to hold for.
    """

    offset: float
    cost: Floats
    curvature: Floats
    matrix: sparse.csc_matrix
    rhs: Floats
    margin: Floats  # by how much each row may be missed by a point that bounds must still hold for
    cones: Cones
    lower: Floats
    upper: Floats
    scale: Floats  # the usual size of each variable
    columns: dict[str, Ints]
    rows: dict[str, Rows]

    def value(self, x: Floats) -> float:
        return float(self.offset + (self.cost + self.curvature * x / 2) @ x)

    def cut(self, duals: Floats, columns: Ints = NO_COLUMNS, at: Floats | None = None, ray: bool = False) -> DualCut:
        """An affine function of x[columns] that lies below the objective at every feasible point, for any `duals`.

        With `ray` the objective is taken as zero, so the function is at most 0 wherever there is a feasible point.
        `at` is where the function touches the quadratic costs of `columns`, if they have any.
        """
        duals, weight = self.cones.project(duals), float(not ray)
        reduced, curvature = weight * self.cost + self.matrix.T @ duals, weight * self.curvature
        with np.errstate(divide="ignore", invalid="ignore"):
            best = np.clip(np.nan_to_num(-reduced / curvature), self.lower, self.upper)
        best[columns] = 0 if at is None else at
        terms = (reduced + curvature * best / 2) * best
        slope = (reduced + curvature * best)[columns]
        terms[columns] -= slope * best[columns]
        terms = np.concatenate([[weight * self.offset], terms, -self.rhs * duals, -self.margin * np.abs(duals)])
        return DualCut(float(terms.sum() - ROUNDING * np.abs(terms).sum()), slope)

    def elastic(self, prices: Mapping[str, float]) -> ConicProgramme:
        """The programme that minimises the priced violation of these groups of rows, instead of the cost.

        Its cuts are at most 0 wherever this programme is feasible. For a group, ``columns["slack " + name]`` holds
        the amount by which each row is raised, and for equations then the amount by which each is lowered.
        """
        columns, rows, signs, costs, count = dict(self.columns), [], [], [], len(self.cost)
        for name, price in prices.items():
            index = self.rows[name].row
            both = len(index) > 0 and index[0] < self.cones.zero
            rows.append(np.tile(index, 1 + both))
            signs.append(np.repeat([-1.0, 1.0][: 1 + both], len(index)))
            costs.append(np.full(len(rows[-1]), price))
            columns[f"slack {name}"] = np.arange(count, count := count + len(rows[-1]))
        added, (height, width) = count - len(self.cost), self.matrix.shape
        slack = sparse.csc_matrix((np.concatenate(signs), (np.concatenate(rows), np.arange(added))), (height, added))
        cut = self.cones.zero + self.cones.nonnegative
        wide = sparse.hstack([self.matrix, slack], format="csr")
        zeros, positive = np.zeros(added), -sparse.eye(added, count, width, format="csr")
        return ConicProgramme(
            offset=0.0,
            cost=np.concatenate([np.zeros(width), *costs]),
            curvature=np.zeros(count),
            matrix=sparse.vstack([wide[:cut], positive, wide[cut:]], format="csc"),
            rhs=np.insert(self.rhs, cut, zeros),
            margin=np.insert(self.margin, cut, zeros),
            cones=self.cones._replace(nonnegative=self.cones.nonnegative + added),
            lower=np.append(self.lower, zeros),
            upper=np.append(self.upper, zeros),  # cuts need to hold only where nothing is violated
            scale=np.append(self.scale, zeros + 1),
            columns=columns,
            rows={name: Rows(at + added * (at >= cut), item) for name, (at, item) in self.rows.items()},
        )


class Solution(NamedTuple):
    """`status` is the solver's opinion. Only `cut` and `bound` prove anything."""

    status: str
    x: Floats
    duals: Floats  # a ray if the status is INFEASIBLE
    cut: DualCut  # in the fixed columns; it comes from the ray if there is one
    bound: float  # on the optimum with the columns as fixed; inf if that is proved infeasible


class Solver:
    """Solves a programme again and again, with other values in its `fixed` columns.

    The values must lie within the programme's `lower` and `upper`, since the other boxes may rest on those.
    """

    def __init__(self, programme: ConicProgramme, fixed: Ints = NO_COLUMNS, name: str = "CLARABEL") -> None:
        self.programme, self.fixed, self.name = programme, fixed, name.upper()
        self._free = np.delete(np.arange(len(programme.cost)), fixed)
        self._scale, self._given = programme.scale[self._free], programme.matrix[:, fixed]
        matrix = (programme.matrix[:, self._free] @ sparse.diags(self._scale)).tocsr()
        zero, linear = programme.cones.zero, programme.cones.zero + programme.cones.nonnegative
        # Rows without a free variable would leave the solver no interior.
        self._kept = (np.diff(matrix.indptr) > 0) | (np.arange(matrix.shape[0]) >= linear)
        kept = int(self._kept[:zero].sum()), int(self._kept[zero:linear].sum())
        self._cones = Cones(*kept, programme.cones.second_order, programme.cones.psd)
        self._matrix = matrix[self._kept].tocsc()
        cost, curvature = programme.cost[self._free] * self._scale, programme.curvature[self._free] * self._scale**2
        size = np.abs(cost) + curvature
        self._unit = float(size[size > 0].mean()) if size.any() else 1.0
        self._cost, self._curvature = cost / self._unit, curvature / self._unit
        self._clarabel: dict[float, Any] = {}

    def solve(self, values: Floats | None = None, time_limit_s: float = np.inf) -> Solution:
        programme = self.programme
        x, duals = np.zeros(len(programme.cost)), np.zeros(len(programme.rhs))
        x[self.fixed] = values = np.zeros(0) if values is None else np.asarray(values, dtype=float)
        room = 1e-9 * programme.scale[self.fixed]
        if not ((programme.lower[self.fixed] - room <= values) & (values <= programme.upper[self.fixed] + room)).all():
            raise ValueError("A fixed value lies outside the range that the programme was built for.")
        rhs = programme.rhs - self._given @ values
        missed = np.where(np.arange(len(rhs)) < programme.cones.zero, np.abs(rhs), -rhs) - programme.margin
        if (broken := ~self._kept & (missed > 1e-9)).any():
            status, duals[broken] = INFEASIBLE, -np.sign(rhs[broken])
        else:
            run = self._run_clarabel if self.name == "CLARABEL" else self._run_cvxpy
            status, free, kept = run(rhs[self._kept], time_limit_s)
            x[self._free], duals[self._kept] = free * self._scale, kept * self._unit
        ray = status == INFEASIBLE
        if ray:
            duals /= np.abs(duals).max(initial=0) or 1
        cut = programme.cut(duals, self.fixed, values, ray)
        bound = cut.constant + float(cut.slope @ values)
        if ray or status == UNBOUNDED:
            bound = np.inf if ray and bound > 0 else -np.inf
        return Solution(status, x, duals, cut, bound)

    def _run_clarabel(self, rhs: Floats, time_limit_s: float) -> tuple[str, Floats, Floats]:
        """A solve that stalls is tried again with more regularisation."""
        deadline = time.monotonic() + time_limit_s
        verdicts = {"Solved": SOLVED, "PrimalInfeasible": INFEASIBLE, "DualInfeasible": UNBOUNDED}
        status, x, duals = FAILED, np.zeros(len(self._cost)), np.zeros(len(rhs))
        for regularisation in (1e-8, 1e-7, 1e-6):
            settings = clarabel.DefaultSettings()
            settings.verbose = settings.presolve_enable = settings.chordal_decomposition_enable = False
            settings.time_limit, settings.max_threads = max(deadline - time.monotonic(), 1e-3), 1
            settings.dynamic_regularization_enable = False  # it costs semidefinite bounds several digits
            settings.static_regularization_constant = regularisation
            settings.direct_solve_method = "faer" if len(self._cones.psd) else "qdldl"
            if regularisation in self._clarabel:
                self._clarabel[regularisation].update(b=rhs, settings=settings)
            else:
                self._clarabel[regularisation] = self._new_clarabel(rhs, settings)
            try:
                found = self._clarabel[regularisation].solve()
            except BaseException as error:  # a failed eigendecomposition is a Rust panic, which cannot be imported
                if type(error).__name__ != "PanicException":
                    raise
                del self._clarabel[regularisation]
                continue
            status = verdicts.get(str(found.status).removeprefix("Almost"), FAILED)
            x, duals = np.array(found.x), np.array(found.z)
            if status != FAILED or time.monotonic() > deadline:
                break
        return status, x, duals

    def _new_clarabel(self, rhs: Floats, settings: Any) -> Any:
        cones = [clarabel.ZeroConeT(self._cones.zero), clarabel.NonnegativeConeT(self._cones.nonnegative)]
        cones += map(clarabel.SecondOrderConeT, self._cones.second_order.tolist())
        cones += map(clarabel.PSDTriangleConeT, self._cones.psd.tolist())
        hessian = sparse.diags(self._curvature, format="csc")
        return clarabel.DefaultSolver(hessian, self._cost, self._matrix, rhs, cones, settings)

    def _run_cvxpy(self, rhs: Floats, time_limit_s: float) -> tuple[str, Floats, Floats]:
        """cvxpy has no common name for a time limit, so solvers outside `TIME_LIMITS` run without one."""
        deadline, options = time.monotonic() + time_limit_s, OPTIONS.get(self.name, {})
        if self.name in TIME_LIMITS and time_limit_s < np.inf:
            options = options | {TIME_LIMITS[self.name]: max(float(time_limit_s), 1e-3)}  # to SCS, 0 is no limit
        x, matrix, duals = cp.Variable(len(self._cost)), self._matrix.tocsr(), np.zeros(len(rhs))
        stated = list(_as_constraints(self._cones, lambda rows: rhs[rows] - matrix[rows] @ x))
        objective, curved = self._cost @ x, np.flatnonzero(self._curvature)
        if len(curved):
            objective += self._curvature[curved] / 2 @ cp.square(x[curved])
        problem = cp.Problem(cp.Minimize(objective), [constraint for constraint, _, _ in stated])
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Solution may be inaccurate")  # the bound allows for it
                problem.solve(solver=self.name, **options)
        except cp.SolverError as error:
            if time.monotonic() > deadline:
                return FAILED, np.zeros(x.size), duals
            raise SolverError(f"{self.name} failed: {error}") from error
        for constraint, rows, read in stated:
            if all(dual.value is not None for dual in constraint.dual_variables):
                duals[rows] = read(constraint.dual_value)
        return _status(problem), np.zeros(x.size) if x.value is None else x.value, duals


def _status(problem: cp.Problem) -> str:
    if problem.solver_stats.solver_name == "SCS" and problem.status.endswith("_inaccurate"):
        info = problem.solver_stats.extra_stats["info"]  # SCS says so of its last iterate, however far off that is
        if not all(abs(info[residual]) < ALMOST for residual in ("res_pri", "res_dual", "gap")):
            return FAILED
    verdicts = {"optimal": SOLVED, "infeasible": INFEASIBLE, "unbounded": UNBOUNDED}
    return verdicts.get(problem.status.removesuffix("_inaccurate"), FAILED)


def _as_constraints(cones: Cones, slack: Any) -> Iterator[tuple[cp.Constraint, Ints, Any]]:
    """Each constraint, its rows, and the function that turns its dual value into theirs."""
    if len(rows := np.arange(cones.zero)):
        yield slack(rows) == 0, rows, np.negative
    if len(rows := cones.zero + np.arange(cones.nonnegative)):
        yield slack(rows) >= 0, rows, np.asarray
    for is_psd, size, block in cones.by_size():
        if not is_psd:
            rest = cp.reshape(slack(block[:, 1:].ravel()), (len(block), size - 1), order="C")
            yield cp.SOC(slack(block[:, 0]), rest, axis=1), block, np.column_stack
            continue
        column, row, weight = triangle(size)
        entry = np.zeros((size, size), dtype=np.int64)
        entry[column, row] = entry[row, column] = np.arange(len(row))
        for rows in block:
            square = cp.reshape(slack(rows[entry.ravel()]) / weight[entry.ravel()], (size, size), order="C")
            yield square >> 0, rows, lambda dual, at=(row, column), weight=weight: dual[at] * weight
