"""A row may be upgraded again, by a measure that sets all that the first has set."""

from brute.problem import Option, Problem, Selection


class Feature(Problem):
    needs, excludes, layer, share = ("stages",), ("rules", "rewiring", "settings"), 6, 0.05

    def draw_options(self) -> None:
        super().draw_options()
        self.settings["upgrade_again"], circuits = True, self.tables["line"][0]["parallel"]
        small = self.price()
        for cost, values in ((small, {}), (small + 2 * self.price(), self.level.thick)):
            self.options.append(Option(cost, [("line", 0, {"parallel": circuits + 1, **values})]))

    def may_follow(self, before: Selection, after: Selection) -> bool:
        def cells(position: int) -> set:
            return {(et, row, name) for et, row, values in self.options[position].edits for name in values}

        return all(old in after or any(cells(old) and cells(old) <= cells(new) for new in after) for old in before)
