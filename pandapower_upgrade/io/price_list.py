"""A file of prices as a catalogue. It has our columns, or is a company's own list of articles."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from typing import Any, NamedTuple

import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.errors import PathLike, bad_file, listing
from pandapower_upgrade.io import articles
from pandapower_upgrade.io.naming import find_table, words
from pandapower_upgrade.io.numbers import CURRENCY, BadCell
from pandapower_upgrade.io.price_columns import PARAMETERS, TEXTS, catalogue_column
from pandapower_upgrade.io.records import Record, Records, sheet_with
from pandapower_upgrade.io.source import Spelling, folded, quoted, tidy
from pandapower_upgrade.tables import cables
from pandapower_upgrade.tables.catalogue import COLUMNS, PRICES
from pandapower_upgrade.tables.measures import KINDS
from pandapower_upgrade.tables.notes import Suspect, Unused
from pandapower_upgrade.tables.trenching import TRENCH, surfaces_of

MAX_CATALOGUE_ROWS = 5_000
_LAYING = "laying"  # work that is priced by the metre, and added to the cables
_TRENCH = re.compile(r"tiefbau\w*|\w*graben|trench\w*|earthworks?|erdarbeiten|excavation|civil works?")
_WORK = re.compile(r"\w*verleg\w*|\w*montage|laying|installation|einziehen")
_WITH = re.compile(r"\b(?:inkl|incl|including|einschl|mit|with|ohne|without|exkl|excl|zzgl|plus)\b.*")
_WITH_TRENCH = re.compile(rf"(?:\b(?:inkl|incl|including|einschl|mit|with|und|and)\b|\+).*(?:{_TRENCH.pattern})")
_SUPPLIED = re.compile(r"liefer|supply")
_ACCESSORY = re.compile(
    r"muffe|verschluss|\bjoints?\b|terminat|schutzrohr|leerrohr|\bducts?\b|demontage|rückbau|dismantl|remov|entsorg"
    r"|warnband|station\b|wartung|maintenance|miete|\brent|transport|sicherung|\bfuses?\b|\bfür\b|\bfor\b"
)
_TRAFO, _REGULATED = (
    re.compile(r"trafo|transform|\b[r]?ont\b|^[\d.,]+ ?[km]va"),
    re.compile(r"\bront\b|regelbar|regulated"),
)
_LEVELS = {
    "LV": r"\b(?:ns|lv|niederspannung\w*|low voltage)\b",
    "MV": r"\b(?:ms|mv|mittelspannung\w*|medium voltage)\b",
}
_PER = {
    **dict.fromkeys(("m", "lfm", "lfdm", "meter", "metre", "mtr"), ("cost_per_km", 1000.0)),
    **dict.fromkeys(("st", "stk", "stck", "stueck", "pc", "pcs", "piece", "each", "ea", "unit"), ("cost", 1.0)),
    **dict.fromkeys(("psch", "pausch", "pauschal", "lumpsum"), ("cost", 1.0)),
    "km": ("cost_per_km", 1.0),
    "kva": ("cost_per_mva", 1000.0),
    "mva": ("cost_per_mva", 1.0),
}
_UNIT = re.compile(rf"(?:([kt])?(?:{CURRENCY}))?(?:per|pro|je)?(10*)?({'|'.join(_PER)})")


class PriceList(NamedTuple):
    where: str
    table: pd.DataFrame  # indexed by the file's row numbers
    notes: list[str]
    of_articles: bool  # its rows do not say which measure they are


def read_price_list(net: pandapowerNet, path: PathLike, spelling: Spelling) -> PriceList:
    """The net must be a view: it gets the standard types that the list describes."""
    sheet = sheet_with(path, "catalogue", catalogue_column, spelling, ", ".join(COLUMNS[:7]))
    found = {unit.column for header in sheet.header if (unit := catalogue_column(header))}
    records = Records(sheet, spelling, catalogue_column, TEXTS, [], [*COLUMNS, *PARAMETERS] if "et" in found else None)
    if "et" not in found and not (found & {"name", "std_type"} and any(name.startswith("cost") for name in found)):
        remedy = "Add it, or give the articles a column 'description' and a column 'price'"
        raise bad_file(sheet.where, "is missing", remedy, [sheet.header_row], "et")
    reader = _Reader(net, records)
    for row, cells in records.cells():
        if "et" in found:
            reader.add_measure(row, cells)
        else:
            reader.add_article(row, cells)
        if len(reader.rows) > MAX_CATALOGUE_ROWS:
            raise bad_file(
                sheet.where, f"has more than {MAX_CATALOGUE_ROWS:,} rows", "Keep the types that you would build"
            )
    records.findings.raise_any()
    notes = [] if "et" in found else reader.finish_articles()
    table = pd.DataFrame([item for _, item in reader.rows], [row for row, _ in reader.rows], COLUMNS)
    return PriceList(sheet.where, table, notes, "et" not in found)


class _Reader:
    def __init__(self, net: pandapowerNet, records: Records) -> None:
        self.net, self.records, self.rows = net, records, list[tuple[int, Record]]()
        self._left_out: dict[str, list[str]] = defaultdict(list)
        self._surfaces = set().union(*surfaces_of(net).values())

    def add_measure(self, row: int, cells: Record) -> None:
        """A row with an `et`."""
        records = self.records
        if (record := records.read(row, cells)) is None:
            return
        if "et" in record:
            named = TRENCH if _TRENCH.fullmatch(folded(record["et"])) else words(record["et"])
            record["et"] = named if named in (*KINDS, TRENCH) else records.attempt(row, "et", find_table, record["et"])
        table = KINDS[record["et"]].types if record.get("et") in KINDS else None
        described = record.keys() & {*articles.LINE_PARAMETERS, *articles.TRAFO_PARAMETERS}
        column = "std_type" if "std_type" in record or not described or "name" not in record else "name"
        types = [record.get("std_type")]
        if table and column in record:
            types = records.attempt(
                row, column, lambda name: articles.std_types_of(self.net, table, name, record), record[column]
            )
        elif described:
            records.report(row, min(described), None, "describes a type that has no name", "Fill in std_type")
        self._add(row, record, types or [], table)

    def add_article(self, row: int, cells: Record) -> None:
        text = " ".join(dict.fromkeys(tidy(cells[name]) for name in ("name", "std_type") if name in cells))[:300]
        priced = any(name.startswith("cost") and re.search(r"[1-9]", folded(cell)) for name, cell in cells.items())
        if priced and not text:
            self._left_out["without a name"].append(f"row {row}")
            return
        if (et := self._kind(text, cells)) is None or not priced:
            if text and (et or priced):  # otherwise it is a heading
                self._left_out["without a price" if et else "no cable, transformer or trench"].append(text)
            return
        if (record := self.records.read(row, cells)) is None:
            return
        record |= {"et": et, "name": f"{text} ({record['article']})" if "article" in record else text}
        table, types = KINDS[et].types if et in KINDS else None, list[Any]([None])
        try:
            if table:
                name = record.get("std_type", text)
                name = (
                    name if articles.cable_in(name) or articles.named_exactly(name, self.net.std_types[table]) else text
                )
                types = articles.std_types_of(self.net, table, name, record)
            else:
                record = self._work(text) | record
        except articles.Lacking:
            self._left_out["of a type that the net lacks (give its parameters in further columns)"].append(text)
        except BadCell as error:
            self.records.report(row, "name" if "name" in cells else "std_type", text, *error.args)
        else:
            self._add(row, record, types, table)
            if table != "trafo" and types and "cost_per_km" not in self.rows[-1][1]:
                price = next(name for name in record if name.startswith("cost"))
                self.records.report(row, price, None, "may be per metre or per km", "Add a column 'unit' with m or km")

    def _kind(self, text: str, cells: Record) -> str | None:
        main, types = _WITH.sub("", folded(text)), self.net.std_types
        unit = _UNIT.fullmatch(words(cells.get("per", "")).replace("_", ""))
        by_length = unit is None or _PER[unit[3]][0] == "cost_per_km"
        is_cable = articles.cable_in(text) or articles.named_within(text, types["line"]) or "r_ohm_per_km" in cells
        if by_length and _TRENCH.search(main) and not (is_cable and re.search(r"\+|\bund\b|\band\b", main)):
            return TRENCH if unit or "per" not in cells else None
        if by_length and _WORK.search(main) and not _SUPPLIED.search(main) and not re.search("demont|muffe|rohr", main):
            return _LAYING if unit or any(name.startswith("cost_per_km") for name in cells) else None
        if _ACCESSORY.search(re.sub(r"\bfür erdverlegung", "", main)) or (
            _WORK.search(main) and not _SUPPLIED.search(main)
        ):
            return None
        if by_length and (is_cable or articles.named_exactly(text, types["line"])):
            return "line"
        rated = articles.rating_in(text) or "sn_mva" in cells
        if (rated and _TRAFO.search(main)) or "vk_percent" in cells or articles.named_within(text, types["trafo"]):
            return "ront" if _REGULATED.search(main) else "trafo"
        return None

    def _work(self, text: str) -> Record:
        """The voltages, the surface and the cable that a trench or the laying is for."""
        text, record = folded(text), dict[str, Any](cable=articles.cable_in(text))
        levels = [level for level, pattern in _LEVELS.items() if re.search(pattern, text)]
        if len(levels := levels or [cables.level_of(kv) for kv in [cables.rated_kv(text)] if kv]) == 1:
            record["min_kv"], record["max_kv"] = cables.LEVELS[levels[0]]
        known = [
            name
            for name in self._surfaces
            if not name.isdigit() and re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text)
        ]
        rest = re.sub("|".join([_TRENCH.pattern, *_LEVELS.values(), r"[\d.,/]+ ?kv", r"[^\w ]"]), " ", text)
        return record | {"surface": max(known, key=len, default=" ".join(rest.split()) or None)}

    def _add(self, row: int, record: Record, types: list[Any], table: str | None) -> None:
        item = {name: value for name, value in record.items() if name in (*COLUMNS, "cable") and name not in PRICES}
        item |= self.records.attempt(row, "per", _prices, record.get("per"), record) or {}
        if table == "trafo" and any(types):
            item.pop("sn_mva", None)
        elif table != "trafo" and "kv" in record:
            low, high = cables.range_for(record["kv"])
            item = {"min_kv": low, "max_kv": high} | item
        self.rows += [(row, item | {"std_type": std_type}) for std_type in types]

    def finish_articles(self) -> list[str]:
        """Adds the laying to the cables, and returns the notes."""
        name, notes = self.records.sheet.name, list[str]()
        laying = [item for _, item in self.rows if item["et"] == _LAYING]
        self.rows = [(row, item) for row, item in self.rows if item["et"] != _LAYING]
        lines = [item for _, item in self.rows if item["et"] == "line"]
        for item in lines:
            high = min(item.get("max_kv", 1e9), (cables.range_kv(self.net, item["std_type"]) or (0, 1e9))[1])
            own = [work for work in laying if work["cable"] and work["cable"] == articles.cable_in(item["std_type"])]
            own = own or [w for w in laying if not w["cable"] and w.get("min_kv", 0) < high <= w.get("max_kv", 1e9)]
            item["cost_per_km"] += max((work["cost_per_km"] for work in own), default=0.0)
        left_out = [f"{why}: {listing(map(quoted, texts))}" for why, texts in self._left_out.items()]
        if all(item["et"] == TRENCH for _, item in self.rows):
            problem = "; ".join(["no row is a cable or transformer that can be offered", *left_out])
            raise bad_file(self.records.where, problem, "Name the types as pandapower does, or give their parameters")
        notes += [Unused(f"Left out of {name}, as {why}.") for why in left_out]
        if unread := self.records.unread:
            notes.append(Unused(f"These columns of {name} are not read: {listing(map(quoted, unread))}."))
        counts = Counter(
            (item["et"], item["std_type"], item.get("add_parallel")) for _, item in self.rows if item["std_type"]
        )
        if twice := [std_type for (_, std_type, _), count in counts.items() if count > 1]:
            notes.append(Suspect(f"{name} has several prices for {listing(map(repr, twice))}, and the lowest counts."))
        single = {item["std_type"]: item["cost_per_km"] for item in lines if not item.get("add_parallel")}
        doubled = [item for item in lines if item.get("add_parallel") and item["std_type"] in single]
        if cheap := [item["std_type"] for item in doubled if item["cost_per_km"] <= single[item["std_type"]]]:
            problem = f"several circuits of {listing(map(repr, cheap))} cost no more than one"
            notes.append(Suspect(f"In {name}, {problem}. add_parallel does not multiply a price: give that of all."))
        if lines:
            has_trench = any(item["et"] == TRENCH for _, item in self.rows)
            if has_trench and (both := [item["name"] for item in lines if _WITH_TRENCH.search(folded(item["name"]))]):
                notes.append(
                    Suspect(f"The trench is added to {listing(map(quoted, both))}, though the price includes it.")
                )
            added = [what for what, given in (("the laying", laying), ("the trench", has_trench)) if given]
            rest = f"with {' and '.join(added)} added" if added else "as laid"
            notes.append(f"A cable's price in {name} counts for all three phases, {rest}. It replaces the old line.")
        return notes


def _prices(per: str | None, record: Record) -> dict[str, float]:
    """The parts of a price add up, unless the row has their total. A column `unit` says what the price is for."""
    parts: dict[str, dict[str, float]] = defaultdict(dict)
    for name, value in record.items():
        if name.startswith("cost"):
            parts[name.partition(":")[0]][name.partition(":")[2]] = value
    prices = {}
    for name, own in parts.items():
        totals = [own[part] for part in ("gesamt", "total", *[""] * ("material" in own)) if part in own]
        prices[name] = totals[0] if totals else sum(own.values())
    if not record.get("lot", 1) > 0:
        raise BadCell("has a price unit that is not positive", "Correct it")
    if per is None or list(prices) != ["cost"]:
        return {name: value / record.get("lot", 1) for name, value in prices.items()}
    if not (unit := _UNIT.fullmatch(words(per).replace("_", ""))):
        raise BadCell("is no unit of a price", "Use m, km, kVA, MVA or piece")
    name, factor = _PER[unit[3]]
    return {name: prices["cost"] * factor * (1000 if unit[1] else 1) / int(unit[2] or 1) / record.get("lot", 1)}
