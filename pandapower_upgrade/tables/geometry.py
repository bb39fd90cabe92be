"""Distances on the ground, and coordinates for what a plan builds."""

from __future__ import annotations

import json
from collections.abc import Iterable
from itertools import pairwise
from typing import Any

import networkx as nx
import numpy as np
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Floats
from pandapower_upgrade.tables.edits import set_cells
from pandapower_upgrade.tables.schema import numbers

DETOUR = 1.3  # a route's length over the straight line, as ding0 assumes
SHORTEST_KM = 0.01
KM_PER_DEGREE = 111.2
TO_SCALE = (0.5, 3.0)  # the typical line's length over the distance of its buses, on a real map


def _coordinates(geo: Any) -> Floats:
    """The points of a GeoJSON point or line."""
    try:
        points = np.array((json.loads(geo) if isinstance(geo, str) else geo)["coordinates"], dtype=float, ndmin=2)
    except (TypeError, ValueError, KeyError, IndexError):
        return np.zeros((0, 2))
    usable = points.ndim == 2 and points.shape[1] >= 2 and np.isfinite(points).all()
    return points[:, :2] if usable else np.zeros((0, 2))


def places_km(net: pandapowerNet) -> Floats:
    """Where each bus lies, in km. NaN without coordinates, and on a schematic, whose distances belie the lengths."""
    found = [_coordinates(geo) for geo in net.bus.get("geo", [None] * len(net.bus))]
    points = np.array([point[0] if len(point) else [np.nan, np.nan] for point in found])
    if np.isnan(points).all():
        return points
    scales = [np.array([1e-3, 1e-3]), np.array([1.0, 1.0])]
    if (np.nanmax(np.abs(points), axis=0) <= (180, 90)).all():
        scales.insert(0, KM_PER_DEGREE * np.array([np.cos(np.radians(np.nanmean(points[:, 1]))), 1.0]))
    start, end = (points[net.bus.index.get_indexer(net.line[name])] for name in ("from_bus", "to_bus"))
    for scale in scales:
        straight = np.hypot(*((end - start) * scale).T)
        ratios = numbers(net.line.length_km)[straight > 0] / straight[straight > 0]
        if len(ratios) and TO_SCALE[0] <= np.median(ratios) <= TO_SCALE[1]:
            return points * scale
    return np.full_like(points, np.nan)


def route_km(start: Floats, end: Floats, detour: float = DETOUR) -> Floats:
    """The length of a new line between places."""
    return np.round(np.maximum(detour * np.linalg.norm(end - start, axis=-1), SHORTEST_KM), 3)


def draw(net: pandapowerNet, buses: Iterable[int], lines: Iterable[int], moved: Iterable[int] = ()) -> None:
    """Give coordinates to those of these new rows that lack them, and let the `moved` lines reach their buses.

    A bus lies where its transformer's other bus does. A line follows the old route between its buses if it is as
    long as that route, and else runs straight.
    """
    if "geo" not in net.bus:
        return
    for bus in buses:
        beside = [*net.trafo.lv_bus[net.trafo.hv_bus == bus], *net.trafo.hv_bus[net.trafo.lv_bus == bus]]
        beside += [*net.line.to_bus[net.line.from_bus == bus], *net.line.from_bus[net.line.to_bus == bus]]
        if places := [geo for geo in net.bus.geo.loc[[bus, *beside]] if len(_coordinates(geo))]:
            set_cells(net.bus, "geo", [net.bus.index.get_loc(bus)], places[:1])
    for line in moved if "geo" in net.line else ():
        if len(old_course := _coordinates(net.line.geo.at[line])):
            start, end = (_coordinates(net.bus.geo.at[bus]) for bus in net.line.loc[line, ["from_bus", "to_bus"]])
            _set_course(net, line, np.concatenate([start, old_course, end]))
    if not (lines := list(lines)):
        return
    old, graph = net.line.drop(lines), nx.Graph()
    for index, start, end, km in zip(old.index, old.from_bus, old.to_bus, old.length_km, strict=True):
        graph.add_edge(start, end, weight=km, line=index)
    if "geo" not in net.line:
        net.line["geo"] = None
    for line in lines:
        if not len(_coordinates(net.line.geo.at[line])):
            _set_course(net, line, _course(net, graph, line))


def _set_course(net: pandapowerNet, line: int, points: Floats) -> None:
    if len(points) > 1:
        distinct = points[np.r_[True, np.diff(points, axis=0).any(axis=1)]]
        course = {"coordinates": (distinct if len(distinct) > 1 else points[:2]).tolist(), "type": "LineString"}
        set_cells(net.line, "geo", [net.line.index.get_loc(line)], [json.dumps(course)])


def _course(net: pandapowerNet, graph: nx.Graph, line: int) -> Floats:
    start, end, length_km = net.line.loc[line, ["from_bus", "to_bus", "length_km"]]
    ends = [_coordinates(net.bus.geo.at[bus]) for bus in (start, end)]
    try:
        old_km, path = nx.bidirectional_dijkstra(graph, start, end)
    except (nx.NetworkXNoPath, nx.NodeNotFound):
        return np.concatenate(ends)
    if not np.isclose(old_km, length_km, rtol=1e-2):
        return np.concatenate(ends)
    pieces = ends[:1]
    for here, there in pairwise(path):
        old = graph[here][there]["line"]
        points = _coordinates(net.line.geo.at[old])
        pieces += [points if net.line.from_bus.at[old] == here else points[::-1], _coordinates(net.bus.geo.at[there])]
    return np.concatenate(pieces)
