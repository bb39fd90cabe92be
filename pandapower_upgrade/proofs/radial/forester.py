"""From a variant and its controllers to `Feeders`."""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from pandapower_upgrade.arrays import Bools, Complexes, Floats, Ints, owners, starts, take
from pandapower_upgrade.grid.circuit import FIXED_POWER, HIGHEST_VM_PU, LOWEST_VM_PU, SLACK, TOLERANCE
from pandapower_upgrade.grid.regulators.controls import Controls
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.grid.variant import Variant
from pandapower_upgrade.kernels.boxes import Tree
from pandapower_upgrade.proofs.radial.directions import Directions, directions
from pandapower_upgrade.proofs.radial.feeders import LEAF, Band, Feeders
from pandapower_upgrade.proofs.radial.pieces import Combiner, NodeStates, Sites
from pandapower_upgrade.proofs.radial.taps import Rest, rests

UNCONTROLLED = -1  # in place of a controller's state
STILL = Rest((), ())


class _Node(NamedTuple):
    node: int
    sites: Sites
    branches: list[tuple[int, int]]  # each with the variant's node that it comes from
    parent: int = -1  # of a leaf
    unit: tuple[int, int] = (-1, UNCONTROLLED)  # the states in which a leaf's unit draws what the leaf does
    on: int = -1  # the leaf's state that stands for those


class _Members(NamedTuple):
    """A member is one branch in one state of a node. Members are ordered by that state."""

    state: Ints
    branch_state: Ints
    near: Ints  # the variant's node at the parent's end


