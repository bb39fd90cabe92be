"""Hosting capacity, connection cost and relative voltage limits, judged by pandapower's own power flow."""

import copy
import itertools
import json

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower import control
from pandapower.topology import unsupplied_buses

import pandapower_upgrade as up
from pandapower_upgrade.cli import main
from pandapower_upgrade.workflows.hosting import capacity


def feeder(sections=3):
    """Bus 0 is the source, bus 1 the station's busbar."""
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 20, geodata=(0, 0)), 1.02)
    pp.create_transformer(net, 0, pp.create_bus(net, 0.4, geodata=(1, 0)), "0.4 MVA 20/0.4 kV")
    for k in range(sections):
        bus = pp.create_bus(net, 0.4, geodata=(k + 2, k % 2))
        pp.create_line(net, bus - 1, bus, 0.1 + 0.05 * k, "NAYY 4x150 SE")
        pp.create_load(net, bus, 0.01, 0.002)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.95, 1.06
    return net


def with_unit(net, sizes, et="sgen", q_per_p=0):
    net = copy.deepcopy(net)
    for bus, p_mw in sizes.items():
        (pp.create_sgen if et == "sgen" else pp.create_load)(net, bus, p_mw, p_mw * q_per_p)
    return net


def holds(net):
    pp.runpp(net, run_control=len(net.controller) > 0, numba=False)
    vm, bus = net.res_bus.vm_pu, net.bus
    excess = [vm - bus.max_vm_pu, bus.min_vm_pu - vm]
    excess += [net[f"res_{et}"].loading_percent / 100 - 1 for et in ("line", "trafo")]
    if "max_generator_rise_pu" in bus:
        bare = copy.deepcopy(net)
        bare.sgen["in_service"] = False
        pp.runpp(bare, run_control=len(net.controller) > 0, numba=False)
        excess.append(vm - bare.res_bus.vm_pu - bus.max_generator_rise_pu)
    if "max_station_rise_pu" in bus:
        excess += [(vm - vm[1] - bus.max_station_rise_pu)[1:], (vm[1] - vm - bus.max_station_drop_pu)[1:]]
    return pd.concat(excess).max() <= 1e-6


def assert_is_capacity(net, sizes, **unit):
    assert holds(with_unit(net, sizes, **unit))
    assert not holds(with_unit(net, sizes * 1.003, **unit))


@pytest.mark.parametrize(("et", "cos_phi", "q_per_p"), [("sgen", 1, 0), ("sgen", 0.8, -0.75), ("load", 0.8, 0.75)])
def test_capacity_holds_and_a_little_more_does_not(et, cos_phi, q_per_p):
    table = up.hosting_capacity(net := feeder(), et=et, cos_phi=cos_phi)
    for bus in (1, 4):
        assert_is_capacity(net, table.p_mw[[bus]], et=et, q_per_p=q_per_p)
    assert table.p_mw[0] == np.inf and pd.isna(table.limit[0])
    assert table.loc[1, ["limit", "et"]].tolist() == ["max_loading_percent", "trafo"]


def test_a_voltage_that_rises_and_falls_again_gives_the_first_size():
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20, min_vm_pu=0.9, max_vm_pu=1.04)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 10, 0.3, 1.0, 0, 5)
    assert [holds(with_unit(net, {1: p_mw})) for p_mw in (5, 12, 22, 26.6)] == [True, False, True, False]
    found = up.hosting_capacity(net, 1)
    assert 5 < found.p_mw[1] < 12 and found.limit[1] == "max_vm_pu"
    assert_is_capacity(net, found.p_mw)


def test_a_limit_that_breaks_just_before_a_tap_moves_gives_the_first_size():
    net = feeder()
    net.trafo[["tap_changer_type", "tap_pos"]] = "Ratio", 0
    net.bus.loc[4, "max_vm_pu"] = 1.0675
    control.DiscreteTapControl(net, 0, 0.98, 1.0215)
    sizes = np.arange(0.1, 0.24, 0.01)
    held = [holds(with_unit(net, {4: p_mw})) for p_mw in sizes]
    assert [key for key, _ in itertools.groupby(held)] == [True, False, True, False]
    found = up.hosting_capacity(net, 4, policy="controllers").p_mw
    assert sizes[held.index(False) - 1] < found[4] < sizes[held.index(False)]
    assert_is_capacity(net, found)


