"""Hierarchical dispatch: costs, prices, payments and bids."""

import copy
import dataclasses

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from area_nets import three_levels, village, with_dcline
from opf_nets import cable

from pandapower_upgrade.errors import InputError

PARTS = ["energy", "losses", "congestion", "voltage"]


def matches_central(net, **arguments):
    optimum, prices = pp.upgrade.opf(net, "soc").objective, net.res_bus.lam_p.to_numpy()
    result = pp.upgrade.dispatch(net, **arguments)
    assert result.status == "relaxed" and result.objective == pytest.approx(optimum, rel=1e-3)
    assert result.lower_bound - 1e-6 * optimum <= optimum <= result.objective + 1e-6 * optimum
    assert result.prices.lam_p.to_numpy() == pytest.approx(prices, rel=1e-2, nan_ok=True)
    assert result.prices[PARTS].sum(axis=1, skipna=False).to_numpy() == pytest.approx(
        net.res_bus.lam_p, abs=1e-2, nan_ok=True
    )
    return result


@pytest.mark.seeds(4)
def test_dispatch_matches_the_central_cost_and_prices(seed):
    congested, links = seed % 2, 1 + seed // 2 % 2
    result = matches_central(three_levels(seed, congested, links))
    assert result.operators.parent.tolist() == [None, 0, 1, 1] and len(result.bids[1].buses) == links
    assert (result.prices.congestion.abs().max() > 1) == congested
    assert result.ac_check.ok or links == 2  # a loop makes the relaxation inexact


def test_prices_and_their_parts_match_finite_differences():
    """The cost comes from the AC optimum, and the losses from pandapower's power flow."""
    net = three_levels(congested=True)
    prices, flow = pp.upgrade.dispatch(net).prices, copy.deepcopy(net)
    flow.sgen[["p_mw", "q_mvar"]] = net.res_sgen[["p_mw", "q_mvar"]]
    for bus in (2, 5, 9):
        costs, supplied = [], []
        for step_mw in (-2e-3, 2e-3):
            changed, flown = copy.deepcopy(net), copy.deepcopy(flow)
            pp.create_load(changed, bus, step_mw)
            pp.create_load(flown, bus, step_mw)
            costs.append(pp.upgrade.opf(changed).objective)
            pp.runpp(flown, numba=False)
            supplied.append(flown.res_ext_grid.p_mw[0])
        assert prices.lam_p[bus] == pytest.approx(np.diff(costs)[0] / 4e-3, rel=5e-3)
        assert prices.losses[bus] == pytest.approx(50 * (np.diff(supplied)[0] / 4e-3 - 1), abs=0.05)
    assert prices.energy.to_numpy() == pytest.approx(50)


def test_a_voltage_limit_shows_in_its_own_part():
    net = three_levels()
    pp.upgrade.opf(net, "soc")
    net.bus.loc[6, "min_vm_pu"] = net.res_bus.vm_pu[6] + 0.01
    prices = matches_central(net).prices
    assert prices.voltage[6] > 1 and prices.congestion.abs().max() < 0.05


def test_the_accounts_balance():
    net = three_levels(congested=True)
    result = pp.upgrade.dispatch(net)
    people, table = result.participants.set_index(["et", "element"]), result.operators
    at_load = net.res_bus.loc[net.load.bus].set_axis(net.load.index)
    assert people.payment["load"].tolist() == pytest.approx(
        (at_load.lam_p * net.load.p_mw + at_load.lam_q * net.load.q_mvar).tolist()
    )
    assert table.surplus.sum() == pytest.approx(people.payment.sum() - people.income.sum())
    assert table.cost.sum() == pytest.approx(result.objective) == people.cost.sum()
    assert table.import_mw[1:].tolist() == pytest.approx(net.res_trafo.p_hv_mw.tolist(), abs=1e-4)
    assert (people.income - people.cost - people.payment)["sgen"].min() > -1e-2  # no producer runs at a loss


def test_a_single_round_is_feasible_and_bounded():
    net = three_levels(congested=True)
    optimum = pp.upgrade.opf(net, "soc").objective
    result = pp.upgrade.dispatch(net, max_rounds=1)
    assert result.iterations == 1 and result.lower_bound <= optimum <= result.objective <= 1.01 * optimum


