"""Linear and mixed-integer programmes on HiGHS."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy import sparse

from pandapower_upgrade.arrays import Bools, Floats
from pandapower_upgrade.errors import SolverError

Status = highspy.HighsModelStatus
_STOPPED = (Status.kTimeLimit, Status.kInterrupt, Status.kSolutionLimit, Status.kIterationLimit)
SMALL = 0.1  # HiGHS prunes to 1e-6 in absolute terms, which is too coarse for an objective below this
DROPPED = 1e-9  # HiGHS takes a coefficient up to this size for zero
ROUNDING = 1e-14  # share of a sum's terms that is given up to floating-point error
# A small tree is searched sooner than HiGHS's usual preparations pay.
_LIGHT = {
    "mip_pscost_minreliable": 1,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_allow_restart": False,
    "mip_detect_symmetry": False,
    "mip_pool_soft_limit": 10,  # propagating a large pool of cuts and conflicts takes most of a node's time
    "mip_pool_age_limit": 3,
}
DEVEX = 1  # on our programmes, steepest edges save fewer iterations than they cost
MAX_COST = 1e9  # how far costs may be scaled up


class Programme(NamedTuple):
    """Minimise cost·x with row_lower ≤ matrix·x ≤ row_upper and lower ≤ x ≤ upper."""

    cost: Floats
    matrix: sparse.csr_matrix
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats


class LinearSolution(NamedTuple):
    x: Floats
    duals: Floats


class IntegerSolutions(NamedTuple):
    points: list[Floats]  # the best first
    bound: float  # inf if there is no solution
    finished: bool


def without_negligible(programme: Programme, checked: bool = False, size: float = DROPPED) -> Programme:
    """Move the coefficients that HiGHS would drop to the sides of their rows, so that no point is lost.

    On a column without a bound, that frees a side of the row. It need not where the answer is `checked` by duals.
    """
    matrix = programme.matrix
    if not len(small := np.flatnonzero((np.abs(matrix.data) <= size) & (matrix.data != 0))):
        return programme
    row, column = np.searchsorted(matrix.indptr, small, "right") - 1, matrix.indices[small]
    terms = np.sort(matrix.data[small] * np.array([programme.lower[column], programme.upper[column]]), axis=0)
    least, most = (np.bincount(row, np.where(checked & np.isinf(t), 0, t), matrix.shape[0]) for t in terms)
    kept = matrix.copy()
    kept.data[small] = 0
    kept.eliminate_zeros()
    return programme._replace(matrix=kept, row_lower=programme.row_lower - most, row_upper=programme.row_upper - least)


def _load(programme: Programme, time_limit_s: float, integer: Bools | None = None) -> highspy.Highs:
    if not (np.isfinite(programme.cost).all() and np.isfinite(programme.matrix.data).all()):
        raise SolverError("A model has a coefficient that is not finite.")  # HiGHS may call it infeasible
    programme = without_negligible(programme, checked=integer is None)
    solver, matrix = highspy.Highs(), programme.matrix
    _set(solver, output_flag=False, threads=1, time_limit=max(float(time_limit_s), 1e-3))
    kinds = np.zeros(matrix.shape[1], dtype=np.int32) if integer is None else integer.astype(np.int32)
    shape = matrix.shape[1], matrix.shape[0], matrix.nnz, int(highspy.MatrixFormat.kRowwise), 1, 0.0
    limits = programme.lower, programme.upper, programme.row_lower, programme.row_upper
    status = solver.passModel(*shape, programme.cost, *limits, matrix.indptr, matrix.indices, matrix.data, kinds)
    if status == highspy.HighsStatus.kError:
        raise SolverError("HiGHS refused a model.")
    return solver


def _set(solver: highspy.Highs, **options: Any) -> None:
    for name, value in options.items():
        if solver.setOptionValue(name, value) == highspy.HighsStatus.kError:
            raise SolverError(f"HiGHS refused the option {name}={value!r}.")


def _run(solver: highspy.Highs) -> None:
    """The answer depends on the number of threads, so there is one. HiGHS refuses to run in a pool of another size."""
    solver.resetThreadScheduler(True)
    try:
        solver.run()
    finally:
        solver.resetThreadScheduler(True)


def solve_linear(programme: Programme, time_limit_s: float) -> LinearSolution | None:
    """The optimum, or None if there is none or HiGHS did not reach it. None proves nothing."""
    solver = _load(programme, time_limit_s)
    _set(solver, simplex_dual_edge_weight_strategy=DEVEX)
    _run(solver)
    if solver.getModelStatus() != Status.kOptimal:
        return None
    solution = solver.getSolution()
    return LinearSolution(np.array(solution.col_value), np.array(solution.row_dual))


def dual_bound(programme: Programme, duals: Floats) -> tuple[float, Floats]:
    """A lower bound that holds whatever the duals are, and the reduced costs that go with it."""
    side = np.where(duals > 0, programme.row_lower, programme.row_upper)
    duals, side = np.where(np.isfinite(side), duals, 0), np.where(np.isfinite(side), side, 0)
    reduced = programme.cost - programme.matrix.T @ duals
    corner = np.where(reduced > 0, programme.lower, np.where(reduced < 0, programme.upper, 0))
    return float(duals @ side + reduced @ corner), reduced


def proves_infeasible(programme: Programme, time_limit_s: float) -> bool:
    """Whether the duals of the least violation show that no point meets all rows."""
    count, width = programme.matrix.shape
    zeros, slack = np.zeros(2 * count), sparse.hstack([sparse.eye(count), -sparse.eye(count)])
    elastic = programme._replace(
        cost=np.append(np.zeros(width), zeros + 1),
        matrix=sparse.hstack([programme.matrix, slack], format="csr"),
        lower=np.append(programme.lower, zeros),
        upper=np.append(programme.upper, zeros + np.inf),
    )
    if (solution := solve_linear(elastic, time_limit_s)) is None:
        return False
    rounding = ROUNDING * np.abs(solution.duals) @ abs(programme.matrix) @ np.abs(solution.x[:width])
    return bool(dual_bound(programme._replace(cost=np.zeros(width)), solution.duals)[0] > 1e-9 + rounding)


def solve_integer(
    programme: Programme,
    integer: Bools,
    *,
    gap: float,
    time_limit_s: float,
    interrupted: Callable[[], bool],
    start: Floats | None = None,
    max_nodes: int | None = None,
    enough: float = np.inf,
    light: bool = False,
) -> IntegerSolutions:
    """The search also stops once its bound reaches `enough`. That bound is HiGHS's own: no duals confirm it."""
    if not integer.any():  # HiGHS would report a bound of 0
        if (solution := solve_linear(programme, time_limit_s)) is not None:
            return IntegerSolutions([solution.x], dual_bound(programme, solution.duals)[0], finished=True)
        proved = proves_infeasible(programme, time_limit_s)
        return IntegerSolutions([], np.inf if proved else -np.inf, finished=proved)
    deadline = time.monotonic() + time_limit_s

    def search(scale: float, start: Floats | None) -> IntegerSolutions:
        solver = _load(programme._replace(cost=scale * programme.cost), deadline - time.monotonic(), integer)
        _set(solver, mip_rel_gap=gap, mip_abs_gap=0.0, mip_improving_solution_save=True)
        # These heuristics cost more than they find on knapsack-like masters.
        for heuristic in ("feasibility_jump", "rins", "rens", "root_reduced_cost"):
            _set(solver, **{f"mip_heuristic_run_{heuristic}": False})
        if light:
            _set(solver, **_LIGHT)
        if max_nodes is not None:
            _set(solver, mip_max_nodes=max_nodes)
        if start is not None:
            solver.setSolution(len(start), np.arange(len(start), dtype=np.int32), start)
        found = _branch(solver, interrupted, scale * enough)
        return found._replace(bound=found.bound / scale)

    found = search(1.0, start)
    if not 0 < abs(found.bound) < SMALL:
        return found
    scale = 1 / max(abs(found.bound), np.abs(programme.cost).max() / MAX_COST)
    finer = search(scale, found.points[0] if found.points else start)
    return finer._replace(points=finer.points + found.points)


