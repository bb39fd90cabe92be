"""Hierarchical dispatch, and bids for it."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Floats
from pandapower_upgrade.decomposition import benders
from pandapower_upgrade.decomposition.progress import Progress
from pandapower_upgrade.errors import Findings, SolverError, UnsupportedError, bad_argument
from pandapower_upgrade.grid import results
from pandapower_upgrade.grid.problem import OperatingPoint
from pandapower_upgrade.operation.areas.centres import Centres
from pandapower_upgrade.operation.areas.result import shown, split_net, tie_table
from pandapower_upgrade.operation.areas.splitting import W
from pandapower_upgrade.operation.as_it_stands import AcDistance, ac_distance, pose
from pandapower_upgrade.operation.hierarchy import links
from pandapower_upgrade.operation.hierarchy.accounts import AcCheck, ac_check, operator_table, participants
from pandapower_upgrade.operation.hierarchy.bids import P_MW, Q_MVAR, VM2_PU, Bid, as_bid, as_bundle
from pandapower_upgrade.operation.hierarchy.market import Market, Rounds
from pandapower_upgrade.operation.hierarchy.operators import read_hierarchy
from pandapower_upgrade.operation.hierarchy.prices import PARTS, price_parts
from pandapower_upgrade.operation.result import TIME_LIMIT_S, IteratedResult, conclude
from pandapower_upgrade.solvers.conic import DualCut, Solution

STEPS = 8


@dataclass(frozen=True, repr=False, eq=False)
class DispatchResult(AcDistance, IteratedResult):
    """The result of `dispatch`. It is about the cone relaxation, `opf(net, "soc")`.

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
        operators: By operator: `parent`, `cost`, its imports, what it pays and receives, and its `surplus`.
        ties: The power into both ends of each link between operators, the prices there, and the `rent` that it earns.
        bids: By operator, as they stood at the end.
        prices: By bus: `operator`, `lam_p`, its parts `energy`, `losses`, `congestion` and `voltage`, and `lam_q`.
        participants: Each load, generator and external grid: the power that it draws, its `payment`, `income` and
            `cost`.
        ac_check: The power flow at the dispatch's set points: `ok`, `violations`, `vm_error_pu` and `slack_error_mw`.

    Example:
        >>> result = pp.upgrade.dispatch(net)
        >>> eur_per_mw = result.prices.lam_p
    """

    operators: pd.DataFrame
    ties: pd.DataFrame
    bids: dict[Any, Bid]
    prices: pd.DataFrame | None = None
    participants: pd.DataFrame | None = None
    ac_check: AcCheck | None = None

    def __repr__(self) -> str:
        lines = self._distance()
        if (check := self.ac_check) is not None:
            found = "keeps all limits" if check.ok else f"breaks {len(check.violations)} limit(s)"
            found = "does not converge" if np.isnan(check.vm_error_pu) else found
            lines.append(f"The AC power flow at its set points {found}.")
        return self._text("soc by operators", [], lines + shown(self, self.operators))


def dispatch(
    net: pandapowerNet,
    operators: Any = None,
    *,
    gap: float = 1e-3,
    max_rounds: int | None = None,
    steps: int | None = None,
    bids: Any = None,
    time_limit_s: float | None = TIME_LIMIT_S,
    executor: Any = None,
    progress: bool = True,
) -> DispatchResult:
    """The cheapest dispatch of a tree of operators, who hand up bids, with a price at every bus.

    Fills the result tables as `opf` does.

    Args:
        net: The pandapower net, with limits and costs as for `opf`.
        operators: A Series with the operator of each bus. By default each galvanically separate grid has one.
        gap: Stop this near to the proven bound, as a share of the cost: 0.01 is 1 %.
        max_rounds: The most rounds of bidding. 1 clears the market once, on prepared bids.
        steps: At how many prices a bid is prepared. By default 8 for a single round, and else 3.
        bids: Operators whose grids are not in the net, as {bus: bid}.
        time_limit_s: Seconds after which the best answer so far is returned, or None for no limit.
        executor: A `concurrent.futures.Executor` or a Dask client that shares the work. None works in this process.
        progress: Whether a run of more than 2 s prints its bounds to standard error.

    Returns:
        A `DispatchResult`, with the cost, its bound, the prices and the payments.

    Example:
        >>> result = pp.upgrade.dispatch(net, max_rounds=1)
    """
    Progress(gap, time_limit_s, False)  # checks the arguments; the rounds decide for themselves when the gap is met
    _check_count("max_rounds", max_rounds, 1)
    _check_count("steps", steps, 2)
    clock = Progress(0, time_limit_s, progress)
    market = (setup := _MarketSetup(net, operators, bids, executor, clock)).market
    with clock.catching_interrupts():
        market.prepare(steps if steps is not None else STEPS if max_rounds == 1 else 3)
    benders.run(Rounds(market, gap, max_rounds), clock)
    point, fields = None, dict[str, Any]()
    costs, drawn = np.full(len(setup.names), np.nan), np.full(len(market.terms.scale), np.nan)
    if clock.upper < np.inf:
        dispatched, priced = market.dispatch()
        point, costs, drawn = setup.solution(dispatched, priced)
    setup.posed.write(setup.net, point)
    if point is not None:
        fields = setup.details(point, priced)
    setup.hand_back(net)
    ties = tie_table(market.centres.split, point, setup.names, lambda et, row: net[et].index[row])
    return DispatchResult(
        **conclude(clock, gap, None if point is None else point.objective, market.centres.notes() + setup.posed.notes),
        **ac_distance(setup.problem, point),
        operators=setup.accounts(point, costs, drawn, fields.get("participants")),
        ties=ties,
        bids={setup.names[k]: setup.bid(k) for k, values in enumerate(market.upward) if len(values)},
        **fields,
    )


def prepare_bid(
    net: pandapowerNet, operators: Any = None, *, steps: int = STEPS, bids: Any = None, executor: Any = None
) -> Bid:
    """Condense a grid into a bid for its parent.

    Args:
        net: The operator's grid. Each ext_grid stands for a link to the parent, who sets its cost and voltage.
        operators: A Series with the operator of each bus. By default the net has one.
        steps: At how many prices the bid is prepared.
        bids: Those of operators below this grid, as {bus: bid}.
        executor: A `concurrent.futures.Executor` or a Dask client that shares the work. None works in this process.

    Returns:
        The `Bid`.

    Example:
        >>> bid = pp.upgrade.prepare_bid(net, steps=4)
    """
    if operators is None and isinstance(net, pandapowerNet):
        operators = pd.Series(0, net.bus.index)
    _check_count("steps", steps, 2)
    setup = _MarketSetup(net, operators, bids, executor, Progress(0, None, False), has_parent=True)
    (market := setup.market).prepare(steps or STEPS)
    if market.is_infeasible:
        raise bad_argument("net", "no dispatch keeps its limits, whatever the parent does", "See which with opf(net)")
    if not len((bid := setup.bid(market.levels[0][0])).offers):
        raise SolverError("No dispatch of this grid was found. That does not prove that there is none.")
    return bid


def _check_count(name: str, value: Any, least: int) -> None:
    if value is not None and (not isinstance(value, Integral) or isinstance(value, bool) or value < least):
        raise bad_argument(name, f"is {value!r}", f"Give a whole number of at least {least}")


class _MarketSetup:
    """Between a net and its market. `net` is a scratch copy, in which sgens stand for the submitted bids."""

    def __init__(
        self, net: pandapowerNet, operators: Any, bids: Any, executor: Any, progress: Progress, has_parent: bool = False
    ) -> None:
        posed = pose(net)
        self.net, self.submitted = copy.copy(net), list[links.Submitted]()
        if bids is not None:
            self.net["sgen"] = net.sgen.copy()
            self.submitted = links.submit(self.net, bids)
            posed = pose(self.net)._replace(notes=posed.notes)
        problem = posed.problem
        self.hierarchy = hierarchy = read_hierarchy(self.net, problem, operators)
        names, of_node = hierarchy.areas
        problem, outside = links.open_below(self.net, problem, self.submitted, len(names))
        hosts = [
            {of_node[node] for _, holder, node, _ in outside if holder == k} for k in sorted({v[1] for v in outside})
        ]
        if any(len(host) > 1 for host in hosts):
            raise bad_argument("bids", "a bid has links to several operators", "Submit it to one")
        if has_parent:
            problem, above = links.open_above(problem)
            if (hierarchy.depth == 0).sum() > 1 or hierarchy.depth[of_node[[value[2] for value in above]]].any():
                raise bad_argument("operators", "several of them have an ext_grid or no parent", "Give those to one")
            outside += above
        self.problem, self.names = problem, [*names, *(bid.name for bid in self.submitted)]
        self.posed = posed._replace(problem=problem)
        self.parent = [*hierarchy.parent, *(host.pop() for host in hosts)]
        split, findings = split_net(self.net, problem, of_node, hierarchy.rank, outside), Findings()
        rows, remedy = net.vsc.index[problem.circuit.units.row[split.converters]], "Give them one, or use opf_by_areas"
        findings.add_rows("net.vsc", rows, None, "their DC grid joins several operators", remedy)
        findings.raise_any(UnsupportedError)
        centres = Centres(split, executor)
        self.boundary = centres.split.boundary
        self.unit = np.where(self.boundary.kind == W, 1, problem.circuit.base_mva)
        bundles = [
            as_bundle(s.bid, self.unit[self.boundary.holder == k]) for k, s in enumerate(self.submitted, len(names))
        ]
        self.market = Market(centres, hierarchy.depth, bundles, progress)

    def bid(self, operator: int) -> Bid:
        market, circuit = self.market, self.problem.circuit
        if operator >= len(market.centres):
            return self.submitted[operator - len(market.centres)].bid
        at, terms = market.upward[operator], market.terms
        is_w, is_p, nodes = self.boundary.kind[at] == W, market.centres.is_p[at], self.boundary.node[at]
        # Each P begins a link. A tie's Q and voltage follow it.
        link, bundle = np.cumsum(is_p) - 1, copy.deepcopy(market.bundles[operator])
        values = list(zip(np.where(is_w, VM2_PU, np.where(is_p, P_MW, Q_MVAR)).tolist(), link.tolist(), strict=True))
        for row, value in zip(np.eye(len(at))[is_w], at[is_w], strict=True):  # the cuts hold for this range only
            bundle.limits += [DualCut(-terms.upper[value], row), DualCut(terms.lower[value], -row)]
        vm = market.centres.split.held_vm[nodes]
        held = {
            k: vm[row] ** 2
            for row, (quantity, k) in enumerate(values)
            if quantity == Q_MVAR and (VM2_PU, k) not in values
        }
        buses = [next(iter(self.net.bus.index[circuit.node_of_bus == node].tolist()), None) for node in nodes[is_p]]
        return as_bid(bundle, buses, values, self.unit[at], held)

    def solution(self, dispatched: list[Solution], priced: list[Solution]) -> tuple[OperatingPoint, Floats, Floats]:
        """The point, each operator's cost, and the boundary values."""
        market, centres = self.market, self.market.centres
        (point, costs), drawn = centres.assemble(dispatched, priced), np.zeros(len(self.unit))
        for centre, solution in zip(centres, dispatched, strict=True):
            drawn[centre.part.values] = solution.x[centre.boundary]
        offered = [market.offered_cost[k] for k in range(len(centres), len(self.names))]
        return point._replace(objective=point.objective + sum(offered)), np.append(costs, offered), drawn

    def details(self, point: OperatingPoint, priced: list[Solution]) -> dict[str, Any]:
        net, problem, circuit = self.net, self.problem, self.problem.circuit
        parts = np.where(problem.live[:, None], price_parts(self.market.centres, priced), np.nan) / circuit.base_mva
        prices = pd.DataFrame(parts[circuit.node_of_bus], net.bus.index, PARTS).assign(lam_q=net.res_bus.lam_q)
        prices.insert(0, "lam_p", net.res_bus.lam_p)
        prices.insert(0, "operator", self.hierarchy.areas.by_bus(net, circuit))
        people = participants(net, problem, point, self.hierarchy.areas)
        stand_ins = (people.et == "sgen") & people.element.isin([k for bid in self.submitted for k in bid.sgens])
        check = ac_check(net, problem.circuit, results.set_points(net, problem, point))
        return {"prices": prices, "participants": people[~stand_ins].reset_index(drop=True), "ac_check": check}

    def accounts(
        self, point: OperatingPoint | None, costs: Floats, drawn: Floats, people: pd.DataFrame | None
    ) -> pd.DataFrame:
        (kind, holder, _, node, _), is_p, count = self.boundary, self.market.centres.is_p, len(self.names)
        own, power = pd.DataFrame({"cost": costs}), drawn * (kind != W)
        own["import_mw"] = np.bincount(holder, power * is_p * self.unit, count)
        own["import_mvar"] = np.bincount(holder, power * ~is_p * self.unit, count)
        own["to_parent"] = np.nan if point is None else np.bincount(holder, power * point.prices[node, 1 - is_p], count)
        table = operator_table(self.names, self.parent, own, people)
        table.iloc[len(self.market.centres) :, -4:] = np.nan  # a bid does not tell what happens behind it
        return table

    def hand_back(self, net: pandapowerNet) -> None:
        """Moves the results to the user's net."""
        for name in (name for name in {*net, *self.net} if name.startswith("res_") or name == "OPF_converged"):
            if name not in self.net:
                del net[name]
            elif name == "res_sgen" and self.submitted:
                net[name] = self.net[name].loc[net.sgen.index]
            else:
                net[name] = self.net[name]
