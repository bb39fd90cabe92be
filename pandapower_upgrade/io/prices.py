"""Price lists: a catalogue of types, or options for single elements."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Ints
from pandapower_upgrade.errors import Findings, PathLike, bad_argument, bad_file, listing
from pandapower_upgrade.io.naming import REMARKS, Elements, find_table, find_unit, words
from pandapower_upgrade.io.numbers import CURRENCY, BadCell, Numbers, Unit, currency_of
from pandapower_upgrade.io.sheet import Sheet, folded, read_sheet, tidy
from pandapower_upgrade.io.source import NOTES, CellFindings, Spelling
from pandapower_upgrade.tables.catalogue import (
    COLUMNS,
    PRICES,
    default_catalogue,
    offers_by_row,
    site_of,
    store_with_types,
    with_standard_types,
)
from pandapower_upgrade.tables.edits import check_changes
from pandapower_upgrade.tables.elements import OPTIONAL_COLUMNS, RULES, require, suggestion
from pandapower_upgrade.tables.geometry import DETOUR
from pandapower_upgrade.tables.measures import COPPER, KINDS, kinds_of, names_in
from pandapower_upgrade.tables.measures.rewiring import check_routes_offered
from pandapower_upgrade.tables.measures.site import read_routes
from pandapower_upgrade.tables.options import COST_RULE, Offer
from pandapower_upgrade.tables.years import LAST_YEAR, YEAR_RULE

MAX_CATALOGUE_ROWS, MAX_BYTES = 5_000, 50 * 10**6
OPTION_COLUMNS = ("et", "element", "cost", "name", "group", "earliest_year")
_SYNONYMS = {"table": "et", "element_type": "et", "standard_type": "std_type", "description": "name"}
_MONEY = re.compile(
    rf"(?:cost|price)s?(?:_(?P<times>[kmt])?_?(?:{CURRENCY}))?(?:_per_(?P<per>km|m|mva|kva))?(?:_(?P<after>[kmt])?_?(?:{CURRENCY}))?"
)
_PER = {
    None: ("cost", 0),
    "km": ("cost_per_km", 0),
    "m": ("cost_per_km", 3),
    "mva": ("cost_per_mva", 0),
    "kva": ("cost_per_mva", 3),
}
_TIMES = {None: 0, "k": 3, "t": 3, "m": 6}


def _column(header: str, known: Collection[str]) -> Unit | None:
    name = words(header)
    if money := _MONEY.fullmatch(re.sub(r"(_per_[a-z]+)(_.+)\1$", r"\1\2", name)):
        column, exponent = _PER[money["per"]]
        return Unit(column, exponent + _TIMES[money["times"] or money["after"]]) if column in known else None
    joined = {column.replace("_", ""): column for column in known}  # for StdType
    return find_unit(_SYNONYMS.get(name) or joined.get(name) or header, known)


class _Records:
    """A table with a row per item, and columns from a known set."""

    def __init__(
        self, path: PathLike, spelling: Spelling, known: Collection[str], texts: Collection[str], needed: Iterable[str]
    ) -> None:
        def score(cells: list[str]) -> float:
            count = sum(_column(cell, known) is not None for cell in cells[:200] if len(cell) < 80)
            return count if count > 1 else 0

        sheet = read_sheet(path, spelling, score, f"Name the columns, as in {', '.join(list(known)[:7])}", MAX_BYTES)
        self.where, self.findings, self._texts = sheet.where, CellFindings(sheet.where), texts
        self._rows, self._known = list(sheet.rows()), known
        self._units = self._read_header(sheet, known)
        self.headers = {unit.column: sheet.header[at] for at, unit in self._units.items()}
        for name in needed:
            if name not in self.headers:
                self.findings.add(sheet.header_row, name, None, "is missing", "Add the column")
        self._check_currency(sheet)
        self.findings.raise_any()
        numeric = [at for at, unit in self._units.items() if unit.column not in texts]
        self._numbers = Numbers(([cells[at] for at in numeric] for _, cells in self._rows), spelling.decimal)

    def _read_header(self, sheet: Sheet, known: Collection[str]) -> dict[int, Unit]:
        units: dict[int, Unit] = {}
        for at, header in enumerate(sheet.header):
            if not header or words(header) == "unnamed_0":
                filled = [(row, cells[at]) for row, cells in self._rows if tidy(cells[at])]
                if filled and (at or not all(tidy(cell).isdigit() for _, cell in filled)):  # pandas numbers its rows
                    self.findings.add(filled[0][0], str(at + 1), filled[0][1], "has no header", "Name the column")
            elif words(header) in REMARKS:
                continue
            elif (unit := _column(header, known)) is None:
                remedy = f"{suggestion(words(header)[:80], known)}, or call the column 'note' to have it skipped"
                self.findings.add(sheet.header_row, header[:80], None, "there is no such column", remedy)
            elif unit.column in [other.column for other in units.values()]:
                self.findings.add(sheet.header_row, header, None, f"gives {unit.column} a second time", "Keep one")
            else:
                units[at] = unit
        return units

    def _check_currency(self, sheet: Sheet) -> None:
        first = None
        prices = [at for at, unit in self._units.items() if unit.column.startswith("cost")]
        for row, cells in [(sheet.header_row, sheet.header), *self._rows]:
            for at in prices:
                currency = currency_of(folded(cells[at]))
                if currency and currency != (first := first or currency):
                    self.findings.add(
                        row, sheet.header[at], cells[at], f"is not in {str(first).upper()}", "Use one currency"
                    )

    def __iter__(self) -> Iterator[tuple[int, dict[str, Any]]]:
        """The filled cells of each row that has no defect."""
        for row, cells in self._rows:
            filled = {unit: cells[at] for at, unit in self._units.items() if tidy(cells[at])}
            record = {
                unit.column: self.attempt(row, unit.column, self._value, cell, unit) for unit, cell in filled.items()
            }
            if record and None not in record.values():
                yield row, record

    def _value(self, cell: Any, unit: Unit) -> Any:
        if unit.column == "et":
            return words(cell) if "add_parallel" in self._known and words(cell) in KINDS else find_table(cell)
        return tidy(cell) if unit.column in self._texts else unit.convert(self._numbers.read(cell, unit.column))

    def attempt(self, row: int, column: str, read: Callable[..., Any], cell: Any, *more: Any) -> Any:
        """`read(cell, *more)`, or None and a finding."""
        try:
            return read(cell, *more)
        except BadCell as error:
            self.findings.add(row, self.headers[column], cell, *error.args)
            return None


def _std_type(name: str, types: Collection[str]) -> str:
    close = [name] if name in types else [known for known in types if folded(known) == folded(name)]
    if len(close) > 1:
        raise BadCell(f"is ambiguous: it fits {' and '.join(map(repr, close))}", "Use the exact letter case")
    if not close:
        raise BadCell("is not in net.std_types", suggestion(name[:80], types))
    return close[0]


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
    if isinstance(catalogue, str | os.PathLike):
        where, table = read_catalogue(site.net, catalogue, Spelling(decimal, encoding))
        _comment_on_file(where, table, by_row := offers_by_row(site, table, where))
    else:
        by_row = offers_by_row(site, default_catalogue() if catalogue is None else catalogue)
    offered = [offer for found in by_row for offer in found or ()]
    check_routes_offered(site, offered)
    kinds = {offer.kind for offer in offered}
    if idle := [name for name in names if name not in COPPER and kinds.isdisjoint(kinds_of([name]))]:
        NOTES.warning("The net has no place for these measures, so they give no options: %s.", listing(idle))
    return store_with_types(net, site.net, offered)


def _comment_on_file(where: str, table: pd.DataFrame, by_row: list[list[Offer] | None]) -> None:
    unused = [row for row, found in zip(table.index, by_row, strict=True) if found == []]
    if not any(by_row):
        remedy = "Check the types, and that the voltage lies above min_kv and not above max_kv"
        raise bad_file(where, "no row fits any line or transformer of the net", remedy, unused)
    unused = [row for row in unused if table.et[row] in COPPER]  # other measures are offered only where they may pay
    if _prices(table) <= _prices(default_catalogue()):  # a template, not filled in
        NOTES.warning("The prices in %s are those of the built-in catalogue.", os.path.basename(where))
    if unused:
        NOTES.warning("These rows of %s fit no element of the net: %s.", os.path.basename(where), listing(unused))


def _prices(table: pd.DataFrame) -> set[tuple[float, ...]]:
    return {tuple(row) for row in table[list(PRICES)].astype(float).fillna(0).to_numpy()}


def read_catalogue(net: pandapowerNet, path: PathLike, spelling: Spelling) -> tuple[str, pd.DataFrame]:
    """Where the table stands, and the table, indexed by the file's row numbers."""
    records = _Records(path, spelling, COLUMNS, ("name", "et", "std_type"), ["et"])
    if len(items := dict(iter(records))) > MAX_CATALOGUE_ROWS:
        raise bad_file(
            records.where, f"has more than {MAX_CATALOGUE_ROWS:,} rows", "Keep the types that you would build"
        )
    for row, item in items.items():
        if "std_type" in item and item.get("et") in KINDS and (table := KINDS[item["et"]].types):
            item["std_type"] = records.attempt(row, "std_type", _std_type, item["std_type"], net.std_types[table])
    records.findings.raise_any()
    return records.where, pd.DataFrame(list(items.values()), index=list(items), columns=COLUMNS)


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
    records = _Records(path, Spelling(decimal, encoding), known, texts, OPTION_COLUMNS[:3])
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


def _offer(net: pandapowerNet, elements: Elements, records: _Records, row: int, record: dict[str, Any]) -> Offer | None:
    if missing := [name for name in OPTION_COLUMNS[:3] if name not in record]:
        records.findings.add(row, records.headers[missing[0]], None, "is empty", "Fill it in")
        return None
    if not 0 <= record["cost"] < 1e300:
        records.findings.add(row, records.headers["cost"], None, COST_RULE, "Correct the price")
    if "earliest_year" in record and record["earliest_year"] not in range(LAST_YEAR + 1):
        records.findings.add(row, records.headers["earliest_year"], None, YEAR_RULE, "Correct it")
    et, changes = record["et"], {name: value for name, value in record.items() if name not in OPTION_COLUMNS}
    element = records.attempt(row, "element", elements.find, record["element"], et)
    if "std_type" in changes:
        changes["std_type"] = records.attempt(
            row, "std_type", _std_type, changes["std_type"], net.std_types.get(et, {})
        )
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
