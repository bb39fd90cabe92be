"""The questions that follow a plan. Each is answered by planning again, on a copy of the net."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.errors import Findings, UnsupportedError, bad_argument, listing
from pandapower_upgrade.io.prices import create_options_from_catalogue
from pandapower_upgrade.policies.curtailment import Curtailment
from pandapower_upgrade.results.plan import Plan
from pandapower_upgrade.results.roadmap import dates
from pandapower_upgrade.tables import schema
from pandapower_upgrade.tables.constraints import create_constraint
from pandapower_upgrade.tables.edits import scratch_copy
from pandapower_upgrade.tables.inputs import Inputs, read_inputs
from pandapower_upgrade.workflows import planner
from pandapower_upgrade.workflows.origin import inputs_of, is_switching, policy_of
from pandapower_upgrade.workflows.settings import APPROXIMATE, checked_settings

INHERITED = ("objective", "method", "relaxation", "segments", "gap", "time_limit_s")


def _copy_with_options(net: pandapowerNet) -> pandapowerNet:
    own = scratch_copy(net)
    own.update({name: table for name, table in net.items() if name.startswith("upgrade_")})  # never changed in place
    own["std_types"] = copy.deepcopy(net.std_types)
    if not len(schema.table(own, "upgrade_option")):
        create_options_from_catalogue(own)
    return own


def _settings_after(net: pandapowerNet, plan: Plan, given: dict[str, Any]) -> tuple[Inputs, dict[str, Any]]:
    """The plan's inputs, and the keywords with which to plan again."""
    inputs, _ = inputs_of(net, plan)
    if is_switching(plan):
        raise bad_argument("plan", "switches lines, and builds nothing", "Switch again, with other lines as fixed=")
    if not plan._works:
        raise bad_argument("plan", f"has the status {plan.status}", "Start from a plan that works")
    inherited = {name: plan.settings[name] for name in INHERITED if name in plan.settings}
    inherited |= {} if plan._roadmap is None else plan._roadmap.settings
    policy = given.get("policy") or policy_of(plan)
    return inputs, checked_settings({"progress": False, **inherited, **given, "policy": policy})


def _plan_again(net: pandapowerNet, first: Plan, restriction: str, settings: dict[str, Any]) -> Plan:
    found = planner.plan(net, **settings)
    notes = list(dict.fromkeys([*first.notes, *found.notes]))
    return replace(found, settings=found.settings | {"restriction": restriction}, notes=notes)


def next_best_plans(net: pandapowerNet, plan: Plan, count: int = 3, **settings: Any) -> list[Plan]:
    """Further plans, none of which merely adds measures to an earlier one.

    Args:
        net: The net as it was planned, before `plan.apply`. It is not changed.
        plan: What `plan` returned.
        count: The most that are wanted.
        **settings: Keywords of `plan`. By default those that the plan was made with.

    Returns:
        The plans, the cheapest first. The list is shorter only if no further plan exists, or if a search ended without
        an answer. Then that "unknown" plan is the last entry.

    Example:
        >>> costs = [other.cost for other in pp.upgrade.next_best_plans(net, plan, count=2)]
    """
    if not isinstance(count, Integral) or count < 1:
        raise bad_argument("count", "must be a whole number of at least 1", "Say how many plans you want")
    _, settings = _settings_after(net, plan, settings)
    _refuse_futures(plan)
    own, found = _copy_with_options(net), [plan]
    while len(found) <= count and found[-1]._works and len(options := found[-1].selected.index.unique()):
        create_constraint(own, dict.fromkeys(options, 1), len(options) - 1, f"not all of plan {len(found)}")
        found.append(_plan_again(own, plan, "that lacks a measure of each earlier plan", settings))
    working = sorted((other for other in found[1:] if other._works), key=lambda other: other.cost or 0.0)
    return working + [other for other in found[1:] if other.status == "unknown"]


def _refuse_futures(plan: Plan) -> None:
    if plan._roadmap is not None and len(plan._roadmap.stages.futures) > 1:
        findings, problem = Findings(), "next-best plans for several futures are not modelled"
        findings.add("argument plan", None, problem, "Use price_without on the measures of the first year")
        findings.raise_any(UnsupportedError)


