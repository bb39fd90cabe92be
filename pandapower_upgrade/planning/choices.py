"""The master's variables, all between 0 and 1.

First come the options. Then, for each site, one that stands for leaving it alone; then one that is always 1; then
one for each state of a piece that depends on several sites. So every state of every piece has a column of its own.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pandapower_upgrade.arrays import Bools, Floats, Ints
from pandapower_upgrade.grid.states import Site, States
from pandapower_upgrade.tables.options import Options


class Choices:
    def __init__(self, options: Options) -> None:
        self.options = options
        self.keep = {site: len(options) + number for number, site in enumerate(options.sites)}
        self.one = len(options) + len(self.keep)
        self.allowed = np.ones(self.one + 1, dtype=bool)  # False once a column is proved 0 in every plan of interest
        # Each link says that one column is the sum of some others.
        self._links: list[tuple[int, list[int]]] = [
            (self.one, [self.keep[site], *options.option_of_edit[edits].tolist()])
            for site, edits in options.sites.items()
        ]
        self._first_of: dict[tuple[Site, ...], int] = {}
        self._build_links()

    def __len__(self) -> int:
        return len(self.allowed)

    def columns(self, states: States) -> Ints:
        """The column of each state."""
        columns, option_of_edit = np.empty(len(states), dtype=np.int64), self.options.option_of_edit.tolist()
        for piece, sites in enumerate(states.sites):
            first, last = states.start[piece], states.start[piece + 1]
            if len(sites) > 1:
                columns[first:last] = self._combination(sites, states.edits[first:last]) + np.arange(last - first)
            elif sites:
                columns[first:last] = [self.keep[sites[0]], *(option_of_edit[e] for e in self.options.sites[sites[0]])]
            else:
                columns[first] = self.one
        self._build_links()
        return columns

    def _combination(self, sites: tuple[Site, ...], edits_by_state: list[tuple[int, ...]]) -> int:
        if sites not in self._first_of:
            self._first_of[sites] = first = len(self)
            self.allowed = np.append(self.allowed, np.ones(len(edits_by_state), dtype=bool))
            for site in sites:
                members: dict[int, list[int]] = {}
                for column, edits in enumerate(edits_by_state, start=first):
                    edit = next((edit for edit in edits if edit in self.options.sites[site]), None)
                    total = self.keep[site] if edit is None else self.options.edits[edit].option
                    members.setdefault(total, []).append(column)
                self._links += members.items()
        return self._first_of[sites]

    def _build_links(self) -> None:
        self._totals = np.array([total for total, _ in self._links], dtype=np.int64)
        rows = np.repeat(np.arange(len(self._links)), [len(terms) for _, terms in self._links])
        terms = np.array([term for _, terms in self._links for term in terms], dtype=np.int64)
        shape = len(self._links), len(self)
        self._terms = sparse.csr_matrix((np.ones(len(terms)), (rows, terms)), shape=shape)
        totals = sparse.csr_matrix((np.ones(shape[0]), (np.arange(shape[0]), self._totals)), shape=shape)
        self.links = self._terms - totals  # links @ x = 0

    def forbid(self, columns: Ints | Bools) -> None:
        """Strike out columns, and those that depend on them."""
        self.allowed[columns] = False
        count = -1
        while count != (count := int(self.allowed.sum())):
            self.allowed[self._totals[self._terms @ self.allowed == 0]] = False
            self.allowed &= self._terms.T @ ~self.allowed[self._totals] == 0

    def neighbours(self, columns: Bools) -> Bools:
        """All columns of the sites that these columns belong to."""
        sites = self._terms[: len(self.keep)]
        return sites.T @ (sites @ columns) > 0

    @property
    def exhausted(self) -> bool:
        """Some site has no choice left."""
        return not self.allowed[self.one]

    def vector(self, selected: Bools) -> Floats:
        x = np.ones(len(self))
        x[: len(selected)] = selected
        sites = self._terms[: len(self.keep)]
        x[len(selected) : self.one] = 2 - sites @ x
        x[self._terms[len(self.keep) :].T @ (x[self._totals[len(self.keep) :]] == 0) > 0] = 0
        return x

    def compatible(self, selected: Bools) -> bool:
        """No site gets two edits."""
        return bool((self.vector(selected) >= 0).all())
