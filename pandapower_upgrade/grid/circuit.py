"""One state of a grid as arrays, in per unit."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pandapower_upgrade.arrays import Bools, Complexes, Floats, Ints

TOLERANCE = 1e-6  # by which a limit may be passed: p.u. of voltage, or share of a rating
# A solution of the power flow equations outside this range is no operating point, whatever the limits say.
LOWEST_VM_PU, HIGHEST_VM_PU = 0.3, 2.0

FIXED_POWER, VOLTAGE, SLACK = 0, 1, 2  # what a unit holds in a power flow: P and Q, P and vm, or vm and va
NO_SERIES = -1


class Nodes(NamedTuple):
    """Buses after closed switches have fused them, and the inner nodes of elements."""

    vn_kv: Floats
    min_vm: Floats  # the tightest limits of the node's buses; 0 and inf on inner nodes
    max_vm: Floats
    zip_shares: Floats  # (n, 4): constant current and constant impedance share of P, then of Q


class Branches(NamedTuple):
    """Two-ports. An open end is eliminated, so that a line open at one end is a shunt at the other."""

    et: np.ndarray
    row: Ints  # position in net[et]
    from_node: Ints
    to_node: Ints
    y: Complexes  # (n, 4): ff, ft, tf, tt
    closed: Bools  # (n, 2): whether each end is connected
    rating: Floats  # (n, 2): current at each end at 100 % loading, or inf
    by_power: Bools  # the rating is an apparent power
    max_loading: Floats  # share of the rating
    monitor: Ints  # see `Monitors`; -1 if the power flow does not limit it
    angle_limits: Floats  # (n, 2): on va_from - va_to, in radians; only optimal power flows keep them
    circuits: Floats  # identical ones in parallel

    @property
    def joins(self) -> Bools:
        return self.closed[:, 0] & self.closed[:, 1]


class Units(NamedTuple):
    """Whatever is connected to a single node. Each value is multiplied by its series, if it has one."""

    et: np.ndarray
    row: Ints
    side: Ints  # 1 for the far end of a dcline, and for the source inside an xward
    node: Ints
    active: Bools
    role: Ints
    demand: Complexes  # consumption is positive
    shunt: Complexes  # admittance
    vm: Floats  # set points, for the roles that have them
    va_rad: Floats
    q_limits: Floats  # (n, 2): on the reactive power that a voltage-controlling unit supplies
    slack_weight: Floats
    series: Ints  # (n, 4): for P, Q, vm and va


class Circuit(NamedTuple):
    base_mva: float
    node_of_bus: Ints
    nodes: Nodes
    branches: Branches
    units: Units

    @property
    def size(self) -> int:
        return len(self.nodes.vn_kv)

    def islands(self) -> Ints:
        """A label for each node; connected nodes share one."""
        joins = self.branches.joins
        ends = self.branches.from_node[joins], self.branches.to_node[joins]
        graph = sparse.csr_matrix((np.ones(len(ends[0])), ends), shape=(self.size, self.size))
        return connected_components(graph, directed=False)[1]

    def supplied(self) -> Bools:
        """The nodes that have a path to a slack."""
        islands = self.islands()
        return np.isin(islands, islands[self.units.node[self.units.active & (self.units.role == SLACK)]])
