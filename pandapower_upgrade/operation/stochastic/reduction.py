"""Groups of similar scenarios, and a few scenarios that stand for many."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.cluster.vq import vq

from pandapower_upgrade.arrays import Floats, Ints
from pandapower_upgrade.errors import Findings, bad_argument
from pandapower_upgrade.tables import elements
from pandapower_upgrade.tables.schema import numbers

ROUNDS = 15


def cluster(points: Floats, weights: Floats, count: int, seed: int = 0) -> tuple[Ints, Ints]:
    """Weighted k-means. Returns the group of each point, and the point nearest to each group's centre.

    The libraries that we depend on have none with weights. There are fewer groups if too few points differ.
    """
    if not points.shape[1]:
        return np.zeros(len(points), dtype=np.int64), np.zeros(1, dtype=np.int64)
    rng, chosen, nearest = np.random.default_rng(seed), list[int](), np.ones(len(points))
    weights = weights + 1e-12 * (weights.max() or 1)
    while len(chosen) < count and nearest.any():  # each next centre is likely to lie far from the others
        chosen.append(int(rng.choice(len(points), p=(odds := weights * nearest) / odds.sum())))
        distance = ((points - points[chosen[-1]]) ** 2).sum(axis=1)
        nearest = np.minimum(nearest, distance) if len(chosen) > 1 else distance
    centres = points[chosen]
    for _ in range(ROUNDS):
        group = np.unique(vq(points, centres)[0], return_inverse=True)[1]
        centres = np.column_stack([np.bincount(group, weights * values) for values in points.T])
        centres /= np.bincount(group, weights)[:, None]
    order = np.lexsort((((points - centres[group]) ** 2).sum(axis=1), group))
    return group, order[np.unique(group[order], return_index=True)[1]]


def reduce_scenarios(
    profiles: Mapping[tuple[str, str], pd.DataFrame], count: int, weights: Any = None, *, seed: int = 0
) -> tuple[dict[tuple[str, str], pd.DataFrame], pd.Series]:
    """Keep a few scenarios, each with the probability of those that are most like it.

    Args:
        profiles: As for `create_scenarios`. Likeness is distance in their own units.
        count: The most that are kept.
        weights: One for each scenario, in any unit. By default they are equal.
        seed: Of the random numbers. The same seed gives the same result.

    Returns:
        The profiles and the weights, for `create_scenarios`.

    Example:
        >>> few, weights = pp.upgrade.reduce_scenarios(profiles, 10)
    """
    elements.require(count=(count, elements.COUNT), seed=(seed, elements.WHOLE))
    frames = list(profiles.values()) if isinstance(profiles, Mapping) else []
    if not frames or not all(isinstance(f, pd.DataFrame) for f in frames):
        raise bad_argument("profiles", "must map (table, column) to a DataFrame", "Pass what create_scenarios takes")
    filled = {key: frame for key, frame in profiles.items() if frame.size}
    labels, findings, blocks = next(iter(filled.values()), frames[0]).index, Findings(), []
    if not filled or not all(frame.index.equals(labels) for frame in filled.values()):
        raise bad_argument("profiles", "must hold values, with the same rows in all", "Give all profiles one index")
    for key, frame in filled.items():
        blocks.append(numbers(frame.to_numpy().ravel()).reshape(frame.shape))
        rows = labels[~np.isfinite(blocks[-1]).all(axis=1)]
        findings.add_rows(f"profile {key}", rows, None, "must hold finite numbers", "Fill in the values")
    if isinstance(weights, pd.Series) and labels.is_unique and set(weights.index) == set(labels):
        weights = weights.loc[labels]
    weights = np.ones(len(labels)) if weights is None else numbers(np.ravel(weights))
    if len(weights) != len(labels) or not (np.isfinite(weights) & (weights >= 0)).all() or not weights.any():
        problem = f"must be {len(labels)} finite numbers of at least 0, and not all 0"
        findings.add("argument weights", None, problem, "Give one per scenario")
    findings.raise_any()
    group, kept = cluster(np.hstack(blocks), weights, int(count), int(seed))
    order = np.argsort(kept)
    probability = pd.Series(np.bincount(group, weights)[order] / weights.sum(), labels[kept[order]], name="weight")
    return {key: frame.iloc[kept[order]] for key, frame in filled.items()}, probability
