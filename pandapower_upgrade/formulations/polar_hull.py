"""The base of the formulations that add voltage angles to the cone relaxation."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from pandapower_upgrade.arrays import Floats, Ints
from pandapower_upgrade.formulations.angles import incidence, nearest
from pandapower_upgrade.formulations.envelopes import ENVELOPE, Ranged
from pandapower_upgrade.formulations.soc import Soc, scaled
from pandapower_upgrade.grid.circuit import TOLERANCE
from pandapower_upgrade.solvers.model import pick

RIGHT_ANGLE = np.pi / 2
NARROWEST = 1e-3  # radians; an envelope over less than this would be too thin to solve


class WithAngles(Soc):
    def angle_ranges(self) -> tuple[Floats, Floats]:
        """For each pair, a proven range of tail minus head: from angle limits, and from the most current."""
        branches, lifting, rows = self.circuit.branches, self.lifting, self.lifting.plain
        own, mutual = branches.y[rows, 0], branches.y[rows, 1]
        # V_to differs from -own / mutual · V_from by the current over the mutual admittance.
        least = np.maximum(np.abs(own / mutual) * self.ranges.min_vm[lifting.ends[rows, 0]], 1e-9)
        sine = self.ranges.current[rows, 0] / np.abs(mutual) / least
        reach = np.where(sine < 1, np.maximum(np.arcsin(np.minimum(sine, 1)), NARROWEST), np.inf)
        centre = nearest(-np.angle(-own / mutual), self.angles.shift[rows])
        low = np.maximum(centre - reach, self.angles.limits[rows, 0] - TOLERANCE)
        high = np.minimum(centre + reach, self.angles.limits[rows, 1] + TOLERANCE)
        pair = np.searchsorted(lifting.key[self.pairs.row], lifting.key[rows])
        along, ranges = lifting.ends[rows, 0] == self.pairs.tail[pair], np.full((2, len(self.pairs.row)), np.inf)
        np.minimum.at(ranges[0], pair, np.where(along, -low, high))
        np.minimum.at(ranges[1], pair, np.where(along, high, -low))
        return -ranges[0], np.maximum(ranges[1], NARROWEST - ranges[0])

    def state_angles(self, pairs: Ints, centre: Floats, low: Floats, high: Floats) -> Ranged:
        """Tail minus head minus `centre` of these pairs, given the range of tail minus head."""
        size, nominal, held = self.circuit.size, self.angles.nominal, self.angles.held
        tail, head = self.pairs.tail[pairs], self.pairs.head[pairs]
        matrix = incidence(tail, head, size)
        idle = matrix @ nominal
        graph = sparse.csr_matrix((np.maximum(high - idle, idle - low), (tail, head)), shape=(size, size))
        labels, order = connected_components(graph, directed=False)[1], np.argsort(~held, kind="stable")
        roots = order[np.unique(labels[order], return_index=True)[1]]
        reach = dijkstra(graph, directed=False, indices=roots, min_only=True)
        deviation = self.model.variable("va", -reach, reach)
        self.model.zero("set va", pick(np.union1d(roots, np.flatnonzero(held)), size) @ deviation)
        across = matrix @ deviation + (idle - centre)
        self.model.nonnegative(ENVELOPE, across - (low - centre))
        self.model.nonnegative(ENVELOPE, (high - centre) - across)
        return Ranged(across, low - centre, high - centre)

    def turned_cross(self, pairs: Ints, centre: Floats) -> tuple[Any, Any]:
        """vm_tail · vm_head times the cosine, and times the sine, of tail minus head minus `centre`."""
        cross = scaled(np.exp(-1j * centre), self.pairs.cross[pairs])
        return self.of(cross.real), self.of(cross.imag)

    def end_magnitudes(self, pairs: Ints) -> tuple[Ranged, Ranged]:
        return self.vm.take(self.pairs.tail[pairs]), self.vm.take(self.pairs.head[pairs])
