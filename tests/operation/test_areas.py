"""Partitioning, the optimal power flow by areas, and the hub of a super grid."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import networkx as nx
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from area_nets import three_levels, with_dcline
from device_nets import meshed_dc
from opf_nets import mv_ring, pglib
from pandapower.toolbox import merge_nets
from pandapower.topology import create_nxgraph

from pandapower_upgrade.decomposition import progress
from pandapower_upgrade.decomposition.bundle import Hub
from pandapower_upgrade.errors import InputError, UnsupportedError
from pandapower_upgrade.operation.areas import centres


@pytest.fixture(scope="module")
def case118():
    return pglib("118_ieee")


def count_ties(net, areas):
    """Checks what `partition` promises, on pandapower's own graph."""
    graph = create_nxgraph(net)
    assert areas.value_counts().max() <= 1.5 * len(areas) / areas.nunique()
    assert all(nx.is_connected(graph.subgraph(buses.index)) for _, buses in areas.groupby(areas))
    return sum(areas[one] != areas[other] for one, other in graph.edges())


def brackets(result, optimum, gap):
    room = 1e-6 * abs(optimum)
    assert result.status == "relaxed" and result.gap <= gap
    assert result.lower_bound - room <= optimum <= result.objective + room
    assert not (result.history.lower_bound > optimum + room).any()
    assert not (result.history.cost < optimum - room).any()


@pytest.mark.parametrize(("count", "most"), [(2, 4), (4, 11), (8, 27)])
def test_118_buses_need_few_ties_and_close_the_gap(case118, count, most):
    areas = pp.upgrade.partition(case118, count)
    assert areas.nunique() == count and count_ties(case118, areas) <= most
    optimum = pp.upgrade.opf(case118, "soc").objective
    result = pp.upgrade.opf_by_areas(case118, areas)
    brackets(result, optimum, 1e-2)
    assert len(result.ties) == count_ties(case118, areas) and "Not AC feasible" in str(result)
    assert result.areas.cost.sum() == pytest.approx(case118.res_cost)
    losses = case118.res_line.pl_mw.sum() + case118.res_trafo.pl_mw.sum()
    assert -case118.res_bus.p_mw.sum() == pytest.approx(losses, abs=1e-2)


@pytest.mark.seeds(3)
def test_partitions_are_connected_balanced_and_repeatable(seed):
    graph, net = nx.connected_watts_strogatz_graph(60, 4 if seed % 2 else 2, 0.1, seed=seed), pp.create_empty_network()
    pp.create_buses(net, 60, 20, index=range(100, 160))
    pp.create_ext_grid(net, 100)
    pp.create_lines(net, *(100 + np.array(graph.edges).T), 1, "NAYY 4x50 SE")
    areas = pp.upgrade.partition(net, 3 + seed % 3)
    assert count_ties(net, areas) and areas.equals(pp.upgrade.partition(net, 3 + seed % 3))


def test_a_star_has_no_balanced_partition():
    net = pp.create_empty_network()
    pp.create_buses(net, 9, 20)
    pp.create_ext_grid(net, 0)
    pp.create_lines(net, [0] * 8, range(1, 9), 1, "NAYY 4x50 SE")
    with pytest.raises(InputError, match="no 2 connected areas of at most 6"):
        pp.upgrade.partition(net, 2)


@pytest.mark.seeds(4)
def test_any_areas_bracket_the_central_optimum(seed):
    """Areas need not be connected. The ties include a phase shift, an open line and HVDC."""
    net = with_dcline(mv_ring(seed, sn_mva=10 ** (seed % 3)), 1, 3, 2)
    net.load["const_z_p_percent"] = 30.0 * (seed % 2)
    if seed % 4 == 2:
        pp.create_switch(net, 2, 1, "l", closed=False)
    net.bus["zone"] = ["a", *np.random.default_rng(seed).permutation(["a", "b", "b", "c"])]
    optimum, prices = pp.upgrade.opf(net, "soc").objective, net.res_bus.lam_p.copy()
    brackets(pp.upgrade.opf_by_areas(net, net.bus.zone, gap=1e-4), optimum, 1e-4)
    assert net.res_bus.lam_p.to_numpy() == pytest.approx(prices.to_numpy(), rel=0.03)


def test_a_dc_grid_may_join_areas():
    """The wind farm's area has no AC tie at all."""
    net, areas = meshed_dc(), pd.Series([0, 0, 1, 2])
    optimum = pp.upgrade.opf(net, "soc").objective
    result = pp.upgrade.opf_by_areas(net, areas)
    brackets(result, optimum, 1e-2)
    assert result.ties.query("et == 'vsc'").p_from_mw.tolist() == pytest.approx(net.res_vsc.p_mw.tolist())
    assert result.areas.import_mw[[1, 2]].tolist() == pytest.approx([50, -net.res_sgen.p_mw[0]], abs=1e-3)
    with pytest.raises(UnsupportedError, match=r"net\.vsc, rows 0, 1, 2: their DC grid joins several operators"):
        pp.upgrade.dispatch(net)


