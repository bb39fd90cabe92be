"""A master's rows of Kirchhoff's laws, and the boxes that they rest on."""

from __future__ import annotations

import copy
from collections.abc import Collection, Iterable

import numpy as np

from pandapower_upgrade.arrays import Bools, Ints
from pandapower_upgrade.operation.power_flow import PowerFlows
from pandapower_upgrade.policies.policy import Policy
from pandapower_upgrade.proofs.corridors import Corridors
from pandapower_upgrade.proofs.loops import model, rows, tightening, twins
from pandapower_upgrade.search.master import Master, Relaxed
from pandapower_upgrade.search.rows import Cut

MAX_ROUNDS, STALLED = 12, 0.05


class Kirchhoff:
    """The rows of some cases in one master. They hold for every plan that it allows, up to a budget."""

    def __init__(self, policy: Policy, master: Master) -> None:
        self.study, self.master, self.flows = policy.study, master, PowerFlows(policy.study)
        self._corridors: dict[int, Corridors | None] = {}
        self.loops: dict[int, model.Loops] = {}  # by case
        self._references: dict[int, Ints] = {}  # the states around which those are stated
        self.relaxed: Relaxed | None = None  # of this master, or of one that holds all its plans
        self.is_plain = policy.modes() == [policy.study]
        for _, scenarios in self.study.by_variant(np.arange(len(self.study.scenarios))):
            if corridors := self._corridors_of(scenarios[0]):
                master.choices.columns(corridors.states)  # now, while no row depends on their number

    def _corridors_of(self, case: int) -> Corridors | None:
        if (number := self.study.variant_of[case]) not in self._corridors:
            applies = (
                self.is_plain
                and not self.study.resupply.may_switch(case)
                and (case == self.study.scenario_of(case) or self._corridors_of(self.study.scenario_of(case)))
            )
            self._corridors[number] = model.find_corridors(self.study, self.study.variants[number]) if applies else None
        return self._corridors[number]

    def drop_twins(self) -> None:
        found = [self._corridors.get(number) for number in range(len(self.study.intact))]
        if found and len(corridors := [own for own in found if own]) == len(found):
            self.master.choices.forbid(twins.needless_states(self.study, corridors, self.master))

    def applies(self, case: int) -> bool:
        return self._corridors_of(case) is not None

    def add(self, cases: Iterable[int], reference: Bools) -> bool:
        """Take up these cases as far as there is room, and say whether any is new."""
        count = len(self.loops)
        for case in cases:
            room = model.MAX_STATES - sum(len(loops.states) for loops in self.loops.values())
            if case not in self.loops and (corridors := self._corridors_of(case)) and len(corridors.states) <= room:
                self._centre(case, corridors, reference)
        return len(self.loops) > count

    def move_to(self, reference: Bools) -> None:
        """The rows are tightest near their reference."""
        for case in self.loops:
            if corridors := self._corridors_of(case):
                self._centre(case, corridors, reference)

    def _centre(self, case: int, corridors: Corridors, reference: Bools) -> None:
        if (voltages := self.flows.of(case).voltages(reference, case)) is not None:
            loops = model.Loops(self.study, case, corridors, voltages)
            if case in self.loops:
                loops.inherit(self.loops[case])
            self.loops[case], self._references[case] = loops, corridors.states.chosen(reference)

    def narrow(self, budget: float) -> float:
        """Shrink the boxes and state the rows, in turn with the linear master. Gives that one's bound."""
        master, choices, bound = self.master, self.master.choices, 0.0
        price = np.pad(choices.options.cost, (0, len(choices) - len(choices.options)))
        columns, budget = {case: choices.columns(own.states) for case, own in self.loops.items()}, budget * (1 + 1e-9)
        for _ in range(MAX_ROUNDS):
            # Reduced costs are a tighter budget than costs: they leave out what every plan must spend.
            if self.relaxed is not None:
                price, bound = self.relaxed.extra_cost, self.relaxed.bound
                choices.forbid(price > budget - bound)
            for case, own in columns.items():
                master.progress.check_time(grace=False)
                loops, shares = self.loops[case], choices.shares(price, own)
                allowed = tightening.narrow(loops, self._references[case], shares, budget - bound, choices.allowed[own])
                choices.forbid(own[~allowed])
                master.blocks[case] = rows.block(loops, own, len(choices))
            if choices.exhausted:
                return np.inf
            if budget == np.inf or (relaxed := master.relax()) is None:
                return bound
            self.relaxed, before, bound = relaxed, bound, max(bound, relaxed.bound)
            if not before + STALLED * (budget - before) < bound < budget:
                break
        return bound

    def solve(self, budget: float, max_nodes: int) -> tuple[float, list[Bools]]:
        """A bound, and the selections within the budget that meet the rows, cheapest first."""
        master = copy.copy(self.master)
        master.cuts = master.cuts | {"budget": Cut.scaled(master.choices.options.cost, budget)}
        bound, found = master.solve(0.7 * master.progress.gap, None, max_nodes)
        return min(bound, budget), found

    def without(self, columns: Collection[int]) -> Kirchhoff:
        """For the plans that have none of these columns, in a master of their own."""
        part, choices = copy.copy(self), copy.copy(self.master.choices)
        choices.allowed = choices.without(columns)
        part.master = Master(choices, self.master.constraints, self.master.progress)
        part.master.cuts, part.master.exclusions = self.master.cuts, self.master.exclusions
        part.loops, part._references = {case: own.copy() for case, own in self.loops.items()}, self._references.copy()
        return part
