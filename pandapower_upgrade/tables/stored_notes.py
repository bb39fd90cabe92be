"""What a reader filled in, left out or doubted. It stays on the net, so that every answer can repeat it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Ints
from pandapower_upgrade.tables import schema
from pandapower_upgrade.tables.notes import Suspect, Unused

_KINDS: dict[str, type[str]] = {"unused": Unused, "suspect": Suspect, "assumed": str}


def store_notes(net: pandapowerNet, about: str, rows: Ints, notes: Sequence[str]) -> None:
    """The notes concern these rows of the table `about`, which were created together."""
    if notes and len(rows):
        first, last = ("k" + str(key).removeprefix("k") for key in net[about].key.loc[[rows[0], rows[-1]]])
        kinds = [next(name for name, kind in _KINDS.items() if isinstance(note, kind)) for note in notes]
        columns = {"text": list(map(str, notes)), "kind": kinds, "about": about, "first_key": first, "last_key": last}
        schema.append(net, "upgrade_note", columns)


def read_notes(net: pandapowerNet) -> list[str]:
    """Those whose scenarios or options are still there."""
    return [
        _KINDS.get(note.kind, str)(note.text)
        for note in schema.table(net, "upgrade_note").itertuples()
        if _alive(net, note.about, str(note.first_key), str(note.last_key))
    ]


def _alive(net: pandapowerNet, about: str, first: str, last: str) -> bool:
    if about == "upgrade_option":  # keys that are made together differ only in their ends
        return bool(schema.table(net, about).key.astype(str).str.startswith(first[:11]).any())
    keys, (low, high) = schema.numbers(schema.table(net, "upgrade_scenario").key), schema.numbers([first[1:], last[1:]])
    return bool(np.any((keys >= low) & (keys <= high)))
