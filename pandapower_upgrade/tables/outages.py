"""The columns of the table of outages, which `check` and a plan share."""

from __future__ import annotations

import pandas as pd

OUTAGE_COLUMNS: dict[str, type] = {
    "contingency": object,
    "scenario": object,
    "holds": bool,
    "close": object,
    "open": object,
    "loading_percent": float,
    "most_loaded": object,
    "min_vm_pu": float,
    "max_vm_pu": float,
    "resupplied_mw": float,
    "dark_mw": float,
}
_NONE = pd.DataFrame({name: pd.Series(dtype=kind) for name, kind in OUTAGE_COLUMNS.items()})


def no_outages() -> pd.DataFrame:
    return _NONE.copy()
