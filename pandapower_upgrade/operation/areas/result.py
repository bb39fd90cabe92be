"""What operators found together, and what they proved."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Ints
from pandapower_upgrade.errors import Findings, UnsupportedError
from pandapower_upgrade.grid.problem import OperatingPoint, Problem
from pandapower_upgrade.operation.areas.partitioning import dc_ends
from pandapower_upgrade.operation.areas.splitting import CannotSplit, Split
from pandapower_upgrade.operation.as_it_stands import AcDistance
from pandapower_upgrade.operation.result import IteratedResult


@dataclass(frozen=True, repr=False, eq=False)
class AreasResult(AcDistance, IteratedResult):
    """The result of `opf_by_areas` and `coordinate`. It is about the cone relaxation, `opf(net, "soc")`.

    Attributes:
        status: `relaxed` (the relaxation's optimum, within the gap asked for), `stopped` (a dispatch, but the gap is
            open), `infeasible` (proved, for the AC equations too) or `unknown`.
        objective: The cost of the dispatch, or None without one.
        lower_bound: No AC-feasible dispatch costs less. None if nothing was proved, or if there is no such dispatch.
        gap: The distance between the two, as a share of the objective.
        notes: Data that was not used, what a solver failed to do, and the defaults.
        iterations: The number of rounds.
        history: A row for each change of a bound: `time_s`, `round`, `lower_bound` and `cost`.
        ac_feasible: Whether the dispatch keeps the AC equations and the limits, to 1e-6.
        mismatch_mva: The largest error in a bus's AC power balance.
        limit_excess: The most by which the voltages, and the AC flows that they cause, pass a limit: p.u., radians, or
            a share.
        areas: By area: `cost`, `import_mw` and `import_payment`. `coordinate` adds `cost_alone` and `gain`.
        ties: The power into both ends of each tie, the prices there, and the `rent` that it earns.

    Example:
        >>> result = pp.upgrade.opf_by_areas(net, 2)
        >>> imports_mw = result.areas.import_mw
    """

    areas: pd.DataFrame
    ties: pd.DataFrame

    def __repr__(self) -> str:
        return self._text("soc by areas", [], self._distance() + shown(self, self.areas))


def shown(result: IteratedResult, table: pd.DataFrame) -> list[str]:
    return [] if result.objective is None else [table.round(2).to_string(max_rows=20)]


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


def tie_table(split: Split, point: OperatingPoint | None, names: list[Any], element: Any) -> pd.DataFrame:
    """`element` gives the index that belongs to a table's name and a position in it."""
    circuit, mva = split.problem.circuit, split.problem.circuit.base_mva
    branches, units, dc = circuit.branches, circuit.units, dc_ends(circuit)
    dc = dc[split.area[units.node[dc[:, 0]]] != split.area[units.node[dc[:, 1]]]]
    nodes = np.concatenate([split.ends[split.ties], units.node[dc]])
    ets, rows = (
        np.append(branches.et[split.ties], units.et[dc[:, 0]]),
        np.append(branches.row[split.ties], units.row[dc[:, 0]]),
    )
    # A converter is a tie with one end. Its other side is a DC grid that several areas share.
    ones = split.converters
    ets, rows = np.append(ets, units.et[ones]), np.append(rows, units.row[ones])
    nodes = np.concatenate([nodes, np.column_stack([units.node[ones], np.full(len(ones), -1)])])
    table = {"et": ets, "element": [element(et, row) for et, row in zip(ets, rows, strict=True)]}
    power, prices = np.full(nodes.shape, complex(np.nan, np.nan)), np.full((*nodes.shape, 2), np.nan)
    if point is not None:
        drawn = np.column_stack([point.demand[ones] @ [1, 1j], power[len(power) - len(ones) :, 1]])
        power = np.concatenate([point.flows[split.ties], point.demand[dc] @ [1, 1j], drawn]) * mva
        prices[nodes >= 0] = point.prices[nodes[nodes >= 0]] / mva
    for side, end in enumerate(("from", "to")):
        table[f"{end}_area"] = pd.Series(
            [names[split.area[k]] if k >= 0 else None for k in nodes[:, side]], dtype=object
        )
        table |= {f"p_{end}_mw": power[:, side].real, f"q_{end}_mvar": power[:, side].imag}
        table |= {f"lam_p_{end}": prices[:, side, 0], f"lam_q_{end}": prices[:, side, 1]}
    table["rent"] = -(power.real * prices[:, :, 0] + power.imag * prices[:, :, 1]).sum(axis=1, where=nodes >= 0)
    return pd.DataFrame(table)


def area_table(ties: pd.DataFrame, names: list[Any], costs: Any) -> pd.DataFrame:
    """Each area trades with the ties at the prices of its own buses."""
    table = pd.DataFrame(
        {"cost": costs, "import_mw": 0.0, "import_payment": 0.0}, index=pd.Index(names, tupleize_cols=False)
    )
    for end in ("from", "to"):
        ends = ties[ties[f"{end}_area"].notna()]
        p_mw, q_mvar, at = ends[f"p_{end}_mw"], ends[f"q_{end}_mvar"], [names.index(n) for n in ends[f"{end}_area"]]
        payment = p_mw * ends[f"lam_p_{end}"] + q_mvar * ends[f"lam_q_{end}"]
        table["import_mw"] -= np.bincount(np.array(at, dtype=np.int64), p_mw, len(names))
        table["import_payment"] -= np.bincount(np.array(at, dtype=np.int64), payment, len(names))
    return table
