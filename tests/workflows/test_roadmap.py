"""When to build: years, futures, budgets, renewals and second upgrades."""

import copy
import json

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pytest import approx
from roadmap_nets import OTHER, THREE, TWO, dates, spurs

import pandapower_upgrade as upgrade
from pandapower_upgrade import InputError, UnsupportedError
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.search.staged import StagedChoices
from pandapower_upgrade.tables.inputs import read_inputs
from pandapower_upgrade.tables.timing import staged

GROWING = {2030: (5, 1), 2040: (5, 5), 2050: (8, 5)}
FUTURES = {2030: (1, 5), (2040, "slow"): (5, 5), (2040, "fast"): (8, 5)}
TEN_YEARS = 1.1**-10


def plan(net, **settings):
    return upgrade.plan(net, **{"interest": 0.1, "gap": 0, "progress": False} | settings)


def loading(net, p_mw):
    net.load["p_mw"] = p_mw
    pp.runpp(net, numba=False)
    return net.res_line.loading_percent.max()


@pytest.mark.parametrize("method", ["auto", "benders", "central"])
def test_a_row_gets_one_measure_and_each_comes_as_late_as_it_can(method):
    found = plan(net := spurs(GROWING), method=method)
    assert dates(found) == [(THREE, 2030), (OTHER, 2040)]
    assert (found.status, found.cost, found.lower_bound) == ("optimal", *[approx(300 + 50 * TEN_YEARS)] * 2)
    assert found.selected.present_value.sum() == approx(found.cost)
    assert net.res_upgrade_option.year.tolist() == [pd.NA, 2030, 2040]
    assert found.selected.reason[OTHER].startswith("Needed by 2040: without it, line 1 is loaded to 144.")
    assert found.selected.reason[OTHER].endswith("in scenario 'peak' of 2040.")


def test_without_years_nothing_is_dated():
    found = plan(net := spurs({None: (5, 1)}))
    assert (found.cost, "year" in found.selected, "interest" in found.settings) == (100, False, False)
    with pytest.raises(InputError, match="argument until: this plan has no years"):
        found.apply(net, until=2030)


def test_a_second_upgrade_costs_its_full_price_and_is_chosen_only_where_it_pays():
    found = plan(spurs(GROWING), upgrade_again=True)
    assert dates(found) == [(TWO, 2030), (OTHER, 2040), (THREE, 2050)]
    assert found.cost == found.lower_bound == approx(100 + 50 * TEN_YEARS + 300 * TEN_YEARS**2)
    assert plan(spurs(GROWING), upgrade_again=True, interest=0.01).selected.index.tolist() == [THREE, OTHER]


def test_a_later_year_may_need_less_but_the_measure_stays():
    found = plan(spurs({2030: (1, 1), 2040: (5, 1), 2050: (1, 1)}))
    assert (dates(found), found.cost) == ([(TWO, 2040)], approx(100 * TEN_YEARS))


def test_without_interest_nothing_is_built_early():
    assert dates(plan(spurs(GROWING), interest=0)) == [(THREE, 2030), (OTHER, 2040)]


def test_a_yearly_budget_moves_a_measure_forward_and_the_reason_says_so():
    upgrade.create_budget(net := spurs({2030: (1, 1), 2040: (5, 5)}), 120, year=2040)
    found = plan(net)
    assert dates(found) == [(OTHER, 2030), (TWO, 2040)]
    reason = found.selected.reason[OTHER]
    assert reason.startswith("Any later, constraint 0 (budget) for 2040 does not hold. Without it, line 1 is loaded")
    upgrade.create_budget(net, 149)
    assert plan(net).status == "infeasible"


def test_a_required_option_is_there_first_and_a_demanded_one_may_wait():
    upgrade.create_requires(net := spurs({2030: (5, 1), 2040: (5, 1)}), TWO, OTHER)
    assert dates(plan(net)) == [(TWO, 2030), (OTHER, 2030)]
    upgrade.create_constraint(net := spurs({2030: (5, 1), 2040: (5, 1)}), {OTHER: -1}, -1)
    assert dates(plan(net)) == [(TWO, 2030), (OTHER, 2040)]


@pytest.mark.parametrize(("earliest", "cheap"), [(2040, True), (2035, True), (2041, False)])
def test_an_option_waits_for_its_earliest_year(earliest, cheap):
    offer = upgrade.create_option(net := spurs(GROWING), "line", 1, 5, parallel=4, earliest_year=earliest)
    assert dates(plan(net))[1] == (offer if cheap else OTHER, 2040)


