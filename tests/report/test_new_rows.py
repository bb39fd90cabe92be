"""Reports on plans that add rows."""

import json
import re

import pandapower as pp
import pandas as pd
import pytest
from measure_nets import village_net

from pandapower_upgrade.cli import main
from pandapower_upgrade.report.map.views import views_of
from pandapower_upgrade.report.survey import survey


def marks(view):
    return {pen.label: elements for pen, elements in view.marked.items() if re.match("new|line moved", pen.label)}


@pytest.mark.parametrize(
    ("kind", "labels", "work"),
    [
        ("station", {"new station or regulator", "new line", "new open point"}, "install a transformer of 0.4 MVA"),
        ("regulator", {"new station or regulator", "line moved"}, "install a line regulator of "),
    ],
)
def test_what_is_new_is_drawn_and_told(kind, labels, work, tmp_path):
    net = village_net()
    pp.upgrade.create_options_from_catalogue(net, measures=kind)
    plan = pp.upgrade.plan(net, policy="controllers", progress=False)
    before, after = views_of(survey(net, plan))
    assert (set(marks(before)), set(marks(after))) == (set(), labels)
    drawn = [{at for elements in view.marked.values() for at in elements if at[0] == "bus"} for view in (before, after)]
    assert list(map(len, drawn)) == [len(net.bus), len(net.bus) + 1]
    pp.upgrade.write_measures(net, plan, tmp_path / "measures.geojson")
    features = json.loads((tmp_path / "measures.geojson").read_text())["features"]
    assert all(feature["geometry"] for feature in features)
    assert features[0]["properties"]["work"].startswith(work)
    assert len(net.trafo) == 1


def test_measures_from_the_command_line(tmp_path, capsys):
    pp.to_json(village_net(), tmp_path / "grid.json")
    assert main(["plan", str(tmp_path / "grid.json"), "--measures", "split", "-o", str(tmp_path)]) == 0
    (measure,) = pd.read_excel(tmp_path / "grid-measures.xlsx").itertuples()
    assert measure.work == "lay 0.4 km of NAYY 4x150 SE from bus 1 to bus 3; open line 1 at bus 3 (new switch)"
    assert (measure.length_km, measure.element_name) == (0.4, "feeder to bus 3")
    assert "built-in assumptions, not quotes" in (tmp_path / "grid-report.html").read_text("utf-8")
    assert len(pp.from_json(tmp_path / "grid-upgraded.json").line) == 9
