"""The radial subproblem: which cuts to make, and when."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterator

import numpy as np

from pandapower_upgrade.arrays import Bools, Floats, Ints
from pandapower_upgrade.goals.investment import Investment
from pandapower_upgrade.kernels.adjoint import OVERLOAD
from pandapower_upgrade.proofs.radial import rows
from pandapower_upgrade.proofs.radial.alternative import Alternative, Outcome
from pandapower_upgrade.proofs.radial.feeders import TOP, Feeders
from pandapower_upgrade.proofs.radial.recourse import Recourse, Recourses
from pandapower_upgrade.proofs.radial.rows import BY_SIGNAL, CAP, SIGNAL, STRUCK, WHOLE, Limit, Origin, Signal
from pandapower_upgrade.proofs.radial.touching import Touch
from pandapower_upgrade.search.loop import Search, Step
from pandapower_upgrade.search.parts import parts_of_columns
from pandapower_upgrade.search.rows import Cut

Broken = tuple[Limit, Outcome]


class RadialCuts(Step):
    goal: Investment

    def __init__(self, search: Search, recourses: Recourses, intact: list[Feeders]) -> None:
        super().__init__(search)
        self.recourses, self.intact = recourses, intact
        self._penalty = np.zeros(0)
        self._origins: dict[Hashable, Origin] = {}  # by the row's key in the master
        self._failed: set[bytes] = set()
        self._struck: set[tuple] = set()  # the views that have given their rows for the selection at hand
        self._broken: tuple[bytes, list[Broken]] | None = None
        for feeders in intact:
            columns = self.choices.columns(feeders.offered)[feeders.origin]
            if not feeders.foreign.any():
                self.choices.forbid(columns[~feeders.possible])

    def activate(self, cases: Ints) -> None:
        for case in cases.tolist():
            self.recourses.of[case] = []
            if self.goal.study.contingency_of(case) is None:
                self.recourses.add(case, self.search.rules.first(), self._penalty)
        self._settle()

    def run(self) -> None:
        """Split the master once that pays. A feeder's cuts then see the rest of the grid only through a signal."""
        if self.master.parts is not None:
            return
        trees = ((origin.alternative.feeders, origin.node) for origin in self._origins.values())
        parts = {(own.offered.stage, own.part[node]) for own, node in trees if own.part[node] != TOP}
        size = len(self.intact[0].node)
        is_wide = len({part for _, part in parts}) >= self.tuning.some_parts or (self.intact[0].parent < 0).sum() > 1
        is_hard = is_wide and (self.master.is_hard or len(parts) >= self.tuning.many_parts)
        if (
            is_hard
            or size >= self.tuning.many_nodes
            or any(own.alternatives[0].is_nonlinear() for own in self.recourses)
        ):
            self._split()
            for key, origin in list(self._origins.items()):
                self._origins[key] = origin._replace(reach=rows.reach(self.master, origin.alternative))
            self.tighten(self._penalty, [])
            if self.recourses.of and not self.choices.exhausted:
                self.search.teach(self.search.latest, works=True)

    begin = run

    def tighten(self, penalty: Floats, promising: list[Floats]) -> None:
        """Make all cuts again, and new ones at the promising points."""
        self._penalty = penalty
        self._settle(narrow=True)
        if self.choices.exhausted:
            return
        for key, origin in self._origins.items():
            self._store(key, origin)
        promising = [np.pad(x, (0, len(self.choices) - len(x))) for x in promising]
        for selected in {(rounded := self.choices.rounded(x)).tobytes(): rounded for x in promising}.values():
            if self.progress.remaining_s:
                self._separate(selected)

    def learn(self, selected: Bools, works: bool) -> None:
        again = selected.tobytes() in self._failed
        if self._separate(selected, again) and self.master.parts is not None:
            self._failed.add(selected.tobytes())

    def refutes(self, selected: Bools) -> bool:
        x = self.choices.vector(selected)
        if self.master.excludes(x):
            return True
        recourses = (self.recourses.covering(case, x) for case in self.recourses.of)
        return any(own and not any(alternative.admits(x) for alternative in own.alternatives) for own in recourses)

    def touch(self, selected: Bools, hopeful: bool) -> Touch:
        return Touch(self.master, self.recourses, selected, hopeful)

    def _split(self) -> None:
        feeders = self.intact[0]
        columns, parts = [self.choices.columns(feeders.offered)], [feeders.part[feeders.offered.piece]]
        for number, recourse in enumerate(self.recourses, start=len(feeders.node)):
            columns.append(recourse.joined)
            parts.append(np.full(len(recourse.joined), number))
        self.master.parts = parts_of_columns(self.choices, np.concatenate(columns), np.concatenate(parts))

    def _settle(self, narrow: bool = False) -> None:
        """Forbid what no alternative of a case allows, and let the other cases draw the consequences."""
        self._broken, self._penalty = None, np.pad(self._penalty, (0, len(self.choices) - len(self._penalty)))
        if self.master.parts is not None and len(self.master.parts) < len(self.choices):
            self._split()
        for _ in range(3):
            count = self.choices.allowed.sum()
            for recourse in self.recourses:
                for alternative in recourse.alternatives if narrow else ():
                    alternative.narrow(self._penalty)
                if not len(recourse.escapes):
                    self._forbid(recourse)
                if self.choices.exhausted:
                    return
            if narrow := self.choices.allowed.sum() < count:
                continue
            return

    def _forbid(self, recourse: Recourse) -> None:
        dead = [alternative.ruled_out() for alternative in recourse.alternatives if alternative.is_alive]
        if not dead:
            self.choices.forbid(np.array([self.choices.one]))
            return
        columns, count = np.unique(np.concatenate([np.unique(own) for own in dead]), return_counts=True)
        if self.choices.allowed[columns := columns[count == len(dead)]].any():
            self.choices.forbid(columns)

    def _recourses(self, selected: Bools) -> list[Recourse]:
        """Those that cover the selection. Outages have many, so one is added only once it fails there."""
        x, failing = self.choices.vector(selected), self.goal.failing_cases(selected)
        study, found, grown = self.goal.study, [], len(self.choices)
        for case in self.recourses.of:
            if study.contingency_of(case) is None or case in failing:
                recourse = self.recourses.covering(case, x)
                if recourse is None and (recourse := self.recourses.add(case, selected, self._penalty)):
                    x, grown = self.choices.vector(selected), 0
                found += [recourse] if recourse else []
        if grown < len(self.choices):
            self._settle()
        return found

    def _find_broken(self, selected: Bools) -> list[Broken]:
        """Where cases differ only in their powers, each limit counts in the one that breaks it most."""
        if self._broken is None or self._broken[0] != selected.tobytes():
            recourses, x = self._recourses(selected), self.choices.vector(selected)
            alike, broken = defaultdict[Hashable, list](list), list[Broken]()
            for recourse in recourses:
                outcomes = {alternative: alternative.outcomes(x) for alternative in recourse.alternatives}
                if len(outcomes) > 1 and any(o.excess.max() <= 0 for own in outcomes.values() for o in own):
                    continue
                for alternative, own in outcomes.items():
                    is_plain = len(outcomes) == len(own) == 1
                    for number, outcome in enumerate(own):
                        excess = np.where(outcome.moot[:, None] & bool(number), -np.inf, outcome.excess)
                        group = (alternative.feeders, outcome.key) if is_plain else (alternative, number)
                        alike[group].append((alternative, outcome, excess))
            for members in alike.values():
                excess = np.array([member[2] for member in members])
                for node, limit in np.argwhere(excess.max(axis=0) > 0).tolist():
                    alternative, outcome, _ = members[excess[:, node, limit].argmax()]
                    broken.append((Limit(alternative, node, limit), outcome))
            self._broken = selected.tobytes(), broken
        return self._broken[1]

    def _separate(self, selected: Bools, again: bool = False) -> bool:
        """Add a cut for each limit that the selection breaks, and say whether there is any."""
        broken, x = self._find_broken(selected), self.choices.vector(selected)
        if self.choices.exhausted:
            return True
        self._struck = set()
        strongest: dict[Alternative, dict[Hashable, tuple[float, Cut]]] = defaultdict(dict)
        for limit, outcome in broken:
            own = strongest[limit.alternative]
            for depth, cut in self._cut_off(limit.where_it_holds(), outcome, x):
                for name in (None, (limit.alternative.feeders.node[limit.node], limit.limit)):
                    own[name] = max(own.get(name, (0.0, cut)), (depth, cut), key=lambda pair: pair[0])
        for recourse in self.recourses:
            if len(recourse.picks) and all(strongest.get(alternative) for alternative in recourse.alternatives):
                self._unite(recourse, [strongest[alternative] for alternative in recourse.alternatives], x)
        # A signal has one cut for each state of the transformers above it. These rows are dense, so a new one
        # replaces the old, unless that has let a failing selection come back.
        for signal in [signal for signal in self.master.signals if isinstance(signal, Signal)]:
            alternative = signal.alternative
            for point, key, *_ in alternative.outcomes(x):
                top = point.states[alternative.feeders.is_top].tobytes()
                self._store((signal, key if again else top), Origin(*signal, key, b"", SIGNAL))
                self._store((signal, top, CAP), Origin(*signal, key, b"", CAP))
                if again and (left_out := alternative.rewirings(point.states, None)):
                    self._store((signal, key, left_out), Origin(*signal, key, left_out, SIGNAL))
        return bool(broken)

    def _cut_off(self, limit: Limit, outcome: Outcome, x: Floats) -> Iterator[tuple[float, Cut]]:
        """Add rows that hold for ever fewer plans, until one excludes the point. Gives those, with their depth."""
        alternative, states, reach = limit.alternative, outcome.point.states, rows.reach(self.master, limit.alternative)
        is_top = alternative.feeders.is_top[limit.node]
        if not len(alternative.feeders.movable) and not len(alternative.view.escapes):
            if (origin := Origin(*limit[:3], outcome.key, b"", reach)) not in self._origins:
                self._store(origin, origin)
            return
        x, excluded = alternative.vector(x, states), False
        loose, exact = (b"" if is_top else alternative.rewirings(states, limit.node, how) for how in (True, False))
        attempts = [(loose, reach), (exact, reach)]
        if reach != BY_SIGNAL or is_top:
            attempts += [(exact, WHOLE), (alternative.rewirings(states, None), WHOLE)]
        for left_out, reach in dict.fromkeys(attempts):
            nodes, origins = rows.struck(alternative, alternative.without(left_out), states), []
            if (seen := (alternative, outcome.key, left_out)) not in self._struck:
                self._struck.add(seen)
                origins = [Origin(alternative, node, STRUCK, b"", left_out, WHOLE) for node in nodes]
            excluded |= bool(nodes)
            if limit.limit != OVERLOAD or limit.node not in nodes or left_out != exact:
                origins.append(Origin(*limit[:3], outcome.key, left_out, reach))
            for origin in origins:
                cut = self.master.cuts.get(origin) if origin in self._origins else self._store(origin, origin)
                if cut is not None and not cut.weight and cut.excludes(x):
                    excluded = True
                    yield cut.excess(x) / -cut.upper, cut
            if excluded and left_out == exact:
                return

    def _unite(self, recourse: Recourse, strongest: list[dict[Hashable, tuple[float, Cut]]], x: Floats) -> None:
        """A cut of each alternative gives one that holds whichever is picked. No fraction of a pick eases it."""
        for name in set.intersection(*map(set, strongest)):
            cut = Cut.any_of([own[name][1] for own in strongest], len(self.choices), recourse.picks)
            if cut.excludes(x * ~self.choices.is_recourse):
                self.master.cuts[cut.columns.tobytes(), cut.values.tobytes()] = cut

    def _store(self, key: Hashable, origin: Origin) -> Cut | None:
        self._origins[key] = origin
        kept = self.master.caps if origin.reach == CAP else self.master.cuts
        if (cut := rows.row(self.master, origin)) is None:
            kept.pop(key, None)
        else:
            kept[key] = cut
        return cut
