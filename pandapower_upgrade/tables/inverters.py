"""Reactive power curves for pandapower's `DERController` that `pp.to_json` keeps.

Saved nets name these classes by module and name, so neither may change.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from pandapower import control, pandapowerNet
from pandapower.control.controller.DERController import CosphiPCurve, QVCurve
from pandapower.control.controller.DERController.QModels import QModel
from pandapower.io_utils import JSONSerializableClass

from pandapower_upgrade.errors import Findings, bad_argument
from pandapower_upgrade.tables import schema


class QOfU(JSONSerializableClass, QModel):
    """Acts like `QModelQVCurve`."""

    def __init__(self, vm_points_pu: list[float], q_points_pu: list[float]) -> None:
        self.vm_points_pu, self.q_points_pu = vm_points_pu, q_points_pu

    @property
    def qv_curve(self) -> QVCurve:
        return QVCurve(self.vm_points_pu, self.q_points_pu)

    def step(self, vm_pu: Any = None, p_pu: Any = None) -> Any:
        return self.qv_curve.step(vm_pu)


class CosPhiOfP(JSONSerializableClass, QModel):
    """Acts like `QModelCosphiPCurve`."""

    def __init__(self, p_points_pu: list[float], cosphi_points: list[float]) -> None:
        self.p_points_pu, self.cosphi_points = p_points_pu, cosphi_points

    @property
    def cosphi_p_curve(self) -> CosphiPCurve:
        return CosphiPCurve(self.p_points_pu, self.cosphi_points)

    def step(self, vm_pu: Any = None, p_pu: Any = None) -> Any:
        return self.cosphi_p_curve.step(p_pu)


def create_inverter_control(
    net: pandapowerNet,
    sgens: int | Iterable[int],
    *,
    q_of_u: Mapping[float, float] | None = None,
    cos_phi_of_p: Mapping[float, float] | None = None,
    **settings: Any,
) -> int:
    """Let static generators follow a Q(U) or a cos phi(P) curve.

    It is a pandapower `DERController` whose curve, unlike pandapower's own Q models, survives `pp.to_json`. Give one
    of the two curves. Each is linear between its points, and flat outside them.

    Args:
        net: The grid.
        sgens: Indices of `net.sgen`. Each needs an `sn_mva`.
        q_of_u: Maps the voltage in p.u. to Q as a share of `sn_mva`. Negative Q lowers the voltage.
        cos_phi_of_p: Maps P as a share of `sn_mva` to the power factor. A negative one lowers the voltage.
        **settings: Arguments of `DERController`, such as `in_service`, `damping_coef` or `saturate_sn_mva`.

    Returns:
        The index in `net.controller`.

    Example:
        >>> net = pp.networks.simple_four_bus_system()
        >>> net.sgen["sn_mva"] = 0.03
        >>> pp.upgrade.create_inverter_control(net, net.sgen.index, q_of_u={1.03: 0, 1.07: -0.33})
    """
    if (q_of_u is None) == (cos_phi_of_p is None):
        raise bad_argument("q_of_u", "exactly one of q_of_u and cos_phi_of_p is needed", "Give one of them")
    model = _model("q_of_u", q_of_u) if cos_phi_of_p is None else _model("cos_phi_of_p", cos_phi_of_p)
    indices = list(sgens) if isinstance(sgens, Iterable) else [sgens]
    _check_generators(net, indices)
    controller = control.DERController(net, [int(index) for index in indices], q_model=model, **settings)
    schema.stamp(net)
    return int(controller.index)


def give_all_a_curve(net: pandapowerNet, name: str, curve: Mapping[float, float]) -> None:
    """To each static generator without a `DERController`, and to each of those that lost its Q model in saving."""
    model = _model(name, curve)
    own = [one for one in net.controller.object if isinstance(one, control.DERController) and one.element == "sgen"]
    lost = [one for one in own if isinstance(one.q_model, str)]
    bare = net.sgen.index.difference([index for one in own for index in one.element_index]).tolist()
    if not bare and not lost:
        raise bad_argument(name, "finds no static generator without a curve", "Leave it out")
    if bare:
        _check_generators(net, bare)
        control.DERController(net, bare, q_model=model)
    for controller in lost:
        controller.q_model = model
    schema.stamp(net)


def _model(name: str, curve: Any) -> QModel:
    if name == "q_of_u":
        model = QOfU(*_points(name, curve, "{1.03: 0, 1.07: -0.33}"))
        if not all(0.5 <= vm <= 1.5 or vm in (0, 2) for vm in model.vm_points_pu):
            raise bad_argument(name, "its voltages are far from 1 p.u.", "Give them in p.u., as 1.05")
        return model
    by_power = CosPhiOfP(*_points(name, curve, "{0.5: 1, 1: -0.9}"))
    if 0 in by_power.cosphi_points:
        raise bad_argument(name, "a power factor of 0 asks for infinite Q", "Use 1 for no Q")
    return by_power


def _points(name: str, curve: Any, example: str) -> tuple[list[float], list[float]]:
    pairs = list(curve.items()) if hasattr(curve, "items") else []
    x, y = (schema.numbers([pair[part] for pair in pairs]) for part in (0, 1))
    if not pairs or not (np.isfinite(x) & (x >= 0) & (np.abs(y) <= 1)).all():
        raise bad_argument(name, "must map numbers of at least 0 to numbers from -1 to 1", f"Write it as {example}")
    order = np.argsort(x)
    return x[order].tolist(), y[order].tolist()


def _check_generators(net: pandapowerNet, indices: list) -> None:
    if not indices or len(set(indices)) < len(indices):
        raise bad_argument("sgens", "is empty, or names a generator twice", "Name each generator once")
    findings = Findings()
    unknown = [index for index in indices if index not in net.sgen.index]
    findings.add_rows("net.sgen", unknown, None, "there is no such element", "Use an index of net.sgen")
    unrated = net.sgen.index[~(schema.column(net.sgen, "sn_mva") > 0) & net.sgen.index.isin(indices)]
    findings.add_rows(
        "net.sgen", unrated, "sn_mva", "the curve relates to it, so it must be positive", "Give the rating"
    )
    findings.raise_any()
