"""`pandapower-upgrade demo`."""

from __future__ import annotations

import pandapower as pp

from pandapower_upgrade.cli import common
from pandapower_upgrade.cli.common import Exit, Options
from pandapower_upgrade.tables.scenarios import create_scenario


def demo_net() -> pp.pandapowerNet:
    """pandapower's MV Oberrhein after years of growth."""
    from pandapower.networks import mv_oberrhein

    net = mv_oberrhein()
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.95, 1.05
    create_scenario(net, "winter peak", load=0.8, sgen=0)
    create_scenario(net, "sunny noon", load=0.1, sgen=2.2, trafo={"tap_pos": 0})
    return net


def run(options: Options) -> Exit:
    (report,), net = common.outputs(options, "report.html"), demo_net()
    common.say(plan := pp.upgrade.plan(net))
    pp.upgrade.write_report(net, plan, report)
    common.announce(report)
    return Exit.DONE
