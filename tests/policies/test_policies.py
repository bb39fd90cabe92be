"""Each policy against brute force, and the plugin mechanism."""

import copy
import subprocess
import sys
from pathlib import Path

import judge
import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest
from judge import assert_matches_brute_force
from nets import Problem, double_each_line, lv_feeder, random_meshed, random_radial
from pandapower import control
from pandapower.control.controller.DERController import QModelCosphiPQ, QModelQVCurve, QVCurve

from pandapower_upgrade import Curtailment, Free, InputError, SolverError, hookimpl
from pandapower_upgrade.policies import optimal
from pandapower_upgrade.policies.curtailment import _cap


@pytest.mark.seeds(4)
def test_curtailment_equals_brute_force(seed):
    problem, share = (random_meshed if seed % 3 == 2 else random_radial)(seed), 0.3
    problem.net.sgen.p_mw *= 1.3 if seed % 3 == 2 else 2

    def holds_if_cut(net):
        if judge.holds(net):
            return True
        net.sgen["scaling"] *= 1 - share
        return judge.holds(net)

    assert_matches_brute_force(problem, holds_if_cut, policy=Curtailment(max_power_share=share))


def test_curtailment_never_loses_more_energy_than_allowed(feeder):
    rng = np.random.default_rng(0)
    power, weights = 0.12 * rng.beta(0.7, 2, 500), rng.uniform(0, 2, 500)
    cap = _cap(power, weights, 0.05)
    assert weights @ (power - cap).clip(0) == pytest.approx(0.05 * weights @ power)

    feeder.load["scaling"] = 0.0
    pp.upgrade.create_scenarios(feeder, {("sgen", "p_mw"): pd.DataFrame({0: power})}, weights)
    feeder.sgen["p_mw"] = cap
    pp.runpp(feeder)
    found = pp.upgrade.check(feeder, Curtailment(max_energy_share=0.05)).violations
    assert found.value[found.kind == "max_vm_pu"].max() == pytest.approx(feeder.res_bus.vm_pu.max())
    assert pp.upgrade.plan(feeder, policy="curtailment").cost < pp.upgrade.plan(feeder).cost


def sunny_feeder(seed):
    rng, problem = np.random.default_rng(seed), Problem(net := lv_feeder())
    net.sgen.loc[0, ["p_mw", "sn_mva"]] = rng.uniform(0.07, 0.1), 0.1
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.92, 1.08
    for row in net.line.index:
        problem.offer(rng.uniform(1, 5), ("line", row, {"parallel": 2}))
    problem.profiles = {
        ("load", "scaling"): pd.DataFrame({row: [1.1, 0.2] for row in net.load.index}),
        ("sgen", "p_mw"): pd.DataFrame({0: [0, net.sgen.p_mw[0]]}),
    }
    return problem


def add_controllers(net, seed):
    if seed % 3 != 1:
        control.DiscreteTapControl(net, 0, 1.01, 1.04)
    if seed % 3 == 1:
        control.DERController(
            net, [0], q_model=QModelQVCurve(QVCurve([0.9, 1.0, 1.1], [0.4, 0, -0.4])), max_q_error=2e-3
        )
    if seed % 3 == 2:
        control.DERController(net, [0], q_model=QModelCosphiPQ(-0.95), damping_coef=1)


@pytest.mark.seeds(3)
def test_controllers_equal_brute_force(seed):
    def holds_under_fresh_controllers(net):
        add_controllers(net := copy.deepcopy(net), seed)
        return judge.holds(net, lambda net: pp.runpp(net, run_control=True))

    assert_matches_brute_force(
        sunny_feeder(seed), holds_under_fresh_controllers, lambda net: add_controllers(net, seed), policy="controllers"
    )


def dispatchable(seed):
    problem = Problem(net := pp.networks.case5())
    rng = np.random.default_rng(seed)
    net.sn_mva, net.line["max_i_ka"] = 100, rng.uniform(0.25, 0.6, len(net.line))
    net.ext_grid["controllable"] = True
    for row in rng.choice(net.line.index, 3, replace=False).tolist():
        problem.offer(rng.uniform(1, 5), ("line", row, {"parallel": 2}))
    return problem


def pandapowers_opf_succeeds(net):
    for start in ("pf", "flat"):
        try:
            pp.runopp(net, init=start)
        except pp.OPFNotConverged:
            continue
        return True
    return False


@pytest.mark.seeds(2)
def test_opf_is_no_dearer_than_brute_force_with_runopp_and_its_bound_no_higher(seed):
    problem = dispatchable(seed)
    plan = pp.upgrade.plan(problem.build(), policy="opf", gap=0)
    relaxed, expected = (
        pp.upgrade.plan(problem.build(), policy="none"),
        judge.cheapest(problem, pandapowers_opf_succeeds),
    )
    if expected is None:
        assert plan.status == "infeasible"
    else:
        assert plan.cost == pytest.approx(expected)
        assert relaxed.lower_bound <= plan.lower_bound <= plan.cost


