"""A digest of nested values. Users' folders hold these digests, so the bytes for a given value must never change."""

from __future__ import annotations

import hashlib
import inspect
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
from scipy import sparse

from pandapower_upgrade.tables.keys import KEY


@dataclass(frozen=True)
class Labelled:
    """Stands for an object of the class with this name."""

    name: str
    parts: list


def digest(value: Any) -> str:
    """Unequal values get unequal digests. Equal ones get the same, unless they hold objects that pickle unsteadily."""
    total = hashlib.sha256()
    for piece in _pieces(value):
        total.update(len(piece).to_bytes(8, "little"))
        total.update(piece)
    return total.hexdigest()


def _pieces(value: Any) -> Iterator[bytes]:
    if _is_plain(value):
        yield repr(value).encode()
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield from (f"{value.dtype} {value.shape}".encode(), value.tobytes())
    elif isinstance(value, list | tuple) and all(map(_is_plain, value)):
        yield repr(list(value)).encode()
    elif (parts := _parts(value)) is not None:
        yield f"{value.name if isinstance(value, Labelled) else type(value).__name__} of {len(parts)}".encode()
        for part in parts:
            yield from _pieces(part)
    else:
        yield from (cloudpickle.dumps(value), _source(value))


def _is_plain(value: Any) -> bool:
    return value is None or value is pd.NA or isinstance(value, str | int | float | np.generic)


def _parts(value: Any) -> list | None:
    if isinstance(value, pd.DataFrame):
        return [value.index, *((name, cells.to_numpy()) for name, cells in value.items() if name != KEY)]
    if isinstance(value, pd.Index | np.ndarray):
        return [value.tolist()]
    if isinstance(value, Mapping):
        return sorted(value.items(), key=lambda item: repr(item[0]))
    if isinstance(value, list | tuple):
        return list(value)
    if sparse.issparse(value):
        return [value.shape, *sparse.find(value)]
    return value.parts if isinstance(value, Labelled) else None


def _source(value: Any) -> bytes:
    """A pickle only names an importable policy or controller, and so would miss an edit to its code."""
    with suppress(OSError, TypeError):
        return inspect.getsource(value if inspect.isfunction(value) or inspect.isclass(value) else type(value)).encode()
    return b""
