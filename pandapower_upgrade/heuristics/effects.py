"""What each option does to each limit, measured with the power flow, as estimates for the master."""

from __future__ import annotations

import numpy as np

from pandapower_upgrade.arrays import Bools, Floats, Ints
from pandapower_upgrade.decomposition.progress import Progress
from pandapower_upgrade.operation.power_flow import PowerFlow
from pandapower_upgrade.operation.switched import SwitchedFlows
from pandapower_upgrade.policies.limits import Limits
from pandapower_upgrade.policies.policy import Policy
from pandapower_upgrade.search.choices import Choices
from pandapower_upgrade.search.rows import Cut

NEAR_VM_PU, NEAR_LOADING = 0.005, 0.15  # limits this close get an estimate too
MAX_ESTIMATES = 150  # for each case
TRIALS_AT_ONCE = 256
STRESSES = (1.0, 0.9, 0.8, 0.7, 0.55, 0.4, 0.2)
FAINT = 5e-3  # effects below this share of an estimate's largest are left out, to keep it sparse


class Effects:
    """The effects are those at fixed set points. They are added to what the policy itself finds."""

    def __init__(self, policy: Policy, choices: Choices, progress: Progress) -> None:
        self.policy, self.study, self.choices, self.progress = policy, policy.study, choices, progress
        self.flows = SwitchedFlows(self.study)

    def estimates(self, selected: Bools, cases: Ints, near: bool) -> list[Cut]:
        """One for each limit that is broken in these cases, and with `near` for each that nearly is."""
        return [estimate for case in cases.tolist() for estimate in self._estimates(selected, case, near)]

    def _estimates(self, selected: Bools, case: int, near: bool) -> list[Cut]:
        flow, limits, one = self.flows.of(case), Limits.of(self.study, case, selected), np.array([case])
        if self.study.resupply.cases[case]:
            flow = self.flows.around(case).after(case, self.policy.operator.choose((selected, one)).switchings[0])
        # A grid with no solution is relieved until it has one; what helps there is likely to help in full.
        stress, base = next(
            ((s, found) for s in STRESSES if (found := flow.run(selected, one, s)).solved[0]), (0, None)
        )
        if base is None:
            return []
        operated = self.policy.operator.flow((selected, one))
        actual = (operated if operated.solved[0] else base).values[:, 0]
        scale = np.where(np.arange(len(actual)) < len(limits.needed), NEAR_VM_PU, NEAR_LOADING)
        excess = np.concatenate([actual - limits.upper, limits.lower - actual])
        urgency = np.nan_to_num(excess / np.tile(scale, 2), nan=-np.inf)
        rows = np.argsort(-urgency, kind="stable")[:MAX_ESTIMATES]
        rows = rows[urgency[rows] > (-1 if near else 0)]
        if not len(rows):
            return []
        monitors, sign = rows % len(actual), np.where(rows < len(actual), 1.0, -1.0)
        before = base.values[monitors, 0] - limits.upper[monitors]
        change = sign[:, None] * np.nan_to_num(
            self._after_each(flow, selected, case, stress, monitors) - before[:, None]
        )
        # A rival of a selected option takes its place, so its effect counts from the bare element.
        rival = self.choices.rivals(selected)
        effect = np.where(selected, -change, change - np.where(rival >= 0, change[:, rival], 0))
        effect[np.abs(effect) < FAINT * np.abs(effect).max(axis=1, keepdims=True)] = 0
        return [
            Cut.scaled(row, row @ selected - over) for row, over in zip(effect, excess[rows], strict=True) if row.any()
        ]

    def _after_each(self, flow: PowerFlow, selected: Bools, case: int, stress: float, monitors: Ints) -> Floats:
        """monitors × options: the excess over the upper limit with that option toggled, in units of today's ratings."""
        branches, states = flow.branches, flow.variant.branch_states
        now, upper = states.chosen(selected), Limits.of(self.study, case, selected).upper[monitors]
        after = np.full((len(monitors), len(selected)), np.nan)
        new = self._single_changes(flow, selected)
        wanted = np.zeros(len(selected), dtype=bool)
        wanted[self.study.in_place(case, np.arange(len(selected)))] = True  # of a roadmap, only this case's stage
        wanted &= self.choices.allowed[: len(selected)] | selected
        quick = np.flatnonzero(wanted & (new >= 0))
        quick = quick[np.argsort(new[quick], kind="stable")]

        def record(options: Ints, values: Floats, solved: Bools, trial: Ints, state: Ints) -> None:
            excess = values[monitors] - upper[:, None]
            row, at = np.nonzero(monitors[:, None] == branches.monitor[state])
            with np.errstate(invalid="ignore"):
                gain = branches.rating[state[at]].min(axis=1) / branches.rating[now[states.piece[state[at]]]].min(
                    axis=1
                )
            excess[row, trial[at]] = (values[monitors[row], trial[at]] - branches.max_loading[state[at]]) * gain
            after[:, options] = np.where(solved, excess, np.nan)

        for first in range(0, len(quick), TRIALS_AT_ONCE):
            self.progress.check_time(grace=False)
            options = quick[first : first + TRIALS_AT_ONCE]
            record(
                options,
                *flow.try_states(selected, case, new[options], stress)[:2],
                np.arange(len(options)),
                new[options],
            )
        for option in np.flatnonzero(wanted & (new < 0)).tolist():
            self.progress.check_time(grace=False)
            trial = self.choices.toggled(selected, option)
            changed = np.setdiff1d(states.chosen(trial), now)
            record(np.array([option]), *flow.run(trial, np.array([case]), stress)[:2], np.zeros_like(changed), changed)
        return after

    def _single_changes(self, flow: PowerFlow, selected: Bools) -> Ints:
        """For each option whose toggling changes one branch and cuts nothing off, that branch's new state; or -1."""
        variant, count = flow.variant, len(selected)
        piece, stride = variant.branch_states.reach(count)
        simple = (piece >= 0) & (np.bincount(self.choices.options.option_of_edit, minlength=count) == 1)
        simple &= variant.unit_states.reach(count)[0] == -1
        rival, options = self.choices.rivals(selected), np.flatnonzero(simple)
        options = options[(rival[options] < 0) | simple[rival[options]]]
        old = variant.branch_states.chosen(selected)[piece[options]]
        to = (
            old
            + np.where(selected[options], 0, stride[options])
            - np.where(rival[options] >= 0, stride[rival[options]], 0)
        )
        live = variant.circuit(selected).supplied() if variant.rewires else variant.supplied
        branches = variant.union.branches
        closes_loop = (
            branches.joins[to]
            & (branches.et[to] != "switch")
            & live[branches.from_node[to]]
            & live[branches.to_node[to]]
        )
        fits = ((branches.joins[to] == branches.joins[old]) | closes_loop) & (
            branches.from_node[to] != branches.to_node[to]
        )
        new = np.full(count, -1)
        new[options[fits]] = to[fits]
        return new
