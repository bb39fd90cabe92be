"""Price lists, and the options that they give on a net."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from pandapower.std_types import basic_std_types

from pandapower_upgrade.arrays import Ints
from pandapower_upgrade.errors import Findings, bad_argument, listing
from pandapower_upgrade.tables import cables
from pandapower_upgrade.tables.edits import view
from pandapower_upgrade.tables.elements import suggestion
from pandapower_upgrade.tables.measures import ALL, COPPER, KINDS, kinds_of, offers_of
from pandapower_upgrade.tables.measures.prices import default_rows
from pandapower_upgrade.tables.measures.site import Site
from pandapower_upgrade.tables.notes import Suspect
from pandapower_upgrade.tables.options import Offer, resolve, store
from pandapower_upgrade.tables.schema import column, numbers
from pandapower_upgrade.tables.trenching import TRENCH, Trenches

PRICES = ("cost", "cost_per_km", "cost_per_mva")
COLUMNS = ("name", "et", "min_kv", "max_kv", "std_type", "add_parallel", *PRICES, "sn_mva", "surface")
LARGEST = 1e15
_NOT_TAKEN = {  # the problem and the remedy, if a row fills a column that its kind does not read
    "cost_per_km": ("a transformer has no length, nor has a setting", "Use cost"),
    "cost_per_mva": ("is for transformers, regulators and shunts", "Use cost or cost_per_km"),
    "add_parallel": ("is for lines and transformers", "Leave it empty"),
    "sn_mva": ("is for regulators and shunts", "Leave it empty, or give a std_type"),
}


def default_catalogue() -> pd.DataFrame:
    """The built-in price list. Its prices are assumptions of the right size in euros, not quotes.

    Returns:
        A row for each measure and range of voltages, to be edited and passed to `create_options_from_catalogue`.

    Example:
        >>> prices = pp.upgrade.default_catalogue()
        >>> prices.loc[prices.et == "split", "cost_per_km"] *= 1.5
    """
    return pd.DataFrame(default_rows(), columns=COLUMNS[:-2])


def store_with_types(net: pandapowerNet, stocked: pandapowerNet, offered: list[Offer]) -> Ints:
    """Store options, and the standard types that they take from `stocked`."""
    wanted = {(et, changes["std_type"]) for offer in offered for et, _, changes in offer.edits if "std_type" in changes}
    if missing := sorted((et, name) for et, name in wanted if name not in net.std_types[et]):
        resolve(stocked, offered)  # bad input must leave the net as it was
    for et, name in missing:
        net.std_types[et][name] = stocked.std_types[et][name]
    return store(net, offered)


def with_standard_types(net: pandapowerNet) -> pandapowerNet:
    """A view of the net that also knows pandapower's current types, which older nets lack."""
    stocked = view(net)
    stocked["std_types"] = {et: types | net.std_types.get(et, {}) for et, types in basic_std_types().items()}
    return stocked


def site_of(net: pandapowerNet, measures: Iterable[str] = COPPER, **settings: Any) -> Site:
    """The net as the generators of these measures see it."""
    return Site(with_standard_types(net), net, named=tuple(measures), **settings)


def offers(net: pandapowerNet, measures: Iterable[str] = COPPER) -> list[Offer]:
    """At the built-in prices."""
    return [offer for found in offers_by_row(site_of(net, measures), default_catalogue()) for offer in found or ()]


def offers_by_row(
    site: Site, catalogue: pd.DataFrame, where: str = "catalogue", notes: list[str] | None = None
) -> list[list[Offer] | None]:
    """What each row of the catalogue offers. None for a trench, or if its measure is not asked for.

    `where` names the catalogue in errors, and `notes` collects what is doubtful in it.
    """
    if not isinstance(catalogue, pd.DataFrame):
        raise bad_argument("catalogue", "must be a DataFrame or a file", "Start from pp.upgrade.default_catalogue()")
    kinds = catalogue.reindex(columns=["et"]).et
    wanted = (kinds.isin(kinds_of(site.named)) | ~kinds.isin(list(KINDS))).to_numpy()
    full, is_trench = _checked(site.net, catalogue[wanted], where), (kinds == TRENCH).to_numpy()
    said = [*_empty_prices(catalogue[wanted], where), *_limit_cables(site.net, full, where)]
    site, wanted = replace(site, items=full[full.et != TRENCH].to_dict("records")), wanted & ~is_trench
    unpriced = [name for name in site.named if not kinds.isin(kinds_of([name])).any()]
    if len(kinds) and (not wanted.any() or set(unpriced) - {*COPPER, ALL}):
        remedy = f"Add rows as in default_catalogue(), or ask for its own measures: {listing(dict.fromkeys(kinds))}"
        raise bad_argument("measures", f"{where} has no price for {listing(unpriced)}", remedy)
    found = (offers_of(site, item) for item in site.items)
    by_row = [next(found) if is_wanted else None for is_wanted in wanted]
    if is_trench.any():
        trenches = Trenches(site.net, full[full.et == TRENCH].to_dict("records"))
        by_row = [offered and list(map(trenches.added, offered)) for offered in by_row]
        said += trenches.notes()
    if notes is not None:
        notes += said
    return by_row


