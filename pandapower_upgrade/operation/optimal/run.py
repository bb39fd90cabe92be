"""The public optimal power flow."""

from __future__ import annotations

from numbers import Real
from typing import Any

import cvxpy as cp
import numpy as np
from pandapower import pandapowerNet

from pandapower_upgrade.errors import Findings, bad_argument, listing
from pandapower_upgrade.formulations.feasibility import Distance, distance, loadings
from pandapower_upgrade.formulations.moment.hierarchy import MAX_ORDER, MAX_ROWS, lift
from pandapower_upgrade.formulations.sdp import Sdp
from pandapower_upgrade.formulations.soc import Soc
from pandapower_upgrade.formulations.solve import CONVEX, Convex, solve_ac, solve_convex
from pandapower_upgrade.formulations.yuan import ModelE
from pandapower_upgrade.grid import results
from pandapower_upgrade.grid.dispatch import read_problem
from pandapower_upgrade.grid.problem import Point, Problem
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.operation.optimal.diagnosis import diagnose, no_violations
from pandapower_upgrade.operation.optimal.hierarchy import MOMENTS, refuse_if_too_large
from pandapower_upgrade.operation.optimal.repair import recovered, tightened
from pandapower_upgrade.operation.optimal.result import OpfResult
from pandapower_upgrade.solvers.conic import INFEASIBLE, UNBOUNDED
from pandapower_upgrade.tables.edits import view
from pandapower_upgrade.tables.elements import suggestion
from pandapower_upgrade.tables.inputs import read_inputs

BOUNDS = ("soc", "qc", "sdp", *MOMENTS)
NEARLY_EXACT = 1e-2  # a relaxed point with a mismatch below this many usual powers is worth polishing
SAME_COST = 1e-5


def opf(
    net: pandapowerNet,
    formulation: str = "ac",
    *,
    bound: str | None = None,
    gap: float = 1e-3,
    solver: str | None = None,
    tighten: bool = False,
    recover: bool = False,
) -> OpfResult:
    """The cheapest dispatch of the net as it stands. Fills the result tables as `runopp` does.

    `formulation` is "ac", a relaxation ("soc", "qc", "sdp"), an approximation ("dc", "p", "r", "t") or "e".
    `bound` names a relaxation that adds a lower bound; within `gap` of it, an AC point counts as optimal.
    "moment" raises the order of the moment hierarchy until that is so, or its size limit is met.
    `solver` is any of cvxpy's. For convex formulations, `tighten` drives out fictitious losses, and `recover` finds
    an AC-feasible point near the convex dispatch.
    """
    formulation = _check_arguments(net, formulation, bound, gap, solver, tighten, recover)
    plain = view(net)  # without options and scenarios
    study = Study(plain, read_inputs(plain))
    run = _Run(net, read_problem(study), solver)
    if bound in MOMENTS:
        refuse_if_too_large(run.problem)
        run.solve_exactly("sdp")
        run.raise_order(*MOMENTS[str(bound)], gap)
    elif formulation == "ac":
        run.solve_exactly(bound)
    else:
        run.solve_model(formulation, tighten, recover)
        if bound not in (None, formulation) and run.lower_bound != np.inf:
            run.relax(str(bound))
    if run.point is None:
        results.clear_results(net)
    else:
        loading = loadings(run.problem, run.point.voltage, run.point.flows)
        results.write_results(net, study.variants[0].as_it_is, run.problem, run.point, loading)
    return run.result(formulation, gap, _input_notes(study, run.problem))


def _check_arguments(
    net: Any, formulation: Any, bound: Any, gap: Any, solver: Any, tighten: bool, recover: bool
) -> str:
    if not isinstance(net, pandapowerNet):
        raise bad_argument("net", f"is a {type(net).__name__}", "Pass a pandapower net")
    findings, name = Findings(), str(formulation).lower()
    if name not in (known := ("ac", *CONVEX)):
        findings.add("argument formulation", None, f"{formulation!r} is unknown", suggestion(name, known))
    if bound not in (None, *BOUNDS):
        findings.add("argument bound", None, f"{bound!r} is no relaxation", f"Use one of {', '.join(BOUNDS)}")
    elif bound in MOMENTS and name != "ac":
        findings.add("argument bound", None, f"{bound!r} closes the gap of an AC point", "Use the formulation 'ac'")
    if not isinstance(gap, Real) or not 0 <= float(gap) < np.inf:
        findings.add("argument gap", None, "must be a number of at least 0", "Give a share, such as 1e-3")
    if solver is not None and str(solver).upper() not in (installed := cp.installed_solvers()):
        findings.add("argument solver", None, f"{solver!r} is not installed", f"Use one of {', '.join(installed)}")
    for option, misplaced in (("tighten", tighten and name in ("ac", "dc")), ("recover", recover and name == "ac")):
        if misplaced:
            findings.add(f"argument {option}", None, f"does not apply to {name}", "Use it with a conic formulation")
    findings.raise_any()
    return name


