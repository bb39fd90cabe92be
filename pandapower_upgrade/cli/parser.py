"""The commands and their arguments. Each names the module beside this one whose `run` does its work.

Nothing here may import pandapower, which takes many times as long as `--help` does.
"""

from __future__ import annotations

import argparse
from importlib import metadata
from typing import Any

from pandapower_upgrade.cli import arguments
from pandapower_upgrade.cli.arguments import at_least

PLACEHOLDER = "{name}"
EPILOG = """examples:
  pandapower-upgrade demo
  pandapower-upgrade template grid.json
  pandapower-upgrade check grid.json --profiles meters.csv
  pandapower-upgrade plan grid.json --catalogue prices.xlsx --profiles meters.csv --out results

exit codes:
  0  a plan that works, all limits hold, or done
  1  no plan exists, or limits break
  2  bad input
  3  neither a plan nor a proof that there is none
  4  a solver or this program failed
130  interrupted outside the search"""


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pandapower-upgrade",
        description="Plan the cheapest upgrades for a grid.",
        epilog=EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=metadata.version("pandapower-upgrade"))
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for add in (_plan, _many, _check, _hosting, _switching, _opf, _template, _apply, _demo):
        add(commands)
    return parser


def _add(commands: Any, name: str, module: str, summary: str, *examples: str) -> argparse.ArgumentParser:
    parser = commands.add_parser(
        name,
        help=summary,
        description=f"{summary[0].upper()}{summary[1:]}.",
        epilog="\n  ".join(["examples:", *(f"pandapower-upgrade {name} {example}" for example in examples)]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("-o", "--out", default=".", metavar="FOLDER", help="where to write (default: here)")
    parser.set_defaults(module=module)
    return parser


def _plan(commands: Any) -> None:
    parser = _add(
        commands,
        "plan",
        "plan",
        "find the cheapest upgrades, and write a report, the measures, the plan and the upgraded net",
        "grid.json --catalogue prices.xlsx --profiles meters.csv --out results",
        "grid.json --profiles loads.csv solar.csv --voltage 0.95 1.05 --budget 500000 --partial",
        "1-LV-rural1--2-sw --next-best-plans 3 --price-without --curtailment-tradeoff 0 0.1 0.3",
    )
    parser.add_argument("net", metavar="NET", help=arguments.NET_HELP)
    arguments.add_plan_arguments(parser)
    arguments.add_crs_argument(parser)
    add = parser.add_argument_group("for the report").add_argument
    add("--title")
    add("--next-best-plans", type=at_least(1, int), metavar="COUNT", help="add this many further plans")
    add("--price-without", action="store_true", help="add the price of doing without each measure")
    add(
        "--curtailment-tradeoff",
        nargs="+",
        type=arguments.share,
        metavar="SHARE",
        help="add the cost if this power may be cut",
    )


def _many(commands: Any) -> None:
    parser = _add(
        commands,
        "plan-many",
        "many",
        "plan every net in a folder, and write each plan and a table of all; run it again to resume",
        "grids --catalogue prices.xlsx --workers 8 --out results",
        f'grids --profiles "meters/{PLACEHOLDER}.csv" --scheduler tcp://HOST:8786 --out results',
    )
    parser.add_argument("folder", metavar="FOLDER", help="of pandapower .json or .xlsx files, or MATPOWER .m files")
    arguments.add_plan_arguments(parser)


def _check(commands: Any) -> None:
    summary = "list the limits that the grid breaks as it is"
    parser = _add(
        commands, "check", "check", summary, "grid.json --profiles meters.csv", "case33bw --voltage 0.95 1.05"
    )
    parser.add_argument("net", metavar="NET", help=arguments.NET_HELP)
    parser.add_argument("--title", help="of the report")
    arguments.add_policy_argument(parser)
    arguments.add_study_arguments(parser)


def _hosting(commands: Any) -> None:
    summary = "find how much can connect at each bus, and write a map, a spreadsheet and GeoJSON"
    examples = "grid.json --profiles meters.csv", "grid.json --buses 4 7 --et load --cos-phi 0.95"
    room = _add(commands, "hosting-capacity", "hosting", summary, *examples)
    room.add_argument("--buses", nargs="+", type=int, metavar="BUS", help="default: all")
    room.add_argument("--together", action="store_true", help="they grow in equal shares (default: those with a load)")
    room.add_argument("--max-energy-share", type=arguments.share, default=0.0, metavar="SHARE", help="that may be cut")
    arguments.add_policy_argument(room)
    arguments.add_study_arguments(room)
    room.set_defaults(call="hosting")

    summary = "find the cheapest upgrades for a new unit, by size and point of connection"
    examples = (
        "grid.json --buses 17 --sizes-mw 1 2 4",
        "grid.json --buses 4 7 --sizes-mw 2 --line-km 1.2 0.4 --cost-per-km 90000",
    )
    cost = _add(commands, "connection-cost", "hosting", summary, *examples)
    cost.add_argument("--buses", nargs="+", type=int, required=True, metavar="BUS", help="the points of connection")
    cost.add_argument("--sizes-mw", nargs="+", type=at_least(0), required=True, metavar="MW", help="of the unit")
    cost.add_argument("--line-km", nargs="+", type=at_least(0), metavar="KM", help="of the line to each bus")
    cost.add_argument("--cost-per-km", type=at_least(0), metavar="COST", help="of that line")
    arguments.add_plan_arguments(cost)
    cost.set_defaults(call="connection")

    for parser in (room, cost):
        parser.add_argument("net", metavar="NET", help=arguments.NET_HELP)
        parser.add_argument("--et", choices=("sgen", "load"), default="sgen", help="generation (default) or demand")
        parser.add_argument("--cos-phi", type=float, default=1.0, help="absorbing, or supplying if negative")
        parser.add_argument("--title", help="of the report")
        arguments.add_crs_argument(parser)


def _switching(commands: Any) -> None:
    summary = "choose the lines that stay in service, for the least operating cost"
    lines = _add(commands, "switch-lines", "switching", summary, "case9 --line-cost 1", "grid.m --max-lines 30")
    add = lines.add_argument
    add("--line-cost", type=at_least(0), default=0, metavar="COST", help="of each line that stays (default: 0)")
    add("--max-lines", type=at_least(0, int), metavar="COUNT", help="the most that may stay")
    add("--relaxation", default="auto", help="soc, sdp, svx or ddp (default: auto)")
    lines.set_defaults(call="switch_lines", own=("line_cost", "max_lines", "relaxation"))

    summary = "choose where to open a grid that is run radially, for the least losses"
    points = _add(commands, "open-points", "switching", summary, "case33bw", "grid.json --fixed 3 4")
    points.set_defaults(call="open_points", own=())

    for parser in (lines, points):
        parser.add_argument("net", metavar="NET", help=arguments.NET_HELP)
        parser.add_argument("--fixed", nargs="+", type=int, default=[], metavar="LINE", help="these stay as they are")
        parser.add_argument("--title", help="of the report")
        arguments.add_crs_argument(parser)
        arguments.add_search_arguments(parser)
        arguments.add_study_arguments(parser)


def _opf(commands: Any) -> None:
    summary = "find the cheapest dispatch, and write the results as a spreadsheet and as a net"
    parser = _add(commands, "opf", "opf", summary, "case30 --bound soc", "case118.m --formulation dc")
    parser.add_argument("net", metavar="NET", help=arguments.NET_HELP)
    parser.add_argument("--formulation", default="ac", help="ac, soc, qc, sdp, dc and others (default: ac)")
    parser.add_argument("--bound", help="the relaxation that proves the gap of an ac result: soc, qc, sdp or moment")


def _template(commands: Any) -> None:
    summary = "write a catalogue and a profile file for this net, to be filled in"
    parser = _add(commands, "template", "template", summary, "grid.json", "mv_oberrhein --out inputs")
    parser.add_argument("net", metavar="NET", help=arguments.NET_HELP)


def _apply(commands: Any) -> None:
    summary = "build a saved plan into the net that it was made for"
    parser = _add(commands, "apply", "apply", summary, "grid.json grid-plan.json --out built")
    parser.add_argument("net", metavar="NET", help=arguments.NET_HELP)
    parser.add_argument("plan", metavar="PLAN", help="the saved plan")
    parser.add_argument("--until", type=int, metavar="YEAR", help="of a roadmap, build the measures up to this year")
    parser.add_argument("--future", metavar="NAME", help="of a roadmap for several futures, the one that comes")


def _demo(commands: Any) -> None:
    summary = "plan MV Oberrhein for a winter peak and a sunny noon, and write the report"
    _add(commands, "demo", "demo", summary, "--out results").set_defaults(net="demo")
