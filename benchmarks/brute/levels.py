"""Typical equipment of three voltage levels."""

from __future__ import annotations

from typing import NamedTuple

from brute.tables import Row


class Level(NamedTuple):
    vn_kv: float
    length_km: float  # of a line
    power_mw: float  # of all loads
    thin: Row
    thick: Row
    trafo: Row  # that feeds it


def _line(*values: float) -> Row:
    return dict(zip(("r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "max_i_ka"), values, strict=True))


def _trafo(*values: float) -> Row:
    names = ("sn_mva", "vn_hv_kv", "vn_lv_kv", "vk_percent", "vkr_percent", "pfe_kw", "i0_percent", "shift_degree")
    return dict(zip(names, map(float, values), strict=True))


LV = Level(
    0.4,
    0.15,
    0.12,
    _line(0.64, 0.083, 210, 0.14),
    _line(0.21, 0.08, 260, 0.27),
    _trafo(0.25, 20, 0.41, 6, 1.4, 0.8, 0.4, 150),
)
MV = Level(
    20.0, 5, 8, _line(0.31, 0.13, 220, 0.25), _line(0.12, 0.11, 300, 0.42), _trafo(25, 110, 20, 12, 0.28, 14, 0.07, 150)
)
HV = Level(
    110.0,
    20,
    110,
    _line(0.19, 0.41, 9, 0.47),
    _line(0.06, 0.37, 10, 0.96),
    _trafo(300, 380, 110, 12, 0.25, 60, 0.06, 0),
)
