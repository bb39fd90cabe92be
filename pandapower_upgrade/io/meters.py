"""Which elements a meter's number stands for."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.io.naming import TABLES, Element, Elements, find_table, meter_key, words
from pandapower_upgrade.io.numbers import Unit
from pandapower_upgrade.io.records import Records, sheet_with
from pandapower_upgrade.io.source import Spelling, folded

METERED = ("load", "sgen", "storage", "gen")
METER = re.compile(
    r"(?:meter(?:ing)?(?:_?point)?|zaehl(?:er|punkts?)|zp|(?:mess|markt)lokations?|melo|malo|messstellen?|messpunkt"
    r"|mpan|nmi|ean|pod)(?:_?(?:id|no|nr|number|nummer|bezeichnung|code|serial))?"
)
ELEMENT = re.compile(
    r"(?:element|id|name|variable|last|anlagen?|kunden?|customer|site|device|station|betriebsmittel)"
    r"(?:_?(?:id|no|nr|number|nummer|name))?|bezeichnung"
)
TABLE = re.compile(r"et|table|tabelle|element_type")
Meters = dict[str, list[tuple[str, tuple[int, ...], tuple[float, ...]]]]  # by key: table, elements and their factors


def read_meters(net: pandapowerNet, table: Any, spelling: Spelling) -> Meters:
    """From a column of the net such as `meter`, and from a table, which wins."""
    found: dict[str, dict[Element, float]] = defaultdict(dict)
    for et in METERED:
        for name in (name for name in net[et] if METER.fullmatch(words(name))):
            for index, meter in net[et][name].dropna().items():
                found[meter_key(meter)][et, index] = 1.0
    # One number on several rows of a table does not say how they share it.
    found = {key: own for key, own in found.items() if key and len({et for et, _ in own}) == len(own)}
    given: dict[str, dict[Element, float]] = defaultdict(dict)
    for key, element, factor in () if table is None else _rows(net, table, spelling):
        given[key][element] = factor
    meters: Meters = defaultdict(list)
    for key, own in (found | given).items():
        for et in dict.fromkeys(et for et, _ in own):
            shares = {index: factor for (other, index), factor in own.items() if other == et}
            meters[key].append((et, tuple(shares), tuple(shares.values())))
    return dict(meters)


def _column(header: str) -> Unit | None:
    name = words(header)
    for column, pattern in (("meter", METER), ("et", TABLE), ("element", ELEMENT)):
        if pattern.fullmatch(name):
            return Unit(column)
    if name in ("factor", "faktor", "wandlerfaktor", "multiplier", "share", "anteil"):
        return Unit("factor")
    return Unit(TABLES[name]) if TABLES.get(name) in METERED else None


def _rows(net: pandapowerNet, table: Any, spelling: Spelling) -> Iterator[tuple[str, Element, float]]:
    if isinstance(table, Mapping | pd.Series):
        named = [
            (meter, "{} index {}".format(*to) if isinstance(to, tuple) and len(to) == 2 else to)
            for meter, to in table.items()
        ]
        table = pd.DataFrame(named, columns=["meter", "element"], dtype=object)
    sheet = sheet_with(table, "meters", _column, spelling, "meter, element, factor")
    records, elements = (
        Records(sheet, spelling, _column, ("meter", "et", "element", *METERED), ["meter"]),
        Elements(net),
    )
    rows = []
    for row, record in records:
        column = next((name for name in ("element", *METERED) if name in record), None)
        if column is None or "meter" not in record:
            records.report(row, "meter" if column else "element", None, "is empty", "Name a meter and its element")
            continue
        et = records.attempt(row, "et", find_table, record["et"]) if "et" in record else TABLES.get(column)
        if element := records.attempt(row, column, elements.one, folded(record[column]), [et] if et else METERED):
            rows.append((row, meter_key(record["meter"]), element, record.get("factor")))
    seen: dict[tuple[str, str], float | None] = {}
    for row, key, (et, _), factor in rows:
        if (key, et) in seen and None in (factor, seen[key, et]):
            records.report(
                row, "meter", None, "appears twice", "Give each of its elements a share in a column 'factor'"
            )
        seen[key, et] = factor
    records.findings.raise_any()
    return ((key, element, 1.0 if factor is None else factor) for _, key, element, factor in rows)
