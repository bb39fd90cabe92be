"""Which standard type an article of a price list is, from a name such as `NAYY-J 4x150` or from its parameters."""

from __future__ import annotations

import math
import re
from collections.abc import Collection
from typing import Any

import numpy as np
from pandapower import pandapowerNet

from pandapower_upgrade.io.numbers import BadCell
from pandapower_upgrade.io.records import Record
from pandapower_upgrade.io.source import folded
from pandapower_upgrade.tables import cables
from pandapower_upgrade.tables.elements import suggestion
from pandapower_upgrade.tables.schema import numbers

_NUMBER = r"\d+(?:[.,]\d+)?"
_CABLE = re.compile(
    r"(?<![a-z0-9])(?P<family>[a-z][a-z0-9]*?(?:\([a-z]+\)[a-z0-9]*?)?)(?:[- ][jo])?"
    rf"(?: (?:{_NUMBER}/)?{_NUMBER} ?kv)? ?(?P<cores>[1-5]) ?[x×*] ?(?P<single>1 ?[x×*] ?)?(?P<mm2>\d+)"
)
_RATING = re.compile(rf"(?<![\d.,])(\d[. ,]\d{{3}}(?= ?k)|{_NUMBER}) ?([km])va\b")
_RATIO = re.compile(rf"({_NUMBER}) ?(?:kv)? ?/ ?({_NUMBER}) ?kv\b")
LINE_PARAMETERS = ("r_ohm_per_km", "x_ohm_per_km", "l_mh_per_km", "c_nf_per_km", "max_i_ka")
TRAFO_PARAMETERS = ("vk_percent", "vkr_percent", "pk_kw", "pfe_kw", "i0_percent")


class Lacking(BadCell):
    """A type that neither the net nor the list describes."""


def _number(text: str) -> float:
    return float(text.replace(",", "."))


def _squeezed(name: str) -> str:
    return re.sub(r"[^\w.]", "", folded(name).replace(",", ".").replace("×", "x"))


def cable_in(name: str) -> tuple[str, int, int] | None:
    """Family, cores and cross-section. A water barrier, as in NA2XS(F)2Y, changes nothing electrical."""
    if not (found := _CABLE.search(folded(name))):
        return None
    return re.sub(r"\(f\w?\)", "", found["family"]), 1 if found["single"] else int(found["cores"]), int(found["mm2"])


def rating_in(name: str) -> float | None:
    """In MVA. The mark in 1.000 kVA is for thousands."""
    if not (found := _RATING.search(folded(name))):
        return None
    digits = re.sub(r"^([1-9])[. ,](\d{3})$", r"\1\2", found[1]) if found[2] == "k" else found[1]
    return _number(digits) / (1000 if found[2] == "k" else 1)


def named_exactly(name: str, types: Collection[str]) -> str | None:
    """Whatever its letter case and spacing."""
    for spelt in (str, folded, _squeezed):
        if len(close := [known for known in types if spelt(known) == spelt(name)]) > 1:
            raise BadCell(f"is ambiguous: it fits {' and '.join(map(repr, close))}", "Use the exact spelling")
        if close:
            return close[0]
    return None


def named_within(text: str, types: Collection[str]) -> str | None:
    """The longest name of a type that stands in the text."""
    inside = [
        name for name in types if len(name) > 5 and re.search(rf"(?<!\w){re.escape(folded(name))}(?!\w)", folded(text))
    ]
    return max(inside, key=len, default=None)


def std_types_of(net: pandapowerNet, et: str, name: str, record: Record) -> list[str]:
    """A type that the row describes itself is added to the net, which must be a view."""
    types = net.std_types[et]
    exact = named_exactly(name, types)
    own = {key: record[key] for key in (LINE_PARAMETERS if et == "line" else TRAFO_PARAMETERS) if key in record}
    if et == "line":
        describes = {"r_ohm_per_km", "max_i_ka"} <= own.keys() and bool({"x_ohm_per_km", "l_mh_per_km"} & own.keys())
        found = [exact] if exact else [] if describes else _cables(net, name, record.get("kv"))
    else:
        found = [exact] if exact else _transformers(net, name, record) if et == "trafo" else []
    if not found and not own:
        raise Lacking("is not in net.std_types", suggestion(name[:80], types))
    if not own:
        return found
    make = _line if et == "line" else _trafo
    return [_added(types, name, like, make(net, name, record, types.get(like, {}))) for like in found or [""]]


def _added(types: dict[str, Any], name: str, like: str, new: dict[str, Any]) -> str:
    def same(other: dict[str, Any]) -> bool:
        return all(
            math.isclose(other.get(k, math.nan), v, rel_tol=1e-9) for k, v in new.items() if isinstance(v, float)
        )

    if like and same(types[like]):
        return like
    names = (name if count == 1 else f"{name} ({count})" for count in range(1, len(types) + 2))
    free = next(one for one in names if one not in types or same(types[one]))
    types.setdefault(free, new)
    return free