def test_a_replacement_spares_the_renewal_and_a_second_circuit_does_not():
    net = spurs({2030: (1, 1), 2040: (1, 5)})
    thick = upgrade.create_option(net, "line", 1, 70, std_type="NA2XS2Y 1x240 RM/25 12/20 kV")
    first, second = upgrade.create_renewals(net, "line", [0, 1], [10, 30], year=[2035, 2040])
    found = plan(net)
    assert (dates(found), found.cost) == ([(first, 2030), (thick, 2040)], approx(10 + 70 * TEN_YEARS))
    assert found.selected.reason[first] == "Any later, the deadline of 2035 for renewing line 0 does not hold."
    found.apply(built := copy.deepcopy(net))
    assert built.upgrade_option.renew_by.isna().all()
    net.upgrade_option.loc[thick, "cost"] = 81
    assert dates(plan(net)) == [(first, 2030), (OTHER, 2040), (second, 2040)]


def test_every_column_has_a_site_and_rounding_gives_a_roadmap():
    upgrade.create_renewals(net := spurs(FUTURES), "line", [0], 10, 2060)
    choices = StagedChoices(schedule := Study(net, staged(net, read_inputs(net), upgrade_again=True)).schedule)
    assert choices.by_site.getnnz(axis=0)[: schedule.size].all()
    rng = np.random.default_rng(0)
    for _ in range(40):
        rounded = choices.rounded(rng.random(len(choices)))
        for selected in (rounded, choices.toggled(rounded, rng.integers(schedule.size))):
            assert choices.compatible(selected)
            assert not len(schedule.constraints.broken(selected))


def test_roadmaps_that_agree_in_a_year_share_the_work_of_a_policy_of_ones_own():
    seen = []

    def operate(net):
        seen.append((*net.load.p_mw, *net.line.parallel))
        pp.runpp(net, numba=False)

    found = plan(spurs(GROWING), policy=operate)
    assert (dates(found), found.status) == ([(THREE, 2030), (OTHER, 2040)], "optimal")
    assert len(seen) < 2 * len(set(seen))


def test_futures_share_the_first_year():
    found = plan(spurs(FUTURES), futures={"slow": 0.75, "fast": 0.25})
    assert dates(found) == [(OTHER, 2030, None), (TWO, 2040, "slow"), (THREE, 2040, "fast")]
    assert found.cost == found.lower_bound == approx(50 + (75 + 75) * TEN_YEARS)
    assert str(found).startswith("Optimal: build 1 measure for 50 in 2030, whichever future comes.")
    hedged = plan(spurs(FUTURES | {2030: (5, 1)}))
    assert dates(hedged) == [(THREE, 2030, None), (OTHER, 2040, "slow"), (OTHER, 2040, "fast")]
    assert any("equally likely" in note for note in hedged.notes)


def test_a_scenario_without_a_year_or_a_future_counts_in_all():
    found = plan(spurs({None: (5, 1), 2030: (1, 1), 2040: (1, 5), (2040, "a"): (1, 1), (2040, "b"): (1, 1)}))
    assert dates(found) == [(TWO, 2030, None), (OTHER, 2040, "a"), (OTHER, 2040, "b")]


def test_a_new_customer_is_connected_when_it_first_draws_power():
    net = spurs({2030: (1, 0), 2040: (1, 1)})
    net.line.loc[1, "in_service"] = False
    connection = upgrade.create_option(net, "line", 1, 20, in_service=True)
    assert dates(plan(net)) == [(connection, 2040)]


def test_apply_builds_year_after_year_also_from_a_saved_plan(tmp_path):
    plan(net := spurs(GROWING), upgrade_again=True).save(tmp_path / "plan.json")
    found = upgrade.load_plan(tmp_path / "plan.json")
    for until, circuits in {2029: [1, 1], 2035: [2, 1], 2040: [2, 2], None: [3, 2]}.items():
        found.apply(net, until=until)
        assert net.line.parallel.tolist() == circuits
    assert loading(net, GROWING[2050]) < 100
    with pytest.raises(InputError, match="not the grid"):
        found.apply(net, until=2030)


