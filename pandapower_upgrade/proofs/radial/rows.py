"""From a limit and a point to a row of the master."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pandapower_upgrade.arrays import Ints
from pandapower_upgrade.kernels import adjoint
from pandapower_upgrade.proofs.radial.alternative import EARLIER, Alternative, View
from pandapower_upgrade.proofs.radial.feeders import TOP
from pandapower_upgrade.proofs.radial.scope import thinned
from pandapower_upgrade.search.master import Master
from pandapower_upgrade.search.rows import CLEARLY, NO_TERM, Cut, Term

SIGNAL_UNIT = 1e-2  # of squared voltage
STRUCK = -1  # in place of a limit: the boxes rule out some of the node's states
WHOLE, BY_SIGNAL, BY_BOX, SIGNAL, CAP = range(5)  # see `Origin.reach`


class Origin(NamedTuple):
    """What a row was made from, so that it can be made again from narrower boxes."""

    alternative: Alternative
    node: int
    limit: int
    states: bytes
    left_out: bytes  # the states that it says nothing about
    # It spans the WHOLE tree, or it ends at its feeder's head, and knows the voltage there BY_SIGNAL or BY_BOX.
    # Or it says how large the node's SIGNAL is at least, or puts a CAP on it.
    reach: int


class Limit(NamedTuple):
    alternative: Alternative
    node: int
    limit: int
    kind: str = "limit"  # so that it differs from a `Signal`

    def where_it_holds(self) -> Limit:
        earlier = self.alternative.earlier
        return Limit(earlier, self.node, self.limit - EARLIER) if earlier and self.limit >= EARLIER else self


class Signal(NamedTuple):
    """By how much a junction's squared voltage passes one of its limits. The feeders below it see nothing else."""

    alternative: Alternative
    node: int
    limit: int

    @property
    def v_limit(self) -> float:
        tree = self.alternative.feeders.tree
        limits = tree.v_limits[tree.start[self.node] : tree.start[self.node + 1], self.limit]
        return float(np.median(limits))


def reach(master: Master, alternative: Alternative) -> int:
    """The usual one of its cuts."""
    return WHOLE if master.parts is None else BY_BOX if len(alternative.view.escapes) else BY_SIGNAL


def row(master: Master, origin: Origin, margin: float | None = None) -> Cut | None:
    """None if it would say nothing. With a `margin` to the limit it is the tangent, which proves nothing."""
    tangent = margin is not None
    alternative, node, limit, states, left_out, reach = origin
    feeders, view, size = alternative.feeders, alternative.without(left_out), len(master.choices)
    if limit == STRUCK or not (tangent or view.allowed.any()):
        return _one_of_the_rest(alternative, view, node)
    point, _, _, worst_end, _ = alternative.outcome(states)
    if limit == adjoint.OVERLOAD and worst_end[node] < 0:
        return None  # in this state the corridor has no rating
    scope, junction = alternative.scopes.of(node, reach != WHOLE), -1
    if reach == BY_SIGNAL and feeders.part[node] != TOP:
        junction = int(feeders.tree.parent[point.states[feeders.heads(point.states)[node]]])
    v_limit = Signal(*origin[:3]).v_limit if reach >= SIGNAL else np.nan
    allowed = (alternative.listed if tangent and len(view.escapes) else view.allowed) & master.choices.allowed[
        alternative.columns
    ]
    arrays = alternative.tree, view.boxes, allowed, point, scope.nodes, scope.opened
    values, factor = adjoint.cut(
        *arrays, junction, node, 1 - limit if reach == CAP else limit, worst_end[node], v_limit, tangent
    )
    values[~alternative.listed[scope.states]] = np.inf
    term = _term(master, Signal(*origin[:3]), -1 if reach == SIGNAL else 1) if reach >= SIGNAL else NO_TERM
    if factor:
        signal = Signal(alternative, junction, adjoint.TOO_HIGH if factor > 0 else adjoint.TOO_LOW)
        term = _term(master, signal, abs(factor))
        values[scope.piece == 0] += factor * signal.v_limit
    kept = scope.among(point.states) if tangent else None
    values = thinned(values, scope, alternative.shares[scope.states], kept, alternative.scopes.tuning)
    if margin is not None and reach != SIGNAL and np.isfinite(values).any():
        tolerance = CLEARLY * min(np.ptp(values[np.isfinite(values)]), 1e-2)  # so that HiGHS lets nothing through
        values[scope.piece == 0] += tolerance + margin * point.w[node, 3 * (limit == adjoint.OVERLOAD)]
    return Cut.over_states(values, scope, alternative.columns[scope.states], size, term, view.escapes)


def _one_of_the_rest(alternative: Alternative, view: View, node: int) -> Cut:
    """Picking another alternative is no way out if that rules out the same states."""
    own = slice(*alternative.feeders.tree.start[node : node + 2])
    columns, allowed = alternative.columns[own], view.allowed[own]
    lost = set(columns[~allowed & alternative.choices.allowed[columns]].tolist()) - set(columns[allowed].tolist())
    as_bad = [pick for pick, other in alternative.siblings.items() if lost <= other.lost]
    if alternative.feeders.is_tapped[own].any() or not allowed.any():
        as_bad = [pick for pick, other in alternative.siblings.items() if not other.is_alive]
    return Cut.one_of(np.union1d(columns[allowed], np.setdiff1d(view.escapes, as_bad)))


def _term(master: Master, signal: Signal, factor: float) -> Term:
    sign = 1 if signal.limit == adjoint.TOO_HIGH else -1
    excess = sign * (signal.alternative.view.boxes.node[signal.node, 0] - signal.v_limit)
    master.signals[signal] = low, high = excess.min() / SIGNAL_UNIT, excess.max() / SIGNAL_UNIT
    return Term(signal, factor * SIGNAL_UNIT, low, high)


def struck(alternative: Alternative, view: View, states: Ints) -> list[int]:
    """The nodes whose state the view rules out, though the master does not know."""
    if not len(view.escapes):
        return []
    if not view.allowed.any():
        return [0]
    return np.flatnonzero(~view.allowed[states] & alternative.choices.allowed[alternative.columns[states]]).tolist()
