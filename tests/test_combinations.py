"""Each cell of the table in docs/combinations.md: it gives what brute force gives, or is refused by name."""

import copy
import inspect
import re
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import islice
from pathlib import Path

import combination_nets as grids
import feature_nets as features
import numpy as np
import openpyxl
import pandapower as pp
import pandas as pd
import pytest
from distributed import Client
from matplotlib.figure import Figure
from nets import double_each_line
from test_report import report, words

from pandapower_upgrade import Curtailment, InputError, UnsupportedError
from pandapower_upgrade.cli import main

ROOT = Path(__file__).parent.parent
SWITCHING, LINE_COST = ("switch_lines", "open_points"), 5
ROWS = {}


def cells():
    table = re.search(r"^\| \|.*?\n\n", (ROOT / "docs/combinations.md").read_text("utf-8"), re.MULTILINE | re.DOTALL)
    header, _, *rows = ([cell.strip() for cell in row.split("|")[1:-1]] for row in table[0].strip().splitlines())
    columns = [name.strip("`").replace("A plugin", "seasonal_taps") for name in header[1:]]
    return [(row, column, said) for row, *answers in rows for column, said in zip(columns, answers, strict=True)]


def row(title, *, names=None, argument=None):
    """The check of one row. A refusal must match `names`, and a dash says that the call lacks the `argument`."""
    return lambda check: ROWS.setdefault(title, (check, names, argument))


@pytest.fixture(scope="module", autouse=True)
def example_plugin(tmp_path_factory):
    """As if it were installed."""
    (found := tmp_path_factory.mktemp("site") / "seasonal_taps-1.0.dist-info").mkdir()
    (found / "METADATA").write_text("Name: seasonal-taps\nVersion: 1.0\n")
    (found / "entry_points.txt").write_text("[pandapower_upgrade]\nseasonal_taps = seasonal_taps\n")
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(found.parent)
        patch.syspath_prepend(ROOT / "examples/seasonal_taps")
        patch.setattr(Figure, "savefig", lambda *_, **__: None)  # the slowest step, and tested with the report
        yield


@pytest.fixture(scope="module")
def dask(example_plugin):
    """With a worker in a process of its own, so that all must be pickled."""
    with Client(n_workers=1, threads_per_worker=1, dashboard_address=None, set_as_default=False) as client:
        yield client


def grid(column, *, link=False):
    return grids.ring(strong=column in SWITCHING, link=link).build()


def search(column, net, **settings):
    if column in SWITCHING:
        own = {"line_cost": LINE_COST} if column == "switch_lines" else {}
        return getattr(pp.upgrade, column)(net, progress=False, **own, **settings)
    return pp.upgrade.plan(net, policy=column, progress=False, **settings)


# Searches are dear, so each of these serves two rows.


@cache
def by_command(column):
    """The net, the plan, the exit code, and the folder with the files."""
    pp.to_json(net := grid(column), "grid.json")
    own = {"switch_lines": f"switch-lines --line-cost {LINE_COST}", "open_points": "open-points"}
    code = main([*own.get(column, f"plan --policy {column}").split(), "grid.json"])
    return net, pp.upgrade.load_plan(next(Path().glob("*-plan.json"))), code, Path.cwd()


@cache
def with_outages_on_workers(column, client):
    net = grid(column)
    for et in grids.OUTAGES:
        pp.upgrade.create_contingencies(net, et, [0], **grids.DURING_OUTAGES)
    return search(column, net, executor=client)


@cache
def among_many_by_benders(column):
    net = grid(column)
    return pd.concat(pp.upgrade.plan_many([net], "plans", policy=column, method="benders") for _ in range(2))


@cache
def without_line_2_by_central(column):
    net, plan, *_ = by_command(column)
    return pp.upgrade.price_without(net, plan, 2, method="central").loc[2]


