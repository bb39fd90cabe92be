"""The formulations on arrays: hulls of alternatives, cuts from any duals, extensions and derivatives."""

import itertools
import pickle

import numpy as np
import pandapower as pp
import pytest
from opf_nets import cable, mv_ring, pglib, problem_of, study_of
from scipy import sparse

from pandapower_upgrade.formulations.ac import Polar
from pandapower_upgrade.formulations.joining import Subprogramme, joined
from pandapower_upgrade.formulations.soc import Soc
from pandapower_upgrade.formulations.solve import CONVEX, elastic, solve_ac, solve_convex
from pandapower_upgrade.formulations.start import first_guess
from pandapower_upgrade.grid.dispatch import read_problem, read_union_problem
from pandapower_upgrade.grid.problem import Extension, Products
from pandapower_upgrade.solvers.conic import Solver


def ring_with_options(seed):
    net = mv_ring(seed)
    pp.upgrade.create_option(net, "line", 0, 1, parallel=2)
    pp.upgrade.create_option(net, "line", cable(net, *[(3, 1), (3, 2)][seed % 2], in_service=False), 1, in_service=True)
    pp.upgrade.create_option(net, "switch", pp.create_switch(net, 2, 4, "b", closed=False), 1, closed=True)
    if seed % 3 == 0:
        pp.upgrade.create_option(net, "switch", pp.create_switch(net, 3, 2, "l"), 1, closed=False)
    elif seed % 3 == 1:
        pp.upgrade.create_option(net, "shunt", pp.create_shunt(net, 3, -2, in_service=False), 1, in_service=True)
    else:
        gen = pp.create_gen(net, 4, 2, 1.02, controllable=False, in_service=False)
        pp.create_poly_cost(net, gen, "gen", 20, cp0_eur=7)
        pp.upgrade.create_option(net, "gen", gen, 1, in_service=True)
    return study_of(net)


def selections(study):
    """Each choice of options, with the weights of the states."""
    variant = study.variants[0]
    for selected in map(np.array, itertools.product([False, True], repeat=len(study.options))):
        kinds = variant.branch_states, variant.unit_states
        yield selected, np.concatenate([np.isin(np.arange(len(s)), s.chosen(selected)) for s in kinds]).astype(float)


@pytest.mark.seeds(3)
def test_hull_equals_each_choice_and_its_cuts_hold_for_all_others(seed):
    study = ring_with_options(seed)
    union, name = read_union_problem(study), ("soc", "sdp")[seed % 2]
    programme = CONVEX[name](union).model.compile()
    piece = np.append(union.branch_piece, union.unit_piece + 1000)
    solver, cuts, optima = Solver(pickle.loads(pickle.dumps(programme)), programme.columns["z"]), [], []
    for selected, z in list(selections(study))[seed % 2 :: 3]:
        inside = (1 - 1e-4) * z + 1e-4 / np.bincount(piece)[piece]  # at a weight of 0, the duals are unbounded
        problem, solution = read_problem(study, 0, selected), solver.solve(inside)
        local = solve_ac(problem)
        assert local.distance.feasible
        bound = solution.cut.constant + solution.cut.slope @ z
        assert bound == pytest.approx(solve_convex(problem, name).lower_bound, rel=1e-3)
        noisy = solution.duals * np.random.default_rng(seed).normal(1, 1e-4, len(solution.duals))
        cuts += [solution.cut, programme.cut(noisy, solver.fixed)]
        optima.append((z, local.point.objective))
    for (constant, slope), (z, optimum) in itertools.product(cuts, optima):
        assert constant + slope @ z <= optimum + 1e-7 * abs(optimum)


def test_feasibility_cuts_separate_the_choices_that_fail():
    net = mv_ring()
    net.sgen["max_p_mw"], net.line["max_i_ka"] = 0.0, 0.12
    net.load["p_mw"] = [4.0, 1.0, 4.0]
    pp.upgrade.create_options(net, "line", [0, 3], 1, parallel=2)
    study = study_of(net)
    programme = Soc(read_union_problem(study)).model.compile()
    (_, bare), *_, (everything, built) = selections(study)
    assert solve_ac(read_problem(study, 0, everything)).distance.feasible
    for stated in (programme, elastic(programme)):
        solution = Solver(stated, stated.columns["z"]).solve(bare)
        assert solution.bound > 1e-3
        assert solution.cut.constant + solution.cut.slope @ built <= 0


def test_demand_is_replaced_without_compiling_again():
    problem = problem_of(mv_ring())
    loads = (problem.circuit.units.et == "load")[:, None] & [True, True]
    network = Soc(problem._replace(min_demand=np.where(loads, 0, problem.min_demand)))
    solver = Solver(network.model.compile(), network.demand_columns()[loads])
    for share in (1.0, 0.4):
        limits = {name: np.where(loads, share, 1) * getattr(problem, name) for name in ("min_demand", "max_demand")}
        expected = solve_convex(problem._replace(**limits), "soc").lower_bound
        assert solver.solve(share * problem.max_demand[loads]).bound == pytest.approx(expected, rel=1e-5)
    with pytest.raises(ValueError, match="outside the range"):
        solver.solve(2 * problem.max_demand[loads])


