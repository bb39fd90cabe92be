"""Loads, generators, shunts and sources, as `runpp` sees them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Floats, Ints, stack
from pandapower_upgrade.errors import Findings
from pandapower_upgrade.grid.branches import bus_in_service
from pandapower_upgrade.grid.circuit import FIXED_POWER, NO_SERIES, SLACK, VOLTAGE, Units
from pandapower_upgrade.grid.converter import Converter
from pandapower_upgrade.grid.devices.dc_grid import connected
from pandapower_upgrade.grid.series import CLIPPED, Series
from pandapower_upgrade.tables.schema import column, numbers


class _UnitTable:
    """Builds the units of one table. Powers go in as MW and Mvar."""

    def __init__(self, net: pandapowerNet, et: str, converter: Converter, series: Series) -> None:
        self.net, self.et, self.frame, self.converter = net, et, net[et], converter
        self.series = series.index.get(et, np.full((len(self.frame), 4), NO_SERIES))
        self._neutral = series.neutral

    def __getitem__(self, name: str) -> Floats:
        values = numbers(self.frame[name])
        if not self.net._options.get(CLIPPED.get((self.et, name), "")):
            return values
        low, high = column(self.frame, f"min_{name}", -np.inf), column(self.frame, f"max_{name}", np.inf)
        clipped = np.clip(values, low, high)
        if (self.et, name) in self._neutral:  # their series are clipped already
            clipped[self._neutral[self.et, name][0]] = 1
        return clipped

    def node(self, name: str = "bus") -> Ints:
        return self.converter.node_of_index[self.frame[name].to_numpy(np.int64)]

    def units(
        self,
        demand: Any = 0,
        shunt: Any = 0,
        *,
        role: Any = FIXED_POWER,
        vm: Any = 1,
        va_degree: Any = 0,
        bus: str = "bus",
        node: Any = None,
        side: int = 0,
        q_limits: tuple[str, str] = ("min_q_mvar", "max_q_mvar"),
    ) -> Units:
        """At the bus in column `bus`, or else at an inner `node`."""
        count = len(self.frame)
        active = self.frame.in_service.to_numpy(bool)
        if bus in self.frame:
            active = active & bus_in_service(self.net, self.frame[bus].to_numpy())
        if "bus_dc" in self.frame:
            active = active & connected(self.net, self.et)
        q_mvar = [column(self.frame, q_limits[0], -np.inf), column(self.frame, q_limits[1], np.inf)]
        shares_slack = self.et in ("ext_grid", "gen", "xward") and side == 0
        return Units(
            et=np.full(count, self.et, dtype=object),
            row=np.arange(count),
            side=np.full(count, side),
            node=self.node(bus) if node is None else node,
            active=active,
            role=np.full(count, role, dtype=np.int64),
            demand=np.where(active, demand, 0j) / self.net.sn_mva,
            shunt=np.where(active, np.conj(shunt), 0j) / self.net.sn_mva,
            vm=np.full(count, vm, dtype=float),
            va_rad=np.full(count, np.radians(va_degree), dtype=float),
            q_limits=np.stack(q_mvar, axis=1) / self.net.sn_mva,
            slack_weight=column(self.frame, "slack_weight", 0) * (active & shares_slack),
            series=self.series,
        )


def _power(table: _UnitTable) -> list[Units]:
    sign = -1 if table.et == "sgen" else 1
    return [table.units(sign * (table["p_mw"] + 1j * table["q_mvar"]) * table["scaling"])]


def _phases(table: _UnitTable) -> list[Units]:
    sign = -1 if table.et == "asymmetric_sgen" else 1
    power = sum(table[f"p_{phase}_mw"] + 1j * table[f"q_{phase}_mvar"] for phase in "abc")
    return [table.units(sign * power * table["scaling"])]


def _motor(table: _UnitTable) -> list[Units]:
    p_mw = table["pn_mech_mw"] * table["loading_percent"] / table["efficiency_percent"] * table["scaling"]
    return [table.units(p_mw * (1 + 1j * np.tan(np.arccos(table["cos_phi"]))))]


def _ward(table: _UnitTable) -> list[Units]:
    return [table.units(table["ps_mw"] + 1j * table["qs_mvar"], shunt=table["pz_mw"] + 1j * table["qz_mvar"])]


def _shunt(table: _UnitTable) -> list[Units]:
    power = (table["p_mw"] + 1j * table["q_mvar"]) * table["step"]
    if (tabled := column(table.frame, "step_dependency_table", 0) == 1).any():
        power[tabled] = _tabled_steps(table.net, table.frame[tabled])
    node_kv = table.converter.vn_kv[table.node()]
    rated_kv = np.where(np.isnan(table["vn_kv"]), node_kv, table["vn_kv"])
    return [table.units(shunt=power * (node_kv / rated_kv) ** 2)]


def _tabled_steps(net: pandapowerNet, shunts: pd.DataFrame) -> list[complex]:
    steps = net.get("shunt_characteristic_table", pd.DataFrame())
    power = {(step.id_characteristic, step.step): complex(step.p_mw, step.q_mvar) for step in steps.itertuples()}
    wanted = dict(zip(shunts.index, zip(shunts.id_characteristic_table, shunts.step, strict=True), strict=True))
    findings, missing = Findings(), [shunt for shunt, step in wanted.items() if step not in power]
    findings.add_rows("net.shunt", missing, "step", "is not in net.shunt_characteristic_table", "Add that step")
    findings.raise_any()
    return [power[step] for step in wanted.values()]


def _star_losses(table: _UnitTable) -> list[Units]:
    if table.net._options["trafo3w_losses"].lower() != "star":
        return []
    p_mw, s_mva = table["pfe_kw"] / 1e3, table["sn_hv_mva"] * table["i0_percent"] / 100
    power = p_mw + 1j * np.sqrt(np.maximum(s_mva**2 - p_mw**2, 0))
    ratio = table.converter.vn_kv[table.node("hv_bus")] / table["vn_hv_kv"]
    return [table.units(shunt=power * ratio**2, node=table.converter.inner_nodes["trafo3w"])]


def _ext_grid(table: _UnitTable) -> list[Units]:
    va_degree = table["va_degree"] if table.net._options["calculate_voltage_angles"] else 0
    return [table.units(role=SLACK, vm=table["vm_pu"], va_degree=va_degree)]


def _gen(table: _UnitTable) -> list[Units]:
    role = np.where(column(table.frame, "slack", 0) == 1, SLACK, VOLTAGE)
    return [table.units(-table["p_mw"] * table["scaling"], role=role, vm=table["vm_pu"])]


def _xward(table: _UnitTable) -> list[Units]:
    inner = table.converter.inner_nodes["xward"]
    return [*_ward(table), table.units(role=VOLTAGE, vm=table["vm_pu"], node=inner, side=1)]


def _dcline(table: _UnitTable) -> list[Units]:
    sent = np.abs(table["p_mw"])
    received, forwards = sent * (1 - table["loss_percent"] / 100) - table["loss_mw"], table["p_mw"] > 0
    return [
        table.units(
            np.where(forwards == (end == "from"), sent, -received),
            role=VOLTAGE,
            vm=table[f"vm_{end}_pu"],
            bus=f"{end}_bus",
            side=side,
            q_limits=(f"min_q_{end}_mvar", f"max_q_{end}_mvar"),
        )
        for side, end in enumerate(("from", "to"))
    ]


def _compensator(table: _UnitTable) -> list[Units]:
    """Like `_converter`, only a likeness that guides a search. The equations are in `devices`."""
    holds = column(table.frame, "controllable", 1) == 1
    return [table.units(role=np.where(holds, VOLTAGE, FIXED_POWER), vm=table["set_vm_pu"])]


def _converter(table: _UnitTable) -> list[Units]:
    ac, value = table.frame.control_mode_ac.to_numpy(), table["control_value_ac"]
    p_mw = np.where(table.frame.control_mode_dc == "p_mw", -table["control_value_dc"], 0)
    role = np.select([ac == "slack", ac == "vm_pu"], [SLACK, VOLTAGE], FIXED_POWER)
    return [table.units(p_mw + 1j * value * (ac == "q_mvar"), role=role, vm=np.where(ac == "q_mvar", 1, value))]


READERS: dict[str, Callable[[_UnitTable], list[Units]]] = {
    "ext_grid": _ext_grid,
    "gen": _gen,
    "load": _power,
    "sgen": _power,
    "storage": _power,
    "motor": _motor,
    "asymmetric_load": _phases,
    "asymmetric_sgen": _phases,
    "ward": _ward,
    "xward": _xward,
    "dcline": _dcline,
    "shunt": _shunt,
    "trafo3w": _star_losses,
    "vsc": _converter,
    "ssc": _compensator,
    "svc": _compensator,
}


def read_units(net: pandapowerNet, converter: Converter, series: Series) -> Units:
    tables = [_UnitTable(net, et, converter, series) for et in READERS if len(net[et])]
    return stack([units for table in tables for units in READERS[table.et](table)])
