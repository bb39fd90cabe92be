"""Narrows the boxes of a case to what a budget can buy.

Against the reference grid, a branch in another state acts as a pair of current sources in proportion to its drop. The
inverse Jacobian gives what each does to every voltage and drop, and a knapsack bounds what all can do together.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pandapower_upgrade.arrays import Bools, Floats, Ints, starts
from pandapower_upgrade.proofs.loops.model import Loops, as_real

PRICE_SHARES = np.concatenate([[0], 0.55 ** np.arange(-1, 9)])  # of a target's whole range per budget
ROUNDING = 1e-9
MAX_ROUNDS, SETTLED = 25, 0.985


def narrow(loops: Loops, reference: Ints, cost: Floats, budget: float, allowed: Bools) -> Bools:
    """Shrink the boxes in place, and return the states that remain. `reference` is the state of each branch at V₀."""
    if (response := _Response.of(loops, reference)) is None:
        return allowed
    allowed, width = allowed.copy(), np.inf
    for _ in range(MAX_ROUNDS):
        if not np.logical_or.reduceat(allowed, loops.first).all():
            break
        d, u = response.boxes(cost, budget, allowed)
        for old, new in ((loops.d, d), (loops.u, u)):
            old[..., 0], old[..., 1] = (
                np.fmax(old[..., 0], new[..., 0] - ROUNDING),
                np.fmin(old[..., 1], new[..., 1] + ROUNDING),
            )
        loops.apply_limits()
        allowed &= (loops.u[..., 0] <= loops.u[..., 1] + ROUNDING).all(axis=0) & (
            loops.d[..., 0] <= loops.d[..., 1] + ROUNDING
        ).all()
        width, before = np.diff(loops.d).sum(), width
        if width > SETTLED * before:
            break
    return allowed


class _Ranked:
    """The allowed states: the first of every branch, then the second of those that have one, and so on."""

    def __init__(self, piece: Ints, allowed: Bools) -> None:
        states, counts = np.flatnonzero(allowed), np.bincount(piece[allowed])
        self.place = np.argsort(np.argsort(-counts, kind="stable"))  # branches with many states come first
        rank = np.arange(len(states)) - starts(counts)[piece[states]]
        self.states, self._sizes = states[np.lexsort((self.place[piece[states]], rank))], np.bincount(rank).tolist()

    def most(self, values: Floats) -> Floats:
        """The largest row of each branch, in the order of `place`. It is several times as fast as `reduceat`."""
        largest = values[: (first := self._sizes[0])].copy()
        for size in self._sizes[1:]:
            np.maximum(largest[:size], values[first : (first := first + size)], out=largest[:size])
        return largest


class _Response:
    """How the targets, which are d and then each branch's turned drop, answer to currents."""

    def __init__(self, loops: Loops, reference: Ints, to_targets: Floats) -> None:
        self.loops, piece, count = loops, loops.states.piece, len(loops.f)
        drawn, mine = loops.drawn().tocsc(), reference[piece]
        self.by_drop = -(to_targets @ as_real(drawn - drawn[:, mine])).reshape(-1, 2, count)
        self.by_rest = -to_targets @ loops.mirrored
        self.fixed, self.leaks = np.zeros((len(to_targets), count)), []
        for at, leak, node in zip(loops.at, loops.leak.T, loops.leak_node.T, strict=True):
            effect = -(to_targets @ as_real(at @ sparse.diags((leak - leak[mine]) * loops.v0[node]))).reshape(
                -1, 2, count
            )
            self.fixed += effect[:, 0]
            self.leaks.append((np.hypot(effect[:, 0], effect[:, 1]), node))
        # The reference solves the power flow only to its tolerance.
        currents = (loops.y.reshape(-1, 2, 2) * loops.v0[np.column_stack([loops.f, loops.t])][:, None]).sum(axis=2)
        left = (
            loops.current
            + loops.shunt * loops.v0
            + sum(at[:, reference] @ currents[reference, end] for end, at in enumerate(loops.at))
        )
        self.offset = -to_targets @ np.append(left.real, left.imag)
        self.own = 2 * loops.size + np.stack([piece, piece + len(loops.first)])  # each state's own targets

    @classmethod
    def of(cls, loops: Loops, reference: Ints) -> _Response | None:
        at, y = [at[:, reference] for at in loops.at], loops.y[reference]
        matrix = sum(at[k // 2] @ sparse.diags(y[:, k]) @ at[k % 2].T for k in range(4)) + sparse.diags(loops.shunt)
        free, inverse = np.tile(loops.free, 2), np.zeros((2 * loops.size, 2 * loops.size))
        jacobian = (as_real(matrix @ sparse.diags(loops.v0)) - loops.mirrored)[free][:, free].toarray()
        try:
            inverse[np.ix_(free, free)] = found = np.linalg.inv(jacobian)
        except np.linalg.LinAlgError:
            return None
        if np.abs(found @ jacobian - np.eye(len(found))).max(initial=0) > ROUNDING:
            return None
        return cls(loops, reference, np.vstack([inverse, as_real(loops.across()) @ inverse]))

    def boxes(self, cost: Floats, budget: float, allowed: Bools) -> tuple[Floats, Floats]:
        loops, states, reach = self.loops, np.arange(len(cost)), self.loops.reach()
        blur = np.sum([size * reach[node] for size, node in self.leaks], axis=0)
        centre = self.fixed + np.einsum("tps,ps->ts", self.by_drop, loops.u.mean(axis=2))
        radius = blur + np.einsum("tps,ps->ts", np.abs(self.by_drop), np.diff(loops.u)[..., 0] / 2)
        rest = loops.rest().reshape(-1, 2)
        shift, spread = self.offset + self.by_rest @ rest.mean(axis=1), np.abs(self.by_rest) @ np.diff(rest)[:, 0] / 2
        d, others = np.empty((2 * loops.size, 2)), np.empty((2, len(cost), 2))
        ranked, piece = _Ranked(loops.states.piece, allowed), loops.states.piece
        for side, sign in enumerate((-1, 1)):
            gain = np.ascontiguousarray((sign * centre + radius).T[ranked.states])
            best, without = np.full(len(centre), np.inf), np.full(self.own.shape, np.inf)
            scale = ranked.most(gain).clip(0).sum(axis=0) / budget if 0 < budget < np.inf else np.zeros(len(centre))
            for share in PRICE_SHARES if scale.any() else [0.0]:
                price = share * scale
                each = ranked.most(gain - cost[ranked.states, None] * price)
                total = each.sum(axis=0) + (price * budget if share else 0) + sign * shift + spread
                best = np.minimum(best, total)
                without = np.minimum(
                    without, total[self.own] - each[ranked.place[piece], self.own] - price[self.own] * cost
                )
            d[:, side], others[..., side] = sign * best[: len(d)], sign * (without + blur[self.own, states])

        # A state's own sources act on its own drop too: u = u₀ + E·u + the rest.
        feedback = np.eye(2) - self.by_drop[self.own, :, states].transpose(1, 0, 2)
        regular = np.abs(np.linalg.det(feedback)) > 1e-6
        inverse = np.linalg.inv(np.where(regular[:, None, None], feedback, np.eye(2)))
        middle = others.mean(axis=2) + self.fixed[self.own, states] + [np.abs(loops.u0), 0 * cost]
        middle, half = (
            np.einsum("spq,qs->ps", inverse, middle),
            np.einsum("spq,qs->ps", np.abs(inverse), np.diff(others)[..., 0] / 2),
        )
        half = np.where(regular, half, np.inf)
        return d.reshape(2, -1, 2), np.stack([middle - half, middle + half], axis=2)
