"""A catalogue and a profile file that fit a given net, to be filled in."""

from __future__ import annotations

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.io.profile_columns import METERED, Headers
from pandapower_upgrade.io.sheet import tidy
from pandapower_upgrade.io.writing import printable
from pandapower_upgrade.tables import catalogue
from pandapower_upgrade.tables.schema import numbers


def catalogue_template(net: pandapowerNet) -> pd.DataFrame:
    """The rows of the built-in catalogue that fit the net, or may once it has its scenarios."""
    rows = catalogue.default_catalogue()
    copper = catalogue.offers_by_row(catalogue.site_of(net), rows)
    levels = numbers(net.bus.vn_kv)
    fitting = rows[
        [
            bool(((levels > row.min_kv) & ~(levels > row.max_kv)).any() if found is None else found)
            for row, found in zip(rows.itertuples(), copper, strict=True)
        ]
    ]
    return fitting.assign(note="assumed price: replace it with yours")


def profile_template(net: pandapowerNet) -> pd.DataFrame:
    """One row, which holds the net's present powers."""
    headers, columns = Headers(net, None), {}
    for et in METERED:
        frame = net[et]
        for column, unit in [("p_mw", "kW"), ("q_mvar", "kvar")][: 1 if et == "gen" else 2]:
            values = np.round(1000 * frame[column].to_numpy(float) * frame.scaling.to_numpy(float), 6)
            if column == "q_mvar" and not values.any():
                continue
            for index, name, value in zip(frame.index, frame.name, values.tolist(), strict=True):
                spellings = [] if pd.isna(name) else [f"{et} {tidy(printable(name))} [{unit}]"]
                spellings += [f"{et} {index} [{unit}]", f"{et} index {index} [{unit}]"]
                only = (text for text in spellings if [t.elements for t in headers.matches(text)] == [(index,)])
                columns[next(only, spellings[-1])] = [value]
    return pd.DataFrame({"scenario": ["as it stands"], **columns})
