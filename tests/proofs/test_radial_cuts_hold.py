"""No radial cut, box or label loses a plan that works under controllers, rewirings and resupply; and they do cut."""

import numpy as np
import pandapower as pp
import pytest
from operated_nets import THICK, THIN, operated, selections
from searches import search_on

from pandapower_upgrade.proofs.radial.cuts import RadialCuts
from pandapower_upgrade.proofs.radial.labels.diagram import Diagram
from pandapower_upgrade.proofs.radial.recourse import Recourses
from pandapower_upgrade.solvers import highs

KINDS = [
    ("one", False, False, False),
    ("together", False, True, False),
    ("apart", False, False, False),
    ("at the end", False, False, False),
    ("none", False, False, True),
    ("stepless", False, False, False),
    ("three windings", False, False, False),
    ("none", True, True, False),
    ("one", True, False, False),
    ("none", False, True, True),
]


def admits(master, selected):
    """Whether some recourse and some signals meet all rows, the caps too."""
    programme, live = master.programme([*master.cuts.values(), *master.caps.values()], master.choices.allowed)
    if master.choices.exhausted or not master.choices.allowed[np.flatnonzero(selected)].all():
        return False
    options = np.flatnonzero(live < len(selected))
    programme.lower[options] = programme.upper[options] = selected[live[options]]
    whole = np.arange(len(programme.cost)) < len(live)
    return bool(highs.solve_integer(programme, whole, gap=0, time_limit_s=10, interrupted=bool).points)


