"""The kinds of measure that a price list can hold, and the options that each gives on a net."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from pandapower_upgrade.errors import Findings
from pandapower_upgrade.tables.elements import suggestion
from pandapower_upgrade.tables.measures import copper, regulation, rewiring, setting, shunts
from pandapower_upgrade.tables.measures.site import Item, Site
from pandapower_upgrade.tables.options import Offer


class Kind(NamedTuple):
    """What the column `et` of a price list can say."""

    measure: str  # the name by which it is asked for
    offers: Callable[[Site, Item], Iterator[Offer]]
    thinned: str = ""  # what is on offer, if that is not every place and size
    types: str | None = None  # the table that its std_type is of
    reads: tuple[str, ...] = ()  # the other columns that it takes, beside the voltages and the fixed cost
    needs_type: bool = False


_CABLE, _UNIT, _SIZED = ("add_parallel", "cost_per_km"), ("add_parallel", "cost_per_mva"), ("sn_mva", "cost_per_mva")
KINDS = {
    "line": Kind("line", copper.reinforcements, "", "line", _CABLE),
    "trafo": Kind("trafo", copper.reinforcements, "", "trafo", _UNIT),
    "split": Kind("split", rewiring.splits, "", "line", _CABLE, True),
    "route": Kind("route", rewiring.routes, "the routes that were given or promise most", "line", _CABLE, True),
    "station": Kind("station", rewiring.stations, "stations on strained feeders", "trafo", _UNIT + _CABLE, True),
    "ront": Kind(
        "ront",
        regulation.regulated_transformers,
        "regulated transformers with one set point",
        "trafo",
        _UNIT,
    ),
    "regulator": Kind(
        "regulator", regulation.line_regulators, "one place and set point for each feeder's regulator", None, _SIZED
    ),
    "shunt": Kind("shunt", shunts.shunts, "a few sizes of shunt", None, _SIZED),
    "tap": Kind("setting", setting.taps, "a few tap positions"),
    "set_point": Kind("setting", setting.set_points, "a few set points"),
    "q_of_u": Kind("setting", setting.q_of_u, "Q(U) for all inverters of a grid or none"),
    "open_point": Kind("setting", rewiring.open_points, "open points moved by one section"),
    "gen_voltage": Kind("setting", setting.generator_voltages, "a few generator voltages"),
}
MEASURES = tuple(dict.fromkeys(kind.measure for kind in KINDS.values()))
COPPER, ALL = ("line", "trafo"), "all"


def names_in(measures: Any) -> list[str]:
    """The argument `measures` as a list. One text may hold several names, with commas between them."""
    given = list(measures) if isinstance(measures, Iterable) and not isinstance(measures, str) else [measures]
    names, findings = [part.strip() for name in given for part in str(name).split(",")], Findings()
    for name in names:
        if name not in (*MEASURES, *KINDS, ALL):
            findings.add("argument measures", None, f"{name!r} is no measure", suggestion(name, (*MEASURES, ALL)))
    if not names:
        findings.add("argument measures", None, "is empty", f"Name some of {', '.join(MEASURES)}, or {ALL}")
    findings.raise_any()
    return names


def kinds_of(names: Iterable[str]) -> list[str]:
    return [et for et, kind in KINDS.items() if not {et, kind.measure, ALL}.isdisjoint(names)]


def offers_of(site: Site, item: Item) -> list[Offer]:
    return [offer._replace(kind=item["et"]) for offer in KINDS[item["et"]].offers(site, item)]
