"""Small nets with converters, compensators and wind."""

import pandapower as pp
import pandas as pd

import pandapower_upgrade as upgrade


def line(net, tail, head, km, **more):
    return pp.create_line_from_parameters(net, tail, head, km, 0.08, 0.4, 9, 0.6, **more)


def weak_feeder(sn_mva=100):
    """The far bus sags to about 0.92 p.u."""
    net = pp.create_empty_network(sn_mva=sn_mva)
    pp.create_buses(net, 3, 110, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0), "ext_grid", 50)
    line(net, 0, 1, 25), line(net, 1, 2, 40)
    pp.create_load(net, 2, 50, 25)
    return net


def meshed_dc(sn_mva=100, **station):
    """The feeder, with a wind farm on an island of its own behind a triangle of DC lines."""
    net = weak_feeder(sn_mva)
    island = pp.create_bus(net, 110, min_vm_pu=0.95, max_vm_pu=1.05)
    upgrade.create_der(net, island, "wind", 30)
    for _ in range(3):
        pp.create_bus_dc(net, 200)
    for tail, head, poles in ((0, 1, 1), (1, 2, 2), (0, 2, 1)):
        pp.create_line_dc_from_parameters(net, tail, head, 60, 0.05, 0.3, parallel=poles)
    upgrade.create_converter(net, 1, 0, 60, control_mode_dc="vm_pu", **station)
    upgrade.create_converter(net, 2, 1, 60, control_mode_ac="vm_pu", control_value_dc=20, **station)
    upgrade.create_converter(net, island, 2, 60, control_mode_ac="slack", **station)
    return net


def newsvendor(winds=(10.0, 20.0, 30.0, 40.0), weights=None):
    """100 MW of load, one generator at 30 per MW, free wind, and a line that loses next to nothing."""
    net = pp.create_empty_network(sn_mva=100)
    pp.create_buses(net, 2, 110)
    pp.create_line_from_parameters(net, 0, 1, 1, 1e-6, 0.4, 0, 2)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0, min_p_mw=0, max_p_mw=150), "ext_grid", 30)
    pp.create_load(net, 1, 100, 10)
    wind = upgrade.create_der(net, 1, "wind", 40)
    upgrade.create_scenarios(net, {("sgen", "p_mw"): pd.DataFrame({wind: winds})}, weights)
    return net
