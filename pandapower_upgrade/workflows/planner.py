"""`plan`: from a net to a confirmed `Plan`."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Bools
from pandapower_upgrade.decomposition.progress import Progress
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
from pandapower_upgrade.workflows.settings import APPROXIMATE, BY_MOMENTS, Settings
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
    """Find the cheapest options with which the net holds its limits in every scenario, and prove it.

    At the time limit, or on Ctrl-C, it returns the best plan so far. It fills `net.res_upgrade_option`, and changes
    nothing else. Where scenarios have years, it also chooses the year of each measure, and the cost is the present
    value.

    Args:
        net: The pandapower net, with its options, scenarios, constraints and contingencies. Without options it gets the
            built-in catalogue, and without scenarios it is planned as it stands. Limits default to 0.9 to 1.1 p.u. and
            100 %.
        policy: How the grid is operated: "power_flow" (fixed set points), "controllers", "curtailment" or a
            `Curtailment`, "opf", "soft_opf", "none" (a bound only), or a function or plugin of your own.
        objective: "investment", or "total" to add the weighted operating cost. That needs the policy "opf".
        method: "auto", or the tree searches "benders" or "central". With the policy "opf" also the hierarchies
            "moment", "moment-iv" and their "-dense" forms, or the approximations "dc" or "pwl", which prove nothing.
        relaxation: For the bound: "auto", "soc" or "sdp".
        segments: For the method "pwl", their count in 90° of a voltage angle.
        gap: Stop once no plan can be cheaper by more than this share: 0.01 is 1 %, and 0 asks for the optimum.
        time_limit_s: Seconds of search, or None for no limit. Compiling does not count.
        executor: A `concurrent.futures.Executor` or a Dask client that shares the work. None works in this process.
        partial: Whether a net that cannot be mended gets the selection that leaves the least violation.
        progress: Whether a run of more than 2 s prints its bounds to standard error.
        interest: For the present value, as a yearly share: 0.05 is 5 %.
        futures: The probability of each future, by its name. By default they are equally likely.
        upgrade_again: Whether an element may get a further measure in a later year.

    Returns:
        A `Plan`, with the `status`, the measures in `selected`, and the `cost` and its `lower_bound` in the currency of
        the options' prices.

    Raises:
        InputError: For wrong input, with the table, the row and the remedy.
        UnsupportedError: For something on the net that is not modelled.

    Example:
        >>> net = pp.networks.case33bw()
        >>> net.bus["min_vm_pu"] = 0.92
        >>> options = pp.upgrade.create_options(net, "line", range(10), cost=40_000, parallel=2)
        >>> plan = pp.upgrade.plan(net, gap=0.01, time_limit_s=60)
        >>> plan.apply(net)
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


def plan_with(net: pandapowerNet, settings: Settings, tuning: Tuning, clock: Progress | None = None) -> Plan:
    clock, plugins = clock or settings.clock(), Plugins(settings.policy)
    inputs = read_inputs(net, catalogue_if_bare=True)
    study = Study(
        net, staged(net, on_offer(inputs, plugins), settings.interest, settings.futures, settings.upgrade_again)
    )
    result = plan_study(net, study, plugins, settings, tuning, clock, [])
    net["res_upgrade_option"] = option_results(net, inputs.options, result)
    return result


def plan_study(
    net: pandapowerNet,
    study: Study,
    plugins: Plugins,
    settings: Settings,
    tuning: Tuning,
    clock: Progress,
    known: list[Bools],
) -> Plan:
    """`known` holds the plans of studies with the same options. They are tried first, and this one's joins them."""
    relaxation = "soc" if settings.relaxation == "auto" else settings.relaxation
    policy = Policy(plugins, study, settings.executor, clock, relaxation)
    if settings.dispatches:
        result = _with_dispatch(policy, settings, tuning)
    else:
        goal = Investment(policy)
        strategy = functools.partial(strategies.least_investment, goal, settings.method, settings.relaxation)
        with clock.catching_interrupts():
            any(goal.test(selected) for selected in ([study.nothing, *known[::-1]] if known else []))
        result = solve(goal, strategy, tuning, partial=settings.partial).plan
        known += [] if goal.best is None else [goal.best]
    clock.finish()
    recorded = {"policy": plugins.name} | {name: getattr(settings, name) for name in RECORDED}
    if (roadmap := result._roadmap) is not None:
        result = replace(result, _roadmap=roadmap.with_fingerprints(net))
        recorded |= {"interest": roadmap.interest, "upgrade_again": roadmap.upgrade_again}
    return replace(result, settings=recorded, goal=settings.objective)


def _with_dispatch(policy: Policy, settings: Settings, tuning: Tuning) -> Plan:
    # These import cvxpy, which takes a second.
    from pandapower_upgrade.formulations.solve import CONVEX
    from pandapower_upgrade.goals.operation import Operation
    from pandapower_upgrade.goals.total_cost import TotalCost
    from pandapower_upgrade.workflows.approximate import approximate
    from pandapower_upgrade.workflows.lifted import by_moments

    goal, net = TotalCost(policy, Operation(policy.operator)), policy.study.net
    if settings.objective == "investment":
        goal.operation.weights[:] = 0
    elif not len(net.poly_cost) and not len(net.pwl_cost):
        findings, remedy = Findings(), "Price the sources with pp.create_poly_cost"
        findings.add("net.poly_cost", None, "is empty, so operation has no cost to add to the investment", remedy)
        findings.raise_any()
    if settings.method in APPROXIMATE:
        return approximate(goal, settings.method, settings.segments).plan
    if settings.method in BY_MOMENTS:
        return by_moments(goal, settings.method, tuning).plan
    formulation = CONVEX[policy.operator.relaxation]
    return solve(goal, functools.partial(strategies.least_total, goal, settings.method, formulation), tuning).plan
