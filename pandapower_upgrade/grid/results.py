"""Writes an operating point into pandapower's result tables, and lists the set points that lead to it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Complexes, Floats
from pandapower_upgrade.errors import Findings
from pandapower_upgrade.grid.branches import ENDS
from pandapower_upgrade.grid.circuit import Circuit
from pandapower_upgrade.grid.costs import SIGN
from pandapower_upgrade.grid.devices import der
from pandapower_upgrade.grid.devices.model import has_devices
from pandapower_upgrade.grid.devices.results import OWN_COLUMNS, device_set_points, device_tables
from pandapower_upgrade.grid.dispatch import controllable
from pandapower_upgrade.grid.problem import OperatingPoint, Problem
from pandapower_upgrade.grid.units import READERS
from pandapower_upgrade.tables.edits import set_cells
from pandapower_upgrade.tables.elements import DC_TABLES, SWITCHED
from pandapower_upgrade.tables.schema import column, numbers

GENERATORS = ("ext_grid", "gen", "sgen", "asymmetric_sgen")
TABLES = tuple(dict.fromkeys(("bus", *ENDS, *READERS, *DC_TABLES)))
IDLE_MW = 1e-9
Columns = dict[str, Any]


class SetPoints(NamedTuple):
    et: str
    column: str
    values: pd.Series  # by element


def clear_results(net: pandapowerNet) -> None:
    for et in TABLES:
        store(net, et, {})
    net.pop("res_cost", None)
    net["OPF_converged"] = False


def store(net: pandapowerNet, et: str, columns: Columns) -> None:
    """The table keeps the columns that pandapower gives it, and those that we add."""
    names = list(net.get(f"_empty_res_{et}", net.get(f"res_{et}", ())))
    added = ("lam_p", "lam_q", "curtailed_mw", *OWN_COLUMNS.get(et, ()))
    names += [name for name in columns if name in added and name not in names]
    if len(net[et]) or len(net.get(f"res_{et}", ())):
        values = np.array([columns.get(name, np.full(len(net[et]), np.nan)) for name in names], dtype=float)
        net[f"res_{et}"] = pd.DataFrame(values.T, index=net[et].index, columns=names)


def write_results(net: pandapowerNet, drawn: Circuit, problem: Problem, point: OperatingPoint, loading: Floats) -> None:
    """`drawn` is the circuit as the net draws it, and `loading` holds the share of the rating at each branch end."""
    circuit, mva = problem.circuit, problem.circuit.base_mva
    voltage, at_bus = np.where(problem.live, point.voltage, np.nan), circuit.node_of_bus
    tables = _branches(net, drawn, problem, point, voltage, loading)
    total = _units(net, drawn, problem, point, voltage, tables)
    prices = np.where(problem.live[:, None], point.prices / mva, np.nan)[at_bus]
    tables["bus"] = _polar(voltage[at_bus]) | _power(total) | {"lam_p": prices[:, 0], "lam_q": prices[:, 1]}
    tables["switch"] = _switches(net, tables)
    if has_devices(net):
        tables |= device_tables(net, problem, point)
    for et in TABLES:
        store(net, et, tables.get(et, {}))
    net["res_cost"], net["OPF_converged"] = point.objective, True


def _polar(voltage: Complexes, end: str = "") -> Columns:
    return {f"vm{end}_pu": np.abs(voltage), f"va{end}_degree": np.degrees(np.angle(voltage))}


def _power(power: Complexes, end: str = "") -> Columns:
    return {f"p{end}_mw": power.real, f"q{end}_mvar": power.imag}


def _branches(
    net: pandapowerNet, drawn: Circuit, problem: Problem, point: OperatingPoint, voltage: Complexes, loading: Floats
) -> dict[str, Columns]:
    circuit, branches, tables = problem.circuit, problem.circuit.branches, {}
    nodes = np.column_stack([branches.from_node, branches.to_node])
    vm, charging = np.abs(point.voltage)[nodes], (branches.y - drawn.branches.y)[:, [0, 3]]
    flows = (point.flows - charging.conj() * vm**2) * circuit.base_mva
    i_ka = np.abs(flows) / (np.sqrt(3) * circuit.nodes.vn_kv[nodes] * np.where(vm > 0, vm, 1))
    at_ends = np.where(branches.closed | ~branches.closed.any(axis=1, keepdims=True), voltage[nodes], np.nan)
    for et in ENDS:
        if not len(mine := np.flatnonzero(branches.et == et)):
            continue
        rows, columns = mine.reshape(len(ENDS[et]), -1), dict[str, Any]()  # winding by winding
        outer = [(at, side, name) for at, ends in zip(rows, ENDS[et], strict=True) for side, name in enumerate(ends)]
        for at, side, name in outer:
            end = "_internal" if name is None else "_" + {"bus": "from", "element": "to"}.get(name, name[:-4])
            columns |= _polar(at_ends[at, side], end) | _power(flows[at, side], end) | {f"i{end}_ka": i_ka[at, side]}
        loss = np.sum([flows[at, side] for at, side, name in outer if name], axis=0)
        columns |= _power(loss, "l") | {"i_ka": i_ka[rows[0]].max(axis=1), "row": branches.row[rows[0]]}
        tables[et] = columns | {"loading_percent": 100 * loading[rows].max(axis=(0, 2))}
    return tables


def _units(
    net: pandapowerNet,
    drawn: Circuit,
    problem: Problem,
    point: OperatingPoint,
    voltage: Complexes,
    tables: dict[str, Columns],
) -> Complexes:
    """Adds the tables of the units, and returns what each bus draws."""
    units, mva, total = problem.circuit.units, problem.circuit.base_mva, np.zeros(len(net.bus), dtype=complex)
    vm = np.abs(point.voltage)[units.node]
    demand = (point.demand[:, 0] + 1j * point.demand[:, 1] + drawn.units.shunt.conj() * vm**2) * mva
    for et in READERS:
        if et == "trafo3w" or not len(mine := np.flatnonzero((units.et == et) & (units.side == 0))):
            continue
        power, at_node = demand[mine], voltage[units.node[mine]]
        if et == "dcline":
            far = np.flatnonzero((units.et == et) & (units.side == 1))
            tables[et] = _power(power, "_from") | _power(demand[far], "_to") | _power(power + demand[far], "l")
            tables[et] |= _polar(at_node, "_from") | _polar(voltage[units.node[far]], "_to")
            continue
        if et == "load" and problem.circuit.nodes.zip_shares.any():
            power = _with_own_zip_shares(net.load, power, vm[mine])
        if et == "gen":
            at_node = np.where(units.active[mine], at_node, 0)
        if et == "xward":
            power = power + tables[et]["p_from_mw"] + 1j * tables[et]["q_from_mvar"]
        tables[et] = tables.get(et, {}) | _power(0 - power if et in GENERATORS else power) | _polar(at_node)
        if et in der.CURTAILED and (offers := np.isfinite(der.curtailment_price(net[et]))).any():
            tables[et]["curtailed_mw"] = offers * np.abs(units.demand.real[mine] - point.demand[mine, 0]) * mva
        np.add.at(total, net.bus.index.get_indexer(net[et].bus), power)
    return total


def _with_own_zip_shares(load: pd.DataFrame, power: Complexes, vm: Floats) -> Complexes:
    """As `runpp` reports them, although it solves with the mean shares of each bus."""
    p, q = (
        1
        + (column(load, f"const_i_{x}_percent", 0) * (vm - 1) + column(load, f"const_z_{x}_percent", 0) * (vm**2 - 1))
        / 100
        for x in "pq"
    )
    return np.asarray(power.real * p + 1j * power.imag * q, dtype=complex)


def _switches(net: pandapowerNet, tables: dict[str, Columns]) -> Columns:
    """A switch at a branch carries that end's current. The flow through one that fuses two buses is not known."""
    switch = net.switch
    if not len(switch):
        return {}
    columns = {
        name: np.full(len(switch), np.nan) for name in ("i_ka", "p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar")
    }
    for name in columns if "switch" in tables else ():
        columns[name][tables["switch"]["row"]] = tables["switch"][name]
    for code, et in SWITCHED.items():
        mine = np.flatnonzero(switch.et.to_numpy() == code)
        for bus in (name for ends in ENDS.get(et, ()) for name in ends if name and len(mine)):
            rows = net[et].index.get_indexer(switch.element.to_numpy()[mine])
            here = net[et][bus].to_numpy()[rows] == switch.bus.to_numpy()[mine]
            columns["i_ka"][mine[here]] = tables[et][f"i_{bus[:-4]}_ka"][rows[here]]
    columns["i_ka"][~switch.closed.to_numpy(bool)] = 0
    return columns | {"loading_percent": 100 * columns["i_ka"] / column(switch, "in_ka")}


