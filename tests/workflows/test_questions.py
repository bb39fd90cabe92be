"""The questions that follow a plan, against brute force with runpp."""

import copy
from itertools import product

import numpy as np
import pandapower as pp
import pytest
from nets import lv_feeder
from pandapower.toolbox import nets_equal

OFFERS = [(0, 2, 100), (0, 3, 170), (1, 2, 65), (1, 3, 121), (2, 2, 32)]  # line, circuits, cost
LOWEST = 0.915


@pytest.fixture(scope="module")
def working():
    """Every selection that works, with its cost, the cheapest first."""
    net, found = lv_feeder(), []
    for choice in product([None, 0, 1], [None, 2, 3], [None, 4]):
        options = {option for option in choice if option is not None}
        net.line["parallel"] = [1 if option is None else OFFERS[option][1] for option in choice]
        pp.runpp(net, numba=False)
        if net.res_bus.vm_pu.min() >= LOWEST:
            found.append((sum(OFFERS[option][2] for option in options), options))
    return sorted(found, key=lambda pair: pair[0])


@pytest.fixture
def net(feeder):
    feeder.bus["min_vm_pu"] = LOWEST
    for line, circuits, cost in OFFERS:
        pp.upgrade.create_option(feeder, "line", line, cost, parallel=circuits)
    return feeder


def test_the_next_best_plans_are_the_minimal_ones_in_order(net, working):
    minimal = [(cost, options) for cost, options in working if not any(other < options for _, other in working)]
    plan = pp.upgrade.plan(net, gap=0)
    before = copy.deepcopy(net)
    others = pp.upgrade.next_best_plans(net, plan, count=20)
    assert len(minimal) > 2
    assert [(found.cost, set(found.selected.index)) for found in [plan, *others]] == minimal
    assert nets_equal(before, net)
    assert "No plan costs less" not in str(others[0])
    others[0].apply(net)
    assert pp.upgrade.check(net).ok


@pytest.mark.parametrize("whole_element", [False, True])
def test_the_price_of_doing_without_each_measure(net, working, whole_element):
    plan = pp.upgrade.plan(net, gap=0)
    prices = pp.upgrade.price_without(net, plan, whole_element=whole_element)
    assert list(prices.index) == list(plan.selected.index)
    for option, row in prices.iterrows():
        banned = {
            k for k, offer in enumerate(OFFERS) if k == option or (whole_element and offer[0] == OFFERS[option][0])
        }
        extra = min((cost for cost, options in working if not options & banned), default=np.inf) - plan.cost
        assert row.extra_at_least == pytest.approx(extra)
        assert row.extra_cost == extra if np.isfinite(extra) else row.status == "infeasible"


def test_questions_on_a_bare_net_use_the_same_catalogue(feeder):
    plan = pp.upgrade.plan(feeder)
    (row,) = pp.upgrade.price_without(feeder, plan, plan.selected.index[0]).itertuples()
    assert row.extra_cost > 0
    assert row.Index not in row.plan.selected.index
    assert "upgrade_option" not in feeder
    with pytest.raises(pp.upgrade.InputError, match="no such option"):
        pp.upgrade.price_without(feeder, plan, 999)


def test_a_misspelt_setting_is_refused_even_if_nothing_is_planned(net):
    net.bus["min_vm_pu"] = 0.8
    plan = pp.upgrade.plan(net)
    for question, given in (("next_best_plans", [plan]), ("price_without", [plan]), ("curtailment_tradeoff", [])):
        with pytest.raises(pp.upgrade.InputError, match="Did you mean 'time_limit_s'"):
            getattr(pp.upgrade, question)(net, *given, time_limit=5)


def power_flow(net):
    pp.runpp(net, numba=False)


@pytest.mark.parametrize("policy", [power_flow, pp.upgrade.Curtailment(sgens=[])])
def test_a_policy_is_never_taken_for_a_built_in_one(net, policy):
    net.bus["min_vm_pu"] = 0.8
    with pytest.raises(pp.upgrade.InputError, match="Pass it again"):
        pp.upgrade.next_best_plans(net, pp.upgrade.plan(net, policy=policy))


def test_the_tradeoff_equals_planning_with_smaller_generators(feeder):
    feeder.load["p_mw"], feeder.sgen["p_mw"] = 0, 0.06
    for line, circuits, cost in OFFERS:
        pp.upgrade.create_option(feeder, "line", line, cost, parallel=circuits)
    table = pp.upgrade.curtailment_tradeoff(feeder, [0.6, 0, 0.1], gap=0)
    assert list(table.index) == [0, 0.1, 0.6]
    assert table.cost[0] > table.cost[0.1] > table.cost[0.6] == 0
    for share, cost in table.cost.items():
        feeder.sgen["scaling"] = 1 - share
        assert pp.upgrade.plan(feeder, gap=0).cost == cost
    curve = pp.upgrade.plot_tradeoff(table).axes[0].lines[0]
    assert curve.get_xydata().tolist() == [[100 * share, cost] for share, cost in table.cost.items()]


def test_a_partial_plan_is_marked_everywhere_and_can_be_applied(net, working, tmp_path):
    pp.upgrade.create_budget(net, working[0][0] - 1)
    pp.upgrade.plan(net, partial=True).save(tmp_path / "plan.json")
    plan = pp.upgrade.load_plan(tmp_path / "plan.json")
    assert (plan.partial, plan.status, plan.cost) == (True, "infeasible", None)
    assert 0 < plan.selected.cost.sum() < working[0][0]
    assert str(plan).startswith("Partial")
    pp.upgrade.write_report(net, plan, tmp_path / "report.html")
    pp.upgrade.write_measures(net, plan, tmp_path / "measures.csv")
    assert "<h1>Partial plan" in (tmp_path / "report.html").read_text("utf-8")
    assert '"partial"' in (tmp_path / "measures.csv").read_text("utf-8")
    plan.apply(net)
    pp.runpp(net, numba=False)
    assert net.res_bus.vm_pu.min() == pytest.approx(plan.violations.value.min())
