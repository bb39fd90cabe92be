"""Thicker and parallel lines and transformers."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pandapower_upgrade.arrays import Bools, Floats
from pandapower_upgrade.tables.measures.site import Item, Site, fits
from pandapower_upgrade.tables.options import Offer
from pandapower_upgrade.tables.schema import numbers

VOLTAGE_TOLERANCE = 0.1  # by which a transformer type's rated voltages may differ from the old unit's


def reinforcements(site: Site, item: Item) -> Iterator[Offer]:
    net = site.net
    et, std_type, frame = item["et"], item["std_type"], net[item["et"]]
    kv = numbers(net.bus.vn_kv.reindex(frame["from_bus" if et == "line" else "lv_bus"]))
    suited = fits(item, kv) & (numbers(frame.in_service) == 1)
    if std_type is not None:
        suited &= suits(frame, et, net.std_types[et][std_type], kv)
        if not item["add_parallel"]:
            suited &= (frame.std_type != std_type).to_numpy()
    if et == "line":
        cost = item["cost"] + item["cost_per_km"] * numbers(frame.length_km)
    else:
        rating = numbers(frame.sn_mva) if std_type is None else net.std_types[et][std_type]["sn_mva"]
        cost = np.full(len(frame), item["cost"]) + item["cost_per_mva"] * rating
    for element, price, parallel in zip(
        frame.index[suited], cost[suited], numbers(frame.parallel)[suited], strict=True
    ):
        changes = {} if std_type is None else {"std_type": std_type}
        if item["add_parallel"]:
            changes["parallel"] = int(parallel + item["add_parallel"])
        yield Offer(item["name"], round(price, 2), [(et, element, changes)])


def suits(frame: pd.DataFrame, et: str, new: dict[str, Any], kv: Floats) -> Bools:
    """Whether a standard type is made for the voltages of each row."""
    if et == "line":
        level = np.where(kv < 1, "LV", np.where(kv < 60, "MV", "HV"))
        return np.asarray(level == new.get("voltage_rating", level))
    close = [np.abs(numbers(frame[side]) / new[side] - 1) <= VOLTAGE_TOLERANCE for side in ("vn_hv_kv", "vn_lv_kv")]
    return close[0] & close[1]
