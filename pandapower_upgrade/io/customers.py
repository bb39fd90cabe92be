"""The customers behind each load: their type, and their yearly energy or installed power."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.errors import Findings, bad_file
from pandapower_upgrade.io.meters import ELEMENT, METER, read_meters
from pandapower_upgrade.io.naming import Elements, meter_key, words
from pandapower_upgrade.io.numbers import Unit
from pandapower_upgrade.io.records import Records, sheet_with
from pandapower_upgrade.io.source import NOTES, Spelling
from pandapower_upgrade.tables.elements import suggestion
from pandapower_upgrade.tables.schema import numbers


class CustomerKind(NamedTuple):
    profile: str | None  # BDEW's
    simultaneity: float  # of very many such customers


# The factors of homes, commerce and public buildings are pylovo's, after Kerber; the others are eDisGo's.
_HOME, _COMMERCE = 0.07, 0.5
KINDS = {
    **dict.fromkeys(("home", "household", "residential", "haushalt", "wohnen"), CustomerKind("h25", _HOME)),
    **dict.fromkeys(("commerce", "commercial", "business", "retail", "gewerbe"), CustomerKind("g25", _COMMERCE)),
    **dict.fromkeys(("public", "oeffentlich"), CustomerKind("g1", 0.6)),
    **dict.fromkeys(("farm", "agriculture", "agricultural", "landwirtschaft"), CustomerKind("l25", 1.0)),
    **dict.fromkeys(("industry", "industrial", "industrie"), CustomerKind("g3", 1.0)),
    **dict.fromkeys(("heat_pump", "waermepumpe"), CustomerKind(None, 0.9)),
    **dict.fromkeys(("charger", "wallbox", "ladepunkt"), CustomerKind(None, 1.0)),
    **{name: CustomerKind(name, _HOME) for name in ("h0", "h25", "p25", "s25")},
    **{name: CustomerKind(name, _COMMERCE) for name in ("g0", "g1", "g2", "g3", "g4", "g5", "g6", "g25")},
    **{name: CustomerKind(name, 1.0) for name in ("l0", "l1", "l2", "l25")},
}
AMOUNTS = ("annual_kwh", "installed_kw", "count", "simultaneity")
_TYPE = re.compile(r"(?:customer_|load_|kunden|last)?(?:type?|profile?|gruppe|art)|slp|(?:standard)?lastprofil")
_ENERGY = re.compile(r"(?:.*_)?([km]?)wh(?:_(?:per|pro|je)?_?(?:a|year|yr|jahr))?")
_INSTALLED = re.compile(
    r"(?:(?:installed|installierte|rated|anschluss|nenn)_?)?(?:power|leistung|capacity|p)?_?([km]?)w"
)
_EXPONENT = {"": -3, "k": 0, "m": 3}


def _column(header: str) -> Unit | None:
    name = words(header)
    for column, pattern in (("annual_kwh", _ENERGY), ("installed_kw", _INSTALLED)):
        if found := pattern.fullmatch(name):
            return Unit(column, _EXPONENT[found[1]])
    if _TYPE.fullmatch(name) or METER.fullmatch(name):
        return Unit("type" if _TYPE.fullmatch(name) else "meter")
    if name == "load" or ELEMENT.fullmatch(name):
        return Unit("element")
    known = dict.fromkeys(("count", "number", "anzahl", "wohneinheiten"), "count")
    known |= dict.fromkeys(("simultaneity", "gleichzeitigkeit", "gleichzeitigkeitsfaktor"), "simultaneity")
    return Unit(known[name]) if name in known else None


def read_customers(net: pandapowerNet, table: Any, spelling: Spelling, needs: tuple[str, ...]) -> pd.DataFrame:
    """A row for each group of like customers, with `element`, `type` and the `AMOUNTS`. None is net.load itself."""
    if table is None or table is True:
        where, found = "net.load", _of_net(net, needs)
    else:
        where, found = _of_table(net, table, spelling)
    found = found.reindex(columns=["element", "type", *AMOUNTS])
    findings = Findings()
    found["type"] = [None if pd.isna(cell) else words(cell) for cell in found.type]
    for name in AMOUNTS:
        values = numbers(found[name])
        good = (values >= (name == "count")) & (values <= (1 if name == "simultaneity" else 1e12))
        rule = {"count": "at least 1", "simultaneity": "from 0 to 1"}.get(name, "at least 0")
        findings.add_rows(
            where, found.index[found[name].notna() & ~good], name, f"must be a number, {rule}", "Correct it"
        )
        found[name] = values
    if "annual_kwh" in needs:
        findings.add_rows(
            where,
            found.index[found.annual_kwh.isna()],
            "annual_kwh",
            "is empty",
            'Give the yearly energy in kWh, or ask for "simultaneity"',
        )
    allowed = [name for name, kind in KINDS.items() if kind.profile or "annual_kwh" not in needs]
    unknown = ~found.type.isin(allowed) & (found.simultaneity.isna() | ("annual_kwh" in needs))
    for name, rows in found[unknown].groupby(found.type[unknown].fillna("")).groups.items():
        problem = (
            f"{name!r} has no {'standard profile' if 'annual_kwh' in needs else 'simultaneity'}" if name else "is empty"
        )
        findings.add_rows(
            where, rows, "type", problem, suggestion(name, ["home", "commerce", "farm", "h0", "g0", *allowed])
        )
    findings.raise_any()
    return found


def _of_net(net: pandapowerNet, needs: tuple[str, ...]) -> pd.DataFrame:
    found = net.load.reindex(columns=["type", *AMOUNTS]).assign(element=net.load.index)
    found["type"] = net.load.get("customer_type", found.type.mask(found.type.isin(["wye", "delta"])))
    found = found[found[list(needs)].notna().any(axis=1) | found.type.map(lambda cell: words(cell) in KINDS)]
    if not len(found) and "annual_kwh" in needs:
        remedy = "Fill the columns customer_type and annual_kwh, or pass a table as customers="
        raise bad_file("net.load", "no load has a yearly energy", remedy, column="annual_kwh")
    return found


def _of_table(net: pandapowerNet, table: Any, spelling: Spelling) -> tuple[str, pd.DataFrame]:
    sheet = sheet_with(table, "customers", _column, spelling, "element, type, annual_kwh, installed_kw")
    records, rows = Records(sheet, spelling, _column, ("element", "meter", "type"), []), {}
    elements, meters = Elements(net), read_meters(net, None, spelling)
    for row, record in records:
        column = "element" if "element" in record or "meter" not in records.headers else "meter"
        mapped = [own[0] for et, own, _ in meters.get(meter_key(record.get(column, "")), ()) if et == "load"]
        if column not in record:
            records.report(row, column, None, "is empty", "Name the load")
        else:
            element = mapped[0] if mapped else records.attempt(row, column, elements.find, record[column], "load")
            rows[row] = record | {"element": element}
    records.findings.raise_any()
    if records.unread:
        NOTES.warning("These columns of %s are not read: %s.", sheet.name, ", ".join(records.unread))
    return sheet.where, pd.DataFrame(list(rows.values()), index=list(rows))


def q_per_p(net: pandapowerNet, loads: Any) -> np.ndarray:
    """Each load keeps the power factor that it has in the net."""
    p_mw, q_mvar = (numbers(net.load[name].loc[loads]) for name in ("p_mw", "q_mvar"))
    return np.divide(q_mvar, p_mw, out=np.zeros(len(p_mw)), where=p_mw != 0)
