"""The plots, the HTML report and the spreadsheet."""

import copy
import csv
import re
from dataclasses import replace
from html import unescape
from types import SimpleNamespace
from xml.etree import ElementTree

import numpy as np
import openpyxl
import pandapower as pp
import pandas as pd
import pytest
from nets import THIN, double_each_line, empty_net, lv_feeder

from pandapower_upgrade.errors import InputError
from pandapower_upgrade.report.layout import layout

MARKUP, FORMULA = '<script>console.log("ran")</script><img src=x>$\\frac$', "=1+1"
SCALINGS = np.linspace(0.2, 1.0, 30)


@pytest.fixture(scope="module")
def planned():
    net = lv_feeder()
    net.name, net.line["name"], net.bus["name"] = MARKUP, FORMULA, MARKUP
    pp.upgrade.create_options(net, "line", net.line.index, [12_500, 20_000, 30_000], name=MARKUP, parallel=2)
    names = [f"{MARKUP} {k}" for k in range(len(SCALINGS))]
    pp.upgrade.create_scenarios(net, {("load", "scaling"): pd.DataFrame(dict.fromkeys(range(3), SCALINGS), names)})
    return net, pp.upgrade.plan(net)


def at_peak(net, plan=None):
    net = copy.deepcopy(net)
    if plan:
        plan.apply(net)
    net.load["scaling"] = SCALINGS[-1]
    pp.runpp(net, numba=False)
    return net


def words(page):
    return " ".join(unescape(re.sub(r"<(style|script).*?</\1>|<[^>]*>", " ", page, flags=re.DOTALL)).split())


def report(net, result, tmp_path, **more):
    pp.upgrade.write_report(net, result, tmp_path / "report.html", **more)
    return words((tmp_path / "report.html").read_text("utf-8"))


def drawn(axis, label):
    return next(line for line in axis.lines if line.get_label() == label).get_xydata()


def test_the_plots_show_what_runpp_finds(planned):
    net, plan = planned
    solved = [at_peak(net), at_peak(net, plan)]
    for axis, state in zip(pp.upgrade.plot_voltages(net, plan).axes, solved, strict=True):
        points = drawn(axis, "lowest of each bus")
        expected = np.c_[[0, 0, 0.25, 0.45, 0.6], state.res_bus.vm_pu]
        np.testing.assert_allclose(np.unique(points[~np.isnan(points[:, 0])], axis=0), expected, atol=1e-6)
    loading = pp.upgrade.plot_durations(net, plan).axes[2]
    for label, state in zip(["As it is", "With the plan"], solved, strict=True):
        curve = drawn(loading, label)
        assert curve[0, 1] == pytest.approx(state.res_line.loading_percent.max())
        assert (np.diff(curve[:, 1]) <= 0).all()
        assert (curve[0, 0], curve[-1, 0]) == (0, 100)
    before, after = pp.upgrade.plot_grid(net, plan).axes
    assert len(drawn(before, "voltage too low")) == (solved[0].res_bus.vm_pu < 0.9).sum()
    assert len(drawn(after, "line upgraded")) == 3 * len(plan.selected)
    assert drawn(pp.upgrade.plot_history(plan).axes[0], "best plan")[-1, 1] == plan.cost


@pytest.mark.parametrize("coordinates", ["none", "some", "all"])
def test_every_bus_gets_a_place(coordinates):
    net = empty_net()
    buses = pp.create_buses(net, 7, 20, index=[9, 3, 5, 1, 7, 8, 20])
    pp.create_ext_grid(net, 5)
    pp.create_lines(net, [9, 3, 5, 1, 7, 9], [3, 5, 1, 7, 8, 7], 1, "NAYY 4x50 SE")
    known = {"none": 0, "some": 5, "all": 7}[coordinates]
    net.bus["geo"] = [f'{{"coordinates": [{k}, {k * k}]}}' if k < known else None for k in range(len(buses))]
    places = layout(net)
    assert places.generated == (coordinates == "none")
    assert np.isfinite(places.points).all()
    assert places.points[:known].tolist() == [[k, k * k] for k in range(known)]
    assert len(np.unique(places.points, axis=0)) == (known or 7)


def test_the_report_tells_what_runpp_finds(planned, tmp_path):
    net, plan = planned
    shown = report(net, plan, tmp_path)
    assert "Build 1 measure for 12,500" in shown
    assert "No plan costs less than 12,500" in shown
    assert f"Without it, bus 4 falls to {at_peak(net).res_bus.vm_pu[4]:.4f}" in shown
    lowest = at_peak(net, plan).res_bus.vm_pu[4]
    assert f"{lowest:.4f} 0.9000 {lowest - 0.9:.4f}" in shown
    assert all(text in shown for text in [MARKUP, *plan.notes])


