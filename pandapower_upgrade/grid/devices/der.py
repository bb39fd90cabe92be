"""Distributed energy resources: what is available may be curtailed at a price, and P and Q share a capability."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pandapower_upgrade.arrays import Bools, Floats
from pandapower_upgrade.grid.circuit import Circuit
from pandapower_upgrade.grid.devices.algebra import Statement
from pandapower_upgrade.grid.problem import Extension
from pandapower_upgrade.tables.schema import column

CURTAILED = ("sgen", "load")


def curtailment_price(frame: pd.DataFrame) -> Floats:
    """Per MW; NaN for a row whose `p_mw` is no offer."""
    return np.where(column(frame, "controllable", 0) == 1, column(frame, "curtailment_eur_per_mw"), np.nan)


def within_offer(lower: Floats, upper: Floats, offered: Floats, price: Floats) -> tuple[Floats, Floats]:
    """The limits of P, between nothing and the offer. `price` has the sign of the demand that can be curtailed."""
    nothing = np.where(np.signbit(price) == (offered < 0), 0, offered)
    least, most = np.minimum(nothing, offered), np.maximum(nothing, offered)
    return np.clip(lower, least, most), np.clip(upper, least, most)


def capabilities(circuit: Circuit, moves: Bools, max_s: Floats, max_q_per_p: Floats) -> tuple[Extension, ...]:
    """Circles and power factors. `max_q_per_p` has the sign of the unit's demand."""
    statement = Statement("capabilities", circuit)
    if len(at := np.flatnonzero(moves & np.isfinite(max_s))):
        p, q = statement.demand(at)
        statement.product(1.0, 1.0, p / max_s[at], q / max_s[at], exact=False)
    if len(at := np.flatnonzero(moves & np.isfinite(max_q_per_p))):
        p, q = statement.demand(at)
        scale = np.where(np.isfinite(max_s[at]), max_s[at], 1)
        for sign in (1, -1):
            statement.nonnegative((max_q_per_p[at] * p + sign * q) / scale)
    return statement.extension()
