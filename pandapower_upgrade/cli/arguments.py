"""The arguments that several commands take."""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable
from typing import Any

NET_HELP = "a pandapower .json or .xlsx, a MATPOWER .m file, a net of pandapower.networks, or a SimBench code"


def at_least(lowest: float, kind: type = float) -> Callable[[str], Any]:
    def number(text: str) -> Any:
        if not lowest <= (value := kind(text)) < math.inf:
            raise argparse.ArgumentTypeError(f"must be at least {lowest:g}")
        return value

    return number


def share(text: str) -> float:
    if (value := at_least(0)(text)) > 1:
        raise ValueError(text)
    return value


class Pairs(argparse.Action):
    """NAME=NUMBER, as a dict."""

    def __call__(self, _: Any, given: Any, words: Any, flag: Any = None) -> None:
        setattr(given, self.dest, self.read(words, getattr(given, self.dest) or {}))

    def read(self, words: list[str], known: dict[str, float]) -> dict[str, float]:
        for word in words:
            name, _, number = word.rpartition("=")
            try:
                value = at_least(0)(number)
            except (ValueError, argparse.ArgumentTypeError):
                name = ""
            if not name or name in known:
                problem = "is given twice" if name else "is no NAME=NUMBER, with a number of at least 0"
                raise argparse.ArgumentError(self, f"{word!r} {problem}")
            known = known | {name: value}
        return known


class Growth(Pairs):
    """A year, perhaps a future, and factors. It gives what `grow_scenarios` takes."""

    def __call__(self, _: Any, given: Any, words: Any, flag: Any = None) -> None:
        year, *rest = words
        future, known = rest.pop(0) if rest and "=" not in rest[0] else None, getattr(given, self.dest) or {}
        if not year.isdecimal() or (int(year), future) in known:
            raise argparse.ArgumentError(self, f"{year!r} is no year, or is given twice")
        factors = {name.partition(".")[::2]: factor for name, factor in self.read(rest, {}).items()}
        setattr(given, self.dest, known | {(int(year), future): factors})


def add_plan_arguments(parser: Any) -> None:
    """Those that `plan.add_options` reads and `plan.SETTINGS` name, and those of any study."""
    add, files = parser.add_argument, {"nargs": "+", "action": "extend", "default": [], "metavar": "FILE"}
    add("--catalogue", help="a price list of types (default: built-in prices, which are assumptions)", **files)
    add(
        "--measures",
        nargs="+",
        metavar="NAME",
        help="of the catalogue: all, or any of line, trafo, split, route, station, ront, regulator, shunt and setting "
        "(default: line trafo)",
    )
    add("--options", help="priced options for single elements", **files)
    add("--budget", type=at_least(0), metavar="COST", help="the most that may be invested")
    add("--partial", action="store_true", help="if no plan works, choose what leaves the least violation")
    add_policy_argument(parser)
    add("--objective", default="investment", help="investment (default), or total with operating cost")
    add("--method", default="auto", help="auto (default), benders, central, moment, moment-iv, dc or pwl")
    add("--relaxation", default="auto", help="for the bound: soc or sdp (default: auto)")
    add("--segments", type=int, default=6, metavar="COUNT", help="of the method pwl, for each 90 degrees (default: 6)")
    add_search_arguments(parser)
    add_study_arguments(parser)
    add = parser.add_argument_group("where the scenarios have years").add_argument
    add("--interest", type=float, default=0.05, metavar="SHARE", help="for the present value (default: 0.05)")
    add("--yearly-budget", nargs="+", action=Pairs, metavar="YEAR=COST", help="the most that may be invested in a year")
    add("--futures", nargs="+", action=Pairs, metavar="NAME=SHARE", help="their probabilities (default: equal)")
    add("--upgrade-again", action="store_true", help="an element may get a further measure in a later year")


