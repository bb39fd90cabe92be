"""The outages after which the operator may switch: what there is to choose from, and the grid after each choice."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from pandapower_upgrade.arrays import Bools, Ints
from pandapower_upgrade.grid.cases import Cases, Variants
from pandapower_upgrade.grid.circuit import Circuit
from pandapower_upgrade.grid.switches import rewiring
from pandapower_upgrade.grid.variant import Variant
from pandapower_upgrade.grid.wiring import Blackout, Site, Switching, Wiring
from pandapower_upgrade.tables.contingencies import LIMITS, Contingency
from pandapower_upgrade.tables.options import Options

WIRINGS_KEPT = 32


class Resupply:
    def __init__(
        self, options: Options, nothing: Bools, cases: Cases, variants: Variants, outages: Sequence[Contingency]
    ) -> None:
        self.options, self._cases, self._variants, self._outages = options, cases, variants, outages
        self.cases: Bools = np.array([*(outage.resupply > 0 for outage in outages), False])[cases.outage]
        self._nothing = nothing
        self._known: dict[tuple[int, bytes], tuple[Wiring, dict[tuple, list[Switching]]]] = {}
        self._secured: dict[tuple[int, Site | None, int], Bools] = {}

    @cached_property
    def rewiring(self) -> Bools:
        """The options on which the wiring depends."""
        return rewiring(self.options)

    def deciding(self, case: int) -> Bools:
        """Selections that agree on these columns have the same switchings, and the same nodes dark."""
        outage, found = self._outages[self._cases.outage[case]], self.rewiring.copy()
        edits = (self.options.edits[edit] for edit in self.options.sites.get((outage.et, outage.row), ()))
        found[[edit.option for edit in edits if "parallel" in edit.values]] = True
        columns = np.zeros_like(self._nothing)
        columns[self._columns(self.intact_of(case))] = found
        return columns

    def _columns(self, number: int) -> slice:
        """Where a selection holds the options of an intact variant's stage."""
        first = (self._variants[number].branch_states.stage or 0) * len(self.options)
        return slice(first, first + len(self.options))

    @cached_property
    def group(self) -> Ints:
        """A number for each case. Those with resupply that share one have the same intact variant and limits."""
        kinds: dict[str, int] = {}  # NaN equals itself only as text
        kind = [kinds.setdefault(str([getattr(one, name) for name in LIMITS]), len(kinds)) for one in self._outages]
        return self._cases.variant[self._cases.scenario] * len(kinds) + np.array([*kind, 0])[self._cases.outage]

    def may_switch(self, case: int) -> bool:
        """False if the case's own variant tells all: it has no resupply, or nothing goes dark under any selection."""
        if not self.cases[case]:
            return False
        failed, intact = self._variants[self._cases.variant[case]], self._variants[self.intact_of(case)]
        return not failed.always_fed[intact.union.supplied()].all()

    def at_best(self, case: int) -> tuple[Bools, Circuit]:
        """Nodes that every plan must feed in this case, and a circuit with all that any plan and switching can join."""
        failed, intact = self._variants[self._cases.variant[case]], self._variants[self.intact_of(case)]
        assert intact.switches is not None
        outage, branches = self._outages[self._cases.outage[case]], failed.union.branches
        lost = (branches.row == outage.row) & (branches.et == outage.et) & (branches.circuits <= 1)
        closed = branches.closed | (intact.switches.usable & ~lost)[:, None]
        needed = intact.must_supply & (not outage.allow_islanding)
        return needed, failed.union._replace(branches=branches._replace(closed=closed))

    def intact_of(self, case: int) -> int:
        return int(self._cases.variant[self._cases.scenario[case]])

    def switchings(self, case: int, selected: Bools) -> list[Switching]:
        """All that the operator may choose from, those that open nothing first. The case holds if one of them does."""
        (closings,), (sharings,) = (self.of([case], selected, sharing) for sharing in (False, True))
        return closings + sharings

    def of(self, cases: Sequence[int], selected: Bools, sharing: bool) -> list[list[Switching]]:
        """For cases of one intact variant: the switchings that open a switch, or the others, which are never none."""
        number = self.intact_of(cases[0])
        (wiring, known), found = self._wiring(number, selected), []
        doubled = self._doubled(number, selected)
        for position in self._cases.outage[list(cases)].tolist():
            outage = self._outages[position]
            element = None if (outage.et, outage.row) in doubled else (outage.et, outage.row)
            if (key := (element, outage.resupply, outage.allow_islanding, sharing)) not in known:
                known[key] = self._list(number, wiring.without(element, outage.resupply), outage, sharing)
            found.append(known[key])
        return found

    def _list(self, number: int, blackout: Blackout, outage: Contingency, sharing: bool) -> list[Switching]:
        excused = blackout.wiring.forest.dead  # the intact case answers for these
        if outage.allow_islanding and blackout.has_stubs:
            excused = blackout.stubs[~self._secured_today(number, outage)[blackout.stubs]]
        found: list[tuple[tuple[int, ...], tuple[int, ...], frozenset[int]]]
        if sharing:
            found = [(close, (opened,), fed) for close, opened, fed in blackout.sharings()]
        else:
            found = [(close, (), fed) for close, fed in blackout.closings()]
        dead = {fed: blackout.unfed(fed) for fed in {fed for *_, fed in found}}
        needed = self._variants[number].must_supply
        short = {fed: len(nodes) > 0 and _any_but(needed, nodes, excused) for fed, nodes in dead.items()}
        return [Switching(close, opened, blackout.dark, dead[fed], excused, short[fed]) for close, opened, fed in found]

    def _secured_today(self, number: int, outage: Contingency) -> Bools:
        """The nodes that keep or regain their supply with nothing built. No plan may save by making stubs of them.

        For an element that only a plan puts to use, they are the nodes that do so in every outage.
        """
        wiring, element = self._wiring(number, self._nothing)[0], (outage.et, outage.row)
        in_use = wiring.connects(element)
        if (key := (number, element if in_use else None, outage.resupply)) not in self._secured:
            secured, doubled = np.ones(wiring.size, dtype=bool), self._doubled(number, self._nothing)
            secured[wiring.forest.dead] = False
            for site in {element} if in_use else {(one.et, one.row) for one in self._outages if one.resupply}:
                secured[wiring.without(None if site in doubled else site, outage.resupply).stubs] = False
            self._secured[key] = secured
        return self._secured[key]

    def _doubled(self, number: int, selected: Bools) -> set[Site]:
        """The branches that keep a circuit."""
        variant = self._variants[number]
        branches, states = variant.union.branches, variant.branch_states.chosen(selected)
        states = states[branches.circuits[states] > 1]
        return set(zip(branches.et[states].tolist(), branches.row[states].tolist(), strict=True))

    def _wiring(self, number: int, selected: Bools) -> tuple[Wiring, dict[tuple, list[Switching]]]:
        key, known = (number, selected[self._columns(number)][self.rewiring].tobytes()), self._known
        found = known.pop(key, None) or (Wiring(self._variants[number], selected), {})
        known[key] = found
        for stale in list(known)[: -WIRINGS_KEPT * len(self._variants.intact)]:
            known.pop(stale, None)
        return found


