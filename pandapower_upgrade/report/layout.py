"""Where buses and branches are drawn: on the net's coordinates, or on a generated layout."""

from __future__ import annotations

import json
from typing import Any, NamedTuple

import numpy as np
from pandapower import pandapowerNet
from scipy import sparse
from scipy.sparse import csgraph

from pandapower_upgrade.arrays import Floats, Ints
from pandapower_upgrade.tables.elements import BUS_COLUMNS, SWITCHED
from pandapower_upgrade.tables.schema import column

BRANCHES = ("line", "trafo", "trafo3w", "impedance", "dcline")
DC_BUS_COLUMNS = ("bus_dc", "from_bus_dc", "to_bus_dc")
MAX_STRESS_LAYOUT = 400  # buses; that layout takes quadratic time
_WAY = np.zeros((0, 2))


class Places(NamedTuple):
    points: Floats  # by bus
    paths: dict[str, list[Floats]]  # by table, for each row
    generated: bool
    scale: Floats  # from the net's coordinates to ours

    def path(self, net: pandapowerNet, et: str, row: int) -> Floats:
        """Of any element. One that has no length is a single point, and one without a place has none."""
        return self.paths[et][row] if et in self.paths else self.points[buses_of(net, et, row)]


def layout(net: pandapowerNet, like: Places | None = None) -> Places:
    """`like` is that of the same buses, wired in another way."""
    ends = {et: _ends(net, et) for et in (*BRANCHES, "switch", "line_dc")}
    points, _, generated, scale = like or _place_buses(net, ends)
    paths = {et: list(points[pairs]) for et, pairs in ends.items()}
    if not generated and "geo" in net.line:
        routes = map(coordinates, net.line.geo)
        paths["line"] = [
            route * scale if len(route) > 1 else direct for route, direct in zip(routes, paths["line"], strict=True)
        ]
    return Places(points, paths, generated, scale)


