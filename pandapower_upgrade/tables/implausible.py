"""Notes on scenarios and options that are valid, but look like a slip in a sign, a unit or a type."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from pandapower import pandapowerNet

from pandapower_upgrade.errors import listing
from pandapower_upgrade.tables import cables
from pandapower_upgrade.tables.notes import Suspect
from pandapower_upgrade.tables.options import Options
from pandapower_upgrade.tables.scenarios import Scenarios
from pandapower_upgrade.tables.schema import column, numbers

_SAMPLED = 500  # scenarios. A slip shows in any of them, and a year need not be read for each call
_LARGEST_MW = ((1.0, 5.0), (60.0, 500.0))  # up to a voltage in kV: more than any one connection takes
_ABOVE_RATING = 3


def notes_on(net: pandapowerNet, options: Options, scenarios: Scenarios) -> list[str]:
    return [Suspect(note) for note in (*_powers(net, scenarios), *_cables(net, options))]


def _powers(net: pandapowerNet, scenarios: Scenarios) -> Iterator[str]:
    for et in ("load", "sgen", "gen"):
        if (profile := scenarios.profiles.get((et, "p_mw"))) is None:
            continue
        frame = net[et].iloc[profile.rows]
        sample = profile.values[:, :: len(scenarios) // _SAMPLED * 2 + 1]  # odd, so that it meets every hour
        low, high = np.fmin.reduce(sample, axis=1), np.fmax.reduce(sample, axis=1)
        meant = (numbers(frame.p_mw) < 0) | (column(frame, "min_p_mw") < 0) | (numbers(frame.in_service) != 1)
        if len(rows := frame.index[(low < 0) & (high <= -0.1 * low * (et != "load")) & ~meant]):
            counts_as, right = ("generation", "consumption") if et == "load" else ("consumption", "output")
            yield (
                f"The p_mw of {et} {listing(rows)} is negative in the scenarios, and so counts as {counts_as}. "
                f"If it is their {right} with a minus sign, turn the sign: for a file, with a factor of -1 in meters=."
            )
        kv, peak = numbers(net.bus.vn_kv.reindex(frame.bus)), np.fmax(high, -low) * np.abs(numbers(frame.scaling))
        largest = np.select([kv <= top for top, _ in _LARGEST_MW], [mw for _, mw in _LARGEST_MW], np.inf)
        # MATPOWER's cases have no true voltages, so the power in the net has a say too.
        large = (peak > largest) | ((et != "load") & (peak > _ABOVE_RATING * column(frame, "sn_mva")))
        if (large := large & (peak > 10 * np.abs(numbers(frame.p_mw)))).any():
            yield (
                f"The p_mw of {et} {listing(frame.index[large])} reaches {peak[large].max():,.4g} MW in the scenarios, "
                "far above its rating or what its voltage level carries. Check the unit: kW may have been given as MW."
            )


def _cables(net: pandapowerNet, options: Options) -> Iterator[str]:
    rows = defaultdict(list)
    for edit in options.edits:
        if edit.et == "line" and edit.new is None and isinstance(edit.changes.get("std_type"), str):
            rows[edit.changes["std_type"]].append(edit.row)
    kv = numbers(net.bus.vn_kv.reindex(net.line.from_bus)) if rows else np.zeros(0)
    for name, own in rows.items():
        if (voltages := cables.range_kv(net, name)) and len(
            lines := net.line.index[own][kv[own] > voltages[1]].unique()
        ):
            yield (
                f"{name!r} is made for up to {voltages[1]:g} kV, but is on offer for line {listing(lines)}, whose "
                "voltage is higher. Drop those options, or correct the type's voltage_rating."
            )
