"""The optimal power flow problem of a net: what may be dispatched, within which limits, and at what cost."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from scipy import sparse

from pandapower_upgrade.arrays import Bools, Floats, Ints, stack, take
from pandapower_upgrade.errors import Findings, UnsupportedError
from pandapower_upgrade.grid.circuit import HIGHEST_VM_PU, LOWEST_VM_PU, SLACK, Circuit, Units
from pandapower_upgrade.grid.costs import SIGN, read_costs
from pandapower_upgrade.grid.devices import der
from pandapower_upgrade.grid.devices import model as devices
from pandapower_upgrade.grid.problem import Extension, Problem
from pandapower_upgrade.grid.states import States
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.tables import keys
from pandapower_upgrade.tables.edits import apply_edits, scratch_copy
from pandapower_upgrade.tables.elements import DC_TABLES, DEVICES
from pandapower_upgrade.tables.schema import column, numbers

UNLIMITED_MW = 1e9  # runopp's stand-in for no limit


class Freedom(NamedTuple):
    """By unit."""

    min_demand: Floats
    max_demand: Floats
    holds_vm: Bools
    vm_limits: Floats
    q_per_p: Floats  # NaN unless the power factor is fixed
    link: Floats  # of a dcline's ends: weight · P adds up to loss; (weight, loss)
    price: Floats  # of curtailment, with the sign of the demand; NaN unless the unit's P is an offer
    max_s: Floats
    max_q_per_p: Floats  # with the sign of the demand, or NaN


def read_problem(study: Study, scenario: int = 0, selected: Bools | None = None) -> Problem:
    """One scenario with the selected options built, or none."""
    variant = study.variants[study.variant_of[scenario]]
    bare = selected is None and not study.scenarios.profiles
    selected = study.nothing if selected is None else selected
    net = study.net if bare else study.net_in(scenario, selected)
    circuit = in_scenario(study, variant.circuit(selected), scenario)
    return devices.with_devices(problem_of(net, circuit, read_freedom(net, circuit.units)), net)


def read_union_problem(study: Study, scenario: int = 0) -> Problem:
    """One scenario with a row for every state of every branch and unit, as in `Variant.union`.

    A node is live if some choice of options makes it so. Where a choice can leave it dead, it is for the caller to
    let its voltage and its demand be zero.
    """
    variant = study.variants[study.variant_of[scenario]]
    circuit, states = in_scenario(study, variant.union, scenario), variant.unit_states
    counts, rounds = np.diff(states.start), []
    for number in range(counts.max()):
        rows = states.start[:-1] + np.where(number < counts, number, 0)
        rounds.append(read_freedom(_net_with(study, scenario, states, rows), take(circuit.units, rows)))
    freedom = take(stack(rounds), (np.arange(len(states)) - states.start[states.piece]) * len(counts) + states.piece)
    problem = problem_of(net := study.net_in(scenario, study.nothing), circuit, freedom, states.piece)
    problem = problem._replace(branch_piece=variant.branch_states.piece, unit_piece=states.piece)
    if not devices.has_devices(net):
        return problem
    offered = any(edit.et in (*DEVICES, *DC_TABLES) for edit in study.options.edits)
    at_devices = circuit.units.node[devices.is_device(circuit) & problem.circuit.units.active]
    if not offered and variant.always_fed[at_devices].all():
        return devices.with_devices(problem, net)
    return with_any_devices(problem, study, scenario)


def with_any_devices(problem: Problem, study: Study, scenario: int) -> Problem:
    """Lets the devices of a union problem do whatever their ratings allow, in any state of the DC grids."""
    if not devices.has_devices(study.net):
        return problem
    states = study.variants[study.variant_of[scenario]].unit_states
    mine = np.flatnonzero(devices.is_device(problem.circuit))
    number = (np.arange(len(states)) - states.start[states.piece])[mine]
    rounds = [(_net_with(study, scenario, states, mine[number == n]), mine[number == n]) for n in np.unique(number)]
    problem = devices.with_reach(problem, rounds)
    feeds = any(edit.et == "load_dc" for edit in study.options.edits)
    return devices.with_passive_devices(problem, study.net_in(scenario, study.nothing), may_feed=feeds)


def _net_with(study: Study, scenario: int, states: States, rows: Ints) -> pandapowerNet:
    net = scratch_copy(study.net)
    edits = dict.fromkeys(edit for row in rows for edit in states.edits[row])
    apply_edits(net, [study.options.edits[edit] for edit in edits])
    study.scenarios.apply(net, study.scenario_of(scenario))
    return net


def in_scenario(study: Study, circuit: Circuit, scenario: int) -> Circuit:
    """With the demands and set points of this scenario."""
    units = circuit.units
    p, q, vm, va = study.series.take(np.array([scenario]))[units.series.T, 0]
    demand = units.demand.real * p + 1j * units.demand.imag * q
    return circuit._replace(units=units._replace(demand=demand, vm=units.vm * vm, va_rad=units.va_rad * va))


def energised(circuit: Circuit, live: Bools) -> Circuit:
    """As a `Problem` wants it: dead nodes have open branches and idle units, and all have finite voltage limits."""
    nodes, branches, units = circuit.nodes, circuit.branches, circuit.units
    active, fed = units.active & live[units.node], live[np.column_stack([branches.from_node, branches.to_node])]
    min_vm, max_vm = np.maximum(nodes.min_vm, LOWEST_VM_PU), np.minimum(nodes.max_vm, HIGHEST_VM_PU)
    return circuit._replace(
        nodes=nodes._replace(min_vm=np.where(live, min_vm, 0.9), max_vm=np.where(live, max_vm, 1.1)),
        branches=branches._replace(y=branches.y * np.repeat(fed, 2, axis=1), closed=branches.closed & fed),
        units=units._replace(active=active, demand=units.demand * active, shunt=units.shunt * active),
    )


def controllable(frame: pd.DataFrame, et: str) -> Bools:
    return column(frame, "controllable", float(et == "gen")) == 1


def _limits(net: pandapowerNet, et: str, name: str, used: Bools, findings: Findings) -> Floats:
    """(rows, 2) in per unit. A missing limit is no limit."""
    frame, names = net[et], (f"min_{name}", f"max_{name}")
    limits = np.column_stack([column(frame, names[0], -np.inf), column(frame, names[1], np.inf)])
    limits = np.where(np.abs(limits) >= UNLIMITED_MW, np.copysign(np.inf, limits), limits)
    crossed = (limits[:, 0] > limits[:, 1]) | (limits[:, 0] == np.inf) | (limits[:, 1] == -np.inf)
    findings.add_rows(
        f"net.{et}", frame.index[used & crossed], names[0], f"lies above {names[1]}", "Correct the limits"
    )
    for limit in (limit for limit in names if limit in frame and frame[limit].dtype.kind not in "fiu"):
        bad = used & np.isnan(numbers(frame[limit])) & frame[limit].notna().to_numpy()
        findings.add_rows(f"net.{et}", frame.index[bad], limit, "must be a number or empty", "Correct the limit")
    return limits / net.sn_mva


def read_freedom(net: pandapowerNet, units: Units) -> Freedom:
    count, findings, unsupported = len(units.row), Findings(), Findings()
    demand = np.repeat(np.column_stack([units.demand.real, units.demand.imag])[:, :, None], 2, axis=2)
    holds, vm_limits = (units.et == "xward") & (units.side == 1), np.tile([0, np.inf], (count, 1))
    demand[holds, 1], q_per_p, link = [-np.inf, np.inf], np.full(count, np.nan), np.zeros((count, 2))
    price, max_s, max_q_per_p = np.full((3, count), np.nan)
    for et, sign in SIGN.items():
        if not len(mine := np.flatnonzero((units.et == et) & units.active)):
            continue
        frame, rows = net[et], units.row[mine]
        used, free = np.isin(np.arange(len(frame)), rows), controllable(frame, et)
        free &= frame.in_service.to_numpy(bool) | (et == "gen")  # a series may take a unit out, and leave it active
        if et == "dcline":
            demand[mine], link[mine] = (values[rows, units.side[mine]] for values in _dcline(net, used, findings))
            continue
        is_source = et in ("ext_grid", "gen")
        for part, (name, always) in enumerate((("p_mw", et == "ext_grid"), ("q_mvar", is_source))):
            if (moves := used & (free | always)).any():
                limits = sign * _limits(net, et, name, moves, findings)[:, ::sign]
                demand[mine[moves[rows]], part] = limits[rows[moves[rows]]]
        holds[mine] = is_source & ~free[rows]
        q_per_p[mine] = np.where(free, column(frame, "q_mvar_per_mw"), np.nan)[rows]
        max_s[mine] = np.where(free, column(frame, "max_s_mva"), np.nan)[rows] / net.sn_mva
        cos_phi = np.where(free, column(frame, "min_cos_phi"), np.nan)
        max_q_per_p[mine] = sign * np.tan(np.arccos(cos_phi))[rows]
        if et in der.CURTAILED:
            price[mine] = sign * np.where(free, der.curtailment_price(frame), np.nan)[rows] * net.sn_mva
        if et == "storage":
            problem, remedy = "a power factor in both directions is not modelled", "Use max_s_mva and limits of Q"
            unsupported.add_rows("net.storage", frame.index[used & (cos_phi > 0)], "min_cos_phi", problem, remedy)
        if et == "gen":
            vm_limits[mine] = np.column_stack([column(frame, "min_vm_pu", 0), column(frame, "max_vm_pu", np.inf)])[rows]
        curved = frame.index[used & (free | is_source) & (column(frame, "reactive_capability_curve", 0) == 1)]
        remedy = "Give min_q_mvar and max_q_mvar instead"
        unsupported.add_rows(f"net.{et}", curved, "reactive_capability_curve", "curves are not modelled", remedy)
    findings.raise_any()
    unsupported.raise_any(UnsupportedError)
    return Freedom(demand[:, :, 0], demand[:, :, 1], holds, vm_limits, q_per_p, link, price, max_s, max_q_per_p)


def _offered(freedom: Freedom, units: Units, least: Floats, most: Floats) -> Freedom:
    """Narrows the limits of curtailable units to offers between these two. A load keeps its power factor."""
    if not (offers := np.isfinite(freedom.price)).any():
        return freedom
    lower, upper, q_per_p = freedom.min_demand.copy(), freedom.max_demand.copy(), freedom.q_per_p.copy()
    ends = np.array([der.within_offer(lower[:, 0], upper[:, 0], offer, freedom.price) for offer in (least, most)])
    lower[offers, 0], upper[offers, 0] = ends[:, 0].min(axis=0)[offers], ends[:, 1].max(axis=0)[offers]
    loads = offers & (units.et == "load")
    tied, reach = loads & (units.demand.real != 0) & (units.demand.imag != 0), np.maximum(-least, most)
    q_per_p[loads], q_per_p[tied] = np.nan, units.demand.imag[tied] / units.demand.real[tied]
    lower[loads, 1] = upper[loads, 1] = units.demand.imag[loads]
    upper[tied, 1] = 2 * np.abs(q_per_p * reach)[tied]
    lower[tied, 1] = -upper[tied, 1]
    return freedom._replace(min_demand=lower, max_demand=upper, q_per_p=q_per_p)


def _dcline(net: pandapowerNet, used: Bools, findings: Findings) -> tuple[Floats, Floats]:
    """By row and end: the limits of P and Q, and the link. `p_mw` gives the direction, unless `min_p_mw` is set."""
    frame = net.dcline
    ranged = ~np.isnan(column(frame, "min_p_mw"))
    sent, share = _limits(net, "dcline", "p_mw", used, findings), 1 - numbers(frame.loss_percent) / 100
    either = (numbers(frame.p_mw) == 0) & (share == 1) & (numbers(frame.loss_mw) == 0)
    sent[~ranged, 0] = np.where(either, -sent[:, 1], 0)[~ranged]
    findings.add_rows("net.dcline", frame.index[used & (sent[:, 0] > sent[:, 1])], "max_p_mw", "is too low", "Raise it")
    findings.add_rows("net.dcline", frame.index[used & (share <= 0)], "loss_percent", "must be below 100", "Lower it")
    loss = numbers(frame.loss_mw) / net.sn_mva
    sends = (ranged | either | (numbers(frame.p_mw) > 0))[:, None] == np.array([True, False])
    with np.errstate(invalid="ignore"):
        received = loss[:, None] - share[:, None] * sent[:, ::-1]
    p = np.where(sends[:, :, None], sent[:, None], received[:, None])
    q = np.stack([-_limits(net, "dcline", f"q_{end}_mvar", used, findings)[:, ::-1] for end in ("from", "to")], axis=1)
    return np.stack([p, q], axis=2), np.stack(np.broadcast_arrays(np.where(sends, share[:, None], 1), loss[:, None]), 2)


def _live(net: pandapowerNet, circuit: Circuit, freedom: Freedom, is_union: bool) -> Bools:
    """Islands with a slack, those with a dispatchable gen and something for it to supply, and those that DC feeds."""
    units, islands = circuit.units, circuit.islands()
    island, moves = islands[units.node], freedom.min_demand[:, 0] < freedom.max_demand[:, 0]
    forms = units.active & (units.et == "gen") & (moves | ~freedom.holds_vm)
    draws = units.active & (units.et != "gen") & (freedom.max_demand[:, 0] > 0)
    live = devices.supplied_by_ac(circuit) | np.isin(islands, np.intersect1d(island[forms], island[draws]))
    return devices.fed_over_dc(net, circuit, live, all_lines=is_union)


def problem_of(
    net: pandapowerNet,
    circuit: Circuit,
    freedom: Freedom,
    unit_piece: Ints | None = None,
    offers: tuple[Floats, Floats] | None = None,
) -> Problem:
    """`offers` holds the least and the most P on offer, if that is not the circuit's."""
    freedom = _offered(freedom, circuit.units, *(offers or 2 * [circuit.units.demand.real]))
    circuit, live = _with_charging(net, circuit), _live(net, circuit, freedom, unit_piece is not None)
    circuit = energised(circuit, live)
    units, active = circuit.units, circuit.units.active
    np.maximum.at(circuit.nodes.min_vm, units.node[active], freedom.vm_limits[active, 0])
    np.minimum.at(circuit.nodes.max_vm, units.node[active], freedom.vm_limits[active, 1])
    lower, upper = (np.where(active[:, None], limit, 0) for limit in freedom[:2])
    links = _links(circuit, freedom, lower, upper, unit_piece)
    links += der.capabilities(circuit, np.logical_or(*(lower < upper).T), freedom.max_s, freedom.max_q_per_p)
    costs, price = read_costs(net, circuit.units, lower, upper), np.nan_to_num(freedom.price) * active
    costs.linear[:, 0] -= price
    costs.constant[:] += price * circuit.units.demand.real
    return Problem(circuit, live, lower, upper, freedom.holds_vm & active, active & (units.role == SLACK), costs, links)


