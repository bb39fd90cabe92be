"""`pandapower-upgrade plan`."""

from __future__ import annotations

import copy
import sys
from typing import Any

import pandapower as pp

from pandapower_upgrade.cli import common
from pandapower_upgrade.cli.common import Exit, Options, say
from pandapower_upgrade.errors import bad_argument
from pandapower_upgrade.io.source import NOTES
from pandapower_upgrade.tables import schema
from pandapower_upgrade.workflows.questions import tradeoff_settings
from pandapower_upgrade.workflows.settings import checked_settings

METHOD = ("objective", "method", "relaxation", "segments", "interest", "futures", "upgrade_again")
SETTINGS = ("policy", *METHOD, "partial")


def add_options(net: pp.pandapowerNet, options: Options) -> None:
    """After the cases, which tell where a measure may pay."""
    spelling = {"decimal": options.decimal, "encoding": options.encoding}
    if options.catalogue or options.options or options.measures:
        common.note_stored(net, "upgrade_option", "options")
    measures = {"measures": options.measures} if options.measures else {}
    for path in options.catalogue:
        pp.upgrade.create_options_from_catalogue(net, path, **spelling, **measures)
    if measures and not options.catalogue:
        NOTES.warning("No --catalogue was given: the prices of the measures are built-in assumptions.")
        pp.upgrade.create_options_from_catalogue(net, **measures)
    for path in options.options:
        pp.upgrade.create_options_from_file(net, path, **spelling)
    if options.budget is not None:
        pp.upgrade.create_budget(net, options.budget)
    for year, upper in (options.yearly_budget or {}).items():
        pp.upgrade.create_budget(net, upper, year=year)


def run(options: Options) -> Exit:

    checked_settings(settings := common.keywords(options, *SETTINGS))  # before large files are read
    if options.curtailment_tradeoff:
        tradeoff_settings(common.keywords(options, *METHOD))
    original = common.load_net(options)
    net = copy.deepcopy(original)  # the upgraded net is written without what the files add
    common.add_cases(net, options)
    add_options(net, options)
    if options.next_best_plans and schema.table(net, "upgrade_scenario").future.nunique() > 1:
        raise bad_argument("--next-best-plans", "does not go with several futures", "Use --price-without")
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
