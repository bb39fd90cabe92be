"""Optimal power flow by areas."""

from __future__ import annotations

from typing import Any

import numpy as np
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Floats
from pandapower_upgrade.decomposition import benders
from pandapower_upgrade.decomposition.bundle import Hub, Member
from pandapower_upgrade.decomposition.exchange import Answer, Request
from pandapower_upgrade.decomposition.progress import Progress
from pandapower_upgrade.decomposition.workers import check_executor
from pandapower_upgrade.grid.problem import OperatingPoint
from pandapower_upgrade.operation.areas.centres import Centres
from pandapower_upgrade.operation.areas.partitioning import read_areas
from pandapower_upgrade.operation.areas.result import AreasResult, area_table, split_net, tie_table
from pandapower_upgrade.operation.as_it_stands import ac_distance, pose
from pandapower_upgrade.operation.result import TIME_LIMIT_S, conclude
from pandapower_upgrade.solvers.conic import Solution


def opf_by_areas(
    net: pandapowerNet,
    areas: Any,
    *,
    gap: float = 1e-2,
    time_limit_s: float | None = TIME_LIMIT_S,
    executor: Any = None,
    progress: bool = True,
) -> AreasResult:
    """The optimum of the cone relaxation, found by areas that share only boundary values, costs and cuts.

    Fills the result tables as `opf` does.

    Args:
        net: The pandapower net, with limits and costs as for `opf`.
        areas: A count, or a Series with the area of each bus.
        gap: Stop this near to the proven bound, as a share of the cost: 0.01 is 1 %.
        time_limit_s: Seconds after which the best answer so far is returned, or None for no limit.
        executor: A `concurrent.futures.Executor` or a Dask client that shares the work. None works in this process.
        progress: Whether a run of more than 2 s prints its bounds to standard error.

    Returns:
        An `AreasResult`, with the cost, its bound, and the power and prices at each tie.

    Example:
        >>> result = pp.upgrade.opf_by_areas(net, 2, gap=0.01)
    """
    clock, posed = Progress(gap, time_limit_s, progress), pose(net)
    check_executor(executor)
    names, area = read_areas(net, posed.drawn, areas)
    centres = Centres(split_net(net, posed.problem, area, np.arange(len(names))), executor)
    point, costs = agree(centres, clock)
    posed.write(net, point)
    ties = tie_table(centres.split, point, names, lambda et, row: net[et].index[row])
    return AreasResult(
        **conclude(clock, gap, None if point is None else point.objective, centres.notes() + posed.notes),
        **ac_distance(posed.problem, point),
        areas=area_table(ties, names, costs),
        ties=ties,
    )


def agree(centres: Centres, progress: Progress) -> tuple[OperatingPoint | None, Floats]:
    """The joint dispatch, if the areas reach one through a hub, and the cost of each."""
    holder = centres.split.boundary.holder
    shared = [centre.part.values for centre in centres]
    members = [Member(at, np.where(holder[at] == area, 1.0, -1.0)) for area, at in enumerate(shared)]

    # Each area keeps the solutions behind its answers to itself.
    offered, latest, priced = [list[Floats]() for _ in centres], dict[int, Solution](), dict[int, list[Solution]]()

    def ask(requests: list[Request]) -> list[Answer]:
        outcomes = centres.run([centres.task(*asked) for asked in enumerate(requests)], progress)
        for area, outcome in enumerate(outcomes):
            if outcome.solution is not None:
                offered[area].append(outcome.solution.x)
                latest[area] = outcome.solution
        if requests[0].target is None:
            priced[progress.rounds] = [latest[area] for area in sorted(latest)]
        return [outcome.answer for outcome in outcomes]

    hub = Hub(centres.terms, members, ask, progress)
    benders.run(hub, progress)
    if hub.agreed is None:
        return None, np.full(len(centres), np.nan)
    settled = centres.settle({area: (at, hub.agreed[at]) for area, at in enumerate(shared)}, centres.task)
    dispatch = []
    for area, (centre, shares) in enumerate(zip(centres, hub.shares, strict=True)):
        # The mix of an area's solutions keeps the agreed values. Solving for them again mostly costs less.
        mixed = latest[area]._replace(x=np.average(offered[area][: len(shares)], 0, shares.clip(0)))
        again = settled[area].solution if area in settled else None
        dispatch.append(min(again or mixed, mixed, key=lambda solution: centre.programme.value(solution.x)))
    prices = priced.get(hub.priced_round, [])
    return centres.assemble(dispatch, prices if len(prices) == len(centres) else dispatch)
