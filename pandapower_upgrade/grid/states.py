"""The states that options give a piece of the grid."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from itertools import product
from math import prod

import numpy as np

from pandapower_upgrade.arrays import Bools, Ints, owners, starts
from pandapower_upgrade.errors import Finding, UnsupportedError
from pandapower_upgrade.tables.options import Options

Site = tuple[str, int]  # a table and a position in it
MAX_STATES = 20_000


class States:
    """Pieces, each of which depends on a few sites and has a state for every combination of their edits.

    States are numbered through, piece by piece. A piece's first state is the one with no edit.
    A roadmap's selection has all options once for each stage, and `stage` says which of those count here.
    """

    def __init__(self, options: Options, pieces: Sequence[Sequence[Site]], stage: int | None = None) -> None:
        self.stage, self._options = stage, len(options)
        self.sites = [tuple(dict.fromkeys(site for site in piece if site in options.sites)) for piece in pieces]
        self.edits: list[tuple[int, ...]] = []  # of each state
        counts, pieces_of, edits_of, strides = (list[int]() for _ in range(4))
        for piece, sites in enumerate(self.sites):
            offered = [options.sites[site] for site in sites]
            counts.append(stride := prod(len(edits) + 1 for edits in offered))
            if stride > MAX_STATES:
                problem = f"their options combine in {stride:,} ways on one connection"
                rows = tuple(f"{et} at position {row}" for et, row in sites)
                raise UnsupportedError([Finding("net.upgrade_option", rows, None, problem, "Offer fewer options")])
            for edits in offered:
                stride //= len(edits) + 1
                pieces_of += [piece] * len(edits)
                edits_of += edits
                strides += range(stride, stride * len(edits) + 1, stride)
            choices = ([(), *((edit,) for edit in edits)] for edits in offered)
            self.edits += [sum(combination, ()) for combination in product(*choices)]
        self.start = starts(counts)
        self.piece = owners(self.start)
        self._piece, self._stride = np.array(pieces_of, dtype=np.int64), np.array(strides, dtype=np.float64)
        self._option = options.option_of_edit[np.array(edits_of, dtype=np.int64)] + (stage or 0) * len(options)
        sizes = [len(options.sites[site]) for sites in self.sites for site in sites]
        self._site = np.repeat(np.arange(len(sizes)), sizes)

    def __len__(self) -> int:
        return len(self.edits)

    def at(self, stage: int | None) -> States:
        """The same states at another stage."""
        if stage == self.stage:
            return self
        other = copy.copy(self)
        other.stage, other._option = stage, self._option + ((stage or 0) - (self.stage or 0)) * self._options
        return other

    def chosen(self, selected: Bools) -> Ints:
        """The state of each piece when the selected options are built."""
        assert self.stage is not None or len(selected) <= self._options or not len(self._option), "it needs its stage"
        offsets = np.bincount(self._piece, self._stride * selected[self._option], len(self.sites))
        return self.start[:-1] + offsets.astype(np.int64)

    def switches(self, selected: Bools) -> Ints:
        """Three rows, with a column for each edit of a piece: its option, and the state without and with it.

        The piece's other sites stay as the selection has them.
        """
        taken = np.bincount(self._site, self._stride * selected[self._option])[self._site]
        without = self.chosen(selected)[self._piece] - taken
        return np.array([self._option, without, without + self._stride], dtype=np.int64)

    def state_with(self, piece: int, edits: Sequence[int], options: Options) -> int:
        """The state of one piece under these edits, which may also touch other pieces."""
        own = {edit for edit in edits if (options.edits[edit].et, options.edits[edit].row) in self.sites[piece]}
        return next(state for state in range(self.start[piece], self.start[piece + 1]) if own == {*self.edits[state]})
