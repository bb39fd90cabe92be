"""Each file here is one feature, with a subclass of `Problem` called `Feature`."""

from __future__ import annotations

import importlib
import pkgutil
from collections.abc import Iterable

import numpy as np

from brute.problem import Problem

NAMES = sorted(module.name for module in pkgutil.iter_modules(__path__))


def mix(seed: int, always: Iterable[str], sometimes: Iterable[str]) -> list[str]:
    """The features of one seed. A drawn feature is left out if it clashes with one that is in already."""
    rng, chosen = np.random.default_rng([seed, 1]), _with_needs(always)
    for name in rng.permutation(sorted(sometimes)).tolist():
        together = _with_needs([*chosen, name])
        if rng.random() < _feature(name).share and not any(together & set(_feature(n).excludes) for n in together):
            chosen = together
    return sorted(chosen)


def draw(seed: int, names: Iterable[str]) -> Problem:
    features = sorted(map(_feature, sorted(names)), key=lambda feature: -feature.layer)
    return type("Mix", (*features, Problem), {})(seed)


def _feature(name: str) -> type[Problem]:
    return importlib.import_module(f"{__name__}.{name}").Feature


def _with_needs(names: Iterable[str]) -> set[str]:
    return {needed for name in names for needed in (name, *_with_needs(_feature(name).needs))}