def assert_best(column, plan, **variant):
    if column in SWITCHING:
        cost, out = grids.best_switching(column == "open_points", LINE_COST, **variant)
        assert (plan.status, plan.cost) == ("optimal", pytest.approx(cost, rel=1e-4))
        assert set(plan.selected.element[plan.selected.et == "line"]) == out
        assert plan.lower_bound <= cost * (1 + 1e-6)
        return
    cost, options = next(grids.plans("opf" if column == "none" else column, **variant))
    if column == "none":
        assert plan.status == "bound" and 0 < plan.lower_bound <= cost
    else:
        assert (plan.status, plan.cost, set(plan.selected.index)) == ("optimal", cost, options)


def assert_lists_the_measures(path, plan):
    book = openpyxl.load_workbook(path)
    assert ("status", plan.status) in book["result"].values
    if plan.cost is not None or plan.partial:
        listed = [row[1:3] for row in book["measures"].values][1:]
        assert listed == sorted(zip(plan.selected.et, plan.selected.element, strict=True))


def shown(net, plan):
    """The words of the report, for the plan as it comes back from its file."""
    plan.save("plan.json")
    loaded = pp.upgrade.load_plan("plan.json")
    assert (str(loaded), loaded.cost, loaded.settings) == (str(plan), plan.cost, plan.settings)
    pp.upgrade.write_measures(net, loaded, "measures.xlsx")
    assert_lists_the_measures("measures.xlsx", plan)
    return report(net, loaded, Path())


@row("Report, spreadsheet and saved plan, for any status")
def outputs(column, _):
    net, plan, _, folder = by_command(column)
    headlines = {
        "none": "A lower bound only",
        "switch_lines": f"Make 2 switching actions .* Cost of lines {3 * LINE_COST} .* take out of service",
        "open_points": f"Make 1 switching action .* Losses {plan.cost or 0:.2f} kW .* take out of service",
    }
    page = words(next(folder.glob("*-report.html")).read_text("utf-8"))
    assert re.search(headlines.get(column, f"Build . measures? for {plan.cost or 0:g} "), page)
    assert_lists_the_measures(next(folder.glob("*-measures.xlsx")), plan)
    if column in ("power_flow", "open_points"):  # the other columns share the code of these
        (net := copy.deepcopy(net)).line["max_loading_percent"] = 10.0
        assert "Unfinished" in shown(net, search(column, net, time_limit_s=1e-9))
        assert re.search("(No plan exists|No way to switch).*Status infeasible", shown(net, search(column, net)))


@row("Command line")
def command_line(column, _):
    _, plan, code, folder = by_command(column)
    assert_best(column, plan)
    assert (code, len(list(folder.glob("grid-*")))) == ((3, 3) if column == "none" else (0, 4))


def outages_on_workers(column, request):
    assert_best(column, with_outages_on_workers(column, request.getfixturevalue("dask")), outages=True)


row("Contingencies (N-1)")(outages_on_workers)
row("`executor`")(outages_on_workers)


@row("Converters, DC lines, FACTS", names=r"converters (and|or) FACTS")
def devices(column, _):
    net = grid(column, link=True)
    if column in SWITCHING:
        plan = search(column, net, fixed={"line": [0, 2], "trafo": [0, 1]})
        # The link is dispatched: at least as well as at its set point, and at best the grid has no losses.
        lossless = grids.PRICE * (13 * sum(grids.LOAD) - 10 * sum(grids.SUN))
        as_set = 4 * LINE_COST + grids.operating_cost((2, 0, 4, 1, 1), linked=True)
        assert 4 * LINE_COST + lossless < plan.lower_bound <= plan.cost <= as_set
        return
    # The link relieves the peak. At noon, each other policy must do what the plain power flow need not.
    share = 1.015 if column == "power_flow" else 0.985
    net.bus["max_vm_pu"] += grids.solved(grids.circuits_of([]), True, None, 1, None, share)[0]
    plan = search(column, net)
    assert (plan.status, plan.lower_bound) == ("bound" if column == "none" else "optimal", 4)


@row("A converter or DC line as a contingency", names="'vsc'")
def outage_of_a_device(column, _):
    net = grid(column, link=True)
    with pytest.raises(InputError, match="'line_dc'"):
        pp.upgrade.create_contingencies(net, "line_dc")
    pp.upgrade.create_contingencies(net, "vsc")


