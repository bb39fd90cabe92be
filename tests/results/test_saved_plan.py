"""A plan survives its file, and fits one net only."""

import copy
import json

import judge
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from nets import lv_feeder
from pandapower.toolbox import nets_equal
from test_readers import damaged

from pandapower_upgrade.errors import InputError


@pytest.fixture(scope="module")
def plan():
    return pp.upgrade.plan(lv_feeder())


@pytest.fixture
def path(plan, tmp_path):
    plan.save(tmp_path / "plan.json")
    return tmp_path / "plan.json"


@pytest.mark.parametrize("status", ["optimal", "infeasible", "unknown"])
def test_a_loaded_plan_equals_the_saved_one(feeder, tmp_path, status):
    if status == "infeasible":
        pp.upgrade.create_option(feeder, "line", 2, 1, parallel=2)
    plan = pp.upgrade.plan(feeder, time_limit_s=1e-9 if status == "unknown" else 60)
    plan.save(tmp_path / "plan.json")
    loaded = pp.upgrade.load_plan(tmp_path / "plan.json")
    assert (loaded.status, loaded.cost, loaded.lower_bound) == (status, plan.cost, plan.lower_bound)
    assert loaded.settings == plan.settings
    assert str(loaded) == str(plan)
    pd.testing.assert_frame_equal(loaded.selected, plan.selected, check_index_type=False)
    pd.testing.assert_frame_equal(loaded.history, plan.history)
    assert json.loads((tmp_path / "plan.json").read_text("utf-8"), parse_constant=pytest.fail)["format_version"] == 1


def test_it_applies_once_and_only_to_its_own_net(feeder, path):
    loaded, other = pp.upgrade.load_plan(path), copy.deepcopy(feeder)
    other.trafo["vkr_percent"] *= 2
    net = pp.from_json_string(pp.to_json(feeder))
    loaded.apply(net)
    assert judge.holds(net)
    for refusing, message in ((net, "already"), (other, "not the grid")):
        before = copy.deepcopy(refusing)
        with pytest.raises(InputError, match=message):
            loaded.apply(refusing)
        assert nets_equal(before, refusing)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda content: content.update(format_version=3), "format version 3.*Install a newer pandapower-upgrade"),
        (lambda content: content.update(format_version="1"), "format_version is missing or damaged"),
        (lambda content: content.pop("format"), "no saved plan"),
        (lambda content: content["measures"][0].update(cost=1), "not the sum"),
        (lambda content: content["changes"].clear(), "changes is missing"),
        (lambda content: content["changes"][0]["values"].update(from_bus=3), "cannot change a bus"),
    ],
)
def test_an_edited_file_is_refused(feeder, path, edit, message):
    edit(content := json.loads(path.read_text("utf-8")))
    path.write_text(json.dumps(content))
    with pytest.raises(InputError, match=message):
        pp.upgrade.load_plan(path).apply(feeder)
    assert feeder.line.equals(lv_feeder().line)


def test_a_file_that_is_no_text_gets_a_remedy_that_applies(path):
    path.write_bytes(b'{"format": "\x81\x8d"}')
    with pytest.raises(InputError, match=r"is no text.*Save it as UTF-8") as caught:
        pp.upgrade.load_plan(path)
    assert "encoding=" not in str(caught.value)


def swapped(content, rng):
    """With one value somewhere inside replaced by a value of another kind."""
    holder = content = copy.deepcopy(content)
    while True:
        key = rng.choice(list(holder)) if isinstance(holder, dict) else rng.integers(len(holder))
        if not (isinstance(holder[key], dict | list) and holder[key]) or rng.random() < 0.2:
            holder[key] = [None, True, -1, 10**400, 0.5, "x", [], {}, [[]], float("nan")][rng.integers(10)]
            return json.dumps(content).encode()
        holder = holder[key]


@pytest.mark.seeds(2)
def test_fuzz_a_damaged_plan_loads_or_is_refused(feeder, path, seed):
    rng, saved, refused = np.random.default_rng(seed), path.read_bytes(), 0
    for round_ in range(100):
        path.write_bytes(damaged(saved, rng) if round_ % 2 else swapped(json.loads(saved), rng))
        net = copy.copy(feeder)
        net.line = feeder.line.copy()
        try:
            loaded = pp.upgrade.load_plan(path)
            assert str(loaded)
            loaded.apply(net)
        except InputError:
            refused += 1
            assert net.line.equals(feeder.line)
    assert 0 < refused < 100
