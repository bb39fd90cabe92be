"""`pandapower-upgrade apply`."""

from __future__ import annotations

from typing import Any

import pandapower as pp

from pandapower_upgrade.cli import common
from pandapower_upgrade.cli.common import Exit, Options
from pandapower_upgrade.io.nets import read_net


def register(commands: Any) -> None:
    summary = "build a saved plan into the net that it was made for"
    parser = common.add_command(commands, "apply", run, summary, "grid.json grid-plan.json --out built")
    parser.add_argument("net", metavar="NET", help=common.NET_HELP)
    parser.add_argument("plan", metavar="PLAN", help="the saved plan")


def run(options: Options) -> Exit:
    net, plan = read_net(options.net), pp.upgrade.load_plan(options.plan)
    plan.apply(net)
    (upgraded,) = common.outputs(options, "upgraded.json")
    common.write_net(net, upgraded)
    common.say(f"{plan._headline()}.")
    common.announce(upgraded)
    return Exit.DONE
