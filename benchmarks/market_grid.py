"""A three-level grid joined from SimBench parts, with priced generators."""

import numpy as np
import pandapower as pp
import simbench
from pandapower.toolbox import merge_nets

CODES = ("1-HV-urban--0-no_sw", "1-MV-rural--1-no_sw", "1-LV-rural1--1-no_sw")


def parts():
    return [simbench.get_simbench_net(code) for code in CODES]


def three_levels(grids, congested):
    """One HV grid, two MV grids below it, and two LV grids below each of those."""
    hv, mv, lv = grids
    random = np.random.default_rng(0)
    mv = _with_children(_priced(mv, random), [_priced(lv, random) for _ in range(2)], 20)
    net = _with_children(_priced(hv, random), [mv, mv], 110)
    pp.create_poly_cost(net, net.ext_grid.index[0], "ext_grid", 50)
    if congested:
        net.trafo["max_loading_percent"] = np.select([net.trafo.vn_lv_kv < 1, net.trafo.vn_lv_kv < 30], [20, 10], 100)
    return net


def _priced(grid, random):
    net = pp.create_empty_network()
    for et in ("bus", "line", "trafo", "switch", "load", "sgen", "ext_grid"):
        net[et] = grid[et].copy()
    p_mw = net.sgen.p_mw.clip(lower=1e-3)
    net.sgen = net.sgen.assign(
        controllable=True, min_p_mw=0.0, max_p_mw=p_mw, min_q_mvar=-p_mw / 4, max_q_mvar=p_mw / 4
    )
    pp.create_poly_costs(net, net.sgen.index, "sgen", random.uniform(5, 55, len(p_mw)), cp2_eur_per_mw2=5 / p_mw.values)
    return net


def _with_children(net, children, vn_kv):
    """Each child's external grid makes way for a bus of the parent."""
    hosts = net.bus.index[(net.bus.vn_kv == vn_kv) & net.bus.index.isin(net.load.bus)][10::25]
    for child, host in zip(children, hosts, strict=False):
        net, lookup = merge_nets(
            net, child, validate=False, return_net2_reindex_lookup=True, net2_reindex_log_level=None
        )
        top = child.bus.index[child.bus.vn_kv == vn_kv]
        pp.toolbox.fuse_buses(net, host, [lookup.get("bus", {}).get(bus, bus) for bus in top])
        net.ext_grid = net.ext_grid.iloc[:1]
    return net
