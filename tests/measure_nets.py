"""A net on which every kind of measure has a place."""

import copy
import json
from functools import cache

import pandapower as pp
from nets import THIN, empty_net


@cache
def _village():
    net = empty_net()
    mv, busbar = (pp.create_bus(net, kv, geodata=(0.0, 0.0)) for kv in (20, 0.4))
    pp.create_ext_grid(net, mv)
    pp.create_transformer(net, mv, busbar, "0.25 MVA 20/0.4 kV", tap_changer_type="Ratio")
    for count, north, p_mw in ((4, 0.0, 0.016), (3, 60.0, 0.003)):
        last = busbar
        for step in range(1, count + 1):
            bus = pp.create_bus(net, 0.4, geodata=(1000.0 + 190 * step, north))
            pp.create_line(net, last, bus, 0.2, THIN)
            pp.create_load(net, last := bus, p_mw, 0.3 * p_mw)
    net.bus.loc[[mv, busbar], "geo"] = json.dumps({"coordinates": [1000.0, 0.0], "type": "Point"})
    pp.create_sgen(net, 5, 0.002, sn_mva=0.02)
    pp.create_switch(net, 5, pp.create_line(net, 8, 5, 0.2, THIN), "l", closed=False)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.9, 1.1
    return net


def village_net():
    """A long feeder whose end lies below 0.9 p.u., a short one beside it, and a tie between their ends."""
    return copy.deepcopy(_village())
