"""Creating our tables, saving them, and what pandapower's tools do to them."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from nets import THICK, double_each_line, lv_feeder
from pandapower import toolbox

from pandapower_upgrade.errors import InputError, UnsupportedError


@pytest.fixture
def stocked(feeder):
    """A net with every one of our tables."""
    options = double_each_line(feeder)
    pp.upgrade.create_linked_option(feeder, [("line", 1, {"std_type": THICK}), ("line", 2, {"df": 1 / 3})], 390, "007")
    pp.upgrade.create_together(feeder, options)
    pp.upgrade.create_budget(feeder, 1e4)
    pp.upgrade.create_scenarios(feeder, {("load", "p_mw"): pd.DataFrame({2: [0.01, 0.03], 0: [0.02, 0.025]})})
    pp.upgrade.create_scenario(feeder, "sunny", load=0.1, sgen={"p_mw": {0: 0.05}}, trafo={"tap_pos": 1})
    return feeder


@pytest.mark.parametrize("kind", ["json", "pickle", "excel", "sqlite"])
def test_tables_survive_saving(stocked, kind, tmp_path):
    expected, violations = pp.upgrade.plan(stocked), pp.upgrade.check(stocked).violations
    path = str(tmp_path / f"net.{ {'pickle': 'p', 'excel': 'xlsx'}.get(kind, kind) }")
    getattr(pp, f"to_{kind}")(stocked, path)
    loaded = getattr(pp, f"from_{kind}")(path)
    plan = pp.upgrade.plan(loaded)
    assert (plan.cost, list(plan.selected.index)) == (expected.cost, list(expected.selected.index))
    assert list(plan.selected.index) == [0, 1, 2]
    pd.testing.assert_frame_equal(pp.upgrade.check(loaded).violations, violations)
    expected.apply(loaded)
    assert pp.upgrade.create_option(loaded, "line", 0, 5, parallel=4) == 4


def test_a_profile_wider_than_sqlite_allows_survives(feeder, tmp_path):
    pp.create_loads(feeder, [4] * 2100, 0)
    pp.upgrade.create_scenarios(feeder, {("load", "p_mw"): pd.DataFrame(4e-5, range(2), feeder.load.index)})
    pp.to_sqlite(feeder, path := str(tmp_path / "net.db"))
    pd.testing.assert_frame_equal(
        pp.upgrade.check(pp.from_sqlite(path)).violations, pp.upgrade.check(feeder).violations
    )


def test_options_and_profiles_follow_a_reindex(stocked):
    expected = pp.upgrade.check(stocked).violations
    toolbox.reindex_elements(stocked, "line", lookup={0: 2, 2: 0})
    toolbox.reindex_elements(stocked, "load", lookup={0: 2, 2: 0})
    assert list(pp.upgrade.list_options(stocked).element) == [2, 1, 0, 1]
    np.testing.assert_allclose(pp.upgrade.check(stocked).violations.value, expected.value)


def test_an_option_never_lands_on_the_line_that_takes_a_dropped_lines_index(stocked):
    toolbox.drop_lines(stocked, [2])
    assert pp.create_line(stocked, 3, 4, 0.1, THICK) == 2
    with pytest.raises(InputError, match=r"upgrade_option, row 2: .*created as line 2, is no longer in net\.line"):
        pp.upgrade.plan(stocked)


def test_a_profile_of_a_dropped_load_is_refused(stocked):
    stocked.load = stocked.load.drop(2)
    with pytest.raises(InputError, match=r"p_mw of the load .* no longer in net\.load"):
        pp.upgrade.check(stocked)


def test_merged_nets_keep_their_options_apart(stocked):
    other = lv_feeder()
    pp.upgrade.create_option(other, "line", 0, 7, parallel=3)
    merged = toolbox.merge_nets(other, stocked, validate=False)
    assert sorted(pp.upgrade.list_options(merged).element) == [0, 3, 4, 4, 5]
    assert pp.upgrade.plan(merged).cost == 7 + pp.upgrade.plan(stocked).cost
    with pytest.raises(InputError, match="merging a net with its copy"):
        pp.upgrade.plan(toolbox.merge_nets(stocked, copy.deepcopy(stocked), validate=False))


def test_dropping_our_rows_drops_the_option_or_scenario(stocked):
    stocked.upgrade_scenario = stocked.upgrade_scenario.drop([0, 2]).reset_index(drop=True)
    stocked.upgrade_option = stocked.upgrade_option.drop(3)
    assert set(pp.upgrade.check(stocked).violations.scenario) == {"1"}
    assert len(pp.upgrade.list_options(stocked)) == 3


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        (lambda net: None, [0]),
        (lambda net: pp.upgrade.create_requires(net, 0, 2), [0, 2]),
        (lambda net: pp.upgrade.create_together(net, [1, 0, 2]), [0, 1, 2]),
        (lambda net: [pp.upgrade.create_requires(net, 0, 2), pp.upgrade.create_excludes(net, [0, 2])], None),
        (lambda net: pp.upgrade.create_constraint(net, {1: -1}, -1), [0, 1]),
        (lambda net: pp.upgrade.create_budget(net, 249), None),
    ],
)
def test_constraints(feeder, rule, expected):
    double_each_line(feeder)
    rule(feeder)
    plan = pp.upgrade.plan(feeder)
    assert (list(plan.selected.index) if plan.status == "optimal" else None) == expected
    assert ("constraint" in str(plan)) == (expected != [0])


def test_a_swapped_transformer_keeps_its_phase_shift_and_ratio_and_its_tap_stays_dormant(feeder):
    feeder.trafo.loc[0, ["shift_degree", "tap_changer_type", "tap_step_percent", "tap_pos"]] = 0.0, None, 1.25, -2
    feeder.trafo["sn_mva"], feeder.line["parallel"] = 0.05, 3
    pp.upgrade.create_option(feeder, "trafo", 0, 1, std_type="0.63 MVA 20/0.4 kV")
    pp.upgrade.plan(feeder).apply(feeder)
    assert list(feeder.trafo.loc[0, ["sn_mva", "shift_degree", "tap_changer_type", "tap_pos"]]) == [0.63, 0, None, -1]


def test_a_catalogue_prices_what_fits(feeder):
    catalogue = pd.DataFrame(
        [
            {"et": "line", "std_type": THICK, "cost": 100, "cost_per_km": 1000},
            {"et": "line", "std_type": "NA2XS2Y 1x240 RM/25 12/20 kV", "cost": 1},
            {"et": "line", "add_parallel": 1, "min_kv": 1, "cost": 1},
            {"et": "trafo", "std_type": "0.63 MVA 20/0.4 kV", "add_parallel": 1, "cost_per_mva": 1000},
            {"et": "trafo", "std_type": "0.63 MVA 10/0.4 kV", "cost": 1},
        ]
    )
    pp.upgrade.create_options_from_catalogue(feeder, catalogue)
    options = pp.upgrade.list_options(feeder)
    assert list(options.cost) == [350, 300, 250, 630]
    assert options.changes[3] == "std_type=0.63 MVA 20/0.4 kV, parallel=2"


def profile(**columns):
    return pd.DataFrame({int(name[1:]): values for name, values in columns.items()})


@pytest.mark.parametrize(
    ("call", "expected"),
    [
        (
            lambda u, n: u.create_option(n, "line", 9, -1, paralel=2),
            ["row 9", "column cost", "Did you mean 'parallel'"],
        ),
        (lambda u, n: u.create_option(n, "cable", 0, 1, parallel=2), ["net.cable"]),
        (lambda u, n: u.create_option(n, "line", 0, None, std_type="NAYY"), ["column cost", "'NAYY' is not in"]),
        (lambda u, n: u.create_option(n, "line", 0, 1), ["changes nothing"]),
        (lambda u, n: u.create_option(n, "line", 0, 1, parallel=0.5), ["whole number"]),
        (lambda u, n: u.create_option(n, "line", 0, 1, to_bus=0), ["differ in vn_kv"]),
        (lambda u, n: u.create_options(n, "line", [0, 1], [1, 2, 3], parallel=[2]), ["3 values for 2", "1 values for"]),
        (lambda u, n: u.create_constraint(n, {5: np.nan}, np.inf), ["no such option", "coefficients", "upper"]),
        (lambda u, n: u.create_scenario(n, "x", loads=1, sgen={"p_mw": {4: 1}}), ["net.loads", "4: no such element"]),
        (
            lambda u, n: u.create_scenarios(
                n, {("load", "p_mw"): profile(e0=[1, np.nan]), ("load", "q_mvar"): profile(e7=[1])}, weights=[1, -1]
            ),
            ["row 1, column p_mw: must be a finite number for element 0", "other rows", "7: no such", "weights"],
        ),
        (lambda u, n: u.create_scenarios(n, {("load", "p_mw"): profile(e0=["1,5"])}), ["finite number"]),
        (
            lambda u, n: u.create_options_from_catalogue(n, pd.DataFrame({"et": ["line"], "price": [1]})),
            ["column price", "no price", "nothing changes"],
        ),
        (lambda u, n: u.plan(n, gap=-1, time_limit_s=0), ["gap", "time_limit_s"]),
        (lambda u, n: u.plan(n, policy="magic"), ["power_flow"]),
    ],
)
def test_bad_input_lists_every_finding_and_changes_nothing(feeder, call, expected):
    with pytest.raises(InputError) as error:
        call(pp.upgrade, feeder)
    assert len(error.value.findings) == len(expected)
    assert all(text in str(error.value) for text in expected)
    assert set(feeder) == set(lv_feeder())
    assert toolbox.nets_equal(feeder, lv_feeder())


def test_a_broken_net_gets_one_error(stocked):
    stocked.bus["min_vm_pu"], stocked.bus["max_vm_pu"] = 0.9, [1.1, 1.1, 0.8, 1.1, 1.1]
    stocked.ext_grid["in_service"] = False
    stocked.load.loc[1, "q_mvar"] = np.nan
    stocked.upgrade_option.loc[1, "cost"] = np.nan
    with pytest.raises(InputError) as error:
        pp.upgrade.plan(stocked)
    assert {(finding.table, finding.rows, finding.column) for finding in error.value.findings} == {
        ("net.bus", (2,), "min_vm_pu"),
        ("net.ext_grid", (), "in_service"),
        ("net.load", (1,), "q_mvar"),
        ("net.upgrade_option", (1,), "cost"),
    }


def test_a_newer_format_is_refused(stocked):
    stocked.upgrade_format["version"] = 3
    pp.upgrade.create_scenario(stocked, "writing does not hide it")
    with pytest.raises(InputError, match="newer"):
        pp.upgrade.check(stocked)


def test_what_is_not_modelled_is_refused_by_name(feeder):
    pp.create_tcsc(feeder, 1, 2, 1, -10, 0, 150, index=5)
    with pytest.raises(UnsupportedError, match=r"net\.tcsc, row 5"):
        pp.upgrade.check(feeder)
