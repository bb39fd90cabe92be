"""Options for every line and transformer, from a price list."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from pandapower.std_types import basic_std_types

from pandapower_upgrade.arrays import Bools, Floats, Ints
from pandapower_upgrade.errors import Findings, bad_argument
from pandapower_upgrade.tables.edits import view
from pandapower_upgrade.tables.elements import suggestion
from pandapower_upgrade.tables.options import Offer, resolve, store
from pandapower_upgrade.tables.schema import column, numbers

PRICES = ("cost", "cost_per_km", "cost_per_mva")
COLUMNS = ("name", "et", "min_kv", "max_kv", "std_type", "add_parallel", *PRICES)
LARGEST = 1e15
VOLTAGE_TOLERANCE = 0.1  # by which a transformer type's rated voltages may differ from the old unit's

_CABLES: list[tuple] = [
    (0, 1, "NAYY 4x150 SE", 1_000, 55_000, 85_000),
    (1, 10, "NA2XS2Y 1x240 RM/25 6/10 kV", 5_000, 100_000, 150_000),
    (10, 20, "NA2XS2Y 1x240 RM/25 12/20 kV", 5_000, 100_000, 150_000),
]
_CIRCUITS = [(0, 1, 1_000, 70_000, 95_000), (1, 60, 5_000, 90_000, 150_000), (60, np.nan, 100_000, 250_000, 450_000)]
_UNITS = [(0, 1, 8_000, 10_000), (1, np.nan, 600_000, 12_000)]


def default_catalogue() -> pd.DataFrame:
    """The built-in price list. Its prices are assumptions of the right size in euros, not quotes."""
    rows: list[tuple] = []
    for low, high, std_type, fixed, single, double in _CABLES:
        rows.append(("new cable", "line", low, high, std_type, 0, fixed, single, 0))
        rows.append(("new cable, one more circuit", "line", low, high, std_type, 1, fixed, double, 0))
    for low, high, fixed, one, two in _CIRCUITS:
        rows.append(("one more circuit", "line", low, high, None, 1, fixed, one, 0))
        rows.append(("two more circuits", "line", low, high, None, 2, fixed, two, 0))
    for low, high, fixed, per_mva in _UNITS:
        for units, name in enumerate(["one more unit", "two more units", "three more units"], start=1):
            rows.append((name, "trafo", low, high, None, units, fixed * units, 0, per_mva * units))
    return pd.DataFrame(rows, columns=COLUMNS)


def store_with_types(net: pandapowerNet, stocked: pandapowerNet, offered: list[Offer]) -> Ints:
    """Store options, and the standard types that they take from `stocked`."""
    wanted = {(et, changes["std_type"]) for offer in offered for et, _, changes in offer.edits if "std_type" in changes}
    if missing := sorted((et, name) for et, name in wanted if name not in net.std_types[et]):
        resolve(stocked, offered)  # bad input must leave the net as it was
    for et, name in missing:
        net.std_types[et][name] = stocked.std_types[et][name]
    return store(net, offered)


def with_standard_types(net: pandapowerNet) -> pandapowerNet:
    """A view of the net that also knows pandapower's current types, which older nets lack."""
    stocked = view(net)
    stocked["std_types"] = {et: types | net.std_types.get(et, {}) for et, types in basic_std_types().items()}
    return stocked


def offers(net: pandapowerNet, catalogue: pd.DataFrame | None = None) -> list[Offer]:
    by_row = offers_by_row(net, default_catalogue() if catalogue is None else catalogue)
    return [offer for found in by_row for offer in found]


def offers_by_row(net: pandapowerNet, catalogue: pd.DataFrame, where: str = "catalogue") -> list[list[Offer]]:
    """What each row of the catalogue offers. `where` names it in errors."""
    return [list(_offers_of(net, item)) for item in _checked(net, catalogue, where).to_dict("records")]