def price_without(
    net: pandapowerNet,
    plan: Plan,
    options: int | Iterable[int] | None = None,
    *,
    whole_element: bool = False,
    **settings: Any,
) -> pd.DataFrame:
    """What it costs to do without a measure.

    Args:
        net: The net as it was planned, before `plan.apply`. It is not changed.
        plan: What `plan` returned.
        options: The indices of those to do without, one at a time. By default each measure of the plan.
        whole_element: Whether to rule out every option on the same element too, as for a street that cannot be dug up.
        **settings: Keywords of `plan`. By default those that the plan was made with.

    Returns:
        A row for each option: `status`, `cost`, `extra_cost`, the proven `extra_at_least`, what is built `instead`, and
        the `plan`.

    Example:
        >>> extra = pp.upgrade.price_without(net, plan).extra_cost
    """
    inputs, settings = _settings_after(net, plan, settings)
    wanted = list(
        plan.selected.index.unique() if options is None else options if isinstance(options, Iterable) else [options]
    )
    if unknown := [option for option in wanted if option not in inputs.options.index]:
        raise bad_argument("options", f"{listing(unknown)}: no such option", "Use indices of plan.selected")
    rows = []
    for option in wanted:
        banned = _on_same_elements(inputs, option) if whole_element else [option]
        restriction = f"{'that leaves alone the element of' if whole_element else 'without'} option {option}"
        create_constraint(own := _copy_with_options(net), dict.fromkeys(banned, 1), 0, restriction)
        other = _plan_again(own, plan, restriction, settings)
        cost, base = other.cost if other._works else np.nan, plan.cost or 0.0
        added = other.selected.drop(plan.selected.index, errors="ignore").iloc[: None if other._works else 0]
        least = np.nan if other.lower_bound is None else max(other.lower_bound - base, 0.0)
        rows.append((other.status, cost, (cost or 0.0) - base, least, describe(added), other))
    return pd.DataFrame(rows, wanted, ["status", "cost", "extra_cost", "extra_at_least", "instead", "plan"])


def curtailment_tradeoff(
    net: pandapowerNet, shares: Iterable[float] = (0, 0.1, 0.2, 0.3), *, limit: str = "power", **settings: Any
) -> pd.DataFrame:
    """The cheapest plan for each amount of curtailment that is allowed.

    Args:
        net: The pandapower net, with its options and scenarios. It is not changed.
        shares: Of each generator's power or energy that may be cut, from 0 to 1.
        limit: What they are shares of: "power" or "energy".
        **settings: Keywords of `plan`. The time limit is for each share.

    Returns:
        A row for each share: `status`, `cost`, `lower_bound`, the number of `measures`, and the `plan`.

    Example:
        >>> tradeoff = pp.upgrade.curtailment_tradeoff(net, [0, 0.1, 0.3])
    """
    if limit not in ("power", "energy"):
        raise bad_argument("limit", f"{limit!r} is unknown", "Use 'power' or 'energy'")
    settings = tradeoff_settings(settings)
    values = np.unique(schema.numbers(list(shares) if isinstance(shares, Iterable) else [shares]))
    if not len(values) or not ((values >= 0) & (values <= 1)).all():
        raise bad_argument("shares", "must be numbers from 0 to 1", "Write 0.3 for 30 %")
    read_inputs(net)
    own, rows = _copy_with_options(net), []
    for share in values.tolist():
        policy = Curtailment(max_power_share=share) if limit == "power" else Curtailment(max_energy_share=share)
        settings["policy"] = policy
        found = planner.plan(own, **settings)
        cost, count = (found.cost, len(found.selected)) if found._works else (np.nan, 0)
        rows.append((found.status, cost, found.lower_bound, count, found))
    index = pd.Index(values, name=f"max_{limit}_share")
    return pd.DataFrame(rows, index, ["status", "cost", "lower_bound", "measures", "plan"]).astype(
        {"lower_bound": float}
    )


def tradeoff_settings(given: dict[str, Any]) -> dict[str, Any]:
    for name, refused in (("objective", ("total",)), ("method", APPROXIMATE)):
        if given.get(name) in refused:
            raise bad_argument(name, f"{given[name]!r} does not go with the curtailment trade-off", "Leave one out")
    if "policy" in given:
        raise bad_argument("policy", "is curtailment here", "Leave it out")
    return checked_settings({"progress": False, **given})


def describe(measures: pd.DataFrame) -> str:
    texts = [f"{row.et} {row.element}: {row.changes}" for row in measures.itertuples()]
    return "; ".join(f"{text} in {date}" if date else text for text, date in zip(texts, dates(measures), strict=True))


def _on_same_elements(inputs: Inputs, option: int) -> list[int]:
    options = inputs.options
    edits = [edit for edit in options.edits if options.index[edit.option] == option]
    rivals = [position for edit in edits for position in options.sites.get((edit.et, edit.row), ())]
    return sorted({option, *options.index[options.option_of_edit[rivals]].tolist()})
