"""The role of each column of a profile file. Meters stand side by side, or one below the other."""

from __future__ import annotations

import re
from collections import defaultdict
from dataclasses import dataclass, replace

from pandapower_upgrade.errors import bad_file
from pandapower_upgrade.io import labels, meters
from pandapower_upgrade.io.naming import REMARKS, TABLES, words
from pandapower_upgrade.io.profile_columns import Headers
from pandapower_upgrade.io.sheet import Sheet
from pandapower_upgrade.io.source import tidy

EXPECTED = "Begin with a column 'time' or 'scenario', and name the others as in 'load 7 [kW]', or 'meter' and 'kW'"
_ROLES = {
    "name": labels.NAME,
    "counter": labels.COUNTER,
    "time": labels.TIME,
    "remark": REMARKS,
    "weight": re.compile(r"weight|gewicht(?:ung)?"),
    "year": re.compile(r"(?:target_|planning_)?year|(?:ziel|stuetz|planungs)?jahr"),
    "future": re.compile(r"future|zukunft|pfad"),
    "part": re.compile("|".join(labels.DATE_PARTS)),
    "status": re.compile(r"(?:.*_)?(?:\w*status|quality|qualitaet|flag|kennzeichen)(?:_.*)?"),
    "unit": re.compile(r"units?|uom|(?:mass|mengen)?einheit(?:en)?"),
    "quantity": re.compile(
        r"quantity|measurand|(?:mess)?groesse|obis(?:_?(?:code|kennzahl))?|channel|kanal|direction|(?:energie)?richtung"
    ),
    "table": meters.TABLE,
    "meter": re.compile(f"{meters.METER.pattern}|{meters.ELEMENT.pattern}|{'|'.join(meters.METERED)}"),
}
_ALWAYS = ("name", "remark", "weight")  # even if an element is called so


@dataclass(frozen=True)
class Layout:
    sheet: Sheet
    headers: list[str]  # with the units that stand below them
    roles: dict[str, list[int]]  # the columns of each; beside those of `_ROLES`: label, value, unknown and unnamed
    is_long: bool  # the values' headers name no element

    def table_of(self, at: int) -> str | None:
        return TABLES.get(words(self.headers[at]))


def _role(header: str) -> str | None:
    name = words(header[:80])
    return next((role for role, pattern in _ROLES.items() if pattern.fullmatch(name)), None)


def score(headers: Headers, cells: list[str]) -> float:
    """A row whose columns match no element still counts a little, so that the error can name them."""
    filled = [cell for cell in cells if cell][:30]
    if len(filled) < (2 if cells[0] else 1):
        return 0
    texts = [cell[:400] for cell in filled if re.search(r"[^\W\d_]", cell[:400])]
    roles = {cell: _role(cell) for cell in texts}
    labelled = not {"time", "name", "counter", "year"}.isdisjoint(roles.values())
    points = 0.9 * labelled + len(texts) / 1000
    for cell in filled if labelled else texts:
        if headers.matches(cell):
            points += 1
        elif labelled and cell in roles:
            known = headers.is_known(cell) or headers.quantity(cell)
            points += 0.7 if known else 0.2 * (roles[cell] not in (None, "time"))
    return points


def read_layout(sheet: Sheet, headers: Headers) -> Layout:
    sheet, texts = _with_units(sheet, headers)
    roles: dict[str, list[int]] = defaultdict(list)
    for at, (bare, text) in enumerate(zip(sheet.header, texts, strict=True)):
        role = _role(bare)
        if role not in _ALWAYS and not (role in ("time", "counter") and not at) and headers.matches(text):
            role = "value"
        elif role is None or (role == "meter" and bare != text):
            role = "unnamed" if not bare else "quantity only" if headers.quantity(text) else "unknown"
            role = "value" if role == "unknown" and headers.concerns_net(text) else role
        roles[role].append(at)
    if is_long := bool(roles["quantity only"]) and not roles["value"]:
        roles["value"] = roles.pop("quantity only")
        if roles["time"] or roles["counter"] or roles["year"] or len(roles["name"]) > 1:
            roles["meter"] += [at for at in roles["name"] if words(texts[at]) == "name"]
            roles["name"] = [at for at in roles["name"] if at not in roles["meter"]]
    else:
        for role in ("quantity only", "meter", "table"):
            roles["unknown"] += roles.pop(role, [])
    _choose_label(sheet, roles)
    for role in ("weight", "year", "future"):
        if len(roles[role]) > 1:
            raise bad_file(sheet.where, f"gives the {role} twice", "Keep one column", [sheet.header_row])
    return Layout(sheet, texts, roles, is_long)


def _choose_label(sheet: Sheet, roles: dict[str, list[int]]) -> None:
    if any(labels.DATE_PARTS[words(sheet.header[at])] == "month" for at in roles["part"]):
        days = [at for at in roles["time"] if words(sheet.header[at]) in ("day", "tag")]
        roles["part"] += roles.pop("year", []) if days else []  # it is part of the date
    counters = [at for at in roles["counter"] if "step" in words(sheet.header[at]) and not roles["time"]]
    label = roles["name"] + roles["time"] + roles["part"] + counters
    label = label or roles["year"] + roles["future"] or roles["counter"][:1]
    if not label:  # the first column that holds anything, whatever it is called
        first = next(at for at, cell in enumerate(next(sheet.rows())[1]) if tidy(cell))
        role = next((role for role in ("unknown", "unnamed") if first in roles[role]), None)
        if role is None:
            raise bad_file(sheet.where, "needs a column of times or names", EXPECTED, [sheet.header_row])
        roles[role].remove(first)
        label = [first]
    roles["label"] = sorted(label)
    roles["unnamed"] = [at for at in roles["unnamed"] if at > min(label)]


def _with_units(sheet: Sheet, headers: Headers) -> tuple[Sheet, list[str]]:
    """Rows below the header that hold only units and quantities belong to it."""
    texts = list(sheet.header)
    for row, cells in sheet.rows():
        below = [tidy(cell) for cell in cells]
        units = {at for at, cell in enumerate(below) if cell and len(cell) < 80 and headers.quantity(cell)}
        is_blank = {*below} <= {"", "-", "[-]"}
        if not (units or is_blank) or any(re.search(r"\d", cell) for at, cell in enumerate(below) if at not in units):
            return sheet, texts
        texts = [f"{text} [{below[at]}]" if at in units else text for at, text in enumerate(texts)]
        sheet = replace(sheet, header_row=row)
    raise bad_file(sheet.where, "there are no rows below the header", "Fill in the table", [sheet.header_row])
