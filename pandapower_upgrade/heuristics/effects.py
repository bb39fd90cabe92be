"""What each option does to each limit, as estimates for the master."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pandapower_upgrade.arrays import Bools, Floats, Ints
from pandapower_upgrade.decomposition.progress import Progress
from pandapower_upgrade.grid.circuit import TOLERANCE
from pandapower_upgrade.operation.power_flow import Flow, PowerFlow
from pandapower_upgrade.operation.sensitivities import Sensitivities
from pandapower_upgrade.operation.switched import SwitchedFlows
from pandapower_upgrade.policies.limits import Limits
from pandapower_upgrade.policies.policy import Policy
from pandapower_upgrade.search.choices import Choices

NEAR_VM_PU, NEAR_LOADING = 0.015, 0.15  # limits this close get an estimate too
MAX_ESTIMATES = 300  # for each case
STRESSES, STRESS_STEP = (1.0, 0.9, 0.8, 0.7, 0.55, 0.4, 0.2, 0.05), 0.05
FAINT = 5e-3  # effects below this share of an estimate's largest are left out, to keep it sparse


class Estimates(NamedTuple):
    """A selection is expected to work if effects @ selected ≤ upper. The unit is a branch's rating."""

    effects: sparse.csr_matrix
    upper: Floats
    limits: Ints  # the place of each in `Effects.excess`
    trusted: Bools  # by option. Reactive power relieves a branch only so far, and loads others that have no estimate

    @classmethod
    def joined(cls, parts: list[Estimates], count: int) -> Estimates:
        effects = sparse.vstack([sparse.csr_matrix((0, count)), *(part.effects for part in parts)], format="csr")
        upper = np.concatenate([np.zeros(0), *(part.upper for part in parts)])
        limits = np.concatenate([np.zeros(0, dtype=np.int64), *(part.limits for part in parts)])
        return cls(effects, upper, limits, np.any([np.zeros(count, dtype=bool), *(p.trusted for p in parts)], axis=0))