def test_two_sources_without_limits_on_one_bus_keep_the_bound_true():
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20)
    cable(net, 0, 1)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0), "ext_grid", 50)
    pp.create_poly_cost(net, pp.create_gen(net, 0, 0, min_p_mw=0), "gen", 10, cp2_eur_per_mw2=0.1)
    assert solve_convex(problem_of(net), "soc").lower_bound == pytest.approx(-4000, abs=0.1)  # at 200 MW


def test_joined_programmes_add_up():
    none = np.zeros(0, dtype=int)
    head, other = (CONVEX[name](problem_of(mv_ring(seed))).model.compile() for seed, name in enumerate(("sdp", "soc")))
    both, apart = joined(head, [Subprogramme(other, none, none)]), [Solver(part).solve() for part in (head, other)]
    found = Solver(both).solve()
    assert found.bound == pytest.approx(apart[0].bound + apart[1].bound, rel=1e-5)
    prices = found.duals[both.rows["balance p"].row]
    assert prices == pytest.approx(apart[0].duals[head.rows["balance p"].row], rel=1e-2)


def with_converter(problem, node=3):
    """Variables p, q and squared current: it feeds p + jq, loses 0.02 · current², and has a rating of 2."""
    first = problem.circuit.size + problem.min_demand.size
    p, q, current, one = range(first, first + 4)

    def rows(*entries):
        matrix = sparse.lil_matrix((len(entries), first + 4), dtype=complex)
        for row, values in enumerate(entries):
            for at, value in values.items():
                matrix[row, at] = value
        return matrix.tocsr()

    demand = rows(*[{p: -1, q: -1j, current: 0.02} if at == node else {} for at in range(problem.circuit.size)])
    terms = rows({p: 1}, {p: 1}).real, rows({q: 1}, {q: 1}).real
    products = Products(
        rows({node: 1}, {one: 2}).real, rows({current: 1}, {one: 2}).real, terms, np.array([True, False])
    )
    limits = np.array([-3.0, -3, 0]), np.array([3.0, 3, 9])
    return problem._replace(extensions=(Extension("vsc", *limits, np.array([5.0, 0, 0]), demand, products=products),))


def test_an_extension_is_stated_once_for_ac_and_relaxations():
    problem = with_converter(problem_of(mv_ring()))
    local = solve_ac(problem)
    p, q, current = local.point.extras[0]
    assert local.distance.feasible
    assert np.hypot(p, q) == pytest.approx(2, rel=1e-5)
    assert current == pytest.approx(4 / abs(local.point.voltage[3]) ** 2, rel=1e-5)
    for name in ("soc", "sdp"):
        assert 0 <= local.point.objective - solve_convex(problem, name).lower_bound < 1e-3 * local.point.objective


def test_derivatives_match_finite_differences():
    net = mv_ring()
    net.load["const_z_p_percent"], net.load["const_i_q_percent"], net.line["max_s_mva"] = 40.0, 30.0, [5, 5, None, None]
    polar, random = Polar(with_converter(problem_of(net))), np.random.default_rng(0)
    x = polar.pack(first_guess(polar.problem, polar.angles)) + random.normal(0, 0.01, polar.count)
    below, zero, d_below, d_zero = polar.constraints(x)
    on_below, on_zero, step = random.random(len(below)), random.normal(size=len(zero)), random.normal(0, 1e-7, len(x))
    ahead, behind = polar.constraints(x + step), polar.constraints(x - step)
    assert (ahead[0] - behind[0]) / 2 == pytest.approx(d_below @ step, rel=1e-5, abs=1e-12)
    assert (ahead[1] - behind[1]) / 2 == pytest.approx(d_zero @ step, rel=1e-5, abs=1e-12)
    change = polar.objective(x + step)[1] - polar.objective(x - step)[1]
    change += (ahead[2] - behind[2]).T @ on_below + (ahead[3] - behind[3]).T @ on_zero
    assert change / 2 == pytest.approx(polar.hessian(x, on_zero, on_below) @ step, rel=1e-5, abs=1e-12)


@pytest.mark.parametrize("name", ["soc", "sdp"])
def test_no_duals_give_a_bound_above_the_optimum(name):
    solved, random = solve_convex(pglib_problem := problem_of(pglib("5_pjm")), name), np.random.default_rng(0)
    optimum, duals = solve_ac(pglib_problem).point.objective, solved.solution.duals
    for noise in np.repeat([1e-8, 1e-5, 1e-2, 10], 10):
        bound = solved.programme.cut(duals + random.normal(0, noise, len(duals))).constant
        assert bound <= solved.point.objective * (1 + 1e-6) <= optimum
        assert noise > 1e-8 or bound == pytest.approx(solved.point.objective, rel=1e-5)
