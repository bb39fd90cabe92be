"""What each state of a branch or unit would do to a solved power flow, by one step of Newton's method.

A state changes the equations of two nodes at most. So the factors of the present Jacobian serve all states, by the
Woodbury identity. The variables are the angle and the logarithm of the magnitude of each voltage. These are
estimates: they take every load as a fixed power, and leave a change in losses to the slack.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pandapower_upgrade.arrays import Bools, Complexes, Floats, Ints
from pandapower_upgrade.grid.circuit import FIXED_POWER, SLACK
from pandapower_upgrade.kernels import newton
from pandapower_upgrade.operation.power_flow import PowerFlow


class Sensitivities:
    """States are numbered through: those of the branches, then those of the units. Nodes go by pivot."""

    def __init__(self, flow: PowerFlow, case: int, selected: Bools, voltage: Complexes) -> None:
        """`voltage` is by node, and 0 at a dead one."""
        study, variant, node, voltage = flow.study, flow.variant, flow.unit_pivot, voltage[flow.node_of_pivot]
        self.union, self.voltage, self._bus_pivot, self._pattern = variant.union, voltage, flow.bus_pivot, flow.pattern
        branches, units, count = variant.union.branches, variant.union.units, len(variant.branch_states)
        self.now = np.append(
            variant.branch_states.chosen(selected)[variant.branch_states.piece],
            variant.unit_states.chosen(selected)[variant.unit_states.piece] + count,
        )
        self.is_chosen = self.now == np.arange(len(self.now))
        self.ends = np.concatenate([flow.ends, np.column_stack([node, node])])
        self._slots = np.concatenate([flow.slots, np.tile(node[:, None], 4)])
        self.y = np.concatenate([branches.y, np.outer(units.shunt, [1, 0, 0, 0])]).reshape(-1, 2, 2)
        p, q, vm = study.series.take(np.array([case]))[units.series.T[:3], 0]
        role, mine = np.where(units.active, units.role, FIXED_POWER), self.now[count:] - count
        # A generator at its limit has lost its set point.
        holds = (role != FIXED_POWER) & (np.abs(np.abs(voltage[node]) - units.vm * vm) < 1e-7)[mine]
        self.free = np.tile((voltage != 0)[:, None], 2)  # by node: its angle and its magnitude
        for part, held in enumerate((role == SLACK, holds)):
            self.free[node[held & self.is_chosen[count:]], part] = False

        live = (voltage[self.ends[:count]] != 0).all(axis=1)
        closes_loop = branches.joins & (branches.et != "switch") & live
        same_links = (branches.joins == branches.joins[self.now[:count]]) | closes_loop
        same_role = (role == role[mine]) & (units.va_rad == units.va_rad[mine])
        self.covers = np.append(same_links, same_role)  # the states whose effects it can tell

        power, slopes = self._powers(self.y, self.ends)
        self._chosen_slopes = slopes[self.is_chosen]
        power[count:, 0] += units.demand.real * p + 1j * units.demand.imag * q
        self._slopes, change = slopes - slopes[self.now], power - power[self.now]
        self._mismatch = change.view(float) * self.free[self.ends].reshape(-1, 4)
        sharing = np.bincount(node, holds & self.is_chosen[count:], len(voltage))[node]
        self._mismatch[count:][holds, 1] = -np.log(units.vm[holds] / units.vm[mine][holds]) / sharing[holds].clip(1)

    def effects(self, monitors: Ints, sums: sparse.csr_matrix) -> Floats:
        """By how much each column of `sums`, which adds up states, raises each monitor's excess over its upper limit.

        A rated branch's own state counts as the relief that would do as much in its present state. The effects of
        other states, which are measured in the present state too, then add to it.
        """
        adjoint, rated, loading = self._gradients(monitors)
        transposed = newton.invert(self._pattern, self._transposed_jacobian(), adjoint)
        states = np.flatnonzero(self.covers & ~self.is_chosen)
        inverse = transposed[self._slots[states]].reshape(-1, 2, 2, 2, 2).transpose(0, 2, 4, 1, 3).reshape(-1, 4, 4)
        feedback = np.eye(4) + self._slopes[states] @ np.nan_to_num(inverse)
        feedback[~(np.abs(np.linalg.det(feedback)) > 1e-12)] = np.eye(4)
        sources = -np.linalg.solve(feedback, self._mismatch[states, :, None])
        variables = (2 * self.ends[states, :, None] + np.arange(2)).ravel()
        scattered = sparse.csr_matrix(
            (sources.ravel(), variables, 4 * np.arange(len(states) + 1)), (len(states), self.free.size)
        )
        along, across = (scattered @ part.T for part in adjoint.reshape(2, len(monitors), -1))
        effects = np.sqrt((loading + along) ** 2 + across**2) - loading

        row, at = np.nonzero(rated[:, None] == self.now[states])
        step, own, limit = (inverse[at] @ sources[at]).reshape(-1, 2, 2), states[at], self.union.branches.max_loading
        after = self._loadings(own, self.voltage[self.ends[own]] * (1 + step[..., 1] + 1j * step[..., 0])).max(axis=1)
        effects[at, row] = limit[rated[row]] - limit[own] * loading[row] / after.clip(1e-3)
        return np.nan_to_num((sums[states].T @ effects).T, False, 0, 0, 0)

    def _powers(self, y: Complexes, ends: Ints) -> tuple[Complexes, Floats]:
        """What each two-port draws at its ends, and the slopes of P and Q there in the variables there."""
        v = self.voltage[ends]
        terms = v[:, :, None] * (y * v[:, None]).conj()
        power = terms.sum(axis=2)
        own = power[:, :, None] * np.eye(2)
        slopes = np.stack([1j * (own - terms), own + terms], axis=3).reshape(-1, 2, 4)
        real = np.stack([slopes.real, slopes.imag], axis=2).reshape(-1, 4, 4)
        return power, real * self.free[ends].reshape(-1, 4, 1)

    def _transposed_jacobian(self) -> Floats:
        """Its 2 × 2 blocks, on the pattern."""
        blocks = np.zeros((len(self.free) + 2 * len(self._pattern.later), 4))
        slopes = self._chosen_slopes.reshape(-1, 2, 2, 2, 2).transpose(0, 3, 1, 4, 2)
        np.add.at(blocks, self._slots[self.is_chosen].ravel(), slopes.reshape(-1, 4))
        blocks[: len(self.free), ::3] += ~self.free
        return blocks

    def _loadings(self, states: Ints, v: Complexes) -> Floats:
        branches, current = self.union.branches, (self.y[states] * v[:, None]).sum(axis=2)
        return np.abs(current) * np.where(branches.by_power[states, None], np.abs(v), 1) / branches.rating[states]

    def _gradients(self, monitors: Ints) -> tuple[Floats, Ints, Floats]:
        """Of each monitor along its present phasor, then across it; its most loaded branch, or -1; and its value."""
        branches, is_bus = self.union.branches, monitors < len(self._bus_pivot)
        chosen = np.flatnonzero(self.is_chosen[: len(branches.row)] & (branches.monitor >= 0))
        loadings = self._loadings(chosen, self.voltage[self.ends[chosen]])
        order, worst = np.argsort(loadings.max(axis=1)), np.zeros(branches.monitor.max(initial=0) + 1, dtype=np.int64)
        worst[branches.monitor[chosen[order]]] = order
        at = worst[monitors[~is_bus]]
        states, side, rows = chosen[at], loadings[at].argmax(axis=1), np.arange(len(at))
        terms = self.y[states, side] * self.voltage[self.ends[states]]
        shares = terms / np.where(loadings[at, side] > 0, terms.sum(axis=1), 1)[:, None]
        shares[rows, side] += branches.by_power[states]

        rated, ends = np.full(len(monitors), -1), np.zeros((len(monitors), 2), dtype=np.int64)
        value, weights = np.zeros(len(monitors)), np.zeros((len(monitors), 2), dtype=complex)
        ends[is_bus] = self._bus_pivot[monitors[is_bus], None]
        value[is_bus], weights[is_bus, 0] = np.abs(self.voltage[ends[is_bus, 0]]), 1
        rated[~is_bus], ends[~is_bus] = states, self.ends[states]
        value[~is_bus], weights[~is_bus] = loadings[at, side], shares
        weights = np.stack([weights, -1j * weights * ~is_bus[:, None]]).reshape(-1, 2) * np.tile(value, 2)[:, None]
        gradients = np.zeros((len(weights), *self.free.shape))
        places = np.arange(len(weights))[:, None], np.tile(ends, (2, 1))
        np.add.at(gradients, places, np.stack([-weights.imag, weights.real], axis=2))
        return gradients, rated, value
