"""Converters, STATCOMs and SVCs in an optimal power flow. Each is a unit, whose P and Q an extension ties down."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Bools, Floats, Ints, take
from pandapower_upgrade.grid.circuit import HIGHEST_VM_PU, SLACK, TOLERANCE, VOLTAGE, Circuit
from pandapower_upgrade.grid.devices import svc
from pandapower_upgrade.grid.devices.algebra import Affine, Statement
from pandapower_upgrade.grid.devices.dc_grid import DcGrid, components, dc_bus_of, dc_demand, dc_grids, read_dc_lines
from pandapower_upgrade.grid.devices.station import Stated, ValveState, read_stations, state_stations
from pandapower_upgrade.grid.problem import Problem
from pandapower_upgrade.tables.elements import DEVICES
from pandapower_upgrade.tables.schema import column, numbers

NAME = "devices"
ROOM = 1 + 100 * TOLERANCE  # on limits that merely follow from the ratings


def is_device(circuit: Circuit) -> Bools:
    return np.isin(circuit.units.et, DEVICES)


def supplied_by_ac(circuit: Circuit) -> Bools:
    """The nodes with a path to a slack that is no converter."""
    units, islands = circuit.units, circuit.islands()
    return np.isin(islands, islands[units.node[units.active & (units.role == SLACK) & ~is_device(circuit)]])


def fed_over_dc(net: pandapowerNet, circuit: Circuit, live: Bools, all_lines: bool) -> Bools:
    """The live nodes, and the islands that DC grids join to them. `all_lines` counts those out of service too."""
    units = circuit.units
    if not (mine := units.active & (units.et == "vsc")).any():
        return live
    grids = components(len(net.bus_dc), read_dc_lines(net).ends) if all_lines else dc_grids(net)
    islands, size = circuit.islands(), circuit.size
    ties = np.column_stack([islands[units.node[mine]], size + grids[dc_bus_of(net, "vsc")[units.row[mine]]]])
    system = components(size + len(grids), ties)[islands]
    return np.isin(system, system[live])


def _reach(net: pandapowerNet, et: str, rows: Ints, vm: Floats) -> tuple[Floats, Floats]:
    """(units, 2): the least and the most P and Q at any voltage up to `vm`."""
    if et == "svc":
        least, most = (np.outer(limit[rows] * vm**2, [0, ROOM]) for limit in svc.absorbed_range(net))
        return np.minimum(least, 0), np.maximum(most, 0)
    stations = take(read_stations(net, et), rows)
    most = np.outer(stations.max_grid_current * vm / stations.ratio, [ROOM, ROOM])
    return -most, most


def with_reach(problem: Problem, states: Iterable[tuple[pandapowerNet, Ints]]) -> Problem:
    """Frees each device within its rating. `states` pairs a net with the rows of units that it describes."""
    circuit, devices = problem.circuit, is_device(problem.circuit)
    units, lower, upper = circuit.units, problem.min_demand.copy(), problem.max_demand.copy()
    vm = np.minimum(circuit.nodes.max_vm, HIGHEST_VM_PU)[units.node]
    for net, described in states:
        for et in DEVICES:
            if len(mine := described[(units.et[described] == et) & units.active[described]]):
                lower[mine], upper[mine] = _reach(net, et, units.row[mine], vm[mine])
    units = units._replace(role=np.where(devices & (units.role != SLACK), VOLTAGE, units.role))  # no ZIP factor
    return problem._replace(
        circuit=circuit._replace(units=units),
        min_demand=lower,
        max_demand=upper,
        holds_vm=problem.holds_vm & ~devices,
        holds_va=problem.holds_va & ~devices,
    )


def _price(problem: Problem) -> float:
    """The size of the highest marginal cost of active power."""
    costs, limits = problem.costs, np.abs([problem.min_demand[:, 0], problem.max_demand[:, 0]])
    marginal = np.abs(costs.linear[:, 0]) + 2 * costs.quadratic[:, 0] * np.where(np.isfinite(limits), limits, 0).max(
        axis=0
    )
    return float(np.append(marginal, np.abs(costs.segments.slope)).max()) or 1.0


class Devices:
    """The exact equations. It keeps its expressions, so that a solution can be read."""

    def __init__(self, net: pandapowerNet, problem: Problem) -> None:
        units, self.statement, price = problem.circuit.units, Statement(NAME, problem.circuit), _price(problem)
        self.units = {et: np.flatnonzero(units.active & (units.et == et)) for et in DEVICES}
        self.rows = {et: units.row[mine] for et, mine in self.units.items()}
        w = {et: self.statement.squared_voltage(units.node[mine]) for et, mine in self.units.items()}
        buses = dc_bus_of(net, "vsc")[self.rows["vsc"]]
        self.dc = DcGrid(self.statement, net, buses)
        self.states: dict[str, ValveState] = {}
        for et, w_dc in (("vsc", self.dc.w[buses]), ("ssc", self._link_w(net, w["ssc"]))):
            stations, (p, q) = take(read_stations(net, et), self.rows[et]), self.statement.demand(self.units[et])
            self.states[et] = state = state_stations(Stated(stations, self.statement, price), w[et], p, q, w_dc)
            if et == "vsc":
                self.dc.balance(buses, state.p_dc, stations.scale.max(initial=0) or 1.0)
                continue
            self.statement.zero(state.p_dc / stations.scale)
            held = column(net.ssc, "controllable", 1)[self.rows[et]] == 0
            self.statement.zero(state.w[held] - numbers(net.ssc.vm_internal_pu)[self.rows[et]][held] ** 2)

        least, most = (limit[self.rows["svc"]] for limit in svc.absorbed_range(net))
        q, scale = self.statement.demand(self.units["svc"])[1], np.maximum(np.abs(least), np.abs(most))
        above, below = ((q - limit * w["svc"]) / np.where(scale > 0, scale, 1) for limit in (least, most))
        self.statement.zero(above[(least == most) & (scale > 0)])
        self.statement.nonnegative(above[least < most])
        self.statement.nonnegative(-1 * below[least < most])

    def _link_w(self, net: pandapowerNet, w: Affine) -> Affine:
        """The squared voltage of each STATCOM's DC link: a variable where it has a range."""
        low, high = read_stations(net, "ssc").link_limits[self.rows["ssc"]].T ** 2
        free = np.flatnonzero(low < high)
        return self.statement.variable(low[free], high[free]).summed(free, len(w)) + np.where(low < high, 0, low)


