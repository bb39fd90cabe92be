"""What a planner should know about the controllers behind an answer."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from pandapower_upgrade.arrays import Bools, Floats, Ints, take
from pandapower_upgrade.errors import listing
from pandapower_upgrade.grid.regulators.controls import Controls, controls_of
from pandapower_upgrade.grid.regulators.inverters import PROPORTIONAL
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.kernels.control_laws import DISCRETE
from pandapower_upgrade.operation.controlled_flow import flows_of
from pandapower_upgrade.operation.power_flow import Flow
from pandapower_upgrade.policies import verdict
from pandapower_upgrade.policies.control_loop import with_outcome
from pandapower_upgrade.policies.limits import Limits
from pandapower_upgrade.policies.power_flow import uses_devices
from pandapower_upgrade.tables.edits import set_cells
from pandapower_upgrade.tables.notes import Suspect
from pandapower_upgrade.tables.schema import column

if TYPE_CHECKING:
    from pandapower_upgrade.policies.policy import Policy

PANDAPOWER_ROUNDS = 30  # its default `max_iter`
SLOW_CASES = 3  # that pandapower's loop tries from other start positions
_ENDS = ("tap_min", "tap_max")


def on_study(study: Study) -> list[str]:
    controls = controls_of(study)
    return [*_why_slow(controls), *_scaled_inverters(controls)]


def _why_slow(controls: Controls) -> Iterator[str]:
    index, by_reason = controls.study.net.controller.index, dict[str, list[int]]()
    for row, reason in controls.uncompiled.items():
        by_reason.setdefault(reason, []).append(index[row])
    reasons = [f"controller {listing(rows)} {reason}" for reason, rows in by_reason.items()]
    reasons += ["the net has converters or FACTS"] * bool(controls.acting and uses_devices(controls.study))
    if reasons:
        yield (
            f"This is slow, since {'; '.join(reasons)}. So pandapower's own loop runs every scenario. Only its "
            "standard tap, shunt and DER controllers are compiled, and no subclasses."
        )


def _scaled_inverters(controls: Controls) -> Iterator[str]:
    study, rows, scaled = controls.study, controls.inverters, dict[str, list[int]]()
    sites = list(controls.inverted)
    harmless = {sites[k] for k in rows.element[(rows.model == PROPORTIONAL) & ~rows.limited].tolist()}
    for et in {et for et, _ in sites}:
        scaling = column(study.net[et], "scaling", 1)
        differs = scaling != 1
        if (profile := study.scenarios.profiles.get((et, "scaling"))) is not None:
            differs[profile.rows] = (
                np.where(np.isnan(profile.values), scaling[profile.rows, None], profile.values) != 1
            ).any(axis=1)
        scaled[et] = [row for own, row in sites if own == et and differs[row] and (et, row) not in harmless]
    for et, found in sorted(scaled.items()):
        if found:
            yield Suspect(
                f"The scaling of {et} {listing(study.net[et].index[found])} is not 1. As in pandapower, the "
                "DERController does not see it, and it then scales Q as well as P. To vary only the output, keep "
                "scaling at 1 and set p_mw."
            )


def on_rounds(study: Study, rounds: Floats) -> list[str]:
    """`rounds` is by case."""
    if not (most := np.fmax.reduce(rounds, initial=0)) > PANDAPOWER_ROUNDS:
        return []
    case = verdict.case_name(study, int(np.nanargmax(rounds)))
    return [
        f"The controllers take up to {most:.0f} rounds to settle, in scenario {case}. pandapower gives up after "
        f"{PANDAPOWER_ROUNDS}, unless you call pp.runpp(net, run_control=True, max_iter={10 * (int(most) // 10 + 2)})."
    ]


def on_plan(policy: Policy, selected: Bools, suspects: Ints) -> list[str]:
    """`suspects` are the cases that have failed most readily. Only they are tried where pandapower must run."""
    study = policy.study
    if policy.plugins.name != "controllers" or not controls_of(study).acting:
        return []
    if policy.operator.fast is None:
        return _on_nets(policy, selected, np.array([case for case in [*suspects, 0] if not study.resupply.cases[case]]))
    flows, rounds, starts = flows_of(study), np.zeros(len(study.cases)), list[tuple[float, str]]()
    for cases in policy.chunks(study.cases[~study.resupply.cases], fast=True):
        limits, settled = Limits.of(study, cases[0], selected), flows.settle(selected, cases)
        holds = limits.hold(settled.flow.values) & settled.flow.solved
        if holds.any():
            rounds[cases[holds]] = settled.rounds[holds]
            starts += _from_other_starts(study, selected, cases[holds], limits)
    return [*on_rounds(study, rounds), *(note for _, note in sorted(starts)[-1:])]


def _from_other_starts(study: Study, selected: Bools, cases: Ints, limits: Limits) -> Iterator[tuple[float, str]]:
    """From its two ends, a tap stops at the highest and at the lowest voltage within its band."""
    flows, controls = flows_of(study), controls_of(study)
    steppers = flows.of(cases[0]).laws(selected, cases[0]).steppers
    free = (steppers["kind"] == DISCRETE) & np.isfinite(steppers["least"] + steppers["most"])
    for end in ("low_end", "high_end") if free.any() else ():
        start: Floats = np.where(free, steppers[end], steppers["start"])
        flow = flows.settle(selected, cases, np.repeat(start[:, None], len(cases), axis=1)).flow
        violations = limits.judge(flow, cases).violations
        worst = take(violations, violations.kind != verdict.CONVERGENCE).worst_by_limit()
        if len(worst.kind):
            sites, elements = list(controls.stepped), controls.of(cases[0]).taps.element[steppers["row"][free]]
            starts = {sites[k]: position for k, position in zip(elements.tolist(), start[free].tolist(), strict=True)}
            yield float(worst.severity[0]), _only_from_some(study, starts, verdict.describe(study, worst))


def _on_nets(policy: Policy, selected: Bools, cases: Ints) -> list[str]:
    study, rounds, notes = policy.study, np.zeros(len(policy.study.cases)), list[str]()
    sites = [(et, row) for et, row, name in controls_of(study).watched if name == "tap_pos"]

    def broken(case: int, end: str) -> tuple[verdict.Violations, dict[tuple[str, int], float]]:
        net = study.net_in(case, selected)
        starts = {(et, row): at for et, row in sites if end and np.isfinite(at := column(net[et], end)[row])}
        for (et, row), position in starts.items():
            set_cells(net[et], "tap_pos", np.array([row]), np.array([position]))
        solved = bool(policy.operator.operate(net, case, selected))
        values = study.monitors.read(net) if solved else np.full(len(study.monitors), np.nan)
        flow = with_outcome(Flow(values[:, None].copy(), np.array([solved])), 0, net)
        if flow.acted is not None and not end:
            rounds[case] = flow.acted[-1, 0]
        return Limits.of(study, case, selected).judge(flow, np.array([case])).violations, starts

    for case in list(dict.fromkeys(cases.tolist()))[:SLOW_CASES]:
        for end in _ENDS if not len(broken(case, "")[0].kind) and sites and not notes else ():
            violations, starts = broken(case, end)
            if len((worst := take(violations, violations.kind != verdict.CONVERGENCE).worst_by_limit()).kind):
                notes = [_only_from_some(study, starts, verdict.describe(study, worst))]
    return [*on_rounds(study, rounds), *notes]


def _only_from_some(study: Study, starts: dict[tuple[str, int], float], clause: str) -> str:
    taps = listing(f"{et} {study.net[et].index[row]} at {position:g}" for (et, row), position in starts.items())
    return Suspect(
        f"The plan works from the net's tap positions, but not from every start. Starting with {taps}, {clause}. "
        "For a plan that covers this, narrow the band, or add scenarios that set tap_pos to those positions."
    )
