"""The AC power flow of one variant, for any selection of options and any number of scenarios."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pandapower_upgrade.arrays import Bools, Floats, Ints
from pandapower_upgrade.errors import Findings, UnsupportedError
from pandapower_upgrade.grid.circuit import HIGHEST_VM_PU, LOWEST_VM_PU, SLACK
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.grid.variant import Variant
from pandapower_upgrade.kernels import admittance, limits, sweep
from pandapower_upgrade.kernels.pattern import analyse

MAX_SWEEPS = 300  # near voltage collapse they converge slowly


class Flow(NamedTuple):
    """Operating points of some scenarios."""

    values: Floats  # monitors × scenarios: p.u. of voltage, NaN at a dead bus; shares of the rating
    solved: Bools


class PowerFlow:
    def __init__(self, study: Study, variant: Variant) -> None:
        self.study, self.variant = study, variant
        union = variant.union
        branches = union.branches
        self.pattern, self.slots = analyse(union.size, branches.from_node, branches.to_node, branches.joins)
        pivot = self.pattern.pivot_of_node
        self.node_of_pivot = np.argsort(pivot)
        self.ends = np.stack([pivot[branches.from_node], pivot[branches.to_node]], axis=1)
        self.unit_pivot, self.bus_pivot = pivot[union.units.node], pivot[union.node_of_bus]
        self.shares = np.ascontiguousarray(union.nodes.zip_shares[self.node_of_pivot])
        self._check_slacks()

    def run(self, selected: Bools, scenarios: Ints) -> Flow:
        variant, branches, units = self.variant, self.variant.union.branches, self.variant.union.units
        states, unit_states = variant.branch_states.chosen(selected), variant.unit_states.chosen(selected)
        dead = ~(variant.circuit(selected).supplied() if variant.rewires else variant.supplied)[self.node_of_pivot]
        pivots, shunt = self.unit_pivot[unit_states], np.zeros(len(dead), dtype=complex)
        np.add.at(shunt, pivots, units.shunt[unit_states])
        given, fixed = self._given(unit_states, dead, self.study.series.take(scenarios))

        matrix = admittance.assemble(self.pattern, self.slots, branches.y, states, shunt)
        lu = admittance.factorise(self.pattern, matrix, fixed)
        voltage, solved = sweep.sweep(self.pattern, lu, fixed, self.shares, given, MAX_SWEEPS)

        values = np.zeros((len(self.study.monitors), len(scenarios)))
        limits.measure_buses(values, voltage, self.bus_pivot, dead)
        limits.measure_branches(
            values, voltage, states, self.ends, branches.y, branches.rating, branches.by_power, branches.monitor
        )
        vm = values[: self.study.monitors.buses]
        return Flow(values, solved & (np.fmin.reduce(vm) >= LOWEST_VM_PU) & (np.fmax.reduce(vm) <= HIGHEST_VM_PU))

    def _given(self, unit_states: Ints, dead: Bools, series: Floats) -> tuple[Floats, Bools]:
        """By pivot, the demand or else the fixed voltage, and which it is."""
        units, pivots = self.variant.union.units, self.unit_pivot[unit_states]
        given = np.zeros((2, len(dead), series.shape[1]))
        demand = np.where(dead[pivots], 0, units.demand[unit_states])
        for part, coefficient in enumerate([demand.real.copy(), demand.imag.copy()]):
            sweep.add_series(given[part], pivots, coefficient, units.series[unit_states, part], series)
        slacks = unit_states[(units.role[unit_states] == SLACK) & units.active[unit_states]][::-1]
        vm = units.vm[slacks, None] * series[units.series[slacks, 2]]
        va = units.va_rad[slacks, None] * series[units.series[slacks, 3]]
        given[:, self.unit_pivot[slacks]] = vm * np.cos(va), vm * np.sin(va)
        fixed = dead.copy()
        fixed[self.unit_pivot[slacks]] = True
        return given, fixed

    def _check_slacks(self) -> None:
        units, findings = self.variant.as_it_is.units, Findings()
        slack = units.active & (units.role == SLACK)
        shared = slack & (np.bincount(units.node[slack], minlength=self.variant.union.size)[units.node] > 1)
        for et in dict.fromkeys(units.et[shared]):
            rows = self.study.net[et].index[units.row[shared & (units.et == et)]]
            findings.add_rows(f"net.{et}", rows, "bus", "several sources share a bus", "Keep one of them")
        for et in dict.fromkeys(units.et[units.active & (units.role == 1)]):
            findings.add(f"net.{et}", None, "voltage control is not modelled", "Replace it by an sgen")
        if self.study.settings["distributed_slack"]:
            findings.add("net.user_pf_options", "distributed_slack", "is not modelled", "Turn it off")
        findings.raise_any(UnsupportedError)
