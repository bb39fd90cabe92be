"""Price lists: a catalogue of types, or options for single elements."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Ints
from pandapower_upgrade.errors import Findings, PathLike, bad_argument, bad_file, listing
from pandapower_upgrade.io.articles import std_types_of
from pandapower_upgrade.io.naming import Elements, find_table
from pandapower_upgrade.io.numbers import BadCell
from pandapower_upgrade.io.price_columns import option_column
from pandapower_upgrade.io.price_list import read_price_list
from pandapower_upgrade.io.records import Records, sheet_with
from pandapower_upgrade.io.source import NOTES, Spelling, folded
from pandapower_upgrade.io.storing import keep_notes
from pandapower_upgrade.tables.catalogue import (
    PRICES,
    default_catalogue,
    offers_by_row,
    site_of,
    store_with_types,
    with_standard_types,
)
from pandapower_upgrade.tables.edits import check_changes
from pandapower_upgrade.tables.elements import OPTIONAL_COLUMNS, RULES, require
from pandapower_upgrade.tables.geometry import DETOUR
from pandapower_upgrade.tables.measures import COPPER, kinds_of, names_in
from pandapower_upgrade.tables.measures.rewiring import check_routes_offered
from pandapower_upgrade.tables.measures.site import read_routes
from pandapower_upgrade.tables.options import COST_RULE, Offer
from pandapower_upgrade.tables.years import LAST_YEAR, YEAR_RULE

OPTION_COLUMNS = ("et", "element", "cost", "name", "group", "earliest_year")


def create_options_from_catalogue(
    net: pandapowerNet,
    catalogue: pd.DataFrame | PathLike | None = None,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    measures: str | Iterable[str] = COPPER,
    routes: Any = None,
    detour: float = DETOUR,
) -> Ints:
    """Offer each row of a price list wherever it fits.

    Create the scenarios and contingencies first: they tell where a measure may pay, and which settings are free.

    Args:
        net: The grid. Its own tables get no new rows.
        catalogue: A DataFrame, or a CSV, Excel or Parquet file. None is `default_catalogue()`, which shows the columns.
            A file may also be a company's own list of articles, with a description, a unit and a price.
        decimal: The decimal mark, for a file that is ambiguous.
        encoding: The encoding, for a text file that is ambiguous.
        measures: Any of "line", "trafo", "split", "route", "station", "ront", "regulator", "shunt" and "setting", or
            "all". Regulation and Q(U) act only under `policy="controllers"`.
        routes: Where new lines may run, in place of the built-in choice: pairs of buses, each perhaps with a length
            in km, or a DataFrame with `from_bus`, `to_bus` and `length_km`.
        detour: The length of a new line over the distance of its buses.

    Returns:
        The indices in `net.upgrade_option`.

    Example:
        >>> net = pp.networks.create_kerber_landnetz_kabel_1()
        >>> options = pp.upgrade.create_options_from_catalogue(net, measures=["line", "split", "ront"])
    """
    require(detour=(detour, ("a number of at least 1", lambda values: (values >= 1) & (values < np.inf))))
    names = names_in(measures)
    if routes is not None and "route" not in kinds_of(names):
        raise bad_argument("routes", "are for the measure 'route'", "Add it to measures")
    site = site_of(net, names, detour=detour, routes=None if routes is None else read_routes(net, routes))
    notes: list[str] = []
    if isinstance(catalogue, str | os.PathLike):
        where, table, notes, of_articles = read_price_list(site.net, catalogue, Spelling(decimal, encoding))
        if of_articles:  # a cable costs the same wherever it is laid
            cables = table[table.et == "line"]
            table = pd.concat([table, *(cables.assign(et=et) for et in ("split", "route") if et in kinds_of(names))])
        by_row = offers_by_row(site, table, where, notes)
        notes += _comment_on_file(where, table, by_row)
    else:
        by_row = offers_by_row(site, default_catalogue() if catalogue is None else catalogue, notes=notes)
    offered = [offer for found in by_row for offer in found or ()]
    check_routes_offered(site, offered)
    kinds = {offer.kind for offer in offered}
    if idle := [name for name in names if name not in COPPER and kinds.isdisjoint(kinds_of([name]))]:
        NOTES.warning("The net has no place for these measures, so they give no options: %s.", listing(idle))
    keep_notes(net, "upgrade_option", options := store_with_types(net, site.net, offered), notes)
    return options


def _comment_on_file(where: str, table: pd.DataFrame, by_row: list[list[Offer] | None]) -> list[str]:
    rows = list(zip(table.index, by_row, strict=True))
    unused = sorted({row for row, found in rows if found == []} - {row for row, found in rows if found})
    if not any(by_row):
        remedy = "Check the types, and that the voltage lies above min_kv and not above max_kv"
        raise bad_file(where, "no row fits any line or transformer of the net", remedy, unused)
    copper = set(table.index[table.et.isin(COPPER)])  # other measures are offered only where they may pay
    unused = [row for row in unused if row in copper]
    if _prices(table) <= _prices(default_catalogue()):  # a template, not filled in
        NOTES.warning("The prices in %s are those of the built-in catalogue.", os.path.basename(where))
    note = f"These rows of {os.path.basename(where)} fit no element of the net: {listing(unused)}."
    return [note] * bool(unused)


def _prices(table: pd.DataFrame) -> set[tuple[float, ...]]:
    return {tuple(row) for row in table[list(PRICES)].astype(float).fillna(0).to_numpy()}


def create_options_from_file(
    net: pandapowerNet, path: PathLike, *, decimal: str | None = None, encoding: str | None = None
) -> Ints:
    """Offer an option for each row of a file.

    The columns are `et`, `element` (a name or an index), `cost`, and the columns of pandapower's table that the option
    sets, in its units. `name` and `earliest_year` are optional.
    Rows with the same `group` are built together, and their costs add up.

    Args:
        net: The pandapower net.
        path: Of a CSV, Excel or Parquet file. "options.xlsx#2030" names a sheet.
        decimal: The decimal mark, "." or ",", for a file that leaves it open.
        encoding: Of a text file that is not Unicode. By default cp1252.

    Returns:
        The indices of the new options.

    Example:
        >>> options = pp.upgrade.create_options_from_file(net, "options.csv")
    """
    stocked, elements = with_standard_types(net), Elements(net)
    kinds = {str(name): net[et][name].dtype.kind for et in RULES for name in net[et]}
    kinds |= {name: "f" for names in OPTIONAL_COLUMNS.values() for name in names}
    kinds |= {name: "f" for rules in RULES.values() for name in rules if kinds.get(name) == "O"}
    texts = {"et", "element", "name", "group"} | {name for name, kind in kinds.items() if kind == "O"} - {"cost"}
    known = dict.fromkeys([*OPTION_COLUMNS, "std_type", "parallel", *kinds])
    spelling, column_of = Spelling(decimal, encoding), partial(option_column, known=known)
    sheet = sheet_with(path, "path", column_of, spelling, ", ".join(list(known)[:7]))
    records = Records(sheet, spelling, column_of, texts, OPTION_COLUMNS[:3], known)
    groups: dict[Any, list[Offer]] = defaultdict(list)
    for row, record in records:
        if offer := _offer(stocked, elements, records, row, record):
            members = groups[folded(record["group"]) if "group" in record else row]
            if any(member.edits[0][:2] == offer.edits[0][:2] for member in members):
                records.findings.add(
                    row, records.headers["group"], record["group"], "edits this element twice", "Merge the rows"
                )
            members.append(offer)
    records.findings.raise_any()
    if not groups:
        raise bad_file(records.where, "holds no option", "Fill in the table")
    merged = [
        Offer(
            group[0].name,
            sum(o.cost for o in group),
            [o.edits[0] for o in group],
            earliest_year=np.fmax.reduce([o.earliest_year for o in group]),
        )
        for group in groups.values()
    ]
    return store_with_types(net, stocked, merged)


def _std_type(name: str, net: pandapowerNet, et: str) -> str:
    if et not in net.std_types:
        raise BadCell(f"is a type, and a {et} has none", "Leave it empty")
    if len(found := std_types_of(net, et, name, {})) > 1:
        raise BadCell(f"is ambiguous: it fits {listing(map(repr, found))}", "Name one of them")
    return found[0]


def _offer(net: pandapowerNet, elements: Elements, records: Records, row: int, record: dict[str, Any]) -> Offer | None:
    if missing := [name for name in OPTION_COLUMNS[:3] if name not in record]:
        records.findings.add(row, records.headers[missing[0]], None, "is empty", "Fill it in")
        return None
    if not 0 <= record["cost"] < 1e300:
        records.findings.add(row, records.headers["cost"], None, COST_RULE, "Correct the price")
    if "earliest_year" in record and record["earliest_year"] not in range(LAST_YEAR + 1):
        records.findings.add(row, records.headers["earliest_year"], None, YEAR_RULE, "Correct it")
    if (et := records.attempt(row, "et", find_table, record["et"])) is None:
        return None
    changes = {name: value for name, value in record.items() if name not in OPTION_COLUMNS}
    element = records.attempt(row, "element", elements.find, record["element"], et)
    if "std_type" in changes:
        changes["std_type"] = records.attempt(row, "std_type", _std_type, changes["std_type"], net, et)
    if element is None or None in changes.values():
        return None
    for name, value in changes.items():
        kind = net[et][name].dtype.kind if name in net[et] else "f"
        if (kind == "b" and value in (0, 1)) or (kind in "iu" and isinstance(value, float) and value.is_integer()):
            changes[name] = bool(value) if kind == "b" else int(value)
    check_changes(net, et, changes, found := Findings())
    for finding in found:
        records.findings.add(row, records.headers.get(finding.column or ""), None, finding.problem, finding.remedy)
    return Offer(
        record.get("name", record.get("group")),
        record["cost"],
        [(et, element, changes)],
        earliest_year=record.get("earliest_year", np.nan),
    )
