"""The way from the infeed to each bus, and the feeders on which a voltage limit breaks."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from pandapower_upgrade.arrays import Ints
from pandapower_upgrade.grid.circuit import SLACK
from pandapower_upgrade.report.survey import GridState, Survey
from pandapower_upgrade.tables.schema import numbers

NO_LENGTH_KM = 1e-9  # a sparse graph takes 0 for no edge
BUSBAR_KM = 1e-6


class Ways:
    """The shortest ways along the lines in one state. With `by_level`, they start anew behind each transformer."""

    def __init__(self, survey: Survey, state: GridState, *, by_level: bool = True) -> None:
        circuit = survey.study.intact[0 if survey.study.schedule is None else -1].circuit(state.selected)
        branches, units, kv = circuit.branches, circuit.units, circuit.nodes.vn_kv
        length = np.full(len(branches.row), NO_LENGTH_KM)
        length[branches.et == "line"] = numbers(survey.net.line.length_km)[branches.row[branches.et == "line"]]
        order = np.flatnonzero(branches.joins)[np.argsort(length[branches.joins])]
        ends = np.sort(np.stack([branches.from_node, branches.to_node], axis=1)[order], axis=1)
        ends, shortest = np.unique(ends, axis=0, return_index=True)
        graph = sparse.csr_matrix((length[order][shortest], tuple(ends.T)), shape=(circuit.size, circuit.size))
        sources = units.node[units.active & (units.role == SLACK)]
        total, self._above, _ = dijkstra(graph, False, sources, True, min_only=True)
        km, head = np.where(np.isfinite(total), 0.0, np.nan), np.full(circuit.size, -1)
        for node in np.argsort(total, kind="stable").tolist():
            if (above := self._above[node]) < 0 or (by_level and kv[above] != kv[node]):
                self._above[node] = -1
                continue
            km[node] = km[above] + total[node] - total[above]
            head[node] = node if head[above] < 0 and km[node] > BUSBAR_KM else head[above]
        self._node, self._bus = circuit.node_of_bus, np.full(circuit.size, -1)
        self._bus[self._node] = np.arange(len(self._node))
        self.km = km[self._node]  # by bus
        self.feeder = head[self._node]  # a number that the buses of a feeder share; -1 at a busbar
        self.pairs = (pairs := self._bus[ends])[(pairs >= 0).all(axis=1)]  # of buses that a branch joins

    def to(self, bus: int) -> Ints:
        """The buses from the busbar to this one."""
        way, node = [bus], self._node[bus]
        while (node := self._above[node]) >= 0:
            way.append(self._bus[node])
        return np.array([bus for bus in way[::-1] if bus >= 0])


class Critical(NamedTuple):
    """The bus of a feeder that is furthest beyond a voltage limit."""

    margin: float  # p.u.
    side: str  # upper or lower
    bus: int
    state: GridState


def critical_buses(ways: dict[GridState, Ways]) -> list[Critical]:
    """The worst first. If all voltages hold, the bus that comes nearest to a limit."""
    found: dict[tuple[str, int], Critical] = {}
    first, *_ = ways.values()
    for state, mine in ways.items():
        # The feeders are those of the first state. One that a plan connects later gets a number of its own.
        feeder = np.where(first.feeder >= 0, first.feeder, -2 - mine.feeder)
        for side in ("lower", "upper"):
            margin = getattr(state, side).margin
            for bus in np.flatnonzero((mine.feeder >= 0) & np.isfinite(margin[: len(feeder)])).tolist():
                if (key := (side, feeder[bus])) not in found or margin[bus] < found[key].margin:
                    found[key] = Critical(margin[bus], side, bus, state)
    ranked = sorted(found.values(), key=lambda critical: critical.margin)
    return [one for one in ranked if getattr(one.state, one.side).broken[one.bus]] or ranked[:1]
