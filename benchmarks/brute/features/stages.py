"""Years: loads and generators grow or shrink, and a selection says what is in place in each year."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import pandapower as pp

from brute.problem import Case, Problem, Selection
from brute.tables import Tables

USUAL_OPTIONS, MOST_OPTIONS = 5, 7  # the roadmaps to list grow as a power of it

Roadmap = tuple[Selection, ...]  # by stage


class Staged(dict):
    """The tables at the last stage, which knows those of all."""

    by_stage: list[Tables]


class Feature(Problem):
    layer, share = 5, 0.15

    def draw_stages(self) -> list[tuple[int, str | None, float, int | None]]:
        """Year, future, probability and the stage before."""
        years = self.pick([(2030, 2040), (2030, 2035, 2045), (2030, 2035, 2045)])
        return [(year, None, 1.0, n - 1 if n else None) for n, year in enumerate(years)]

    def draw_scenarios(self) -> None:
        super().draw_scenarios()
        self.stages, today, self.scenarios = self.draw_stages(), self.scenarios, []
        self.settings["interest"], self._verdicts, self._roadmaps = self.pick([0, 0.03, 0.05, 0.2]), {}, None
        for stage, (year, *_) in enumerate(self.stages):
            low = 0.55 if self.maybe(0.2) else 0.75 + (year - 2030) / 60
            factor = {et: self.rng.uniform(low, low + 0.15) for et in ("load", "sgen")}
            for case in today:
                edits = [
                    (et, row, {**new, "p_mw": new["p_mw"] * factor[et]} if et in factor and "p_mw" in new else new)
                    for et, row, new in case.edits
                ]
                self.scenarios.append(replace(case, edits=edits, extra=case.extra | {"stage": stage}))

    def draw_line_options(self) -> None:
        count = min(max(USUAL_OPTIONS, len(self.options) + 1), MOST_OPTIONS)
        super().draw_line_options()
        del self.options[count:]

    def may_follow(self, before: Selection, after: Selection) -> bool:
        return set(before) <= set(after)

    def keeps_rules(self, roadmap: Roadmap) -> bool:
        return True

    def new_at(self, roadmap: Roadmap, stage: int) -> set[int]:
        before = self.stages[stage][3]
        return set(roadmap[stage]) - set(() if before is None else roadmap[before])

    def selections(self) -> list[Roadmap]:
        if self._roadmaps is None:
            each = super().selections()
            following = {before: [after for after in each if self.may_follow(before, after)] for before in each}
            self._roadmaps = [(first,) for first in each]
            for *_, before in self.stages[1:]:
                self._roadmaps = [(*known, after) for known in self._roadmaps for after in following[known[before]]]
        return [roadmap for roadmap in self._roadmaps if self.keeps_rules(roadmap)]

    def cost(self, roadmap: Roadmap) -> float:
        price, growth = super().cost, 1 + self.settings["interest"]
        return sum(
            probability * price(tuple(self.new_at(roadmap, stage))) / growth ** (year - 2030)
            for stage, (year, _, probability, _) in enumerate(self.stages)
        )

    def built(self, roadmap: Roadmap) -> Staged:
        by_stage = list(map(super().built, roadmap or [()] * len(self.stages)))
        if len({sum(map(len, tables.values())) for tables in by_stage}) > 1:  # limits are drawn for one set of rows
            by_stage = by_stage[-1:] * len(by_stage)
        (tables := Staged(by_stage[-1])).by_stage = by_stage
        return tables

    def in_case(self, tables: Tables, case: Case) -> Tables:
        return super().in_case(tables.by_stage[case.extra["stage"]] if isinstance(tables, Staged) else tables, case)

    def works(self, roadmap: Roadmap, tolerance: float) -> bool:
        return all(self._holds(stage, roadmap[stage], tolerance) for stage in reversed(range(len(roadmap))))

    def _holds(self, stage: int, selection: Selection, tolerance: float) -> bool:
        if (key := (stage, selection, tolerance)) not in self._verdicts:
            tables, cases = super().built(selection), [case for case in self.cases() if case.extra["stage"] == stage]
            self._verdicts[key] = all(self.excess_in(self.in_case(tables, case), case) <= tolerance for case in cases)
        return self._verdicts[key]

    def to_net(self) -> pp.pandapowerNet:
        net = super().to_net()
        for name, at in (("year", 0), ("future", 1)):
            net.upgrade_scenario[name] = [self.stages[case.extra["stage"]][at] for case in self.scenarios]
        return net

    def selection_of(self, plan: Any) -> Roadmap:
        """A measure takes the place of those before it on its rows."""
        roadmap, rows = list[Selection](), plan.selected
        futures = [name if isinstance(name, str) else None for name in rows.get("future", [None] * len(rows))]
        for year, future, _, before in self.stages:
            dates = zip(rows.index, rows.year, futures, strict=True)
            new = [self.index_of.index(index) for index, *date in dates if date == [year, future]]
            taken = {site for position in new for site in self.options[position].sites()}
            kept = [old for old in (() if before is None else roadmap[before]) if not self.options[old].sites() & taken]
            roadmap.append(tuple(sorted(kept + new)))
        return tuple(roadmap)
