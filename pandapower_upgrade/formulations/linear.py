"""The two models of Bienstock et al. that do without Jabr's cone."""

from __future__ import annotations

import numpy as np

from pandapower_upgrade.formulations.soc import Soc
from pandapower_upgrade.solvers.model import pick


class Svx(Soc):
    """(S,V,X): each product of two voltages is a free variable. A weak relaxation, as branches can create power."""

    def state_cone(self) -> None:
        """There is none."""


class HalfDdp(Svx):
    """½DDP: in the real form of V·Vᴴ, the rows of the real parts are diagonally dominant.

    The free rows of the imaginary parts can carry Re(V_b·conj(V_a)). What remains is that Im(V_b·conj(V_a)) is the
    difference of an entry in the row of b and one in the row of a, and that a row's entries add up to at most |V|².
    That cuts off AC points, so it is an approximation.
    """

    is_relaxation = False

    def strengthen(self) -> None:
        _, tail, head, cross = self.pairs
        if not len(tail):
            return
        nodes = np.append(tail, head)
        entries = self.model.bounded("dominated", np.zeros(len(nodes)), self.ranges.max_vm[nodes] ** 2)
        for sign in (1, -1):
            self.model.nonnegative("products", entries[: len(tail)] + entries[len(tail) :] + sign * self.of(cross.imag))
        self.model.nonnegative("dominance", self.w - pick(nodes, self.circuit.size).T @ entries)
