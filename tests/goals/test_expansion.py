"""Investment plus operation, against the figures of Mareček et al. and against brute force with PYPOWER."""

import copy
import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from expansion_nets import as_net, case, case2mod, garver6y, pypower_cost, random_case
from opf_nets import pglib

from pandapower_upgrade.policies.optimal import Dispatch


def least_total(net, **arguments):
    return pp.upgrade.plan(net, policy="opf", objective="total", progress=False, **arguments)


def test_garver_builds_all_three_lines(tmp_path):
    net = garver6y()
    plan = least_total(net)
    assert (plan.status, plan.selected.index.tolist(), plan.investment_cost) == ("optimal", [0, 1, 2], 230)
    assert plan.operating_cost == pytest.approx(1587.86, abs=0.01)
    assert plan.cost * 0.999 <= plan.lower_bound <= plan.cost
    assert "higher by 68.97" in plan.selected.reason[1]
    plan.save(tmp_path / "plan.json")
    pp.upgrade.load_plan(tmp_path / "plan.json").apply(net)
    assert pp.upgrade.opf(net).objective == pytest.approx(plan.operating_cost)


def test_garver_needs_two_lines():
    net = garver6y()
    plan = pp.upgrade.plan(net, policy="opf", progress=False)
    assert (plan.status, plan.selected.index.tolist(), plan.cost) == ("optimal", [0, 2], 150)


def test_the_dc_model_picks_a_plan_that_fails():
    plan = least_total(garver6y(), method="dc")
    assert (plan.status, plan.selected.index.tolist(), plan.cost, plan.lower_bound) == ("unknown", [1, 2], None, None)
    assert plan.claimed_cost == pytest.approx(1490)
    assert "fails the AC check" in plan.message


def test_the_piecewise_model_nears_the_ac_cost_and_proves_nothing():
    net = as_net(case([(0, 0), (100, 20)], [(1, -99, 99, 200, 2)], [(1, 2, 0.04, 0.2, 60)], [(1, 2, 0.04, 0.2, 60, 7)]))
    table = pp.upgrade.compare_methods(net, segments=(3, 18), progress=False)
    assert table.options.tolist() == [(0,)] * 4
    assert table.status.tolist() == ["feasible"] * 3 + ["optimal"]
    assert table.lower_bound.notna().tolist() == [False] * 3 + [True]
    error = (table.claimed_cost - table.cost).abs()
    assert error["pwl 18"] < 0.3 * min(error["pwl 3"], error["dc"])
    assert "res_upgrade_option" not in net


def test_a_model_without_a_solution_is_not_said_to_have_run_out_of_time():
    net = garver6y()
    pp.upgrade.create_constraint(net, {0: 1, 1: 1}, 0)
    assert "has no solution" in least_total(net, method="pwl", segments=3).message


def test_case2mod_is_proved():
    plan = least_total(case2mod(1.022))
    assert (plan.status, plan.selected.index.tolist()) == ("optimal", [0])
    assert plan.operating_cost == pytest.approx(905.728, abs=1e-3)


def test_a_gap_that_no_relaxation_closes_stays_in_the_answer(monkeypatch):
    monkeypatch.setattr("pandapower_upgrade.formulations.moment.hierarchy.MAX_ORDER", 1)
    pp.upgrade.create_option(net := pglib("3_lmbd"), "line", 0, 1000, parallel=2)
    plan = least_total(net)
    assert (plan.status, plan.cost) == ("feasible", pytest.approx(5812.64, abs=0.01))
    assert plan.gap == pytest.approx(0.0039, abs=1e-4)  # the published gap of the SDP
    assert "leaves a gap" in plan.message


def test_a_selection_without_a_known_operating_point_stays_in_the_bound(monkeypatch):
    monkeypatch.setattr("pandapower_upgrade.formulations.moment.hierarchy.MAX_ORDER", 1)
    monkeypatch.setattr("pandapower_upgrade.goals.operation.ac_dispatch", lambda problem, _: Dispatch(problem, None))
    monkeypatch.setattr("pandapower_upgrade.goals.operation.polished", lambda *_: None)
    plan = least_total(case2mod(1.022, costs=(1, 500)))
    assert (plan.status, plan.lower_bound) == ("unknown", pytest.approx(1 + 888.08, abs=0.01))  # the SDP's bound
    assert "could not rule one out" in plan.message


def test_a_generator_that_stays_unconnected_costs_nothing():
    gens = [(1, -99, 99, 200, 2), (3, -99, 99, 200, 1)]
    net = as_net(case([(0, 0), (50, 10), (0, 0)], gens, [(1, 2, 0.01, 0.1, 0)], [(2, 3, 0.01, 0.1, 0, 5)]))
    net.poly_cost.loc[1, "cp0_eur"] = 500
    plan = least_total(net)
    assert (plan.status, len(plan.selected)) == ("optimal", 0)
    assert plan.cost == pytest.approx(pp.upgrade.opf(net).objective)


def weak_line():
    """A load that sags below 0.97 p.u., behind a source that is held at 1 p.u."""
    net = pp.create_empty_network(sn_mva=100)
    pp.create_buses(net, 3, 110, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0), "ext_grid", 50)
    pp.create_load(net, 1, 40, 15)
    pp.create_line_from_parameters(net, 0, 1, 40, 0.1, 0.4, 0, 1)
    return net


