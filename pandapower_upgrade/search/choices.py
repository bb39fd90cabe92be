"""The master's variables, all between 0 and 1.

First come the options. Then, for each site, one that stands for leaving it alone; then one that is always 1; then
one for each state of a piece that depends on several sites. So every state of every piece has a column of its own.
Among those come the columns of recourse: what the operator does in one case, which no selection decides.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from pandapower_upgrade.arrays import Bools, Floats, Ints, owners
from pandapower_upgrade.search.rows import Pieces
from pandapower_upgrade.tables.options import Options


class PieceStates(Pieces, Protocol):
    """The sites of each piece, and the edits of each state."""

    @property
    def sites(self) -> Sequence[tuple[Any, ...]]: ...
    @property
    def edits(self) -> list[tuple[int, ...]]: ...
    @property
    def stage(self) -> int | None: ...


class Choices:
    def __init__(self, options: Options) -> None:
        self.options = options
        self.keep = {site: len(options) + number for number, site in enumerate(options.sites)}
        self.one = len(options) + len(self.keep)
        self.allowed = np.ones(self.one + 1, dtype=bool)  # False once a column is proved 0 in every plan of interest
        self.is_recourse = np.zeros(self.one + 1, dtype=bool)
        # Each link says that one column is the sum of some others.
        self._links: list[tuple[int, list[int]]] = [
            (self.one, [self.keep[site], *options.option_of_edit[edits].tolist()])
            for site, edits in options.sites.items()
        ]
        self._site_of_edit = np.zeros(len(options.edits), dtype=np.int64)
        for number, edits in enumerate(options.sites.values()):
            self._site_of_edit[edits] = number
        # Only a roadmap has more: the options that each needs at later stages, and the rows that join an element's.
        self.implies, self.ties = sparse.eye(len(options), format="csr"), sparse.csr_matrix((0, len(options)))
        self._first_of: dict[tuple[Any, ...], int] = {}
        self._totals = np.zeros(0, dtype=np.int64)
        self._build_links()

    def __len__(self) -> int:
        return len(self.allowed)

    def columns(self, states: PieceStates) -> Ints:
        """The column of each state."""
        columns, option_of_edit = np.empty(len(states.edits), dtype=np.int64), self.options.option_of_edit.tolist()
        for piece, sites in enumerate(states.sites):
            first, last = states.start[piece], states.start[piece + 1]
            if len(sites) > 1:
                columns[first:last] = self._combination(sites, states.edits[first:last]) + np.arange(last - first)
            elif sites:
                columns[first:last] = [self.keep[sites[0]], *(option_of_edit[e] for e in self.options.sites[sites[0]])]
            else:
                columns[first] = self.one
        if len(self._totals) < len(self._links):
            self._build_links()
        return columns

    def add_recourse(self, totals: Ints, counts: Ints) -> Ints:
        """For each of these columns so many new ones, of which the operator picks one if that column is 1."""
        new = self._grow(int(counts.sum()), is_recourse=True)
        if len(new):
            self._links += zip(
                totals.tolist(), map(np.ndarray.tolist, np.split(new, counts.cumsum()[:-1])), strict=True
            )
            self._build_links()
        return new

    def _grow(self, count: int, is_recourse: bool) -> Ints:
        self.allowed = np.append(self.allowed, np.ones(count, dtype=bool))
        self.is_recourse = np.append(self.is_recourse, np.full(count, is_recourse))
        return np.arange(len(self) - count, len(self))

    def _combination(self, sites: tuple[Any, ...], edits_by_state: list[tuple[int, ...]]) -> int:
        if (key := (sites, *edits_by_state)) not in self._first_of:
            self._first_of[key] = first = int(self._grow(len(edits_by_state), is_recourse=False)[0])
            for site in sites:
                members: dict[int, list[int]] = {}
                for column, edits in enumerate(edits_by_state, start=first):
                    edit = next((edit for edit in edits if edit in self.options.sites[site]), None)
                    total = self.keep[site] if edit is None else self.options.edits[edit].option
                    members.setdefault(total, []).append(column)
                self._links += members.items()
        return self._first_of[key]

    def _build_links(self) -> None:
        self._totals = np.array([total for total, _ in self._links], dtype=np.int64)
        rows = np.repeat(np.arange(len(self._links)), [len(terms) for _, terms in self._links])
        terms = np.array([term for _, terms in self._links for term in terms], dtype=np.int64)
        shape = len(self._links), len(self)
        self._terms = sparse.csr_matrix((np.ones(len(terms)), (rows, terms)), shape=shape)
        totals = sparse.csr_matrix((np.ones(shape[0]), (np.arange(shape[0]), self._totals)), shape=shape)
        self.by_site = self._terms[: len(self.keep)]  # in a plan, exactly one column of each row is 1
        self._combined = self._terms[len(self.keep) :]
        self._parts_of, self._combined_of = self._terms.T.tocsr(), self._combined.T.tocsr()
        self.links = self._terms - totals  # links @ x = 0

    def forbid(self, columns: Ints | Bools) -> None:
        self.allowed[:] = self.without(columns)

    def without(self, columns: Any) -> Bools:
        """The allowed columns less these, and less those that depend on them."""
        usable, count = self.allowed.copy(), -1
        usable[np.asarray(columns, dtype=None if len(columns) else np.int64)] = False
        while count != (count := int(usable.sum())):
            usable[self._totals[self._terms @ usable == 0]] = False
            usable &= self._parts_of @ ~usable[self._totals] == 0
        return usable

    def from_keep(self, rows: sparse.csr_matrix, usable: Bools) -> sparse.csr_matrix:
        """The same rows, with each option counted against leaving its site alone.

        The simplex method then starts from the grid as it is, and need not pivot once for each site.
        """
        keep = np.arange(len(self.options), self.one)
        shifted = sparse.csr_matrix(rows - rows[:, keep] @ sparse.diags(1.0 * usable[keep]) @ self.links[: len(keep)])
        shifted.eliminate_zeros()
        return shifted

    def rounded(self, x: Floats) -> Bools:
        """The options that weigh most on each site that they edit."""
        sites, lost = self.by_site, np.zeros(len(self), dtype=bool)
        if sites.nnz:
            weight = x[sites.indices] + 1e-9 * sites.indices / len(self) - ~self.allowed[sites.indices]
            lost[sites.indices[weight < np.maximum.reduceat(weight, sites.indptr[:-1])[owners(sites.indptr)]]] = True
        return ~lost[: len(self.options)]

    def shares(self, price: Floats, columns: Ints) -> Floats:
        """A price for each of these states, so that those of a plan add up to no more than its columns' prices do."""
        combined, totals, uses = (
            self._combined,
            self._totals[len(self.keep) :],
            np.bincount(columns, minlength=len(self)),
        )
        price = price / (uses + np.bincount(totals, combined @ uses / np.diff(combined.indptr), len(self))).clip(1)
        return (price + self._combined_of @ price[totals])[columns]

    def with_sequels(self, price: Floats) -> Floats:
        """For each column, its price and that of all that it implies."""
        return np.append(self.implies @ price[: len(self.options)], price[len(self.options) :])

    def combinations(self, columns: Bools) -> Bools:
        """These columns, and the combinations that they are part of."""
        return columns | (self._combined_of @ columns[self._totals[len(self.keep) :]] > 0)

    def sources(self, columns: Bools) -> Bools:
        """These columns, and those that they are combinations of."""
        found = columns.copy()
        found[self._totals[len(self.keep) :][self._combined @ columns > 0]] = True
        return found

    def contested(self, usable: Bools) -> Bools:
        """The options that edit only sites with a choice left."""
        sites = self.by_site
        return (sites.T @ (sites @ usable < 2) == 0)[: len(self.options)]

    def centre(self) -> Floats:
        """A point well inside the master's polytope."""
        sites, count, x = self.by_site, len(self.options), np.ones(len(self))
        x[:count] = 1 / (sites.multiply(sites.sum(axis=1)).max(axis=0).toarray().ravel()[:count] if count else 1)
        x[count : self.one] = 2 - sites @ x
        x[self.one + 1 :] = np.exp(self._combined_of @ np.log(x[self._totals[len(self.keep) :]]))[self.one + 1 :]
        return x

    def neighbours(self, columns: Bools) -> Bools:
        """All columns of the sites that these columns belong to."""
        sites = self.by_site
        return sites.T @ (sites @ columns) > 0

    def rivals(self, selected: Bools) -> Ints:
        """For each option, a selected one that edits the same row, which may be itself; or -1."""
        option_of_edit, rival = self.options.option_of_edit, np.full(len(selected), -1)
        holder = np.full(len(self.keep), -1)
        holder[self._site_of_edit[selected[option_of_edit]]] = option_of_edit[selected[option_of_edit]]
        np.maximum.at(rival, option_of_edit, holder[self._site_of_edit])
        return rival

    def toggled(self, selected: Bools, option: int) -> Bools:
        """The selection without this option if it has it; else with it, and without those that edit the same rows."""
        changed = selected.copy()
        option_of_edit = self.options.option_of_edit
        changed[option_of_edit[np.isin(self._site_of_edit, self._site_of_edit[option_of_edit == option])]] &= selected[
            option
        ]
        changed[option] = not selected[option]
        return changed

    @property
    def exhausted(self) -> bool:
        """Some site has no choice left."""
        return not self.allowed[self.one]

    def vector(self, selected: Bools) -> Floats:
        """All recourse that the selection leaves open is 1."""
        x = np.ones(len(self))
        x[: len(selected)] = selected
        sites = self.by_site
        x[len(selected) : self.one] = 2 - sites @ x
        for _ in range(1 + self.is_recourse.any()):  # it may depend on a combination
            x[self._combined_of @ (x[self._totals[len(self.keep) :]] == 0) > 0] = 0
        return x

    def compatible(self, selected: Bools) -> bool:
        """No site gets two edits."""
        return bool((self.vector(selected) >= 0).all())
