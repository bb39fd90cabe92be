"""Why each measure is in a plan: what breaks without it."""

from __future__ import annotations

import numpy as np

from pandapower_upgrade.arrays import Bools
from pandapower_upgrade.planning.candidates import Candidates
from pandapower_upgrade.policies import verdict


def explain(candidates: Candidates, plan: Bools) -> tuple[Bools, dict[int, str]]:
    """The plan without the measures that it does not need, and a reason for each of the others."""
    plan, study = plan.copy(), candidates.study
    while True:
        reasons = {}
        for option in sorted(np.flatnonzero(plan).tolist(), key=lambda option: -study.options.cost[option]):
            plan[option] = False
            if (reason := _what_breaks(candidates, plan)) is None:
                break
            plan[option], reasons[option] = True, reason
        else:
            return plan, reasons


def _what_breaks(candidates: Candidates, selected: Bools) -> str | None:
    study = candidates.study
    if not (found := candidates.judge(selected)).ok:
        return f"Without it, {verdict.describe(study, found.violations.worst_by_limit())}."
    if len(broken := study.constraints.broken(selected)):
        return f"Without it, {study.constraints.labels[broken[0]]} does not hold."
    if selected.tobytes() in candidates.rejected:
        return "Without it, pandapower's power flow finds a limit just passed, or does not converge."
    return None
