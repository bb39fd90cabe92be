"""`Plan`: the answer, and how to build it into a net."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.decomposition.progress import relative_gap
from pandapower_upgrade.errors import PathLike, bad_argument
from pandapower_upgrade.io.writing import write_atomically
from pandapower_upgrade.results import changes, summary
from pandapower_upgrade.results.changes import Change
from pandapower_upgrade.results.fingerprint import fingerprint
from pandapower_upgrade.results.summary import amount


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
        changes.build(net, self._changes)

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
        if self._changes and all(changes.is_built(net, change) for change in self._changes):
            raise bad_argument("net", "has this plan built in already", "Use the net as it was before")
        if fingerprint(net) != self._fingerprint or not changes.finds_its_rows(net, self._changes):
            raise bad_argument("net", "is not the grid that this plan was made for", "Plan this net again")
        changes.check(net, self._changes)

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
