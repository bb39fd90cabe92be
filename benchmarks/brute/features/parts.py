"""The search splits its master by feeders, as it does on large radial grids."""

from brute.problem import Problem


class Feature(Problem):
    excludes = ("meshed",)

    def draw_rules(self) -> None:
        super().draw_rules()
        self.tuning["by_parts"] = True
