"""Other tap positions, new capacitors and reactors, and another voltage at a source."""

from brute.building import Building
from brute.problem import Option, Problem


class Feature(Problem):
    share = 0.2

    def draw_options(self) -> None:
        super().draw_options()
        for kind in self.rng.choice([self._taps, self._shunts, self._voltage], 2, replace=False):
            self.options += kind()

    def _taps(self) -> list[Option]:
        now = self.tables["trafo"][0]["tap_pos"]
        return [Option(self.price(), [("trafo", 0, {"tap_pos": now + step})]) for step in (-1, 1)]

    def _shunts(self) -> list[Option]:
        bus, size = self.pick(self.buses), self.level.power_mw * self.rng.uniform(0.05, 0.2)
        shunts = ({"bus": bus, "q_mvar": mvar, "vn_kv": self.level.vn_kv} for mvar in (-size, size / 2))
        return [Building(self.price(), [], [("shunt", shunt)], {("new shunt", bus)}) for shunt in shunts]

    def _voltage(self) -> list[Option]:
        et = "gen" if self.tables["gen"] else "ext_grid"
        vm_pu = self.tables[et][0]["vm_pu"] + self.pick([-0.01, 0.01])
        return [Option(self.price(), [(et, 0, {"vm_pu": vm_pu})])]
