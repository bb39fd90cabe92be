"""Tap controllers. A tap is an ideal transformer at one end of its branch."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from pandapower import control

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

TAP_CONTROLLERS = (control.DiscreteTapControl, control.ContinuousTapControl)
WINDINGS = {"trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}


class Taps(NamedTuple):
    """A row for each acting state of a controller, each of its transformers, and each state of that branch."""

    controller: Ints  # position in net.controller
    controller_state: Ints
    level: Floats  # the last on which it acts
    element: Ints  # position in `Controls.stepped`
    branch: Ints  # the piece that has the tap
    state: Ints  # of that piece
    bus: Ints  # position of the measured bus
    node: Ints
    continuous: Bools
    lower: Floats  # it rests strictly between these voltages, or with the tap at the end that helps
    upper: Floats
    set_point: Floats  # of a continuous controller
    gain: Floats  # positions that a continuous controller moves for each p.u. above its set point
    start: Floats
    tap_min: Floats  # infinite if the controller ignores them; NaN if the transformer has none
    tap_max: Floats
    raises: Floats  # 1 or -1: the way in which the controller moves if the voltage is low
    end: Ints  # 0 if the tap is at the branch's from end, 1 at its to end
    neutral: Floats
    step: Complexes  # the ratio is 1 + (position - neutral) * step; 0 if the tap has no effect
    inverse: Bools  # or one over that, for a tap at the star point

    def ratio(self, rows: Any, position: Any) -> Complexes:
        """The ratio at `position` over that at the start. `rows` and `position` broadcast."""
        now, before = (
            1 + np.nan_to_num(at - self.neutral[rows]) * self.step[rows] for at in (position, self.start[rows])
        )
        return np.where(self.inverse[rows], before / now, now / before)

    def admittance(self, y: Complexes, rows: Any, position: Any) -> Complexes:
        """(..., 4): ff, ft, tf and tt with the tap at `position`. `y` is the union's, in any variant."""
        ratio, at_from = self.ratio(rows, position), self.end[rows] == 0
        f, t = np.where(at_from, 1 / ratio, 1), np.where(at_from, 1, 1 / ratio)
        return y[self.state[rows]] * np.stack([f.conj() * f, f.conj() * t, t.conj() * f, t.conj() * t], axis=-1)


def transformers_of(study: Study, acting: Acting) -> list[tuple[str, int]]:
    """Raises `NotCompiled` if any of them, as it is or as it may become, has a tap that is no plain ratio."""
    et = acting.controller.element
    frame, rows = study.net[et], rows_of(study, acting, et, acting.controller.element_index)
    if "tap_changer_type" not in frame or (et, "tap_dependency_table") in study.scenarios.profiles:
        raise NotCompiled("controls a transformer with a tap table")
    offered = [study.options.edits[edit].values for row in rows for edit in study.options.sites.get((et, row), ())]
    for cells in [*(frame.iloc[row] for row in rows), *offered]:
        if number(cells.get("tap_dependency_table")) == 1:
            raise NotCompiled("controls a transformer with a tap table")
        if str(cells.get("tap_changer_type")) == "Ideal":
            raise NotCompiled("controls a phase shifter")
    return [(et, row) for row in rows]


def read_taps(study: Study, scenario: int, acting: Acting, stepped: dict[tuple[str, int], int]) -> Iterator[dict]:
    """The rows of `Taps` for one controller."""
    controller, variant = acting.controller, study.variants[study.variant_of[scenario]]
    et, branches = controller.element, variant.as_it_is.branches
    rows = rows_of(study, acting, et, controller.element_index)
    for member, row in enumerate(rows):
        table, given = study.net[et].iloc[row].to_dict(), scenario_cells(study, (et, row), scenario)
        bus = study.net.bus.index.get_loc(table[f"{controller.side}_bus"])
        common = {"controller": acting.row, "controller_state": acting.state, "level": acting.levels[-1]}
        common |= {"element": stepped[et, row], "bus": bus, "node": variant.union.node_of_bus[bus]}
        common |= _band(controller, member, len(rows))
        for winding, piece in enumerate(np.flatnonzero((branches.row == row) & (branches.et == et)).tolist()):
            for state, changes in edited_states(study, variant.branch_states, piece, (et, row)):
                cells = table | changes | given
                if winding == _tapped_winding(et, cells):
                    tap = _changer(et, cells) | _travel(study, controller, cells)
                    yield common | {"branch": piece, "state": state} | tap


def _band(controller: Any, member: int, count: int) -> dict[str, Any]:
    def own(value: Any) -> float:
        return float(np.broadcast_to(np.asarray(value, dtype=float), count)[member])

    if type(controller) is control.DiscreteTapControl:
        lower, upper = own(controller.vm_lower_pu), own(controller.vm_upper_pu)
        return {"continuous": False, "lower": lower, "upper": upper, "set_point": (lower + upper) / 2}
    set_point, tol = own(controller.vm_set_pu), own(controller.tol)
    return {"continuous": True, "lower": set_point / (1 + tol), "upper": set_point / (1 - tol), "set_point": set_point}


def _tapped_winding(et: str, cells: dict[str, Any]) -> int:
    side = str(cells["tap_side"])
    return WINDINGS[et].index(side) if et == "trafo3w" and side in WINDINGS[et] else 0


def _changer(et: str, cells: dict[str, Any]) -> dict[str, Any]:
    """What the tap does in the power flow."""
    side, degree = str(cells["tap_side"]), number(cells.get("tap_step_degree"))
    at_star = et == "trafo3w" and number(cells["tap_at_star_point"]) == 1
    # pandapower's conversion loses a tap at the star point if it has no angle, not even 0.
    acts = str(cells["tap_changer_type"]) in ("Ratio", "Symmetrical") and side in WINDINGS[et]
    acts &= not (at_star and np.isnan(degree)) and not np.isnan(number(cells["tap_neutral"]))
    step = np.nan_to_num(number(cells["tap_step_percent"])) / 100 * np.exp(1j * np.radians(np.nan_to_num(degree)))
    return {
        "end": int((side != "hv") != at_star),
        "neutral": number(cells["tap_neutral"]),
        "step": step if acts else 0,
        "inverse": at_star,
    }


def _travel(study: Study, controller: Any, cells: dict[str, Any]) -> dict[str, Any]:
    """How the controller moves the tap."""
    percent, turned = number(cells["tap_step_percent"]), np.cos(np.radians(number(cells.get("tap_step_degree")))) < 0
    raises = -((-1.0) ** sum([str(cells["tap_side"]) != "hv", controller.side == "hv", percent < 0, bool(turned)]))
    low = "mv" if controller.side == "mv" else "lv"
    hv_pu, low_pu = (cells[f"vn_{side}_kv"] / study.net.bus.vn_kv.at[cells[f"{side}_bus"]] for side in ("hv", low))
    bounded = type(controller) is control.DiscreteTapControl or controller.check_tap_bounds
    return {
        "start": number(cells["tap_pos"]),
        "tap_min": number(cells["tap_min"]) if bounded else -np.inf,
        "tap_max": number(cells["tap_max"]) if bounded else np.inf,
        "raises": raises,
        "gain": -raises * 100 / percent * hv_pu / low_pu if percent else np.nan,
    }
