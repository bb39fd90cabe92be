"""A grid with every state that the options can give it."""

from __future__ import annotations

import copy
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Bools, Floats, Ints, Record, stack, take
from pandapower_upgrade.grid.branches import read_branches
from pandapower_upgrade.grid.circuit import SLACK, Circuit, Nodes
from pandapower_upgrade.grid.converter import Converter, resolve_settings
from pandapower_upgrade.grid.monitors import Monitors
from pandapower_upgrade.grid.series import Cells, Series
from pandapower_upgrade.grid.states import Site, States
from pandapower_upgrade.grid.switches import Switches, kept_apart, read_switches
from pandapower_upgrade.grid.units import read_units
from pandapower_upgrade.tables.edits import Edit, apply_edits, set_cells
from pandapower_upgrade.tables.elements import DEVICES, SWITCHED, voltage_limits
from pandapower_upgrade.tables.options import Options

LOADS = ("load", "motor", "asymmetric_load", "ward", "xward")
PASSIVE = ("shunt", "trafo3w", "ext_grid", *DEVICES)


@dataclass(frozen=True, eq=False)
class Variant:
    """The scenarios of one variant differ only in powers and set points."""

    union: Circuit  # a row for each state of each branch and unit
    branch_states: States
    unit_states: States
    min_vm: Floats  # by bus
    max_vm: Floats
    needed: Bools | None = None  # overrides `must_supply`
    switches: Switches | None = None  # if any outage has resupply
    before: Variant | None = None  # in an outage, the intact variant

    def circuit(self, selected: Bools) -> Circuit:
        """The grid with the selected options built."""
        branches = take(self.union.branches, self.branch_states.chosen(selected))
        return self.union._replace(branches=branches, units=take(self.union.units, self.unit_states.chosen(selected)))

    @cached_property
    def as_it_is(self) -> Circuit:
        branches = take(self.union.branches, self.branch_states.start[:-1])
        return self.union._replace(branches=branches, units=take(self.union.units, self.unit_states.start[:-1]))

    @cached_property
    def rewires(self) -> bool:
        """Whether options can change which nodes are connected, or where the sources are."""
        now, union = self.as_it_is, self.union
        roles = [np.where(units.active, units.role, 0) for units in (now.units, union.units)]
        return bool(
            (union.branches.joins != now.branches.joins[self.branch_states.piece]).any()
            or (roles[1] != roles[0][self.unit_states.piece]).any()
        )

    @cached_property
    def supplied(self) -> Bools:
        """The nodes that are supplied with nothing built."""
        return self.as_it_is.supplied()

    @cached_property
    def always_fed(self) -> Bools:
        """The nodes that have a path to an AC slack whichever options are built."""
        branches, units = self.union.branches, self.union.units
        always = np.logical_and.reduceat(branches.joins, self.branch_states.start[:-1])[self.branch_states.piece]
        slack = units.active & (units.role == SLACK) & (units.et != "vsc")
        slack = np.logical_and.reduceat(slack, self.unit_states.start[:-1])[self.unit_states.piece]
        branches = branches._replace(closed=branches.closed & always[:, None])
        return self.union._replace(branches=branches, units=units._replace(active=slack)).supplied()

    @cached_property
    def must_supply(self) -> Bools:
        """The nodes that no plan may leave dead: supplied ones with a customer, and loads that options can connect."""
        if self.needed is not None:
            return self.needed
        units, needed = self.as_it_is.units, np.zeros(self.union.size, dtype=bool)
        needed[units.node[units.active & ~np.isin(units.et, PASSIVE)]] = True
        needed &= self.supplied
        if self.rewires:
            loads = units.node[units.active & np.isin(units.et, LOADS)]
            needed[loads] |= self.union.supplied()[loads]
        return needed


