"""The quantities that limits apply to: the voltage of each bus, then the loading of each rated branch."""

from __future__ import annotations

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Floats, starts
from pandapower_upgrade.tables.elements import RATED
from pandapower_upgrade.tables.rows import elements_of
from pandapower_upgrade.tables.schema import column, numbers

TABLES = ("bus", *RATED)
SIDES = {"line": ("from", "to"), "trafo": ("hv", "lv")}


class Monitors:
    """Their numbering is that of the net's tables, so it is the same in every scenario and for every plan."""

    def __init__(self, net: pandapowerNet) -> None:
        sizes = [len(net[et]) for et in TABLES]
        self.buses = sizes[0]
        self.first = dict(zip(TABLES, starts(sizes).tolist(), strict=False))
        self.table = np.repeat(np.arange(len(TABLES)), sizes)
        self.element = np.concatenate([elements_of(net, et) for et in TABLES])

    def __len__(self) -> int:
        return len(self.element)

    def label(self, monitor: int) -> str:
        return f"{TABLES[self.table[monitor]]} {self.element[monitor]}"

    @staticmethod
    def read(net: pandapowerNet) -> Floats:
        """The values in a solved net: p.u. of voltage, and shares of the rating."""
        values = [numbers(net.res_bus.vm_pu.reindex(net.bus.index))]
        for et in RATED:
            results = net[f"res_{et}"].reindex(net[et].index)
            values.append(numbers(results.loading_percent) / 100)
            if et in SIDES and np.isfinite(rating := power_rating_mva(net[et])).any():
                mva = np.fmax(*(np.hypot(results[f"p_{side}_mw"], results[f"q_{side}_mvar"]) for side in SIDES[et]))
                values[-1] = np.where(np.isfinite(rating), mva / rating, values[-1])
        return np.concatenate(values)


def power_rating_mva(frame: pd.DataFrame) -> Floats:
    """The limit that `max_s_mva` sets in place of the rated current, or inf."""
    return column(frame, "max_s_mva", np.inf) * numbers(frame.df) * numbers(frame.parallel)
