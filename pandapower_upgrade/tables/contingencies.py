"""Contingencies: single outages that a plan must survive, with limits of their own."""

from __future__ import annotations

import json
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Bools, Floats, Ints
from pandapower_upgrade.errors import Findings, UnsupportedError, listing
from pandapower_upgrade.tables import keys, schema
from pandapower_upgrade.tables.edits import set_cells
from pandapower_upgrade.tables.elements import suggestion
from pandapower_upgrade.tables.scenarios import AS_IT_STANDS

CAN_FAIL = ("line", "trafo", "trafo3w", "impedance", "dcline", "gen", "sgen", "ext_grid")
LIMITS = ("min_vm_pu", "max_vm_pu", "max_loading_percent")
_COUNT = "must be a whole number of at least 0"


class Contingency(NamedTuple):
    name: str
    et: str
    row: int
    min_vm_pu: float  # NaN where the normal limits apply
    max_vm_pu: float
    max_loading_percent: float
    allow_islanding: bool  # with resupply, only for what no switching can feed
    scenarios: tuple[int, ...] | None = None  # the positions of those in which it counts; None for all
    resupply: int = 0  # how many switches the operator may close

    def apply(self, net: pandapowerNet) -> None:
        """Take out one circuit, and put the limits in place, for policies that read them."""
        frame = net[self.et]
        if "parallel" in frame and (circuits := frame.parallel.iloc[self.row]) > 1:
            set_cells(frame, "parallel", [self.row], [circuits - 1])
        else:
            set_cells(frame, "in_service", [self.row], [False])
        for name, tables in zip(LIMITS, (["bus"], ["bus"], ["line", "trafo", "trafo3w"]), strict=True):
            for et in tables if not np.isnan(getattr(self, name)) else []:
                net[et][name] = getattr(self, name)


def create_contingencies(
    net: pandapowerNet,
    et: str | Sequence[str] = "line",
    elements: Iterable[int] | None = None,
    *,
    min_vm_pu: float | None = None,
    max_vm_pu: float | None = None,
    max_loading_percent: float | None = None,
    allow_islanding: bool = False,
    resupply: int = 0,
    allow_stubs: bool = True,
    scenarios: Iterable[Any] | None = None,
) -> Ints:
    """Require that the limits hold after the outage of any one element. Of several in `parallel`, one fails.

    Args:
        net: Gets the rows in `net.upgrade_contingency`.
        et: The table of the elements. Without `elements`, also a list of tables.
        elements: Their indices. By default every row can fail, also one that is drawn later or that a plan builds.
        min_vm_pu: The lower voltage limit during the outage, in p.u. By default each bus keeps its own.
        max_vm_pu: Likewise the upper one.
        max_loading_percent: Likewise the limit of each line and transformer, in per cent.
        allow_islanding: Whether customers that the outage cuts off may stay dark.
        resupply: How many switches the operator may close, each from a live part to a dark one. From 2 on, one may
            also be opened, to split the dark part. Some such switching must feed all that can be fed, within limits.
        allow_stubs: With `resupply`, whether customers that no switching can feed may stay dark.
        scenarios: The names of those in which the outage counts. By default all.

    Returns:
        The indices of the new rows.

    Example:
        >>> rows = pp.upgrade.create_contingencies(net, ["line", "trafo"], resupply=1, min_vm_pu=0.88)
    """
    findings = Findings()
    tables: list[Any] = list(dict.fromkeys(et)) if isinstance(et, list | tuple) and len(et) else [et]
    for table in (table for table in tables if table not in CAN_FAIL):
        problem = f"{table!r} is no table whose elements can fail"
        findings.add("argument et", None, problem, suggestion(table, CAN_FAIL))
    limits = _limits((min_vm_pu, max_vm_pu, max_loading_percent), findings)
    if not _is_count(count := schema.numbers(np.array([resupply], dtype=object)))[0]:
        findings.add("argument resupply", None, _COUNT, "Give 1 to close one switch after an outage")
    if allow_islanding and not allow_stubs:
        findings.add("argument allow_stubs", None, "contradicts allow_islanding", "Leave out one of the two")
    names = None if scenarios is None else _scenario_names(net, scenarios, findings)
    wanted = [] if elements is None else np.atleast_1d(_as_list(elements)).tolist()
    if elements is not None and len(tables) > 1:
        findings.add("argument elements", None, "cannot belong to several tables", "Make one call for each table")
    elif (first := tables[0]) in CAN_FAIL:
        rows = keys.find(wanted, net[first].index.tolist())
        unknown = [element for element, row in zip(wanted, rows, strict=True) if row < 0]
        findings.add_rows(f"net.{first}", unknown, None, "there is no such element", f"Use an index of net.{first}")
    findings.raise_any()
    columns = {
        "et": tables if elements is None else first,
        "element_key": keys.ALL if elements is None else keys.keys_for(net, first, rows),
        "created_for": [f"every {table}" for table in tables] if elements is None else [f"{first} {e}" for e in wanted],
        **dict(zip(LIMITS, limits, strict=True)),
        "allow_islanding": bool(allow_stubs if count[0] else allow_islanding),
        "resupply": int(count[0]),
        "scenarios": keys.ALL if names is None else json.dumps(names, ensure_ascii=False),
    }
    return schema.append(net, "upgrade_contingency", columns)


