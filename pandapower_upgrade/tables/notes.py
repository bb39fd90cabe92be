"""The notes below an answer. Each is a sentence, and its type says how early it stands."""

from __future__ import annotations

from collections.abc import Iterable


class Unused(str):
    """Data on the net that the answer does not rest on, and how to have it used."""


class Suspect(str):
    """An input that is valid, but probably not what was meant, and the remedy."""


class DefaultLimits(str):
    """The limits that stand in for missing ones."""


_RANK: dict[type, int] = {Unused: 0, Suspect: 1, str: 2, DefaultLimits: 3}


def ordered(notes: Iterable[str]) -> list[str]:
    """As plain text, each once, and first those that are most likely to change the answer."""
    return [str(note) for note in sorted(dict.fromkeys(notes), key=lambda note: _RANK[type(note)])]
