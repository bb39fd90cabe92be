"""The outage of single circuits, with no switching afterwards."""

from dataclasses import replace

import pandapower as pp

import pandapower_upgrade as upgrade
from brute.problem import Case, Problem
from brute.tables import Tables, edited


class Feature(Problem):
    share = 0.15

    def draw_scenarios(self) -> None:
        super().draw_scenarios()
        self.outages = self.rng.choice(len(self.tables["line"]), self.rng.integers(1, 3), replace=False).tolist()
        self.allow_islanding = self.maybe(0.6)

    def cases(self) -> list[Case]:
        intact = super().cases()
        extras = [{"outage": row, "allow_islanding": self.allow_islanding} for row in self.outages]
        return intact + [replace(case, extra=case.extra | extra) for extra in extras for case in intact]

    def in_case(self, tables: Tables, case: Case) -> Tables:
        tables = super().in_case(tables, case)
        if (row := case.extra.get("outage")) is None:
            return tables
        circuits = tables["line"][row]["parallel"]
        return edited(tables, [("line", row, {"parallel": circuits - 1} if circuits > 1 else {"in_service": False})])

    def to_net(self) -> pp.pandapowerNet:
        net = super().to_net()
        upgrade.create_contingencies(net, "line", self.outages, allow_islanding=self.allow_islanding)
        return net
