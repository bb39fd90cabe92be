"""`pandapower-upgrade apply`."""

from __future__ import annotations

import pandapower as pp

from pandapower_upgrade.cli import common
from pandapower_upgrade.cli.common import Exit, Options
from pandapower_upgrade.io.nets import read_net


def run(options: Options) -> Exit:
    net, plan = read_net(options.net), pp.upgrade.load_plan(options.plan)
    plan.apply(net, options.until, options.future)
    (upgraded,) = common.outputs(options, "upgraded.json")
    common.write_net(net, upgraded)
    common.say(f"{plan._headline()}.")
    if options.until is not None or options.future is not None:
        scope = [f"up to {options.until}"] * (options.until is not None) + [f"for {options.future!r}"] * bool(
            options.future
        )
        common.say(f"Built: the measures {', '.join(scope)}.")
    common.announce(upgraded)
    return Exit.DONE
