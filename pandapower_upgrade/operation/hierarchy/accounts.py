"""Who pays what, and what the AC power flow makes of a dispatch."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.formulations.ranges import zip_terms
from pandapower_upgrade.grid.circuit import Circuit
from pandapower_upgrade.grid.device_flow import run_power_flow
from pandapower_upgrade.grid.devices.model import has_devices
from pandapower_upgrade.grid.monitors import Monitors
from pandapower_upgrade.grid.problem import OperatingPoint, Problem
from pandapower_upgrade.grid.results import SetPoints, write_set_points
from pandapower_upgrade.grid.rounding import allow_for_rounding
from pandapower_upgrade.operation.areas.partitioning import Areas
from pandapower_upgrade.tables import elements
from pandapower_upgrade.tables.edits import scratch_copy

# A solver keeps limits to about 1e-6 of the relaxation; the power flow at its set points lands a little further off.
VM_TOLERANCE_PU, LOADING_TOLERANCE_PERCENT = 1e-4, 0.1


class AcCheck(NamedTuple):
    """pandapower's power flow at the dispatch."""

    ok: bool  # it converged, and keeps the limits on voltage and loading
    violations: pd.DataFrame  # et, element, kind, value and limit, as `check` gives them
    vm_error_pu: float  # the most by which a voltage differs from the dispatch's; NaN if it did not converge
    slack_error_mw: float  # what the slacks supply beyond their dispatch


def participants(net: pandapowerNet, problem: Problem, point: OperatingPoint, areas: Areas) -> pd.DataFrame:
    """Everything that draws or supplies power pays the prices of its bus. Shunts count as part of the grid."""
    units, mva = problem.circuit.units, problem.circuit.base_mva
    vm = np.abs(point.voltage)[units.node]
    demand = point.demand * (zip_terms(problem.circuit) * vm[:, None, None] ** np.arange(3)).sum(axis=2)
    rows = np.flatnonzero(units.active & ~np.isin(units.et, ("shunt", "trafo3w", "dcline")))
    payment, cost = (demand * point.prices[units.node]).sum(axis=1)[rows], problem.costs.of(point.demand)[rows]
    return pd.DataFrame(
        {
            "et": units.et[rows],
            "element": [net[et].index[row] for et, row in zip(units.et[rows], units.row[rows], strict=True)],
            "operator": [areas.names[area] for area in areas.of_node[units.node[rows]]],
            "p_mw": demand[rows, 0] * mva,
            "q_mvar": demand[rows, 1] * mva,
            "payment": np.maximum(payment, 0),
            "income": np.maximum(-payment, 0),
            "cost": cost,
        }
    )


def operator_table(
    names: list[Any], parent: Iterable[int], own: pd.DataFrame, people: pd.DataFrame | None
) -> pd.DataFrame:
    """`own` has each operator's cost, and what it draws from its parent and pays for that."""
    parents = np.array(list(parent))
    table = own.set_axis(pd.Index(names, tupleize_cols=False))
    table.insert(0, "parent", pd.Series([names[k] if k >= 0 else None for k in parents], table.index, dtype=object))
    table["from_children"] = np.bincount(parents + 1, own.to_parent, len(names) + 1)[1:]
    number = {name: k for k, name in enumerate(names)}
    for column, paid in (("from_participants", "payment"), ("to_participants", "income")):
        table[column] = np.nan
        if people is not None:
            operator = np.array([number[name] for name in people.operator], dtype=np.int64)
            table[column] = np.bincount(operator, people[paid], len(names))
    return table.assign(surplus=table.from_children + table.from_participants - table.to_parent - table.to_participants)


def ac_check(solved: pandapowerNet, circuit: Circuit, set_points: Iterable[SetPoints]) -> AcCheck:
    """`solved` holds the dispatch in its result tables."""
    net, rows, columns = scratch_copy(solved), list[tuple](), ["et", "element", "kind", "value", "limit"]
    write_set_points(net, set_points)
    allow_for_rounding(net, [circuit])
    try:
        if has_devices(net):
            run_power_flow(net)
        else:
            pp.runpp(net, numba=False)
    except pp.LoadflowNotConverged:
        return AcCheck(False, pd.DataFrame(columns=columns), np.nan, np.nan)
    (low, high), first, values = elements.voltage_limits(net.bus), Monitors(net).first, Monitors.read(net)
    checks = [("bus", "min_vm_pu", low, 1, -1), ("bus", "max_vm_pu", high, 1, 1)]
    checks += [(et, "max_loading_percent", 100 * elements.max_loading(net[et]), 100, 1) for et in elements.RATED]
    for et, kind, limit, unit, sign in checks:
        value = unit * values[first[et] : first[et] + len(limit)]
        broken = sign * (value - limit) > (VM_TOLERANCE_PU if et == "bus" else LOADING_TOLERANCE_PERCENT)
        rows += [(et, net[et].index[row], kind, value[row], limit[row]) for row in np.flatnonzero(broken)]
    slack = sum(net[table].p_mw.sum() - solved[table].p_mw.sum() for table in ("res_ext_grid", "res_gen"))
    vm_error = (net.res_bus.vm_pu - solved.res_bus.vm_pu).abs().max()
    return AcCheck(not rows, pd.DataFrame(rows, columns=columns), float(vm_error), float(slack))