def _cables(net: pandapowerNet, name: str, kv: float | None) -> list[str]:
    types, wanted = net.std_types["line"], cable_in(name)
    if within := named_within(name, types):
        return [within]
    close = [known for known in types if wanted and cable_in(known) == wanted]
    rated = {known: cables.rated_kv(known) or np.inf for known in close}
    if (kv := cables.rated_kv(name) or kv) is not None:
        close = [known for known in close if rated[known] in (max(kv, 1.0), np.inf)]
    elif len(set(rated.values())) > 1:  # it is the one that the net's voltage calls for
        levels = np.unique(numbers(net.bus.vn_kv.reindex(net.line.from_bus)))
        ranges = {rating: cables.range_for(rating) for rating in sorted(rated.values())}
        needed = {next((r for r, (low, high) in ranges.items() if low < level <= high), None) for level in levels} - {
            None
        }
        if len(needed) > 1:
            raise BadCell(f"is ambiguous: it fits {' and '.join(map(repr, close))}", "Add its voltage, as in 12/20 kV")
        close = [known for known in close if rated[known] in needed] or close
    used = set(net.line.std_type.dropna())
    return sorted(close, key=lambda known: known not in used)[:1]


def _voltages(name: str, record: Record) -> tuple[float | None, float | None]:
    ratio = _RATIO.search(folded(name))
    high, low = map(_number, ratio.groups()) if ratio else (record.get("kv") or cables.rated_kv(name), None)
    return record.get("vn_hv_kv", high), record.get("vn_lv_kv", low)


def _transformers(net: pandapowerNet, name: str, record: Record) -> list[str]:
    """Of the same rating: one for each pair of voltages that the row allows."""
    types, rating, (high, low) = (
        net.std_types["trafo"],
        record.get("sn_mva") or rating_in(name),
        _voltages(name, record),
    )
    used, found = set(net.trafo.std_type.dropna()), dict[tuple[float, float], str]()
    for known in sorted(types, key=lambda known: known not in used):
        kind = types[known]
        near = all(
            kv is None or abs(kind[side] / kv - 1) < 0.06
            for kv, side in ((high, "vn_hv_kv"), (low, "vn_lv_kv"))
            if kv != 0
        )
        if near and math.isclose(kind["sn_mva"], rating or 0):
            found.setdefault((kind["vn_hv_kv"], kind["vn_lv_kv"]), known)
    return list(found.values())


def _complete(new: dict[str, Any], positive: tuple[str, ...]) -> dict[str, Any]:
    if missing := [name for name in positive if not (new.get(name) or 0) > 0]:
        raise BadCell(f"is no known type, and lacks a positive {' and '.join(missing)}", "Give it in a further column")
    if negative := [name for name, value in new.items() if name in (*LINE_PARAMETERS, *TRAFO_PARAMETERS) and value < 0]:
        raise BadCell(f"has a negative {negative[0]}", "Correct it")
    return new


def _line(net: pandapowerNet, name: str, record: Record, like: dict[str, Any]) -> dict[str, Any]:
    overhead = re.search(r"\d-al\d|al/st|freileitung|overhead", folded(name))
    new = {"c_nf_per_km": 0.0, "type": "ol" if overhead else "cs"} | like
    if "l_mh_per_km" in record:
        new["x_ohm_per_km"] = 2 * math.pi * net.f_hz * record["l_mh_per_km"] / 1000
    new |= {key: record[key] for key in LINE_PARAMETERS if key in record and key != "l_mh_per_km"}
    if kv := record.get("kv") or cables.rated_kv(name):
        new["voltage_rating"] = cables.level_of(kv)
    return _complete(new, ("r_ohm_per_km", "x_ohm_per_km", "max_i_ka"))


def _trafo(net: pandapowerNet, name: str, record: Record, like: dict[str, Any]) -> dict[str, Any]:
    """Without data on its taps, the new unit keeps those of the old one."""
    (high, low), new = _voltages(name, record), {"pfe_kw": 0.0, "shift_degree": 0.0} | like
    stated = {"sn_mva": record.get("sn_mva") or rating_in(name), "vn_hv_kv": high, "vn_lv_kv": low}
    new |= {key: value for key, value in stated.items() if value and key not in like}
    if "pk_kw" in record and new.get("sn_mva"):
        new["vkr_percent"] = record["pk_kw"] / new["sn_mva"] / 10
    new |= {key: record[key] for key in TRAFO_PARAMETERS if key in record and key != "pk_kw"}
    new = _complete(new, ("sn_mva", "vn_hv_kv", "vn_lv_kv", "vk_percent", "vkr_percent"))
    return {"i0_percent": new["pfe_kw"] / new["sn_mva"] / 10} | new
