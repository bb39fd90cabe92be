"""A catalogue and a profile file that fit a given net, to be filled in."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.io.meters import METERED
from pandapower_upgrade.io.profile_columns import Headers
from pandapower_upgrade.io.source import tidy
from pandapower_upgrade.io.writing import printable
from pandapower_upgrade.tables import catalogue
from pandapower_upgrade.tables.measures.copper import suits
from pandapower_upgrade.tables.schema import numbers


def catalogue_template(net: pandapowerNet) -> pd.DataFrame:
    """The rows of the built-in catalogue that fit the net, or may once it has its scenarios."""
    rows, site = catalogue.default_catalogue(), catalogue.site_of(net)
    levels = numbers(net.bus.vn_kv.reindex([*net.line.from_bus, *net.trafo.lv_bus]))

    def may_fit(row: Any) -> bool:
        if row.et == "station":
            return bool(suits(net.trafo, "trafo", site.net.std_types["trafo"][row.std_type], levels).any())
        return bool(((levels > row.min_kv) & ~(levels > row.max_kv)).any())

    copper = zip(rows.itertuples(), catalogue.offers_by_row(site, rows), strict=True)
    fitting = rows[[may_fit(row) if found is None else bool(found) for row, found in copper]]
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
