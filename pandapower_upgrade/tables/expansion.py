"""Turns options that add rows or move elements into plain edits, which is all that the grid model knows.

A new row stands on a view of the net, in a state in which it does nothing, and its option switches it on. A moved
element gets a copy at its new place, which its option switches on while it switches off the original.
"""

from __future__ import annotations

import copy
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from pandapower import pandapowerNet
from pandapower.topology import unsupplied_buses

from pandapower_upgrade.arrays import Bools
from pandapower_upgrade.errors import Findings, UnsupportedError
from pandapower_upgrade.tables import keys, new_controllers, schema
from pandapower_upgrade.tables.contingencies import Contingency, read_contingencies
from pandapower_upgrade.tables.edits import Edit
from pandapower_upgrade.tables.elements import BUS_COLUMNS, SWITCHED
from pandapower_upgrade.tables.inputs import Inputs
from pandapower_upgrade.tables.options import Options
from pandapower_upgrade.tables.rows import GIVEN_ROWS, STANDS_FOR, new_ends, switches_at, with_rows
from pandapower_upgrade.tables.scenarios import Profile, Scenarios, read_scenarios
from pandapower_upgrade.tables.wiring import moves, rewires

Site = tuple[str, int]
SWITCHING = frozenset({"in_service", "closed"})


def expand(net: pandapowerNet, inputs: Inputs) -> tuple[pandapowerNet, Inputs]:
    """The net with a row for all that options may build, and the inputs in terms of that net. `net` stays as it is."""
    options = inputs.options
    if not any(map(rewires, options.edits)):
        return net, inputs
    _refuse_unsupported(net, inputs)
    model = _Expansion(net, options)
    edits = [plain for edit in options.edits for plain in model.plain_edits(edit)]
    grown = model.grown()
    return grown, replace(
        inputs,
        options=replace(options, edits=edits, stated=options),
        scenarios=_scenarios(grown, inputs.scenarios, model.copies),
        contingencies=_contingencies(grown, inputs, model.copies),
    )


def narrowed(net: pandapowerNet, inputs: Inputs, selected: Bools | None = None) -> Inputs:
    """With the edits of the selected options, and of the others only what tells which loads await a connection."""
    options = inputs.options
    kept = set() if selected is None else set(np.flatnonzero(selected).tolist())
    rewiring = {edit.option for edit in options.edits if rewires(edit)}
    if rewiring - kept:
        # Where scenarios switch the grid, any bus may be the one that is dead.
        switched = any(
            name in SWITCHING and et in ("switch", *SWITCHED.values()) for et, name in inputs.scenarios.profiles
        )
        dead = set(net.bus.index) if switched else unsupplied_buses(net)
        ends = ((edit.option, edit.values.get(name)) for edit in options.edits if rewires(edit) for name in BUS_COLUMNS)
        kept |= {option for option, bus in ends if bus in dead}
    edits = [
        e for e in options.edits if e.option in kept or (e.option not in rewiring and SWITCHING & e.changes.keys())
    ]
    return replace(inputs, options=replace(options, edits=edits))


