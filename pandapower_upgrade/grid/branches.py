"""Branches with their switches and ratings, as `runpp` sees them."""

from __future__ import annotations

import numpy as np
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Bools, Complexes, Floats, Ints
from pandapower_upgrade.grid.circuit import Branches
from pandapower_upgrade.grid.converter import Converter, RawBranches
from pandapower_upgrade.grid.monitors import Monitors, power_rating_mva
from pandapower_upgrade.tables import elements
from pandapower_upgrade.tables.elements import RATED, SWITCHED
from pandapower_upgrade.tables.schema import column, numbers

# The bus column of each end, winding by winding. None is a node inside the element.
ENDS: dict[str, list[tuple[str | None, str | None]]] = {
    "line": [("from_bus", "to_bus")],
    "trafo": [("hv_bus", "lv_bus")],
    "trafo3w": [("hv_bus", None), (None, "mv_bus"), (None, "lv_bus")],
    "impedance": [("from_bus", "to_bus")],
    "xward": [("bus", None)],
    "switch": [("bus", "element")],
}
SWITCH_CODE = {et: code for code, et in SWITCHED.items()}


def read_branches(
    net: pandapowerNet, converter: Converter, monitors: Monitors, raw: RawBranches | None = None
) -> Branches:
    """`raw` saves the conversion, if it is known for a net that differs only in its switches."""
    raw = converter.branches(net) if raw is None else raw
    count = len(raw.row)
    closed, rating = np.zeros((count, 2), dtype=bool), np.full((count, 2), np.inf)
    by_power, max_loading, monitor = np.zeros(count, dtype=bool), np.ones(count), np.full(count, -1)
    angle_limits, circuits = np.tile([-np.inf, np.inf], (count, 1)), np.ones(count)
    for et in dict.fromkeys(raw.et):
        for winding, ends in enumerate(ENDS[et]):
            mine = (raw.et == et) & (raw.winding == winding)
            rows = raw.row[mine]
            closed[mine] = _closed(net, et, rows, ends)
            if et in RATED:
                by_power[mine] = power = et != "line" and net._options["trafo_loading"] == "power"
                rating[mine] = _rating(net, et, ends, converter.vn_kv[raw.ends[mine]], power)
                max_loading[mine] = elements.max_loading(net[et])
                monitor[mine] = monitors.first[et] + rows
            if et in ("line", "trafo"):
                circuits[mine] = numbers(net[et].parallel)
                angles = [column(net[et], "min_angle_degree", -np.inf), column(net[et], "max_angle_degree", np.inf)]
                angle_limits[mine] = np.radians(angles).T
                given = np.isfinite(mva := power_rating_mva(net[et]))
                rating[mine], by_power[mine] = (
                    np.where(given[:, None], mva[:, None] / net.sn_mva, rating[mine]),
                    power | given,
                )
    y = without_open_ends(raw.y, closed, raw.et == "switch")
    from_node, to_node = raw.ends.T.copy()
    return Branches(
        raw.et, raw.row, from_node, to_node, y, closed, rating, by_power, max_loading, monitor, angle_limits, circuits
    )


def bus_in_service(net: pandapowerNet, buses: Ints) -> Bools:
    return net.bus.in_service.to_numpy(bool)[net.bus.index.get_indexer(buses)]


def _closed(net: pandapowerNet, et: str, rows: Ints, ends: tuple[str | None, str | None]) -> Bools:
    frame = net[et]
    live = frame["closed" if et == "switch" else "in_service"].to_numpy(bool)[rows]
    is_open = ~net.switch.closed.to_numpy(bool) & (net.switch.et.to_numpy() == SWITCH_CODE.get(et))
    opened = set(zip(net.switch.element.to_numpy()[is_open], net.switch.bus.to_numpy()[is_open], strict=True))
    index = frame.index.to_numpy()[rows]
    suspects = np.flatnonzero(np.isin(index, [element for element, _ in opened]))
    closed = np.ones((len(rows), 2), dtype=bool)
    for side, name in enumerate(ends):
        if name is None:
            continue
        buses = frame[name].to_numpy()[rows]
        closed[suspects, side] = [(index[k], buses[k]) not in opened for k in suspects]
        if net._options["neglect_open_switch_branches"]:
            live &= closed[:, side]
        if et == "line":  # a line to a bus out of service still draws its charging current
            closed[:, side] &= bus_in_service(net, buses)
        else:
            live &= bus_in_service(net, buses) | ~closed[:, side]
    return closed & live[:, None]


def _rating(net: pandapowerNet, et: str, ends: tuple[str | None, str | None], vn_kv: Floats, power: bool) -> Floats:
    frame, rating_mva = net[et], np.full(vn_kv.shape, np.inf)
    units = 1 if et == "trafo3w" else numbers(frame.df) * numbers(frame.parallel)
    for side, name in enumerate(ends):
        if name is None:
            continue
        if et == "line":
            rating_mva[:, side] = column(frame, "max_i_ka", np.inf) * units * np.sqrt(3) * vn_kv[:, side]
        else:
            level = name.removesuffix("_bus")
            rating_mva[:, side] = numbers(frame["sn_mva" if et == "trafo" else f"sn_{level}_mva"]) * units
            if not power:
                rating_mva[:, side] *= vn_kv[:, side] / numbers(frame[f"vn_{level}_kv"])
    return rating_mva / net.sn_mva


def without_open_ends(whole: Complexes, closed: Bools, draws_nothing: Bools) -> Complexes:
    """A branch that is open at one end is a shunt at the other."""
    y = np.where(closed[:, :1] & closed[:, 1:], whole, 0)
    for side, (own, other) in enumerate([(0, 3), (3, 0)]):
        stub = closed[:, side] & ~closed[:, 1 - side] & ~draws_nothing
        y[stub, own] = whole[stub, own] - whole[stub, 1] * whole[stub, 2] / whole[stub, other]
    return y
