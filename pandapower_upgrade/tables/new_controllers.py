"""The controllers that an option may add, stated in plain values so that they can be stored."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
from pandapower import control, pandapowerNet

from pandapower_upgrade.errors import Findings
from pandapower_upgrade.tables.edits import set_cells
from pandapower_upgrade.tables.elements import suggestion
from pandapower_upgrade.tables.inverters import QOfU
from pandapower_upgrade.tables.schema import column, numbers, stamp

TAP, Q_OF_U = "DiscreteTapControl", "DERController"
ACTS_ON = {TAP: "trafo", Q_OF_U: "sgen"}
SETTINGS = {TAP: ("vm_lower_pu", "vm_upper_pu"), Q_OF_U: ("vm_points_pu", "q_points_pu")}
TAP_COLUMNS = ("tap_pos", "tap_min", "tap_max", "tap_neutral", "tap_step_percent")
WHERE = "new row of net.controller"


def check_settings(values: Mapping[str, Any], findings: Findings) -> None:
    if not isinstance(kind := values.get("type"), str) or kind not in SETTINGS:
        findings.add(WHERE, "type", f"{kind!r} is no controller that an option can add", suggestion(kind, SETTINGS))
        return
    known = ("type", "element_index", *SETTINGS[kind])
    for name in values.keys() - {*known, "name"}:
        findings.add(WHERE, name, "there is no such setting", suggestion(name, known))
    if missing := [name for name in known if name not in values]:
        findings.add(WHERE, ", ".join(missing), "is missing", "Give it")
        return
    first, second = (numbers(np.array(values[name], dtype=object, ndmin=1).ravel()) for name in SETTINGS[kind])
    if kind == TAP and not (len(first) == len(second) == 1 and 0 < first[0] < second[0] < np.inf):
        findings.add(WHERE, "vm_lower_pu", "must be a positive number below vm_upper_pu", "Correct the band")
    if kind == Q_OF_U and not (
        len(first) == len(second) > 1 and (np.diff(first) > 0).all() and np.isfinite(second).all()
    ):
        findings.add(WHERE, "vm_points_pu", "must rise, with a number in q_points_pu for each", "Correct the curve")


def check_tap_changer(trafo: Mapping[str, Any], findings: Findings) -> None:
    """`trafo` is the controlled row as the option leaves it."""
    working = trafo.get("tap_side") in ("hv", "lv") and trafo.get("tap_changer_type") in ("Ratio", "Symmetrical")
    if not (working and np.isfinite(numbers([trafo.get(name) for name in TAP_COLUMNS])).all()):
        remedy = f"Let the option set tap_changer_type, tap_side, {', '.join(TAP_COLUMNS)}"
        findings.add(WHERE, "element_index", "the transformer has no tap changer that works", remedy)


def check_inverters(net: pandapowerNet, sgens: list[int], findings: Findings) -> None:
    rows = net.sgen.loc[sgens]
    remedy = "Give the inverter's rating, which Q(U) is a share of"
    findings.add_rows("net.sgen", rows.index[~(column(rows, "sn_mva") > 0)], "sn_mva", "is empty", remedy)


def create(net: pandapowerNet, index: int, values: Mapping[str, Any], in_service: bool) -> None:
    """Add the controller to `net.controller`, in place."""
    elements = values["element_index"]
    if values["type"] == Q_OF_U:
        model = QOfU(*(list(map(float, values[name])) for name in SETTINGS[Q_OF_U]))
        new = control.DERController(net, np.atleast_1d(elements).tolist(), q_model=model, in_service=in_service)
        stamp(net)
    else:
        new = control.DiscreteTapControl(
            net, elements, *(values[name] for name in SETTINGS[TAP]), in_service=in_service
        )
    # A DERController takes neither an index nor a name.
    net["controller"], new.index = net.controller.rename(index={new.index: index}), index
    set_cells(net.controller, "name", [len(net.controller) - 1], [values.get("name")])


def create_dormant(net: pandapowerNet, index: int, values: Mapping[str, Any], taps: Mapping[int, Mapping]) -> None:
    """Out of service. A tap controller needs the tap changers that come with it, which `taps` holds by transformer."""
    scratch = copy.copy(net)
    if taps:
        scratch["trafo"] = net.trafo.loc[list(taps)].astype(object)
        for trafo, cells in taps.items():
            for name, value in cells.items():
                scratch.trafo.at[trafo, name] = value
        scratch["trafo"] = scratch.trafo.infer_objects()
    create(scratch, index, values, in_service=False)
    net["controller"] = scratch.controller
