"""The policy of the net's own pandapower controllers."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandapower as pp
from pandapower import control
from pandapower.control.controller.DERController import QModels

from pandapower_upgrade.arrays import Bools
from pandapower_upgrade.grid.circuit import TOLERANCE
from pandapower_upgrade.grid.device_flow import run_power_flow
from pandapower_upgrade.grid.devices.results import device_excess
from pandapower_upgrade.grid.regulators.controls import Controls, controls_of
from pandapower_upgrade.grid.regulators.reading import number
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.operation.controlled_flow import flows_of
from pandapower_upgrade.policies import power_flow
from pandapower_upgrade.policies.control_loop import run_loop
from pandapower_upgrade.policies.control_notes import on_study
from pandapower_upgrade.policies.freedom import Free
from pandapower_upgrade.policies.hookspecs import hookimpl
from pandapower_upgrade.tables.controllers import CONTROLLER
from pandapower_upgrade.tables.edits import set_cells
from pandapower_upgrade.tables.inverters import CosPhiOfP, QOfU
from pandapower_upgrade.tables.schema import column

_BLIND_TO_VOLTAGE = (
    QModels.QModelCosphiP,
    QModels.QModelCosphiPQ,
    QModels.QModelCosphiPCurve,
    QModels.QModelConstQ,
    CosPhiOfP,
)
_models_devices = True


@hookimpl
def upgrade_operate(net: pp.pandapowerNet, study: Study, case: int, selected: Bools) -> bool:
    controls = controls_of(study)
    if power_flow.uses_devices(study):
        run_loop(net, controls, _run_with_devices)
        return device_excess(net) <= TOLERANCE
    if controls.compiled and controls.inverted:
        _start_at_rest(net, study, case, selected)
    run_loop(net, controls, pp.runpp)
    return True


def _start_at_rest(net: pp.pandapowerNet, study: Study, case: int, selected: Bools) -> None:
    """Where inverters alone act, and none is limited, their way does not matter: pandapower starts where ours ended.

    It still tests each controller, and goes on if one is not at rest. That saves some twenty power flows.
    """
    flows = flows_of(study)
    laws = flows.of(case).laws(selected, case)
    rows = laws.inverters
    limited = controls_of(study).inverters.limited[rows["row"]]
    if len(laws.steppers) or len(laws.acts) > 1 or limited.any() or (rows["shared"] != np.arange(len(rows))).any():
        return
    settled, cells = flows.settle(selected, np.array([case])), list(controls_of(study).watched)
    if not settled.flow.solved[0] or study.contingency_of(case):  # switching may follow an outage
        return
    ets, at = (np.array([cells[k][part] for k in rows["watched"].tolist()]) for part in (0, 1))
    for et in set(ets.tolist()):
        for part, name in enumerate(("p_mw", "q_mvar")):
            set_cells(net[et], name, at[ets == et], settled.power[ets == et, part, 0])


def _run_with_devices(net: pp.pandapowerNet) -> None:
    run_power_flow(net)
    net["converged"] = True


@hookimpl
def upgrade_declare(net: pp.pandapowerNet, study: Study) -> list[Free] | None:
    """It covers every plan: a controller that an option switches on may act, and one that it switches off need not."""
    declared: list[Free] = []
    for one in controls_of(study).acting:
        if (frees := _freedom_of(one.controller, net, study)) is None:
            return None
        declared += frees
        if type(one.controller) is control.DERController and (CONTROLLER, one.row) in study.options.sites:
            et, index = one.controller.element, one.controller.element_index
            q_mvar = column(net[et].loc[index], "q_mvar")
            declared.append(Free(et, "q_mvar", index, q_mvar, q_mvar))
    return declared


@hookimpl
def upgrade_prepare(study: Study) -> Any:
    controls = controls_of(study)
    study.notes += on_study(study)
    if not controls.compiled or (plain := power_flow.upgrade_prepare(study)) is None:
        return None
    return flows_of(study) if controls.acting else plain


@hookimpl
def upgrade_modes(study: Study) -> list[Study] | list[Controls] | None:
    controls, plain = controls_of(study), power_flow.upgrade_modes(study)
    return plain if not (controls.acting and plain) else [controls] if controls.compiled else None


def _freedom_of(controller: Any, net: pp.pandapowerNet, study: Study) -> list[Free] | None:
    """None for a controller that we do not know. A subclass may do anything, so types must match exactly."""
    kind = type(controller)
    if kind is control.DiscreteTapControl and _may_overshoot(controller, net, study):
        return None
    if kind is control.DiscreteTapControl or (kind is control.ContinuousTapControl and controller.check_tap_bounds):
        return [Free(controller.element, "tap_pos", controller.element_index)]
    if kind is control.DiscreteShuntController and controller.check_step_bounds:
        step = net.shunt.step.loc[controller.shunt_index]
        return [
            Free("shunt", "step", controller.shunt_index, np.minimum(step, 0), np.maximum(step, controller.step_max))
        ]
    if kind is control.CharacteristicControl:
        return [Free(controller.output_element, controller.output_variable, controller.output_element_index)]
    return _inverter_freedom(controller, net) if kind is control.DERController else None


def _may_overshoot(controller: Any, net: pp.pandapowerNet, study: Study) -> bool:
    """From a fractional position, whole steps lead past the end of the range."""
    et, frame = controller.element, net[controller.element]
    rows = frame.index.get_indexer(np.atleast_1d(controller.element_index)).tolist()
    offered = [study.options.edits[edit].values for row in rows for edit in study.options.sites.get((et, row), ())]
    states = [*(frame.iloc[row] for row in rows), *offered]
    return any(number(cells.get(name)) % 1 > 0 for cells in states for name in ("tap_pos", "tap_min", "tap_max"))


def _inverter_freedom(controller: Any, net: pp.pandapowerNet) -> list[Free]:
    rows, model = net[controller.element].loc[controller.element_index], controller.q_model
    p_mw, q_mvar, sn_mva = column(rows, "p_mw"), column(rows, "q_mvar"), np.asarray(controller.sn_mva, dtype=float)
    low, high = np.full(len(rows), -np.inf), np.full(len(rows), np.inf)
    if controller.pqv_area is None:
        if model is None:
            low = high = q_mvar
        elif type(model) in (QModels.QModelQVCurve, QOfU):
            low, high = min(model.qv_curve.q_points_pu) * sn_mva, max(model.qv_curve.q_points_pu) * sn_mva
        elif type(model) in _BLIND_TO_VOLTAGE:
            low = high = np.asarray(model.step(vm_pu=np.ones(len(rows)), p_pu=p_mw.clip(0) / sn_mva)) * sn_mva
    cap = np.where(np.isnan(controller.saturate_sn_mva), np.inf, controller.saturate_sn_mva)
    saturates = np.isfinite(cap)
    low, high = np.where(saturates, low.clip(-cap, 0), low), np.where(saturates, high.clip(0, cap), high)
    # A controller stops a little short of its target.
    short = 2 * controller.damping_coef * (max(controller.max_q_error, controller.max_p_error) + 1e-5 * sn_mva)
    lowest_p = np.where(saturates, p_mw.clip(max=0), p_mw)
    return [
        Free(controller.element, "q_mvar", controller.element_index, low - short, high + short),
        Free(controller.element, "p_mw", controller.element_index, lowest_p - 1e-9, p_mw.clip(0) + 1e-9),
    ]
