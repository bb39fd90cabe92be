"""The operator's choice after an outage: a switching with which the policy keeps the limits, or the least bad."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pandapower_upgrade.arrays import Bools, Floats, Ints, stack
from pandapower_upgrade.grid.resupply import needed_after
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.grid.wiring import Switching
from pandapower_upgrade.operation.power_flow import Flow
from pandapower_upgrade.policies import verdict
from pandapower_upgrade.policies.limits import Limits
from pandapower_upgrade.policies.verdict import Verdict, Violations

Operations = tuple[tuple[int, ...], tuple[int, ...]]
# Operates each case after its switching. It also tells where the policy's own word rules out an operating point.
Run = Callable[[Bools, Ints, Sequence[Switching]], tuple[Flow, Bools]]
_VOLTAGE_WEIGHT = np.array([10.0, 10.0, 1.0])[:, None]  # as in the severity of violations


class Choice(NamedTuple):
    switchings: list[Switching]  # by case
    flow: Flow
    verdict: Verdict


def strain(judged: Verdict) -> Floats:
    """How near each case comes to its nearest limit."""
    return (_VOLTAGE_WEIGHT * judged.stress).max(axis=0).round(9)


class Switchboard:
    def __init__(self, study: Study) -> None:
        self.study = study
        self._worked: dict[tuple[int, int], Operations] = {}  # by intact variant and outage

    def choose(
        self, selected: Bools, cases: Ints, run: Run, lanes: int = 1, first: Sequence[Operations | None] | None = None
    ) -> Choice:
        """For cases with the same intact variant and limits, about `lanes` trials at a time.

        Each case starts with its switching in `first`, by default the one that worked last. Whether it holds does not
        depend on that. Among those tried together, the one with the fewest operations and then the most room wins.
        """
        study, count = self.study, len(cases)
        keys = [(study.resupply.intact_of(cases[0]), outage) for outage in study.case_table.outage[cases].tolist()]
        queues = _Queues(study, selected, cases, [self._worked.get(key) for key in keys] if first is None else first)
        limits, unsure = Limits.of(study, cases[0], selected), np.zeros(count, dtype=bool)
        values, solved, hunting = (
            np.empty((len(study.monitors), count)),
            np.zeros(count, dtype=bool),
            np.full(count, -1),
        )
        best: dict[int, tuple[tuple, Switching]] = {}
        pending = list(range(count))
        while trials := queues.next(pending, max(lanes // max(len(pending), 1), 1)):
            places, switchings = np.array([place for place, _ in trials]), [switching for _, switching in trials]
            found, ruled_out = run(selected, cases[places], switchings)
            unsure[places[~found.solved & ~ruled_out]] = True
            severity, stress = self._grades(limits, found, cases[places], switchings)
            better = {}
            for lane, (place, switching) in enumerate(trials):
                grade = severity[lane], len(switching.close), stress[lane]
                if place not in best or grade < best[place][0]:
                    best[place], better[place] = (grade, switching), lane
            to, source = list(better), list(better.values())
            values[:, to], solved[to] = found.values[:, source], found.solved[source]
            hunting[to] = -1 if found.hunting is None else found.hunting[source]
            pending = [place for place in pending if best[place][0][0] > 0]
        chosen, flow = [best[place][1] for place in range(count)], Flow(values, solved, hunting=hunting)
        self._worked.update((keys[place], one.operations) for place, (grade, one) in best.items() if not grade[0])
        failed = np.array(pending, dtype=np.int64)
        judged = self._judged(limits, flow, cases, chosen, cases)
        return Choice(chosen, flow, replace(judged, unsure=cases[failed[unsure[failed]]]))

    def _grades(self, limits: Limits, flow: Flow, cases: Ints, switchings: list[Switching]) -> tuple[list, list]:
        judged = self._judged(limits, flow, cases, switchings, np.arange(len(cases)))
        severity: Floats = np.bincount(judged.violations.scenario, judged.violations.severity, len(cases)).astype(float)
        return severity.tolist(), strain(judged).tolist()

    def _judged(self, limits: Limits, flow: Flow, cases: Ints, switchings: list[Switching], labels: Ints) -> Verdict:
        """`limits` asks for no supply, since that differs from lane to lane."""
        judged, intact = limits.judge(flow, labels), self.study.intact[self.study.resupply.intact_of(cases[0])]
        parts = [judged.violations]
        for lane, switching in enumerate(switchings):
            if switching.cuts_off and flow.solved[lane]:
                needed = needed_after(intact, switching)[intact.union.node_of_bus]
                buses = np.flatnonzero(needed & np.isnan(flow.values[: len(needed), lane]))
                label, kind, value = (np.full(len(buses), cell) for cell in (labels[lane], verdict.SUPPLY, np.nan))
                parts.append(Violations(label, buses, kind, value, limits.lower[buses]))
        return judged if len(parts) == 1 else replace(judged, violations=stack(parts))


class _Queues:
    """The switchings that each case has yet to try. Those that open a switch are many, and listed only when needed."""

    def __init__(self, study: Study, selected: Bools, cases: Ints, first: Sequence[Operations | None]) -> None:
        self.resupply, self.selected, self.cases = study.resupply, selected, cases.tolist()
        self.left = self.resupply.of(self.cases, selected, sharing=False)
        outages = study.case_table.outage[cases].tolist()
        self.may_share = {place for place, outage in enumerate(outages) if study.contingencies[outage].resupply > 1}
        self.first: dict[int, Switching] = {}
        for place, operations in enumerate(first):
            if operations is not None and operations[1]:
                self._add_sharings([place])
            for switching in self.left[place] if operations is not None else ():
                if switching.operations == operations:
                    self.first[place] = switching
                    self.left[place] = [other for other in self.left[place] if other is not switching]

    def next(self, places: list[int], width: int) -> list[tuple[int, Switching]]:
        self._add_sharings([place for place in places if not self.left[place] and place not in self.first])
        trials = []
        for place in places:
            if place in self.first:
                trials.append((place, self.first.pop(place)))
            else:
                trials += [(place, switching) for switching in self.left[place][:width]]
                self.left[place] = self.left[place][width:]
        return trials

    def _add_sharings(self, places: list[int]) -> None:
        if places := [place for place in places if place in self.may_share]:
            self.may_share.difference_update(places)
            found = self.resupply.of([self.cases[place] for place in places], self.selected, sharing=True)
            for place, sharings in zip(places, found, strict=True):
                self.left[place] = self.left[place] + sharings
