"""What we assume of the solvers. See docs/dependencies.md."""

import itertools

import cvxpy as cp
import highspy
import numpy as np
import pytest
from scipy import sparse

from pandapower_upgrade.errors import SolverError
from pandapower_upgrade.solvers import conic, highs
from pandapower_upgrade.solvers.interior_point import solve_locally
from pandapower_upgrade.solvers.model import Model

# Six sites with four states each. The first state of each costs nothing, and is continuous as in the master.
SITE = np.append(np.repeat(np.arange(6), 3), np.arange(6))
IS_OPTION = np.arange(24) < 18
CHOICES = np.eye(24)[list(itertools.product(*(np.flatnonzero(site == SITE) for site in range(6))))].sum(axis=1)


def master(cost, cuts, upper):
    """The programme, and its optimum by brute force."""
    matrix = sparse.csr_matrix(np.vstack([np.eye(6)[SITE].T, cuts]))
    limits = np.append(np.ones(6), upper - np.inf), np.append(np.ones(6), upper), np.zeros(24), np.ones(24)
    return highs.Programme(cost, matrix, *limits), (CHOICES @ cost)[(upper >= CHOICES @ cuts.T).all(axis=1)].min()


def knapsack(seed):
    rng = np.random.default_rng(seed)
    return master(rng.uniform(0.5, 2, 24) * IS_OPTION, -rng.random((4, 24)) * IS_OPTION, np.full(4, -2.0))


def branch(programme, integer=IS_OPTION, **settings):
    return highs.solve_integer(
        programme, integer, **{"gap": 0, "time_limit_s": 60, "interrupted": lambda: False} | settings
    )


def barely_met(seed):
    rng = np.random.default_rng(seed)
    cuts = rng.random((6, 24)) * 10.0 ** (rng.integers(-8, 1, (6, 24)) * (rng.random((6, 24)) < 0.6))
    cuts *= rng.choice([-1, -1, -1, 1, 0], cuts.shape) * (cuts > 1e-8)
    cuts /= np.abs(cuts).max(axis=1, keepdims=True)
    return master(rng.uniform(0.2, 3, 24) * IS_OPTION, cuts, cuts @ rng.choice(CHOICES) + 1e-9)


@pytest.mark.seeds(1)
def test_highs_keeps_a_plan_that_barely_meets_cuts_with_tiny_coefficients(seed):
    known = [20, 36, 45, 46, 93, 285, 3035]  # HiGHS 1.15 gets the first six wrong, and 1.16's presolve the last
    for programme, optimum in map(barely_met, [*known, *range(20 * seed, 20 * seed + 20)]):
        assert branch(programme).bound <= optimum + 1e-6


def test_a_plan_of_token_prices_beside_dear_options_gets_a_true_bound():
    for seed in range(12):
        programme, optimum = knapsack(seed)
        found = branch(programme._replace(cost=programme.cost * np.where(IS_OPTION, 1e-6, 0)))
        assert found.bound == pytest.approx(1e-6 * optimum, rel=1e-5)
        assert programme.cost @ found.points[0] == pytest.approx(optimum)


@pytest.mark.parametrize(
    "stop", [{"gap": 0.5}, {"max_nodes": 0}, {"max_nodes": 1}, {"time_limit_s": 0}, {"enough": -99.0}, {"calls": 3}]
)
def test_the_bound_holds_when_highs_stops_early(stop):
    for seed in range(4):
        programme, _ = knapsack(seed)
        programme, optimum = master(programme.cost - 9, programme.matrix[6:].toarray(), programme.row_upper[6:])
        calls = itertools.count()
        settings = {"interrupted": lambda calls=calls: next(calls) >= 3} if "calls" in stop else stop
        assert branch(programme, **settings).bound <= optimum + 1e-9  # it is negative, so a default of 0 would fail


def test_ctrl_c_inside_highs_is_no_solver_failure():
    calls = itertools.count()

    def interrupted():
        if next(calls) == 0:
            raise KeyboardInterrupt
        return True

    assert branch(knapsack(0)[0], interrupted=interrupted) == ([], -np.inf, False)


def test_nan_is_not_taken_for_infeasibility():
    programme, _ = knapsack(0)
    for broken in (
        programme._replace(cost=programme.cost * np.nan),
        programme._replace(matrix=programme.matrix * np.nan),
    ):
        with pytest.raises(SolverError, match="not finite"):
            branch(broken)


def test_the_duals_of_highs_give_the_linear_optimum_and_prove_infeasibility():
    programme, _ = knapsack(0)
    programme = programme._replace(cost=programme.cost - 9)
    solution, continuous = highs.solve_linear(programme, 60), np.zeros(24, dtype=bool)
    assert highs.dual_bound(programme, solution.duals)[0] == pytest.approx(programme.cost @ solution.x)
    assert branch(programme, continuous).bound == pytest.approx(programme.cost @ solution.x)
    assert not highs.proves_infeasible(programme, 60)
    hopeless = programme._replace(row_upper=np.append(np.ones(6), np.full(4, -7.0)))
    assert branch(hopeless, continuous) == branch(hopeless) == ([], np.inf, True)


def least_eigenvalue(order=6):
    """A programme with every kind of cone, whose optimum is a matrix's least eigenvalue, less 5, plus 1."""
    model, (column, row, weight) = Model(), conic.triangle(order)
    matrix = np.random.default_rng(0).normal(size=(order, order))
    matrix += matrix.T
    x, y = model.variable("x", -2 * np.ones(len(row)), 2.0), model.variable("y", -9 * np.ones(4), 9.0)
    model.psd("x", x, [order])
    model.zero("trace", (row == column)[None] @ x - 1)
    model.norm("disc", np.ones(1), [y[:1], y[1:2]])
    model.nonnegative("floor", y[2:3] - y[3:])
    model.add_cost(weight * matrix[row, column] @ x + np.array([3, 4, 1, 0]) @ y)
    model.nonnegative("ceiling", 2 - y[2:3])
    programme = model.compile()
    return programme, programme.columns["y"][3:], np.linalg.eigvalsh(matrix)[0] - 5 + 1


