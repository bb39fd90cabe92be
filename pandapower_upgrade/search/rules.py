"""Which selections may be chosen, apart from what the grid can carry."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pandapower_upgrade.arrays import Bools, Floats
from pandapower_upgrade.search.master import Master


class Rules:
    """One option for each element, and the net's constraints. A subclass may ask for more."""

    patience = 6  # neighbours in a row that may fail before the local search rests

    def __init__(self, master: Master) -> None:
        self.choices, self.constraints = master.choices, master.constraints
        self.count = len(self.choices.options)

    def first(self) -> Bools:
        """The net as it is."""
        return np.zeros(self.count, dtype=bool)

    def admits(self, selected: Bools) -> bool:
        return self.choices.compatible(selected) and not len(self.constraints.broken(selected))

    def narrowed(self, usable: Bools) -> Bools | None:
        """The columns that remain once the consequences of losing the others are drawn. None if no selection does."""
        usable = self.choices.without(~usable)
        return usable if usable[self.choices.one] else None

    def split(self, usable: Bools, x: Floats) -> list[Bools]:
        """Children that cover the node, if there is a better way to branch than on one option."""
        return []

    def rounded(self, x: Floats, threshold: float) -> Bools:
        """A selection near a point of the relaxation. It need not be admissible."""
        return self.choices.rounded(np.pad(x, (0, len(self.choices) - self.count), constant_values=threshold))

    def neighbours(self, selected: Bools, x: Floats) -> Iterator[Bools]:
        """Those that the relaxation favours come first."""
        for option in np.argsort(-np.abs(x[: self.count] - selected), kind="stable").tolist():
            yield self.choices.toggled(selected, option)
