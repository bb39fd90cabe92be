"""Contingencies: single outages that a plan must survive, with limits of their own."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Ints
from pandapower_upgrade.errors import Findings
from pandapower_upgrade.tables import keys, schema
from pandapower_upgrade.tables.edits import set_cells
from pandapower_upgrade.tables.elements import suggestion

CAN_FAIL = ("line", "trafo", "trafo3w", "impedance", "dcline", "gen", "sgen", "ext_grid")
LIMITS = ("min_vm_pu", "max_vm_pu", "max_loading_percent")


class Contingency(NamedTuple):
    name: str
    et: str
    row: int
    min_vm_pu: float  # NaN where the normal limits apply
    max_vm_pu: float
    max_loading_percent: float
    allow_islanding: bool
    scenarios: tuple[int, ...] | None = None  # the positions of those in which it counts; None for all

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
    et: str = "line",
    elements: Iterable[int] | None = None,
    *,
    min_vm_pu: float | None = None,
    max_vm_pu: float | None = None,
    max_loading_percent: float | None = None,
    allow_islanding: bool = False,
) -> Ints:
    """Require that the limits hold in every scenario after the outage of any one of `elements`. Returns the indices.

    Without `elements`, every row of the table can fail, also those that are drawn later or that a plan builds. Where
    `parallel` is above 1, one circuit fails. The limits given here replace the normal ones during the outage. An
    outage that cuts off a customer is a violation, unless `allow_islanding` is set.
    """
    findings = Findings()
    if et not in CAN_FAIL:
        findings.add("argument et", None, f"{et!r} is no table whose elements can fail", suggestion(et, CAN_FAIL))
    given = (min_vm_pu, max_vm_pu, max_loading_percent)
    limits = schema.numbers(np.array(given, dtype=object))
    for name, value, number in zip(LIMITS, given, limits, strict=True):
        if value is not None and not 0 < number < np.inf:
            findings.add(f"argument {name}", None, "must be a positive number", "Correct it, or leave it out")
    if limits[0] > limits[1]:
        findings.add("argument min_vm_pu", None, "lies above max_vm_pu", "Correct the limits")
    wanted = (
        []
        if elements is None
        else np.atleast_1d(list(elements) if isinstance(elements, Iterable) else elements).tolist()
    )
    if et in CAN_FAIL:
        rows = keys.find(wanted, net[et].index.tolist())
        unknown = [element for element, row in zip(wanted, rows, strict=True) if row < 0]
        findings.add_rows(f"net.{et}", unknown, None, "there is no such element", f"Use an index of net.{et}")
    findings.raise_any()
    columns = {
        "et": et,
        "element_key": [keys.ALL] if elements is None else keys.keys_for(net, et, rows),
        "created_for": [f"every {et}"] if elements is None else [f"{et} {element}" for element in wanted],
        **dict(zip(LIMITS, limits, strict=True)),
        "allow_islanding": bool(allow_islanding),
    }
    return schema.append(net, "upgrade_contingency", columns)


def read_contingencies(net: pandapowerNet, findings: Findings) -> list[Contingency]:
    stored, contingencies = schema.table(net, "upgrade_contingency"), []
    for et, group in stored.groupby("et", sort=False) if len(stored) else ():
        if et not in CAN_FAIL:
            findings.add_rows("net.upgrade_contingency", group.index, "et", "cannot fail", suggestion(et, CAN_FAIL))
            continue
        found = keys.find_elements(net, et, group.element_key.tolist())
        limits = np.array([schema.numbers(group[name]) for name in LIMITS]).T.tolist()
        for entry, row, (low, high, loading) in zip(group.itertuples(), found.tolist(), limits, strict=True):
            if row < 0 and entry.element_key != keys.ALL:
                problem = f"its element, created as {entry.created_for}, {keys.lost(et, row)}"
                findings.add_rows("net.upgrade_contingency", [entry.Index], None, problem, "Drop the contingency")
                continue
            for position in range(len(net[et])) if entry.element_key == keys.ALL else [row]:
                name = f"{et} {net[et].index[position]}"
                contingencies.append(Contingency(name, et, position, low, high, loading, bool(entry.allow_islanding)))
    return contingencies