@pytest.mark.parametrize("name", ["CLARABEL", "SCS"])
def test_the_duals_of_each_cone_have_the_sign_and_layout_that_bounds_assume(name):
    programme, fixed, optimum = least_eigenvalue()
    solver = conic.Solver(programme, fixed, name)
    found = solver.solve([1.0])
    assert found.status == conic.SOLVED
    assert optimum - 1e-5 < found.bound <= optimum
    assert found.cut.slope == pytest.approx([1], abs=1e-5)
    hopeless = solver.solve([3.0])
    assert hopeless.status == conic.INFEASIBLE
    assert hopeless.bound == np.inf or (name == "SCS" and hopeless.bound == -np.inf)  # old cvxpy drops the ray
    assert hopeless.cut.constant + hopeless.cut.slope @ [2.0] <= 0


def test_the_duals_of_highs_through_cvxpy_have_those_signs_too():
    model = Model()
    x = model.bounded("x", np.zeros(3), np.ones(3))
    model.zero("sum", cp.sum(x, keepdims=True) - 1.5)
    model.add_cost(np.array([1.0, 2, 3]) @ x)
    assert conic.Solver(model.compile(), name="highs").solve(time_limit_s=60).bound == pytest.approx(2)


@pytest.mark.parametrize("name", ["CLARABEL", "SCS"])
def test_a_conic_solve_that_runs_out_of_time_is_not_solved_but_gives_a_bound(name):
    programme, fixed, optimum = least_eigenvalue(order=40)
    found = conic.Solver(programme, fixed, name).solve([1.0], time_limit_s=0)
    assert found.status == conic.FAILED
    assert -np.inf < found.bound <= optimum


def test_wild_duals_give_a_bound():
    programme, fixed, optimum = least_eigenvalue()
    for wild in (np.nan, np.inf, -1e300, 1e300, 1e90):
        cut = programme.cut(np.full(len(programme.rhs), wild), fixed, np.ones(1))
        assert -np.inf < cut.constant + cut.slope.sum() <= optimum


def test_a_panic_in_clarabel_is_a_failed_solve(monkeypatch):
    class Panics:
        def solve(self):
            raise type("PanicException", (BaseException,), {})("Eigval error")

    monkeypatch.setattr(conic.clarabel, "DefaultSolver", lambda *_: Panics())
    programme, fixed, optimum = least_eigenvalue()
    found = conic.Solver(programme, fixed).solve([1.0])
    assert found.status == conic.FAILED
    assert found.bound <= optimum


class Circle:
    """Minimise x + y where x² + y² − 2 = 0. The optimum is at (−1, −1), with a multiplier of ½."""

    lower, upper = np.full(2, -5.0), np.full(2, 5.0)
    matrix, row_lower, row_upper = sparse.csr_matrix((0, 2)), np.zeros(0), np.zeros(0)

    def objective(self, x):
        return x.sum(), np.ones(2)

    def constraints(self, x):
        return np.zeros(0), np.array([x @ x - 2]), sparse.csr_matrix((0, 2)), sparse.csr_matrix(2 * x[None])

    def hessian(self, x, on_zero, on_below):
        return sparse.identity(2, format="csr") * 2 * on_zero[0]


@pytest.mark.parametrize("weight", [0.03, 30])
def test_the_multipliers_of_pypower_do_not_depend_on_the_weight(weight):
    found = solve_locally(Circle(), np.array([-1.2, -0.9]), weight)
    assert found.converged
    assert [*found.x, *found.multipliers] == pytest.approx([-1, -1, 0.5], abs=1e-5)
    assert not solve_locally(Circle(), np.array([-1.2, -0.9]), weight, max_iterations=1).converged


def test_highs_runs_on_one_thread_between_other_users_of_it():
    """HiGHS keeps a pool of threads, and refuses to run if it is asked for another size."""
    one = np.ones(1)
    programme = highs.Programme(one, sparse.csr_matrix([[2.0]]), 3 * one, np.inf * one, 0 * one, 5 * one)
    highspy.Highs.resetThreadScheduler(True)
    for threads in (3, 2):
        other = highspy.Highs()
        other.setOptionValue("output_flag", False)
        other.setOptionValue("threads", threads)
        other.addIntegral(0, 1)
        assert other.run() == highspy.HighsStatus.kOk
        found = highs.solve_integer(programme, one > 0, gap=0, time_limit_s=60, interrupted=lambda: False)
        assert found.bound == 2


@pytest.mark.parametrize("most", [1e10, np.inf])
def test_a_coefficient_that_highs_would_drop_still_counts(most):
    """x + 1e-10 y ≥ 1 holds at x = 0, if y is large."""
    row, sides = sparse.csr_matrix([[1, 1e-10]]), (np.ones(1), np.full(1, np.inf))
    programme = highs.Programme(np.array([1.0, 0]), row, *sides, np.zeros(2), np.array([1, most]))
    found = highs.solve_integer(programme, np.array([True, False]), gap=0, time_limit_s=9, interrupted=lambda: False)
    assert found.bound == 0
    assert not highs.proves_infeasible(programme._replace(upper=np.array([0, most])), 9)