def taught(net, by_parts):
    """The cuts after a sample of selections, and which of those work."""
    search = search_on(net, "controllers", **({"many_nodes": 0} if by_parts else {}))
    goal = search.goal
    recourses = Recourses(goal.policy.modes(), search.master.choices, search.tuning)
    search.steps = [cuts := RadialCuts(search, recourses, recourses.intact())]
    goal.active = goal.study.cases
    cuts.activate(goal.active)
    cuts.begin()
    everything, works = selections(len(goal.options)), {}
    for selected in everything[:: 1 + 2 * (len(everything) // 40)]:
        works[tuple(selected)] = goal.test(selected)
        for _ in range(2):  # a selection that comes back gets more rows
            cuts.learn(selected, works[tuple(selected)])
    return search, cuts, works


def check_cuts(seed, kind, by_parts):
    """Gives the share of the failing selections that are cut off."""
    net, chosen = operated(seed, *kind)
    search, cuts, works = taught(net, by_parts)
    master, plan = search.master, np.isin(np.arange(len(search.goal.options)), chosen)
    assert search.goal.test(plan)
    assert all(admits(master, np.array(selected)) for selected in works if works[selected])
    assert admits(master, plan)
    assert not cuts.refutes(plan)
    cut_off = [not admits(master, np.array(selected)) for selected in works if not works[selected]]
    penalty = np.random.default_rng(seed).uniform(0, 1, len(master.choices)) * ~master.choices.is_recourse
    cuts.tighten(penalty / (penalty @ master.choices.vector(plan)), [])
    assert admits(master, plan)
    return np.mean(cut_off) if cut_off else 1.0


def check_labels(seed, kind, new_labels):
    """Gives the bound as a share of the plan's cost."""
    net, chosen = operated(seed, *kind)
    search = search_on(net, "controllers")
    goal, choices = search.goal, search.master.choices
    recourses = Recourses(goal.policy.modes(), choices, search.tuning)
    plan = np.isin(np.arange(len(goal.options)), chosen)
    cases = [recourses.add(case, plan, np.zeros(0)).alternatives[0] for case in (0, 1)]
    cost, x = goal.investment(plan) + 1e-9, choices.vector(plan)
    cells = [(0.0, Diagram(cases[0], goal.options.cost, goal.options.option_of_edit))]
    for _ in range(3):
        swept = [(diagram.sweep(cases, bound, cost, new_labels, 10**6), diagram) for bound, diagram in cells]
        swept = [(bound, diagram) for bound, diagram in swept if bound <= cost]
        assert swept
        assert np.min([diagram.floors() for _, diagram in swept], axis=0)[x[cases[0].offered] > 0].max() <= cost
        ranges = np.max([diagram.voltages() for _, diagram in swept], axis=0)
        for case, own in enumerate(cases):
            real = np.flatnonzero(own.feeders.node >= 0)
            bus = own.feeders.variant.union.node_of_bus
            ((_, flow),) = goal.policy.flows(plan, np.array([case]))
            vm_pu = dict(zip(bus.tolist(), flow.values[: len(bus), 0], strict=True))
            for node in (node for node in real if own.feeders.node[node] in vm_pu):
                assert (
                    -ranges[case, node, 0] - 1e-7 <= vm_pu[own.feeders.node[node]] ** 2 <= ranges[case, node, 1] + 1e-7
                )
        cells = [(bound, half) for bound, diagram in swept for half in diagram.halves(cases, 0)]
    return min(bound for bound, _ in swept) / cost


@pytest.mark.parametrize("kind", KINDS, ids=str)
@pytest.mark.parametrize("seed", [0, 1])
def test_the_cuts_keep_every_plan_that_works_and_cut_off_most_others(seed, kind):
    assert check_cuts(seed, kind, by_parts=seed % 2) > 0.7


@pytest.mark.parametrize("kind", [KINDS[1], KINDS[5], ("one", True, True, False)], ids=str)
@pytest.mark.parametrize(("seed", "new_labels"), [(0, 1), (1, 50), (7, 50)])
def test_the_labels_keep_a_plan_that_works(seed, kind, new_labels):
    assert check_labels(seed, kind, new_labels) <= 1


def test_the_labels_find_the_cheapest_wiring():
    net, _ = operated(8, rewires=True)
    search = search_on(net)
    goal = search.goal
    least = min(goal.investment(selected) for selected in selections(len(goal.options)) if goal.test(selected))
    recourses = Recourses([goal.study], search.master.choices, search.tuning)
    cases = [recourses.add(case, goal.best, np.zeros(0)).alternatives[0] for case in (0, 1)]
    diagram = Diagram(cases[0], goal.options.cost, goal.options.option_of_edit)
    bounds = [diagram.sweep(cases, 0.0, np.inf, 50, 10**6) for _ in range(3)]
    assert bounds[-1] == pytest.approx(least)
    assert diagram.floors()[search.master.choices.vector(goal.best)[cases[0].offered] > 0].max() <= least + 1e-9


def test_a_moved_open_point_moves_its_load_and_does_not_lose_it():
    """Either feeder is overloaded by the last load, so one needs a thicker cable."""
    net = pp.create_empty_network()
    busbar, left, right, last = pp.create_buses(net, 4, 20)
    pp.create_ext_grid(net, busbar)
    pp.create_loads(net, [left, right, last], [6, 6, 4])
    for ends in ((busbar, left), (busbar, right), (left, last), (right, last)):
        pp.create_line(net, *ends, 1, THIN)
    pp.create_switches(net, [last, last], [2, 3], "l", closed=[True, False])
    pp.upgrade.create_options(net, "line", [0, 1], [10, 7], std_type=THICK)
    pp.upgrade.create_linked_option(net, [("switch", 0, {"closed": False}), ("switch", 1, {"closed": True})], 1)
    search = search_on(net)
    goal = search.goal
    own = Recourses([goal.study], search.master.choices, search.tuning).add(0, goal.study.nothing, np.zeros(0))
    diagram = Diagram(own.alternatives[0], goal.options.cost, goal.options.option_of_edit)
    assert diagram.sweep(own.alternatives, 0.0, np.inf, 50, 10**6) == 8
    assert diagram.cheapest() == [1, 2]


@pytest.mark.parametrize("limit", [{"max_loading_percent": 100, "min_vm_pu": 0.8}, {"min_vm_pu": 0.975}], ids=str)
def test_either_of_two_neighbours_may_take_over(limit):
    """Each can, once its own first line is doubled."""
    net = pp.create_empty_network()
    busbar, *ends = pp.create_buses(net, 4, 20)
    pp.create_ext_grid(net, busbar)
    pp.create_loads(net, ends, 5)
    for end in ends:
        pp.create_line(net, busbar, end, 3.5, THIN, max_loading_percent=200)
    for neighbour in (1, 2):
        pp.create_switch(net, ends[0], pp.create_line(net, ends[0], ends[neighbour], 1, THIN), "l", closed=False)
        pp.upgrade.create_option(net, "line", neighbour, cost=neighbour, parallel=2)
    pp.upgrade.create_contingencies(net, "line", [0], resupply=1, **limit)
    search, cuts, works = taught(net, by_parts=False)
    assert list(works.values()) == [False, True, True, True]
    assert [len(recourse.picks) for recourse in cuts.recourses] == [0, 2]
    assert [admits(search.master, np.array(selected)) for selected in works] == list(works.values())
