"""`plan`: from a net to a confirmed `Plan`."""

from __future__ import annotations

from typing import Any

from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Bools
from pandapower_upgrade.decomposition import benders
from pandapower_upgrade.decomposition.progress import Progress
from pandapower_upgrade.errors import Finding, SolverError, UnsupportedError, bad_argument
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.planning import outcome
from pandapower_upgrade.planning.candidates import Candidates
from pandapower_upgrade.planning.choices import Choices
from pandapower_upgrade.planning.local_search import least_violating
from pandapower_upgrade.planning.master import Master
from pandapower_upgrade.planning.radial.cuts import RadialCuts
from pandapower_upgrade.planning.radial.feeders import find_feeders
from pandapower_upgrade.planning.reasons import explain
from pandapower_upgrade.planning.result import Plan
from pandapower_upgrade.planning.search import Search
from pandapower_upgrade.policies import verdict
from pandapower_upgrade.policies.policy import Policy, load
from pandapower_upgrade.tables.inputs import read_inputs

GREEDY_RUNS = 4_000
AGREEMENT = 1e-5  # a violation of this severity is more than the two power flows can differ by


def plan(
    net: pandapowerNet,
    *,
    policy: Any = "power_flow",
    objective: str = "investment",
    gap: float = 1e-3,
    time_limit_s: float | None = 120,
    progress: bool = True,
) -> Plan:
    """Find the cheapest options with which the net holds its limits in every scenario.

    The search ends when it has proved that no plan is cheaper by more than the share `gap`. At the time limit, or on
    Ctrl-C, it returns the best plan so far. Runs of more than a moment print their bounds, unless `progress` is False.
    Fills `net.res_upgrade_option`, and changes nothing else.
    """
    clock, manager = Progress(gap, time_limit_s, progress), load(policy)
    if objective != "investment":
        raise bad_argument("objective", f"{objective!r} is unknown", "Use 'investment'")
    study = Study(net, read_inputs(net, catalogue_if_bare=True))
    result = _solve(Policy(manager, study), clock)
    clock.finish()
    net["res_upgrade_option"] = outcome.option_results(study, result)
    return result


def _solve(policy: Policy, progress: Progress) -> Plan:
    study, rejected = policy.study, set[bytes]()
    while True:
        candidates = Candidates(policy, rejected)
        master = Master(Choices(study.options), study.constraints, progress)
        search = Search(candidates, master, _subproblem(study, master))
        with progress.catching_interrupts():
            progress.report(lower=0.0, upper=search.examine([study.nothing]))
        benders.run(search, progress)
        if (selected := candidates.best) is None:
            selected = least_violating(candidates, master.choices, progress, GREEDY_RUNS)
            if not candidates.test(selected):
                return outcome.without_plan(policy, progress, selected)
        selected, reasons = explain(candidates, selected)
        if _confirmed(candidates, selected):
            if candidates.cost(selected) < progress.lower * (1 - 1e-6):
                raise SolverError("A plan that works costs less than the proven bound. Please report this net.")
            progress.report(upper=candidates.cost(selected))
            return outcome.with_plan(policy, progress, selected, reasons)
        # Cuts may rest on this plan's cost, so they go with it.
        rejected.add(selected.tobytes())
        progress.restart()


def _subproblem(study: Study, master: Master) -> RadialCuts:
    feeders = [found for variant in study.variants if (found := find_feeders(variant, study.options))]
    if len(feeders) < len(study.variants):
        problem = "the grid is meshed, or options change its topology or injections"
        raise UnsupportedError([Finding("net", (), None, problem, "Open the loops, and offer branch upgrades only")])
    return RadialCuts(study, feeders, master)


def _confirmed(candidates: Candidates, selected: Bools) -> bool:
    """Let pandapower's own power flow judge the most stressed scenarios."""
    known = candidates.best_verdict if candidates.best is not None and (selected == candidates.best).all() else None
    found = candidates.policy.confirm(selected, (known or candidates.policy.judge(selected)).most_stressed())
    violations = found.violations
    if (violations.severity[violations.kind != verdict.CONVERGENCE] > AGREEMENT).any():
        finding = verdict.describe(candidates.study, violations.worst_by_limit())
        raise SolverError(f"pandapower disagrees with our model of this net: {finding}. Please report this net.")
    return found.ok
