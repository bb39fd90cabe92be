"""The dynamic programme as a step of the search."""

from __future__ import annotations

import numpy as np

from pandapower_upgrade.proofs.radial.alternative import Alternative
from pandapower_upgrade.proofs.radial.labels.diagram import Diagram
from pandapower_upgrade.proofs.radial.labels.tables import Both, TooLarge
from pandapower_upgrade.proofs.radial.recourse import Recourses
from pandapower_upgrade.search.loop import Proposal, Search, Step
import os


class SweepLabels(Step):
    """Each stage has a diagram for its cases without an outage. It knows no constraints, so it relaxes the problem."""

    def __init__(self, search: Search, recourses: Recourses) -> None:
        super().__init__(search)
        self.recourses, self._width, self._is_over = recourses, self.tuning.first_width, False
        self._diagrams: dict[int, Diagram] = {}
        self._cases: dict[int, list[Alternative]] = {}
        self._bounds: dict[int, float] = {}

    def run(self) -> Proposal | None:
        if self._is_over:
            return None
        try:
            return self._sweep() if self._gather() else None
        except TooLarge:
            self._is_over = True
            return None

    def _gather(self) -> bool:
        options = self.recourses.study.options
        for (own, *others), *_ in self.recourses:
            if others or len(own.view.escapes) or self.recourses.study.contingency_of(own.case):
                continue
            if (stage := own.feeders.offered.stage or 0) not in self._diagrams:
                if not own.view.allowed[own.feeders.movable].any() and not os.environ.get("DP"):
                    continue
                cost = self.choices.options.cost[stage * len(options) :]
                self._diagrams[stage], self._cases[stage] = Diagram(own, cost, options.option_of_edit), []
            first = self._diagrams[stage]
            alike = np.array_equal(own.offered, first.columns) and np.array_equal(own.feeders.node, first.feeders.node)
            if alike and own not in self._cases[stage]:
                self._cases[stage].append(own)
        return bool(self._diagrams)

    def _sweep(self) -> Proposal:
        x, count = np.zeros(len(self.choices)), len(self.recourses.study.options)
        x[len(self.choices.options) :] = 0.5
        for stage, diagram in self._diagrams.items():
            self.progress.check_time(grace=False)
            others = sum(bound for other, bound in self._bounds.items() if other != stage)
            cutoff = self.progress.upper * (1 + 1e-9) - others
            self._bounds[stage] = bound = diagram.sweep(self._cases[stage], cutoff, self._width, self.tuning.most_arcs)
            if os.environ.get("V"):
                T=[t for t in diagram.tables if isinstance(t,Both)]
                print(f"   sweep {stage} W {self._width} bound {bound:,.0f} cut {cutoff:,.0f} work {sum(t.work for t in T)} labels {sum(len(t.cost) for t in T)} alive {sum((t.rest<np.inf).sum() for t in T)} maxalive {max((t.rest<np.inf).sum() for t in T)} tol {max(t._tolerance for t in T):.1e} cases {len(self._cases[stage])} cols {self.choices.allowed.sum()}")
            if bound == np.inf:
                return Proposal([], self.progress.upper)
            x[stage * count + np.array(diagram.cheapest(), dtype=np.int64)] = 1
            self.choices.forbid(diagram.columns[diagram.floors() > cutoff])
        selected = self.choices.rounded(x)
        for step in self.search.steps:
            step.tighten(np.zeros(len(self.choices)), [])
        self._width = int(self._width * 1.3)
        return Proposal([selected], sum(self._bounds.values()) * (1 - 1e-12))