def gen_with_voltage_limits(net):
    limits = {"min_p_mw": 0, "max_p_mw": 40, "min_q_mvar": 0, "max_q_mvar": 50}
    gen = pp.create_gen(net, 1, 0, in_service=False, **limits)
    net.gen["min_vm_pu"] = 1.0
    pp.create_poly_cost(net, gen, "gen", 45)
    pp.upgrade.create_options(net, "gen", [gen], 1000, in_service=True)


def dcline_to_a_dead_bus(net):
    reactive = {f"{side}_q_{end}_mvar": 0 for side in ("min", "max") for end in ("from", "to")}
    pp.create_dcline(net, 0, 2, 5, 1, 2, 1, 1, max_p_mw=10, **reactive)
    line = pp.create_line_from_parameters(net, 1, 2, 1, 0.1, 0.4, 0, 1, in_service=False)
    pp.upgrade.create_option(net, "line", line, 1000, in_service=True)


def sgen_with_a_concave_cost(net):
    sgen = pp.create_sgen(net, 1, 10, in_service=False)
    pp.create_poly_cost(net, sgen, "sgen", 300, cp2_eur_per_mw2=-20)
    pp.upgrade.create_option(net, "sgen", sgen, 1, in_service=True)


@pytest.mark.parametrize("offer", [gen_with_voltage_limits, dcline_to_a_dead_bus, sgen_with_a_concave_cost])
def test_what_is_not_built_does_not_raise_the_bound(offer):
    offer(net := weak_line())
    cost = pp.upgrade.opf(weak_line()).objective
    plan = least_total(net, gap=1e-4)
    assert (plan.status, len(plan.selected), plan.cost) == ("optimal", 0, pytest.approx(cost))


def test_an_outage_must_be_survived_but_is_not_priced():
    net = as_net(case([(0, 0), (50, 10)], [(1, -99, 99, 200, 2)], [(1, 2, 0.01, 0.1, 0)], [(1, 2, 0.01, 0.1, 0, 5)]))
    pp.upgrade.create_contingencies(net, "line", [0], allow_islanding=False)
    plan = least_total(net, method="benders")
    assert (plan.status, plan.investment_cost) == ("optimal", 5)
    assert plan.operating_cost == pytest.approx(100.2, abs=0.1)
    pp.upgrade.create_budget(net, 4)
    assert least_total(net).status == "infeasible"


@pytest.mark.seeds(1)
def test_matches_brute_force(seed):
    tables, weights, scalings = random_case(seed, candidates=3), (2.0, 0.5), (1.0, 0.6)
    costs = []
    for built in map(np.array, itertools.product([False, True], repeat=3)):
        new, total = tables["ne_branch"][built], 0
        for weight, scaling in zip(weights, scalings, strict=True):
            trial = copy.deepcopy(tables) | {"branch": np.vstack([tables["branch"], new[:, :13]])}
            trial["bus"][:, 2:4] *= scaling
            total += weight * pypower_cost(trial) if total < np.inf else 0
        costs.append(total + new[:, 13].sum())
    net = as_net(tables)
    for weight, scaling in zip(weights, scalings, strict=True):
        pp.upgrade.create_scenario(net, f"load {scaling}", weight, load=scaling)
    with ThreadPoolExecutor(1) as pool:
        plans = [least_total(net, method="central"), least_total(net, method="benders", executor=pool)]
    for plan in plans:
        assert (plan.status, plan.cost) == ("optimal", pytest.approx(min(costs), rel=1e-3))
        assert plan.lower_bound <= min(costs) * (1 + 1e-6)


def test_a_compensator_is_dispatched_and_confirmed():
    net = as_net(case([(0, 0), (80, 60)], [(1, -99, 99, 200, 2)], [(1, 2, 0.02, 0.2, 0)], [(1, 2, 0.02, 0.2, 0, 50)]))
    pp.create_ssc(net, 2, r_ohm=0, x_ohm=20, max_s_mva=80)
    plan = least_total(net)
    assert (plan.status, len(plan.selected)) == ("optimal", 0)
    assert plan.cost == pytest.approx(pp.upgrade.opf(net, bound="sdp").objective)
    with pytest.raises(pp.upgrade.UnsupportedError, match="FACTS"):
        pp.upgrade.open_points(net)


def test_annuity_pays_off_the_capital():
    yearly = pp.upgrade.annuity(1000, 40, 0.03)
    assert sum(yearly / 1.03**year for year in range(1, 41)) == pytest.approx(1000)
    assert pp.upgrade.annuity(pd.Series([8760.0], [7]), 10, 0, per="hour").to_dict() == {7: pytest.approx(0.1)}
    with pytest.raises(pp.upgrade.InputError, match="interest"):
        pp.upgrade.annuity(1000, 40, 3)


def test_bad_arguments_are_named():
    net = garver6y()
    with pytest.raises(pp.upgrade.InputError, match="policy='opf'"):
        pp.upgrade.plan(net, objective="total")
    with pytest.raises(pp.upgrade.InputError, match="segments"):
        least_total(net, method="pwl", segments=0)
    net.poly_cost = net.poly_cost.iloc[:0]
    with pytest.raises(pp.upgrade.InputError, match="poly_cost"):
        least_total(net)
