"""Loops: lines between the branches of the tree, some of them only on offer."""

from brute.problem import Option, Problem


class Feature(Problem):
    share = 0.4

    def draw_grid(self) -> None:
        super().draw_grid()
        self.routes = []
        for loop in range(self.rng.integers(1, 4)):
            one, other = self.rng.choice([self.busbar, *self.buses], 2, replace=False).tolist()
            if loop and self.maybe(0.5):
                self.routes.append(self.add_line(one, other, in_service=False))
            else:
                self.add_line(one, other)

    def draw_options(self) -> None:
        super().draw_options()
        self.options += [Option(self.price(), [("line", row, {"in_service": True})]) for row in self.routes]
