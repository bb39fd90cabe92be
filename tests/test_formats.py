"""The files in tests/formats never change: they stand for what users have saved, which every release must open."""

import copy
import json
import shutil

import judge
import numpy as np
import pandapower as pp
import pytest
from area_nets import three_levels, village
from nets import empty_net
from stored_nets import FORMATS, first_grids, second_grids, stored_net

from pandapower_upgrade.tables import schema
from pandapower_upgrade.workflows import digest, planner, resuming


def grid_of_the_stored_plans():
    """From parameters, so that no change to pandapower's standard types can move the fingerprint."""
    net = empty_net()
    pp.create_buses(net, 4, [20, 0.4, 0.4, 0.4])
    pp.create_ext_grid(net, 0)
    pp.create_transformer_from_parameters(net, 0, 1, 0.25, 20, 0.4, 1.44, 6, 0.8, 0.32)
    pp.create_lines_from_parameters(net, [1, 2], [2, 3], [0.25, 0.2], 0.642, 0.083, 210, 0.142, parallel=[1, 2])
    pp.create_loads(net, [2, 3], [0.05, 0.04])
    return net


def test_a_plan_of_format_version_1_opens_whole_and_applies(tmp_path):
    plan, net = pp.upgrade.load_plan(FORMATS / "plan-1.json"), grid_of_the_stored_plans()
    assert (plan.status, plan.cost, plan.lower_bound, plan.gap, plan.partial) == ("optimal", 12_500, 12_500, 0, False)
    assert plan.selected.loc[0].tolist()[:5] == ["Mühlenweg", "line", 0, "parallel=3", 12_500]
    assert (plan.settings["policy"], plan.history.cost.iloc[-1], len(plan.violations)) == ("power_flow", 12_500, 0)
    assert not judge.holds(net)
    plan.apply(net)
    assert net.line.parallel.tolist() == [3, 2] and judge.holds(net)

    partial, net = pp.upgrade.load_plan(FORMATS / "partial-plan-1.json"), grid_of_the_stored_plans()
    assert (partial.status, partial.partial, partial.cost, partial.lower_bound) == ("infeasible", True, None, np.inf)
    partial.apply(net)
    net.line.loc[0, "parallel"] -= 1
    pp.runpp(net, numba=False)
    assert set(partial.violations.contingency) == {"line 0"}
    assert partial.violations.value.min() == pytest.approx(net.res_bus.vm_pu.min())

    for name, loaded in (("plan-1.json", plan), ("partial-plan-1.json", partial)):
        loaded.save(tmp_path / name)
        old, new = (json.loads((folder / name).read_text("utf-8")) for folder in (FORMATS, tmp_path))
        assert {key: new[key] for key in old} == old  # nothing was lost in reading


def test_a_net_of_format_version_1_opens_with_every_table():
    net = stored_net("net-1.json")
    tables = ("format", "option", "edit", "constraint", "coefficient", "contingency", "scenario", "setting")
    assert all(len(schema.table(net, f"upgrade_{name}")) for name in tables)
    assert net.res_upgrade_option.selected.tolist() == [True, True, False, False, True]
    assert (len(net.res_upgrade_scenario), len(net.res_upgrade_first_stage)) == (3, 1)
    assert pp.upgrade.list_options(net).name[2] == "Südstraße"
    violations = pp.upgrade.check(net).violations.dropna(subset="contingency").set_index(["scenario", "kind"])
    evening, noon = stored_net("net-1.json"), stored_net("net-1.json")
    evening.load.loc[0, "p_mw"] = 0.05
    noon.load["scaling"], noon.sgen["p_mw"] = 0.1, 0.115
    for flown, case, limit in ((evening, ("evening", "min_vm_pu"), 0.88), (noon, ("noon", "max_vm_pu"), 1.1)):
        flown.line.loc[1, "parallel"] -= 1
        pp.runpp(flown, numba=False)
        assert violations.loc[case, ["value", "limit"]].tolist() == pytest.approx([flown.res_bus.vm_pu[3], limit])
    plan = pp.upgrade.plan(net)
    assert (plan.status, plan.selected.index.tolist()) == ("optimal", [0, 1, 4])  # the constraint forces option 4
    net.upgrade_constraint.loc[net.upgrade_constraint.name == "budget", "upper"] = plan.cost - 1
    assert pp.upgrade.plan(net).status == "infeasible"


def test_writing_to_a_net_of_format_version_1_stamps_it_and_keeps_its_meaning():
    net = stored_net("net-1.json")
    before = pp.upgrade.check(net).violations
    assert net.upgrade_format.version.tolist() == [1]
    pp.upgrade.create_contingencies(net, "sgen", [], allow_islanding=True)
    assert net.upgrade_format.version.tolist() == [2]
    assert pp.upgrade.check(net).violations.equals(before)


def test_the_devices_of_a_net_of_format_version_1_keep_their_meaning():
    """The net holds the optimum that it had when it was saved."""
    net = stored_net("devices-1.json")
    stored = {name: net[name].copy() for name in ("res_ext_grid", "res_sgen")}
    assert pp.upgrade.opf(net).ac_feasible
    for name, table in stored.items():
        assert net[name].p_mw.tolist() == pytest.approx(table.p_mw.tolist(), abs=1e-3)


