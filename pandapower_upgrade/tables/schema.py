"""Our tables on the net.

They are flat, with an unnamed integer index and one type per column, because only such tables survive all of
pandapower's file formats. They refer to each other and to elements by key, never by index: see `keys`.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Floats, Ints
from pandapower_upgrade.errors import Finding, Findings, InputError

FORMAT_VERSION = 2
PROFILE_PREFIX = "upgrade_profile_"

TABLES: dict[str, dict[str, type]] = {
    "upgrade_format": {"version": int},
    "upgrade_option": {
        "name": object,
        "cost": float,
        "key": object,
        "kind": object,
        "earliest_year": float,
        "renew_by": float,
    },
    "upgrade_edit": {
        "option_key": object,
        "et": object,
        "element_key": object,
        "created_for": object,
        "changes": object,
    },
    "upgrade_constraint": {"name": object, "upper": float, "cost_coefficient": float, "key": object, "year": float},
    "upgrade_coefficient": {"constraint_key": object, "option_key": object, "coefficient": float},
    "upgrade_contingency": {
        "et": object,
        "element_key": object,
        "created_for": object,
        "min_vm_pu": float,
        "max_vm_pu": float,
        "max_loading_percent": float,
        "allow_islanding": bool,
        "resupply": int,
        "scenarios": object,
    },
    "upgrade_scenario": {"name": object, "weight": float, "key": int, "year": float, "future": object},
    "upgrade_setting": {"scenario_key": int, "et": object, "element_key": object, "column": object, "value": float},
    "upgrade_note": {"text": object, "kind": object, "about": object, "first_key": object, "last_key": object},
}
# The columns that a table has gained since format 1, each with the value that keeps an older row's meaning.
DEFAULTS: dict[str, dict[str, Any]] = {
    "upgrade_contingency": {"resupply": 0, "scenarios": "all"},
    "upgrade_option": {"kind": None, "earliest_year": np.nan, "renew_by": np.nan},
    "upgrade_constraint": {"year": np.nan},
    "upgrade_scenario": {"year": np.nan, "future": None},
}
_EMPTY = {
    name: pd.DataFrame({column: pd.Series(dtype=kind) for column, kind in columns.items()})
    for name, columns in TABLES.items()
}


def table(net: pandapowerNet, name: str) -> pd.DataFrame:
    """One of our tables, for reading. A missing one counts as empty, since Excel drops empty tables."""
    frame = net.get(name)
    if frame is None or not len(frame):
        return _EMPTY[name]
    frame = _with_defaults(frame, name)
    if missing := [column for column in TABLES[name] if column not in frame]:
        remedy = "Drop the table, and fill it again with the create functions"
        raise InputError(Finding(f"net.{name}", (), column, "is missing", remedy) for column in missing)
    return frame


def _with_defaults(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """An older net lacks the newer columns, and merging it with a newer one leaves gaps in them."""
    for added, default in DEFAULTS.get(name, {}).items():
        if added not in frame:
            frame = frame.assign(**{added: pd.Series([default] * len(frame), frame.index, TABLES[name][added])})
        elif not pd.isna(default) and frame[added].isna().any():
            frame = frame.assign(**{added: frame[added].where(frame[added].notna(), default)})
    return frame


def append(net: pandapowerNet, name: str, columns: Mapping[str, Any]) -> Ints:
    """Add rows to one of our tables, and return their index. Columns that have a default may be left out."""
    old, new = table(net, name), _with_defaults(pd.DataFrame(columns), name).astype(TABLES[name])
    new.index += old.index.max() + 1 if len(old) else 0
    net[name] = pd.concat([old, new]) if len(old) else new
    stamp(net)
    return new.index.to_numpy()


def stamp(net: pandapowerNet) -> None:
    """Record the format of what we store on the net. A newer one stays, so that the net is still refused."""
    if table(net, "upgrade_format").version.isin(range(1, FORMAT_VERSION + 1)).all():
        net["upgrade_format"] = pd.DataFrame({"version": [FORMAT_VERSION]})


def check_format(net: pandapowerNet) -> None:
    versions = table(net, "upgrade_format").version
    findings = Findings()
    findings.add_rows(
        "net.upgrade_format",
        versions.index[~versions.isin(range(1, FORMAT_VERSION + 1))],
        "version",
        f"this release reads formats 1 to {FORMAT_VERSION}",
        "Install a newer pandapower-upgrade",
    )
    findings.raise_any()


def numbers(values: Any) -> Floats:
    """A column as floats, with NaN for whatever is no number."""
    array = values.to_numpy() if isinstance(values, pd.Series) else np.asarray(values)
    if array.dtype.kind in "fiub":
        return array.astype(float, copy=False)
    return pd.to_numeric(pd.Series(array, dtype=object), errors="coerce").to_numpy(float, na_value=np.nan)


def column(frame: pd.DataFrame, name: str, default: float = np.nan) -> Floats:
    """An optional numeric column, with `default` where it is missing or empty."""
    if name not in frame:
        return np.full(len(frame), default)
    values = numbers(frame[name])
    return np.where(np.isnan(values), default, values)
