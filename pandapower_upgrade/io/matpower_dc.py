"""The DC buses, converters and DC branches of a MATPOWER case, in the format of MatACDC and PowerModelsACDC."""

from __future__ import annotations

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import pandapowerNet, topology
from scipy import sparse
from scipy.sparse import csgraph

from pandapower_upgrade.io.matpower_case import LARGEST, Case
from pandapower_upgrade.tables.devices import DC_RESISTANCE_PU

HOLDS_VOLTAGE = 2  # in type_ac and in type_dc


def add_dc_grids(net: pandapowerNet, case: Case) -> None:
    if not len(case.busdc):
        return
    for bus in case.busdc.itertuples():
        kv = bus.basekVdc or 1.0
        index = pp.create_bus_dc(net, kv, name=str(int(bus.busdc_i)), index=int(bus.busdc_i))
        if bus.Pdc:
            pp.create_load_dc(net, index, bus.Pdc, index=len(net.load_dc))
    net.bus_dc["min_vm_pu"] = np.maximum(case.busdc.Vdcmin.to_numpy(), 0)
    net.bus_dc["max_vm_pu"] = np.minimum(case.busdc.Vdcmax.to_numpy(), 2)
    for branch in case.branchdc.itertuples():
        ends = int(branch.fbusdc), int(branch.tbusdc)
        kv, per_pole_mw = (
            net.bus_dc.vn_kv.loc[ends[0]],
            branch.rateA / case.poles if 0 < branch.rateA < LARGEST else np.nan,
        )
        ohm = branch.r * kv**2 / net.sn_mva
        line = pp.create_line_dc_from_parameters(
            net, *ends, 1.0, ohm, per_pole_mw / kv, parallel=case.poles, in_service=branch.status != 0
        )
        net.line_dc.loc[line, "max_p_mw"] = per_pole_mw
    if len(case.convdc):
        _converters(net, case.convdc)
        _control_modes(net, case.convdc)


def _converters(net: pandapowerNet, table: pd.DataFrame) -> None:
    """As in PowerModelsACDC: LossCinv holds in both directions, and Imax rises to fit the limits of P and Q."""
    mva, table = net.sn_mva, table.reset_index(drop=True)
    kv, kv_dc = net.bus.vn_kv.loc[table.busac_i].to_numpy(), net.bus_dc.vn_kv.loc[table.busdc_i].to_numpy()
    corner = np.hypot(*(np.maximum(table[f"{x}acmax"].abs(), table[f"{x}acmin"].abs()) for x in "PQ"))
    sn_mva, ohm = np.maximum(table.Imax * mva, corner), kv**2 / mva
    trafo, reactor = table.transformer != 0, table.reactor != 0
    for k, row in enumerate(table.itertuples()):
        live = row.status != 0 and net.bus.in_service.loc[row.busac_i]
        r_dc_ohm = 1e-2 * DC_RESISTANCE_PU * kv_dc[k] ** 2 / sn_mva[k]
        ohms = row.rc * reactor[k] * ohm[k], row.xc * reactor[k] * ohm[k]
        pp.create_vsc(net, int(row.busac_i), int(row.busdc_i), *ohms, r_dc_ohm, in_service=live)
    net["vsc"] = net.vsc.assign(
        sn_mva=sn_mva,
        trafo_r_ohm=table.rtf * trafo * ohm,
        trafo_x_ohm=table.xtf * trafo * ohm,
        trafo_ratio=table.tm.where(trafo & (table.tm != 0), 1.0),
        filter_mvar=table.bf * (table["filter"] != 0) * mva,
        loss_mw=table.LossA,
        loss_mw_per_ka=table.LossB * kv / table.basekVac,
        loss_mw_per_ka2=table.LossCinv * (kv / table.basekVac) ** 2,
        min_vm_pu=table.Vmmin.clip(lower=0),
        max_vm_pu=table.Vmmax,
        min_p_mw=table.Pacmin,
        max_p_mw=table.Pacmax,
        min_q_mvar=table.Qacmin,
        max_q_mvar=table.Qacmax,
    )


def _control_modes(net: pandapowerNet, table: pd.DataFrame) -> None:
    """For a power flow: one converter holds the voltage of each DC grid, and of each AC island without a slack."""
    vsc, live = net.vsc, net.vsc.in_service.to_numpy(bool)
    held = vsc.bus.isin(pd.concat([net.gen.bus[net.gen.in_service], net.ext_grid.bus])).to_numpy()
    ac = np.where((table.type_ac == HOLDS_VOLTAGE) & ~held, "vm_pu", "q_mvar").astype(object)
    graph = topology.create_nxgraph(net, include_dclines=False, include_vsc=False, include_line_dc=False)
    for island in topology.connected_components(graph):
        own = np.flatnonzero(live & vsc.bus.isin(island))
        if len(own) and not net.ext_grid.bus.isin(island).any() and not held[own].all():
            ac[own[~held[own]][0]] = "slack"
    position, lines = net.bus_dc.index.get_indexer, net.line_dc[net.line_dc.in_service]
    ends, size = (position(lines.from_bus_dc), position(lines.to_bus_dc)), len(net.bus_dc)
    _, grid = csgraph.connected_components(sparse.coo_matrix((np.ones(len(lines)), ends), (size, size)), directed=False)
    fitness = pd.Series(live * (1 + 2 * (ac != "slack") + (table.type_dc.to_numpy() == HOLDS_VOLTAGE)))
    holds = vsc.index.isin(fitness.groupby(grid[position(vsc.bus_dc)]).idxmax())
    net["vsc"] = vsc.assign(
        control_mode_ac=ac,
        control_value_ac=np.where(ac == "q_mvar", -table.Q_g, table.Vtar.where(table.Vtar > 0, 1.0)),
        control_mode_dc=np.where(holds, "vm_pu", "p_mw").astype(object),
        control_value_dc=np.where(holds, 1.0, table.P_g),
    )
