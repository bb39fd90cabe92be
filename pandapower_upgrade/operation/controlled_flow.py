"""The power flow under the net's controllers: what `runpp(run_control=True)` gives from the start positions."""

from __future__ import annotations

from typing import Any, NamedTuple, cast

import numpy as np

from pandapower_upgrade.arrays import Bools, Complexes, Floats, Ints
from pandapower_upgrade.grid.regulators.controls import controls_of
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.kernels import control_laws as law
from pandapower_upgrade.kernels import newton
from pandapower_upgrade.kernels.admittance import factorise
from pandapower_upgrade.kernels.control_laws import Laws, State
from pandapower_upgrade.kernels.lanes import WIDTH
from pandapower_upgrade.kernels.regulate import regulate
from pandapower_upgrade.kernels.sweep import STRIDE, sweep
from pandapower_upgrade.operation.control_laws import LawsOf
from pandapower_upgrade.operation.power_flow import MAX_SWEEPS, Flow, PowerFlow, _Setup
from pandapower_upgrade.operation.switched import SwitchedFlows


class Settled(NamedTuple):
    """Where the controllers came to rest. The last axis of each array is the case."""

    flow: Flow
    voltage: Floats  # (re, im) × pivots
    laws: Laws
    position: Floats  # by row of `laws.steppers`
    power: Floats  # by row of `laws.inverters`: P and Q as in the table, and the factor that makes a demand of them
    rounds: Ints  # the most that any level took


