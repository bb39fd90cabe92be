"""The voltages that a line type is made for."""

from __future__ import annotations

import re

import numpy as np
from pandapower import pandapowerNet

from pandapower_upgrade.tables.schema import numbers

LEVELS = {"LV": (0.0, 1.0), "MV": (1.0, 60.0), "HV": (60.0, np.inf)}  # by voltage_rating, in kV
_HIGHEST = 1.2  # a cable of 12/20 kV may be run at up to 24 kV
_RATED = re.compile(r"(?:\d+(?:[.,]\d+)?/)?(?<![\d.,])(\d+(?:[.,]\d+)?) ?(?:\(\d+(?:[.,]\d+)?\) ?)?kv\b", re.IGNORECASE)
_LOW_VOLTAGE = re.compile(r"\b(?:NA?Y2?Y|NA?YCW?Y|NA?2X2?Y|NFA2X|NYM)\b|(?<![\dx])4 ?[x×] ?\d", re.IGNORECASE)


def rated_kv(name: str) -> float | None:
    """As the name states it, or as a low-voltage designation such as NAYY or 4x150 implies."""
    if found := _RATED.search(name):
        return float(found[1].replace(",", "."))
    return 1.0 if _LOW_VOLTAGE.search(name) else None


def level_of(kv: float) -> str:
    return "LV" if kv <= 1 else "MV" if kv < 60 else "HV"


def range_for(kv: float) -> tuple[float, float]:
    """Above the first voltage, and up to the second, a cable of this rating is used."""
    level = level_of(kv)
    return np.nextafter(LEVELS[level][0], -1).clip(0), 1.0 if level == "LV" else _HIGHEST * kv


def range_kv(net: pandapowerNet, name: str) -> tuple[float, float] | None:
    """From the type's name, its `voltage_rating`, or the lines that have it. None if nothing tells."""
    rating, kv = net.std_types["line"].get(name, {}).get("voltage_rating"), rated_kv(name)
    if kv is not None and rating in (None, level_of(kv)):
        return range_for(kv)
    used = numbers(net.bus.vn_kv.reindex(net.line.from_bus[net.line.std_type == name]))
    levels = [LEVELS[rating]] if rating in LEVELS else [LEVELS[level_of(kv)] for kv in np.unique(used)]
    return (np.nextafter(min(levels)[0], -1).clip(0), max(levels)[1]) if levels else None
