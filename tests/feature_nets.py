"""An open ring with a stub, to which each feature can be added."""

import copy
from functools import cache

import pandapower as pp
from nets import empty_net

import pandapower_upgrade as upgrade

CABLE = {"length_km": 2.0, "r_ohm_per_km": 0.3, "x_ohm_per_km": 0.1, "c_nf_per_km": 0.0, "max_i_ka": 0.1}  # 3.4 MW


@cache
def _open_ring():
    net = empty_net()
    pp.set_user_pf_options(net, numba=False, voltage_depend_loads=False)
    pp.create_buses(net, 4, [110, 20, 20, 20], min_vm_pu=0.93, max_vm_pu=1.07)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0), "ext_grid", 50)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV")
    pp.create_lines_from_parameters(net, [1, 1, 2], [2, 3, 3], **CABLE)
    pp.create_switch(net, 3, 2, "l", closed=False)
    pp.create_loads(net, [2, 3], [2.5, 1.5])
    pp.create_sgen(net, 3, 0.0, sn_mva=2.0)
    upgrade.create_options(net, "line", [0, 1], [100, 70], max_i_ka=0.3)
    return net


def open_ring():
    """Each feeder carries its own load, but not both. Options 0 and 1 give them thicker cables."""
    return copy.deepcopy(_open_ring())


def resupply(net):
    upgrade.create_contingencies(net, "line", [0], resupply=1)


def years(net):
    """In the second, line 0 is overloaded."""
    for year, p_mw in ((2030, 2.5), (2040, 4.0)):
        upgrade.create_scenario(net, "peak", year=year, load={"p_mw": {0: p_mw}})


def new_rows(net):
    """A load that overloads line 0, and a new line beside it that is cheaper than option 0."""
    net.load.loc[0, "p_mw"] = 4.0
    upgrade.create_option(net, "line", None, 60, from_bus=1, to_bus=2, **CABLE | {"max_i_ka": 0.3})


def controllers(net):
    """Q(U), and a tap controller on offer. Without that, the voltage is too low."""
    net.ext_grid["vm_pu"], net.bus.loc[0, "min_vm_pu"] = 0.925, 0.9
    upgrade.create_inverter_control(net, [0], q_of_u={1.03: 0, 1.07: -0.33})
    controller_on_offer(net)


def controller_on_offer(net):
    upgrade.create_option(
        net, "controller", None, 5, type="DiscreteTapControl", element_index=0, vm_lower_pu=0.99, vm_upper_pu=1.02
    )


def everything():
    """Now the taps, and the new line, which is cheaper than a cable for the resupply and also serves the growth."""
    net = open_ring()
    net.bus["max_station_drop_pu"] = 0.05
    new_rows(net)
    controllers(net)
    for year, future, p_mw in ((2030, None, 2.5), (2040, "slow", 2.6), (2040, "fast", 4.0)):
        upgrade.create_scenario(net, "peak", year=year, future=future, load={"p_mw": {0: p_mw}})
    upgrade.create_contingencies(net, "line", [0], resupply=1, scenarios=["peak"])
    return net


def relative_limits(net):
    """Bus 2 lies 0.0038 p.u. below its station, and half of that with a second circuit."""
    net.bus["max_station_drop_pu"] = [None, None, 0.003, None]
    upgrade.create_option(net, "line", 0, 40, parallel=2)