def test_a_bid_of_format_version_1_opens_whole_and_stands_in_for_its_grid(tmp_path):
    bid, whole = pp.upgrade.load_bid(FORMATS / "bid-1.json"), three_levels()
    village(whole, 5, np.random.default_rng(7))
    cleared = pp.upgrade.dispatch(three_levels(), bids={5: bid})
    assert cleared.objective == pytest.approx(pp.upgrade.opf(whole, "soc").objective, rel=1e-3)
    bid.save(tmp_path / "bid-1.json")
    old, new = (json.loads((folder / "bid-1.json").read_text("utf-8")) for folder in (FORMATS, tmp_path))
    assert {key: new[key] for key in old} == old


def saved_again(plan, name, folder):
    """The content of the sample, and of the plan's new file."""
    plan.save(folder / "again.json")
    return [json.loads(path.read_text("utf-8")) for path in (FORMATS / name, folder / "again.json")]


@pytest.mark.parametrize(
    ("name", "grids", "settings"),
    [("folder-1", first_grids, {}), ("folder-2", second_grids, {"policy": "controllers"})],
)
def test_a_folder_of_plan_many_resumes_in_any_later_version(name, grids, settings, tmp_path, monkeypatch):
    folder = shutil.copytree(FORMATS / name, tmp_path / name)
    monkeypatch.setattr(planner, "plan_with", None)  # a grid that is planned again fails
    monkeypatch.setattr(digest, "cloudpickle", None)  # pickles change with the versions of libraries
    monkeypatch.setattr(resuming.metadata, "version", lambda _: "7.0")
    for _ in range(2):
        table = pp.upgrade.plan_many(nets := grids(), folder, progress=False, **settings)
        assert table.resumed.all()
    for grid, plan in table.plan.items():
        old, new = saved_again(plan, f"{name}/{grid}-plan.json", tmp_path)
        for content in (old, new):
            content["settings"].pop(resuming.FILES, None)
        assert {key: new[key] for key in old} == old

    *_, (grid, net) = nets.items()
    assert not pp.upgrade.plan_many({grid: net}, folder, progress=False, gap=0.02, **settings).resumed.any()
    for table, column, value in [
        ("load", "p_mw", 0.01),
        ("bus", "max_station_drop_pu", 0.03),
        ("upgrade_option", "cost", 1.0),
        ("upgrade_option", "earliest_year", 2040),
        ("upgrade_scenario", "year", 2040),
        ("upgrade_contingency", "resupply", 1),
    ]:
        changed = copy.copy(net)
        changed[table] = net[table].assign(**{column: value})
        assert not pp.upgrade.plan_many({grid: changed}, folder, progress=False, **settings).resumed.any(), column


def test_a_net_of_format_version_2_opens_with_every_column_and_gives_its_stored_roadmap(tmp_path):
    net, stored = stored_net("net-2.json"), pp.upgrade.load_plan(FORMATS / "roadmap-2.json")
    for name, columns in schema.DEFAULTS.items():
        assert all((net[name][column].dropna() != default).any() for column, default in columns.items())
    assert net.controller.object[0].q_model.step(vm_pu=np.array([1.05])) == pytest.approx(-0.165)
    plan = pp.upgrade.plan(net, policy="controllers", progress=False)
    assert net.upgrade_note.text[0] in plan.notes
    assert (plan.status, plan.cost) == (stored.status, pytest.approx(stored.cost))
    assert plan.selected.year.to_dict() == stored.selected.year.to_dict()
    old, new = saved_again(stored, "roadmap-2.json", tmp_path)
    assert {key: new[key] for key in old} == old and old["format_version"] == 2
    stored.apply(net, until=2030)
    assert (len(net.controller), net.line.max_i_ka[1], net.upgrade_option.renew_by.count()) == (2, 0.3, 1)
    stored.apply(net, future="fast")
    assert not net.upgrade_option.renew_by.count()
    pp.runpp(net, run_control=True)
    assert 0.99 < net.res_bus.vm_pu[1] < 1.02


@pytest.mark.parametrize("name", ["new-rows-plan-2.json", "resupply-plan-2.json", "relative-limits-plan-2.json"])
def test_a_plan_of_format_version_2_opens_whole_and_stays_closed_to_older_releases(name, tmp_path):
    old, new = saved_again(pp.upgrade.load_plan(FORMATS / name), name, tmp_path)
    assert {key: new[key] for key in old} == old and old["format_version"] == 2


def test_plans_of_format_version_2_apply():
    net = stored_net("net-2.json")
    pp.upgrade.load_plan(FORMATS / "new-rows-plan-2.json").apply(net)
    assert net.line.loc[3, ["from_bus", "to_bus", "max_i_ka"]].tolist() == [1, 2, 0.3]
    plan, net = pp.upgrade.load_plan(FORMATS / "resupply-plan-2.json"), stored_net("net-2.json")
    plan.apply(net)
    net.line.loc[0, "in_service"], net.switch["closed"], net.ext_grid["vm_pu"] = False, True, 1.0
    net.load["p_mw"] = [2.5, 1.5]
    pp.runpp(net)
    assert plan.outages.close[0] == "switch 0"
    assert plan.outages.loading_percent[0] == pytest.approx(net.res_line.loading_percent.max(), abs=0.01)


def test_a_curve_of_ours_stamps_the_net():
    pp.create_sgen(net := grid_of_the_stored_plans(), 2, 0.01, sn_mva=0.01)
    pp.upgrade.create_inverter_control(net, 0, q_of_u={1.03: 0, 1.07: -0.33})
    assert net.upgrade_format.version.tolist() == [2]
