"""Greedy steps from one selection to the next, judged by the policy itself."""

from __future__ import annotations

import heapq

import numpy as np

from pandapower_upgrade.arrays import Bools
from pandapower_upgrade.decomposition.progress import Progress
from pandapower_upgrade.planning.candidates import Candidates
from pandapower_upgrade.planning.choices import Choices


def with_option(choices: Choices, selected: Bools, option: int) -> Bools:
    """The selection with this option, and without those that edit the same rows."""
    rivals = choices.neighbours(np.arange(len(choices)) == option)[: len(selected)]
    changed = selected & ~rivals
    changed[option] = True
    return changed


def least_violating(candidates: Candidates, choices: Choices, progress: Progress, max_runs: int) -> Bools:
    """From the least violating selection tried, keep adding the option that removes the most violation per cost.

    An option's gain is measured again only when it reaches the head of the queue.
    """
    study, selected = candidates.study, candidates.least_violating()
    floor = 1e-3 * study.options.cost.mean() + 1e-12 if len(study.options) else 1.0
    severity = candidates.severity(selected)
    queue = [(-np.inf, option, -1) for option in np.flatnonzero(~selected).tolist()]
    step = 0
    while queue and severity > 0 and max_runs > 0 and progress.remaining_s:
        _, option, measured_at = heapq.heappop(queue)
        trial = with_option(choices, selected, option)
        if len(study.constraints.broken(trial)) > len(study.constraints.broken(selected)):
            continue
        max_runs -= 1
        if (gain := severity - (after := candidates.severity(trial))) <= 1e-9 * severity:
            continue
        if measured_at == step:
            selected, severity, step = trial, after, step + 1
        else:
            price = max(candidates.cost(trial) - candidates.cost(selected), floor)
            heapq.heappush(queue, (-gain / price, option, step))
    return selected
