"""What the controllers did in each scenario, as tables."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pandapower_upgrade.arrays import Bools, Floats
from pandapower_upgrade.grid.regulators.controls import controls_of
from pandapower_upgrade.grid.regulators.reading import number
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.results.summary import SummaryTable
from pandapower_upgrade.wording import counted

LEVELS = ["et", "column", "element"]
RANGES = ["et", "element", "column", "min", "max", "at_end"]
DRAWN = "Mvar drawn"
_ENDS = {"tap_pos": ("tap_min", "tap_max"), "step": (None, "max_step")}
_SIGN = {"sgen": -1, "load": 1, "storage": 1}  # that makes a demand of the table's Q


def by_scenario(study: Study, acted: Floats | None) -> pd.DataFrame:
    """`acted` is as in a `Flow`, for the scenarios on the intact grid in their order."""
    if acted is None:
        return pd.DataFrame()
    known = ~np.isnan(np.fmax.reduce(acted[:-1], axis=1))
    sites = [site for site, kept in zip(controls_of(study).watched, known, strict=True) if kept]
    labels = pd.DataFrame([(et, name, study.net[et].index[row]) for et, row, name in sites], columns=LEVELS)
    # pandas warns on a lookup unless the codes are in order. The labels keep the order in which they first come.
    codes, levels = zip(*(pd.factorize(labels[name]) for name in LEVELS), strict=True)
    order = np.lexsort(codes[::-1])
    columns, rows = pd.MultiIndex(levels, [own[order] for own in codes], names=LEVELS), np.flatnonzero(known)[order]
    values = acted[:-1] if np.array_equal(rows, np.arange(len(known))) else acted[rows]
    index = pd.Index(study.scenarios.names, name="scenario", dtype=object)
    return pd.DataFrame(values.T, index, columns, copy=False)


def ranges(study: Study, selected: Bools, set_points: pd.DataFrame) -> pd.DataFrame:
    """A row for each controlled element. `at_end` counts the scenarios in which it can go no further one way."""
    scenarios = np.arange(len(study.scenarios))
    groups = [cases for _, cases in study.by_variant(scenarios)] if study.schedule else [scenarios]  # each of one year
    edited = [
        {e[1:3]: e.values for e in study.options.edits_of(study.in_place(cases[0], selected))} for cases in groups
    ]
    rows = []
    for (et, name, element), values in zip(set_points.columns, set_points.to_numpy().T, strict=True):
        at_end: Any = 0 if name in _ENDS else None
        for cases, edits in zip(groups, edited, strict=True) if name in _ENDS else ():
            own = edits.get((et, study.net[et].index.get_loc(element)), {})
            low, high = (number(own.get(end, study.net[et][end].at[element])) if end else 0 for end in _ENDS[name])
            at_end += np.count_nonzero((values[cases] <= low) | (values[cases] >= high))
        rows.append((et, element, name, np.fmin.reduce(values) + 0.0, np.fmax.reduce(values) + 0.0, at_end))
    return pd.DataFrame(rows, columns=RANGES).astype({"at_end": "Int64"})


def lines(set_points: pd.DataFrame, spans: pd.DataFrame) -> list[tuple[str, str, str, str, str]]:
    """Element, quantity, lowest, highest and a remark: for each tap and shunt, and for all inverters together."""
    rows = []
    for et, element, name, low, high, at_end in spans[spans.column != "q_mvar"].itertuples(index=False):
        remark = f"at its end in {counted(int(at_end), 'scenario')}" * bool(at_end)
        rows.append((f"{et} {element}", name, f"{low:.4g}", f"{high:.4g}", remark))
    if (inverters := (spans.column == "q_mvar").to_numpy()).any():
        drawn = spans.et.map(_SIGN).to_numpy(float)[inverters] @ np.nan_to_num(set_points.to_numpy().T[inverters])
        drawn = np.where(set_points.notna().any(axis=1), drawn.round(6) + 0.0, np.nan)
        remark = f"the most in '{set_points.index[np.nanargmax(drawn)]}'" * bool(np.nanmax(drawn) > 0)
        low, high = np.nanmin(drawn), np.nanmax(drawn)
        rows.append((counted(int(inverters.sum()), "inverter"), DRAWN, f"{low:.4g}", f"{high:.4g}", remark))
    return rows


def overview(set_points: pd.DataFrame, spans: pd.DataFrame) -> SummaryTable:
    cells = pd.DataFrame(lines(set_points, spans), columns=["element", "quantity", "lowest", "highest", "remark"])
    return SummaryTable("Where the controllers settle", cells.loc[:, cells.any()], None, ("lowest", "highest"))
