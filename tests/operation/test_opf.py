"""pp.upgrade.opf against published optima, runpp, finite differences and values worked out by hand."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from opf_nets import cable, mv_ring, pglib, problem_of

from pandapower_upgrade import InputError, UnsupportedError
from pandapower_upgrade.formulations.solve import solve_ac, solve_convex
from pandapower_upgrade.operation.optimal import run

opf = pp.upgrade.opf
FREE = {"controllable": True, "min_p_mw": 0, "max_p_mw": 3, "min_q_mvar": 0, "max_q_mvar": 0}


def assert_runpp_agrees(net, result):
    assert result.ac_feasible
    again = copy.deepcopy(net)
    result.apply(again)
    pp.runpp(again, numba=False)
    for et in ("bus", "line", "trafo", "trafo3w", "impedance", "load", "sgen", "gen", "ext_grid", "xward", "dcline"):
        theirs = again[f"res_{et}"]
        for name in theirs.columns.difference(["lam_p", "lam_q"]) if len(theirs) else ():
            ours = net[f"res_{et}"][name]
            known = ours.notna() | (name[:2] not in ("vm", "va") or et == "bus")  # we give none at an open end
            if name != "loading_percent" or "max_s_mva" not in net[et]:
                np.testing.assert_allclose(ours[known], theirs[name][known], atol=2e-4, err_msg=f"{et}.{name}")


def plate(price=1.0):
    """Two buses with next to no losses between them, so that optima can be worked out by hand."""
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20.0)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0), "ext_grid", price)
    pp.create_line_from_parameters(net, 0, 1, 1, 1e-6, 0.1, 0, 1)
    return net


@pytest.mark.parametrize(
    ("case", "optimum", "soc_gap", "qc_gap", "sdp", "dc"),
    [
        ("3_lmbd", 5812.64, 1.32, 1.22, 5789.91, 5693.80),
        ("5_pjm", 17551.89, 14.55, 14.55, 16635.78, 17479.90),
        ("14_ieee__sad", 2776.79, 21.53, 21.48, 2774.2, None),
    ],
)
def test_published_optima_and_gaps(case, optimum, soc_gap, qc_gap, sdp, dc):
    net = pglib(case)
    assert_runpp_agrees(net, result := opf(net))
    assert (result.status, result.lower_bound) == ("feasible", None)
    assert net.res_cost == result.objective == pytest.approx(optimum, abs=0.01)
    assert 100 * opf(net, bound="soc").gap == pytest.approx(soc_gap, abs=0.015)
    assert optimum * (1 - qc_gap / 100 - 1e-4) <= opf(net, "qc").lower_bound <= optimum
    assert sdp - 0.1 <= opf(net, "sdp").lower_bound <= optimum
    assert dc is None or opf(net, "dc").objective == pytest.approx(dc, abs=0.01)


def test_published_prices():
    opf(net := pglib("3_lmbd"))
    assert net.res_bus.lam_p.tolist() == pytest.approx([37.575, 30.101, 45.537], abs=1e-3)


@pytest.mark.parametrize("formulation", ["ac", "soc"])
def test_prices_match_finite_differences(formulation):
    net = mv_ring(1)
    net.line["max_i_ka"] = 0.06
    net.line = net.line.drop(2)
    net.line.loc[3, "max_i_ka"] = 1
    opf(net, formulation)
    prices = net.res_bus.loc[3].copy()
    for column, price in (("p_mw", "lam_p"), ("q_mvar", "lam_q")):
        costs = []
        for step in (0.01, -0.02):
            net.load.loc[1, column] += step
            costs.append(opf(net, formulation).objective)
        net.load.loc[1, column] += 0.01
        assert prices[price] == pytest.approx((costs[0] - costs[1]) / 0.02, abs=5e-3)
    assert abs(prices.lam_p - 50) > 1


def test_rank_one_gives_the_global_optimum_and_higher_ranks_do_not():
    assert_runpp_agrees(net := pglib("14_ieee"), exact := opf(net, "sdp"))
    assert (exact.status, exact.rank, exact.objective) == ("optimal", 1, pytest.approx(2178.08, abs=0.01))
    loose = opf(pglib("5_pjm"), "sdp")
    assert (loose.status, loose.rank, loose.ac_feasible, loose.gap) == ("relaxed", 2, False, None)
    assert loose.mismatch_mva > 1


@pytest.mark.seeds(4)
def test_no_bound_exceeds_an_ac_point(seed):
    net, random = mv_ring(seed), np.random.default_rng(seed)
    net.line["max_i_ka"], net.bus["max_vm_pu"] = random.uniform(0.12, 0.3, 4), 1.025
    net.poly_cost["cp1_eur_per_mw"] = random.uniform(-40, 60, 3)
    net.load["const_z_p_percent"], net.load["const_i_p_percent"] = random.uniform(0, 50, (2, 3)) * (seed % 2)
    pp.create_impedance(net, 2, 4, 0.01, 0.03, 1, rtf_pu=0.012, xtf_pu=0.028)
    cable(net, 3, 2, 9)
    local = solve_ac(problem := problem_of(net))
    assert local.distance.feasible
    soc, *stronger = (solve_convex(problem, name).lower_bound for name in ("soc", "qc", "sdp"))
    slack = 1e-5 * abs(local.point.objective)
    assert all(soc - 10 * slack <= bound <= local.point.objective + slack / 100 for bound in stronger)


def test_model_e_bounds_only_where_its_angles_are_proved():
    net = pglib("14_ieee")
    proved = opf(net, "e")
    assert 2175.7 <= proved.lower_bound <= 2178.08
    assert "is a relaxation" in str(proved)
    net.line.loc[:, ["min_angle_degree", "max_angle_degree", "max_s_mva", "max_i_ka"]] = np.nan
    assumed = opf(net, "e")
    assert (assumed.status, assumed.lower_bound) == ("approximate", None)
    assert "no limit ensures on line" in str(assumed)


@pytest.mark.parametrize("formulation", ["dc", "p", "r", "t"])
def test_approximations_give_no_bound(formulation):
    result = opf(pglib("14_ieee"), formulation)
    assert (result.status, result.lower_bound, result.ac_feasible) == ("approximate", None, False)
    assert result.objective == pytest.approx(*((2051.53, 1e-5) if formulation == "dc" else (2178.08, 2e-3)))


def test_recovery_finds_an_ac_point_and_keeps_the_bound():
    assert_runpp_agrees(net := pglib("5_pjm"), result := opf(net, "soc", recover=True))
    assert result.lower_bound == pytest.approx(14999.7, abs=0.1)
    assert 17551.8 <= result.objective <= 1.1 * 17551.9


def test_tightening_drives_out_fictitious_losses():
    net = mv_ring()
    net.line = net.line.drop(2)
    net.poly_cost.loc[0, "cp1_eur_per_mw"] = -5.0  # paid to import, so the relaxation burns power
    loose, exact, tight = opf(net, "soc"), opf(net), opf(net, "soc", tighten=True)
    assert tight.mismatch_mva < 1e-3 * loose.mismatch_mva
    assert tight.lower_bound == loose.lower_bound < exact.objective - 1
    assert tight.objective == pytest.approx(exact.objective, rel=1e-2)


@pytest.mark.parametrize("formulation", ["soc", "sdp"])
def test_another_solver_gives_a_safe_bound(formulation):
    bound = opf(net := pglib("3_lmbd"), formulation, solver="scs").lower_bound
    assert bound == pytest.approx(opf(net, formulation).objective, rel=1e-4)


@pytest.mark.parametrize("formulation", ["ac", "qc", "sdp"])
def test_infeasibility_names_the_limit_and_the_amount(formulation):
    net = plate()
    pp.create_load(net, 1, 1.5 * 20 * np.sqrt(3) * 0.1)
    net.line["max_i_ka"] = 0.1
    pp.runpp(net, numba=False)
    result = opf(net, formulation)
    assert (result.status, result.objective, net.OPF_converged) == ("infeasible", None, False)
    assert result.violations.values.tolist() == [["line", 0, "max_loading_percent", 100, pytest.approx(150, abs=0.1)]]
    assert net.res_bus.vm_pu.isna().all()
    with pytest.raises(InputError, match="holds no dispatch"):
        result.apply(net)


def test_infeasibility_names_voltages_and_sources():
    net = plate()
    pp.create_load(net, 1, 2)
    net.ext_grid["max_p_mw"], net.bus["min_vm_pu"] = 1.5, [0.9, 1.03]
    needed = opf(net).violations.set_index(["et", "element", "kind"]).needed.to_dict()
    assert needed == pytest.approx({("bus", 1, "min_vm_pu"): 1.0, ("ext_grid", 0, "max_p_mw"): 2.0}, abs=1e-3)


def test_a_local_failure_is_never_called_infeasible(monkeypatch):
    monkeypatch.setattr(run, "solve_ac", lambda problem, *_, **__: solve_ac(problem, max_iterations=1))
    result = opf(pglib("5_pjm"))
    assert (result.status, result.objective, result.lower_bound) == ("unknown", None, pytest.approx(14999.7, abs=0.1))


def test_the_base_power_does_not_matter():
    results = [opf(net := mv_ring(sn_mva=sn_mva), bound="soc") for sn_mva in (1, 1e-3, 1e4)]
    assert_runpp_agrees(net, results[-1])
    assert [(r.status, r.objective) for r in results] == [("optimal", pytest.approx(505.7112, abs=1e-3))] * 3


def test_oberrhein_with_curtailment_is_solved_to_proof():
    net = pn.mv_oberrhein("generation")
    net.sgen = net.sgen.assign(**FREE | {"max_p_mw": 3 * net.sgen.p_mw})
    pp.create_poly_costs(net, net.ext_grid.index, "ext_grid", 50)
    assert_runpp_agrees(net, result := opf(net, bound="soc"))
    assert net.res_line.loading_percent.max() == pytest.approx(100, abs=1e-3)
    assert 0 <= result.gap < 0.05


def test_every_kind_of_element_agrees_with_runpp():
    net = pn.example_multivoltage()
    net.bus["min_vm_pu"], net.bus["max_vm_pu"], net.line["max_loading_percent"] = 0.8, 1.2, 500.0
    net.trafo["max_loading_percent"] = net.trafo3w["max_loading_percent"] = 500.0
    before = copy.deepcopy(net)
    assert_runpp_agrees(net, opf(net))
    for name, table in before.items():
        if isinstance(table, pd.DataFrame) and not name.startswith("res_"):
            pd.testing.assert_frame_equal(net[name], table)


@pytest.mark.parametrize("formulation", ["ac", "soc", "dc"])
@pytest.mark.parametrize("et", ["load", "storage"])
def test_quadratic_and_constant_costs_of_consumers(et, formulation):
    net = plate(price=0)
    element = pp.create_load(net, 1, 0, **FREE) if et == "load" else pp.create_storage(net, 1, 0, 10, **FREE)
    pp.create_poly_cost(net, element, et, -2, cp0_eur=5, cp2_eur_per_mw2=1)
    assert opf(net, formulation).objective == pytest.approx(4, abs=1e-5)
    assert net[f"res_{et}"].p_mw[0] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("formulation", ["ac", "soc", "dc"])
def test_piecewise_linear_beside_quadratic_and_fixed_costs(formulation):
    net = plate(price=10)
    pp.create_load(net, 1, 8)
    pp.create_pwl_cost(net, pp.create_sgen(net, 1, 0, **FREE), "sgen", [[0, 1, 2], [1, 2, 6], [2, 3, 12]])
    pp.create_poly_cost(net, pp.create_sgen(net, 1, 0, **FREE), "sgen", 0, cp2_eur_per_mw2=5)
    pp.create_poly_cost(net, pp.create_sgen(net, 1, 4, scaling=0.5), "sgen", 100)  # not controllable
    pp.create_pwl_cost(net, pp.create_load(net, 1, 0, **FREE), "load", [[0, 1, -20], [1, 3, -5]])
    assert opf(net, formulation).objective == pytest.approx(8 + 5 + 200 - 20 + 40, abs=1e-3)
    assert net.res_sgen.p_mw.tolist() == pytest.approx([2, 1, 2], abs=1e-3)


def test_generators_out_of_service_or_isolated_and_an_unsorted_index():
    net = plate(price=10)
    net.ext_grid.index = net.poly_cost["element"] = [4]
    pp.create_load(net, 1, 4)
    lonely = pp.create_bus(net, 20.0, index=9)
    for index, bus, live, price in ((7, 1, False, 1), (2, lonely, True, 2), (5, 1, True, 3)):
        pp.create_gen(net, bus, 0, index=index, in_service=live, **FREE | {"min_p_mw": 1})
        pp.create_poly_cost(net, index, "gen", price, cp0_eur=100 * price)
    assert_runpp_agrees(net, result := opf(net, bound="soc"))
    assert (result.status, result.objective) == ("optimal", pytest.approx(300 + 9 + 10, abs=1e-3))
    assert net.res_gen.p_mw.to_dict() == pytest.approx({7: 0, 2: 0, 5: 3}, abs=1e-5)
    assert "left out: gen 2" in str(result)
    pp.create_load(net, lonely, 2)  # now the island is worth running
    assert_runpp_agrees(net, result := opf(net))
    assert result.objective == pytest.approx(319 + 204, abs=1e-3)


def test_two_external_grids_keep_their_angles():
    net = mv_ring()
    pp.create_poly_cost(net, pp.create_ext_grid(net, 3, 1.01, va_degree=209), "ext_grid", 50)
    assert_runpp_agrees(net, result := opf(net, bound="qc"))
    assert net.res_bus.va_degree[3] == pytest.approx(-151)
    assert 0 <= result.gap < 0.01


def test_a_missing_limit_is_no_limit_and_scaling_does_not_touch_limits():
    net = plate(price=10)
    pp.create_poly_cost(net, pp.create_sgen(net, 1, 1, scaling=0.1, controllable=True), "sgen", 0, cp2_eur_per_mw2=1)
    assert_runpp_agrees(net, result := opf(net, bound="soc"))
    assert (result.status, net.res_sgen.p_mw[0]) == ("optimal", pytest.approx(5, abs=1e-3))
    assert "without some limit on P or Q, since none is given: sgen 0" in str(result)


@pytest.mark.parametrize("reverse", [False, True])
def test_a_dcline_loses_power_in_the_direction_that_it_flows(reverse):
    net = plate(price=10)
    far = pp.create_bus(net, 20.0)
    pp.create_poly_cost(net, pp.create_ext_grid(net, cable_end := pp.create_bus(net, 20.0)), "ext_grid", 100)
    pp.create_line_from_parameters(net, far, cable_end, 1, 1e-6, 0.1, 0, 1)
    pp.create_load(net, far, 5)
    pp.create_dcline(net, *(1, far)[:: -1 if reverse else 1], -1 if reverse else 1, 10, 0.1, 1, 1, max_p_mw=2)
    assert_runpp_agrees(net, result := opf(net, bound="soc"))
    assert (result.status, result.objective) == ("optimal", pytest.approx(2 * 10 + (5 - 1.7) * 100, abs=1e-2))
    net.dcline["max_p_mw"] = 0.0
    assert_runpp_agrees(net, opf(net))


def test_zip_loads_beside_a_dispatched_generator():
    net = mv_ring()
    net.load["const_z_p_percent"], net.load["const_i_p_percent"], net.load["const_z_q_percent"] = 50.0, 30.0, 100.0
    result = opf(net, bound="soc")
    assert_runpp_agrees(net, result)
    assert 0 <= result.gap < 0.1
    assert (net.res_load.p_mw < 0.995 * net.load.p_mw).all()  # it pays to lower the voltage


def test_non_convex_costs_and_bad_input_are_refused_by_name():
    net = mv_ring()
    net.poly_cost.loc[1, "cp2_eur_per_mw2"] = -1.0
    pp.create_pwl_cost(net, 1, "sgen", [[0, 1, 5], [1, 2, 4]], check=False)
    with pytest.raises(UnsupportedError, match=r"(?s)poly_cost, row 1, column cp2_eur_per_mw2.*pwl_cost, row 0"):
        opf(net)
    net.poly_cost.loc[2, "element"] = 9
    with pytest.raises(InputError, match="poly_cost, row 2, column element"):
        opf(net)
    net.sgen.loc[1, "min_p_mw"] = 99
    with pytest.raises(InputError, match="sgen, row 1, column min_p_mw"):
        opf(net)
    with pytest.raises(InputError, match=r"(?s)4 problems.*Did you mean 'soc'"):
        opf(net, "socp", bound="dc", solver="none", gap=-1)
    assert not len(net.res_bus)


def test_a_single_bus():
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 20.0))
    pp.create_load(net, 0, 2)
    for formulation in ("ac", "soc", "qc", "sdp", "dc", "t"):
        assert opf(net, formulation).objective == pytest.approx(2, abs=1e-6)
