"""A planner by rules that splits feeders at two thirds, as eDisGo does, on a plain pandapower net.

It pays the prices of the built-in catalogue, and goes on at their last step where it needs more than they list.
"""

import copy

import networkx as nx
import numpy as np
import pandapower as pp
import pandas as pd
from rules import TOLERANCE, usage, voltage_excess

import pandapower_upgrade as upgrade

MAX_ROUNDS = 60


def in_each_scenario(net, profiles):
    """Solves the net in each distinct scenario in turn."""
    distinct = pd.concat(profiles.values(), axis=1).drop_duplicates().index
    for scenario in distinct:
        own = copy.deepcopy(net) if net.controller.in_service.any() else net
        for (et, name), frame in profiles.items():
            own[et].loc[frame.columns, name] = frame.loc[scenario].to_numpy()
        pp.runpp(own, run_control=own is not net, lightsim2grid=False)
        yield own


def worst_usage(net, profiles):
    """Over all scenarios: by how much each bus passes a limit, and how much of its limit each branch uses."""
    found = [(voltage_excess(own), usage(own, "line"), usage(own, "trafo")) for own in in_each_scenario(net, profiles)]
    tables = zip(("bus", "line", "trafo"), zip(*found, strict=True), strict=True)
    return {et: pd.Series(np.max(values, axis=0), net[et].index) for et, values in tables}


def holds(net, profiles):
    worst = worst_usage(net, profiles)
    return (worst["bus"] <= TOLERANCE).all() and max(worst["line"].max(), worst["trafo"].max()) <= 1 + TOLERANCE


class SplitRules:
    """In each round: all overloads, or else the voltage at the busbars, or else one cut in each feeder that fails."""

    def __init__(self, net, profiles):
        self.net, self.profiles, self.prices = copy.deepcopy(net), profiles, upgrade.default_catalogue()
        self.first = {et: net[et].parallel.copy() for et in ("line", "trafo")}  # what costs nothing more
        self.paid = 0.0  # for new cables

    def plan(self):
        """The cost, or None if the rules do not get there."""
        for _ in range(MAX_ROUNDS):
            worst = worst_usage(self.net, self.profiles)
            overloads = {et: worst[et][worst[et] > 1 + TOLERANCE] for et in ("line", "trafo")}
            if any(map(len, overloads.values())):
                for et, used in overloads.items():
                    self.net[et].loc[used.index, "parallel"] = np.ceil(self.net[et].parallel[used.index] * used).astype(
                        int
                    )
            elif len(failing := worst["bus"][worst["bus"] > TOLERANCE]):
                self.against_voltage(failing.sort_values(ascending=False).index)
            else:
                return self.paid + self.cost_of_circuits()
        return None

    def against_voltage(self, buses):
        net, graph = self.net, pp.topology.create_nxgraph(self.net, include_trafos=False)
        km, ways = nx.multi_source_dijkstra(graph, set(net.trafo.lv_bus))
        if weak := [ways[bus][0] for bus in buses if not km[bus]]:
            net.trafo.loc[net.trafo.lv_bus.isin(weak), "parallel"] += 1
            return
        mended = set()
        for bus in buses:
            steps = [
                (far, key[1])
                for near, far in nx.utils.pairwise(ways[bus])
                for key in graph[near][far]
                if key[0] == "line"
            ]
            if (head := steps[0][1]) not in mended:
                mended.add(head)
                far, line = next(step for step in steps if km[step[0]] >= 2 / 3 * km[bus])
                if line == head:
                    net.line.at[line, "parallel"] += 1
                else:
                    self.split(ways[bus][0], far, line, km[far])

    def split(self, busbar, bus, line, length_km):
        net, price = self.net, self.price("split", self.net.bus.vn_kv[bus])
        pp.create_switch(net, bus, line, "l", closed=False)
        limit = net.line.max_loading_percent[line]
        self.first["line"][pp.create_line(net, busbar, bus, length_km, price.std_type, max_loading_percent=limit)] = 1
        self.paid += price.cost + price.cost_per_km * length_km

    def price(self, et, kv, more=0):
        rows = self.prices[(self.prices.et == et) & (self.prices.min_kv < kv) & ~(self.prices.max_kv < kv)]
        return rows[(rows.add_parallel == more) & (rows.std_type.isna() == bool(more))].iloc[0]

    def cost_of_circuits(self):
        total = 0.0
        for et, side, size, per_size in (
            ("line", "from_bus", "length_km", "cost_per_km"),
            ("trafo", "lv_bus", "sn_mva", "cost_per_mva"),
        ):
            added = self.net[et].parallel - self.first[et]
            for index, more in added[added > 0].items():
                row = self.net[et].loc[index]
                prices = (self.price(et, self.net.bus.vn_kv[row[side]], count) for count in (1, 2))
                one, two = (price.cost + price[per_size] * row[size] for price in prices)
                total += one + (more - 1) * (two - one)
        return total