def _any_but(marked: Bools, nodes: Ints, left_out: Ints) -> bool:
    marked = marked.copy()
    marked[left_out] = False
    return bool(marked[nodes].any())


def moved_ends(variant: Variant, switching: Switching) -> dict[int, list[int]]:
    """For each piece that the switching touches, how many more switches are open at its two ends."""
    assert variant.switches is not None
    moved: dict[int, list[int]] = defaultdict(lambda: [0, 0])
    for switches, step in ((switching.close, -1), (switching.open, 1)):
        for switch in switches:
            moved[int(variant.switches.piece[switch])][variant.switches.side[switch]] += step
    return moved


def needed_after(intact: Variant, switching: Switching) -> Bools:
    needed = intact.must_supply.copy()
    needed[switching.excused] = False
    return needed


def switched(variant: Variant, switching: Switching) -> Variant:
    """An outage's variant after the switching. Nodes, pieces and states keep their numbers.

    It is exact for the selections that have this switching. For others, each switch moves in the states where it can.
    """
    switches, branches, start = variant.switches, variant.union.branches, variant.branch_states.start
    assert switches is not None and variant.before is not None
    opened = np.zeros_like(switches.open_count)
    for group, step in ((switching.close, -1), (switching.open, 1)):
        for switch in group:
            states: Ints = np.arange(*start[switches.piece[switch] :][:2])
            moves = (switches.operable[:, switch] & (switches.closed[:, switch] == (step > 0)))[: len(states)]
            opened[states[moves], switches.side[switch]] += step
    if len(states := np.flatnonzero(opened.any(axis=1) & switches.usable)):
        closed, y = branches.closed.copy(), branches.y.copy()
        closed[states], y[states] = switches.operate(branches, states, opened[states])
        branches = branches._replace(closed=closed, y=y)
    union = variant.union._replace(branches=branches)
    return replace(variant, union=union, needed=needed_after(variant.before, switching))
