"""Many grids in one call: the same plans as one by one, whatever fails or stops in between."""

import json
import os
import pickle
import signal
import threading

import pandapower as pp
import pandas as pd
import pytest
from distributed import Client
from nets import double_each_line, lv_feeder

from pandapower_upgrade.cli import main
from pandapower_upgrade.io.nets import read_net
from pandapower_upgrade.workflows import many


def grid(load=1.0):
    net = lv_feeder()
    double_each_line(net)
    pp.upgrade.create_scenarios(net, {("load", "p_mw"): pd.DataFrame([[0.024 * load] * 3, [0.01] * 3])})
    return net


@pytest.fixture(scope="module")
def costs():
    found = {"a": pp.upgrade.plan(grid()).cost, "b": pp.upgrade.plan(grid(0.1)).cost}
    assert found["a"] > found["b"] == 0
    return found


def test_bad_grids_get_a_row_and_the_others_their_plan(costs):
    sourceless, net = grid(), grid()
    sourceless.ext_grid["in_service"] = False
    grids = {"dark": sourceless, "a": net, "crash": lambda: 1 / 0, "b": lambda: grid(0.1), "far": grid(5), "odd": 7}
    table = pp.upgrade.plan_many(grids)
    assert table.status.tolist() == ["invalid", "optimal", "failed", "optimal", "infeasible", "invalid"]
    assert table.cost.dropna().to_dict() == costs
    assert "no source" in table.message["dark"] and "ZeroDivisionError" in table.message["crash"]
    assert "res_upgrade_option" not in net
    table.plan["a"].apply(net)
    net.load["p_mw"] = 0.024
    pp.runpp(net)
    assert net.res_bus.vm_pu.min() >= 0.9 and net.res_line.loading_percent.max() <= 100


