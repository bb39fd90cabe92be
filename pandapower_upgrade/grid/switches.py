"""The switches that an operator may use after an outage, in every state that options can give them."""

from __future__ import annotations

from typing import NamedTuple

import networkx as nx
import numpy as np
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Bools, Complexes, Ints
from pandapower_upgrade.grid.branches import ENDS, SWITCH_CODE, without_open_ends
from pandapower_upgrade.grid.circuit import Branches
from pandapower_upgrade.grid.states import States
from pandapower_upgrade.tables.elements import SWITCHED
from pandapower_upgrade.tables.options import Options
from pandapower_upgrade.tables.schema import column

NOWHERE = -1  # in place of a piece: a switch that fuses its buses
_NO_CONNECTION = ("controller", "load", "sgen", "storage", "shunt", "motor", "ward")


class Switches(NamedTuple):
    """By position in `net.switch`. A switch has one state for each state of its branch."""

    piece: Ints
    side: Ints
    closed: Bools  # (the piece's n-th state, switches)
    operable: Bools
    y: Complexes  # by branch state, with all its switches closed
    usable: Bools  # by branch state: it joins its nodes if all its switches are closed
    open_count: Ints  # (branch states, 2): the open switches at each end
    drops_stubs: bool  # a branch that is open at one end draws no current

    def operate(self, branches: Branches, states: Ints, opened: Ints) -> tuple[Bools, Complexes]:
        """`closed` and `y` of these usable states, with that many more switches open at each end."""
        closed = self.open_count[states] + opened == 0
        whole = self.drops_stubs | (branches.et[states] == "switch")
        closed &= ~whole[:, None] | closed.all(axis=1, keepdims=True)
        return closed, without_open_ends(self.y[states], closed, whole)


def operable(net: pandapowerNet) -> Bools:
    return column(net.switch, "operable", 1) != 0


def rewiring(options: Options) -> Bools:
    """The options that may change what is connected, what can be switched, or where the sources are."""
    names, found = {"in_service", "closed", "operable", "slack"}, np.zeros(len(options), dtype=bool)
    found[[e.option for e in options.edits if e.et not in _NO_CONNECTION and not names.isdisjoint(e.values)]] = True
    return found


def kept_apart(net: pandapowerNet, options: Options, most_closed: int) -> Bools:
    """The bus-bus switches that must not fuse their buses, since the operator may close or open them."""
    usable, closed = operable(net) & (net.switch.et.to_numpy() == "b"), net.switch.closed.to_numpy(bool)
    if most_closed < 2 or not (usable & closed).any():
        return usable & ~closed
    return usable & ~(closed & _on_lasting_loop(net, options))


def _on_lasting_loop(net: pandapowerNet, options: Options) -> Bools:
    """Opening such a bus-bus switch splits no dark part. Fused, the coupler of two transformers leaves a tree."""
    switch, marked = net.switch, rewiring(options)
    edited = {(edit.et, edit.row) for edit in options.edits if marked[edit.option]}
    lasting = switch.closed.to_numpy(bool) & [("switch", row) not in edited for row in range(len(switch))]
    fragile = set(zip(switch.et[~lasting], switch.element[~lasting], strict=True))
    graph = nx.MultiGraph()
    for et in ("line", "trafo"):
        frame = net[et]
        rows = zip(frame.index, frame.in_service, *(frame[name] for name in ENDS[et][0]), strict=True)
        for row, (index, in_service, *ends) in enumerate(rows):
            if in_service and (et, row) not in edited and (SWITCH_CODE[et], index) not in fragile:
                graph.add_edge(*ends)
    couplers = np.flatnonzero(lasting & (switch.et.to_numpy() == "b"))
    pairs = list(zip(switch.bus.to_numpy()[couplers], switch.element.to_numpy()[couplers], strict=True))
    graph.add_edges_from(pairs)
    graph.remove_nodes_from(net.bus.index[~net.bus.in_service.to_numpy(bool)])
    bridges, found = set(map(frozenset, nx.bridges(graph))), np.zeros(len(switch), dtype=bool)
    found[couplers] = [frozenset(pair) not in bridges for pair in pairs]
    return found


def read_switches(nets: list[pandapowerNet], whole: Branches, states: States) -> Switches:
    """The n-th net has each branch in its n-th state. `whole` holds all states, with every switch closed."""
    net, first = nets[0], states.start[:-1]
    piece, side = _places(net, whole.et[first], whole.row[first])
    closed = np.array([own.switch.closed.to_numpy(bool) for own in nets])
    number, switch = np.nonzero(~closed & (piece != NOWHERE))
    exists = number < np.diff(states.start)[piece[switch]]
    open_count = np.zeros((len(states), 2), dtype=np.int64)
    np.add.at(open_count, ((first[piece[switch]] + number)[exists], side[switch][exists]), 1)
    can_move, drops = np.array([operable(own) for own in nets]), bool(net._options["neglect_open_switch_branches"])
    return Switches(piece, side, closed, can_move, whole.y, whole.joins, open_count, drops)


def _places(net: pandapowerNet, et_of_piece: np.ndarray, row_of_piece: Ints) -> tuple[Ints, Ints]:
    kinds, buses, elements = (net.switch[name].to_numpy() for name in ("et", "bus", "element"))
    piece, side = np.full(len(kinds), NOWHERE), np.zeros(len(kinds), dtype=np.int64)
    piece[row_of_piece[et_of_piece == "switch"]] = np.flatnonzero(et_of_piece == "switch")
    for code, et in SWITCHED.items():
        if et == "bus" or not len(own := np.flatnonzero(kinds == code)):
            continue
        rows, first = net[et].index.get_indexer(elements[own]), np.argmax(et_of_piece == et)
        for winding, ends in enumerate(ENDS[et]):
            for end, name in enumerate(ends):
                if name is not None:
                    here = net[et][name].to_numpy()[rows] == buses[own]
                    piece[own[here]], side[own[here]] = first + winding * len(net[et]) + rows[here], end
    return piece, side
