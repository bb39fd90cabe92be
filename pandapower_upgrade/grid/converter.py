"""pandapower's own conversion, so that the model cannot disagree with `runpp`.

All calls to pandapower's private functions are here. They add private entries to the net, so pass a `view`.
"""

from __future__ import annotations

import inspect
from typing import Any, NamedTuple

import numpy as np
import pandapower as pp
from pandapower import pandapowerNet
from pandapower.auxiliary import _init_runpp_options, _select_is_elements_numba
from pandapower.build_branch import _build_branch_ppc
from pandapower.build_bus import _build_bus_dc_ppc, _build_bus_ppc, _calc_pq_elements_and_add_on_ppc
from pandapower.pd2ppc import _init_ppc
from pandapower.pypower import idx_brch, idx_bus
from pandapower.pypower.makeYbus import branch_vectors

from pandapower_upgrade.arrays import Bools, Complexes, Floats, Ints
from pandapower_upgrade.errors import Findings
from pandapower_upgrade.grid.impossible import naming_the_cause

_RUNPP_DEFAULTS = {
    name: parameter.default
    for name, parameter in inspect.signature(pp.runpp).parameters.items()
    if name not in ("net", "run_control", "kwargs")
}
_ALGORITHMS = ("nr", "iwamoto_nr", "bfsw", "gs", "fdxb", "fdbx", "helm")
_ZIP_COLUMNS = [idx_bus.CID_P, idx_bus.CZD_P, idx_bus.CID_Q, idx_bus.CZD_Q]
# A switch that a plan may open or close cannot fuse its buses. It gets this share of the impedance of a typical
# branch at its voltage level: more would show in the voltages, and less would drown its neighbours in rounding.
CLOSED_SWITCH_SHARE = 2e-7


def resolve_settings(net: pandapowerNet) -> dict[str, Any]:
    """The options that a plain ``runpp(net)`` would use, `user_pf_options` included."""
    stored = net.get("user_pf_options") or {}
    if stored.get("algorithm", "nr") not in _ALGORITHMS:
        findings, problem = Findings(), f"{stored['algorithm']!r} is unknown"
        findings.add("net.user_pf_options", "algorithm", problem, f"Use one of {', '.join(_ALGORITHMS)}")
        findings.raise_any()
    # We never start from results, and the arguments that say so only matter to pandapower's solver.
    net["user_pf_options"] = {name: value for name, value in stored.items() if not name.startswith("init")}
    _init_runpp_options(net, **_RUNPP_DEFAULTS | {"init": "flat"}, passed_parameters={}, lightsim2grid=False)
    net["user_pf_options"] = stored
    return net._options


class RawBranches(NamedTuple):
    """Every branch as if it were in service and both its ends closed."""

    et: np.ndarray
    row: Ints
    winding: Ints  # 0, 1, 2 for the high, medium and low side of a three-winding transformer
    ends: Ints  # (n, 2) nodes
    y: Complexes


class Converter:
    """Fixes the nodes of a net. Its branches can then be read again after each round of edits."""

    def __init__(self, net: pandapowerNet, unfused: Bools) -> None:
        """`unfused` marks the bus-bus switches that become branches whether they are open or closed."""
        switch = net.switch
        if unfused.any():
            z_ohm = np.where(unfused, 1.0, switch.z_ohm)
            net["switch"] = switch.assign(closed=switch.closed.to_numpy() | unfused, z_ohm=z_ohm)
        net["_pd2ppc_lookups"] = {}
        net["_is_elements"] = _select_is_elements_numba(net)
        self._ppc = _init_ppc(net)
        _build_bus_ppc(net, self._ppc)
        net["switch"] = switch

        lookup, inner = net._pd2ppc_lookups["bus"], net._pd2ppc_lookups["aux"]
        self._rows = np.unique(lookup[lookup >= 0])
        self._node_of_row = np.searchsorted(self._rows, np.arange(len(self._ppc["bus"])))
        self.node_of_index = self._node_of_row[np.maximum(lookup, 0)]  # by bus index
        self.inner_nodes = {et: self.node_of_index[buses] for et, buses in inner.items()}
        self.vn_kv = self._ppc["bus"][self._rows, idx_bus.BASE_KV]

    def zip_shares(self, net: pandapowerNet) -> Floats:
        """pandapower averages the shares over a bus's loads, and applies them to all that the bus draws."""
        if net._options["voltage_depend_loads"]:
            _build_bus_dc_ppc(net, self._ppc)
            with naming_the_cause(net):
                _calc_pq_elements_and_add_on_ppc(net, self._ppc)
        return self._ppc["bus"][self._rows][:, _ZIP_COLUMNS]

    def branches(self, net: pandapowerNet) -> RawBranches:
        with naming_the_cause(net), np.errstate(invalid="ignore", divide="ignore"):
            _build_branch_ppc(net, self._ppc)
        table = self._ppc["branch"]
        et, row, winding = np.empty(len(table), dtype=object), *np.zeros((2, len(table)), dtype=np.int64)
        for name, (first, last) in net._pd2ppc_lookups["branch"].items():
            et[first:last] = name
            winding[first:last], row[first:last] = np.divmod(np.arange(last - first), len(net[name]))
            if name == "switch":
                row[first:last] = np.flatnonzero(net._impedance_bb_switches)

        no_impedance = ~(np.abs(table[:, idx_brch.BR_R]) + np.abs(table[:, idx_brch.BR_X]) > 0)
        broken = (no_impedance | ~np.isfinite(table[:, [idx_brch.BR_B, idx_brch.TAP]]).all(axis=1)) & (et != "switch")
        _report(net, et, row, broken & (table[:, idx_brch.BR_STATUS] > 0))
        ends = self._node_of_row[table[:, [idx_brch.F_BUS, idx_brch.T_BUS]].astype(np.int64)]
        impedance, level = np.hypot(table[:, idx_brch.BR_R], table[:, idx_brch.BR_X]), self.vn_kv[ends]
        for kv in np.unique(level[no_impedance, 0]):
            peers = impedance[(level == kv).any(axis=1) & ~no_impedance]
            typical = np.median(peers) if len(peers) else 1e-2
            table[no_impedance & (level[:, 0] == kv), idx_brch.BR_R : idx_brch.BR_X + 1] = CLOSED_SWITCH_SHARE * typical
        table[:, idx_brch.BR_STATUS] = 1
        ytt, yff, yft, ytf = branch_vectors(np.nan_to_num(table), len(table))
        return RawBranches(et, row, winding, ends, np.stack([yff, yft, ytf, ytt], axis=1))


def _report(net: pandapowerNet, et: np.ndarray, row: Ints, broken: Bools) -> None:
    findings = Findings()
    for name in dict.fromkeys(et[broken]):
        problem = "its data, as they stand or as an option or a scenario sets them, give no finite impedance above zero"
        remedy = "Check its resistance and reactance, or that vkr_percent is below vk_percent"
        findings.add_rows(f"net.{name}", net[name].index[row[broken & (et == name)]], None, problem, remedy)
    findings.raise_any()
