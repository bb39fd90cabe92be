"""Measures that feed a part of a feeder from elsewhere.

Each opens the one line that a node hangs on, and feeds the same node by one other connection, from a node that
`may_feed` it. So every choice of them leaves a radial grid radial.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from pandapower_upgrade.errors import Findings, bad_argument
from pandapower_upgrade.tables import geometry
from pandapower_upgrade.tables.measures.copper import suits
from pandapower_upgrade.tables.measures.feeders import FusedBuses, drop_per_mw
from pandapower_upgrade.tables.measures.prices import CABLES
from pandapower_upgrade.tables.measures.site import Change, Item, Site, fits, price
from pandapower_upgrade.tables.options import Offer

MAX_ROUTES, MAX_TIES, MAX_STATIONS = 4, 2, 2  # for each busbar
NEIGHBOURS = 12  # the nearest buses, which a route may lead to


def _cable_fits(site: Site, item: Item, kv: float) -> bool:
    kind = site.net.std_types["line"][item["std_type"]]
    return bool(fits(item, kv) and suits(site.net.line.iloc[:0], "line", kind, np.array([kv]))[0])


def _cable(site: Site, item: Item, name: str, start: int, end: Any, length_km: float, like: FusedBuses) -> Change:
    """A new line, with the loading limit of the one that `like` hangs on."""
    values = {"name": name, "from_bus": start, "to_bus": end, "length_km": length_km, "std_type": item["std_type"]}
    if item["add_parallel"]:
        values["parallel"] = int(1 + item["add_parallel"])
    lines = [link for node in (like, *like.children) for link in node.links if link.et == "line"]
    return "line", None, values | (site.cells("line", lines[0].element, "max_loading_percent") if lines else {})


def splits(site: Site, item: Item) -> Iterator[Offer]:
    """At every line but a feeder's first. The new cable follows the old route."""
    suitable = {kv: _cable_fits(site, item, kv) for kv in {node.kv for node in site.feeders.nodes.values()}}
    for node in site.feeders.nodes.values():
        if len(node.path) > 2 and suitable[node.kv] and node.kv == node.busbar.kv and (opening := site.opening(node)):
            name, length_km = f"feeder to {site.bus_name(node.bus)}", max(round(node.distance_km, 6), 1e-6)
            cable = _cable(site, item, name, node.busbar.bus, node.bus, length_km, node)
            yield Offer(item["name"], price(item, length_km), [cable, opening])


def open_points(site: Site, item: Item) -> Iterator[Offer]:
    """Each open point moves by one section, so that the less strained side takes over."""
    for tie in site.feeders.ties:
        one, other = (site.feeders.at(bus) for bus in tie.buses)
        if one is None or other is None or not (fits(item, one.kv) and site.steady(tie.element)):
            continue
        feeding, fed = (one, other) if one.may_feed(other) else (other, one)
        if feeding.may_feed(fed) and feeding is not fed.parent and (opening := site.opening(fed)):
            switches = (index for index, _ in site.switches[tie.element] if not site.net.switch.closed.at[index])
            closing: list[Change] = [("switch", index, {"closed": True}) for index in switches]
            yield Offer(item["name"], price(item), [opening, *closing])


def routes(site: Site, item: Item) -> Iterator[Offer]:
    """The user's routes, or else the few that promise most. Ties help only where outages are resupplied."""
    if site.routes is not None:
        for start, end, length_km in site.routes:
            yield from _given_route(site, item, start, end, length_km)
        return
    levels = {node.kv for node in site.feeders.nodes.values()}
    for kv in sorted(kv for kv in levels if _cable_fits(site, item, kv)):
        nodes = [node for node in site.feeders.nodes.values() if node.kv == kv and node.bus in site.places_km]
        if len(nodes) > 2:
            near = _Neighbours(site, nodes)
            yield from _relieving_routes(site, item, near)
            yield from _ties(site, item, near) if site.resupplies else ()


