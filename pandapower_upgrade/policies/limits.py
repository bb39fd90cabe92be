"""The limits of one case under one selection, and what breaks them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Bools, Floats, Ints, stack
from pandapower_upgrade.grid.circuit import TOLERANCE
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.kernels.limits import screen
from pandapower_upgrade.operation.power_flow import Flow
from pandapower_upgrade.policies import verdict
from pandapower_upgrade.policies.verdict import Verdict, Violations
from pandapower_upgrade.tables.elements import RATED, max_loading


class Limits(NamedTuple):
    lower: Floats  # by monitor
    upper: Floats
    needed: Bools  # by bus: it must be supplied
    relative: Callable[..., Violations] | None = None  # judges the limits against other voltages

    @classmethod
    def of(cls, study: Study, case: int, selected: Bools) -> Limits:
        variant, monitors = study.variants[study.variant_of[case]], study.monitors
        lower, upper = np.full(len(monitors), -np.inf), np.full(len(monitors) + 1, np.inf)
        lower[: monitors.buses], upper[: monitors.buses] = variant.min_vm, variant.max_vm
        branches, states = variant.union.branches, variant.branch_states.chosen(selected)
        upper[branches.monitor[states]] = branches.max_loading[states]  # unmonitored ones land in the spare slot
        relative = partial(study.relative.judge, selected=selected) if study.relative and not variant.before else None
        return cls(lower, upper[:-1], variant.must_supply[variant.union.node_of_bus], relative)

    @classmethod
    def of_net(cls, study: Study, case: int, net: pandapowerNet) -> Limits:
        """The same for a net from `Study.net_in`."""
        limits = cls.of(study, case, study.nothing)
        limits.upper[study.monitors.buses :] = np.concatenate([max_loading(net[et]) for et in RATED])
        return limits

    def hold(self, values: Floats) -> Bools:
        """For each column of values, whether it keeps all limits."""
        held = np.ones(values.shape[1], dtype=bool)
        held[screen(np.ascontiguousarray(values), *self[:3], held, TOLERANCE)[1]] = False
        return held

    def judge(self, flow: Flow, cases: Ints) -> Verdict:
        monitor, lane, stress = screen(flow.values, *self[:3], flow.solved, TOLERANCE)
        further = verdict.NONE if self.relative is None else self.relative(flow, cases=cases)
        if not len(lane) and flow.solved.all():
            return Verdict(further, cases, stress)
        value, limit = flow.values[monitor, lane], self.upper[monitor]
        kind = np.where(monitor < len(self.needed), verdict.OVERVOLTAGE, verdict.OVERLOAD)
        for other, mask in ((verdict.UNDERVOLTAGE, value < limit), (verdict.SUPPLY, np.isnan(value))):
            kind[mask], limit[mask] = other, self.lower[monitor[mask]]
        violations = Violations(cases[lane], monitor, kind, value, limit)
        violations = stack([violations, further]) if len(further.kind) else violations
        if len(failed := cases[~flow.solved]):
            kind = np.full(len(cases), verdict.CONVERGENCE)
            kind[flow.undecided if flow.undecided is not None else []] = verdict.UNDECIDED
            none, culprit = np.full(len(failed), np.nan), np.full(len(cases), verdict.NO_SOLUTION)
            if flow.hunting is not None:
                hunts = flow.hunting >= 0
                kind[hunts], culprit[hunts] = verdict.HUNTING, verdict.FIRST_CONTROLLER - flow.hunting[hunts]
            unsolved = Violations(failed, culprit[~flow.solved], kind[~flow.solved], none, none)
            violations = stack([violations, unsolved])
            stress[:, ~flow.solved] = np.inf
        return Verdict(violations, cases, stress)
