"""Between a net, without its options and scenarios, and the one optimal power flow problem that it poses."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from pandapower import pandapowerNet

from pandapower_upgrade.errors import bad_argument, listing
from pandapower_upgrade.formulations.feasibility import distance, loadings
from pandapower_upgrade.grid import results
from pandapower_upgrade.grid.circuit import Circuit
from pandapower_upgrade.grid.dispatch import read_problem
from pandapower_upgrade.grid.problem import OperatingPoint, Problem
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.tables import unused
from pandapower_upgrade.tables.edits import view
from pandapower_upgrade.tables.inputs import read_inputs
from pandapower_upgrade.tables.notes import DefaultLimits, Suspect, Unused

NO_COSTS = "No costs were given: the power that is dispatched is minimised, in MW."


class Posed(NamedTuple):
    drawn: Circuit  # as the net draws it
    problem: Problem
    notes: list[str]  # on what was assumed, or left out

    def write(self, net: pandapowerNet, point: OperatingPoint | None) -> None:
        """Fill the result tables, or empty them."""
        if point is None:
            results.clear_results(net)
        else:
            loading = loadings(self.problem, point.voltage, point.flows)
            results.write_results(net, self.drawn, self.problem, point, loading)


def plain_study(net: Any) -> Study:
    if not isinstance(net, pandapowerNet):
        raise bad_argument("net", f"is a {type(net).__name__}", "Pass a pandapower net")
    return Study(plain := view(net), read_inputs(plain))


def unused_by_opf(net: pandapowerNet) -> list[str]:
    remedy = 'do not run in an OPF. check and plan run them under policy="controllers"'
    return [*unused.controllers(net, None, remedy), *unused.by_opf(net)]


def pose(net: Any) -> Posed:
    study = plain_study(net)
    drawn, problem = study.variants[0].as_it_is, read_problem(study)
    units = problem.circuit.units
    notes = [*unused.by_one_state(net), *unused_by_opf(net), *unused.by_any_state(net, study.options, study.scenarios)]
    notes += [note for note in study.notes if isinstance(note, Suspect | DefaultLimits)]

    def elements(which: Any) -> str:
        return listing(
            dict.fromkeys(f"{units.et[k]} {net[units.et[k]].index[units.row[k]]}" for k in np.flatnonzero(which))
        )

    if not len(net.poly_cost) and not len(net.pwl_cost):
        notes.append(NO_COSTS)
    if (dead := drawn.units.active & ~units.active).any():
        notes.append(Unused(f"Not supplied, and left out: {elements(dead)}."))
    unlimited = ~np.isfinite(problem.max_demand - problem.min_demand)
    unlimited = np.where(
        units.et == "gen", unlimited[:, 0], unlimited.any(axis=1) & ~np.isin(units.et, ("ext_grid", "xward"))
    )
    if unlimited.any():
        notes.append(f"Dispatched without some limit on P or Q, since none is given: {elements(unlimited)}.")
    return Posed(drawn, problem, notes)


@dataclass(frozen=True, repr=False, eq=False)
class AcDistance:
    ac_feasible: bool
    """Whether the dispatch keeps the AC equations and the limits, to 1e-6."""
    mismatch_mva: float | None
    """The largest error in a bus's AC power balance."""
    limit_excess: float | None
    """The most by which the voltages, and the AC flows that they cause, pass a limit: p.u., radians, or a share."""

    def _distance(self) -> list[str]:
        if self.ac_feasible or self.mismatch_mva is None:
            return []
        return [f"Not AC feasible: mismatch {self.mismatch_mva:.3g} MVA, limit excess {self.limit_excess:.3g}."]


def ac_distance(problem: Problem, point: OperatingPoint | None) -> dict[str, Any]:
    """The fields of an `AcDistance`."""
    if point is None:
        return {"ac_feasible": False, "mismatch_mva": None, "limit_excess": None}
    mismatch, excess, feasible = distance(problem, point)
    return {"ac_feasible": bool(feasible), "mismatch_mva": mismatch * problem.circuit.base_mva, "limit_excess": excess}
