"""Cuts one problem into one for each area, and puts their solutions together again.

One of its two areas holds a tie, with a stand-in for the node at the far end. The two must agree on that node's
squared voltage, and on the P and Q that the ties draw from it. The cone relaxation has no other coupling, so the
parts together have the same optimum as the whole.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pandapower_upgrade.arrays import Floats, Ints, stack, take
from pandapower_upgrade.formulations.angles import Angles, nearest
from pandapower_upgrade.formulations.ranges import end_nodes, find_ranges, held_vm
from pandapower_upgrade.grid.circuit import NO_SERIES, TOLERANCE, VOLTAGE, Units
from pandapower_upgrade.grid.problem import Costs, Extension, OperatingPoint, Problem, Products, Segments
from pandapower_upgrade.solvers.model import pick

P, Q, W, UNIT = range(4)  # kinds of boundary value; the last is the P or Q of a unit, such as a dcline's far end
COPIED = -2  # the `power` of a squared voltage that a model in another area reads, as a DC grid's converters do


class Boundary(NamedTuple):
    """The values that two areas must agree on."""

    kind: Ints
    holder: Ints  # the area that holds the ties
    host: Ints  # the area that the node belongs to
    node: Ints
    power: Ints  # of a unit: 2 · unit for P, 2 · unit + 1 for Q


class Part(NamedTuple):
    """One area's problem, and where its pieces lie in the whole."""

    problem: Problem
    values: Ints  # its rows of the boundary
    places: Ints  # of those values in [squared voltages, demands, variables of the extensions]
    nodes: Ints  # its own; stand-ins follow them in `problem`
    branches: Ints
    units: Ints  # its own; those that draw what the ties carry follow them
    extras: tuple[Ints, ...]  # its own variables of each extension; copies of other areas' values follow them


class CannotSplit(Exception):
    def __init__(self, name: str, nodes: Ints, is_unlimited: bool) -> None:
        self.name, self.nodes, self.is_unlimited = name, nodes, is_unlimited


class _Pieces(NamedTuple):
    """The area of each row and each own variable of an extension."""

    rows: list[Ints]  # for zero, nonnegative and products
    own: Ints
    copies: Ints  # (n, 2): an area, and the place of another area's squared voltage or power that its rows refer to
    shared_units: Ints  # those of the pieces that reach into several areas


