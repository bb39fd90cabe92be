"""Scenarios for later years, grown from those of today."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Floats, Ints
from pandapower_upgrade.errors import Findings, bad_argument
from pandapower_upgrade.tables import schema
from pandapower_upgrade.tables.elements import suggestion
from pandapower_upgrade.tables.inputs import read_inputs
from pandapower_upgrade.tables.scenarios import create_scenario, new_scenario_keys, profile_tables, store_profile
from pandapower_upgrade.tables.years import given_year

GROWING = ("load", "sgen", "storage", "gen", "motor", "asymmetric_load", "asymmetric_sgen")
FORM = "Write it as {2030: {'load': 1.1, 'sgen': 1.5}, 2040: {'load': 1.3, 'sgen': 2.5}}"


def grow_scenarios(net: pandapowerNet, factors: Mapping[Any, Mapping[Any, float]] | pd.DataFrame) -> Ints:
    """Replace the scenarios that have no year by a copy for each year, with powers that have grown.

    The copies keep their names and weights. A net without scenarios has one, the "base case".

    Args:
        net: The grid, with the scenarios of today.
        factors: For each year, or each pair of year and future, the factor on today's `scaling` of each kind of
            element. A kind is a table, or a pair of table and `type`, which takes the place of its table's factor.
            Other elements stay as they are. A DataFrame has a row for each year and a column for each kind.

    Returns:
        The indices of the new scenarios in `net.upgrade_scenario`.

    Example:
        >>> new = pp.upgrade.grow_scenarios(net, {2030: {"load": 1.1}, 2040: {"load": 1.3, "sgen": 2.0}})
    """
    today = read_inputs(net).scenarios
    growth = _by_date(net, factors)
    undated = np.arange(len(today)) if today.years is None else np.flatnonzero(np.isnan(today.years))
    if not len(undated):
        raise bad_argument("net", "all its scenarios have a year already", "Give all years and futures in one call")
    if today.futures is not None and any(today.futures[undated]) and any(future for _, future in growth):
        raise bad_argument("factors", "name futures, and so do the scenarios", "Name them in only one place")
    tables = dict.fromkeys(et for by_table in growth.values() for et in by_table if len(net[et]))
    scaling = {et: today.values(net, et, "scaling")[:, undated] for et in tables}
    if not len(schema.table(net, "upgrade_scenario")):
        create_scenario(net, "base case")

    stored = schema.table(net, "upgrade_scenario")
    old, old_keys = stored.iloc[undated], schema.numbers(stored.key)[undated]
    new_keys = new_scenario_keys(len(growth) * len(old)).reshape(len(growth), len(old))
    for name in [*profile_tables(net), *(["upgrade_setting"] * bool(len(schema.table(net, "upgrade_setting"))))]:
        _copy_rows(net, name, pd.Index(old_keys), new_keys, list(tables))
    for et, values in scaling.items():
        grown = np.hstack([values * own.get(et, np.ones(len(values)))[:, None] for own in growth.values()])
        store_profile(net, et, "scaling", np.arange(len(values)), grown, new_keys.ravel())
    copies = [
        old.assign(key=own, year=year, future=old.future if future is None else future)
        for (year, future), own in zip(growth, new_keys, strict=True)
    ]
    net["upgrade_scenario"] = stored.drop(old.index)
    return schema.append(net, "upgrade_scenario", dict(pd.concat(copies, ignore_index=True).items()))


def _copy_rows(net: pandapowerNet, name: str, old_keys: pd.Index, new_keys: Ints, grown: list[str]) -> None:
    """The stored values of the old scenarios go to their copies, except the scalings that are stored anew."""
    frame = net[name]
    position = old_keys.get_indexer(schema.numbers(frame.scenario_key))
    if name == "upgrade_setting":
        replaced = (frame.et.isin(grown) & (frame.column == "scaling")).to_numpy()
    else:
        replaced = np.full(len(frame), str(frame.columns[-1]).startswith(tuple(f"{et}.scaling." for et in grown)))
    copied, kept = np.flatnonzero((position >= 0) & ~replaced), np.flatnonzero(position < 0)
    frame = frame.take(np.append(kept, np.tile(copied, len(new_keys)))).reset_index(drop=True)
    frame.iloc[len(kept) :, frame.columns.get_loc("scenario_key")] = new_keys[:, position[copied]].ravel()
    if len(frame):
        net[name] = frame
    else:
        del net[name]


def _by_date(net: pandapowerNet, factors: Any) -> dict[tuple[float, str | None], dict[str, Floats]]:
    """For each year and future, the factor on each row of some tables."""
    if isinstance(factors, pd.DataFrame) and factors.index.is_unique:
        factors = {date: row.dropna().to_dict() for date, row in factors.iterrows()}
    if not isinstance(factors, Mapping) or not factors or not all(isinstance(own, Mapping) for own in factors.values()):
        raise bad_argument("factors", "must give each year, once, a factor for each kind of element", FORM)
    findings, growth = Findings(), dict[tuple[float, str | None], dict[str, Floats]]()
    for date, own in factors.items():
        year, future = date if isinstance(date, tuple) and len(date) == 2 else (date, None)
        key = given_year("factors", year), None if pd.isna(future) or future == "" else str(future)
        if np.isnan(key[0]) or key in growth:
            findings.add("argument factors", None, f"{date!r} is no year, or is given twice", FORM)
        growth[key] = by_table = dict[str, Floats]()
        for kind in sorted(own, key=lambda kind: _kind(kind)[1] is not None):  # a type comes after its table
            _enter(net, by_table, *_kind(kind), own[kind], findings)
    Findings(dict.fromkeys(findings)).raise_any()
    return growth


def _kind(kind: Hashable) -> tuple[Any, Any]:
    et, which = kind if isinstance(kind, tuple) and len(kind) == 2 else (kind, None)
    return et, None if pd.isna(which) or which == "" else which


def _enter(
    net: pandapowerNet, by_table: dict[str, Floats], et: Any, which: Any, factor: Any, findings: Findings
) -> None:
    if et not in GROWING:
        findings.add("argument factors", None, f"{et!r} is no table whose powers can grow", suggestion(et, GROWING))
        return
    types = net[et].get("type", pd.Series(None, net[et].index, object))
    rows = np.ones(len(types), dtype=bool) if which is None else types.isin([which]).to_numpy()
    if which is not None and not rows.any():
        known = types.dropna().unique()
        remedy = suggestion(which, known) if len(known) else "Fill in the column"
        findings.add(f"net.{et}", "type", f"no row is of the type {which!r}", remedy)
    if not 0 <= (value := schema.numbers(np.array([factor if np.isscalar(factor) else None]))[0]) < np.inf:
        findings.add("argument factors", None, f"{factor!r} is no number of at least 0", "Write 1.3 for 30 % more")
    by_table.setdefault(et, np.ones(len(rows)))[rows] = value
