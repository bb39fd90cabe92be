"""`pandapower-upgrade plan`."""

from __future__ import annotations

import copy
import sys
from typing import Any

import pandapower as pp

from pandapower_upgrade.cli import common
from pandapower_upgrade.cli.common import Exit, Options, at_least, say

EXITS = {"optimal": Exit.DONE, "feasible": Exit.DONE, "infeasible": Exit.NO_PLAN}


def register(commands: Any) -> None:
    parser = common.add_command(
        commands,
        "plan",
        run,
        "find the cheapest upgrades, and write a report, the measures, the plan and the upgraded net",
        "grid.json --catalogue prices.xlsx --profiles meters.csv --out results",
        "grid.json --profiles loads.csv solar.csv --voltage 0.95 1.05 --budget 500000",
        "1-LV-rural1--2-sw --alternatives 3 --price-measures --curtailment 0 0.1 0.3",
    )
    parser.add_argument("net", metavar="NET", help=common.NET_HELP)
    add_plan_arguments(parser)
    add = parser.add_argument_group("further sections of the report").add_argument
    add("--alternatives", type=at_least(1, int), metavar="N", help="the N next-best plans")
    add("--price-measures", action="store_true", help="the price of doing without each measure")
    add("--curtailment", nargs="+", type=share, metavar="SHARE", help="the cost if these shares of power may be cut")


def share(text: str) -> float:
    if (value := at_least(0)(text)) > 1:
        raise ValueError(text)
    return value


def add_plan_arguments(parser: Any) -> None:
    """Those that `add_options` and `settings` read, and those of any study."""
    add, files = parser.add_argument, {"nargs": "+", "action": "extend", "default": [], "metavar": "FILE"}
    add("--catalogue", help="a price list of types (default: built-in prices, which are assumptions)", **files)
    add("--options", help="priced options for single elements", **files)
    add("--budget", type=at_least(0), metavar="COST", help="if it is too small, you get the best partial plan")
    add("--objective", default="investment", help="investment (default), or total with operating cost")
    add("--method", default="auto", help="auto (default), benders, central, dc or pwl")
    add("--relaxation", default="auto", help="for the bound: soc or sdp (default: auto)")
    add("--gap", type=float, default=1e-3, metavar="SHARE", help="stop this near to the proven bound (default: 0.001)")
    add("--time-limit", type=float, default=120, metavar="SECONDS", help="for each search (default: 120)")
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


def settings(options: Options) -> dict[str, Any]:
    same = {name: getattr(options, name) for name in ("objective", "method", "relaxation", "gap")}
    return same | {"time_limit_s": options.time_limit}


def run(options: Options) -> Exit:
    original = common.load_net(options)
    net = copy.deepcopy(original)  # the upgraded net is written without what the files add
    add_options(net, options)
    common.add_scenarios(net, options)
    report, measures, saved, upgraded = common.outputs(
        options, "report.html", "measures.xlsx", "plan.json", "upgraded.json"
    )
    with common.executor(options) as parallel:
        partial = {} if options.budget is None else {"partial": True}
        plan = pp.upgrade.plan(net, policy=options.policy, **settings(options), **partial, **parallel)
        say(plan)
        plan.save(saved)
        pp.upgrade.write_measures(net, plan, measures)
        if buildable := plan._works or plan.partial:
            plan.apply(original)
            common.write_net(original, upgraded)
        elif upgraded.exists():
            say(f"Note: {upgraded} is from an earlier run.", sys.stderr)
        answers = _further_questions(net, plan, options, settings(options) | parallel)
    title = options.title or f"Grid upgrade plan: {net.name or common.stem(options)}"
    notes = [*common.provenance(options), *options.notes]
    pp.upgrade.write_report(net, plan, report, policy=options.policy, title=title, notes=notes, **answers)
    common.announce(report, measures, saved, *[upgraded] * buildable)
    return EXITS.get(plan.status, Exit.UNDECIDED)


def _further_questions(net: pp.pandapowerNet, plan: Any, options: Options, given: dict[str, Any]) -> dict[str, Any]:
    answers = {}
    if options.alternatives and plan._works:
        say("Looking for the next-best plans.", sys.stderr)
        answers["alternatives"] = pp.upgrade.next_best_plans(
            net, plan, options.alternatives, policy=options.policy, **given
        )
    if options.price_measures and plan._works and len(plan.selected):
        say("Planning again without each measure.", sys.stderr)
        answers["prices"] = pp.upgrade.price_without(net, plan, policy=options.policy, **given)
    if options.curtailment:
        say("Planning again for each share of curtailment.", sys.stderr)
        answers["tradeoff"] = pp.upgrade.curtailment_tradeoff(net, options.curtailment, **given)
    return answers
