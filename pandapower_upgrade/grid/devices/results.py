"""The result tables of converters, STATCOMs, SVCs and DC grids, and the limits that they pass."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Complexes, Floats, Ints
from pandapower_upgrade.grid.devices import svc
from pandapower_upgrade.grid.devices.dc_grid import connected, dc_bus_of, dc_demand, read_dc_lines
from pandapower_upgrade.grid.devices.model import NAME, Devices
from pandapower_upgrade.grid.devices.station import Evaluated, ValveState, follow, inner_voltage, read_stations
from pandapower_upgrade.grid.problem import OperatingPoint, Problem
from pandapower_upgrade.tables.elements import DEVICES, voltage_limits
from pandapower_upgrade.tables.schema import column, numbers

Columns = dict[str, Any]
OWN_COLUMNS = {
    "vsc": ("pl_mw", "i_ka", "modulation", "loading_percent"),
    "ssc": ("p_mw", "loading_percent", "modulation", "vm_internal_dc_pu"),
}


def evaluate(net: pandapowerNet, et: str, vm: Floats, power: Complexes, vm_dc: Any = 1.0) -> ValveState:
    """The state of each station, from the voltages of its buses and the power that it draws."""
    stations = read_stations(net, et)
    state = follow(stations, vm**2, power.real, power.imag, vm_dc**2, Evaluated(stations))
    if et == "ssc":
        return follow(stations, vm**2, power.real, power.imag, stations.link_w(state.w), Evaluated(stations))
    return state


def device_columns(
    net: pandapowerNet, et: str, voltage: Complexes, power: Complexes, state: ValveState | None
) -> Columns:
    mva, vm, kv = net.sn_mva, np.abs(voltage), numbers(net.bus.vn_kv.loc[net[et].bus])
    columns = {"p_mw": power.real * mva, "q_mvar": power.imag * mva, "vm_pu": vm}
    columns["va_degree"] = np.degrees(np.angle(voltage))
    with np.errstate(invalid="ignore", divide="ignore"):
        if state is None:
            angle = svc.firing_angle(net, np.where(net.svc.in_service, power.imag / vm**2, np.nan))
            return columns | {"thyristor_firing_angle_degree": angle, "x_ohm": (kv * vm) ** 2 / columns["q_mvar"]}
        stations, current = read_stations(net, et), np.sqrt(np.maximum(np.nan_to_num(state.squared_current), 0))
        share = np.fmax(current / stations.rating, np.hypot(state.p, state.q) / stations.max_s * stations.max_loading)
        return columns | {
            "vm_internal_pu": np.sqrt(state.w),
            "va_internal_degree": np.degrees(np.angle(inner_voltage(stations, voltage, power))),
            "p_dc_mw": np.nan_to_num(state.p_dc) * mva,
            "vm_internal_dc_pu": np.sqrt(state.w_dc),
            "pl_mw": np.nan_to_num(power.real + state.p_dc) * mva,
            "i_ka": current * mva / (np.sqrt(3) * kv),
            "modulation": stations.modulation * np.sqrt(state.w / state.w_dc),
            "loading_percent": 100 * share,
        }


def dc_tables(net: pandapowerNet, vm: Floats, p_from: Floats, p_to: Floats, vsc_p_dc_mw: Floats) -> dict[str, Columns]:
    """From the voltage of each DC bus, NaN if it is dead, and the power into both ends of each line."""
    lines, mva, size = read_dc_lines(net), net.sn_mva, len(net.bus_dc)
    ends, power = vm[lines.ends], np.column_stack([p_from, p_to])
    current = np.nan_to_num(np.abs(power) / ends)
    i_ka = current * mva / numbers(net.bus_dc.vn_kv)[lines.ends]
    share = np.where(lines.by_power[:, None], np.abs(power), current).max(axis=1) / lines.rating
    line = {"pl_mw": (p_from + p_to) * mva, "i_ka": i_ka.max(axis=1), "loading_percent": 100 * share}
    for side, end in enumerate(("from", "to")):
        line |= {f"p_{end}_mw": power[:, side] * mva, f"i_{end}_ka": i_ka[:, side], f"vm_{end}_pu": ends[:, side]}
    drawn = dc_demand(net) * mva + np.bincount(dc_bus_of(net, "vsc"), vsc_p_dc_mw, size)
    load = numbers(net.load_dc.p_dc_mw) * column(net.load_dc, "scaling", 1) * connected(net, "load_dc")
    return {"line_dc": line, "bus_dc": {"vm_pu": vm, "p_mw": drawn}, "load_dc": {"p_dc_mw": load}}


def device_tables(net: pandapowerNet, problem: Problem, point: OperatingPoint) -> dict[str, Columns]:
    """The results of an optimal power flow."""
    devices, units, tables = Devices(net, problem), problem.circuit.units, dict[str, Columns]()
    own = dict(zip((e.name for e in problem.extensions), point.extras, strict=True)).get(NAME, np.zeros(0))

    def spread(expression: Any, rows: Ints, size: int, default: float = np.nan) -> Floats:
        values = np.full(size, default, dtype=float)
        values[rows] = expression.at(point, own)
        return values

    for et in DEVICES:
        mine, state = np.flatnonzero(units.et == et), None
        if et in devices.states:
            state = ValveState(*(spread(part, devices.rows[et], len(mine)) for part in devices.states[et]))
        voltage = np.where(problem.live, point.voltage, np.nan)[units.node[mine]]
        tables[et] = device_columns(net, et, voltage, point.demand[mine] @ np.array([1, 1j]), state)
    dc = devices.dc
    vm = np.where(dc.live, np.sqrt(dc.w.at(point, own)), np.nan)
    p_from, p_to = (spread(power, dc.lines.row, len(net.line_dc), 0) for power in (dc.p_from, dc.p_to))
    tables["vsc"]["vm_dc_pu"] = vm[dc_bus_of(net, "vsc")]
    return tables | dc_tables(net, vm, p_from, p_to, tables["vsc"]["p_dc_mw"])


def device_set_points(net: pandapowerNet, tables: dict[str, Columns]) -> Iterator[tuple[str, str, pd.Series]]:
    """Each device keeps its control mode."""
    vsc, found = net.vsc, tables["vsc"]
    cells = {
        ("vsc", "control_value_ac"): np.where(vsc.control_mode_ac == "q_mvar", found["q_mvar"], found["vm_pu"]),
        ("vsc", "control_value_dc"): np.where(vsc.control_mode_dc == "p_mw", found["p_dc_mw"], found["vm_dc_pu"]),
        ("ssc", "set_vm_pu"): tables["ssc"]["vm_pu"],
        ("svc", "set_vm_pu"): tables["svc"]["vm_pu"],
        ("svc", "thyristor_firing_angle_degree"): tables["svc"]["thyristor_firing_angle_degree"],
    }
    for (et, name), values in cells.items():
        if (running := net[et].in_service.to_numpy(bool) & np.isfinite(values)).any():
            yield et, name, pd.Series(values[running], net[et].index[running])


def device_excess(net: pandapowerNet) -> float:
    """The most by which a solved net passes a limit of a device or a DC grid: p.u., or share of a rating."""
    vm, (low, high) = numbers(net.res_bus_dc.vm_pu), voltage_limits(net.bus_dc)
    lines = read_dc_lines(net)
    excesses = [low - vm, vm - high, numbers(net.res_line_dc.loading_percent) / 100 - lines.max_loading]
    if len(net.res_svc):
        least, most = svc.absorbed_range(net)
        drawn = np.where(net.svc.in_service, net.res_svc.q_mvar / net.res_svc.vm_pu**2, np.nan) / net.sn_mva
        excesses += [np.maximum(least - drawn, drawn - most) / np.maximum(np.abs(least) + np.abs(most), 1)]
    for et in ("vsc", "ssc"):
        stations, found = read_stations(net, et), net[f"res_{et}"]
        if not len(found):
            continue
        power = np.asarray(column(found, "p_mw", 0) + 1j * numbers(found.q_mvar)) / net.sn_mva
        vm_ac = np.where(net[et].in_service, found.vm_pu, np.nan)
        state = evaluate(net, et, vm_ac, power, column(found, "vm_dc_pu", 1))
        excesses += [np.sqrt(state.squared_current) / stations.max_current - 1]
        excesses += [np.hypot(state.p, state.q) / stations.max_s - 1]
        for value, limits, scale in (
            (state.p, stations.p_limits, stations.scale),
            (state.q, stations.q_limits, stations.scale),
            (np.sqrt(state.w), stations.vm_limits, 1),
            (stations.modulation * np.sqrt(state.w / state.w_dc), stations.modulation_limits, 1),
        ):
            excesses += [(limits[:, 0] - value) / scale, (value - limits[:, 1]) / scale]
    return float(np.nanmax(np.concatenate([[-1.0], *excesses])))