class Split:
    """`rank` orders the areas: of two, the one with the higher rank holds the ties between them.

    `outside` lists further boundary values, as (kind, holder, node, power), whose holders have no grid here.
    """

    def __init__(self, problem: Problem, area: Ints, rank: Ints, outside: Sequence[tuple] = ()) -> None:
        self.problem, self.area, self.rank = problem, area, rank
        branches, ends = problem.circuit.branches, end_nodes(problem.circuit)
        ends = np.where(branches.closed, ends, np.where(branches.closed[:, 1], ends[:, 1], ends[:, 0])[:, None])
        side, rows = rank[area[ends]].argmax(axis=1), np.arange(len(ends))
        self.ends, self.holder, far = ends, area[ends[rows, side]], ends[rows, 1 - side]
        self.ties = np.flatnonzero(area[far] != self.holder)
        self.links = np.unique(np.column_stack([self.holder, far])[self.ties], axis=0)
        self.held_vm = held_vm(problem)
        self._pieces = [self._assign(extension) for extension in problem.extensions]
        values = [(kind, holder, node, -1) for holder, node in self.links for kind in (P, Q, W)]
        values = [value for value in values if value[0] != W or np.isnan(self.held_vm[value[2]])]
        size, units = problem.circuit.size, problem.circuit.units
        for holder, place in (copy for pieces in self._pieces for copy in pieces.copies):
            power = place - size
            values.append((W, holder, place, COPIED) if power < 0 else (UNIT, holder, units.node[power // 2], power))
        shared = [unit for pieces in self._pieces for unit in pieces.shared_units if units.et[unit] == "vsc"]
        self.converters = np.array(shared, dtype=np.int64)  # of the DC grids that join areas
        kind, holders, nodes, powers = np.array([*values, *outside], dtype=np.int64).reshape(-1, 4).T
        self.boundary = Boundary(kind, holders, area[nodes], nodes, powers)

    def parts(self) -> list[Part]:
        """The holder of the ties works out how much they could carry, from its own grid."""
        reach = np.full((len(self.links), 2), np.inf)
        found = reach.copy()
        for area in np.unique(self.links[:, 0]):
            part, mine = self._part(area, reach), self.links[:, 0] == area
            found[mine] = 2 * find_ranges(part.problem).max_demand[len(part.units) :][: mine.sum()]
        return [self._part(area, found) for area in range(len(self.rank))]

    def _part(self, area: int, reach: Floats) -> Part:
        problem, circuit = self.problem, self.problem.circuit
        nodes, units = np.flatnonzero(self.area == area), np.flatnonzero(self.area[circuit.units.node] == area)
        held, hosted = np.flatnonzero(self.links[:, 0] == area), np.flatnonzero(self.area[self.links[:, 1]] == area)
        links, rows = np.append(held, hosted), np.flatnonzero(self.holder == area)
        seen, local = np.append(nodes, self.links[held, 1]), np.full(circuit.size, -1)
        local[seen], is_held = np.arange(len(seen)), np.arange(len(links)) < len(held)
        vm = np.where(is_held, self.held_vm[self.links[links, 1]], np.nan)
        own_nodes = take(circuit.nodes, seen)
        own_nodes.zip_shares[len(nodes) :] = 0
        own_units = stack([take(circuit.units, units), _tie_units(self.links[links, 1], vm)])
        branches = take(circuit.branches, rows)._replace(
            from_node=local[self.ends[rows, 0]], to_node=local[self.ends[rows, 1]]
        )
        own_units = own_units._replace(node=local[own_units.node])
        width, places = len(seen) + 2 * len(own_units.row), dict[tuple[int, int, int], int]()
        for k, (holder, node) in enumerate(self.links[links].tolist()):
            at = len(seen) + 2 * (len(units) + k)
            places |= {(P, holder, node): at, (Q, holder, node): at + 1}
        shared = np.concatenate([nodes, np.full(len(held), -1), circuit.size + _powers(units), _powers(links) * 0 - 1])
        extensions, extras, copied = self._extensions(area, shared, len(seen))
        values = np.flatnonzero((self.boundary.holder == area) | (self.boundary.host == area))
        copies, found = iter(width + copied), []
        for kind, holder, _, node, power in zip(*take(self.boundary, values), strict=True):
            if holder == area and (kind == UNIT or power == COPIED):
                found.append(next(copies))
            elif kind == UNIT:
                found.append(np.flatnonzero(shared == circuit.size + power)[0])
            else:
                found.append(local[node] if kind == W else places[kind, holder, node])
        own = Problem(
            circuit._replace(node_of_bus=nodes[:0], nodes=own_nodes, branches=branches, units=own_units),
            problem.live[seen],
            np.vstack([problem.min_demand[units], -reach[links]]),
            np.vstack([problem.max_demand[units], reach[links]]),
            np.append(problem.holds_vm[units], ~np.isnan(vm)),
            np.pad(problem.holds_va[units], (0, len(links))),
            _costs(problem.costs, units, len(links)),
            extensions,
        )
        return Part(own, values, np.array(found, dtype=np.int64), nodes, rows, units, extras)

    def _assign(self, extension: Extension) -> _Pieces:
        """Rows that share a variable of the extension stay together."""
        circuit = self.problem.circuit
        node = np.append(np.arange(circuit.size), np.repeat(circuit.units.node, 2))
        width, count = len(node) + len(extension.lower) + 1, len(extension.lower)
        groups = [() if rows is None else (rows,) for rows in (extension.zero, extension.nonnegative)]
        groups.append(() if (p := extension.products) is None else (p.left, p.right, *p.terms))
        groups.append(() if extension.demand is None else (extension.demand,))
        blocks = [
            sum(map(abs, group[1:]), abs(group[0])) if group else sparse.csr_matrix((0, width)) for group in groups
        ]
        first, used = np.cumsum([block.shape[0] for block in blocks]), sparse.vstack(blocks, format="csr")
        own, (row, column) = used[:, len(node) : -1], used[:, : len(node)].nonzero()
        piece = connected_components(sparse.bmat([[None, own], [own.T, None]]), directed=False)[1] if count else None
        piece = np.arange(first[-1]) if piece is None else piece
        drawing = first[2] + np.flatnonzero(np.diff(used.indptr)[first[2] :])
        touched, at = piece[np.append(row, drawing)], np.append(node[column], drawing - first[2])
        top = np.zeros(len(piece), dtype=np.int64)
        np.maximum.at(top, touched, self.rank[self.area[at]])
        area = np.argsort(self.rank)[top]
        abroad = self.area[at] != area[touched]
        place, spans = np.append(column, drawing * 0 - 1), np.isin(touched, touched[abroad])
        if (abroad & (place < 0)).any():
            raise CannotSplit(extension.name, at[spans], False)
        if (endless := ~np.isfinite(self._box()[:, place[abroad]]).all(axis=0)).any():
            raise CannotSplit(extension.name, at[abroad][endless], True)
        copies = np.unique(np.column_stack([area[touched], place])[abroad], axis=0)
        units = np.unique((place[spans & (place >= circuit.size)] - circuit.size) // 2)
        return _Pieces(np.split(area[piece[: first[2]]], first[:2]), area[piece[first[-1] :]], copies, units)

    def _box(self) -> Floats:
        """The least and the most of each squared voltage and each demand. A copy must cut off no point."""
        problem, nodes = self.problem, self.problem.circuit.nodes
        vm = np.fmin(nodes.min_vm, self.held_vm) - TOLERANCE, np.fmax(nodes.max_vm, self.held_vm) + TOLERANCE
        return np.hstack([np.square(vm), [problem.min_demand.ravel(), problem.max_demand.ravel()]])

    def _extensions(self, area: int, shared: Ints, size: int) -> tuple[tuple[Extension, ...], tuple[Ints, ...], Ints]:
        """`shared` gives the place in the whole of each squared voltage and demand of the part, or -1."""
        problem, extensions, extras, copied = self.problem, list[Extension](), list[Ints](), list[int]()
        first = problem.circuit.size + problem.min_demand.size
        for whole, pieces in zip(problem.extensions, self._pieces, strict=True):
            own, copies = np.flatnonzero(pieces.own == area), pieces.copies[pieces.copies[:, 0] == area, 1]
            places = np.concatenate([shared, first + own, copies, [first + len(whole.lower)]])
            columns = pick(np.maximum(places, 0), places[-1] + 1, places >= 0).T
            nodes = pick(np.maximum(shared[:size], 0), problem.circuit.size, shared[:size] >= 0)
            rows = [pick(np.flatnonzero(of_row == area), len(of_row)) for of_row in pieces.rows]
            limits = whole._replace(
                lower=np.append(whole.lower[own], self._box()[0, copies]),
                upper=np.append(whole.upper[own], self._box()[1, copies]),
                cost=np.pad(whole.cost[own], (0, len(copies))),
            )
            copied += list(sum(len(e.lower) for e in extensions) + len(own) + np.arange(len(copies)))
            extensions.append(mapped(limits, columns, nodes, rows))
            extras.append(own)
        return tuple(extensions), tuple(extras), np.array(copied, dtype=np.int64)

    def assemble(self, parts: list[Part], points: list[OperatingPoint]) -> OperatingPoint:
        """The angles are those that fit the flows best."""
        problem, circuit, branches = self.problem, self.problem.circuit, self.problem.circuit.branches
        vm, prices, demand = np.zeros(circuit.size), np.zeros((circuit.size, 2)), np.zeros_like(problem.min_demand)
        flows, extras = np.zeros((len(branches.row), 2), dtype=complex), [0 * e.lower for e in problem.extensions]
        for part, point in zip(parts, points, strict=True):
            own = slice(len(part.nodes))
            vm[part.nodes], prices[part.nodes] = np.abs(point.voltage[own]), point.prices[own]
            demand[part.units], flows[part.branches] = point.demand[: len(part.units)], point.flows
            for whole, at, values in zip(extras, part.extras, point.extras, strict=True):
                whole[at] = values[: len(at)]
        rows, angles = np.flatnonzero(branches.joins & (self.ends[:, 0] != self.ends[:, 1])), Angles(problem)
        (tail, head), y = self.ends[rows].T, branches.y[rows]
        cross = (flows[rows, 0] - y[:, 0].conj() * vm[tail] ** 2) / y[:, 1].conj()
        weight = np.abs(y[:, 1]) / np.median(np.abs(y[:, 1])) if len(rows) else np.zeros(0)
        angle = angles.fit(tail, head, nearest(np.angle(cross), angles.shift[rows]), np.clip(weight, 1e-4, 1e4))
        return OperatingPoint(
            vm * np.exp(1j * angle), demand, flows, prices, tuple(extras), sum(p.objective for p in points)
        )


def mapped(
    extension: Extension, columns: sparse.spmatrix, nodes: sparse.spmatrix, rows: list | None = None
) -> Extension:
    """The extension in another problem. `rows` picks among its equations, inequalities and products."""

    def moved(matrix: sparse.csr_matrix | None, picked: sparse.spmatrix | None) -> sparse.csr_matrix | None:
        if matrix is None or (picked is not None and not picked.shape[0]):
            return None
        matrix = sparse.csr_matrix((matrix if picked is None else picked @ matrix) @ columns)
        matrix.eliminate_zeros()
        return matrix

    zero, nonnegative, third = rows or (None, None, None)
    products = extension.products
    if products is not None:
        left, right, *terms = (moved(m, third) for m in (products.left, products.right, *products.terms))
        exact = products.exact if third is None else products.exact[third.indices]
        products = None if left is None else Products(left, right, tuple(terms), exact)
    return extension._replace(
        demand=moved(extension.demand, nodes),
        zero=moved(extension.zero, zero),
        nonnegative=moved(extension.nonnegative, nonnegative),
        products=products,
    )


def _powers(units: Ints) -> Ints:
    return (2 * units[:, None] + np.arange(2)).ravel()


def _tie_units(nodes: Ints, vm: Floats) -> Units:
    """Their role keeps the ZIP shares of their nodes off them."""
    count = len(nodes)
    none, power = np.zeros(count, dtype=np.int64), np.zeros(count, dtype=complex)
    et, active, series = np.full(count, "tie", dtype=object), np.ones(count, dtype=bool), np.full((count, 4), NO_SERIES)
    vm, zeros = np.nan_to_num(vm, nan=1.0), np.zeros(count)
    return Units(
        et, none, none, nodes, active, none + VOLTAGE, power, power, vm, zeros, np.zeros((count, 2)), zeros, series
    )


def _costs(costs: Costs, units: Ints, added: int) -> Costs:
    power, slope, intercept = take(costs.segments, np.isin(costs.segments.power // 2, units))
    segments = Segments(2 * np.searchsorted(units, power // 2) + power % 2, slope, intercept)
    quadratic, linear = (np.pad(terms[units], ((0, added), (0, 0))) for terms in (costs.quadratic, costs.linear))
    return Costs(quadratic, linear, np.pad(costs.constant[units], (0, added)), segments)
