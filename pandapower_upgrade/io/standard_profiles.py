"""Loads without a meter, on the standard profiles of the BDEW, as demandlib has them."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from datetime import datetime

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Floats
from pandapower_upgrade.errors import bad_argument, listing
from pandapower_upgrade.io.customers import KINDS, q_per_p
from pandapower_upgrade.io.simultaneity import feed_in_mw
from pandapower_upgrade.io.storing import Profiles
from pandapower_upgrade.tables.notes import Suspect
from pandapower_upgrade.wording import counted

NEEDS = ("annual_kwh",)
CALENDAR_YEAR = 2025  # unless another is planned for; it only places the weekdays
_QUARTER = pd.Timedelta("15min")


def _quarter_hours(year: int) -> pd.DatetimeIndex:
    return pd.date_range(f"{year}-01-01", f"{year}-12-31 23:45", freq=_QUARTER)


def _shapes(names: Sequence[str], year: int) -> Floats:
    """Quarter hours × profiles, in MW for 1 kWh a year."""
    try:
        from demandlib import bdew
    except ImportError:
        raise bad_argument(
            "customers", "standard profiles need demandlib", "Install pandapower-upgrade[bdew]"
        ) from None
    with warnings.catch_warnings():  # demandlib turns all warnings into errors, and leaves them so
        old = bdew.ElecSlp(year).get_profiles() if any(not name.endswith("25") for name in names) else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        shapes = [
            getattr(bdew, name.upper())(_quarter_hours(year))
            if name.endswith("25")
            else old["h0_dyn" if name == "h0" else name]
            for name in names
        ]
    values = np.array(shapes, dtype=float).T
    return values / values.sum(axis=0) * 4 / 1000


def at_times(net: pandapowerNet, customers: pd.DataFrame, times: Sequence[datetime]) -> tuple[Profiles, list[str]]:
    """The profiles follow the clock, so a time zone is dropped."""
    energy = customers.assign(profile=[KINDS[name].profile for name in customers.type]).pivot_table(
        "annual_kwh", "profile", "element", "sum", fill_value=0.0
    )
    clock = pd.DatetimeIndex([time.replace(tzinfo=None) for time in times] if times[0].tzinfo else times)
    shapes = np.empty((len(clock), len(energy)))
    for year in clock.year.unique():
        own = clock.year == year
        shapes[own] = _shapes(list(energy.index), year)[(clock[own] - pd.Timestamp(year, 1, 1)) // _QUARTER]
    p_mw = pd.DataFrame(shapes @ energy.to_numpy(float), columns=energy.columns.astype(int).rename(None))
    note = (
        f"{counted(p_mw.shape[1], 'load')} on standard profiles: those are means over many customers, and hide the "
        'peaks of a few. For those, add pp.upgrade.create_scenarios_from_net(net, "simultaneity").'
    )
    return {("load", "p_mw"): p_mw, ("load", "q_mvar"): p_mw * q_per_p(net, p_mw.columns)}, [Suspect(note)]


def whole_year(net: pandapowerNet, customers: pd.DataFrame, year: int | None) -> tuple[Profiles, list[str]]:
    """Generators have no standard profile. They are off, except in one more case, at the weakest midday load."""
    times = _quarter_hours(year if year and 1900 <= year <= 2200 else CALENDAR_YEAR)
    profiles, notes = at_times(net, customers, times)
    labels, rows = times.astype(str).str[:16], np.arange(len(times))
    if len(rest := net.load.index[net.load.in_service.astype(bool)].difference(profiles["load", "p_mw"].columns)):
        notes.append(f"Without a yearly energy, and so at their power in the net: load {listing(rest)}.")
    if len(net.sgen):
        midday = np.flatnonzero((times.hour >= 10) & (times.hour < 15) & (times.month >= 4) & (times.month <= 9))
        weakest = midday[profiles["load", "p_mw"].to_numpy()[midday].sum(axis=1).argmin()]
        labels, rows = labels.append(pd.Index([f"{labels[weakest]} with feed-in"])), np.append(rows, weakest)
        notes.append(
            f"The sgens are off, except in the case {labels[-1]!r}: there PV is at 85 % and the rest at 100 %."
        )
    profiles = {key: frame.iloc[rows].set_axis(labels) for key, frame in profiles.items()}
    for column, feed_in in feed_in_mw(net).items() if len(net.sgen) else ():
        profiles["sgen", column] = pd.DataFrame(
            np.outer(np.arange(len(rows)) == len(times), feed_in), labels, net.sgen.index
        )
    return profiles, notes
