"""The controllers that act under one selection, as the records that the kernels read."""

from __future__ import annotations

from typing import Any

import numpy as np

from pandapower_upgrade.arrays import Bools, Ints, take
from pandapower_upgrade.grid.regulators.controls import Controls, Regulators
from pandapower_upgrade.grid.regulators.curves import X
from pandapower_upgrade.grid.regulators.inverters import Q_OF_U, Inverters
from pandapower_upgrade.grid.regulators.shunts import Shunts
from pandapower_upgrade.grid.regulators.taps import Taps
from pandapower_upgrade.grid.variant import Variant
from pandapower_upgrade.kernels.control_laws import CONTINUOUS, DISCRETE, INVERTER, SHUNT, STEPPER, Laws


class LawsOf:
    """Most options change nothing about the controllers, so the last answer is kept."""

    def __init__(self, controls: Controls, regulators: Regulators, variant: Variant, pivot_of_node: Ints) -> None:
        self.controls, self.regulators, self.variant, self.pivot = controls, regulators, variant, pivot_of_node
        self._last: tuple[bytes, Laws] | None = None

    def __call__(self, selected: Bools, branch_states: Ints) -> Laws:
        chosen = (
            self.controls.states.at(self.variant.unit_states.stage).chosen(selected),
            self.variant.unit_states.chosen(selected),
        )
        key = b"".join(part.tobytes() for part in (*chosen, branch_states[self.regulators.taps.branch]))
        if (last := self._last) is None or last[0] != key:
            self._last = last = key, self._read(*chosen, branch_states)
        return last[1]

    def _read(self, controller_states: Ints, unit_states: Ints, branch_states: Ints) -> Laws:
        def rows_of(table: Any, states: Ints) -> Ints:
            return np.flatnonzero(
                (controller_states[table.controller] == table.controller_state) & (states == table.state)
            )

        (taps, shunts, inverters), union = self.regulators, self.variant.union
        tap_rows = rows_of(taps, branch_states[taps.branch])
        if len(tap_rows):  # a controller is idle unless one of its transformers is in service, and not at a source
            useful = union.branches.closed[taps.state[tap_rows]].any(axis=1)
            useful &= ~self.controls.at_source(self.variant, taps.bus[tap_rows], unit_states)
            tap_rows = tap_rows[(taps.controller[tap_rows, None] == taps.controller[tap_rows[useful]]).any(axis=1)]
        shunt_rows = rows_of(shunts, unit_states[shunts.unit])
        shunt_rows = shunt_rows[union.units.active[shunts.state[shunt_rows]]]
        steppers = np.concatenate([self._taps(taps, tap_rows), self._shunts(shunts, shunt_rows)])
        inverter_rows = rows_of(inverters, unit_states[inverters.unit])
        return Laws(
            self._in_order(steppers, np.concatenate([taps.element[tap_rows], shunts.element[shunt_rows]])),
            self._in_order(self._inverters(inverters, inverter_rows), inverters.element[inverter_rows]),
            *self.controls.packed_curves,
            self.controls.acts,
            self.controls.max_rounds,
        )

    def _records(self, kind: np.dtype, table: Any, rows: Ints) -> Any:
        records = np.zeros(len(rows), kind)
        for name in set(kind.names or ()).intersection(table._fields) if len(rows) else ():
            records[name] = getattr(table, name)[rows]
        records["row"], records["pivot"] = rows, self.pivot[table.node[rows]]
        if len(rows):
            sites = list(self.controls.inverted if kind is INVERTER else self.controls.stepped)
            name = "q_mvar" if kind is INVERTER else "tap_pos" if isinstance(table, Taps) else "step"
            own = (sites[k] for k in table.element[rows].tolist())
            records["watched"] = [self.controls.watched[et, row, name] for et, row in own]
        return records

    def _inverters(self, table: Inverters, rows: Ints) -> Any:
        records = self._records(INVERTER, table, rows)
        steady = [k for k, points in enumerate(self.controls.curves.points) if (np.diff(points[:, X]) > 0).all()]
        records["plain"] = ((table.model == Q_OF_U) & ~table.limited & np.isin(table.curve, steady))[rows]
        return records

    def _taps(self, table: Taps, rows: Ints) -> Any:
        records, taps, branches = self._records(STEPPER, table, rows), take(table, rows), self.variant.union.branches
        ends, each = np.array([branches.from_node[taps.state], branches.to_node[taps.state]]), np.arange(len(rows))
        records["near"], records["far"] = self.pivot[ends[taps.end, each]], self.pivot[ends[1 - taps.end, each]]
        for name, corner in (("y_near", 3 * taps.end), ("y_out", 1 + taps.end), ("y_in", 2 - taps.end)):
            records[name] = branches.y[taps.state, corner]
        turned = taps.start - taps.neutral
        records["ratio"] = 1 + np.where(np.isnan(turned), 0, turned) * taps.step
        records["kind"] = np.where(taps.continuous, CONTINUOUS, DISCRETE)
        records["least"], records["most"], records["given"] = taps.tap_min, taps.tap_max, taps.start
        records["low_end"], records["high_end"] = np.where(
            taps.raises > 0, [taps.tap_max, taps.tap_min], [taps.tap_min, taps.tap_max]
        )
        return records

    def _shunts(self, table: Shunts, rows: Ints) -> Any:
        if not len(rows):
            return np.zeros(0, STEPPER)
        records, shunts = self._records(STEPPER, table, rows), take(table, rows)
        records["near"] = records["far"] = self.pivot[self.variant.union.units.node[shunts.state]]
        records["kind"], records["raises"], records["y_near"] = SHUNT, -shunts.lowers, shunts.y
        records["lower"], records["upper"] = shunts.set_point - shunts.tolerance, shunts.set_point + shunts.tolerance
        records["least"], records["most"] = ends = np.array([shunts.step_min, shunts.step_max])
        records["low_end"], records["high_end"] = np.where(shunts.inductive, ends, ends[::-1])
        return records

    def _in_order(self, records: Any, elements: Ints) -> Any:
        """In the order in which pandapower calls the controllers, with each row linked to its fellows."""
        if not len(records):
            return records
        rank = self.controls.rank[records["controller"]]
        order = np.argsort(rank, kind="stable")
        records, first = records[order], dict[int, int]()
        records["stop"] = np.searchsorted(rank[order], rank[order], side="right")
        records["shared"] = [first.setdefault(element, row) for row, element in enumerate(elements[order].tolist())]
        return records
