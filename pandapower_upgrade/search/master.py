"""The master problem: the cheapest choice of options that no cut excludes."""

from __future__ import annotations

import math
from collections.abc import Collection, Hashable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pandapower_upgrade.arrays import Bools, Floats, Ints, owners, starts
from pandapower_upgrade.decomposition.progress import Progress
from pandapower_upgrade.search.choices import Choices
from pandapower_upgrade.search.rows import CLEARLY, Block, Cut
from pandapower_upgrade.solvers import highs
from pandapower_upgrade.tables.constraints import Constraints


class Relaxed(NamedTuple):
    x: Floats
    bound: float
    extra_cost: Floats  # every plan costs at least `bound` plus this for each of its columns


class Linear(NamedTuple):
    """The optimum of a linear programme."""

    x: Floats
    duals: Floats
    bound: float
    reduced: Floats


def relax(programme: highs.Programme, linked: Bools, time_s: float, proves: bool = True) -> Linear | None:
    """None if HiGHS found no optimum, and no proof that there is none. A guess has no need of that proof."""
    none = Linear(programme.lower, np.zeros(0), np.inf, 0 * programme.cost)
    if (programme.lower > programme.upper).any():
        return none
    # The links imply x ≤ 1. Leaving that bound out keeps all reduced costs on one side.
    upper = np.where(linked & (programme.upper == 1), np.inf, programme.upper)
    if (solution := highs.solve_linear(programme._replace(upper=upper), time_s)) is None:
        return none if proves and highs.proves_infeasible(programme, time_s) else None
    side = np.where(solution.duals > 0, programme.row_lower, programme.row_upper)
    duals = np.where(np.isfinite(side), solution.duals, 0)
    return Linear(solution.x, duals, *highs.dual_bound(programme, duals))


