"""The radial subproblem: boxes for each scenario, and cuts from them."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from pandapower_upgrade.arrays import Bools, Floats, Ints
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.kernels import adjoint
from pandapower_upgrade.kernels.boxes import PRICE_SHARES, Boxes, propagate
from pandapower_upgrade.proofs.radial.feeders import TOP, Feeders, find_feeders
from pandapower_upgrade.proofs.radial.scope import Scope, Scopes, thinned
from pandapower_upgrade.search.master import NO_TERM, Cut, Master, Term

PASSES = 4
NEAR_MISS = 1e-3
SIGNAL_UNIT = 1e-2  # of squared voltage


class Origin(NamedTuple):
    """What a cut was made from, so that it can be made again from narrower boxes."""

    case: int
    node: int
    limit: int
    selection: bytes


class Signal(NamedTuple):
    """By how much a junction's squared voltage passes one of its limits. The feeders below it see nothing else."""

    case: int
    node: int
    limit: int


class Mode(NamedTuple):
    """One way in which the policy may run one case. A plan must work in at least one."""

    feeders: Feeders
    columns: Ints  # of the corridors' states
    boxes: Boxes
    allowed: Bools  # the states that can work in this mode
    scopes: Scopes


class _Point(NamedTuple):
    states: Ints
    w: Floats
    excess: Floats
    worst_end: Ints


def find_all_feeders(modes: list[Study]) -> list[list[Feeders]] | None:
    """By mode and variant; None unless all are radial."""
    found: list[list[Feeders]] = [[] for _ in modes]
    for feeders, study in zip(found, modes, strict=True):
        for variant in study.variants:
            if (tree := find_feeders(variant, study.options)) is None:
                return None
            feeders.append(tree)
    return found


