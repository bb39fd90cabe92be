"""The AC power flow of one variant, for any selection of options and any number of scenarios."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pandapower_upgrade.arrays import Bools, Complexes, Floats, Ints, take
from pandapower_upgrade.grid.circuit import FIXED_POWER, HIGHEST_VM_PU, LOWEST_VM_PU, NO_SERIES, SLACK
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.grid.variant import Variant
from pandapower_upgrade.kernels import admittance, limits, newton, sweep
from pandapower_upgrade.kernels.pattern import Pattern, analyse

MAX_SWEEPS = 60  # near voltage collapse they converge slowly, and Newton's method takes over

# glibc returns freed memory to the system unless it has seen a larger block freed. Without this one, each batch of
# scenarios may fault its arrays in anew, which doubles the time.
np.empty(2_000_000)


class Flow(NamedTuple):
    """Operating points of some scenarios."""

    values: Floats  # monitors × scenarios: p.u. of voltage, NaN at a dead bus; shares of the rating
    solved: Bools
    undecided: Bools | None = None  # not solved, but not shown to be unsolvable either
    hunting: Ints | None = None  # position of a controller that does not come to rest, or -1
    acted: Floats | None = None  # the value of each of `Controls.watched`, and last the rounds that it took


class Added(NamedTuple):
    """Further demand, with a row for each scenario."""

    buses: Ints  # positions
    demand: Complexes  # in p.u.


class _Setup(NamedTuple):
    """What one selection needs in every scenario."""

    key: bytes
    states: Ints  # of the branches
    loads: Ints  # states of the live units with a fixed power
    sources: Ints  # and of those that hold a voltage, slacks last
    dead: Bools
    network: newton.Network
    lu: Complexes | None  # for the sweep, where it applies


class PowerFlow:
    """Sweeps where all injections are fixed, and Newton's method where they are not or the sweeps stall."""

    def __init__(self, study: Study, variant: Variant, layout: tuple[Pattern, Ints] | None = None) -> None:
        self.study, self.variant, union = study, variant, variant.union
        self.branches, self.units = branches, units = union.branches, union.units
        self.layout = layout or analyse(union.size, branches.from_node, branches.to_node, branches.joins)
        self.pattern, self.slots = self.layout
        pivot = self.pattern.pivot_of_node
        self.node_of_pivot = np.argsort(pivot)
        self.ends = np.stack([pivot[branches.from_node], pivot[branches.to_node]], axis=1)
        self.unit_pivot, self.bus_pivot = pivot[units.node], pivot[union.node_of_bus]
        self.shares = np.ascontiguousarray(union.nodes.zip_shares[self.node_of_pivot])
        self._last: _Setup | None = None

    def run(self, selected: Bools, scenarios: Ints, stress: float = 1.0) -> Flow:
        """`stress` scales all powers, to get an idea of a grid that has no solution at 1."""
        setup = self._setup(selected)
        voltage, solved = self._voltages(setup, scenarios, stress)
        return self._measure(setup, voltage, solved)

    def voltages(self, selected: Bools, scenario: int, stress: float = 1.0) -> Complexes | None:
        """By node; None if there is no solution."""
        voltage, solved = self._voltages(self._setup(selected), np.array([scenario]), stress)
        return (voltage[0, :, 0] + 1j * voltage[1, :, 0])[self.pattern.pivot_of_node] if solved[0] else None

    def phasors(self, selected: Bools, scenarios: Ints) -> Complexes:
        """Pivots × scenarios, at fixed set points."""
        voltage = self._voltages(self._setup(selected), scenarios, 1.0)[0]
        return voltage[0] + 1j * voltage[1]

    def run_with(self, selected: Bools, scenarios: Ints, added: Added) -> Flow:
        """At fixed set points. Scenarios may repeat."""
        setup = self._setup(selected)
        distinct, place = np.unique(scenarios, return_inverse=True)
        voltage = self._demand(setup, setup.loads, distinct, 1.0).take(place, axis=2)
        solved = np.zeros(len(scenarios), dtype=bool)
        if setup.lu is not None:
            self.by_pivot(selected, added, voltage)
            solved = self._swept(setup, scenarios, voltage)
        if len(lanes := np.flatnonzero(~solved)):
            loads, set_points = self._for_newton(setup, scenarios[lanes], 1.0)
            loads[:, :2] += self.by_pivot(selected, take(added, lanes)).transpose(2, 0, 1)
            found, solved[lanes] = newton.newton(self._started(setup.network, setup, set_points), loads, set_points)
            voltage[:, :, lanes] = _by_lane(found)
        return self._measure(setup, voltage, solved)

    def by_pivot(self, selected: Bools, added: Added, total: Floats | None = None) -> Floats:
        """As (P, Q) × pivots × scenarios, on top of `total`. Nothing flows at a dead bus."""
        pivots, dead = self.bus_pivot[added.buses], self._setup(selected).dead
        total = np.zeros((2, len(dead), len(pivots))) if total is None else total
        for part, demand in zip(total, (added.demand.real, added.demand.imag), strict=True):
            np.add.at(part, (pivots, np.arange(len(pivots))[:, None]), demand * ~dead[pivots])
        return total

    def _setup(self, selected: Bools) -> _Setup:
        if (last := self._last) is not None and last.key == selected.tobytes():
            return last
        variant, units, size = self.variant, self.units, self.variant.union.size
        states, unit_states = variant.branch_states.chosen(selected), variant.unit_states.chosen(selected)
        dead = ~(variant.circuit(selected).supplied() if variant.rewires else variant.supplied)[self.node_of_pivot]
        live = unit_states[units.active[unit_states] & ~dead[self.unit_pivot[unit_states]]]
        sources = live[units.role[live] != FIXED_POWER][::-1]
        sources = sources[np.argsort(units.role[sources], kind="stable")]
        shunt, kind = np.zeros(size, dtype=complex), np.where(dead, newton.FIXED, newton.PQ)
        np.add.at(shunt, self.unit_pivot[live], units.shunt[live])
        kind[self.unit_pivot[sources]] = units.role[sources]

        weight, q_limits = np.zeros(size), np.tile([-np.inf, np.inf], (size, 1))
        if self.study.settings["distributed_slack"] and len(sources):
            weight = np.bincount(self.unit_pivot[live], units.slack_weight[live], size) / units.slack_weight[live].sum()
            kind[self.unit_pivot[sources]], kind[self.unit_pivot[sources[-1]]] = newton.PV, newton.FIXED
        if self.study.settings["enforce_q_lims"]:
            q_limits[self.unit_pivot[sources]] = 0
            unlimited = (units.role[sources] == SLACK)[:, None]
            np.add.at(
                q_limits, self.unit_pivot[sources], np.where(unlimited, [-np.inf, np.inf], units.q_limits[sources])
            )
        matrix = admittance.assemble(self.pattern, self.slots, self.branches.y, states, shunt)
        network = newton.Network(
            self.pattern, matrix, kind, self.shares, weight, q_limits, np.zeros(size, dtype=complex)
        )
        sweeps = not (kind == newton.PV).any() and not weight[kind != newton.FIXED].any()
        lu = admittance.factorise(self.pattern, matrix, kind == newton.FIXED) if sweeps else None
        self._last = setup = _Setup(
            selected.tobytes(), states, live[units.role[live] == FIXED_POWER], sources, dead, network, lu
        )
        return setup

    def _voltages(self, setup: _Setup, scenarios: Ints, stress: float) -> tuple[Floats, Bools]:
        if setup.lu is None:
            return self._by_newton(setup, scenarios, stress)
        voltage = self._demand(setup, setup.loads, scenarios, stress)  # which the sweep overwrites
        solved = self._swept(setup, scenarios, voltage)
        if not solved.all():
            stalled = ~solved
            voltage[:, :, stalled], solved[stalled] = self._by_newton(setup, scenarios[stalled], stress)
        return voltage, solved

    def _swept(self, setup: _Setup, scenarios: Ints, demand: Floats) -> Bools:
        assert setup.lu is not None
        set_points = self._set_points(setup, scenarios)
        demand[:, self.unit_pivot[setup.sources]] = set_points.real, set_points.imag
        return sweep.sweep(self.pattern, setup.lu, setup.network.kind == newton.FIXED, self.shares, demand, MAX_SWEEPS)

    def _by_newton(self, setup: _Setup, scenarios: Ints, stress: float) -> tuple[Floats, Bools]:
        loads, set_points = self._for_newton(setup, scenarios, stress)
        voltage, solved = newton.newton(self._started(setup.network, setup, set_points), loads, set_points)
        return _by_lane(voltage), solved

    def _started(self, network: newton.Network, setup: _Setup, set_points: Complexes) -> newton.Network:
        start = np.where(
            network.kind == newton.FIXED, np.sign(np.abs(set_points[0])) * np.exp(1j * np.angle(set_points[0])), 0
        )
        newton.spread_phasors(self.ends[setup.states], self.branches.y[setup.states], start)
        return network._replace(start=start)

    def _for_newton(self, setup: _Setup, scenarios: Ints, stress: float) -> tuple[Floats, Complexes]:
        powers = [
            self._demand(setup, setup.loads, scenarios, stress),
            self._demand(setup, setup.sources, scenarios, -stress),
        ]
        set_points = np.zeros((len(scenarios), len(setup.dead)), dtype=complex)
        set_points[:, self.unit_pivot[setup.sources]] = self._set_points(setup, scenarios).T
        set_points = np.where(setup.network.kind == newton.PV, np.abs(set_points), set_points)
        return np.concatenate(powers).transpose(2, 0, 1).copy(), set_points

    def _demand(self, setup: _Setup, unit_states: Ints, scenarios: Ints, factor: float) -> Floats:
        """(P, Q) × pivots × scenarios."""
        total, demand = np.zeros((2, len(setup.dead), len(scenarios))), self.units.demand[unit_states]
        pivots, series = self.unit_pivot[unit_states], self.units.series[unit_states]
        for block, first_series, first_column in self.study.series.windows(scenarios):
            for part, coefficient in enumerate([demand.real * factor, demand.imag * factor]):
                sweep.add_series(total[part], pivots, coefficient, series[:, part] - first_series, block, first_column)
        return total

    def _set_points(self, setup: _Setup, scenarios: Ints) -> Complexes:
        """Sources × scenarios."""
        units, sources, series = self.units, setup.sources, self.study.series
        vm, va = (series.rows(units.series[sources, part], scenarios) for part in (2, 3))
        if (units.series[sources, 3] == NO_SERIES).all():
            va = va[:, :1]
        phase: Any = np.exp(1j * units.va_rad[sources, None] * va)
        return phase * (units.vm[sources, None] * vm)

    def _measure(self, setup: _Setup, voltage: Floats, solved: Bools) -> Flow:
        values = np.zeros((len(self.study.monitors), len(solved)))
        limits.measure_buses(values, voltage, self.bus_pivot, setup.dead)
        self._measure_branches(values, voltage, setup.states)
        vm = values[: self.study.monitors.buses]
        return Flow(values, solved & ~(np.fmin.reduce(vm) < LOWEST_VM_PU) & ~(np.fmax.reduce(vm) > HIGHEST_VM_PU))

    def _measure_branches(self, values: Floats, voltage: Floats, states: Ints) -> None:
        branches = self.branches
        limits.measure_branches(
            values, voltage, states, self.ends, branches.y, branches.rating, branches.by_power, branches.monitor
        )


def _by_lane(voltage: Complexes) -> Floats:
    return np.ascontiguousarray([voltage.real.T, voltage.imag.T])


class PowerFlows:
    """The power flow of each variant of a study, set up on first use."""

    kind = PowerFlow

    def __init__(self, study: Study) -> None:
        self.study, self._by_variant = study, dict[int, PowerFlow]()

    def of(self, scenario: int) -> PowerFlow:
        number = self.study.variant_of[scenario]
        if number not in self._by_variant:
            # An outage keeps the pattern of the intact grid.
            intact = self.study.scenario_of(scenario)
            layout = self.of(intact).layout if intact != scenario else None
            self._by_variant[number] = self.kind(self.study, self.study.variants[number], layout)
        return self._by_variant[number]

    def __call__(self, selected: Bools, scenarios: Ints) -> Flow:
        return self.of(scenarios[0]).run(selected, scenarios)
