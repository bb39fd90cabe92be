"""The quantities that limits apply to: the voltage of each bus, then the loading of each rated branch."""

from __future__ import annotations

import numpy as np
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Floats, starts
from pandapower_upgrade.tables.elements import RATED

TABLES = ("bus", *RATED)


class Monitors:
    """Their numbering is that of the net's tables, so it is the same in every scenario and for every plan."""

    def __init__(self, net: pandapowerNet) -> None:
        sizes = [len(net[et]) for et in TABLES]
        self.buses = sizes[0]
        self.first = dict(zip(TABLES, starts(sizes).tolist(), strict=False))
        self.table = np.repeat(np.arange(len(TABLES)), sizes)
        self.element = np.concatenate([net[et].index.to_numpy(np.int64) for et in TABLES])

    def __len__(self) -> int:
        return len(self.element)

    def label(self, monitor: int) -> str:
        return f"{TABLES[self.table[monitor]]} {self.element[monitor]}"

    @staticmethod
    def read(net: pandapowerNet) -> Floats:
        """The values in a solved net: p.u. of voltage, and shares of the rating."""
        loadings = [net[f"res_{et}"].loading_percent.reindex(net[et].index) / 100 for et in RATED]
        return np.concatenate([net.res_bus.vm_pu.reindex(net.bus.index), *loadings], dtype=float)
