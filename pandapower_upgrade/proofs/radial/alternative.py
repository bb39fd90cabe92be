"""One way in which the policy may run one case, as a tree with its boxes and its columns in the master."""

from __future__ import annotations

import copy
from itertools import product
from typing import NamedTuple

import numpy as np

from pandapower_upgrade.arrays import Bools, Floats, Ints, starts
from pandapower_upgrade.kernels import adjoint
from pandapower_upgrade.kernels.boxes import PRICE_SHARES, Boxes, propagate
from pandapower_upgrade.proofs.radial.feeders import Feeders
from pandapower_upgrade.proofs.radial.path import one_step_earlier
from pandapower_upgrade.proofs.radial.scope import Scopes
from pandapower_upgrade.search.choices import Choices
from pandapower_upgrade.search.tuning import Tuning

PASSES = 4
EARLIER = 3  # added to a voltage limit: it is the one before the tap's last step
NONE = np.zeros(0, dtype=np.int64)


class View(NamedTuple):
    """What is known of the plans that choose none of the `escapes`. Of other plans it says nothing."""

    boxes: Boxes
    allowed: Bools  # the states that can work; none if no plan does
    escapes: Ints  # columns


class Outcome(NamedTuple):
    """The power flow of one selection, with the taps in one of their positions."""

    point: adjoint.Point
    key: bytes  # of its states
    excess: Floats
    worst_end: Ints
    moot: Bools


