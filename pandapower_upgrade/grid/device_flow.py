"""pandapower's AC power flow in a loop, so that compensators saturate and converters have all their losses."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandapower as pp
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Complexes, Floats, take
from pandapower_upgrade.grid.devices import svc
from pandapower_upgrade.grid.devices.dc_grid import connected, dc_bus_of, read_dc_lines, solve_dc
from pandapower_upgrade.grid.devices.results import dc_tables, device_columns, evaluate
from pandapower_upgrade.grid.devices.station import read_stations
from pandapower_upgrade.grid.problem import OperatingPoint, Problem
from pandapower_upgrade.grid.results import store
from pandapower_upgrade.tables.edits import scratch_copy
from pandapower_upgrade.tables.elements import DC_TABLES, DEVICES
from pandapower_upgrade.tables.schema import column, numbers

ROUNDS, SETTLED = 40, 1e-8  # the second as a share of a device's rating
MAX_GAIN = 20.0  # a grid's reactance over that of a STATCOM


def _add_shunts(net: pandapowerNet, buses: np.ndarray, power_mva: Complexes) -> np.ndarray:
    if not len(buses):
        return np.zeros(0, dtype=np.int64)
    return pp.create_shunts(net, buses, power_mva.imag, power_mva.real, vn_kv=net.bus.vn_kv.loc[buses].to_numpy())


def _drawn(net: pandapowerNet, gens: Any, shunts: Any) -> Complexes:
    found = net.res_gen.loc[gens], net.res_shunt.loc[shunts]
    gen, shunt = (np.nan_to_num(numbers(rows.p_mw) + 1j * numbers(rows.q_mvar)) for rows in found)
    return np.asarray(shunt - gen, dtype=complex) / net.sn_mva


def _voltage(net: pandapowerNet, et: str, solved: pandapowerNet) -> Complexes:
    at = solved.res_bus.loc[net[et].bus]
    return np.asarray(numbers(at.vm_pu) * np.exp(1j * np.radians(numbers(at.va_degree))))


def _q_behind(z: Complexes, vm: Floats, p: Floats, inner_vm: Floats) -> Floats:
    """The Q that is drawn at `vm` if the voltage behind the impedance is `inner_vm`. Past its reach, the most."""
    curvature = np.abs(z) ** 2 / vm**2
    constant = vm**2 - 2 * z.real * p + curvature * p**2 - inner_vm**2
    return (z.imag - np.sqrt(np.maximum(z.imag**2 - curvature * constant, 0))) / curvature


class _Compensators:
    """Each is a gen while it holds its voltage, and a shunt at its limit, or if its firing angle is fixed."""

    def __init__(self, net: pandapowerNet, et: str) -> None:
        self.net, self.et, frame = net, et, net[et]
        self.free = column(frame, "controllable", 1) == 1
        self.replaced = frame.in_service.to_numpy(bool) & (self.free | (et == "svc"))
        self.side, self.power = np.where(self.free, 0, 1), np.zeros(len(frame), dtype=complex)
        net[et] = frame.assign(in_service=frame.in_service & ~self.replaced)
        self.gens = pp.create_gens(net, frame.bus.to_numpy(), 0.0, numbers(frame.set_vm_pu))
        self.shunts = _add_shunts(net, frame.bus.to_numpy(), self.power)
        self._last = np.full((2, len(frame)), np.nan)  # the Q that each drew at its limit, and the limit that followed
        self._set(np.ones(len(frame)))

    def _limits(self, vm: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """The least and the most Q, the loss per squared current, and the switching loss at the last power."""
        if self.et == "svc":
            least, most = svc.absorbed_range(self.net)
            return least * vm**2, most * vm**2, 0 * vm, 0 * vm
        stations = read_stations(self.net, "ssc")
        current, r = stations.max_current, stations.reactor.real
        switching = stations.g_dc * evaluate(self.net, "ssc", vm, self.power).w_dc
        most = np.sqrt(np.maximum((current * vm) ** 2 - (r * current**2 + switching) ** 2, 0))
        # The highest voltage that the valves can make supplies the most, and the lowest absorbs the most.
        low, high = (stations.modulation_limits.clip(0) * stations.link_limits).T / stations.modulation
        ends = (_q_behind(stations.reactor, vm, self.power.real, inner).clip(-most, most) for inner in (high, low))
        return next(ends), next(ends), r, switching

    def _damped(self, q: Floats) -> Floats:
        """A limit on modulation gives way as Q raises the voltage, so plain steps overshoot. This is a secant step."""
        now = np.where(self.side != 0, [self.power.imag, q], np.nan)
        with np.errstate(divide="ignore", invalid="ignore"):
            gain = np.nan_to_num((self._last[1] - now[1]) / (now[0] - self._last[0]), posinf=0).clip(0, MAX_GAIN)
        self._last = now
        return self.power.imag + (q - self.power.imag) / (1 + gain)

    def _set(self, vm: Floats) -> None:
        (least, most, r, switching), net = self._limits(vm), self.net
        q = self._damped(np.select([self.side < 0, self.side > 0], [least, most], self.power.imag))
        lost = r * q**2 + switching * vm**2
        self.power = 2 * lost / (vm**2 + np.sqrt(np.maximum(vm**4 - 4 * r * lost, 0))) + 1j * q
        net.gen.loc[self.gens, "in_service"] = self.replaced & (self.side == 0)
        net.gen.loc[self.gens, "p_mw"] = -self.power.real * net.sn_mva
        net.shunt.loc[self.shunts, "in_service"] = self.replaced & (self.side != 0)
        net.shunt.loc[self.shunts, ["p_mw", "q_mvar"]] = (
            np.column_stack([self.power.real, q]) * (net.sn_mva / vm**2)[:, None]
        )

    def update(self) -> bool:
        """Whether the last power flow still holds."""
        net, before = self.net, self.side.copy()
        vm = np.abs(_voltage(net, self.et, net))
        fed, vm = self.replaced & (vm > 0), np.where(vm > 0, vm, 1)
        self.power = drawn = np.where(fed, _drawn(net, self.gens, self.shunts), 0)
        least, most, *_ = self._limits(vm)
        room = SETTLED * np.maximum(most - least, 1)
        self.side[(before == 0) & (drawn.imag < least - room)] = -1
        self.side[(before == 0) & (drawn.imag > most + room)] = 1
        self.side[self.free & (before * (vm - numbers(net[self.et].set_vm_pu)) < -SETTLED)] = 0
        self._set(vm)
        self.power[~fed] = 0
        return bool(((self.side == before) & (np.abs(self.power - drawn) <= room))[fed].all())

    def drawn(self) -> Complexes:
        """A STATCOM with a fixed inner voltage stays pandapower's."""
        if self.et == "svc":
            return self.power
        q = np.where(self.net.ssc.in_service, np.nan_to_num(numbers(self.net.res_ssc.q_mvar)), 0) / self.net.sn_mva
        loss = read_stations(self.net, "ssc").reactor.real * q**2 / np.abs(_voltage(self.net, "ssc", self.net)) ** 2
        return np.where(self.replaced, self.power, np.nan_to_num(loss) + 1j * q)


