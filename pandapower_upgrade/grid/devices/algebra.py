"""Vectors of affine expressions, from which an `Extension` is put together."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from pandapower_upgrade.arrays import Floats, Ints
from pandapower_upgrade.grid.circuit import Circuit
from pandapower_upgrade.grid.problem import Extension, OperatingPoint, Products


def _widened(matrix: sparse.csr_matrix, width: int) -> sparse.csr_matrix:
    return sparse.csr_matrix((matrix.data, matrix.indices, matrix.indptr), shape=(matrix.shape[0], width))


class Affine:
    """matrix @ variables + constant. It adds, scales and indexes like an array, so one formula serves both."""

    __array_ufunc__ = None  # numpy then leaves `array * self` to us

    def __init__(self, matrix: sparse.csr_matrix, constant: Any = 0.0) -> None:
        self.matrix, self.constant = sparse.csr_matrix(matrix), constant * np.ones(matrix.shape[0])

    @classmethod
    def of(cls, columns: Ints) -> Affine:
        count, width = len(columns), columns.max(initial=0) + 1
        return cls(sparse.csr_matrix((np.ones(count), columns, np.arange(count + 1)), shape=(count, width)))

    def __len__(self) -> int:
        return len(self.constant)

    def __getitem__(self, rows: Any) -> Affine:
        rows = np.arange(len(self))[rows]
        return Affine(self.matrix[rows], self.constant[rows])

    def __add__(self, other: Any) -> Affine:
        if not isinstance(other, Affine):
            return Affine(self.matrix, self.constant + other)
        width = max(self.matrix.shape[1], other.matrix.shape[1])
        return Affine(_widened(self.matrix, width) + _widened(other.matrix, width), self.constant + other.constant)

    def __mul__(self, factor: Any) -> Affine:
        matrix, factor = self.matrix.copy(), factor * np.ones(len(self))
        matrix.data = matrix.data * np.repeat(factor, np.diff(matrix.indptr))
        matrix.eliminate_zeros()
        return Affine(matrix, self.constant * factor)

    __radd__, __rmul__ = __add__, __mul__

    def __sub__(self, other: Any) -> Affine:
        return self + -1 * other

    def __rsub__(self, other: Any) -> Affine:
        return -1 * self + other

    def __truediv__(self, divisor: Any) -> Affine:
        return self * (1 / divisor)

    def summed(self, group: Ints, size: int) -> Affine:
        """The sum of the entries of each group."""
        total = sparse.csr_matrix((np.ones(len(group)), (group, np.arange(len(group)))), shape=(size, len(group)))
        return Affine(total @ self.matrix, total @ self.constant)

    def at(self, point: OperatingPoint, own: Floats) -> Floats:
        vector = np.concatenate([np.abs(point.voltage) ** 2, point.demand.ravel(), own])
        return _widened(self.matrix, len(vector)) @ vector + self.constant


class Statement:
    """Collects the variables and the constraints of one extension. Rows should be of the order of 1."""

    def __init__(self, name: str, circuit: Circuit) -> None:
        self.name, self._size, self._width = name, circuit.size, circuit.size + 2 * len(circuit.units.row)
        self._boxes, self._losses = [np.zeros((3, 0))], [np.zeros(0)]
        self._zero, self._nonnegative = list[Affine](), list[Affine]()
        self._products: list[tuple[Affine, Affine, Affine, Affine, bool]] = []
        self._demand: list[Affine] = []

    def squared_voltage(self, nodes: Ints) -> Affine:
        return Affine.of(nodes)

    def demand(self, units: Ints) -> tuple[Affine, Affine]:
        return Affine.of(self._size + 2 * units), Affine.of(self._size + 2 * units + 1)

    def variable(self, lower: Floats, upper: Floats, scale: Any = 1.0, cost: Any = 0.0) -> Affine:
        """The solvers see it divided by `scale`."""
        self._boxes.append(np.array(np.broadcast_arrays(lower / scale, upper / scale, cost * scale)))
        self._width += len(lower)
        return Affine.of(np.arange(self._width - len(lower), self._width)) * scale

    def zero(self, rows: Affine) -> None:
        self._zero.append(rows)

    def nonnegative(self, rows: Affine) -> None:
        self._nonnegative.append(rows)

    def between(self, rows: Affine, lower: Floats, upper: Floats, scale: Any = 1.0) -> None:
        """Limits that are not finite are none."""
        for sign, bound in ((1, lower), (-1, upper)):
            given = np.isfinite(bound) & (lower != upper)
            self.nonnegative(((rows - np.where(given, bound, 0)) * (sign / scale))[given])
        self.zero(((rows - np.where(lower == upper, lower, 0)) / scale)[lower == upper])

    def product(self, left: Any, right: Any, first: Affine, second: Any, *, exact: bool, loss: Any = 0.0) -> None:
        """left · right ≥ first² + second², or = if `exact`. `loss` is the power lost per unit of `right`."""
        nothing = 0 * first
        self._losses.append(loss * np.ones(len(first)))
        self._products.append((nothing + left, nothing + right, first, nothing + second, exact))

    def draw(self, nodes: Ints, power: Affine) -> None:
        """Complex power, besides that of the units."""
        self._demand.append(power.summed(nodes, self._size))

    def extension(self) -> tuple[Extension, ...]:
        """The extension, unless nothing was stated."""
        left, right, first, second = (self._matrix([rows[:4][k] for rows in self._products]) for k in range(4))
        exact = np.array([rows[4] for rows in self._products for _ in range(len(rows[0]))], dtype=bool)
        products = None if left is None else Products(left, right, (first, second), exact)
        demand = self._matrix([sum(self._demand[1:], self._demand[0])]) if self._demand else None
        zero, nonnegative = self._matrix(self._zero), self._matrix(self._nonnegative)
        lower, upper, cost = np.concatenate(self._boxes, axis=1)
        if products is None and zero is None and nonnegative is None and not len(lower):
            return ()
        return (
            Extension(self.name, lower, upper, cost, demand, zero, nonnegative, products, np.concatenate(self._losses)),
        )

    def _matrix(self, groups: list[Affine]) -> sparse.csr_matrix | None:
        blocks = [[_widened(g.matrix, self._width), sparse.csr_matrix(g.constant[:, None])] for g in groups if len(g)]
        return sparse.bmat(blocks, format="csr") if blocks else None
