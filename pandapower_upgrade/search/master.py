"""The master problem: the cheapest choice of options that no cut excludes."""

from __future__ import annotations

import math
from collections.abc import Collection, Hashable
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from pandapower_upgrade.arrays import Bools, Floats, Ints, owners, starts
from pandapower_upgrade.decomposition.progress import Progress
from pandapower_upgrade.search.choices import Choices
from pandapower_upgrade.solvers import highs
from pandapower_upgrade.tables.constraints import Constraints

NEGLIGIBLE = 1e-8  # a coefficient this small, beside a largest of 1, moves to the right-hand side
FAINTEST = 1e-3  # the largest coefficient is at least this share of a signal's weight
SAFETY = 1e-9  # against rounding in a cut's right-hand side
CLEARLY = 2e-5  # a cut that a point passes by less may let it through HiGHS's tolerances
GUESS_NODES = 200
PROBE_ROUNDS, PROBES, PROBE_SHARE = 8, 6, 0.25  # sites count as dear from this share of the gap


class Pieces(Protocol):
    """Where each piece's states begin, and each state's piece."""

    @property
    def start(self) -> Ints: ...
    @property
    def piece(self) -> Ints: ...


class Term(NamedTuple):
    """A signal with its weight in a cut, and its range."""

    signal: Hashable = None
    weight: float = 0.0
    low: float = 0.0
    high: float = 0.0


NO_TERM = Term()


class Cut(NamedTuple):
    """values · x[columns] + weight · signal ≤ upper, for every plan that works and costs no more than the best known.

    A signal is a continuous variable of the master. Cuts with a negative weight say how large it is at least.
    """

    columns: Ints
    values: Floats
    upper: float
    signal: Hashable = None
    weight: float = 0.0

    @classmethod
    def scaled(cls, coefficients: Floats, upper: float, term: Term = NO_TERM) -> Cut:
        scale = max(np.abs(coefficients).max(), abs(term.weight) * FAINTEST) or abs(upper) or 1.0
        values = coefficients / scale
        small = np.abs(values) < NEGLIGIBLE
        upper = upper / scale - np.minimum(values[small], 0).sum()
        weight = term.weight / scale
        if abs(weight) < NEGLIGIBLE:
            upper, weight = upper - min(weight * term.low, weight * term.high), 0.0
        upper += SAFETY * (1 + abs(upper))
        return cls(np.flatnonzero(~small), values[~small], upper, term.signal if weight else None, weight)

    @classmethod
    def over_states(cls, values: Floats, states: Pieces, columns: Ints, size: int, term: Term = NO_TERM) -> Cut | None:
        """The cut that the values of the chosen states and the term add up to at most 0. None if that says nothing.

        An infinite value marks a state that is ruled out anyway.
        """
        first, finite = states.start[:-1], np.isfinite(values)
        if np.isnan(values).any() or not np.logical_or.reduceat(finite, first).all():
            return None
        most = np.maximum.reduceat(np.where(finite, values, -np.inf), first)
        if (surplus := most.sum() + max(term.weight * term.low, term.weight * term.high)) <= 0:
            return None
        # A state that meets the cut whatever the others do need not meet it by more; that tightens the LP.
        relief = np.where(finite, np.minimum(most[states.piece] - values, surplus), 0)
        return cls.scaled(-np.bincount(columns, relief, size).astype(float), -most.sum(), term)

    def excess(self, x: Floats | Bools) -> float:
        """Without the signal's term."""
        return float(self.values @ x[self.columns] - self.upper)

    def excludes(self, x: Floats | Bools) -> bool:
        return self.excess(x) > CLEARLY


class Block(NamedTuple):
    """Rows over the master's columns and continuous variables of their own, which every plan that works can meet."""

    shared: sparse.csr_matrix
    own: sparse.csr_matrix
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats


class Relaxed(NamedTuple):
    x: Floats
    bound: float
    extra_cost: Floats  # every plan costs at least `bound` plus this for each of its columns


