"""Kirchhoff's laws as rows of the master, for meshed grids with fixed injections.

The cone relaxation cannot see that flows around a loop split by impedance. In currents and voltages both laws are
linear, and so is the hull of a branch's states. Only a node's current, conj(S / V), is not. Around a reference,
V = V₀·(1 + d), it is linear in d up to a rest of the order of d², which gets a box from a box on d.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pandapower_upgrade.arrays import Bools, Complexes, Floats, Ints
from pandapower_upgrade.grid.circuit import FIXED_POWER, HIGHEST_VM_PU, LOWEST_VM_PU, SLACK, TOLERANCE
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.grid.variant import Variant
from pandapower_upgrade.planning.master import Block, Master
from pandapower_upgrade.solvers import highs

MAX_STATES = 2_500  # of the branches of all cases together; beyond that the master is too slow to help
LOADED = 0.45  # a branch this loaded gets tangents to its limit, on top of a box
TANGENTS_RAD = (0.13, -0.13, 0.35, -0.35)
ROUNDING = 1e-7


def applies(study: Study, variant: Variant) -> bool:
    """Fixed powers that no option changes, and nodes that are supplied under every plan or under none."""
    union, first = variant.union, variant.branch_states.start[:-1]
    units, branches = union.units, union.branches
    if (
        len(units.row) > len(variant.unit_states.sites)
        or union.nodes.zip_shares.any()
        or not 0 < len(branches.row) <= MAX_STATES
    ):
        return False
    always = np.logical_and.reduceat(branches.joins, first)[variant.branch_states.piece]
    least = union._replace(branches=branches._replace(closed=branches.closed & always[:, None]))
    return bool(
        np.isin(units.role[units.active], (FIXED_POWER, SLACK)).all()
        and not study.settings["distributed_slack"]
        and not ((branches.et == "switch") & ~always).any()
        and (least.supplied() == union.supplied()).all()
    )


def _real(matrix: sparse.spmatrix) -> sparse.csr_matrix:
    """A complex matrix as one that acts on real parts stacked above imaginary parts."""
    return sparse.bmat([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]], format="csr")


class Loops:
    """One case. Its variables are each state's scaled drop u = V_to − k·V_from, each node's d, and the rest."""

    def __init__(self, study: Study, case: int, reference: Complexes, columns: Ints, width: int) -> None:
        variant = study.variants[study.variant_of[case]]
        union, self.states, live = variant.union, variant.branch_states, variant.supplied
        branches, units, self.size = union.branches, union.units, union.size
        self.f, self.t, count = branches.from_node, branches.to_node, len(branches.row)
        self.v0, self.live = np.where(live, reference, 1), live
        self.y = branches.y * np.repeat(live[np.column_stack([self.f, self.t])], 2, axis=1)
        self.joins = branches.joins & live[self.f]
        self.weights = sparse.csr_matrix((np.ones(count), (np.arange(count), columns)), (count, width))
        self.vm = np.column_stack([union.nodes.min_vm - TOLERANCE, union.nodes.max_vm + TOLERANCE]).clip(
            LOWEST_VM_PU, HIGHEST_VM_PU
        )
        limit = branches.rating * (branches.max_loading[:, None] + TOLERANCE)
        self.limit = limit / np.where(branches.by_power[:, None], self.vm[np.column_stack([self.f, self.t]), 0], 1)

        p, q = study.series.take(np.array([case]))[units.series.T[:2], 0]
        demand, self.shunt = np.zeros((2, self.size), dtype=complex)
        np.add.at(
            demand, units.node, (units.demand.real * p + 1j * units.demand.imag * q) * (units.role == FIXED_POWER)
        )
        np.add.at(self.shunt, units.node, units.shunt)
        self.free = live & ~np.isin(np.arange(self.size), units.node[units.active & (units.role == SLACK)])
        self.current = np.conj(demand / self.v0) * self.free

        # k is the ratio at no load of each branch's first state that joins; it takes up taps and phase shifts.
        lead = np.minimum.reduceat(np.where(self.joins, np.arange(count), count), self.states.start[:-1])[
            self.states.piece
        ]
        self.tied, lead = lead < count, np.minimum(lead, count - 1)
        self.k = np.where(self.tied, -self.y[lead, 2] / np.where(self.tied, self.y[lead, 3], 1), 0)
        self.u0 = self.v0[self.t] - self.k * self.v0[self.f]
        # What each end draws at u = 0, per volt at the from end; for a branch that never joins, at its own end.
        self.leak = np.where(
            self.tied[:, None], self.y[:, [0, 2]] + self.y[:, [1, 3]] * self.k[:, None], self.y[:, [0, 3]]
        )
        self.leak_node = np.column_stack([self.f, np.where(self.tied, self.f, self.t)])
        self.box = np.stack(
            [np.tile([-1.0, 1.0], (self.size, 1)) * (1 + self.vm[:, 1:] / np.abs(self.v0[:, None]))] * 2
        )
        self.box[:, ~self.free] = 0
        for _ in range(2):
            self._limit_by_paths()

    def _reach(self) -> Floats:
        """The most that |d| can be."""
        return np.hypot(*np.abs(self.box).max(axis=2))

    def _support(self, direction: Complexes) -> Floats:
        """The most that each state's u can reach in its direction: by its ends' limits, or else by the voltages."""
        moved = self._reach() * np.abs(self.v0)
        most = (direction.conj() * self.u0).real + moved[self.t] + np.abs(self.k) * moved[self.f]
        for end, gain in enumerate((self.y[:, 1], self.y[:, 3])):
            gain, leak = np.where(self.joins, gain, 1), self.leak[:, end]
            radius = (self.limit[:, end] + np.abs(leak) * moved[self.f]) / np.abs(gain)
            centre = (direction.conj() * -leak * self.v0[self.f] / gain).real
            most = np.where(self.joins, np.minimum(most, centre + radius), most)
        return most * self.tied

    def _limit_by_paths(self) -> None:
        """d grows along a path from a slack by at most what each branch's limit lets u differ from the reference."""
        first = self.states.start[:-1]
        sides = [
            self._support(np.full(len(self.f), way)) - (np.conj(way) * self.u0).real
            for way in (1 + 0j, -1 + 0j, 1j, -1j)
        ]
        change = np.hypot(np.maximum(*sides[:2]), np.maximum(*sides[2:]))
        always = np.logical_and.reduceat(self.joins, first)
        f, t, k, change = (
            self.f[first][always],
            self.t[first][always],
            np.abs(self.k[first][always]),
            np.maximum.reduceat(change, first)[always],
        )
        moved = np.where(self.free, np.inf, 0)
        for _ in range(len(f)):
            before = moved.copy()
            np.minimum.at(moved, t, k * moved[f] + change)
            np.minimum.at(moved, f, (moved[t] + change) / k)
            if (moved == before).all():
                break
        reach = (moved / np.abs(self.v0))[None, :, None]
        self.box = self.box.clip(-reach, reach)
        self._limit_by_voltage()

    def _limit_by_voltage(self) -> None:
        low, high = (self.vm / np.abs(self.v0[:, None])).T
        real, turn = self.box[0], np.abs(self.box[1]).max(axis=1)
        real[:, 1] = np.where(self.free, np.minimum(real[:, 1], high - 1), 0)
        upright = self.free & (real[:, 0] > -1) & (turn < low)
        real[upright, 0] = np.maximum(real[upright, 0], np.sqrt(low[upright] ** 2 - turn[upright] ** 2) - 1)

    def _rest(self) -> tuple[Floats, Floats]:
        """Bounds on the real and imaginary part of d² / (1 + d) = d² − d³ / (1 + d)."""
        (a, b), reach, floor = self.box, self._reach(), self.vm[:, 0] / np.abs(self.v0)
        cube, crosses = reach**3 / floor, 2 * (a[:, :, None] * b[:, None, :]).reshape(-1, 4)
        lower = [-(b**2).max(axis=1) - cube, crosses.min(axis=1) - cube]
        upper = [(a**2).max(axis=1) + cube, crosses.max(axis=1) + cube]
        whole = np.tile(reach**2 / floor, 2)
        return np.maximum(np.concatenate(lower), -whole), np.minimum(np.concatenate(upper), whole)

    def block(self) -> Block:
        count, first, piece = len(self.f), self.states.start[:-1], self.states.piece
        axis = np.where(self.u0 != 0, np.exp(1j * np.angle(self.u0)), 1)
        extent = np.array([self._support(axis * way) for way in (1, 1j, -1, -1j)])
        scale = np.where(self.tied, np.abs(extent).max(axis=0).clip(1e-12), 1)
        extent, unit = extent / scale + ROUNDING * self.tied, axis * scale * self.tied  # u = unit · variable

        # Rows over [weights | u | d | rest], each of the last three as real parts and then imaginary parts.
        at_f, at_t = (
            sparse.csr_matrix((np.ones(count), (node, np.arange(count))), (self.size, count))
            for node in (self.f, self.t)
        )
        nodes, shunt, extra = (
            sparse.eye(self.size, format="csr"),
            sparse.diags(self.shunt * self.v0),
            np.zeros(self.size),
        )
        drawn = at_f @ sparse.diags(self.y[:, 1] * unit) + at_t @ sparse.diags(self.y[:, 3] * unit)
        by_weight, by_d = sparse.csr_matrix((self.size, count)), shunt.tocsr()
        for at, leak, node in zip((at_f, at_t), self.leak.T, self.leak_node.T, strict=True):
            leaking, typical = (
                leak * self.v0[node],
                np.add.reduceat(leak * self.v0[node], first) / np.diff(self.states.start),
            )
            by_weight = by_weight + at @ sparse.diags(leaking)
            by_d = by_d + at[:, first] @ sparse.diags(typical) @ nodes[node[first]]
            extra += at[:, first] @ (
                np.maximum.reduceat(np.abs(leaking - typical[piece]), first) * self._reach()[node[first]]
            )
        mirrored = _real(sparse.diags(self.current)) @ sparse.diags(np.repeat([1.0, -1.0], self.size))  # I₀·conj(·)
        by_weight = by_weight @ self.weights
        currents = [sparse.vstack([by_weight.real, by_weight.imag]), _real(drawn), _real(by_d) - mirrored, mirrored]
        given = -(self.current + self.shunt * self.v0)
        laws = [(currents, np.tile(self.free, 2), np.append(given.real, given.imag), np.tile(extra, 2))]

        total = sparse.csr_matrix((unit / axis, (piece, np.arange(count))))
        across = sparse.diags(self.v0[self.t] / axis) @ at_t.T - sparse.diags(self.k * self.v0[self.f] / axis) @ at_f.T
        drops = [None, _real(total), -_real(across.tocsr()[first]), None]
        laws.append((drops, np.tile(self.tied[first], 2), np.append(np.abs(self.u0[first]), np.zeros(len(first))), 0.0))
        widths = self.weights.shape[1], 2 * count, 2 * self.size, 2 * self.size
        rows = [_rows(parts, widths, kept, value - slack, value + slack) for parts, kept, value, slack in laws]

        loaded = self.joins & (
            np.abs(self.u0) > LOADED * np.minimum.reduceat(np.where(self.joins, scale, np.inf), first)[piece]
        )
        for turn in (0, np.pi / 2, np.pi, -np.pi / 2, *TANGENTS_RAD):
            way = np.exp(1j * turn).round(15)
            most = self._support(axis * way) / scale + ROUNDING
            parts = [
                -sparse.diags(most) @ self.weights,
                sparse.hstack([way.real * sparse.eye(count), way.imag * sparse.eye(count)]),
                None,
                None,
            ]
            rows.append(
                _rows(
                    parts,
                    widths,
                    loaded if turn in TANGENTS_RAD else self.tied,
                    np.full(count, -np.inf),
                    np.zeros(count),
                )
            )
        rest, fed = self._rest(), np.tile(self.current != 0, 2)
        lower = np.concatenate([-extent[2:].clip(0).ravel(), self.box[:, :, 0].ravel(), rest[0] * fed])
        upper = np.concatenate([extent[:2].clip(0).ravel(), self.box[:, :, 1].ravel(), rest[1] * fed])
        matrix = sparse.vstack([part[0] for part in rows], format="csr")
        row_lower, row_upper = (np.concatenate([part[side] for part in rows]) for side in (1, 2))
        return Block(matrix[:, : widths[0]], matrix[:, widths[0] :], row_lower, row_upper, lower, upper)

    def narrow(self, master: Master, key: int, cutoff: float) -> float:
        """Shrink the box on d to what the master's LP allows below the cutoff. Returns the largest rest."""
        programme, offset = master.programme_with(key, cutoff)
        wanted = np.flatnonzero(np.tile(np.abs(self.current) > 0, 2))
        ranges = highs.ranges(
            programme, offset + 2 * len(self.f) + wanted, lambda: master.progress.check_time(grace=False)
        )
        flat = self.box.reshape(-1, 2)
        flat[wanted, 0], flat[wanted, 1] = (
            np.maximum(flat[wanted, 0], ranges[:, 0]),
            np.minimum(flat[wanted, 1], ranges[:, 1]),
        )
        flat[:, 0] = np.minimum(flat[:, 0], flat[:, 1])
        self._limit_by_voltage()
        master.blocks[key] = self.block()
        return float(np.average(self._reach() ** 2, weights=np.abs(self.current) + 1e-300))


def _rows(
    parts: list, widths: tuple[int, ...], kept: Bools, lower: Floats, upper: Floats
) -> tuple[sparse.csr_matrix, Floats, Floats]:
    """The kept rows, each scaled to a largest entry of 1."""
    blocks = [
        sparse.csr_matrix((len(kept), width)) if part is None else part
        for part, width in zip(parts, widths, strict=True)
    ]
    matrix = sparse.hstack(blocks, format="csr")[kept]
    matrix.eliminate_zeros()
    scale = 1 / abs(matrix).max(axis=1).toarray().ravel().clip(1e-12) if matrix.shape[0] else np.zeros(0)
    return sparse.diags(scale) @ matrix, lower[kept] * scale, upper[kept] * scale
