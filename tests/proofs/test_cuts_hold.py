"""No row, box or cut excludes a point that works. Each point lies on its limits, so a small error shows."""

import itertools
from functools import partial

import judge
import numpy as np
import pandapower as pp
import pytest
from nets import Problem, empty_net
from opf_nets import problem_of
from searches import search_on

from pandapower_upgrade.decomposition.exchange import Terms
from pandapower_upgrade.formulations.envelopes import Ranged, enclose_square, new_product, new_sine
from pandapower_upgrade.formulations.ranges import find_ranges
from pandapower_upgrade.formulations.soc import Soc
from pandapower_upgrade.formulations.solve import solve_convex
from pandapower_upgrade.goals.losses import highest_vm
from pandapower_upgrade.goals.operation import Operation
from pandapower_upgrade.goals.topology import Connected, OptionGraph
from pandapower_upgrade.goals.total_cost import TotalCost
from pandapower_upgrade.policies.relaxed import relaxed_problem
from pandapower_upgrade.proofs.central import Central
from pandapower_upgrade.proofs.enumeration import by_cost
from pandapower_upgrade.proofs.loops.kirchhoff import Kirchhoff
from pandapower_upgrade.proofs.master import Tighten
from pandapower_upgrade.proofs.operating_cost import CostCuts
from pandapower_upgrade.search.loop import Search
from pandapower_upgrade.search.rows import Cut
from pandapower_upgrade.search.tuning import Tuning
from pandapower_upgrade.solvers.conic import Cones, DualCut, Solver
from pandapower_upgrade.solvers.model import Model


def loaded_grid(rng, ends=((0, 1), (1, 2), (1, 3))):
    """Long lines under a heavy load, so that voltages and angles are far from flat."""
    net = empty_net()
    net.sn_mva, net.user_pf_options = 100.0, {"numba": False}
    pp.create_buses(net, 4, 110)
    pp.create_ext_grid(net, 0, 1.05)
    lengths = rng.uniform(20, 50, len(ends))
    pp.create_lines_from_parameters(net, *zip(*ends, strict=True), lengths, 0.12, 0.39, rng.uniform(9, 90), 0.6)
    pp.create_loads(net, [1, 2, 3], rng.uniform(20, 35, 3), rng.uniform(0, 8, 3))
    return net


