"""What a meter's values are, from words such as `Wirkarbeit Bezug [kWh]`, `1-1:2.29.0` or `p_mw`."""

from __future__ import annotations

import re
from collections.abc import Container
from typing import NamedTuple

from pandapower_upgrade.io.naming import find_unit, words
from pandapower_upgrade.io.numbers import Unit
from pandapower_upgrade.io.source import folded

DRAWN, FED = 1, -1
_PLAIN = (
    "values?|wert|werte|messwerte?|menge|reading|amount|mean|avg|average|mittel|mittelwert|interval|load|last|lastgang|"
    "profile|active|real|wirk|power|energy|leistung|energie|arbeit|net|saldo"
)
_DRAWN = "bezug|verbrauch|entnahme|consumption|consumed|import|imported|usage|demand"
_FED = "einspeisung|einspeise|erzeugung|lieferung|abgabe|generation|production|export|exported|feed|feedin|infeed"
_WORD = re.compile(
    rf"(?P<count>zaehlerstand|register|cumulative)|(?P<reactive>reactive|blind)|(?P<drawn>{_DRAWN})s?|(?P<fed>{_FED})s?"
    rf"|{'|'.join(sorted(_PLAIN.split('|'), key=len, reverse=True))}"
)
# In an OBIS code, the first number is the channel, and an 8 after it means a count that only ever grows.
_OBIS = re.compile(r"(?<![\w.])(?:1-\w+:)?([1-8])\.(\d\d?)\.\d(?:\*255)?(?![\w.])")
_OBIS_DIRECTIONS = (DRAWN, FED, DRAWN, FED, DRAWN, DRAWN, FED, FED)  # P, Q, and Q by quadrant


class Quantity(NamedTuple):
    unit: Unit | None  # None if the words name none
    is_energy: bool = False  # per time step, in place of a power
    direction: int = 0  # DRAWN or FED, for a meter that counts each apart
    quadrant: int = 0
    is_count: bool = False  # the energy since the meter was set
    is_reactive: bool = False

    @property
    def channel(self) -> tuple[int, int]:
        return self.direction, self.quadrant

    def or_in(self, default: Quantity | None) -> Quantity:
        """With the unit of `default`, if it has none of its own."""
        if self.unit or not (default and default.unit):
            return self
        unit = Unit("q_mvar", default.unit.exponent) if self.is_reactive else default.unit
        return self._replace(unit=unit, is_energy=default.is_energy or self.is_count)


def plain_quantity(text: str, columns: Container[str]) -> Quantity | None:
    """One of pandapower's columns, or a unit."""
    name = re.sub(r"^(?:(?:active|reactive)_)?(?:power|energy)_", "", words(text))
    name, is_energy = re.subn(r"(?<=w)h$|(?<=var)h$", "", name)
    for spelling in (name, f"p_{name}", f"q_{name}"):
        if unit := find_unit(spelling, columns):
            return Quantity(unit, bool(is_energy))
    return None


def quantity_in(text: str, columns: Container[str]) -> Quantity | None:
    """None unless every word is understood."""
    if plain := plain_quantity(text, columns):
        return plain
    text = re.sub(r"\ba\+|\+a\b", " import ", re.sub(r"\ba-|(?<!\w)-a\b", " export ", folded(text)))
    text = re.sub(
        r"(?<=h) ?(?:/|per|pro|je) ?(?:15 ?min|intervall?|step)\b", "", text.replace("meter reading", "register")
    )
    obis, said, rest = _OBIS.search(text), set[str | None](), []
    for word in dict.fromkeys(filter(None, words(_OBIS.sub(" ", text)).split("_"))):
        parts = list(_WORD.finditer(word))  # German joins its words
        if "".join(part[0] for part in parts) == word:
            said |= {part.lastgroup for part in parts}
        else:
            rest.append(word)
    channel = int(obis[1]) if obis else 0
    directions = {sign for name, sign in (("drawn", DRAWN), ("fed", FED)) if name in said}
    directions = {_OBIS_DIRECTIONS[channel - 1]} if obis else directions
    found = Quantity(None) if rest in ([], ["p"], ["q"]) else plain_quantity("_".join(rest), columns)
    is_reactive, is_count = (
        "reactive" in said or channel > 2 or rest == ["q"],
        "count" in said or bool(obis and obis[2] == "8"),
    )
    if found is None or len(directions) > 1 or not (said or obis or rest):
        return None
    if found.unit and ((is_reactive and found.unit.column != "q_mvar") or (is_count and not found.is_energy)):
        return None
    return Quantity(found.unit, found.is_energy, sum(directions), max(channel - 4, 0), is_count, is_reactive)