def check_routes_offered(site: Site, offers: list[Offer]) -> None:
    """A route that the user gave must not vanish."""
    lines = [offer.edits[0][2] for offer in offers if offer.kind == "route"]
    offered, findings = [{line["from_bus"], line["to_bus"]} for line in lines], Findings()
    lost = [row for row, route in enumerate(site.routes or ()) if set(route[:2]) not in offered]
    problem = "the price list has no route for this voltage, or neither bus hangs on a line that can be opened"
    findings.add_rows("argument routes", lost, None, problem, "Add a price, or offer the line with create_option")
    findings.raise_any()


class _Neighbours:
    def __init__(self, site: Site, nodes: list[FusedBuses]) -> None:
        self.site, self.nodes, self.members = site, nodes, set(nodes)
        self._tree = KDTree([site.places_km[node.bus] for node in nodes])

    def of(self, node: FusedBuses, count: int = NEIGHBOURS) -> Iterator[tuple[FusedBuses, float]]:
        """The nearest first, each with the length of a route to it."""
        if node in self.members:
            place = self.site.places_km[node.bus]
            found = self._tree.query(place, range(1, min(count, len(self.nodes)) + 1))[1]
            lengths = geometry.route_km(place, self._tree.data[found], self.site.detour).tolist()
            yield from ((self.nodes[k], km) for k, km in zip(found, lengths, strict=True) if self.nodes[k] is not node)


def _route(site: Site, item: Item, start: int, end: int, length_km: float, like: FusedBuses, *more: Change) -> Offer:
    cable = _cable(site, item, _route_name(site, start, end), start, end, length_km, like)
    return Offer(item["name"], price(item, length_km), [cable, *more])


def _route_name(site: Site, start: int, end: int) -> str:
    return f"route from {site.bus_name(start)} to {site.bus_name(end)}"


def _tie(site: Site, item: Item, start: int, end: int, length_km: float, like: FusedBuses) -> Offer:
    switch = {"name": f"open point at {site.bus_name(end)}", "bus": end, "element": _route_name(site, start, end)}
    return _route(site, item, start, end, length_km, like, ("switch", None, switch | {"et": "l", "closed": False}))


def _given_route(site: Site, item: Item, start: int, end: int, length_km: float) -> Iterator[Offer]:
    one, other = site.feeders.at(start), site.feeders.at(end)
    if (like := one or other) is None or not _cable_fits(site, item, like.kv):
        return
    if np.isnan(length_km):
        if not {start, end} <= site.places_km.keys():
            raise bad_argument(
                "routes", f"buses {start} and {end} have no coordinates to scale", "Give the length in km"
            )
        length_km = float(geometry.route_km(site.places_km[start], site.places_km[end], site.detour))
    if one is None or other is None:  # it connects what is dead
        yield _route(site, item, start, end, length_km, like)
        return
    if other.may_feed(one):
        one, other, start, end = other, one, end, start
    if one.may_feed(other) and (opening := site.opening(other)):
        yield _route(site, item, start, end, length_km, other, opening)
    if any(node.on_loop for node in (*one.path, *other.path)):  # a meshed grid has no radial operation to keep
        yield _route(site, item, start, end, length_km, other)
    elif site.resupplies:
        yield _tie(site, item, start, end, length_km, other)


def _relieving_routes(site: Site, item: Item, near: _Neighbours) -> Iterator[Offer]:
    """Ranked by the voltage swing that they take off the node, for their price."""
    kind = site.net.std_types["line"][item["std_type"]]
    for feeders in site.strained.values():
        best: dict[FusedBuses, tuple[float, FusedBuses, float]] = {}
        for node in (node for feeder in feeders for node in feeder.nodes if node.line):
            per_km = drop_per_mw(kind["r_ohm_per_km"], kind["x_ohm_per_km"], node.kv) / (1 + item["add_parallel"])
            for other, length_km in near.of(node):
                if other.may_feed(node) and other not in node.path[-3:] and length_km < node.distance_km:
                    swing = other.swing_pu + (_own_drop_per_mw(other, node) + per_km * length_km) * node.peak_mw
                    worth = (node.strain_pu - swing.max()) * node.peak_mw.max() / (1 + price(item, length_km))
                    if worth > best.get(node, (0.0,))[0]:
                        best[node] = worth, other, length_km
        for node in sorted(best, key=lambda node: -best[node][0])[:MAX_ROUTES]:
            if opening := site.opening(node):
                yield _route(site, item, best[node][1].bus, node.bus, best[node][2], node, opening)


