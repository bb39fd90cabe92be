"""`pandapower-upgrade check`."""

from __future__ import annotations

from typing import Any

import pandapower as pp

from pandapower_upgrade.cli import common
from pandapower_upgrade.cli.common import Exit, Options
from pandapower_upgrade.io.writing import write_tables


def register(commands: Any) -> None:
    summary = "list the limits that the grid breaks as it is"
    parser = common.add_command(
        commands, "check", run, summary, "grid.json --profiles meters.csv", "case33bw --voltage 0.95 1.05"
    )
    parser.add_argument("net", metavar="NET", help=common.NET_HELP)
    common.add_study_arguments(parser)


def run(options: Options) -> Exit:
    from pandapower_upgrade.report.measures import violation_table  # slow to import

    net = common.load_net(options)
    common.add_scenarios(net, options)
    report, violations = common.outputs(options, "check.html", "violations.xlsx")
    with common.executor(options) as parallel:
        found = pp.upgrade.check(net, options.policy, **parallel)
    common.say(found)
    write_tables(violations, {"violations": violation_table(net, found.violations)})
    title = options.title or f"Grid check: {net.name or common.stem(options)}"
    notes = [*common.provenance(options), *options.notes]
    pp.upgrade.write_report(net, found, report, policy=options.policy, title=title, notes=notes)
    common.announce(report, violations)
    return Exit.DONE if found.ok else Exit.NO_PLAN
