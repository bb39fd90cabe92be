"""The radial subproblem: boxes for each scenario, and cuts from them."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pandapower_upgrade.arrays import Bools, Floats, Ints
from pandapower_upgrade.grid.states import States
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.kernels import adjoint
from pandapower_upgrade.kernels.boxes import Boxes, propagate
from pandapower_upgrade.planning.master import Cut, Master
from pandapower_upgrade.planning.radial.feeders import Feeders, find_feeders

PASSES = 4
NEAR_MISS = 1e-3
THIN_FROM, TRUNK, THIN_TO, FAINT = 400, 150, 120, 3e-4
# Prices for `propagate`, as shares of the widest range of a flow.
PRICE_SHARES = np.concatenate([[0], 0.4 ** np.arange(1, 10)])


class Origin(NamedTuple):
    """What a cut was made from, so that it can be made again from narrower boxes."""

    case: int
    node: int
    limit: int
    selection: bytes


class Mode(NamedTuple):
    """One way in which the policy may run one case. A plan must work in at least one."""

    feeders: Feeders
    columns: Ints  # of the corridors' states
    boxes: Boxes
    allowed: Bools  # the states that can work in this mode
    region: Ints  # by node: -1 on the trunk, else the node at which its subtree leaves the trunk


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
        self._near_misses: list[Origin] = []
        for variant, columns in zip(feeders[0], self.columns[0], strict=True):
            self.choices.forbid(columns[~variant.possible])

    def activate(self, cases: Ints) -> None:
        for study, feeders, columns in zip(self.studies, self.feeders, self.columns, strict=True):
            for case, series in zip(cases.tolist(), study.series.take(cases).T, strict=True):
                tree, own = feeders[study.variant_of[case]], columns[study.variant_of[case]]
                self.modes.setdefault(case, []).append(
                    Mode(tree, own, tree.boxes(series), np.ones(len(own), dtype=bool), np.full(len(tree.node), -1))
                )
        self._propagate(np.zeros(len(self.choices)))
        for case in cases.tolist():
            for mode in self.modes[case]:
                mode.region[:] = _regions(mode.feeders.tree.parent, np.diff(mode.boxes.node[:, 1:]).sum(axis=(1, 2)))

    def tighten(self, penalty: Floats) -> None:
        """Use that the penalties of a plan's columns add up to at most 1, and make all cuts again."""
        self._penalty = penalty
        self._propagate(penalty)
        if not self.choices.exhausted:
            self._make([origin for origin in self.master.cuts if isinstance(origin, Origin)])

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
        if not guide:
            return
        # A tangent misleads far from where it touches. So those of near misses stay, and the others move along.
        self._watched |= dict.fromkeys(origin[:3] for origin in broken)
        self._near_misses += broken if worst < NEAR_MISS else []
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

    @staticmethod
    def _opened(mode: Mode, node: int) -> Ints:
        return np.flatnonzero((mode.region < 0) | (mode.region == mode.region[node]))

    def _points(self, case: int, selected: Bools) -> list[_Point]:
        points = []
        for mode in self.modes[case]:
            states = mode.feeders.states.chosen(selected)
            w = adjoint.operating_point(mode.feeders.tree, mode.boxes, states)
            points.append(_Point(states, w, *adjoint.excesses(mode.feeders.tree, states, w)))
        return points

    def _make(self, origins: list[Origin], points: dict | None = None, tangent: bool = False) -> None:
        points, rows = points or {}, self.master.guides if tangent else self.master.cuts
        for origin in origins:
            if (key := (origin.case, origin.selection)) not in points:
                points[key] = self._points(origin.case, np.frombuffer(origin.selection, dtype=bool))
            if (cut := self._cut(origin, points[key], tangent)) is not None:
                rows[origin] = cut
            else:
                rows.pop(origin, None)

    def _cut(self, origin: Origin, points: list[_Point], tangent: bool) -> Cut | None:
        modes, found = self.modes[origin.case], []
        for mode, point in zip(modes, points, strict=True):
            if (end := point.worst_end[origin.node]) < 0 and origin.limit == adjoint.OVERLOAD:
                return None  # in this state the corridor has no rating
            allowed, limit = mode.allowed & self.choices.allowed[mode.columns], (origin.node, origin.limit, end)
            found.append(
                adjoint.cut(
                    mode.feeders.tree,
                    mode.boxes,
                    allowed,
                    point.states,
                    point.w,
                    self._opened(mode, origin.node),
                    *limit,
                    tangent,
                )
            )
        corridors = modes[0].feeders.states
        found.sort(key=lambda values: np.where(np.isfinite(values), values, 0)[points[0].states].sum())
        values = found[0]
        for other in found[1:]:
            values = _either(values, other, corridors.start[:-1], corridors.piece)
        values = _thinned(
            values,
            corridors,
            lambda: self.choices.shares(self._penalty, modes[0].columns),
            points[0].states if tangent else None,
        )
        return Cut.over_states(values, corridors, modes[0].columns, len(self.choices))


def _regions(parent: Ints, uncertainty: Floats) -> Ints:
    """The trunk carries the flows that plans can change most. A cut resolves it, and the subtree of its own limit."""
    region = np.full(len(parent), -1)
    if len(parent) < THIN_FROM:
        return region
    trunk = (uncertainty >= np.partition(uncertainty[parent >= 0], -TRUNK)[-TRUNK]) | (parent < 0)
    for node, above in enumerate(parent.tolist()):
        if above >= 0:
            region[node] = region[above] if region[above] >= 0 else -1 if trunk[node] else node
    return region


def _thinned(values: Floats, corridors: States, penalties: Callable[[], Floats], kept: Ints | None) -> Floats:
    """The cut with one number for each corridor that hardly matters to it; dense rows stall the master.

    That number is the least that the penalties allow or, for a guide, the value of the `kept` state.
    """
    first, finite = corridors.start[:-1], np.isfinite(values)
    if len(first) < THIN_FROM or not np.logical_or.reduceat(finite, first).all():
        return values
    spread = np.maximum.reduceat(np.where(finite, values, -np.inf), first) - np.minimum.reduceat(values, first)
    faint = spread <= np.partition(spread, -THIN_TO)[-THIN_TO]
    faint |= spread < FAINT * spread.max()
    if kept is not None:
        levels = values[kept]
    else:
        penalty = penalties()
        prices = PRICE_SHARES * spread[faint].sum() if penalty.any() else np.zeros(1)
        trials = [np.minimum.reduceat(values + price * penalty, first) - price / faint.sum() for price in prices]
        levels = max(trials, key=lambda least: least[faint].sum())
    return np.where(
        faint[corridors.piece] & finite & np.isfinite(levels[corridors.piece]), levels[corridors.piece], values
    )


def _either(mild: Floats, harsh: Floats, first: Ints, piece: Ints) -> Floats:
    """A cut that holds wherever one of two does: the milder one, eased by the most that it can exceed the other."""
    with np.errstate(invalid="ignore"):
        lead = np.maximum.reduceat(np.where(np.isfinite(mild) & np.isfinite(harsh), mild - harsh, -np.inf), first)
    lead = np.where(np.isfinite(lead), lead, 0)
    values = np.where(np.isfinite(mild), mild, harsh + lead[piece])
    values[piece == 0] -= max(lead.sum(), 0)
    return values
