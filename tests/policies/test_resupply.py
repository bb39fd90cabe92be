"""Outages after which the operator switches, against pandapower and against brute force."""

import copy

import brute_force
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from brute import features
from brute.compare import FAULTS
from brute.features import resupply as judge
from nets import empty_net
from pandapower import control

import pandapower_upgrade as upgrade
from pandapower_upgrade import InputError, UnsupportedError
from pandapower_upgrade.cli import main
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.policies.plugins import Plugins
from pandapower_upgrade.policies.policy import Policy
from pandapower_upgrade.tables.inputs import read_inputs

THIN, THICK = "NA2XS2Y 1x95 RM/25 12/20 kV", "NA2XS2Y 1x240 RM/25 12/20 kV"


def ring():
    """Lines 0 and 1, and 2 and 3, are two feeders. Line 4 is their tie, and line 5 a stub."""
    net = empty_net()
    buses = pp.create_buses(net, 6, 20, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0, 1.02)
    pp.create_lines(net, [0, 1, 0, 3, 2, 4], [1, 2, 3, 4, 4, 5], 2, THIN)
    pp.create_switch(net, 4, 4, "l", closed=False, index=7)
    pp.create_loads(net, buses[1:], [2.5, 2.5, 2, 2, 0.4])
    upgrade.create_scenario(net, "peak", load=1)
    upgrade.create_scenario(net, "summer", load=0.3)
    return net


def substations():
    """Two busbars with a transformer each and an open coupler, a three-winding transformer, and a dead cable."""
    net = empty_net()
    pp.create_buses(net, 10, [110, 110, 20, 20, 20, 20, 20, 10, 20, 20])
    pp.create_ext_grid(net, 0), pp.create_ext_grid(net, 1, 1.01)
    for hv, lv in ((0, 2), (1, 3)):
        pp.create_transformer(net, hv, lv, "25 MVA 110/20 kV", tap_changer_type="Ratio")
    pp.create_transformer3w(net, 0, 6, 7, "63/25/38 MVA 110/20/10 kV")
    pp.create_lines(net, [2, 3, 4, 5, 4, 8, 9], [4, 5, 5, 6, 8, 6, 5], 3, THIN)
    switches = [(2, 3, "b"), (5, 2, "l"), (6, 3, "l"), (4, 4, "l"), (6, 5, "l")]
    pp.create_switches(net, *map(list, zip(*switches, strict=True)), closed=False)
    pp.create_switches(net, [2, 4, 3, 6], [0, 0, 1, 0], ["l", "l", "t", "t3"])
    pp.create_loads(net, [2, 4, 5, 6, 7, 9], [3, 2, 2.5, 1, 4, 0.5], 0.4)
    upgrade.create_contingencies(net, ["line", "trafo", "trafo3w", "ext_grid"], resupply=2)
    return net


def policy_of(net, name="power_flow"):
    return Policy(Plugins(name), Study(net, read_inputs(net)))


def operations(net, name):
    study = policy_of(net).study
    case = next(case for case in study.cases if getattr(study.contingency_of(case), "name", "") == name)
    return {(tuple(sorted(one.close)), one.open) for one in study.resupply.switchings(case, study.nothing)}


@pytest.mark.seeds(12)
def test_the_switchings_are_those_of_brute_force(seed):
    problem = features.draw(seed, ["resupply"])
    study = policy_of(problem.to_net()).study
    for chosen in (problem.pick(problem.selections()) for _ in range(3)):
        selected, tables = np.isin(np.arange(len(problem.options)), chosen), problem.built(chosen)
        for case in np.flatnonzero(study.resupply.cases):
            outage, before = study.contingency_of(case), [switch["closed"] for switch in tables["switch"]]
            found = judge.switchings(tables, (outage.et, outage.row), problem.most)
            moved = [[row for row, s in enumerate(one["switch"]) if s["closed"] != before[row]] for one in found]
            ours = [sorted(one.close + one.open) for one in study.resupply.switchings(case, selected)]
            assert sorted(ours) == sorted(moved)


def test_switchings_pass_through_a_dead_cable_and_a_coupler():
    net = substations()
    assert operations(net, "line 0") == {((1,), ()), ((3, 4), ())}
    assert operations(net, "trafo3w 0") == {((2,), ()), ((3, 4), ())}
    shared = {(close, (opened,)) for close in [(0, 1)] for opened in (5, 6)}
    assert operations(net, "trafo 0") == {((0,), ()), ((1,), ()), ((3, 4), ())} | shared
    net.switch["operable"] = [False, None, *[True] * 7]
    assert operations(net, "trafo 0") == {((1,), ()), ((3, 4), ())}


