"""`plan` on radial nets against brute force."""

import judge
import numpy as np
import pandapower as pp
import pytest
from judge import assert_matches_brute_force
from nets import Problem, busbar_with_feeders, lv_feeder, random_radial
from searches import THINNED, search_on

from pandapower_upgrade.proofs.radial.cuts import RadialCuts
from pandapower_upgrade.proofs.radial.recourse import Recourses
from pandapower_upgrade.search.tuning import Tuning
from pandapower_upgrade.workflows.planner import plan_with
from pandapower_upgrade.workflows.settings import Settings


@pytest.mark.seeds(8)
def test_plan_equals_brute_force(seed):
    assert_matches_brute_force(random_radial(seed))


@pytest.mark.seeds(6)
def test_no_cut_removes_a_plan_that_works(seed):
    """Each plan that works is also tried under limits that it only just holds, where a false cut would bite."""
    problem, rng = (busbar_with_feeders if seed % 3 == 2 else random_radial)(seed), np.random.default_rng(seed)
    choices = judge.selections(problem)
    for chosen in (choices[k] for k in rng.choice(len(choices), 3)):
        judge.fit_limits_to(problem, chosen)
        assert judge.works(problem, chosen)
        search = search_on(problem.build(), **THINNED if seed % 2 else {}, many_nodes=0 if seed % 3 else 400)
        study, master = search.goal.study, search.master
        recourses = Recourses([study], master.choices, search.tuning)
        cuts = RadialCuts(search, recourses, recourses.intact())
        cuts.begin()
        cuts.activate(np.arange(len(study.scenarios)))
        x = master.choices.vector(np.isin(np.arange(len(study.options)), chosen))
        assert master.choices.allowed[x > 0].all()
        for other in choices[:: 1 + len(choices) // 40]:
            cuts.learn(np.isin(np.arange(len(study.options)), other), False)
        penalty = rng.uniform(0, 1, len(x))
        for _ in range(2):
            assert master.choices.allowed[x > 0].all()
            assert not master.excludes(x, by=0)
            cuts.tighten(penalty / (penalty @ x), [])


def test_a_grid_whose_power_flow_diverges_before_the_upgrade():
    problem = Problem(lv_feeder())
    problem.net.load.p_mw *= 4
    problem.net.trafo["parallel"] = 2
    with pytest.raises(pp.LoadflowNotConverged):
        pp.runpp(problem.net)
    for row in range(3):
        for units in (2, 3):
            problem.offer(units * (3 - row), ("line", row, {"std_type": "NAYY 4x150 SE", "parallel": units}))
    assert list(pp.upgrade.check(problem.net).violations.kind) == ["convergence"]
    assert assert_matches_brute_force(problem).status == "optimal"


def test_more_copper_can_hurt():
    """Doubling the idle cable raises the voltage by its charging, so building everything fails."""
    problem = Problem(net := lv_feeder())
    net.ext_grid.loc[0, "bus"] = source = pp.create_bus(net, 20)
    pp.create_line(net, source, 0, 30, "48-AL1/8-ST1A 20.0")
    idle = pp.create_line(net, 0, pp.create_bus(net, 20), 40, "NA2XS2Y 1x240 RM/25 12/20 kV")
    net.bus["max_vm_pu"] = 1.06
    problem.offer(1, ("line", idle, {"parallel": 2}))
    problem.offer(5, ("line", 0, {"parallel": 3}))
    net.load.p_mw *= 1.2
    assert not judge.works(problem, [0, 1])
    assert list(assert_matches_brute_force(problem).selected.index) == [1]


def test_no_plan_cuts_off_a_load(feeder):
    pp.upgrade.create_option(feeder, "line", 1, cost=1, in_service=False)
    keeps = pp.upgrade.create_option(feeder, "line", 0, cost=100, parallel=3)
    assert list(pp.upgrade.plan(feeder).selected.index) == [keeps]


@pytest.mark.seeds(4)
def test_a_plan_made_by_parts_equals_brute_force(seed):
    """The thresholds for large grids, lowered to those of a small one."""
    tuning = Tuning(many_nodes=0, few_options=0, **THINNED if seed % 4 < 2 else {})
    assert_matches_brute_force((busbar_with_feeders if seed % 2 else random_radial)(seed + 100), tuning=tuning)


@pytest.mark.seeds(2)
def test_the_bound_by_parts_lies_below_the_optimum_of_the_whole_master(seed):
    """Too many options for brute force. A search without guesses must get there by its bound and its tree."""
    net = busbar_with_feeders(seed, feeders=4, length=4).build()
    whole = pp.upgrade.plan(net, gap=0)
    assert whole.status == "optimal"
    parted = plan_with(net, Settings(gap=0.01), Tuning(many_nodes=0, few_options=0, guesses=0))
    assert parted.status == "optimal"
    assert parted.history.lower_bound.max() <= whole.cost * (1 + 1e-9) <= parted.cost * (1 + 2e-9)
