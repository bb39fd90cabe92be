"""A verdict together with what the controllers did, from one run."""

from __future__ import annotations

import numpy as np

from pandapower_upgrade.arrays import Bools, Floats, Ints
from pandapower_upgrade.policies.limits import Limits
from pandapower_upgrade.policies.policy import Operator, Policy, joined
from pandapower_upgrade.policies.verdict import Verdict


def judge_and_record(policy: Policy, selected: Bools) -> tuple[Verdict, Floats | None]:
    """In the scenarios on the intact grid. The record is that of `Flow.acted`."""
    intact = np.arange(len(policy.study.scenarios))
    if policy.plugins.name != "controllers":
        return policy.judge(selected, intact), None
    chunks = policy.chunks(intact, policy.is_fast)
    parts, acted = policy.workers.map(_judge, [(selected, chunk) for chunk in chunks]), None
    for chunk, (_, part) in zip(chunks, parts, strict=True):
        acted = entered(acted, len(intact), chunk, part)
    return joined([verdict for verdict, _ in parts]), acted


def entered(record: Floats | None, count: int, cases: Ints, acted: Floats | None) -> Floats | None:
    """The record of `count` scenarios, with those of these cases that are on the intact grid filled in."""
    if acted is None or cases[0] >= count:
        return record
    record = np.full((len(acted), count), np.nan) if record is None else record
    record[:, slice(cases[0], cases[-1] + 1) if (np.diff(cases) == 1).all() else cases] = acted
    return record


def _judge(operator: Operator, task: tuple[Bools, Ints]) -> tuple[Verdict, Floats | None]:
    flow = operator.flow(task)
    return Limits.of(operator.study, task[1][0], task[0]).judge(flow, task[1]), flow.acted