def build_variant(
    net: pandapowerNet, options: Options, cells: Cells, series: Series, monitors: Monitors, resupply: int = 0
) -> Variant:
    """Convert the net once for each n, with every branch and unit in its n-th state.

    `resupply` is the most switches that the operator may close after any outage.
    """
    cells_in_order = [*cells.items(), *series.neutral.items()]
    base = _edited(net, [], cells_in_order)
    if any(name.startswith("const_") for _, name in cells):
        resolve_settings(base)
    unfused = kept_apart(base, options, resupply) if resupply else np.zeros(len(net.switch), dtype=bool)
    unfused[[row for et, row in options.sites if et == "switch"]] = True
    converter = Converter(base, unfused & (net.switch.et.to_numpy() == "b"))
    raws = [converter.branches(base)]
    branches, units = [read_branches(base, converter, monitors, raws[0])], [read_units(base, converter, series)]
    switches = _switches_with_options(net, options)
    branch_sites = zip(branches[0].et, branches[0].row.tolist(), strict=True)
    branch_states = States(options, [[site, *switches.get(site, ())] for site in branch_sites])
    unit_states = States(options, [[site] for site in zip(units[0].et, units[0].row.tolist(), strict=True)])
    nets = [base, *(_edited(base, edits, cells_in_order) for edits in _rounds(branch_states, options))]
    raws += map(converter.branches, nets[1:])
    branches += [read_branches(one, converter, monitors, raw) for one, raw in zip(nets[1:], raws[1:], strict=True)]
    for edits in _rounds(unit_states, options):
        units.append(read_units(_edited(base, edits, cells_in_order), converter, series))

    node_of_bus = converter.node_of_index[net.bus.index.to_numpy(np.int64)]
    min_vm, max_vm = voltage_limits(base.bus)
    nodes = Nodes(
        converter.vn_kv,
        np.zeros(len(converter.vn_kv)),
        np.full(len(converter.vn_kv), np.inf),
        converter.zip_shares(base),
    )
    np.maximum.at(nodes.min_vm, node_of_bus, min_vm)
    np.minimum.at(nodes.max_vm, node_of_bus, max_vm)
    union = Circuit(net.sn_mva, node_of_bus, nodes, _by_state(branches, branch_states), _by_state(units, unit_states))
    operated = None
    if resupply:
        whole = [read_branches(_all_closed(one), converter, monitors, raw) for one, raw in zip(nets, raws, strict=True)]
        operated = read_switches(nets, _by_state(whole, branch_states), branch_states)
    return Variant(union, branch_states, unit_states, min_vm, max_vm, switches=operated)


def _all_closed(net: pandapowerNet) -> pandapowerNet:
    changed = copy.copy(net)
    changed["switch"] = net.switch.assign(closed=True)
    return changed


def _edited(
    net: pandapowerNet, edits: list[Edit], cells: list[tuple[tuple[str, str], tuple[Ints, Floats]]]
) -> pandapowerNet:
    """A copy with the edits, and on top of them the scenario's cells."""
    touched = {edit.et for edit in edits} or {et for (et, _), _ in cells}
    changed = copy.copy(net)
    for et in touched:
        changed[et] = net[et].copy()
    apply_edits(changed, edits)
    for (et, name), (rows, values) in cells:
        if et in touched:
            set_cells(changed[et], name, rows, values)
    return changed


def _switches_with_options(net: pandapowerNet, options: Options) -> dict[Site, list[Site]]:
    switches = defaultdict(list)
    for et, row in options.sites:
        if et == "switch" and (table := SWITCHED[net.switch.et.iloc[row]]) != "bus":
            switches[table, net[table].index.get_loc(net.switch.element.iloc[row])].append((et, row))
    return switches


def _rounds(states: States, options: Options) -> Iterable[list[Edit]]:
    """For n from 1, the edits that put every piece in its n-th state."""
    counts = np.diff(states.start)
    for n in range(1, counts.max(initial=0)):
        yield [options.edits[edit] for state in (states.start[:-1] + n)[counts > n] for edit in states.edits[state]]


def _by_state(rounds: list[Record], states: States) -> Record:
    round_of_state = np.arange(len(states)) - states.start[states.piece]
    return take(stack(rounds), round_of_state * len(states.sites) + states.piece)
