"""`connection_cost`: what must be built for a new unit, by size and point of connection."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Bools, Floats
from pandapower_upgrade.errors import bad_argument, listing
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.policies.plugins import Plugins
from pandapower_upgrade.results.fingerprint import fingerprint
from pandapower_upgrade.search.tuning import Tuning
from pandapower_upgrade.tables.edits import scratch_copy
from pandapower_upgrade.tables.inputs import Inputs, read_inputs
from pandapower_upgrade.tables.scenarios import Profile
from pandapower_upgrade.tables.schema import numbers
from pandapower_upgrade.tables.timing import staged
from pandapower_upgrade.workflows.hosting.request import NewUnit, bus_positions, new_unit
from pandapower_upgrade.workflows.offered import on_offer
from pandapower_upgrade.workflows.planner import plan_study
from pandapower_upgrade.workflows.settings import Settings, checked_settings


def connection_cost(
    net: pandapowerNet,
    bus: Any,
    sizes_mw: Any,
    *,
    et: str = "sgen",
    cos_phi: float = 1.0,
    profile: Any = None,
    line_km: Any = None,
    cost_per_km: float | None = None,
    **settings: Any,
) -> pd.DataFrame:
    """The cheapest upgrades with which a new unit can connect, for each size and each point of connection.

    The plans of other sizes serve as first guesses. Each size has a proof of its own, since more need not cost more.

    Args:
        net: The pandapower net, with its options, scenarios and contingencies. It is not changed.
        bus: An index of `net.bus`, or several to rank.
        sizes_mw: Of the unit, in MW. With 0 among them, the table shows what the grid needs without it.
        et: "sgen" for generation, or "load" for demand.
        cos_phi: The unit's power factor. It absorbs reactive power, or supplies it if the number is negative.
        profile: Its output in each scenario as a share of its size, in their order or by name. By default 1 in all.
        line_km: The length of the line from the unit to each bus, in km: one number, a list, or a dict by bus.
            The line is priced, and the unit feeds in at the bus.
        cost_per_km: Of a km of that line, in the currency of the options' prices.
        **settings: Keywords of `plan`. The time limit is for each row.

    Returns:
        A row for each size: `status`, `cost`, `lower_bound`, the number of `measures`, and the `plan`. Cost and bound
        include the `line_cost`. With several buses, a row for each size and bus, the cheapest first, with its `rank`.

    Example:
        >>> curve = pp.upgrade.connection_cost(net, net.load.bus.iloc[-1], [0.1, 0.2])
    """
    asked = Settings(**checked_settings({"progress": False, **settings}))
    plugins, inputs = Plugins(asked.policy), read_inputs(net, catalogue_if_bare=True)
    unit = new_unit(et, cos_phi, profile, inputs.scenarios)
    buses = net.bus.index[bus_positions(net, [] if bus is None else bus, "bus")]
    sizes = np.unique(numbers(list(sizes_mw) if isinstance(sizes_mw, Iterable) else [sizes_mw]))
    if not len(sizes) or not (np.isfinite(sizes) & (sizes >= 0)).all():
        raise bad_argument("sizes_mw", "must be numbers of at least 0", "Give them in MW, as [0.5, 1, 2]")
    line_costs = _line_costs(buses, line_km, cost_per_km)
    inputs = staged(net, on_offer(inputs, plugins), asked.interest, asked.futures, asked.upgrade_again)
    inputs = inputs if profile is None else _following(net, inputs, unit)
    rows, known, mark = [], list[Bools](), fingerprint(net)
    for point, line_cost in zip(buses, line_costs.tolist(), strict=True):
        unit.create(own := scratch_copy(net), point, 0.0)
        for size in sizes[::-1].tolist():  # a plan for more is likely to work for less
            own[et].loc[own[et].index[-1], ["p_mw", "q_mvar"]] = size, size * unit.q_per_p
            study, clock = Study(own, inputs), asked.clock()
            _refuse_dead(study, point)
            plan = plan_study(net, study, plugins, asked, Tuning(), clock, known)
            note = f"With a new {et} of {size:g} MW at bus {point}, which plan.apply does not add."
            plan = replace(plan, notes=[note, *plan.notes], _fingerprint=mark)
            cost, bound = (np.nan if value is None else value + line_cost for value in (plan.cost, plan.lower_bound))
            rows.append((size, point, plan.status, cost, bound, line_cost, len(plan.selected) * plan._works, plan))
    columns = ["p_mw", "bus", "status", "cost", "lower_bound", "line_cost", "measures", "plan"]
    table = pd.DataFrame(rows, columns=columns).sort_values(["p_mw", "cost"], kind="stable")
    if isinstance(bus, Iterable):
        table.insert(2, "rank", table.groupby("p_mw").cost.rank(method="min").astype("Int64"))
    table = table.set_index(["p_mw", "bus"] if isinstance(bus, Iterable) else "p_mw")
    table.attrs = {"et": et}
    return table


def _line_costs(buses: pd.Index, line_km: Any, cost_per_km: float | None) -> Floats:
    if line_km is None and cost_per_km is None:
        return np.zeros(len(buses))
    if not 0 <= (price := numbers([cost_per_km])[0]) < np.inf:
        raise bad_argument("cost_per_km", "must be a number of at least 0", "Give the price of the line, laid")
    if hasattr(line_km, "items"):
        line_km = [line_km.get(bus) for bus in buses]
    lengths = numbers(list(line_km) if isinstance(line_km, Iterable) else [line_km] * len(buses))
    if len(lengths) != len(buses) or not (np.isfinite(lengths) & (lengths >= 0)).all():
        raise bad_argument("line_km", f"must give a length for bus {listing(buses)}", "Give each in km")
    return lengths * price


def _following(net: pandapowerNet, inputs: Inputs, unit: NewUnit) -> Inputs:
    """With the profile on the row that the unit will have."""
    scenarios, key = inputs.scenarios, (unit.et, "scaling")
    old = scenarios.profiles.get(key) or Profile(np.zeros(0, dtype=np.int64), np.zeros((0, len(scenarios))), True)
    new = Profile(np.append(old.rows, len(net[unit.et])), np.vstack([old.values, unit.output]), old.complete)
    return replace(inputs, scenarios=replace(scenarios, profiles=scenarios.profiles | {key: new}))


def _refuse_dead(study: Study, bus: int) -> None:
    """A unit without supply breaks no limit, and would seem to connect for nothing."""
    at = study.net.bus.index.get_loc(bus)
    if not any(own.supplied[own.union.node_of_bus[at]] for own in study.intact):
        raise bad_argument("bus", f"{bus} is not supplied", "Choose a bus of the grid, and give the line as line_km")
