"""The optimal power flow problem that contains whatever a policy can do: it pins all that the policy leaves alone."""

from __future__ import annotations

import numpy as np
from pandapower import pandapowerNet
from scipy import sparse

from pandapower_upgrade.arrays import Bools, Floats, Ints, stack, take
from pandapower_upgrade.grid.circuit import FIXED_POWER, SLACK, VOLTAGE, Circuit
from pandapower_upgrade.grid.costs import SIGN
from pandapower_upgrade.grid.devices.model import has_devices
from pandapower_upgrade.grid.dispatch import energised, in_scenario, read_union_problem, with_any_devices
from pandapower_upgrade.grid.problem import Costs, Extension, Problem
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.grid.variant import Variant
from pandapower_upgrade.policies.freedom import Ranges
from pandapower_upgrade.policies.policy import Operator
from pandapower_upgrade.tables.schema import column

DISPATCHED = ("load", "sgen", "storage", "gen")
MODELLED = {
    *((et, name) for et in DISPATCHED for name in ("p_mw", "q_mvar", "scaling")),
    *(("gen", "vm_pu"), ("ext_grid", "vm_pu"), ("shunt", "step"), ("trafo", "tap_pos")),
}


def relaxed_problem(operator: Operator, case: int) -> Problem | None:
    """With a row for every state of every branch and unit. None if the policy's declaration does not allow one."""
    study = operator.study
    if study.resupply.may_switch(case):
        return None  # each switching is another grid
    variant = study.variants[study.variant_of[case]]
    if operator.dispatches:
        return _may_go_dark(_with_gens_optional(read_union_problem(study, case), variant), variant)
    if has_devices(study.net) and operator.plugins.name != "power_flow":
        return None  # only that policy keeps devices within their ratings
    net = study.net_in(case, study.nothing)
    if (allowed := operator.declared(net, case)) is None or not _is_modelled(study, net, allowed):
        return None
    problem = with_any_devices(_pinned(study, variant, case), study, case)
    for et in DISPATCHED:
        _free_powers(problem, net, et, allowed)
    problem = _may_go_dark(_free_set_points(_free_shunts(problem, net, allowed), allowed), variant)
    return _free_taps(problem, study, net, allowed)


def _is_modelled(study: Study, net: pandapowerNet, allowed: Ranges) -> bool:
    for (et, name), (lower, _) in allowed.items():
        rows = set(np.flatnonzero(~np.isnan(lower)).tolist())
        edited = {name for edit in study.options.edits if edit.et == et and edit.row in rows for name in edit.values}
        tabled = any(
            column(net[et], flag, 0)[list(rows)].any() for flag in ("tap_dependency_table", "step_dependency_table")
        )
        clipped = (study.settings["enforce_q_lims"] or study.settings["enforce_p_lims"]) and et in ("sgen", "gen")
        second_tap = et == "trafo" and "tap2_pos" in net.trafo
        if rows and (
            (et, name) not in MODELLED or tabled or clipped or second_tap or (et != "trafo" and edited - {"in_service"})
        ):
            return False
    return True


def _pinned(study: Study, variant: Variant, case: int) -> Problem:
    """The plain power flow. Generators with enforced limits may lose their voltage, and a shared slack is free."""
    live = variant.union.supplied()
    circuit = energised(in_scenario(study, variant.union, case), live)
    units, active = circuit.units, circuit.units.active
    lower = np.column_stack([units.demand.real, units.demand.imag])
    upper, holds = lower.copy(), active & (units.role != FIXED_POWER)
    shared = active & (units.slack_weight != 0) if study.settings["distributed_slack"] else False
    for part, free in enumerate([active & (units.role == SLACK) | shared, holds]):
        lower[free, part], upper[free, part] = -np.inf, np.inf
    if study.settings["enforce_q_lims"]:
        limited = holds & (units.role == VOLTAGE) & np.isfinite(units.q_limits).any(axis=1)
        lower[limited, 1], upper[limited, 1] = -units.q_limits[limited, 1], -units.q_limits[limited, 0]
        holds &= ~limited
    unlimited = np.tile([-np.inf, np.inf], (len(circuit.branches.row), 1))
    circuit = circuit._replace(branches=circuit.branches._replace(angle_limits=unlimited))
    pieces = variant.branch_states.piece, variant.unit_states.piece
    return Problem(
        circuit, live, lower, upper, holds, active & (units.role == SLACK), Costs.none(len(holds)), (), *pieces
    )


def _range(net: pandapowerNet, et: str, name: str, allowed: Ranges) -> Floats:
    """(2, rows): the declared range, or else the value."""
    value = column(net[et], name, 0)
    return np.where(np.isnan(bounds := np.array(allowed.get((et, name), (value, value)))), value, bounds)


def _declared_units(problem: Problem, et: str, names: tuple[str, ...], allowed: Ranges) -> Ints:
    units = problem.circuit.units
    rows = [row for name in names if (et, name) in allowed for row in np.flatnonzero(~np.isnan(allowed[et, name][0]))]
    return np.flatnonzero((units.et == et) & units.active & np.isin(units.row, rows))