@pytest.mark.parametrize("name", ["soc", "qc", "sdp"])
@pytest.mark.seeds(4)
def test_a_relaxation_keeps_a_point_in_a_corner_of_its_limits(name, seed):
    """The cone is exact on a tree, and the SDP on this loop. So the bound is this point's cost, if it is kept."""
    ends = [(0, 1), (1, 2), (1, 3)] + [(2, 3)] * (name == "sdp")
    net = loaded_grid(rng := np.random.default_rng(seed), ends)
    pp.runpp(net)
    lines, vm = net.res_line, net.res_bus.vm_pu
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = (vm, vm + 0.2) if seed % 2 else (vm - 0.2, vm)
    angle, below = lines.va_from_degree - lines.va_to_degree, np.array([0, 40, 20 * (seed // 2 % 2), 20])[: len(ends)]
    net.line["min_angle_degree"], net.line["max_angle_degree"] = angle - below, angle - below + 40
    mva = np.maximum(np.hypot(lines.p_from_mw, lines.q_from_mvar), np.hypot(lines.p_to_mw, lines.q_to_mvar))
    net.line["max_i_ka"], net.line["max_s_mva"] = lines.i_ka, mva.where(rng.permutation(len(ends)) == 0)
    pp.create_poly_cost(net, 0, "ext_grid", 1)
    problem, cost = problem_of(net), net.res_ext_grid.p_mw[0]
    found = solve_convex(problem, name)
    assert cost * (1 - 1e-4) <= found.lower_bound <= cost
    programme, x = found.programme, found.solution.x
    assert (programme.lower - 1e-5 <= x).all() and (x <= programme.upper + 1e-5).all()
    current = lines[["i_from_ka", "i_to_ka"]].to_numpy() * np.sqrt(3) * 110 / net.sn_mva
    assert (current <= find_ranges(problem).current).all()


def test_a_relaxation_keeps_a_point_that_passes_a_limit_within_the_tolerance():
    pp.runpp(net := loaded_grid(np.random.default_rng(0)))
    net.bus["min_vm_pu"], net.line["max_i_ka"] = net.res_bus.vm_pu + 9e-7, net.res_line.i_ka * (1 - 9e-7)
    programme = solve_convex(problem_of(net), "soc").programme
    loose = programme._replace(rhs=programme.rhs + 1e-3 * (programme.margin > 0))
    exact = Solver(loose).solve()
    slack = programme.rhs - programme.matrix @ exact.x
    rows = np.concatenate([programme.rows[name].row for name in ("min w", "max current")])
    assert (slack[rows] < 0).any() and (slack[rows] + programme.margin[rows] >= -2e-8).all()
    assert pp.upgrade.check(net).ok and pp.upgrade.opf(net, "soc").status != "infeasible"


@pytest.mark.parametrize("kind", ["square", "product", "sine"])
def test_an_envelope_holds_its_function(kind):
    model, points = Model(), np.array(list(itertools.product(np.linspace(-0.6, 1.2, 10), [0.9, 1.0, 1.1]))).T
    ones = np.ones(points.shape[1])
    a, b = (Ranged(model.variable(n, p, p), p.min() * ones, p.max() * ones) for n, p in zip("ab", points, strict=True))
    if kind == "square":
        enclose_square(model, model.variable(kind, 0 * ones, 2 * ones), a)
    elif kind == "product":
        new_product(model, kind, a, b)
    else:
        new_sine(model, a.x, 1.2 * ones)
    programme = model.compile()
    x, linear = np.zeros(len(programme.cost)), programme.cones.nonnegative
    values = {"square": points[0] ** 2, "product": points.prod(axis=0), "sine": np.sin(points[0])}
    for name, value in (("a", points[0]), ("b", points[1]), (kind, values[kind])):
        x[programme.columns[name]] = value
    assert (programme.rhs - programme.matrix @ x)[:linear].min() == pytest.approx(0, abs=1e-12)


def test_projected_duals_lie_in_their_cones():
    cones = Cones(1, 2, np.array([3]), np.array([2]))
    duals = cones.project(np.array([-1, -1, 1, 1, 3, 4, 1, 3 * np.sqrt(2), 1]))
    assert duals[:6].tolist() == [-1, 0, 1, 5, 3, 4]
    assert duals[6:] == pytest.approx([3, 3 * np.sqrt(2), 3])


def test_the_bound_of_no_duals_is_the_least_cost_in_the_box():
    model = Model()
    model.add_cost(np.array([1.0, -2.0]) @ (x := model.variable("x", np.array([-3.0, 1.0]), np.array([4.0, 5.0]))))
    model.nonnegative("row", x, margin=0.5)
    programme = model.compile()
    assert programme.cut(np.zeros(2)).constant == pytest.approx(-13)
    assert programme.cut(np.array([1.0, 0.0])).constant == pytest.approx(-10.5)  # the row may be missed by its margin


class Regulated:
    """Leaves a tap, a shunt, an inverter and the source at one end of their declared ranges."""

    def __init__(self, end):
        self.ranges = {
            ("trafo", "tap_pos"): (-4, 4),
            ("shunt", "step"): (0, 3),
            ("sgen", "q_mvar"): (-2, 2),
            ("ext_grid", "vm_pu"): (0.99, 1.02),
        }
        self.values = {cell: limits[end ^ (cell[0] == "trafo")] for cell, limits in self.ranges.items()}

    @pp.upgrade.hookimpl
    def upgrade_operate(self, net):
        for (et, name), value in self.values.items():
            net[et][name] = float(value)
        pp.runpp(net, numba=False)

    @pp.upgrade.hookimpl
    def upgrade_declare(self):
        return [pp.upgrade.Free(*cell, None, *limits) for cell, limits in self.ranges.items()]


@pytest.mark.parametrize("end", [0, 1])
def test_the_relaxation_of_a_policy_reaches_the_ends_of_what_it_declares(end):
    """All push the voltage the same way, so the relaxation needs the whole of each range to hold it there."""
    net = empty_net()
    pp.create_buses(net, 2, [110, 20], min_vm_pu=0.8, max_vm_pu=1.2)
    pp.create_ext_grid(net, 0)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV")
    pp.create_load(net, 1, 10, 3)
    pp.create_sgen(net, 1, 1)
    pp.create_shunt(net, 1, -1, max_step=3)
    (policy := Regulated(end)).upgrade_operate(net)
    net.bus.loc[1, ["min_vm_pu", "max_vm_pu"]] = net.res_bus.vm_pu[1]
    net.trafo["max_loading_percent"], net.trafo["tap_pos"] = net.res_trafo.loading_percent, 0.0
    problem = relaxed_problem(search_on(net, policy).goal.policy.operator, 0)
    assert solve_convex(problem, "soc").point is not None


def test_no_voltage_of_a_tree_lies_above_the_cap_for_open_points():
    net = loaded_grid(np.random.default_rng(0), [(0, 1), (1, 2), (2, 3)])
    net.load["scaling"], net.line["c_nf_per_km"], net.bus["max_vm_pu"] = 0.0, 0.0, 1.2
    pp.create_sgen(net, 3, 2, 1)
    pp.runpp(net)
    cap = highest_vm(relaxed_problem(search_on(net).goal.policy.operator, 0))
    assert net.res_bus.vm_pu.max() <= cap < net.res_bus.vm_pu.max() + 1e-3


def ring_with_options(seed):
    rng = np.random.default_rng(seed)
    problem = Problem(net := loaded_grid(rng, [(0, 1), (1, 2), (2, 3), (3, 0), (0, 2)]))
    net.load["scaling"], net.line.loc[4, "in_service"] = 2.0, False
    for row, changes in ((0, {"parallel": 2}), (2, {"c_nf_per_km": 300.0}), (3, {"x_ohm_per_km": 0.2})):
        problem.offer(int(rng.integers(3, 9)), ("line", row, changes))
    problem.offer(int(rng.integers(3, 9)), ("line", 4, {"in_service": True}))
    return problem


def as_mask(problem, chosen):
    return np.isin(np.arange(len(problem.options)), chosen)


@pytest.mark.seeds(6)
def test_kirchhoffs_laws_keep_a_plan_that_takes_the_whole_budget_and_all_limits(seed):
    """The reference lies one measure away, so the boxes are narrow, and the plan is at their edge."""
    problem = ring_with_options(seed)
    chosen = [[0], [1], [2], [3], [0, 1], [2, 3]][seed % 6]
    judge.fit_limits_to(problem, chosen)
    problem.net.bus["max_vm_pu"] = 1.2
    search, cost = search_on(problem.build()), judge.cost(problem, chosen)
    master, reference = search.master, as_mask(problem, chosen[:-1])
    kirchhoff = Kirchhoff(search.goal.policy, master)
    kirchhoff.add(search.goal.study.cases.tolist(), reference)
    kirchhoff.narrow(cost)
    assert master.blocks
    x, part = master.choices.vector(as_mask(problem, chosen)), kirchhoff.without(())
    part.move_to(as_mask(problem, [chosen[0] - 1] if chosen[0] else [3]))  # the boxes come along to another reference
    part.narrow(cost)
    for own in (master, part.master):
        assert own.choices.allowed[x > 0].all()
        assert own.relax(x > 0).bound == pytest.approx(cost, abs=1e-6)
    assert part.solve(cost + 0.1, 100)[0] <= cost + 1e-6


@pytest.fixture(scope="module")
def four_options():
    problem = ring_with_options(0)
    return problem.build(), [as_mask(problem, chosen) for chosen in judge.selections(problem)]


@pytest.mark.seeds(6)
def test_the_master_loses_no_selection_to_rounding_strengthening_or_fixing(four_options, seed):
    (net, selections), rng = four_options, np.random.default_rng(seed)
    search = search_on(net)
    master, cost = search.master, search.goal.options.cost
    points, rows = np.array([master.choices.vector(selected) for selected in selections]), []
    for number in range(2):
        rows.append(-(rng.uniform(0, 1, points.shape[1]) ** 3) * (np.arange(points.shape[1]) < 4))
        master.cuts[number] = master.strengthened(rows[-1], rows[-1].sum() * 0.45)
    works = [all(x @ row <= row.sum() * 0.45 for row in rows) for x in points]
    assert [not master.excludes(x, 0) for x in points] == works
    plans = [selected for selected, holds in zip(selections, works, strict=True) if holds]
    least = cost @ plans[0]
    assert master.rounded_up(master.relax().bound) <= least == master.rounded_up(least)

    for count in range(len(plans), 0, -1):
        search.goal.best = plans[count - 1]
        search.progress.report(upper=cost @ search.goal.best + 0.01)
        Tighten(search).run()
        assert all(master.choices.allowed[master.choices.vector(plan) > 0].all() for plan in plans[:count])
    master.exclude(selections[seed % 16])
    assert [cut.excess(x) > 0 for cut in master.exclusions.values() for x in points] == [
        k == seed % 16 for k in range(16)
    ]


def test_a_negligible_coefficient_leaves_a_cut_on_the_safe_side():
    coefficients = np.append(1.0, np.full(1000, -9e-9))
    assert Cut.scaled(coefficients, coefficients.sum()).excess(np.ones(1001)) <= 0


def test_enumeration_misses_no_selection(four_options):
    search = search_on(four_options[0])
    costs = [cost for cost, _ in by_cost(search.master.choices)]
    assert costs == [search.goal.investment(selected) for selected in four_options[1]]


def test_kirchhoffs_laws_keep_a_plan_with_a_needless_measure():
    """That measure's reduced cost is all that the budget leaves."""
    problem = ring_with_options(0)
    judge.fit_limits_to(problem, [0, 1])
    problem.net.bus["min_vm_pu"], problem.net.bus["max_vm_pu"] = 0.8, 1.2
    problem.net.line.loc[1:, "max_loading_percent"] = 200.0
    problem.options[1] = (20, problem.options[1][1])
    search, chosen = search_on(problem.build()), as_mask(problem, [0, 1])
    kirchhoff = Kirchhoff(search.goal.policy, search.master)
    kirchhoff.add(search.goal.study.cases.tolist(), chosen)
    kirchhoff.narrow(judge.cost(problem, [0, 1]))
    assert search.master.relax().bound > 0
    assert search.master.choices.allowed[search.master.choices.vector(chosen) > 0].all()


@pytest.mark.parametrize("radial", [True, False])
def test_the_rows_of_connectivity_keep_just_the_topologies_that_are_connected(four_options, radial):
    (net, selections), ends = four_options, np.array([(0, 1), (1, 2), (3, 2), (1, 3)])
    master = search_on(net).master
    rules = Connected(master, OptionGraph(4, ends), selections[0], radial)
    for selected in selections:
        wanted = bool(selected[0] and (selected[1:].sum() == 2 if radial else selected[1:].sum() >= 2))
        usable = master.choices.vector(selected) > 0
        assert (master.relax(usable).bound < np.inf) == (rules.narrowed(usable) is not None) == wanted


@pytest.mark.parametrize("method", ["central", "benders"])
def test_the_bound_on_the_total_cost_of_a_selection_is_its_cost_on_a_tree(method):
    problem = Problem(net := loaded_grid(np.random.default_rng(0)))
    net.line["max_i_ka"], net.bus["min_vm_pu"] = 1.0, 0.8
    pp.create_poly_cost(net, 0, "ext_grid", 50)
    problem.offer(30, ("line", 0, {"parallel": 2}))
    policy = search_on(problem.build(), "opf").goal.policy
    search = Search(goal := TotalCost(policy, Operation(policy.operator)), Tuning())
    if method == "central":
        relax = Central(policy, search.master, partial(goal.operation.programme, Soc)).relax
    else:
        relax = CostCuts(search, policy, Soc, goal.operation).relax
    for chosen in ([], [0]):
        pp.runpp(built := judge.built(problem, chosen))
        cost = judge.cost(problem, chosen) + 50 * built.res_ext_grid.p_mw[0]
        bound = relax(search.master.choices.vector(np.array([bool(chosen)])) > 0, np.inf).bound
        assert cost * (1 - 5e-4) <= bound <= cost * (1 + 1e-7)  # the tolerance of runpp


def test_a_limit_that_one_corner_of_the_boundary_values_keeps_is_no_proof():
    terms, both = Terms(np.array([-1.0, 0.0]), np.array([1.0, 2.0]), *np.ones((5, 2))), np.arange(2)
    limits = [DualCut(constant, np.array([1.0, -1.0])) for constant in (3.0, 3.001)]
    assert [terms.excluded_by(limit, both) for limit in limits] == [False, True]