def test_a_group_grows_in_its_shares():
    found = up.hosting_capacity(net := feeder(), shares={2: 1, 4: 3}).p_mw
    assert found[4] == pytest.approx(3 * found[2])
    assert_is_capacity(net, found)


def test_a_policy_of_ones_own_gives_the_same():
    own = up.hosting_capacity(net := feeder(), 4, policy=lambda net: pp.runpp(net, numba=False))
    assert_is_capacity(net, own.p_mw)


def test_a_profile_and_a_flexible_connection():
    net = feeder()
    firm = up.hosting_capacity(net, 4).p_mw[4]
    up.create_scenario(net, "noon", 100)
    up.create_scenario(net, "morning", 900)
    profile = {"morning": 0.2, "noon": 0.8}
    assert up.hosting_capacity(net, 4, profile=profile).p_mw[4] == pytest.approx(firm / 0.8, rel=2e-3)
    row = up.hosting_capacity(net, 4, profile=profile, max_energy_share=0.1).loc[4]
    cut_mwh = 100 * (0.8 * row.p_mw - firm)
    assert cut_mwh == pytest.approx(0.1 * 260 * row.p_mw, rel=5e-3)
    assert (row.hours, row.scenario, row.curtailed_mwh) == (100, "noon", pytest.approx(cut_mwh, rel=5e-3))


def test_a_broken_grid_takes_what_makes_nothing_worse():
    net = with_unit(feeder(), {4: 0.15})
    more = up.hosting_capacity(net, 4)
    assert more.already_broken[4] and more.p_mw[4] < 1e-5 and "already" in more.attrs["notes"][0]
    assert_is_capacity(net, up.hosting_capacity(net, 4, et="load").p_mw, et="load")


def test_an_outage_with_resupply_ends_the_capacity():
    net = feeder()
    tie = pp.create_line(net, 1, 4, 0.6, "NAYY 4x150 SE")
    pp.create_switch(net, 4, tie, "l", closed=False)
    up.create_contingencies(net, "line", [0], resupply=1)
    found = up.hosting_capacity(net, 2)
    assert found.contingency.notna().all()
    net.line.loc[0, "in_service"], net.switch["closed"] = False, True
    assert not unsupplied_buses(net)
    assert_is_capacity(net, found.p_mw)


def test_the_extremes_of_a_long_series_give_what_all_scenarios_give():
    net, rng = feeder(10), np.random.default_rng(0)
    net.line["length_km"] = 0.03
    frames = {("load", name): pd.DataFrame(rng.uniform(0, 0.01, (2500, 10))) for name in ("p_mw", "q_mvar")}
    up.create_scenarios(net, frames)
    quick = up.hosting_capacity(net)
    assert "extreme" in quick.attrs["notes"][0]
    assert quick.p_mw[2:].to_numpy() == pytest.approx(up.hosting_capacity(net, range(2, 12)).p_mw, rel=2e-3)


def test_scouts_and_settled_cases_change_no_capacity(monkeypatch):
    net = feeder(10)
    net.line["length_km"] = 0.03
    frames = {("load", "p_mw"): pd.DataFrame(np.outer([0.012, 0.008, 0.004, 0.002, 0], np.ones(10)))}
    up.create_scenarios(net, frames | {("ext_grid", "vm_pu"): pd.DataFrame([1.045, 1.04, 1.025, 1.0, 1.01])})
    monkeypatch.setattr(capacity, "SCOUTS", 1)
    found = up.hosting_capacity(net)
    assert found.scenario.nunique() > 1
    alone = [up.hosting_capacity(net, profile=profile).p_mw for profile in np.eye(5)]
    assert found.p_mw.to_numpy() == pytest.approx(np.min(alone, axis=0), rel=2e-3)


def with_relative_limits(which):
    net = feeder()
    net.bus[which] = 0.02
    up.create_options(net, "line", [0, 1, 2], [10, 14, 21], parallel=2)
    up.create_options(net, "line", [0, 1, 2], [19, 29, 40], parallel=3)
    return net


