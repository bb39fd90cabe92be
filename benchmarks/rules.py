"""A planner by rules of thumb, on pandapower's own power flow."""

import networkx as nx
import numpy as np
import pandapower as pp

TOLERANCE = 1e-6


def solved(study, selected, case):
    net = study.net_in(case, selected)
    pp.runpp(net, lightsim2grid=False)
    return net


def voltage_excess(net):
    return np.fmax(net.res_bus.vm_pu - net.bus.max_vm_pu, net.bus.min_vm_pu - net.res_bus.vm_pu).to_numpy()


def usage(net, et):
    """The loading as a share of its limit."""
    return (net[f"res_{et}"].loading_percent / net[et].max_loading_percent).to_numpy()


def worst_excess(study, selected):
    """By how much the plan passes a limit in any scenario: p.u. of voltage, or share of the permitted loading."""
    nets = [solved(study, selected, case) for case in study.cases]
    return max(np.max([*voltage_excess(net), *usage(net, "line") - 1, *usage(net, "trafo") - 1]) for net in nets)


def distinct_cases(study):
    return np.unique(study.series.take(study.cases), axis=1, return_index=True)[1]


class Rules:
    """Mend all overloads, then the worst voltage one measure at a time, and run the power flows again after each."""

    def __init__(self, study):
        (variant,) = study.variants
        self.study, self.union, self.states = study, variant.union, variant.branch_states
        self.branches, self.built = variant.union.branches, variant.branch_states.start[:-1].copy()
        self.option = np.array([study.options.edits[edits[0]].option if edits else -1 for edits in self.states.edits])
        self.cost = np.append(study.options.cost, 0)[self.option]

    def plan(self):
        """The selection, or None if the rules run out of measures."""
        cases = distinct_cases(self.study)
        while True:
            selected = np.isin(np.arange(len(self.study.options)), self.option[self.built])
            nets = [solved(self.study, selected, case) for case in cases]
            peak = {et: np.max([usage(net, et) for net in nets], axis=0) for et in ("line", "trafo")}
            used = np.array([peak[self.branches.et[state]][self.branches.row[state]] for state in self.built])
            worst = max(nets, key=lambda net: voltage_excess(net).max())
            if used.max() > 1 + TOLERANCE:
                steps = self.against_overloads(used)
            elif voltage_excess(worst).max() > TOLERANCE:
                steps = self.against_voltage(worst)
            else:
                return selected
            if not steps:
                return None
            self.built[self.states.piece[steps]] = steps

    def offers(self, piece):
        return np.arange(self.states.start[piece] + 1, self.states.start[piece + 1])

    def ends(self, piece):
        return self.branches.from_node[self.built[piece]], self.branches.to_node[self.built[piece]]

    def against_overloads(self, used):
        """The cheapest rating that carries the current, or else the highest. Parallel branches take turns."""
        steps = {}
        for piece in np.argsort(used)[np.sort(used) > 1 + TOLERANCE]:
            offers = self.offers(piece)
            growth = self.branches.rating[offers, 0] / self.branches.rating[self.built[piece], 0]
            if (enough := growth >= used[piece]).any():
                steps[frozenset(self.ends(piece))] = offers[enough][self.cost[offers[enough]].argmin()]
            elif growth.max(initial=0) > 1:
                steps[frozenset(self.ends(piece))] = offers[growth.argmax()]
        return list(steps.values())

    def against_voltage(self, net):
        """Between the source and the worst bus, the measure that takes most off the voltage drop for its price."""
        bus, vm = voltage_excess(net).argmax(), np.zeros(self.union.size)
        vm[self.union.node_of_bus] = net.res_bus.vm_pu
        graph = nx.MultiGraph()
        graph.add_edges_from(
            (*self.ends(piece), piece, {}) for piece in np.flatnonzero(self.branches.joins[self.built])
        )
        source = self.union.node_of_bus[net.bus.index.get_loc(net.ext_grid.bus.item())]
        sign = 1 if net.res_bus.vm_pu.iloc[bus] > net.bus.max_vm_pu.iloc[bus] else -1
        worth = {}
        for near, far in nx.utils.pairwise(nx.shortest_path(graph, source, self.union.node_of_bus[bus])):
            for piece in graph[near][far]:
                now, offers = self.built[piece], self.offers(piece)
                share = 1 - abs(self.branches.y[now, 1] / self.branches.y[offers, 1])
                relief = max(sign * (vm[far] - vm[near]), 0) * share
                worth |= zip(offers, relief / np.maximum(self.cost[offers] - self.cost[now], 1), strict=True)
        return [max(worth, key=worth.get)] if max(worth.values(), default=0) > 0 else []
