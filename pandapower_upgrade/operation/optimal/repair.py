"""From a convex solution towards an AC point: the two algorithms of Zhao Yuan's thesis."""

from __future__ import annotations

import numpy as np

from pandapower_upgrade.formulations.soc import Soc
from pandapower_upgrade.formulations.solve import Local, solve_ac
from pandapower_upgrade.grid.circuit import TOLERANCE
from pandapower_upgrade.grid.problem import OperatingPoint, Problem
from pandapower_upgrade.solvers.conic import SOLVED, Solver
from pandapower_upgrade.solvers.model import pick

MAX_TIGHTENINGS = 40


def tightened(network: Soc, solver_name: str) -> tuple[OperatingPoint | None, float]:
    """Sequential tightness: cap the current of each branch whose cone is slack, lower and lower.

    Returns the tightest point and its largest fictitious loss. The caps cut off AC points, so this proves no bound.
    """
    lifting, model = network.lifting, network.model
    currents = lifting.columns[:, 3]
    most = lifting.upper[currents]
    cap = model.variable("cap", 0 * most, np.ones(len(most)))
    limit = 1e4  # scaled currents are near 1, and a looser cap would only blunt the solver
    model.nonnegative("cap", limit * cap - network.of(pick(currents, lifting.width)))
    programme = model.compile()
    solver = Solver(programme, model.columns("cap"), solver_name)
    best: tuple[OperatingPoint | None, float] = None, np.inf
    caps, kept, share = np.full(len(most), limit), None, 0.5
    for _ in range(MAX_TIGHTENINGS):
        solution = solver.solve(caps / limit)
        if solution.status == SOLVED:
            w, real, imaginary, current = network.lifted(solution.x)[lifting.columns.T]
            slack = np.maximum(current - (real**2 + imaginary**2) / w, 0)
            kept, loss = (caps, current, slack), lifting.loss * slack
            if loss.max(initial=0) < best[1]:
                best = network.read(programme, solution), float(loss.max(initial=0))
        else:
            share /= 4  # too far: step back
        if kept is None or share < 1e-2 or best[1] <= TOLERANCE * network.ranges.power:
            break
        caps, current, slack = kept
        loose = lifting.loss * slack > TOLERANCE * network.ranges.power
        caps = np.where(loose, np.clip(current - share * slack, 0, caps), caps)
    return best


def recovered(problem: Problem, point: OperatingPoint) -> Local:
    """Keep the convex dispatch of P, but free the dearest generators, twice as many each time, until AC is feasible."""
    low, high, demand = (
        problem.min_demand,
        problem.max_demand,
        np.clip(point.demand, problem.min_demand, problem.max_demand),
    )
    step = np.array([1e-6, 0])
    marginal = problem.costs.of(demand - step) - problem.costs.of(demand)
    flexible = np.flatnonzero(low[:, 0] < high[:, 0])
    at_limit = np.isclose(demand, low, atol=1e-5) | np.isclose(demand, high, atol=1e-5)
    order, freed = flexible[np.lexsort((-marginal[flexible], at_limit[flexible, 0]))], 1
    while freed < len(order):
        pinned = np.zeros(low.shape, dtype=bool)
        pinned[order[freed:], 0] = True
        narrowed = problem._replace(min_demand=np.where(pinned, demand, low), max_demand=np.where(pinned, demand, high))
        if (local := solve_ac(narrowed, point, weights=(1.0,), max_iterations=50)).distance.feasible:
            return local
        freed *= 2
    return solve_ac(problem, point)
