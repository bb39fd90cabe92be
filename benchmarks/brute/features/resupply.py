"""Outages after which the operator closes one or two switches, and may open one. Ties and switches can be built."""

import math
from dataclasses import replace
from itertools import combinations

import networkx as nx
import numpy as np
import pandapower as pp

import pandapower_upgrade as upgrade
from brute.newton import ENDS, INJECTS, Flow, power_flow
from brute.problem import Case, Option, Problem
from brute.tables import Edit, Tables, edited

SOURCE = "source"
_KNOWN: dict[tuple, list[list[Edit]]] = {}  # the operations, by wiring


class Feature(Problem):
    share = 0.15
    excludes = ("outages",)
    layer = 5  # controllers act after the switching

    def draw_grid(self) -> None:
        super().draw_grid()
        self.most = self.pick([1, 1, 2])
        for line, row in enumerate(list(self.tables["line"])):
            if self.maybe(0.6 if self.most > 1 else 0.1):
                self.add("switch", bus=row[self.pick(ENDS["line"])], element=line, et="l")
        self.ties = [self._add_tie() for _ in range(self.pick([1, 2, 2, 3]))]

    def _add_tie(self) -> int:
        one, other = self.rng.choice([self.busbar, *self.buses], 2, replace=False).tolist()
        if self.maybe(0.15):
            return self.add("switch", bus=one, element=other, et="b", closed=False)
        line = self.add_line(one, other, parallel=self.pick([1, 1, 1, 2]))
        if self.maybe(0.2):
            self.add("switch", bus=one, element=line, et="l", closed=self.maybe(0.5))
        return self.add("switch", bus=other, element=line, et="l", closed=False)

    def draw_scenarios(self) -> None:
        super().draw_scenarios()
        lines = self.rng.permutation(len(self.tables["line"]))[: self.pick([2, 3, 5])].tolist()
        self.failing = [("line", line) for line in lines] + [("trafo", 0)] * self.maybe(0.15)
        self.secured = self.pick([None, [self.pick(self.scenarios).name]])
        self.allow_stubs, self.outage_limits = self.maybe(0.75), {}

    def draw_options(self) -> None:
        super().draw_options()
        for tie in self.ties:
            switch, kind = self.tables["switch"][tie], self.pick(["as it is", "as it is", "new tie", "new switch"])
            if kind == "new tie" and switch["et"] == "l":
                self.tables["line"][switch["element"]]["in_service"] = False
                self.options.append(Option(self.price(), [("line", switch["element"], {"in_service": True})]))
            elif kind == "new switch":
                switch["operable"] = False
                self.options.append(Option(self.price(), [("switch", tie, {"operable": True})]))
        closed = [row for row, switch in enumerate(self.tables["switch"]) if switch["closed"]]
        if closed and self.maybe(0.3):  # move an open point
            edits = [("switch", self.pick(closed), {"closed": False}), ("switch", self.ties[0], {"closed": True})]
            self.options.append(Option(self.price(), edits))

    def draw_line_options(self) -> None:
        """Fewer, since each selection has many switchings."""
        kept = max(len(self.options) + 2, 7)
        super().draw_line_options()
        del self.options[kept:]

    def draw_limits(self) -> None:
        super().draw_limits()
        if self.maybe(0.3):
            low = self.tables["bus"][0]["min_vm_pu"] - self.pick([0, 0.005])
            loading = max(line["max_loading_percent"] for line in self.tables["line"])
            self.outage_limits = {"min_vm_pu": low, "max_loading_percent": loading * self.pick([0.67, 1])}

    def cases(self) -> list[Case]:
        intact = super().cases()
        counted = [case for case in intact if self.secured is None or case.name in self.secured]
        return intact + [replace(c, extra=c.extra | {"fails": site}) for site in self.failing for c in counted]

    def operate(self, tables: Tables, case: Case) -> Flow | None:
        return super().operate(self._stiffest(tables, case), case)

    def reference(self, tables: Tables, case: Case) -> pp.pandapowerNet:
        return super().reference(self._stiffest(tables, case), case)

    def _stiffest(self, tables: Tables, case: Case) -> Tables:
        """The switching with the highest voltages, around which the limits are drawn."""
        if "fails" not in case.extra:
            return tables
        found = switchings(tables, case.extra["fails"], self.most)
        return max(found, key=lambda one: np.nanmin(flow.vm_pu) if (flow := power_flow(one)) else 0)

    def excess_in(self, tables: Tables, case: Case) -> float:
        if (site := case.extra.get("fails")) is None or not _in_use(tables, site, self):
            return super().excess_in(tables, case) if site is None else -math.inf
        for name, ets in (("min_vm_pu", ["bus"]), ("max_loading_percent", ENDS)):
            rows = [(et, row) for et in ets for row in range(len(tables[et])) if name in self.outage_limits]
            tables = edited(tables, [(*row, {name: self.outage_limits[name]}) for row in rows])
        customers = {unit["bus"] for et in (*INJECTS, "gen") for unit in tables[et] if unit["in_service"]}
        needed = customers & live(tables)
        if self.allow_stubs:
            needed &= self._secured_today(case)
        extra = {name: value for name, value in case.extra.items() if name != "fails"} | {"allow_islanding": True}
        found = [one for one in switchings(tables, site, self.most) if needed <= live(one)]
        excess, plain = math.inf, replace(case, extra=extra)
        for one in found:
            if (excess := min(excess, super().excess_in(one, plain))) <= 0:
                break
        return excess

    def _secured_today(self, case: Case) -> set:
        today, site = self.in_case(self.built(()), case), case.extra["fails"]
        sites = [site] if site in _joining(today) else self.failing
        return live(today).intersection(*(live(switchings(today, one, self.most)[0]) for one in sites))

    def to_net(self) -> pp.pandapowerNet:
        net = super().to_net()
        terms = {"resupply": self.most, "scenarios": self.secured, "allow_stubs": self.allow_stubs}
        for et in ENDS:
            if rows := [row for table, row in self.failing if table == et]:
                upgrade.create_contingencies(net, et, rows, **terms, **self.outage_limits)
        return net