class ControlledFlow(PowerFlow):
    """Takes any variant that derives from that of its cases."""

    _laws: LawsOf | None = None

    def run(self, selected: Bools, scenarios: Ints, stress: float = 1.0) -> Flow:
        return self.settle(selected, scenarios, stress).flow

    def voltages(self, selected: Bools, scenario: int, stress: float = 1.0) -> Complexes | None:
        flow, voltage, *_ = self.settle(selected, np.array([scenario]), stress)
        return (voltage[0, :, 0] + 1j * voltage[1, :, 0])[self.pattern.pivot_of_node] if flow.solved[0] else None

    def laws(self, selected: Bools, case: int) -> Laws:
        if self._laws is None:
            controls = controls_of(self.study)
            self._laws = LawsOf(controls, controls.of(case), self.variant, self.pattern.pivot_of_node)
        return self._laws(selected, self._setup(selected).states)

    def settle(
        self,
        selected: Bools,
        cases: Ints,
        stress: float = 1.0,
        added: Floats | None = None,
        start: Floats | None = None,
    ) -> Settled:
        """`added` is further demand in p.u., as (P, Q) × pivots × cases.

        `start` holds other start positions, as steppers × cases. An inverter or a shunt on a dead bus is idle.
        """
        setup, laws = self._setup(selected), self.laws(selected, int(cases[0]))
        state = self._start(laws, cases, stress, start)
        if setup.lu is None:
            voltage, again = np.empty((2, len(setup.dead), len(cases))), np.arange(len(cases))
        else:
            voltage = self._demand(setup, setup.loads, cases, stress)
            fixed, set_points = setup.network.kind == newton.FIXED, self._set_points(setup, cases)
            if added is not None:
                voltage += added * ~fixed[:, None]
            voltage[:, self.unit_pivot[setup.sources]] = set_points.real, set_points.imag
            block, work = _blank(laws), _aligned(len(fixed))
            regulate(self.pattern, setup.lu, fixed, self.shares, voltage, MAX_SWEEPS, laws, state, block, work)
            again = np.flatnonzero(state.course[law.LEVEL] == law.STALLED)
        for first in range(0, len(again), WIDTH):
            lanes = again[first : first + WIDTH]
            at = np.resize(lanes, WIDTH)  # repeats fill the vector
            anew = self._start(laws, cases[at], stress, None if start is None else start[:, at])
            found, ended = self._around_newton(
                setup, laws, anew, cases[lanes], stress, None if added is None else added[..., lanes]
            )
            parts = found, ended.steppers, ended.inverters[:, : law.OWN], ended.course
            for whole, part in zip((voltage, *state[:3]), parts, strict=True):
                whole[..., lanes] = part[..., : len(lanes)]
        level, position = state.course[law.LEVEL], state.steppers[laws.steppers["shared"], law.POSITION]
        flow = self._measure(setup, voltage, level > 0)
        self._measure_tapped(setup, laws, state, voltage, flow.values)
        hunting = np.where(hunts, state.course[law.MOVER], -1) if (hunts := level == law.HUNTING).any() else None
        flow = flow._replace(hunting=hunting, acted=self._acted(setup, laws, state, position, flow.solved))
        return Settled(flow, voltage, laws, position, state.inverters, state.course[law.MOST_ROUNDS])

    def _acted(self, setup: _Setup, laws: Laws, state: State, position: Floats, solved: Bools) -> Floats:
        """Q is as in the element's results: scaled, and 0 without supply."""
        controls, rows = controls_of(self.study), laws.inverters
        acted = np.full((len(controls.watched) + 1, len(solved)), np.nan)
        acted[laws.steppers["watched"]], acted[-1] = position, state.course[law.MOST_ROUNDS]
        if len(rows):
            scale = ~setup.dead[rows["pivot"]] / controls.inverters.to_demand[rows["row"]]
            q_mvar = state.inverters[:, law.Q] * state.inverters[:, law.FACTOR] * scale[:, None]
            acted[rows["watched"]] = q_mvar[rows["shared"]]
        if not solved.all():
            acted[:, ~solved] = np.nan
        return acted

    def _start(self, laws: Laws, cases: Ints, stress: float, start: Floats | None) -> State:
        rows, count, controls = laws.steppers, len(cases), controls_of(self.study)
        steppers = np.zeros((len(rows), law.STEPPER_SLOTS, count))
        steppers[:, law.POSITION] = rows["start"][:, None] if start is None else start
        steppers[:, law.REMEMBERED] = rows["remembered"][:, None] if start is None else start
        if start is not None or (rows["start"] != rows["given"]).any():
            law.put_all(rows, steppers)
        inverters = np.zeros((0, law.OWN, count))
        if len(used := laws.inverters["row"]):
            inverters = np.ascontiguousarray(controls.start_values(cases).transpose(1, 0, 2)[used])
            inverters[:, law.FACTOR] *= stress * self.units.active[controls.inverters.state[used], None]
        return State(steppers, inverters, np.zeros((law.COURSE_SLOTS, count), np.int64), *np.zeros((2, 0, 0)))

    def _around_newton(
        self, setup: _Setup, laws: Laws, begun: State, cases: Ints, stress: float, added: Floats | None
    ) -> tuple[Floats, State]:
        """The same loop for up to `WIDTH` cases, where generators hold a voltage or the sweep stalls."""
        state = _blank(laws)._replace(steppers=begun.steppers)
        state.inverters[:, : law.OWN], state.inverters[:, law.OWN : law.NEXT] = begun.inverters, begun.inverters[:, :2]
        state.inverters[:, law.OWN] = state.inverters[:, law.OWN].clip(0)
        state.course[law.LEVEL, len(cases) :] = len(laws.acts)
        loads, set_points = self._for_newton(setup, cases, stress)
        network, grid = self._started(setup.network, setup, set_points), _aligned(len(setup.dead))
        grid[:, :2, : len(cases)] = loads[:, :2].T + (0 if added is None else added.transpose(1, 0, 2))
        slots, level = self._slots_of(laws), state.course[law.LEVEL]
        again = True
        while again:
            alike: dict[bytes, list[int]] = {}
            for lane in np.flatnonzero((level >= 0) & (level < len(laws.acts))).tolist():
                alike.setdefault(state.steppers[:, law.POSITION, lane].tobytes(), []).append(lane)
            loads[:, :2] = grid[:, :2, : len(cases)].T
            for lanes in alike.values():
                matrix, change = network.matrix.copy(), state.steppers[:, law.CHANGE :, lanes[0]]
                np.add.at(matrix, slots, change[:, 0::2] + 1j * change[:, 1::2])
                voltage, solved = self._solve(setup, network._replace(matrix=matrix), loads[lanes], set_points[lanes])
                grid[:, 2, lanes], grid[:, 3, lanes] = voltage.real.T, voltage.imag.T
                level[lanes] = np.where(solved, level[lanes], law.STALLED)
            again = law.one_round(laws, state, grid, setup.dead)
        return grid[:, 2:4].transpose(1, 0, 2), state

    def _solve(
        self, setup: _Setup, network: newton.Network, loads: Floats, set_points: Complexes
    ) -> tuple[Complexes, Bools]:
        """Far from its start, the tap of a stiff regulator needs factors of its own. It misleads Newton's start too."""
        voltage, solved = np.empty_like(set_points), np.zeros(len(loads), dtype=bool)
        if setup.lu is not None:
            fixed = network.kind == newton.FIXED
            demand = np.where(fixed, set_points, loads[:, 0] + 1j * loads[:, 1]).T
            given, lu = np.ascontiguousarray([demand.real, demand.imag]), factorise(self.pattern, network.matrix, fixed)
            solved = sweep(self.pattern, lu, fixed, self.shares, given, MAX_SWEEPS)
            voltage = (given[0] + 1j * given[1]).T
        if len(left := np.flatnonzero(~solved)):
            voltage[left], solved[left] = newton.newton(network, loads[left], set_points[left])
        return voltage, solved

    def _slots_of(self, laws: Laws) -> Ints:
        """Where y_near, y_out and y_in of each stepper lie in the Y-matrix."""
        slots, (tapped, states, end) = np.repeat(laws.steppers["near"][:, None], 3, axis=1), self._tapped(laws)
        slots[tapped] = self.slots[states[:, None], np.column_stack([3 * end, 1 + end, 2 - end])]
        return slots

    def _tapped(self, laws: Laws) -> tuple[Ints, Ints, Ints]:
        """The steppers that hold a tap, the state of its branch, and the end that it is at."""
        assert self._laws is not None
        rows, taps = laws.steppers, self._laws.regulators.taps
        tapped = np.flatnonzero((rows["kind"] != law.SHUNT) & (rows["shared"] == np.arange(len(rows))))
        return tapped, taps.state[rows["row"][tapped]], taps.end[rows["row"][tapped]]

    def _measure_tapped(self, setup: _Setup, laws: Laws, state: State, voltage: Floats, values: Floats) -> None:
        """Correct the loading of the transformers whose taps may have moved."""
        tapped, states, end = self._tapped(laws)
        if not len(tapped):
            return
        branches = self.branches
        monitors, others = branches.monitor[states], np.zeros(len(branches.row), dtype=bool)
        values[monitors] = 0
        if (branches.et[states] == "trafo3w").any():  # its other windings count too
            others[setup.states] = np.isin(branches.monitor[setup.states], monitors)
            others[states] = False
            self._measure_branches(values, voltage, np.flatnonzero(others))
        sides: Any = np.column_stack([end, 1 - end])
        rating = branches.rating[states[:, None], sides]
        y_far, by_power = branches.y[states, 3 - 3 * end], branches.by_power[states]
        law.measure_taps(values, voltage, laws.steppers, state.steppers, tapped, monitors, y_far, rating, by_power)