@row('`objective="total"`', names="objective 'total'", argument="objective")
def total_cost(column, _):
    plan = search(column, net := grid(column), objective="total", gap=1e-5)
    totals = [
        (cost + grids.operating_cost(grids.circuits_of(options)), options) for cost, options in grids.plans("opf")
    ]
    assert (plan.cost, set(plan.selected.index)) == (pytest.approx(min(totals)[0], rel=1e-5), min(totals)[1])
    assert f"Operation {plan.operating_cost:.2f} Total {plan.cost:.2f}" in shown(net, plan)


@row('HVDC options with `objective="total"`', names="objective 'total'", argument="objective")
def hvdc_with_operating_cost(column, _):
    """The link saves 30 MW at 40 per MW."""
    for link_cost, total in ((1300, 20 * 10 + 30 * 50), (1100, 1100 + 50 * 10)):
        plan = search(column, net := grids.two_markets(link_cost), objective="total")
        assert (plan.status, plan.cost) == ("optimal", pytest.approx(total, rel=2e-3))
    assert "line_dc 0: put into service" in shown(net, plan)


@row('`method="benders"`, `"central"`', argument="method")
def exact_methods(column, _):
    assert_best(column, among_many_by_benders(column).plan.iloc[0])
    if column == "none":
        assert_best(column, search(column, grid(column), method="central"))
    else:
        assert without_line_2_by_central(column).cost == next(grids.plans(column, unless={2}))[0]


@row('`method="dc"`, `"pwl"`', names="method 'dc'", argument="method")
def approximations(column, _):
    for method in ("dc", "pwl"):
        plan = search(column, net := grid(column), method=method)
        works = grids.works("opf", grids.circuits_of(plan.selected.index))
        assert (plan.status, plan.lower_bound) == ("feasible" if works else "unknown", None)
    assert "It proves nothing" in (page := shown(net, plan)) and "covers every" not in page


@row("`partial=True`", argument="partial")
def partial_plan(column, _):
    """Within the budget, only line 2 can be doubled. That leaves line 0 overloaded, but less so."""
    pp.upgrade.create_budget(net := grid(column), 8)
    plan = search(column, net, partial=True)
    helps = column not in ("opf", "none")  # these see only that the peak has no operating point
    assert (plan.status, plan.partial, list(plan.selected.index)) == ("infeasible", True, [2] * helps)
    if column in ("power_flow", "opf"):
        assert f"Partial plan: {'1 measure for 7' if helps else '0 measures'}" in shown(net, plan)


@row("`plan_many`", argument="policy")
def many_grids(column, _):
    runs = among_many_by_benders(column)
    assert list(runs.resumed) == [False, True]
    assert_best(column, runs.plan.iloc[1])


@row("`next_best_plans`, `price_without`", names="status bound|switches lines")
def next_questions(column, _):
    net, plan, *_ = by_command(column)
    others, (best, first) = pp.upgrade.next_best_plans(net, plan, 1), next(grids.plans(column))
    assert [other.cost for other in others] == list(islice((c for c, _ in grids.plans(column, unless=first)), 1))
    assert without_line_2_by_central(column).extra_cost == next(grids.plans(column, unless={2}))[0] - best


def with_features(column, *added):
    net = features.open_ring()
    for add in added:
        add(net)
    return search(column, net)


def assert_builds(column, plan, cost, options):
    if column == "none":
        assert (plan.status, plan.lower_bound) == ("bound", pytest.approx(cost))
    else:
        assert (plan.status, plan.cost, list(plan.selected.index)) == ("optimal", pytest.approx(cost), options)


@row("Resupply after an outage", names="column resupply")
def resupply(column, _):
    assert_builds(column, plan := with_features(column, features.resupply), 70, [1])
    assert list(plan.outages.close) == ["switch 0"]


@cache
def with_years_and_new_rows(column):
    return with_features(column, features.new_rows, features.years, features.controller_on_offer)


def years_and_new_rows(column, _):
    plan = with_years_and_new_rows(column)
    if column in SWITCHING:  # no line carries the load of the later year
        assert plan.status == "infeasible" and any("play no part" in note for note in plan.notes)
    else:
        assert_builds(column, plan, 60 / 1.05**10, [2])


