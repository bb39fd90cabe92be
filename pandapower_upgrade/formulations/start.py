"""A first guess for the AC equations: a balanced dispatch, and voltages that drive no large currents."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from pandapower_upgrade.arrays import Floats
from pandapower_upgrade.formulations.angles import Angles
from pandapower_upgrade.formulations.ranges import held_vm, usual_power
from pandapower_upgrade.grid.problem import OperatingPoint, Problem
from pandapower_upgrade.solvers.model import pick


def first_guess(problem: Problem, angles: Angles) -> OperatingPoint:
    circuit, power = problem.circuit, usual_power(problem)
    branches, joins, demand = circuit.branches, circuit.branches.joins, _dispatch(problem, angles)
    weight = np.minimum(np.abs(branches.y[joins, 1]), 1e7 * power)
    surplus = -pick(circuit.units.node, circuit.size).T @ demand[:, 0]
    va = angles.fit(branches.from_node[joins], branches.to_node[joins], angles.shift[joins], weight, surplus)
    extras = tuple((extension.lower + extension.upper) / 2 for extension in problem.extensions)
    voltage = _magnitudes(problem, weight / power) * np.exp(1j * va)
    return OperatingPoint(
        voltage, demand, np.zeros((len(joins), 2), dtype=complex), np.zeros((circuit.size, 2)), extras, np.nan
    )


def _dispatch(problem: Problem, angles: Angles) -> Floats:
    """All units of an island stand at the same share of their range of P, unless one of them has no limits."""
    units, low, high = problem.circuit.units, problem.min_demand, problem.max_demand
    island, limited = angles.islands[units.node], np.isfinite(low) & np.isfinite(high)
    guess = np.clip(np.column_stack([units.demand.real, units.demand.imag]), low, high)
    low, high = np.where(limited, low, guess), np.where(limited, high, guess)
    least, span = np.bincount(island, low[:, 0]), np.bincount(island, (high - low)[:, 0])
    share = np.clip(-least / np.where(span > 0, span, 1), 0.05, 0.95)
    share[island[~limited[:, 0]]] = 0.5
    demand = low + (high - low) * np.column_stack([share[island], np.full(len(island), 0.5)])
    return np.where(high - low > 1e3 * usual_power(problem), guess, demand)


def _magnitudes(problem: Problem, weight: Floats) -> Floats:
    """A compromise between the middle of each node's limits and the ratio of each branch."""
    circuit, held = problem.circuit, held_vm(problem)
    nodes, branches, joins = circuit.nodes, circuit.branches, circuit.branches.joins
    ratio = np.abs(branches.y[joins, 0] / branches.y[joins, 1])
    drop = pick(branches.from_node[joins], circuit.size, ratio) - pick(branches.to_node[joins], circuit.size)
    low, high = np.clip(0.8, nodes.min_vm, nodes.max_vm), np.clip(1.2, nodes.min_vm, nodes.max_vm)
    pull = np.where(np.isnan(held), 0.1 / np.maximum(high - low, 1e-3), 1e9)
    matrix = drop.T @ sparse.diags(weight) @ drop + sparse.diags(pull)
    vm = spsolve(matrix.tocsc(), pull * np.where(np.isnan(held), (low + high) / 2, held))
    return np.clip(vm, low, high)
