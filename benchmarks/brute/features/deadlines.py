"""An option that comes only later, and a line that must be renewed."""

import pandapower as pp

import pandapower_upgrade as upgrade
from brute.features.stages import MOST_OPTIONS
from brute.problem import Option, Problem


class Renewal(Option):
    year = 2040

    def create(self, net: pp.pandapowerNet) -> int:
        return upgrade.create_renewals(net, "line", [0], self.cost, self.year)[0]


class Feature(Problem):
    needs, excludes, layer, share = ("stages",), ("rewiring", "rules"), 6, 0.05

    def draw_options(self) -> None:
        super().draw_options()
        del self.options[MOST_OPTIONS - 2 :]  # or the limit on a roadmap's options would drop these two
        self.renewal = len(self.options)
        self.options += [Renewal(self.price(), []), Option(self.price(), [("line", 0, self.level.thick)])]

    def draw_rules(self) -> None:
        super().draw_rules()
        self.late, self.earliest_year = self.rng.integers(len(self.options)), self.pick([2031, 2040])
        self.due = max(year for year, *_ in self.stages if year <= Renewal.year)

    def keeps_rules(self, roadmap: tuple) -> bool:
        for (year, *_), there in zip(self.stages, roadmap, strict=True):
            edits = [edit for position in there for edit in self.options[position].edits]
            is_new = self.renewal in there or any(
                edit[:2] == ("line", 0) and "r_ohm_per_km" in edit[2] for edit in edits
            )
            if (year < self.earliest_year and self.late in there) or (year == self.due and not is_new):
                return False
        return super().keeps_rules(roadmap)

    def to_net(self) -> pp.pandapowerNet:
        net = super().to_net()
        net.upgrade_option.loc[self.index_of[self.late], "earliest_year"] = self.earliest_year
        return net
