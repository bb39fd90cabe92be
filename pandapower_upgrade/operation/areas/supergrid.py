"""Regional control centres, each with a net of its own, joined by ties and coordinated by a hub."""

from __future__ import annotations

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Ints, stack, starts, take
from pandapower_upgrade.decomposition.progress import Progress
from pandapower_upgrade.decomposition.workers import Workers
from pandapower_upgrade.errors import Finding, Findings, InputError, SolverError, UnsupportedError, bad_argument
from pandapower_upgrade.formulations.solve import solve_convex
from pandapower_upgrade.grid.circuit import Circuit
from pandapower_upgrade.grid.devices.model import has_devices
from pandapower_upgrade.grid.problem import Costs, OperatingPoint, Problem
from pandapower_upgrade.operation.areas.centres import Centres
from pandapower_upgrade.operation.areas.result import AreasResult, area_table, tie_table
from pandapower_upgrade.operation.areas.run import agree
from pandapower_upgrade.operation.areas.splitting import Split, mapped
from pandapower_upgrade.operation.as_it_stands import Posed, ac_distance, pose
from pandapower_upgrade.operation.result import TIME_LIMIT_S, conclude
from pandapower_upgrade.solvers.model import pick
from pandapower_upgrade.tables.edits import view
from pandapower_upgrade.tables.elements import suggestion

ENDS = ("from_area", "from_bus", "to_area", "to_bus")
DCLINE = {"p_mw": 0.0, "loss_percent": 0.0, "loss_mw": 0.0, "vm_from_pu": 1.0, "vm_to_pu": 1.0}
DCLINE |= {f"{side}_q_{end}_mvar": 0.0 for side in ("min", "max") for end in ("from", "to")}
FURTHER_COLUMNS = ("min_p_mw", "min_angle_degree", "max_angle_degree")


def coordinate(
    nets: Mapping[Any, pandapowerNet],
    ties: Sequence[Mapping[str, Any]] | pd.DataFrame,
    *,
    gap: float = 1e-3,
    time_limit_s: float | None = TIME_LIMIT_S,
    executor: Any = None,
    progress: bool = True,
) -> AreasResult:
    """The joint optimum of several nets, and what each gains over running alone. Fills each net's result tables.

    Args:
        nets: The net of each area, by its name.
        ties: A dict or a row for each, with `from_area`, `from_bus`, `to_area`, `to_bus`, `et` ("line" or "dcline"),
            and the arguments with which pandapower creates such an element, in its units.
        gap: Stop this near to the proven bound, as a share of the cost: 0.01 is 1 %.
        time_limit_s: Seconds after which the best answer so far is returned, or None for no limit.
        executor: A `concurrent.futures.Executor` or a Dask client that shares the work. None works in this process.
        progress: Whether a run of more than 2 s prints its bounds to standard error.

    Returns:
        An `AreasResult`, whose `areas` have `cost_alone` and `gain`.

    Example:
        >>> ends = {"from_area": "north", "from_bus": 4, "to_area": "south", "to_bus": 6}
        >>> tie = ends | {"et": "dcline", "max_p_mw": 50}
        >>> joint = pp.upgrade.coordinate({"north": north, "south": south}, [tie])
    """
    clock = Progress(gap, time_limit_s, progress)
    _check_nets(nets)
    names, base_mva = list(nets), max(net.sn_mva for net in nets.values())
    regions = [_read(name, net, base_mva) for name, net in nets.items()]
    between, ends, labels = _tie_net(nets, ties, base_mva)
    problems = [region.problem for region in regions]
    first = starts([problem.circuit.size for problem in problems])
    nodes = [first[k] + problems[k].circuit.node_of_bus[nets[names[k]].bus.index.get_loc(bus)] for k, bus in ends]
    if len(dead := np.flatnonzero(~np.concatenate([problem.live for problem in problems])[nodes])):
        area, bus = ends[dead[0]]
        raise bad_argument("ties", f"bus {bus} of {names[area]!r} is not supplied", "Give its grid a slack")
    joint = _joined(problems, _read("ties", between, base_mva).problem, np.array(nodes))
    split = Split(joint, np.repeat(np.arange(len(names)), np.diff(first)), np.arange(len(names)))
    alone = Workers(executor, ()).map(_cost_alone, problems)
    point, costs = agree(centres := Centres(split, executor), clock)
    for net, region, own in zip(nets.values(), regions, _shares(point, problems, costs), strict=True):
        region.write(net, own)
    table = tie_table(split, point, names, lambda et, row: labels[et][row])
    areas = area_table(table, names, costs).assign(cost_alone=alone)
    areas["gain"] = areas.cost_alone - areas.cost - areas.import_payment
    notes = [f"{name!r}: {note}" for name, region in zip(names, regions, strict=True) for note in region.notes]
    fields = conclude(clock, gap, None if point is None else point.objective, centres.notes() + notes)
    return AreasResult(**fields, **ac_distance(joint, point), areas=areas, ties=table)