CHANGES = {
    "load": lambda net: net.update(load=net.load.assign(q_mvar=net.load.q_mvar + 1e-9)),
    "limit": lambda net: net.update(bus=net.bus.assign(max_vm_pu=1.09)),
    "price": lambda net: net.update(upgrade_option=net.upgrade_option.assign(cost=1.0)),
    "scenario": lambda net: pp.upgrade.create_scenario(net, "night", load=0.1),
    "budget": lambda net: pp.upgrade.create_budget(net, 1e9),
    "constraint": lambda net: pp.upgrade.create_constraint(net, {0: 1, 1: 1}, 2),
    "power flow options": lambda net: pp.set_user_pf_options(net, trafo_model="pi"),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_changed_net_is_planned_again_and_a_rebuilt_one_is_not(tmp_path, change):
    def changed():
        CHANGES[change](net := grid())
        return net

    runs = [pp.upgrade.plan_many([net], tmp_path) for net in (grid, changed, changed)]
    assert [run.resumed[0] for run in runs] == [False, False, True]
    pd.testing.assert_frame_equal(*(run.drop(columns=["resumed", "plan"]) for run in runs[1:]))


def test_other_profiles_settings_or_a_damaged_file_are_not_taken_for_done(tmp_path):
    def resumed(load=1.0, **settings):
        return pp.upgrade.plan_many({"../a": grid(load)}, tmp_path, **settings).resumed.item()

    assert [resumed(1.01), resumed(), resumed(time_limit_s=50), resumed(gap=0.01)] == [False, False, True, False]
    shares = [resumed(policy=pp.upgrade.Curtailment(share)) for share in (0.1, 0.1, 0.2)]
    assert shares == [False, True, False]
    assert not resumed()
    (saved,) = tmp_path.iterdir()
    saved.write_text(saved.read_text()[:200])
    assert [resumed(), resumed()] == [False, True]


def test_unchanged_files_are_not_read_again(tmp_path, costs, monkeypatch):
    def run(**settings):
        read.clear()
        return pp.upgrade.plan_many([file], tmp_path / "plans", **settings).iloc[0]

    read, file, saved = [], tmp_path / "a.json", tmp_path / "plans/a-plan.json"
    monkeypatch.setattr(many, "read_net", lambda *arguments: read.append(arguments) or read_net(*arguments))
    pp.to_json(grid(), str(file))
    first, again = run(), run()
    assert (first.resumed, again.resumed, read) == (False, True, [])
    assert again.drop(["resumed", "plan"]).equals(first.drop(["resumed", "plan"]))
    assert str(pickle.loads(pickle.dumps(again.plan))) == str(again.plan) == str(first.plan)

    content = json.loads(saved.read_text())  # as a plan without the digest of its files
    del content["settings"]["files_sha256"]
    saved.write_text(json.dumps(content))
    assert [(run().resumed, len(read)) for _ in range(2)] == [(True, 1), (True, 0)]

    state = file.stat()  # an edit that neither the size nor the time shows
    file.write_text(file.read_text().replace("250.0", "150.0"))
    os.utime(file, ns=(state.st_atime_ns, state.st_mtime_ns))
    assert run().cost == costs["a"] - 100
    assert not run(gap=0.01).resumed


def test_ctrl_c_ends_the_run_and_the_next_one_takes_it_up(tmp_path, costs, monkeypatch):
    from pandapower_upgrade.decomposition import benders

    def interrupted(search, progress):
        with progress.catching_interrupts():
            signal.raise_signal(signal.SIGINT)

    def second():
        monkeypatch.setattr(benders, "run", interrupted)
        return grid()

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        pp.upgrade.plan_many({"b": grid(0.1), "a": second, "c": grid()}, tmp_path)
    signal.signal(signal.SIGINT, before)
    monkeypatch.undo()
    assert [path.name for path in tmp_path.iterdir()] == ["b-plan.json"]
    table = pp.upgrade.plan_many({"b": grid(0.1), "a": grid()}, tmp_path)
    assert table.resumed.tolist() == [True, False] and table.cost.to_dict() == costs


def test_processes_and_dask_give_the_same_table_and_resume_each_other(tmp_path, costs, processes):
    small, locked = grid(0.1), grid()
    locked["lock"] = threading.Lock()
    grids = {"a": grid(), "b": lambda: small, "locked": locked}
    table = pp.upgrade.plan_many(grids, tmp_path, executor=processes)
    assert table.cost.dropna().to_dict() == costs and table.status["locked"] == "invalid"
    (tmp_path / "a-plan.json").unlink()
    with Client(processes=False, n_workers=1, dashboard_address=None, set_as_default=False) as client:
        table = pp.upgrade.plan_many(grids, tmp_path, executor=client)
    assert table.cost.dropna().to_dict() == costs and table.resumed.tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("nets", "settings", "complaint"),
    [
        (["a.json", "A.xlsx"], {}, "several grids are named a"),
        (["a.json"], {"gap": 2}, "argument gap"),
        (["a.json"], {"time_limit": 2}, "Did you mean 'time_limit_s'"),
        (["a.json"], {"objective": "total"}, "argument policy"),
        (["a.json"], {"segments": 0}, "argument segments"),
        (["a.json"], {"method": "best"}, "argument method"),
        (["a.json"], {"policy": "powerflow"}, "argument policy"),
        ("no such folder", {}, "cannot be read as a folder"),
        (lv_feeder(), {}, "is a pandapowerNet"),
    ],
)
def test_a_bad_argument_is_one_error(nets, settings, complaint):
    with pytest.raises(pp.upgrade.InputError, match=complaint):
        pp.upgrade.plan_many(nets, **settings)


def test_the_command_plans_a_folder_with_a_file_for_each_grid_and_resumes(tmp_path, costs, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "grids").mkdir()
    for name, p_mw in (("a", 0.024), ("b", 0.0024)):
        double_each_line(net := lv_feeder())
        net.load["name"] = ["x", "y", "z"]
        pp.to_json(net, f"grids/{name}.json")
        (tmp_path / f"{name}.csv").write_text(f"scenario,x,y,z\npeak,{p_mw},{p_mw},{p_mw}\n")
    (tmp_path / "grids/broken.json").write_text("{")
    command = ["plan-many", "grids", "--profiles", "{name}.csv", "--unit", "MW", "--out", "results"]
    assert main(command) == 2
    table = pd.read_csv("results/grids.csv", index_col="grid")
    assert table.cost.dropna().to_dict() == costs and table.status["broken"] == "invalid"
    assert pd.read_csv("results/measures.csv").cost.sum() == costs["a"]
    (tmp_path / "grids/broken.json").unlink()
    assert main(command) == 0
    assert "2 are from an earlier run" in capsys.readouterr().out
    assert pd.read_csv("results/measures.csv").cost.sum() == costs["a"]
    (tmp_path / "a.csv").write_text((tmp_path / "b.csv").read_text())
    assert main(command) == 0
    assert pd.read_csv("results/grids.csv")[["cost", "resumed"]].to_numpy().tolist() == [[0, False], [0, True]]
    assert main([*command, "--voltage", "0.8", "1.1"]) == 0
    assert "0 are from an earlier run" in capsys.readouterr().out
    assert main([*command[:-1], "grids"]) == 2