def test_the_bound_does_not_pass_over_a_selection_that_only_the_local_solver_failed_on(feeder, monkeypatch):
    double_each_line(feeder)
    honest = pp.upgrade.plan(feeder, policy="opf")
    solve = optimal.solve_ac

    def fails_unless_two_lines_are_doubled(problem, *arguments, **settings):
        local = solve(problem, *arguments, **settings)
        gives_up = (problem.circuit.branches.circuits > 1).sum() < 2
        return local._replace(distance=local.distance._replace(feasible=False)) if gives_up else local

    monkeypatch.setattr(optimal, "solve_ac", fails_unless_two_lines_are_doubled)
    plan = pp.upgrade.plan(feeder, policy="opf")
    assert (honest.status, honest.cost) == ("optimal", 250)
    assert (plan.status, plan.cost, plan.lower_bound) == ("feasible", 400, 250)
    assert "could not rule one out" in plan.message


def raise_the_voltage(net):
    net.ext_grid["vm_pu"] = 1.015
    pp.runpp(net)


def test_a_policy_can_be_one_function_that_declares_nothing():
    problem = sunny_feeder(0)
    assert_matches_brute_force(problem, lambda net: judge.holds(net, raise_the_voltage), policy=raise_the_voltage)


class Modest:
    def __init__(self, *declared):
        self.declared = declared

    @hookimpl
    def upgrade_operate(self, net):
        raise_the_voltage(net)

    @hookimpl
    def upgrade_declare(self):
        return self.declared


def test_a_declaration_gives_cuts_and_is_enforced(feeder):
    double_each_line(feeder)
    plan = pp.upgrade.plan(feeder, policy=Modest(Free("ext_grid", "vm_pu", upper=1.015)))
    assert plan.cost == pp.upgrade.plan(feeder, policy=raise_the_voltage).cost == 200
    with pytest.raises(SolverError, match=r"'Modest' changed more than it declares: it left vm_pu of ext_grid 0"):
        pp.upgrade.plan(feeder, policy=Modest())


def test_a_heuristic_is_asked_and_its_plans_are_checked(feeder):
    class Hint:
        asked = []  # noqa: RUF012

        @hookimpl
        def upgrade_suggest(self, options, best):
            self.asked.append(best)
            return [[options.index[-1]], options.index]

    double_each_line(feeder)
    plan = pp.upgrade.plan(feeder, policy=["power_flow", Hint()])
    assert list(plan.history.cost.dropna())[:1] == [600]
    assert (plan.cost, Hint.asked[:2]) == (250, [None, [0, 1, 2]])


class Misspelt:
    @hookimpl
    def upgrade_operat(self, net): ...


class WrongArgument:
    @hookimpl
    def upgrade_operate(self, grid): ...


class Unmarked:
    def upgrade_operate(self, net): ...


def crashes(net):
    return net.no_such_table


def forgets_to_solve(net): ...


@pytest.mark.parametrize(
    ("policy", "error", "message"),
    [
        (Misspelt(), InputError, "'Misspelt' has the unknown hook upgrade_operat. Did you mean 'upgrade_operate'"),
        (WrongArgument, InputError, "(?s)'WrongArgument' is not valid.*grid"),
        (Unmarked(), InputError, "'Unmarked' has an unmarked upgrade_operate"),
        (["power_flow", "controllers"], InputError, "Keep one"),
        (crashes, SolverError, "'crashes' crashed in upgrade_operate: AttributeError"),
        (forgets_to_solve, SolverError, "'forgets_to_solve' left no AC results"),
    ],
)
def test_a_faulty_plugin_is_reported_by_name(feeder, policy, error, message):
    pp.runpp(feeder)
    with pytest.raises(error, match=message):
        pp.upgrade.check(feeder, policy)


def test_the_example_plugin_installs_and_is_found_by_name(tmp_path, monkeypatch):
    example = Path(__file__).parents[2] / "examples" / "seasonal_taps"
    offline = ["--no-deps", "--no-build-isolation", "--no-index", "--quiet"]
    subprocess.run([sys.executable, "-m", "pip", "install", *offline, "--target", tmp_path, example], check=True)
    monkeypatch.syspath_prepend(tmp_path)

    def set_taps(net):
        net.trafo["tap_pos"] = 1 if net.sgen.p_mw[0] else -1
        pp.runpp(net)

    assert_matches_brute_force(sunny_feeder(1), lambda net: judge.holds(net, set_taps), policy="seasonal_taps")