row("Scenarios with years")(years_and_new_rows)
row("Options that add rows")(years_and_new_rows)


@row("Options that add controllers")
def new_controllers(column, _):
    if column == "controllers":
        assert_builds(column, with_features(column, features.controllers), 5, [2])
    elif column != "seasonal_taps":
        assert re.search("runs no controllers: 1 option|play no part", " ".join(with_years_and_new_rows(column).notes))
    else:  # a plugin may run them, so they stay on offer
        assert "runs no controllers" not in " ".join(with_years_and_new_rows(column).notes)


@row("Relative voltage limits", names="max_station_drop_pu")
def relative_limits(column, _):
    plan = with_features(column, features.relative_limits)
    if column == "open_points":
        assert plan.status == "infeasible"
    else:
        assert_builds(column, plan, 40, [2])


@row("`hosting_capacity`", names="policy", argument="policy")
def hosting(column, _):
    found = pp.upgrade.hosting_capacity(net := features.open_ring(), 2, et="load", policy=column).loc[2]
    net.load.loc[0, "p_mw"] += found.p_mw
    net.trafo["tap_pos"] = -1 if column == "seasonal_taps" else 0
    pp.runpp(net)
    assert net.res_line.loading_percent[0] == pytest.approx(100, abs=0.1)


@row("`connection_cost`", argument="policy")
def connection(column, _):
    assert_builds(
        column, pp.upgrade.connection_cost(features.open_ring(), 2, 2, et="load", policy=column).plan[2], 100, [0]
    )


def test_all_features_at_once_on_every_way_in_and_out(dask, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pp.to_json(net := features.everything(), "grid.json")
    assert main(["plan", "grid.json", "--policy", "controllers"]) == 0
    with ThreadPoolExecutor(2) as threads:
        plans = [pp.upgrade.load_plan("grid-plan.json"), search("controllers", net, executor=threads)]
    for resumed in (False, True):
        (run,) = pp.upgrade.plan_many(["grid.json"], "plans", policy="controllers", executor=dask).itertuples()
        assert run.resumed == resumed
    for plan in [*plans, run.plan]:
        assert (plan.status, plan.cost, sorted(plan.selected.index)) == ("optimal", 65, [2, 3])
    assert "2040" in words(Path("grid-report.html").read_text("utf-8"))
    run.plan.apply(net, future="fast")
    net.line.loc[0, "in_service"] = False
    pp.runpp(net, run_control=True)
    assert net.res_line.loading_percent.max() < 100 and net.res_bus.vm_pu[1:].min() > 0.93


@pytest.mark.parametrize(("title", "column", "said"), cells())
def test_the_table_is_true(title, column, said, request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    check, names, argument = ROWS[title]
    if said == "yes":
        check(column, request)
    elif said == "refused":
        with pytest.raises((InputError, UnsupportedError), match=names):
            check(column, request)
    else:
        assert said == "–" and argument not in inspect.signature(getattr(pp.upgrade, column)).parameters


def test_the_table_has_every_row():
    assert {title for title, *_ in cells()} == set(ROWS)


def test_a_year_with_curtailment_on_dask(feeder, dask):
    """The voltage rises with the power, so the sunniest quarter-hour decides."""
    power = 0.075 * np.random.default_rng(0).beta(0.7, 2, 35_136)
    feeder.load["scaling"], feeder.sgen["p_mw"] = 0.0, 0.7 * power.max()
    pp.set_user_pf_options(feeder, numba=False)
    double_each_line(feeder)
    pp.upgrade.create_scenarios(feeder, {("sgen", "p_mw"): pd.DataFrame({0: power})})
    plan = pp.upgrade.plan(feeder, policy=Curtailment(max_power_share=0.3), executor=dask, progress=False)
    holds = []
    for doubled in (None, 2, 1):  # by cost
        feeder.line["parallel"] = 1 + (feeder.line.index == doubled)
        pp.runpp(feeder)
        holds.append(feeder.res_bus.vm_pu.max() <= 1.1)
    assert holds == [False, False, True]
    assert (plan.status, list(plan.selected.element)) == ("optimal", [1])
