"""The static var compensator: a susceptance that the firing angle sets."""

from __future__ import annotations

import numpy as np
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Floats
from pandapower_upgrade.tables.schema import column, numbers


def absorbed(net: pandapowerNet, angle_degree: Floats) -> Floats:
    """The reactive power that each SVC draws at 1 p.u. of voltage, in per unit. It falls as the angle rises."""
    svc, angle = net.svc, np.radians(angle_degree)
    siemens = (2 * (np.pi - angle) + np.sin(2 * angle)) / (np.pi * numbers(svc.x_l_ohm)) + 1 / numbers(svc.x_cvar_ohm)
    return siemens * numbers(net.bus.vn_kv.loc[svc.bus]) ** 2 / net.sn_mva


def angle_range(net: pandapowerNet) -> tuple[Floats, Floats]:
    """One that is not controllable keeps its angle."""
    svc = net.svc
    free, now = column(svc, "controllable", 1) == 1, numbers(svc.thyristor_firing_angle_degree)
    least, most = column(svc, "min_angle_degree", 90), column(svc, "max_angle_degree", 180)
    return np.where(free, least, now), np.where(free, most, now)


def absorbed_range(net: pandapowerNet) -> tuple[Floats, Floats]:
    least, most = angle_range(net)
    return absorbed(net, most), absorbed(net, least)


def firing_angle(net: pandapowerNet, wanted: Floats) -> Floats:
    """The inverse of `absorbed`, by bisection."""
    low, high = angle_range(net)
    for _ in range(45):
        above = absorbed(net, middle := (low + high) / 2) > wanted
        low, high = np.where(above, middle, low), np.where(above, high, middle)
    return np.where(np.isnan(wanted), np.nan, low)
