"""Inverters under a `DERController`. P and Q are those of the element's table, before `scaling`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from pandapower.control.controller.DERController import CosphiPCurve, CosphiVCurve, QModels, QVCurve

from pandapower_upgrade.arrays import Bools, Floats, Ints
from pandapower_upgrade.errors import Findings
from pandapower_upgrade.grid.regulators.curves import AT, NO_CURVE, Curves, X
from pandapower_upgrade.grid.regulators.reading import Acting, NotCompiled, edited_states, rows_of
from pandapower_upgrade.grid.series import CLIPPED
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.tables.inverters import CosPhiOfP, QOfU
from pandapower_upgrade.tables.schema import column, numbers

# Q per rating stays as it is, is `value`, is `value` times P, or follows `curve`.
KEPT, CONSTANT, PROPORTIONAL, Q_OF_U, COS_PHI_OF_P, COS_PHI_OF_U = range(6)
COLUMNS = ("p_mw", "q_mvar", "scaling", "in_service")
RELATIVE_ERROR = 1e-5  # numpy's allclose adds this share of the value to the controller's own tolerance


class Inverters(NamedTuple):
    """A row for each acting state of a controller, each of its elements, and each state of that element."""

    controller: Ints  # position in net.controller
    controller_state: Ints
    level: Floats  # the last on which it acts
    element: Ints  # position in `Controls.inverted`
    unit: Ints  # the element's piece
    state: Ints  # of that piece
    node: Ints
    p_mw: Floats  # these four hold unless a scenario sets them
    q_mvar: Floats
    scaling: Floats
    in_service: Floats
    to_demand: Floats  # p.u. of demand for each MW: negative for a generator
    sn_mva: Floats
    model: Ints
    value: Floats
    curve: Ints
    area_by_p: Ints  # see `Curves.area`
    area_by_vm: Ints
    strict: Bools  # pandapower raises an error where the two areas do not overlap
    max_s_mva: Floats  # inf without saturation
    q_first: Bools  # P gives way to Q
    damping: Floats
    max_p_error: Floats  # MW
    max_q_error: Floats

    @property
    def limited(self) -> Bools:
        """By an area or by saturation."""
        return (self.area_by_p != NO_CURVE) | (self.area_by_vm != NO_CURVE) | np.isfinite(self.max_s_mva)


class Response(NamedTuple):
    """Where each row of `Inverters` can come to rest in one case. The demand in p.u. is factor × (P + jQ)."""

    factor: Floats
    start_p_mw: Floats
    start_q_mvar: Floats
    p_mw: Floats  # (rows, 2): the least and the most
    vm: Floats  # rising points that all rows share
    q_mvar: Floats  # (rows, 2, points): the least and the most target; linear between the points, flat outside
    short_mvar: Floats  # by how much Q may miss its target


def check_controller(study: Study, acting: Acting, findings: Findings) -> None:
    """What would crash pandapower's loop, or fill the net with NaN."""
    controller, index = acting.controller, [study.net.controller.index[acting.row]]
    for name, what in (("q_model", "Q model"), ("pqv_area", "area")):
        if isinstance(value := getattr(controller, name), str):
            problem = f"the DERController has lost its {what}, since pp.to_json keeps only the name ({value[:40]})"
            remedy = f"Set its {name} again after loading"
            if name == "q_model":
                remedy += ", or state the curve with create_inverter_control, which survives saving, or with --q-of-u"
            findings.add_rows("net.controller", index, "object", problem, remedy)
    unrated = np.asarray(controller.element_index)[~(numbers(controller.sn_mva) > 0)]
    problem = f"was empty or 0 when controller {index[0]} was created, which relates P and Q to it"
    remedy = "Give the rating, and then create the controller again"
    findings.add_rows(f"net.{controller.element}", unrated.tolist(), "sn_mva", problem, remedy)


