"""`net.poly_cost` and `net.pwl_cost` as convex costs of the units' demand."""

from __future__ import annotations

import json
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from scipy.optimize import isotonic_regression

from pandapower_upgrade.arrays import Bools, Floats, Ints
from pandapower_upgrade.errors import Findings, UnsupportedError
from pandapower_upgrade.grid.circuit import Units
from pandapower_upgrade.grid.problem import Costs, Segments
from pandapower_upgrade.tables.elements import DEVICES
from pandapower_upgrade.tables.schema import column, numbers

# Demand per unit of an element's own p_mw and q_mvar, in the tables that can carry a cost.
SIGN = {"ext_grid": -1, "gen": -1, "sgen": -1, "load": 1, "storage": 1, "dcline": 1}
TERMS = (("cp0_eur", "cq0_eur"), ("cp1_eur_per_mw", "cq1_eur_per_mvar"), ("cp2_eur_per_mw2", "cq2_eur_per_mvar2"))
# Rounded points may lie above a convex curve by this share of their cost, and make a slope fall by this share.
COST_ROUNDING, SLOPE_ROUNDING = 2e-4, 1e-2


def read_costs(net: pandapowerNet, units: Units, min_demand: Floats, max_demand: Floats) -> Costs:
    """A unit that is not active costs nothing. Without any cost, the power that is dispatched is minimised."""
    costs, flexible = Costs.none(len(units.row)), min_demand < max_demand
    if not len(net.poly_cost) and not len(net.pwl_cost):
        costs.linear[:, 0] = -net.sn_mva * (flexible[:, 0] & ~np.isin(units.et, ("dcline", *DEVICES)))
        return costs
    findings, concave = Findings(), Findings()
    rows_of = defaultdict(list)  # several, if the rows are states
    for at in np.flatnonzero(units.active & (units.side == 0)).tolist():
        rows_of[units.et[at], int(units.row[at])].append(at)

    frame = net.poly_cost
    row, unit, sign = _owners(net, "poly_cost", rows_of, findings)
    for name in (name for names in TERMS for name in names if name in frame):
        bad = ~np.isfinite(numbers(frame[name])) & frame[name].notna().to_numpy()
        findings.add_rows("net.poly_cost", frame.index[bad], name, "must be a finite number", "Correct the cost")
    findings.raise_any()
    constant, linear, quadratic = (np.column_stack([column(frame, n, 0)[row] for n in names]) for names in TERMS)
    np.add.at(costs.constant, unit, constant.sum(axis=1))
    np.add.at(costs.linear, unit, linear * sign[:, None] * net.sn_mva)
    np.add.at(costs.quadratic, unit, quadratic * net.sn_mva**2)
    for part, name in enumerate(TERMS[2]):
        rows = frame.index[row[(quadratic[:, part] < 0) & flexible[unit, part]]]
        concave.add_rows("net.poly_cost", rows, name, "a negative value makes the cost non-convex", "Use 0 or more")

    segments = _segments(net, _owners(net, "pwl_cost", rows_of, findings), min_demand, flexible, findings, concave)
    findings.raise_any()
    concave.raise_any(UnsupportedError)
    return costs._replace(segments=segments)


def _owners(net: pandapowerNet, table: str, rows_of: dict, findings: Findings) -> tuple[Ints, Ints, Ints]:
    """Each pair of a cost row and an active unit that it applies to, and the unit's sign."""
    frame, pairs = net[table], []
    ets, position = frame.et.to_numpy(), np.full(len(frame), -1)
    for et in SIGN:
        if (mine := ets == et).any():
            position[mine] = net[et].index.get_indexer(frame.element.to_numpy()[mine])
    problem, remedy = f"names no element of {', '.join(SIGN)}", "Correct et and element, or drop the row"
    findings.add_rows(f"net.{table}", frame.index[position < 0], "element", problem, remedy)
    twice = frame.duplicated([name for name in ("et", "element", "power_type") if name in frame]).to_numpy()
    findings.add_rows(f"net.{table}", frame.index[twice], "element", "has a cost there already", "Merge the rows")
    for row, key in enumerate(zip(ets, position.tolist(), strict=True)):
        pairs += [(row, unit, SIGN[key[0]]) for unit in rows_of.get(key, ())]
    rows, units, signs = np.array(pairs, dtype=np.int64).reshape(-1, 3).T
    return rows, units, signs


def _points(cell: Any) -> Floats | None:
    """Rows of (from, to, slope) without gaps. Excel and SQLite return the list as text."""
    try:
        points = np.array(json.loads(cell) if isinstance(cell, str) else cell, dtype=float)
    except (TypeError, ValueError):
        return None
    if points.ndim != 2 or points.shape[1] != 3 or not len(points) or not np.isfinite(points).all():
        return None
    return points if (points[:, 0] < points[:, 1]).all() and np.allclose(points[1:, 0], points[:-1, 1]) else None


def _without_rounding(points: Floats) -> Floats:
    """The slopes of the convex hull, if it differs from the curve only by rounding. Otherwise the curve's own."""
    width, slope = points[:, 1] - points[:, 0], points[:, 2]
    hull = isotonic_regression(slope, weights=width).x
    size = np.abs(slope[0] * points[0, 0]) + np.cumsum(np.abs(slope) * width)
    near = np.abs(np.cumsum((slope - hull) * width)) <= COST_ROUNDING * size
    return hull if near.all() and np.abs(slope - hull).max() <= SLOPE_ROUNDING * np.abs(slope).max() else slope


def _segments(
    net: pandapowerNet,
    owners: tuple[Ints, Ints, Ints],
    demand: Floats,
    flexible: Bools,
    findings: Findings,
    concave: Findings,
) -> Segments:
    """As in `runopp`, the first segment points at the origin. The first and the last go on without end."""
    frame: pd.DataFrame = net.pwl_cost
    found = [np.zeros((0, 3))]
    for row, unit, sign in zip(*owners, strict=True):
        where, kind, points = [frame.index[row]], frame.power_type.iloc[row], _points(frame.points.iloc[row])
        if points is None or kind not in ("p", "q"):
            remedy = "Give power_type 'p' or 'q', and rising segments [[from, to, slope], ...] without gaps"
            findings.add_rows("net.pwl_cost", where, "points", "this is no piecewise-linear cost", remedy)
            continue
        part, start, slope = "pq".index(kind), points[:, 0], _without_rounding(points)
        intercept = np.append(0, np.cumsum(-np.diff(slope) * start[1:]))
        lines = np.column_stack([np.full(len(slope), 2 * unit + part), slope * sign * net.sn_mva, intercept])
        if (np.diff(slope) < 0).any():
            if flexible[unit, part]:
                concave.add_rows("net.pwl_cost", where, "points", "a falling slope is non-convex", "Let slopes rise")
            lines = lines[[np.searchsorted(start[1:], sign * demand[unit, part] * net.sn_mva)]]
        found.append(lines)
    power, slope, intercept = np.concatenate(found).T
    return Segments(power.astype(np.int64), slope, intercept)
