"""Options that switch a controller on, or change its set points."""

import copy
import json

import numpy as np
import pandapower as pp
import pytest
from nets import empty_net
from pandapower import control

from pandapower_upgrade.errors import InputError
from pandapower_upgrade.grid.regulators.controls import controls_of
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.tables.inputs import read_inputs


def sagging_net():
    """Its far bus needs the busbar above 1.02 p.u., or a second cable."""
    net = empty_net()
    pp.create_buses(net, 3, [20, 0.4, 0.4], min_vm_pu=0.95, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0)
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -4, "tap_max": 4, "tap_step_percent": 2.5, "tap_pos": 0}
    pp.create_transformer_from_parameters(net, 0, 1, 0.4, 20, 0.4, 1, 4, 1, 0.3, tap_changer_type="Ratio", **taps)
    pp.create_line_from_parameters(net, 1, 2, 0.6, 0.2, 0.08, 0, 0.27)
    pp.create_load(net, 2, 0.1)
    pp.upgrade.create_option(net, "line", 0, 9_000, parallel=2)
    return net


@pytest.mark.parametrize(
    ("in_service", "band", "changes"),
    [
        (False, (1.03, 1.06), {"in_service": True}),
        (True, (0.98, 1.01), {"vm_lower_pu": 1.03, "vm_upper_pu": 1.06}),
        (True, (0.98, 1.01), {"vm_set_pu": 1.05}),
    ],
)
def test_an_edit_of_a_controller_is_planned_saved_and_applied(tmp_path, in_service, band, changes):
    net = sagging_net()
    control.DiscreteTapControl(net, 0, *band, in_service=in_service)
    net.controller.index = [7]
    net.controller.object[7].index = 7
    option = pp.upgrade.create_option(net, "controller", 7, 500, **changes)
    net = pp.from_json_string(pp.to_json(net))
    plan = pp.upgrade.plan(net, policy="controllers", progress=False)
    assert (plan.status, plan.selected.index.tolist()) == ("optimal", [option])

    plan.save(tmp_path / "plan.json")
    assert json.loads((tmp_path / "plan.json").read_text())["format_version"] == 2
    built = copy.deepcopy(net)
    built.controller["object"] = net.controller.object  # as after net.controller.copy()
    pp.upgrade.load_plan(tmp_path / "plan.json").apply(built)
    assert (net.controller.object[7].vm_lower_pu, net.controller.in_service[7]) == (band[0], in_service)
    with pytest.raises(InputError, match="built in already"):
        plan.apply(built)
    pp.runpp(built, run_control=True, numba=False)
    assert built.trafo.tap_pos[0] == -2 and built.res_bus.vm_pu[2] > 0.95


@pytest.mark.parametrize(
    ("index", "changes", "message"),
    [
        (0, {"tol": 0.1}, "cannot change it"),
        (0, {"vm_set_pu": "high"}, "positive number"),
        (0, {"vm_lower_pu": 1.02}, "no band"),
        (0, {"vm_lower_pu": 0.9, "vm_set_pu": 1.0}, "Give one of them"),
        (1, {"vm_lower_pu": 0.9}, "ContinuousTapControl has no such set point"),
        (2, {"in_service": True}, "no such element"),
    ],
)
def test_a_wrong_edit_of_a_controller_is_named(index, changes, message):
    net = sagging_net()
    control.DiscreteTapControl(net, 0, 0.98, 1.01)
    control.ContinuousTapControl(net, 0, 1.0, in_service=False)
    with pytest.raises(InputError, match=message):
        pp.upgrade.create_option(net, "controller", index, 500, **changes)
    assert len(net.upgrade_option) == 1


@pytest.mark.parametrize(("side", "degree"), [("hv", np.nan), ("lv", 0), ("hv", 30), ("lv", 150)])
def test_the_admittance_at_another_tap_is_pandapowers(side, degree):
    net = sagging_net()
    net.trafo.loc[0, ["tap_side", "tap_step_degree", "tap_pos"]] = side, degree, 1
    control.DiscreteTapControl(net, 0, 0.98, 1.01)
    pp.upgrade.create_option(net, "trafo", 0, 1, parallel=2, tap_step_percent=1.5)
    pp.upgrade.create_scenario(net, "start")
    pp.upgrade.create_scenario(net, "moved", trafo={"tap_pos": -3})
    study = Study(net, read_inputs(net))
    start, moved = (study.variants[number].union.branches.y for number in study.variant_of)
    taps = controls_of(study).of(0).taps
    assert len(taps.state) == 2
    assert taps.admittance(start, np.arange(2), -3) == pytest.approx(moved[taps.state], rel=1e-12)
    assert ((np.abs(taps.ratio(0, 1 + taps.raises[0])) > 1) == (side == "lv")).all()
