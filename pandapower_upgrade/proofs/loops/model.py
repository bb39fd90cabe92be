"""One case in currents and voltages, with a box on each.

The cone relaxation cannot see that flows around a loop split by impedance. In currents and voltages both of
Kirchhoff's laws are linear, and so is the hull of a branch's states. Only a node's current, conj(S / V), is not.
Around a reference, V = V₀·(1 + d), it is linear in d up to a rest of the order of d², which a box on d encloses.

Parallel branches count as one, which is described by its drop u = V_to − k·V_from, where k is its ratio at no load.
"""

from __future__ import annotations

import copy
from collections import defaultdict

import numpy as np
from scipy import sparse

from pandapower_upgrade.arrays import Complexes, Floats
from pandapower_upgrade.grid.circuit import FIXED_POWER, HIGHEST_VM_PU, LOWEST_VM_PU, SLACK, TOLERANCE
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.grid.variant import Variant
from pandapower_upgrade.proofs.corridors import Corridors

MAX_STATES = 2_500  # of the branches of all cases together; beyond that the master is too slow to help
ROUNDING = 1e-12
WAYS = (1, 1j)  # along a branch's reference drop, and across it


def find_corridors(study: Study, variant: Variant) -> Corridors | None:
    """None unless powers are fixed, no option changes them, and each node is supplied under every plan or none."""
    union, states = variant.union, variant.branch_states
    units, branches, first = union.units, union.branches, states.start[:-1]
    if len(units.row) > len(variant.unit_states.sites) or not 0 < len(states) <= MAX_STATES:
        return None
    always = np.logical_and.reduceat(branches.joins, first)[states.piece]
    least = union._replace(branches=branches._replace(closed=branches.closed & always[:, None]))
    groups = defaultdict(list)
    for branch, ends in enumerate(
        zip(branches.from_node[first].tolist(), branches.to_node[first].tolist(), strict=True)
    ):
        groups[frozenset(ends)].append(branch)
    if (
        not np.isin(units.role[units.active], (FIXED_POWER, SLACK)).all()
        or study.settings["distributed_slack"]
        or union.nodes.zip_shares.any()
        or ((branches.et == "switch") & ~always).any()
        or (least.supplied() != union.supplied()).any()
        or sum(np.diff(states.start)[group].prod(dtype=float) for group in groups.values()) > MAX_STATES
    ):
        return None
    return Corridors.of(variant, list(groups.values()), study.options)


def as_real(matrix: sparse.spmatrix) -> sparse.csr_matrix:
    """A complex matrix as one that acts on real parts stacked above imaginary parts."""
    return sparse.bmat([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]], format="csr")


def _turned(box: Floats, factor: np.ndarray) -> Floats:
    """A box around the points of each box times its factor."""
    centre, half = box.mean(axis=2), np.abs(np.diff(box)[..., 0]) / 2
    centre, (a, b) = (centre[0] + 1j * centre[1]) * factor, np.abs([factor.real, factor.imag])
    half = np.array([a * half[0] + b * half[1], b * half[0] + a * half[1]]) + ROUNDING
    return np.array([centre.real, centre.imag])[:, :, None] + half[:, :, None] * [-1, 1]


