"""The scenarios of a long series that can end a capacity, wherever the new unit stands."""

from __future__ import annotations

import numpy as np

from pandapower_upgrade.arrays import Floats, Ints
from pandapower_upgrade.workflows.hosting.trials import Trials

KEPT = 4  # for each bus or branch, and each direction
ANGLES = np.radians([-60, -30, -12, 0, 12, 30, 60])


def extreme_cases(trials: Trials, cases: Ints) -> Ints:
    """Of cases with fixed set points, in all of which the unit has the same output.

    The unit moves a voltage, or a branch's current, by nearly the same step in each. So the worst case is one that is
    extreme without it: in voltage, or in current along that step. Its own current is larger where the voltage is low.
    """
    study, kept = trials.study, []
    assert trials.flows is not None
    for _, members in study.by_variant(cases):
        flow, best, where = trials.flows.of(members[0]), [], []
        states = flow.variant.branch_states.chosen(study.nothing)
        states = states[(flow.branches.monitor[states] >= 0) & flow.branches.joins[states]]
        ends, y = flow.ends[states], flow.branches.y[states] / flow.branches.rating[states, :1]
        for first in range(0, len(members), trials.lanes):
            chunk = members[first : first + trials.lanes]
            voltage = flow.phasors(study.nothing, chunk)
            vm = np.abs(voltage)
            near, inverse = voltage[ends[:, 0]], 1 / vm[ends[:, 0]].clip(0.1)
            current = (y[:, :1] * near + y[:, 1:2] * voltage[ends[:, 1]]) * near.conj() * inverse
            scores = [_top(vm), _top(-vm)]
            for angle in ANGLES + np.angle(trials.unit.demand):
                along = np.cos(angle) * current.real - np.sin(angle) * current.imag
                scores += [_top(sign * along + weight * inverse) for sign in (1, -1) for weight in (0.3, 1.0)]
            best.append(np.concatenate([score for score, _ in scores]))
            where.append(chunk[np.concatenate([lane for _, lane in scores])])
        order = np.argsort(-np.array(best), axis=0)[:KEPT]
        kept.append(np.take_along_axis(np.array(where), order, axis=0).ravel())
    return np.unique(np.concatenate(kept))


def _top(scores: Floats) -> tuple[Floats, Ints]:
    lanes = scores.argmax(axis=1)
    return scores[np.arange(len(scores)), lanes], lanes
