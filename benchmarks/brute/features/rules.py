"""One price for two lines, and linear rules on which options go together."""

import pandapower as pp

import pandapower_upgrade as upgrade
from brute.problem import Option, Problem, Selection


class Feature(Problem):
    def draw_options(self) -> None:
        super().draw_options()
        rows = self.rng.choice(len(self.buses), 2, replace=False).tolist()
        self.options.append(Option(1.5 * self.price(), [("line", row, self.level.thick) for row in rows]))

    def draw_rules(self) -> None:
        super().draw_rules()
        a, b, c, d = self.rng.choice(len(self.options), 4, replace=False).tolist()
        self.rules = [({a: 1, b: -1}, 0), ({c: 1, d: 1}, 1), ({a: 2, c: 3, d: 2}, 4)][: self.rng.integers(1, 4)]

    def selections(self) -> list[Selection]:
        return [
            chosen
            for chosen in super().selections()
            if all(sum(terms.get(option, 0) for option in chosen) <= upper for terms, upper in self.rules)
        ]

    def to_net(self) -> pp.pandapowerNet:
        net = super().to_net()
        for terms, upper in self.rules:
            upgrade.create_constraint(net, {self.index_of[option]: factor for option, factor in terms.items()}, upper)
        return net
