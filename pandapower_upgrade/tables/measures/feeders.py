"""The grid as a planner sees it: busbars and their feeders, with a rough idea of how hard each is worked.

Nothing here proves anything. It only says where a measure can be built, and where one is likely to pay.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import networkx as nx
import numpy as np
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Floats
from pandapower_upgrade.tables.elements import max_loading, voltage_limits
from pandapower_upgrade.tables.scenarios import Scenarios
from pandapower_upgrade.tables.schema import column, numbers

SOURCE = -1  # in place of a node: what feeds the slack buses
Q_SHARE = 0.3  # of the active power, in the estimate of a voltage drop
STRAINED_VOLTAGE, STRAINED_LOADING = 0.15, 0.8  # shares of the voltage band, and of the permitted loading


class Link(NamedTuple):
    et: str
    element: int
    buses: tuple[int, int]
    length_km: float = 0.0
    drop_per_mw: float = 0.0  # p.u.
    capacity_mva: float = np.inf


@dataclass(eq=False)
class FusedBuses:
    """Buses that closed switches fuse, and how they hang on the grid."""

    bus: int  # the one at which it is fed
    kv: float
    band_pu: float
    parent: FusedBuses | None = None
    links: list[Link] = field(default_factory=list)  # to the parent
    on_loop: bool = False
    children: list[FusedBuses] = field(default_factory=list)
    level_kv: float = np.inf  # the lowest voltage on the way from the source
    path: tuple[FusedBuses, ...] = ()  # from its busbar to itself
    distance_km: float = 0.0  # from the busbar
    drop_per_mw: float = 0.0  # from the busbar
    peak_mw: Floats = field(default_factory=lambda: np.zeros(2))  # that it and all below it draw, and feed in
    swing_pu: Floats = field(default_factory=lambda: np.zeros(2))  # drop and rise against the busbar

    @property
    def busbar(self) -> FusedBuses:
        return self.path[0]

    @property
    def strain_pu(self) -> float:
        return float(self.swing_pu.max())

    @property
    def loading(self) -> float:
        return float(self.peak_mw.max() / sum(link.capacity_mva for link in self.links)) if self.links else 0.0

    @property
    def line(self) -> Link | None:
        """The line that it hangs on, if that is its only way to a source."""
        single = len(self.links) == 1 and not self.on_loop and self.links[0].et == "line"
        return self.links[0] if single else None

    def widest_swing_pu(self) -> Floats:
        """The largest drop and rise of the nodes from here on that share its busbar."""
        nodes = [self]
        for node in nodes:
            nodes += [child for child in node.children if child.busbar is self.busbar]
        return np.max([node.swing_pu for node in nodes], axis=0)

    def may_feed(self, other: FusedBuses) -> bool:
        """This order runs down every feeder, so no choice of new connections that obey it can feed in a circle."""
        return (-self.level_kv, self.strain_pu) < (-other.level_kv, other.strain_pu)


class Feeder(NamedTuple):
    nodes: list[FusedBuses]  # the head first
    worst: FusedBuses  # whose voltage swings most
    strain: float  # from 1 on, a limit is not far


class FeederTree:
    def __init__(self, net: pandapowerNet, scenarios: Scenarios) -> None:
        self.net = net
        self.fused = _fused(net)
        self.links, self.ties = _links(net, self.fused)
        graph = nx.Graph()
        graph.add_node(SOURCE)
        for bus in slack_buses(net):
            if bus in self.fused:
                graph.add_edge(SOURCE, self.fused[bus], links=[], bus=bus)
        for link in self.links:
            if len(ends := {self.fused[bus] for bus in link.buses}) == 2:
                graph.add_edge(*ends, links=[*graph.get_edge_data(*ends, {}).get("links", []), link])
        self.nodes = self._walk(graph)  # parents first
        self._estimate(scenarios)

    def at(self, bus: int) -> FusedBuses | None:
        return self.nodes.get(self.fused.get(bus, SOURCE))

    def by_busbar(self) -> dict[FusedBuses, list[Feeder]]:
        """The feeders of each busbar, the most strained first."""
        members: dict[FusedBuses, list[FusedBuses]] = defaultdict(list)
        for node in self.nodes.values():
            if len(node.path) > 1:
                members[node.path[1]].append(node)
        feeders = defaultdict(list)
        for head, nodes in members.items():
            worst = max(nodes, key=lambda node: node.strain_pu / node.band_pu)
            by_loading = max(node.loading for node in nodes) / STRAINED_LOADING
            strain = max(worst.strain_pu / worst.band_pu / STRAINED_VOLTAGE, by_loading)
            feeders[head.busbar].append(Feeder(nodes, worst, strain))
        return {busbar: sorted(own, key=lambda feeder: -feeder.strain) for busbar, own in feeders.items()}

    def _walk(self, graph: nx.Graph) -> dict[int, FusedBuses]:
        bridges, nodes = set(map(frozenset, nx.bridges(graph))), dict[int, FusedBuses]()
        lower, upper = voltage_limits(self.net.bus)
        kv_and_band = zip(numbers(self.net.bus.vn_kv), np.maximum(upper - lower, 1e-3), strict=True)
        facts = dict(zip(self.net.bus.index, kv_and_band, strict=True))
        for above, here in nx.bfs_edges(graph, SOURCE):
            edge, parent = graph[above][here], nodes.get(above)
            bus = edge["bus"] if parent is None else next(b for b in edge["links"][0].buses if self.fused[b] == here)
            on_loop = frozenset((above, here)) not in bridges
            kv, band_pu = facts[bus]
            node = nodes[here] = FusedBuses(bus, kv, band_pu, parent, edge["links"], on_loop)
            node.level_kv, node.path = node.kv, (node,)
            if parent is not None:
                parent.children.append(node)
                if node.kv >= parent.level_kv:
                    node.level_kv, node.path = parent.level_kv, (*parent.path, node)
                    node.distance_km = parent.distance_km + node.links[0].length_km
        return nodes

    def _estimate(self, scenarios: Scenarios) -> None:
        """Each element at its own peak, and the voltages linear in the flows."""
        for et, sign in (("load", 1), ("storage", 1), ("sgen", -1), ("gen", -1)):
            if len(self.net[et]):
                power = sign * scenarios.values(self.net, et, "p_mw")
                for name in ("scaling", "in_service"):
                    varies = (et, name) in scenarios.profiles
                    power *= scenarios.values(self.net, et, name) if varies else numbers(self.net[et][name])[:, None]
                peaks = np.stack([power.max(axis=1), -power.min(axis=1)], axis=1).clip(0)
                for bus, peak in zip(self.net[et].bus.tolist(), peaks, strict=True):
                    if node := self.at(bus):
                        node.peak_mw += peak
        for node in reversed(self.nodes.values()):
            if node.parent:
                node.parent.peak_mw += node.peak_mw
        for node in self.nodes.values():
            if node.parent and len(node.path) > 1:
                own = node.links[0].drop_per_mw / len(node.links)
                node.drop_per_mw = node.parent.drop_per_mw + own
                node.swing_pu = node.parent.swing_pu + own * node.peak_mw + 1e-12


def slack_buses(net: pandapowerNet) -> list[int]:
    slack_gens = net.gen[(column(net.gen, "slack", 0) == 1) & (numbers(net.gen.in_service) == 1)]
    return [*net.ext_grid.bus[numbers(net.ext_grid.in_service) == 1].tolist(), *slack_gens.bus.tolist()]


def drop_per_mw(r_ohm: Floats | float, x_ohm: Floats | float, kv: Floats | float) -> Floats:
    return np.abs(r_ohm + Q_SHARE * x_ohm) / kv**2


def _fused(net: pandapowerNet) -> dict[int, int]:
    """For each bus in service, the first of those that it is fused with."""
    graph = nx.Graph()
    graph.add_nodes_from(net.bus.index[numbers(net.bus.in_service) == 1].tolist())
    couplers = net.switch[(net.switch.et == "b") & (numbers(net.switch.closed) == 1)]
    pairs = zip(couplers.bus.tolist(), couplers.element.tolist(), strict=True)
    graph.add_edges_from([pair for pair in pairs if pair[0] in graph and pair[1] in graph])
    return {bus: min(group) for group in nx.connected_components(graph) for bus in group}


def _links(net: pandapowerNet, live: dict[int, int]) -> tuple[list[Link], list[Link]]:
    """The branches that join two buses, and the lines that an open switch keeps from it."""
    line, circuits = net.line, numbers(net.line.parallel)
    kv, km = numbers(net.bus.vn_kv.reindex(line.from_bus)), numbers(line.length_km)
    drop = drop_per_mw(numbers(line.r_ohm_per_km), numbers(line.x_ohm_per_km), kv) * km / circuits
    capacity = np.sqrt(3) * kv * column(line, "max_i_ka", np.inf) * numbers(line.df) * circuits * max_loading(line)
    opened = net.switch[numbers(net.switch.closed) == 0]
    links, ties = [], []
    for et, code, start, end, facts in (
        ("line", "l", "from_bus", "to_bus", (km, drop, capacity)),
        ("trafo", "t", "hv_bus", "lv_bus", ()),
        ("trafo3w", "t3", "hv_bus", "mv_bus", ()),
        ("trafo3w", "t3", "hv_bus", "lv_bus", ()),
        ("impedance", "", "from_bus", "to_bus", ()),
    ):
        frame, cuts = net[et], set(zip(*(opened[name][opened.et == code] for name in ("element", "bus")), strict=True))
        columns = (frame.index.tolist(), frame.in_service, frame[start].tolist(), frame[end].tolist(), *facts)
        for element, in_service, one, other, *own in zip(*columns, strict=True):
            if in_service and one in live and other in live:
                link = Link(et, element, (one, other), *own)
                if cuts.isdisjoint([(element, one), (element, other)]):
                    links.append(link)
                elif et == "line":
                    ties.append(link)
    return links, ties