class _Converters:
    """Each is a gen, a shunt or a slack, by its AC mode. Between the AC power flows, the DC grids are solved."""

    def __init__(self, net: pandapowerNet) -> None:
        self.net, vsc, self.on = net, net.vsc, connected(net, "vsc")
        self.mode, value = vsc.control_mode_ac.to_numpy(), numbers(vsc.control_value_ac)
        self.holds_dc, self.value_dc = (vsc.control_mode_dc == "vm_pu").to_numpy(), numbers(vsc.control_value_dc)
        self.scale = np.maximum(read_stations(net, "vsc").scale, 1)
        self.power = (np.where(self.holds_dc, 0, -self.value_dc) + 1j * value * (self.mode == "q_mvar")) / net.sn_mva
        buses, vm = vsc.bus.to_numpy(), np.where(self.mode == "q_mvar", 1, value)
        self.gens = pp.create_gens(net, buses, 0.0, vm, slack=self.mode == "slack") if len(vsc) else []
        net.gen.loc[self.gens, "slack_weight"] = 0.0
        self.shunts, self.vm_dc = _add_shunts(net, buses, self.power), np.ones(len(net.bus_dc))
        net.gen.loc[self.gens, "in_service"] = self.on & (self.mode != "q_mvar")
        net.shunt.loc[self.shunts, "in_service"] = self.on & (self.mode == "q_mvar")
        self._set(vm)

    def _set(self, vm: Floats) -> None:
        power = self.power * self.net.sn_mva
        self.net.gen.loc[self.gens, "p_mw"] = -power.real
        self.net.shunt.loc[self.shunts, ["p_mw", "q_mvar"]] = (
            np.column_stack([power.real, power.imag]) / vm[:, None] ** 2
        )

    def update(self, original: pandapowerNet) -> bool:
        net, buses = self.net, dc_bus_of(original, "vsc")
        vm, forms = np.abs(_voltage(original, "vsc", net)), self.mode == "slack"
        running, vm = self.on & (vm > 0), np.where(vm > 0, vm, 1)
        drawn = np.where(running, _drawn(net, self.gens, self.shunts), 0)
        p_dc = evaluate(original, "vsc", vm, drawn, np.nan_to_num(self.vm_dc[buses], nan=1)).p_dc
        holds = running & self.holds_dc & ~forms  # one that forms an island must take what the island gives
        wanted = np.where(forms, p_dc, self.value_dc / net.sn_mva) * (running & ~holds)
        before = self.vm_dc
        self.vm_dc, left = solve_dc(original, buses[holds], self.value_dc[holds], buses[running], wanted[running])
        wanted[holds] = (left / np.maximum(np.bincount(buses[holds], minlength=len(left)), 1))[buses[holds]]
        q = np.where(self.mode == "q_mvar", numbers(original.vsc.control_value_ac) / net.sn_mva, drawn.imag)
        self.power = np.where(running, drawn.real + p_dc - wanted + 1j * q, 0)
        self._set(vm)
        still = not (np.abs(self.vm_dc - before) > SETTLED).any()
        return still and bool((np.abs(self.power - drawn) <= SETTLED * self.scale).all())


