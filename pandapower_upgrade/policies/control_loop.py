"""pandapower's own control loop on one net: it confirms plans, and runs the controllers that are not compiled."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandapower as pp
from pandapower import control
from pandapower.auxiliary import ControllerNotConverged

from pandapower_upgrade.arrays import Floats
from pandapower_upgrade.grid.regulators.controls import Controls
from pandapower_upgrade.kernels.control_laws import CYCLE, FIRST_LOOK, UNSUPPLIED_VM_PU
from pandapower_upgrade.operation.power_flow import Flow
from pandapower_upgrade.tables.controllers import copied
from pandapower_upgrade.tables.schema import column

# What a time series leaves behind in a controller, and would write over the scenario.
_MEMORY = ("p_series_mw", "q_series_mvar", "target_p_mw", "target_q_mvar")
_POSITIONS = (("trafo", "tap_pos"), ("trafo3w", "tap_pos"), ("shunt", "step"))
_POWERS = tuple((et, name) for et in ("sgen", "load", "storage") for name in ("p_mw", "q_mvar"))
_HUNTING, _ACTED = "_upgrade_hunting", "_upgrade_acted"  # what the loop leaves on the net, beside its results


def run_loop(net: pp.pandapowerNet, controls: Controls, power_flow: Callable[[pp.pandapowerNet], Any]) -> None:
    """Controllers end elsewhere from another start, so each scenario gets fresh ones."""
    net.controller["object"] = [copied(controller) for controller in net.controller.object]
    net.controller["initial_run"] = True  # after a time series, a ConstControl would not ask for any power flow
    watch = _Watch(power_flow)
    for position in np.flatnonzero(column(net.controller, "in_service") == 1).tolist():
        controller = net.controller.object.iloc[position]
        for name in _MEMORY:
            vars(controller).pop(name, None)
        if isinstance(controller, control.ConstControl):
            controller.values, controller.applied = None, type(controller) is control.ConstControl
        if isinstance(controller, control.DERController | control.DiscreteShuntController):
            _rest_without_supply(controller)
        watch.follow(position, controller)
    try:
        control.run_control(net, run=watch.run, max_iter=controls.max_rounds)
    except ControllerNotConverged:
        net[_HUNTING] = watch.mover
        raise
    net[_ACTED] = np.append(_set_points(net, controls), watch.most_rounds)


def with_outcome(flow: Flow, lane: int, net: pp.pandapowerNet) -> Flow:
    """Enter what the controllers did on this net, if any ran."""
    if _HUNTING in net:
        flow = flow._replace(hunting=np.full(len(flow.solved), -1) if flow.hunting is None else flow.hunting)
        np.put(np.asarray(flow.hunting), lane, net[_HUNTING])
    if _ACTED in net:
        acted = np.full((len(net[_ACTED]), len(flow.solved)), np.nan) if flow.acted is None else flow.acted
        acted[:, lane], flow = net[_ACTED], flow._replace(acted=acted)
    return flow


def _set_points(net: pp.pandapowerNet, controls: Controls) -> Floats:
    """As `Flow.acted` holds them."""
    table, values = net.controller, np.full(len(controls.watched), np.nan)
    dead = net.res_bus.vm_pu.isna()
    for position in np.flatnonzero(column(table, "in_service") == 1).tolist():
        for et, row, name in controls.moved_by.get(position, ()):
            value = column(net[et], name)[row]
            if name == "q_mvar":
                value *= net[et].scaling.iloc[row] * net[et].in_service.iloc[row] * (not dead[net[et].bus.iloc[row]])
            values[controls.watched[et, row, name]] = (
                value if name == "q_mvar" or net[et].in_service.iloc[row] else np.nan
            )
    return values


def _rest_without_supply(controller: Any) -> None:
    """On a dead bus pandapower's inverters and shunts read NaN, and never converge."""
    test, reads = controller.is_converged, getattr(controller, "controlled_bus", None)

    def is_converged(net: pp.pandapowerNet) -> bool:
        if not (results := net.res_bus).vm_pu.hasnans:
            return bool(test(net))
        if reads is not None:
            return bool(np.isnan(results.vm_pu.at[reads]) or test(net))
        net["res_bus"] = results.fillna({"vm_pu": UNSUPPLIED_VM_PU})
        try:
            return bool(test(net))
        finally:
            net["res_bus"] = results

    controller.is_converged = is_converged


class _Watch:
    """Counts the rounds of each level, and ends the loop once it runs in a cycle, by the rule of the compiled one."""

    def __init__(self, power_flow: Callable[[pp.pandapowerNet], Any]) -> None:
        self.power_flow, self.mover, self.round, self.most_rounds = power_flow, -1, 0, 0
        self._moved = False
        self._last = self._earlier = list[Floats]()

    def follow(self, position: int, controller: Any) -> None:
        test, reset = controller.is_converged, controller.level_reset

        def is_converged(net: pp.pandapowerNet) -> bool:
            try:
                rests = test(net)
            except ValueError as error:
                if "PQ area flexibility and the QV area" not in str(error):
                    raise
                self.mover = position
                raise ControllerNotConverged(str(error)) from error
            if not rests and not self._moved:
                self.mover, self._moved = position, True
            return rests

        def level_reset(net: pp.pandapowerNet) -> None:
            self.round = 0
            reset(net)

        controller.is_converged, controller.level_reset = is_converged, level_reset

    def run(self, net: pp.pandapowerNet, **_: Any) -> None:
        self.round, self._moved = self.round + self._moved, False
        self.most_rounds = max(self.most_rounds, self.round)
        self.power_flow(net)
        if self.round < FIRST_LOOK - 1:
            return
        groups = (_POSITIONS, _POWERS, [("res_bus", "vm_pu")])
        now = [np.nan_to_num(np.concatenate([column(net[et], name) for et, name in group])) for group in groups]
        if self.round > FIRST_LOOK and all(
            np.abs(new - earlier).sum() <= CYCLE * np.abs(new - last).sum()
            for new, last, earlier in zip(now, self._last, self._earlier, strict=True)
        ):
            raise ControllerNotConverged(f"The controllers run in a cycle, seen after {self.round} rounds.")
        self._last, self._earlier = now, self._earlier if self.round & (self.round - 1) else now
