"""A roadmap as one selection. It has a column for each stage and option, which says that the option is in place then.

The copies of each stage edit sites of their own, so a scenario sees only its stage's, and the proofs need not know of
years. What ties the stages together is linear. A column costs the interest until the next stage, so the columns from a
measure's year to the last add up to its present value. Where a later measure may take its place, one more column says
that this happens, and costs what is left of the price.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from pandapower_upgrade.arrays import Bools, Floats, Ints
from pandapower_upgrade.tables.constraints import Constraints
from pandapower_upgrade.tables.edits import Edit
from pandapower_upgrade.tables.inputs import Timing
from pandapower_upgrade.tables.options import Options

Site = tuple[str, int]
Rows = tuple[list[str], sparse.spmatrix, Floats]  # labels, matrix and upper limits
_SOME = {"chosen": True}  # an edit without values would claim no site
STAYS = "the rule that a measure stays in place"


def site_at(site: Site, stage: int) -> Site:
    return f"{site[0]} at stage {stage}", site[1]


class Schedule:
    def __init__(self, offered: Options, rules: Constraints, timing: Timing) -> None:
        self.offered, self.timing, self.stages, self._rules = offered, timing, timing.stages, rules
        self.parent, self.leads_to, self.count = self.stages.parent, self.stages.leads_to, len(offered)
        self.successors = _successors(offered) if timing.upgrade_again else sparse.csr_matrix((self.count,) * 2)
        self.may_retire = self.successors.getnnz(axis=1) > 0
        self._retiring, self._copies = np.flatnonzero(self.may_retire), len(self.stages) * self.count
        self.size = self._copies + (len(self.stages) - 1) * len(self._retiring)
        self.too_early = timing.earliest_year > self.stages.years[:, None]  # stages × options

    # Reading a selection

    def in_place(self, selected: np.ndarray) -> np.ndarray:
        """stages × options, as a view."""
        return selected[: self._copies].reshape(len(self.stages), self.count)

    def built(self, selected: Bools) -> np.ndarray:
        """stages × options: what is paid for at each stage."""
        there = self.in_place(selected)
        return np.vstack([there[:1], there[1:] & ~there[self.parent[1:]]])

    def selection(self, there: np.ndarray) -> Bools:
        """From what is in place at each stage."""
        retired = there[self.parent[1:]] & ~there[1:]
        return np.append(there, retired[:, self._retiring])

    def following(self, built: np.ndarray) -> Bools:
        """From what is built at each stage. A measure takes the place of those that it may follow."""
        there = built.copy()
        for stage, parent in list(enumerate(self.parent.tolist()))[1:]:
            there[stage] |= there[parent] & ~(self.successors @ built[stage] > 0)
        return self.selection(there)

    def at_once(self, chosen: Bools) -> Bools:
        """The selection that builds each of these options as early as it may."""
        return self.selection(chosen & ~self.too_early)

    # The columns and their rows

    @cached_property
    def columns(self) -> Options:
        offered, weights, stages = self.offered, self.stages.weights(self.timing.interest), range(len(self.stages))
        until_next = (weights - np.bincount(self.parent[1:], weights[1:], len(weights))).clip(0)
        cost = np.append(np.outer(until_next, offered.cost), np.outer(weights[1:], offered.cost[self._retiring]))
        # A renewal changes nothing, and so goes with any measure on its element.
        sites = [(e.et, e.row) if e.values else ("renewal", e.option) for e in offered.edits]
        edits = [
            Edit(stage * self.count + edit.option, *site_at(site, stage), edit.changes, edit.values or _SOME)
            for stage in stages
            for edit, site in zip(offered.edits, sites, strict=True)
        ]
        edits += [Edit(column, "retirement", column, _SOME, _SOME) for column in range(self._copies, self.size)]
        return Options(pd.RangeIndex(self.size), [None] * self.size, cost, edits)

    @cached_property
    def constraints(self) -> Constraints:
        return _stacked([*self._of_user(), *self._ties(), *self._earliest()])

    @cached_property
    def ties(self) -> sparse.csr_matrix:
        """The rows that join the columns of one element."""
        return _stacked([_rows(STAYS, sparse.csr_matrix((0, self.size)), 0), *self._ties()]).matrix

    @cached_property
    def implies(self) -> sparse.csr_matrix:
        """columns × columns: those that a roadmap with the first must have, itself among them."""
        later = sparse.kron(1.0 * self.leads_to - np.eye(len(self.stages)), sparse.diags(1.0 * ~self.may_retire), "csr")
        later.eliminate_zeros()
        later.resize(self.size, self.size)
        return sparse.csr_matrix(later + sparse.eye(self.size))

    def _there(self, stage: int) -> sparse.csr_matrix:
        """options × columns, as are the next two."""
        return sparse.eye(self.count, self.size, stage * self.count, format="csr")

    def _retired(self, stage: int) -> sparse.csr_matrix:
        rows: Ints = self._retiring
        columns = self._copies + (stage - 1) * len(rows) + np.arange(len(rows))
        return sparse.csr_matrix((np.ones(len(rows)), (rows, columns)), (self.count, self.size))

    def _built(self, stage: int) -> sparse.csr_matrix:
        there = self._there(stage)
        return there - self._there(self.parent[stage]) + self._retired(stage) if stage else there

    def _ties(self) -> Iterator[Rows]:
        some = self._retiring
        for stage in range(1, len(self.stages)):
            yield _rows(STAYS, -self._built(stage), 0)
            retired, there = self._retired(stage)[some], self._there(stage)
            yield _rows(STAYS, retired - self.successors[some] @ there, 0)
            yield _rows(STAYS, retired - self._there(self.parent[stage])[some], 0)
            yield _rows(STAYS, retired + there[some], 1)
        years = self.stages.years
        for option, year, label, instead in self.timing.renewals:
            if year <= years.max():
                for stage in np.flatnonzero(years == max(years[years <= year], default=years[0])).tolist():
                    columns = stage * self.count + np.array([option, *instead])
                    row = sparse.csr_matrix((-np.ones(len(columns)), columns, [0, len(columns)]), (1, self.size))
                    yield _rows(f"the deadline of {year} for renewing {label}", row, -1)

    def _earliest(self) -> Iterator[Rows]:
        stage, option = np.nonzero(self.too_early)
        labels = [f"the earliest year of option {index}" for index in self.offered.index[option]]
        yield labels, sparse.eye(self.size, format="csr")[stage * self.count + option], np.zeros(len(labels))

    def _of_user(self) -> Iterator[Rows]:
        """A constraint with a year is on what is built in it, and any other on all that is built so far.

        That holds in every year, unless it demands that something is built: for that there is time until the last.
        """
        (labels, matrix, upper), year = self._rules, self.timing.constraint_year
        if not labels:
            return
        undated, demands = np.isnan(year), upper < 0
        only_limits = (matrix < 0).getnnz(axis=1) == 0  # so the last year is the worst
        for stage, is_last in enumerate(self.stages.is_last.tolist()):
            so_far = sum(self._built(before) for before in np.flatnonzero(self.leads_to[:, stage]).tolist())
            for rows, built in (
                (year == self.stages[stage].year, self._built(stage)),
                (undated & (is_last | ~(demands | only_limits)), so_far),
            ):
                yield [labels[row] for row in np.flatnonzero(rows)], matrix[rows] @ built, upper[rows]


def _rows(label: str, matrix: sparse.spmatrix, upper: float) -> Rows:
    return [label] * matrix.shape[0], matrix, np.full(matrix.shape[0], float(upper))


def _stacked(parts: list[Rows]) -> Constraints:
    matrix = sparse.vstack([matrix for _, matrix, _ in parts], format="csr")
    matrix.eliminate_zeros()
    return Constraints([label for part in parts for label in part[0]], matrix, np.concatenate([p[2] for p in parts]))


def _successors(options: Options) -> sparse.csr_matrix:
    """options × options: whether the second may take the place of the first.

    It must set every cell that the first has set. Then nothing of the first is left, or silently undone.
    """
    edits_of: list[dict[Site, Edit]] = [{} for _ in range(len(options))]
    for edit in options.edits:
        edits_of[edit.option][edit.et, edit.row] = edit
    pairs = [
        (first, second)
        for first, own in enumerate(edits_of)
        if own and all(edit.values for edit in own.values())
        for second in options.option_of_edit[options.sites[next(iter(own))]].tolist()
        if second != first
        and all(
            site in edits_of[second] and e.changes.keys() <= edits_of[second][site].values.keys()
            for site, e in own.items()
        )
    ]
    first, second = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
    return sparse.csr_matrix((np.ones(len(pairs)), (first, second)), (len(options),) * 2)
