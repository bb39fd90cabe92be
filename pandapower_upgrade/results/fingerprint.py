"""Tells whether a net is the one that a plan was made for."""

from __future__ import annotations

import hashlib

import numpy as np
from pandapower import pandapowerNet

from pandapower_upgrade.tables.rows import as_given
from pandapower_upgrade.tables.schema import column

# The build of the grid. How it is run (powers, taps, switch positions) may change between planning and applying.
BUILD = {
    "bus": ["vn_kv"],
    "line": ["from_bus", "to_bus", "length_km", "r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "max_i_ka", "parallel"],
    "trafo": ["hv_bus", "lv_bus", "sn_mva", "vn_hv_kv", "vn_lv_kv", "vk_percent", "vkr_percent", "parallel"],
    "trafo3w": ["hv_bus", "mv_bus", "lv_bus", "sn_hv_mva", "vk_hv_percent"],
    "impedance": ["from_bus", "to_bus", "rft_pu", "xft_pu"],
    "dcline": ["from_bus", "to_bus"],
    "switch": ["bus", "element"],
    **{et: ["bus"] for et in ("ext_grid", "gen", "sgen", "load", "storage", "shunt", "motor", "ward", "xward")},
}


def fingerprint(net: pandapowerNet) -> str:
    net, digest = as_given(net), hashlib.sha256()
    for et, names in BUILD.items():
        order = np.argsort(net[et].index.to_numpy())
        digest.update(f"{et} {len(order)}".encode())
        digest.update(net[et].index.to_numpy("<i8")[order].tobytes())
        for name in names:
            # Single precision, so that the rounding of file formats does not count as a change.
            digest.update((column(net[et], name, -1)[order] + 0.0).astype("<f4").tobytes())
    return digest.hexdigest()
