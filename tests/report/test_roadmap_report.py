"""A roadmap in the report, the spreadsheet and on the command line."""

from pathlib import Path

import pandapower as pp
import pandas as pd
import pytest
from roadmap_nets import spurs

import pandapower_upgrade as upgrade
from pandapower_upgrade.cli import main
from pandapower_upgrade.report.map.views import views_of
from pandapower_upgrade.report.survey import survey


def test_each_year_has_its_map_with_what_is_new_in_it():
    net = spurs({2030: (5, 1), (2040, "slow"): (5, 5), (2040, "fast"): (8, 5)})
    plan = upgrade.plan(net, interest=0.2, upgrade_again=True, progress=False)
    views = {view.title: view for view in views_of(survey(net, plan))}
    first, second = [("line", 0)], [("line", 1)]
    assert {title: view.measures for title, view in views.items()} == {
        "As it is": {},
        "2030": {1: first},
        "2040 (slow)": {2: second},
        "2040 (fast)": {3: first, 4: second},
    }
    assert [view.net.line.parallel.tolist() for view in views.values()] == [[1, 1], [2, 1], [2, 2], [3, 2]]
    assert views["2030"].texts["line", 1] == "Loading up to 28.9 %"


def test_the_command_line_takes_years(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    upgrade.create_renewals(net := spurs(), "line", [1], 7, 2030)
    pp.to_json(net, "grid.json")
    growth = "--growth 2030 --growth 2040 slow load=1.5 --growth 2040 fast load=5"
    command = f"plan grid.json {growth} --futures slow=0.8 fast=0.2 --interest 0.1 --yearly-budget 2040=120 -o out"
    assert main(command.split()) == 0
    assert "build 2 measures for 57 in 2030, whichever future comes" in capsys.readouterr().out
    sheets = pd.read_excel("out/grid-measures.xlsx", None)
    assert sheets["measures"].year.tolist() == [2030, 2030, 2040]
    assert sheets["spending"].present_value.tolist() == pytest.approx([57, 0, 100 / 1.1**10])
    page = Path("out/grid-report.html").read_text("utf-8")
    for text in ("Spending by year", "2040 (fast)", "at most 120 in 2040", "renewed like for like", "64.71"):
        assert text in page
    assert pp.from_json("out/grid-upgraded.json").line.parallel.tolist() == [1, 2]
    assert main(["apply", "out/grid-upgraded.json", "out/grid-plan.json", "--future", "fast", "-o", "built"]) == 0
    assert pp.from_json("built/grid-upgraded-upgraded.json").line.parallel.tolist() == [2, 2]
