"""References to elements that survive pandapower's reindex, drop and merge tools.

Those tools leave numbers in foreign tables as they were, so a stored index may come to mean another element. A
random key in the element's own row travels with it instead.
"""

from __future__ import annotations

import secrets
from collections.abc import Sequence

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Ints

KEY = "upgrade_key"
ALL = "all"  # in place of a key: every row of the table
MISSING, AMBIGUOUS = -1, -2


def new_keys(count: int) -> list[str]:
    # The letter keeps spreadsheets from reading a key as a number.
    stem = secrets.token_hex(5)
    return [f"k{stem}{number:x}" for number in range(count)]


def keys_for(net: pandapowerNet, et: str, positions: Ints) -> list[str]:
    """The keys of the rows at these positions. Rows that have none get one."""
    keys = net[et][KEY].to_numpy(object, copy=True) if KEY in net[et] else np.full(len(net[et]), None)
    bare = [position for position in np.unique(positions) if not str(keys[position]).startswith("k")]
    keys[bare] = new_keys(len(bare))
    net[et][KEY] = keys
    return list(keys[positions])


def find(wanted: Sequence, keys: Sequence) -> Ints:
    """The position of each wanted key among `keys`, or `MISSING` or `AMBIGUOUS`."""
    position_of: dict = {}
    for position, key in enumerate(keys):
        position_of[key] = AMBIGUOUS if key in position_of else position
    return np.array([position_of.get(key, MISSING) for key in wanted], dtype=np.int64)


def find_elements(net: pandapowerNet, et: str, wanted: Sequence) -> Ints:
    frame = net.get(et)
    return find(wanted, frame[KEY].tolist() if isinstance(frame, pd.DataFrame) and KEY in frame else [])


def lost(et: str, code: int) -> str:
    """Why a key leads to no single row."""
    if code == MISSING:
        return f"is no longer in net.{et}"
    return f"shares its {KEY} with another row of net.{et}, as after copying a row or merging a net with its copy"
