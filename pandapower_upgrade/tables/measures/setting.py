"""Measures that build nothing: taps, set points, and reactive power from the inverters that are there."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from pandapower import control

from pandapower_upgrade.tables.measures.feeders import FusedBuses
from pandapower_upgrade.tables.measures.site import Change, Item, Site, fits, price
from pandapower_upgrade.tables.new_controllers import Q_OF_U
from pandapower_upgrade.tables.options import Offer
from pandapower_upgrade.tables.schema import column, numbers

TAP_SHIFTS_PERCENT = (-5.0, -2.5, 2.5, 5.0)  # each is rounded to a position, and the next two positions join them
SET_POINT_SHIFTS_PU = (-0.02, -0.01, 0.01, 0.02)
GEN_SHIFTS_PU = (-0.04, -0.02, -0.01, 0.01, 0.02, 0.04)
Q_SHARE = 0.33  # of the inverter's rating: cos φ = 0.95
LV_CURVE_PU, MV_CURVE_PU = (0.93, 0.97, 1.03, 1.07), (0.96, 0.98, 1.02, 1.04)  # the first as in VDE-AR-N 4105
_TAP = ("tap_pos", "tap_neutral", "tap_min", "tap_max", "tap_step_percent")


def taps(site: Site, item: Item) -> Iterator[Offer]:
    """Other fixed positions. A transformer takes one option only, so each also comes with more units."""
    trafo = site.net.trafo
    more_units = [row for row in site.items if row["et"] == "trafo" and row["std_type"] is None]
    for bank in site.banks:
        kv = site.net.bus.vn_kv.at[trafo.lv_bus.at[bank[0]]]
        for changes in _tap_positions(site, bank) if fits(item, kv) else ():
            yield Offer(item["name"], price(item), [("trafo", unit, changes) for unit in bank])
            for row in (row for row in more_units if fits(row, kv) and site.may_need(bank, row["add_parallel"])):
                counts = {unit: int(trafo.parallel.at[unit] + row["add_parallel"]) for unit in bank}
                edits = [("trafo", unit, {"parallel": count} | changes) for unit, count in counts.items()]
                cost = price(item) + sum(price(row, rating_mva=trafo.sn_mva.at[unit]) for unit in bank)
                yield Offer(", ".join(filter(None, [row["name"], item["name"]])) or None, cost, edits)


def _tap_positions(site: Site, bank: list[int]) -> Iterator[dict[str, Any]]:
    cells = [site.cells("trafo", unit, *_TAP, "tap_side", "tap_changer_type", "tap_step_degree") for unit in bank]
    own = cells[0]
    if any(other != own for other in cells) or not own.keys() >= {*_TAP, "tap_side"} or not own["tap_step_percent"]:
        return
    if own.get("tap_step_degree") or own.get("tap_changer_type") == "Ideal":  # a phase shifter
        return
    if any(("trafo", unit) in site.controllers or site.overridden("trafo", unit, "tap_pos") for unit in bank):
        return
    # Without a tap_changer_type, pandapower takes the neutral position whatever tap_pos says.
    waking = {} if own.get("tap_changer_type") else {"tap_changer_type": "Ratio"}
    now = round(own["tap_neutral" if waking else "tap_pos"])
    steps = {-1, 1, *(round(shift / own["tap_step_percent"]) for shift in TAP_SHIFTS_PERCENT)}
    for position in sorted({int(np.clip(now + step, own["tap_min"], own["tap_max"])) for step in steps} - {now}):
        yield {"tap_pos": position} | waking


def set_points(site: Site, item: Item) -> Iterator[Offer]:
    """Of the tap controllers, for all those of a bank together."""
    trafo, seen = site.net.trafo, set()
    for bank in site.banks:
        indices = tuple(sorted({index for unit in bank for index in site.controllers.get(("trafo", unit), ())}))
        bands = [_band(site.net.controller.object.at[index]) for index in indices]
        bus = trafo.lv_bus.at[bank[0]]
        if not bands or not all(bands) or indices in seen or not fits(item, site.net.bus.vn_kv.at[bus]):
            continue
        seen.add(indices)
        lower, upper = site.band_pu(bus)
        for shift in SET_POINT_SHIFTS_PU:
            shifted = [{name: round(value + shift, 6) for name, value in band.items()} for band in bands]
            if all(lower <= np.mean(list(band.values())) <= upper for band in shifted):
                edits = [("controller", index, band) for index, band in zip(indices, shifted, strict=True)]
                yield Offer(item["name"], price(item), edits)


def _band(controller: Any) -> dict[str, float]:
    """The settings that say which voltage a standard tap controller holds."""
    if type(controller) not in (control.DiscreteTapControl, control.ContinuousTapControl):
        return {}
    names = ("vm_lower_pu", "vm_upper_pu") if controller.vm_set_pu is None else ("vm_set_pu",)
    values = {name: np.unique(getattr(controller, name)) for name in names}
    return {name: float(own[0]) for name, own in values.items()} if all(len(v) == 1 for v in values.values()) else {}


def q_of_u(site: Site, item: Item) -> Iterator[Offer]:
    """For all rated inverters of a busbar's grid together. The price is that of one inverter."""
    sgen, grids = site.net.sgen, defaultdict[FusedBuses, list[int]](list)
    rated = sgen[(column(sgen, "sn_mva") > 0) & (numbers(sgen.in_service) == 1)]
    for index, bus in rated.bus.items():
        free = ("sgen", index) not in site.controllers and not site.overridden("sgen", index, "q_mvar", "sn_mva")
        if free and (node := site.feeders.at(bus)) and fits(item, node.kv):
            grids[node.busbar].append(index)
    for busbar, inverters in grids.items():
        curve = {
            "vm_points_pu": list(LV_CURVE_PU if busbar.kv < 1 else MV_CURVE_PU),
            "q_points_pu": [Q_SHARE, 0.0, 0.0, -Q_SHARE],
        }
        controller: Change = ("controller", None, {"type": Q_OF_U, "element_index": inverters, **curve})
        yield Offer(item["name"], round(price(item) * len(inverters), 2), [controller])


def generator_voltages(site: Site, item: Item) -> Iterator[Offer]:
    """For all sources at a bus together. Without generators, an external grid is somebody else's to set."""
    net, fused = site.net, site.feeders.fused
    if not numbers(net.gen.in_service).any():
        return
    sources = defaultdict(list)
    for et in ("gen", "ext_grid"):
        for index, bus in net[et].bus[numbers(net[et].in_service) == 1].items():
            if site.feeders.at(bus):
                sources[fused[bus]].append((et, index, bus))
    lines = net.dcline[numbers(net.dcline.in_service) == 1]
    held_otherwise = {fused.get(bus) for bus in (*lines.from_bus, *lines.to_bus)}
    for node, own in sources.items():
        if node in held_otherwise or not fits(item, net.bus.vn_kv.at[node]):
            continue
        if any(site.overridden(et, index, "vm_pu") or (et, index) in site.controllers for et, index, _ in own):
            continue
        lower, upper = zip(*(site.band_pu(bus) for _, _, bus in own), strict=True)
        now = float(net[own[0][0]].vm_pu.at[own[0][1]])
        wanted = np.clip(np.round(now + np.array(GEN_SHIFTS_PU), 6), max(lower), min(upper))
        for vm_pu in np.unique(wanted[np.abs(wanted - now) > 1e-4]).tolist():
            yield Offer(item["name"], price(item), [(et, index, {"vm_pu": vm_pu}) for et, index, _ in own])