def _check_nets(nets: Any) -> None:
    is_dict = isinstance(nets, Mapping) and all(isinstance(net, pandapowerNet) for net in nets.values())
    if not is_dict or len({id(net) for net in nets.values()}) < max(len(nets), 2):
        raise bad_argument("nets", "is no dict of at least two different nets", "Give {name: net, ...}")
    free = [name for name, net in nets.items() if not len(net.poly_cost) and not len(net.pwl_cost)]
    if 0 < len(free) < len(nets):
        raise bad_argument("nets", f"{free[0]!r} has no costs, but others have", "Give it a poly_cost, even one of 0")


def _read(name: Any, net: pandapowerNet, base_mva: float) -> Posed:
    if has_devices(net) and net.sn_mva != base_mva:  # their results are written in the net's own base
        raise bad_argument("nets", f"{name!r} has converters or FACTS, and a smaller sn_mva", f"Set it to {base_mva:g}")
    rebased = view(net)
    rebased["sn_mva"] = base_mva
    try:
        return pose(rebased)
    except (InputError, UnsupportedError) as error:
        found = (Finding(f"{name!r}: {f.table}", f.rows, f.column, f.problem, f.remedy) for f in error.findings)
        raise type(error)(found) from None


def _cost_alone(_: Any, problem: Problem) -> float:
    """Infinite if the region cannot run alone."""
    convex = solve_convex(problem, "soc")
    if convex.point is None and convex.lower_bound != np.inf:
        raise SolverError("Clarabel failed on a region without its ties.")
    return np.inf if convex.point is None else convex.point.objective


def _tie_net(nets: Mapping, ties: Any, base_mva: float) -> tuple[pandapowerNet, list[tuple[int, Any]], dict[str, list]]:
    """A net of the ties alone, the area and the bus that each of its buses stands for, and the ties' labels."""
    if isinstance(ties, pd.DataFrame):
        rows = {label: row.dropna().to_dict() for label, row in ties.astype(object).iterrows()}
    else:
        rows = dict(enumerate(ties)) if isinstance(ties, list | tuple) else {}
    if not rows or not all(isinstance(row, Mapping) for row in rows.values()):
        raise bad_argument("ties", "holds no ties", "Give a list of dicts, or a DataFrame")
    net = pp.create_empty_network(sn_mva=base_mva)
    findings, ends, labels = Findings(), list[tuple[int, Any]](), {"line": list[Any](), "dcline": list[Any]()}
    for label, row in rows.items():
        if (defect := _defect(nets, row)) is not None:
            findings.add_rows("argument ties", [label], *defect)
            continue
        areas, buses = (row["from_area"], row["to_area"]), (row["from_bus"], row["to_bus"])
        ends += [(list(nets).index(area), bus) for area, bus in zip(areas, buses, strict=True)]
        own = [pp.create_bus(net, nets[area].bus.vn_kv[bus]) for area, bus in zip(areas, buses, strict=True)]
        labels[_et(row)].append(label)
        try:
            tie = _creator(row)(net, *own, **_arguments(row))
            if _et(row) == "line":  # ties may run at different frequencies, and this net has one
                net.line.loc[tie, "c_nf_per_km"] *= nets[areas[0]].f_hz / net.f_hz
        except (TypeError, ValueError, UserWarning) as error:
            findings.add_rows("argument ties", [label], None, f"pandapower refuses it ({error})", "Correct the tie")
    findings.raise_any()
    for bus in net.bus.index:
        pp.create_ext_grid(net, bus)  # only so that the ties count as supplied
    return net, ends, labels


def _et(row: Mapping) -> str:
    return row.get("et", "line")


def _creator(row: Mapping) -> Any:
    if _et(row) == "dcline":
        return pp.create_dcline
    return pp.create_line if "std_type" in row else pp.create_line_from_parameters


def _arguments(row: Mapping) -> dict[str, Any]:
    given = {name: value for name, value in row.items() if name not in (*ENDS, "et")}
    return DCLINE | given if _et(row) == "dcline" else given


