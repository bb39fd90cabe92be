"""What the headers of a price list or a file of options mean, in English and in German."""

from __future__ import annotations

import re
from collections.abc import Collection

from pandapower_upgrade.io.naming import find_unit, words
from pandapower_upgrade.io.numbers import CURRENCY, Unit
from pandapower_upgrade.tables.catalogue import COLUMNS

IGNORED = Unit("")
_SYNONYMS = {"table": "et", "element_type": "et", "standard_type": "std_type", "description": "name"}
_SYNONYMS |= {"tabelle": "et", "betriebsmittel": "element", "gruppe": "group", "bezeichnung": "name"}
_PRICE = re.compile(r"(.*?)(?:costs?|prices?|preise?|kosten|ep)")
_FILLER = {"", "unit", "einzel", "einheits", "net", "netto", "list", "listen", "per", "einheit", "me", "ek", "einkaufs"}
_PARTS = re.compile(r"material|montage|verlegung|lohn|labou?r|laying|installation|tiefbau|trench(?:ing)?|gesamt|total")
_PER = {"km": ("_per_km", 0), "m": ("_per_km", 3), "mva": ("_per_mva", 0), "kva": ("_per_mva", 3)}
_PER |= dict.fromkeys(("meter", "metre", "lfm"), _PER["m"]) | dict.fromkeys(("stk", "stueck", "piece"), ("", 0))
_TIMES = {"k": 3, "t": 3, "tsd": 3, "m": 6, "mio": 6}


def money_column(header: str) -> Unit | None:
    """`Preis [€/m]` is cost_per_km. A part of a price follows a colon, as in `cost_per_km:material`."""
    name = re.sub(r"_(?:pro|je)_", "_per_", words(header))
    name = re.sub(r"(_per_[a-z]+)(_.+)\1$", r"\1\2", name)
    suffix, exponent = "", 0
    if per := re.search(rf"_per_({'|'.join(_PER)})(?=_|$)", name):
        (suffix, exponent), name = _PER[per[1]], name[: per.start()] + name[per.end() :]
    if currency := re.search(rf"(?:^|_)(?:({'|'.join(_TIMES)})_?)?(?:{CURRENCY})(?=_|$)", name):
        exponent, name = exponent + _TIMES.get(currency[1], 0), name[: currency.start()] + name[currency.end() :]
    split = [(found[1], True) if (found := _PRICE.fullmatch(word)) else (word, False) for word in name.split("_")]
    rest = [word for word, _ in split if word not in _FILLER and not re.fullmatch(r"20\d\d", word)]
    if (
        not (currency or any(is_price for _, is_price in split))
        or len(rest) > 1
        or not all(map(_PARTS.fullmatch, rest))
    ):
        return None
    return Unit(f"cost{suffix}" + "".join(f":{part}" for part in rest), exponent)


def option_column(header: str, known: Collection[str]) -> Unit | None:
    if money := money_column(header):
        return money if money.column in known else None
    name, joined = words(header), {column.replace("_", ""): column for column in known}  # for StdType
    return find_unit(_SYNONYMS.get(name) or joined.get(name) or header, known)