def _checked(net: pandapowerNet, catalogue: Any, where: str) -> pd.DataFrame:
    """The catalogue with every column, and a neutral value in each empty cell."""
    if not isinstance(catalogue, pd.DataFrame):
        raise bad_argument("catalogue", "must be a DataFrame or a file", "Start from pp.upgrade.default_catalogue()")
    findings, given = Findings(), catalogue.reindex(columns=COLUMNS)
    for name in catalogue.columns.difference(COLUMNS):
        findings.add(where, str(name), "there is no such column", suggestion(name, COLUMNS))

    def report(bad: Any, name: str, problem: str, remedy: str) -> None:
        findings.add_rows(where, given.index[np.asarray(bad, dtype=bool)], name, problem, remedy)

    full = given.astype(object).where(given.notna(), None)
    neutral = {"min_kv": 0, "max_kv": np.inf, "add_parallel": 0} | dict.fromkeys(PRICES, 0)
    for name, default in neutral.items():
        values = numbers(given[name])
        good = (values >= 0) & ((values < LARGEST) | (name == "max_kv"))
        report(given[name].notna() & ~good, name, f"must be a number from 0 to {LARGEST:g}", "Correct it")
        full[name] = column(given, name, default)
    report(~given.et.isin(["line", "trafo"]), "et", "must be line or trafo", "Use create_option for other elements")
    report(given[list(PRICES)].isna().all(axis=1), "cost", "the row has no price", f"Fill one of {', '.join(PRICES)}")
    report(full.add_parallel % 1 != 0, "add_parallel", "must be a whole number", "Correct it")
    report(given.std_type.isna() & (full.add_parallel == 0), "std_type", "nothing changes", "Fill it or add_parallel")
    report((given.et == "trafo") & (full.cost_per_km > 0), "cost_per_km", "a transformer has no length", "Use cost")
    report((given.et == "line") & (full.cost_per_mva > 0), "cost_per_mva", "is for transformers", "Use cost_per_km")
    report(full.min_kv >= full.max_kv, "min_kv", "must lie below max_kv", "Correct the range")
    for label, et, std_type in zip(full.index, full.et, full.std_type, strict=True):
        if et in ("line", "trafo") and std_type is not None and std_type not in net.std_types[et]:
            problem, remedy = f"{std_type!r} is not in net.std_types", suggestion(std_type, net.std_types[et])
            findings.add_rows(where, [label], "std_type", problem, remedy)
    findings.raise_any()
    return full


def _offers_of(net: pandapowerNet, item: dict[str, Any]) -> Iterator[Offer]:
    et, std_type, frame = item["et"], item["std_type"], net[item["et"]]
    kv = numbers(net.bus.vn_kv.reindex(frame["from_bus" if et == "line" else "lv_bus"]))
    fits = (kv > item["min_kv"]) & (kv <= item["max_kv"]) & (numbers(frame.in_service) == 1)
    if std_type is not None:
        fits &= _suits(frame, et, net.std_types[et][std_type], kv)
        if not item["add_parallel"]:
            fits &= (frame.std_type != std_type).to_numpy()
    if et == "line":
        cost = item["cost"] + item["cost_per_km"] * numbers(frame.length_km)
    else:
        rating = numbers(frame.sn_mva) if std_type is None else net.std_types[et][std_type]["sn_mva"]
        cost = np.full(len(frame), item["cost"]) + item["cost_per_mva"] * rating
    for element, price, parallel in zip(frame.index[fits], cost[fits], numbers(frame.parallel)[fits], strict=True):
        changes = {} if std_type is None else {"std_type": std_type}
        if item["add_parallel"]:
            changes["parallel"] = int(parallel + item["add_parallel"])
        yield Offer(item["name"], round(price, 2), [(et, element, changes)])


def _suits(frame: pd.DataFrame, et: str, new: dict[str, Any], kv: Floats) -> Bools:
    """Whether a standard type is made for the voltages of each row."""
    if et == "line":
        level = np.where(kv < 1, "LV", np.where(kv < 60, "MV", "HV"))
        return np.asarray(level == new.get("voltage_rating", level))
    close = [np.abs(numbers(frame[side]) / new[side] - 1) <= VOLTAGE_TOLERANCE for side in ("vn_hv_kv", "vn_lv_kv")]
    return close[0] & close[1]
