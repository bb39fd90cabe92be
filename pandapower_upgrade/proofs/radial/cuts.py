"""The radial subproblem: boxes for each scenario, and cuts from them."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from pandapower_upgrade.arrays import Bools, Floats, Ints
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.kernels import adjoint
from pandapower_upgrade.kernels.boxes import PRICE_SHARES, Boxes, propagate
from pandapower_upgrade.proofs.radial.feeders import TOP, Feeders, find_feeders
from pandapower_upgrade.proofs.radial.scope import Scope, Scopes, thinned
from pandapower_upgrade.search.loop import Search, Step
from pandapower_upgrade.search.parts import parts_of_columns
from pandapower_upgrade.search.rows import NO_TERM, Cut, Term

PASSES = 4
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
        resupplied = set(study.variant_of[study.resupply.cases].tolist())
        for number in range(len(study.variants)):
            tree = feeders[0] if number in resupplied else find_feeders(study.variants[number], study.options)
            if tree is None:
                return None
            feeders.append(tree)
    return found


class RadialCuts(Step):
    def __init__(self, search: Search, studies: list[Study], feeders: list[list[Feeders]]) -> None:
        super().__init__(search)
        self.studies, self.feeders = studies, feeders
        self.columns = [[self.choices.columns(variant.states) for variant in variants] for variants in feeders]
        self.modes: dict[int, list[Mode]] = {}
        self._penalty = np.zeros(len(self.choices))
        self._shares: dict[int, Floats] = {}  # of the penalty, by variant
        self._signal_origins: dict[Hashable, Origin] = {}
        self._failed: set[bytes] = set()
        self._known: dict[tuple[int, bytes], list[_Point]] = {}
        for variant, columns in zip(feeders[0], self.columns[0], strict=True):
            self.choices.forbid(columns[~variant.possible])

    def activate(self, cases: Ints) -> None:
        cases = cases[~self.studies[0].resupply.cases[cases]]
        for study, feeders, columns in zip(self.studies, self.feeders, self.columns, strict=True):
            for case, series in zip(cases.tolist(), study.series.take(cases).T, strict=True):
                tree, own = feeders[study.variant_of[case]], columns[study.variant_of[case]]
                boxes = tree.boxes(series)
                mode = Mode(tree, own, boxes, np.ones(len(own), dtype=bool), Scopes(tree, boxes, self.tuning))
                self.modes.setdefault(case, []).append(mode)
        self._propagate(np.zeros(len(self.choices)))

    def run(self) -> None:
        """Split the master once that pays. A feeder's cuts then see the rest of the grid only through a signal."""
        if self.master.parts is not None:
            return
        feeders, origins = self.feeders[0][0], (key for key in self.master.cuts if isinstance(key, Origin))
        parts = {self.modes[origin.case][0].feeders.part[origin.node] for origin in origins} - {TOP}
        if self.master.is_hard or len(feeders.node) >= self.tuning.many_nodes or len(parts) >= self.tuning.many_parts:
            self.master.parts = parts_of_columns(self.choices, self.columns[0][0], feeders.part[feeders.states.piece])
            self.tighten(self._penalty, [])
            if self.modes and not self.choices.exhausted:
                self.search.teach(self.search.latest, works=True)

    begin = run

    def tighten(self, penalty: Floats, promising: list[Floats]) -> None:
        """Make all cuts again, and new ones at the promising points."""
        self._penalty, self._shares = penalty, {}
        self._propagate(penalty)
        if self.choices.exhausted:
            return
        for origin in [origin for origin in self.master.cuts if isinstance(origin, Origin)]:
            self._store(origin, self._cut(origin, tangent=False))
        for key, origin in self._signal_origins.items():
            self._store(key, self._signal_row(origin, tangent=False))
        for selected in {(rounded := self.choices.rounded(x)).tobytes(): rounded for x in promising}.values():
            if self.progress.remaining_s:
                self._separate(selected)

    def learn(self, selected: Bools, works: bool) -> None:
        again = selected.tobytes() in self._failed
        if self._separate(selected, again) and self.master.parts is not None:
            self._failed.add(selected.tobytes())

    def refutes(self, selected: Bools) -> bool:
        """With one state for each corridor, the boxes close in on the power flow, or run empty."""
        x = self.choices.vector(selected)

        def survives(mode: Mode) -> bool:
            boxes, allowed = Boxes(*map(np.copy, mode.boxes)), mode.allowed & (x[mode.columns] > 0)
            return propagate(mode.feeders.tree, boxes, allowed, np.zeros(len(allowed)), np.zeros(1), 50 * PASSES)

        return self.master.excludes(x) or not all(any(map(survives, modes)) for modes in self.modes.values())

    def broken(self, selected: Bools) -> dict[Any, float]:
        """Each limit that the selection breaks, in the case that breaks it most."""
        broken: dict[Any, float] = {}
        for _, cases in self.studies[0].by_variant(np.array(list(self.modes), dtype=np.int64)):
            points = [self._points(case, selected.tobytes()) for case in cases.tolist()]
            excess = np.array([np.min([point.excess for point in own], axis=0) for own in points])
            for node, limit in np.argwhere((worst := excess.max(axis=0)) > 0).tolist():
                broken[int(cases[excess[:, node, limit].argmax()]), node, limit, "limit"] = worst[node, limit]
        return broken

    def tangent(self, limit: Any, selected: Bools) -> Cut | None:
        origin = Origin(limit[0], limit[1], limit[2], selected.tobytes())
        return (self._signal_row if isinstance(limit, Signal) else self._cut)(origin, tangent=True)

    def _separate(self, selected: Bools, again: bool = False) -> bool:
        """Add a cut for each limit that the selection breaks, and say whether there is any."""
        self._known, selection = {}, selected.tobytes()
        broken = [Origin(case, node, limit, selection) for case, node, limit, _ in self.broken(selected)]
        for origin in [origin for origin in broken if origin not in self.master.cuts]:
            self._store(origin, self._cut(origin, tangent=False))
        # A signal has one cut for each state of the transformers above it. These rows are dense, so a new one
        # replaces the old, unless that has let a failing selection come back.
        for signal in [signal for signal in self.master.signals if isinstance(signal, Signal)]:
            (mode,), (point,) = self.modes[signal.case], self._points(signal.case, selection)
            key = signal, selection if again else point.states[mode.feeders.part == TOP].tobytes()
            self._signal_origins[key] = origin = Origin(*signal, selection)
            self._store(key, self._signal_row(origin, tangent=False))
        return bool(broken)

    def _propagate(self, penalty: Floats) -> None:
        self._known = {}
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

    def _points(self, case: int, selection: bytes) -> list[_Point]:
        if (case, selection) not in self._known:
            self._known[case, selection] = points = []
            for mode in self.modes[case]:
                states = mode.feeders.states.chosen(np.frombuffer(selection, dtype=bool))
                w = adjoint.operating_point(mode.feeders.tree, mode.boxes, states)
                points.append(_Point(states, w, *adjoint.excesses(mode.feeders.tree, states, w)))
        return self._known[case, selection]

    def _store(self, key: Hashable, cut: Cut | None) -> None:
        if cut is None:
            self.master.cuts.pop(key, None)
        else:
            self.master.cuts[key] = cut

    def _cut(self, origin: Origin, tangent: bool) -> Cut | None:
        modes, points = self.modes[origin.case], self._points(origin.case, origin.selection)
        if origin.limit == adjoint.OVERLOAD and any(point.worst_end[origin.node] < 0 for point in points):
            return None  # in this state the corridor has no rating
        scope = modes[0].scopes.of(origin.node, self.master.parts is not None and len(modes) == 1)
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

    def _signal_row(self, origin: Origin, tangent: bool) -> Cut | None:
        """The row that says how large the signal is at least."""
        (mode,), (point,) = self.modes[origin.case], self._points(origin.case, origin.selection)
        scope, term = mode.scopes.of(origin.node, by_parts=True), self._term(Signal(*origin[:3]), -1)
        values, _ = self._values(mode, point, origin, scope, tangent)
        return self._row(origin.case, values, term, scope, point, tangent)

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
        values = thinned(values, scope, self._shares[variant][scope.states], kept, self.tuning)
        return Cut.over_states(values, scope, columns[scope.states], len(self.choices), term)


def _either(mild: Floats, harsh: Floats, first: Ints, piece: Ints) -> Floats:
    """A cut that holds wherever one of two does: the milder one, eased by the most that it can exceed the other."""
    with np.errstate(invalid="ignore"):
        lead = np.maximum.reduceat(np.where(np.isfinite(mild) & np.isfinite(harsh), mild - harsh, -np.inf), first)
    lead = np.where(np.isfinite(lead), lead, 0)
    values = np.where(np.isfinite(mild), mild, harsh + lead[piece])
    values[piece == 0] -= max(lead.sum(), 0)
    return values
