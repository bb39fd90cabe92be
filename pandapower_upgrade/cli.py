"""The command line."""

from __future__ import annotations

import argparse
from collections.abc import Sequence

import pandapower as pp

from pandapower_upgrade.planning.planner import plan
from pandapower_upgrade.tables.scenarios import create_scenario


def demo_net() -> pp.pandapowerNet:
    """pandapower's MV Oberrhein after years of growth."""
    from pandapower.networks import mv_oberrhein

    net = mv_oberrhein()
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.95, 1.05
    create_scenario(net, "winter peak", load=0.8, sgen=0)
    create_scenario(net, "sunny noon", load=0.1, sgen=2.2, trafo={"tap_pos": 0})
    return net


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="pandapower-upgrade", description="Plan the cheapest upgrades for a grid.")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("demo", help="plan MV Oberrhein for a winter peak and a sunny noon")
    parser.parse_args(arguments)
    print(plan(demo_net()))
    return 0
