"""The public calls for switching."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Bools
from pandapower_upgrade.decomposition.progress import Progress
from pandapower_upgrade.errors import Finding, Findings, UnsupportedError, bad_argument, listing
from pandapower_upgrade.formulations.linear import HalfDdp, Svx
from pandapower_upgrade.formulations.sdp import Sdp
from pandapower_upgrade.formulations.soc import Soc
from pandapower_upgrade.goals.layout import SwitchingLayout, branches_in_service, read_fixed, switching_points
from pandapower_upgrade.goals.losses import Losses
from pandapower_upgrade.goals.operation import Operation
from pandapower_upgrade.goals.topology import Connected
from pandapower_upgrade.goals.total_cost import TotalCost
from pandapower_upgrade.grid.devices.model import has_devices
from pandapower_upgrade.policies.plugins import Plugins
from pandapower_upgrade.policies.policy import Policy
from pandapower_upgrade.results.changes import Change
from pandapower_upgrade.results.fingerprint import fingerprint
from pandapower_upgrade.results.plan import Plan
from pandapower_upgrade.search.tuning import Tuning
from pandapower_upgrade.tables.inputs import read_inputs
from pandapower_upgrade.tables.options import tabulate
from pandapower_upgrade.workflows.approximate import approximate
from pandapower_upgrade.workflows.solving import solve
from pandapower_upgrade.workflows.strategies import least_total

RELAXATIONS = {"auto": Soc, "soc": Soc, "sdp": Sdp, "svx": Svx, "ddp": HalfDdp}


def switch_lines(
    net: pandapowerNet,
    *,
    line_cost: float = 0,
    max_lines: int | None = None,
    fixed: Any = (),
    relaxation: str = "auto",
    gap: float = 1e-3,
    time_limit_s: float | None = 120,
    executor: Any = None,
    progress: bool = True,
) -> Plan:
    """Choose the lines and transformers that stay in service, for the least cost of the AC optimal power flow.

    Args:
        net: The pandapower net, with limits and costs as for `opf`. It is not changed, and the plan keeps it connected.
        line_cost: For each that stays, in the currency of the net's cost tables.
        max_lines: The most that may stay.
        fixed: The indices of lines that must stay, or such lists by table.
        relaxation: "soc" (as is "auto"), "sdp" or "svx", or else "ddp", an approximation that gives no bound.
        gap: Stop this near to the proven bound, as a share of the cost: 0.01 is 1 %.
        time_limit_s: Seconds after which the best answer so far is returned, or None for no limit.
        executor: A `concurrent.futures.Executor` or a Dask client that shares the work. None works in this process.
        progress: Whether a run of more than 2 s prints its bounds to standard error.

    Returns:
        A `Plan` whose measures are the branches to switch off.

    Example:
        >>> plan = pp.upgrade.switch_lines(net, line_cost=1)
    """
    clock, findings = Progress(gap, time_limit_s, progress), Findings()
    if not isinstance(line_cost, Real) or not 0 <= float(line_cost) < np.inf:
        findings.add("argument line_cost", None, "must be a finite number of at least 0", "Give the cost of one line")
    if max_lines is not None and (not isinstance(max_lines, Integral) or int(max_lines) < 0):
        findings.add("argument max_lines", None, "must be a whole number of at least 0", "Give a count, or None")
    if relaxation not in tuple(RELAXATIONS):
        findings.add("argument relaxation", None, f"{relaxation!r} is unknown", f"Use one of {', '.join(RELAXATIONS)}")
    findings.raise_any()
    inputs, fixed = read_inputs(net), read_fixed(net, fixed)
    layout = SwitchingLayout(net, inputs, branches_in_service(net, fixed), False, line_cost)
    if max_lines is not None:
        layout.limit_count(max_lines)
    policy = Policy(Plugins("opf"), layout.study, executor, clock)
    goal = TotalCost(policy, Operation(policy.operator), _rules(layout), float(line_cost) * layout.fixed_count)
    plan, selected = _search(layout, goal, relaxation, fixed)
    notes = ["Lines and two-winding transformers count as lines."] * bool(len(net.trafo))
    if not len(net.poly_cost) and not len(net.pwl_cost):
        notes.append("No costs were given: the power that is dispatched is minimised, in MW.")
    active = None if plan.cost is None else layout.fixed_count + int(selected.sum())
    settings = {"policy": "opf", "objective": "total", "method": "auto", "relaxation": relaxation, "gap": gap}
    settings |= {"time_limit_s": time_limit_s, "line_cost": line_cost, "max_lines": max_lines, "active_lines": active}
    message = plan.message if active is None else f"{active} lines stay in service. {plan.message}"
    return replace(plan, message=message, notes=plan.notes + notes, settings=settings, goal="lines")


def open_points(
    net: pandapowerNet,
    *,
    fixed: Any = (),
    gap: float = 1e-3,
    time_limit_s: float | None = 120,
    executor: Any = None,
    progress: bool = True,
) -> Plan:
    """Choose where to open a grid that must be run radially, for the least losses within all limits.

    It sets the switches or, in a net without any, `in_service` of all lines.

    Args:
        net: The pandapower net, with its scenarios. It is not changed.
        fixed: The indices of lines that stay as they are, or such lists by table.
        gap: Stop this near to the proven bound, as a share of the cost: 0.01 is 1 %.
        time_limit_s: Seconds after which the best answer so far is returned, or None for no limit.
        executor: A `concurrent.futures.Executor` or a Dask client that shares the work. None works in this process.
        progress: Whether a run of more than 2 s prints its bounds to standard error.

    Returns:
        A `Plan` whose measures are the switching actions. Its cost is the losses in kW, summed over the scenarios by
        weight.

    Example:
        >>> pp.upgrade.open_points(net).apply(net)
    """
    clock, inputs = Progress(gap, time_limit_s, progress), read_inputs(net)
    if has_devices(net):
        problem, remedy = "open points are not modelled with converters or FACTS", "Replace them with their injections"
        raise UnsupportedError([Finding("argument net", (), None, problem, remedy)])
    layout = SwitchingLayout(net, inputs, switching_points(net, fixed := read_fixed(net, fixed)), True)
    policy = Policy(Plugins("power_flow"), layout.study, executor, clock)
    plan, _ = _search(layout, TotalCost(policy, Losses(policy.operator, layout.is_tree), _rules(layout)), "auto", fixed)
    notes = ["The cost is the losses of all branches in kW, summed over the scenarios by weight."]
    if (net.switch.et == "l").any():
        notes.append("A closed line is opened at its first switch that is not fixed, also in the bound.")
    settings = {"policy": "power_flow", "objective": "losses", "method": "auto", "relaxation": "auto", "gap": gap}
    settings |= {"time_limit_s": time_limit_s}
    return replace(plan, notes=plan.notes + notes, settings=settings, goal="losses")


def sweep_lines(
    net: pandapowerNet,
    max_lines: Iterable[int] | None = None,
    *,
    fixed: Any = (),
    relaxation: str = "auto",
    gap: float = 1e-3,
    time_limit_s: float | None = 120,
    executor: Any = None,
    progress: bool = True,
) -> pd.DataFrame:
    """The least operating cost for each limit on the number of lines in service.

    Args:
        net: The pandapower net, with limits and costs as for `opf`. It is not changed.
        max_lines: The counts to try. By default from all lines down to a tree.
        fixed: The indices of lines that must stay, or such lists by table.
        relaxation: As for `switch_lines`.
        gap: Stop this near to the proven bound, as a share of the cost: 0.01 is 1 %.
        time_limit_s: Seconds for each count, or None for no limit.
        executor: A `concurrent.futures.Executor` or a Dask client that shares the work. None works in this process.
        progress: Whether a run of more than 2 s prints its bounds to standard error.

    Returns:
        A row for each count: `status`, `active_lines`, `cost`, `lower_bound` and the `plan`.

    Example:
        >>> table = pp.upgrade.sweep_lines(net, max_lines=[9, 8])
    """
    if max_lines is None:
        layout = SwitchingLayout(net, read_inputs(net), branches_in_service(net, read_fixed(net, fixed)), False)
        max_lines = [layout.fixed_count + count for count in range(len(layout.now), layout.graph.size - 2, -1)]
    elif not pd.api.types.is_list_like(max_lines):
        raise bad_argument("max_lines", "must be a sequence of counts", "Use switch_lines for a single limit")
    same: dict[str, Any] = {"fixed": fixed, "relaxation": relaxation, "gap": gap, "time_limit_s": time_limit_s}
    plans = {n: switch_lines(net, max_lines=n, executor=executor, progress=progress, **same) for n in max_lines}
    rows = [(p.status, p.settings["active_lines"], p.cost, p.lower_bound, p) for p in plans.values()]
    columns = ["status", "active_lines", "cost", "lower_bound", "plan"]
    frame = pd.DataFrame(rows, pd.Index(plans, name="max_lines"), columns)
    return frame.astype({"active_lines": "Int64", "cost": float, "lower_bound": float})


def _rules(layout: SwitchingLayout) -> partial[Connected]:
    return partial(Connected, graph=layout.graph, now=layout.now, radial=layout.radial)


def _search(layout: SwitchingLayout, goal: TotalCost, relaxation: str, fixed: dict[str, list]) -> tuple[Plan, Bools]:
    """The plan, told as changes to the net as it is."""
    if relaxation == "ddp":
        plan, selected, reasons = approximate(goal, "ddp", 0)
    else:
        plan, selected, reasons = solve(goal, partial(least_total, goal, "auto", RELAXATIONS[relaxation]), Tuning())
    goal.progress.finish()
    net = layout.net
    options, changed = layout.changes(selected), np.flatnonzero(selected != layout.now).tolist()
    measures = tabulate(net, options)
    measures["reason"] = pd.Series([reasons.get(option, "") for option in changed], measures.index, object)
    changes = [Change(edit.et, int(net[edit.et].index[edit.row]), edit.values) for edit in options.edits]
    plan = replace(plan, selected=measures, notes=_notes(layout, fixed) + plan.notes, _fingerprint=fingerprint(net))
    return replace(plan, _changes=[] if plan.cost is None else changes), selected


def _notes(layout: SwitchingLayout, fixed: dict[str, list]) -> list[str]:
    """What the bound takes as given."""
    notes, kept = [], [f"{et} {element}" for et, elements in fixed.items() for element in elements]
    if kept:
        notes.append(f"Fixed, also in the bound: {listing(kept)}.")
    if len(layout.inputs.options) or layout.inputs.constraints.labels:
        notes.append("The net's options and constraints play no part in switching.")
    return notes
