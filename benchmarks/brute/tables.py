"""A net as plain data: for each of pandapower's tables a list of dicts, with pandapower's column names."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping
from functools import cache
from typing import Any

import pandapower as pp
import pandas as pd
from pandapower import control
from pandapower.control.controller.DERController import QModels

Row = dict[str, Any]
Tables = dict[str, list[Row]]  # a row's position is its index in the net
Edit = tuple[str, int, Mapping[str, Any]]  # table, row, new values

TAP, Q_OF_U = "DiscreteTapControl", "DERController"  # the `type` of a row of the table "controller"
_UNIT = {"p_mw": 0.0, "q_mvar": 0.0, "scaling": 1.0, "in_service": True}
_BRANCH = {"parallel": 1, "df": 1.0, "max_loading_percent": 100.0, "in_service": True}
_TAP = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -9, "tap_max": 9, "tap_step_percent": 1.5, "tap_pos": 0}
DEFAULTS: dict[str, Row] = {
    "bus": {"min_vm_pu": 0.9, "max_vm_pu": 1.1},
    "ext_grid": {"vm_pu": 1.0, "va_degree": 0.0, "in_service": True},
    "line": _BRANCH,
    "trafo": {**_BRANCH, **_TAP, "tap_changer_type": "Ratio", "shift_degree": 0.0},
    "switch": {"closed": True},
    "load": _UNIT,
    "sgen": _UNIT,
    "storage": _UNIT,
    "gen": {"scaling": 1.0, "in_service": True},
    "shunt": {"p_mw": 0.0, "step": 1, "max_step": 1, "in_service": True},
}


def edited(tables: Tables, edits: Iterable[Edit]) -> Tables:
    """A copy with these edits. It shares the other rows, so never change a row in place."""
    result = {et: list(rows) for et, rows in tables.items()}
    for et, row, values in edits:
        result[et][row] = {**result[et][row], **values}
    return result


def to_net(tables: Tables) -> pp.pandapowerNet:
    empty, samples = _template()
    net = copy.copy(empty)
    net.update({name: value.copy() for name, value in empty.items() if isinstance(value, pd.DataFrame | dict)})
    net.std_types = {et: dict(types) for et, types in empty.std_types.items()}
    for et, rows in tables.items():
        if rows and et != "controller":
            sample, dtypes = samples[et]
            names = dict.fromkeys(name for row in (sample, *rows) for name in row)
            columns = {name: [row.get(name, sample.get(name)) for row in rows] for name in names}
            net[et] = pd.DataFrame({name: pd.Series(columns[name], dtype=dtypes.get(name)) for name in names})
    _create_controllers(net, tables.get("controller", []))
    return net


def _create_controllers(net: pp.pandapowerNet, controllers: list[Row]) -> None:
    for one in controllers:
        if one["type"] == TAP:
            control.DiscreteTapControl(net, one["element_index"], one["vm_lower_pu"], one["vm_upper_pu"])
        else:
            curve = {name: one[name] for name in ("vm_points_pu", "q_points_pu")}
            control.DERController(net, one["element_index"], q_model=QModels.QModelQVCurve(curve))


@cache
def _template() -> tuple[pp.pandapowerNet, dict[str, tuple[Row, dict]]]:
    """An empty net, and a row of each table as pandapower fills it. Its create functions are too slow for each net."""
    net = pp.create_empty_network()
    empty = copy.deepcopy(net)
    pp.create_bus(net, 20)
    pp.create_bus(net, 20)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 1, 1, 1, 1, 1)
    pp.create_transformer_from_parameters(net, 0, 1, 1, 20, 20, 1, 5, 0, 0)
    pp.create_switch(net, 0, 1, "b")
    pp.create_storage(net, 1, 0, 1)
    for create in (pp.create_load, pp.create_sgen, pp.create_gen, pp.create_shunt):
        create(net, 1, 0)
    return empty, {et: (net[et].iloc[0].to_dict(), dict(net[et].dtypes)) for et in DEFAULTS}