def has_devices(net: pandapowerNet) -> bool:
    return any(len(net[et]) for et in (*DEVICES, "load_dc"))


def with_devices(problem: Problem, net: pandapowerNet) -> Problem:
    if not has_devices(net):
        return problem
    problem = with_reach(problem, [(net, np.arange(len(problem.circuit.units.row)))])
    return problem._replace(extensions=problem.extensions + Devices(net, problem).statement.extension())


def with_passive_devices(problem: Problem, net: pandapowerNet, may_feed: bool) -> Problem:
    """What holds whichever devices and DC lines are built, and however they are run: they make no active power.

    `may_feed` says that an option could turn a DC load into a source.
    """
    units, statement = problem.circuit.units, Statement(f"passive {NAME}", problem.circuit)
    problem.min_demand[units.et == "ssc", 0] = 0
    mine = np.flatnonzero(units.active & (units.et == "vsc"))
    if len(mine) and not may_feed and (dc_demand(net) >= 0).all():
        grids = components(len(net.bus_dc), read_dc_lines(net).ends)[dc_bus_of(net, "vsc")[units.row[mine]]]
        group = np.unique(grids, return_inverse=True)[1]
        drawn = statement.demand(mine)[0].summed(group, group.max() + 1)
        statement.nonnegative(drawn / problem.max_demand[mine, 0].max() + TOLERANCE)
    return problem._replace(extensions=problem.extensions + statement.extension())
