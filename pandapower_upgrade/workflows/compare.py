"""The methods of Mareček et al., side by side on one net."""

from __future__ import annotations

import copy
import time
from collections.abc import Sequence
from typing import Any

import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.errors import bad_argument
from pandapower_upgrade.workflows.planner import plan

FIGURES = ("claimed_cost", "cost", "lower_bound", "time_s")


def compare_methods(
    net: pandapowerNet,
    *,
    objective: str = "total",
    segments: Sequence[int] = (3, 6),
    gap: float = 1e-3,
    time_limit_s: float | None = 120,
    executor: Any = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Plan under the policy "opf" by the DC model, by the piecewise-linear one, and exactly.

    Args:
        net: The pandapower net, with its options and scenarios. It is not changed.
        objective: "total" or "investment", as for `plan`.
        segments: A piecewise-linear model is tried for each of these counts of segments in 90° of a voltage angle.
        gap: Stop this near to the proven bound, as a share of the cost: 0.01 is 1 %.
        time_limit_s: Seconds for each method, or None for no limit.
        executor: A `concurrent.futures.Executor` or a Dask client that shares the work. None works in this process.
        progress: Whether a run of more than 2 s prints its bounds to standard error.

    Returns:
        A row for each method: its `status`, the `options` that it picks, the `claimed_cost` in its model, the `cost` in
        AC (NaN if the selection fails there), `lower_bound`, `time_s` and the `plan`.

    Example:
        >>> table = pp.upgrade.compare_methods(net, segments=[3], time_limit_s=10)
    """
    if not pd.api.types.is_list_like(segments):
        raise bad_argument("segments", "must be a sequence", "Give one count for each run, as (3, 6)")
    methods = {"dc": ("dc", 1), **{f"pwl {count}": ("pwl", count) for count in segments}, "exact": ("auto", 1)}
    rows = {}
    for name, (method, count) in methods.items():
        began = time.perf_counter()
        found = plan(
            copy.copy(net),
            policy="opf",
            objective=objective,
            method=method,
            segments=count,
            gap=gap,
            time_limit_s=time_limit_s,
            executor=executor,
            progress=progress,
        )
        claimed = found.cost if method == "auto" else found.claimed_cost
        options = None if claimed is None else tuple(found.selected.index.tolist())
        seconds = time.perf_counter() - began
        rows[name] = found.status, options, claimed, found.cost, found.lower_bound, seconds, found
    frame = pd.DataFrame(rows.values(), pd.Index(rows, name="method"), ["status", "options", *FIGURES, "plan"])
    return frame.astype(dict.fromkeys(FIGURES, float))
