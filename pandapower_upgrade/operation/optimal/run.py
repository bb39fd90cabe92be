"""The public optimal power flow."""

from __future__ import annotations

from numbers import Real
from typing import Any

import cvxpy as cp
import numpy as np
from pandapower import pandapowerNet

from pandapower_upgrade.errors import Findings, listing
from pandapower_upgrade.formulations.feasibility import distance
from pandapower_upgrade.formulations.moment.hierarchy import MAX_ORDER, MAX_ROWS, lift
from pandapower_upgrade.formulations.sdp import Sdp
from pandapower_upgrade.formulations.soc import Soc
from pandapower_upgrade.formulations.solve import CONVEX, Convex, solve_ac, solve_convex
from pandapower_upgrade.formulations.yuan import ModelE
from pandapower_upgrade.grid import results
from pandapower_upgrade.grid.problem import OperatingPoint, Problem
from pandapower_upgrade.operation.as_it_stands import ac_distance, pose
from pandapower_upgrade.operation.optimal.diagnosis import diagnose, no_violations
from pandapower_upgrade.operation.optimal.moments import MOMENTS, refuse_if_too_large
from pandapower_upgrade.operation.optimal.repair import recovered, tightened
from pandapower_upgrade.operation.optimal.result import OpfResult
from pandapower_upgrade.operation.result import gap_between
from pandapower_upgrade.solvers.conic import INFEASIBLE, UNBOUNDED
from pandapower_upgrade.tables.elements import suggestion
from pandapower_upgrade.tables.notes import ordered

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

    Args:
        net: The pandapower net, with limits and costs as for `runopp`.
        formulation: "ac", a relaxation ("soc", "qc", "sdp"), an approximation ("dc", "p", "r", "t") or "e".
        bound: A relaxation that adds a lower bound. "moment" raises the order of the moment hierarchy until the gap is
            met, or its size limit.
        gap: Within this share of the bound, an AC point counts as optimal: 0.01 is 1 %.
        solver: Any of cvxpy's, for the convex formulations.
        tighten: Whether to drive fictitious losses out of a convex solution.
        recover: Whether to find an AC-feasible point near a convex dispatch.

    Returns:
        An `OpfResult`, with the status, the cost in the currency of the net's cost tables, and the bound.

    Example:
        >>> result = pp.upgrade.opf(net, bound="soc")
    """
    formulation = _check_arguments(formulation, bound, gap, solver, tighten, recover)
    posed = pose(net)
    run = _Run(net, posed.problem, solver)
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
    posed.write(net, run.point)
    return run.result(formulation, gap, posed.notes)


def _check_arguments(formulation: Any, bound: Any, gap: Any, solver: Any, tighten: bool, recover: bool) -> str:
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


class _Run:
    """Gathers the point and the proofs of one call."""

    def __init__(self, net: pandapowerNet, problem: Problem, solver: str | None) -> None:
        self.net, self.problem, self.solver = net, problem, solver
        self.point: OperatingPoint | None = None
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
            self.point = local.point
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
                self.point = lifted.point
                self.notes = [note for note in self.notes if not note.startswith("The local solver")]
        self.notes.append(f"The moment hierarchy ended at order {order}.")

    def _is_within(self, gap: float) -> bool:
        return self.point is not None and gap_between(self.lower_bound, self.point.objective) <= max(gap, SAME_COST)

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
        self.point, found = point, distance(self.problem, point)
        if found.feasible:
            return
        if recover:
            if (local := recovered(self.problem, point)).distance.feasible:
                self.point = local.point._replace(prices=point.prices)
            else:
                self.notes.append("No AC-feasible point was recovered. That does not prove that there is none.")
        elif self.is_relaxed and (self.rank == 1 or found.mismatch < NEARLY_EXACT * network.ranges.power):
            # An exact relaxation misses the AC equations by its solver's tolerance times the admittances.
            local = solve_ac(self.problem, point, weights=(1.0,), max_iterations=40)
            same = abs(local.point.objective - point.objective) <= SAME_COST * abs(point.objective)
            if local.converged and local.distance.feasible and same:
                self.point = local.point

    def _case_of(self, network: ModelE) -> str:
        if network.is_relaxation:
            return "Model E is a relaxation here: the limits keep the angle across every branch within ±90°."
        branches = self.problem.circuit.branches
        names = listing(f"{branches.et[k]} {self.net[branches.et[k]].index[branches.row[k]]}" for k in network.assumed)
        return f"Model E gives no bound here: it assumes angles within ±90°, which no limit ensures on {names}."

    def result(self, formulation: str, target: float, notes: list[str]) -> OpfResult:
        point, gap, fields = self.point, None, ac_distance(self.problem, self.point)
        lower_bound = self.lower_bound if np.isfinite(self.lower_bound) else None
        if point is not None and fields["ac_feasible"]:
            if lower_bound is not None:
                lower_bound = min(lower_bound, point.objective)
                gap = gap_between(lower_bound, point.objective)
            status = "optimal" if gap is not None and gap <= target else "feasible"
        elif self.lower_bound == np.inf:
            status = "infeasible"
        else:
            status = "unknown" if point is None else "relaxed" if self.is_relaxed else "approximate"
        return OpfResult(
            status=status,
            objective=None if point is None else point.objective,
            lower_bound=lower_bound,
            gap=gap,
            notes=ordered(self.notes + notes),
            **fields,
            formulation=formulation,
            rank=self.rank,
            violations=self.violations,
            _set_points=[] if point is None else list(results.set_points(self.net, self.problem, point)),
        )