def _links(
    circuit: Circuit, freedom: Freedom, lower: Floats, upper: Floats, unit_piece: Ints | None
) -> tuple[Extension, ...]:
    """Fixed power factors, and the two ends of each dcline. One with a dead end gets limits of zero."""
    units, size = circuit.units, circuit.size
    several = np.zeros(len(units.row), dtype=bool) if unit_piece is None else np.bincount(unit_piece)[unit_piece] > 1
    tied = np.flatnonzero(units.active & np.isfinite(freedom.q_per_p))
    zero: list[dict] = [{size + 2 * unit: freedom.q_per_p[unit], size + 2 * unit + 1: -1.0} for unit in tied]
    nonnegative, one = list[dict](), size + 2 * len(units.row)
    for ends in zip(*(np.flatnonzero((units.et == "dcline") & (units.side == side)) for side in (0, 1)), strict=True):
        weights, loss = {size + 2 * end: freedom.link[end, 0] for end in ends}, freedom.link[ends[0], 1]
        if not units.active[list(ends)].all():
            lower[ends, 0] = upper[ends, 0] = 0
        elif several[ends[0]] and loss:  # the constant loss is there only if this state is chosen
            nonnegative += [weights | {one: -min(loss, 0)}, {k: -v for k, v in weights.items()} | {one: max(loss, 0)}]
        elif (lower[ends, 0] < upper[ends, 0]).any():
            zero.append(weights | {one: -loss})
    if not zero and not nonnegative:
        return ()
    nothing = np.zeros(0)
    return (Extension("links", nothing, nothing, nothing, None, _matrix(zero, one + 1), _matrix(nonnegative, one + 1)),)


