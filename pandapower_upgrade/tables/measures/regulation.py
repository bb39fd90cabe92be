"""Measures that hold a voltage with a new tap changer and its controller."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from pandapower_upgrade.arrays import Floats
from pandapower_upgrade.tables.measures.copper import suits
from pandapower_upgrade.tables.measures.feeders import STRAINED_VOLTAGE, Feeder, FusedBuses
from pandapower_upgrade.tables.measures.site import Change, Item, Site, fits, price
from pandapower_upgrade.tables.new_controllers import TAP
from pandapower_upgrade.tables.options import Offer

MAX_REGULATORS = 3  # for each busbar
SET_POINT_STEP_PU = 0.005
HEADROOM = 1.2  # of a regulator's rating over the peak that it carries
# Both reach ± 10 %. Each band is wider than a step, or the controller would hunt.
RONT_STEPS, RONT_HALF_BAND_PU = 4, 0.015
REGULATOR_STEPS, REGULATOR_HALF_BAND_PU = 8, 0.01
REGULATOR_IMPEDANCE = {"vk_percent": 1.0, "vkr_percent": 0.3}  # of an autotransformer, on the power that passes


def _tap_changer(steps: int) -> dict[str, Any]:
    taps = {"tap_changer_type": "Ratio", "tap_side": "hv", "tap_step_percent": 10 / steps, "tap_step_degree": 0.0}
    return taps | {"tap_min": -steps, "tap_max": steps, "tap_neutral": 0, "tap_pos": 0}


def _controller(site: Site, trafo: int | str, bus: int, swing_pu: Floats, half_band_pu: float) -> Change:
    """It holds the voltage that leaves as much room below the drop behind it as above the rise."""
    lower, upper = site.band_pu(bus)
    room = max((upper - lower) / 2 - 2 * half_band_pu, 0.0)
    shift = float(np.clip((swing_pu[0] - swing_pu[1]) / 2, -room, room))
    middle = (lower + upper) / 2 + SET_POINT_STEP_PU * int(shift / SET_POINT_STEP_PU + np.sign(shift) * 1e-9)
    band = {"vm_lower_pu": round(middle - half_band_pu, 6), "vm_upper_pu": round(middle + half_band_pu, 6)}
    return "controller", None, {"type": TAP, "element_index": trafo, **band}


def regulated_transformers(site: Site, item: Item) -> Iterator[Offer]:
    """In place of each bank of transformers that has no controller. The price is that of one unit."""
    trafo, taps = site.net.trafo, _tap_changer(RONT_STEPS)
    if "tap_dependency_table" in trafo:
        taps["tap_dependency_table"] = False
    kind = None if item["std_type"] is None else site.net.std_types["trafo"][item["std_type"]]
    for bank in site.banks:
        bus = int(trafo.lv_bus.at[bank[0]])
        kv = site.net.bus.vn_kv.at[bus]
        if not (kind or site.may_need(bank, item["add_parallel"])):
            continue
        if not fits(item, kv) or (kind and not suits(trafo.loc[bank], "trafo", kind, np.array([kv])).all()):
            continue
        if any(
            ("trafo", unit) in site.controllers or site.overridden("trafo", unit, *taps, "parallel") for unit in bank
        ):
            continue
        edits, cost, busbar = list[Change](), 0.0, site.feeders.at(bus)
        assert busbar is not None
        swing_pu = busbar.widest_swing_pu()
        for unit in bank:
            count = int(trafo.parallel.at[unit] + item["add_parallel"])
            changes = ({"std_type": item["std_type"]} if kind else {}) | (
                {"parallel": count} if item["add_parallel"] else {}
            )
            edits += [("trafo", unit, changes | taps), _controller(site, unit, bus, swing_pu, RONT_HALF_BAND_PU)]
            cost += count * price(item, rating_mva=kind["sn_mva"] if kind else trafo.sn_mva.at[unit])
        yield Offer(item["name"], round(cost, 2), edits)


def line_regulators(site: Site, item: Item) -> Iterator[Offer]:
    """On the feeders whose voltage swings most, where half of that swing has built up."""
    everywhere = [feeder for feeders in site.feeders.by_busbar().values() for feeder in feeders]
    enough = min(STRAINED_VOLTAGE, max(map(_swing, everywhere), default=0.0))
    for feeders in site.feeders.by_busbar().values():
        swinging = sorted((feeder for feeder in feeders if _swing(feeder) >= enough), key=_swing, reverse=True)
        for feeder in swinging[:MAX_REGULATORS]:
            # The line behind a regulator stays as it is, so it must be strong enough.
            places = [
                n for n in feeder.worst.path if n.line and site.opening(n) and n.loading <= 1 and fits(item, n.kv)
            ]
            if places:
                half = feeder.worst.strain_pu / 2
                yield _regulator(site, item, min(places, key=lambda node: abs(node.path[-2].strain_pu - half)))


def _swing(feeder: Feeder) -> float:
    return feeder.worst.strain_pu / feeder.worst.band_pu


def _regulator(site: Site, item: Item, node: FusedBuses) -> Offer:
    """At the start of the line that the node hangs on. That line then starts at a new bus behind the regulator."""
    line = node.links[0]
    end, bus = ("from_bus", line.buses[0]) if line.buses[1] == node.bus else ("to_bus", line.buses[1])
    rated = line.capacity_mva if np.isfinite(line.capacity_mva) else 0.0
    sn_mva = item["sn_mva"] or float(f"{max(rated, HEADROOM * node.peak_mw.max(), 1e-3):.2g}")
    name = f"regulator before {site.bus_name(node.bus)}"
    trafo = {"name": name, "hv_bus": bus, "lv_bus": name, "sn_mva": sn_mva, "vn_hv_kv": node.kv, "vn_lv_kv": node.kv}
    edits: list[Change] = [
        ("trafo", None, trafo | REGULATOR_IMPEDANCE | _tap_changer(REGULATOR_STEPS)),
        site.bus_like(bus, name),
        ("line", line.element, {end: name}),
        _controller(site, name, bus, node.widest_swing_pu() - node.path[-2].swing_pu, REGULATOR_HALF_BAND_PU),
    ]
    return Offer(item["name"], price(item, rating_mva=sn_mva), edits)
