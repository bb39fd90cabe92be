"""Statuses, reasons, stopping, printing and applying."""

import copy
import os
import signal

import judge
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from nets import double_each_line
from pandapower.toolbox import nets_equal

from pandapower_upgrade.cli.demo import demo_net
from pandapower_upgrade.decomposition import progress
from pandapower_upgrade.goals.investment import Investment


def test_a_bare_net_is_planned_with_named_defaults_and_left_unchanged(feeder):
    before = copy.deepcopy(feeder)
    plan = pp.upgrade.plan(feeder)
    assert plan.status == "optimal"
    for default in ("0.9 to 1.1 p.u.", "100 %", "net as it stands", "built-in catalogue", "assumptions"):
        assert default in str(plan)
    assert list(feeder.pop("res_upgrade_option").query("selected").index) == list(plan.selected.index)
    assert nets_equal(before, feeder)
    plan.apply(feeder)
    assert judge.holds(feeder)


def test_a_sound_net_needs_nothing(feeder):
    feeder.load.p_mw /= 2
    plan = pp.upgrade.plan(feeder)
    assert (plan.status, plan.cost, plan.lower_bound, plan.gap, len(plan.selected)) == ("optimal", 0, 0, 0, 0)


def test_check_lists_what_runpp_finds(feeder):
    pp.upgrade.create_scenario(feeder, "night", load=0.2)
    pp.upgrade.create_scenario(feeder, "peak", load=1.3)
    found = pp.upgrade.check(feeder)
    feeder.load["scaling"] = 1.3
    pp.runpp(feeder)
    low, hot = feeder.res_bus.vm_pu.loc[lambda v: v < 0.9], feeder.res_line.loading_percent.loc[lambda v: v > 100]
    assert not found.ok
    assert set(found.violations.scenario) == {"peak"}
    assert list(found.violations.element) == [*low.index, *hot.index]
    assert list(found.violations.limit) == [0.9] * len(low) + [100] * len(hot)
    np.testing.assert_allclose(found.violations.value, [*low, *hot], rtol=1e-7)
    assert "1 of 2 scenarios" in str(found)


def test_each_reason_gives_the_value_that_runpp_finds_without_the_measure(feeder):
    feeder.bus["min_vm_pu"] = 0.925
    double_each_line(feeder)
    plan = pp.upgrade.plan(feeder)
    assert len(plan.selected) == 2
    for option, measure in plan.selected.iterrows():
        net = copy.deepcopy(feeder)
        net.line.loc[plan.selected.element.drop(option), "parallel"] = 2
        pp.runpp(net)
        assert f"bus 4 falls to {net.res_bus.vm_pu[4]:.4f} p.u. (limit 0.925)" in measure.reason


def test_infeasible_names_the_scenario_and_the_limit(feeder):
    double_each_line(feeder)
    pp.upgrade.create_scenario(feeder, "mild", load=0.5)
    pp.upgrade.create_scenario(feeder, "cold snap", load=2)
    plan = pp.upgrade.plan(feeder)
    assert (plan.status, plan.cost, plan.lower_bound, len(plan.selected)) == ("infeasible", None, np.inf, 0)
    assert set(plan.violations.scenario) == {"cold snap"}
    feeder.line["parallel"], feeder.load["scaling"] = 2, 2
    pp.runpp(feeder)
    assert f"bus 4 falls to {feeder.res_bus.vm_pu[4]:.4f} p.u. (limit 0.9) in scenario 'cold snap'" in plan.message
    with pytest.raises(pp.upgrade.InputError, match="infeasible"):
        plan.apply(feeder)


def test_unknown_when_the_time_is_up_at_once(feeder):
    plan = pp.upgrade.plan(feeder, time_limit_s=1e-9)
    assert (plan.status, plan.cost, plan.lower_bound) == ("unknown", None, 0)
    assert len(plan.violations)
    assert "time limit" in str(plan)


def test_ctrl_c_returns_the_best_plan_so_far_and_progress_shows(monkeypatch, capsys):
    net, test = demo_net(), Investment.test

    def interrupt_at_first_plan(self, selected):
        if works := test(self, selected):
            os.kill(os.getpid(), signal.SIGINT)
        return works

    optimum = pp.upgrade.plan(net, progress=False).cost
    monkeypatch.setattr(Investment, "test", interrupt_at_first_plan)
    monkeypatch.setattr(progress, "QUIET_S", 0)
    plan = pp.upgrade.plan(net, gap=0)
    assert plan.status == "feasible"
    assert plan.lower_bound < optimum <= plan.cost * 1.001
    assert "interrupted" in plan.message
    assert f"{plan.cost:,.2f}" in capsys.readouterr().err
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_long_series_is_planned_on_few_scenarios_and_holds_in_all(feeder):
    rng = np.random.default_rng(0)
    loads = pd.DataFrame(rng.uniform(0, 0.03, (3000, 3)), columns=feeder.load.index)
    pp.upgrade.create_scenarios(feeder, {("load", "p_mw"): loads})
    plan, again = pp.upgrade.plan(feeder), pp.upgrade.plan(feeder)
    assert plan.selected.equals(again.selected)
    assert plan.history.lower_bound.is_monotonic_increasing
    plan.apply(feeder)
    assert pp.upgrade.check(feeder).ok
    for _, row in loads.loc[(loads @ [1, 2, 3]).nlargest(5).index].iterrows():
        feeder.load["p_mw"] = row
        assert judge.holds(feeder)


def test_a_plan_is_applied_once_and_to_its_own_net_only(feeder):
    plan, other = pp.upgrade.plan(feeder), copy.deepcopy(feeder)
    other.line.loc[2, "length_km"] = 1
    with pytest.raises(pp.upgrade.InputError, match="not the grid"):
        plan.apply(other)
    plan.apply(feeder)
    with pytest.raises(pp.upgrade.InputError, match="already"):
        plan.apply(feeder)


def test_names_stay_text_in_a_notebook(feeder):
    pp.upgrade.create_option(feeder, "line", 0, 1, name="<script>x</script>", parallel=3)
    html = pp.upgrade.plan(feeder)._repr_html_()
    assert "&lt;script&gt;" in html
    assert "<script>" not in html
