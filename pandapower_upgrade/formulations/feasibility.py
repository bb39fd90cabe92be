"""How far a point is from satisfying the AC equations and the limits."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import lsqr

from pandapower_upgrade.arrays import Bools, Complexes, Floats, Ints
from pandapower_upgrade.formulations.angles import incidence, nearest, phase_shifts
from pandapower_upgrade.formulations.ranges import end_nodes, usual_power, zip_terms
from pandapower_upgrade.grid.circuit import TOLERANCE
from pandapower_upgrade.grid.problem import OperatingPoint, Problem
from pandapower_upgrade.solvers.model import pick

IDEAL = 1e7  # a switch with this many usual powers of admittance has no voltage drop that could be resolved


class Distance(NamedTuple):
    mismatch: float  # the largest error in a node's power balance
    excess: float  # the most by which a limit is passed: p.u., radians, or share of a rating or of the usual power
    feasible: bool


def fused_nodes(problem: Problem) -> tuple[Ints, Bools]:
    """A number for each live node, shared by those that ideal switches join, and which branches these are."""
    branches, size = problem.circuit.branches, problem.circuit.size
    ideal = (branches.et == "switch") & (np.abs(branches.y[:, 1]) > IDEAL * usual_power(problem))
    graph = sparse.csr_matrix((np.ones(ideal.sum()), end_nodes(problem.circuit)[ideal].T), shape=(size, size))
    group, labels = np.full(size, -1), connected_components(graph, directed=False)[1]
    group[problem.live] = np.unique(labels[problem.live], return_inverse=True)[1]
    return group, ideal


def _vectors(problem: Problem, point: OperatingPoint) -> list[Floats]:
    shared = np.append(np.abs(point.voltage) ** 2, point.demand)
    return [np.concatenate([shared, own, [1]]) for own in point.extras]


def _mismatch(problem: Problem, point: OperatingPoint, flows: Complexes) -> Complexes:
    circuit, units = problem.circuit, problem.circuit.units
    vm = np.abs(point.voltage)[units.node]
    demand = point.demand * (zip_terms(circuit) * vm[:, None, None] ** np.arange(3)).sum(axis=2)
    total = pick(units.node, circuit.size).T @ (demand[:, 0] + 1j * demand[:, 1] + units.shunt.conj() * vm**2)
    for extension, vector in zip(problem.extensions, _vectors(problem, point), strict=True):
        total += 0 if extension.demand is None else extension.demand @ vector
    return total + pick(end_nodes(circuit).ravel(), circuit.size).T @ flows.ravel()


def exact_flows(problem: Problem, point: OperatingPoint) -> Complexes:
    """The flows that the point's voltages cause. Ideal switches carry what their nodes need."""
    ends, ideal = end_nodes(problem.circuit), fused_nodes(problem)[1]
    voltage = point.voltage[ends]
    flows = voltage * (problem.circuit.branches.y.reshape(-1, 2, 2) * voltage[:, None]).sum(axis=2).conj()
    if ideal.any():
        flows[ideal] = 0
        matrix, needed = (
            incidence(ends[ideal, 0], ends[ideal, 1], problem.circuit.size).T,
            _mismatch(problem, point, flows),
        )
        p, q = (lsqr(matrix, -part, atol=1e-14, btol=1e-14)[0] for part in (needed.real, needed.imag))
        flows[ideal] = np.outer(p + 1j * q, [1, -1])
    return flows


def loadings(problem: Problem, voltage: Complexes, flows: Complexes) -> Floats:
    """(branches, 2): shares of the rating."""
    branches, vm = problem.circuit.branches, np.abs(voltage)[end_nodes(problem.circuit)]
    return np.abs(flows) / np.where(branches.by_power[:, None] | (vm == 0), 1, vm) / branches.rating * branches.closed


def distance(problem: Problem, point: OperatingPoint) -> Distance:
    """Judges the point's voltages and demands alone, whatever flows its formulation gave it."""
    circuit, power, flows = problem.circuit, usual_power(problem), exact_flows(problem, point)
    nodes, branches, units, live = circuit.nodes, circuit.branches, circuit.units, problem.live
    vm, at_ends, at_unit = np.abs(point.voltage), point.voltage[end_nodes(circuit)], point.voltage[units.node]
    across = nearest(np.angle(at_ends[:, 0] * at_ends[:, 1].conj()), phase_shifts(branches))
    excesses = [
        np.maximum(nodes.min_vm - vm, vm - nodes.max_vm)[live],
        loadings(problem, point.voltage, flows) - branches.max_loading[:, None],
        np.maximum(branches.angle_limits[:, 0] - across, across - branches.angle_limits[:, 1])[branches.joins],
        np.maximum(problem.min_demand - point.demand, point.demand - problem.max_demand) / power,
        np.abs(np.abs(at_unit) - units.vm)[problem.holds_vm & units.active],
        np.abs(np.angle(at_unit * np.exp(-1j * units.va_rad)))[problem.holds_va & units.active],
        np.abs(at_ends[:, 0] - at_ends[:, 1])[fused_nodes(problem)[1]],
        *_extension_excesses(problem, point),
    ]
    excess = float(np.max([values.max(initial=0) for values in excesses]))
    mismatch = float(np.abs(_mismatch(problem, point, flows)).max())
    return Distance(mismatch, excess, mismatch <= TOLERANCE * power and excess <= TOLERANCE)


def _extension_excesses(problem: Problem, point: OperatingPoint) -> list[Floats]:
    excesses = []
    for extension, own, vector in zip(problem.extensions, point.extras, _vectors(problem, point), strict=True):
        excesses += [extension.lower - own, own - extension.upper]
        if extension.zero is not None:
            excesses.append(np.abs(extension.zero @ vector))
        if extension.nonnegative is not None:
            excesses.append(-extension.nonnegative @ vector)
        if extension.products is not None:
            left, right, terms, exact = extension.products
            over = sum((term @ vector) ** 2 for term in terms) - (left @ vector) * (right @ vector)
            excesses.append(np.where(exact, np.abs(over), over))
    return excesses