def _matrix(rows: list[dict], width: int) -> sparse.csr_matrix | None:
    if not rows:
        return None
    row, at, value = zip(*((k, *entry) for k, entries in enumerate(rows) for entry in entries.items()), strict=True)
    return sparse.csr_matrix((value, (row, at)), shape=(len(rows), width))


def _with_charging(net: pandapowerNet, circuit: Circuit) -> Circuit:
    """Shunts that stand for a transformer's charging move into it, so that its limit counts them. Y stays the same."""
    if "charging_of" not in net.shunt:
        return circuit
    branches, units, tags = circuit.branches, circuit.units, net.shunt.charging_of.to_numpy()
    y, shunt, is_trafo = branches.y.copy(), units.shunt.copy(), branches.et == "trafo"
    tagged = np.flatnonzero(pd.notna(tags))
    for row, trafo in zip(tagged, keys.find_elements(net, "trafo", tags[tagged]), strict=True):
        own = np.flatnonzero((units.et == "shunt") & (units.row == row))
        for entry, node in ((0, branches.from_node), (3, branches.to_node)):
            if len(own) == 1 and (mine := is_trafo & (branches.row == trafo) & (node == units.node[own[0]])).any():
                y[mine, entry] += shunt[own[0]]
                shunt[own[0]] = 0
    return circuit._replace(branches=branches._replace(y=y), units=units._replace(shunt=shunt))
