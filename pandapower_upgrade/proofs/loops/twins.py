"""Parallel circuits of one kind: it does not matter which of them is doubled."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from pandapower_upgrade.arrays import Ints
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.proofs.corridors import Corridors
from pandapower_upgrade.search.master import Master

DIGITS = 11  # to which admittances and limits must agree


def needless_states(study: Study, corridors: Sequence[Corridors], master: Master) -> Ints:
    """The columns of corridors' states that act like another which is no dearer. `corridors` are by intact variant.

    Every plan with such a state has a twin without it, under the plain power flow. Outages and years tell twins
    apart, and so do constraints and options that edit anything else.
    """
    options, first = study.options, corridors[0].states
    if study.contingencies or study.schedule is not None or any(c.states.sites != first.sites for c in corridors):
        return np.zeros(0, dtype=np.int64)
    alone = (np.bincount(options.option_of_edit) == 1) & (master.constraints.matrix.getnnz(axis=0) == 0)
    alone[[edit.option for edit in options.edits if edit.et not in ("line", "trafo")]] = False
    likeness: dict[int, list] = defaultdict(list)
    for variant, own in zip(study.intact, corridors, strict=True):
        branches = variant.union.branches
        y, limit = own.seen_from(
            variant, branches.from_node[own.branch_state[own.state.searchsorted(first.start[:-1])]]
        )
        loading = np.column_stack([y * np.repeat(1 / limit, 2, axis=1), branches.by_power[own.branch_state]])
        total = own.total(y)
        for state in np.flatnonzero(np.array([len(sites) > 1 for sites in first.sites])[first.piece]).tolist():
            members = loading[own.state == state]
            likeness[state].append((_digits(total[state]), frozenset(map(_digits, members))))
    cheapest, needless, columns = set(), [], master.choices.columns(first)
    built = {state: options.option_of_edit[list(first.edits[state])] for state in likeness}
    for state in sorted(likeness, key=lambda state: options.cost[built[state]].sum()):
        if alone[built[state]].all() and master.choices.allowed[columns[state]]:
            kind = first.piece[state], *likeness[state]
            needless += [columns[state]] * (kind in cheapest)
            cheapest.add(kind)
    return np.array(needless, dtype=np.int64)


def _digits(values: np.ndarray) -> str:
    return " ".join(f"{value + 0.0:.{DIGITS}e}" for value in values.view(float))