def test_each_critical_feeder_has_its_profile(feeder, tmp_path):
    """Behind 3 km of medium voltage: a feeder that sags, one that rises, and one that holds."""
    feeder.ext_grid["bus"] = source = pp.create_bus(feeder, 20)
    sunny, calm = pp.create_buses(feeder, 2, 0.4)
    pp.create_lines(feeder, [source, 1, 1], [0, sunny, calm], [3, 0.5, 0.1], THIN)
    pp.create_sgen(feeder, sunny, 0.07)
    double_each_line(feeder)
    report(feeder, plan := pp.upgrade.plan(feeder), tmp_path)
    figures = re.findall(r"<figure><svg.*?</figure>", (tmp_path / "report.html").read_text("utf-8"))
    ways = {4: ([1, 2, 3, 4], [0, 0.25, 0.45, 0.6]), sunny: ([1, sunny], [0, 0.5])}
    assert len(figures) == len(ways)
    for bus, (way, km) in ways.items():
        figure = ElementTree.fromstring(next(one for one in figures if f"up to bus {bus}" in one))
        ticks = [text for text in figure.iter("text") if text.text[0].isdigit()]
        xs = np.array([(text.get("x"), text.text) for text in ticks if not text.get("class")], float)
        ys = np.array([(float(text.get("y")) - 4, text.text) for text in ticks if text.get("class")], float)[::-1]
        for curve, built in zip(figure.findall(".//*[@class='voltage']"), (None, plan), strict=True):
            x, y = np.array([point.split(",") for point in curve.get("points").split()], float).T
            np.testing.assert_allclose(np.interp(x, *xs.T), km, atol=1e-3)
            np.testing.assert_allclose(np.interp(y, *ys.T), at_peak(feeder, built).res_bus.vm_pu[way], atol=2e-4)
    medium = drawn(pp.upgrade.plot_voltages(feeder).axes[0], "voltage")
    assert np.nanmax(medium[:, 0]) == pytest.approx(3)


def test_runs_without_a_plan_get_a_clear_report(feeder, tmp_path):
    assert "Limits break in 1 of 1 scenario" in report(feeder, pp.upgrade.check(feeder), tmp_path)
    assert "Unfinished" in report(feeder, pp.upgrade.plan(feeder, time_limit_s=1e-9), tmp_path)
    double_each_line(feeder)
    pp.upgrade.create_scenario(feeder, "collapse", load=40)
    shown = report(feeder, pp.upgrade.plan(feeder, time_limit_s=10), tmp_path)
    assert "No plan exists" in shown
    assert "No operating point the whole grid collapse" in shown
    assert "Build" not in shown
    assert pp.upgrade.plot_grid(feeder).axes[0].texts[0].get_text() == "No operating point in 1 scenario"


def test_assumed_prices_are_flagged_however_they_came_onto_the_net(feeder, tmp_path):
    pp.upgrade.create_options_from_catalogue(feeder)
    assert "not quotes" in report(feeder, pp.upgrade.plan(feeder), tmp_path)
    feeder.upgrade_option["cost"] += 1
    assert "not quotes" not in report(feeder, pp.upgrade.plan(feeder), tmp_path)


def test_any_history_is_plotted(planned):
    result = SimpleNamespace(history=planned[1].history)
    assert drawn(pp.upgrade.plot_history(result).axes[0], "best found")[-1, 1] == planned[1].cost
    with pytest.raises(InputError, match="has no history"):
        pp.upgrade.plot_history(planned[0])


def test_a_report_on_a_net_that_has_changed_is_refused(planned, tmp_path):
    net, plan = planned
    harder, built = copy.deepcopy(net), copy.deepcopy(net)
    pp.upgrade.create_scenario(harder, "later", load=2)
    plan.apply(built)
    for other, message in ((harder, "another result"), (built, "built in already"), (lv_feeder(), "lacks the options")):
        with pytest.raises(InputError, match=message):
            report(other, plan, tmp_path)
    assert not list(tmp_path.iterdir())


def test_names_are_no_formulas(planned, tmp_path):
    for name in ("measures.xlsx", "measures.csv"):
        pp.upgrade.write_measures(*planned, tmp_path / name)
    header, row = openpyxl.load_workbook(tmp_path / "measures.xlsx")["measures"].iter_rows()
    cells = {name.value: cell for name, cell in zip(header, row, strict=True)}
    assert (cells["element_name"].value, cells["element_name"].data_type) == (FORMULA, "s")
    assert (cells["cost"].value, cells["work"].value) == (12_500, "1 → 2 circuits")
    (row,) = csv.DictReader((tmp_path / "measures.csv").read_text("utf-8-sig").splitlines())
    assert (row["element_name"], float(row["cost"])) == (f"'{FORMULA}", 12_500)


def test_margins_cover_outages(feeder, tmp_path):
    feeder.load.p_mw *= 0.8
    feeder.line["parallel"] = 2
    pp.upgrade.create_contingencies(feeder, "line", min_vm_pu=0.85)
    shown = report(feeder, pp.upgrade.check(feeder), tmp_path)
    feeder.line.loc[0, "parallel"] = 1
    pp.runpp(feeder, numba=False)
    loading = feeder.res_line.loading_percent[0]
    assert f"{loading:.2f} 100.00 {100 - loading:.2f} as it stands, line 0 out" in shown
    assert "every line. Limits: min_vm_pu 0.85" in shown


def test_a_policy_object_must_be_passed_again(feeder, tmp_path):
    feeder.load["p_mw"], feeder.sgen["p_mw"] = 0, 0.06
    plan = pp.upgrade.plan(feeder, policy=(policy := pp.upgrade.Curtailment(max_power_share=0.6)))
    with pytest.raises(InputError, match="Pass it again"):
        report(feeder, plan, tmp_path)
    shown = report(feeder, plan, tmp_path, policy=policy)
    assert "Nothing needs to be built" in shown
    assert "60 % of power" in shown


def test_a_bound_is_never_shown_as_a_plan(feeder, tmp_path):
    double_each_line(feeder)
    plan = replace(pp.upgrade.plan(feeder), status="bound", investment_cost=None, settings={"policy": "none"})
    assert str(plan).startswith("Bound only")
    assert "A lower bound only, not a verified plan" in report(feeder, plan, tmp_path)
    with pytest.raises(InputError, match="status bound"):
        plan.apply(feeder)
