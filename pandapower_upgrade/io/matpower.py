"""A MATPOWER case as a pandapower net with the same Y-matrix and the same optimum."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Bools, Floats, Ints
from pandapower_upgrade.errors import PathLike
from pandapower_upgrade.io.matpower_case import ISOLATED, LARGEST, POLYNOMIAL, PQ, REFERENCE, Case
from pandapower_upgrade.io.matpower_dc import add_dc_grids
from pandapower_upgrade.io.matpower_tokens import defect
from pandapower_upgrade.io.source import existing, read_bytes
from pandapower_upgrade.tables import keys
from pandapower_upgrade.tables.options import Offer, store

UNRATED_PERCENT = 1e12  # a transformer must have a rating, and infinity does not survive saving
Element = tuple[str, int]


def read_matpower(path: PathLike) -> pandapowerNet:
    """Read a MATPOWER case file. The file is parsed and never run.

    Args:
        path: Of the .m file.

    Returns:
        A pandapower net. Buses keep their numbers, and `ne_branch` rows become options.

    Raises:
        InputError: For whatever cannot be read exactly, with its line.

    Example:
        >>> net = pp.upgrade.read_matpower("case118.m")
    """
    path = existing(path)
    case = Case(read_bytes(path), path.name)
    net = pp.create_empty_network(name=case.name or path.stem, sn_mva=case.base_mva)
    _buses(net, case)
    generators, dclines = _generators(net, case), _dclines(net, case)
    _branches(net, case)
    _costs(net, case, generators, dclines)
    add_dc_grids(net, case)
    return net


def _limit(values: Any) -> Floats:
    return np.where(np.abs(values) < LARGEST, values, np.nan)


def _whole(values: Any) -> Ints:
    return np.asarray(values).astype(np.int64)


def _buses(net: pandapowerNet, case: Case) -> None:
    bus, index = case.bus, _whole(case.bus.bus_i)
    names = [name or str(number) for name, number in zip(case.names("bus"), index, strict=True)]
    vn_kv = np.where(bus.base_kv > 0, bus.base_kv, 1.0)
    pp.create_buses(net, len(bus), vn_kv, index=index, name=names, in_service=(bus.type != ISOLATED).to_numpy())
    net.bus["zone"], net.bus["area"] = _limit(bus.zone), _limit(bus.area)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = np.maximum(bus.vmin.to_numpy(), 0), np.minimum(bus.vmax.to_numpy(), 2)
    if len(loaded := bus[(bus.pd != 0) | (bus.qd != 0)]):
        pp.create_loads(net, _whole(loaded.bus_i), loaded.pd.to_numpy(), loaded.qd.to_numpy())
    if len(shunted := bus[(bus.gs != 0) | (bus.bs != 0)]):
        _shunts(net, _whole(shunted.bus_i), q_mvar=-shunted.bs.to_numpy(), p_mw=shunted.gs.to_numpy())


def _shunts(net: pandapowerNet, buses: Ints, **columns: Any) -> Ints:
    return pp.create_shunts(net, buses, vn_kv=net.bus.vn_kv.loc[buses].to_numpy(), **columns)


def _generators(net: pandapowerNet, case: Case) -> list[Element]:
    """The first at a reference bus is an ext_grid, those at load buses are sgens, and the others are gens."""
    gen, bus = case.gen, _whole(case.gen.bus)
    at = case.bus.set_index("bus_i").loc[gen.bus]
    kind, names = at.type.to_numpy(), np.array(case.names("gen"), dtype=object)
    live = (gen.status.to_numpy() > 0) & (kind != ISOLATED)
    slack = live & (kind == REFERENCE) & ~pd.Series(np.where(live, bus, -1)).duplicated().to_numpy()
    if not slack.any() and live.any():  # MATPOWER then takes the first generator bus
        slack[np.argmax(live * (1 + (kind != PQ)))] = True
    vm = np.where(gen.vg > 0, gen.vg, 1.0)
    vm = pd.Series(bus).map(dict(zip(bus[live], vm[live], strict=True))).fillna(pd.Series(vm)).to_numpy()
    limits = {f"{side}_{name}": _limit(gen[name[0] + side]) for name in ("p_mw", "q_mvar") for side in ("min", "max")}
    # A dispatchable load keeps the power factor of its limits.
    is_load = (gen.pmin < 0) & (gen.pmax == 0) & ((gen.qmin == 0) != (gen.qmax == 0))
    if is_load.any():
        limits["q_mvar_per_mw"] = _limit((gen.qmin[is_load] + gen.qmax[is_load]) / gen.pmin[is_load])
        limits["q_mvar_per_mw"] = np.append(np.nan, limits["q_mvar_per_mw"])[is_load.cumsum() * is_load]
    tables = np.where(slack, "ext_grid", np.where(kind == PQ, "sgen", "gen"))
    index = np.zeros(len(gen), dtype=np.int64)
    for et in dict.fromkeys(tables.tolist()):
        mine = tables == et
        common = {"name": names[mine], "in_service": live[mine]}
        if et == "gen":
            index[mine] = pp.create_gens(net, bus[mine], gen.pg.to_numpy()[mine], vm[mine], **common)
        elif et == "sgen":
            index[mine] = pp.create_sgens(net, bus[mine], gen.pg.to_numpy()[mine], gen.qg.to_numpy()[mine], **common)
        else:
            index[mine] = [
                pp.create_ext_grid(net, bus[k], vm[k], at.va.iloc[k], names[k]) for k in np.flatnonzero(mine)
            ]
        net[et] = net[et].assign(controllable=True, **{name: values[mine] for name, values in limits.items()})
    return list(zip(tables.tolist(), index.tolist(), strict=True))


def _in_service(net: pandapowerNet, table: pd.DataFrame, status: str) -> Bools:
    ends = [net.bus.in_service.loc[_whole(table[end])].to_numpy() for end in ("f_bus", "t_bus")]
    return (table[status].to_numpy() != 0) & ends[0] & ends[1]


def _dclines(net: pandapowerNet, case: Case) -> list[Element]:
    table, held = case.dcline, dict[float, float]()
    for et in ("gen", "ext_grid"):
        held |= dict(net[et].loc[net[et].in_service, ["bus", "vm_pu"]].to_numpy())
    for row, live, name in zip(
        table.itertuples(), _in_service(net, table, "status"), case.names("dcline"), strict=True
    ):
        ends = (row.f_bus, row.vf), (row.t_bus, row.vt)
        vm = [(held if live else {}).setdefault(bus, vm if vm > 0 else 1.0) for bus, vm in ends]
        p_mw = row.pf if row.pf >= 0 else row.pf * (1 - row.loss1) - row.loss0  # pandapower counts at the sending end
        pp.create_dcline(
            net, int(row.f_bus), int(row.t_bus), p_mw, 100 * row.loss1, row.loss0, *vm, name=name, in_service=live
        )
    if len(table):
        net.dcline["min_p_mw"], net.dcline["max_p_mw"] = np.maximum(table.pmin.to_numpy(), -LARGEST), _limit(table.pmax)
        for side in ("min", "max"):
            for end in ("from", "to"):
                net.dcline[f"{side}_q_{end}_mvar"] = _limit(table[f"q{side}{end[0]}"])
    return [("dcline", index) for index in net.dcline.index]


def _branches(net: pandapowerNet, case: Case) -> None:
    if not (parts := [part for part in (case.branch, case.ne_branch) if len(part)]):
        return
    table = pd.concat(parts, ignore_index=True)
    available, new = _in_service(net, table, "br_status"), table.index >= len(case.branch)
    free = (table.angmin == 0) & (table.angmax == 0)
    table = table.assign(
        name=case.names("branch") + case.names("ne_branch"),
        in_service=available & ~new,
        new=new,
        from_kv=net.bus.vn_kv.loc[_whole(table.f_bus)].to_numpy(),
        to_kv=net.bus.vn_kv.loc[_whole(table.t_bus)].to_numpy(),
        tap=table.tap.mask(table.tap == 0, 1.0),
        rate_a=_limit(table.rate_a.mask(table.rate_a == 0)),
        angmin=table.angmin.mask(free | (table.angmin <= -360)),
        angmax=table.angmax.mask(free | (table.angmax >= 360)),
    )
    is_line = (table.tap == 1) & (table["shift"] == 0) & (table.from_kv == table.to_kv)
    parts_of: dict[int, list[Element]] = {}
    for create, rows in ((_lines, table[is_line]), (_trafos, table[~is_line])):
        if len(rows):
            parts_of |= zip(rows.index, create(net, rows), strict=True)
    offers = [
        Offer(
            table.name[row] or f"ne_branch {row - len(case.branch) + 1}",
            table.construction_cost[row],
            [(et, index, {"in_service": True}) for et, index in parts_of[row]],
        )
        for row in table.index[available & new]
    ]
    if offers:
        store(net, offers)


def _lines(net: pandapowerNet, table: pd.DataFrame) -> list[list[Element]]:
    rows = {name: table[name].to_numpy() for name in table}
    base_ohm = rows["from_kv"] ** 2 / net.sn_mva
    index = pp.create_lines_from_parameters(
        net,
        _whole(rows["f_bus"]),
        _whole(rows["t_bus"]),
        length_km=1.0,
        r_ohm_per_km=rows["br_r"] * base_ohm,
        x_ohm_per_km=rows["br_x"] * base_ohm,
        c_nf_per_km=rows["br_b"] / base_ohm / (2 * np.pi * net.f_hz) * 1e9,
        max_i_ka=rows["rate_a"] / (np.sqrt(3) * rows["from_kv"]),
        name=rows["name"],
        in_service=rows["in_service"],
    )
    net.line = net.line.assign(
        max_loading_percent=100.0,
        max_s_mva=rows["rate_a"],
        min_angle_degree=rows["angmin"],
        max_angle_degree=rows["angmax"],
    )
    return [[("line", line)] for line in index]


def _trafos(net: pandapowerNet, table: pd.DataFrame) -> list[list[Element]]:
    """The tap sits at the from bus, which may be the low-voltage side."""
    rows = {name: table[name].to_numpy() for name in table}
    down, unrated = rows["from_kv"] >= rows["to_kv"], np.isnan(rows["rate_a"])
    sn_mva = np.where(unrated, net.sn_mva, rows["rate_a"])
    percent = 100 * sn_mva / net.sn_mva
    index = pp.create_transformers_from_parameters(
        net,
        _whole(np.where(down, rows["f_bus"], rows["t_bus"])),
        _whole(np.where(down, rows["t_bus"], rows["f_bus"])),
        sn_mva=sn_mva,
        vn_hv_kv=np.maximum(rows["from_kv"], rows["to_kv"]),
        vn_lv_kv=np.minimum(rows["from_kv"], rows["to_kv"]),
        vkr_percent=rows["br_r"] * percent,
        vk_percent=np.copysign(np.hypot(rows["br_r"], rows["br_x"]), rows["br_x"]) * percent,
        pfe_kw=0.0,
        i0_percent=0.0,
        shift_degree=np.where(down, 1, -1) * rows["shift"],
        name=rows["name"],
        in_service=rows["in_service"],
    )
    net.trafo = net.trafo.assign(
        tap_changer_type="Ratio",
        tap_side=np.where(down, "hv", "lv").astype(object),
        tap_pos=np.sign(rows["tap"] - 1),
        tap_step_percent=100 * np.abs(rows["tap"] - 1),
        tap_neutral=0.0,
        tap_min=-1.0,
        tap_max=1.0,
        max_loading_percent=np.where(unrated, UNRATED_PERCENT, 100.0),
        max_s_mva=rows["rate_a"],
        min_angle_degree=np.where(down, rows["angmin"], -rows["angmax"]),
        max_angle_degree=np.where(down, rows["angmax"], -rows["angmin"]),
    )
    parts = [[("trafo", trafo)] for trafo in index]
    if len(charged := np.flatnonzero(rows["br_b"])):
        for trafo, shunt in zip(np.tile(charged, 2), _charging(net, table.iloc[charged], charged), strict=True):
            parts[trafo].append(("shunt", shunt))
    return parts


def _charging(net: pandapowerNet, table: pd.DataFrame, trafos: Ints) -> Ints:
    """pandapower's transformers cannot be capacitive, so their charging becomes a shunt at each end."""
    q_mvar = -table.br_b / 2 * net.sn_mva
    index = _shunts(
        net,
        _whole(np.append(table.f_bus, table.t_bus)),
        q_mvar=np.append(q_mvar / table.tap**2, q_mvar),
        name="transformer charging",
        in_service=np.tile(table.in_service, 2),
    )
    net.shunt["charging_of"] = None
    tags = [None if new else key for new, key in zip(table.new, keys.keys_for(net, "trafo", trafos), strict=True)]
    net.shunt.loc[index, "charging_of"] = 2 * tags
    return index


