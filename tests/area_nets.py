"""Nets for the tests of areas and of hierarchical dispatch."""

import numpy as np
import pandapower as pp
from opf_nets import cable


def producer(net, bus, max_p_mw, price):
    limits = {"min_p_mw": 0, "max_p_mw": max_p_mw, "min_q_mvar": -max_p_mw / 4, "max_q_mvar": max_p_mw / 4}
    sgen = pp.create_sgen(net, bus, 0, controllable=True, **limits)
    pp.create_poly_cost(net, sgen, "sgen", price, cp2_eur_per_mw2=4 / max_p_mw)


def village(net, bus, random, max_loading_percent=100):
    """A 0.4 kV feeder whose generators could overload its transformer."""
    buses = pp.create_buses(net, 3, 0.4, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_transformer(net, bus, buses[0], "0.4 MVA 20/0.4 kV", max_loading_percent=max_loading_percent)
    pp.create_lines(net, buses[:2], buses[1:], random.uniform(0.03, 0.08, 2), "NAYY 4x150 SE", parallel=2)
    pp.create_loads(net, buses[1:], random.uniform(0.02, 0.06, 2), 0.01)
    for at in buses[1:]:
        producer(net, at, 0.15, random.uniform(10, 40))


def three_levels(seed=0, congested=False, links=1):
    """110 kV, a 20 kV feeder with one or two links to that, and two villages."""
    random, net = np.random.default_rng(seed), pp.create_empty_network()
    pp.create_buses(net, 7, [110] * 3 + [20] * 4, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0, vm_pu=1.02), "ext_grid", 50)
    pp.create_lines(net, [0, 1], [1, 2], random.uniform(10, 30, 2), "149-AL1/24-ST1A 110.0")
    for hv, mv in ((1, 3), (2, 6))[:links]:
        pp.create_transformer(net, hv, mv, "25 MVA 110/20 kV", max_loading_percent=8 if congested else 100)
    for one in (3, 4, 5):
        cable(net, one, one + 1, random.uniform(1, 3))
    pp.create_loads(net, [2, 4, 6], [20, *random.uniform(2, 3, 2)], [4, 0.5, 0.5])
    producer(net, 5, 6, random.uniform(55, 70))
    for bus in (4, 6):
        village(net, bus, random, 30 if congested else 100)
    return net


def with_dcline(net, one, other, max_p_mw, **more):
    limits = {f"{side}_q_{end}_mvar": q for side, q in (("min", -1), ("max", 1)) for end in ("from", "to")}
    pp.create_dcline(net, one, other, 1.0, 2.0, 0.01, 1.0, 1.0, max_p_mw=max_p_mw, **limits | more)
    return net
