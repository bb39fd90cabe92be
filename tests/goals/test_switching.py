"""Line switching and open points, against published figures and brute force."""

import copy
import itertools

import numpy as np
import pandapower as pp
import pandapower.networks as networks
import pytest
from expansion_nets import as_net, case, matpower, pypower_cost, random_case
from opf_nets import cable, pglib
from pandapower.topology import unsupplied_buses
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components


def switch(net, **arguments):
    return pp.upgrade.switch_lines(net, progress=False, **arguments)


def test_switching_off_a_line_relieves_case5():
    net = pglib("5_pjm")
    before, plan = copy.deepcopy(net.line), switch(net, gap=0.02)
    assert (plan.status, plan.cost) == ("optimal", pytest.approx(15174.03, abs=0.01))
    assert net.line.equals(before)
    plan.apply(net)
    assert pp.upgrade.opf(net).objective == pytest.approx(15174.03, abs=0.01)


@pytest.mark.parametrize(("name", "lines", "cost"), [("case9", 9, 5305.69), ("case14", 17, 8099.40)])
def test_the_cases_of_bienstock_et_al(name, lines, cost):
    plan = switch(matpower(name), line_cost=1)
    assert (plan.status, plan.settings["active_lines"], plan.investment_cost) == ("optimal", lines, lines)
    assert plan.cost == pytest.approx(cost, abs=0.01)


def costs_by_topology(tables):
    branch, costs = tables["branch"], {}
    for kept in itertools.chain(*(itertools.combinations(range(5), count) for count in (3, 4, 5))):
        ends = branch[list(kept), :2].T.astype(int) - 1
        if connected_components(coo_matrix((np.ones(len(kept)), ends), (4, 4)), directed=False)[0] == 1:
            costs[kept] = pypower_cost(tables | {"branch": branch[list(kept)]})
    return costs


@pytest.mark.seeds(1)
def test_matches_brute_force(seed):
    costs = costs_by_topology(tables := random_case(seed))
    best = min(cost + 3 * len(kept) for kept, cost in costs.items() if 4 in kept)
    plan = switch(as_net(tables), line_cost=3, fixed=[4], relaxation=("sdp", "svx", "soc")[seed % 3])
    assert (plan.status, plan.cost) == ("optimal", pytest.approx(best, rel=1e-3))
    assert plan.lower_bound <= best * (1 + 1e-6)
    curve = pp.upgrade.sweep_lines(as_net(tables), progress=False)
    expected = [min(cost for kept, cost in costs.items() if len(kept) <= limit) for limit in (5, 4, 3)]
    assert curve.index.tolist() == [5, 4, 3]
    assert curve.cost.fillna(np.inf).tolist() == pytest.approx(expected, rel=1e-3)


def test_too_few_lines_cannot_connect_the_grid():
    assert switch(matpower("case9"), max_lines=7).status == "infeasible"


def test_the_relaxation_without_cones_still_leads_to_a_proof():
    net = as_net(case([(0, 0), (50, 10)], [(1, -99, 99, 200, 2)], [(1, 2, 0.01, 0.1, 0), (1, 2, 0.02, 0.1, 0)]))
    plan = switch(net, line_cost=1, relaxation="svx")
    assert (plan.status, plan.selected.element.tolist()) == ("optimal", [1])


def test_half_ddp_gives_no_bound():
    plan = switch(net := matpower("case9"), line_cost=1, relaxation="ddp")
    assert (plan.status, plan.lower_bound) == ("feasible", None)
    assert "approximation" in plan.message and plan.claimed_cost < 5305.69 < plan.cost
    plan.apply(net)
    assert plan.cost == pytest.approx(pp.upgrade.opf(net).objective + net.line.in_service.sum())


def losses_kw(net):
    pp.runpp(net, numba=False)
    return 1e3 * net.res_line.pl_mw.sum()


