"""The grid with a new unit in it, at many sites and sizes and in many cases at once."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pandapower_upgrade.arrays import Bools, Floats, Ints
from pandapower_upgrade.errors import Findings, UnsupportedError
from pandapower_upgrade.grid.circuit import TOLERANCE
from pandapower_upgrade.grid.wiring import Switching
from pandapower_upgrade.kernels.limits import screen
from pandapower_upgrade.operation.controlled_flow import ControlledFlow, ControlledFlows
from pandapower_upgrade.operation.power_flow import Added
from pandapower_upgrade.operation.switched import SwitchedFlows
from pandapower_upgrade.policies import verdict
from pandapower_upgrade.policies.limits import Limits
from pandapower_upgrade.policies.policy import Policy
from pandapower_upgrade.workflows.hosting.request import NewUnit

NO_POINT, HUNTS = -1, -2  # in place of a row


class Trial(NamedTuple):
    """A column for each lane. The rows are the monitors, and then the relative voltages that have a limit."""

    values: Floats
    excess: Floats  # the largest; not positive where all limits hold, and infinite without an operating point
    hunts: Bools
    setting: Floats  # differs where taps or switches do


class Bounds(NamedTuple):
    """By row. Where a case breaks a limit already, its values are squeezed so that today's lies on the limit."""

    lower: Floats
    upper: Floats


