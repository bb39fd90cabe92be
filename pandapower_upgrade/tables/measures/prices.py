"""The built-in prices: assumptions of the right size in euros, not quotes."""

from __future__ import annotations

import numpy as np

# By range of voltages in kV
CABLES = [(0, 1, "NAYY 4x150 SE"), (1, 10, "NA2XS2Y 1x240 RM/25 6/10 kV"), (10, 20, "NA2XS2Y 1x240 RM/25 12/20 kV")]
# For each of them: the price of its joints, of a bay at the busbar, and of a km with one circuit and with two
_CABLE_PRICES = [(1_000, 3_000, 55_000, 85_000), (5_000, 50_000, 100_000, 150_000), (5_000, 50_000, 100_000, 150_000)]
_CIRCUITS: list[tuple] = [
    (0, 1, 1_000, 70_000, 95_000),
    (1, 60, 5_000, 90_000, 150_000),
    (60, np.nan, 100_000, 250_000, 450_000),
]
_UNITS: list[tuple] = [(0, 1, 8_000, 10_000), (1, np.nan, 600_000, 12_000)]
_MORE_UNITS = ["one more unit", "two more units", "three more units"]


def default_rows() -> list[tuple]:
    """Each is name, et, min_kv, max_kv, std_type, add_parallel, cost, cost_per_km, cost_per_mva."""
    return [*_copper(), *_rewiring(), *_regulation(), *_settings()]


def _copper() -> list[tuple]:
    rows: list[tuple] = []
    for (low, high, std_type), (fixed, _, single, double) in zip(CABLES, _CABLE_PRICES, strict=True):
        rows.append(("new cable", "line", low, high, std_type, 0, fixed, single, 0))
        rows.append(("new cable, one more circuit", "line", low, high, std_type, 1, fixed, double, 0))
    for low, high, fixed, one, two in _CIRCUITS:
        rows.append(("one more circuit", "line", low, high, None, 1, fixed, one, 0))
        rows.append(("two more circuits", "line", low, high, None, 2, fixed, two, 0))
    for low, high, fixed, per_mva in _UNITS:
        for units, name in enumerate(_MORE_UNITS, start=1):
            rows.append((name, "trafo", low, high, None, units, fixed * units, 0, per_mva * units))
    return rows


def _rewiring() -> list[tuple]:
    rows: list[tuple] = []
    for (low, high, std_type), (joints, bay, per_km, _) in zip(CABLES, _CABLE_PRICES, strict=True):
        rows.append(("feeder split", "split", low, high, std_type, 0, bay, per_km, 0))
        rows.append(("new route", "route", low, high, std_type, 0, 3 * joints, per_km, 0))
    rows += [("new station", "station", 0, 1, f"0.4 MVA {kv}/0.4 kV", 0, 35_000, 100_000, 10_000) for kv in (10, 20)]
    return rows


def _regulation() -> list[tuple]:
    names = ["regulated transformer", *(f"regulated transformer, {more}" for more in _MORE_UNITS)]
    return [
        *((name, "ront", 0, 1, None, more, 16_000, 0, 10_000) for more, name in enumerate(names)),
        ("line regulator", "regulator", 0, 1, None, 0, 12_000, 0, 30_000),
        ("line regulator", "regulator", 1, 60, None, 0, 80_000, 0, 10_000),
        ("capacitor or reactor", "shunt", 0, 1, None, 0, 2_000, 0, 30_000),
        ("capacitor or reactor", "shunt", 1, 60, None, 0, 30_000, 0, 20_000),
        ("capacitor or reactor", "shunt", 60, np.nan, None, 0, 300_000, 0, 15_000),
    ]


def _settings() -> list[tuple]:
    prices = [
        ("other tap position", "tap", 0, np.nan, 500),
        ("other set point", "set_point", 0, np.nan, 1_000),
        ("Q(U)", "q_of_u", 0, 1, 200),
        ("Q(U)", "q_of_u", 1, 60, 2_000),
        ("moved open point", "open_point", 0, 1, 500),
        ("moved open point", "open_point", 1, 60, 2_000),
        ("other generator voltage", "gen_voltage", 0, np.nan, 10_000),
    ]
    return [(name, et, low, high, None, 0, cost, 0, 0) for name, et, low, high, cost in prices]