@pytest.mark.parametrize("kind", ["plain", "neglected", "controllers"])
def test_each_switched_power_flow_is_pandapowers(kind):
    net = substations()
    net.line.loc[1, "parallel"] = 2
    net.user_pf_options["neglect_open_switch_branches"] = kind == "neglected"
    if kind == "controllers":
        control.DiscreteTapControl(net, 1, 1.02, 1.04)
    operator = policy_of(net, kind if kind == "controllers" else "power_flow").operator
    study = operator.study
    cases = np.flatnonzero(study.resupply.cases)
    trials = [(case, one) for case in cases for one in study.resupply.switchings(case, study.nothing)]
    trials = trials[:: 1 if kind == "plain" else 4]
    cases, switchings = np.array([case for case, _ in trials]), [one for _, one in trials]
    ours, theirs = (run(study.nothing, cases, switchings)[0] for run in (operator._on_arrays, operator._on_nets))
    assert ours.solved.all() and theirs.solved.all()
    np.testing.assert_allclose(np.nan_to_num(ours.values), np.nan_to_num(theirs.values), atol=1e-6)


def test_the_table_of_outages_is_what_pandapower_finds():
    net = ring()
    upgrade.create_contingencies(net, ["line", "trafo"], resupply=1, scenarios="peak")
    found = upgrade.check(net)
    table = found.outages.set_index("contingency")
    assert table.holds.tolist() == [False, True, False, True, True, True]
    assert table.close.tolist() == ["switch 7"] * 4 + ["", ""]
    assert table.dark_mw.tolist() == pytest.approx([0, 0, 0, 0, 0, 0.4])
    assert table.resupplied_mw.tolist() == pytest.approx([5, 2.5, 4.4, 2.4, 0, 0])
    assert set(found.violations.scenario) == {"peak"} and "line 5 (0.4 MW)" in repr(found)
    net.line.loc[0, "in_service"], net.switch.loc[7, "closed"] = False, True
    pp.runpp(net, numba=False)
    assert table.loc["line 0", ["loading_percent", "min_vm_pu"]].tolist() == pytest.approx(
        [net.res_line.loading_percent.max(), net.res_bus.vm_pu.min()]
    )
    assert table.most_loaded["line 0"] == "line 2"


def test_a_users_policy_and_curtailment_run_after_the_switching():
    net = ring()
    upgrade.create_contingencies(net, "line", [0], resupply=1, scenarios=["peak"])

    def shed_if_switched(net):
        net.load["scaling"] *= 0.5 if net.switch.closed[7] else 1
        pp.runpp(net, numba=False)

    assert not upgrade.check(net).ok and upgrade.check(net, shed_if_switched).ok
    net.load["p_mw"] = 0
    pp.create_sgens(net, [2, 4], 5)
    assert not upgrade.check(net).ok and upgrade.check(net, upgrade.Curtailment(max_power_share=0.2)).ok


@pytest.mark.parametrize("method", ["auto", "benders", "central"])
def test_a_stub_gets_its_tie_only_if_asked(method):
    net = ring()
    net.load["p_mw"] /= 2
    tie = pp.create_line(net, 5, 2, 1, THIN, in_service=False)
    pp.create_switch(net, 5, tie, "l", closed=False)
    upgrade.create_option(net, "line", tie, 10, in_service=True)
    upgrade.create_option(net, "line", 5, 20, parallel=2)
    upgrade.create_contingencies(net, resupply=1)
    assert upgrade.plan(net, method=method, progress=False).cost == 0
    net.upgrade_contingency["allow_islanding"] = False
    plan = upgrade.plan(net, method=method, progress=False)
    assert (plan.status, plan.cost) == ("optimal", 10)
    assert "bus 5 is not supplied in scenario 'peak' with line 5 out" in plan.selected.reason.iloc[0]
    net.line.loc[5, "parallel"], net.upgrade_option = 1, net.upgrade_option.iloc[:1]
    net.switch["operable"], net.upgrade_edit = net.switch.index == 7, net.upgrade_edit.iloc[:1]
    assert upgrade.plan(net, method=method, progress=False).status == "infeasible"


def test_a_plan_cannot_save_by_giving_up_a_tie():
    net = ring()
    upgrade.create_option(net, "line", 4, 1, in_service=False)
    upgrade.create_options(net, "line", [0, 2], 100, std_type=THICK)
    upgrade.create_contingencies(net, resupply=1)
    assert upgrade.plan(net, progress=False).cost == 200


