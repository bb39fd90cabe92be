"""The controllers of a study, in every state that options can give them."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from pandapower import control

from pandapower_upgrade.arrays import Bools, Floats, Ints
from pandapower_upgrade.errors import Findings
from pandapower_upgrade.grid.regulators import inverters, shunts, taps
from pandapower_upgrade.grid.regulators.curves import Curves
from pandapower_upgrade.grid.regulators.inverters import Inverters, Response
from pandapower_upgrade.grid.regulators.reading import Acting, NotCompiled, as_table, controller_states, number
from pandapower_upgrade.grid.regulators.shunts import Shunts
from pandapower_upgrade.grid.regulators.taps import TAP_CONTROLLERS, Taps
from pandapower_upgrade.grid.states import Site
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.grid.variant import Variant
from pandapower_upgrade.tables.schema import column

ROUNDS_PER_DAMPING = 500  # an inverter alone needs about 14
_MOVES: tuple[tuple[Any, str], ...] = (
    (control.TrafoController, "tap_pos"),
    (control.DiscreteShuntController, "step"),
    (control.DERController, "q_mvar"),
)


class Regulators(NamedTuple):
    """A row applies if both its controller and its element are in its states."""

    taps: Taps
    shunts: Shunts
    inverters: Inverters


class Controls:
    """Raises `InputError` for a controller that pandapower could not run either."""

    def __init__(self, study: Study) -> None:
        self.study = study
        self.states, acting = controller_states(study)
        # Outside a time series a ConstControl writes nothing.
        self.acting = [one for one in acting if type(one.controller) is not control.ConstControl]
        self._check()
        self.curves = Curves()
        self.stepped: dict[Site, int] = {}  # numbers the transformers and shunts that a controller may move
        self.inverted: dict[Site, int] = {}  # and the elements under a DERController
        self.uncompiled: dict[int, str] = {}  # by position in net.controller, why only pandapower can run it
        rows: list[dict] = []
        for one in self.acting:
            try:
                rows += self._admit(one)
            except NotCompiled as reason:
                self.uncompiled[one.row] = str(reason)
        self.inverters = as_table(Inverters, rows)
        self._by_variant: dict[int, Regulators] = {}

    @property
    def compiled(self) -> bool:
        """Whether the arrays tell all that any controller does, under any selection."""
        return not self.uncompiled

    @cached_property
    def acts(self) -> Bools:
        """Levels × controllers. The levels run in rising order, each once."""
        levels = sorted({level for one in self.acting for level in one.levels})
        acts = np.zeros((max(len(levels), 1), len(self.study.net.controller)), dtype=bool)
        for one in self.acting:
            acts[np.searchsorted(levels, one.levels), one.row] = True
        return acts

    @cached_property
    def rank(self) -> Ints:
        """Each controller's place in a round."""
        return np.argsort(np.argsort(column(self.study.net.controller, "order"), kind="stable"))

    @cached_property
    def max_rounds(self) -> int:
        """On one level. Giving up proves nothing, and most loops that never end are seen to cycle much sooner."""
        dampings = [number(getattr(one.controller, "damping_coef", 2)) for one in self.acting]
        return int(ROUNDS_PER_DAMPING * np.nanmax([2, *dampings]))

    @cached_property
    def packed_curves(self) -> tuple[Ints, Floats]:
        return self.curves.packed()

    @cached_property
    def moved_by(self) -> dict[int, list[tuple[str, int, str]]]:
        """By position of a controller, the table, row and column that it sets. Subclasses are taken at their word."""
        found = {}
        for one in self.acting:
            for kinds, name in _MOVES:
                if isinstance(one.controller, kinds):
                    et = "shunt" if name == "step" else one.controller.element
                    indices = one.controller.shunt_index if name == "step" else one.controller.element_index
                    rows = self.study.net[et].index.get_indexer(np.atleast_1d(indices)).tolist()
                    found[one.row] = [(et, row, name) for row in rows if row >= 0 and name in self.study.net[et]]
        return found

    @cached_property
    def watched(self) -> dict[tuple[str, int, str], int]:
        """Numbers those cells, table by table."""
        cells = {cell for own in self.moved_by.values() for cell in own}
        return {cell: k for k, cell in enumerate(sorted(cells, key=lambda c: (c[2] == "q_mvar", c[0], c[2], c[1])))}

    def of(self, case: int) -> Regulators:
        """An outage or a switching changes no row, so they serve every variant derived from the case's."""
        study, scenario = self.study, self.study.scenario_of(case)
        if (variant := study.variant_of[scenario]) not in self._by_variant:
            tap_rows, shunt_rows = list[dict](), list[dict]()
            for one in self.acting:
                if one.row not in self.uncompiled and type(one.controller) in TAP_CONTROLLERS:
                    tap_rows += taps.read_taps(study, scenario, one, self.stepped)
                elif one.row not in self.uncompiled and type(one.controller) is control.DiscreteShuntController:
                    shunt_rows += shunts.read_shunt(study, scenario, one, self.stepped)
            self._by_variant[variant] = Regulators(
                as_table(Taps, tap_rows), as_table(Shunts, shunt_rows), self.inverters
            )
        return self._by_variant[variant]

    def start_values(self, cases: Ints) -> Floats:
        """(3, rows of `inverters`, cases): P, Q, and the factor that makes a demand in p.u. of them."""
        values = np.empty((4, len(self.inverters.state), len(cases)))
        values[:] = self._table_values[:, :, None]
        scenarios = self.study.case_table.scenario[cases]
        for part, rows, among, profile in self._profiles:
            given = profile.values[among[:, None], scenarios]
            values[part, rows] = given if profile.complete else np.where(np.isnan(given), values[part, rows], given)
        values[2] *= values[3] * self.inverters.to_demand[:, None]
        return values[:3]

    def response(self, case: int, variant: Variant | None = None) -> Response:
        """Where the inverters can come to rest in this case, or in a variant derived from its own."""
        variant = variant or self.study.variants[self.study.variant_of[case]]
        p_mw, q_mvar, factor = self.start_values(np.array([case]))[:, :, 0]
        factor = factor * variant.union.units.active[self.inverters.state]
        return inverters.respond(self.inverters, self.curves, p_mw, q_mvar, factor)

    def at_source(self, variant: Variant, buses: Ints, unit_states: Ints) -> Bools:
        """Whether each bus, by position, holds an external grid in one of these states. A tap is idle there."""
        units = variant.union.units
        sources = unit_states[self._is_ext_grid[unit_states] & units.active[unit_states]]
        return (buses[:, None] == self._ext_grid_bus[units.row[sources]]).any(axis=1)

    def _check(self) -> None:
        findings, table = Findings(), self.study.net.controller
        for one in self.acting:
            if not isinstance(one.controller, control.basic_controller.BasicCtrl):
                problem = "is no controller, as after loading a net without the controller's class"
                findings.add_rows("net.controller", [table.index[one.row]], "object", problem, "Create it again")
            elif not one.levels or np.isnan(one.levels).any():
                findings.add_rows("net.controller", [table.index[one.row]], "level", "is empty", "Set it to 0")
            elif isinstance(one.controller, control.DERController):
                inverters.check_controller(self.study, one, findings)
        Findings(dict.fromkeys(findings)).raise_any()

    def _admit(self, one: Acting) -> list[dict]:
        """Number the controller's elements, and return its rows of `Inverters`. A subclass may do anything."""
        kind = type(one.controller)
        if kind is control.DERController:
            for site in inverters.elements_of(self.study, one):
                self.inverted.setdefault(site, len(self.inverted))
            return list(inverters.read_inverters(self.study, one, self.curves, self._unit_pieces, self.inverted))
        if kind in TAP_CONTROLLERS:
            sites = taps.transformers_of(self.study, one)
        elif kind is control.DiscreteShuntController:
            sites = [shunts.shunt_of(self.study, one)]
        else:
            raise NotCompiled(f"is a {kind.__name__}")
        for site in sites:
            self.stepped.setdefault(site, len(self.stepped))
        return []

    @cached_property
    def _unit_pieces(self) -> dict[Site, int]:
        units = self.study.intact[0].as_it_is.units
        return {site: piece for piece, site in enumerate(zip(units.et, units.row.tolist(), strict=True))}

    @cached_property
    def _is_ext_grid(self) -> Bools:
        return self.study.intact[0].union.units.et == "ext_grid"

    @cached_property
    def _ext_grid_bus(self) -> Ints:
        net = self.study.net
        return net.bus.index.get_indexer(column(net.ext_grid, "bus").astype(np.int64))

    @cached_property
    def _table_values(self) -> Floats:
        return np.array([getattr(self.inverters, name) for name in inverters.COLUMNS])

    @cached_property
    def _profiles(self) -> list[tuple]:
        """Each profile that sets an inverter: which column, the rows of `inverters`, and theirs in the profile."""
        units, found = self.study.intact[0].union.units, []
        ets, rows = units.et[self.inverters.state], units.row[self.inverters.state]
        for (et, name), profile in self.study.scenarios.profiles.items():
            if name in inverters.COLUMNS and (ets == et).any():
                among = np.full(len(self.study.net[et]), -1)
                among[profile.rows] = np.arange(len(profile.rows))
                mine = np.flatnonzero(ets == et)
                mine = mine[among[rows[mine]] >= 0]
                found.append((inverters.COLUMNS.index(name), mine, among[rows[mine]], profile))
        return found


def controls_of(study: Study) -> Controls:
    """Read once for each study. Only the policy that runs controllers asks, so no other is refused for them."""
    if "_controls" not in vars(study):
        vars(study)["_controls"] = Controls(study)
    return vars(study)["_controls"]
