"""`check` of all outages on MV Oberrhein, against a loop over `pp.runpp` that tries the same switchings."""

import copy
import statistics
import time

import numpy as np
import pandapower as pp
import pandapower.networks as networks
from grids import markdown

import pandapower_upgrade as upgrade
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.tables.inputs import read_inputs


def cpu_s(function):
    began_s = time.process_time()
    function()
    return time.process_time() - began_s


def tried_by_check(net):
    """For each outage its element, and the switches of each switching. The loop gets these for free."""
    study = Study.as_it_is(net, read_inputs(net))
    return [
        (study.contingency_of(case), [list(one.close) for one in study.resupply.switchings(case, study.nothing)])
        for case in np.flatnonzero(study.resupply.cases)
    ]


def loop(net, tried):
    """Whether each outage holds. It changes one net in place, so that only the power flows take time."""
    holds = []
    for outage, switchings in tried:
        net[outage.et].at[net[outage.et].index[outage.row], "in_service"] = False
        holds.append(False)
        for rows in switchings:
            net.switch.loc[net.switch.index[rows], "closed"] = True
            try:
                pp.runpp(net)
                loading = max(net.res_line.loading_percent.max(), net.res_trafo.loading_percent.max())
                holds[-1] |= loading <= 100 and net.res_bus.vm_pu.min() >= 0.9 and net.res_bus.vm_pu.max() <= 1.1
            except pp.LoadflowNotConverged:
                pass
            net.switch.loc[net.switch.index[rows], "closed"] = False
        net[outage.et].at[net[outage.et].index[outage.row], "in_service"] = True
    return holds


def outages():
    net = networks.mv_oberrhein()
    pp.runpp(plain := copy.deepcopy(net))
    limits = {"min_vm_pu": 0.9, "max_vm_pu": 1.1, "max_loading_percent": 100}
    upgrade.create_contingencies(net, ["line", "trafo"], resupply=1, **limits)
    table, tried, holds = upgrade.check(net).outages, tried_by_check(net), []
    check_s = statistics.median(cpu_s(lambda: upgrade.check(net)) for _ in range(9))
    loop_s = cpu_s(lambda: holds.extend(loop(plain, tried)))
    assert holds == table.holds.tolist()
    row = [
        len(table),
        sum(len(own) for _, own in tried),
        f"{check_s:.3f} s",
        f"{loop_s:.1f} s",
        f"{loop_s / check_s:.0f}",
    ]
    return markdown(["Outages", "Switchings", "`check`", "Loop over `pp.runpp`", "Ratio"], [row])


if __name__ == "__main__":
    print(outages())
