"""A random planning problem on a radial grid, and what it means that a selection works.

A feature is a subclass that extends some of these methods and calls `super()`, so that features can be mixed.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import pandapower as pp

import pandapower_upgrade as upgrade
from brute.levels import HV, LV, MV
from brute.newton import ENDS, INJECTS, Flow, power_flow
from brute.tables import DEFAULTS, Edit, Tables, edited, to_net

MAX_OPTIONS = 10

Selection = tuple[int, ...]  # positions among the options


@dataclass
class Option:
    """Subclass it for a measure that adds rows, or that has a create function of its own."""

    cost: float
    edits: list[Edit]

    def sites(self) -> set:
        """Options that share a site exclude each other."""
        return {edit[:2] for edit in self.edits}

    def built_into(self, tables: Tables) -> Tables:
        return edited(tables, self.edits)

    def create(self, net: pp.pandapowerNet) -> int:
        return upgrade.create_linked_option(net, self.edits, self.cost)


@dataclass
class Case:
    name: str
    edits: list[Edit]
    weight: float = 1.0
    extra: dict[str, Any] = field(default_factory=dict)  # for features, such as the outage


class Problem:
    needs: ClassVar[tuple[str, ...]] = ()  # features that come with this one
    excludes: ClassVar[tuple[str, ...]] = ()  # features that it cannot be mixed with
    layer: ClassVar[int] = 0  # the methods of a higher layer wrap those of a lower one
    share: ClassVar[float] = 0.3  # of the random mixes that have it

    def __init__(self, seed: int) -> None:
        self.rng = np.random.default_rng(seed)
        self.level = self.pick([LV, MV, MV, HV])
        self.tables: Tables = {et: [] for et in DEFAULTS}
        self.scenarios: list[Case] = []
        self.options: list[Option] = []
        self.settings: dict[str, Any] = {"gap": self.pick([0, 0, 0, 0.05])}  # of `plan`
        self.tuning: dict[str, Any] = {}  # see `internals`
        self.draw_grid()
        self.draw_scenarios()
        self.draw_options()
        self.draw_line_options()
        self.draw_rules()
        self.draw_limits()

    def pick(self, choices: Any) -> Any:
        return choices[self.rng.integers(len(choices))]

    def maybe(self, share: float) -> bool:
        return self.rng.random() < share

    def price(self) -> float:
        """Whole prices make ties, and let the search round its bound."""
        return float(self.rng.integers(1, 12)) if self.whole_prices else self.rng.uniform(1e3, 1e5)

    def add(self, et: str, /, **values: Any) -> int:
        self.tables[et].append({**DEFAULTS[et], **values})
        return len(self.tables[et]) - 1

    def add_line(self, one: int, other: int, **values: Any) -> int:
        ends = dict(zip(ENDS["line"], (one, other) if self.maybe(0.7) else (other, one), strict=True))
        length_km = self.level.length_km * self.rng.uniform(0.3, 1.7)
        return self.add("line", **{**ends, "length_km": length_km, **self.level.thin, **values})

    # Drawing the problem, in this order

    def draw_grid(self) -> None:
        """A source, a transformer, a busbar, and a tree of `buses` with a load each."""
        level, rng, self.whole_prices = self.level, self.rng, self.maybe(0.3)
        source, self.busbar = self.add("bus", vn_kv=level.trafo["vn_hv_kv"]), self.add("bus", vn_kv=level.vn_kv)
        self.add("ext_grid", bus=source, vm_pu=rng.uniform(1, 1.03))
        tap = {"tap_side": self.pick(["hv", "lv"]), "tap_pos": self.pick([-1, 0, 0, 1])}
        self.add("trafo", hv_bus=source, lv_bus=self.busbar, **level.trafo, **tap)
        self.buses: list[int] = []
        for share in rng.dirichlet([2] * rng.integers(4, 9)).tolist():
            known = [self.busbar, *self.buses]
            parent = self.pick([known[-1], known[-1], self.busbar, self.pick(known)])
            self.buses.append(bus := self.add("bus", vn_kv=level.vn_kv))
            self.add_line(parent, bus, parallel=self.pick([1, 1, 1, 1, 2]), df=self.pick([1.0, 1.0, 0.8]))
            p_mw = share * level.power_mw
            self.add("load", bus=bus, p_mw=p_mw, q_mvar=p_mw * rng.uniform(-0.15, 0.45))
            if self.maybe(0.5) or not self.tables["sgen"]:
                p_mw = level.power_mw * rng.uniform(0.05, 0.45)
                self.add("sgen", bus=bus, p_mw=p_mw, q_mvar=p_mw * self.pick([0, 0, -0.3, 0.1]), sn_mva=1.1 * p_mw)

    def draw_scenarios(self) -> None:
        shares = {"peak": (1, 0), "sunny": (0.2, 1), "between": (0.9, 0.8)}
        for name in self.pick([["peak"], ["sunny"], ["peak", "sunny"], ["peak", "sunny"], list(shares)]):
            edits: list[Edit] = [
                (et, row, {"p_mw": unit["p_mw"] * share * self.rng.uniform(0.8, 1)})
                for et, share in zip(("load", "sgen"), shares[name], strict=True)
                for row, unit in enumerate(self.tables[et])
            ]
            self.scenarios.append(Case(name, edits))

    def draw_options(self) -> None:
        """Features add one or two each. Options on lines then fill up to `MAX_OPTIONS`."""
        if self.maybe(0.5):
            larger = {"sn_mva": 1.6 * self.level.trafo["sn_mva"]}
            self.options.append(Option(self.price(), [("trafo", 0, self.pick([{"parallel": 2}, larger]))]))

    def draw_line_options(self) -> None:
        offers = [
            ("line", row, values)
            for row, line in enumerate(self.tables["line"])
            for values in ({"parallel": line["parallel"] + 1}, self.level.thick)
            if line["in_service"]
        ]
        count = max(3, self.rng.integers(MAX_OPTIONS - 3, MAX_OPTIONS + 1) - len(self.options))
        self.options += [Option(self.price(), [offers[k]]) for k in self.rng.permutation(len(offers))[:count]]

    def draw_rules(self) -> None:
        """Whatever refers to the finished list of options."""

    def draw_limits(self) -> None:
        """Limits that a random selection only just keeps, or only just breaks. That is where a wrong cut shows."""
        selections = self.selections() or [()]
        for _ in range(5):
            tables = self.built(self.pick(selections))
            flows = [flow for case in self.cases() if (flow := self.operate(self.in_case(tables, case), case))]
            if flows:
                break
        else:
            return
        margin = self.pick([1e-5, 1e-5, 1e-4, 1e-3, 3e-3, -1e-3])
        vm_pu = np.concatenate([flow.vm_pu for flow in flows])
        low = np.nanmin(vm_pu) - (margin if self.maybe(0.7) else 0.05)
        high = np.nanmax(vm_pu) + (margin if self.maybe(0.7) else 0.05)
        for bus in self.tables["bus"]:
            bus.update(min_vm_pu=min(low, high - 1e-3), max_vm_pu=high)
        for et in ENDS:
            drawn = slice(len(self.tables[et]))  # options may add rows
            loading = np.max([flow.loading_percent[et][drawn] for flow in flows], axis=0) * (1 + 10 * margin)
            tight = self.pick([0, 0.2, 0.6])
            for row, own in zip(self.tables[et], loading.tolist(), strict=True):
                row["max_loading_percent"] = max(own if self.maybe(tight) else 1.5 * loading.max(), 5.0)

    # The judge

    def selections(self) -> list[Selection]:
        """All that edit no row twice and keep the rules."""
        found: list[tuple[Selection, set]] = [((), set())]
        for position, option in enumerate(self.options):
            sites = option.sites()
            found += [((*chosen, position), taken | sites) for chosen, taken in found if not taken & sites]
        return [chosen for chosen, _ in found]

    def cost(self, selection: Selection) -> float:
        return sum(self.options[position].cost for position in selection)

    def built(self, selection: Selection) -> Tables:
        tables = self.tables
        for position in selection:
            tables = self.options[position].built_into(tables)
        return tables

    def cases(self) -> list[Case]:
        return self.scenarios

    def in_case(self, tables: Tables, case: Case) -> Tables:
        return edited(tables, case.edits)

    def operate(self, tables: Tables, case: Case) -> Flow | None:
        """The operating point of one case, as the policy finds it."""
        return power_flow(tables)

    def excess_in(self, tables: Tables, case: Case) -> float:
        """By how much the worst limit breaks, in p.u. of voltage or of rated current. Negative if all hold."""
        if (flow := self.operate(tables, case)) is None:
            return math.inf
        customers = [unit["bus"] for et in (*INJECTS, "gen") for unit in tables[et] if unit["in_service"]]
        if not all(self.may_be_dark(bus, case) for bus in customers if np.isnan(flow.vm_pu[bus])):
            return math.inf
        low, high = np.array([(bus["min_vm_pu"], bus["max_vm_pu"]) for bus in tables["bus"]]).T
        overloads = (flow.loading_percent[et] - [row["max_loading_percent"] for row in tables[et]] for et in ENDS)
        return np.nanmax(np.concatenate([low - flow.vm_pu, flow.vm_pu - high, *(over / 100 for over in overloads)]))

    def may_be_dark(self, bus: int, case: Case) -> bool:
        """Islanding excuses only what the outage cuts off today. A feature that switches has judged supply itself."""
        if not case.extra.get("allow_islanding") or "outage" not in case.extra:
            return bool(case.extra.get("allow_islanding"))
        today = self.in_case(self.tables, case)
        unloaded = [(et, row, {"in_service": False}) for et in INJECTS for row in range(len(today[et]))]
        flow = power_flow(edited(today, unloaded))
        return flow is None or bus >= len(flow.vm_pu) or bool(np.isnan(flow.vm_pu[bus]))

    def works(self, selection: Selection, tolerance: float) -> bool:
        tables = self.built(selection)
        return all(self.excess_in(self.in_case(tables, case), case) <= tolerance for case in self.cases())

    # The same problem for the package

    def bare_net(self) -> pp.pandapowerNet:
        """Without options and scenarios."""
        return to_net(self.tables)

    def to_net(self) -> pp.pandapowerNet:
        net = self.bare_net()
        self.index_of = [option.create(net) for option in self.options]  # in net.upgrade_option
        for scenario in self.scenarios:
            upgrade.create_scenario(net, scenario.name, scenario.weight, **_by_column(scenario.edits))
        return net

    def plan(self, net: pp.pandapowerNet, time_limit_s: float) -> Any:
        return upgrade.plan(net, progress=False, time_limit_s=time_limit_s, **self.settings)

    def selection_of(self, plan: Any) -> Selection:
        return tuple(position for position, index in enumerate(self.index_of) if index in plan.selected.index)

    def reference(self, tables: Tables, case: Case) -> pp.pandapowerNet:
        """What `operate` does, by pandapower. Raises if that does not converge."""
        pp.runpp(net := to_net(tables), numba=False, lightsim2grid=False)
        return net


def _by_column(edits: Iterable[Edit]) -> dict[str, dict[str, dict[int, Any]]]:
    tables: dict[str, dict[str, dict[int, Any]]] = {}
    for et, row, values in edits:
        for name, value in values.items():
            tables.setdefault(et, {}).setdefault(name, {})[row] = value
    return tables
