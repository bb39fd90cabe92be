"""Options that rewire the grid or change its settings, in a planner's words."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pandapower import pandapowerNet

from pandapower_upgrade.tables import new_controllers
from pandapower_upgrade.tables.controllers import BAND
from pandapower_upgrade.tables.edits import Edit, describe
from pandapower_upgrade.tables.elements import BUS_COLUMNS, SWITCHED
from pandapower_upgrade.tables.wiring import rewires
from pandapower_upgrade.wording import counted

_TAP_CHANGER = {"tap_changer_type", "tap_side", "tap_step_degree", "tap_dependency_table", *new_controllers.TAP_COLUMNS}


def needs_words(edits: Sequence[Edit], kind: str | None) -> bool:
    """Whether the cells that the option sets would tell a planner little."""
    return kind not in (None, "line", "trafo") or any(map(rewires, edits))


def laid_km(net: pandapowerNet, edit: Edit) -> float:
    """The length of line that is worked on."""
    if edit.et != "line" or (edit.new is None and edit.changes and edit.changes.keys() <= set(BUS_COLUMNS)):
        return 0.0
    return float(net.line.length_km.iloc[edit.row] if edit.new is None else edit.values["length_km"])


def in_words(net: pandapowerNet, edits: Sequence[Edit]) -> str:
    """`edits` are those of one option. A new bus is named by the branches that reach it."""
    new = {(edit.et, edit.new) for edit in edits}

    def bus(index: int) -> str:
        return f"{'new ' * (('bus', index) in new)}bus {index}"

    def one(edit: Edit) -> str:
        values = edit.values
        if edit.et == "switch":
            return _switching(net, edit)
        if edit.new is None:
            return _change(net, edit)
        if edit.et == "line":
            circuits = f"{values['parallel']:g} × " * (values["parallel"] > 1)
            cable = f"{circuits}{values['length_km']:.4g} km of {values.get('std_type') or 'line'}"
            return f"lay {cable} from {bus(values['from_bus'])} to {bus(values['to_bus'])}"
        if edit.et == "trafo":
            return f"install {_transformer(values)} from {bus(values['hv_bus'])} to {bus(values['lv_bus'])}"
        if edit.et == "shunt":
            kind = "capacitor" if values["q_mvar"] < 0 else "reactor"
            return f"install a {kind} of {abs(values['q_mvar']) * values['step']:g} Mvar at {bus(values['bus'])}"
        return _controller(values)

    return "; ".join(one(edit) for edit in edits if edit.et != "bus")


def _switching(net: pandapowerNet, edit: Edit) -> str:
    """An edit to a switch, by what it is at."""
    if edit.new is None and edit.changes.keys() != {"closed"}:
        return _change(net, edit)
    cells = edit.values if edit.new is not None else {n: net.switch[n].iloc[edit.row] for n in ("et", "element", "bus")}
    at = f"{SWITCHED[cells['et']]} {cells['element']} at bus {cells['bus']}"
    switch = "new switch" if edit.new is not None else f"switch {net.switch.index[edit.row]}"
    return f"{'close' if edit.values['closed'] else 'open'} {at} ({switch})"


def _transformer(values: Mapping[str, Any]) -> str:
    rating = f"{values['parallel']:g} × " * (values["parallel"] > 1) + f"{values['sn_mva']:g} MVA"
    if values["vn_hv_kv"] == values["vn_lv_kv"] and "tap_max" in values:
        return f"a line regulator of {rating}"
    return f"a transformer of {rating}, {values['vn_hv_kv']:g}/{values['vn_lv_kv']:g} kV,"


def _controller(values: Mapping[str, Any]) -> str:
    if values["type"] == new_controllers.TAP:
        return f"hold {values['vm_lower_pu']:g} to {values['vm_upper_pu']:g} p.u."
    inverters, largest = counted(np.size(values["element_index"]), "inverter"), np.abs(values["q_points_pu"]).max()
    return f"set {inverters} to Q(U), with up to {100 * largest:g} % of the rating"


def _change(net: pandapowerNet, edit: Edit) -> str:
    element, rest, parts = f"{edit.et} {net[edit.et].index[edit.row]}", dict(edit.changes), []
    for name in (name for name in BUS_COLUMNS if rest.pop(name, None) is not None):
        parts.append(f"move {element} from bus {net[edit.et][name].iloc[edit.row]} to bus {edit.values[name]}")
    if edit.et == "trafo" and rest.keys() >= set(new_controllers.TAP_COLUMNS):
        taps = {name: rest.pop(name, None) for name in _TAP_CHANGER}
        units, std_type = rest.pop("parallel", net.trafo.parallel.iloc[edit.row]), rest.pop("std_type", None)
        steps = f"{edit.values['tap_max'] - edit.values['tap_min'] + 1:g} positions of {taps['tap_step_percent']:g} %"
        kind = counted(int(units), "regulated unit") + f" {std_type}" * bool(std_type)
        parts.append(f"replace {element} by {kind} with {steps}")
    elif edit.et == "trafo" and "tap_pos" in rest:
        if "parallel" in rest:
            parts.append(f"extend {element} to {counted(int(rest.pop('parallel')), 'unit')}")
        rest.pop("tap_changer_type", None)  # which pandapower needs to heed the position
        parts.append(f"set the tap of {element} to {rest.pop('tap_pos'):g}")
    elif rest.keys() >= set(BAND):
        parts.append(f"let {element} hold {rest.pop(BAND[0]):g} to {rest.pop(BAND[1]):g} p.u.")
    elif len(held := rest.keys() & {"vm_pu", "vm_set_pu"}) == 1:
        parts.append(f"let {element} hold {rest.pop(held.pop()):g} p.u.")
    return "; ".join(parts + [f"{element}: {describe(rest)}"] * bool(rest))
