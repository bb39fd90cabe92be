"""How the grid fares in each outage: what is switched, the worst loading and voltages, and the load left dark."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from pandapower_upgrade.arrays import Bools, Floats, Ints, stack
from pandapower_upgrade.errors import listing
from pandapower_upgrade.grid.cases import INTACT
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.grid.variant import LOADS
from pandapower_upgrade.policies.limits import Limits
from pandapower_upgrade.policies.policy import Operator, Policy, joined
from pandapower_upgrade.policies.switchboard import strain
from pandapower_upgrade.policies.verdict import Verdict
from pandapower_upgrade.tables.outages import OUTAGE_COLUMNS, no_outages
from pandapower_upgrade.tables.rows import elements_of
from pandapower_upgrade.wording import counted


class _Cases(NamedTuple):
    case: Ints
    severity: Floats
    strain: Floats
    operations: np.ndarray  # of objects
    loading: Floats
    most_loaded: Ints
    min_vm: Floats
    max_vm: Floats
    resupplied_mw: Floats
    dark_mw: Floats


def review(policy: Policy, selected: Bools) -> tuple[Verdict | None, pd.DataFrame]:
    """The verdict in all outages, if there are any, and a row for each. It shows the scenario that is worst for it."""
    study = policy.study
    if not len(cases := np.flatnonzero(study.case_table.outage != INTACT)):
        return None, no_outages()
    verdicts, parts = zip(*policy.each(_review, selected, cases), strict=True)
    return joined(list(verdicts)), _tabulate(study, stack(list(parts)))


def _review(operator: Operator, task: tuple[Bools, Ints]) -> tuple[Verdict, _Cases]:
    study, (selected, cases) = operator.study, task
    operations = np.full(len(cases), None)
    if study.resupply.cases[cases[0]]:
        switchings, flow, verdict = operator.choose(task, afresh=operator.fast is not None)
        for lane, switching in enumerate(switchings):
            operations[lane] = switching.operations
        lost, dead = [one.dark for one in switchings], [one.dead for one in switchings]
    else:
        verdict = Limits.of(study, cases[0], selected).judge(flow := operator.flow(task), cases)
        variant = study.variants[study.variant_of[cases[0]]]
        assert variant.before is not None
        after, before = (
            one.circuit(selected).supplied() if one.rewires else one.supplied for one in (variant, variant.before)
        )
        lost = dead = [np.flatnonzero(before & ~after)] * len(cases)
    values, buses = np.where(flow.solved, flow.values, np.nan), study.monitors.buses
    loading = np.vstack([np.nan_to_num(values[buses:]), np.zeros(len(cases))])
    order = np.argsort(cases)
    lanes = order[np.searchsorted(cases[order], verdict.violations.scenario)]
    return verdict, _Cases(
        cases,
        np.bincount(lanes, verdict.violations.severity, len(cases)).astype(float),
        strain(verdict),
        operations,
        np.where(flow.solved, loading.max(axis=0), np.nan),
        np.where(loading.any(axis=0), buses + loading.argmax(axis=0), -1),
        np.fmin.reduce(values[:buses]),
        np.fmax.reduce(values[:buses]),
        *_loads_mw(study, selected, cases, lost, dead),
    )


def _loads_mw(study: Study, selected: Bools, cases: Ints, lost: list[Ints], dead: list[Ints]) -> tuple[Floats, Floats]:
    """Of the nodes that lose their supply: the load of those that get it back, and of the others."""
    variant = study.intact[study.resupply.intact_of(cases[0])]
    units, states = variant.union.units, variant.unit_states.chosen(selected)
    states = states[units.active[states] & np.isin(units.et[states], LOADS)]
    power = units.demand.real[states, None] * study.series.rows(units.series[states, 0], cases)
    power = (power + units.shunt.real[states, None]) * variant.union.base_mva
    is_lost, is_dead = np.zeros((2, variant.union.size, len(cases)), dtype=bool)
    for marks, nodes in ((is_lost, lost), (is_dead, dead)):
        marks[np.concatenate(nodes), np.repeat(np.arange(len(cases)), list(map(len, nodes)))] = True
    is_lost, is_dead = is_lost[units.node[states]], is_dead[units.node[states]]
    return (power * (is_lost & ~is_dead)).sum(axis=0), (power * (is_lost & is_dead)).sum(axis=0)


def _tabulate(study: Study, found: _Cases) -> pd.DataFrame:
    outage = study.case_table.outage[found.case]
    order = np.lexsort((found.case, -found.strain, -found.severity, outage))
    first = np.flatnonzero(np.diff(outage[order], prepend=-1))
    worst, switches = order[first], elements_of(study.net, "switch").tolist()
    hottest = np.lexsort((-np.nan_to_num(found.loading), outage))[first]
    operations = [one or ((), ()) for one in found.operations[worst]]
    columns = [
        [study.contingencies[position].name for position in outage[worst].tolist()],
        [_scenario(study, case) for case in found.case[worst].tolist()],
        found.severity[worst] == 0,
        *([", ".join(f"switch {switches[row]}" for row in sorted(one[k])) for one in operations] for k in (0, 1)),
        100 * found.loading[hottest],
        [study.monitors.label(monitor) if monitor >= 0 else "" for monitor in found.most_loaded[hottest].tolist()],
        np.fmin.reduceat(found.min_vm[order], first),
        *(np.fmax.reduceat(values[order], first) for values in (found.max_vm, found.resupplied_mw, found.dark_mw)),
    ]
    return pd.DataFrame(
        {
            name: np.array(values, dtype=kind)
            for (name, kind), values in zip(OUTAGE_COLUMNS.items(), columns, strict=True)
        }
    )


def _scenario(study: Study, case: int) -> str:
    name = str(study.scenarios.names[scenario := study.scenario_of(case)])
    return study.scenarios.label(scenario).replace(f"'{name}'", name, 1)


def stub_notes(outages: pd.DataFrame) -> list[str]:
    """The load that stays dark, though that is no violation."""
    if not (dark := (outages.holds & (outages.dark_mw > 0)).to_numpy()).any():
        return []
    stubs = sorted(zip(outages.dark_mw[dark], outages.contingency[dark], strict=True), key=lambda stub: -stub[0])
    named = listing(f"{name} ({load_mw:.3g} MW)" for load_mw, name in stubs)
    return [f"Load stays dark after {counted(len(stubs), 'outage')}, which is allowed: {named}."]