def elements_of(study: Study, acting: Acting) -> list[tuple[str, int]]:
    controller, et = acting.controller, acting.controller.element
    rows = rows_of(study, acting, et, controller.element_index)
    if et not in ("sgen", "load", "storage"):
        raise NotCompiled(f"controls a {et}")
    if not np.array_equal(study.net[et].bus.to_numpy()[rows], controller.bus):
        raise NotCompiled("measures at other buses than those of its elements")
    if not controller.damping_coef >= 1:
        raise NotCompiled("has a damping_coef below 1")
    for name in COLUMNS[:2]:
        for limit in (f"min_{name}", f"max_{name}") if study.settings.get(CLIPPED.get((et, name), "")) else ():
            offered = any(edit.et == et and limit in edit.values for edit in study.options.edits)
            if (
                offered
                or (et, limit) in study.scenarios.profiles
                or np.isfinite(column(study.net[et], limit)[rows]).any()
            ):
                raise NotCompiled(f"controls generators whose {limit} the power flow enforces")
    return [(et, row) for row in rows]


def read_inverters(
    study: Study,
    acting: Acting,
    curves: Curves,
    pieces: dict[tuple[str, int], int],
    inverted: dict[tuple[str, int], int],
) -> Iterator[dict]:
    """The rows of `Inverters` for one controller. They are the same in every variant."""
    controller, variant, et = acting.controller, study.intact[0], acting.controller.element
    sites = elements_of(study, acting)
    model, value, curve = _model(controller, curves)
    by_p, by_vm = curves.area(controller.pqv_area)
    cap = np.asarray(controller.saturate_sn_mva if controller.saturate_sn_mva_activated else np.nan, dtype=float)
    own = {"sn_mva": numbers(controller.sn_mva), "value": value, "max_s_mva": np.where(np.isnan(cap), np.inf, cap)}
    own |= {"max_p_error": controller.max_p_error, "max_q_error": controller.max_q_error}
    own = {name: np.broadcast_to(values, len(sites)) for name, values in own.items()}
    own |= {name: numbers(study.net[et][name])[[row for _, row in sites]] for name in COLUMNS}
    common = {"controller": acting.row, "controller_state": acting.state, "level": acting.levels[-1]}
    common |= {"model": model, "curve": curve, "area_by_p": by_p, "area_by_vm": by_vm}
    common |= {"strict": getattr(controller.pqv_area, "raise_merge_overlap", True), "q_first": controller.q_prio}
    common |= {"damping": controller.damping_coef, "to_demand": (-1 if et == "sgen" else 1) / study.net.sn_mva}
    for member, site in enumerate(sites):
        row = common | {name: values[member] for name, values in own.items()}
        for state, changes in edited_states(study, variant.unit_states, pieces[site], site):
            place = {"element": inverted[site], "unit": pieces[site], "state": state}
            yield (
                row
                | place
                | {"node": variant.union.units.node[state]}
                | {n: changes[n] for n in COLUMNS if n in changes}
            )


def _model(controller: Any, curves: Curves) -> tuple[int, Any, int]:
    """Its kind, value and curve. A subclass may do anything, so types must match exactly."""
    model, kind = controller.q_model, type(controller.q_model)
    if model is None:
        return KEPT, 0, NO_CURVE
    if kind in (QModels.QModelConstQ, QModels.QModelCosphiSn):
        value = np.asarray(model.q_pu if kind is QModels.QModelConstQ else model.cosphi)
        clipped = controller.pqv_area is not None or not np.isnan(controller.saturate_sn_mva).all()
        if clipped and (value.dtype.kind != "f" or kind is QModels.QModelCosphiSn):  # pandapower truncates, or fails
            raise NotCompiled("limits a constant Q that is no array of floats")
        return CONSTANT, value, NO_CURVE
    if kind is QModels.QModelCosphiP:
        return PROPORTIONAL, model.q_setpoint_pu, NO_CURVE
    if kind is QModels.QModelCosphiPQ and model.cosphi:
        return PROPORTIONAL, model.q_setpoint_pu / abs(model.cosphi), NO_CURVE
    if kind in (QModels.QModelQVCurve, QOfU) and type(curve := model.qv_curve) is QVCurve:
        return Q_OF_U, 0, curves.through(curve.vm_points_pu, curve.q_points_pu)
    if kind in (QModels.QModelCosphiPCurve, CosPhiOfP) and type(curve := model.cosphi_p_curve) is CosphiPCurve:
        return COS_PHI_OF_P, 0, curves.through(curve.p_points_pu, curve.cosphi_pos)
    if kind is QModels.QModelCosphiVCurve and type(curve := model.cosphi_v_curve) is CosphiVCurve:
        return COS_PHI_OF_U, 0, curves.through(curve.vm_points_pu, curve.cosphi_pos)
    raise NotCompiled(f"has a Q model of its own, {kind.__name__}")