def _defect(nets: Mapping, row: Mapping) -> tuple[str, str, str] | None:
    """Column, problem and remedy."""
    if _et(row) not in ("line", "dcline"):
        return "et", f"{row['et']!r} is no kind of tie", "Use 'line' or 'dcline'"
    for area, bus in (ENDS[:2], ENDS[2:]):
        if row.get(area) not in nets:
            return area, "names none of the nets", f"Use one of {', '.join(map(repr, nets))}"
        if row.get(bus) not in nets[row[area]].bus.index:
            return bus, f"names no bus of {row[area]!r}", "Correct it"
    if row["from_area"] == row["to_area"]:
        return "to_area", "is the same as from_area", "Put this element in that net"
    known = [*list(inspect.signature(_creator(row)).parameters)[3:-1], *FURTHER_COLUMNS]
    for name in (name for name in _arguments(row) if name not in known):
        return name, f"is no argument of a {_et(row)}", suggestion(name, known)
    if _et(row) == "dcline":
        return None if 0 < row.get("max_p_mw", 0) < 1e9 else ("max_p_mw", "an HVDC tie needs a limit", "Give one")
    one, other = ((nets[row[a]].bus.vn_kv[row[b]], nets[row[a]].f_hz) for a, b in (ENDS[:2], ENDS[2:]))
    return None if one == other else ("to_bus", "its voltage or frequency is not that of from_bus", "Use a dcline")


def _joined(regions: list[Problem], ties: Problem, tie_ends: Ints) -> Problem:
    """The regions one after the other, and then the ties."""
    sizes = starts([region.circuit.size for region in regions])
    nodes = [*(np.arange(*sizes[k : k + 2]) for k in range(len(regions))), tie_ends]
    kept = [*(np.arange(len(r.holds_vm)) for r in regions), np.flatnonzero(ties.circuit.units.et == "dcline")]
    problems, first = [*regions, ties], starts([len(rows) for rows in kept])
    branches, units, segments, extensions = [], [], [], []
    for k, (problem, node, rows) in enumerate(zip(problems, nodes, kept, strict=True)):
        circuit, unit = problem.circuit, np.zeros(len(problem.holds_vm), dtype=np.int64)
        unit[rows], own = first[k] + np.arange(len(rows)), circuit.branches
        branches.append(own._replace(from_node=node[own.from_node], to_node=node[own.to_node]))
        units.append(take(circuit.units._replace(node=node[circuit.units.node]), rows))
        segments.append(problem.costs.segments._replace(power=problem.costs.segments.power + 2 * first[k]))
        for extension in problem.extensions:
            shared, count = sizes[-1] + 2 * first[-1], len(extension.lower) + 1
            places = np.concatenate([node, sizes[-1] + (2 * unit[:, None] + [0, 1]).ravel(), shared + np.arange(count)])
            moved = mapped(extension, pick(places, shared + count), pick(node, sizes[-1]).T)
            extensions.append(moved._replace(name=f"{extension.name} {k}"))

    def of_units(values: Any) -> Any:
        return np.concatenate([values(problem)[rows] for problem, rows in zip(problems, kept, strict=True)])

    all_nodes = stack([region.circuit.nodes for region in regions])
    return Problem(
        Circuit(ties.circuit.base_mva, tie_ends[:0], all_nodes, stack(branches), stack(units)),
        np.concatenate([region.live for region in regions]),
        of_units(lambda problem: problem.min_demand),
        of_units(lambda problem: problem.max_demand),
        of_units(lambda problem: problem.holds_vm),
        of_units(lambda problem: problem.holds_va & False),  # joined regions cannot each keep an angle of their own
        Costs(
            of_units(lambda problem: problem.costs.quadratic),
            of_units(lambda problem: problem.costs.linear),
            of_units(lambda problem: problem.costs.constant),
            stack(segments),
        ),
        tuple(extensions),
    )


def _shares(point: OperatingPoint | None, regions: list[Problem], costs: Any) -> list[OperatingPoint | None]:
    """The inverse of `_joined`."""
    if point is None:
        return [None] * len(regions)
    counts = [(r.circuit.size, len(r.holds_vm), len(r.circuit.branches.row), len(r.extensions)) for r in regions]
    first, shares = np.cumsum([(0, 0, 0, 0), *counts], axis=0), list[OperatingPoint | None]()
    for k, cost in enumerate(costs):
        nodes, units, branches, extras = map(slice, first[k], first[k + 1])
        own = point.voltage[nodes], point.demand[units], point.flows[branches], point.prices[nodes]
        shares.append(OperatingPoint(*own, point.extras[extras], float(cost)))
    return shares
