"""What `plan` does with the objective "total", and with an approximate method."""

from __future__ import annotations

from pandapower_upgrade.decomposition.progress import Progress
from pandapower_upgrade.errors import Findings
from pandapower_upgrade.formulations.solve import CONVEX
from pandapower_upgrade.goals.operation import Operation
from pandapower_upgrade.goals.selections import Selections
from pandapower_upgrade.policies.policy import Policy
from pandapower_upgrade.proofs.cost_cuts import master_for
from pandapower_upgrade.results.plan import Plan
from pandapower_upgrade.search.rules import Rules
from pandapower_upgrade.workflows.approximate import NAMES, approximate
from pandapower_upgrade.workflows.least_total import conclude, find_least_total


def plan_expansion(
    policy: Policy, progress: Progress, objective: str, method: str, relaxation: str, segments: int
) -> Plan:
    study, operation = policy.study, Operation(policy.operator)
    if objective == "investment":
        operation.weights[:] = 0
    elif not len(study.net.poly_cost) and not len(study.net.pwl_cost):
        findings, remedy = Findings(), "Price the sources with pp.create_poly_cost"
        findings.add("net.poly_cost", None, "is empty, so operation has no cost to add to the investment", remedy)
        findings.raise_any()
    master = master_for(policy, progress)
    selections, rules = Selections(policy, operation, progress), Rules(master)
    if method in NAMES:
        return approximate(selections, master, rules, method, segments)[0]
    return conclude(selections, rules, find_least_total(selections, master, rules, method, CONVEX[relaxation]))[0]
