"""`plan` on meshed nets, with new lines and N-1, against brute force."""

import copy
import itertools
from dataclasses import replace

import judge
import numpy as np
import pandapower as pp
import pytest
from brute.internals import watched_search
from judge import assert_matches_brute_force
from nets import Problem, double_each_line, empty_net, random_meshed
from searches import WITHOUT_ENUMERATION, search_on

from pandapower_upgrade.proofs.central import Central
from pandapower_upgrade.proofs.conic import ConicCuts
from pandapower_upgrade.proofs.loops import step
from pandapower_upgrade.proofs.loops.kirchhoff import Kirchhoff
from pandapower_upgrade.proofs.loops.model import Loops
from pandapower_upgrade.proofs.master import ExcludeFailures
from pandapower_upgrade.solvers.conic import Solver

METHODS = [{}, {"method": "benders"}, {"method": "central"}, {"method": "benders", "relaxation": "sdp"}]


def in_need_of_a_plan(problem, seed):
    """Left to chance, most nets need nothing, or cannot be mended. Here some selection only just works."""
    choices = [chosen for chosen in judge.selections(problem) if len(chosen) == 2]
    judge.fit_limits_to(problem, choices[np.random.default_rng(seed).integers(len(choices))])
    problem.net.bus["min_vm_pu"] -= 1e-4
    problem.net.bus["max_vm_pu"] += 0.02
    return problem


@pytest.mark.seeds(4)
def test_plan_equals_brute_force(seed):
    problem = in_need_of_a_plan(random_meshed(seed), seed)
    with watched_search() as reached:
        plan = assert_matches_brute_force(problem, tuning=WITHOUT_ENUMERATION, **METHODS[seed % 4])
    assert plan.cost > 0
    assert reached >= [{"conic cuts"}, {"conic cuts", "tree"}, {"tree"}, {"tree"}][seed % 4]


@pytest.mark.seeds(2)
def test_the_central_start_bounds_the_optimum_from_below(seed, monkeypatch):
    bounds, relax = [], Central.relax
    monkeypatch.setattr(Central, "relax", lambda *arguments: bounds.append(found := relax(*arguments)) or found)
    tuning = replace(WITHOUT_ENUMERATION, central_from=0)
    plan = assert_matches_brute_force(in_need_of_a_plan(random_meshed(seed), seed), tuning=tuning)
    assert len(bounds) == 1 and -1e-6 < bounds[0].bound <= plan.cost


def test_infeasible_equals_brute_force():
    with watched_search() as reached:
        assert assert_matches_brute_force(random_meshed(1), tuning=WITHOUT_ENUMERATION).status == "infeasible"
    assert "conic cuts" in reached


@pytest.mark.seeds(2)
def test_n_minus_one_equals_brute_force(seed):
    problem = random_meshed(seed)
    problem.net.load[["p_mw", "q_mvar"]] *= 0.75
    problem.net.sgen.p_mw *= 0.7

    outages = list(problem.net.line.index)  # the last to fail first

    def survives(net):
        for row in outages:
            if net.line.in_service[row] and not _survives_outage(net, row):
                outages.sort(key=lambda other: other != row)
                return False
        return judge.holds(net)

    def add_outages(net):
        pp.upgrade.create_contingencies(net, min_vm_pu=0.9, max_vm_pu=1.1, max_loading_percent=120)

    assert_matches_brute_force(problem, survives, add_outages, WITHOUT_ENUMERATION, **METHODS[seed % 2])


def _survives_outage(net, row):
    line, bus = net.line.copy(), net.bus.copy()
    net.line.loc[row, "in_service" if line.parallel[row] == 1 else "parallel"] = (
        False if line.parallel[row] == 1 else line.parallel[row] - 1
    )
    net.bus["min_vm_pu"], net.bus["max_vm_pu"], net.line["max_loading_percent"] = 0.9, 1.1, 120.0
    survived = judge.holds(net) and net.res_bus.vm_pu[net.load.bus].notna().all()
    net.line, net.bus = line, bus
    return survived


@pytest.mark.seeds(4)
def test_no_conic_cut_removes_a_plan_that_works_even_from_a_sloppy_solver(seed, monkeypatch):
    problem, rng = random_meshed(seed), np.random.default_rng(seed)
    choices = judge.selections(problem)
    chosen = choices[rng.integers(len(choices))]
    judge.fit_limits_to(problem, chosen)
    if seed % 2:
        solve = Solver._run_clarabel

        def sloppy(*arguments):
            status, x, duals = solve(*arguments)
            return status, x, duals * rng.normal(1, 1e-4, len(duals))

        monkeypatch.setattr(Solver, "_run_clarabel", sloppy)
    search = search_on(problem.build())
    study, master = search.goal.study, search.master
    cuts = ConicCuts(search, search.goal.policy, "soc" if seed % 4 < 2 else "sdp")
    cuts.activate(study.cases)
    for other in choices[::2]:
        cuts.learn(np.isin(np.arange(len(study.options)), other), False)
    x = master.choices.vector(np.isin(np.arange(len(study.options)), chosen))
    assert master.cuts
    assert all(cut.excess(x) <= 0 for cut in master.cuts.values())


