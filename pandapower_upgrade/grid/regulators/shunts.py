"""Controllers of switched shunts."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pandapower_upgrade.arrays import Bools, Complexes, Floats, Ints
from pandapower_upgrade.grid.regulators.reading import (
    Acting,
    NotCompiled,
    edited_states,
    number,
    rows_of,
    scenario_cells,
)
from pandapower_upgrade.grid.study import Study


class Shunts(NamedTuple):
    """A row for each acting state of a controller, and each state of its shunt."""

    controller: Ints  # position in net.controller
    controller_state: Ints
    level: Floats  # the last on which it acts
    element: Ints  # position in `Controls.stepped`
    unit: Ints  # the shunt's piece
    state: Ints  # of that piece
    node: Ints  # the measured one
    set_point: Floats
    tolerance: Floats
    given: Floats  # the step that the variant holds
    start: Floats
    remembered: Floats  # the step that the controller believes in until it first moves
    step_min: Floats  # infinite if the controller ignores them
    step_max: Floats
    lowers: Floats  # the steps that it moves if the voltage is high
    inductive: Bools
    y: Complexes  # of one step


def shunt_of(study: Study, acting: Acting) -> tuple[str, int]:
    row = rows_of(study, acting, "shunt", acting.controller.shunt_index)[0]
    rows_of(study, acting, "bus", acting.controller.controlled_bus)
    offered = [study.options.edits[edit].values for edit in study.options.sites.get(("shunt", row), ())]
    tabled = any(number(cells.get("step_dependency_table")) == 1 for cells in [study.net.shunt.iloc[row], *offered])
    if tabled or ("shunt", "step_dependency_table") in study.scenarios.profiles:
        raise NotCompiled("controls a shunt with a table of steps")
    return "shunt", row


def read_shunt(study: Study, scenario: int, acting: Acting, stepped: dict[tuple[str, int], int]) -> Iterator[dict]:
    """The rows of `Shunts` for one controller."""
    controller, net, variant = acting.controller, study.net, study.variants[study.variant_of[scenario]]
    site, units = shunt_of(study, acting), variant.as_it_is.units
    piece = int(np.flatnonzero((units.row == site[1]) & (units.et == "shunt"))[0])
    node_kv, bounded = variant.union.nodes.vn_kv[units.node[piece]], controller.check_step_bounds
    for state, changes in edited_states(study, variant.unit_states, piece, site):
        cells = net.shunt.iloc[site[1]].to_dict() | changes | scenario_cells(study, site, scenario)
        ratio = np.nan_to_num(node_kv / number(cells["vn_kv"]), nan=1.0)
        yield {
            "controller": acting.row,
            "controller_state": acting.state,
            "level": acting.levels[-1],
            "element": stepped[site],
            "unit": piece,
            "state": state,
            "node": variant.union.node_of_bus[net.bus.index.get_loc(controller.controlled_bus)],
            "set_point": controller.vm_set_pu,
            "tolerance": controller.tol,
            "given": cells["step"],
            "start": 0 if controller.reset_at_init else cells["step"],
            "remembered": 0 if controller.reset_at_init else controller.step,
            "step_min": controller.step_min if bounded else -np.inf,
            "step_max": controller.step_max if bounded else np.inf,
            "lowers": controller.increment * np.sign(cells["q_mvar"]),
            "inductive": cells["q_mvar"] >= 0,
            "y": complex(cells["p_mw"], -cells["q_mvar"]) * ratio**2 / net.sn_mva,
        }