class _Expansion:
    def __init__(self, net: pandapowerNet, options: Options) -> None:
        self.net, self.options = net, options
        self.rows: dict[str, dict[int, Mapping[str, Any]]] = defaultdict(dict)  # by table and index
        self.copies: dict[str, dict[int, int]] = defaultdict(dict)  # the position of each copy's original
        self._position: dict[Site, int] = {}  # by table and index
        self._taps: dict[tuple[int, int], Mapping[str, Any]] = {}  # by option and transformer
        self._owner: dict[int, int] = {}  # an option that adds each controller
        self._offered: dict[Site, list[int]] = defaultdict(list)  # by branch: its switches that options edit
        for edit in options.edits:
            if edit.new is not None and (edit.et, edit.new) not in self._position:
                self._add(edit.et, edit.new, {**edit.values, **self._dormant(edit)})
            if edit.et == "controller" and edit.new is not None:
                self._owner.setdefault(edit.new, edit.option)
            if edit.et == "trafo" and edit.new is None:
                self._taps[edit.option, net.trafo.index[edit.row]] = edit.values
        for (et, row), positions in options.sites.items():
            if et == "switch":
                self._offered[_branch_of(net, options.edits[positions[0]])].append(row)

    def _add(self, et: str, index: int, values: Mapping[str, Any]) -> int:
        self._position[et, index] = len(self.net[et]) + len(self.rows[et])
        self.rows[et][index] = values
        return self._position[et, index]

    def _dormant(self, edit: Edit) -> dict[str, Any]:
        """What makes a new row do nothing. A bus is simply dead, and a new branch takes its switches with it."""
        if edit.et != "switch":
            return {} if edit.et == "bus" else {"in_service": False}
        et, element = _branch_of(self.net, edit)
        return {"closed": True, "operable": False} if element in self.net[et].index else {}

    def plain_edits(self, edit: Edit) -> Iterator[Edit]:
        if edit.new is not None:
            own = {name: edit.values.get(name, True) for name in self._dormant(edit)}
            row = self.rows[edit.et][edit.new]
            if edit.et == "shunt":  # the shunts on offer at a bus share a row
                own |= {name: value for name, value in edit.values.items() if row.get(name) != value}
            if own:
                yield Edit(edit.option, edit.et, self._position[edit.et, edit.new], own, own)
        elif moves(edit.changes):
            yield from self._move(edit)
        else:
            yield edit

    def _move(self, edit: Edit) -> Iterator[Edit]:
        net, et, element = self.net, edit.et, self.net[edit.et].index[edit.row]
        index = self._copy(et, edit.row, {**edit.values, "in_service": False})
        on = {"in_service": bool(edit.values.get("in_service", net[et].in_service.iloc[edit.row]))}
        yield Edit(edit.option, et, edit.row, {"in_service": False}, {"in_service": False})
        yield Edit(edit.option, et, self._position[et, index], on, on)
        ends = new_ends(net, et, edit.row, edit.values)
        for row in np.flatnonzero(switches_at(net, et, element)).tolist():
            bus = net.switch.bus.iloc[row]
            self._copy("switch", row, {"element": index, "bus": ends.get(bus, bus)})
        # Other options would switch the original and miss the copy. Claiming their sites rules them out.
        for row in self._offered[et, element]:
            first = self.options.edits[self.options.sites["switch", row][0]]
            same = {"closed": first.new is not None or bool(net.switch.closed.iloc[row])}
            yield Edit(
                edit.option, "switch", row if first.new is None else self._position["switch", first.new], same, same
            )

    def _copy(self, et: str, row: int, values: Mapping[str, Any]) -> int:
        index = int(max([self.net[et].index.max(), *self.rows[et]])) + 1
        cells = {name: column.iloc[row] for name, column in self.net[et].items() if name != keys.KEY}
        self.copies[et][self._add(et, index, cells | dict(values))] = row
        return index

    def grown(self) -> pandapowerNet:
        net, grown = self.net, copy.copy(self.net)
        for et, rows in self.rows.items():
            grown[et] = net[et].copy() if et == "controller" else with_rows(net[et], rows)
        for index, values in self.rows.get("controller", {}).items():
            trafos = np.atleast_1d(values["element_index"]).tolist() if values["type"] == new_controllers.TAP else []
            taps = {trafo: self._taps.get((self._owner[index], trafo), {}) for trafo in trafos}
            new_controllers.create_dormant(grown, index, values, taps)
        grown[GIVEN_ROWS] = {et: len(net[et]) for et in self.rows}
        grown[STANDS_FOR] = {
            et: {grown[et].index[row]: net[et].index[original] for row, original in copies.items()}
            for et, copies in self.copies.items()
        }
        return grown


def _branch_of(net: pandapowerNet, switch: Edit) -> Site:
    """The table and the index of what a switch is at."""
    if switch.new is not None:
        return SWITCHED[switch.values["et"]], switch.values["element"]
    return SWITCHED[net.switch.et.iloc[switch.row]], net.switch.element.iloc[switch.row]


