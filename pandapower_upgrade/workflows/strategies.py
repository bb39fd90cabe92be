"""The strategies. Each is a list of steps, and in each round the first step that has a proposal makes it.

Whatever needs cvxpy is imported where it is used, since that takes a second.
"""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

from pandapower_upgrade.goals.investment import Investment
from pandapower_upgrade.heuristics.grafting import GraftParts
from pandapower_upgrade.heuristics.local_search import LocalSearch
from pandapower_upgrade.heuristics.simple import TakeSuggestions, TryAsItIs, TryNeighbours
from pandapower_upgrade.heuristics.tangents import FollowTangents
from pandapower_upgrade.proofs.branching import Branch
from pandapower_upgrade.proofs.by_parts import BoundByParts
from pandapower_upgrade.proofs.enumeration import Enumerate, EnumerateWhereCutsMiss
from pandapower_upgrade.proofs.loops.step import StateLoops
from pandapower_upgrade.proofs.master import ExcludeFailures, RoundLinearMaster, SolveMaster, Tighten
from pandapower_upgrade.proofs.radial.cuts import RadialCuts
from pandapower_upgrade.proofs.radial.labels.step import SweepLabels
from pandapower_upgrade.proofs.radial.recourse import Recourses
from pandapower_upgrade.proofs.supply import CheckSupply
from pandapower_upgrade.search.loop import Search, Step

if TYPE_CHECKING:
    from pandapower_upgrade.formulations.solve import Formulation
    from pandapower_upgrade.goals.total_cost import TotalCost


def least_investment(goal: Investment, method: str, relaxation: str, search: Search) -> list[Step]:
    if method == relaxation == "auto" and (modes := goal.policy.modes()):
        recourses = Recourses(modes, search.master.choices, search.tuning)
        if intact := recourses.intact():
            return _radial(search, goal, RadialCuts(search, recourses, intact))
    return _general(search, goal) if method == "auto" else _by_tree(search, goal, method)


def _radial(search: Search, goal: Investment, cuts: RadialCuts) -> list[Step]:
    """Cuts are cheap, and the master is a knapsack."""
    labels = SweepLabels(search, cuts.recourses)
    return [
        CheckSupply(search),
        cuts,
        ExcludeFailures(search),
        TryAsItIs(search, teaches=True),
        TakeSuggestions(search, goal.policy),
        *([LocalSearch(search)] if goal.study.relative else []),  # the cuts know only the absolute limits
        RoundLinearMaster(search),
        Tighten(search, rests=labels.is_at_work),
        FollowTangents(search, cuts.touch),
        GraftParts(search),
        labels,
        BoundByParts(search),
        SolveMaster(search, search.tuning.first_nodes),
    ]


def _general(search: Search, goal: Investment) -> list[Step]:
    """On any grid and under any policy."""
    from pandapower_upgrade.proofs.central import BoundCentrally, CutLinearMaster
    from pandapower_upgrade.proofs.conic import ConicCuts

    policy, loops, enumeration = goal.policy, StateLoops(search), Enumerate(search)
    return [
        CheckSupply(search),
        cuts := ConicCuts(search, policy, policy.operator.relaxation),
        ExcludeFailures(search),
        TryAsItIs(search),
        TakeSuggestions(search, policy),
        enumeration,
        central := BoundCentrally(search, policy, cuts, superseded=loops.applies),
        LocalSearch(search, rests=lambda: loops.applies() and search.progress.rounds > 1),
        CutLinearMaster(central),
        loops,
        EnumerateWhereCutsMiss(enumeration, has_cuts=lambda: bool(cuts.cases)),
        Tighten(search),
        SolveMaster(search),
    ]


def _by_tree(search: Search, goal: Investment, method: str) -> list[Step]:
    """The two methods of Merkli et al.: Benders cuts at each node, or all cases in one relaxation."""
    from pandapower_upgrade.proofs.central import Central
    from pandapower_upgrade.proofs.conic import ConicCuts

    policy = goal.policy
    cuts = ConicCuts(search, policy, policy.operator.relaxation)
    relax = Central(policy, search.master, policy.operator.relaxation).relax if method == "central" else cuts.relax
    return [
        CheckSupply(search),
        *([] if method == "central" else [cuts, ExcludeFailures(search)]),
        TryAsItIs(search),
        TakeSuggestions(search, policy),
        LocalSearch(search, rests=lambda: True),
        Branch(search, relax, relaxes_leaves=not policy.is_fast),
    ]


def least_total(goal: TotalCost, method: str, formulation: Formulation, search: Search) -> list[Step]:
    """With an operating cost, so also for losses and switching."""
    from pandapower_upgrade.proofs.central import Central
    from pandapower_upgrade.proofs.operating_cost import CostCuts

    policy = goal.policy
    if method == "central" or (method == "auto" and len(goal.study.cases) <= search.tuning.central_cases):
        relax = Central(policy, search.master, partial(goal.operation.programme, formulation)).relax
    else:
        relax = CostCuts(search, policy, formulation, goal.operation).relax
    return [
        TryAsItIs(search),
        TryNeighbours(search),
        Branch(search, relax, relaxes_leaves=not policy.is_fast, fixed_cost=goal.fixed_cost),
    ]
