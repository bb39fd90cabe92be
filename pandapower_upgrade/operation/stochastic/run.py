"""The public stochastic optimal power flow."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Bools, Floats
from pandapower_upgrade.decomposition import benders
from pandapower_upgrade.decomposition.progress import Progress
from pandapower_upgrade.decomposition.workers import Workers, check_executor
from pandapower_upgrade.errors import Findings, UnsupportedError, listing
from pandapower_upgrade.grid.costs import SIGN
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.operation.as_it_stands import NO_COSTS, unused_by_opf
from pandapower_upgrade.operation.result import TIME_LIMIT_S, conclude
from pandapower_upgrade.operation.stochastic.extensive import solve_extensive
from pandapower_upgrade.operation.stochastic.groups import Groups
from pandapower_upgrade.operation.stochastic.recourse import FIGURES
from pandapower_upgrade.operation.stochastic.result import StochasticResult
from pandapower_upgrade.operation.stochastic.stages import TwoStages, by_scenario, everyone, respond
from pandapower_upgrade.solvers.conic import SOLVED
from pandapower_upgrade.tables import elements, schema
from pandapower_upgrade.tables.inputs import read_inputs

CHOICES = {"method": ("auto", "extensive", "benders"), "formulation": ("soc", "qc", "sdp")}
EXTENSIVE_NODES = 5_000  # in all scenarios together; up to here "auto" takes the extensive form
FAINT = 1e-4  # fictitious losses below this share of the first stage are not worth a mention


class _Found(NamedTuple):
    decided: Floats
    figures: Floats  # by scenario; NaN if there is no dispatch
    blocking: Bools


def stochastic_opf(
    net: pandapowerNet,
    *,
    method: str = "auto",
    gap: float = 1e-3,
    value_of_lost_load: float = 10_000.0,
    formulation: str = "soc",
    compare: bool = True,
    ac_samples: int = 5,
    time_limit_s: float | None = TIME_LIMIT_S,
    executor: Any = None,
    progress: bool = True,
) -> StochasticResult:
    """The dispatch of conventional generation with the least expected cost over the net's weighted scenarios.

    All else responds to each scenario. Fills `net.res_upgrade_first_stage` and `net.res_upgrade_scenario`, and changes
    nothing else.

    Args:
        net: The pandapower net with its scenarios, and with limits and costs as for `opf`.
        method: "extensive" is one programme, "benders" decomposes it, and "auto" chooses by size.
        gap: Stop this near to the proven bound, as a share of the cost: 0.01 is 1 %.
        value_of_lost_load: The cost of shedding load, per MW.
        formulation: The relaxation: "soc", "qc" or "sdp".
        compare: Whether to add the costs with perfect information and of dispatching for the mean scenario. That solves
            every scenario twice more.
        ac_samples: How many scenarios are solved again with the AC equations.
        time_limit_s: Seconds after which the best answer so far is returned, or None for no limit.
        executor: A `concurrent.futures.Executor` or a Dask client that shares the work. None works in this process.
        progress: Whether a run of more than 2 s prints its bounds to standard error.

    Returns:
        A `StochasticResult`, with the first stage, the expected cost and its bound.

    Example:
        >>> result = pp.upgrade.stochastic_opf(net, value_of_lost_load=3_000, compare=False)
    """
    clock = Progress(gap, time_limit_s, progress)
    elements.require(
        value_of_lost_load=(value_of_lost_load, elements.POSITIVE), ac_samples=(ac_samples, elements.WHOLE)
    )
    check_executor(executor)
    study = _study(net, method=method, formulation=formulation)
    stages = TwoStages(study, float(value_of_lost_load), formulation)
    workers = Workers(executor, stages)
    if method == "auto":
        method = "extensive" if len(study.scenarios) * study.variants[0].union.size <= EXTENSIVE_NODES else "benders"
    found, naive = _Found(np.zeros(len(stages.units)), *by_scenario(stages, [])), None
    if np.greater(*stages.box()).any():
        clock.report(lower=np.inf)
    else:
        naive = _for_the_mean(stages, clock) if compare or method == "benders" else None
        found = _extensive(stages, clock) if method == "extensive" else _benders(workers, clock, naive)
    costs: list[float | None] = [None, None]
    if compare and np.isfinite(clock.upper):
        found, costs = _compared(workers, clock, found, naive)
    scenarios = _scenario_table(net, study, workers, found, int(ac_samples) * (clock.remaining_s > 0))
    result = _result(study, stages, clock, method, found, scenarios, costs)
    if compare and result.objective is not None and None in costs:
        result.notes.append("A value to compare with is missing: a solve failed, or there was no time or room for it.")
    net["res_upgrade_first_stage"], net["res_upgrade_scenario"] = result.first_stage.copy(), scenarios.copy()
    return result


def _study(net: pandapowerNet, **choices: Any) -> Study:
    findings = Findings()
    for name, value in choices.items():
        if value not in CHOICES[name]:
            findings.add(f"argument {name}", None, f"{value!r} is unknown", f"Use one of {', '.join(CHOICES[name])}")
    findings.raise_any()
    inputs = read_inputs(net)
    if not inputs.scenarios.weights.any():
        findings.add("net.upgrade_scenario", "weight", "all weights are 0", "Give the scenarios their probabilities")
    findings.raise_any()
    if inputs.contingencies:
        remedy = "Drop them, and give each outage as a scenario with its probability"
        findings.add("net.upgrade_contingency", None, "stochastic_opf does not model contingencies", remedy)
    findings.raise_any(UnsupportedError)
    return Study(net, replace(inputs, options=replace(inputs.options, edits=[])))


def _for_the_mean(stages: TwoStages, clock: Progress) -> Floats | None:
    """The first stage that is best if the powers take their mean values."""
    means = [np.clip(b.shares @ b.values, b.values.min(axis=0), b.values.max(axis=0))[None] for b in stages.blocks]
    weights = [stages.probability[block.scenarios].sum(keepdims=True) for block in stages.blocks]
    if len(stages.blocks) * stages.blocks[0].problem.circuit.size > EXTENSIVE_NODES and len(stages.blocks) > 1:
        return None
    found = solve_extensive(stages, means, weights, clock.remaining_s)
    return found.decided if found.solution.status == SOLVED else None


def _extensive(stages: TwoStages, clock: Progress) -> _Found:
    weights = [stages.probability[block.scenarios] for block in stages.blocks]
    solution, decided, columns = solve_extensive(stages, [b.values for b in stages.blocks], weights, clock.remaining_s)
    figures, blocking = by_scenario(stages, [])
    clock.rounds, constant = 1, sum(w @ b.spread.constant for w, b in zip(weights, stages.blocks, strict=True))
    if solution.status == SOLVED:
        for block, lanes, placed in zip(stages.blocks, everyone(stages), columns, strict=True):
            figures[block.scenarios] = block.figures(lanes, solution.x[placed])
        clock.report(upper=float(stages.probability @ figures[:, 0]))
    clock.report(lower=float(solution.bound + constant))
    return _Found(decided, figures, blocking)


def _benders(workers: Workers[TwoStages], clock: Progress, start: Floats | None) -> _Found:
    groups = Groups(workers, clock, start)
    benders.run(groups, clock)
    return _Found(groups.decided, groups.figures, groups.blocking)


def _compared(
    workers: Workers[TwoStages], clock: Progress, found: _Found, naive: Floats | None
) -> tuple[_Found, list[float | None]]:
    """The costs with perfect information, and of the dispatch for the mean, which is taken if it turns out better."""
    stages, costs = workers.shared, list[float | None]()
    for decided in (None, naive) if naive is not None else (None,):
        figures, infeasible = by_scenario(stages, respond(workers, everyone(stages), decided, clock))
        cost = np.inf if infeasible.any() else float(stages.probability @ figures[:, 0])
        costs.append(None if np.isnan(cost) else cost)
        if decided is not None and cost < clock.upper:
            found = found._replace(decided=decided, figures=figures)
            clock.report(upper=cost)
    known = None if costs[0] is None else min(costs[0], clock.upper)  # it can lie above only by rounding
    return found, [known, costs[1] if naive is not None else None]


def _scenario_table(
    net: pandapowerNet, study: Study, workers: Workers[TwoStages], found: _Found, samples: int
) -> pd.DataFrame:
    """The AC samples are spread evenly from the cheapest scenario to the dearest."""
    stages, stored = workers.shared, schema.table(net, "upgrade_scenario")
    table = pd.DataFrame(found.figures, stored.index if len(stored) else None, FIGURES)
    table.insert(0, "name", study.scenarios.names)
    table.insert(1, "probability", stages.probability)
    order, exact = np.argsort(found.figures[:, 0]), np.full((len(table), 4), np.nan)
    if np.isfinite(found.figures).all():
        chosen = np.unique(order[np.linspace(len(order) - 1, 0, min(samples, len(order))).round().astype(np.int64)])
        tasks = [
            (number, lane, found.decided)
            for number, block in enumerate(stages.blocks)
            for lane in np.flatnonzero(np.isin(block.scenarios, chosen))
        ]
        for (number, lane, _), figures in zip(tasks, workers.map(TwoStages.solve_exactly, tasks), strict=True):
            exact[stages.blocks[number].scenarios[lane]] = [np.isfinite(figures).all(), *figures]
    table[["ac_solved", *(f"ac_{name}" for name in FIGURES[:3])]] = exact
    return table


def _result(
    study: Study,
    stages: TwoStages,
    clock: Progress,
    method: str,
    found: _Found,
    scenarios: pd.DataFrame,
    costs: list[float | None],
) -> StochasticResult:
    solved, units = bool(np.isfinite(clock.upper)), stages.blocks[0].problem.circuit.units
    rows = [
        (et, study.net[et].index[units.row[unit]], SIGN[et] * demand * study.net.sn_mva)
        for unit, et, demand in zip(stages.units, units.et[stages.units], found.decided, strict=True)
    ]
    notes = _notes(scenarios, np.abs(found.decided).sum() * study.net.sn_mva) if solved else []
    if not solved and found.blocking.any():
        notes.append(f"Scenarios that rule out the dispatches tried: {listing(study.scenarios.names[found.blocking])}.")
    if not len(study.net.poly_cost) and not len(study.net.pwl_cost):
        notes.append(NO_COSTS)
    shed, curtailed = (float(stages.probability @ found.figures[:, k]) if solved else None for k in (1, 2))
    return StochasticResult(
        **conclude(
            clock, clock.gap, clock.upper if solved else None, [*notes, *unused_by_opf(study.net), *study.notes]
        ),
        formulation=stages.blocks[0].formulation,
        method=method,
        first_stage=pd.DataFrame(rows if solved else [], columns=["et", "element", "p_mw"]),
        scenarios=scenarios,
        expected_shed_mw=shed,
        expected_curtailed_mw=curtailed,
        perfect_information_cost=costs[0],
        expected_value_cost=costs[1],
    )


def _notes(scenarios: pd.DataFrame, decided_mw: float) -> list[str]:
    notes, tried = [], scenarios[scenarios.ac_solved.notna()]
    if (burnt := scenarios.probability @ scenarios.fictitious_loss_mw) > max(FAINT * decided_mw, 1e-6):
        notes.append(f"The relaxation burns an expected {burnt:,.3g} MW in losses that no AC point has.")
    if len(tried):
        note = f"An AC point was found for this dispatch in {tried.ac_solved.sum():.0f} of {len(tried)} scenarios tried"
        extra = (tried.ac_cost - tried.cost).max()
        notes.append(f"{note}, at up to {extra:,.2f} more." if np.isfinite(extra) else f"{note}.")
    return notes
