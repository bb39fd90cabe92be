"""Scenarios from what a net holds already."""

from __future__ import annotations

import copy
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd
from pandapower import control, pandapowerNet, timeseries

from pandapower_upgrade.arrays import Ints
from pandapower_upgrade.errors import Findings, bad_argument, bad_file
from pandapower_upgrade.io import simultaneity, standard_profiles
from pandapower_upgrade.io.customers import read_customers
from pandapower_upgrade.io.source import Spelling
from pandapower_upgrade.io.storing import Profiles, store_scenarios, take_powers_as_they_stand
from pandapower_upgrade.tables import elements
from pandapower_upgrade.tables.notes import Suspect
from pandapower_upgrade.tables.schema import column
from pandapower_upgrade.tables.years import given_year

SOURCES = ("time_series", "profiles", "loadcases", "standard_profiles", "simultaneity")


def create_scenarios_from_net(
    net: pandapowerNet,
    source: str | None = None,
    *,
    customers: Any = None,
    decimal: str | None = None,
    encoding: str | None = None,
    year: int | None = None,
    future: str | None = None,
) -> Ints:
    """Add scenarios from the time series on a net, or from the types and sizes of its customers.

    Args:
        net: The pandapower net.
        source: "time_series" for the data sources of its controllers, such as `ConstControl`. "profiles" or
            "loadcases" for SimBench's year or study cases. "standard_profiles" for a year on the BDEW's profiles.
            "simultaneity" for load and feed-in cases from installed power. None is the first of these for which the
            net has data; the last must be asked for.
        customers: For the last two: a DataFrame or file with the columns `element` and `type`, and `annual_kwh` or
            `installed_kw`, perhaps with `count` and `simultaneity`. None reads those columns of `net.load`, where the
            type is `customer_type`.
        decimal: The decimal mark, "." or ",", for a file that leaves it open.
        encoding: Of a text file that is not Unicode. By default cp1252.
        year: The year that is planned for.
        future: The course of events that the scenarios belong to, such as "fast".

    Returns:
        The indices of the new scenarios.

    Example:
        >>> scenarios = pp.upgrade.create_scenarios_from_net(net, "simultaneity")
    """
    if not isinstance(net, pandapowerNet):
        raise bad_argument("net", f"is a {type(net).__name__}", "Pass a pandapower net")
    held = {
        "time_series": bool(_with_time_series(net)),
        "profiles": isinstance(net.get("profiles"), dict) and any(np.size(one) for one in net.profiles.values()),
        "loadcases": len(net.get("loadcases", ())) > 0,
        "standard_profiles": "annual_kwh" in net.load,
    }
    if source is None:
        source = "standard_profiles" if customers is not None else next(filter(held.get, held), None)
    if source is None:
        remedy = 'Pass customers=, or source="simultaneity" for cases from installed power'
        raise bad_argument("net", "holds no time series, profiles, load cases or yearly energies", remedy)
    if source not in SOURCES:
        raise bad_argument("source", f"{source!r} is unknown", elements.suggestion(source, SOURCES))
    if source in SOURCES[:3]:
        if not held[source]:
            raise bad_argument("source", f"the net has no {source}", "Leave it out to take what the net has")
        if customers is not None:
            raise bad_argument(
                "customers", f"are not used by {source}", 'Ask for "standard_profiles" or "simultaneity"'
            )
        profiles, notes = (
            (_time_series(net), []) if source == "time_series" else simbench_values(net, source, dated=True)
        )
    else:
        elements.check_net(net, findings := Findings())
        findings.raise_any()
        method = simultaneity if source == "simultaneity" else standard_profiles
        table = read_customers(net, customers, Spelling(decimal, encoding), method.NEEDS)
        if source == "simultaneity":
            profiles, notes = simultaneity.planning_cases(net, table)
        else:
            profiles, notes = standard_profiles.whole_year(net, table, int(np.nan_to_num(given_year("year", year))))
        take_powers_as_they_stand(net, profiles)
    return store_scenarios(net, profiles, notes, year=year, future=future)


