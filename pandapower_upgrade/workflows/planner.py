"""`plan`: from a net to a confirmed `Plan`."""

from __future__ import annotations

from dataclasses import replace
from numbers import Integral
from typing import Any

from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Bools
from pandapower_upgrade.decomposition import benders
from pandapower_upgrade.decomposition.progress import Progress
from pandapower_upgrade.decomposition.workers import check_executor
from pandapower_upgrade.errors import Findings, SolverError
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.policies import verdict
from pandapower_upgrade.policies.plugins import Plugins
from pandapower_upgrade.policies.policy import Policy
from pandapower_upgrade.proofs.radial.cuts import RadialCuts, find_all_feeders
from pandapower_upgrade.results import outcome
from pandapower_upgrade.results.plan import Plan
from pandapower_upgrade.results.reasons import explain
from pandapower_upgrade.search.candidates import Candidates
from pandapower_upgrade.search.choices import Choices
from pandapower_upgrade.search.loop import Search
from pandapower_upgrade.search.master import Master
from pandapower_upgrade.tables.inputs import read_inputs
from pandapower_upgrade.workflows.nearest import nearest_selection
from pandapower_upgrade.workflows.radial import RadialSearch

AGREEMENT = 1e-5  # a violation of this severity is more than the two power flows can differ by
APPROXIMATE = ("dc", "pwl")
CHOICES = {
    "objective": ("investment", "total"),
    "method": ("auto", "benders", "central", *APPROXIMATE),
    "relaxation": ("auto", "soc", "sdp"),
}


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
) -> Plan:
    """Find the cheapest options with which the net holds its limits in every scenario, under the operating `policy`.

    The search ends when it has proved that no plan is cheaper by more than the share `gap`. At the time limit, or on
    Ctrl-C, it returns the best plan so far. Runs of more than a moment print their bounds, unless `progress` is False.
    With `partial`, a net that cannot be mended gets the selection that leaves the least violation.
    The `objective` "total" adds the weighted operating cost of the scenarios. It needs the policy "opf", as do the
    approximate methods "dc" and "pwl"; the latter has `segments` for each 90° of a voltage angle.
    Fills `net.res_upgrade_option`, and changes nothing else.
    """
    clock, plugins, findings = Progress(gap, time_limit_s, progress), Plugins(policy), Findings()
    settings = {"objective": objective, "method": method, "relaxation": relaxation}
    for name, value in settings.items():
        if value not in CHOICES[name]:
            findings.add(f"argument {name}", None, f"{value!r} is unknown", f"Use one of {', '.join(CHOICES[name])}")
    if not isinstance(segments, Integral) or segments < 1:
        findings.add("argument segments", None, "must be a whole number of at least 1", "Give a count, such as 6")
    if expands := objective == "total" or method in APPROXIMATE:
        asked = "objective 'total'" if objective == "total" else f"method {method!r}"
        if plugins.name != "opf":
            findings.add("argument policy", None, f"the {asked} rests on the optimal dispatch", "Use policy='opf'")
        if partial:
            findings.add("argument partial", None, f"does not go with the {asked}", "Leave one of them out")
    findings.raise_any()
    check_executor(executor)
    study = Study(net, read_inputs(net, catalogue_if_bare=True))
    bound_policy = Policy(plugins, study, executor, clock, "soc" if relaxation == "auto" else relaxation)
    if expands:
        from pandapower_upgrade.workflows.total import plan_expansion  # it imports cvxpy

        result = plan_expansion(bound_policy, clock, objective, method, bound_policy.operator.relaxation, segments)
    else:
        result = _solve(bound_policy, clock, method, relaxation, partial)
    clock.finish()
    net["res_upgrade_option"] = outcome.option_results(study, result)
    return replace(result, settings={"policy": plugins.name, **settings, "gap": gap, "time_limit_s": time_limit_s})


def _solve(policy: Policy, progress: Progress, method: str, relaxation: str, partial: bool) -> Plan:
    study, rejected = policy.study, set[bytes]()
    while True:
        candidates, master = Candidates(policy, rejected), Master(Choices(study.options), study.constraints, progress)
        search = _search(candidates, master, method, relaxation)
        progress.report(lower=0.0)
        with progress.catching_interrupts():
            progress.report(upper=search.begin())
        benders.run(search, progress)
        if candidates.best is None:
            nearest, found, exhaustive = nearest_selection(candidates, master, thorough=partial)
            if candidates.best is None:
                progress.retract(candidates.undecided_cost)
                return outcome.without_plan(candidates, master, nearest, found, exhaustive if partial else None)
        selected, reasons = explain(candidates, progress)
        if _confirmed(candidates, selected):
            progress.retract(candidates.undecided_cost)
            if candidates.cost(selected) < progress.lower * (1 - 1e-6):
                raise SolverError("A plan that works costs less than the proven bound. Please report this net.")
            progress.report(upper=candidates.cost(selected))
            return outcome.with_plan(candidates, progress, selected, reasons)
        # Cuts may rest on this plan's cost, so they go with it.
        rejected.add(selected.tobytes())
        progress.restart()


def _search(candidates: Candidates, master: Master, method: str, relaxation: str) -> Search:
    policy = candidates.policy
    if method == relaxation == "auto" and (modes := policy.modes()) and (feeders := find_all_feeders(modes)):
        return RadialSearch(candidates, master, RadialCuts(modes, feeders, master))
    # These import cvxpy, which takes a second.
    from pandapower_upgrade.proofs.central import Central
    from pandapower_upgrade.proofs.conic import ConicCuts
    from pandapower_upgrade.workflows.general import GeneralSearch
    from pandapower_upgrade.workflows.tree import TreeSearch

    formulation = policy.operator.relaxation
    cuts = ConicCuts(policy, master, formulation)
    if method == "auto":
        return GeneralSearch(candidates, master, cuts)
    return TreeSearch(candidates, master, cuts, Central(policy, master, formulation) if method == "central" else None)


def _confirmed(candidates: Candidates, selected: Bools) -> bool:
    """Let pandapower's own power flow judge the most stressed cases, unless it has judged all already."""
    if not candidates.policy.confirms:
        return True
    known = candidates.best_verdict if candidates.best is not None and (selected == candidates.best).all() else None
    found = candidates.policy.confirm(selected, (known or candidates.judge(selected)).most_stressed())
    violations = found.violations
    if (violations.severity[violations.kind != verdict.CONVERGENCE] > AGREEMENT).any():
        finding = verdict.describe(candidates.study, violations.worst_by_limit())
        raise SolverError(f"pandapower disagrees with our model of this net: {finding}. Please report this net.")
    return found.ok
