"""The command line, from files to files."""

import inspect
import os
import pickle
import re
from pathlib import Path

import openpyxl
import pandapower as pp
import pytest
from nets import lv_feeder
from saving import workbook

from pandapower_upgrade.cli import main
from pandapower_upgrade.io.writing import write_atomically

FILES = "--catalogue prices.xlsx --profiles meters.csv"


@pytest.fixture(scope="module")
def grid():
    net = lv_feeder()
    net.load["name"] = ["Bakery", "Bakery", "load 0"]
    return pp.to_json(net)


@pytest.fixture
def run(grid, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("grid.json").write_text(grid)
    Path("prices.xlsx").write_bytes(workbook([["Prices"], ["et", "add_parallel", "Cost per km [€]"], ["Line", 1, 8e4]]))
    Path("meters.csv").write_text("Zeit;load 2 [kW]\n13.01.2030 18:00;22,5\n13.01.2030 19:00;3", "cp1252")

    def run(command):
        code, printed = main(command.split()), capsys.readouterr()
        assert "Traceback" not in printed.err
        return code, printed.out + printed.err

    return run


def test_from_files_to_files(run):
    code, printed = run(f"plan grid.json {FILES} --next-best-plans 1 --price-without -o out")
    assert (code, printed.split(".")[0]) == (0, "Optimal: 1 measure for 20,000")
    assert sorted(os.listdir("out")) == [
        "grid-measures.xlsx",
        "grid-plan.json",
        "grid-report.html",
        "grid-upgraded.json",
    ]
    page = Path("out/grid-report.html").read_text("utf-8")
    assert all(text in page for text in ("meters.csv", "Q stays as in the net", "next-best", "doing without"))
    upgraded = pp.from_json("out/grid-upgraded.json")
    upgraded.load.loc[2, "p_mw"] = 0.0225
    pp.runpp(upgraded, numba=False)
    assert upgraded.res_bus.vm_pu.min() > 0.9
    assert run("apply grid.json out/grid-plan.json")[0] == 0
    assert Path("grid-upgraded.json").read_text() == Path("out/grid-upgraded.json").read_text()
    code, printed = run("apply grid-upgraded.json out/grid-plan.json")
    assert (code, "already" in printed) == (2, True)


def test_exit_codes_without_a_plan(run):
    assert run(f"plan grid.json {FILES} --voltage 0.99 1.01")[0] == 1
    assert run(f"plan grid.json {FILES} --time-limit-s 1e-9")[0] == 3
    assert Path("grid-report.html").exists()
    assert not Path("grid-upgraded.json").exists()
    code, printed = run(f"plan grid.json {FILES} --budget 17000 --partial")
    assert (code, printed.split(".")[0]) == (1, "Partial: 1 measure for 16,000")


def test_opf_on_a_matpower_file(run):
    Path("two.m").write_text(
        "mpc.version = '2'; mpc.baseMVA = 100;\n"
        "mpc.bus = [1 3 0 0 0 0 1 1 0 110 1 1.1 0.9; 2 1 50 0 0 0 1 1 0 110 1 1.1 0.9];\n"
        "mpc.gen = [1 0 0 99 -99 1 100 1 99 0];\n"
        "mpc.branch = [1 2 0 0.1 0 0 0 0 0 0 1 -360 360];\n"
        "mpc.gencost = [2 0 0 2 10 0];\n"
    )
    assert run("opf two.m")[0] == 0
    assert pp.from_json("two-opf.json").res_cost == pytest.approx(500)
    assert "bus" in openpyxl.load_workbook("two-opf.xlsx")


def test_a_dask_scheduler(run):
    distributed = pytest.importorskip("distributed")
    local = {"n_workers": 1, "processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**local) as cluster:
        code, printed = run(f"check grid.json --profiles meters.csv --scheduler {cluster.scheduler_address}")
    assert code == 1
    assert "Limits break in 1 of 2 scenarios" in printed


def test_the_templates_read_back_as_the_net_stands(run):
    assert run("template grid.json")[0] == 0
    net = pp.from_json("grid.json")
    bare = pp.upgrade.plan(net)
    pp.upgrade.create_options_from_catalogue(net, "grid-catalogue.xlsx")
    pp.upgrade.create_scenarios_from_file(net, "grid-profiles.csv")
    assert pp.upgrade.plan(net).selected.equals(bare.selected)
    code, printed = run("template grid.json")
    assert (code, "may hold your data" in printed) == (2, True)


def test_check_reads_excel_and_bundled_nets(run):
    pp.to_excel(lv_feeder(), "grid.xlsx")
    assert run("check grid.xlsx")[0] == 1
    assert [row[2].value for row in openpyxl.load_workbook("grid-violations.xlsx").active] == ["element", 4, 3]
    assert run("check case33bw")[0] == 0


def test_outages(run):
    """A radial feeder loses its customers with any line."""
    assert run("check grid.json --voltage 0.8 1.1 --contingencies line")[0] == 1
    assert run("check grid.json --voltage 0.8 1.1 --contingencies line --allow-islanding")[0] == 0


@pytest.mark.parametrize(
    ("command", "call"),
    [("plan", "plan"), ("check", "check"), ("switch-lines", "switch_lines"), ("open-points", "open_points")],
)
def test_each_keyword_has_a_flag_of_its_name(run, command, call):
    names = set(inspect.signature(getattr(pp.upgrade, call)).parameters) - {"net", "executor"}
    flags = set(re.findall(r"--(?:no-)?([\w-]+)", run(f"{command} --help")[1]))
    assert {name.replace("_", "-") for name in names} <= flags


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("plan missing.json", "no such file"),
        ("plan case33", "Did you mean 'case33bw'"),
        ("plan meters.csv", "no known format"),
        ("plan broken.json", "cannot read it as a net"),
        ("plan pickled.json", "is a pickle"),
        ("plan 1-LV-rural9--0-sw", "SimBench has no such grid"),
        ("plan grid.json --gap 5", "gap"),
        ("plan missing.json --segments 0", "argument segments"),
        ("plan grid.json --policy opf --objective total --curtailment-tradeoff 0.1", "curtailment trade-off"),
        ("check grid.json --contingencies lines", "Did you mean 'line'"),
        ("open-points grid.json --allow-islanding", "--contingencies"),
        ("plan grid.json --workers 0", "at least 1"),
        ("plan grid.json --policy magic", "magic"),
        ("plan grid.json --profiles prices.xlsx", "prices.xlsx#Sheet"),
        ("plan grid.json --out meters.csv", "cannot be made a folder"),
        ("plan grid.json --catalogue grid-measures.xlsx", "is an input"),
        ("", "required"),
    ],
)
def test_bad_input_is_a_sentence(run, command, message):
    Path("broken.json").write_text("{")
    Path("pickled.json").write_bytes(pickle.dumps({}))
    Path("grid-measures.xlsx").write_bytes(Path("prices.xlsx").read_bytes())
    before = {path: path.read_bytes() for path in Path().iterdir()}
    code, printed = run(command)
    assert code == 2
    assert message in printed
    assert before == {path: path.read_bytes() for path in Path().iterdir()}


def test_every_help_has_examples(run):
    for command in [
        "",
        "check",
        "plan",
        "plan-many",
        "switch-lines",
        "open-points",
        "opf",
        "template",
        "apply",
        "demo",
    ]:
        code, printed = run(f"{command} --help")
        assert code == 0
        assert f"examples:\n  pandapower-upgrade {command}" in printed


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    write_atomically(tmp_path / "plan.json", "old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(pp.upgrade.InputError, match="No space"):
        write_atomically(tmp_path / "plan.json", "new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