def simbench_values(net: pandapowerNet, source: str, dated: bool = False) -> tuple[Profiles, list[str]]:
    """`source` is profiles or loadcases. The steps of a year are named by their number, unless `dated`."""
    try:
        import simbench
    except ImportError:
        raise bad_file(f"net.{source}", "is read by simbench", "Install pandapower-upgrade[simbench]") from None
    scratch = copy.copy(net)  # simbench writes into these tables
    scratch["load"], scratch["sgen"] = net.load.copy(), net.sgen.copy()
    try:
        profiles = simbench.get_absolute_values(scratch, source == "profiles")
    except (KeyError, ValueError, TypeError, AttributeError) as error:
        remedy = "Give each element a profile that the net holds, or use create_scenarios"
        raise bad_file(f"net.{source}", f"simbench cannot apply it ({str(error)[:200]})", remedy) from error
    profiles = {key: frame for key, frame in profiles.items() if len(frame.columns)}
    if source == "profiles" and dated and "time" in net.profiles["load"]:
        names = net.profiles["load"].time.astype(str)
        names = pd.Index(names + np.where(names.duplicated(), " (repeated)", "")).rename(None)
        profiles = {
            key: frame.set_axis(names) if len(frame) == len(names) else frame for key, frame in profiles.items()
        }
    note = Suspect("SimBench's study cases do not set storage: it keeps the power that it has in the net.")
    return profiles, [note] * (source == "loadcases" and len(net.storage) > 0)


def _with_time_series(net: pandapowerNet) -> list[int]:
    """In the order in which they write."""
    active = net.controller[column(net.controller, "in_service", 1) == 1]
    rank = {row.Index: (np.max(row.level), np.max(row.order)) for row in active.itertuples()}
    return [
        row
        for row in sorted(rank, key=rank.__getitem__)
        if getattr(active.object[row], "data_source", None) is not None
    ]


def _time_series(net: pandapowerNet) -> Profiles:
    rows, steps = _with_time_series(net), None
    columns: dict[tuple[str, str], dict[Any, Any]] = defaultdict(dict)
    for row in rows:
        one = net.controller.object[row]
        try:
            own = (
                one.data_source.df.index
                if hasattr(one.data_source, "df")
                else pd.RangeIndex(one.data_source.get_time_steps_len())
            )
            steps = own if steps is None else steps
            if not (own.equals(steps) or (len(own) == len(steps) and own.isin(steps).all())):
                problem = f"has other time steps than controller {rows[0]} ({len(own):,} against {len(steps):,})"
                raise bad_file("net.controller", problem, "Give all data sources the same index", [row], "object")
            for name, values in _written(net, one, steps).items():
                columns[one.element, name] |= dict(
                    zip(np.atleast_1d(one.element_index).tolist(), values.T, strict=True)
                )
        except (KeyError, ValueError, TypeError, AttributeError, NotImplementedError) as error:
            problem = f"its time series cannot be read ({type(error).__name__}: {str(error)[:200]})"
            remedy = "Check its profile names and its data source, or use create_scenarios"
            raise bad_file("net.controller", problem, remedy, [row], "object") from error
    return {key: pd.DataFrame(block, index=steps) for key, block in columns.items()}


def _written(net: pandapowerNet, controller: Any, steps: pd.Index) -> dict[str, np.ndarray]:
    """By column: the values that the controller writes, as steps × its elements."""
    index, source = np.atleast_1d(controller.element_index), controller.data_source
    if type(controller) is control.ConstControl and type(source) is timeseries.DFData:
        frame = source.df if source.df.index.equals(steps) else source.df.loc[steps]
        values = frame[controller.profile_name].to_numpy().reshape(len(steps), -1)
        values = values * controller.scale_factor if values.dtype.kind in "fiu" else values
        return {controller.variable: np.broadcast_to(values, (len(steps), len(index)))}
    # Any other shows what it does on a copy.
    scratch, et, twin = copy.copy(net), controller.element, copy.deepcopy(controller, {id(source): source})
    scratch[et] = net[et].copy()
    names = [controller.variable] if hasattr(controller, "variable") else ["p_mw", "q_mvar"]
    written = []
    for step in steps:
        twin.time_step(scratch, step)
        if hasattr(twin, "p_profile"):  # a PQController waits for its first control step
            twin.write_to_net(scratch)
        written.append(scratch[et].loc[index, names].to_numpy().T)
    return dict(zip(names, np.stack(written, axis=1), strict=True))