def test_any_depth_hvdc_and_dead_buses():
    net = with_dcline(three_levels(), 2, 3, 2)
    pp.create_bus(net, 20)
    names = ["tso", "tso", "tso", "a", "a", "b", "c", "v", "v", "v", "w", "w", "x", "tso"]
    result = matches_central(net, operators=pd.Series(names))
    assert result.operators.parent["x"] == "w" and result.bids["a"].buses == [1, 2]


def test_loops_are_merged_by_default_and_refused_if_given():
    net = three_levels()
    cable(net, 3, 6)
    with pytest.raises(InputError, match="no tree"):
        pp.upgrade.dispatch(net, pd.Series([0, 0, 0, 1, 2, 2, 3, 2, 2, 2, 3, 3, 3]))
    pp.create_transformer_from_parameters(net, 2, 7, 0.4, 110, 0.4, 1, 6, 0, 0, shift_degree=300)
    assert matches_central(net).prices.operator.tolist() == [0, 0, 0, 1, 1, 1, 1, 1, 1, 1, 2, 2, 2]


def test_infeasibility_is_proved():
    net = three_levels()
    net.ext_grid["max_p_mw"] = 17.0
    assert pp.upgrade.opf(net, "soc").status == "infeasible"
    result = pp.upgrade.dispatch(net)
    assert (result.status, result.objective, result.prices) == ("infeasible", None, None)


@pytest.fixture(scope="module")
def bid():
    own = pp.create_empty_network(sn_mva=0.1)
    pp.create_ext_grid(own, pp.create_bus(own, 20, min_vm_pu=0.95, max_vm_pu=1.05))
    village(own, 0, np.random.default_rng(7))
    return pp.upgrade.prepare_bid(own)


def test_a_saved_bid_stands_in_for_its_grid(bid, tmp_path):
    net, whole = three_levels(), three_levels()
    village(whole, 5, np.random.default_rng(7))
    optimum, before = pp.upgrade.opf(whole, "soc").objective, net.sgen.copy()
    bid.save(tmp_path / "bid.json")
    loaded = pp.upgrade.load_bid(tmp_path / "bid.json")
    assert loaded.offers.equals(bid.offers) and loaded.cuts.equals(bid.cuts)
    result = pp.upgrade.dispatch(net, bids={5: loaded})
    assert result.lower_bound <= optimum <= result.objective <= optimum * (1 + 1e-3)
    assert result.operators.import_mw["bid at 5"] == pytest.approx(whole.res_trafo.p_hv_mw.iloc[-1], abs=5e-3)
    assert net.sgen.equals(before) and net.res_sgen.index.equals(before.index) and result.ac_check.ok


def test_a_bid_from_a_result_can_be_submitted():
    net = three_levels(links=2)
    first = pp.upgrade.dispatch(net)
    pp.toolbox.drop_buses(net, net.bus.index[3:])
    assert pp.upgrade.dispatch(net, bids={(1, 2): first.bids[1]}).objective == pytest.approx(first.objective, rel=1e-5)


def test_bad_input_is_named(bid, tmp_path):
    (tmp_path / "other.json").write_text("[]")
    with pytest.raises(InputError, match="holds no bid"):
        pp.upgrade.load_bid(tmp_path / "other.json")
    for arguments, message in (
        ({"bids": {99: bid}}, "no bus 99"),
        ({"bids": {(4, 5): bid}}, "1 link"),
        ({"bids": bid}, "no dict of bids"),
        ({"bids": {5: dataclasses.replace(bid, offers=bid.offers.assign(cost=np.nan))}}, "column cost"),
        ({"bids": {5: dataclasses.replace(bid, offers=bid.offers.assign(cost=-9.0))}}, "contradicts"),
        ({"max_rounds": 0}, "max_rounds"),
        ({"operators": 3}, "Series"),
    ):
        with pytest.raises(InputError, match=message):
            pp.upgrade.dispatch(three_levels(), **arguments)


def test_plots_show_the_data(bid):
    net = three_levels()
    with pytest.raises(InputError, match="Run dispatch first"):
        pp.upgrade.plot_prices(net)
    pp.upgrade.opf(net, "soc")
    assert pp.upgrade.plot_prices(net).axes[0].collections[0].get_array().tolist() == net.res_bus.lam_p.tolist()
    assert pp.upgrade.plot_bid(bid).axes[0].lines[0].get_ydata().tolist() == bid.offers.cost.tolist()