def _branch(solver: highspy.Highs, interrupted: Callable[[], bool], enough: float) -> IntegerSolutions:
    # Python handles Ctrl-C only while it runs; this callback gives it the chance. An infinite bound is about to
    # end as a proof of infeasibility, which an interrupt would turn into an unfinished search.
    solver.cbMipInterrupt.subscribe(
        lambda event: event.interrupt(interrupted() or enough <= event.data_out.mip_dual_bound < np.inf)
    )
    _run(solver)
    if solver.getModelStatus() == Status.kInfeasible and not solver.getInfo().mip_node_count:
        _set(solver, presolve="off")  # it has said so of feasible models
        solver.clearSolver()
        _run(solver)
    status, info = solver.getModelStatus(), solver.getInfo()
    if status == Status.kInfeasible:
        return IntegerSolutions([], np.inf, finished=True)
    if status != Status.kOptimal and status not in _STOPPED:
        if interrupted():  # HiGHS turns an exception in the callback, such as a second Ctrl-C, into an error status
            return IntegerSolutions([], -np.inf, finished=False)
        raise SolverError(f"HiGHS ended with the status '{solver.modelStatusToString(status)}'.")
    points = [np.array(saved.col_value) for saved in reversed(solver.getSavedMipSolutions())]
    if info.primal_solution_status == int(highspy.SolutionStatus.kSolutionStatusFeasible):
        points.insert(0, np.array(solver.getSolution().col_value))
    return IntegerSolutions(points, info.mip_dual_bound if info.valid else -np.inf, finished=status == Status.kOptimal)
