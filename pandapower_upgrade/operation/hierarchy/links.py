"""Links to operators whose grids are not in the net: those who submit a bid, and the one that a bid is for."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandapower as pp
from pandapower import pandapowerNet

from pandapower_upgrade.errors import Findings, UnsupportedError, bad_argument
from pandapower_upgrade.grid.problem import Problem
from pandapower_upgrade.operation.areas.centres import OUTSIDE
from pandapower_upgrade.operation.areas.splitting import UNIT, W
from pandapower_upgrade.operation.hierarchy.bids import P_MW, Q_MVAR, VM2_PU, Bid, read_values


class Submitted(NamedTuple):
    name: str
    bid: Bid
    buses: list[Any]
    values: list[tuple[str, int]]
    sgens: list[int]  # that stand for its links, in a scratch net


def submit(net: pandapowerNet, bids: Any) -> list[Submitted]:
    """Adds a controllable sgen to the net for each link of each bid."""
    remedy = "Give {bus: bid}, or {(bus, bus, ...): bid} for a bid with several links"
    pairs = list(bids.items() if isinstance(bids, Mapping) else bids if isinstance(bids, list) else [bids])
    if not all(isinstance(pair, tuple) and len(pair) == 2 and isinstance(pair[1], Bid) for pair in pairs):
        raise bad_argument("bids", "is no dict of bids", remedy)
    submitted = list[Submitted]()
    for key, bid in pairs:
        name, buses = f"bid at {key}", list(key) if isinstance(key, tuple) else [key]
        name += f" ({len(submitted)})" * any(other.name == name for other in submitted)
        if len(buses) != len(bid.buses):
            raise bad_argument("bids", f"the {name} has {len(bid.buses)} link(s)", remedy)
        if missing := [bus for bus in buses if bus not in net.bus.index]:
            raise bad_argument("bids", f"net.bus has no bus {missing[0]!r}", remedy)
        sgens = [pp.create_sgen(net, bus, 0.0, controllable=True) for bus in buses]
        submitted.append(Submitted(name, bid, buses, read_values(bid, name), sgens))
    return submitted


def open_below(net: pandapowerNet, problem: Problem, submitted: list[Submitted], first: int) -> tuple[Problem, list]:
    """The problem with the bids' links free, and their boundary values. The bidders are numbered from `first`."""
    low, high, units, values = problem.min_demand.copy(), problem.max_demand.copy(), problem.circuit.units, []
    linear = problem.costs.linear.copy()
    for holder, (name, _, _, quantities, sgens) in enumerate(submitted, first):
        mine = np.flatnonzero(units.et == "sgen")[net.sgen.index.get_indexer(sgens)]
        if not units.active[mine].all():
            raise bad_argument("bids", f"the {name} is at a bus that is not supplied", "Submit it at another")
        if problem.circuit.nodes.zip_shares[units.node[mine]].any():
            findings = Findings()
            findings.add("argument bids", None, f"the {name} shares a bus with a ZIP load", "Give it a bus of its own")
            findings.raise_any(UnsupportedError)
        low[mine] = high[mine] = linear[mine] = 0
        for quantity, link in quantities:
            unit, part = mine[link], int(quantity == Q_MVAR)
            values.append((W if quantity == VM2_PU else UNIT, holder, units.node[unit], 2 * unit + part))
            if quantity != VM2_PU:
                low[unit, part], high[unit, part] = -np.inf, np.inf
    return problem._replace(min_demand=low, max_demand=high, costs=problem.costs._replace(linear=linear)), values


def open_above(problem: Problem) -> tuple[Problem, list]:
    """The problem in which each ext_grid is a link to a parent, and the boundary values."""
    units, costs = problem.circuit.units, problem.costs
    links = (units.et == "ext_grid") & units.active
    if not links.any() or len(set(units.node[links])) < links.sum():
        raise bad_argument("net", "it needs one ext_grid for each link to its parent", "Put one at each of those buses")
    if not (problem.min_demand < problem.max_demand)[links].all():
        raise bad_argument("net", "the limits of an ext_grid fix its P or Q", "Leave the links some room")
    kept = ~links[costs.segments.power // 2]
    costs = costs._replace(
        quadratic=costs.quadratic * ~links[:, None],
        linear=costs.linear * ~links[:, None],
        constant=costs.constant * ~links,
        segments=type(costs.segments)(*(column[kept] for column in costs.segments)),
    )
    values = [
        (W if quantity == VM2_PU else UNIT, OUTSIDE, units.node[unit], 2 * unit + (quantity == Q_MVAR))
        for unit in np.flatnonzero(links)
        for quantity in (P_MW, Q_MVAR, VM2_PU)
    ]
    return problem._replace(holds_vm=problem.holds_vm & ~links, costs=costs), values
