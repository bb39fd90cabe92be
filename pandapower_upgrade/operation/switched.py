"""Power flows after an outage and a switching. Each changes a few branches, so many share all the rest."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from pandapower_upgrade.arrays import Bools, Complexes, Floats, Ints, owners, starts, take
from pandapower_upgrade.grid.circuit import FIXED_POWER, HIGHEST_VM_PU, LOWEST_VM_PU, SLACK, VOLTAGE, Branches
from pandapower_upgrade.grid.resupply import moved_ends, switched
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.grid.wiring import Switching
from pandapower_upgrade.kernels import admittance, limits, sweep
from pandapower_upgrade.kernels.pattern import analyse
from pandapower_upgrade.operation.power_flow import MAX_SWEEPS, Flow, PowerFlow, PowerFlows

STATES_KEPT = 500_000  # of branches, in the power flows of single switchings

Runs = list[tuple[int, int]]  # spans of lanes


class SwitchedFlow(PowerFlow):
    """Of one intact variant, on a pattern that has room for every tie."""

    def __init__(self, study: Study, number: int, kind: type[PowerFlow]) -> None:
        """`kind` runs one switched variant. Only the plain power flow is batched over several."""
        variant, self.kind, self._kept = study.intact[number], kind, dict[tuple, PowerFlow]()
        assert variant.switches is not None
        self.switches, branches = variant.switches, variant.union.branches
        layout = analyse(variant.union.size, branches.from_node, branches.to_node, self.switches.usable)
        super().__init__(study, variant, layout)
        first = variant.branch_states.start[:-1]
        sites = zip(branches.et[first].tolist(), branches.row[first].tolist(), strict=True)
        self._piece_of = {site: piece for piece, site in enumerate(sites) if site[0] != "trafo3w"}
        self._single = set(self._piece_of.values())  # the pieces that are a whole element

    def after(self, case: int, switching: Switching) -> PowerFlow:
        number, kept = int(self.study.variant_of[case]), self._kept
        if (flow := kept.pop(key := (number, switching.operations), None)) is None:
            flow = self.kind(self.study, switched(self.study.variants[number], switching), self.layout)
        kept[key] = flow
        if len(kept) * len(self.branches.row) > STATES_KEPT:
            kept.pop(next(iter(kept)), None)
        return flow

    def run_switched(self, selected: Bools, cases: Ints, switchings: Sequence[Switching]) -> Flow:
        """A column for each case, after its own switching."""
        runs = runs_of(self.study, cases, switchings)
        flow = Flow(np.zeros((len(self.study.monitors), len(cases))), np.zeros(len(cases), dtype=bool))
        if self.kind is PowerFlow:
            self._sweep(flow, selected, cases, switchings, runs)
        hunting = np.full(len(cases), -1)
        for first, last in runs if not flow.solved.all() else ():
            if len(lanes := first + np.flatnonzero(~flow.solved[first:last])):
                own = self.after(cases[first], switchings[first]).run(selected, cases[lanes])
                flow.values[:, lanes], flow.solved[lanes] = own.values, own.solved
                hunting[lanes] = -1 if own.hunting is None else own.hunting
        return flow._replace(hunting=hunting)

    def _sweep(self, flow: Flow, selected: Bools, cases: Ints, switchings: Sequence[Switching], runs: Runs) -> None:
        """It leaves unsolved what needs Newton's method, and what changes a unit or a three-winding transformer."""
        variant, units, size = self.variant, self.units, self.variant.union.size
        values, solved = flow[:2]
        states, active = variant.branch_states.chosen(selected), variant.unit_states.chosen(selected)
        active = active[units.active[active]]
        if (units.role[active] == VOLTAGE).any() or self.study.settings["distributed_slack"]:
            return
        runs, run_of, old, new = self._changes(states, cases, switchings, runs)
        shunt, fixed = np.zeros(size, dtype=complex), np.zeros((len(runs), size), dtype=bool)
        np.add.at(shunt, self.unit_pivot[active], units.shunt[active])
        matrices = np.tile(
            admittance.assemble(self.pattern, self.slots, self.branches.y, states, shunt), (len(runs), 1)
        )
        np.add.at(matrices, (run_of[:, None], self.slots[old]), new.y - self.branches.y[old])

        sources, loads = active[units.role[active] == SLACK][::-1], active[units.role[active] == FIXED_POWER]
        setup = self._setup(selected)._replace(sources=sources)
        voltage, set_points = self._demand(setup, loads, cases, 1.0), self._set_points(setup, cases)
        voltage[:, self.unit_pivot[sources]], fixed[:, self.unit_pivot[sources]] = (
            (set_points.real, set_points.imag),
            True,
        )
        dead = np.zeros((size, len(cases)), dtype=bool)
        for run, (first, last) in enumerate(runs):
            given, held = voltage[:, :, first:last].copy(), fixed[run]
            if len(nodes := switchings[first].dead):
                pivots = self.pattern.pivot_of_node[nodes]
                held[pivots], dead[pivots, first:last], given[:, pivots] = True, True, 0
            lu = admittance.factorise(self.pattern, matrices[run], held)
            solved[first:last] = sweep.sweep(self.pattern, lu, held, self.shares, given, MAX_SWEEPS)
            voltage[:, :, first:last] = given

        self._measure_all(values, voltage, states, np.array(runs, dtype=np.int64).reshape(-1, 2)[run_of], old, new)
        vm = values[: self.study.monitors.buses]
        vm[dead[self.bus_pivot]] = np.nan
        solved &= ~(np.fmin.reduce(vm) < LOWEST_VM_PU) & ~(np.fmax.reduce(vm) > HIGHEST_VM_PU)

    def _changes(
        self, states: Ints, cases: Ints, switchings: Sequence[Switching], runs: Runs
    ) -> tuple[Runs, Ints, Ints, Branches]:
        """The runs that only change single branches, and for each change its run, the state, and what that becomes."""
        study, kept, failed, moved = self.study, list[tuple[int, int]](), list[int](), list[tuple[int, ...]]()
        outages = study.case_table.outage[cases].tolist()
        for first, last in runs:
            outage, ends = study.contingencies[outages[first]], moved_ends(self.variant, switchings[first])
            if (piece := self._piece_of.get((outage.et, outage.row))) is not None and self._single.issuperset(ends):
                moved += [(len(kept), other, *steps) for other, steps in ends.items()]
                kept.append((first, last))
                failed.append(piece)
        table = np.array(moved, dtype=np.int64).reshape(-1, 4)
        old = states[np.concatenate([np.array(failed, dtype=np.int64), table[:, 1]])]
        new, left = take(self.branches, old), 1 - 1 / self.branches.circuits[old[: len(kept)], None]
        new.y[: len(kept)] *= left
        new.rating[: len(kept)] *= np.where(left > 0, left, 1)
        new.y[len(kept) :] = self.switches.operate(self.branches, old[len(kept) :], table[:, 2:])[1]
        return kept, np.concatenate([np.arange(len(kept)), table[:, 0]]), old, new

    def _measure_all(
        self, values: Floats, voltage: Floats, states: Ints, spans: Ints, old: Ints, new: Branches
    ) -> None:
        """As if no branch had changed, and then each changed one again, in its span of lanes."""
        limits.measure_buses(values, voltage, self.bus_pivot, np.zeros(voltage.shape[1], dtype=bool))
        self._measure_branches(values, voltage, states)
        start = starts((spans[:, 1] - spans[:, 0]) * (new.monitor >= 0))
        change = owners(start)
        lanes, ends = np.arange(len(change)) + (spans[:, 0] - start[:-1])[change], self.ends[old[change]]
        at: Complexes = voltage[0, ends, lanes[:, None]] + 1j * voltage[1, ends, lanes[:, None]]
        current = np.abs(np.einsum("kij,kj->ki", new.y[change].reshape(-1, 2, 2), at))
        loading = current * np.where(new.by_power[change, None], np.abs(at), 1) / new.rating[change]
        values[new.monitor[change], lanes] = loading.max(axis=1)


def runs_of(study: Study, cases: Ints, switchings: Sequence[Switching]) -> Runs:
    """The spans of neighbours that have the same outage and the same switching."""
    outages = study.case_table.outage[cases].tolist()
    same = (outages[k] == outages[k - 1] and switchings[k] is switchings[k - 1] for k in range(1, len(cases)))
    return list(pairwise([0, *(k for k, joined in enumerate(same, 1) if not joined), len(cases)]))


class SwitchedFlows(PowerFlows):
    """The power flows of a study, also those after a switching."""

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        self._by_intact: dict[int, SwitchedFlow] = {}

    def around(self, case: int) -> SwitchedFlow:
        if (number := self.study.resupply.intact_of(case)) not in self._by_intact:
            self._by_intact[number] = SwitchedFlow(self.study, number, self.kind)
        return self._by_intact[number]

    def switched(self, selected: Bools, cases: Ints, switchings: Sequence[Switching]) -> Flow:
        """For cases of one intact variant."""
        return self.around(cases[0]).run_switched(selected, cases, switchings)