def _blank(laws: Laws) -> State:
    steppers, inverters = len(laws.steppers), len(laws.inverters)
    return State(
        np.zeros((steppers, law.STEPPER_SLOTS, WIDTH)),
        np.zeros((inverters, law.INVERTER_SLOTS, WIDTH)),
        np.zeros((law.COURSE_SLOTS, WIDTH), dtype=np.int64),
        np.zeros((3, WIDTH)),
        np.zeros((steppers + 2 * inverters, WIDTH)),
    )


def _aligned(size: int) -> Floats:
    """A work array for the sweep, in which no vector lies across two cache lines."""
    work = np.zeros(size * STRIDE + 8)
    first = (64 - work.ctypes.data % 64) // 8
    return work[first : first + size * STRIDE].reshape(size, -1, WIDTH)


class ControlledFlows(SwitchedFlows):
    kind = ControlledFlow

    def of(self, scenario: int) -> ControlledFlow:
        return cast(ControlledFlow, super().of(scenario))

    def settle(self, selected: Bools, cases: Ints, start: Floats | None = None) -> Settled:
        return self.of(cases[0]).settle(selected, cases, start=start)


def flows_of(study: Study) -> ControlledFlows:
    """Set up once for each study."""
    if getattr(vars(study).get("_controlled_flows"), "study", None) is not study:
        vars(study)["_controlled_flows"] = ControlledFlows(study)
    return vars(study)["_controlled_flows"]
