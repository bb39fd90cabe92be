"""The compiled controllers against pandapower's loop, and what the planner is told about them."""

import copy
from concurrent.futures import ThreadPoolExecutor

import controller_agreement
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from brute import features
from pandapower import control, timeseries
from pandapower.control.controller.DERController import QModels

import pandapower_upgrade as upgrade
from pandapower_upgrade.cli import main
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.operation.controlled_flow import flows_of
from pandapower_upgrade.tables.inputs import read_inputs

CABLE = "NA2XS2Y 1x95 RM/25 12/20 kV"


class OwnTapControl(control.DiscreteTapControl):
    pass


class OwnInverter(control.DERController):
    pass


def substation(p_mw=2.0, length_km=8.0):
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 110))
    pp.create_buses(net, 3, 20, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV")
    for bus in (2, 3):
        pp.create_line(net, bus - 1, bus, length_km, CABLE)
        pp.create_load(net, bus, p_mw, 0.3 * p_mw)
    pp.create_sgen(net, 3, 0.0, sn_mva=4.0)
    return net


def plan(net):
    return upgrade.plan(net, policy="controllers", progress=False)


def said(result, words):
    return any(words in note for note in result.notes)


@pytest.mark.parametrize("seed", range(6))
def test_random_nets_settle_as_in_pandapower(seed):
    assert controller_agreement.compare(seed)[0] == "equal"


@pytest.mark.filterwarnings("error::pandas.errors.PerformanceWarning")
@pytest.mark.parametrize("holds_a_voltage", [False, True])
def test_check_gives_positions_and_reactive_power(holds_a_voltage):
    """More scenarios than one vector holds, and each starts from the net's position."""
    net, count = substation(), 40
    net.trafo[["tap_min", "tap_max"]] = -2.0, 2.0
    pp.create_gen(net, pp.create_bus(net, 110), 1, in_service=holds_a_voltage)
    pp.create_line(net, 0, 4, 10, "149-AL1/24-ST1A 110.0")
    control.DiscreteTapControl(net, 0, 1.0, 1.02)
    upgrade.create_inverter_control(net, 0, q_of_u={1.01: 0, 1.05: -0.3}, damping_coef=1.1, max_q_error=1e-4)
    vm_pu, p_mw = np.linspace(0.95, 1.07, count), np.linspace(0, 6, count)
    profiles = {("ext_grid", "vm_pu"): pd.DataFrame({0: vm_pu}), ("sgen", "p_mw"): pd.DataFrame({0: p_mw})}
    upgrade.create_scenarios(net, profiles)
    with ThreadPoolExecutor(2) as threads:
        found = upgrade.check(net, "controllers", executor=threads)
    for step in (0, 22, 39):
        solved = copy.deepcopy(net)
        solved.ext_grid["vm_pu"], solved.sgen["p_mw"] = vm_pu[step], p_mw[step]
        pp.runpp(solved, run_control=True, numba=False)
        expected = [solved.trafo.tap_pos[0], solved.res_sgen.q_mvar[0]]
        assert found.set_points.iloc[step].tolist() == pytest.approx(expected, abs=1e-6)
    taps, tap = found.set_points["trafo", "tap_pos"][0], found.controls.iloc[0]
    assert (tap["min"], tap["max"], tap.at_end) == (-2, 2, (taps.abs() == 2).sum())
    assert f"at its end in {tap.at_end} scenarios" in repr(found)
    assert f"{-expected[1]:.4g}" in repr(found)


def test_the_report_shows_the_controllers(tmp_path):
    net = substation(p_mw=2.6)
    net.trafo["tap_min"] = -2.0
    control.DiscreteTapControl(net, 0, 1.03, 1.05)
    upgrade.create_option(net, "line", 0, 1000, parallel=2)
    upgrade.write_report(net, plan(net), tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Tap position" in page
    assert "at its end in 1 scenario" in page


@pytest.mark.parametrize("kind", [control.DiscreteTapControl, OwnTapControl])
def test_hunting_is_named_and_proves_nothing(kind):
    net = substation(p_mw=0.5)
    pp.runpp(net, numba=False)
    kind(net, 0, net.res_bus.vm_pu[1] + 0.004, net.res_bus.vm_pu[1] + 0.008)
    net.controller.index = [7]
    net.controller.object[7].index = 7
    (row,) = upgrade.check(net, "controllers").violations.itertuples()
    assert (row.kind, row.et, row.element) == ("hunting", "controller", 7)
    if kind is control.DiscreteTapControl:
        upgrade.create_option(net, "controller", 7, 500, vm_lower_pu=0.98, vm_upper_pu=1.02)
        found = upgrade.plan(net, policy="controllers", method="benders", progress=False)
        assert (found.status, found.cost, found.lower_bound) == ("feasible", 500, 0)
        found = plan(net)  # the radial boxes show that no position of the tap lies within the band
        assert (found.status, found.cost, found.lower_bound) == ("optimal", 500, 500)
        assert "controller 7 (DiscreteTapControl) hunts" in found.selected.reason.iloc[0]


def test_an_inverter_that_swings_is_named():
    net = substation(p_mw=0.1)
    net.sgen["p_mw"] = 2.0
    upgrade.create_inverter_control(net, 0, q_of_u={1.01: 0, 1.012: -1})
    assert upgrade.check(net, "controllers").violations.kind.tolist() == ["hunting"]


def test_no_limit_on_rounds_rules_a_plan_out():
    net = substation(p_mw=0.5)
    control.DERController(net, [0], q_model=QModels.QModelConstQ(-0.2), damping_coef=5)
    upgrade.create_option(net, "line", 0, 1000, parallel=2)
    found = plan(net)
    assert (found.status, found.cost) == ("optimal", 0)
    (note,) = (note for note in found.notes if "max_iter" in note)
    pp.runpp(net, run_control=True, numba=False, max_iter=int(note.split("=")[-1].rstrip(").")))
    assert net.res_sgen.q_mvar[0] == pytest.approx(-0.8, abs=1e-3)


@pytest.mark.parametrize("kind", [control.DiscreteTapControl, OwnTapControl])
def test_a_plan_that_needs_its_start_position_says_so(kind):
    net = substation()
    net.trafo[["tap_min", "tap_max", "tap_pos"]] = -3.0, 3.0, -2.0
    kind(net, 0, 0.97, 1.04)
    upgrade.create_option(net, "line", 0, 1000, parallel=2)
    found = plan(net)
    assert found.cost == 0
    assert said(found, "Starting with trafo 0 at 3, bus 3 falls to")
    assert said(found, "slow, since controller 0 is a OwnTapControl") == (kind is OwnTapControl)
    net.controller.object[0].vm_lower_pu = 1.01
    assert not said(plan(net), "Starting with")


@pytest.mark.parametrize("kind", [control.DERController, OwnInverter])
def test_controllers_without_supply_rest(kind):
    net = substation(p_mw=0.5)
    curve = QModels.QModelQVCurve({"vm_points_pu": (0.9, 1.1), "q_points_pu": (0.3, -0.3)})
    kind(net, [0], q_model=curve, damping_coef=1, max_q_error=1e-3)
    control.DiscreteShuntController(net, pp.create_shunt(net, 3, 0.1, max_step=2), 1.0, tol=0.05)
    upgrade.create_contingencies(net, "line", [1])
    assert upgrade.check(net, "controllers").violations.kind.tolist() == ["supply"]


def test_scaling_under_an_inverter_is_noted():
    net = substation(p_mw=0.2)
    control.DERController(net, [0], q_model=QModels.QModelConstQ(-0.2))
    assert not said(upgrade.check(net, "controllers"), "scaling")
    upgrade.create_scenarios(net, {("sgen", "scaling"): pd.DataFrame({0: [0.3, 1.0]})})
    found = upgrade.check(net, "controllers")
    assert said(found, "The scaling of sgen 0")
    assert found.set_points["sgen", "q_mvar", 0].tolist() == pytest.approx([-0.24, -0.8], abs=1e-4)


def test_a_time_series_leaves_no_trace():
    net = substation()
    source = timeseries.DFData(pd.DataFrame({"sun": [3.0, 0.5]}))
    model = QModels.QModelCosphiPQ(-0.8)
    OwnInverter(net, [0], q_model=model, data_source=source, p_profile=["sun"], damping_coef=1)
    control.ConstControl(net, "load", "p_mw", [0], ["sun"], source)
    timeseries.run_timeseries(net, range(2), verbose=False, numba=False)
    upgrade.create_scenario(net, "noon", sgen={"p_mw": {0: 2.0}})
    assert upgrade.check(net, "controllers").set_points.iloc[0, 0] == pytest.approx(-1.5)


def test_curves_reach_the_command_line(tmp_path, capsys):
    net, saved = substation(p_mw=0.1), str(tmp_path / "grid.json")
    net.sgen["p_mw"], check = 4.0, ["check", saved, "--policy", "controllers", "-o", str(tmp_path)]
    control.DERController(net, [0], q_model=QModels.QModelConstQ(0.0))
    pp.to_json(net, saved)
    assert main(check) == 2
    assert "lost its Q model" in capsys.readouterr().err
    assert main([*check, "--cos-phi-of-p", "0.5:1", "1:-0.8"]) == 0
    assert "1 inverter Mvar drawn 3 3" in " ".join(capsys.readouterr().out.split())
    net.controller = net.controller.iloc[:0]
    upgrade.create_inverter_control(net, 0, cos_phi_of_p={0.5: 1, 1: -0.8})
    pp.to_json(net, saved)
    assert upgrade.check(pp.from_json(saved), "controllers").set_points.iloc[0, 0] == pytest.approx(-3, abs=1e-3)


def test_a_stiff_regulator_far_from_its_start():
    """Its tap is too much for the factors of the start. The brute force's own loop is the judge."""
    problem, built = features.draw(15, ["regulation"]), (0, 1, 2, 5, 6, 7)
    net, case = problem.to_net(), problem.cases()[0]
    study = Study(net, read_inputs(net))
    flow = flows_of(study)(np.isin(np.arange(len(study.nothing)), built), study.cases[:1])
    expected = problem.operate(problem.in_case(problem.built(built), case), case).vm_pu
    assert flow.values[: len(expected), 0] == pytest.approx(expected, abs=1e-6)