class Master:
    def __init__(self, choices: Choices, constraints: Constraints, progress: Progress) -> None:
        self.choices, self.constraints, self.progress = choices, constraints, progress
        self.cuts: dict[Hashable, Cut] = {}
        self.blocks: dict[Hashable, Block] = {}
        self.exclusions: dict[bytes, Cut] = {}  # each cuts off one selection
        self.signals: dict[Hashable, tuple[float, float]] = {}  # their ranges
        self.caps: dict[Hashable, Cut] = {}  # say how large a signal is at most; they only narrow its range
        self.parts: Ints | None = None  # of each column, once the master is split
        self.is_hard = False  # its tree has outgrown a limit on nodes
        cost = choices.options.cost
        self.unit = float(np.median(cost[cost > 0])) if cost.any() else 1.0  # HiGHS's tolerances are absolute
        whole = (cost == np.round(cost)).all() and cost.max(initial=0) < 2**53
        self._grain = int(np.gcd.reduce(cost.astype(np.int64))) if whole and len(cost) else 0

    def exclude(self, selected: Bools, culprits: Sequence[Ints] = ()) -> None:
        """Cut off this one selection, or all that agree with it in one of these sets of columns."""
        for columns in culprits or [np.arange(len(selected))]:
            own = selected[columns]
            self.exclusions[columns[:1].tobytes() + own.tobytes()] = Cut(
                columns, np.where(own, 1.0, -1.0), own.sum() - 1.0
            )

    def excludes(self, x: Floats, by: float = CLEARLY) -> bool:
        """Whether the cuts rule out this point, whatever the signals are."""
        level = {signal: low for signal, (low, _) in self.signals.items()}
        for cut in self.cuts.values():
            if cut.weight < 0:
                level[cut.signal] = max(level[cut.signal], cut.excess(x) / -cut.weight)
        if any(level[signal] > high + by for signal, (_, high) in self.signals.items()):
            return True
        cuts = reversed(self.cuts.values())
        return any(cut.excess(x) + cut.weight * level.get(cut.signal, 0) > by for cut in cuts if cut.weight >= 0)

    def strengthened(self, coefficients: Floats, upper: float) -> Cut:
        """The same cut for plans, but tighter between them: no column relieves it by more than it can be broken."""
        choices = self.choices
        sites, values = choices.by_site, coefficients.copy()
        upper, values[choices.one] = upper - values[choices.one], 0
        alone = (np.bincount(sites.indices, minlength=len(values)) == 1)[sites.indices]
        plain = np.logical_and.reduceat(alone, sites.indptr[:-1])[site := owners(sites.indptr)] if sites.nnz else alone
        if plain.any():
            most = np.maximum.reduceat(np.where(choices.allowed, values, -np.inf)[sites.indices], sites.indptr[:-1])
            most = np.where(np.isfinite(most), most, 0)
            values[sites.indices[plain]] = (values[sites.indices] - most[site])[plain].clip(max=0)
            upper -= most[np.unique(site[plain])].sum()
        if (surplus := values.clip(0).sum() - upper) > 0:
            values = np.maximum(values, -surplus)
        return Cut.scaled(values, upper)

    def rounded_up(self, bound: float) -> float:
        """The least cost at or above the bound that is a multiple of what divides all costs."""
        if not self._grain or not math.isfinite(bound):
            return bound
        return max(bound, self._grain * math.ceil(bound / self._grain * (1 - 1e-9) - 1e-6))

    def rows(self) -> list[Cut]:
        return [*self.cuts.values(), *self.exclusions.values()]

    def relax(self, usable: Bools | None = None, forced: int = -1) -> Relaxed | None:
        """The linear master on these columns. None if HiGHS found no optimum and no proof that there is none."""
        usable = self.choices.allowed if usable is None else usable
        programme, live = self.programme(self.rows(), usable, self.blocks.values())
        programme.lower[np.flatnonzero(live == forced)] = 1
        return self.solve_linear(programme, live)

    def solve(
        self, gap: float, start: Bools | None, max_nodes: int | None = None, enough: float = np.inf
    ) -> tuple[float, list[Bools]]:
        """A lower bound, and the selections met on the way to it, cheapest first. It stops at a bound of `enough`."""
        programme, live = self.programme(self.rows(), self.choices.allowed, self.blocks.values())
        return self.solve_integer(programme, live, gap, start, max_nodes, enough, light=max_nodes is not None)

    def solve_linear(self, programme: highs.Programme, live: Ints) -> Relaxed | None:
        linked = np.pad(live != self.choices.one, (0, len(programme.cost) - len(live)))
        if (found := relax(programme, linked, self.progress.remaining_s)) is None:
            return None
        extra_cost = self._full(np.where(linked, found.reduced, 0).clip(0), live)
        return Relaxed(self._full(found.x, live), found.bound * self.unit, extra_cost * self.unit)

    def solve_integer(
        self,
        programme: highs.Programme,
        live: Ints,
        gap: float,
        start: Bools | None,
        max_nodes: int | None,
        enough: float = np.inf,
        light: bool = False,
    ) -> tuple[float, list[Bools]]:
        count = len(self.choices.options)
        if self.choices.exhausted:
            return np.inf, []
        whole = (live < count) | self.choices.is_recourse[live]
        if not whole.any():  # HiGHS would treat it as a linear programme, and report no bound
            ruled_out = highs.proves_infeasible(programme, self.progress.remaining_s)
            return (np.inf, []) if ruled_out else (0.0, [np.zeros(count, dtype=bool)])
        known = (live < count).sum() if self.choices.is_recourse.any() else len(live)  # HiGHS completes a start
        found = highs.solve_integer(
            programme,
            np.pad(whole, (0, len(programme.cost) - len(live))),
            gap=gap,
            time_limit_s=self.progress.remaining_s,
            interrupted=self.progress.poll,
            start=None if start is None else self.choices.vector(start)[live[:known]],
            max_nodes=max_nodes,
            enough=enough / self.unit,
            light=light,
        )
        selections = [self._full(point, live)[:count] > 0.5 for point in found.points]
        return found.bound * self.unit, list({selected.tobytes(): selected for selected in selections}.values())

    def _full(self, values: Floats, live: Ints) -> Floats:
        full = np.zeros(len(self.choices))
        full[live] = values[: len(live)]
        return full

    def programme(
        self, cuts: Collection[Cut], usable: Bools, blocks: Collection[Block] = ()
    ) -> tuple[highs.Programme, Ints]:
        """The master under these rows, in its unit of cost, and the usable columns. Signals and blocks follow those."""
        choices, rules = self.choices, self.constraints
        values = np.concatenate([np.zeros(0), *(cut.values for cut in cuts)])
        columns = np.concatenate([np.zeros(0, dtype=np.int64), *(cut.columns for cut in cuts)])
        rows = sparse.csr_matrix(
            (values, columns, starts([len(cut.values) for cut in cuts])), (len(cuts), len(choices))
        )
        wide = sparse.csr_matrix(
            (rules.matrix.data, rules.matrix.indices, rules.matrix.indptr), (len(rules.upper), len(choices))
        )
        live = np.flatnonzero(usable)
        if self.signals:  # some rows are dense; see `Choices.from_keep`
            rows = choices.from_keep(rows, usable)
        matrix = sparse.vstack([choices.links, wide, rows], format="csr")[:, live]
        upper = np.concatenate([np.zeros(choices.links.shape[0]), rules.upper, [cut.upper for cut in cuts]])
        lower = np.where(np.arange(len(upper)) < choices.links.shape[0], 0, -np.inf)
        cost = np.pad(choices.options.cost / self.unit, (0, len(choices) - len(choices.options)))[live]
        programme = highs.Programme(cost, matrix, lower, upper, 1.0 * (live == choices.one), np.ones(len(live)))
        if self.signals:
            programme = self._with_signals(programme, cuts)
        for block in blocks:
            shared = block.shared[:, live]
            shared.resize(shared.shape[0], len(programme.cost))
            matrix = sparse.bmat([[programme.matrix, None], [shared, block.own]], format="csr")
            limits = (np.append(old, new) for old, new in zip(programme[2:], block[2:6], strict=True))
            cost = 0 * block.lower if block.cost is None else block.cost / self.unit
            programme = highs.Programme(np.append(programme.cost, cost), matrix, *limits)
        return programme, live

    def _with_signals(self, programme: highs.Programme, cuts: Collection[Cut]) -> highs.Programme:
        """A column for each signal. The cuts are the last rows."""
        place, (low, high) = {signal: k for k, signal in enumerate(self.signals)}, np.array([*self.signals.values()]).T
        rows = np.arange(len(programme.row_upper))[len(programme.row_upper) - len(cuts) :]
        terms = [cut.weight for cut in cuts], (rows, [place.get(cut.signal, 0) for cut in cuts])
        weights = sparse.csr_matrix(terms, (len(programme.row_upper), len(place)))
        weights.eliminate_zeros()
        return programme._replace(
            cost=np.append(programme.cost, 0 * low),
            matrix=sparse.hstack([programme.matrix, weights], format="csr"),
            lower=np.append(programme.lower, low),
            upper=np.append(programme.upper, high),
        )