def triangle():
    """A source, a load, and a weak way round through a third bus."""
    net = empty_net()
    pp.create_buses(net, 3, 110)
    pp.create_ext_grid(net, 0)
    pp.create_load(net, 1, 100)
    pp.create_lines_from_parameters(net, [0, 0, 2], [1, 2, 1], 10, 0.1, 0.4, 0, [0.3, 0.6, 0.28])
    return Problem(net)


@pytest.mark.parametrize("settings", METHODS[:3], ids=str)
def test_building_everything_fails_but_a_subset_works(settings):
    """A stronger way round draws more than its second half can carry. The cone, blind to loops, accepts it all."""
    problem = triangle()
    problem.offer(1, ("line", 1, {"parallel": 30}))
    problem.offer(1, ("line", 2, {"r_ohm_per_km": 0.01, "x_ohm_per_km": 0.04}))
    assert [judge.works(problem, chosen) for chosen in ([], [0], [0, 1])] == [False, True, False]
    plan = assert_matches_brute_force(problem, **settings)
    assert plan.cost == 1
    relaxed = pp.upgrade.plan(problem.build(), policy="none", relaxation="soc", **settings)
    assert (relaxed.status, relaxed.lower_bound, relaxed.cost) == ("bound", 0, None)
    with pytest.raises(pp.upgrade.InputError, match="bound"):
        relaxed.apply(problem.net)


def test_infeasible_comes_with_its_proof_and_its_reason():
    problem = triangle()
    problem.net.load.p_mw *= 2
    problem.offer(1, ("line", 1, {"parallel": 2}))
    plan = pp.upgrade.plan(problem.build(), method="benders")
    assert plan.status == "infeasible"
    assert "ruled out by 1 cut." in plan.message
    assert "line 0 is loaded to" in plan.message


def test_an_outage_that_islands_load_is_a_violation_unless_that_is_allowed(feeder):
    feeder.load.p_mw /= 2
    double_each_line(feeder)
    allowed = copy.deepcopy(feeder)
    pp.upgrade.create_contingencies(allowed, allow_islanding=True)
    assert pp.upgrade.plan(allowed).cost == 0

    pp.upgrade.create_contingencies(feeder, elements=[1, 2])
    found = pp.upgrade.check(feeder).violations
    assert list(zip(found.contingency, found.element, found.kind, strict=True)) == [
        ("line 1", 3, "supply"),
        ("line 1", 4, "supply"),
        ("line 2", 4, "supply"),
    ]
    hopeless = copy.deepcopy(feeder)
    pp.upgrade.create_contingencies(hopeless, "trafo")
    assert (pp.upgrade.plan(hopeless).status, len(pp.upgrade.plan(hopeless).history)) == ("infeasible", 2)
    plan = pp.upgrade.plan(pp.from_json_string(pp.to_json(feeder)))
    assert list(plan.selected.element) == [1, 2]
    assert "is not supplied in scenario 'as it stands' with line 1 out" in plan.selected.reason.iloc[0]


def test_a_load_that_awaits_its_connection_gets_the_cheapest_that_works(feeder):
    feeder.load.p_mw *= 0.7
    pp.create_load(feeder, new := pp.create_bus(feeder, 0.4), 0.03)
    drawn = pp.create_lines(feeder, [4, 1], [new, new], [0.05, 0.4], "NAYY 4x50 SE", in_service=False)
    _, long = pp.upgrade.create_options(feeder, "line", drawn, [1, 8], in_service=True)
    assert list(pp.upgrade.check(feeder).violations.kind) == ["supply"]
    assert list(pp.upgrade.plan(feeder).selected.index) == [long]


def test_a_budget_that_is_too_small_buys_the_least_violation(feeder):
    feeder.bus["min_vm_pu"] = 0.94
    double_each_line(feeder)
    pp.upgrade.create_budget(feeder, 420)
    plan = pp.upgrade.plan(feeder, partial=True)
    assert (plan.status, plan.partial, list(plan.selected.element)) == ("infeasible", True, [0, 2])
    assert len(plan.violations)


