"""The dynamic programme as a step of the search."""

from __future__ import annotations

from itertools import count
from typing import NamedTuple

import numpy as np

from pandapower_upgrade.arrays import Floats
from pandapower_upgrade.proofs.radial.alternative import Alternative
from pandapower_upgrade.proofs.radial.labels.diagram import Diagram
from pandapower_upgrade.proofs.radial.labels.tables import TooLarge
from pandapower_upgrade.proofs.radial.recourse import Recourses
from pandapower_upgrade.search.loop import Proposal, Search, Step

PATIENCE, HEADWAY = 2, 0.1  # after so many sweeps that close less of a cell's gap, the other steps get turns
FAR_BEHIND = 2.5  # a cell with so many times the proven gap is better left to the cuts
LONGEST_REST, WORTH_A_TURN = 27, 0.03  # a sweep that strikes out this share of the columns ends the long rests
WORTH_A_SPLIT = 0.1  # of squared voltage, for each share of the cost that the gap may be


class Cell(NamedTuple):
    """The plans of one stage whose busbar voltages lie within some ranges."""

    stalls: int  # sweeps in a row that hardly raised the bound
    bound: float
    number: int
    diagram: Diagram
    floors: Floats
    voltages: Floats


class _Stage(NamedTuple):
    cases: list[Alternative]
    cells: list[Cell]  # in the order in which they are swept

    @property
    def bound(self) -> float:
        return min((cell.bound for cell in self.cells), default=np.inf)


class SweepLabels(Step):
    """Each stage has a diagram for its cases without an outage. It knows no constraints, so it relaxes the problem."""

    def __init__(self, search: Search, recourses: Recourses) -> None:
        super().__init__(search)
        self.recourses, self._is_over = recourses, False
        self._stages: dict[int, _Stage] = {}
        self._numbers, self._best = count(), np.zeros(len(self.choices.options))
        self._rest, self._turns_to_rest, self._cells_closed, self._told = 1, 0, 0, 0

    def run(self) -> Proposal | None:
        if not self.is_at_work():
            self._turns_to_rest -= 1
            return None
        left = self._left()
        try:
            for number, stage in self._stages.items():
                if not self._sweep(number, stage):
                    self._is_over = True
                    return Proposal([], self.progress.upper)
        except TooLarge:
            self._is_over = True
            return None
        bound = sum(stage.bound for stage in self._stages.values()) * (1 - 1e-12)
        rewires = any(own.is_rewirable() for stage in self._stages.values() for own in stage.cases)
        is_behind, gains = bound < self.progress.lower, self._left() < (1 - WORTH_A_TURN) * left
        is_stalled = min(stage.cells[0].stalls for stage in self._stages.values()) >= PATIENCE
        if gains and not rewires:
            self._turns_to_rest = self._rest = 1
        elif is_stalled or (is_behind and not rewires):
            self._turns_to_rest = self._rest = min(3 * self._rest, LONGEST_REST)
        elif is_behind or not rewires:
            self._turns_to_rest = 1  # the cuts are about as strong, and where the labels are weak
        if self._turns_to_rest and self._left() != self._told:
            self._told = self._left()
            for step in self.search.steps:
                step.tighten(np.zeros(len(self.choices)), [])
        selected = self.choices.rounded(
            np.pad(self._best, (0, len(self.choices) - len(self._best)), constant_values=0.5)
        )
        return Proposal([selected] if self.goal.is_new(selected) else [], bound)

    def _left(self) -> int:
        """It falls with each column that is struck out, and with each cell that is closed."""
        return int(self.choices.allowed.sum()) - self._cells_closed

    def is_at_work(self) -> bool:
        try:
            return not self._is_over and self._turns_to_rest <= 0 and self._gather()
        except TooLarge:
            self._is_over = True
            return False

    def _gather(self) -> bool:
        options = self.recourses.study.options
        for (own, *others), *_ in self.recourses:
            if others or len(own.view.escapes) or self.recourses.study.contingency_of(own.case):
                continue
            if (number := own.feeders.offered.stage or 0) not in self._stages:
                if not own.is_nonlinear():
                    continue
                diagram = Diagram(own, self.choices.options.cost[number * len(options) :], options.option_of_edit)
                self._stages[number] = _Stage([own], [Cell(0, 0.0, -1, diagram, np.zeros(0), np.zeros(0))])
            cases, (cell, *_) = self._stages[number]
            if own not in cases and cell.diagram.routes.fits(own):
                cases.append(own)
        return bool(self._stages)

    def _sweep(self, number: int, stage: _Stage) -> bool:
        """The first cell. False if no plan of this stage can beat the best."""
        self.progress.check_time(grace=False)
        cutoff = self.progress.settle() - sum(own.bound for own in self._stages.values() if own is not stage)
        stalls, before, _, diagram, *_ = stage.cells[0]
        new_labels = self.tuning.new_labels * min(1 + stalls, 3)
        bound = diagram.sweep(stage.cases, before, cutoff, new_labels, self.tuning.most_arcs)
        del stage.cells[0]
        self._cells_closed += bound == np.inf
        if bound < np.inf:
            size, known = len(self.recourses.study.options), (diagram.floors(), diagram.voltages())
            self._best[number * size :][:size] = np.isin(np.arange(size), diagram.cheapest())
            stalls = 0 if bound - before > HEADWAY * (min(cutoff, 1.2 * bound) - before) else stalls + 1
            is_behind = cutoff - bound > FAR_BEHIND * (self.progress.upper - self.progress.lower)
            stalls += PATIENCE * bool(before and len(self._stages) == 1 and is_behind)
            for half in diagram.halves(stage.cases, WORTH_A_SPLIT * max(self.progress.gap, 1e-3)):
                stage.cells.append(Cell(stalls, max(bound, before), next(self._numbers), half, *known))
        stage.cells[:] = sorted(cell for cell in stage.cells if cell.bound <= cutoff)
        if not stage.cells:
            return False
        self.choices.forbid(stage.cases[0].offered[np.min([cell.floors for cell in stage.cells], axis=0) > cutoff])
        for own, *ranges in zip(stage.cases, *(cell.voltages for cell in stage.cells), strict=False):
            box, (low, high) = own.view.boxes.node[:, 0], np.max(ranges, axis=0).T
            box[:, 0], box[:, 1] = np.maximum(box[:, 0], -low), np.minimum(box[:, 1], high)
        for own in stage.cases:
            own.narrow(np.zeros(0))
        return True
