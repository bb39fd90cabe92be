"""`plan`: from a net to a confirmed `Plan`."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pandapower import pandapowerNet

from pandapower_upgrade.errors import Findings
from pandapower_upgrade.goals.investment import Investment
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.policies.plugins import Plugins
from pandapower_upgrade.policies.policy import Policy
from pandapower_upgrade.results.conclusion import option_results
from pandapower_upgrade.results.plan import Plan
from pandapower_upgrade.search.tuning import Tuning
from pandapower_upgrade.tables.inputs import read_inputs
from pandapower_upgrade.tables.timing import INTEREST, staged
from pandapower_upgrade.workflows import strategies
from pandapower_upgrade.workflows.offered import on_offer
from pandapower_upgrade.workflows.settings import APPROXIMATE, Settings
from pandapower_upgrade.workflows.solving import solve

RECORDED = ("objective", "method", "relaxation", "gap", "time_limit_s")


def plan(
    net: pandapowerNet,
    *,
    policy: Any = "power_flow",
    objective: str = "investment",
    method: str = "auto",
    relaxation: str = "auto",
    segments: int = 6,
    gap: float = 1e-3,
    time_limit_s: float | None = 120,
    executor: Any = None,
    partial: bool = False,
    progress: bool = True,
    interest: float = INTEREST,
    futures: Mapping[str, float] | None = None,
    upgrade_again: bool = False,
) -> Plan:
    """Find the cheapest options with which the net holds its limits in every scenario, under the operating `policy`.

    The search ends when it has proved that no plan is cheaper by more than the share `gap`. At the time limit, or on
    Ctrl-C, it returns the best plan so far. Runs of more than a moment print their bounds, unless `progress` is False.
    With `partial`, a net that cannot be mended gets the selection that leaves the least violation.
    The `objective` "total" adds the weighted operating cost of the scenarios. It needs the policy "opf", as do the
    approximate methods "dc" and "pwl"; the latter has `segments` for each 90° of a voltage angle.
    Where scenarios have years, it also chooses each measure's year, and the cost is the present value at `interest`.
    `futures` gives the probability of each future. With `upgrade_again`, a row may get a further measure later.
    Fills `net.res_upgrade_option`, and changes nothing else.
    """
    settings = Settings(
        policy,
        objective,
        method,
        relaxation,
        segments,
        gap,
        time_limit_s,
        executor,
        partial,
        progress,
        interest,
        futures,
        upgrade_again,
    )
    return plan_with(net, settings, Tuning())


def plan_with(net: pandapowerNet, settings: Settings, tuning: Tuning) -> Plan:
    clock, plugins = settings.clock(), Plugins(settings.policy)
    inputs = read_inputs(net, catalogue_if_bare=True)
    study = Study(
        net, staged(net, on_offer(inputs, plugins), settings.interest, settings.futures, settings.upgrade_again)
    )
    relaxation = "soc" if settings.relaxation == "auto" else settings.relaxation
    policy = Policy(plugins, study, settings.executor, clock, relaxation)
    if settings.dispatches:
        result = _with_dispatch(policy, settings, tuning)
    else:
        goal = Investment(policy)
        strategy = functools.partial(strategies.least_investment, goal, settings.method, settings.relaxation)
        result = solve(goal, strategy, tuning, partial=settings.partial).plan
    if result._roadmap is not None:
        result = replace(result, _roadmap=result._roadmap.with_fingerprints(net))
    clock.finish()
    net["res_upgrade_option"] = option_results(net, inputs.options, result)
    return replace(result, settings={"policy": plugins.name} | {name: getattr(settings, name) for name in RECORDED})


def _with_dispatch(policy: Policy, settings: Settings, tuning: Tuning) -> Plan:
    # These import cvxpy, which takes a second.
    from pandapower_upgrade.formulations.solve import CONVEX
    from pandapower_upgrade.goals.operation import Operation
    from pandapower_upgrade.goals.total_cost import TotalCost
    from pandapower_upgrade.workflows.approximate import approximate

    goal, net = TotalCost(policy, Operation(policy.operator)), policy.study.net
    if settings.objective == "investment":
        goal.operation.weights[:] = 0
    elif not len(net.poly_cost) and not len(net.pwl_cost):
        findings, remedy = Findings(), "Price the sources with pp.create_poly_cost"
        findings.add("net.poly_cost", None, "is empty, so operation has no cost to add to the investment", remedy)
        findings.raise_any()
    if settings.method in APPROXIMATE:
        return approximate(goal, settings.method, settings.segments).plan
    formulation = CONVEX[policy.operator.relaxation]
    return solve(goal, functools.partial(strategies.least_total, goal, settings.method, formulation), tuning).plan
