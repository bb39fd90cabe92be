"""Why each measure is in a plan: what breaks without it."""

from __future__ import annotations

import numpy as np

from pandapower_upgrade.arrays import Bools
from pandapower_upgrade.decomposition.progress import Progress
from pandapower_upgrade.policies import verdict
from pandapower_upgrade.search.candidates import Candidates

NO_TIME = "Not examined, for lack of time."


def explain(candidates: Candidates, progress: Progress) -> tuple[Bools, dict[int, str]]:
    """The best plan without the measures that it does not need, and a reason for each of the others."""
    reasons: dict[int, str] = {}
    with progress.catching_interrupts():
        while candidates.best is not None and len(reasons) < (plan := candidates.best.copy()).sum():
            options = [option for option in np.flatnonzero(plan).tolist() if option not in reasons]
            plan[option := max(options, key=candidates.study.options.cost.__getitem__)] = False
            progress.check_time()
            if reason := _what_breaks(candidates, plan):
                reasons[option] = reason
            else:
                candidates.accept(plan)
                reasons = {}
    assert candidates.best is not None
    return candidates.best, {
        option: reasons.get(option, NO_TIME) for option in np.flatnonzero(candidates.best).tolist()
    }


def _what_breaks(candidates: Candidates, selected: Bools) -> str | None:
    study = candidates.study
    if not (found := candidates.judge(selected)).ok:
        return f"Without it, {verdict.describe(study, found.violations.worst_by_limit())}."
    if len(broken := study.constraints.broken(selected)):
        return f"Without it, {study.constraints.labels[broken[0]]} does not hold."
    if selected.tobytes() in candidates.rejected:
        return "Without it, pandapower's power flow finds a limit just passed, or does not converge."
    return None