def test_a_radial_result_is_a_power_flow():
    net = three_levels()
    result = pp.upgrade.opf_by_areas(net, 2, gap=1e-5)
    solved = copy.deepcopy(net)
    net.sgen[["p_mw", "q_mvar"]] = net.res_sgen[["p_mw", "q_mvar"]]
    pp.runpp(net, numba=False)
    assert np.abs(net.res_bus - solved.res_bus)[["vm_pu", "va_degree", "p_mw"]].max().max() < 5e-3
    et, element, p_mw = result.ties.loc[0, ["et", "element", "p_from_mw"]]
    assert net[f"res_{et}"].iloc[:, 0][element] == pytest.approx(p_mw, abs=5e-3)


@pytest.mark.parametrize("load_mw", [40, 400], ids=["together", "alone"])
def test_infeasibility_is_proved(load_mw):
    net = mv_ring()
    net.ext_grid["max_p_mw"], net.line["max_i_ka"], net.trafo["parallel"] = 10.0, 2.0, 4
    net.load.loc[2, "p_mw"] = load_mw
    assert pp.upgrade.opf(net, "soc").status == "infeasible"
    result = pp.upgrade.opf_by_areas(net, pd.Series([0, 0, 1, 1, 0]))
    assert (result.status, result.objective) == ("infeasible", None) and net.res_bus.vm_pu.isna().all()


