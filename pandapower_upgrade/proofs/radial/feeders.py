"""A radial variant as a tree of corridors, in branch-flow form."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pandapower_upgrade.arrays import Bools, Complexes, Floats, Ints, starts
from pandapower_upgrade.grid.circuit import FIXED_POWER, HIGHEST_VM_PU, LOWEST_VM_PU, SLACK, TOLERANCE
from pandapower_upgrade.grid.states import States
from pandapower_upgrade.grid.variant import Variant
from pandapower_upgrade.kernels.boxes import UNBOUNDED, Boxes, Tree
from pandapower_upgrade.proofs.corridors import Corridors
from pandapower_upgrade.tables.options import Options

STUB = -1  # in place of a node: the far side of branches that never join two nodes
TOP = -1  # in place of a part: the nodes between the source and the feeders
LARGEST_SHARE = 0.45  # of the nodes in one part


@dataclass(frozen=True)
class Feeders:
    variant: Variant
    tree: Tree
    states: States  # of the corridors
    possible: Bools  # False for states that would cut off a customer
    node: Ints  # the variant's node for each of the tree's, or STUB

    @cached_property
    def part(self) -> Ints:
        """For each node its part: the largest subtrees within the share, named by their first node."""
        parent = self.tree.parent.tolist()
        size, part = [1] * len(parent), [TOP] * len(parent)
        for node in range(len(parent) - 1, -1, -1):
            size[parent[node]] += size[node] * (parent[node] >= 0)
        for node, above in enumerate(parent):
            inherited = part[above] if above >= 0 else TOP
            part[node] = node if inherited == TOP and size[node] <= LARGEST_SHARE * len(parent) else inherited
        return np.array(part)

    def boxes(self, series: Floats) -> Boxes:
        """What the limits alone say about one scenario."""
        circuit, size = self.variant.as_it_is, len(self.node)
        units, place = circuit.units, np.full(circuit.size, size)  # dead nodes land in a spare row
        place[self.node[self.node != STUB]] = np.flatnonzero(self.node != STUB)
        at, demand = place[units.node], np.zeros((size + 1, 2, 3))
        for part, (power, shunt) in enumerate(
            [(units.demand.real, units.shunt.real), (units.demand.imag, -units.shunt.imag)]
        ):
            power = power * series[units.series[:, part]]
            current, impedance = circuit.nodes.zip_shares[units.node, 2 * part : 2 * part + 2].T
            for term, value in enumerate(
                [power * (1 - current - impedance), power * current, power * impedance + shunt]
            ):
                demand[:, part, term] = np.bincount(at, value, size + 1)
        box = np.tile([-UNBOUNDED, UNBOUNDED], (size, 3, 1))
        box[:, 0] = self.tree.v_limits
        slacks = np.flatnonzero(units.active & (units.role == SLACK))
        v = (units.vm[slacks] * series[units.series[slacks, 2]]) ** 2
        box[at[slacks], 0, 0], box[at[slacks], 0, 1] = (
            np.maximum(v, box[at[slacks], 0, 0]),
            np.minimum(v, box[at[slacks], 0, 1]),
        )
        return Boxes(demand[:size], box, np.tile([0, UNBOUNDED], (len(self.states), 1)))


def find_feeders(variant: Variant, options: Options) -> Feeders | None:
    """None unless the variant is a forest with one slack per tree and fixed injections, under every plan."""
    circuit, union = variant.as_it_is, variant.union
    units = circuit.units
    if len(union.units.row) > len(units.row) or not np.isin(units.role[units.active], (FIXED_POWER, SLACK)).all():
        return None
    if (layout := _layout(variant)) is None:
        return None
    node, parent, members = layout
    corridors, branches = Corridors.of(variant, members, options), union.branches
    states, state, branch_state = corridors
    y, limit = corridors.seen_from(variant, node[parent])
    y[node[states.piece[state]] == STUB, 1:] = 0
    total = corridors.total(y)
    through = (total[:, 2] != 0) & (node[states.piece] != STUB)
    possible = through | (node[states.piece] == STUB) | (parent[states.piece] < 0)
    if not _below(parent, variant.must_supply[node] & (node != STUB))[states.piece[~possible]].all():
        return None
    # The parent's voltage and current from the child's: V = a·Vc + b·Ic and I = c·Vc + d·Ic.
    pp, pc, cp, cc = total.T
    cp = np.where(through, cp, 1)
    a, b = np.where(through, -cc / cp, 1), np.where(through, -1 / cp, 0)
    c, d = pp * a + pc, pp * b
    power = _product(a, b, c, d)
    sent = np.stack([_product(a, b, a, b).real, power.real, power.imag], axis=1)

    a, b = a[state], b[state]
    currents = [(y[:, 0] * a + y[:, 1], y[:, 0] * b), (y[:, 2] * a + y[:, 3], y[:, 2] * b)]
    current = np.stack([_product(*end, *end).real for end in currents], axis=1)
    voltage = np.stack([sent[state, 0], np.tile([1.0, 0, 0, 0], (len(state), 1))], axis=1)
    limit = limit**2
    limited = np.isfinite(limit) & current.any(axis=2) & (branches.monitor[branch_state, None] >= 0)
    by_power = np.repeat(branches.by_power[branch_state], limited.sum(axis=1))
    end_start = starts(np.bincount(state, limited.sum(axis=1), len(states)))

    vm = np.stack([union.nodes.min_vm[node] - TOLERANCE, union.nodes.max_vm[node] + TOLERANCE], axis=1)
    vm[node == STUB] = 0, np.inf
    v_limits = vm.clip(LOWEST_VM_PU, HIGHEST_VM_PU) ** 2
    ends = end_start, current[limited], voltage[limited], limit[limited], by_power
    return Feeders(variant, Tree(parent, states.start, sent, *ends, v_limits), states, possible, node)


def _layout(variant: Variant) -> tuple[Ints, Ints, list[list[int]]] | None:
    """The nodes in breadth-first order, their parents, and the branches of their corridors."""
    circuit, union, first = variant.as_it_is, variant.union.branches, variant.branch_states.start[:-1]
    if not len(first):
        joins, closed = np.zeros(0, dtype=bool), np.zeros((0, 2), dtype=bool)
    else:
        joins, closed = np.logical_or.reduceat(union.joins, first), np.logical_or.reduceat(union.closed, first)
    ends = zip(circuit.branches.from_node.tolist(), circuit.branches.to_node.tolist(), strict=True)
    neighbours: dict[int, dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
    stubs = defaultdict(list)
    for branch, (f, t) in enumerate(ends):
        if joins[branch] or (f == t and closed[branch].all()):
            neighbours[f][t].append(branch)
            neighbours[t][f].append(branch)
        else:
            for end in np.compress(closed[branch], (f, t)).tolist():
                stubs[end].append(branch)

    node = circuit.units.node[circuit.units.active & (circuit.units.role == SLACK)].tolist()
    parent, members, seen = [-1] * len(node), [list[int]() for _ in node], set(node)
    for position, here in enumerate(node):  # the list grows as we go
        above = node[parent[position]] if parent[position] >= 0 else None
        children = [(other, group) for other, group in neighbours[here].items() if other != above]
        if any(other in seen for other, _ in children):
            return None
        seen.update(other for other, _ in children)
        for other, group in [*children, *((STUB, [branch]) for branch in stubs[here])]:
            node.append(other)
            parent.append(position)
            members.append(group)
    return np.array(node), np.array(parent), members


def _below(parent: Ints, marked: Bools) -> Bools:
    """The nodes that are marked, or have a marked descendant."""
    marked = marked.copy()
    for node in range(len(parent) - 1, -1, -1):
        if marked[node] and parent[node] >= 0:
            marked[parent[node]] = True
    return marked


def _product(a: Complexes, b: Complexes, c: Complexes, d: Complexes) -> Complexes:
    """(a·V + b·I)·conj(c·V + d·I) as factors of (v, P, Q, ℓ)."""
    cross, back = a * d.conj(), b * c.conj()
    return np.stack([a * c.conj(), cross + back, 1j * (cross - back), b * d.conj()], axis=-1)
