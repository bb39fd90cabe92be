"""Wind scenarios and the two-stage dispatch, against closed forms and the extensive form."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest
from device_nets import meshed_dc, newsvendor
from scipy import stats

import pandapower_upgrade as upgrade
from pandapower_upgrade.tables.edits import scratch_copy
from pandapower_upgrade.tables.inputs import read_inputs

SPEED = upgrade.WindSpeed(2.2, 9.0)
METHODS = ["extensive", "benders"]


def test_fits_recover_the_distribution():
    speeds = np.append(9 * np.random.default_rng(0).weibull(2.4, 9000), [0] * 1000 + [np.nan] * 50)
    fit = upgrade.fit_wind(speeds)
    assert (fit.shape, fit.scale_m_per_s, fit.calm) == pytest.approx((2.4, 9, 0.1), rel=0.02)
    sigma = stats.rayleigh.fit(speeds[speeds > 0], floc=0)[1]
    assert upgrade.fit_wind(speeds, "rayleigh").scale_m_per_s == pytest.approx(np.sqrt(2) * sigma)


def test_power_curve_and_wake_loss():
    farm = upgrade.WindFarm(100, SPEED, {12: 3000, 4: 0, 25: 3000}, wake_loss=0.1)
    assert farm.available_mw([2, 8, 20, 26]) == pytest.approx([0, 45, 90, 0])


def test_samples_have_their_distribution_correlation_and_seed():
    farms = dict.fromkeys((3, 7), upgrade.WindFarm(100, SPEED, {0: 0, 100: 1}, wake_loss=0))  # a MW for each m/s
    power = upgrade.sample_wind(farms, 20_000, correlation=0.6, seed=4)["sgen", "p_mw"]
    assert stats.kstest(power[7], stats.weibull_min(2.2, scale=9).cdf).pvalue > 0.01
    assert power.corr("spearman").loc[3, 7] == pytest.approx(0.6, abs=0.015)
    assert power.equals(upgrade.sample_wind(farms, 20_000, correlation=0.6, seed=4)["sgen", "p_mw"])
    kept, weights = upgrade.reduce_scenarios({("sgen", "p_mw"): power}, 30)
    assert len(weights) == 30 and kept["sgen", "p_mw"].equals(power.loc[weights.index])
    assert (weights @ kept["sgen", "p_mw"]).tolist() == pytest.approx(power.mean().tolist(), rel=0.01)


def test_reduction_adds_up_weights():
    profiles = {("load", "p_mw"): pd.DataFrame({0: [1.0, 9, 1, 9, 1]})}
    kept, weights = upgrade.reduce_scenarios(profiles, 4, [1, 1, 1, 5, 2])
    assert dict(zip(kept["load", "p_mw"][0], weights, strict=True)) == pytest.approx({1: 0.4, 9: 0.6})


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda: upgrade.fit_wind([3, 5, -999]), "row 2"),
        (lambda: upgrade.fit_wind([3, 3]), "two different"),
        (lambda: upgrade.WindFarm(10, SPEED, {5: 1}), "power_curve"),
        (lambda: upgrade.WindFarm(10, SPEED, wake_loss=15), "wake_loss"),
        (
            lambda: upgrade.sample_wind(dict.fromkeys(range(3), upgrade.WindFarm(1, SPEED)), 5, correlation=-0.9),
            "contra",
        ),
        (lambda: upgrade.reduce_scenarios({("load", "p_mw"): pd.DataFrame({0: [1, None]})}, 1), "row 1"),
        (lambda: upgrade.stochastic_opf(newsvendor(), method="bender"), "method"),
        (lambda: upgrade.stochastic_opf(newsvendor(), value_of_lost_load=-1), "value_of_lost_load"),
        (lambda: upgrade.stochastic_opf(newsvendor(weights=[0] * 4)), "weight"),
    ],
)
def test_bad_input_is_named(call, named):
    with pytest.raises(upgrade.InputError, match=named):
        call()


@pytest.mark.parametrize("method", METHODS)
def test_the_newsvendor_in_closed_form(method):
    """One more MW costs 30, and saves 100 whenever load is shed. So it sheds with a probability below 0.3."""
    net = newsvendor(weights=[2, 3, 4, 1])
    result = upgrade.stochastic_opf(net, method=method, value_of_lost_load=100, gap=1e-5)
    assert result.status == "relaxed" and result.first_stage.p_mw.tolist() == pytest.approx([80], abs=0.01)
    assert (result.objective, result.lower_bound) == pytest.approx((2600, 2600), abs=0.1)
    assert result.expected_shed_mw == pytest.approx(2, abs=0.01)
    assert result.expected_curtailed_mw == pytest.approx(6, abs=0.01)
    assert result.perfect_information_cost == pytest.approx(30 * 76, abs=0.1)
    assert result.expected_value_cost == pytest.approx(30 * 76 + 100 * (0.2 * 14 + 0.3 * 4), abs=0.1)
    assert net.res_upgrade_scenario.ac_cost.tolist() == pytest.approx([3400, 2400, 2400, 2400], abs=1)
    assert len(upgrade.plot_stochastic(result).axes) == 2


def random_net(seed, count=24):
    """Wind, loads, a flexible load, a battery, an outage and a set point all vary."""
    net, rng = pandapower.networks.case9(), np.random.default_rng(seed)
    farms = {}
    for bus in rng.choice(np.arange(3, 9), 2, replace=False):
        sgen = upgrade.create_der(net, bus, "wind", 60, max_s_mva=65, min_cos_phi=0.9, curtailment_eur_per_mw=1)
        pp.create_poly_cost(net, sgen, "sgen", 3)
        farms[sgen] = upgrade.WindFarm(60, SPEED)
    flexible = upgrade.create_der(net, 5, "load", 20, q_mvar=5, min_p_mw=12, curtailment_eur_per_mw=40)
    pp.create_poly_cost(net, upgrade.create_der(net, 7, "battery", 5), "storage", -25)
    profiles = upgrade.sample_wind(farms, count, correlation=0.3, seed=seed)
    profiles["load", "scaling"] = pd.DataFrame(rng.uniform(0.5, 1.1, (count, 2)), columns=[0, flexible])
    if seed % 2:
        profiles["line", "in_service"] = pd.DataFrame({4: np.arange(count) % 5 > 0})
        profiles["ext_grid", "vm_pu"] = pd.DataFrame({0: rng.choice([1.0, 1.03], count)})
    upgrade.create_scenarios(net, profiles, rng.uniform(0.1, 1, count))
    return net


@pytest.mark.seeds(2)
def test_benders_equals_the_extensive_form(seed):
    net, settings = random_net(seed, 12 if seed % 2 else 50), {"value_of_lost_load": 200, "ac_samples": 2}
    whole, parts = (upgrade.stochastic_opf(net, method=m, compare=m == "benders", **settings) for m in METHODS)
    assert whole.status == parts.status == "relaxed" and parts.objective == pytest.approx(whole.objective, rel=1e-3)
    assert parts.lower_bound <= whole.objective * (1 + 1e-7) and whole.lower_bound <= parts.objective * (1 + 1e-7)
    assert parts.perfect_information_cost < parts.objective < parts.expected_value_cost
    tried = parts.scenarios[parts.scenarios.ac_solved == 1]
    assert len(tried) and (tried.ac_cost >= tried.cost * (1 - 1e-6)).all()


def test_perfect_information_is_the_mean_of_separate_opfs():
    net = random_net(1, 4)
    result = upgrade.stochastic_opf(net, ac_samples=0)
    costs = []
    for scenario in range(4):
        read_inputs(net).scenarios.apply(single := scratch_copy(net), scenario)
        costs.append(upgrade.opf(single, "soc").objective)
    assert result.perfect_information_cost == pytest.approx(result.scenarios.probability @ costs, rel=1e-5)


def test_executors_give_the_same_answer_on_a_dc_grid(processes):
    net = meshed_dc(loss_mw_per_ka=0.9)
    upgrade.create_scenarios(net, upgrade.sample_wind({0: upgrade.WindFarm(40, SPEED)}, 60))
    settings = {"method": "benders", "compare": False, "ac_samples": 0, "value_of_lost_load": 300}
    alone = upgrade.stochastic_opf(net, **settings)
    with ThreadPoolExecutor(2) as threads:
        for pool in (threads, processes):
            assert upgrade.stochastic_opf(net, executor=pool, **settings).objective == pytest.approx(
                alone.objective, rel=1e-4
            )


@pytest.mark.parametrize("method", METHODS)
def test_feasibility_cuts_and_proof_of_infeasibility(method):
    """With wind that must be taken, the generator cannot run above what the windiest scenario leaves."""
    net = newsvendor()
    net.sgen["controllable"] = False
    result = upgrade.stochastic_opf(net, method=method, value_of_lost_load=100, ac_samples=0)
    assert result.objective == pytest.approx(30 * 60 + 100 * 15, rel=1e-3) and result.expected_value_cost == np.inf
    net.ext_grid["min_p_mw"] = 70
    result = upgrade.stochastic_opf(net, method=method)
    assert (result.status, result.objective, len(result.first_stage)) == ("infeasible", None, 0)


@pytest.mark.parametrize("method", METHODS)
def test_the_first_stage_can_be_chosen_and_limits_can_be_scenarios(method):
    net = newsvendor()
    net.ext_grid["first_stage"] = False
    result = upgrade.stochastic_opf(net, method=method, ac_samples=0)
    assert result.objective == pytest.approx(30 * 75, rel=1e-3) and result.first_stage.empty
    net = newsvendor()
    net.sgen["curtailment_eur_per_mw"] = np.nan
    with pytest.raises(upgrade.InputError, match="no effect"):
        upgrade.stochastic_opf(net)
    net.upgrade_scenario = net.upgrade_scenario.iloc[:0]
    upgrade.create_scenarios(net, {("sgen", "max_p_mw"): pd.DataFrame({0: [10.0, 30.0]})})
    assert upgrade.stochastic_opf(net, method=method, ac_samples=0).objective == pytest.approx(30 * 90, rel=1e-3)
