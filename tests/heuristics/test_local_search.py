"""The estimates against fresh power flows, and the plans that they lead to."""

import numpy as np
import pandapower as pp
import pandapower.networks as networks
from searches import search_on

from pandapower_upgrade.heuristics.effects import Effects
from pandapower_upgrade.heuristics.local_search import LocalSearch


def test_estimates_predict_a_fresh_power_flow_for_every_kind_of_option(monkeypatch):
    """Only the changes of lines are large. Without the Woodbury identity, their errors would be a multiple."""
    monkeypatch.setattr("pandapower_upgrade.heuristics.effects.FAINT", 0)
    net = networks.case14()
    net.bus["min_vm_pu"], net.line["max_i_ka"], net.trafo["max_loading_percent"] = 1.04, 0.1, 0.1
    create, shunts = pp.upgrade.create_options, pp.create_shunts(net, [3, 9, 13], 0.3, in_service=False)
    create(net, "line", [9, 14], 1, parallel=2)
    create(net, "line", [9, 14], 1, parallel=3)
    create(net, "trafo", [0, 1], 1, tap_pos=-0.98)
    create(net, "shunt", shunts, 1, in_service=True)
    create(net, "load", [2, 7], 1, scaling=0.98)
    for et in ("gen", "ext_grid"):
        create(net, et, [0], 1, vm_pu=net[et].vm_pu[0] - 1e-3)
    search = search_on(net)
    study, choices = search.goal.study, search.master.choices
    effects, selected = Effects(search.goal.policy, choices, search.progress), np.arange(len(study.options)) % 9 == 0
    estimates, before = effects.estimates(selected, study.cases, near=True), effects.excess(selected, study.cases)
    monitors = estimates.limits % len(study.monitors)
    assert 0 < (monitors < study.monitors.buses).sum() < len(monitors)
    for edit in study.options.edits:
        trial = choices.toggled(selected, edit.option)
        actual = effects.excess(trial, study.cases)[estimates.limits]
        for rows in (monitors < study.monitors.buses, monitors >= study.monitors.buses):
            rows &= (monitors != study.monitors.first["line"] + edit.row) | (edit.et != "line")
            error = np.abs(estimates.effects @ trial - estimates.upper - actual)[rows]
            assert error.max() < 0.05 * np.abs(actual - before[estimates.limits])[rows].max()


def test_a_net_without_a_power_flow_gets_a_plan():
    net = networks.case11_iwamoto()
    pp.upgrade.create_options_from_catalogue(net, measures=["line", "shunt"])
    search = search_on(net)
    assert not search.goal.policy.operator.flow((search.goal.study.nothing, np.array([0]))).solved[0]
    LocalSearch(search).begin()
    built = search.goal.study.net_in(0, search.goal.best)
    pp.runpp(built, numba=False)
    assert built.res_bus.vm_pu.between(0.9, 1.1).all()
