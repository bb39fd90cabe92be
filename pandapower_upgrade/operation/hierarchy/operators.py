"""Who operates which buses, and who reports to whom."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from pandapower import pandapowerNet
from scipy import sparse
from scipy.sparse import csgraph

from pandapower_upgrade.arrays import Ints
from pandapower_upgrade.errors import bad_argument, listing
from pandapower_upgrade.formulations.ranges import end_nodes
from pandapower_upgrade.grid.circuit import SLACK
from pandapower_upgrade.grid.problem import Problem
from pandapower_upgrade.operation.areas.partitioning import Areas, dc_ends, outer_nodes, read_areas


class Hierarchy(NamedTuple):
    areas: Areas
    parent: Ints  # -1 at the top
    depth: Ints

    @property
    def rank(self) -> Ints:
        """An operator holds the ties to its parent."""
        return np.argsort(np.argsort(self.depth, kind="stable"))


def read_hierarchy(net: pandapowerNet, problem: Problem, operators: Any) -> Hierarchy:
    """By default each galvanically separate grid has an operator, but grids that close a loop share one."""
    if operators is None:
        of_node = _separate_grids(problem)
        while len((found := _tree(problem, of_node))[2]):
            merged = _components(found[2], of_node.max() + 1)[of_node]
            of_node = np.unique(merged, return_inverse=True)[1]
        order = np.argsort(found[1], kind="stable")
        number = np.argsort(order)
        parent = np.where(found[0] >= 0, number[found[0]], -1)[order]
        return Hierarchy(Areas(list(range(len(order))), number[of_node]), parent, found[1][order])
    if not hasattr(operators, "keys"):
        raise bad_argument("operators", f"is a {type(operators).__name__}", "Give a Series with each bus's operator")
    areas = read_areas(net, problem.circuit, operators, "operators")
    parent, depth, peers = _tree(problem, areas.of_node)
    if len(peers):
        pairs = listing(f"{areas.names[one]!r} and {areas.names[other]!r}" for one, other in peers)
        remedy = "Give each pair one operator, or use opf_by_areas, which takes any pattern"
        raise bad_argument("operators", f"they form no tree, since a loop runs through {pairs}", remedy)
    return Hierarchy(areas, parent, depth)


def _components(pairs: Ints, size: int) -> Ints:
    graph = sparse.csr_matrix((np.ones(len(pairs)), tuple(pairs.T)), (size, size))
    return csgraph.connected_components(graph, directed=False)[1]


def _separate_grids(problem: Problem) -> Ints:
    """Dead nodes go with the first live one."""
    circuit, branches = problem.circuit, problem.circuit.branches
    conducts = branches.joins & ~np.isin(branches.et, ("trafo", "trafo3w"))
    grid = _components(end_nodes(circuit)[conducts], circuit.size)[outer_nodes(circuit)]
    return np.unique(np.where(problem.live, grid, grid[problem.live.argmax()]), return_inverse=True)[1]


def _tree(problem: Problem, of_node: Ints) -> tuple[Ints, Ints, Ints]:
    """Each operator's parent and depth, and the pairs that keep them from being a tree.

    The top is the operator with the slack at the highest voltage.
    """
    circuit, units, count = problem.circuit, problem.circuit.units, of_node.max() + 1
    pairs = of_node[np.concatenate([end_nodes(circuit)[circuit.branches.joins], units.node[dc_ends(circuit)]])]
    pairs = np.unique(np.sort(pairs[pairs[:, 0] != pairs[:, 1]], axis=1), axis=0)
    slack = np.isin(np.arange(circuit.size), units.node[units.active & (units.role == SLACK)])
    candidates = of_node[np.lexsort((-circuit.nodes.vn_kv, ~slack))]
    tops = candidates[np.unique(_components(pairs, count)[candidates], return_index=True)[1]]
    graph = sparse.csr_matrix((np.ones(len(pairs)), tuple(pairs.T)), (count, count))
    depth, parent, _ = csgraph.dijkstra(graph, False, tops, True, min_only=True)
    parent = np.maximum(parent, -1).astype(np.int64)
    pairs = np.take_along_axis(pairs, np.argsort(depth[pairs], axis=1, kind="stable"), axis=1)
    upper, lower = pairs[parent[pairs[:, 1]] != pairs[:, 0]].T
    peers = np.column_stack([upper, np.where(depth[upper] < depth[lower], parent[lower], lower)])
    return parent, depth.astype(np.int64), peers