def test_sources_on_one_bus_must_agree(feeder):
    pp.create_gen(feeder, 0, 0.01, vm_pu=1.02)
    with pytest.raises(pp.upgrade.InputError, match="vm_pu: differs from that of gen 0"):
        pp.upgrade.check(feeder)


def with_fixed_injections(seed):
    """Only branch options, so that Kirchhoff's laws can join the master."""
    problem, rng = random_meshed(seed), np.random.default_rng(seed)
    net = problem.net
    net.gen["in_service"] = net.dcline["in_service"] = net.xward["in_service"] = False
    net.user_pf_options = {}
    problem.options = [option for option in problem.options if option[1][0][0] == "line"]
    twin = pp.create_line(net, 1, 0, 30, "94-AL1/15-ST1A 110.0")
    problem.offer(rng.uniform(1, 10), ("line", twin, {"parallel": 2}))
    problem.offer(rng.uniform(1, 10), ("line", 2, {"std_type": "305-AL1/39-ST1A 110.0"}))
    return problem


@pytest.mark.seeds(4)
def test_kirchhoffs_laws_keep_every_plan_that_works_within_the_budget(seed):
    problem, rng = with_fixed_injections(seed), np.random.default_rng(seed)
    choices = judge.selections(problem)
    chosen, reference = (choices[k] for k in rng.choice(len(choices), 2))
    judge.fit_limits_to(problem, chosen)
    search = search_on(problem.build())
    study, master = search.goal.study, search.master
    chosen, reference = (np.isin(np.arange(len(study.options)), options) for options in (chosen, reference))
    kirchhoff, budget = Kirchhoff(search.goal.policy, master), study.options.cost @ chosen + 0.5
    kirchhoff.add(study.cases.tolist(), reference)
    kirchhoff.narrow(budget)
    assert len(master.blocks) == 2
    x = master.choices.vector(chosen)
    part = kirchhoff.without(np.flatnonzero((x == 0) & (rng.random(len(x)) < 0.3)))
    part.move_to(chosen & (rng.random(len(chosen)) < 0.7))
    part.narrow(budget)
    for own in (master, part.master):
        assert own.choices.allowed[x > 0].all()
        assert own.relax(x > 0).bound == pytest.approx(budget - 0.5, abs=1e-6)


@pytest.mark.seeds(2)
def test_plan_with_kirchhoffs_laws_equals_brute_force(seed):
    with watched_search() as reached:
        plan = assert_matches_brute_force(
            in_need_of_a_plan(with_fixed_injections(seed), seed), tuning=WITHOUT_ENUMERATION
        )
    assert plan.cost > 0 and "Kirchhoff's laws" in reached


@pytest.mark.parametrize(("seed", "slack"), [(0, 0), (1, 0), (2, 0), (0, 0.3), (2, 0.3)])
def test_branching_on_corridors_finds_the_cheapest_plan_by_itself(seed, slack, monkeypatch):
    """It starts from the dearest plan, and no heuristic helps. So a region that is lost or overrated shows.

    With slack, failing selections slip through the rows, and regions are split by cost. It then starts from the
    second-best plan, so that the best lies in a dear part.
    """
    rest = Loops.rest
    monkeypatch.setattr(Loops, "rest", lambda self: rest(self) + np.array([-slack, slack]))
    net, rng = pp.create_empty_network(), np.random.default_rng(seed)
    pp.create_buses(net, 7, 110)
    pp.create_ext_grid(net, 0)
    starts, ends = [0, 0, 0, 1, 2, 1, 2, 3, 4, 5], [1, 2, 3, 2, 3, 4, 5, 6, 5, 6]
    pp.create_lines(net, starts, ends, rng.uniform(5, 30, 10), "94-AL1/15-ST1A 110.0")
    pp.create_loads(net, range(1, 7), rng.uniform(30, 55, 6), 5)
    pp.upgrade.create_options(net, "line", net.line.index, net.line.length_km, parallel=2)
    search = search_on(net)
    goal, masks = search.goal, np.array(list(itertools.product([False, True], repeat=10)))
    plans = sorted((mask for mask in masks if goal.judge(mask).ok), key=goal.investment)
    assert goal.investment(plans[0]) < goal.investment(plans[-1])
    goal.test(plans[1 if slack else -1])
    monkeypatch.setattr(step, "STALE", 1e-9)
    search.run([ExcludeFailures(search), step.StateLoops(search)])
    assert goal.best_cost == pytest.approx(goal.investment(plans[0]))
    assert search.progress.lower == pytest.approx(goal.best_cost, rel=1e-6)
    assert search.tally["StateLoops"]["rounds"] > 2
