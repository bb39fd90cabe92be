"""What the limits alone say about one case: the first boxes."""

from __future__ import annotations

import numpy as np

from pandapower_upgrade.arrays import Floats, Ints
from pandapower_upgrade.grid.circuit import SLACK
from pandapower_upgrade.grid.regulators.controls import Controls
from pandapower_upgrade.kernels.boxes import UNBOUNDED, Boxes
from pandapower_upgrade.proofs.radial.feeders import LEAF, Feeders


def first_boxes(feeders: Feeders, series: Floats, controls: Controls | None, case: int) -> Boxes:
    variant, tree, size = feeders.variant, feeders.tree, len(feeders.node)
    units, first = variant.union.units, variant.unit_states.start[:-1]
    place = np.full(variant.union.size, size)  # dead nodes land in a spare row
    place[feeders.node[feeders.node != LEAF]] = np.flatnonzero(feeders.node != LEAF)
    at, (leaves, leaf_units, _) = place[units.node], feeders.changed_units
    own, demand = np.empty((len(at), 2, 3)), np.zeros((size + 1, 2, 3))
    for part, (power, shunt) in enumerate(
        [(units.demand.real, units.shunt.real), (units.demand.imag, -units.shunt.imag)]
    ):
        power = power * series[units.series[:, part]]
        current, impedance = variant.union.nodes.zip_shares[units.node, 2 * part : 2 * part + 2].T
        own[:, part] = np.column_stack([power * (1 - current - impedance), power * current, power * impedance + shunt])
    np.add.at(demand, at[first], own[first])
    demand[leaves] = own[leaf_units] - own[first[variant.unit_states.piece[leaf_units]]]

    box = np.tile([-UNBOUNDED, UNBOUNDED], (size, 3, 1))
    box[:, 0, 0] = np.minimum.reduceat(tree.v_limits[:, 0], tree.start[:-1])
    box[:, 0, 1] = np.maximum.reduceat(tree.v_limits[:, 1], tree.start[:-1])
    slacks = first[units.active[first] & (units.role[first] == SLACK)]
    v = (units.vm[slacks] * series[units.series[slacks, 2]]) ** 2
    box[at[slacks], 0, 0], box[at[slacks], 0, 1] = (
        np.maximum(v, box[at[slacks], 0, 0]),
        np.minimum(v, box[at[slacks], 0, 1]),
    )
    vm, curve = np.zeros(0), np.zeros((size, 2, 2, 0))
    if controls is not None and len(controls.inverters.state):
        vm, curve = _curves(feeders, controls, case, at, np.sqrt(box[:, 0]))
    return Boxes(demand[:size], vm, curve, box, tree.v_limits.copy())


def _curves(feeders: Feeders, controls: Controls, case: int, at: Ints, vm_limits: Floats) -> tuple[Floats, Floats]:
    """What the inverters add to the demand that they start from."""
    rows, variant, size = controls.inverters, feeders.variant, len(feeders.node)
    factor, start_p, start_q, p_mw, vm, q_mvar, short = controls.response(case, variant)
    added = np.empty((len(factor), 2, 2, len(vm)))
    added[:, 0] = (p_mw - start_p[:, None])[:, :, None]
    added[:, 1] = q_mvar - start_q[:, None, None] + np.array([[-1], [1]]) * short[:, None, None]
    early = ~controls.acts[-1, rows.controller]  # it rests before the last controller has moved the voltage
    added[early, 1, 0], added[early, 1, 1] = (
        added[early, 1, 0].min(axis=1)[:, None],
        added[early, 1, 1].max(axis=1)[:, None],
    )
    # pandapower gives all power at a bus the voltage dependence of its loads.
    shares = variant.union.nodes.zip_shares[rows.node].reshape(-1, 2, 2, 1)
    ends = np.append(vm_limits, [[1, 1]], axis=0)[at[rows.state], None]
    scale = factor[:, None, None] * (1 + shares[:, :, 0] * (ends - 1) + shares[:, :, 1] * (ends**2 - 1))
    corners = added[:, :, :, None] * scale[:, :, None, :, None]
    added = np.stack([corners.min(axis=(2, 3)), corners.max(axis=(2, 3))], axis=2)

    first = np.isin(rows.state, variant.unit_states.start) & np.isin(rows.controller_state, controls.states.start)
    curve, today = np.zeros((size + 1, *added.shape[1:])), np.zeros((len(variant.unit_states.sites), *added.shape[1:]))
    np.add.at(curve, at[rows.state[first]], added[first])
    today[rows.unit[first]] = added[first]
    row_of = {key: row for row, key in enumerate(zip(rows.state.tolist(), rows.controller_state.tolist(), strict=True))}
    for leaf, *key in zip(*(column.tolist() for column in feeders.changed_units), strict=True):
        then = added[row_of[key[0], key[1]]] if tuple(key) in row_of else 0
        curve[leaf] = np.sort(then - today[variant.unit_states.piece[key[0]]], axis=1)
    bends = np.abs(np.diff(curve, axis=3)).any(axis=(0, 1, 2))
    kept = np.append(bends, False) | np.append(not bends.any(), bends)
    return vm[kept], np.ascontiguousarray(curve[:size, :, :, kept])
