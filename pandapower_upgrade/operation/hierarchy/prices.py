"""Splits the price of each node into energy, losses, congestion and voltage.

At the optimum, the duals of the network's equations balance those of its limits and the price at the reference node.
That system is linear, so each cause can be passed through it on its own, and the shares add up to the price.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pandapower_upgrade.arrays import Floats, Ints, starts
from pandapower_upgrade.formulations.angles import Angles
from pandapower_upgrade.operation.areas.centres import Centre, Centres
from pandapower_upgrade.solvers.conic import Solution
from pandapower_upgrade.solvers.model import pick

PARTS = ("energy", "losses", "congestion", "voltage")
EQUATIONS = ("balance p", "balance q", "voltage drop", "parallel", "boundary")
CONGESTION = ("max power", "max current", "min angle", "max angle", "min demand", "max demand")


def price_parts(centres: Centres, priced: Sequence[Solution]) -> Floats:
    """(nodes, 4), in per unit. The energy price is that at the slack of the node's island."""
    split, angles = centres.split, Angles(centres.split.problem)
    size, roots = split.problem.circuit.size, angles.roots
    blocks = [_system(centre, solution) for centre, solution in zip(centres, priced, strict=True)]
    equations = sparse.block_diag([block[0] for block in blocks], format="csr")
    duals, causes = (np.concatenate([block[k] for block in blocks]) for k in (1, 2))
    first_row, first_column = (starts([block[0].shape[axis] for block in blocks]) for axis in (0, 1))
    balance, factor, w = np.zeros((size, 2), dtype=np.int64), np.zeros(size), np.zeros(size, dtype=np.int64)
    columns, losses = list[Ints](), list[Floats]()
    for centre, row, column in zip(centres, first_row, first_column, strict=False):
        nodes, count = centre.part.nodes, centre.part.problem.circuit.size
        balance[nodes] = row + np.arange(len(nodes))[:, None] + [0, count]
        factor[nodes], w[nodes] = -1 / centre.network.ranges.power, column + np.arange(len(nodes))
        own, loss = _unknowns(centre)
        columns.append(column + own)
        losses.append(loss)
    # The two copies of a boundary value are one variable. Its prices cancel, but for what the bids leave open.
    values = np.concatenate([centre.part.values for centre in centres])
    copies = np.concatenate([column + centre.boundary for centre, column in zip(centres, first_column, strict=False)])
    causes[copies, 1 - centres.is_p[values]] = -(equations.T @ duals)[copies]
    same, first = np.arange(equations.shape[1]), np.unique(values, return_index=True)[1]
    same[copies] = copies[first][values]
    for area, column in enumerate(first_column[:-1]):  # so are a held voltage and that of its stand-in
        far = split.links[split.links[:, 0] == area, 1]
        held = np.flatnonzero(~np.isnan(split.held_vm[far]))
        same[column + len(centres[area].part.nodes) + held] = w[far[held]]
    unknowns, loss = np.concatenate([*columns, copies]), np.concatenate([*losses, 0 * copies])
    kept = (same[unknowns] == unknowns) & ~np.isin(unknowns, w[roots])
    gather = pick(same, len(same)).tocsc()[:, unknowns[kept]]

    shares, given = np.zeros((len(duals), 3)), balance[roots].ravel()
    shares[given, np.tile([0, 2], len(roots))] = duals[given]  # a price of Q at the slack counts as voltage
    free = np.delete(np.arange(len(duals)), given)
    rest = equations.T @ shares + np.column_stack([np.zeros(len(causes)), causes])
    shares[free] = _adjoint(equations[free] @ gather, loss[kept], gather.T @ rest)
    delivered, congestion, voltage = (shares[balance[:, 0]] * factor[:, None]).T
    energy = (duals[balance[:, 0]] * factor)[roots][angles.islands]
    return np.column_stack([energy, delivered - energy, congestion, voltage])


def _system(centre: Centre, solution: Solution) -> tuple[sparse.csr_matrix, Floats, Floats]:
    """The equations, their duals, and what congestion and voltage limits add to each column."""
    programme, duals = centre.programme, solution.duals
    matrix, count = programme.matrix.tocsr(), len(programme.rhs)
    rows = np.concatenate([programme.rows[name].row for name in EQUATIONS if name in programme.rows])
    cones = programme.rows["cone"].row[:, None] + np.arange(4)
    length = np.maximum(np.linalg.norm(duals[cones], axis=1), 1e-300)
    normal = (duals[cones] / length[:, None]).ravel()
    tangents = sparse.csr_matrix((normal, cones.ravel(), np.arange(0, cones.size + 1, 4)), (len(cones), count))
    cause = np.ones(count, dtype=np.int64)
    for name in (name for name in CONGESTION if name in programme.rows):
        cause[programme.rows[name].row[:, None] + np.arange(3 if name == "max power" else 1)] = 0
    cause[rows] = cause[cones] = -1
    causes = matrix.T @ (duals[:, None] * (cause[:, None] == np.arange(2)))
    return sparse.vstack([matrix[rows], tangents @ matrix]), np.append(duals[rows], length), causes


def _unknowns(centre: Centre) -> tuple[Ints, Floats]:
    """The columns that follow from the injections, and the loss that goes with the square of each."""
    network, lifting = centre.network, centre.network.lifting
    loss, ties = np.zeros(lifting.width), network.demand_columns()[len(centre.part.units) :].ravel()
    loss[lifting.columns[:, 1:3]] = lifting.loss[:, None]
    return np.append(network.model.columns("lifted"), ties), np.pad(loss, (0, len(ties)))


def _adjoint(equations: sparse.csr_matrix, loss: Floats, causes: Floats) -> Floats:
    """In a mesh the relaxation leaves flows open. They then take the paths of least impedance, as real ones do."""
    count, loss = equations.shape[0], 1e-3 * (loss / (loss.max(initial=0) or 1) + 1e-14)
    system = sparse.bmat([[sparse.diags(loss), equations.T], [equations, -1e-16 * sparse.eye(count)]], format="csc")
    return splu(system).solve(np.vstack([-causes, np.zeros((count, causes.shape[1]))]))[len(loss) :]
