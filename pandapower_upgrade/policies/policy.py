"""A policy, bound to one study."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
from pandapower import pandapowerNet
from pandapower.auxiliary import (
    ControllerNotConverged,
    LoadflowNotConverged,
    NetCalculationNotConverged,
    OPFNotConverged,
)

from pandapower_upgrade.arrays import Bools, Ints, stack
from pandapower_upgrade.decomposition.batches import TASKS_AT_ONCE, in_batches
from pandapower_upgrade.decomposition.progress import Progress
from pandapower_upgrade.decomposition.workers import Workers
from pandapower_upgrade.errors import Findings, SolverError, UnsupportedError
from pandapower_upgrade.grid.regulators.controls import Controls
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.grid.wiring import Switching
from pandapower_upgrade.operation.power_flow import Flow
from pandapower_upgrade.policies import freedom
from pandapower_upgrade.policies.control_loop import with_outcome
from pandapower_upgrade.policies.limits import Limits
from pandapower_upgrade.policies.plugins import Plugins
from pandapower_upgrade.policies.power_flow import uses_devices
from pandapower_upgrade.policies.relative import relative_limits
from pandapower_upgrade.policies.switchboard import Choice, Switchboard
from pandapower_upgrade.policies.verdict import Verdict
from pandapower_upgrade.tables import unused
from pandapower_upgrade.tables.contingencies import refuse_resupply
from pandapower_upgrade.tables.elements import DEVICES
from pandapower_upgrade.tables.notes import ordered

CHUNK_VALUES = 200_000  # monitors × scenarios per call of a fast policy, so that its arrays stay in the cache
NO_OPERATING_POINT = (LoadflowNotConverged, ControllerNotConverged, NetCalculationNotConverged, OPFNotConverged)

Result = TypeVar("Result")


class Operator:
    """The part of a policy that workers receive."""

    def __init__(self, plugins: Plugins, study: Study, relaxation: str = "soc") -> None:
        self.plugins, self.study, self.relaxation = plugins, study, relaxation
        self.fast: Callable[[Bools, Ints], Flow] | None = plugins.call(
            "upgrade_prepare", study=study, relaxation=relaxation
        )
        if self.fast is None and not plugins.models_devices and uses_devices(study):
            _refuse_devices(study, plugins.name)
        study.relative = relative_limits(study, self.fast, plugins.name)
        self.switchboard = Switchboard(study)
        self._switched: Callable[[Bools, Ints, Sequence[Switching]], Flow] | None = getattr(self.fast, "switched", None)
        # Traits of the built-in optimising policies, which their fast function carries.
        self.dispatches: bool = getattr(self.fast, "dispatches", False)  # anywhere within the net's OPF limits
        self.verifies: bool = getattr(self.fast, "verifies", True)  # its operating points are AC solutions
        if self.dispatches:
            refuse_resupply(study.contingencies, f"the policy {plugins.name!r}", "Use a policy without an OPF")

    def __reduce__(self) -> tuple:
        return Operator, (self.plugins, self.study, self.relaxation)

    def flow(self, task: tuple[Bools, Ints]) -> Flow:
        if self.study.resupply.cases[task[1][0]]:
            return self.choose(task).flow
        return (self.fast or self.flow_on_nets)(*task)

    def judge(self, task: tuple[Bools, Ints]) -> Verdict:
        if self.study.resupply.cases[task[1][0]]:
            return self.choose(task).verdict
        return Limits.of(self.study, task[1][0], task[0]).judge(self.flow(task), task[1])

    def confirm(self, task: tuple[Bools, Ints]) -> Verdict:
        if self.study.resupply.cases[task[1][0]]:
            first = [switching.operations for switching in self.choose(task).switchings]
            return self.switchboard.choose(*task, self._on_nets, first=first).verdict
        return Limits.of(self.study, task[1][0], task[0]).judge(self.flow_on_nets(*task), task[1])

    def choose(self, task: tuple[Bools, Ints], afresh: bool = False) -> Choice:
        """For cases with resupply, of one group. `afresh` ignores what worked last, so the choice repeats."""
        first = [None] * len(task[1]) if afresh else None
        if self._switched is None:
            return self.switchboard.choose(*task, self._on_nets, first=first)
        return self.switchboard.choose(*task, self._on_arrays, lanes_for(self.study), first)

    def flow_on_nets(self, selected: Bools, cases: Ints) -> Flow:
        return self._on_nets(selected, cases, ())[0]

    def _on_nets(self, selected: Bools, cases: Ints, switchings: Sequence[Switching]) -> tuple[Flow, Bools]:
        flow = Flow(np.full((len(self.study.monitors), len(cases)), np.nan), np.zeros(len(cases), dtype=bool))
        ruled_out = np.zeros(len(cases), dtype=bool)
        for lane, case in enumerate(cases.tolist()):
            net = self.study.net_in(case, selected)
            if switchings:
                switchings[lane].apply(net)
            if answer := self.operate(net, case, selected):
                flow.solved[lane], flow.values[:, lane] = True, self.study.monitors.read(net)
            flow, ruled_out[lane] = with_outcome(flow, lane, net), answer is False
        return flow, ruled_out

    def _on_arrays(self, selected: Bools, cases: Ints, switchings: Sequence[Switching]) -> tuple[Flow, Bools]:
        assert self._switched is not None
        return self._switched(selected, cases, switchings), np.zeros(len(cases), dtype=bool)

    def declared(self, net: pandapowerNet, case: int) -> freedom.Ranges | None:
        found = self.plugins.call("upgrade_declare", net=net, study=self.study, case=case)
        if found is None:
            return None
        if not isinstance(found, list | tuple) or not all(isinstance(free, freedom.Free) for free in found):
            raise SolverError(f"The plugin {self.plugins.name!r} must return a list of Free from upgrade_declare.")
        return freedom.ranges(net, found)

    def operate(self, net: pandapowerNet, case: int, selected: Bools) -> bool | None:
        """Whether there is an operating point. None if a solver gave up, which leaves that open."""
        allowed = None if self.fast else self.declared(net, case)
        before = {} if allowed is None else freedom.snapshot(net)
        # A few confirmations take less time than pandapower's compiling. lightsim2grid rejects some valid nets.
        net["user_pf_options"] = {"numba": not self.fast, "lightsim2grid": False, **net.user_pf_options}
        net["res_bus"] = net.res_bus.iloc[:0]  # so that old results cannot pass for new ones
        try:
            answer = self.plugins.call(
                "upgrade_operate", NO_OPERATING_POINT, net=net, study=self.study, case=case, selected=selected
            )
        except NO_OPERATING_POINT:
            return None
        if isinstance(answer, bool | np.bool_) and not answer:
            return False
        if not net.res_bus.vm_pu.notna().any():
            raise SolverError(f"The plugin {self.plugins.name!r} left no AC results. It must end with pp.runpp(net).")
        for breach in freedom.breaches(before, allowed or {}, net):
            raise SolverError(f"The plugin {self.plugins.name!r} changed more than it declares: {breach}.")
        return True


class Policy:
    """Judges selections of options, and farms that work out."""

    def __init__(
        self,
        plugins: Plugins,
        study: Study,
        executor: Any = None,
        progress: Progress | None = None,
        relaxation: str = "soc",
    ) -> None:
        self.plugins, self.study, self.progress = plugins, study, progress
        self.operator = Operator(plugins, study, relaxation)
        self.workers = Workers(executor, self.operator)
        self.is_fast = self.operator.fast is not None and not self.operator.dispatches
        self.confirms = self.operator.fast is not None and self.operator.verifies  # else it works on nets anyway

    def notes(self, *more: str) -> list[str]:
        """Those of the study, and on what this policy leaves unused. What a user's own policy reads is not known."""
        study, dispatches = self.study, self.operator.dispatches
        notes, built_in = [*study.notes, *more], self.operator.fast is not None or self.plugins.models_devices
        if self.plugins.name != "controllers":
            remedy = (
                'do not run. For that, pass policy="controllers"' if built_in else "run only if your policy runs them"
            )
            notes += unused.controllers(study.net, study.options, remedy)
        if dispatches:
            notes += unused.by_opf(study.net)
        elif built_in:
            notes += unused.by_power_flow(study.net, study.settings)
        return ordered(notes)

    def modes(self) -> list[Study | Controls] | None:
        return self.plugins.call("upgrade_modes", study=self.study)

    def judge(self, selected: Bools, cases: Ints | None = None) -> Verdict:
        """Operate the candidate in these cases, or in all. Raises `OutOfTime` if there are too many for the clock."""
        return joined(self.each(Operator.judge, selected, self.study.cases if cases is None else cases))

    def each(
        self, work: Callable[[Operator, tuple[Bools, Ints]], Result], selected: Bools, cases: Ints
    ) -> list[Result]:
        """The results for these cases, chunk by chunk."""
        fast = self.is_fast
        tasks = [(selected, chunk) for chunk in self.chunks(cases, fast)]
        if fast and len(cases) * len(self.study.monitors) < CHUNK_VALUES:  # less work than handing it out
            return [work(self.operator, task) for task in tasks]
        check, size = self.progress.check_time if self.progress else None, TASKS_AT_ONCE if fast else None
        return list(in_batches(self.workers, work, tasks, check, size=size, check_first=not fast))

    def confirm(self, selected: Bools, cases: Ints) -> Verdict:
        """The same on real pandapower nets."""
        return joined([self.operator.confirm((selected, chunk)) for chunk in self.chunks(cases, fast=False)])

    def rules_out(self, selected: Bools, unsolved: Ints) -> bool:
        """Whether one of these cases lacks an operating point by proof or by the policy's word, not for divergence."""
        if self.operator.fast is not None:
            return self.operator.dispatches and len(unsolved) > 0
        return any(self._ruled_out(selected, case) for case in unsolved.tolist())

    def _ruled_out(self, selected: Bools, case: int) -> bool:
        if self.study.resupply.cases[case]:
            return not len(self.operator.judge((selected, np.array([case]))).unsure)
        return self.operator.operate(self.study.net_in(case, selected), case, selected) is False

    def flows(self, selected: Bools, scenarios: Ints | None = None) -> Iterator[tuple[Ints, Flow]]:
        """The operating points, a few scenarios at a time. By default those of the intact grid."""
        scenarios = np.arange(len(self.study.scenarios)) if scenarios is None else scenarios
        for chunk in self.chunks(scenarios, self.is_fast):
            yield chunk, self.operator.flow((selected, chunk))

    def chunks(self, cases: Ints, fast: bool) -> list[Ints]:
        """Each holds cases of one variant or, with resupply, of one group."""
        size, resupply = lanes_for(self.study) if fast else 1, self.study.resupply
        groups = [members for _, members in self.study.by_variant(cases[~resupply.cases[cases]])]
        if len(switching := cases[resupply.cases[cases]]):
            groups += [
                switching[resupply.group[switching] == number] for number in np.unique(resupply.group[switching])
            ]
        return [members[k : k + size] for members in groups for k in range(0, len(members), size)]


def lanes_for(study: Study) -> int:
    return max(64, CHUNK_VALUES // len(study.monitors) // 64 * 64)


def _refuse_devices(study: Study, policy: str) -> None:
    findings, problem = Findings(), f"the policy {policy!r} does not model the ratings of converters and FACTS"
    for et in (*DEVICES, "load_dc"):
        findings.add_rows(f"net.{et}", study.net[et].index, None, problem, "Use a built-in policy")
    findings.raise_any(UnsupportedError)


def joined(parts: list[Verdict]) -> Verdict:
    if len(parts) == 1:
        return parts[0]
    run, stress = np.concatenate([p.scenarios for p in parts]), np.concatenate([p.stress for p in parts], axis=1)
    return Verdict(stack([part.violations for part in parts]), run, stress, np.concatenate([p.unsure for p in parts]))