def _costs(net: pandapowerNet, case: Case, generators: list[Element], dclines: list[Element]) -> None:
    polynomials: dict[Element, Floats] = {}  # constant, linear and quadratic terms of P, then of Q
    stepped = []
    for name, elements in (("gencost", generators), ("dclinecost", dclines)):
        for row, (line, model, values) in enumerate(case.costs(name, len(elements))):
            part, (et, index) = row // len(elements), elements[row % len(elements)]
            terms = polynomials.setdefault((et, index), np.zeros((2, 3)))[part]
            if model == POLYNOMIAL:
                if any(values[:-3]):
                    raise defect(case.source, line, "a cost above the second degree is not modelled", "Use model 1")
                terms[: len(values[-3:])] = values[-3:][::-1]
                continue
            power, cost = np.array(values[::2]), np.array(values[1::2])
            if len(power) < 2 or (np.diff(power) <= 1 / LARGEST).any():
                raise defect(case.source, line, "a piecewise-linear cost needs two or more rising powers", "Correct it")
            slope = np.diff(cost) / np.diff(power)
            terms[0] = cost[0] - slope[0] * power[0]  # pandapower's first segment points at the origin
            stepped.append(("pq"[part], index, et, np.column_stack([power[:-1], power[1:], slope]).tolist()))
    if polynomials:
        names = "cp0_eur cp1_eur_per_mw cp2_eur_per_mw2 cq0_eur cq1_eur_per_mvar cq2_eur_per_mvar2"
        frame = pd.DataFrame([terms.ravel() for terms in polynomials.values()], columns=names.split())
        frame["et"], frame["element"] = zip(*polynomials, strict=True)
        net.poly_cost = frame.reindex(columns=net.poly_cost.columns).astype(net.poly_cost.dtypes)
    if stepped:
        net.pwl_cost = pd.DataFrame(stepped, columns=["power_type", "element", "et", "points"])