def _in_use(tables: Tables, site: tuple[str, int], problem: Problem) -> bool:
    """An outage counts if its element draws current under some plan."""
    et, row = site
    for state in (tables, *(option.built_into(problem.tables) for option in problem.options), problem.tables):
        opened = {s["bus"] for s in state["switch"] if (s["et"], s["element"]) == (et[0], row) and not s["closed"]}
        if state[et][row]["in_service"] and len(opened) < 2:
            return True
    return False


def _joining(tables: Tables) -> dict[tuple[str, int], tuple]:
    """The ends of all that conducts."""
    opened = {(switch["et"], switch["element"]) for switch in tables["switch"] if not switch["closed"]}
    found = {
        (et, position): tuple(row[name] for name in ends)
        for et, ends in ENDS.items()
        for position, row in enumerate(tables[et])
        if row["in_service"] and (et[0], position) not in opened
    }
    couplers = ((row, s) for row, s in enumerate(tables["switch"]) if s["et"] == "b" and s["closed"])
    found |= {("switch", row): (switch["bus"], switch["element"]) for row, switch in couplers}
    return found | {
        ("ext_grid", row): (SOURCE, s["bus"]) for row, s in enumerate(tables["ext_grid"]) if s["in_service"]
    }


def live(tables: Tables) -> set:
    return nx.node_connected_component(nx.Graph(list(_joining(tables).values())), SOURCE)


def _loops(tables: Tables) -> int:
    graph = nx.MultiGraph(list(_joining(tables).values()))
    return graph.number_of_edges() - len(graph) + nx.number_connected_components(graph)


def _branch(tables: Tables, row: int) -> tuple[str, int]:
    switch = tables["switch"][row]
    return ("switch", row) if switch["et"] == "b" else ({"l": "line", "t": "trafo"}[switch["et"]], switch["element"])


def switchings(tables: Tables, site: tuple[str, int], most: int) -> list[Tables]:
    """The grid after the outage and each set of switch operations that feeds all that any set can."""
    circuits = tables[site[0]][site[1]]["parallel"]
    failed = edited(tables, [(*site, {"parallel": circuits - 1} if circuits > 1 else {"in_service": False})])
    states = [(switch["closed"], switch.get("operable", True)) for switch in tables["switch"]]
    wiring = str([_joining(tables), _joining(failed), states, most, [row["in_service"] for row in failed["line"]]])
    if (key := (wiring, str([_branch(tables, row) for row in range(len(states))]), str(_ends(tables)))) not in _KNOWN:
        _KNOWN[key] = _operations(tables, failed, most)
    return [edited(failed, edits) for edits in _KNOWN[key]]


def _ends(tables: Tables) -> list:
    names = {**ENDS, "switch": ("bus", "element")}
    return [[row[name] for name in ends] for et, ends in names.items() for row in tables[et]]


def _operations(tables: Tables, failed: Tables, most: int) -> list[list[Edit]]:
    if not (dark := live(tables) - live(failed)):
        return [[]]
    usable = [row for row, switch in enumerate(tables["switch"]) if switch.get("operable", True)]
    joining, loops, found = _joining(failed), _loops(failed), []
    inside = [row for row in usable if set(joining.get(_branch(failed, row), [SOURCE])) <= dark] if most > 1 else []
    for opening in ([], *([("switch", row, {"closed": False})] for row in inside)):
        for count in range(1, most + 1) if _loops(edited(failed, opening)) == loops else ():
            for rows in combinations([row for row in usable if not tables["switch"][row]["closed"]], count):
                after = edited(failed, edits := [*opening, *(("switch", row, {"closed": True}) for row in rows)])
                joined, fed = _joining(after), live(after)
                feed = all(set(joined.get(_branch(after, row), [None])) <= fed for row in rows)
                if feed and dark <= fed and _loops(after) == loops:
                    found.append(edits)
    return found or [[]]