def run_power_flow(net: pandapowerNet) -> None:
    """Fills the result tables, or raises pandapower's error for a power flow that does not converge."""
    work = scratch_copy(net)
    converters = _Converters(work)
    for et in ("vsc", *DC_TABLES):
        work[et] = work[et].iloc[:0]
    compensators = [_Compensators(work, et) for et in ("ssc", "svc") if len(net[et])]
    for _ in range(ROUNDS):
        pp.runpp(work)
        if all([converters.update(net), *(part.update() for part in compensators)]):
            break
    else:
        raise pp.LoadflowNotConverged("The devices do not settle.")
    for name in (name for name in work if name.startswith("res_") and name[4:] in net and len(work[name])):
        net[name] = work[name].reindex(net[name[4:]].index)
    vm_dc, tables = converters.vm_dc, dict[str, Any]()
    for et, power in (("vsc", converters.power), *((part.et, part.drawn()) for part in compensators)):
        voltage, at_dc = _voltage(net, et, net), vm_dc[dc_bus_of(net, "vsc")] if et == "vsc" else 1.0
        vm = np.where(converters.on if et == "vsc" else net[et].in_service, np.abs(voltage), np.nan)
        state = None if et == "svc" else evaluate(net, et, vm, power, at_dc)
        tables[et] = device_columns(net, et, voltage, power, state) | {"vm_dc_pu": at_dc}
    lines = read_dc_lines(net)
    ends = np.nan_to_num(vm_dc[lines.ends]).T
    p_from, p_to = ends * (ends - ends[::-1]) / lines.r * lines.closed
    for et, columns in (tables | dc_tables(net, vm_dc, p_from, p_to, tables["vsc"]["p_dc_mw"])).items():
        store(net, et, columns)


def freeze_devices(net: pandapowerNet, problem: Problem, point: OperatingPoint) -> None:
    """Put shunts that draw the same at this point in their place, and a source into each island that only they feed."""
    circuit, units = problem.circuit, problem.circuit.units
    mine = np.flatnonzero(np.isin(units.et, DEVICES) & units.active)
    buses = np.array([net[et].bus.iloc[row] for et, row in zip(units.et[mine], units.row[mine], strict=True)])
    voltage = point.voltage[units.node[mine]]
    _add_shunts(net, buses, point.demand[mine] @ np.array([1, 1j]) * net.sn_mva / np.abs(voltage) ** 2)
    for et in (*DEVICES, *DC_TABLES):
        net[et] = net[et].iloc[:0]
    sources, islands = take(units, units.active & np.isin(units.et, ("ext_grid", "gen"))), circuit.islands()
    slack = (sources.et == "ext_grid") | np.isin(sources.row, np.flatnonzero(column(net.gen, "slack", 0)))
    adrift = np.flatnonzero(~np.isin(islands[units.node[mine]], islands[sources.node[slack]]))
    for at in adrift[np.unique(islands[units.node[mine[adrift]]], return_index=True)[1]]:
        pp.create_ext_grid(net, buses[at], np.abs(voltage[at]), np.degrees(np.angle(voltage[at])))
