"""A policy plugin, bound to one study."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pluggy
from pandapower.auxiliary import LoadflowNotConverged

from pandapower_upgrade.arrays import Bools, Floats, Ints, stack
from pandapower_upgrade.errors import bad_argument
from pandapower_upgrade.grid.circuit import TOLERANCE
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.grid.variant import Variant
from pandapower_upgrade.kernels.limits import screen
from pandapower_upgrade.operation.power_flow import Flow
from pandapower_upgrade.policies import hookspecs, power_flow, verdict
from pandapower_upgrade.policies.verdict import Verdict, Violations

BUILT_IN = {"power_flow": power_flow}
CHUNK_VALUES = 200_000  # monitors × scenarios per call of the policy, so that its arrays stay in the cache


def load(policy: Any) -> pluggy.PluginManager:
    if not isinstance(policy, str) or policy not in BUILT_IN:
        raise bad_argument("policy", f"{policy!r} is unknown", f"Use one of {', '.join(BUILT_IN)}")
    manager = pluggy.PluginManager(hookspecs.PROJECT)
    manager.add_hookspecs(hookspecs)
    manager.register(BUILT_IN[policy], policy)
    manager.check_pending()
    return manager


class Policy:
    def __init__(self, manager: pluggy.PluginManager, study: Study) -> None:
        self.study, self.hook = study, manager.hook
        self._operate = self.hook.upgrade_prepare(study=study) or self._operate_nets
        self.everything = np.arange(len(study.scenarios))

    def judge(self, selected: Bools, scenarios: Ints | None = None) -> Verdict:
        """Operate the candidate in these scenarios, or in all."""
        return self._judge(self._operate, selected, self.everything if scenarios is None else scenarios)

    def confirm(self, selected: Bools, scenarios: Ints) -> Verdict:
        """The same on real pandapower nets."""
        return self._judge(self._operate_nets, selected, scenarios)

    def flows(self, selected: Bools, scenarios: Ints | None = None) -> Iterator[tuple[Ints, Flow]]:
        """The operating points, a few scenarios at a time."""
        for chunk in self._chunks(self.everything if scenarios is None else scenarios):
            yield chunk, self._operate(selected, chunk)

    def _chunks(self, scenarios: Ints) -> list[Ints]:
        size = max(64, CHUNK_VALUES // len(self.study.monitors) // 64 * 64)
        return [
            members[k : k + size]
            for _, members in self.study.by_variant(scenarios)
            for k in range(0, len(members), size)
        ]

    def _operate_nets(self, selected: Bools, scenarios: Ints) -> Flow:
        flow = Flow(np.full((len(self.study.monitors), len(scenarios)), np.nan), np.zeros(len(scenarios), dtype=bool))
        for lane, scenario in enumerate(scenarios):
            net = self.study.net_in(scenario, selected)
            try:
                flow.solved[lane] = self.hook.upgrade_operate(net=net) is not False
            except LoadflowNotConverged:
                continue
            if flow.solved[lane]:
                flow.values[:, lane] = self.study.monitors.read(net)
        return flow

    def _judge(self, operate: Callable[[Bools, Ints], Flow], selected: Bools, scenarios: Ints) -> Verdict:
        size, parts = max(64, CHUNK_VALUES // len(self.study.monitors) // 64 * 64), []
        for number, members in self.study.by_variant(scenarios):
            variant = self.study.variants[number]
            limits = self._limits(variant, selected)
            for first in range(0, len(members), size):
                chunk = members[first : first + size]
                parts.append(_screen(operate(selected, chunk), chunk, *limits))
        if len(parts) == 1:
            return parts[0]
        run, stress = np.concatenate([p.scenarios for p in parts]), np.concatenate([p.stress for p in parts], axis=1)
        return Verdict(stack([part.violations for part in parts]), run, stress)

    def _limits(self, variant: Variant, selected: Bools) -> tuple[Floats, Floats, Bools]:
        monitors, branches = self.study.monitors, variant.union.branches
        lower, upper = np.full(len(monitors), -np.inf), np.full(len(monitors) + 1, np.inf)
        lower[: monitors.buses], upper[: monitors.buses] = variant.min_vm, variant.max_vm
        states = variant.branch_states.chosen(selected)
        upper[branches.monitor[states]] = branches.max_loading[states]  # unmonitored ones land in the spare slot
        return lower, upper[:-1], variant.must_supply[variant.union.node_of_bus]


def _screen(flow: Flow, scenarios: Ints, lower: Floats, upper: Floats, needed: Bools) -> Verdict:
    monitor, lane, stress = screen(flow.values, lower, upper, needed, flow.solved, TOLERANCE)
    value, limit = flow.values[monitor, lane], upper[monitor]
    kind = np.where(monitor < len(needed), verdict.OVERVOLTAGE, verdict.OVERLOAD)
    for other, mask in ((verdict.UNDERVOLTAGE, value < limit), (verdict.SUPPLY, np.isnan(value))):
        kind[mask], limit[mask] = other, lower[monitor[mask]]
    violations = Violations(scenarios[lane], monitor, kind, value, limit)
    if len(failed := scenarios[~flow.solved]):
        marks = (verdict.NO_SOLUTION, verdict.CONVERGENCE, np.nan, np.nan)
        violations = stack([violations, Violations(failed, *(np.full(len(failed), mark) for mark in marks))])
        stress[:, ~flow.solved] = np.inf
    return Verdict(violations, scenarios, stress)