class Forester:
    """Builds the trees of one study."""

    def __init__(self, study: Study, controls: Controls | None) -> None:
        self.study, self.controls, self.combiner = study, controls, Combiner(study.options)

    def feeders(self, case: int, variant: Variant, selected: Bools) -> Feeders | None:
        """The tree of this selection, and of as many others as it can hold. None if the selection has no tree."""
        units, first = variant.union.units, variant.unit_states.start[:-1][variant.unit_states.piece]
        changed = np.bincount(variant.unit_states.piece)[variant.unit_states.piece] > 1
        plain = (units.role == FIXED_POWER) | ((units.role == SLACK) & ~changed)
        if not plain[units.active].all() or (units.node != units.node[first]).any():
            return None
        if self.controls and len(self.controls.of(case).shunts.state):
            return None
        if (found := directions(variant, selected, self.study.options.option_of_edit)) is None:
            return None
        if (leaves := self._unit_leaves(variant, found)) is None:
            return None
        nodes = [*self._corridors(case, variant, found), *leaves]
        offered = self.combiner.states([node.sites for node in nodes], variant.branch_states.stage)
        return self._assemble(case, variant, nodes, offered, set(found.others), selected)

    def _corridors(self, case: int, variant: Variant, found: Directions) -> list[_Node]:
        """The variant's nodes, and then a leaf for each end at which a branch may hang open, or close a loop."""
        states, branches = variant.branch_states, variant.union.branches
        sites_of = states.sites.copy()
        if self.controls:
            taps = self.controls.of(case).taps
            for branch, controller in set(zip(taps.branch.tolist(), taps.controller.tolist(), strict=True)):
                sites_of[branch] = tuple(sorted({*sites_of[branch], *self.controls.states.sites[controller]}))
        nodes = []
        for node in found.order:
            own = [(branch, parent) for parent, group in found.feeding[node].items() for branch in group]
            if len(own) > 1:  # a branch's leaves get the same sites, and so the same columns
                sites = tuple(dict.fromkeys(site for branch, _ in own for site in sites_of[branch]))
                for branch, _ in own:
                    sites_of[branch] = sites
            nodes.append(_Node(node, sites_of[own[0][0]] if own else (), own))
        hangs = branches.closed & (~branches.joins | np.isin(states.piece, found.others))[:, None]
        state, end = np.nonzero(hangs & (branches.y.any(axis=1) | branches.joins)[:, None])
        at = np.where(end, branches.to_node[state], branches.from_node[state])
        leaves = dict.fromkeys(zip(states.piece[state].tolist(), at.tolist(), strict=True))
        return nodes + [_Node(LEAF, sites_of[b], [(b, near)], near) for b, near in leaves if near in found.feeding]

    def _unit_leaves(self, variant: Variant, found: Directions) -> list[_Node] | None:
        """A leaf for each further state of a unit or of its controller. It draws what that state adds to the first."""
        states, controller_of = variant.unit_states, defaultdict[int, set](set)
        if controls := self.controls:
            for unit, controller in zip(
                controls.inverters.unit.tolist(), controls.inverters.controller.tolist(), strict=True
            ):
                controller_of[unit].add(controller)
        leaves = []
        for unit in sorted({*np.flatnonzero(np.diff(states.start) > 1).tolist(), *controller_of}):
            own, at = sorted(controller_of[unit]), int(variant.as_it_is.units.node[unit])
            controller_sites = [site for row in own for site in controls.states.sites[row]] if controls else []
            sites = (*states.sites[unit], *controller_sites)
            of_controllers = [self.combiner.within(sites, controls.states, row) for row in own] if controls else []
            for k, state in enumerate(self.combiner.within(sites, states, unit)):
                acting = [one[k] for one in of_controllers if one[k] in self._acting]
                if len(acting) > 1:
                    return None
                if k and at in found.feeding:
                    leaves.append(_Node(LEAF, sites, [], at, (state, acting[0] if acting else UNCONTROLLED), k))
        return leaves

    @property
    def _acting(self) -> set[int]:
        return {one.state for one in self.controls.acting} if self.controls else set()

    def _assemble(
        self, case: int, variant: Variant, nodes: list[_Node], offered: NodeStates, others: set[int], selected: Bools
    ) -> Feeders | None:
        branches, node = variant.union.branches, np.array([own.node for own in nodes])
        place = np.full(variant.union.size + 1, -1)
        place[node[node != LEAF]] = np.flatnonzero(node != LEAF)
        members, count = self._members(variant, nodes, offered), len(offered.edits)
        is_leaf, joins = (node == LEAF)[offered.piece], branches.joins[members.branch_state]
        foreign = np.zeros(count, dtype=bool)
        odd = np.isin(variant.branch_states.piece[members.branch_state], list(others))
        foreign[members.state[joins & odd]] = True
        at_to = (members.near != branches.from_node[members.branch_state]).astype(int)
        hangs = ~joins & branches.closed[members.branch_state, at_to]
        members = take(members, np.where(is_leaf[members.state], hangs, joins))

        home = [own.branches[0][1] if own.branches else own.parent for own in nodes]
        parent = place[np.array(home)][offered.piece]
        parent[members.state] = place[members.near]
        foreign[members.state[parent[members.state] != place[members.near]]] = True  # two parents at once
        draws = (np.bincount(members.state, minlength=count) > 0) | (parent < 0) | is_leaf
        unit_leaves = np.flatnonzero([own.on >= 0 for own in nodes])
        for leaf in unit_leaves.tolist():
            own = draws[offered.start[leaf] : offered.start[leaf + 1]]
            own[:] = np.arange(len(own)) == nodes[leaf].on
        idle = is_leaf & (np.bincount(members.state, minlength=count) == 0) & ~np.isin(offered.piece, unit_leaves)
        possible = self._possible(variant, node, offered, parent, draws, idle, foreign)

        if (resting := self._rests(case, variant, nodes, offered, members, parent)) is None:
            return None
        origin = np.repeat(np.arange(count), [len(resting[k][1]) if k in resting else 1 for k in range(count)])
        first, piece = np.searchsorted(origin, np.arange(count + 1)), offered.piece[origin]
        copies = np.diff(first)[members.state]
        members = take(members, np.repeat(np.arange(len(copies)), copies))
        members = members._replace(
            state=first[members.state] + np.arange(copies.sum()) - np.repeat(starts(copies)[:-1], copies)
        )
        members = take(members, np.argsort(members.state, kind="stable"))

        vm = np.stack([variant.union.nodes.min_vm - TOLERANCE, variant.union.nodes.max_vm + TOLERANCE], axis=1)[node]
        vm = np.where((~is_leaf & draws)[origin, None], vm[piece], [0, np.inf])
        y, rest_of = branches.y[members.branch_state], dict[int, Rest]()
        for state, (rows, own_rests) in resting.items():
            assert self.controls is not None
            taps, span = (
                self.controls.of(case).taps,
                np.arange(*np.searchsorted(members.state, first[state : state + 2])),
            )
            rest_of |= zip(range(first[state], first[state + 1]), own_rests, strict=True)
            for row, positions in zip(rows, np.array([rest.positions for rest in own_rests]).T, strict=True):
                y[span[members.branch_state[span] == taps.state[row]]] = taps.admittance(branches.y, row, positions)
        tapping, stretch = _tapping(rest_of, piece, place, vm)
        tree, by_parent = _tree(
            variant, members, y, first[offered.start], parent[origin], draws[origin], is_leaf[origin], stretch, vm
        )
        units, controllers = np.array([nodes[leaf].unit for leaf in unit_leaves], dtype=np.int64).reshape(-1, 2).T
        changed = unit_leaves, units, controllers
        return Feeders(
            variant, tree, node, offered, origin, possible[origin], foreign[origin], *tapping, by_parent, changed
        )

    def _members(self, variant: Variant, nodes: list[_Node], offered: NodeStates) -> _Members:
        state, branch_state, near, start = list[int](), list[int](), list[int](), offered.start.tolist()
        for number, node in enumerate(nodes):
            for branch, source in node.branches:
                state += range(start[number], start[number + 1])
                branch_state += self.combiner.within(node.sites, variant.branch_states, branch)
                near += [source] * (start[number + 1] - start[number])
        members = _Members(*np.array([state, branch_state, near], dtype=np.int64))
        return take(members, np.argsort(members.state, kind="stable"))

    def _possible(
        self, variant: Variant, node: Ints, offered: NodeStates, parent: Ints, draws: Bools, idle: Bools, foreign: Bools
    ) -> Bools:
        """False for states that leave a customer dead. Those that would leave a branch dead become `foreign`."""
        needed, piece, dead = (
            variant.must_supply[node] & (node != LEAF),
            offered.piece,
            ~draws & (node != LEAF)[offered.piece],
        )
        if not dead.any():
            return ~dead
        fed = np.where(draws & ~foreign, parent, -1)
        highest = np.maximum.reduceat(fed, offered.start[:-1])
        sole = np.minimum.reduceat(np.where(fed >= 0, fed, len(node)), offered.start[:-1]) == highest
        for child in np.flatnonzero(sole)[::-1].tolist():
            needed[highest[child]] |= needed[child]
        may_die = np.bincount(piece[dead & ~needed[piece]], minlength=len(node)) > 0
        option = self.study.options.option_of_edit
        for state in np.flatnonzero(may_die[parent] & (fed >= 0) & ~needed[piece] & ~idle).tolist():
            own = np.arange(*offered.start[parent[state] :][:2])
            feeds, fails = (
                {*option[[e for k in own[side] for e in offered.edits[k]]]} for side in (~dead[own], dead[own])
            )
            if not (feeds - fails).intersection(option[list(offered.edits[state])]):
                foreign[own[dead[own]]] = True
        return ~(dead & needed[piece])

    def _rests(
        self, case: int, variant: Variant, nodes: list[_Node], offered: NodeStates, members: _Members, parent: Ints
    ) -> dict[int, tuple[list[int], list[Rest]]] | None:
        """For each offered state with a tap that acts: those rows of `Taps`, and where they can rest."""
        if (controls := self.controls) is None:
            return {}
        taps, branches, rows_of = controls.of(case).taps, variant.union.branches, defaultdict(list)
        for row in np.flatnonzero(taps.step != 0).tolist():
            rows_of[int(taps.state[row])].append(row)
        acting = defaultdict(list)
        for member in np.flatnonzero(np.isin(members.branch_state, list(rows_of))).tolist():
            state = int(members.state[member])
            sites, offset = offered.sites[offered.piece[state]], state - offered.start[offered.piece[state]]
            for row in rows_of[members.branch_state[member]]:
                if (
                    self.combiner.within(sites, controls.states, taps.controller[row])[offset]
                    == taps.controller_state[row]
                ):
                    acting[state].append((row, int(members.near[member] != branches.from_node[taps.state[row]])))
        roots, found = {own.node for own in nodes if own.node != LEAF and not own.branches}, {}
        for state, own in acting.items():
            rows, node = [row for row, _ in own], nodes[offered.piece[state]].node
            alone = np.count_nonzero(members.state == state) == len(rows) and (taps.node[rows] == node).all()
            alone = alone and all(taps.end[row] == near_end for row, near_end in own)
            if (resting := rests(controls, taps, rows, bool(alone), roots)) is None:
                return None
            found[state] = rows, resting if node != LEAF else [rest._replace(bands=()) for rest in resting]
        return found


