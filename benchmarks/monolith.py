"""The whole planning problem of a radial grid as one nonconvex MINLP, for SCIP.

It is Baran and Wu's branch-flow model, in the power P + jQ that enters a corridor's series impedance, its squared
current and the squared voltage v. A corridor is the branches between two nodes, and has a binary variable for each
way to build it. Each way has its own copy of the four variables, which is the convex hull of the choice. The one
nonconvex row of a corridor and scenario is current² · v = P² + Q². On a tree this model is exact.
"""

from collections import defaultdict
from itertools import product
from typing import NamedTuple

import networkx as nx
import numpy as np
from pyscipopt import Model, quicksum
from rules import distinct_cases

from pandapower_upgrade.grid.circuit import SLACK


class Way(NamedTuple):
    """One way to build a corridor. Each array has a row for each of its branches."""

    chosen: object  # the binary variable
    series: np.ndarray  # admittance
    shunt: np.ndarray  # admittance at the two ends
    limit: np.ndarray  # on the current at the two ends


class Monolith:
    def __init__(self, study):
        (variant,) = study.variants
        self.study, self.union, self.units = study, variant.union, variant.as_it_is.units
        self.model, self.options_of = Model(), []
        self.model.hideOutput()
        self.lowest, self.highest = self.union.nodes.min_vm**2, self.union.nodes.max_vm**2
        branches, states, members = self.union.branches, variant.branch_states, defaultdict(list)
        for piece, state in enumerate(states.start[:-1]):
            ends = np.array([branches.from_node[state], branches.to_node[state]])[branches.closed[state]]
            members[tuple(ends)].append(range(state, states.start[piece + 1]))
        members.pop((), None)
        assert nx.is_tree(nx.MultiGraph([ends for ends in members if len(ends) == 2])), "the grid must be radial"
        assert not self.union.nodes.zip_shares.any() and not self.units.shunt.any() and not branches.by_power.any()
        # Flows near 1 keep SCIP's tolerances meaningful.
        self.base = float(np.median(branches.rating[branches.joins]))
        self.corridors = {}
        for ends, offered in members.items():
            ways = [self.way(list(built), states) for built in product(*offered)]
            self.model.addCons(quicksum(way.chosen for way in ways) == 1)
            self.corridors[ends] = ways
        for series in study.series.take(distinct_cases(study)).T:
            self.add_scenario(series)

    def way(self, built, states):
        branches = self.union.branches
        options = [self.study.options.edits[edit].option for state in built for edit in states.edits[state]]
        chosen = self.model.addVar(vtype="B", obj=self.study.options.cost[options].sum())
        self.options_of.append((chosen, options))
        y, limit = branches.y[built] / self.base, branches.rating[built] * branches.max_loading[built, None] / self.base
        series = np.sqrt(y[:, 1] * y[:, 2])  # a phase shift does not matter on a tree
        series = np.where(series.imag > 0, -series, series)
        return Way(chosen, series, y[:, [0, 3]] - series[:, None], np.where(branches.closed[built], limit, np.inf))

    def add_scenario(self, series):
        model, units = self.model, self.units
        v = [model.addVar(lb=low, ub=high) for low, high in zip(self.lowest, self.highest, strict=True)]
        taken = [[] for _ in v]  # (P, Q) of whatever leaves each node
        for ends, ways in self.corridors.items():
            (self.add_corridor if len(ends) == 2 else self.add_open_line)(ends, ways, v, taken)
        powers = units.demand.real * series[units.series[:, 0]] + 1j * units.demand.imag * series[units.series[:, 1]]
        demand = np.zeros(len(v), dtype=complex)
        np.add.at(demand, units.node, powers * units.active / self.base)
        (slack,) = np.flatnonzero(units.role == SLACK)
        model.addCons(v[units.node[slack]] == (units.vm[slack] * series[units.series[slack, 2]]) ** 2)
        for node in set(range(len(v))) - {units.node[slack]}:
            model.addCons(quicksum(p for p, _ in taken[node]) == -demand[node].real)
            model.addCons(quicksum(q for _, q in taken[node]) == -demand[node].imag)

    def switched(self, term, way, low, high):
        """The term lies in its range if the way is chosen, and else at 0."""
        self.model.addCons(term >= low * way.chosen)
        self.model.addCons(term <= high * way.chosen)
        return term

    def add_open_line(self, ends, ways, v, taken):
        (node,), copies = ends, []
        for way in ways:
            shunts = way.shunt.sum(axis=1)
            highest = min(self.highest[node], *(way.limit.min(axis=1) / np.maximum(abs(shunts), 1e-12)) ** 2)
            copies.append(own := self.switched(self.model.addVar(), way, self.lowest[node], highest))
            taken[node].append((shunts.sum().real * own, -shunts.sum().imag * own))
        self.model.addCons(quicksum(copies) == v[node])

    def add_corridor(self, ends, ways, v, taken):
        model, (near, far), copies = self.model, ends, []
        for way in ways:
            z = 1 / way.series.sum()
            most = (way.limit[:, 0] + abs(way.shunt[:, 0]) * self.highest[near] ** 0.5).sum()  # series current
            reach = most * self.highest[near] ** 0.5
            p, q = (self.switched(model.addVar(lb=-reach, ub=reach), way, -reach, reach) for _ in range(2))
            square = self.switched(model.addVar(ub=most**2), way, 0, most**2)
            v_near = self.switched(model.addVar(), way, self.lowest[near], self.highest[near])
            v_far = v_near - 2 * (z.real * p + z.imag * q) + abs(z) ** 2 * square
            self.switched(v_far, way, self.lowest[far], self.highest[far])
            copies.append((p, q, square, v_near, v_far))
            sides = (p, q, v_near), (z.real * square - p, z.imag * square - q, v_far)
            for node, (p_in, q_in, own), shunts, limits in zip(ends, sides, way.shunt.T, way.limit.T, strict=True):
                taken[node].append((p_in + shunts.sum().real * own, q_in - shunts.sum().imag * own))
                for share, shunt, limit in zip(way.series * z, shunts, limits, strict=True):
                    mixed = 2 * share * np.conj(shunt)
                    current = abs(share) ** 2 * square + abs(shunt) ** 2 * own + mixed.real * p_in + mixed.imag * q_in
                    model.addCons(current <= limit**2 * way.chosen)
        p, q, square = model.addVar(lb=None), model.addVar(lb=None), model.addVar()
        for total, parts in zip((p, q, square, v[near], v[far]), zip(*copies, strict=True), strict=True):
            model.addCons(quicksum(parts) == total)
        model.addCons(square * v[near] == p * p + q * q)

    def solve(self, gap, time_limit_s):
        """The best selection or None, and the lower bound."""
        model, selected = self.model, self.study.nothing
        model.setParams({"limits/gap": gap, "limits/time": time_limit_s, "timing/clocktype": 1})  # CPU time
        # Probing takes half of a short time limit, and has led SCIP 10.0 to call a feasible LV grid infeasible.
        model.setParam("propagating/probing/maxprerounds", 0)
        model.optimize()
        if not model.getNSols():
            return None, np.inf if model.getStatus() == "infeasible" else max(model.getDualbound(), 0)
        for chosen, options in self.options_of:
            selected[options] |= model.getVal(chosen) > 0.5
        return selected, model.getDualbound()