class Trials:
    def __init__(self, policy: Policy, unit: NewUnit, buses: Ints, shares: Floats) -> None:
        """`buses` and `shares` have a row for each site, and a column for each of its buses."""
        self.policy, self.study, self.unit, self.buses, self.shares = policy, policy.study, unit, buses, shares
        study, fast = self.study, policy.operator.fast
        if fast is not None and not isinstance(fast, SwitchedFlows):
            findings, problem = Findings(), f"hosting capacity under the policy {policy.plugins.name!r} is not modelled"
            findings.add("argument policy", None, problem, "For a unit that may be curtailed, pass max_energy_share")
            findings.raise_any(UnsupportedError)
        # pandapower averages the voltage dependence of the loads at a bus, so a new load changes that of the others.
        mixes = unit.et == "load" and any(own.union.nodes.zip_shares.any() for own in study.intact)
        self.flows = fast if isinstance(fast, SwitchedFlows) and not mixes else None
        self.is_smooth = self.flows is not None and not isinstance(fast, ControlledFlows)
        self.output = unit.output[study.case_table.scenario]
        self.lanes = max(32, 400_000 // len(study.monitors) // 16 * 16)
        self.solved = np.ones(len(study.cases), dtype=bool)  # without the unit
        self.broken = np.zeros(len(study.cases), dtype=bool)
        self.stress = np.zeros((3, len(study.cases)))
        self._shifts: dict[int, tuple[Ints, Floats, Floats]] = {}  # by case: rows, their factors and their offsets
        self._bounds: dict[int, Bounds] = {}
        for cases in self.batches(study.cases):
            self._look_at_today(cases)

    def batches(self, cases: Ints) -> list[Ints]:
        """Positions in `cases` that can run together."""
        own = np.where(self.study.resupply.cases[cases], -1 - cases, self.study.variant_of[cases])
        order = np.argsort(own, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(own[order])) + 1)
        return [group[k : k + self.lanes] for group in groups for k in range(0, len(group), self.lanes)]

    def bounds(self, case: int) -> Bounds:
        if (number := int(self.study.variant_of[case])) not in self._bounds:
            limits = Limits.of(self.study, case, self.study.nothing)
            more = self.study.relative.upper if limits.relative else np.zeros(0)
            self._bounds[number] = Bounds(np.append(limits.lower, more - np.inf), np.append(limits.upper, more))
        return self._bounds[number]

    def limit_of(self, row: int, is_low: bool) -> tuple[int, int]:
        """The kind of violation, and its monitor."""
        if row < 0:
            return verdict.HUNTING if row == HUNTS else verdict.CONVERGENCE, verdict.NO_SOLUTION
        if (further := row - len(self.study.monitors)) >= 0:
            return self.study.relative.kind[further], self.study.relative.bus[further]
        if row >= self.study.monitors.buses:
            return verdict.OVERLOAD, row
        return verdict.UNDERVOLTAGE if is_low else verdict.OVERVOLTAGE, row

    def run(self, sites: Ints, cases: Ints, sizes_mw: Floats) -> Trial:
        """For one batch. After an outage with resupply, each lane takes the switching that leaves the most room."""
        study, best = self.study, None
        switchings: list[Switching | None] = [None]
        if study.resupply.cases[cases[0]]:
            offered = study.resupply.switchings(int(cases[0]), study.nothing)
            switchings = [*([one for one in offered if not one.cuts_off] or offered)]
        for number, switching in enumerate(switchings):
            values, solved, hunts, setting = self._operate(sites, cases, sizes_mw * self.output[cases], switching)
            for case in self._shifts.keys() & set(cases.tolist()) if self._shifts else ():
                rows, factor, offset = self._shifts[case]
                cells = rows if (cases == case).all() else np.ix_(rows, np.flatnonzero(cases == case))
                values[cells] = values[cells] * factor[:, None] + offset[:, None]
            excess = np.where(solved, self._stress(values, cases[0]).max(axis=0), np.inf)
            trial = Trial(values, excess, hunts, setting + number)
            if best is not None:  # the first that holds stays, so that the choice changes seldom
                better = (best.excess > 0) & (excess < best.excess)
                trial = Trial(*(np.where(better, new, old) for new, old in zip(trial, best, strict=True)))
            if ((best := trial).excess <= 0).all():
                break
        assert best is not None
        return best

    def _stress(self, values: Floats, case: int) -> Floats:
        never = np.zeros(values.shape[1], dtype=bool)
        return screen(values, *self.bounds(case), np.zeros(self.study.monitors.buses, dtype=bool), never, np.inf)[2]

    def _look_at_today(self, cases: Ints) -> None:
        today, (lower, upper) = self.run(np.zeros_like(cases), cases, np.zeros(len(cases))), self.bounds(cases[0])
        self.solved[cases], self.broken[cases] = np.isfinite(today.excess), today.excess > TOLERANCE
        self.stress[:, cases] = self._stress(today.values, cases[0])
        room = TOLERANCE / 2  # so that rounding does not pass for a change
        for lane in np.flatnonzero((today.excess > -room) & self.solved[cases]).tolist():
            values = today.values[:, lane]
            shift = np.fmax(values - upper + room, 0) - np.fmax(lower - values + room, 0)
            rows, shift = np.flatnonzero(shift), shift[shift != 0]
            band = (upper - lower)[rows].clip(TOLERANCE)
            factor = 1 / (1 + np.abs(shift) / band)  # so that the other limit stays where it is
            self._shifts[int(cases[lane])] = rows, factor, values[rows] * (1 - factor) - shift

    def _operate(
        self, sites: Ints, cases: Ints, p_mw: Floats, switching: Switching | None
    ) -> tuple[Floats, Bools, Bools, Floats]:
        study, flows, case = self.study, self.flows, int(cases[0])
        hunts, setting = np.zeros(len(cases), dtype=bool), np.zeros(len(cases))
        added = Added(self.buses[sites], self.shares[sites] * (p_mw * self.unit.demand / study.net.sn_mva)[:, None])
        if flows is None:
            values, solved = self._on_nets(sites, cases, p_mw, switching)
        else:
            own = flows.of(case) if switching is None else flows.around(case).after(case, switching)
            if isinstance(own, ControlledFlow):
                settled = own.settle(study.nothing, cases, added=own.by_pivot(study.nothing, added))
                flow, whole = settled.flow, (settled.position == settled.position.round())
                setting = np.sqrt(np.arange(len(whole)) + np.pi) @ np.where(whole, settled.position, 0)
                hunts = hunts if flow.hunting is None else flow.hunting >= 0
            else:
                flow = own.run_with(study.nothing, cases, added)
            values, solved = flow.values, flow.solved
        if study.relative and not study.contingency_of(case):
            more = study.relative.values(values, study.nothing, cases, added if self.unit.et == "load" else None)
            values = np.vstack([values, more])
        return values, solved, hunts, setting

    def _on_nets(self, sites: Ints, cases: Ints, p_mw: Floats, switching: Switching | None) -> tuple[Floats, Bools]:
        study = self.study
        values, solved = np.full((len(study.monitors), len(cases)), np.nan), np.zeros(len(cases), dtype=bool)
        for lane, (site, case) in enumerate(zip(sites.tolist(), cases.tolist(), strict=True)):
            net = study.net_in(case, study.nothing)
            if switching is not None:
                switching.apply(net)
            for bus, share in zip(self.buses[site], self.shares[site], strict=True) if p_mw[lane] else ():
                self.unit.create(net, net.bus.index[bus], share * p_mw[lane])
            if self.policy.operator.operate(net, case, study.nothing):
                values[:, lane], solved[lane] = study.monitors.read(net), True
        return values, solved