class Alternative:
    def __init__(
        self, choices: Choices, case: int, feeders: Feeders, boxes: Boxes, escapes: Ints, tuning: Tuning
    ) -> None:
        self.choices, self.case, self.feeders, self.tree = choices, case, feeders, feeders.tree
        ends, parents = feeders.by_parent
        if len(ends) or feeders.bands:
            self.tree = self.tree._replace(end_limit=self.tree.end_limit.copy(), v_limits=self.tree.v_limits.copy())
            self.tree.end_limit[ends] *= boxes.node[parents, 0, 1]
        self.offered = choices.columns(feeders.offered)
        self.columns = self.offered[feeders.origin]  # of the tree's states
        self.listed = np.ones(len(self.columns), dtype=bool)  # False where a state shares its column, and is ruled out
        self.foreign = np.union1d(escapes, self.columns[feeders.foreign])
        allowed = feeders.possible & ~feeders.foreign & choices.without(self.foreign)[self.columns]
        self.view, self.scopes = View(boxes, allowed, self.foreign), Scopes(feeders, boxes, tuning)
        self.shares, self._prices = np.zeros(len(allowed)), np.zeros(1)
        self.earlier: Alternative | None = None  # the same grid before the last step of its taps
        self._has_restless = False
        self.siblings: dict[int, Alternative] = {}  # the others of its case, by the columns that pick them
        self.lost: set[int] = set()  # the columns of options that it rules out, if it has siblings
        self._views: dict[bytes, View] = {}
        self._outcomes: dict[bytes, Outcome] = {}

    @property
    def is_alive(self) -> bool:
        return bool(self.view.allowed.any())

    def is_rewirable(self) -> bool:
        feeders = self.feeders
        movable = feeders.movable[self.view.allowed[feeders.movable]]
        wirings = set(zip(feeders.piece[movable].tolist(), feeders.wiring[movable].tolist(), strict=True))
        return len(wirings) > len(dict(wirings))

    def is_nonlinear(self) -> bool:
        """Whether the flows depend much on the plan: by its wiring, or by inverters that answer the voltage."""
        return self.is_rewirable() or bool(np.diff(self.view.boxes.curve).any())

    def narrow(self, penalty: Floats) -> None:
        """To the columns that are still allowed, and the plans whose penalties add up to at most 1."""
        (boxes, allowed, _), self._views, self._outcomes = self.view, {}, {}
        if penalty.any():
            own = self.columns != self.offered[self.feeders.origin]
            self.shares = self.choices.shares(penalty, self.offered)[self.feeders.origin] + own * penalty[self.columns]
            self._prices = PRICE_SHARES * np.diff(boxes.node[self.feeders.parent >= 0, 1:]).max(initial=0)
        allowed &= self.choices.allowed[self.columns] & (boxes.node[:, 0, 0] <= boxes.node[:, 0, 1]).all()
        self._propagate(self.view)
        if self.feeders.bands and self.is_alive:
            self._hold_bands()
            self._propagate(self.view)
        if self.earlier is not None:
            self.earlier.view.allowed[:] &= allowed
            self.earlier.narrow(penalty)
            allowed &= self.earlier.view.allowed | self._has_restless
        if self.siblings:
            self.lost = set(self.ruled_out().tolist())

    def _propagate(self, view: View, passes: int = PASSES) -> None:
        view.allowed[:] &= view.allowed.any() and propagate(self.tree, *view[:2], self.shares, self._prices, passes)

    def _hold_bands(self) -> None:
        """A band further down holds as far as all positions that are left agree on it."""
        feeders, allowed = self.feeders, self.view.allowed
        for tapped, node in {(feeders.piece[band.state], band.node) for band in feeders.bands}:
            known = {band.state: band[2:] for band in feeders.bands if band.node == node}
            left = np.flatnonzero(allowed & (feeders.piece == tapped)).tolist()
            low, high = zip(*(known.get(state, (0, np.inf)) for state in left), strict=True)
            fed = (feeders.piece == node) & self.tree.draws
            for limits in (self.tree.v_limits, self.view.boxes.state_v):
                limits[fed, 0], limits[fed, 1] = limits[fed, 0].clip(min=min(low)), limits[fed, 1].clip(max=max(high))

    def look_back(self, penalty: Floats) -> None:
        """Add what the taps' last step says."""
        if self.is_alive and self.feeders.is_tapped.any() and (found := one_step_earlier(self.feeders, *self.view[:2])):
            earlier, (tree, boxes, restless) = copy.copy(self), found
            earlier.tree, earlier.foreign = tree, np.union1d(self.foreign, self.columns[restless])
            earlier.view = View(boxes, self.view.allowed & ~restless, np.union1d(self.view.escapes, earlier.foreign))
            self.earlier, self._has_restless = earlier, bool(restless.any())
            self.narrow(penalty)

    def list_taps(self) -> None:
        """A column for each position that a tap can still take, unless the options leave it only one."""
        origin, allowed = self.feeders.origin, self.view.allowed
        if len(origin) == len(self.offered):
            return
        count, first = (
            np.bincount(origin, allowed).astype(np.int64),
            np.searchsorted(origin, np.arange(len(self.offered))),
        )
        several, sign = allowed & (count > 1)[origin], np.where(count > 0, 0, first)
        self.columns[several] = self.choices.add_recourse(self.offered[count > 1], count[count > 1])
        sign[origin[allowed]] = np.flatnonzero(allowed)
        self.listed[:] = allowed | (sign[origin] == np.arange(len(origin)))
        self.columns[~self.listed] = self.columns[sign[origin[~self.listed]]]

    def join(self, others: Ints) -> None:
        """It is one of several, and says nothing if the master takes the column of another."""
        self.view = self.view._replace(escapes=np.union1d(self.view.escapes, others))
        self._views = {}
        if self.earlier is not None:
            self.earlier.join(others)

    def take_place(self, picks: Ints, alternatives: list[Alternative]) -> None:
        self.siblings = {
            pick: other for pick, other in zip(picks.tolist(), alternatives, strict=False) if other is not self
        }
        self.join(np.array(list(self.siblings), dtype=np.int64))
        self.lost = set(self.ruled_out().tolist())

    def ruled_out(self) -> Ints:
        """The columns that no plan has that is run in this way."""
        dead = self.offered[np.bincount(self.feeders.origin, self.view.allowed) == 0]
        return dead if len(self.view.escapes) else np.append(dead, self.columns[self.listed & ~self.view.allowed])

    def admits(self, x: Floats) -> bool:
        """With one state for each corridor, the boxes close in on the power flow, or run empty."""
        allowed = self.view.allowed & (x[self.columns] > 0)
        self._propagate(View(_copied(self.view.boxes), allowed, NONE), 50 * PASSES)
        return bool(allowed.any())

    def outcomes(self, x: Floats) -> list[Outcome]:
        """Of a selection, given as `Choices.vector`. The one whose taps fit their bands best comes first."""
        found = [self.outcome(states.tobytes()) for states in self._choices_of_taps(x)]
        if self.earlier is not None and not x[self.earlier.foreign].any():
            for number, own in enumerate(found):
                before = np.where(self.feeders.held[:, None], self.earlier.outcome(own.key).excess[:, :2], -np.inf)
                found[number] = own._replace(excess=np.column_stack([own.excess[:, :EARLIER], before]))
        if len(found) == 1:
            return found
        return sorted(
            found, key=lambda own: np.delete(own.excess[self.feeders.held], adjoint.OVERLOAD, 1).clip(0).sum()
        )

    def outcome(self, key: bytes) -> Outcome:
        if key not in self._outcomes:
            states = np.frombuffer(key, dtype=np.int64).copy()
            w, damping = adjoint.operating_point(self.tree, self.view.boxes, states)
            excess, worst_end, moot = adjoint.excesses(self.tree, states, w, self.feeders.held)
            excess = np.column_stack([excess, np.full((len(w), 2), -np.inf)])
            self._outcomes = dict([*list(self._outcomes.items())[-20:]])
            self._outcomes[key] = Outcome(adjoint.Point(states, w, damping), key, excess, worst_end, moot)
        return self._outcomes[key]

    def _choices_of_taps(self, x: Floats) -> list[Ints]:
        """Taps side by side hardly feel each other, so they go through their positions together."""
        feeders, allowed = self.feeders, self.view.allowed
        chosen = np.flatnonzero(x[self.offered][feeders.origin] > 0)
        if len(chosen) == len(feeders.node):
            return [chosen]
        start = starts(np.bincount(feeders.piece[chosen]))
        base, positions, counts = chosen[start[:-1]], {}, dict[int, int]()
        for node, depth in feeders.tap_depth.items():
            own = chosen[start[node] : start[node + 1]]
            if allowed[own].any():
                positions[node] = own[allowed[own]]
                counts[depth] = max(counts.get(depth, 1), len(positions[node]))
            else:  # any will do, as a point to make cuts at
                usual = feeders.moves[allowed & (feeders.piece == node)]
                base[node] = own[np.abs(feeders.moves[own] - (usual.mean() if len(usual) else 0)).argmin()]
        found = []
        for turn in product(*map(range, counts.values())):
            found.append(states := base.copy())
            for node, own in positions.items():
                states[node] = own[min(turn[list(counts).index(feeders.tap_depth[node])], len(own) - 1)]
        return found

    def rewirings(self, states: Ints, node: int | None, loosely: bool = False) -> bytes:
        """The states that would give the node's feeder, or the whole tree, another wiring than these states do.

        `loosely` leaves out those that only take something off the feeder as it is today.
        """
        feeders = self.feeders
        if not len(movable := feeders.movable[self.view.allowed[feeders.movable]]):
            return b""
        piece, wiring = feeders.piece[movable], feeders.wiring[movable]
        differs = wiring != feeders.wiring[states[piece]]
        if node is not None:
            head = feeders.heads(states)
            inside, enters = head[piece] == head[node], (wiring >= 0) & (head[wiring] == head[node])
            as_today = feeders.wiring[states[piece]] == feeders.wiring[self.tree.start[piece]]
            differs &= np.where(inside, ~(as_today & loosely), enters)
        return movable[differs].tobytes()

    def without(self, states: bytes) -> View:
        """Narrower boxes, for the plans that have none of these states."""
        if states and states not in self._views:
            escapes = self.offered[self.feeders.origin[np.frombuffer(states, dtype=np.int64)]]
            escapes = np.unique(escapes[self.choices.allowed[escapes]])
            allowed = self.view.allowed & self.choices.without(escapes)[self.columns]
            self._views[states] = view = View(_copied(self.view.boxes), allowed, np.union1d(self.view.escapes, escapes))
            self._propagate(view)
        return self._views[states] if states else self.view

    def vector(self, x: Floats, states: Ints) -> Floats:
        """The selection x, run in this way and with these taps."""
        x = x * ~self.choices.is_recourse[: len(x)]
        x[self.columns[states]] = 1
        return x


def _copied(boxes: Boxes) -> Boxes:
    return boxes._replace(node=boxes.node.copy(), state_v=boxes.state_v.copy())