def _gap(objective: float, lower_bound: float) -> float:
    return (objective - lower_bound) / max(abs(objective), abs(lower_bound), 1e-3)


def _input_notes(study: Study, problem: Problem) -> list[str]:
    net, units = study.net, problem.circuit.units
    notes = [note for note in study.notes if " rows of net." in note or "max_i_ka" in note]

    def elements(which: Any) -> str:
        return listing(
            dict.fromkeys(f"{units.et[k]} {net[units.et[k]].index[units.row[k]]}" for k in np.flatnonzero(which))
        )

    if not len(net.poly_cost) and not len(net.pwl_cost):
        notes.append("No costs were given: the power that is dispatched is minimised, in MW.")
    if (dead := study.variants[0].as_it_is.units.active & ~units.active).any():
        notes.append(f"Not supplied, and left out: {elements(dead)}.")
    unlimited = ~np.isfinite(problem.max_demand - problem.min_demand)
    unlimited = np.where(
        units.et == "gen", unlimited[:, 0], unlimited.any(axis=1) & ~np.isin(units.et, ("ext_grid", "xward"))
    )
    if unlimited.any():
        notes.append(f"Dispatched without some limit on P or Q, since none is given: {elements(unlimited)}.")
    return notes


class _Run:
    """Gathers the point and the proofs of one call."""

    def __init__(self, net: pandapowerNet, problem: Problem, solver: str | None) -> None:
        self.net, self.problem, self.solver = net, problem, solver
        self.point: Point | None = None
        self.distance: Distance | None = None
        self.lower_bound, self.violations, self.notes = -np.inf, no_violations(), list[str]()
        self.rank: int | None = None
        self.is_relaxed = False

    def relax(self, formulation: str) -> Convex:
        """Solve a convex formulation, and keep what it proves."""
        # HiGHS's method for quadratic costs can cycle, even on nine buses.
        is_linear = formulation == "dc" and not self.problem.costs.quadratic.any()
        is_linear = is_linear and all(extension.products is None for extension in self.problem.extensions)
        solver = self.solver or ("HIGHS" if is_linear else "CLARABEL")
        convex = solve_convex(self.problem, formulation, solver)
        network, status = convex.network, convex.solution.status
        if convex.lower_bound is not None:
            self.lower_bound = max(self.lower_bound, convex.lower_bound)
        if convex.point is not None:
            self.rank = network.rank(convex.solution.x) if isinstance(network, Sdp) else self.rank
        elif status == UNBOUNDED:
            self.notes.append(f"The cost of {formulation} falls without end: some unit needs a limit.")
        elif not network.is_relaxation:
            outcome = "has no solution" if status == INFEASIBLE else f"was not solved by {solver}"
            self.notes.append(f"Model {formulation} {outcome}. It is an approximation, so that proves nothing.")
        else:
            proved, violations = diagnose(self.net, convex, solver)
            if proved:
                self.lower_bound, self.violations = np.inf, violations
            else:
                self.notes.append(f"{solver} did not solve {formulation}. A lower bound still holds, but may be weak.")
                if formulation != "soc":
                    self.relax("soc")
        return convex

    def solve_exactly(self, bound: str | None) -> None:
        """If the local solver fails, a relaxation either proves that it had to, or gives it another start."""
        local = solve_ac(self.problem, weights=(1.0,))
        settled = local.converged and local.distance.feasible
        convex = self.relax(bound or "soc") if bound or not settled else None
        if self.lower_bound == np.inf and not local.distance.feasible:
            return
        for start, weights in ((convex.point if convex else None, (1.0, 30.0)), (None, (0.03, 30.0))):
            if not settled:
                again = solve_ac(self.problem, start, weights=weights)
                settled = again.converged and again.distance.feasible
                local = again if settled or not local.distance.feasible else local
        if local.distance.feasible:
            self.point, self.distance = local.point, local.distance
            if not local.converged:
                self.notes.append("The local solver stopped short of an optimum, so the prices are not reliable.")
        else:
            self.notes.append("The local solver found no AC-feasible point. That does not prove that there is none.")

    def raise_order(self, form: str, dense: bool, gap: float) -> None:
        """The semidefinite relaxation was the first order. A higher one may find a better point, too."""
        order = 1
        while self.lower_bound < np.inf and not self._is_within(gap):
            if (lifted := lift(self.problem, order + 1, form, dense)) is None:
                self.notes.append(
                    f"The next order is past the size limit (order {MAX_ORDER}, and about two moment matrices of "
                    f"{MAX_ROWS} rows). The bound holds; accept the gap, or try bound='qc'."
                )
                break
            order, self.rank, self.lower_bound = order + 1, lifted.rank, max(self.lower_bound, lifted.bound)
            if lifted.point is not None and (self.point is None or lifted.point.objective < self.point.objective):
                self.point, self.distance = lifted.point, distance(self.problem, lifted.point)
                self.notes = [note for note in self.notes if not note.startswith("The local solver")]
        self.notes.append(f"The moment hierarchy ended at order {order}.")

    def _is_within(self, gap: float) -> bool:
        return self.point is not None and _gap(self.point.objective, self.lower_bound) <= max(gap, SAME_COST)

    def solve_model(self, formulation: str, tighten: bool, recover: bool) -> None:
        convex = self.relax(formulation)
        network, point = convex.network, convex.point
        if isinstance(network, ModelE):
            self.notes.append(self._case_of(network))
        if point is None:
            return
        self.is_relaxed = network.is_relaxation
        if tighten and isinstance(network, Soc):
            tight, loss = tightened(network, self.solver or "CLARABEL")
            point = tight or point
            self.notes.append(
                f"Tightening left a fictitious loss of at most {loss * self.net.sn_mva:.3g} MVA a branch."
            )
        self.point, self.distance = point, distance(self.problem, point)
        if self.distance.feasible:
            return
        if recover:
            if (local := recovered(self.problem, point)).distance.feasible:
                self.point, self.distance = local.point._replace(prices=point.prices), local.distance
            else:
                self.notes.append("No AC-feasible point was recovered. That does not prove that there is none.")
        elif self.is_relaxed and (self.rank == 1 or self.distance.mismatch < NEARLY_EXACT * network.ranges.power):
            # An exact relaxation misses the AC equations by its solver's tolerance times the admittances.
            local = solve_ac(self.problem, point, weights=(1.0,), max_iterations=40)
            same = abs(local.point.objective - point.objective) <= SAME_COST * abs(point.objective)
            if local.converged and local.distance.feasible and same:
                self.point, self.distance = local.point, local.distance

    def _case_of(self, network: ModelE) -> str:
        if network.is_relaxation:
            return "Model E is a relaxation here: the limits keep the angle across every branch within ±90°."
        branches = self.problem.circuit.branches
        names = listing(f"{branches.et[k]} {self.net[branches.et[k]].index[branches.row[k]]}" for k in network.assumed)
        return f"Model E gives no bound here: it assumes angles within ±90°, which no limit ensures on {names}."

    def result(self, formulation: str, target: float, notes: list[str]) -> OpfResult:
        point, found, gap = self.point, self.distance, None
        lower_bound = self.lower_bound if np.isfinite(self.lower_bound) else None
        if point is None or found is None:
            status = "infeasible" if self.lower_bound == np.inf else "unknown"
            return OpfResult(
                formulation,
                status,
                None,
                lower_bound,
                None,
                False,
                None,
                None,
                None,
                self.violations,
                self.notes + notes,
            )
        status = "feasible" if found.feasible else "relaxed" if self.is_relaxed else "approximate"
        if self.lower_bound == np.inf and not found.feasible:
            status = "infeasible"
        if found.feasible and lower_bound is not None:
            lower_bound = min(lower_bound, point.objective)
            gap = _gap(point.objective, lower_bound)
            status = "optimal" if gap <= target else status
        return OpfResult(
            formulation,
            status,
            point.objective,
            lower_bound,
            gap,
            found.feasible,
            found.mismatch * self.net.sn_mva,
            found.excess,
            self.rank,
            self.violations,
            self.notes + notes,
            list(results.set_points(self.net, self.problem, point)),
        )