def test_apply_asks_which_future_comes(tmp_path):
    (found := plan(net := spurs(FUTURES))).save(path := tmp_path / "plan.json")
    loaded = upgrade.load_plan(path)
    pd.testing.assert_frame_equal(loaded.selected, found.selected)
    assert (str(loaded), json.loads(path.read_text())["format_version"]) == (str(found), 2)
    with pytest.raises(InputError, match="Name one of 'slow', 'fast', or build only the first year with until=2030"):
        loaded.apply(net)
    loaded.apply(net, until=2030)
    loaded.apply(net, future="fast")
    assert net.line.parallel.tolist() == [3, 2]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (
            '"interest": 0.1,\n  "upgrade_again": false,\n  "stages"',
            '"interest": 0.2, "upgrade_again": false, "stages"',
        ),
        ('"probability": 1.0', '"probability": "1"'),
        ('"year": 2050', '"year": 2020'),
        ('"year": 2040,\n   "present_value"', '"year": 2041, "present_value"'),
    ],
)
def test_a_damaged_roadmap_is_refused(tmp_path, old, new):
    plan(spurs(GROWING)).save(path := tmp_path / "plan.json")
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match="missing or damaged"):
        upgrade.load_plan(path)


@pytest.mark.parametrize("loads", [{2030: (1, 1), 2040: (1, 1)}, {2030: (1, 1), (2040, "fast"): (20, 1)}])
def test_a_roadmap_without_measures_is_saved_too(tmp_path, loads):
    (found := plan(spurs(loads))).save(tmp_path / "plan.json")
    loaded = upgrade.load_plan(tmp_path / "plan.json")
    assert (str(loaded), list(loaded.selected)) == (str(found), list(found.selected))


def test_the_questions_keep_the_interest_and_the_futures():
    found = plan(net := spurs(GROWING), upgrade_again=True)
    without = upgrade.price_without(net, found, TWO).loc[TWO]
    assert without.cost == approx(300 + 50 * TEN_YEARS)
    (second,) = upgrade.next_best_plans(net, found)
    assert second.cost == approx(without.cost)
    with pytest.raises(UnsupportedError, match="several futures"):
        upgrade.next_best_plans(net := spurs(FUTURES), plan(net))


def test_plan_many_plans_again_when_a_year_changes(tmp_path):
    upgrade.create_budget(net := spurs({2030: (1, 1), 2040: (5, 5)}), 120, year=2030)

    def run():
        row = upgrade.plan_many({"a": net}, tmp_path, interest=0.1, progress=False).loc["a"]
        return row.cost, row.resumed

    assert [run(), run()] == [(approx(150 * TEN_YEARS), False), (approx(150 * TEN_YEARS), True)]
    net.upgrade_constraint["year"] = 2040
    assert run() == (approx(50 + 100 * TEN_YEARS), False)


def test_the_energy_that_may_be_curtailed_is_that_of_each_year():
    net = spurs()
    pp.create_sgen(net, 1, 1)
    upgrade.create_scenario(net, "long", 1000, year=2030, sgen=3)
    upgrade.create_scenario(net, "short", 1, year=2040, sgen=6)
    assert dates(plan(net, policy=upgrade.Curtailment(max_energy_share=0.03))) == [(TWO, 2040)]


def test_operation_is_discounted_like_investment():
    pp.create_poly_cost(net := spurs({2030: (1, 1), 2040: (5, 1)}), 0, "ext_grid", cp1_eur_per_mw=10)
    found = plan(net, policy="opf", objective="total", gap=1e-3)
    assert (dates(found), found.operating_cost) == ([(TWO, 2040)], approx(20 + 60 * TEN_YEARS, rel=2e-3))


def test_years_come_as_one_value_or_one_for_each_row_and_survive_files(tmp_path):
    net, frame = spurs(), pd.DataFrame({0: [1, 5]}, ["a", "b"])
    upgrade.create_scenarios(net, {("load", "p_mw"): frame}, year=pd.Series({"b": 2040, "a": 2030}), future=1)
    upgrade.create_scenarios(net, {("load", "p_mw"): frame.rename(columns={0: 1})}, year=2050)
    assert net.upgrade_scenario.year.tolist() == [2030, 2040, 2050, 2050]
    for again in (pp.from_json_string(pp.to_json(net)), net):
        assert dates(plan(again)) == [(TWO, 2040, "1"), (OTHER, 2050, "1")]


