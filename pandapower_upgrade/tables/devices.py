"""Creates converters, STATCOMs, SVCs and DER in pandapower's own tables, with the columns that those lack."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandapower as pp
from pandapower import pandapowerNet

from pandapower_upgrade.errors import Findings, bad_argument
from pandapower_upgrade.tables import elements, schema
from pandapower_upgrade.tables.edits import set_cells, view

DER_TABLES = {"wind": "sgen", "pv": "sgen", "battery": "storage", "load": "load"}
DC_RESISTANCE_PU = 1e-4  # on the converter's rating: pandapower's power flow divides by it


def _bus_kv(net: pandapowerNet, table: str, bus: Any) -> float:
    if not isinstance(bus, int | np.integer) or bus not in net[table].index:
        raise bad_argument(table, f"{bus!r} is not in net.{table}", "Create the bus first")
    return float(net[table].vn_kv.loc[bus])


def _create(net: pandapowerNet, et: str, create: Callable[[pandapowerNet], int], cells: dict[str, Any]) -> int:
    """The row is made and checked on a copy, so that an error leaves the net as it was."""
    draft, findings = view(net), Findings()
    draft[et] = net[et].copy()
    numeric = {name: value for name, value in cells.items() if value is not None and name in elements.RULES[et]}
    elements.require(**{name: (value, elements.RULES[et][name]) for name, value in numeric.items()})
    index = int(create(draft))
    for name, value in cells.items():
        if value is not None and elements.check_column_name(draft, et, name, findings):
            set_cells(draft[et], name, [draft[et].index.get_loc(index)], [value])
    whole, draft[et] = draft[et], draft[et].loc[[index]]
    elements.check_table(draft, et, findings)
    findings.raise_any()
    net[et] = whole
    schema.stamp(net)
    return index


def create_converter(
    net: pandapowerNet,
    bus: int,
    bus_dc: int,
    sn_mva: float,
    *,
    r_percent: float = 0.5,
    x_percent: float = 15.0,
    control_mode_ac: str = "q_mvar",
    control_value_ac: float | None = None,
    control_mode_dc: str = "p_mw",
    control_value_dc: float | None = None,
    name: str | None = None,
    in_service: bool = True,
    **columns: float,
) -> int:
    """Add a voltage-source converter to `net.vsc`.

    Args:
        net: The pandapower net.
        bus: The index of its AC bus.
        bus_dc: The index of its DC bus.
        sn_mva: Its rated current, as MVA at the rated voltage of `bus`.
        r_percent: The resistance of its reactor, in per cent on `sn_mva`.
        x_percent: The reactance of its reactor, in per cent on `sn_mva`.
        control_mode_ac: "q_mvar", "vm_pu" or "slack".
        control_value_ac: The set point of that mode, in Mvar or p.u. By default 0 Mvar or 1 p.u.
        control_mode_dc: "p_mw" or "vm_pu".
        control_value_dc: The set point of that mode, in MW or p.u. By default 0 MW or 1 p.u.
        name: A label for it.
        in_service: False draws it for an option to put into service.
        **columns: Further columns of `net.vsc`, for a transformer, a filter, losses and limits, in the unit that each
            name ends in.

    Returns:
        Its index.

    Example:
        >>> vsc = pp.upgrade.create_converter(net, 1, pp.create_bus_dc(net, 320), sn_mva=100, loss_mw=1.1)
    """
    kv, kv_dc = _bus_kv(net, "bus", bus), _bus_kv(net, "bus_dc", bus_dc)
    elements.require(
        sn_mva=(sn_mva, elements.POSITIVE),
        r_percent=(r_percent, elements.NOT_NEGATIVE),
        x_percent=(x_percent, elements.NOT_NEGATIVE),
    )
    ohm = kv**2 / sn_mva / 100
    cells = {
        "sn_mva": float(sn_mva),
        "control_mode_ac": control_mode_ac,
        "control_mode_dc": control_mode_dc,
        "control_value_ac": float(control_mode_ac != "q_mvar") if control_value_ac is None else control_value_ac,
        "control_value_dc": float(control_mode_dc != "p_mw") if control_value_dc is None else control_value_dc,
    }
    impedances = r_percent * ohm, x_percent * ohm, DC_RESISTANCE_PU * kv_dc**2 / sn_mva
    return _create(
        net,
        "vsc",
        lambda n: pp.create_vsc(n, bus, bus_dc, *impedances, name=name, in_service=in_service),
        cells | columns,
    )


def create_statcom(
    net: pandapowerNet,
    bus: int,
    sn_mva: float,
    *,
    set_vm_pu: float = 1.0,
    r_percent: float = 0.5,
    x_percent: float = 15.0,
    name: str | None = None,
    in_service: bool = True,
    **columns: float,
) -> int:
    """Add a STATCOM to `net.ssc`.

    Args:
        net: The pandapower net.
        bus: The index of its bus.
        sn_mva: The limit on its current, as MVA at rated voltage.
        set_vm_pu: The voltage that it holds in a power flow as far as it can, in p.u.
        r_percent: The resistance of its reactor, in per cent on `sn_mva`.
        x_percent: The reactance of its reactor, in per cent on `sn_mva`.
        name: A label for it.
        in_service: False draws it for an option to put into service.
        **columns: Its DC link: `vn_dc_kv`, the switching loss `pl_dc_mw` at that voltage, the link's range from
            `min_vm_dc_pu` to `max_vm_dc_pu`, and `min_modulation` and `max_modulation`.

    Returns:
        Its index.

    Example:
        >>> statcom = pp.upgrade.create_statcom(net, 1, sn_mva=30, in_service=False)
    """
    kv = _bus_kv(net, "bus", bus)
    elements.require(
        sn_mva=(sn_mva, elements.POSITIVE),
        r_percent=(r_percent, elements.NOT_NEGATIVE),
        x_percent=(x_percent, elements.POSITIVE),
    )
    r_ohm, x_ohm = (percent / 100 * kv**2 / sn_mva for percent in (r_percent, x_percent))
    cells = {"sn_mva": float(sn_mva), "set_vm_pu": set_vm_pu, **columns}
    return _create(net, "ssc", lambda n: pp.create_ssc(n, bus, r_ohm, x_ohm, name=name, in_service=in_service), cells)


def create_svc(
    net: pandapowerNet,
    bus: int,
    capacitive_mvar: float,
    inductive_mvar: float,
    *,
    set_vm_pu: float = 1.0,
    name: str | None = None,
    in_service: bool = True,
) -> int:
    """Add an SVC to `net.svc`.

    Args:
        net: The pandapower net.
        bus: The index of its bus.
        capacitive_mvar: The most that it supplies at 1 p.u., in Mvar.
        inductive_mvar: The most that it absorbs at 1 p.u., in Mvar.
        set_vm_pu: The voltage that it holds in a power flow as far as it can, in p.u.
        name: A label for it.
        in_service: False draws it for an option to put into service.

    Returns:
        Its index.

    Example:
        >>> svc = pp.upgrade.create_svc(net, 1, capacitive_mvar=30, inductive_mvar=20)
    """
    kv = _bus_kv(net, "bus", bus)
    elements.require(
        capacitive_mvar=(capacitive_mvar, elements.POSITIVE), inductive_mvar=(inductive_mvar, elements.NOT_NEGATIVE)
    )
    ohms = kv**2 / (capacitive_mvar + inductive_mvar), -(kv**2) / capacitive_mvar
    return _create(
        net,
        "svc",
        lambda n: pp.create_svc(n, bus, *ohms, 1.0, 135.0, name=name, in_service=in_service),
        {"set_vm_pu": set_vm_pu},
    )


def create_der(
    net: pandapowerNet,
    bus: int,
    kind: str,
    p_mw: float,
    *,
    q_mvar: float = 0.0,
    curtailment_eur_per_mw: float | None = None,
    min_p_mw: float | None = None,
    max_s_mva: float | None = None,
    min_cos_phi: float | None = None,
    min_q_mvar: float | None = None,
    max_q_mvar: float | None = None,
    name: str | None = None,
    in_service: bool = True,
) -> int:
    """Add a resource that an optimisation dispatches.

    Its Q is free within the circle, the power factor and the box that are given, or else stays at `q_mvar`.

    Args:
        net: The pandapower net.
        bus: The index of its bus.
        kind: "wind" or "pv" for an sgen, "load" for a load that keeps its power factor, or "battery" for storage.
        p_mw: In MW: what wind or PV have available, what a load wants, or the most that a battery charges or
            discharges.
        q_mvar: Its reactive power, in Mvar.
        curtailment_eur_per_mw: The cost of each MW of `p_mw` that an sgen or a load does not use.
        min_p_mw: The least that it may be dispatched to, in MW.
        max_s_mva: The limit on its apparent power, in MVA.
        min_cos_phi: Its lowest power factor, above 0 and at most 1.
        min_q_mvar: Its least reactive power, in Mvar.
        max_q_mvar: Its greatest reactive power, in Mvar.
        name: A label for it.
        in_service: False draws it for an option to put into service.

    Returns:
        Its index in the table of its kind.

    Example:
        >>> sgen = pp.upgrade.create_der(net, 4, "wind", p_mw=80, max_s_mva=90)
    """
    _bus_kv(net, "bus", bus)
    if not isinstance(kind, str) or kind not in DER_TABLES:
        raise bad_argument("kind", f"{kind!r} is unknown", elements.suggestion(kind, DER_TABLES))
    elements.require(p_mw=(p_mw, elements.NOT_NEGATIVE), q_mvar=(q_mvar, elements.NUMBER))
    et, price = DER_TABLES[kind], curtailment_eur_per_mw
    capability = {
        "max_s_mva": max_s_mva,
        "min_cos_phi": min_cos_phi,
        "min_q_mvar": min_q_mvar,
        "max_q_mvar": max_q_mvar,
    }
    given = [name for name, value in capability.items() if value is not None]
    if kind == "load" and given:
        raise bad_argument(given[0], "a flexible load keeps its power factor", "Leave it out")
    if kind == "load" and price is None:
        raise bad_argument("curtailment_eur_per_mw", "a flexible load needs a price", "Give what a MW is worth to it")
    if kind == "battery" and (price is not None or min_cos_phi is not None):
        argument = "min_cos_phi" if price is None else "curtailment_eur_per_mw"
        raise bad_argument(argument, "does not apply to a battery", "Leave it out")
    cells: dict[str, Any] = capability if given else {"min_q_mvar": q_mvar, "max_q_mvar": q_mvar}
    if max_s_mva is not None:
        elements.require(max_s_mva=(max_s_mva, elements.POSITIVE))
        cells["min_q_mvar"] = -max_s_mva if min_q_mvar is None else min_q_mvar
        cells["max_q_mvar"] = max_s_mva if max_q_mvar is None else max_q_mvar
    common = {"q_mvar": q_mvar, "name": name, "in_service": in_service, "controllable": True}
    if kind == "battery":
        cells |= {"min_p_mw": -p_mw if min_p_mw is None else min_p_mw, "max_p_mw": p_mw}
        return _create(net, et, lambda n: pp.create_storage(n, bus, 0.0, np.nan, **common), cells)
    cells |= {"curtailment_eur_per_mw": 0.0 if price is None else price, "min_p_mw": min_p_mw or 0.0}
    if kind == "load":
        return _create(net, et, lambda n: pp.create_load(n, bus, p_mw, **common), cells)
    return _create(net, et, lambda n: pp.create_sgen(n, bus, p_mw, type=kind, **common), cells)