class Effects:
    """The effects are those at fixed set points. They are added to what the policy itself finds."""

    def __init__(self, policy: Policy, choices: Choices, progress: Progress) -> None:
        self.policy, self.study, self.choices, self.progress = policy, policy.study, choices, progress
        self.flows, monitors = SwitchedFlows(self.study), self.study.monitors
        self._weight = np.tile(np.where(np.arange(len(monitors)) < monitors.buses, NEAR_LOADING / NEAR_VM_PU, 1), 2)
        self._relative = self.study.relative
        self._rows = len(self._weight) + (len(self._relative.upper) if self._relative else 0)  # of each case
        edits = choices.options.edits
        self._is_reactive = np.ones(len(choices.options), dtype=bool)
        self._is_reactive[[e.option for e in edits if not (e.et.startswith("shunt") or "vm_pu" in e.values)]] = False

    def excess(self, selected: Bools, cases: Ints) -> Floats | None:
        """By case: over each upper limit, then under each lower one. None if a case lacks supply or solution."""
        parts = []
        for case in cases.tolist():
            flow = self.policy.operator.flow((selected, np.array([case])))
            limits = Limits.of(self.study, case, selected)
            if not flow.solved[0] or np.isnan(flow.values[: len(limits.needed), 0][limits.needed]).any():
                return None
            parts.append(self._excess(flow.values[:, 0], limits))
            parts += [self._relative_excess(flow, selected, case)] if self._relative else []
        return np.concatenate(parts)

    def _relative_excess(self, flow: Flow, selected: Bools, case: int) -> Floats:
        if self.study.contingency_of(case):
            return np.full(len(self._relative.upper), -1e3)
        excess = self._relative.values(flow.values, selected, np.array([case]))[:, 0] - self._relative.upper
        return np.fmax((excess - TOLERANCE) * NEAR_LOADING / NEAR_VM_PU, -1e3).clip(max=1e3)

    def _relative_estimates(self, selected: Bools, case: int, near: bool) -> Estimates | None:
        """Of the limits against other voltages, by operating the grid with each option."""

        def operated(trial: Bools) -> Floats | None:
            self.progress.check_time(grace=False)
            flow = self.policy.operator.flow((trial, np.array([case])))
            return self._relative_excess(flow, trial, case) if flow.solved[0] else None

        if (excess := operated(selected)) is None:
            return None
        rows = np.argsort(-excess, kind="stable")[:MAX_ESTIMATES]
        if not len(rows := rows[excess[rows] > -NEAR_LOADING * near]):
            return None
        change = np.zeros((len(rows), len(selected) + 1))
        for option in np.flatnonzero(self.choices.allowed[: len(selected)] | selected).tolist():
            if (after := operated(self.choices.toggled(selected, option))) is not None:
                change[:, option] = np.where(after[rows] > -1e3, after[rows] - excess[rows], 0)
        own = change[:, :-1]
        effect = np.where(selected, -own, own - change[:, self.choices.rivals(selected)])
        effect[np.abs(effect) < FAINT * np.abs(effect).max(axis=1, keepdims=True, initial=0)] = 0
        upper, trusted = effect @ selected - excess[rows], np.ones(len(selected), dtype=bool)
        return Estimates(sparse.csr_matrix(effect), upper, rows + len(self._weight), trusted)

    def _excess(self, values: Floats, limits: Limits) -> Floats:
        excess = np.concatenate([values - limits.upper, limits.lower - values]) - TOLERANCE
        return np.fmax(excess * self._weight, -1e3)

    def estimates(self, selected: Bools, cases: Ints, near: bool) -> Estimates:
        """One for each limit that is broken in these cases, and with `near` for each that nearly is."""
        ways = [self._estimates, *([self._relative_estimates] if self._relative else [])]
        found = [(k, way(selected, case, near)) for k, case in enumerate(cases.tolist()) for way in ways]
        placed = [own._replace(limits=own.limits + k * self._rows) for k, own in found if own]
        return Estimates.joined(placed, len(selected))

    def _estimates(self, selected: Bools, case: int, near: bool) -> Estimates | None:
        self.progress.check_time(grace=False)
        flow, limits, one = self.flows.of(case), Limits.of(self.study, case, selected), np.array([case])
        if self.study.resupply.cases[case]:
            flow = self.flows.around(case).after(case, self.policy.operator.choose((selected, one)).switchings[0])
        # A grid with no solution is relieved until it has one; what helps there is likely to help in full.
        stress, base = next(
            ((s, found) for s in STRESSES if (found := flow.run(selected, one, s)).solved[0]), (0, None)
        )
        if base is None:
            return None
        operated = self.policy.operator.flow((selected, one))
        actual = (operated if operated.solved[0] else base).values[:, 0]
        if not operated.solved[0] and (lighter := flow.run(selected, one, stress - STRESS_STEP)).solved[0]:
            actual = actual + (actual - lighter.values[:, 0]) * (1 - stress) / STRESS_STEP
        excess = self._excess(actual, limits)
        rows = np.argsort(-excess, kind="stable")[:MAX_ESTIMATES]
        rows = rows[excess[rows] > -NEAR_LOADING * near]
        if not len(rows):
            return None
        monitors, weight = rows % len(actual), self._weight[rows]
        effect, covered = self._linearised(flow, selected, case, stress, monitors)
        if len(others := np.flatnonzero(~covered & (self.choices.allowed[: len(selected)] | selected))):
            before = base.values[monitors, 0] - limits.upper[monitors]
            effect[:, others] = self._measured(flow, selected, case, stress, monitors, before, others)
        effect *= np.where(rows < len(actual), weight, -weight)[:, None]
        effect[np.abs(effect) < FAINT * np.abs(effect).max(axis=1, keepdims=True, initial=0)] = 0
        trusted = ~self._is_reactive | effect[monitors < len(limits.needed)].any(axis=0)
        trusted = self.choices.implies.T @ trusted > 0
        return Estimates(sparse.csr_matrix(effect), effect @ selected - excess[rows], rows, trusted)

    def _linearised(
        self, flow: PowerFlow, selected: Bools, case: int, stress: float, monitors: Ints
    ) -> tuple[Floats, Bools]:
        """monitors × options: the effect of each against the bare elements, and the options for which that is known."""
        variant, count = flow.variant, len(selected)
        voltage = flow.voltages(selected, case, stress)
        assert voltage is not None
        linear = Sensitivities(flow, case, selected, voltage)
        of_branches, of_units = variant.branch_states.switches(selected), variant.unit_states.switches(selected)
        first = np.array([0, 1, 1])[:, None] * len(variant.branch_states)
        option, without, within = np.column_stack([of_branches, of_units + first])
        _, pair, repeats = np.unique(option * len(linear.now) + linear.now[within], False, True, True)
        is_plain = linear.covers[without] & linear.covers[within] & (repeats[pair] == 1)
        covered = np.bincount(option, ~is_plain, count) == 0
        places = np.append(within, without), np.tile(option, 2)
        signs = sparse.csr_matrix((np.repeat([1.0, -1.0], len(option)), places), (len(linear.now), count))
        return linear.effects(monitors, signs), covered

    def _measured(
        self, flow: PowerFlow, selected: Bools, case: int, stress: float, monitors: Ints, before: Floats, options: Ints
    ) -> Floats:
        """The same by a power flow for each of these options, in units of today's ratings."""
        branches, states, rival = flow.branches, flow.variant.branch_states, self.choices.rivals(selected)
        now, upper = states.chosen(selected), Limits.of(self.study, case, selected).upper[monitors]
        change = np.zeros((len(monitors), len(selected) + 1))
        for option in np.union1d(options, rival[options][rival[options] >= 0]).tolist():
            self.progress.check_time(grace=False)
            trial = self.choices.toggled(selected, option)
            values, solved = flow.run(trial, np.array([case]), stress)[:2]
            excess, new = values[monitors, 0] - upper, np.setdiff1d(states.chosen(trial), now)
            row, at = np.nonzero(monitors[:, None] == branches.monitor[new])
            with np.errstate(invalid="ignore"):
                gain = branches.rating[new[at]].min(axis=1) / branches.rating[now[states.piece[new[at]]]].min(axis=1)
            excess[row] = (values[monitors[row], 0] - branches.max_loading[new[at]]) * gain
            change[:, option] = np.nan_to_num(excess - before) * solved[0]
        # A rival of a selected option takes its place, so its effect counts from the bare element.
        return np.where(selected[options], 0, change[:, options]) - change[:, rival[options]]