class Loops:
    """Boxes have the shape (real and imaginary part, items, lower and upper). Those on u are turned by `axis`."""

    def __init__(self, study: Study, case: int, corridors: Corridors, reference: Complexes) -> None:
        variant = study.variants[study.variant_of[case]]
        union, live, (self.states, self._state, members) = variant.union, variant.supplied, corridors
        branches, units, self.size, count = union.branches, union.units, union.size, len(self.states)
        self.first, self._first_member = self.states.start[:-1], np.searchsorted(self._state, np.arange(count))
        leader = members[self._first_member]
        self.f, self.t = branches.from_node[leader], branches.to_node[leader]
        ends = np.column_stack([self.f, self.t])
        self.at = [sparse.csr_matrix((np.ones(count), (node, np.arange(count))), (self.size, count)) for node in ends.T]
        self.v0 = np.where(live, reference, 1)
        vm = np.column_stack([union.nodes.min_vm - TOLERANCE, union.nodes.max_vm + TOLERANCE])
        self.vm = vm.clip(LOWEST_VM_PU, HIGHEST_VM_PU)
        y, limit = corridors.seen_from(variant, self.f[self.first])
        self._member_y = y * np.repeat(live[ends[self._state]], 2, axis=1)
        self._member_limit = limit / np.where(branches.by_power[members, None], self.vm[ends[self._state], 0], 1)
        self.y = corridors.total(self._member_y)
        self.joins = self.y[:, 1] != 0

        p, q = study.series.take(np.array([case]))[units.series.T[:2], 0]
        demand, self.shunt = np.zeros((2, self.size), dtype=complex)
        np.add.at(demand, units.node, units.demand.real * p + 1j * units.demand.imag * q)
        np.add.at(self.shunt, units.node, units.shunt)
        self.free = live & ~np.isin(np.arange(self.size), units.node[units.active & (units.role == SLACK)])
        self.current = np.conj(demand / self.v0) * self.free
        self.mirrored = as_real(sparse.diags(self.current)) @ sparse.diags(np.repeat([1.0, -1.0], self.size))  # I₀·conj

        lead = np.minimum.reduceat(np.where(self.joins, np.arange(count), count), self.first)[self.states.piece]
        self.tied, lead = lead < count, np.minimum(lead, count - 1)  # tied: some state of the branch joins its ends
        self.k = np.where(self.tied, -self.y[lead, 2] / np.where(self.tied, self.y[lead, 3], 1), 0)
        self.u0 = (self.v0[self.t] - self.k * self.v0[self.f]) * self.tied
        self.axis = np.exp(1j * np.angle(self.u0))
        # What each end draws at u = 0, per volt at the from end; for a branch that never joins, at its own end.
        self.leak = np.where(
            self.tied[:, None], self.y[:, [0, 2]] + self.y[:, [1, 3]] * self.k[:, None], self.y[:, [0, 3]]
        )
        self.leak_node = np.column_stack([self.f, np.where(self.tied, self.f, self.t)])

        widest = (1 + self.vm[:, 1] / np.abs(self.v0)) * self.free
        self.d = np.stack([np.outer(widest, [-1, 1])] * 2)
        self.u = np.tile([-1e3, 1e3], (2, count, 1))
        for _ in range(2):
            self._limit_by_paths()

    def copy(self) -> Loops:
        """With boxes of its own."""
        other = copy.copy(self)
        other.d, other.u = self.d.copy(), self.u.copy()
        return other

    def inherit(self, other: Loops) -> None:
        """Narrow the boxes to those of the same case around another reference."""
        shift = other.v0 / self.v0
        d = _turned(other.d, shift) + np.array([shift.real - 1, shift.imag])[:, :, None]
        for own, given in ((self.d, d * self.free[:, None]), (self.u, _turned(other.u, other.axis / self.axis))):
            own[..., 0], own[..., 1] = np.maximum(own[..., 0], given[..., 0]), np.minimum(own[..., 1], given[..., 1])

    def reach(self) -> Floats:
        """The most that |d| can be."""
        return np.hypot(*np.abs(self.d).max(axis=2))

    def drawn(self) -> sparse.csr_matrix:
        """Nodes × states: the current that a state draws for its turned drop."""
        return sum(
            at @ sparse.diags(self.y[:, k] * self.axis * self.tied) for at, k in zip(self.at, (1, 3), strict=True)
        )

    def across(self) -> sparse.csr_matrix:
        """Branches × nodes: what d adds to the turned drop."""
        to, start = (sparse.diags(v * self.tied / self.axis) for v in (self.v0[self.t], self.k * self.v0[self.f]))
        return (to @ self.at[1].T - start @ self.at[0].T).tocsr()[self.first]

    def support(self, way: complex) -> Floats:
        """The most that each state's turned drop can reach in this direction."""
        moved, direction = self.reach() * np.abs(self.v0), (self.axis * way).conj()
        most = (direction * self.u0).real + moved[self.t] + np.abs(self.k) * moved[self.f]
        most = np.minimum(most, (way.real * self.u[0]).max(axis=1) + (way.imag * self.u[1]).max(axis=1))
        state, y = self._state, self._member_y
        for end in range(2):
            gain = np.where(joins := y[:, 2 * end + 1] != 0, y[:, 2 * end + 1], 1)
            leak = y[:, 2 * end] + gain * self.k[state]
            radius = (self._member_limit[:, end] + np.abs(leak) * moved[self.f[state]]) / np.abs(gain)
            centre = (direction[state] * -leak * self.v0[self.f[state]] / gain).real
            most = np.minimum(most, np.minimum.reduceat(np.where(joins, centre + radius, np.inf), self._first_member))
        return most * self.tied

    def rest(self) -> Floats:
        """The box on d² / (1 + d) = d² − d³ / (1 + d)."""
        (a, b), reach, floor = self.d, self.reach(), self.vm[:, 0] / np.abs(self.v0)
        floor = np.maximum(floor, 1 + a[:, 0])
        cube, crosses = reach**3 / floor, 2 * (a[:, :, None] * b[:, None, :]).reshape(-1, 4)
        lower = [-(b**2).max(axis=1) - cube, crosses.min(axis=1) - cube]
        upper = [(a**2).max(axis=1) + cube, crosses.max(axis=1) + cube]
        whole = (reach**2 / floor)[:, None]
        return np.stack([lower, upper], axis=2).clip(-whole, whole)

    def apply_limits(self) -> None:
        """Narrow the boxes by the limits on voltages and currents."""
        low, high = (self.vm / np.abs(self.v0[:, None])).T
        real, turn = self.d[0], np.abs(self.d[1]).max(axis=1)
        real[:, 1] = np.where(self.free, np.minimum(real[:, 1], high - 1), 0)
        upright = self.free & (real[:, 0] > -1) & (turn < low)
        real[upright, 0] = np.maximum(real[upright, 0], np.sqrt(low[upright] ** 2 - turn[upright] ** 2) - 1)
        self.u = np.array([np.column_stack([-self.support(complex(-way)), self.support(complex(way))]) for way in WAYS])

    def _limit_by_paths(self) -> None:
        """Along a path from a slack, the voltage moves by at most what each drop can differ from the reference."""
        self.apply_limits()
        change = np.hypot(np.abs(self.u[0] - np.abs(self.u0)[:, None]).max(axis=1), np.abs(self.u[1]).max(axis=1))
        always = np.logical_and.reduceat(self.joins, self.first)
        f, t, k = (values[self.first[always]] for values in (self.f, self.t, np.abs(self.k)))
        change, moved = np.maximum.reduceat(change, self.first)[always], np.where(self.free, np.inf, 0)
        for _ in range(len(f)):
            before = moved.copy()
            np.minimum.at(moved, t, k * moved[f] + change)
            np.minimum.at(moved, f, (moved[t] + change) / k)
            if (moved == before).all():
                break
        reach = (moved / np.abs(self.v0))[:, None]
        self.d = self.d.clip(-reach, reach)
        self.apply_limits()