def _own_drop_per_mw(other: FusedBuses, node: FusedBuses) -> float:
    """On the part of the way to `other` that does not carry the power of `node` yet."""
    shared = [one for one, two in zip(other.path, node.path, strict=False) if one is two]
    return other.drop_per_mw - (shared[-1].drop_per_mw if shared else 0.0)


def _ties(site: Site, item: Item, near: _Neighbours) -> Iterator[Offer]:
    """To the nearest other feeder: from a strained feeder's farthest stub, or from all if none may stay."""
    tied = {site.feeders.at(bus) for tie in site.feeders.ties for bus in tie.buses}
    for busbar, feeders in site.feeders.by_busbar().items():
        for feeder in feeders if site.forbids_stubs else site.strained[busbar][:MAX_TIES]:
            own = set(feeder.nodes)
            ends = [node for node in feeder.nodes if node.line and own.isdisjoint(node.children) and node not in tied]
            for end in sorted(ends, key=lambda node: -node.distance_km)[: None if site.forbids_stubs else 1]:
                others = (pair for pair in near.of(end, len(own) + 1) if pair[0] not in own)
                if found := next(others, None):
                    yield _tie(site, item, found[0].bus, end.bus, found[1], end)


def stations(site: Site, item: Item) -> Iterator[Offer]:
    """Halfway along the most strained feeders, each on a spur from the nearest bus of the level above."""
    kind = site.net.std_types["trafo"][item["std_type"]]
    for busbar, feeders in site.strained.items():
        old = [link.element for link in busbar.links if link.et == "trafo"]
        if not (old and busbar.parent and fits(item, busbar.kv)):
            continue
        if not suits(site.net.trafo.loc[old[:1]], "trafo", kind, np.array([busbar.kv]))[0]:
            continue
        for feeder in feeders[:MAX_STATIONS]:
            far = [node for node in feeder.worst.path[2:] if node.distance_km >= feeder.worst.distance_km / 2]
            if node := next((node for node in far if site.opening(node) and node.kv == busbar.kv), None):
                yield from _station(site, item, node, busbar.parent, old[0])


def _station(site: Site, item: Item, node: FusedBuses, above: FusedBuses, old: int) -> Iterator[Offer]:
    cables = (
        row["std_type"] for row in site.items if row["et"] in ("split", "route") and _cable_fits(site, row, above.kv)
    )
    if (
        cable := next(cables, None) or next((name for low, high, name in CABLES if low < above.kv <= high), None)
    ) is None:
        return
    length_km, places = max(round(node.distance_km, 3), geometry.SHORTEST_KM), site.places_km
    feeding = [n for n in site.feeders.nodes.values() if n.kv == above.kv and n.bus in places and n.may_feed(node)]
    if feeding and node.bus in places:
        lengths = geometry.route_km(places[node.bus], np.array([places[n.bus] for n in feeding]), site.detour)
        if lengths.min() < length_km:
            above, length_km = feeding[lengths.argmin()], float(lengths.min())
    name, opening = f"station at {site.bus_name(node.bus)}", site.opening(node)
    assert opening is not None
    trafo = {"name": name, "hv_bus": name, "lv_bus": node.bus, "std_type": item["std_type"]}
    trafo |= site.cells("trafo", old, "shift_degree", "max_loading_percent")
    units = int(1 + item["add_parallel"])
    spur = _cable(site, {"std_type": cable, "add_parallel": 0}, f"spur to {name}", above.bus, name, length_km, above)
    rating_mva = units * site.net.std_types["trafo"][item["std_type"]]["sn_mva"]
    edits = [("trafo", None, trafo | {"parallel": units}), site.bus_like(above.bus, name), spur, opening]
    yield Offer(item["name"], price(item, length_km, rating_mva), edits)