def test_open_points_of_baran_and_wu():
    plan = pp.upgrade.open_points(net := networks.case33bw(), progress=False)
    assert (plan.status, plan.cost) == ("optimal", pytest.approx(139.55, abs=0.005))
    plan.apply(net)
    assert net.line.index[~net.line.in_service].tolist() == [6, 8, 13, 31, 36]
    assert losses_kw(net) == pytest.approx(plan.cost)


@pytest.mark.seeds(2)
def test_open_points_on_switches_match_brute_force(seed):
    """Two sources, a busbar coupler and, for odd seeds, generation."""
    random, net = np.random.default_rng(seed), pp.create_empty_network()
    pp.create_buses(net, 6, 20, min_vm_pu=0.95, max_vm_pu=1.05)
    for bus, vm_pu in ((0, 1.0), (5, 1.02)):
        pp.create_ext_grid(net, bus, vm_pu)
    for one, other in ((0, 1), (1, 2), (3, 4), (4, 5), (0, 3)):
        pp.create_switch(net, one, cable(net, one, other, random.uniform(1, 6)), "l", closed=other != 3)
    pp.create_switch(net, 2, 3, "b", closed=False)
    pp.create_loads(net, [1, 2, 3, 4], random.uniform(0.5, 3, 4), random.uniform(0, 1, 4))
    pp.create_sgen(net, 2, 6 * (seed % 2))
    plan, best, trial = pp.upgrade.open_points(net, progress=False), np.inf, copy.deepcopy(net)
    for opened in itertools.combinations(range(6), 2):
        trial.switch["closed"] = ~trial.switch.index.isin(opened)
        if not unsupplied_buses(trial):
            losses = losses_kw(trial)
            if trial.res_line.loading_percent.max() <= 100 and trial.res_bus.vm_pu.between(0.95, 1.05).all():
                best = min(best, losses)
    assert (plan.status, plan.cost) == ("optimal", pytest.approx(best, rel=1e-3))
    assert plan.lower_bound <= best * (1 + 1e-5)
    plan.apply(net)
    assert losses_kw(net) == pytest.approx(plan.cost, rel=1e-4)


@pytest.mark.parametrize("scenarios", [1, 9])  # one programme, and Benders cuts
def test_lines_that_are_open_at_both_ends(scenarios):
    net, lengths = pp.create_empty_network(), (1, 9, 1, 2, 1, 3)
    pp.create_buses(net, 5, 20)
    pp.create_ext_grid(net, 0)
    pp.create_loads(net, [1, 2, 3, 4], [1, 0.5, 2, 0.3])
    for ends, km in zip(((0, 2), (0, 1), (1, 2), (2, 3), (0, 4), (3, 4)), lengths, strict=True):
        line = cable(net, *ends, km)
        for bus in ends:
            pp.create_switch(net, bus, line, "l", closed=line not in (0, 4))
    losses, trial = [], copy.deepcopy(net)
    for opened in itertools.combinations(range(6), 2):
        trial.switch["closed"] = ~(
            trial.switch.element.isin(opened) & (~net.switch.closed | (net.switch.index % 2 == 0))
        )
        losses += [] if unsupplied_buses(trial) else [losses_kw(trial)]
    for number in range(scenarios):
        pp.upgrade.create_scenario(net, str(number), load=1.0)
    plan = pp.upgrade.open_points(net, progress=False)
    assert (plan.status, plan.cost) == ("optimal", pytest.approx(scenarios * min(losses), rel=1e-3))
    plan.apply(net)
    assert scenarios * losses_kw(net) == pytest.approx(plan.cost, rel=1e-4)


def test_a_grid_without_loops_stays_as_it_is(feeder):
    feeder.load["scaling"] = feeder.sgen["scaling"] = 0.1
    for plan in (pp.upgrade.open_points(feeder), switch(feeder)):
        assert (plan.status, len(plan.selected)) == ("optimal", 0)


@pytest.mark.parametrize("bad", [{"line_cost": -1}, {"max_lines": 2.5}, {"relaxation": "dc"}, {"fixed": [99]}])
def test_bad_arguments_are_named(bad):
    with pytest.raises(pp.upgrade.InputError, match=r"argument|99"):
        switch(matpower("case9"), **bad)
