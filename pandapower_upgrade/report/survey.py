"""How the grid fares over all scenarios, before and after a plan: what the plots and the report show."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Bools, Floats, Ints
from pandapower_upgrade.errors import bad_argument
from pandapower_upgrade.grid.circuit import TOLERANCE
from pandapower_upgrade.grid.monitors import TABLES
from pandapower_upgrade.grid.resupply import needed_after
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.policies.control_record import entered
from pandapower_upgrade.policies.limits import Limits
from pandapower_upgrade.policies.plugins import Plugins
from pandapower_upgrade.policies.policy import Policy
from pandapower_upgrade.report.measures import in_order
from pandapower_upgrade.results.plan import Plan
from pandapower_upgrade.tables import geometry
from pandapower_upgrade.tables.expansion import narrowed
from pandapower_upgrade.tables.inputs import read_inputs
from pandapower_upgrade.tables.rows import added_rows, elements_of
from pandapower_upgrade.workflows.checking import CheckResult
from pandapower_upgrade.workflows.origin import inputs_of, is_switching, policy_of


class Side:
    """For each monitor, the case that comes nearest to its upper limit, or to its lower one."""

    def __init__(self, count: int, sign: int) -> None:
        self.sign = sign
        self.margin = np.full(count, np.inf)  # negative where the limit breaks
        self.value, self.limit, self.extreme = np.full((3, count), np.nan)
        self.case = np.zeros(count, dtype=np.int64)

    def take_in(self, values: Floats, limits: Floats, cases: Ints) -> None:
        signed = np.where(np.isnan(values), -np.inf, self.sign * values)
        lane = signed.argmax(axis=1)
        value = values[np.arange(len(values)), lane]
        self.extreme = self.sign * np.fmax(self.sign * self.extreme, self.sign * value)
        nearer = (margin := self.sign * (limits - value)) < self.margin
        self.margin[nearer], self.value[nearer], self.limit[nearer] = margin[nearer], value[nearer], limits[nearer]
        self.case[nearer] = cases[lane[nearer]]

    @property
    def broken(self) -> Bools:
        return self.margin < -TOLERANCE


class GridState:
    """One selection of options, operated in every scenario and outage, or only in those of one stage of a roadmap."""

    def __init__(self, policy: Policy, selected: Bools, stage: int | None = None) -> None:
        study, buses, count = policy.study, policy.study.monitors.buses, len(policy.study.cases)
        self.selected, self.stage, examined = selected, stage, study.cases
        if (schedule := study.schedule) is not None and stage is not None:
            examined = examined[schedule.timing.stage_of_scenario[study.case_table.scenario] == stage]
        self.upper, self.lower = Side(len(study.monitors), 1), Side(len(study.monitors), -1)
        self.cut_off = np.zeros(buses, dtype=bool)
        self.solved, self.holds = np.ones((2, count), dtype=bool)
        self.highest_vm, self.lowest_vm, self.highest_loading = np.full((3, count), np.nan)
        self.acted: Floats | None = None  # what the controllers did
        for cases, flow in policy.flows(selected, examined):
            self.acted = entered(self.acted, len(study.scenarios), cases, flow.acted)
            lower, upper, needed, relative = Limits.of(study, cases[0], selected)
            values = np.where(flow.solved, flow.values, np.nan)
            self.upper.take_in(values, upper, cases)
            self.lower.take_in(values, lower, cases)
            dead = np.isnan(values[:buses]) & _needed(study, cases, selected, needed) & flow.solved
            outside = (values > upper[:, None] + TOLERANCE) | (values < lower[:, None] - TOLERANCE)
            self.cut_off |= dead.any(axis=1)
            self.solved[cases] = flow.solved
            self.holds[cases] = flow.solved & ~dead.any(axis=0) & ~outside.any(axis=0)
            if relative is not None:
                self.holds[relative(flow, cases=cases).scenario] = False
            self.highest_vm[cases] = np.fmax.reduce(values[:buses])
            self.lowest_vm[cases] = np.fmin.reduce(values[:buses])
            self.highest_loading[cases] = np.fmax.reduce(values[buses:], initial=np.nan)
        # From cases to scenarios: the worst of the intact grid and its outages.
        order = np.argsort(study.case_table.scenario, kind="stable")
        first = np.searchsorted(study.case_table.scenario[order], np.arange(len(study.scenarios)))
        self.solved = np.logical_and.reduceat(self.solved[order], first)
        self.holds = np.logical_and.reduceat(self.holds[order], first)
        self.lowest_vm = np.fmin.reduceat(self.lowest_vm[order], first)
        self.highest_vm = np.fmax.reduceat(self.highest_vm[order], first)
        self.highest_loading = np.fmax.reduceat(self.highest_loading[order], first)


def _needed(study: Study, cases: Ints, selected: Bools, needed: Bools) -> Bools:
    """Buses × cases. With resupply, all switchings of a case agree on it."""
    if not study.resupply.cases[cases[0]]:
        return needed[:, None]
    intact, found = study.intact[study.resupply.intact_of(cases[0])], study.resupply.of(cases.tolist(), selected, False)
    return np.column_stack([needed_after(intact, closings[0]) for closings in found])[intact.union.node_of_bus]


@dataclass(frozen=True, eq=False)
class Survey:
    study: Study
    plan: Plan | None
    before: GridState
    after: GridState | None  # None if nothing is to be built
    policy: str
    given: pandapowerNet  # with our tables, and without the rows of options
    stages: Sequence[GridState] = ()  # of a roadmap

    @property
    def net(self) -> pandapowerNet:
        return self.study.net

    @property
    def switching(self) -> bool:
        return self.plan is not None and is_switching(self.plan)

    @property
    def states(self) -> dict[str, GridState]:
        """By the title that they get."""
        if self.after is None or self.plan is None:
            return {"As it is": self.before}
        works = self.plan._works
        after = "With the plan" if works else "With the partial plan" if self.plan.partial else "With the selection"
        return {"As it is": self.before, after: self.after}

    def measures_in(self, state: GridState) -> dict[int, int]:
        """For the position of each option that is in place, the number that maps and tables give its measure."""
        there, schedule = state.selected, self.study.schedule
        if self.plan is None or not there.any():
            return {}
        measures, is_built = self.plan.selected, np.ones(len(self.plan.selected), dtype=bool)
        if schedule is not None and self.plan._roadmap is not None and state.stage is not None:
            there = schedule.in_place(there)[state.stage]
            is_built = schedule.leads_to[self.plan._roadmap.stage_of(measures), state.stage]
        options = self.study.options.index.get_indexer(measures.index).tolist()
        return {option: row + 1 for row, option in enumerate(options) if is_built[row] and there[option]}

    def case_name(self, case: int) -> str:
        outage = self.study.contingency_of(case)
        return self.study.scenarios.label(self.study.scenario_of(case), quote="") + (
            f", {outage.name} out" if outage else ""
        )

    @cached_property
    def labels(self) -> list[str]:
        """Of each monitor."""
        return [
            element_label(et, *pair)
            for et in TABLES
            for pair in zip(elements_of(self.net, et), self.net[et].name, strict=True)
        ]


def element_label(et: str, index: int, name: Any) -> str:
    return f"{et} {index}" + ("" if pd.isna(name) or name == "" else f" ({name})")


def survey(net: pandapowerNet, result: Plan | CheckResult | None, policy: Any = None) -> Survey:
    """`policy` defaults to the one that the plan names."""
    if result is None or isinstance(result, CheckResult):
        study = Study.as_it_is(net, read_inputs(net))
        plugins = Plugins(policy or "power_flow")
        before = GridState(Policy(plugins, study), study.nothing)
        _check_agreement(result is None or result.ok == before.holds.all())
        return Survey(study, None, before, None, plugins.name, net)
    inputs, selected = inputs_of(net, result)
    study = Study(net, narrowed(net, inputs, selected))
    geometry.draw(study.net, added_rows(study.net, "bus"), added_rows(study.net, "line"))
    policy = "power_flow" if result.status == "bound" else policy or policy_of(result)
    operator = Policy(Plugins(policy), study)
    if result._roadmap is not None and study.schedule is not None:
        selected = result._roadmap.selection(study.schedule, result.selected)
    before, after = GridState(operator, study.nothing), GridState(operator, selected) if selected.any() else None
    _check_agreement(not result._works or (after or before).holds.all())
    stages = (
        [GridState(operator, selected, n) for n in range(len(study.schedule.stages))]
        if study.schedule and after
        else []
    )
    return Survey(study, in_order(result, inputs.options), before, after, operator.plugins.name, net, stages)


def _check_agreement(agrees: Any) -> None:
    if not agrees:
        remedy = "Pass the net, the scenarios and the policy= that it was made with"
        raise bad_argument("net", "gives another result than the one to be shown", remedy)
