"""A policy: a crew sets every tap to raise the voltage when the grid imports, and to lower it when it exports."""

import pandapower as pp

from pandapower_upgrade import Free, hookimpl


@hookimpl
def upgrade_operate(net):
    demand = (net.load.p_mw * net.load.scaling).sum() - (net.sgen.p_mw * net.sgen.scaling).sum()
    net.trafo["tap_pos"] = net.trafo.tap_neutral + (-1 if demand > 0 else 1)
    pp.runpp(net)


@hookimpl
def upgrade_declare(net):
    return [Free("trafo", "tap_pos", lower=net.trafo.tap_neutral - 1, upper=net.trafo.tap_neutral + 1)]
