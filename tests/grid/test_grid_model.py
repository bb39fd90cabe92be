"""Our voltages and loadings against `runpp`."""

import judge
import numpy as np
import pandapower as pp
import pandapower.networks as networks
import pytest
from nets import random_meshed, random_radial

from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.kernels import admittance
from pandapower_upgrade.operation.power_flow import PowerFlow
from pandapower_upgrade.tables.inputs import read_inputs


def assert_equals_runpp(study, selected, scenario, net):
    flow = PowerFlow(study, study.variants[study.variant_of[scenario]]).run(selected, np.array([scenario]))
    pp.runpp(net, tolerance_mva=1e-10 * max(1, 1 / net.sn_mva), max_iteration=30, lightsim2grid=False)
    expected, buses = study.monitors.read(net), len(net.bus)
    assert flow.solved[0]
    if len(net.trafo3w):  # pandapower reports no loading once a winding is dead
        windings = [
            net.res_trafo3w[f"i_{w}_ka"] * net.trafo3w[f"vn_{w}_kv"] / net.trafo3w[f"sn_{w}_mva"]
            for w in ("hv", "mv", "lv")
        ]
        expected[-1] = 3**0.5 * np.fmax.reduce(windings, axis=None) if np.isnan(expected[-1]) else expected[-1]
    np.testing.assert_allclose(flow.values[:buses, 0], expected[:buses], atol=1e-7, rtol=0)
    np.testing.assert_allclose(flow.values[buses:, 0], np.nan_to_num(expected[buses:]), atol=5e-7, rtol=0)


def assert_net_equals_runpp(net):
    study = Study(net, read_inputs(net))
    assert_equals_runpp(study, study.nothing, 0, net)


@pytest.mark.seeds(10)
@pytest.mark.parametrize("make", [random_radial, random_meshed])
def test_random_nets_with_options_in_each_scenario(make, seed):
    problem = make(seed)
    net, choices = problem.build(), judge.selections(problem)
    study, chosen = Study(net, read_inputs(net)), choices[np.random.default_rng(seed).integers(len(choices))]
    for scenario, expected in enumerate(judge.scenarios(problem, judge.built(problem, chosen))):
        assert_equals_runpp(study, np.isin(np.arange(len(study.options)), chosen), scenario, expected)


@pytest.mark.parametrize("name", ["mv_oberrhein", "case33bw", "create_cigre_network_lv", "ieee_european_lv_asymmetric"])
def test_bundled_radial_nets(name):
    assert_net_equals_runpp(getattr(networks, name)())


@pytest.mark.parametrize("name", ["case118", "example_multivoltage"])
def test_bundled_meshed_nets(name):
    net = getattr(networks, name)()
    net.gen["slack_weight"] = 1.0
    for settings in ({}, {"enforce_q_lims": True}, {"distributed_slack": True}):
        net.user_pf_options = settings
        assert_net_equals_runpp(net)


@pytest.mark.parametrize(
    "settings",
    [
        {"neglect_open_switch_branches": True},
        {"trafo3w_losses": "star"},
        {"enforce_q_lims": True, "enforce_p_lims": True},
        {"consider_line_temperature": True},
        {"voltage_depend_loads": False, "init": "dc"},
        {"trafo_loading": "power", "switch_rx_ratio": 0.5},
    ],
    ids=str,
)
def test_stored_power_flow_options(settings):
    net = next(
        net for seed in range(99) if len((net := random_radial(seed).net).trafo3w) and (net.switch.et == "l").any()
    )
    net.sgen["max_q_mvar"], net.sgen["max_p_mw"], net.load["const_z_p_percent"] = 0.01, 0.5, 50.0
    net.line["temperature_degree_celsius"], net.line["alpha"] = 70.0, 0.004
    pp.set_user_pf_options(net, **settings)
    assert_net_equals_runpp(net)


@pytest.mark.parametrize("side", ["hv_bus", "mv_bus", "lv_bus"])
@pytest.mark.parametrize("how", ["switch", "bus"])
def test_three_winding_transformer_with_one_side_off(feeder, side, how):
    buses = {"hv_bus": pp.create_bus(feeder, 110), "mv_bus": 0, "lv_bus": pp.create_bus(feeder, 10)}
    trafo = pp.create_transformer3w(feeder, *buses.values(), "63/25/38 MVA 110/20/10 kV")
    pp.create_load(feeder, buses["lv_bus"], 3)
    if how == "switch" or side == "mv_bus":
        pp.create_switch(feeder, buses[side], trafo, "t3", closed=False)
    else:
        feeder.bus.loc[buses[side], "in_service"] = False
    assert_net_equals_runpp(feeder)


def test_any_column_may_vary_by_scenario(feeder):
    pp.create_line(feeder, 1, 2, 0.3, "NAYY 4x50 SE")
    pp.create_shunt(feeder, 3, 0.002, max_step=4)
    cases = [
        {"line": {"in_service": {3: False}}, "shunt": {"step": 3}},
        {"load": {"in_service": {0: False}, "q_mvar": 0.01, "scaling": 0.5}, "trafo": {"tap_pos": -2}},
        {"sgen": {"p_mw": 0.03}, "ext_grid": {"va_degree": 10, "vm_pu": 1.04}, "line": {"max_i_ka": {1: 0.1}}},
    ]
    for case in cases:
        pp.upgrade.create_scenario(feeder, "case", **case)
    study = Study(feeder, read_inputs(feeder))
    for scenario, case in enumerate(cases):
        expected = pp.from_json_string(pp.to_json(feeder))
        for et, columns in case.items():
            for name, value in columns.items():
                rows, value = (list(value), list(value.values())) if isinstance(value, dict) else (slice(None), value)
                expected[et].loc[rows, name] = value
        assert_equals_runpp(study, study.nothing, scenario, expected)


def test_y_matrix_equals_pandapowers_and_follows_an_update(feeder):
    pp.upgrade.create_option(feeder, "line", 1, 1, parallel=3)
    study = Study(feeder, read_inputs(feeder))
    flow, states = PowerFlow(study, study.variants[0]), study.variants[0].branch_states
    y, before, after = study.variants[0].union.branches.y, states.chosen(study.nothing), states.chosen(~study.nothing)
    matrix = admittance.assemble(flow.pattern, flow.slots, y, before, np.zeros(5, dtype=complex))
    admittance.update(matrix, flow.slots, y, before[1], after[1])

    feeder.line.loc[1, "parallel"] = 3
    pp.runpp(feeder)
    expected = feeder._ppc["internal"]["Ybus"].toarray()[np.ix_(flow.node_of_pivot, flow.node_of_pivot)]
    rows, later = np.repeat(np.arange(5), np.diff(flow.pattern.start)), flow.pattern.later
    np.testing.assert_allclose(matrix, np.r_[expected.diagonal(), expected[rows, later], expected[later, rows]])
