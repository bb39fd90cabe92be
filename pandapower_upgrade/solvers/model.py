"""Collects affine cvxpy expressions in cones, and compiles them once into a `ConicProgramme`."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from pandapower_upgrade.arrays import Floats, Ints, starts
from pandapower_upgrade.solvers.conic import Cones, ConicProgramme, Rows

ZERO, NONNEGATIVE, SECOND_ORDER, PSD = range(4)


class _Variable(NamedTuple):
    variable: cp.Variable
    data: Floats  # rows: lower, upper, scale, curvature


class _Group(NamedTuple):
    kind: int
    name: str
    parts: list[cp.Expression]  # equally long; the n-th entries of all parts lie in one cone
    item: Ints
    margin: Any
    orders: Sequence[int] = ()


class Model:
    """Every variable comes with a finite box, on which the bounds rest. Empty variables and groups are allowed."""

    def __init__(self) -> None:
        self._variables: list[_Variable] = []
        self._groups: list[_Group] = []
        self._costs: list[Any] = []
        self._columns: dict[str, Ints] = {}
        self.prefix, self.weight = "", 1.0

    def part(self, prefix: str, weight: float = 1.0) -> Model:
        """A view that adds to this model, with a prefix on its names and a weight on its costs."""
        part = copy.copy(self)
        part.prefix, part.weight = self.prefix + prefix, self.weight * weight
        return part

    def variable(self, name: str, lower: Floats, upper: Floats, scale: Any = 1.0, curvature: Any = 0.0) -> Any:
        """A vector that costs ½ curvature·x². Its box is no constraint: see `bounded`."""
        data = np.array(np.broadcast_arrays(lower, upper, scale, self.weight * curvature), dtype=float)
        if not np.isfinite(data).all():
            raise ValueError(f"The variable {name} needs a finite box.")
        first = sum(known.variable.size for known in self._variables)
        self.name_columns(name, first + np.arange(data.shape[1]))
        if not data.size:
            return np.zeros(0)
        self._variables.append(_Variable(cp.Variable(data.shape[1]), data))
        return self._variables[-1].variable

    def bounded(self, name: str, lower: Floats, upper: Floats, scale: Any = 1.0) -> Any:
        """A vector that is constrained to its box."""
        x = self.variable(name, lower, upper, scale)
        self.between(name, x, lower, upper, scale)
        return x

    def columns(self, name: str) -> Ints:
        return self._columns[self.prefix + name]

    def name_columns(self, name: str, columns: Ints) -> None:
        if self.prefix + name in self._columns:
            raise ValueError(f"The model has a variable {name} already.")
        self._columns[self.prefix + name] = columns

    def add_cost(self, affine: Any) -> None:
        self._costs.append(self.weight * affine)

    def zero(self, name: str, affine: Any, item: Ints | None = None, margin: Any = 0.0) -> None:
        self._add(ZERO, name, [affine], item, margin)

    def nonnegative(self, name: str, affine: Any, item: Ints | None = None, margin: Any = 0.0) -> None:
        self._add(NONNEGATIVE, name, [affine], item, margin)

    def between(self, name: str, x: Any, lower: Floats, upper: Floats, scale: Any = 1.0) -> None:
        """The groups "min name" and "max name" hold the finite bounds, and "set name" those that coincide."""
        pinned, weight = lower == upper, np.ones(len(lower)) / scale
        for side, sign, bound, rows in (
            ("set", 1, lower, np.flatnonzero(pinned)),
            ("min", 1, lower, np.flatnonzero(~pinned & np.isfinite(lower))),
            ("max", -1, upper, np.flatnonzero(~pinned & np.isfinite(upper))),
        ):
            factor = sign * weight[rows]
            affine = apply(pick(rows, len(lower), factor), x) - factor * bound[rows]
            self._add(ZERO if side == "set" else NONNEGATIVE, f"{side} {name}", [affine], rows, 0.0)

    def norm(self, name: str, limit: Any, terms: Sequence[Any], item: Ints | None = None, margin: Any = 0.0) -> None:
        """limit ≥ √(Σ terms²), entry by entry."""
        self._add(SECOND_ORDER, name, [limit, *terms], item, margin)

    def product(self, name: str, left: Any, right: Any, terms: Sequence[Any]) -> None:
        """left · right ≥ Σ terms², with left and right at least 0."""
        self.norm(name, left + right, [left - right, *(2 * term for term in terms)])

    def psd(self, name: str, triangles: Any, orders: Sequence[int]) -> None:
        """Matrices one after the other, each laid out as `conic.triangle` says."""
        if len(orders):
            self._groups.append(_Group(PSD, self.prefix + name, [triangles], np.zeros(0, dtype=np.int64), 0.0, orders))

    def _add(self, kind: int, name: str, parts: list[Any], item: Ints | None, margin: Any) -> None:
        item = np.arange(parts[0].size) if item is None else item
        self._groups.append(_Group(kind, self.prefix + name, parts, item, margin))

    def compile(self) -> ConicProgramme:
        groups = sorted(self._groups, key=lambda group: group.kind)
        matrix, rhs = self._extract([part for group in groups for part in group.parts] + self._costs)
        first = starts([len(group.parts) * group.parts[0].size for group in groups])
        order, margin, rows = np.arange(first[-1]), np.zeros(first[-1]), dict[str, Rows]()
        for group, start, end in zip(groups, first, first[1:], strict=False):
            order[start:end] = order[start:end].reshape(len(group.parts), -1).T.ravel()
            index = start + len(group.parts) * np.arange(len(group.item))
            margin[index], known = group.margin, rows.get(group.name, Rows(index[:0], index[:0]))
            rows[group.name] = Rows(np.append(known.row, index), np.append(known.item, group.item))
        count = [sum(g.parts[0].size for g in groups if g.kind == kind) for kind in (ZERO, NONNEGATIVE)]
        cones = [g for g in groups if g.kind == SECOND_ORDER]
        sizes = np.repeat([len(g.parts) for g in cones], [g.parts[0].size for g in cones] or 0).astype(np.int64)
        orders = np.array([size for group in groups for size in group.orders], dtype=np.int64)
        lower, upper, scale, curvature = np.concatenate([known.data for known in self._variables], axis=1)
        return ConicProgramme(
            offset=float(rhs[first[-1] :].sum()),
            cost=-np.asarray(matrix[first[-1] :].sum(axis=0)).ravel(),
            curvature=curvature,
            matrix=matrix[order].tocsc(),
            rhs=rhs[order],
            margin=margin,
            cones=Cones(count[0], count[1], sizes, orders),
            lower=lower,
            upper=upper,
            scale=scale,
            columns=dict(self._columns),
            rows=rows,
        )

    def _extract(self, expressions: list[Any]) -> tuple[sparse.csr_matrix, Floats]:
        """The matrix and the vector with which the stacked expressions equal vector − matrix·x."""
        variables = [known.variable for known in self._variables]
        parts = [part if isinstance(part, cp.Expression) else np.atleast_1d(part) for part in expressions]
        parts = [part if part.ndim else cp.reshape(part, (1,), order="C") for part in parts if part.size]
        # The variables come first, which fixes their order and keeps those that nothing else uses.
        problem = cp.Problem(cp.Minimize(0), [cp.NonNeg(cp.hstack([*variables, *parts]))])
        data, width = problem.get_problem_data(cp.CLARABEL)[0], sum(variable.size for variable in variables)
        matrix = sparse.csr_matrix(data["A"])
        if matrix.shape[1] != width:
            raise ValueError("Expressions must be affine in the model's own variables.")
        matrix.eliminate_zeros()
        return matrix[width:][:, matrix.indices[:width]], data["b"][width:]


def pick(columns: Ints, width: int, factor: Any = 1.0) -> sparse.csr_matrix:
    """The matrix that takes these entries of a vector, each times its factor."""
    count = len(columns)
    return sparse.csr_matrix((factor * np.ones(count), columns, np.arange(count + 1)), shape=(count, width))


def block_diagonal(blocks: list[np.ndarray]) -> sparse.csr_matrix:
    """The empty block keeps the result a matrix: for dense blocks alone, SciPy is changing to its array type."""
    return sparse.block_diag([sparse.coo_matrix((0, 0)), *blocks], format="csr")


def apply(matrix: Any, x: Any) -> Any:
    """matrix @ x, also where one of them is empty, which cvxpy refuses."""
    return matrix @ x if matrix.nnz else np.zeros(matrix.shape[0])


def times(factor: Any, x: Any) -> Any:
    """Entry by entry, for an array or an expression."""
    return cp.multiply(factor, x) if isinstance(x, cp.Expression) else factor * x
