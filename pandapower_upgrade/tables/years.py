"""Years and futures, as arguments and as columns of our tables."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Floats
from pandapower_upgrade.errors import Findings
from pandapower_upgrade.tables import schema

YEAR_RULE = "must be a whole year, such as 2035"
LAST_YEAR = 9999


def _as_years(values: Any) -> tuple[Floats, np.ndarray]:
    """NaN for none, and which values are no years."""
    given = pd.Series(values, dtype=getattr(values, "dtype", object)).infer_objects()
    if given.dtype.kind in "mMb":
        return np.full(len(given), np.nan), np.ones(len(given), dtype=bool)
    years = schema.numbers(given)
    whole = (years == np.round(years)) & (years >= 0) & (years <= LAST_YEAR)
    return np.where(whole, years, np.nan), ~whole & given.notna().to_numpy()


def stored_years(frame: pd.DataFrame, where: str, column: str, findings: Findings) -> Floats:
    years, bad = _as_years(frame[column])
    findings.add_rows(where, frame.index[bad], column, YEAR_RULE, "Correct it, or leave it empty")
    return years


def years_of_options(net: pandapowerNet, index: pd.Index, column: str, findings: Findings) -> Floats:
    """For these options. Those of the built-in catalogue are not stored, and have none."""
    stored = schema.table(net, "upgrade_option")
    return np.append(stored_years(stored, "net.upgrade_option", column, findings), np.nan)[
        stored.index.get_indexer(index)
    ]


def given_years(name: str, value: Any, labels: pd.Index, findings: Findings) -> Floats:
    """An argument that holds one year, or one for each label."""
    years, bad = _as_years(_for_each(name, value, labels, findings))
    if bad.any():
        findings.add(f"argument {name}", None, YEAR_RULE, "Correct it")
    return years


def given_year(name: str, value: Any) -> float:
    """An argument that holds one year, or None."""
    year = given_years(name, [value], pd.RangeIndex(1), findings := Findings())[0]
    findings.raise_any()
    return float(year)


def given_futures(value: Any, labels: pd.Index, findings: Findings) -> np.ndarray:
    return as_futures(_for_each("future", value, labels, findings))


def as_futures(values: Any) -> np.ndarray:
    """Names, and None for none. Excel turns a name such as "1" into a number."""
    codes, found = pd.factorize(np.asarray(values, dtype=object))
    names = [f"{name:g}" if isinstance(name, float) else str(name).strip() or None for name in found]
    return np.array([*names, None], dtype=object)[codes]


def scenario_label(name: str, year: Any, future: Any, quote: str) -> str:
    """With the year and the future, unless the name has them."""
    dated = "" if pd.isna(year) or f"{year:.0f}" in name else f" of {year:.0f}"
    return f"{quote}{name}{quote}{dated}" + ("" if pd.isna(future) or future in name.split() else f" ({future})")


def _for_each(name: str, value: Any, labels: pd.Index, findings: Findings) -> Any:
    if not pd.api.types.is_list_like(value):
        return np.full(len(labels), np.nan) if value is None else [value] * len(labels)
    if isinstance(value, dict):
        value = pd.Series(value)
    if (
        isinstance(value, pd.Series)
        and labels.is_unique
        and len(value) == len(labels) == labels.isin(value.index).sum()
    ):
        value = value.loc[labels]
    if len(values := list(value)) == len(labels):
        return values
    problem = f"has {len(values)} values for {len(labels)} rows"
    findings.add(f"argument {name}", None, problem, "Give one value, or one for each row")
    return [None] * len(labels)