LIMITS = [["max_generator_rise_pu"], ["max_station_rise_pu", "max_station_drop_pu"]]


@pytest.mark.parametrize(("which", "et"), [(LIMITS[0], "sgen"), (LIMITS[1], "sgen"), (LIMITS[1], "load")])
def test_relative_limits_end_a_capacity_and_show_in_check(which, et):
    found = up.hosting_capacity(net := with_relative_limits(which), 4, et=et)
    assert found.limit[4] == which[-(et == "load")]
    assert_is_capacity(net, found.p_mw, et=et)
    assert up.check(with_unit(net, found.p_mw, et)).ok
    assert up.check(with_unit(net, found.p_mw * 1.01, et)).violations.kind.tolist() == [found.limit[4]]


@pytest.mark.parametrize("which", LIMITS)
def test_connection_cost_is_that_of_brute_force(which):
    net, p_mw = with_relative_limits(which), 0.07
    prices = np.array([[0, 10, 19], [0, 14, 29], [0, 21, 40]])

    def works(extra):
        built = with_unit(net, {4: p_mw})
        built.line["parallel"] += extra
        return holds(built)

    choices = sorted(itertools.product(range(3), repeat=3), key=lambda extra: prices[range(3), extra].sum())
    least = prices[range(3), next(filter(works, choices))].sum()
    curve = up.connection_cost(net, 4, [0.01, p_mw, 0.08], gap=0)
    assert least > 0 and curve.cost[:p_mw].tolist() == curve.lower_bound[:p_mw].tolist() == [0, least]
    curve.plan[p_mw].apply(net)
    assert holds(with_unit(net, {4: p_mw}))


def test_more_generation_can_cost_less_and_the_line_counts_in_the_rank():
    net = with_unit(with_relative_limits([]), {4: 0.12}, "load")
    curve = up.connection_cost(net, 4, [0, 0.1])
    assert curve.cost[0] > curve.cost[0.1] == 0
    ranked = up.connection_cost(net, [4, 3], 0.1, line_km={3: 1, 4: 2}, cost_per_km=1000).loc[0.1]
    assert (ranked.index.tolist(), ranked.cost.tolist(), ranked["rank"].tolist()) == ([3, 4], [1000, 2000], [1, 2])
    assert up.connection_cost(net, 4, 0.1, profile=[0.01]).cost[0.1] > 0


@pytest.mark.parametrize(
    "wrong", [{"buses": 99}, {"et": "pv"}, {"cos_phi": 0}, {"profile": [1, 1]}, {"max_energy_share": 3}, {"shares": {}}]
)
def test_bad_arguments_are_named(wrong):
    with pytest.raises(up.InputError, match=next(iter(wrong))):
        up.hosting_capacity(feeder(), **wrong)


def test_a_policy_that_cannot_keep_relative_limits_is_refused():
    with pytest.raises(up.UnsupportedError, match="max_generator_rise_pu"):
        up.check(with_relative_limits(LIMITS[0]), "curtailment")


def test_the_commands_publish_what_the_calls_give(tmp_path):
    pp.to_json(net := with_relative_limits([]), str(grid := tmp_path / "grid.json"))
    assert main(["hosting-capacity", str(grid), "-o", str(tmp_path)]) == 0
    features = json.loads((tmp_path / "grid-hosting.geojson").read_text())["features"]
    assert features[4]["geometry"]["coordinates"] == [4, 0] and features[0]["properties"]["p_mw"] is None
    assert features[4]["properties"]["p_mw"] == pytest.approx(up.hosting_capacity(net).p_mw[4])
    assert "Voltage too high: bus 4" in (tmp_path / "grid-hosting.html").read_text("utf-8")
    assert main(["connection-cost", str(grid), "--buses", "4", "--sizes-mw", "0.12", "5", "-o", str(tmp_path)]) == 0
    sheet = pd.read_excel(tmp_path / "grid-connection.xlsx")
    assert sheet.status.tolist() == ["optimal", "infeasible"]
    assert sheet.cost[0] == up.connection_cost(net, 4, 0.12).cost[0.12] > 0
