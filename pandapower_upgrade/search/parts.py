"""A master whose columns fall into parts that share few rows. Each part is a small integer programme of its own.

One branch-and-bound tree over all parts would multiply their nodes; here they add up.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pandapower_upgrade.arrays import Bools, Floats, Ints
from pandapower_upgrade.search.choices import Choices
from pandapower_upgrade.search.master import Linear, Master, relax
from pandapower_upgrade.search.rows import Cut
from pandapower_upgrade.solvers import highs

SHARED = -1  # in place of a part: the column that is always 1, and after it the signals
WHOLE = 1e-6
GUESS_NODES, CORE = 200, 150
SWEEPS, OVERSHOOT = 12, 0.5
HEAVY = 2e-3  # a column of the top is decided first if it costs this share of a plan
ROUNDING = 1e-9  # of the master's unit of cost, and far below HiGHS's tolerances

Ranges = dict[Hashable, tuple[float, float]]  # by column or signal
Known = dict[int, tuple[highs.Programme, highs.IntegerSolutions]]  # each part's last programme, and its solution


def parts_of_columns(choices: Choices, columns: Ints, part_of_state: Ints) -> Ints:
    """Parts that a linked option joins are one. Part -1, and columns of no state, become the top, which is 0."""
    names, part = np.unique(np.append(-1, part_of_state), return_inverse=True)
    member = sparse.csr_matrix((np.ones(len(columns)), (part[1:], columns)), (len(names), len(choices)))
    ties = abs(choices.ties) @ sparse.eye(len(choices.options), len(choices))
    touches = sparse.vstack([member, abs(choices.links), ties]) @ sparse.diags(
        1.0 * (np.arange(len(choices)) != choices.one)
    )
    touches.eliminate_zeros()
    labels = connected_components(sparse.bmat([[None, touches], [touches.T, None]]), directed=False)[1]
    labels = np.where(np.isin(labels, labels[: len(names)]), labels, 0)[-len(choices) :]
    labels[choices.one] = SHARED
    return labels


class PartedProgramme:
    """The master under some rows and within some ranges. Its columns are those of the choices, then the signals."""

    def __init__(self, master: Master, rows: Collection[Cut], ranges: Ranges, allowed: Bools | None = None) -> None:
        assert master.parts is not None
        self.choices, self.progress = master.choices, master.progress
        usable = (allowed := self.choices.allowed if allowed is None else allowed).copy()
        usable[[key for key in ranges if isinstance(key, int)]] = True
        programme, live = master.programme(rows, usable)
        programme.upper[: len(live)] = allowed[live]
        self.keys: list[Hashable] = [*live.tolist(), *master.signals]
        for key, (low, high) in ranges.items():
            at = self.keys.index(key)
            programme.lower[at], programme.upper[at] = max(programme.lower[at], low), min(programme.upper[at], high)
        part, one = (
            np.pad(master.parts[live], (0, len(master.signals)), constant_values=SHARED),
            self.keys.index(self.choices.one),
        )
        self.programme, self.live, self.part, self.one = programme, live, part, one
        self.is_recourse = np.pad(self.choices.is_recourse[live], (0, len(master.signals)))
        self._master, self._usable, self._count = master, usable, len(rows)
        self.signals = signals = np.setdiff1d(np.flatnonzero(part == SHARED), one)
        own, count = np.flatnonzero(part != SHARED), part.max(initial=0) + 1
        member = sparse.csr_matrix((np.ones(len(own)), (own, part[own])), (len(part), count))
        influence = abs(programme.matrix) @ member
        self.weights = programme.matrix[:, signals].toarray()
        self.states_signal = (self.weights < 0).any(axis=1)
        self.local = (influence.getnnz(axis=1) == 1) & ~self.states_signal
        # A row belongs to the part that can do the most for it.
        owner = np.asarray(influence.argmax(axis=1)).ravel()
        self.owner = np.where(self.states_signal | (influence.getnnz(axis=1) == 0), SHARED, owner)

    def relax(self, proves: bool = True) -> Linear | None:
        return relax(self.programme, self.part != SHARED, self.progress.remaining_s, proves)

    def heavy(self, x: Floats) -> Bools:
        """The columns of the top's sites that have a dear option, and those of its taps."""
        cost, dear = self.programme.cost, np.zeros(len(self.choices), dtype=bool)
        dear[self.live] = ((self.part == 0) & (cost > HEAVY * (cost @ x)))[: len(self.live)]
        return np.pad(self.choices.neighbours(dear)[self.live], (0, len(self.signals))) | (
            self.is_recourse & (self.part == 0)
        )

    def selection(self, x: Floats) -> Bools:
        full = np.zeros(len(self.choices))
        full[self.live] = x[: len(self.live)]
        return self.choices.rounded(full)

    def split(self, x: Floats) -> Bools:
        return (self.part != SHARED) & (x > WHOLE) & (x < 1 - WHOLE)

    def narrow(self, signal: int, linear: Linear, cutoff: float) -> None:
        """Shrink a signal's range to what the points that cost at most the cutoff allow."""
        old, usable = self.programme, (self.part == SHARED) | (linear.reduced <= cutoff - linear.bound)
        usable |= old.lower > 0
        caps = [cut for cut in self._master.caps.values() if cut.signal == self.keys[signal]]
        capped, start = self._master.programme(caps, self._usable)[0], len(old.row_upper) - self._count
        matrix = sparse.vstack([old.matrix, capped.matrix[start:], sparse.csr_matrix(old.cost)], format="csr")[
            :, usable
        ]
        row_upper = np.concatenate([old.row_upper, capped.row_upper[start:], [cutoff]])
        rows = np.pad(old.row_lower, (0, len(caps) + 1), constant_values=-np.inf), row_upper
        for sign, limits in ((1, old.lower), (-1, old.upper)):
            aim = sign * (np.arange(len(old.cost)) == signal)[usable].astype(float)
            programme = highs.Programme(aim, matrix, *rows, old.lower[usable], old.upper[usable])
            if (solution := highs.solve_linear(programme, self.progress.remaining_s)) is not None:
                limits[signal] = sign * max(sign * limits[signal], highs.dual_bound(programme, solution.duals)[0])

    def boosted(self, linear: Linear, factor: float) -> Linear:
        """Whole-numbered parts build more than the linear optimum, so raising a signal should cost them more."""
        duals = linear.duals * np.where(self.states_signal, factor, 1)
        return Linear(linear.x, duals, *highs.dual_bound(self.programme, duals))

    def overshoot(self, linear: Linear, x: Floats) -> float:
        """The worth of the amount by which x raises the signals above their ranges."""
        x, rows = x.copy(), np.flatnonzero(self.states_signal)
        x[self.signals] = self.programme.upper[self.signals]
        return float(-linear.duals[rows] @ (self.programme.matrix[rows] @ x - self.programme.row_upper[rows]))

    def bound(self, linear: Linear, gap: float, max_nodes: int, enough: float, known: Known) -> tuple[float, Floats]:
        """A Lagrangian bound, and the parts' optima side by side.

        Rows that span parts are priced by their duals. Each part buys its own copy of the signals at what the duals
        of its rows make them worth. So a part gains on the linear bound what its whole-numbered optimum costs more.
        """
        programme, bound, x = self.programme, linear.bound, linear.x.copy()
        side = np.where(linear.duals > 0, programme.row_lower, programme.row_upper)
        paid = linear.duals * np.where(linear.duals != 0, side, 0)
        least = linear.reduced * np.where(linear.reduced > 0, programme.lower, programme.upper)
        # Where the linear optimum is whole-numbered and the duals suit it, a part has nothing to gain.
        for part in np.unique(self.part[self.split(x) | ((linear.reduced < -WHOLE) & (self.part != SHARED))]).tolist():
            if bound >= enough or not self.progress.remaining_s:
                break
            rows = np.flatnonzero(self.local & (self.owner == part))
            # Points with a dearer column are beyond `enough` anyway, which the caller takes as the most of a bound.
            usable = (linear.reduced <= enough - linear.bound) | (programme.lower > 0)
            own = np.flatnonzero((self.part == part) & usable)
            spent = float(programme.cost[own] @ linear.x[own])
            piece = self._piece(linear, rows, own, np.zeros(len(x)), spent - paid[rows].sum() - least[own].sum(), True)
            if part not in known or not _is_solved(*known[part], gap) or not _same(known[part][0], piece):
                known[part] = piece, self._solve(piece, len(own), gap, max_nodes, spent + enough - bound)
            found = known[part][1]
            bound += max(found.bound - spent, 0)
            if found.points:
                x[self.part == part], x[own] = 0, found.points[0][: len(own)].round()
        return min(bound, max(enough, linear.bound)), x

    def mend(self, linear: Linear, x: Floats, gap: float) -> Floats | None:
        """From x to a whole-numbered point that meets the rows. A part is solved with all else held fixed."""
        x, expected = x.copy(), self.levels(x)
        for _ in range(SWEEPS):
            x[self.signals] = levels = self.levels(x)
            if not (self.split(x).any() or self._broken(x).any()):
                return x
            # The parts push the signals up as they are mended, so aim beyond that.
            x[self.signals] = expected = np.maximum(expected, levels + OVERSHOOT * (levels - expected))
            for part in np.union1d(self.part[self.split(x)], self.owner[self._broken(x)]).tolist():
                self.progress.check_time(grace=False)
                for own, found in self._attempts(linear, x, part, gap):
                    if found.points:
                        x[self.part == part], x[own] = 0, found.points[0][: len(own)].round()
                        break
                else:
                    return None
        return None

    def levels(self, x: Floats) -> Floats:
        """The least value of each signal at this point."""
        programme, rows, without = self.programme, np.flatnonzero(self.states_signal), x.copy()
        without[self.signals] = 0
        excess, weights = programme.matrix[rows] @ without - programme.row_upper[rows], self.weights[rows]
        levels = np.divide(excess[:, None], -weights, out=np.full(weights.shape, -np.inf), where=weights < 0)
        return levels.max(axis=0, initial=-np.inf).clip(programme.lower[self.signals], programme.upper[self.signals])

    def shortfall(self, x: Floats) -> Floats:
        """For each signal, by how much it would have to fall, summed over the rows that x breaks."""
        excess = (self.programme.matrix @ x - self.programme.row_upper).clip(0)[:, None]
        return np.divide(excess, self.weights, out=np.zeros(self.weights.shape), where=self.weights > 0).sum(axis=0)

    def _broken(self, x: Floats) -> Bools:
        programme, value = self.programme, self.programme.matrix @ x
        return (self.owner != SHARED) & (
            np.maximum(value - programme.row_upper, programme.row_lower - value) > 2 * WHOLE
        )

    def _attempts(
        self, linear: Linear, x: Floats, part: int, gap: float
    ) -> Iterator[tuple[Ints, highs.IntegerSolutions]]:
        """First among the columns that the linear optimum favours, then among all."""
        rows, own, held = np.flatnonzero(self.owner == part), np.flatnonzero(self.part == part), x * (self.part != part)
        dearness = np.where((x[own] > WHOLE) | (linear.x[own] > WHOLE), -np.inf, linear.reduced[own])
        cores = [own[dearness <= limit] for limit in np.sort(dearness[dearness > -np.inf])[CORE : CORE + 1]]
        for columns in [*cores, own]:
            piece = self._piece(linear, rows, columns, held, 0, False)
            yield columns, self._solve(piece, len(columns), gap, GUESS_NODES)

    def _piece(
        self, linear: Linear, rows: Ints, own: Ints, held: Floats, offset: float, copies: bool
    ) -> highs.Programme:
        """These rows as constraints, and all others at their prices."""
        whole, block = self.programme, self.programme.matrix[rows]
        columns = np.concatenate([own, [self.one], self.signals]) if copies else own
        cost, taken = block[:, columns].T @ linear.duals[rows], block @ held
        cost[: len(own)] += linear.reduced[own]
        cost[len(own) : len(own) + 1] += offset
        limits = (
            whole.row_lower[rows] - taken,
            whole.row_upper[rows] - taken,
            whole.lower[columns],
            whole.upper[columns],
        )
        return highs.Programme(cost, block[:, columns], *limits)

    def _solve(
        self, piece: highs.Programme, count: int, gap: float, max_nodes: int, enough: float = np.inf
    ) -> highs.IntegerSolutions:
        return highs.solve_integer(
            piece,
            np.arange(len(piece.cost)) < count,
            gap=gap,
            time_limit_s=self.progress.remaining_s,
            interrupted=self.progress.poll,
            max_nodes=max_nodes,
            enough=enough,
            light=True,
        )


def _is_solved(piece: highs.Programme, found: highs.IntegerSolutions, gap: float) -> bool:
    cost = float(piece.cost @ found.points[0]) if found.points else np.nan
    return found.finished and cost - found.bound <= gap * abs(cost) + 1e-6


def _same(old: highs.Programme, new: highs.Programme) -> bool:
    """Most parts get no new cut from one round to the next."""
    if old.matrix.shape != new.matrix.shape or not all(map(np.array_equal, old[2:], new[2:])):
        return False
    change, fixed = new.cost - old.cost, new.lower == new.upper
    reach = np.where(fixed, 0, np.maximum(-new.lower, new.upper))
    most = np.abs(change) @ reach + abs(change[fixed] @ new.lower[fixed])
    return most <= ROUNDING and not (old.matrix != new.matrix).nnz
