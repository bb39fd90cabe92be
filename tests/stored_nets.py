"""The nets that the samples in tests/formats were made from. They must stay as they are."""

from pathlib import Path

import pandapower as pp

import pandapower_upgrade as upgrade

FORMATS = Path(__file__).parent / "formats"


def stored_net(name):
    return pp.from_json(str(FORMATS / name))


def first_grids():
    """Those of folder-1: a file, and a net that a script adds to."""
    net = stored_net("net-1.json")
    upgrade.create_options(net, "line", [1], 90_000, parallel=4)
    return {"file": FORMATS / "net-1.json", "script": net}


def second_grids():
    """Those of folder-2."""
    return {"file": FORMATS / "net-2.json", "first": first_grids()["script"]}
