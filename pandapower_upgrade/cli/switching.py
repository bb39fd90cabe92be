"""`pandapower-upgrade switch-lines` and `pandapower-upgrade open-points`."""

from __future__ import annotations

import copy

import pandapower as pp

from pandapower_upgrade.cli import common
from pandapower_upgrade.cli.common import Exit, Options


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
