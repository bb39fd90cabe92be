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
from pandapower_upgrade.errors import SolverError
from pandapower_upgrade.grid.dispatch import read_problem
from pandapower_upgrade.grid.problem import Point
from pandapower_upgrade.operation.areas.centres import Centres
from pandapower_upgrade.operation.areas.partitioning import plain_study, read_areas
from pandapower_upgrade.operation.areas.result import AreasResult, area_table, split_net, tie_table, verdict, write
from pandapower_upgrade.operation.areas.splitting import Split


def opf_by_areas(
    net: pandapowerNet,
    areas: Any,
    *,
    gap: float = 1e-2,
    time_limit_s: float | None = 600,
    executor: Any = None,
    progress: bool = True,
) -> AreasResult:
    """The optimum of the cone relaxation, found by areas that share only boundary values, costs and cuts.

    `areas` is a count, or a Series with the area of each bus. Fills the result tables as `opf` does.
    """
    clock, study = Progress(gap, time_limit_s, progress), plain_study(net)
    check_executor(executor)
    problem, drawn = read_problem(study), study.variants[0].as_it_is
    names, area = read_areas(net, drawn, areas)
    split = split_net(net, problem, area, np.arange(len(names)))
    point, costs = agree(split, clock, executor)
    write(net, drawn, problem, point)
    ties = tie_table(split, point, names, lambda et, row: net[et].index[row])
    return AreasResult(**verdict(clock, gap, problem, point), areas=area_table(ties, names, costs), ties=ties)


def agree(split: Split, progress: Progress, executor: Any) -> tuple[Point | None, Floats]:
    """The joint dispatch, if the areas reach one through a hub, and the cost of each."""
    centres = Centres(split, executor)
    shared = [centre.part.values for centre in centres]
    members = [Member(at, np.where(split.boundary.holder[at] == area, 1.0, -1.0)) for area, at in enumerate(shared)]

    def ask(requests: list[Request]) -> list[Answer]:
        return [outcome.answer for outcome in centres.run([centres.task(*asked) for asked in enumerate(requests)])]

    hub = Hub(centres.terms, members, ask, progress)
    benders.run(hub, progress)
    if hub.agreed is None:
        return None, np.full(len(centres), np.nan)
    settled = centres.settle({area: (at, hub.agreed[at]) for area, at in enumerate(shared)}, centres.task)
    priced = centres.run([centres.task(area, Request(price)) for area, price in enumerate(hub.prices)])
    dispatch = [found for area in sorted(settled) if (found := settled[area].solution) is not None]
    prices = [outcome.solution for outcome in priced if outcome.solution is not None]
    if min(len(dispatch), len(prices)) < len(centres):
        raise SolverError("Clarabel failed on an area at the boundary values that all had agreed on.")
    return centres.assemble(dispatch, prices)