def test_a_switching_that_diverges_proves_nothing():
    net = ring()
    pp.create_switch(net, 2, 0, "b", closed=False)
    net.line.loc[1, "max_i_ka"] = 0.05
    net.load.loc[1, "p_mw"] = 0.1
    upgrade.create_option(net, "line", 1, 5, max_i_ka=0.3)
    upgrade.create_contingencies(net, "line", [0], resupply=1)

    def gives_up(net):
        if net.switch.closed[7] and net.line.max_i_ka[1] < 0.1:
            raise pp.LoadflowNotConverged
        pp.runpp(net, numba=False)

    plan = upgrade.plan(net, policy=gives_up, progress=False)
    assert (plan.status, plan.cost, plan.lower_bound) == ("feasible", 5, 0)


def test_plans_match_brute_force():
    counts = brute_force.run([4, 7, 25], ["resupply"], [])
    assert counts["reached radial cuts"] and counts["reached conic cuts"]
    assert not any(counts[kind] for kind in (*FAULTS, "open", "refused"))


def test_each_year_secures_its_own_peak():
    net = ring()
    upgrade.create_scenario(net, "2030 peak", load=0.8, year=2030)
    upgrade.create_scenario(net, "2040 peak", load=1, year=2040)
    net.upgrade_scenario = net.upgrade_scenario.iloc[2:]
    upgrade.create_options(net, "line", [0, 2], 100, std_type=THICK)
    upgrade.create_contingencies(net, resupply=1)
    plan = upgrade.plan(net, progress=False)
    assert plan.status == "optimal" and plan.selected.year.tolist() == [2040, 2040]


def test_what_cannot_switch_refuses_by_name():
    net = ring()
    upgrade.create_contingencies(net, resupply=1)
    for call in (
        lambda: upgrade.check(net, "opf"),
        lambda: upgrade.check(net, upgrade.Curtailment(by="opf")),
        lambda: upgrade.open_points(net),
    ):
        with pytest.raises(UnsupportedError, match="switching after an outage"):
            call()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"resupply": 1.5}, "resupply.*whole number"),
        ({"resupply": "one"}, "resupply.*whole number"),
        ({"scenarios": ["peek"]}, "no scenario is named 'peek'.*'peak'"),
        ({"scenarios": []}, "is empty"),
        ({"et": ["line", "trafo"], "elements": [0]}, "several tables"),
        ({"allow_islanding": True, "allow_stubs": False}, "contradicts"),
    ],
)
def test_bad_arguments_leave_the_net_as_it_was(arguments, words):
    with pytest.raises(InputError, match=words):
        upgrade.create_contingencies(net := ring(), **arguments)
    assert "upgrade_contingency" not in net


def test_stored_outages_keep_their_meaning(tmp_path):
    net = ring()
    upgrade.create_contingencies(net, "line", [1])
    net.upgrade_contingency = net.upgrade_contingency.drop(columns=["resupply", "scenarios"])  # as format 1 has it
    old = upgrade.check(net).violations
    assert set(old.kind) == {"supply"} and set(old.scenario) == {"peak", "summer"}
    upgrade.create_contingencies(net, "line", [0], resupply=1, scenarios=["summer"])
    pp.to_excel(net, tmp_path / "net.xlsx")
    assert upgrade.check(pp.from_excel(tmp_path / "net.xlsx")).outages.holds.tolist() == [False, True]
    renamed = copy.deepcopy(net)
    renamed.upgrade_scenario["name"] = ["peak", "July"]
    with pytest.raises(InputError, match=r"upgrade_contingency.*scenarios.*'summer'"):
        upgrade.check(renamed)


def test_the_command_line_plans_a_ring_and_writes_its_outages(tmp_path):
    net = ring()
    upgrade.create_options(net, "line", [0, 1, 2], 100, std_type=THICK)
    pp.to_json(net, tmp_path / "ring.json")
    flags = [str(tmp_path / "ring.json"), "--resupply", "1", "--outage-scenarios", "peak", "-o", str(tmp_path)]
    assert main(["plan", *flags, "--no-progress"]) == 0
    plan = upgrade.load_plan(tmp_path / "ring-plan.json")
    assert plan.cost == 200 and plan.outages.close.tolist() == ["switch 7"] * 4 + ["", ""]
    sheet = pd.read_excel(tmp_path / "ring-measures.xlsx", "outages")
    assert sheet.loading_percent.tolist() == pytest.approx(plan.outages.loading_percent.tolist())
    assert "close switch 7" in (tmp_path / "ring-report.html").read_text("utf-8")