def _free_powers(problem: Problem, net: pandapowerNet, et: str, allowed: Ranges) -> None:
    for part, name in enumerate(("p_mw", "q_mvar")[: 1 if et == "gen" else 2]):
        mine = _declared_units(problem, et, (name, "scaling"), allowed)
        mine = mine[np.isfinite(problem.min_demand[mine, part])]  # a slack is free anyway
        with np.errstate(invalid="ignore"):
            corners = (
                _range(net, et, name, allowed)[:, None] * _range(net, et, "scaling", allowed) * SIGN[et] / net.sn_mva
            )
        corners = np.where(np.isnan(corners), 0, corners).reshape(4, -1)[:, problem.circuit.units.row[mine]]
        problem.min_demand[mine, part], problem.max_demand[mine, part] = corners.min(axis=0), corners.max(axis=0)


def _free_set_points(problem: Problem, allowed: Ranges) -> Problem:
    nodes, units, holds = problem.circuit.nodes, problem.circuit.units, problem.holds_vm.copy()
    for et in ("gen", "ext_grid"):
        for unit in _declared_units(problem, et, ("vm_pu",), allowed):
            if holds[unit] and not problem.alternatives()[1][unit]:
                (low, high), node = (bound[units.row[unit]] for bound in allowed[et, "vm_pu"]), units.node[unit]
                nodes.min_vm[node], nodes.max_vm[node] = max(nodes.min_vm[node], low), min(nodes.max_vm[node], high)
            holds[unit] = False
    return problem._replace(holds_vm=holds)


def _free_shunts(problem: Problem, net: pandapowerNet, allowed: Ranges) -> Problem:
    """A switched shunt becomes a free demand, within what its steps draw over the range of the voltage."""
    circuit, mine = problem.circuit, _declared_units(problem, "shunt", ("step",), allowed)
    if not len(mine):
        return problem
    units, rows, node = circuit.units, circuit.units.row[mine], circuit.units.node[mine]
    rated_kv = column(net.shunt, "vn_kv")[rows]
    ratio = np.where(np.isnan(rated_kv), 1, circuit.nodes.vn_kv[node] / rated_kv) ** 2 / net.sn_mva
    squares = np.array([circuit.nodes.min_vm[node] - 1e-5, circuit.nodes.max_vm[node] + 1e-5]) ** 2
    for part, name in enumerate(("p_mw", "q_mvar")):
        with np.errstate(invalid="ignore"):
            corners = (
                _range(net, "shunt", "step", allowed)[:, None, rows] * squares * ratio * column(net.shunt, name)[rows]
            )
        corners = np.where(np.isnan(corners), 0, corners).reshape(4, -1)
        problem.min_demand[mine, part], problem.max_demand[mine, part] = corners.min(axis=0), corners.max(axis=0)
    switched = np.isin(np.arange(len(units.row)), mine)
    units = units._replace(shunt=units.shunt * ~switched, role=np.where(switched, VOLTAGE, units.role))  # no ZIP factor
    return problem._replace(circuit=circuit._replace(units=units))


def _with_gens_optional(problem: Problem, variant: Variant) -> Problem:
    """A gen's own voltage limits hold only in the state that has them, so with several states the bus's apply."""
    circuit, plain = problem.circuit, energised(variant.union, problem.live).nodes
    at = circuit.units.node[(circuit.units.et == "gen") & problem.alternatives()[1]]
    circuit.nodes.min_vm[at], circuit.nodes.max_vm[at] = plain.min_vm[at], plain.max_vm[at]
    return problem


def _may_go_dark(problem: Problem, variant: Variant) -> Problem:
    """A node that a plan may leave dead can have no voltage and no demand."""
    circuit, dark = problem.circuit, problem.live & ~variant.always_fed & ~variant.must_supply
    if not dark.any():
        return problem
    units, off, extensions = circuit.units, dark[circuit.units.node], problem.extensions
    if (stopped := off & (units.et == "dcline")).any():  # its other end stops too, and so does its constant loss
        off |= (units.et == "dcline") & np.isin(units.row, units.row[stopped])
        extensions = tuple(map(_without_constant_losses, extensions))
    limitless = dark[circuit.branches.from_node] | dark[circuit.branches.to_node]
    angle_limits = np.where(limitless[:, None], [-np.inf, np.inf], circuit.branches.angle_limits)
    return problem._replace(
        circuit=circuit._replace(
            nodes=circuit.nodes._replace(min_vm=np.where(dark, 0, circuit.nodes.min_vm)),
            branches=circuit.branches._replace(angle_limits=angle_limits),
        ),
        min_demand=np.where(off[:, None], np.minimum(problem.min_demand, 0), problem.min_demand),
        max_demand=np.where(off[:, None], np.maximum(problem.max_demand, 0), problem.max_demand),
        holds_vm=problem.holds_vm & ~off,
        extensions=extensions,
    )


