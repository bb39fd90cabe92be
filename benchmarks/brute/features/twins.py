"""A second circuit beside a line of a meshed net: the same, or with another rating or length."""

from brute.problem import Option, Problem


class Feature(Problem):
    needs, share = ("meshed",), 0.1

    def draw_grid(self) -> None:
        super().draw_grid()
        line = self.tables["line"][row := int(self.rng.integers(2))]
        line["length_km"] *= 2
        other = self.pick([{}, {}, {}, {"df": 0.7 * line["df"]}, {"length_km": 1.1 * line["length_km"]}])
        self.twins = row, self.add("line", **line | other)

    def draw_options(self) -> None:
        super().draw_options()
        for row in self.twins:
            for factor in (2, 3):
                edit = "line", row, {"parallel": factor * self.tables["line"][row]["parallel"]}
                self.options.append(Option(self.price(), [edit]))