def add_study_arguments(parser: argparse.ArgumentParser) -> None:
    """Those that `load_net`, `add_cases` and `executor` read."""
    add = parser.add_argument
    add(
        "--profiles", nargs="+", action="extend", default=[], metavar="FILE", help="scenarios, as CSV, Excel or Parquet"
    )
    one_file: dict[str, Any] = {"nargs": 1, "default": [], "metavar": "FILE"}
    add("--meters", help="the element of each meter in the profiles", **one_file)
    add("--customers", help="the type and the yearly energy or installed power of loads without a meter", **one_file)
    sources = ("time_series", "profiles", "loadcases", "standard_profiles", "simultaneity")
    add("--from-net", nargs="+", choices=sources, default=[], metavar="SOURCE", help=f"scenarios: {', '.join(sources)}")
    growth = "copy the scenarios into a year, as 2040 load=1.3 sgen=2 or 2040 fast sgen.PV=3; once for each year"
    add("--growth", nargs="+", action=Growth, metavar=("YEAR", "KIND=FACTOR"), help=growth)
    add("--voltage", nargs=2, type=at_least(0), metavar=("MIN", "MAX"), help="limits for every bus, in p.u.")
    add("--contingencies", nargs="+", default=[], metavar="ET", help="any one row of these tables may fail: line trafo")
    add("--allow-islanding", action="store_true", help="such an outage may cut customers off")
    add("--resupply", type=at_least(1, int), metavar="K", help="switches to close after an outage; implies line trafo")
    add("--no-stubs", action="store_true", help="with --resupply: every customer must be fed again")
    add("--outage-scenarios", nargs="+", metavar="NAME", help="those in which outages count (default: all)")
    add("--outage-voltage", nargs=2, type=at_least(0), metavar=("MIN", "MAX"), help="limits in an outage, in p.u.")
    add("--outage-loading", type=at_least(0), metavar="PERCENT", help="the limit of each branch in an outage")
    add("--simbench", choices=("cases", "year"), default="cases", help="a SimBench grid's scenarios (default: cases)")
    add = parser.add_argument_group("for files that are ambiguous").add_argument
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add("--dayfirst", action="store_const", const=True, help="01/02/2030 is in February")
    add("--monthfirst", action="store_const", const=False, dest="dayfirst", help="01/02/2030 is in January")
    add("--unit", help="of profile columns that name none: W, kW, MW or kWh")
    add("--max-missing", type=share, default=0.1, metavar="SHARE", help="of a meter's values, to fill (default: 0.1)")
    add("--encoding", help="of text files that are not Unicode (default: cp1252)")
    add = parser.add_argument_group("in parallel").add_mutually_exclusive_group().add_argument
    add("--workers", type=at_least(1, int), default=1, metavar="N", help="processes on this machine (default: 1)")
    add("--scheduler", metavar="ADDRESS", help="a Dask scheduler, as tcp://HOST:8786")


def add_policy_argument(parser: argparse.ArgumentParser) -> None:
    names = "power_flow (default), controllers, curtailment, opf, soft_opf, none, or the name of an installed plugin"
    parser.add_argument("--policy", default="power_flow", help=f"how the grid is operated: {names}")

    def point(text: str) -> tuple[float, float]:
        x, y = text.split(":")
        return float(x), float(y)

    add = parser.add_mutually_exclusive_group().add_argument
    whom = "for static generators without a curve"
    add("--q-of-u", nargs="+", type=point, metavar="VM:Q", help=f"{whom}, in p.u., as 1.03:0 1.07:-0.33")
    add("--cos-phi-of-p", nargs="+", type=point, metavar="P:COSPHI", help=f"{whom}, as 0.5:1 1:-0.9")


def add_crs_argument(parser: argparse.ArgumentParser) -> None:
    def epsg(text: str) -> int:
        if not 1000 <= (code := int(text.upper().removeprefix("EPSG:"))) < 10**6:
            raise ValueError(text)
        return code

    parser.add_argument("--crs", type=epsg, metavar="EPSG:CODE", help="of the net's coordinates, for the GeoJSON")


def add_search_arguments(parser: argparse.ArgumentParser) -> None:
    """Each is a keyword of every call that searches."""
    add = parser.add_argument
    add("--gap", type=float, default=1e-3, metavar="SHARE", help="stop this near to the proven bound (default: 0.001)")
    add("--time-limit-s", "--time-limit", type=float, default=120, metavar="SECONDS", help="of a search (default: 120)")
    add("--no-progress", dest="progress", action="store_false", help="print nothing while searching")
