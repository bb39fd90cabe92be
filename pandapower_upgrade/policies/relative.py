"""Limits on a voltage against another: the same bus's without generators, or that of its station's busbar."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from pandapower_upgrade.arrays import Bools, Floats, Ints
from pandapower_upgrade.errors import Findings, UnsupportedError
from pandapower_upgrade.grid.circuit import FIXED_POWER, SLACK, TOLERANCE, Circuit
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.operation.controlled_flow import ControlledFlow
from pandapower_upgrade.operation.power_flow import Added, Flow, PowerFlow, PowerFlows
from pandapower_upgrade.policies import verdict
from pandapower_upgrade.policies.verdict import Violations
from pandapower_upgrade.tables.schema import column

KINDS = (verdict.GENERATOR_RISE, verdict.STATION_RISE, verdict.STATION_DROP)
COLUMNS = [verdict.KINDS[kind] for kind in KINDS]  # of net.bus


def relative_limits(study: Study, flows: object, policy: str) -> RelativeLimits | None:
    """None if the net sets none. `flows` is the policy's fast function."""
    findings, upper = Findings(), np.array([column(study.net.bus, name, np.inf) for name in COLUMNS])
    for name, own in zip(COLUMNS, upper, strict=True):
        if ("bus", name) in study.scenarios.profiles:
            findings.add("net.upgrade_scenario", None, f"changes bus.{name}", "Set it on net.bus alone")
        if np.isfinite(own).any() and not isinstance(flows, PowerFlows):
            remedy = "Use 'power_flow' or compiled 'controllers' on a net without converters, or drop the column"
            findings.add("net.bus", name, f"is not modelled under the policy {policy!r} on this net", remedy)
    findings.raise_any(UnsupportedError)
    return RelativeLimits(study, flows, upper) if isinstance(flows, PowerFlows) and np.isfinite(upper).any() else None


class RelativeLimits:
    """A row for each. They hold on the intact grid; an outage has limits of its own."""

    def __init__(self, study: Study, flows: PowerFlows, upper: Floats) -> None:
        self.study, self.flows = study, flows
        which, self.bus = np.nonzero(np.isfinite(upper))
        self.kind, self.upper = np.array(KINDS)[which], upper[which, self.bus]
        self._without: dict[int, PowerFlow] = {}
        self._stations: dict[tuple[int, bytes], Ints] = {}

    def values(self, vm: Floats, selected: Bools, cases: Ints, new_load: Added | None = None) -> Floats:
        """Rows × cases of one variant, from the monitors' values. Infinite where the comparison has no solution."""
        values, by_generators = vm[self.bus], self.kind == verdict.GENERATOR_RISE
        if by_generators.any():
            bare = self._without_generators(selected, cases, new_load)
            values[by_generators] -= np.where(bare.solved, bare.values[self.bus[by_generators]], -np.inf)
        if not by_generators.all():
            values[~by_generators] -= vm[self._station_of(selected, int(cases[0]))[self.bus[~by_generators]]]
            values[self.kind == verdict.STATION_DROP] *= -1
        return values

    def judge(self, flow: Flow, selected: Bools, cases: Ints) -> Violations:
        values = self.values(flow.values, selected, cases)
        row, lane = np.nonzero((values > self.upper[:, None] + TOLERANCE) & flow.solved)
        is_known = np.isfinite(value := values[row, lane])
        kept = is_known | (row == np.argmax(np.isinf(values), axis=0)[lane])
        found = (
            cases[lane],
            np.where(is_known, self.bus[row], verdict.NO_SOLUTION),
            np.where(is_known, self.kind[row], verdict.UNDECIDED),
            *np.where(is_known, [value, self.upper[row]], np.nan),
        )
        return Violations(*(part[kept] for part in found))

    def _without_generators(self, selected: Bools, cases: Ints, new_load: Added | None) -> Flow:
        """Controllers act as they do with them. A slack stays, and so does a storage."""
        if (number := int(self.study.variant_of[cases[0]])) not in self._without:
            own = self.flows.of(cases[0])
            units = own.units
            kept = ~np.isin(units.et, ("sgen", "asymmetric_sgen", "gen")) | (units.role == SLACK)
            units = units._replace(active=units.active & kept, role=np.where(kept, units.role, FIXED_POWER))
            variant = replace(own.variant, union=own.variant.union._replace(units=units))
            self._without[number] = self.flows.kind(self.study, variant, own.layout)
        flow = self._without[number]
        if new_load is None:
            return flow.run(selected, cases)
        if isinstance(flow, ControlledFlow):
            return flow.settle(selected, cases, added=flow.by_pivot(selected, new_load)).flow
        return flow.run_with(selected, cases, new_load)

    def _station_of(self, selected: Bools, case: int) -> Ints:
        variant = self.study.variants[number := int(self.study.variant_of[case])]
        if (key := (number, selected.tobytes() if variant.rewires else b"")) not in self._stations:
            self._stations = dict([*list(self._stations.items())[-63:], (key, busbars(variant.circuit(selected)))])
        return self._stations[key]


def busbars(circuit: Circuit) -> Ints:
    """For each bus, the nearest one on its voltage level at which a transformer or a slack feeds in."""
    branches, units, vn_kv = circuit.branches, circuit.units, circuit.nodes.vn_kv
    ends = np.array([branches.from_node, branches.to_node])[:, branches.joins]
    is_level = np.isclose(vn_kv[ends[0]], vn_kv[ends[1]], rtol=0.2)  # so a line regulator is no station
    steps = ends[:, ~is_level]
    fed = np.where(vn_kv[steps[0]] < vn_kv[steps[1]], *steps)
    roots = np.union1d(fed, units.node[units.active & (units.role == SLACK)])
    graph = sparse.csr_matrix((np.ones(is_level.sum()), tuple(ends[:, is_level])), shape=(circuit.size,) * 2)
    root = dijkstra(graph, False, roots, return_predecessors=True, unweighted=True, min_only=True)[2]
    own = np.arange(len(circuit.node_of_bus))
    bus_of = np.full(circuit.size + 1, -1)
    bus_of[circuit.node_of_bus] = own
    found = bus_of[root.clip(-1)[circuit.node_of_bus]]
    return np.where(found < 0, own, found)
