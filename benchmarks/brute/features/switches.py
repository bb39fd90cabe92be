"""A line that is open at one end, and a load behind a closed bus coupler."""

from brute.problem import Option, Problem


class Feature(Problem):
    def draw_grid(self) -> None:
        super().draw_grid()
        one, other = self.rng.choice([self.busbar, *self.buses], 2, replace=False).tolist()
        self.tie = self.add("switch", bus=other, element=self.add_line(one, other), et="l", closed=False)
        behind = self.add("bus", vn_kv=self.level.vn_kv)
        self.add("switch", bus=self.pick(self.buses), element=behind, et="b")
        self.add("load", bus=behind, p_mw=0.1 * self.level.power_mw)

    def draw_options(self) -> None:
        super().draw_options()
        if self.maybe(0.3):
            self.options.append(Option(self.price(), [("switch", self.tie, {"closed": True})]))
