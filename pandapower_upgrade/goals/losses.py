"""The losses of a grid that is run on its given set points."""

from __future__ import annotations

import numpy as np

from pandapower_upgrade.arrays import Bools
from pandapower_upgrade.formulations.network import NetworkModel
from pandapower_upgrade.formulations.ranges import end_nodes, zip_terms
from pandapower_upgrade.formulations.soc import Soc
from pandapower_upgrade.formulations.solve import Formulation
from pandapower_upgrade.goals.operation import Operated, Operation
from pandapower_upgrade.grid.circuit import SLACK, TOLERANCE
from pandapower_upgrade.grid.problem import Problem
from pandapower_upgrade.operation.power_flow import PowerFlows
from pandapower_upgrade.policies.policy import Operator
from pandapower_upgrade.policies.verdict import CONVERGENCE, Verdict
from pandapower_upgrade.solvers.model import pick


class Losses(Operation):
    """In kW, of all branches but switches. A power flow leaves no choice, so its losses are their own bound."""

    def __init__(self, operator: Operator, is_tree: bool) -> None:
        """`is_tree` says that no choice leaves a loop, not even among the branches that cannot be switched."""
        super().__init__(operator)
        self.is_tree = is_tree

    def state(self, formulation: Formulation, problem: Problem) -> NetworkModel:
        nodes = problem.circuit.nodes
        nodes = nodes._replace(max_vm=np.minimum(nodes.max_vm, highest_vm(problem) if self.is_tree else np.inf))
        network = formulation(problem._replace(circuit=problem.circuit._replace(nodes=nodes)))
        assert isinstance(network, Soc)
        ends = np.flatnonzero(np.repeat(network.circuit.branches.et != "switch", 2))
        if len(ends):
            total = pick(np.zeros(len(ends), dtype=np.int64), 1).T @ network.power[ends].real
            network.model.add_cost(network.of(total) * (1e3 * network.circuit.base_mva))
        return network

    def run(self, task: tuple[Bools, int]) -> Operated:
        (selected, case), flows = task, self.operator.fast
        assert isinstance(flows, PowerFlows)
        found = self.operator.judge((selected, np.array([case])))
        if (found.violations.kind < CONVERGENCE).any():
            return Operated(np.inf, np.inf)
        if not found.ok or (voltage := flows.of(case).voltages(selected, case)) is None:
            return Operated(np.inf, -np.inf)  # a power flow that diverges proves nothing
        circuit = self.study.variants[self.study.variant_of[case]].circuit(selected)
        at_ends = (np.nan_to_num(voltage) * circuit.supplied())[end_nodes(circuit)]
        power = at_ends * np.einsum("kij,kj->ki", circuit.branches.y.reshape(-1, 2, 2), at_ends).conj()
        losses_kw = float(power[circuit.branches.et != "switch"].real.sum() * 1e3 * circuit.base_mva)
        return Operated(losses_kw, losses_kw, found.stress[:, 0])

    def lift(self, task: tuple[Bools, int, int, float, float]) -> None:
        """The stronger relaxations are those of a dispatch, which know nothing of losses at given set points."""

    def confirm(self, selected: Bools, case: int, operated: Operated) -> Verdict:
        return self.operator.confirm((selected, np.array([case])))


def highest_vm(problem: Problem) -> float:
    """No node of a radial grid lies above this. Without it, half-open branches would raise voltages to cut losses.

    Where a branch delivers P + jQ, w_near ≥ |A|² w_far + 2 (r P + x Q), with A, r and x from its chain matrix.
    No branch carries back more than all that the grid can inject, and no path is longer than all branches together.
    """
    circuit, (piece, _) = problem.circuit, problem.pieces()
    units, joins, most = circuit.units, circuit.branches.joins, circuit.nodes.max_vm.max() + TOLERANCE
    others = units.active & (units.role != SLACK)
    y = circuit.branches.y.reshape(-1, 2, 2)
    own, mutual = y[joins][:, [0, 1], [0, 1]], y[joins][:, [0, 1], [1, 0]]
    impedance, injected = own.conj() / np.abs(mutual) ** 2, np.zeros(2)
    for part, turn in enumerate((1, 1j)):
        consumed = np.linalg.eigvalsh((turn * y + (turn * y).conj().transpose(0, 2, 1)) / 2)[:, 0]
        shunts = (turn * units.shunt[others]).real.clip(max=0).sum() + 2 * consumed.clip(max=0).sum()
        injected[part] = -problem.min_demand[others, part].clip(max=0).sum() - shunts * most**2
    passive = (impedance.real >= -1e-12 * np.abs(impedance)).all() and (impedance.imag >= -1e-12 * abs(impedance)).all()
    if not passive or not np.isfinite(injected).all() or zip_terms(circuit)[others, :, 1:].any():
        return np.inf
    rise, gain = np.zeros(len(piece)), np.ones(len(piece))
    np.maximum.at(rise, piece[joins], 2 * (impedance.real * injected[0] + impedance.imag * injected[1]).max(axis=1))
    np.maximum.at(gain, piece[joins], np.abs(mutual / own).max(axis=1))
    return float(np.sqrt(units.vm[units.active & ~others].max(initial=0) ** 2 + rise.sum()) * gain.prod()) + TOLERANCE
