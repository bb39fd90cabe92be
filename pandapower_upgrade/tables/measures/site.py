"""What the generators of measures share: the net, its scenarios and feeders, and the price list."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Floats
from pandapower_upgrade.errors import Findings, bad_argument
from pandapower_upgrade.tables import elements, geometry, schema
from pandapower_upgrade.tables.measures.feeders import STRAINED_LOADING, Feeder, FeederTree, FusedBuses
from pandapower_upgrade.tables.scenarios import Scenarios, read_scenarios

Item = Mapping[str, Any]  # a row of the price list, with a neutral value in each empty cell
Change = tuple[str, int | None, dict[str, Any]]  # table, element or None for a new row, changes
Route = tuple[int, int, float]  # two buses, and the length in km or NaN
ROUTE_COLUMNS = ["from_bus", "to_bus", "length_km"]


def read_routes(net: pandapowerNet, routes: Any) -> list[Route]:
    """From a table with from_bus, to_bus and perhaps length_km, or from such pairs and triples."""
    remedy, names = (
        "Write them as [(3, 7), (4, 9, 0.35)], or as a table with from_bus, to_bus and length_km",
        ROUTE_COLUMNS,
    )
    try:
        rows = routes.reindex(columns=names).to_numpy() if isinstance(routes, pd.DataFrame) else routes
        table = np.array([[*row, np.nan][:3] if len(row) in (2, 3) else [] for row in rows], float).reshape(
            len(rows), 3
        )
    except (TypeError, ValueError):
        raise bad_argument("routes", "each must be two buses, and perhaps a length in km", remedy) from None
    findings, (start, end, length_km) = Findings(), table.T
    kv = [schema.numbers(net.bus.vn_kv.reindex(buses)) for buses in (start, end)]
    for bad, name, problem in (
        (np.isnan(kv[0]), names[0], "is not in net.bus"),
        (np.isnan(kv[1]), names[1], "is not in net.bus"),
        ((np.abs(kv[0] - kv[1]) > 0) | (start == end), names[1], "must be another bus of the same voltage"),
        ((length_km <= 0) | np.isinf(length_km), names[2], "must be positive, or empty"),
    ):
        findings.add_rows("argument routes", np.flatnonzero(bad).tolist(), name, problem, "Correct it")
    findings.raise_any()
    return [(int(one), int(other), km) for one, other, km in table.tolist()]


def fits(item: Item, kv: Any) -> Any:
    return (kv > item["min_kv"]) & (kv <= item["max_kv"])


def price(item: Item, length_km: float = 0.0, rating_mva: float = 0.0) -> float:
    return round(float(item["cost"] + item["cost_per_km"] * length_km + item["cost_per_mva"] * rating_mva), 2)


@dataclass(frozen=True)
class Site:
    net: pandapowerNet  # a view that knows all standard types
    stored: pandapowerNet  # the net with our tables
    items: Sequence[Item] = ()  # the rows that are to be offered
    named: Sequence[str] = ()  # the measures that are asked for
    detour: float = geometry.DETOUR
    routes: Sequence[Route] | None = None

    @cached_property
    def scenarios(self) -> Scenarios:
        findings = Findings()
        elements.check_net(self.stored, findings)
        scenarios = read_scenarios(self.stored, findings)
        findings.raise_any()
        return scenarios

    @cached_property
    def feeders(self) -> FeederTree:
        return FeederTree(self.net, self.scenarios)

    @cached_property
    def strained(self) -> dict[FusedBuses, list[Feeder]]:
        """By busbar: the feeders that may come near a limit. The worst of the net always counts."""
        found = self.feeders.by_busbar()
        enough = min(1.0, max((feeders[0].strain for feeders in found.values()), default=0.0))
        return {busbar: [feeder for feeder in feeders if feeder.strain >= enough] for busbar, feeders in found.items()}

    @cached_property
    def places_km(self) -> dict[int, Floats]:
        """Of the buses that have coordinates."""
        places = geometry.places_km(self.net)
        return {bus: place for bus, place in zip(self.net.bus.index, places, strict=True) if np.isfinite(place).all()}

    @property
    def resupplies(self) -> bool:
        return bool((schema.column(schema.table(self.stored, "upgrade_contingency"), "resupply", 0) > 0).any())

    @cached_property
    def forbids_stubs(self) -> bool:
        outages = schema.table(self.stored, "upgrade_contingency")
        strict = schema.column(outages, "allow_islanding", 0) == 0  # with resupply, it holds allow_stubs
        return bool((strict & (schema.column(outages, "resupply", 0) > 0)).any())

    @cached_property
    def _overridden(self) -> dict[tuple[str, str], set[int]]:
        return {key: set(self.net[key[0]].index[profile.rows]) for key, profile in self.scenarios.profiles.items()}

    def overridden(self, et: str, element: int, *names: str) -> bool:
        """Whether a scenario sets one of these cells, so that an option could not."""
        return any(element in self._overridden.get((et, name), ()) for name in names)

    @cached_property
    def switches(self) -> dict[int, list[tuple[int, int]]]:
        """By line: its switches, each with its bus."""
        found, at_lines = defaultdict(list), self.net.switch[self.net.switch.et == "l"]
        for index, line, bus in zip(at_lines.index, at_lines.element.tolist(), at_lines.bus.tolist(), strict=True):
            found[line].append((index, bus))
        return found

    def steady(self, line: int) -> bool:
        """Whether no scenario switches the line."""
        switched = any(self.overridden("switch", index, "closed") for index, _ in self.switches[line])
        return not (switched or self.overridden("line", line, "in_service"))

    def opening(self, node: FusedBuses) -> Change | None:
        """Opens the line that the node hangs on. It is always the same switch, so that only one option can."""
        if (line := node.line) is None or not self.steady(line.element):
            return None
        if switches := sorted(self.switches[line.element], key=lambda switch: switch[1] != node.bus):
            return "switch", switches[0][0], {"closed": False}
        new = {"name": f"open point at {self.bus_name(node.bus)}", "bus": node.bus, "element": line.element, "et": "l"}
        return "switch", None, new | {"closed": False, "type": "LBS"}

    def bus_name(self, bus: int) -> str:
        name = self.net.bus.name.at[bus]
        return f"bus {bus}" if pd.isna(name) or name == "" or str(name).isdigit() else str(name)

    def cells(self, et: str, element: int, *names: str) -> dict[str, Any]:
        """Those of these cells that are filled, for a new row to take over."""
        found = {name: self.net[et][name].at[element] for name in names if name in self.net[et]}
        return {name: value for name, value in found.items() if pd.notna(value)}

    def bus_like(self, bus: int, name: str) -> Change:
        return "bus", None, {"name": name, **self.cells("bus", bus, "vn_kv", "min_vm_pu", "max_vm_pu", "zone")}

    def band_pu(self, bus: int) -> tuple[float, float]:
        lower, upper = self._limits
        row = self.net.bus.index.get_loc(bus)
        return float(lower[row]), float(upper[row])

    @cached_property
    def _limits(self) -> tuple[Floats, Floats]:
        return elements.voltage_limits(self.net.bus)

    @cached_property
    def controllers(self) -> dict[tuple[str, int], list[int]]:
        """By table and element: the controllers in service that act on it."""
        found, table = defaultdict(list), self.net.controller
        for index, controller in table.object[table.in_service.astype(bool)].items():
            if type(controller).__name__ == "ConstControl":  # it only writes a time series
                continue
            for role in ("", "output_"):
                et, acted_on = (vars(controller).get(role + name) for name in ("element", "element_index"))
                for element in np.atleast_1d(acted_on).tolist() if isinstance(et, str) else ():
                    found[et, element].append(index)
        return dict(found)

    @cached_property
    def banks(self) -> list[list[int]]:
        """The transformers that work in parallel, and so must keep the same ratio."""
        found, trafo, fused = defaultdict(list), self.net.trafo, self.feeders.fused
        for index, hv_bus, lv_bus in trafo.loc[
            schema.numbers(trafo.in_service) == 1, ["hv_bus", "lv_bus"]
        ].itertuples():
            if self.feeders.at(hv_bus) and self.feeders.at(lv_bus):
                found[fused[hv_bus], fused[lv_bus]].append(index)
        return list(found.values())

    def may_need(self, bank: list[int], more_units: int) -> bool:
        """Whether these transformers may be strained with one unit less each. Outages and loops can make them so."""
        units = self.net.trafo.loc[bank]
        node = self.feeders.at(units.lv_bus.iloc[0])
        feeds_it = node is not None and not node.on_loop and {link.element for link in node.links} == set(bank)
        if node is None or not (more_units and feeds_it) or len(schema.table(self.stored, "upgrade_contingency")):
            return True
        rating_mva = schema.numbers(units.sn_mva * units.df * (units.parallel + more_units - 1))
        return bool(node.peak_mw.max() > STRAINED_LOADING * rating_mva @ elements.max_loading(units))