def set_points(net: pandapowerNet, problem: Problem, point: OperatingPoint) -> Iterator[SetPoints]:
    """The cells with which `runpp` arrives at the point."""
    circuit, units = problem.circuit, problem.circuit.units
    demand, vm = point.demand * circuit.base_mva, np.abs(point.voltage)[units.node]
    for et, sign in SIGN.items():
        mine = np.flatnonzero((units.et == et) & (units.side == 0) & units.active)
        if et != "dcline" and len(mine):
            mine = mine[controllable(net[et], et)[units.row[mine]]]
        if not len(mine):
            continue
        p_mw, q_mvar = sign * demand[mine].T
        cells: Columns = {"vm_pu": vm[mine]} if et in ("ext_grid", "gen") else {"q_mvar": q_mvar}
        if et == "dcline":
            far = mine + len(net.dcline)
            # It is counted at the end that sends, and its sign must survive when nothing is sent.
            reverse = np.isnan(column(net.dcline, "min_p_mw")) & (numbers(net.dcline.p_mw) <= 0)
            reverse = np.where(reverse[units.row[mine]], demand[far, 0] > -IDLE_MW, p_mw < -IDLE_MW)
            p_mw = np.where(reverse, -np.maximum(demand[far, 0], IDLE_MW), np.maximum(p_mw, IDLE_MW))
            vm_to_pu = np.where(vm[far] > 0, vm[far], numbers(net.dcline.vm_to_pu)[units.row[far]])
            cells = {"p_mw": p_mw, "vm_from_pu": vm[mine], "vm_to_pu": vm_to_pu}
        elif et != "ext_grid":
            cells |= {"p_mw": p_mw, "scaling": 1.0}
        yield from (SetPoints(et, name, pd.Series(v, net[et].index[units.row[mine]])) for name, v in cells.items())
    if has_devices(net):
        yield from map(SetPoints._make, device_set_points(net, device_tables(net, problem, point)))
    if (adrift := problem.live & ~circuit.supplied()).any():
        gens = np.flatnonzero((units.et == "gen") & units.active & adrift[units.node])
        first = gens[np.unique(circuit.islands()[units.node[gens]], return_index=True)[1]]
        yield SetPoints("gen", "slack", pd.Series(True, net.gen.index[units.row[first]]))


def write_set_points(net: pandapowerNet, points: Iterable[SetPoints]) -> None:
    """Into the element tables. The net stays as it was if it lacks an element."""
    points, findings = list(points), Findings()
    for et in dict.fromkeys(cells.et for cells in points):
        wanted = pd.Index(np.concatenate([cells.values.index for cells in points if cells.et == et]))
        missing = wanted.difference(net[et].index)
        findings.add_rows(f"net.{et}", missing, None, "there is no such element", "Pass the net that was solved")
    findings.raise_any()
    for et, name, values in points:
        set_cells(net[et], name, net[et].index.get_indexer(values.index), values.to_numpy())
