"""Branches of next to no impedance, such as the centimetre lines of GIS exports.

A current is an admittance times a difference of voltages, and each voltage is rounded. So no power flow can balance
a node better than the machine's precision times the admittances that meet there.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from pandapower import pandapowerNet
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from pandapower_upgrade.arrays import Floats
from pandapower_upgrade.errors import Findings, listing
from pandapower_upgrade.grid.circuit import SLACK, TOLERANCE, Circuit
from pandapower_upgrade.tables.schema import column

DEFAULT_TOLERANCE = 1e-8  # runpp's `tolerance_mva`, which in truth is per unit
TERMS = 4  # rounding errors that can add up in the balance of a node, for each branch
MAX_VOLTAGE_NOISE_PU = 4e-8  # Newton's method accepts no larger step as its last
IMPEDANCE_COLUMNS = {"line": "length_km", "trafo": "vk_percent", "switch": "z_ohm", "impedance": "xft_pu"}


def allow_for_rounding(net: pandapowerNet, circuits: Sequence[Circuit]) -> list[str]:
    """Give pandapower's power flow on this net, which must be our own copy, a tolerance that it can reach.

    Returns a note if that was needed. Raises `InputError` where rounding would blur the limits themselves.
    """
    options, findings = net.get("user_pf_options") or {}, Findings()
    given = needed = options.get("tolerance_mva", DEFAULT_TOLERANCE)
    stiffest: dict[str, None] = {}
    for circuit in circuits:
        branches, noise = circuit.branches, _noise(net, circuit)
        at_nodes = TERMS * np.bincount(np.append(branches.from_node, branches.to_node), np.tile(noise, 2), 1).max()
        if at_nodes <= given:
            continue
        needed = max(needed, float(10 ** np.ceil(np.log10(at_nodes))))
        stiff = np.flatnonzero(TERMS * noise >= min(given, TERMS * noise.max()))
        blurred = noise > TOLERANCE * branches.rating.min(axis=1)
        blurred |= noise * _impedance_to_source(circuit)[branches.from_node] > MAX_VOLTAGE_NOISE_PU
        for et, row, hopeless in zip(branches.et[stiff], branches.row[stiff], blurred[stiff], strict=True):
            stiffest[f"{et} {net[et].index[row]}"] = None
            if hopeless:
                problem = "the impedance is so small that rounding hides the current"
                remedy = "Raise it, or join the buses with a closed bus-bus switch whose z_ohm is 0"
                findings.add_rows(f"net.{et}", [net[et].index[row]], IMPEDANCE_COLUMNS.get(et), problem, remedy)
    Findings(dict.fromkeys(findings)).raise_any()
    if needed == given:
        return []
    net["user_pf_options"] = {**options, "tolerance_mva": needed}
    return [
        f"The impedance of {listing(stiffest)} is so small that pandapower's power flow may stall on rounding. "
        f"It was run with tolerance_mva={needed:g}, which your own pp.runpp may need too."
    ]


def _noise(net: pandapowerNet, circuit: Circuit) -> Floats:
    """The rounding error of each branch's current. pandapower fuses the buses of an ideal switch, so that has none."""
    branches = circuit.branches
    noise, switches = np.finfo(float).eps * np.abs(branches.y[:, 1]), branches.et == "switch"
    noise[switches] *= column(net.switch, "z_ohm", 0)[branches.row[switches]] > 0
    return noise


def _impedance_to_source(circuit: Circuit) -> Floats:
    """Along the best path, or 0 without one."""
    branches, units = circuit.branches, circuit.units
    joins = np.flatnonzero(branches.y[:, 1] != 0)
    ends = branches.from_node[joins], branches.to_node[joins]
    graph = sparse.csr_matrix((np.abs(branches.y[joins, 1]), ends), (circuit.size,) * 2).power(-1)
    sources = np.unique(units.node[units.active & (units.role == SLACK)])
    return np.nan_to_num(dijkstra(graph, directed=False, indices=sources, min_only=True), posinf=0)