class Master:
    def __init__(self, choices: Choices, constraints: Constraints, progress: Progress) -> None:
        self.choices, self.constraints, self.progress = choices, constraints, progress
        self.cuts: dict[Hashable, Cut] = {}
        self.blocks: dict[Hashable, Block] = {}
        self.guides: dict[Hashable, Cut] = {}  # rows that predict well what works, but prove nothing
        self.signals: dict[Hashable, tuple[float, float]] = {}  # their ranges
        cost = choices.options.cost
        self.unit = float(np.median(cost[cost > 0])) if cost.any() else 1.0  # HiGHS's tolerances are absolute
        whole = (cost == np.round(cost)).all() and cost.max(initial=0) < 2**53
        self._grain = int(np.gcd.reduce(cost.astype(np.int64))) if whole and len(cost) else 0

    def exclude(self, selected: Bools) -> None:
        """Cut off this one selection."""
        signs = np.where(selected, 1.0, -1.0)
        self.cuts[selected.tobytes()] = cut = Cut(np.arange(len(selected)), signs, selected.sum() - 1.0)
        self.guides[selected.tobytes()] = cut._replace(upper=cut.upper + 0.5)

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

    def relax(self, usable: Bools | None = None, forced: int = -1) -> Relaxed | None:
        """The linear master on these columns. None if HiGHS found no optimum and no proof that there is none."""
        programme, live = self.programme(
            self.cuts.values(), self.choices.allowed if usable is None else usable, self.blocks.values()
        )
        programme.lower[np.flatnonzero(live == forced)] = 1
        relaxed = self._relax(programme, live)
        if relaxed is None and highs.proves_infeasible(programme, self.progress.remaining_s):
            return Relaxed(np.zeros(len(self.choices)), np.inf, np.zeros(len(self.choices)))
        return relaxed

    def probe(self, relaxed: Relaxed, cutoff: float, survivors: list[Floats] | None = None) -> Relaxed | None:
        """Strike out the columns that the LP mixes on its dearest sites, where choosing one would exceed the cutoff.

        One fractional transformer can cost more of the bound than all cables together. The optima of the
        probes that stay below the cutoff are added to `survivors`.
        """
        choices, probed = self.choices, np.zeros(len(self.choices), dtype=bool)
        cost = np.pad(choices.options.cost, (0, len(choices) - len(choices.options)))
        for _ in range(PROBE_ROUNDS):
            split = (relaxed.x > 1e-6) & (relaxed.x < 1 - 1e-6)
            weight = choices.by_site @ (split * cost)
            heavy = choices.by_site.T @ (weight > PROBE_SHARE * (cutoff - relaxed.bound)) > 0
            columns = np.flatnonzero(split & choices.combinations(heavy) & ~probed)[::-1][:PROBES]
            probed[columns], count = True, choices.allowed.sum()
            for column in columns.tolist():
                self.progress.check_time(grace=False)
                if not choices.allowed[column] or (forced := self.relax(forced=column)) is None:
                    continue
                if forced.bound > cutoff:
                    choices.forbid(np.array([column]))
                elif survivors is not None:
                    survivors.append(forced.x)
            if choices.allowed.sum() == count:
                break
            if choices.exhausted or (again := self.relax()) is None or again.bound > cutoff:
                return None
            relaxed = again
        return relaxed

    def solve(
        self, gap: float, start: Bools | None, max_nodes: int | None = None, enough: float = np.inf
    ) -> tuple[float, list[Bools]]:
        """A lower bound, and the selections met on the way to it, cheapest first. It stops at a bound of `enough`."""
        return self._solve(
            *self.programme(self.cuts.values(), self.choices.allowed, self.blocks.values()),
            gap,
            start,
            max_nodes,
            enough,
        )

    def follow(self, guides: Collection[Cut], gap: float, core_size: int, usable: Bools | None = None) -> Bools | None:
        """A selection that is likely to work: the best under the guides, among the columns that the LP favours most."""
        rows, usable = (
            [guide._replace(upper=guide.upper - CLEARLY) for guide in guides],
            self.choices.allowed if usable is None else usable,
        )
        if not usable[self.choices.one] or (relaxed := self._relax(*self.programme(rows, usable))) is None:
            return None
        used = relaxed.x > 1e-6
        split = self.choices.neighbours(used & (relaxed.x < 1 - 1e-6))
        dearness = np.sort(relaxed.extra_cost[usable & ~used & ~split])
        for size in (core_size, 8 * core_size):
            core = used | split | (relaxed.extra_cost <= dearness[:size].max(initial=0))
            core[self.choices.one :] = True
            bound, found = self._solve(*self.programme(rows, core & usable), gap, None, GUESS_NODES)
            if found or bound < np.inf or size >= len(dearness):
                break
        return found[0] if found else None

    def _relax(self, programme: highs.Programme, live: Ints) -> Relaxed | None:
        # The links imply x ≤ 1. Leaving that bound out keeps all reduced costs on one side.
        unbounded = programme._replace(
            upper=np.append(np.where(live == self.choices.one, 1, np.inf), programme.upper[len(live) :])
        )
        if (solution := highs.solve_linear(unbounded, self.progress.remaining_s)) is None:
            return None
        bound, reduced = highs.dual_bound(programme, solution.duals)
        reduced = np.where(live == self.choices.one, 0, reduced[: len(live)])
        return Relaxed(self._full(solution.x, live), bound * self.unit, self._full(reduced.clip(0), live) * self.unit)

    def _solve(
        self,
        programme: highs.Programme,
        live: Ints,
        gap: float,
        start: Bools | None,
        max_nodes: int | None,
        enough: float = np.inf,
    ) -> tuple[float, list[Bools]]:
        count = len(self.choices.options)
        if self.choices.exhausted:
            return np.inf, []
        if not (live < count).any():  # HiGHS would treat it as a linear programme, and report no bound
            ruled_out = highs.proves_infeasible(programme, self.progress.remaining_s)
            return (np.inf, []) if ruled_out else (0.0, [np.zeros(count, dtype=bool)])
        found = highs.solve_integer(
            programme,
            np.arange(len(programme.cost)) < (live < count).sum(),
            gap=gap,
            time_limit_s=self.progress.remaining_s,
            interrupted=self.progress.poll,
            start=None if start is None else self.choices.vector(start)[live],
            max_nodes=max_nodes,
            enough=enough / self.unit,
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
            limits = (np.append(old, new) for old, new in zip(programme[2:], block[2:], strict=True))
            programme = highs.Programme(np.append(programme.cost, 0 * block.lower), matrix, *limits)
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
