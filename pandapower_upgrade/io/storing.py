"""Profiles of true powers become scenarios, with the notes on how they were made."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Floats, Ints
from pandapower_upgrade.io.meters import METERED
from pandapower_upgrade.io.source import IN_ANSWER, NOTES
from pandapower_upgrade.tables.scenarios import create_scenarios
from pandapower_upgrade.tables.stored_notes import store_notes
from pandapower_upgrade.wording import counted

Profiles = dict[tuple[str, str], pd.DataFrame]


def keep_notes(net: pandapowerNet, about: str, rows: Ints, notes: Iterable[str]) -> None:
    for note in (notes := list(dict.fromkeys(notes))):
        NOTES.warning("%s", note, extra={IN_ANSWER: True})
    store_notes(net, about, rows, notes)


def store_scenarios(
    net: pandapowerNet, profiles: Profiles, notes: Iterable[str], weights: Floats | None = None, **when: Any
) -> Ints:
    rows = create_scenarios(net, profiles, weights, **when)
    keep_notes(net, "upgrade_scenario", rows, notes)
    return rows


def given(profiles: Mapping[tuple[str, str], pd.DataFrame], et: str, column: str) -> pd.Index:
    return profiles[et, column].columns if (et, column) in profiles else pd.Index([], dtype=int)


def add(profiles: Profiles, et: str, column: str, frame: pd.DataFrame) -> None:
    profiles[et, column] = pd.concat([profiles[et, column], frame], axis=1) if (et, column) in profiles else frame


def take_powers_as_they_stand(net: pandapowerNet, profiles: Profiles) -> None:
    """pandapower multiplies powers by `scaling`, which would falsify a meter's reading: some nets have it at 0."""
    labels = next(iter(profiles.values())).index

    def hold(et: str, column: str, values: pd.Series) -> None:
        add(profiles, et, column, pd.DataFrame(np.tile(values.to_numpy(float), (len(labels), 1)), labels, values.index))

    for et in METERED:
        frame, powers = net[et], ("p_mw",) if et == "gen" else ("p_mw", "q_mvar")
        active, reactive = given(profiles, et, "p_mw"), given(profiles, et, "q_mvar")
        metered = active.union(reactive).difference(given(profiles, et, "scaling"))
        if et != "gen" and (count := int((frame.q_mvar[active.difference(reactive)] != 0).sum())):
            NOTES.warning(
                "Q stays as in the net for %s of net.%s with a profile for P only.", counted(count, "row"), et
            )
        if len(scaled := metered[frame.scaling[metered].to_numpy() != 1]):
            NOTES.warning(
                "The profiles count as they stand: the scaling of %d rows of net.%s is not applied.", len(scaled), et
            )
            for column in powers:
                rest = scaled.difference(given(profiles, et, column))
                if len(rest := rest[frame[column][rest].to_numpy() != 0]):
                    hold(et, column, frame[column][rest] * frame.scaling[rest])
            hold(et, "scaling", pd.Series(1.0, scaled))
