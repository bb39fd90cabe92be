"""`pandapower-upgrade check`."""

from __future__ import annotations

import pandapower as pp

from pandapower_upgrade.cli import common
from pandapower_upgrade.cli.common import Exit, Options
from pandapower_upgrade.io.writing import write_tables
from pandapower_upgrade.report.measures import violation_table


def run(options: Options) -> Exit:

    net = common.load_net(options)
    common.add_cases(net, options)
    report, violations = common.outputs(options, "check.html", "violations.xlsx")
    with common.executor(options) as executor:
        found = pp.upgrade.check(net, options.policy, executor=executor)
    common.say(found)
    outages = {"outages": found.outages} if len(found.outages) else {}
    write_tables(violations, {"violations": violation_table(net, found.violations), **outages})
    common.write_report(net, found, report, options, policy=options.policy)
    common.announce(report, violations)
    return Exit.DONE if found.ok else Exit.UNDECIDED if (found.violations.kind == "undecided").all() else Exit.NO_PLAN
