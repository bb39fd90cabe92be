"""Which area each bus belongs to."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pandapower_upgrade.arrays import Ints
from pandapower_upgrade.errors import Findings, bad_argument
from pandapower_upgrade.formulations.ranges import end_nodes
from pandapower_upgrade.grid.circuit import Circuit
from pandapower_upgrade.operation.areas.spectral import LARGEST, Graph
from pandapower_upgrade.operation.as_it_stands import plain_study


class Areas(NamedTuple):
    names: list[Any]
    of_node: Ints  # position in `names`

    def by_bus(self, net: pandapowerNet, circuit: Circuit, name: str = "area") -> pd.Series:
        return pd.Series([self.names[k] for k in self.of_node[circuit.node_of_bus]], net.bus.index, name=name)


def partition(net: pandapowerNet, areas: int) -> pd.Series:
    """Divide a net into areas, with few ties between them.

    Each area is connected, none has over 1.5 times the mean number of buses, and the result is the same each time.

    Args:
        net: The pandapower net.
        areas: How many.

    Returns:
        The number of its area, by bus.

    Example:
        >>> net.bus["zone"] = pp.upgrade.partition(net, 2)
    """
    circuit = plain_study(net).variants[0].as_it_is
    return _partitioned(circuit, areas).by_bus(net, circuit)


def read_areas(net: pandapowerNet, circuit: Circuit, areas: Any, argument: str = "areas") -> Areas:
    """From a count, or from a label for each bus."""
    if not isinstance(areas, pd.Series | Mapping):
        return _partitioned(circuit, areas)
    given, findings, table = pd.Series(areas), Findings(), f"argument {argument}"
    findings.add_rows(table, given.index[given.index.duplicated()], None, "the bus is listed twice", "List it once")
    findings.add_rows(table, given.index.difference(net.bus.index), None, "net.bus has no such bus", "Drop it")
    findings.raise_any()
    given, used = given.reindex(net.bus.index), net.bus.in_service.to_numpy(bool)
    findings.add_rows("net.bus", net.bus.index[given.isna() & used], None, f"{argument} has no entry for it", "Add one")
    findings.raise_any()
    codes, names = pd.factorize(given.where(used), sort=given[used].map(type).nunique() == 1)
    of_node = np.full(circuit.size, -1)
    np.maximum.at(of_node, circuit.node_of_bus, codes)
    torn = net.bus.index[used & (of_node[circuit.node_of_bus] != codes)]
    problem = f"a closed switch fuses it with a bus that has another entry in {argument}"
    findings.add_rows("net.bus", torn, None, problem, "Give both the same, or give the switch a z_ohm")
    findings.raise_any()
    return Areas(names.tolist(), np.maximum(of_node[outer_nodes(circuit)], 0))


def dc_ends(circuit: Circuit) -> Ints:
    """The two units of each dcline in service."""
    units = circuit.units
    ends = np.column_stack([np.flatnonzero((units.et == "dcline") & (units.side == side)) for side in (0, 1)])
    return ends[units.active[ends].all(axis=1)]


def outer_nodes(circuit: Circuit) -> Ints:
    """A node inside an element goes with the element's first bus."""
    branches, outer = circuit.branches, np.arange(circuit.size)
    inner = ~np.isin(branches.to_node, circuit.node_of_bus)
    outer[branches.to_node[inner]] = branches.from_node[inner]
    return outer


def _partitioned(circuit: Circuit, count: Any) -> Areas:
    if not isinstance(count, Integral) or isinstance(count, bool) or count < 1:
        raise bad_argument("areas", f"is {count!r:.40}", "Give a whole number of at least 1")
    count, branches, outer, dc = int(count), circuit.branches, outer_nodes(circuit), dc_ends(circuit)
    ends = outer[np.concatenate([end_nodes(circuit)[branches.joins], circuit.units.node[dc]])]
    weight = np.append(branches.circuits[branches.joins], np.ones(len(dc))) * (ends[:, 0] != ends[:, 1])
    edges = sparse.csr_matrix((np.ceil(weight).astype(np.int64), tuple(ends.T)), (circuit.size,) * 2)
    edges, size = edges + edges.T, np.bincount(circuit.node_of_bus, minlength=circuit.size)
    island = connected_components(edges, directed=False)[1]
    largest, of_node, first = LARGEST * size.sum() / count, np.full(circuit.size, -1), 0
    shares = _shares(circuit, island, size, count)
    for label in np.flatnonzero(shares):
        mine = np.flatnonzero((island == label) & (size > 0))
        labels = Graph(edges[mine][:, mine], size[mine], int(shares[label]), largest).split()
        of_node[mine], first = first + labels, first + shares[label]
    for label in np.unique(island[(of_node < 0) & (size > 0)]):  # what has no source goes to the smallest area
        of_node[island == label] = np.bincount(of_node[of_node >= 0], size[of_node >= 0]).argmin()
    sizes = np.bincount(of_node[circuit.node_of_bus], minlength=count)
    if sizes.max() > largest or not sizes.all():
        problem = f"no {count} connected areas of at most {int(largest)} buses each were found"
        raise bad_argument("areas", problem, "Ask for another number, or give the area of each bus as a Series")
    return Areas(
        list(range(count)), pd.factorize(np.append(of_node[circuit.node_of_bus], of_node[outer]))[0][-len(outer) :]
    )


def _shares(circuit: Circuit, island: Ints, size: Ints, count: int) -> Ints:
    """How many areas each island gets."""
    buses, nodes = np.bincount(island, size), np.bincount(island, size > 0)
    shares = np.isin(np.arange(len(buses)), island[circuit.supplied()]).astype(np.int64)
    shares[buses.argmax()] = 1
    if not shares.sum() <= count <= (most := int(nodes[shares > 0].sum())):
        problem = f"the net has {shares.sum()} separate grids, with {most} buses that no closed switch fuses"
        raise bad_argument("areas", problem, f"Ask for {shares.sum()} to {most} areas")
    while shares.sum() < count:
        shares[np.argmax(np.where((shares > 0) & (shares < nodes), buses / np.maximum(shares, 1), 0))] += 1
    return shares