def _refuse_unsupported(net: pandapowerNet, inputs: Inputs) -> None:
    """A copy must behave as its original would."""
    options, findings = inputs.options, Findings()
    for edit in options.edits:
        if edit.new is not None or not moves(edit.changes):
            continue
        et, element = edit.et, net[edit.et].index[edit.row]
        profile = inputs.scenarios.profiles.get((et, "in_service"))
        own = (other for other in options.edits if other.option == edit.option and other.et == "switch")
        obstacles = {
            "whose in_service a scenario sets": profile is not None and edit.row in profile.rows,
            "and changes its switches": any(_branch_of(net, other) == (et, element) for other in own),
            "that a controller acts on": _is_controlled(net, options, et, element),
            "that has an operating cost": any(
                ((net[table].et == et) & (net[table].element == element)).any() for table in ("poly_cost", "pwl_cost")
            ),
        }
        for obstacle in (text for text, holds in obstacles.items() if holds):
            problem = f"an option that moves a {et} {obstacle} is not modelled"
            remedy = "Draw the element at its new place, out of service, and offer to switch over"
            findings.add_rows("net.upgrade_option", [options.index[edit.option]], None, problem, remedy)
    findings.raise_any(UnsupportedError)


def _is_controlled(net: pandapowerNet, options: Options, et: str, element: int) -> bool:
    added = (e.values for e in options.edits if e.et == "controller" and e.new is not None)
    targets: list[tuple] = [(new_controllers.ACTS_ON[values["type"]], values["element_index"]) for values in added]
    for settings in map(vars, net.controller.object):
        targets += [(settings.get(f"{role}element"), settings.get(f"{role}element_index")) for role in ("", "output_")]
        targets.append(("shunt", settings.get("shunt_index")))
    return any(isinstance(table, str) and table == et and element in np.atleast_1d(rows) for table, rows in targets)


def _scenarios(grown: pandapowerNet, scenarios: Scenarios, copies: Mapping[str, Mapping[int, int]]) -> Scenarios:
    """A copy follows its original, and what a scenario sets for a whole table holds for the new rows too."""
    profiles = dict(scenarios.profiles)
    for (et, name), profile in _whole_table_settings(grown).items():
        new = (profile.rows >= grown[GIVEN_ROWS].get(et, np.inf)) & ~np.isin(profile.rows, list(copies.get(et, ())))
        if new.any() and (et, name) in profiles:
            if name in SWITCHING:
                findings, problem = Findings(), f"sets {name} of every {et}, also of those that options add"
                findings.add("net.upgrade_scenario", None, problem, "Name the elements that the scenario switches")
                findings.raise_any(UnsupportedError)
            profiles[et, name] = _joined(profiles[et, name], profile.rows[new], profile.values[new])
    for (et, name), profile in scenarios.profiles.items():
        at = {row: number for number, row in enumerate(profile.rows.tolist())} if et in copies else {}
        if pairs := [(row, at[original]) for row, original in copies.get(et, {}).items() if original in at]:
            rows, originals = np.array(pairs).T
            profiles[et, name] = _joined(profiles[et, name], rows, profile.values[originals])
    return replace(scenarios, profiles=profiles)


def _whole_table_settings(grown: pandapowerNet) -> dict[tuple[str, str], Profile]:
    settings = schema.table(grown, "upgrade_setting")
    settings = settings[(settings.element_key == keys.ALL) & settings.et.isin(list(grown[GIVEN_ROWS]))]
    if not len(settings):
        return {}
    bare = copy.copy(grown)
    for name in [name for name in bare if name.startswith(schema.PROFILE_PREFIX)]:
        del bare[name]
    bare["upgrade_setting"] = settings
    return read_scenarios(bare, Findings()).profiles


def _joined(profile: Profile, rows: np.ndarray, values: np.ndarray) -> Profile:
    rows, values = np.r_[profile.rows, rows], np.r_[profile.values, values]
    order = np.argsort(rows)
    return Profile(rows[order], values[order], complete=not np.isnan(values).any())


def _contingencies(grown: pandapowerNet, inputs: Inputs, copies: Mapping[str, Mapping[int, int]]) -> list[Contingency]:
    """A copy fails as its original does, and an outage of every row of a table hits the new rows too."""
    given = list(inputs.contingencies)
    if not given:
        return given
    new = [
        outage
        for outage in read_contingencies(grown, Findings())
        if outage.row >= grown[GIVEN_ROWS].get(outage.et, np.inf) and outage.row not in copies.get(outage.et, ())
    ]
    moved = [
        outage._replace(row=row)
        for outage in given
        for row, original in copies.get(outage.et, {}).items()
        if original == outage.row
    ]
    return given + new + moved
