"""Shunts, storage and generators that hold a voltage, in service or on offer."""

from brute.problem import Option, Problem


class Feature(Problem):
    share = 0.2

    def draw_options(self) -> None:
        super().draw_options()
        size, level = self.level.power_mw * self.rng.uniform(0.05, 0.2), self.level
        kinds = {
            "shunt": {"q_mvar": self.pick([-size, size]), "vn_kv": level.vn_kv},
            "storage": {"p_mw": self.pick([-size, size])},
            "gen": {"p_mw": size, "vm_pu": self.rng.uniform(0.99, 1.02)},
        }
        for et in self.rng.choice(list(kinds), 2, replace=False).tolist():
            on_offer = self.maybe(0.6)
            row = self.add(et, bus=self.pick(self.buses), in_service=not on_offer, **kinds[et])
            if on_offer:
                self.options.append(Option(self.price(), [(et, row, {"in_service": True})]))
