"""What asks to be connected, checked before any work starts."""

from __future__ import annotations

from collections.abc import Iterable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd

from pandapower_upgrade.arrays import Floats, Ints
from pandapower_upgrade.errors import bad_argument, listing
from pandapower_upgrade.tables.scenarios import Scenarios
from pandapower_upgrade.tables.schema import numbers


class NewUnit(NamedTuple):
    et: str
    q_per_p: float  # in the sign convention of its table
    output: Floats  # by scenario, as a share of its size

    @property
    def demand(self) -> complex:
        return complex(1, self.q_per_p) * (1 if self.et == "load" else -1)

    def create(self, net: pp.pandapowerNet, bus: int, p_mw: float) -> None:
        create = pp.create_load if self.et == "load" else pp.create_sgen
        create(net, bus, p_mw, p_mw * self.q_per_p, name="new connection")


def new_unit(et: str, cos_phi: float, profile: Any, scenarios: Scenarios) -> NewUnit:
    if et not in ("sgen", "load"):
        raise bad_argument("et", f"{et!r} is unknown", "Use 'sgen' or 'load'. For a battery, ask for both")
    if not isinstance(cos_phi, Real) or not 0 < abs(cos_phi) <= 1:
        remedy = "Write 0.95 for a unit that absorbs reactive power, and -0.95 for one that supplies it"
        raise bad_argument("cos_phi", "must lie between -1 and 1, and not be 0", remedy)
    absorbed = float(np.sign(cos_phi) * np.tan(np.arccos(abs(cos_phi))))
    return NewUnit(et, absorbed if et == "load" else -absorbed, _output(profile, scenarios))


def _output(profile: Any, scenarios: Scenarios) -> Floats:
    if profile is None:
        return np.ones(len(scenarios))
    if hasattr(profile, "items"):
        by_name = {str(name): value for name, value in profile.items()}
        names = [str(name) for name in scenarios.names]
        if not (missing := [name for name in names if name not in by_name]):
            profile = [by_name[name] for name in names]
        elif not isinstance(profile, pd.Series) or len(missing) < len(names):
            raise bad_argument("profile", f"lacks scenario {listing(missing)}", "Give a share for each scenario")
    values = numbers(np.atleast_1d(profile)) if np.ndim(profile) < 2 else np.zeros(0)
    if len(values) != len(scenarios):
        raise bad_argument("profile", f"must have {len(scenarios):,} values", "Give one for each scenario")
    if not ((values >= 0) & (values <= 1 + 1e-9)).all() or not values.any():
        raise bad_argument("profile", "must be shares from 0 to 1, and not all 0", "Divide it by the unit's size")
    return values


def bus_positions(net: pp.pandapowerNet, buses: Any, argument: str = "buses") -> Ints:
    """Each once, in the order given. None stands for all in service."""
    if buses is None:
        return np.flatnonzero(numbers(net.bus.in_service) == 1)
    wanted = list(dict.fromkeys(buses if isinstance(buses, Iterable) and not isinstance(buses, str) else [buses]))
    positions = net.bus.index.get_indexer(wanted)
    if not wanted or (positions < 0).any():
        problem = f"{listing(bus for bus, at in zip(wanted, positions, strict=True) if at < 0)}: no such bus"
        raise bad_argument(argument, problem if wanted else "is empty", "Use indices of net.bus")
    return positions


def group_shares(net: pp.pandapowerNet, shares: Any) -> tuple[Ints, Floats]:
    """The buses, and shares that add up to 1."""
    given = pd.Series(shares) if hasattr(shares, "items") else pd.Series(dtype=float)
    values = numbers(given)
    if not (np.isfinite(values) & (values >= 0)).all() or not values.any():
        raise bad_argument("shares", "must give buses numbers of at least 0, not all 0", "Write it as {4: 1, 7: 2.5}")
    summed = pd.Series(values, given.index).groupby(level=0, sort=False).sum()
    return bus_positions(net, summed.index, "shares"), summed.to_numpy() / summed.sum()