def respond(inverters: Inverters, curves: Curves, p_mw: Floats, q_mvar: Floats, factor: Floats) -> Response:
    """From the start values of one case. The curve is exact unless an area or saturation can cut into it."""
    followed = np.unique(inverters.curve[inverters.model == Q_OF_U])
    vm = np.unique(np.concatenate([[1.0], *(curves.points[curve][:, X] for curve in followed)]))
    target = _targets(inverters, curves, p_mw.clip(0), q_mvar, vm) * inverters.sn_mva[:, None, None]
    for row in np.flatnonzero((inverters.area_by_p != NO_CURVE) | (inverters.area_by_vm != NO_CURVE)):
        firsts = [first for first in (inverters.area_by_p[row], inverters.area_by_vm[row]) if first != NO_CURVE]
        edges = np.concatenate([curves.points[first + side][:, 1:] for first in firsts for side in (0, 1)])
        target[row] = np.array([[edges.min()], [edges.max()]]) * inverters.sn_mva[row]
    # On its way Q may be anywhere that its model reaches, and P that was cut for it does not come back.
    cap = inverters.max_s_mva
    saturates = np.hypot(p_mw.clip(0), np.abs(target).max(axis=(1, 2))) > cap
    target[saturates] = np.array([[-1], [1]]) * cap[saturates, None, None]
    p_range = np.column_stack([np.where(saturates, p_mw.clip(max=0), p_mw), p_mw.clip(0)])
    error = inverters.damping * (inverters.max_q_error + RELATIVE_ERROR * np.abs(target).max(axis=(1, 2)))
    return Response(factor, p_mw, q_mvar, p_range, vm, target, 1.01 * error)


def _targets(inverters: Inverters, curves: Curves, p_mw: Floats, q_mvar: Floats, vm: Floats) -> Floats:
    """(rows, 2, points) per rating, by the Q model alone."""
    model, p_pu = inverters.model, p_mw / inverters.sn_mva
    flat = np.select(
        [model == KEPT, model == CONSTANT], [q_mvar / inverters.sn_mva, inverters.value], inverters.value * p_pu
    )
    target = np.tile(flat[:, None, None], (1, 2, len(vm)))
    for kind, curve in set(zip(model.tolist(), inverters.curve.tolist(), strict=True)):
        rows = (model == kind) & (inverters.curve == curve)
        x, y = curves.points[curve][:, [X, AT]].T if curve != NO_CURVE else (vm, vm)
        if kind == Q_OF_U and (np.diff(x) > 0).all():
            target[rows] = np.interp(vm, x, y)
        elif kind == Q_OF_U:
            target[rows] = np.array([y.min(), y.max()])[:, None]
        elif kind == COS_PHI_OF_P:
            target[rows] = (_tan_phi(np.interp(p_pu[rows], x, y)) * p_pu[rows])[:, None, None]
        elif kind == COS_PHI_OF_U:
            target[rows] = (_tan_phi(np.array([y.max(), y.min()])) * p_pu[rows, None])[:, :, None]
    return target


def _tan_phi(unsigned: Floats) -> Floats:
    """pandapower keeps a negative power factor as 2 more, so that a curve passes through 1."""
    return np.tan(np.arccos(np.where(unsigned > 1, unsigned - 2, unsigned)))
