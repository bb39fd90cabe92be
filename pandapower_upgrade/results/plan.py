"""`Plan`: the answer, and how to build it into a net."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.decomposition.progress import relative_gap
from pandapower_upgrade.errors import Findings, PathLike, bad_argument
from pandapower_upgrade.io.writing import write_atomically
from pandapower_upgrade.results import summary
from pandapower_upgrade.results.fingerprint import fingerprint
from pandapower_upgrade.results.summary import amount
from pandapower_upgrade.tables import controllers
from pandapower_upgrade.tables.catalogue import with_standard_types
from pandapower_upgrade.tables.edits import Edit, apply_edits, check_changes


class Change(NamedTuple):
    """What applying a plan writes into one row."""

    et: str
    element: int
    values: Mapping[str, Any]


@dataclass(frozen=True, repr=False)
class Plan:
    """What to build, what it costs, and how far from the cheapest it can be at most."""

    status: str  # optimal, feasible, infeasible, unknown or bound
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
    claimed_cost: float | None = None  # what an approximate model takes the selection to cost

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
        if not (self._works or self.partial):
            raise bad_argument("plan", f"has the status {self.status}", "Only a plan that works can be applied")
        self._check_net(net)
        types = with_standard_types(net).std_types
        apply_edits(net, [Edit(0, et, net[et].index.get_loc(row), values, values) for et, row, values in self._changes])
        for et, _, values in self._changes:
            if (name := values.get("std_type")) in types.get(et, {}):
                net.std_types.setdefault(et, {}).setdefault(name, types[et][name])

    def save(self, path: PathLike) -> None:
        """Write the plan as JSON. `load_plan` reads it."""
        from pandapower_upgrade.results.saved import as_json  # which needs this module

        write_atomically(path, as_json(self))

    @property
    def _works(self) -> bool:
        return self.status in ("optimal", "feasible")

    def _check_net(self, net: pandapowerNet) -> None:
        if not isinstance(net, pandapowerNet):
            raise bad_argument("net", f"is a {type(net).__name__}", "Pass a pandapower net")
        if self._changes and all(_is_built(net, change) for change in self._changes):
            raise bad_argument("net", "has this plan built in already", "Use the net as it was before")
        if fingerprint(net) != self._fingerprint or any(c.element not in net[c.et].index for c in self._changes):
            raise bad_argument("net", "is not the grid that this plan was made for", "Plan this net again")
        findings = Findings()
        for et, element, values in self._changes:  # a saved plan may have been edited
            if given := {name: value for name, value in values.items() if name != "std_type" and pd.notna(value)}:
                check_changes(net, et, given, findings)
            if et == controllers.CONTROLLER and not findings:
                controllers.check_fit(net, net[et].index.get_loc(element), values, findings)
        findings.raise_any()

    def _headline(self) -> str:
        measures = summary.counted(len(self.selected), "measure")
        if self.partial:
            return f"Partial: {measures} for {amount(self.selected.cost.sum())}. Limits still break"
        if self.status == "bound":
            return f"Bound only: {measures} for {amount(self.selected.cost.sum())}, not verified"
        return self.status.capitalize() + ("" if self.cost is None else f": {measures} for {amount(self.cost)}")

    def _proof(self) -> str:
        if self.lower_bound is None or not math.isfinite(self.lower_bound):
            return ""
        if self.lower_bound == 0 and self.status == "unknown":
            return ""
        # Rounded down, so that the sentence stays true.
        bound = amount(summary.rounded_down(self.lower_bound) if self.lower_bound != self.cost else self.lower_bound)
        gap = f" (gap {self.gap:.2%})" if self._works and self.gap is not None else ""
        return " ".join(filter(None, ["No plan", self.settings.get("restriction"), f"costs less than {bound}{gap}"]))

    def _selection_title(self) -> str:
        if self._works or self.partial:
            return "Measures of the partial plan" if self.partial else "Measures"
        if self.status == "bound":
            return "The selection behind the bound, which may not work"
        if self.claimed_cost is not None:
            return "The selection of the approximate model, which fails the AC check"
        return "The least violating selection tried, which does not work"

    def _summary(self) -> summary.Summary:
        headline = ". ".join(filter(None, [self._headline(), self._proof()]))
        if self.operating_cost and self.investment_cost is not None and self.settings.get("objective") != "losses":
            headline += (
                f".\nOf that, {amount(self.investment_cost)} is investment and {amount(self.operating_cost)} operation"
            )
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
            reasons = list(chosen.reason) if any(chosen.reason) else None
            tables.append(summary.Table(self._selection_title(), shown, reasons, ("option", "cost")))
        if len(self.violations):
            whose = "the partial plan still" if self.partial else "the least violating selection"
            tables.append(summary.worst_violations(self.violations, f"Limits that {whose} breaks"))
        return summary.Summary(f"{headline}.\n{self.message}", tables, self.notes)

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()


def _is_built(net: pandapowerNet, change: Change) -> bool:
    frame = net[change.et]
    if change.element not in frame.index:
        return False
    row = frame.loc[change.element].to_dict()
    if change.et == controllers.CONTROLLER:
        row |= {name: controllers.set_point_of(net, change.element, name) for name in controllers.SET_POINTS}
    return all(name in row and _same(row[name], value) for name, value in change.values.items())


def _same(cell: Any, value: Any) -> bool:
    if pd.isna(cell) or pd.isna(value):
        return bool(pd.isna(cell) and pd.isna(value))
    return bool(cell == value)
