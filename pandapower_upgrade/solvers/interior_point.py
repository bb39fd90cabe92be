"""Local optima of nonlinear programmes, from PYPOWER's interior-point solver."""

from __future__ import annotations

import time
import warnings
from typing import Any, NamedTuple, Protocol

import numpy as np
from pypower.pips import pips
from scipy import sparse
from scipy.optimize import minimize
from scipy.sparse.linalg import MatrixRankWarning

from pandapower_upgrade.arrays import Bools, Floats

TOLERANCES = {"feastol": 1e-8, "gradtol": 1e-6, "comptol": 1e-7, "costtol": 1e-7}


class Nonlinear(Protocol):
    lower: Floats
    upper: Floats
    matrix: sparse.csr_matrix  # linear rows
    row_lower: Floats
    row_upper: Floats

    def objective(self, x: Floats) -> tuple[float, Floats]: ...

    def constraints(self, x: Floats) -> tuple[Floats, Floats, sparse.csr_matrix, sparse.csr_matrix]: ...

    def hessian(self, x: Floats, on_zero: Floats, on_below: Floats) -> sparse.csr_matrix: ...


class LocalSolution(NamedTuple):
    x: Floats
    multipliers: Floats  # of the equations
    converged: bool  # if not, that proves nothing


class _OutOfTime(Exception):
    pass


def solve_nearby(programme: Nonlinear, start: Floats, max_iterations: int = 50) -> Floats:
    """Sequential quadratic programming, for small problems. The caller must check the solution.

    An interior-point solver first leaves its start, and may never find back into a tiny feasible region.
    """
    rows = sparse.vstack([programme.matrix, -programme.matrix], format="csr")
    limits = np.append(programme.row_upper, -programme.row_lower)
    rows, limits = rows[np.isfinite(limits)].toarray(), limits[np.isfinite(limits)]
    kept, at = _solvable(programme, start), programme.constraints
    constraints = [
        {"type": "eq", "fun": lambda x: at(x)[1][kept], "jac": lambda x: at(x)[3][kept].toarray()},
        {
            "type": "ineq",
            "fun": lambda x: np.append(-at(x)[0], limits - rows @ x),
            "jac": lambda x: -np.vstack([at(x)[2].toarray(), rows]),
        },
    ]
    bounds, options = np.column_stack([programme.lower, programme.upper]), {"maxiter": max_iterations, "ftol": 1e-10}
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        found = minimize(
            programme.objective,
            start,
            jac=True,
            method="SLSQP",
            bounds=bounds,
            constraints=constraints,
            options=options,
        )
    return found.x if np.isfinite(found.x).all() else start


def _solvable(programme: Nonlinear, start: Floats) -> Bools:
    """The equations that a free variable enters."""
    probe = start + 1e-3 * np.sin(np.arange(len(start)))
    return abs(programme.constraints(probe)[3]) @ (programme.lower < programme.upper) > 0


def solve_locally(
    programme: Nonlinear, start: Floats, weight: float = 1.0, max_iterations: int = 150, deadline: float = np.inf
) -> LocalSolution:
    """`weight` multiplies the objective, and so sets how long the iterates keep clear of the limits.

    `deadline` is a value of `time.monotonic`. Equations that no free variable enters would make every step singular.
    They are left out, so the caller must check the solution.
    """
    kept = _solvable(programme, start)

    def spread(multipliers: Floats) -> Floats:
        on_zero = np.zeros(len(kept))
        on_zero[kept] = multipliers
        return on_zero

    def constraints(x: Floats) -> tuple[Any, ...]:
        if time.monotonic() > deadline:
            raise _OutOfTime
        below, zero, d_below, d_zero = programme.constraints(x)
        # The solver cannot do without a nonlinear inequality, so it gets one that always holds.
        d_below.resize(len(below) + 1, len(x))
        return np.append(below, -1), zero[kept], d_below.T, d_zero[kept].T

    def hessian(x: Floats, multipliers: dict[str, Floats], _: float) -> sparse.csr_matrix:
        on_zero, on_below = spread(multipliers["eqnonlin"]), multipliers["ineqnonlin"][:-1]
        return weight * programme.hessian(x, on_zero / weight, on_below / weight)

    linear = (programme.matrix, programme.row_lower, programme.row_upper) if programme.matrix.shape[0] else (None,) * 3
    options = TOLERANCES | {"max_it": max_iterations, "cost_mult": weight}
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore", MatrixRankWarning)  # it then reports that it failed
            found = pips(
                programme.objective, start, *linear, programme.lower, programme.upper, constraints, hessian, options
            )
    except _OutOfTime:
        return LocalSolution(start, np.zeros(len(kept)), converged=False)
    return LocalSolution(found["x"], spread(found["lmbda"].get("eqnonlin", np.zeros(0))), bool(found["eflag"] > 0))