_TEXTS = {
    "article": r"(?:art(?:ikel|icle)?|mat(?:erial)?|item|part|sap|bestell)_?(?:nummer|nr|number|no|id|code)|sku",
    "name": r"(?:artikel|material|kurz|leistungs|item_|product_)?(?:bezeichnung|beschreibung|text|description|name)"
    r"|artikel|article|item|product|produkt|material|designation|benennung",
    "std_type": r"(?:kabel|leitungs|trafo|cable_|line_)?type?|kabel|cable",
    "per": r"(?:mengen|basis|price_)?(?:einheit|unit)|me|uom|per|je|pro",
    "currency": r"currency|waehrung",
    "surface": r"surface|area|oberflaeche|gebiet|zone",
}
TEXTS = (*_TEXTS, "et")
_IGNORED = re.compile(
    r"pos(?:ition)?(?:_nr)?|(?:lfd_)?nr|no|lieferant|supplier|hersteller|manufacturer|warengruppe|category|kategorie"
    r"|stand|gueltig_(?:ab|bis)|valid_(?:from|to|until)|(?:querschnitt|cross_section|q)(?:_mm2)?"
)
_PER_KM = r"(?:belag)?(?:_?(?:ac|dc|20|1))*_(?P<prefix>m|n|μ|u|milli)?_?{}_per_(?P<per>km|m)"
# The columns of a standard type, each with the exponent of the prefixes that its unit may have.
_PARAMETERS: dict[str, tuple[str, dict[str | None, int]]] = {
    "r_ohm_per_km": ("(?:r|resistance|(?:wirk)?widerstands?)" + _PER_KM.format("ohms?"), {None: 0, "m": -3}),
    "x_ohm_per_km": ("(?:x|reactance|reaktanz|blindwiderstands?)" + _PER_KM.format("ohms?"), {None: 0, "m": -3}),
    "l_mh_per_km": ("(?:l|inductance|induktivitaets?)" + _PER_KM.format("h"), {"m": 0}),
    "c_nf_per_km": ("(?:cb?|capacitance|(?:betriebs)?kapazitaets?)" + _PER_KM.format("f"), {"n": 0, "μ": 3, "u": 3}),
    "max_i_ka": (
        r"(?:(?:max|rated|nenn|bemessungs|dauer)_?)?(?:i_?(?:max|n|r|z|th)?|current|ampacity|strom|(?:strom)?belastbarkeit)"
        r"(?:_max|_rating)?_(?P<prefix>k)?a",
        {None: -3, "k": 0},
    ),
    "kv": (
        r"(?:(?:rated|nominal|nenn)_?)?(?:voltage|spannung(?:sebene)?|[uv]_?n?)_(?P<prefix>k)?v|kv",
        {None: -3, "k": 0},
    ),
    "vn_hv_kv": (r"(?:vn_hv|hv|os|u_?os|oberspannung|primary)(?:_voltage)?_(?P<prefix>k)?v", {None: -3, "k": 0}),
    "vn_lv_kv": (r"(?:vn_lv|lv|us|u_?us|unterspannung|secondary)(?:_voltage)?_(?P<prefix>k)?v", {None: -3, "k": 0}),
    "sn_mva": (
        r"(?:s_?[nr]?|rating|(?:rated_)?power|(?:nenn|bemessungs)?leistung)_(?P<prefix>[km])va",
        {"k": -3, "m": 0},
    ),
    "vk_percent": (r"(?:[uv]_?k|kurzschlussspannung|impedance)_percent", {None: 0}),
    "vkr_percent": (r"[uv]_?k?_?r_percent", {None: 0}),
    "i0_percent": (r"(?:i_?0|leerlaufstrom)_percent", {None: 0}),
    "pk_kw": (
        r"(?:p_?(?:k|cu)|load_loss(?:es)?|(?:kurzschluss|kupfer|last)verluste)_(?P<prefix>k)?w",
        {None: -3, "k": 0},
    ),
    "pfe_kw": (r"(?:p_?(?:0|fe)|no_load_loss(?:es)?|(?:leerlauf|eisen)verluste)_(?P<prefix>k)?w", {None: -3, "k": 0}),
}
PARAMETERS = tuple(_PARAMETERS)


def catalogue_column(header: str) -> Unit | None:
    name = words(header)
    if name in ("preiseinheit", "pe"):
        return Unit("lot")
    if found := money_column(header) or option_column(header, COLUMNS):
        return found
    for column, pattern in _TEXTS.items():
        if re.fullmatch(pattern, name):
            return Unit(column)
    for column, (pattern, exponents) in _PARAMETERS.items():
        if (match := re.fullmatch(pattern, name)) and (
            prefix := "k" if name == "kv" else match.groupdict().get("prefix")
        ) in exponents:
            return Unit(column, exponents[prefix] + 3 * (match.groupdict().get("per") == "m"))
    return IGNORED if _IGNORED.fullmatch(name) else None
