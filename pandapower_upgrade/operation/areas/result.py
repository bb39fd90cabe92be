"""What operators found together, and what they proved."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Ints
from pandapower_upgrade.decomposition.progress import Progress, relative_gap
from pandapower_upgrade.errors import Findings, UnsupportedError
from pandapower_upgrade.formulations.feasibility import distance, loadings
from pandapower_upgrade.grid import results
from pandapower_upgrade.grid.circuit import Circuit
from pandapower_upgrade.grid.problem import Point, Problem
from pandapower_upgrade.operation.areas.partitioning import dc_ends
from pandapower_upgrade.operation.areas.splitting import CannotSplit, Split


@dataclass(frozen=True, repr=False, eq=False)
class AreasResult:
    """The result of `opf_by_areas` and `coordinate`. It is about the cone relaxation, `opf(net, "soc")`.

    `status` is "optimal" (within the gap asked for of the relaxation's optimum), "feasible" (the areas agree, but the
    search stopped early), "infeasible" (proved, also for AC) or "unknown" (they reached no agreement).
    """

    status: str
    objective: float | None  # of a dispatch on which all areas agree
    lower_bound: float | None  # on the relaxation's optimum, and so on the cost of every AC-feasible dispatch
    gap: float | None
    iterations: int
    history: pd.DataFrame
    ac_feasible: bool
    mismatch_mva: float | None  # the largest error in a bus's AC power balance
    limit_excess: float | None  # the most by which the voltages, and the AC flows they cause, pass a limit
    areas: pd.DataFrame  # the cost of each, and what it pays for imports
    ties: pd.DataFrame  # flows into both ends, and the prices there

    def __repr__(self) -> str:
        figures = {"objective": self.objective, "lower bound": self.lower_bound}
        head = [self.status, *(f"{name} {value:,.7g}" for name, value in figures.items() if value is not None)]
        head += [f"gap {100 * self.gap:.3f} %"] if self.gap is not None else []
        lines = [", ".join([*head, f"{self.iterations} round{'s' * (self.iterations != 1)}"])]
        if self.objective is not None:
            distance = f"mismatch {self.mismatch_mva:.3g} MVA, limit excess {self.limit_excess:.3g}"
            verdict = "is AC feasible" if self.ac_feasible else f"is not AC feasible: {distance}"
            lines += [f"This solves the cone relaxation, and {verdict}.", self.areas.round(2).to_string(max_rows=20)]
        elif self.status == "unknown":
            lines.append("No dispatch was agreed on. That does not prove that there is none.")
        return "\n".join(lines)


def split_net(net: pandapowerNet, problem: Problem, area: Ints, rank: Ints, outside: Any = ()) -> Split:
    """Refuses, by name, what cannot lie between two areas."""
    try:
        return Split(problem, area, rank, outside)
    except CannotSplit as error:
        findings, units, ends = Findings(), problem.circuit.units, dc_ends(problem.circuit)
        if error.is_unlimited:
            crossing = ends[area[units.node[ends[:, 0]]] != area[units.node[ends[:, 1]]]]
            rows = net.dcline.index[units.row[crossing[np.isin(units.node[crossing], error.nodes).any(axis=1), 0]]]
            findings.add_rows("net.dcline", rows, "max_p_mw", "a tie between areas needs a limit", "Give one")
        buses = net.bus.index[np.isin(problem.circuit.node_of_bus, error.nodes)]
        if not findings:
            problem_text = f"the model '{error.name}' joins these buses, and cannot be split between areas"
            findings.add_rows("net.bus", buses, None, problem_text, "Put them in one area")
        raise UnsupportedError(findings) from None


def verdict(progress: Progress, gap: float, problem: Problem, point: Point | None) -> dict[str, Any]:
    """The fields that every result has."""
    lower, found = progress.lower, None if point is None else distance(problem, point)
    status, reached = "infeasible" if lower == np.inf else "unknown", None
    if point is not None:
        progress.report(upper=point.objective)
        lower = min(progress.lower, point.objective)
        reached = relative_gap(lower, point.objective) if point.objective - lower > 1e-7 else 0.0
        status = "optimal" if reached <= gap else "feasible"
    progress.finish()
    return {
        "status": status,
        "objective": None if point is None else point.objective,
        "lower_bound": float(lower) if np.isfinite(lower) else None,
        "gap": reached,
        "iterations": progress.rounds,
        "history": progress.history(),
        "ac_feasible": found is not None and bool(found.feasible),
        "mismatch_mva": None if found is None else found.mismatch * problem.circuit.base_mva,
        "limit_excess": None if found is None else found.excess,
    }


def write(net: pandapowerNet, drawn: Circuit, problem: Problem, point: Point | None) -> None:
    if point is None:
        results.clear_results(net)
    else:
        results.write_results(net, drawn, problem, point, loadings(problem, point.voltage, point.flows))


def tie_table(split: Split, point: Point | None, names: list[Any], element: Any) -> pd.DataFrame:
    """`element` gives the index that belongs to a table's name and a position in it."""
    circuit, mva = split.problem.circuit, split.problem.circuit.base_mva
    branches, units, dc = circuit.branches, circuit.units, dc_ends(circuit)
    dc = dc[split.area[units.node[dc[:, 0]]] != split.area[units.node[dc[:, 1]]]]
    nodes = np.concatenate([split.ends[split.ties], units.node[dc]])
    ets, rows = (
        np.append(branches.et[split.ties], units.et[dc[:, 0]]),
        np.append(branches.row[split.ties], units.row[dc[:, 0]]),
    )
    table = {"et": ets, "element": [element(et, row) for et, row in zip(ets, rows, strict=True)]}
    power, prices = np.full(nodes.shape, complex(np.nan, np.nan)), np.full((*nodes.shape, 2), np.nan)
    if point is not None:
        power, prices = (
            np.concatenate([point.flows[split.ties], point.demand[dc] @ [1, 1j]]) * mva,
            point.prices[nodes] / mva,
        )
    for side, end in enumerate(("from", "to")):
        table[f"{end}_area"] = [names[area] for area in split.area[nodes[:, side]]]
        table |= {f"p_{end}_mw": power[:, side].real, f"q_{end}_mvar": power[:, side].imag}
        table |= {f"lam_p_{end}": prices[:, side, 0], f"lam_q_{end}": prices[:, side, 1]}
    table["rent"] = -(power.real * prices[:, :, 0] + power.imag * prices[:, :, 1]).sum(axis=1)
    return pd.DataFrame(table)


def area_table(ties: pd.DataFrame, names: list[Any], costs: Any) -> pd.DataFrame:
    """Each area trades with the ties at the prices of its own buses."""
    table = pd.DataFrame(
        {"cost": costs, "import_mw": 0.0, "import_payment": 0.0}, index=pd.Index(names, tupleize_cols=False)
    )
    for end in ("from", "to"):
        p_mw, q_mvar, at = ties[f"p_{end}_mw"], ties[f"q_{end}_mvar"], [names.index(n) for n in ties[f"{end}_area"]]
        payment = p_mw * ties[f"lam_p_{end}"] + q_mvar * ties[f"lam_q_{end}"]
        table["import_mw"] -= np.bincount(np.array(at, dtype=np.int64), p_mw, len(names))
        table["import_payment"] -= np.bincount(np.array(at, dtype=np.int64), payment, len(names))
    return table
