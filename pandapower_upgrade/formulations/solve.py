"""Solves a `Problem` in any formulation, on arrays alone."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pandapower_upgrade.formulations.ac import Polar
from pandapower_upgrade.formulations.dc import Dc
from pandapower_upgrade.formulations.feasibility import Distance, distance
from pandapower_upgrade.formulations.network import NetworkModel
from pandapower_upgrade.formulations.qc import Qc
from pandapower_upgrade.formulations.sdp import Sdp
from pandapower_upgrade.formulations.soc import Soc
from pandapower_upgrade.formulations.start import first_guess
from pandapower_upgrade.formulations.yuan import ModelE, ModelP, ModelR, ModelT
from pandapower_upgrade.grid.problem import OperatingPoint, Problem
from pandapower_upgrade.solvers.conic import SOLVED, ConicProgramme, Solution, Solver
from pandapower_upgrade.solvers.interior_point import solve_locally, solve_nearby

Formulation = Callable[[Problem], NetworkModel]
CONVEX: dict[str, type[NetworkModel]] = {
    "soc": Soc,
    "qc": Qc,
    "sdp": Sdp,
    "dc": Dc,
    "p": ModelP,
    "r": ModelR,
    "t": ModelT,
    "e": ModelE,
}
DENSE_NODES = 15  # up to here, a solver on dense matrices is a quick second opinion
# The price of passing each kind of limit, for `Programme.elastic`. Balances give last, and what merely follows from
# the limits gives first.
LIMITS = ("min w", "max w", "set w", "max power", "max current", "min angle", "max angle", "min demand", "max demand")
PRICES = {
    **dict.fromkeys((*LIMITS, "min w of state", "max w of state"), 1.0),
    **dict.fromkeys(("set w", "set demand"), 10.0),
    **dict.fromkeys(("balance p", "balance q"), 1e3),
    "envelope": 1e-3,
}


class Convex(NamedTuple):
    network: NetworkModel
    programme: ConicProgramme
    solution: Solution
    point: OperatingPoint | None  # None unless the solver reached an optimum

    @property
    def lower_bound(self) -> float | None:
        """Infinite if no AC point exists; None for an approximation, or if nothing was proved."""
        return self.solution.bound if self.network.is_relaxation and self.solution.bound > -np.inf else None


class Local(NamedTuple):
    point: OperatingPoint
    distance: Distance
    converged: bool  # to a local optimum. A point that is not feasible proves nothing


def solve_convex(problem: Problem, formulation: str, solver: str = "CLARABEL", time_limit_s: float = np.inf) -> Convex:
    network = CONVEX[formulation](problem)
    return solve_programme(network, network.model.compile(), solver, time_limit_s)


def solve_programme(
    network: NetworkModel, programme: ConicProgramme, solver: str, time_limit_s: float = np.inf
) -> Convex:
    solution = Solver(programme, name=solver).solve(time_limit_s=time_limit_s)
    return Convex(
        network, programme, solution, network.read(programme, solution) if solution.status == SOLVED else None
    )


def elastic(programme: ConicProgramme, prices: dict[str, float] = PRICES) -> ConicProgramme:
    """The programme that minimises by how much limits are passed."""
    return programme.elastic({name: prices[kind] for name in programme.rows for kind in prices if name.endswith(kind)})


def polished(problem: Problem, start: OperatingPoint, time_limit_s: float = np.inf) -> OperatingPoint | None:
    """An AC-feasible point from a start that is nearly one, if a local solver finds it."""
    local = solve_ac(problem, start, weights=(1.0,), max_iterations=60, time_limit_s=time_limit_s)
    if not local.distance.feasible:
        return _nearby(problem, start)
    other = _nearby(problem, start) if local.point.objective > _just_above(start.objective) else None
    return other if other is not None and local.point.objective > _just_above(other.objective) else local.point


def _nearby(problem: Problem, start: OperatingPoint) -> OperatingPoint | None:
    """On a small net, an AC-feasible point from a solver that stays near its start. Its prices are NaN."""
    if problem.circuit.size > DENSE_NODES:
        return None
    polar = Polar(problem)
    point = polar.unpack(solve_nearby(polar, polar.pack(start)), np.full(2 * polar.size, np.nan))
    return point if distance(problem, point).feasible else None


def _just_above(cost: float) -> float:
    return cost + 1e-5 * abs(cost)


def solve_ac(
    problem: Problem,
    start: OperatingPoint | None = None,
    *,
    weights: tuple[float, ...] = (1.0, 0.03, 30.0),
    max_iterations: int = 150,
    time_limit_s: float = np.inf,
) -> Local:
    """A local optimum. The solver starts afresh with each of the objective's `weights` until it reaches one."""
    deadline, polar, attempts = time.monotonic() + time_limit_s, Polar(problem), []
    x = polar.pack(start or first_guess(problem, polar.angles))
    for weight in weights:
        found = solve_locally(polar, x, weight, max_iterations, deadline)
        sound = np.isfinite(found.x).all() and np.abs(found.x).max() < 1e12
        point = polar.unpack(found.x if sound else x, np.nan_to_num(found.multipliers))
        attempts.append(Local(point, distance(problem, point), found.converged))
        if found.converged and attempts[-1].distance.feasible:
            return attempts[-1]
    if feasible := [attempt for attempt in attempts if attempt.distance.feasible]:
        return min(feasible, key=lambda attempt: attempt.point.objective)
    return min(attempts, key=lambda attempt: attempt.distance.mismatch / polar.power + attempt.distance.excess)
