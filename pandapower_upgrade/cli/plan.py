"""`pandapower-upgrade plan`."""

from __future__ import annotations

import copy
import sys
from typing import Any

import pandapower as pp

from pandapower_upgrade.cli import common
from pandapower_upgrade.cli.common import Exit, Options, at_least, say

METHOD = ("objective", "method", "relaxation", "segments")
SETTINGS = ("policy", *METHOD, "partial")


def register(commands: Any) -> None:
    parser = common.add_command(
        commands,
        "plan",
        run,
        "find the cheapest upgrades, and write a report, the measures, the plan and the upgraded net",
        "grid.json --catalogue prices.xlsx --profiles meters.csv --out results",
        "grid.json --profiles loads.csv solar.csv --voltage 0.95 1.05 --budget 500000 --partial",
        "1-LV-rural1--2-sw --next-best-plans 3 --price-without --curtailment-tradeoff 0 0.1 0.3",
    )
    parser.add_argument("net", metavar="NET", help=common.NET_HELP)
    add_plan_arguments(parser)
    common.add_crs_argument(parser)
    add = parser.add_argument_group("for the report").add_argument
    add("--title")
    add("--next-best-plans", type=at_least(1, int), metavar="COUNT", help="add this many further plans")
    add("--price-without", action="store_true", help="add the price of doing without each measure")
    add("--curtailment-tradeoff", nargs="+", type=share, metavar="SHARE", help="add the cost if this power may be cut")


def share(text: str) -> float:
    if (value := at_least(0)(text)) > 1:
        raise ValueError(text)
    return value


def add_plan_arguments(parser: Any) -> None:
    """Those that `add_options` reads and `SETTINGS` name, and those of any study."""
    add, files = parser.add_argument, {"nargs": "+", "action": "extend", "default": [], "metavar": "FILE"}
    add("--catalogue", help="a price list of types (default: built-in prices, which are assumptions)", **files)
    add("--options", help="priced options for single elements", **files)
    add("--budget", type=at_least(0), metavar="COST", help="the most that may be invested")
    add("--partial", action="store_true", help="if no plan works, choose what leaves the least violation")
    common.add_policy_argument(parser)
    add("--objective", default="investment", help="investment (default), or total with operating cost")
    add("--method", default="auto", help="auto (default), benders, central, dc or pwl")
    add("--relaxation", default="auto", help="for the bound: soc or sdp (default: auto)")
    add("--segments", type=int, default=6, metavar="COUNT", help="of the method pwl, for each 90 degrees (default: 6)")
    common.add_search_arguments(parser)
    common.add_study_arguments(parser)


def add_options(net: pp.pandapowerNet, options: Options) -> None:
    spelling = {"decimal": options.decimal, "encoding": options.encoding}
    if options.catalogue or options.options:
        common.note_stored(net, "upgrade_option", "options")
    for path in options.catalogue:
        pp.upgrade.create_options_from_catalogue(net, path, **spelling)
    for path in options.options:
        pp.upgrade.create_options_from_file(net, path, **spelling)
    if options.budget is not None:
        pp.upgrade.create_budget(net, options.budget)


def run(options: Options) -> Exit:
    from pandapower_upgrade.workflows.questions import tradeoff_settings  # slow to import, and `--help` should be quick
    from pandapower_upgrade.workflows.settings import checked_settings

    checked_settings(settings := common.keywords(options, *SETTINGS))  # before large files are read
    if options.curtailment_tradeoff:
        tradeoff_settings(common.keywords(options, *METHOD))
    original = common.load_net(options)
    net = copy.deepcopy(original)  # the upgraded net is written without what the files add
    add_options(net, options)
    common.add_cases(net, options)
    endings = ("report.html", "measures.xlsx", "measures.geojson", "plan.json", "upgraded.json")
    report, *paths = common.outputs(options, *endings)
    with common.executor(options) as executor:
        say(plan := pp.upgrade.plan(net, executor=executor, **settings))
        written = common.write_plan(net, original, plan, paths, options.crs)
        answers = _further_questions(net, plan, options, executor)
    common.write_report(net, plan, report, options, **answers)
    common.announce(report, *written)
    return Exit.of(plan.status)


def _further_questions(net: pp.pandapowerNet, plan: Any, options: Options, executor: Any) -> dict[str, Any]:
    answers, given = {}, common.keywords(options, *METHOD) | {"executor": executor, "progress": False}
    if options.next_best_plans and plan._works:
        say("Looking for the next-best plans.", sys.stderr)
        answers["alternatives"] = pp.upgrade.next_best_plans(net, plan, options.next_best_plans, **given)
    if options.price_without and plan._works and len(plan.selected):
        say("Planning again without each measure.", sys.stderr)
        answers["prices"] = pp.upgrade.price_without(net, plan, **given)
    if (options.next_best_plans or options.price_without) and not plan._works:
        say("Note: only a plan that works has next-best plans, or a price of doing without.", sys.stderr)
    if options.curtailment_tradeoff:
        say("Planning again for each share of curtailment.", sys.stderr)
        answers["tradeoff"] = pp.upgrade.curtailment_tradeoff(net, options.curtailment_tradeoff, **given)
    return answers
