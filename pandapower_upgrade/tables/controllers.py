"""Edits to `net.controller`. Only `in_service` is a cell; the set points live in the controller's object."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
from pandapower import control, pandapowerNet

from pandapower_upgrade.errors import Findings
from pandapower_upgrade.tables import elements

CONTROLLER = "controller"
BAND = ("vm_lower_pu", "vm_upper_pu")
SET_POINTS = (*BAND, "vm_set_pu")
_RULES = {"in_service": elements.FLAG} | dict.fromkeys(SET_POINTS, elements.POSITIVE)


def check_values(changes: Mapping[str, Any], findings: Findings) -> None:
    for name, value in changes.items():
        if name not in _RULES:
            findings.add("net.controller", str(name), "an option cannot change it", elements.suggestion(name, _RULES))
            continue
        wanted, holds = _RULES[name]
        if not isinstance(value, int | float) or not holds(np.array([float(value)]))[0]:
            problem = f"an option sets it to {value!r}, but it must be {wanted}"
            findings.add("net.controller", name, problem, "Correct it")


def check_fit(net: pandapowerNet, row: int, changes: Mapping[str, Any], findings: Findings) -> None:
    """Whether the controller at this position has the set points, and is left with a band."""
    controller, index = net.controller.object.iloc[row], [net.controller.index[row]]
    given = [name for name in SET_POINTS if name in changes]
    if missing := [name for name in given if not hasattr(controller, name)]:
        problem = f"a {type(controller).__name__} has no such set point"
        findings.add_rows("net.controller", index, missing[0], problem, "Offer a second controller, out of service")
    elif "vm_set_pu" in given and len(given) > 1:
        problem = "an option sets both a band and the set point, which replaces the band"
        findings.add_rows("net.controller", index, "vm_set_pu", problem, "Give one of them")
    elif given and isinstance(controller, control.DiscreteTapControl):
        changed = with_set_points(controller, changes)
        if not np.all(np.less(changed.vm_lower_pu, changed.vm_upper_pu)):
            remedy = "Give a vm_lower_pu below vm_upper_pu"
            findings.add_rows("net.controller", index, given[0], "an option leaves it no band", remedy)


def with_set_points(controller: Any, changes: Mapping[str, Any]) -> Any:
    """A copy if any set point changes, since other nets may share the object."""
    if given := [name for name in SET_POINTS if name in changes]:
        controller = copied(controller)
        for name in given:
            setattr(controller, name, changes[name])
    return controller


def copied(controller: Any) -> Any:
    """A deep copy. pandapower's own kinds share their time series, which can be huge and which they only read."""
    if type(controller) not in (control.ConstControl, control.DERController):
        return copy.deepcopy(controller)
    twin, source = object.__new__(type(controller)), getattr(controller, "data_source", None)
    vars(twin).update(copy.deepcopy(vars(controller), {id(source): source}))
    return twin


def set_point_of(net: pandapowerNet, index: int, name: str) -> float:
    """NaN if the controller has none, or one for each of its transformers."""
    value = getattr(net.controller.object.loc[index], name, None)
    return float(value) if isinstance(value, int | float | np.number) else np.nan
