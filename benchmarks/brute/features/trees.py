"""The methods that branch on the options themselves."""

from brute.problem import Problem


class Feature(Problem):
    share = 0.05

    def draw_rules(self) -> None:
        super().draw_rules()
        self.settings["method"] = self.pick(["benders", "central"])
