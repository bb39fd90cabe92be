"""The generated measures, each judged on the applied net by pandapower."""

import copy
import json

import networkx as nx
import numpy as np
import pandapower as pp
import pytest
from judge import excess
from measure_nets import village_net
from pandapower import control, topology

from pandapower_upgrade import InputError
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.results import changes
from pandapower_upgrade.tables.inputs import read_inputs


@pytest.fixture
def village():
    return village_net()


def run(net):
    pp.runpp(net, run_control=bool(len(net.controller)))
    return net


def is_radial(net):
    return nx.is_tree(topology.create_nxgraph(net))


@pytest.mark.parametrize(
    "kind", ["split", "route", "station", "ront", "regulator", "shunt", "tap", "q_of_u", "open_point"]
)
def test_the_model_of_an_option_is_the_net_that_it_builds(village, kind):
    assert len(pp.upgrade.create_options_from_catalogue(village, measures=kind))
    village = pp.from_json_string(pp.to_json(village))
    study = Study(village, read_inputs(village))
    selected = np.arange(len(study.options)) == len(study.options) // 3
    built = copy.deepcopy(village)
    changes.build(built, changes.changes_of(study.net, study.options, selected))
    modelled = run(study.net_in(0, selected)).res_bus.vm_pu.dropna()
    assert run(built).res_bus.vm_pu.to_dict() == pytest.approx(modelled.to_dict(), abs=1e-7)
    assert (run(village).res_bus.vm_pu - built.res_bus.vm_pu).abs().max() > 1e-3
    assert is_radial(built)
    assert all(built[et].in_service.all() for et in ("bus", "line", "trafo", "shunt", "controller"))
    assert built.bus[["geo", "min_vm_pu", "max_vm_pu"]].notna().all(axis=None)


def test_a_split_needs_no_switch_rows_and_survives_saving(village, tmp_path):
    village.switch.drop(0, inplace=True)
    village.line.drop(7, inplace=True)
    plain = copy.deepcopy(village)
    pp.upgrade.create_options_from_catalogue(village, measures="split")
    plan = pp.upgrade.plan(village, progress=False)
    assert (plan.status, plan.cost) == ("optimal", 3_000 + 55_000 * 0.4)
    assert len(village.line) == len(plain.line)
    plan.save(tmp_path / "plan.json")
    assert json.loads((tmp_path / "plan.json").read_text())["format_version"] == 2
    pp.upgrade.load_plan(tmp_path / "plan.json").apply(plain)
    assert excess(run(plain)) <= 0
    assert is_radial(plain)
    new = plain.line.iloc[-1]
    assert (new["name"], new.std_type, new.from_bus, new.to_bus) == ("feeder to bus 3", "NAYY 4x150 SE", 1, 3)
    assert len(json.loads(new.geo)["coordinates"]) == 3  # along the old route
    assert plain.switch[["bus", "element", "closed"]].to_numpy().tolist() == [[3, 1, False]]
    with pytest.raises(InputError, match="built in already"):
        plan.apply(plain)


def test_set_points_move_the_band_of_a_tap_controller(village):
    control.DiscreteTapControl(village, 0, 0.985, 1.015)
    pp.upgrade.create_options_from_catalogue(village, measures="setting")
    assert "tap" not in set(village.upgrade_option.kind)
    listed = pp.upgrade.list_options(village)[village.upgrade_option.kind == "set_point"]
    assert listed.changes.iloc[-1] == "let controller 0 hold 1.005 to 1.035 p.u."


def test_a_plan_says_what_its_list_lacks(village):
    assert any('measures="all"' in note for note in pp.upgrade.plan(village, progress=False).notes)
    pp.upgrade.create_options_from_catalogue(village, measures=["line", "ront", "tap"])
    pp.upgrade.create_budget(village, 50_000)
    plan = pp.upgrade.plan(village, progress=False)
    notes = " ".join(plan.notes)
    assert "runs no controllers: 1 option (ront)" in notes
    assert "thinned" in notes
    assert village.res_upgrade_option.index.equals(village.upgrade_option.index)
    plan.apply(village)
    assert excess(run(village)) <= 0


