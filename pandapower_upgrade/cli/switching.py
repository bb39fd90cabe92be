"""`pandapower-upgrade switch-lines` and `pandapower-upgrade open-points`."""

from __future__ import annotations

import copy
from typing import Any

import pandapower as pp

from pandapower_upgrade.cli import common
from pandapower_upgrade.cli.common import Exit, Options, at_least


def register(commands: Any) -> None:
    summary = "choose the lines that stay in service, for the least operating cost"
    lines = common.add_command(commands, "switch-lines", run, summary, "case9 --line-cost 1", "grid.m --max-lines 30")
    add = lines.add_argument
    add("--line-cost", type=at_least(0), default=0, metavar="COST", help="of each line that stays (default: 0)")
    add("--max-lines", type=at_least(0, int), metavar="COUNT", help="the most that may stay")
    add("--relaxation", default="auto", help="soc, sdp, svx or ddp (default: auto)")
    lines.set_defaults(call="switch_lines", own=("line_cost", "max_lines", "relaxation"))

    summary = "choose where to open a grid that is run radially, for the least losses"
    points = common.add_command(commands, "open-points", run, summary, "case33bw", "grid.json --fixed 3 4")
    points.set_defaults(call="open_points", own=())

    for parser in (lines, points):
        parser.add_argument("net", metavar="NET", help=common.NET_HELP)
        parser.add_argument("--fixed", nargs="+", type=int, default=[], metavar="LINE", help="these stay as they are")
        parser.add_argument("--title", help="of the report")
        common.add_crs_argument(parser)
        common.add_search_arguments(parser)
        common.add_study_arguments(parser)


def run(options: Options) -> Exit:
    original = common.load_net(options)
    net = copy.deepcopy(original)  # the switched net is written without what the files add
    common.add_cases(net, options)
    endings = ("report.html", "measures.xlsx", "measures.geojson", "plan.json")
    report, *paths = common.outputs(options, *(f"switching-{ending}" for ending in endings), "switched.json")
    search, settings = getattr(pp.upgrade, options.call), common.keywords(options, "fixed", *options.own)
    with common.executor(options) as executor:
        common.say(plan := search(net, executor=executor, **settings))
    written = common.write_plan(net, original, plan, paths, options.crs)
    common.write_report(net, plan, report, options)
    common.announce(report, *written)
    return Exit.of(plan.status)