def _empty_prices(catalogue: pd.DataFrame, where: str) -> Iterator[str]:
    """An empty cell is a slip, or means 0. Only the other rows of its kind can tell."""
    for et, rows in catalogue.reindex(columns=COLUMNS).groupby("et", sort=False):
        for name in PRICES:
            expected = (numbers(rows[name]) > 0).any() or (et, name) == ("line", "cost_per_km")
            if expected and name in catalogue and len(empty := rows.index[rows[name].isna()].unique()):
                place = f"{os.path.basename(where)}, row {listing(empty)}"
                yield Suspect(f"The {name} in {place} is empty, and so is free. Fill it in, with 0 if that is meant.")


def _limit_cables(net: pandapowerNet, full: pd.DataFrame, where: str) -> list[str]:
    """Narrows the voltages of each row to those that its line type is made for."""
    notes, (low, high) = list[str](), (full[name].to_numpy(float, copy=True) for name in ("min_kv", "max_kv"))
    laid = [
        KINDS[et].types == "line" and name is not None
        for et, name in full[["et", "std_type"]].to_numpy()
        if et in KINDS
    ]
    for at in np.flatnonzero(full.et.isin(list(KINDS)))[laid]:
        name, stated = full.std_type.iloc[at], low[at] > 0 or high[at] < np.inf
        rated = "voltage_rating" in net.std_types["line"][name] or cables.rated_kv(name)
        if (voltages := cables.range_kv(net, name)) and (rated or not stated):
            low[at], high[at] = max(low[at], voltages[0] * (not stated)), min(high[at], voltages[1])
        elif not stated:
            unknown = f"Nothing tells the voltage of {name!r}, so it is on offer at every level"
            notes.append(Suspect(f"{unknown}. Give it min_kv and max_kv in {os.path.basename(where)}."))
    full["min_kv"], full["max_kv"] = low, high
    return notes


def _checked(net: pandapowerNet, catalogue: pd.DataFrame, where: str) -> pd.DataFrame:
    """The catalogue with every column, and a neutral value in each empty cell."""
    findings, given = Findings(), catalogue.reindex(columns=COLUMNS)
    for name in catalogue.columns.difference(COLUMNS):
        findings.add(where, str(name), "there is no such column", suggestion(name, COLUMNS))

    def report(bad: Any, name: str, problem: str, remedy: str) -> None:
        findings.add_rows(where, given.index[np.asarray(bad, dtype=bool)], name, problem, remedy)

    full = given.astype(object).where(given.notna(), None)
    neutral = {"min_kv": 0, "max_kv": np.inf, "add_parallel": 0, "sn_mva": 0} | dict.fromkeys(PRICES, 0)
    for name, default in neutral.items():
        values = numbers(given[name])
        good = (values >= 0) & ((values < LARGEST) | (name == "max_kv"))
        report(given[name].notna() & ~good, name, f"must be a number from 0 to {LARGEST:g}", "Correct it")
        full[name] = column(given, name, default)
    known, untyped = given.et.isin(list(KINDS)), given.std_type.isna()
    is_trench, others = given.et == TRENCH, ", ".join([*list(KINDS)[2:], TRENCH])
    report(~known & ~is_trench, "et", f"must be line or trafo, or {others}", "Use create_option for the rest")
    report(~is_trench & given.surface.notna(), "surface", "is for trenches", "Price the trench in a row of its own")
    report(is_trench & ~untyped, "std_type", "a trench has no standard type", "Leave it empty")
    report(given[list(PRICES)].isna().all(axis=1), "cost", "the row has no price", f"Fill one of {', '.join(PRICES)}")
    report(full.add_parallel % 1 != 0, "add_parallel", "must be a whole number", "Correct it")
    idle = given.et.isin(COPPER) & untyped & (full.add_parallel == 0)
    report(idle, "std_type", "nothing changes", "Fill it or add_parallel")
    building = given.et.isin([et for et, kind in KINDS.items() if kind.needs_type])
    report(building & untyped, "std_type", "is empty", "Name the type that is built")
    for name, (problem, remedy) in _NOT_TAKEN.items():
        deaf = [et for et, kind in KINDS.items() if name not in kind.reads] + [TRENCH] * (name != "cost_per_km")
        report(given.et.isin(deaf) & (full[name] > 0), name, problem, remedy)
    report(full.min_kv >= full.max_kv, "min_kv", "must lie below max_kv", "Correct the range")
    for label, et, std_type in full.loc[(known & ~untyped).to_numpy(), ["et", "std_type"]].itertuples():
        if (table := KINDS[et].types) is None:
            findings.add_rows(where, [label], "std_type", f"a {et} has no standard type", "Leave it empty")
        elif std_type not in net.std_types[table]:
            problem, remedy = f"{std_type!r} is not in net.std_types", suggestion(std_type, net.std_types[table])
            findings.add_rows(where, [label], "std_type", problem, remedy)
    findings.raise_any()
    return full
