"""DC buses, lines and loads. A DC grid has no angles, so the branch-flow equations are exact on meshes too."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from pandapower import LoadflowNotConverged, pandapowerNet
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from pandapower_upgrade.arrays import Bools, Floats, Ints, take
from pandapower_upgrade.grid.devices.algebra import Affine, Statement
from pandapower_upgrade.tables.elements import max_loading, voltage_limits
from pandapower_upgrade.tables.schema import column, numbers

NEWTON_STEPS = 20


class DcLines(NamedTuple):
    row: Ints
    ends: Ints  # (n, 2): positions in net.bus_dc
    closed: Bools
    r: Floats
    rating: Floats  # at 100 % loading, or inf
    by_power: Bools  # the rating is a power at either end, not a current
    max_loading: Floats


def dc_bus_of(net: pandapowerNet, et: str, name: str = "bus_dc") -> Ints:
    return net.bus_dc.index.get_indexer(net[et][name])


def connected(net: pandapowerNet, et: str, name: str = "bus_dc") -> Bools:
    """In service, at a DC bus that is too."""
    return net[et].in_service.to_numpy(bool) & net.bus_dc.in_service.to_numpy(bool)[dc_bus_of(net, et, name)]


def read_dc_lines(net: pandapowerNet) -> DcLines:
    line, names = net.line_dc, ("from_bus_dc", "to_bus_dc")
    ends = np.column_stack([dc_bus_of(net, "line_dc", name) for name in names])
    kv, parallel, mw = numbers(net.bus_dc.vn_kv)[ends[:, 0]], numbers(line.parallel), column(line, "max_p_mw")
    rating_mw = np.where(np.isnan(mw), column(line, "max_i_ka", np.inf) * kv, mw) * parallel * numbers(line.df)
    r = numbers(line.r_ohm_per_km) * numbers(line.length_km) / parallel * net.sn_mva / kv**2
    closed = connected(net, "line_dc", names[0]) & connected(net, "line_dc", names[1])
    return DcLines(np.arange(len(line)), ends, closed, r, rating_mw / net.sn_mva, ~np.isnan(mw), max_loading(line))


def components(size: int, ends: Ints) -> Ints:
    graph = sparse.csr_matrix((np.ones(len(ends)), (ends[:, 0], ends[:, 1])), shape=(size, size))
    return connected_components(graph, directed=False)[1]


def dc_grids(net: pandapowerNet) -> Ints:
    """A label for each DC bus; connected ones share one."""
    lines = read_dc_lines(net)
    return components(len(net.bus_dc), lines.ends[lines.closed])


def dc_demand(net: pandapowerNet) -> Floats:
    """By DC bus."""
    load = net.load_dc
    p_mw = numbers(load.p_dc_mw) * column(load, "scaling", 1) * connected(net, "load_dc")
    return np.bincount(dc_bus_of(net, "load_dc"), p_mw, len(net.bus_dc)) / net.sn_mva


def solve_dc(net: pandapowerNet, held: Ints, vm_pu: Floats, buses: Ints, drawn: Floats) -> tuple[Floats, Floats]:
    """Newton's method, with the voltage of some buses held, and converters that draw from `buses`.

    Returns the voltages, NaN on a dead grid, and what is left over at each bus for those that hold it.
    """
    lines, grids, size = read_dc_lines(net), dc_grids(net), len(net.bus_dc)
    demand, live = dc_demand(net) + np.bincount(buses, drawn, size), np.isin(grids, grids[held])
    level, vm = np.ones(size), np.ones(size)
    level[grids[held]] = vm_pu
    vm[:], vm[held] = level[grids], vm_pu
    if not live[buses].all() or demand[~live].any() or not np.array_equal(vm[held], vm_pu):
        raise LoadflowNotConverged("A DC grid has no converter that holds its voltage, or two disagree.")
    sides = sparse.eye(size, format="csr") if size else sparse.csr_matrix((0, 0))
    incidence = sides[lines.ends[:, 0]] - sides[lines.ends[:, 1]]
    matrix, free = incidence.T @ incidence.multiply((lines.closed / lines.r)[:, None]), live.copy()
    free[held], step = False, np.zeros(0)
    for _ in range(NEWTON_STEPS):
        if free.any():  # on the balance of currents
            jacobian = sparse.csr_matrix(matrix - sparse.diags(demand / vm**2))[free][:, free]
            vm[free] -= (step := spsolve(jacobian.tocsc(), (matrix @ vm + demand / vm)[free]))
        if (np.abs(step) < 1e-10).all():
            return np.where(live, vm, np.nan), -vm * (matrix @ vm) - demand
    raise LoadflowNotConverged("The power flow of a DC grid does not converge.")


class DcGrid:
    """The DC grids that reach the buses `fed`. Those with a load are stated too, so that it cannot be dropped."""

    def __init__(self, statement: Statement, net: pandapowerNet, fed: Ints) -> None:
        grids, lines, self._statement, self._demand = dc_grids(net), read_dc_lines(net), statement, dc_demand(net)
        self.live = np.isin(grids, grids[np.append(fed, np.flatnonzero(self._demand))])
        self.lines = lines = take(lines, lines.closed & self.live[lines.ends[:, 0]])
        low, high = voltage_limits(net.bus_dc)
        self.w = statement.variable(low[self.live] ** 2, high[self.live] ** 2).summed(
            np.flatnonzero(self.live), len(low)
        )

        tail, head = lines.ends.T
        limit = lines.rating * lines.max_loading
        driven = (np.maximum(high[tail] - low[head], high[head] - low[tail]) + 1e-3) / lines.r
        with np.errstate(divide="ignore"):
            most = np.minimum(np.where(lines.by_power, limit / low[tail], limit), driven)
        self.p_from = statement.variable(-1.01 * most * high[tail], 1.01 * most * high[tail], most)
        self.squared_current = squared = statement.variable(-(most**2), most**2, most**2)
        self.p_to = lines.r * squared - self.p_from
        statement.product(self.w[tail], squared / most**2, self.p_from / most, 0.0, exact=True, loss=lines.r * most**2)
        drop = self.w[tail] - self.w[head] - 2 * lines.r * self.p_from + lines.r**2 * squared
        statement.zero(drop / np.clip(lines.r * most, 1e-3, 1))
        for power in (self.p_from, self.p_to):  # the end that sends carries more
            statement.nonnegative(1 - power[lines.by_power] / limit[lines.by_power])

    def balance(self, buses: Ints, drawn: Affine, scale: float) -> None:
        """With converters that draw this from these buses."""
        size, (tail, head) = len(self.live), self.lines.ends.T
        total = drawn.summed(buses, size) + self.p_from.summed(tail, size) + self.p_to.summed(head, size)
        self._statement.zero((total + self._demand)[self.live] / scale)