def _without_constant_losses(extension: Extension) -> Extension:
    """The equation of each dcline becomes a range, from no constant loss to all of it."""
    if extension.name != "links" or extension.zero is None:
        return extension
    loss = extension.zero[:, -1].toarray()
    sides = [sparse.hstack([sign * extension.zero[:, :-1], (sign * loss).clip(0)]) for sign in (1, -1)]
    others = [] if extension.nonnegative is None else [extension.nonnegative]
    lossy = loss.ravel() != 0
    ranged = sparse.vstack([*(side.tocsr()[lossy] for side in sides), *others], format="csr")
    return extension._replace(zero=extension.zero[~lossy], nonnegative=ranged)


def _tap_range(
    study: Study, net: pandapowerNet, row: int, declared: tuple[float, float]
) -> tuple[int, float, float] | None:
    """The tapped side, and the least and the most by which the ratio can change under any option."""
    table = net.trafo.iloc[row].to_dict()
    sides, factors = set(), [1.0]
    for trafo in [table, *(table | dict(e.values) for e in study.options.edits if e.et == "trafo" and e.row == row)]:
        if trafo["tap_side"] not in ("hv", "lv"):  # it gets its tap changer from an option
            continue
        neutral, step = (np.nan_to_num(float(trafo[name])) for name in ("tap_neutral", "tap_step_percent"))
        turn = np.exp(1j * np.radians(np.nan_to_num(float(trafo["tap_step_degree"]))))
        now = np.array([trafo["tap_pos"], table["tap_pos"]], dtype=float)  # a scenario overrides an option
        low = declared[0] if np.isfinite(declared[0]) else np.nanmin([trafo["tap_min"], *now])
        high = declared[1] if np.isfinite(declared[1]) else np.nanmax([trafo["tap_max"], *now])
        ratios = np.abs(1 + (np.linspace(low, high, 200) - neutral) * step / 100 * turn)
        factors += [
            ratio / base
            for ratio in (ratios.min(), ratios.max())
            for base in np.abs(1 + np.nan_to_num(now - neutral) * step / 100 * turn)
        ]
        sides.add(trafo["tap_side"])
    if sides not in ({"hv"}, {"lv"}) or not np.isfinite(factors).all():
        return None
    return int(sides == {"lv"}), min(factors) * (1 - 1e-5), max(factors) * (1 + 1e-5)


def _free_taps(problem: Problem, study: Study, net: pandapowerNet, allowed: Ranges) -> Problem | None:
    """Each free tap becomes an ideal transformer of any ratio in its range, to a new node on the tapped side."""
    lower, upper = allowed.get(("trafo", "tap_pos"), (np.zeros(0), np.zeros(0)))
    circuit, links = problem.circuit, []
    branches = circuit.branches
    ends, rating = np.column_stack([branches.from_node, branches.to_node]), branches.rating.copy()
    for row in np.flatnonzero(~np.isnan(lower)).tolist():
        if (found := _tap_range(study, net, row, (lower[row], upper[row]))) is None:
            return None
        side, low, high = found
        states = np.flatnonzero((branches.et == "trafo") & (branches.row == row))
        links.append((ends[states[0], side], low, high, np.abs(branches.y[states]).sum(axis=1).max() * 8))
        ends[states, side] = circuit.size + len(links) - 1
        rating[states, side] *= np.where(branches.by_power[states], 1, high)
    if not links or problem.extensions:  # those are stated for the nodes as they were
        return None if links else problem
    outer, least, most, reach = (np.array(values) for values in zip(*links, strict=True))
    inner = take(circuit.nodes, outer)
    inner = inner._replace(min_vm=(inner.min_vm - 1e-5).clip(0) / most, max_vm=(inner.max_vm + 1e-5) / least)
    branches = branches._replace(from_node=ends[:, 0].copy(), to_node=ends[:, 1].copy(), rating=rating)
    circuit = circuit._replace(nodes=stack([circuit.nodes, inner]), branches=branches)
    live: Bools = np.append(problem.live, problem.live[outer])
    return problem._replace(circuit=circuit, live=live, extensions=(_ideal_links(circuit, outer, least, most, reach),))


def _ideal_links(circuit: Circuit, outer: Ints, least: Floats, most: Floats, reach: Floats) -> Extension:
    count, first = len(outer), circuit.size + 2 * len(circuit.units.row)
    link, inner = np.arange(count), np.arange(circuit.size - count, circuit.size)
    demand = sparse.lil_matrix((circuit.size, first + 2 * count + 1), dtype=complex)
    ratio = sparse.lil_matrix((2 * count, demand.shape[1]))
    for part, unit in enumerate((1, 1j)):
        demand[outer, first + part * count + link], demand[inner, first + part * count + link] = unit, -unit
    for side, (sign, factor) in enumerate(((1, least), (-1, most))):
        ratio[side * count + link, outer], ratio[side * count + link, inner] = sign, -sign * factor**2
    reach = np.tile(reach, 2)
    return Extension("taps", -reach, reach, np.zeros(0), demand.tocsr(), None, ratio.tocsr())
