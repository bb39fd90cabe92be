"""What a policy declares that it may change, and the check that it keeps its word."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Floats, Ints
from pandapower_upgrade.errors import Findings
from pandapower_upgrade.tables.elements import RULES, rule_for
from pandapower_upgrade.tables.schema import column

TAP_AND_STEP = {"trafo": ["tap_pos"], "trafo3w": ["tap_pos"]}


@dataclass(frozen=True)
class Free:
    """What a policy may set to any value within bounds. Its hook `upgrade_declare` returns a list of these.

    Args:
        et: The pandapower table.
        column: The column of that table.
        elements: The indices of its rows. By default all.
        lower: The least value, in the column's unit: a number, or one for each element.
        upper: The greatest value, likewise.

    Example:
        >>> taps = pp.upgrade.Free("trafo", "tap_pos", lower=-2, upper=2)
    """

    et: str
    column: str
    elements: Any = None
    lower: Any = -math.inf
    upper: Any = math.inf


def _located(net: pandapowerNet, free: Free) -> tuple[Ints, Floats, Floats]:
    """Positions in the table, and their bounds."""
    findings, missing = Findings(), "a policy declares it, but it does not exist"
    if free.et not in RULES or free.column not in net[free.et]:
        findings.add(f"net.{free.et}", free.column, missing, "Correct the name")
        findings.raise_any()
    rows = positions(net, free.et, free.elements, missing)
    lower, upper = (np.broadcast_to(np.asarray(bound, dtype=float), rows.shape) for bound in (free.lower, free.upper))
    return rows, np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)


def positions(net: pandapowerNet, et: str, elements: Any, problem: str) -> Ints:
    """Of these elements in their table, or of all for None. `problem` is what to say of one that is missing."""
    wanted = net[et].index if elements is None else np.atleast_1d(elements).tolist()
    rows, findings = net[et].index.get_indexer(wanted), Findings()
    unknown = [element for element, row in zip(wanted, rows, strict=True) if row < 0]
    findings.add_rows(f"net.{et}", unknown, None, problem, f"Use an index of net.{et}")
    findings.raise_any()
    return rows


Ranges = dict[tuple[str, str], tuple[Floats, Floats]]


def ranges(net: pandapowerNet, declared: Iterable[Free]) -> Ranges:
    """For each declared column, the bounds on every row. They are NaN where a row stays as it is."""
    found: Ranges = {}
    for free in declared:
        (rows, low, high), size = _located(net, free), len(net[free.et])
        lower, upper = found.setdefault((free.et, free.column), (np.full(size, np.nan), np.full(size, np.nan)))
        lower[rows], upper[rows] = np.fmin(lower[rows], low), np.fmax(upper[rows], high)
    return found


def snapshot(net: pandapowerNet) -> dict[tuple[str, str], Floats]:
    """Every input that shapes a power flow."""
    names = {et: [*rules, "in_service", *TAP_AND_STEP.get(et, [])] for et, rules in RULES.items() if len(net[et])}
    return {
        (et, name): column(net[et], name).copy()
        for et in names
        for name in names[et]
        if name in net[et] or rule_for(et, name)
    }


def breaches(before: dict[tuple[str, str], Floats], allowed: Ranges, net: pandapowerNet) -> Iterator[str]:
    for (et, name), old in before.items():
        if len(new := column(net[et], name)) != len(old):
            yield f"it added or dropped rows of net.{et}"
            continue
        lower, upper = allowed.get((et, name), (old, old))
        lower, upper = np.where(np.isnan(lower), old, lower), np.where(np.isnan(upper), old, upper)
        for row in np.flatnonzero((new < lower - 1e-9) | (new > upper + 1e-9)):
            cell = f"{name} of {et} {net[et].index[row]}"
            yield f"it left {cell} at {new[row]:g}, outside {lower[row]:g} to {upper[row]:g}"
