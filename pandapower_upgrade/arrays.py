"""Names for the array types that all layers share."""

from __future__ import annotations

from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

Record = TypeVar("Record", bound=tuple)


def take(record: Record, rows: NDArray[Any]) -> Record:
    """The given rows of a named tuple of equally long arrays."""
    return type(record)(*(column[rows] for column in record))


def stack(records: list[Record]) -> Record:
    """Named tuples of arrays, one below the other."""
    return type(records[0])(*(np.concatenate(columns) for columns in zip(*records, strict=True)))


def owners(start: Ints) -> Ints:
    """For each item of a list of groups that begin at `start`, its group."""
    return np.repeat(np.arange(len(start) - 1), np.diff(start))


def starts(counts: Any) -> Ints:
    """Where groups of the given sizes begin, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)
