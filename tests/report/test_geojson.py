"""The measures for a GIS."""

import json

import pandapower as pp
import pytest

from pandapower_upgrade.cli import main
from pandapower_upgrade.errors import InputError

POINTS = [[412_000.25 + 100 * k, 5_316_000.5 + k * k] for k in range(5)]  # UTM
ROUTE = [POINTS[1], [412_150.0, 5_316_080.0], POINTS[2]]
NAMES = ['"},{"x": \\ </script> Müllerstraße', "007", "=1+1"]


@pytest.fixture
def located(feeder):
    feeder.bus["geo"] = [json.dumps({"type": "Point", "coordinates": point}) for point in POINTS]
    feeder.line["geo"] = [json.dumps({"type": "LineString", "coordinates": ROUTE}), None, None]
    feeder.line["name"] = NAMES
    edits = [("line", line, {"parallel": 2}) for line in range(3)] + [("trafo", 0, {"parallel": 2})]
    pp.upgrade.create_linked_option(feeder, edits, 900, name="1e3")
    return feeder


def read(path):
    return json.loads(path.read_text("utf-8"), parse_constant=pytest.fail)


def test_features_lie_where_the_net_says(located, tmp_path):
    located.bus.loc[4, "geo"] = None
    pp.upgrade.write_measures(located, pp.upgrade.plan(located), path := tmp_path / "measures.GeoJSON")
    found = read(path)
    assert "crs" not in found
    assert [feature["geometry"] for feature in found["features"]] == [
        {"type": "LineString", "coordinates": ROUTE},
        {"type": "LineString", "coordinates": POINTS[2:4]},
        None,
        {"type": "Point", "coordinates": POINTS[0]},
    ]
    rows = [feature["properties"] for feature in found["features"]]
    assert [row["element_name"] for row in rows] == [*NAMES, None]
    assert [row["cost"] for row in rows] == [900, None, None, None]
    assert {(row["number"], row["measure"], row["status"]) for row in rows} == {(1, "1e3", "optimal")}


def test_the_command_names_the_coordinate_system(located, tmp_path):
    pp.to_json(located, str(tmp_path / "grid.json"))
    assert main(["plan", str(tmp_path / "grid.json"), "--crs", "epsg:25832", "--out", str(tmp_path)]) == 0
    found = read(tmp_path / "grid-measures.geojson")
    assert found["crs"] == {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::25832"}}
    assert len(found["features"]) == 4


def test_no_place_is_made_up(located, tmp_path):
    located.load["p_mw"] = 0.001
    plan, path = pp.upgrade.plan(located), tmp_path / "measures.geojson"
    with pytest.raises(InputError, match="EPSG code"):
        pp.upgrade.write_measures(located, plan, path, crs="UTM 32")
    pp.upgrade.write_measures(located, plan, path)
    assert read(path)["features"] == []
    located.bus["geo"] = located.line["geo"] = None
    with pytest.raises(InputError, match="has no coordinates"):
        pp.upgrade.write_measures(located, plan, path)