def test_a_built_option_leaves_the_list_and_its_constraints(village):
    first, second, *_, last = pp.upgrade.create_options_from_catalogue(village, measures="split")
    pp.upgrade.create_constraint(village, {first: 1, second: 1, last: 1}, 2)
    plan = pp.upgrade.plan(village, progress=False)
    plan.apply(village)
    assert list(plan.selected.index) == [first]
    assert first not in village.upgrade_option.index
    assert read_inputs(village).constraints.upper.tolist() == [1]


def test_routes_and_moves_follow_their_buses(village):
    pp.upgrade.create_options_from_catalogue(village, measures="route", routes=[(8, 5, 2.0)])
    move = pp.upgrade.create_option(village, "load", 3, 100, bus=1)
    pp.upgrade.create_scenario(village, "winter", load={"p_mw": {2: 0.008, 3: 0.1}})
    pp.toolbox.reindex_buses(village, {bus: bus + 100 for bus in village.bus.index})
    plan = pp.upgrade.plan(village, progress=False)
    assert list(plan.selected.index) == [move]
    plan.apply(village)
    assert village.load.bus[3] == 101


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"measures": "splits"}, "Did you mean 'split'"),
        ({"routes": [(2, 7)]}, "are for the measure 'route'"),
        ({"measures": "route", "routes": [(2, 77)]}, "row 0, column to_bus: is not in net.bus"),
        ({"measures": "route", "routes": [(0, 3)]}, "another bus of the same voltage"),
        ({"measures": "all", "detour": 0.5}, "at least 1"),
        (
            {"measures": "split", "catalogue": pp.upgrade.default_catalogue().query("et == 'line'")},
            "no price for split",
        ),
    ],
)
def test_bad_arguments_leave_the_net_as_it_was(village, keywords, message):
    with pytest.raises(InputError, match=message):
        pp.upgrade.create_options_from_catalogue(village, **keywords)
    assert "upgrade_option" not in village


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (("line", None, {"from_bus": 1, "to_bus": 3}), "max_i_ka: is missing"),
        (("line", None, {"from_bus": 1, "to_bus": "station", "std_type": "NAYY 4x50 SE"}), "no row named 'station'"),
        (("load", None, {"bus": 1}), "cannot add a row"),
        (("bus", None, {"vn_kv": 0.4}), "nothing connects it"),
        (("switch", None, {"bus": 1, "element": 3, "et": "l"}), "no end of its branch"),
        (("load", 0, {"bus": 99}), "net.bus, row 99"),
    ],
)
def test_new_rows_and_moves_are_checked(village, edit, message):
    with pytest.raises(InputError, match=message):
        pp.upgrade.create_linked_option(village, [edit], 1)


def test_a_measure_without_a_place_is_named(village, caplog):
    assert not len(pp.upgrade.create_options_from_catalogue(village, measures="set_point"))
    assert "give no options: set_point" in caplog.text


def test_a_new_controller_gets_the_index_that_the_list_shows(village):
    last = pp.upgrade.create_options_from_catalogue(village, measures=["ront", "q_of_u"])[-1]
    options, element = read_inputs(village).options, pp.upgrade.list_options(village).element[last]
    changes.build(village, changes.changes_of(village, options, options.index == last))
    assert village.controller.name.to_dict() == {element: "Q(U)"} == {village.controller.object[1].index: "Q(U)"}


def test_routes_close_a_ring_where_no_stub_may_stay(village):
    village.switch.drop(0, inplace=True)
    village.line.drop(7, inplace=True)
    village.load["scaling"] = 0.3
    plain = pp.upgrade.create_options_from_catalogue(copy.deepcopy(village), measures="route")
    pp.upgrade.create_contingencies(village, "line", [0, 4], resupply=1, allow_stubs=False, min_vm_pu=0.85)
    assert len(pp.upgrade.create_options_from_catalogue(village, measures="route")) == len(plain) + 2
    pp.upgrade.plan(village, progress=False).apply(village)
    assert is_radial(village)
    village.switch["closed"] = True
    for failed in (0, 4):
        village.line["in_service"] = village.line.index != failed
        assert (run(village).res_bus.vm_pu > 0.85).all()
