"""Switching as planning: on a copy of the net each connection is open, and an option closes it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from pandapower import pandapowerNet
from scipy import sparse

from pandapower_upgrade.arrays import Bools, Ints
from pandapower_upgrade.errors import Findings, UnsupportedError, bad_argument
from pandapower_upgrade.goals.topology import OptionGraph
from pandapower_upgrade.grid.circuit import SLACK
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.grid.variant import PASSIVE
from pandapower_upgrade.tables import keys
from pandapower_upgrade.tables.constraints import Constraints
from pandapower_upgrade.tables.contingencies import refuse_resupply
from pandapower_upgrade.tables.edits import apply_edits, scratch_copy
from pandapower_upgrade.tables.inputs import Inputs
from pandapower_upgrade.tables.options import Offer, Options, resolve
from pandapower_upgrade.tables.schema import column

COUNTED = ("line", "trafo")
FLAG = {"line": "in_service", "trafo": "in_service", "switch": "closed"}


class Connection(NamedTuple):
    et: str  # of the cells that switch it
    elements: tuple[int, ...]
    closed: bool  # now

    def offer(self, closed: bool, cost: float = 0.0) -> Offer:
        return Offer(None, cost, [(self.et, element, {FLAG[self.et]: closed}) for element in self.elements])


def read_fixed(net: pandapowerNet, fixed: Any) -> dict[str, list]:
    """Indices of lines, or such indices by table."""
    given, findings, found = fixed if isinstance(fixed, Mapping) else {"line": fixed}, Findings(), {}
    for et, elements in given.items():
        if et not in FLAG or not np.iterable(elements) or isinstance(elements, str):
            raise bad_argument(
                "fixed", "must list lines", "Write [3, 4], or {'line': [3], 'trafo': [0], 'switch': [7]}"
            )
        found[et] = list(elements)
        missing = [str(element) for element in found[et] if not np.isscalar(element) or element not in net[et].index]
        findings.add_rows(f"net.{et}", missing, None, "there is no such element to fix", f"Use an index of net.{et}")
    findings.raise_any()
    return {et: found.get(et, []) for et in FLAG}


def branches_in_service(net: pandapowerNet, fixed: dict[str, list]) -> list[Connection]:
    """A transformer whose charging stands in shunts of its own stays in service with them."""
    tags = net.shunt.charging_of.dropna().to_numpy() if "charging_of" in net.shunt else []
    rows = keys.find_elements(net, "trafo", tags) if len(tags) else np.zeros(0, dtype=np.int64)
    kept = {"line": fixed["line"], "trafo": [*fixed["trafo"], *net.trafo.index[rows[rows >= 0]]]}
    return [
        Connection(et, (element,), True)
        for et in COUNTED
        for element in net[et].index[column(net[et], "in_service", 1) == 1].difference(kept[et]).tolist()
    ]


def switching_points(net: pandapowerNet, fixed: dict[str, list]) -> list[Connection]:
    """The switches of lines and between buses or, if there are none, the lines. A line opens at its first switch."""
    switches = net.switch[net.switch.et.isin(("l", "b"))]
    if not len(switches):
        free = net.line.drop(fixed["line"])
        return [Connection("line", (line,), bool(on)) for line, on in free.in_service.items()]
    couplers = switches[(switches.et == "b") & ~switches.index.isin(fixed["switch"])]
    found = [Connection("switch", (switch,), bool(on)) for switch, on in couplers.closed.items()]
    for _, own in switches[(switches.et == "l") & ~switches.element.isin(fixed["line"])].groupby("element"):
        closed, free = own.closed.astype(bool), ~own.index.isin(fixed["switch"])
        if len(moved := own.index[free][:1] if closed.all() else own.index[~closed & free]):
            found.append(Connection("switch", tuple(moved.tolist()), bool(closed.all())))
    return found


class SwitchingLayout:
    """The study in which the connections that leave a choice are options, and their graph."""

    def __init__(
        self, net: pandapowerNet, inputs: Inputs, offered: list[Connection], radial: bool, line_cost: float = 0.0
    ) -> None:
        _refuse_rewiring(inputs)
        refuse_resupply(inputs.contingencies, "the search for a switching state", "Check its result afterwards")
        self.net, self.radial, self.line_cost, self.inputs = net, radial, line_cost, inputs
        self._build(offered)
        # What cannot be closed, or must be, stays as it is.
        free = self._reaches & ~(self.graph.bridges(self._reaches) & self.now)
        if not free.all():
            self._build([connection for connection, kept in zip(offered, free, strict=True) if kept])
        self._require_supply()

    @property
    def fixed_count(self) -> int:
        """The lines and transformers that are connected whatever is chosen."""
        branches = self.study.variants[0].as_it_is.branches
        return int((branches.joins & np.isin(branches.et, COUNTED)).sum())

    @property
    def is_tree(self) -> bool:
        """Whether what cannot be switched has no loop, and joins no two sources."""
        branches, units = self.study.variants[0].as_it_is.branches, self.study.variants[0].as_it_is.units
        kept = branches.joins & self.supplied[branches.from_node]
        sources = np.unique(units.node[units.active & (units.role == SLACK)])
        return bool(kept.sum() + self.graph.size - 1 == self.supplied.sum() - len(sources))

    def limit_count(self, max_lines: int) -> None:
        row, room = sparse.csr_matrix(np.ones((1, len(self.now)))), np.array([max_lines - self.fixed_count], float)
        self.study.constraints = Constraints([f"max_lines={max_lines}"], row, room)

    def changes(self, selected: Bools) -> Options:
        """From the net as it is to this selection."""
        changed = np.flatnonzero(selected != self.now)
        return resolve(self.net, [self.connections[k].offer(bool(selected[k])) for k in changed])

    def _build(self, connections: list[Connection]) -> None:
        self.connections, self.now = connections, np.array([c.closed for c in connections], dtype=bool)
        opened = scratch_copy(self.net)
        apply_edits(opened, resolve(opened, [connection.offer(False) for connection in connections]).edits)
        options = resolve(opened, [connection.offer(True, self.line_cost) for connection in connections])
        unbound = Constraints([], sparse.csr_matrix((0, len(options))), np.zeros(0))
        self.study = Study(opened, replace(self.inputs, options=options, constraints=unbound))
        variant = self.study.variants[0]
        branches, states = variant.union.branches, variant.branch_states
        ends, joins = np.zeros((len(options), 2), dtype=np.int64), np.zeros(len(options), dtype=bool)
        for state in np.flatnonzero(branches.joins).tolist():
            for option in options.option_of_edit[list(states.edits[state])]:
                ends[option], joins[option] = (branches.from_node[state], branches.to_node[state]), True
        self.supplied = variant.union.supplied()
        self._reaches = joins & self.supplied[ends[:, 0]]
        vertex = self._vertices()
        self.graph = OptionGraph(int(vertex.max()) + 1, vertex[ends])

    def _vertices(self) -> Ints:
        """A radial grid has one source in each tree. Any other keeps each of its islands in one piece."""
        variant = self.study.variants[0]
        units, label = variant.as_it_is.units, variant.as_it_is.islands() + 1
        sources = units.node[units.active & (units.role == SLACK)]
        if not self.radial:
            sources = sources[np.unique(variant.union.islands()[sources], return_index=True)[1]]
        label[np.isin(label, label[sources]) | ~self.supplied] = 0
        return np.unique(label, return_inverse=True)[1]

    def _require_supply(self) -> None:
        """Every node stays supplied. In an outage the customers do, unless it may cut them off as the net is now."""
        study = self.study
        for number, case in zip(*np.unique(study.variant_of, return_index=True), strict=True):
            variant, outage = study.variants[number], study.contingency_of(case)
            needed, units = self.supplied.copy(), variant.as_it_is.units
            if outage is not None:
                needed &= np.bincount(units.node, units.active & ~np.isin(units.et, PASSIVE), len(needed)) > 0
                needed &= variant.circuit(self.now).supplied() if outage.allow_islanding else True
            study.variants[number] = replace(variant, needed=needed)


def _refuse_rewiring(inputs: Inputs) -> None:
    findings = Findings()
    for et, name in inputs.scenarios.profiles:
        rewires = et in ("bus", "line", "trafo", "trafo3w", "impedance", "switch", "ext_grid")
        if rewires and name in ("in_service", "closed"):
            problem, remedy = f"{et}.{name} changes the grid that is to be switched", "Make it a contingency instead"
            findings.add("net.upgrade_scenario", None, problem, remedy)
    findings.raise_any(UnsupportedError)
