"""Keeps the master's rows of Kirchhoff's laws in step with the search."""

from __future__ import annotations

import copy

import numpy as np

from pandapower_upgrade.arrays import Bools, Ints
from pandapower_upgrade.goals.investment import Investment
from pandapower_upgrade.operation.power_flow import PowerFlows
from pandapower_upgrade.policies.policy import Policy
from pandapower_upgrade.proofs.corridors import Corridors
from pandapower_upgrade.proofs.loops import model, rows, tightening, twins
from pandapower_upgrade.search.loop import Proposal, Search, Step
from pandapower_upgrade.search.master import Master
from pandapower_upgrade.search.rows import Cut

MAIN_SHARE = 0.3  # of the budget that a failed selection leaves: cheaper measures are not held fixed in a probe
PROBE_NODES = 500
MAX_ROUNDS, STALLED = 12, 0.015
WIDE_GAP, DEEPER, DEEP_NODES = 0.08, 0.3, 50_000
STALE = 0.9  # the rows are stated again once the best plan costs less than this share of what it did


class Kirchhoff:
    def __init__(self, policy: Policy, master: Master) -> None:
        self.study, self.master, self.flows = policy.study, master, PowerFlows(policy.study)
        self._corridors: dict[int, Corridors | None] = {}
        self._budgets: dict[int, float] = {}
        self._probed: set[bytes] = set()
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

    def follow(self, cases: Ints, reference: Bools, budget: float) -> None:
        """State the rows of these cases, as far as there is room, and renew those that have gone stale."""
        room = model.MAX_STATES
        for case in dict.fromkeys([*self._budgets, *cases.tolist()]):
            if (corridors := self._corridors_of(case)) and (room := room - len(corridors.states)) >= 0:
                self.state(case, reference, budget)

    def state(self, case: int, reference: Bools, budget: float) -> None:
        """Rows that hold for every plan within the budget. They are tightest near the reference."""
        if case in self._budgets and not budget < STALE * self._budgets[case]:
            return
        if (voltages := self.flows.of(case).voltages(reference, case)) is None or not (
            corridors := self._corridors_of(case)
        ):
            return
        self._budgets[case], choices = budget, self.master.choices
        loops = model.Loops(self.study, case, corridors, voltages)
        columns, chosen = choices.columns(loops.states), loops.states.chosen(reference)
        price, room, bound = (
            np.pad(self.master.choices.options.cost, (0, len(choices) - len(reference))),
            budget * (1 + 1e-9),
            0.0,
        )
        for _ in range(MAX_ROUNDS):
            self.master.progress.check_time(grace=False)
            allowed = tightening.narrow(loops, chosen, choices.shares(price, columns), room, choices.allowed[columns])
            choices.forbid(columns[~allowed])
            self.master.blocks[case] = rows.block(loops, columns, len(choices))
            # Reduced costs are a tighter budget than costs: they leave out what every plan must spend.
            if choices.exhausted or budget == np.inf or (relaxed := self.master.relax()) is None:
                return
            if not bound + STALLED * room < relaxed.bound < budget:
                return
            price, bound, room = relaxed.extra_cost, relaxed.bound, budget * (1 + 1e-9) - relaxed.bound
            choices.forbid(price > room)

    def within(self, budget: float, reference: Bools, banned: Bools, max_nodes: int) -> tuple[float, list[Bools]]:
        """A bound, up to the budget, on the plans without the banned columns, from rows that hold only for those."""
        master, choices = self.master, copy.copy(self.master.choices)
        choices.allowed = choices.without(banned)
        inner = copy.copy(self)
        inner.master, inner._budgets = Master(choices, master.constraints, master.progress), {}
        inner.master.cuts = master.cuts | {"budget": Cut.scaled(self.master.choices.options.cost, budget)}
        inner.master.exclusions = master.exclusions
        for case in self._budgets:
            inner.state(case, reference, budget)
        bound, found = inner.master.solve(master.progress.gap, None, max_nodes)
        return min(bound, budget), found

    def probe(self, failed: Bools, budget: float) -> list[Bools]:
        """Bound the plans that share the main measures of a failed selection, and return any promising ones.

        Little of the budget is left for them, so their boxes are narrow, and the rows around `failed` nearly exact.
        """
        cost, master = self.master.choices.options.cost, self.master
        core = failed & (cost >= MAIN_SHARE * (budget - cost @ failed)) & (cost > 0)
        if not core.any() or core.tobytes() in self._probed or budget == np.inf:
            return []
        self._probed.add(core.tobytes())
        chosen = np.pad(core, (0, len(master.choices) - len(core)))
        bound, found = self.within(budget, failed, master.choices.neighbours(chosen) & ~chosen, PROBE_NODES)
        if (extra := bound - cost @ core) > 0:  # what the other options must cost if the core is built
            master.cuts["probe", core.tobytes()] = Cut.scaled(np.where(core, extra, -cost), extra * (core.sum() - 1))
        return found[:1]


class StateLoops(Step):
    """A case joins the master once it is the worst for a selection that the master proposed."""

    goal: Investment

    def __init__(self, search: Search) -> None:
        super().__init__(search)
        self.kirchhoff, self._worst_cases, self._probes = Kirchhoff(self.goal.policy, self.master), list[int](), True

    def applies(self) -> bool:
        return any(map(self.kirchhoff.applies, self._worst_cases))

    def begin(self) -> None:
        if self.kirchhoff.is_plain:
            self._note_worst_case(self.goal.study.nothing)
            self.kirchhoff.drop_twins()

    def run(self) -> Proposal | None:
        if not self.applies():
            return None
        reference = self.goal.least_violating() if self.goal.best is None else self.goal.best
        self.kirchhoff.follow(np.array(self._worst_cases), reference, self.goal.best_cost)
        return self._probe_budget() if self.goal.best is not None and self.master.blocks and self._probes else None

    def learn(self, selected: Bools, works: bool) -> None:
        if not works and self.master.blocks:
            self._note_worst_case(selected)
            self.search.examine(self.kirchhoff.probe(selected, self.goal.best_cost))

    def _probe_budget(self) -> Proposal | None:
        """While the gap is wide, rule out the cheaper plans first: a small budget gives narrow boxes."""
        best, progress = self.goal.best, self.progress
        if best is None or (relaxed := self.master.relax()) is None:
            return None
        progress.report(lower=relaxed.bound)
        if progress.lower > (1 - WIDE_GAP) * progress.upper:
            return None
        budget = progress.lower + DEEPER * (progress.upper - progress.lower)
        bound, found = self.kirchhoff.within(budget, best, np.zeros(len(self.choices), dtype=bool), DEEP_NODES)
        self._probes = bound >= budget
        return Proposal(found[:1], bound)

    def _note_worst_case(self, selected: Bools) -> None:
        self._worst_cases += self.goal.judge(selected).violations.worst_by_limit().scenario[:1].tolist()