def test_without_agreement_there_is_no_objective(case118):
    result = pp.upgrade.opf_by_areas(case118, pd.Series(case118.bus.index // 30, case118.bus.index), time_limit_s=1e-3)
    assert (result.status, result.objective) == ("unknown", None) and "does not prove" in str(result)


@pytest.mark.parametrize("call", [partial(pp.upgrade.opf_by_areas, areas=2), pp.upgrade.dispatch])
def test_the_time_limit_cuts_a_round(call, monkeypatch):
    """On a clock that gains a second with each solve."""
    solves, respond = [], centres.respond
    monkeypatch.setattr(centres, "respond", lambda *given: solves.append(given[1].time_limit_s) or respond(*given))
    monkeypatch.setattr(progress, "working_time_s", lambda: 1.0 * len(solves))
    result = call(three_levels(), time_limit_s=2.5)
    assert solves == [2.5, 1.5, 0.5] and result.status == "unknown" and "The time limit" in str(result)


def test_areas_that_cannot_settle_keep_a_mix_of_their_answers(monkeypatch):
    monkeypatch.setattr(centres.Centres, "settle", lambda *_: {})
    optimum = pp.upgrade.opf(net := mv_ring(), "soc").objective
    brackets(pp.upgrade.opf_by_areas(net, pd.Series([1, 1, 0, 0, 1])), optimum, 1e-2)
    losses = net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum()
    assert -net.res_bus.p_mw.sum() == pytest.approx(losses, abs=1e-4)


class Recorder(ThreadPoolExecutor):
    def __init__(self):
        super().__init__(1)
        self.tasks = []

    def submit(self, function, token, shared, work, task):
        assert shared is None or pickle.loads(shared) == ()
        self.tasks.append(task)
        return super().submit(function, token, shared, work, task)


def test_an_area_is_built_from_its_own_elements_and_ties():
    first = []
    for factor in (1, 3):
        net = mv_ring()
        net.load.loc[:1, "p_mw"] *= factor  # all of these lie within area 0
        net.line.loc[1, "length_km"] *= factor
        net.poly_cost.loc[1:, "cp1_eur_per_mw"] *= factor
        with Recorder() as recorder:
            pp.upgrade.opf_by_areas(net, pd.Series([1, 1, 0, 0, 1]), executor=recorder)
        first.append([task.programme for task in recorder.tasks[:2]])
    for area, same in ((0, False), (1, True)):
        # The usual size of a boundary value and its range are known to both sides.
        rows = [
            programme.matrix.tocsr()[
                np.concatenate([programme.rows[name].row for name in ("balance p", "voltage drop")])
            ]
            for programme in (first[0][area], first[1][area])
        ]
        costs = [first[run][area].cost for run in (0, 1)]
        assert (np.array_equal(*costs) and not (rows[0] != rows[1]).nnz) == same


def test_the_hub_learns_only_boundary_values_costs_and_cuts(monkeypatch):
    heard, start = [], Hub.__init__

    def listening(hub, terms, members, ask, progress):
        assert {len(column) for column in terms} == {6}  # two nodes, each with P, Q and a voltage
        start(hub, terms, members, lambda requests: heard.append(ask(requests)) or heard[-1], progress)

    monkeypatch.setattr(Hub, "__init__", listening)
    pp.upgrade.opf_by_areas(mv_ring(), pd.Series([1, 1, 0, 0, 1]))
    assert len(heard) > 10
    for point, cost, cut, limit in (answer for answers in heard for answer in answers):
        assert [np.shape(number) for number in (point, cost, *cut)] == [(6,), (), (), (6,)] and limit is None


@pytest.mark.parametrize("kind", ["processes", "dask"])
def test_every_executor_gives_the_same_result(kind, request):
    def run(executor):
        net = three_levels()
        found = [pp.upgrade.opf_by_areas(net, 2, executor=executor), pp.upgrade.dispatch(net, executor=executor)]
        return [(r.objective, r.lower_bound, r.iterations) for r in found], net.res_bus.to_dict()

    if kind == "processes":
        assert run(request.getfixturevalue("processes")) == run(None)
        return
    with pytest.importorskip("distributed").Client(processes=False, n_workers=2, dashboard_address=None) as client:
        assert run(client) == run(None)


@pytest.mark.parametrize(
    ("areas", "message"),
    [
        (0, "at least 1"),
        ("zone", "whole number"),
        (9, "Ask for 1 to 5 areas"),
        (pd.Series([0, 0, 1, 1]), "net.bus, rows 4, 5: areas has no entry"),
        (pd.Series([0] * 7), "row 6: net.bus has no such bus"),
        (pd.Series([0, 0, 0, 0, 0, 1]), "closed switch fuses"),
    ],
)
def test_bad_areas_are_named(areas, message):
    net = mv_ring()
    pp.create_switch(net, 4, pp.create_bus(net, 20), "b")
    with pytest.raises(InputError, match=message):
        pp.upgrade.opf_by_areas(net, areas)


def test_an_unlimited_hvdc_tie_is_refused():
    with pytest.raises(UnsupportedError, match=r"net\.dcline, row 0, column max_p_mw"):
        pp.upgrade.opf_by_areas(with_dcline(mv_ring(), 1, 3, np.nan), pd.Series([0, 0, 1, 1, 0]))


ENDS = {"from_area": "north", "from_bus": 2, "to_area": "south", "to_bus": 3}
CABLE = {"length_km": 4, "std_type": "NA2XS2Y 1x95 RM/25 12/20 kV"}


def regions():
    north, south = mv_ring(0), mv_ring(1, sn_mva=100)
    south.poly_cost["cp1_eur_per_mw"] += 30
    return {"north": north, "south": south}


def test_regions_reach_the_optimum_of_the_merged_net_and_gain():
    nets = regions()
    alone = [pp.upgrade.opf(net, "soc").objective for net in nets.values()]
    merged = merge_nets(*nets.values(), validate=False, net2_reindex_log_level=None)
    pp.create_line(merged, 2, 8, **CABLE)
    with_dcline(merged, 4, 9, 3)
    hvdc = (
        ENDS
        | merged.dcline.loc[0].drop(["name", "in_service"]).to_dict()
        | {"et": "dcline", "from_bus": 4, "to_bus": 4}
    )
    result = pp.upgrade.coordinate(nets, pd.DataFrame([ENDS | CABLE, hvdc], ["ac", "dc"]), gap=1e-4)
    brackets(result, pp.upgrade.opf(merged, "soc").objective, 1e-4)
    assert result.areas.cost_alone.tolist() == pytest.approx(alone) and (result.areas.gain > 0).all()
    assert result.areas.gain.sum() + result.ties.rent.sum() == pytest.approx(sum(alone) - result.objective)
    assert result.ties.element.tolist() == ["ac", "dc"]
    assert result.ties.p_from_mw[1] == pytest.approx(merged.res_dcline.p_from_mw[0], abs=0.02)
    assert nets["south"].res_sgen.p_mw.tolist() == pytest.approx(merged.res_sgen.p_mw[2:].tolist(), abs=0.2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"to_area": "west"}, "column to_area: names none"),
        ({"to_bus": 77}, "column to_bus: names no bus"),
        ({"to_bus": 0}, "voltage or frequency"),
        ({"lenght_km": 1}, "column lenght_km"),
        ({"std_type": "wire"}, "pandapower refuses"),
    ],
)
def test_bad_ties_are_named(change, message):
    with pytest.raises(InputError, match=message):
        pp.upgrade.coordinate(regions(), [ENDS | CABLE | change])


def test_the_plot_shows_areas_and_ties():
    figure = pp.upgrade.plot_areas(mv_ring(), pd.Series(list("aabba")))
    assert [text.get_text() for text in figure.legends[0].texts] == ["2 ties", "area a", "area b"]