def _tapping(
    rest_of: dict[int, Rest], piece: Ints, place: Ints, vm: Floats
) -> tuple[tuple[Bools, Floats, Floats, Bools, list[Band]], Floats]:
    """What `Feeders` says of the taps, and each state's stretch. Bands narrow `vm` in place."""
    is_tapped, moves, edge = np.zeros(len(piece), dtype=bool), np.zeros(len(piece)), np.full(len(piece), np.nan)
    stretch, held, bands = np.ones((len(piece), 2)), np.zeros(piece[-1] + 1, dtype=bool), []
    for state, rest in rest_of.items():
        is_tapped[state], moves[state], stretch[state] = True, rest.moves, rest.stretch
        for measured, low, high in rest.bands:
            if place[measured] == piece[state]:
                vm[state] = max(vm[state, 0], low), min(vm[state, 1], high)
                held[piece[state]], edge[state] = True, rest.edge**2
            elif place[measured] >= 0:
                bands.append(Band(state, int(place[measured]), low**2, high**2))
    return (is_tapped, moves, edge, held, bands), stretch


def _tree(
    variant: Variant,
    members: _Members,
    y: Complexes,
    start: Ints,
    parent: Ints,
    draws: Bools,
    is_leaf: Bools,
    stretch: Floats,
    vm: Floats,
) -> tuple[Tree, tuple[Ints, Ints]]:
    (state, rows, near), branches = members, variant.union.branches
    forwards = (branches.from_node[rows] == near)[:, None]
    limit = (branches.rating[rows] * (branches.max_loading[rows, None] + TOLERANCE)) ** 2
    y, limit = np.where(forwards, y, y[:, ::-1]), np.where(forwards, limit, limit[:, ::-1])
    y[is_leaf[state], 1:] = 0
    total = np.zeros((len(parent), 4), dtype=complex)
    np.add.at(total, state, y)
    # The parent's voltage and current from the child's: V = a·Vc + b·Ic and I = c·Vc + d·Ic.
    pp, pc, cp, cc = total.T
    through = cp != 0
    cp = np.where(through, cp, 1)
    a, b = np.where(through, -cc / cp, 1), np.where(through, -1 / cp, 0)
    c, d = pp * a + pc, np.where(through, pp * b, 1)
    power = _product(a, b, c, d)
    sent = np.stack([_product(a, b, a, b).real, power.real, power.imag], axis=1)

    a, b = a[state], b[state]
    currents = [(y[:, 0] * a + y[:, 1], y[:, 0] * b), (y[:, 2] * a + y[:, 3], y[:, 2] * b)]
    current = np.stack([_product(*end, *end).real for end in currents], axis=1)
    voltage = np.stack([sent[state, 0], np.tile([1.0, 0, 0, 0], (len(state), 1))], axis=1)
    limited = np.isfinite(limit) & current.any(axis=2) & (branches.monitor[rows, None] >= 0)
    by_power = np.repeat(branches.by_power[rows, None], 2, axis=1)
    # A stepless tap changes the current at its end, but not the power.
    floating = np.column_stack([(stretch[:, 0] < stretch[:, 1])[state], np.zeros(len(state), bool)]) & ~by_power
    end_start = starts(np.bincount(state, limited.sum(axis=1), len(parent)))
    ends = end_start, current[limited], voltage[limited], limit[limited], (by_power | floating)[limited]
    tree = Tree(start, parent, draws, sent, stretch, vm.clip(LOWEST_VM_PU, HIGHEST_VM_PU) ** 2, *ends)
    scaled = np.flatnonzero(floating[limited])
    return tree, (scaled, parent[owners(end_start)[scaled]])


def _product(a: Complexes, b: Complexes, c: Complexes, d: Complexes) -> Complexes:
    """(a·V + b·I)·conj(c·V + d·I) as factors of (v, P, Q, ℓ)."""
    cross, back = a * d.conj(), b * c.conj()
    return np.stack([a * c.conj(), cross + back, 1j * (cross - back), b * d.conj()], axis=-1)