def refuse_resupply(outages: Iterable[Contingency], what: str, remedy: str) -> None:
    if any(outage.resupply for outage in outages):
        findings, problem = Findings(), f"{what} does not model switching after an outage"
        findings.add("net.upgrade_contingency", "resupply", problem, f"{remedy}, or set resupply to 0")
        findings.raise_any(UnsupportedError)


def _as_list(values: Any) -> list:
    return list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]


def _is_count(values: Floats) -> Bools:
    return np.isfinite(values) & (values >= 0) & (values == np.round(values))


def _limits(given: tuple[float | None, ...], findings: Findings) -> Floats:
    limits = schema.numbers(np.array(given, dtype=object))
    for name, value, number in zip(LIMITS, given, limits, strict=True):
        if value is not None and not 0 < number < np.inf:
            findings.add(f"argument {name}", None, "must be a positive number", "Correct it, or leave it out")
    if limits[0] > limits[1]:
        findings.add("argument min_vm_pu", None, "lies above max_vm_pu", "Correct the limits")
    return limits


def _scenario_names(net: pandapowerNet, scenarios: Any, findings: Findings) -> list[str]:
    """Scenarios may be created later. Until there are any, every name passes."""
    names, known = list(dict.fromkeys(map(str, _as_list(scenarios)))), schema.table(net, "upgrade_scenario").name
    if not names:
        findings.add("argument scenarios", None, "is empty", "Name a scenario, or leave it out to mean all")
    elif len(known) and (unknown := _unknown(names, known.astype(str).tolist())):
        findings.add("argument scenarios", None, *unknown)
    return names


def _unknown(names: list[str], known: list[str]) -> tuple[str, str] | None:
    missing = sorted(set(names) - set(known))
    return (
        (f"no scenario is named {listing(map(repr, missing))}", f"Use {listing(map(repr, known))}") if missing else None
    )


def scenario_names(stored: Any) -> list[str] | None:
    """From a cell of the column `scenarios`; None for all. A plain name may stand in place of a list in JSON."""
    if stored == keys.ALL:
        return None
    try:
        names = json.loads(str(stored))
    except ValueError:
        names = None
    return list(map(str, names)) if isinstance(names, list) and names else [str(stored)]


def _positions(net: pandapowerNet, stored: pd.DataFrame, findings: Findings) -> dict[Any, tuple[int, ...] | None]:
    """Of the scenarios that each text in the column `scenarios` names."""
    positions: dict[Any, tuple[int, ...] | None] = {keys.ALL: None}
    for text in dict.fromkeys(stored.scenarios):
        if (names := scenario_names(text)) is not None:
            known = schema.table(net, "upgrade_scenario").name.astype(str).tolist() or [AS_IT_STANDS]
            if unknown := _unknown(names, known):
                rows = stored.index[stored.scenarios == text]
                findings.add_rows("net.upgrade_contingency", rows, "scenarios", *unknown)
            positions[text] = tuple(np.flatnonzero(pd.Index(known).isin(names)).tolist())
    return positions


def read_contingencies(net: pandapowerNet, findings: Findings) -> list[Contingency]:
    stored, contingencies = schema.table(net, "upgrade_contingency"), list[Contingency]()
    if not len(stored):
        return contingencies
    if not (valid := _is_count(schema.numbers(stored.resupply))).all():
        findings.add_rows("net.upgrade_contingency", stored.index[~valid], "resupply", _COUNT, "Correct it")
    positions = _positions(net, stored, findings)
    for et, group in stored[valid].groupby("et", sort=False):
        if et not in CAN_FAIL:
            findings.add_rows("net.upgrade_contingency", group.index, "et", "cannot fail", suggestion(et, CAN_FAIL))
            continue
        found, index = keys.find_elements(net, et, group.element_key.tolist()), net[et].index.tolist()
        limits = np.array([schema.numbers(group[name]) for name in (*LIMITS, "resupply")]).T.tolist()
        for entry, row, (low, high, loading, count) in zip(group.itertuples(), found.tolist(), limits, strict=True):
            if row < 0 and entry.element_key != keys.ALL:
                problem = f"its element, created as {entry.created_for}, {keys.lost(et, row)}"
                findings.add_rows("net.upgrade_contingency", [entry.Index], None, problem, "Drop the contingency")
                continue
            terms = low, high, loading, bool(entry.allow_islanding), positions[entry.scenarios], int(count)
            for position in range(len(index)) if entry.element_key == keys.ALL else [row]:
                contingencies.append(Contingency(f"{et} {index[position]}", et, position, *terms))
    return contingencies
