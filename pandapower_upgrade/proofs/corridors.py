"""Parallel branches as one corridor, with a state for each combination of theirs."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pandapower_upgrade.arrays import Complexes, Floats, Ints
from pandapower_upgrade.grid.circuit import TOLERANCE
from pandapower_upgrade.grid.states import States
from pandapower_upgrade.grid.variant import Variant
from pandapower_upgrade.tables.options import Options


class Corridors(NamedTuple):
    """A member is one branch in one state of its corridor. Members are ordered by that state."""

    states: States
    state: Ints  # of each member's corridor
    branch_state: Ints

    @classmethod
    def of(cls, variant: Variant, groups: list[list[int]], options: Options) -> Corridors:
        of_branches, corridor_states, branch_states = variant.branch_states, list[int](), list[int]()
        states = States(
            options,
            [[site for branch in group for site in of_branches.sites[branch]] for group in groups],
            of_branches.stage,
        )
        start, branch_start = states.start.tolist(), of_branches.start.tolist()
        for corridor, group in enumerate(groups):
            own = range(start[corridor], start[corridor + 1])
            if len(group) == 1:
                corridor_states += own
                branch_states += range(branch_start[group[0]], branch_start[group[0] + 1])
            else:
                corridor_states += [state for state in own for _ in group]
                branch_states += [
                    of_branches.state_with(b, states.edits[state], options) for state in own for b in group
                ]
        return cls(states, np.array(corridor_states, dtype=np.int64), np.array(branch_states, dtype=np.int64))

    def seen_from(self, variant: Variant, near_node: Ints) -> tuple[Complexes, Floats]:
        """Each member's admittances and the limits of its ends, with the corridor's `near_node` as the from end."""
        branches, rows = variant.union.branches, self.branch_state
        forwards = (branches.from_node[rows] == near_node[self.states.piece[self.state]])[:, None]
        limit = branches.rating[rows] * (branches.max_loading[rows, None] + TOLERANCE)
        return np.where(forwards, branches.y[rows], branches.y[rows, ::-1]), np.where(forwards, limit, limit[:, ::-1])

    def total(self, y: Complexes) -> Complexes:
        total = np.zeros((len(self.states), 4), dtype=complex)
        np.add.at(total, self.state, y)
        return total
