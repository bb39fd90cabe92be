"""The report's table of outages."""

from __future__ import annotations

import pandas as pd

from pandapower_upgrade.report.markup import Html, on_map, section, table, tag
from pandapower_upgrade.results.summary import ranked_outages

MAX_ROWS = 500
HEADER = [
    *("Outage", "Holds", "Worst scenario", "Switching"),
    *("Loading (%)", "Of", "Lowest voltage (p.u.)", "Highest voltage (p.u.)", "Left dark (MW)"),
]


def outages(found: pd.DataFrame, with_plan: bool) -> Html | None:
    if not len(found):
        return None
    rows = [[on_map(name, name), *rest] for name, *rest in ranked_outages(found).head(MAX_ROWS).to_numpy().tolist()]
    remark = (
        f"The grid {'with the plan' if with_plan else 'as it is'} after each outage and its switching, the worst first."
    )
    remark += f" The workbook has all {len(found):,}." * (len(found) > MAX_ROWS)
    return section("Outages", tag("p", remark), table(HEADER, rows, [HEADER[4], *HEADER[6:]]))