class RadialCuts:
    def __init__(self, studies: list[Study], feeders: list[list[Feeders]], master: Master) -> None:
        self.studies, self.feeders, self.master, self.choices = studies, feeders, master, master.choices
        self.columns = [[self.choices.columns(variant.states) for variant in variants] for variants in feeders]
        self.modes: dict[int, list[Mode]] = {}
        self._watched: dict[tuple[int, int, int], None] = {}
        self._penalty = np.zeros(len(self.choices))
        self._shares: dict[int, Floats] = {}  # of the penalty, by variant
        self._signal_origins: dict[Hashable, Origin] = {}
        self._failed: set[bytes] = set()
        self.by_parts = False  # whether a feeder's cuts see the rest of the grid only through a signal
        self._near_misses: list[Origin] = []
        for variant, columns in zip(feeders[0], self.columns[0], strict=True):
            self.choices.forbid(columns[~variant.possible])

    def activate(self, cases: Ints) -> None:
        for study, feeders, columns in zip(self.studies, self.feeders, self.columns, strict=True):
            for case, series in zip(cases.tolist(), study.series.take(cases).T, strict=True):
                tree, own = feeders[study.variant_of[case]], columns[study.variant_of[case]]
                boxes = tree.boxes(series)
                mode = Mode(tree, own, boxes, np.ones(len(own), dtype=bool), Scopes(tree, boxes))
                self.modes.setdefault(case, []).append(mode)
        self._propagate(np.zeros(len(self.choices)))

    def parts_with_cuts(self) -> int:
        origins = (key for key in self.master.cuts if isinstance(key, Origin))
        return len({self.modes[origin.case][0].feeders.part[origin.node] for origin in origins} - {TOP})

    def split(self) -> None:
        """Make all cuts again, by parts."""
        self.by_parts = True
        self.tighten(self._penalty)

    def tighten(self, penalty: Floats) -> None:
        """Use that the penalties of a plan's columns add up to at most 1, and make all cuts again."""
        self._penalty, self._shares = penalty, {}
        self._propagate(penalty)
        if not self.choices.exhausted:
            self._make([origin for origin in self.master.cuts if isinstance(origin, Origin)], {})
            points: dict = {}
            for key, origin in self._signal_origins.items():
                self._state_signal(key, origin, points)

    def separate(self, selected: Bools, guide: bool = True) -> None:
        """Add a cut for each limit that the selection breaks, from the case that breaks it most."""
        broken, worst, selection = [], 0.0, selected.tobytes()
        points = {(case, selection): self._points(case, selected) for case in self.modes}
        for _, cases in self.studies[0].by_variant(np.array(list(self.modes), dtype=np.int64)):
            excess = np.array([np.min([point.excess for point in points[case, selection]], axis=0) for case in cases])
            worst = max(worst, excess.max())
            for node, limit in np.argwhere(excess.max(axis=0) > 0).tolist():
                broken.append(Origin(int(cases[excess[:, node, limit].argmax()]), node, limit, selection))
        self._make([origin for origin in broken if origin not in self.master.cuts], points)
        if guide:
            self._move_guides(broken, worst < NEAR_MISS, selection, points)
        again = guide and selection in self._failed
        if guide and broken and self.by_parts:
            self._failed.add(selection)
        # A signal has one cut for each state of the transformers above it. These rows are dense, so a new one
        # replaces the old, unless that has let a failing selection come back.
        for signal in [signal for signal in self.master.signals if isinstance(signal, Signal)]:
            (mode,), (point,) = self.modes[signal.case], points[signal.case, selection]
            key = signal, selection if again else point.states[mode.feeders.part == TOP].tobytes()
            self._signal_origins[key] = origin = Origin(*signal, selection)
            self._state_signal(key, origin, points)
            if guide:
                self._state_signal(signal, origin, points, tangent=True)

    def _move_guides(self, broken: list[Origin], near_miss: bool, selection: bytes, points: dict) -> None:
        # A tangent misleads far from where it touches. So those of near misses stay, and the others move along.
        self._watched |= dict.fromkeys(origin[:3] for origin in broken)
        self._near_misses += broken if near_miss else []
        guides = self.master.guides
        for origin in {key for key in guides if isinstance(key, Origin)}.difference(self._near_misses):
            del guides[origin]
        self._make([Origin(*limit, selection) for limit in self._watched], points, tangent=True)

    def _propagate(self, penalty: Floats) -> None:
        for _ in range(3):
            count = self.choices.allowed.sum()
            for case, modes in self.modes.items():
                self.modes[case] = alive = [mode for mode in modes if self._narrow(mode, penalty)]
                self.choices.forbid(
                    modes[0].columns[~np.any([m.allowed for m in alive], axis=0)]
                    if alive
                    else np.array([self.choices.one])
                )
                if self.choices.exhausted:
                    return
            if self.choices.allowed.sum() == count:
                return

    def _narrow(self, mode: Mode, penalty: Floats) -> bool:
        tree, columns, boxes = mode.feeders.tree, mode.columns, mode.boxes
        mode.allowed[:] &= self.choices.allowed[columns]
        widest = np.diff(boxes.node[tree.parent >= 0, 1:]).max(initial=0)
        prices = PRICE_SHARES * widest if penalty.any() else np.zeros(1)
        share = self.choices.shares(penalty, columns)
        return bool((boxes.node[:, 0, 0] <= boxes.node[:, 0, 1]).all()) and propagate(
            tree, boxes, mode.allowed, share, prices, PASSES
        )

    def _points(self, case: int, selected: Bools) -> list[_Point]:
        points = []
        for mode in self.modes[case]:
            states = mode.feeders.states.chosen(selected)
            w = adjoint.operating_point(mode.feeders.tree, mode.boxes, states)
            points.append(_Point(states, w, *adjoint.excesses(mode.feeders.tree, states, w)))
        return points

    def _make(self, origins: list[Origin], points: dict, tangent: bool = False) -> None:
        for origin in origins:
            self._store(origin, self._cut(origin, self._points_of(origin, points), tangent), tangent)

    def _points_of(self, origin: Origin, known: dict) -> list[_Point]:
        if (key := (origin.case, origin.selection)) not in known:
            known[key] = self._points(origin.case, np.frombuffer(origin.selection, dtype=bool))
        return known[key]

    def _store(self, key: Hashable, cut: Cut | None, tangent: bool) -> None:
        rows = self.master.guides if tangent else self.master.cuts
        if cut is None:
            rows.pop(key, None)
        else:
            rows[key] = cut

    def _cut(self, origin: Origin, points: list[_Point], tangent: bool) -> Cut | None:
        modes = self.modes[origin.case]
        if origin.limit == adjoint.OVERLOAD and any(point.worst_end[origin.node] < 0 for point in points):
            return None  # in this state the corridor has no rating
        scope = modes[0].scopes.of(origin.node, self.by_parts and len(modes) == 1)
        found = [self._values(*pair, origin, scope, tangent) for pair in zip(modes, points, strict=True)]
        found.sort(key=lambda pair: np.where(np.isfinite(pair[0]), pair[0], 0)[scope.among(points[0].states)].sum())
        (values, factor), term = found[0], NO_TERM
        for other, _ in found[1:]:
            values = _either(values, other, scope.start[:-1], scope.piece)
        if factor:
            limit = adjoint.TOO_HIGH if factor > 0 else adjoint.TOO_LOW
            term = self._term(Signal(origin.case, scope.junction, limit), abs(factor))
            values[scope.piece == 0] += factor * modes[0].feeders.tree.v_limits[scope.junction, limit]
        return self._row(origin.case, values, term, scope, points[0], tangent)

    def _state_signal(self, key: Hashable, origin: Origin, points: dict, tangent: bool = False) -> None:
        """The row that says how large the signal is at least."""
        (mode,), (point,) = self.modes[origin.case], self._points_of(origin, points)
        scope, term = mode.scopes.of(origin.node, by_parts=True), self._term(Signal(*origin[:3]), -1)
        values, _ = self._values(mode, point, origin, scope, tangent)
        self._store(key, self._row(origin.case, values, term, scope, point, tangent), tangent)

    def _term(self, signal: Signal, factor: float) -> Term:
        (mode,), sign = self.modes[signal.case], 1 if signal.limit == adjoint.TOO_HIGH else -1
        excess = sign * (mode.boxes.node[signal.node, 0] - mode.feeders.tree.v_limits[signal.node, signal.limit])
        self.master.signals[signal] = low, high = excess.min() / SIGNAL_UNIT, excess.max() / SIGNAL_UNIT
        return Term(signal, factor * SIGNAL_UNIT, low, high)

    def _values(self, mode: Mode, point: _Point, origin: Origin, scope: Scope, tangent: bool) -> tuple[Floats, float]:
        allowed = mode.allowed & self.choices.allowed[mode.columns]
        limit = origin.node, origin.limit, point.worst_end[origin.node]
        tree, boxes = mode.feeders.tree, mode.boxes
        values, factor = adjoint.cut(tree, boxes, allowed, point.states, point.w, scope.opened, *limit, tangent)
        return values[scope.states], factor

    def _row(self, case: int, values: Floats, term: Term, scope: Scope, point: _Point, tangent: bool) -> Cut | None:
        columns, variant = self.modes[case][0].columns, self.studies[0].variant_of[case]
        if variant not in self._shares:
            self._shares[variant] = self.choices.shares(self._penalty, columns)
        kept = scope.among(point.states) if tangent else None
        values = thinned(values, scope, self._shares[variant][scope.states], kept)
        return Cut.over_states(values, scope, columns[scope.states], len(self.choices), term)


def _either(mild: Floats, harsh: Floats, first: Ints, piece: Ints) -> Floats:
    """A cut that holds wherever one of two does: the milder one, eased by the most that it can exceed the other."""
    with np.errstate(invalid="ignore"):
        lead = np.maximum.reduceat(np.where(np.isfinite(mild) & np.isfinite(harsh), mild - harsh, -np.inf), first)
    lead = np.where(np.isfinite(lead), lead, 0)
    values = np.where(np.isfinite(mild), mild, harsh + lead[piece])
    values[piece == 0] -= max(lead.sum(), 0)
    return values
