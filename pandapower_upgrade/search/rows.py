"""The rows of the master."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from pandapower_upgrade.arrays import Bools, Floats, Ints

NEGLIGIBLE = 1e-8  # a coefficient this small, beside a largest of 1, moves to the right-hand side
FAINTEST = 1e-3  # the largest coefficient is at least this share of a signal's weight
SAFETY = 1e-9  # against rounding in a cut's right-hand side
CLEARLY = 2e-5  # a cut that a point passes by less may let it through HiGHS's tolerances


class Pieces(Protocol):
    """Where each piece's states begin, and each state's piece."""

    @property
    def start(self) -> Ints: ...
    @property
    def piece(self) -> Ints: ...


class Term(NamedTuple):
    """A signal with its weight in a cut, and its range."""

    signal: Hashable = None
    weight: float = 0.0
    low: float = 0.0
    high: float = 0.0


NO_TERM = Term()


class Cut(NamedTuple):
    """values · x[columns] + weight · signal ≤ upper, for every plan that works and costs no more than the best known.

    A signal is a continuous variable of the master. Cuts with a negative weight say how large it is at least.
    """

    columns: Ints
    values: Floats
    upper: float
    signal: Hashable = None
    weight: float = 0.0

    @classmethod
    def scaled(cls, coefficients: Floats, upper: float, term: Term = NO_TERM) -> Cut:
        scale = max(np.abs(coefficients).max(), abs(term.weight) * FAINTEST) or abs(upper) or 1.0
        values = coefficients / scale
        small = np.abs(values) < NEGLIGIBLE
        upper = upper / scale - np.minimum(values[small], 0).sum()
        weight = term.weight / scale
        if abs(weight) < NEGLIGIBLE:
            upper, weight = upper - min(weight * term.low, weight * term.high), 0.0
        upper += SAFETY * (1 + abs(upper))
        return cls(np.flatnonzero(~small), values[~small], upper, term.signal if weight else None, weight)

    @classmethod
    def over_states(
        cls, values: Floats, states: Pieces, columns: Ints, size: int, term: Term = NO_TERM, escapes: Ints | None = None
    ) -> Cut | None:
        """The cut that the values of the chosen states and the term add up to at most 0. None if that says nothing.

        An infinite value marks a state that is ruled out anyway. Each of the `escapes` meets the cut by itself.
        """
        first, finite = states.start[:-1], np.isfinite(values)
        if np.isnan(values).any() or not np.logical_or.reduceat(finite, first).all():
            return None
        most = np.maximum.reduceat(np.where(finite, values, -np.inf), first)
        if (surplus := most.sum() + max(term.weight * term.low, term.weight * term.high)) <= 0:
            return None
        # A state that meets the cut whatever the others do need not meet it by more; that tightens the LP.
        relief = np.where(finite, np.minimum(most[states.piece] - values, surplus), 0)
        relief = np.bincount(columns, relief, size).astype(float)
        if escapes is not None:
            relief[escapes] = surplus
        return cls.scaled(-relief, -most.sum(), term)

    @classmethod
    def one_of(cls, columns: Ints) -> Cut:
        return cls(columns, -np.ones(len(columns)), -1 + SAFETY)

    @classmethod
    def any_of(cls, cuts: Sequence[Cut], size: int, idle: Ints) -> Cut:
        """It holds wherever one of these cuts over states does, without help from the `idle` columns."""
        relief = np.zeros(size)
        for cut in cuts:
            np.maximum.at(relief, cut.columns, (cut.values / cut.upper).clip(max=1))
        relief[idle] = 0
        return cls.scaled(-relief, -1.0)

    def excess(self, x: Floats | Bools) -> float:
        """Without the signal's term."""
        return float(self.values @ x[self.columns] - self.upper)

    def excludes(self, x: Floats | Bools) -> bool:
        return self.excess(x) > CLEARLY


class Block(NamedTuple):
    """Rows over the master's columns and continuous variables of their own, which every plan that works can meet."""

    shared: sparse.csr_matrix
    own: sparse.csr_matrix
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats
    cost: Floats | None = None  # of its own variables
