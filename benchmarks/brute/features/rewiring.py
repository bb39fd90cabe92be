"""Feeder splits, new routes, new stations and moved open points. Each feeds one bus anew, and opens its old line."""

from brute.building import Building
from brute.newton import ENDS
from brute.problem import Problem


class Feature(Problem):
    def draw_grid(self) -> None:
        super().draw_grid()
        # Line k feeds self.buses[k]. A bus is fed only from one that was drawn before it, so no choice makes a circle.
        self.rewirings = []
        self.cuts: dict[int, int | None] = {}  # by line: its switch, if it has one already
        for _ in range(self.rng.integers(2, 5)):
            line = int(self.rng.integers(1, len(self.buses)))
            if line not in self.cuts:
                at = self.tables["line"][line][self.pick(ENDS["line"])] if self.maybe(0.2) else self.buses[line]
                self.cuts[line] = self.add("switch", bus=at, element=line, et="l") if self.maybe(0.5) else None
            kind = self.pick([self._split, self._split, self._route, self._station, self._open_point])
            self.rewirings.append(option := kind(self.buses[line], self.pick([self.busbar, *self.buses[:line]])))
            if (switch := self.cuts[line]) is None:
                option.rows.append(("switch", {"bus": self.buses[line], "element": line, "et": "l", "closed": False}))
                option.claims.add(("new switch", line))
            else:
                option.edits.append(("switch", switch, {"closed": False}))

    def draw_options(self) -> None:
        super().draw_options()
        self.options += self.rewirings

    def _cable(self, start: int, end: int | str, longest: float) -> tuple[str, dict]:
        length_km = self.level.length_km * self.rng.uniform(0.3, longest)
        kind = self.pick([self.level.thin, self.level.thick])
        return "line", {"from_bus": start, "to_bus": end, "length_km": length_km, **kind}

    def _split(self, bus: int, _other: int) -> Building:
        return Building(self.price(), [], [self._cable(self.busbar, bus, 3)])

    def _route(self, bus: int, other: int) -> Building:
        return Building(self.price(), [], [self._cable(other, bus, 1)])

    def _open_point(self, bus: int, other: int) -> Building:
        tie = self.add("switch", bus=self.pick([bus, other]), element=self.add_line(other, bus), et="l", closed=False)
        return Building(self.price(), [("switch", tie, {"closed": True})])

    def _station(self, bus: int, _other: int) -> Building:
        old = self.tables["trafo"][0]
        above = "bus", {"name": "station", "vn_kv": old["vn_hv_kv"]}
        unit = "trafo", {**self.level.trafo, "hv_bus": "station", "lv_bus": bus, "sn_mva": 0.6 * old["sn_mva"]}
        return Building(self.price(), [], [above, self._cable(old["hv_bus"], "station", 1), unit])
