"""A budget for each of some years, and perhaps one for all."""

import pandapower as pp

import pandapower_upgrade as upgrade
from brute.problem import Problem


class Feature(Problem):
    needs, layer, share = ("stages",), 6, 0.05

    def draw_rules(self) -> None:
        super().draw_rules()
        years, total = [*{year for year, *_ in self.stages}, None], sum(option.cost for option in self.options)
        shares = {year: self.rng.uniform(0.5, 0.9) if year is None else self.rng.uniform(0, 0.5) for year in years}
        self.budgets = {year: share * total for year, share in shares.items() if self.maybe(0.6)}

    def draw_limits(self) -> None:
        if not self.selections():  # they cannot even pay for a renewal
            self.budgets = {}
        super().draw_limits()

    def keeps_rules(self, roadmap: tuple) -> bool:
        so_far: dict[int | None, float] = {None: 0.0}
        for stage, (year, _, _, before) in enumerate(self.stages):
            spent = sum(self.options[position].cost for position in self.new_at(roadmap, stage))
            so_far[stage] = so_far[before] + spent
            if spent > self.budgets.get(year, spent) or so_far[stage] > self.budgets.get(None, so_far[stage]):
                return False
        return super().keeps_rules(roadmap)

    def to_net(self) -> pp.pandapowerNet:
        net = super().to_net()
        for year, upper in self.budgets.items():
            upgrade.create_budget(net, upper, year=year)
        return net