def test_years_come_from_a_column_of_a_file(tmp_path):
    (path := tmp_path / "peaks.csv").write_text("scenario,year,load 0 [MW]\npeak,2030,1\npeak,2040,5\n")
    upgrade.create_scenarios_from_file(net := spurs(), path)
    (path := tmp_path / "options.csv").write_text("et,element,cost,parallel,earliest_year\nline,0,1,4,2041\n")
    upgrade.create_options_from_file(net, path)
    assert dates(plan(net)) == [(TWO, 2040)]


def test_growth_multiplies_what_each_scenario_sets():
    net = spurs()
    net.load["type"] = ["home", "heat pump"]
    upgrade.create_scenario(net, "set", 2, load=0.5)
    upgrade.create_scenarios(net, {("load", "p_mw"): pd.DataFrame({1: [3.0]}, ["series"])})
    upgrade.create_scenario(net, "dated", year=2030, load=4)
    upgrade.create_contingencies(net, "line", allow_islanding=True)
    upgrade.grow_scenarios(net, {2030: {}, (2040, "fast"): {("load", "heat pump"): 3, "load": 8}})
    scenarios = net.upgrade_scenario[["name", "weight", "year"]].to_numpy().tolist()
    assert scenarios == [
        ["dated", 1, 2030],
        ["set", 2, 2030],
        ["series", 1, 2030],
        ["set", 2, 2040],
        ["series", 1, 2040],
    ]
    found = upgrade.check(net).violations
    found = found[found.contingency.isna() & (found.year == 2040)].sort_values("value")
    assert list(zip(found.scenario, found.element, strict=True)) == [("set", 0), ("series", 0), ("series", 1)]
    assert found.value.tolist() == approx(100 * np.array([4, 8, 9]) / (np.sqrt(3) * 20 * 0.1), rel=0.01)


def test_a_net_without_scenarios_grows_as_it_stands():
    upgrade.grow_scenarios(net := spurs(), pd.DataFrame({"load": [1, 5]}, [2030, 2040]))
    assert dates(plan(net)) == [(TWO, 2040), (OTHER, 2040)]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda net: upgrade.create_scenario(net, "x", year=2030.5), "argument year: must be a whole year"),
        (lambda net: upgrade.create_scenario(net, "x", year=True), "argument year: must be a whole year"),
        (lambda net: upgrade.create_budget(net, 1, year="soon"), "argument year: must be a whole year"),
        (lambda net: upgrade.create_options(net, "line", [0], 1, parallel=2, earliest_year=[1, 2]), "2 values for 1"),
        (lambda net: upgrade.create_renewals(net, "line", [7], 1, 2040), "row 7: there is no such element"),
        (lambda net: upgrade.create_renewals(net, "line", [0], 1, None), "argument year: is missing"),
        (lambda net: upgrade.grow_scenarios(net, {2030: {"loads": 2}}), "Did you mean 'load'"),
        (lambda net: upgrade.grow_scenarios(net, {2030: {("load", "PV"): 2}}), "no row is of the type 'PV'"),
        (lambda net: upgrade.grow_scenarios(net, {2030: {"load": -1}}), "-1 is no number of at least 0"),
        (lambda net: upgrade.grow_scenarios(net, {2030: {"load": 2}}), "have a year already"),
        (lambda net: plan(net, interest=5), "Write 0.05 for 5 %"),
        (lambda net: plan(net, futures={"slow": 0.5, "fast": 0.2}), "must add up to 1"),
        (lambda net: plan(net, futures={"slow": 0.5, "fats": 0.5}), "Did you mean 'fast'"),
    ],
)
def test_bad_input_is_named_and_leaves_the_net_as_it_was(call, message):
    before = pp.to_json(net := spurs(FUTURES))
    with pytest.raises(InputError, match=message):
        call(net)
    assert pp.to_json(net) == before


def test_a_year_that_no_scenario_has_is_not_passed_over():
    upgrade.create_budget(net := spurs(GROWING), 1, year=2035)
    with pytest.raises(InputError, match=r"row 0, column year: no scenario has this year. Use one of 2030, 2040"):
        plan(net)
    upgrade.create_renewals(net := spurs(), "line", [0], 1, 2040)
    with pytest.raises(InputError, match="row 3, column renew_by: names a year, but no scenario has one"):
        plan(net)
