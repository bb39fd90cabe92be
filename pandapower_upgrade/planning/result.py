"""`Plan`: the answer, and how to build it into a net."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.decomposition.progress import relative_gap
from pandapower_upgrade.errors import bad_argument
from pandapower_upgrade.planning import summary
from pandapower_upgrade.planning.fingerprint import fingerprint
from pandapower_upgrade.planning.summary import amount
from pandapower_upgrade.tables.edits import Edit, apply_edits


class Change(NamedTuple):
    """What applying a plan writes into one row."""

    et: str
    element: int
    values: Mapping[str, Any]


@dataclass(frozen=True, repr=False)
class Plan:
    """What to build, what it costs, and how far from the cheapest it can be at most."""

    status: str  # optimal, feasible, infeasible or unknown
    investment_cost: float | None  # None unless the plan works
    operating_cost: float | None
    lower_bound: float | None  # no plan that works costs less; inf if none exists
    selected: pd.DataFrame  # by option: name, et, element, changes, cost, reason
    violations: pd.DataFrame  # scenario, et, element, kind, value, limit
    history: pd.DataFrame  # time_s, round, lower_bound, cost
    message: str  # what the status means for this net
    notes: list[str]  # the defaults and assumptions behind the answer
    _changes: list[Change] = field(default_factory=list)
    _fingerprint: str = ""
    settings: dict[str, Any] = field(default_factory=dict)  # policy name, objective, method, gap, time_limit_s
    partial: bool = False  # no plan works, and `selected` leaves the least violation

    @property
    def cost(self) -> float | None:
        """The objective."""
        return None if self.investment_cost is None else self.investment_cost + (self.operating_cost or 0.0)

    @property
    def gap(self) -> float | None:
        """The share of the cost that a better plan could save at most."""
        return None if self.cost is None or self.lower_bound is None else relative_gap(self.lower_bound, self.cost)

    def apply(self, net: pandapowerNet) -> None:
        """Build the selected options into the net that the plan was made for, or into a copy of it."""
        if self.status not in ("optimal", "feasible"):
            raise bad_argument("plan", f"has the status {self.status}", "Only a plan that works can be applied")
        same_net = fingerprint(net) == self._fingerprint and all(c.element in net[c.et].index for c in self._changes)
        if self._changes and all(_is_built(net, change) for change in self._changes):
            raise bad_argument("net", "has this plan built in already", "Apply a plan once")
        if not same_net:
            raise bad_argument("net", "is not the grid that this plan was made for", "Plan this net again")
        apply_edits(net, [Edit(0, et, net[et].index.get_loc(row), values, values) for et, row, values in self._changes])

    def _summary(self) -> summary.Summary:
        headline = self.status.capitalize()
        if self.cost is not None:
            headline += f": {len(self.selected)} measure{'s' * (len(self.selected) != 1)} for {amount(self.cost)}"
        if self.status != "infeasible" and self.lower_bound is not None:
            headline += f". No plan costs less than {amount(self.lower_bound)}"
            headline += "" if self.gap is None else f" (gap {self.gap:.2%})"
        tables = []
        if len(chosen := self.selected):
            cells = {
                "option": chosen.index.map(str),
                "element": chosen.et + " " + chosen.element.map(str),
                "name": chosen.name.fillna(""),
                "changes": chosen.changes,
                "cost": chosen.cost.map(amount),
            }
            shown = pd.DataFrame({name: list(texts) for name, texts in cells.items() if any(texts)})
            title = "Measures" if self.cost is not None else "The least violating selection tried, which does not work"
            tables.append(
                summary.Table(title, shown, list(chosen.reason) if any(chosen.reason) else None, ("option", "cost"))
            )
        if len(self.violations):
            tables.append(summary.worst_violations(self.violations, "Limits that the least violating selection breaks"))
        return summary.Summary(f"{headline}.\n{self.message}", tables, self.notes)

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()


def _is_built(net: pandapowerNet, change: Change) -> bool:
    frame = net[change.et]
    if change.element not in frame.index:
        return False
    return all(name in frame and frame.at[change.element, name] == value for name, value in change.values.items())
