"""Two futures that part after the first year."""

from brute.problem import Problem


class Feature(Problem):
    needs, layer, share = ("stages",), 6, 0.05

    def draw_stages(self) -> list:
        slow = self.pick([0.5, 0.2, 0.9])
        self.settings["futures"] = {"slow": slow, "fast": 1 - slow}
        return [(2030, None, 1.0, None), (2040, "slow", slow, 0), (2040, "fast", 1 - slow, 0)]