def middle(path: Floats) -> Floats:
    return (path[(len(path) - 1) // 2] + path[len(path) // 2]) / 2


def buses_of(net: pandapowerNet, et: str, row: int) -> list[int]:
    """The positions of the buses at which an element is drawn."""
    if et == "bus":
        return [row]
    if et == "controller":  # at the first element that it controls
        controller = net.controller.object.iloc[row]
        et, indices = getattr(controller, "element", ""), np.ravel(getattr(controller, "element_index", []))
        found = net[et].index.get_indexer(indices) if isinstance(et, str) and et in net else []
        return buses_of(net, et, found[0]) if len(found) and found[0] >= 0 else []
    return list(dict.fromkeys(_ends(net, et, [row])[0].tolist()))


def _place_buses(net: pandapowerNet, ends: dict[str, Ints]) -> Places:
    graph = _graph(len(net.bus), np.concatenate([np.r_[e[:, :2], e[:, -2:]] for e in ends.values()]))
    given = [coordinates(geo) for geo in net.bus.get("geo", [None] * len(net.bus))]
    points = np.array([found[0] if len(found) else [np.nan, np.nan] for found in given])
    known = ~np.isnan(points[:, 0])
    generated = bool(known.mean() < 0.5 or len(np.unique(points[known], axis=0)) < min(3, len(points)))
    if generated:
        points = _generate(net, graph)
    elif not known.all():  # beside the nearest bus that has coordinates
        nearest = csgraph.dijkstra(graph, False, np.flatnonzero(known), True, min_only=True)[2]
        points = np.where(nearest[:, None] >= 0, points[np.maximum(nearest, 0)], np.nanmin(points, axis=0))
    scale = np.array([1.0 if generated else _width_of_a_degree(points), 1.0])
    return Places(points * scale, {}, generated, scale)


def _ends(net: pandapowerNet, et: str, rows: Any = slice(None)) -> Ints:
    frame, position = net[et].iloc[rows], net.bus.index.get_indexer
    if et == "switch":
        bus, coupler = position(frame.bus), (frame.et.map(SWITCHED) == "bus").to_numpy()
        return np.stack([bus, np.where(coupler, position(frame.element), bus)], axis=1)
    ends = [position(frame[name]) for name in BUS_COLUMNS if name in frame]
    return np.stack(ends or [_beside_dc_buses(net, frame[name]) for name in DC_BUS_COLUMNS if name in frame], axis=1)


def _beside_dc_buses(net: pandapowerNet, buses_dc: Any) -> Ints:
    """A DC bus is drawn at the AC bus of the nearest converter."""
    if not len(buses_dc) or not len(net.vsc):
        return np.zeros(len(buses_dc), dtype=np.int64)
    position = net.bus_dc.index.get_indexer
    graph = _graph(len(net.bus_dc), np.stack([position(net.line_dc.from_bus_dc), position(net.line_dc.to_bus_dc)], 1))
    nearest = csgraph.dijkstra(graph, False, np.unique(position(net.vsc.bus_dc)), True, min_only=True)[2]
    bus = np.zeros(len(net.bus_dc), dtype=np.int64)
    bus[position(net.vsc.bus_dc)] = net.bus.index.get_indexer(net.vsc.bus)
    return bus[nearest.clip(0)][position(buses_dc)]


def _graph(size: int, pairs: Ints) -> sparse.csr_matrix:
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    return (sparse.csr_matrix((np.ones(len(pairs)), tuple(pairs.T)), shape=(size, size)) > 0).astype(float)


def coordinates(geo: Any) -> Floats:
    try:
        geometry = json.loads(geo) if isinstance(geo, str) else geo
        found = np.atleast_2d(np.array(geometry["coordinates"], dtype=float))[:, :2]
    except (TypeError, ValueError, KeyError, IndexError):
        return _WAY
    return found if found.shape[1:] == (2,) and np.isfinite(found).all() else _WAY


def _width_of_a_degree(points: Floats) -> float:
    """Of longitude against latitude, if the coordinates look like those."""
    latitude = abs(points[:, 1].mean())
    geographic = 20 < latitude < 80 and np.abs(points[:, 0]).max() <= 180 and np.ptp(points[:, 1]) < 20
    return float(np.cos(np.radians(latitude))) if geographic else 1.0


def _generate(net: pandapowerNet, graph: sparse.csr_matrix) -> Floats:
    size, (islands, island) = len(net.bus), csgraph.connected_components(graph, directed=False)
    sources = net.bus.index.get_indexer([*net.ext_grid.bus, *net.gen.bus[column(net.gen, "slack", 0) == 1]])
    roots = {island[bus]: bus for bus in [*range(size - 1, -1, -1), *sources[::-1]]}
    tree = _tree(graph, list(roots.values()))
    loops = (graph + graph.T).nnz // 2 - size + islands
    if islands > 1 or size > MAX_STRESS_LAYOUT or loops <= 0.1 * size:
        return tree
    import networkx

    start = dict(enumerate(tree / np.ptp(tree, axis=0).max()))
    placed = networkx.kamada_kawai_layout(networkx.from_scipy_sparse_array(graph), pos=start)
    return np.array([placed[bus] for bus in range(size)])


def _tree(graph: sparse.csr_matrix, roots: list[int]) -> Floats:
    """Feeders run downwards from their sources. Each leaf has a column of its own."""
    depth, parent, _ = csgraph.dijkstra(graph, False, roots, True, min_only=True)
    order, leaves = np.argsort(depth, kind="stable").tolist(), np.zeros(len(depth))
    for bus in reversed(order):
        leaves[bus] = max(leaves[bus], 1)
        if parent[bus] >= 0:
            leaves[parent[bus]] += leaves[bus]
    left, used = np.zeros(len(depth)), dict.fromkeys([*order, -1], 0.0)
    for bus in order:
        above = max(int(parent[bus]), -1)
        left[bus] = (left[above] if above >= 0 else 0) + used[above]
        used[above] += leaves[bus]
    x = left + leaves / 2
    return np.stack([1.4 * x / x.max(), -depth / max(depth.max(), 1)], axis=1)
