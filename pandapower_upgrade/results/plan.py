"""`Plan`: the answer, and how to build it into a net."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, fields, replace
from typing import Any

import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.decomposition.progress import relative_gap
from pandapower_upgrade.errors import PathLike, bad_argument
from pandapower_upgrade.io.writing import write_atomically
from pandapower_upgrade.results import changes, saved, summary
from pandapower_upgrade.results.changes import Change
from pandapower_upgrade.results.fingerprint import fingerprint
from pandapower_upgrade.results.roadmap import Roadmap
from pandapower_upgrade.tables.outages import no_outages
from pandapower_upgrade.wording import amount, counted, rounded_down


@dataclass(frozen=True, repr=False)
class Plan:
    """What to build, what it costs, and how far from the cheapest it can be at most.

    Costs are in the currency of the options' prices.

    Attributes:
        status: "optimal" (it works, and is proved within the gap asked for), "feasible" (it works), "infeasible"
            (proved), "unknown", or "bound" (the relaxation's selection, which nothing has checked).
        investment_cost: None unless the plan works.
        operating_cost: Over the weighted scenarios, where the objective counts it.
        lower_bound: No plan that works costs less. Infinite if none exists.
        selected: The measures, by option: `name`, `et`, `element`, `changes`, `cost`, and the `reason` for each. A
            roadmap adds `year` and `present_value`.
        violations: The limits that still break, as `check` lists them. Empty for a plan that works.
        history: The bounds over time: `time_s`, `round`, `lower_bound` and `cost`.
        message: What the status means for this net.
        notes: The defaults and assumptions behind the answer.
        settings: The arguments that it was made with, and the policy's name.
        partial: Whether no plan works, and `selected` leaves the least violation.
        claimed_cost: What an approximate model takes the selection to cost.
        goal: What the cost is: "investment", "total" with operation, "lines" from `switch_lines`, or "losses" in kW
            from `open_points`.
        outages: A row for each outage with the plan built, as `check` lists them.

    Example:
        >>> plan = pp.upgrade.plan(net)
        >>> work = plan.selected[["et", "element", "changes", "cost"]]
    """

    status: str
    investment_cost: float | None
    operating_cost: float | None
    lower_bound: float | None
    selected: pd.DataFrame
    violations: pd.DataFrame
    history: pd.DataFrame
    message: str
    notes: list[str]
    _changes: list[Change] = field(default_factory=list)
    _fingerprint: str = ""
    settings: dict[str, Any] = field(default_factory=dict)
    partial: bool = False
    claimed_cost: float | None = None
    _roadmap: Roadmap | None = None
    goal: str = "investment"
    outages: pd.DataFrame = field(default_factory=no_outages)

    @property
    def cost(self) -> float | None:
        """The objective."""
        return None if self.investment_cost is None else self.investment_cost + (self.operating_cost or 0.0)

    @property
    def gap(self) -> float | None:
        """The share of the cost that a better plan could save at most."""
        return None if self.cost is None or self.lower_bound is None else relative_gap(self.lower_bound, self.cost)

    def apply(self, net: pandapowerNet, until: int | None = None, future: str | None = None) -> None:
        """Build the selected options into a net.

        Args:
            net: The net that the plan was made for, or a copy of it. It is changed in place.
            until: Of a roadmap, the last year whose measures are built. The net may have earlier years built in
                already.
            future: Of a roadmap with several futures, the name of the one that comes.

        Raises:
            InputError: For another grid, a net that has the plan built in, or a plan that neither works nor is partial.

        Example:
            >>> plan.apply(net)
        """
        if not (self._works or self.partial):
            raise bad_argument("plan", f"has the status {self.status}", "Only a plan that works can be applied")
        if self._roadmap is not None:
            due = self._due(net, self._roadmap, self._roadmap.stage(until, future))
        elif until is not None or future is not None:
            name = "future" if until is None else "until"
            raise bad_argument(
                name, "this plan has no years", "Leave it out, or give the scenarios years and plan again"
            )
        else:
            self._check_net(net)
            due = self._changes
        changes.build(net, due)

    def _due(self, net: pandapowerNet, roadmap: Roadmap, stage: int | None) -> list[Change]:
        """What this net still lacks at a stage."""
        due = [] if stage is None else roadmap.changes[stage]
        done = roadmap.reached(net, stage) if stage is not None and isinstance(net, pandapowerNet) else None
        if done is None:
            replace(self, _changes=due)._check_net(net)
            return due
        # A renewal leaves no trace, so a stage can look reached while its renewals are still on the net.
        due = [change for change in due if not change.values or change not in roadmap.changes[done]]
        replace(self, _changes=due, _fingerprint=roadmap.fingerprints[done])._check_net(net)
        return due

    def save(self, path: PathLike) -> None:
        """Write the plan as JSON, which `load_plan` reads.

        Args:
            path: Of the file, which is replaced if it exists.

        Example:
            >>> plan.save("plan.json")
        """
        write_atomically(path, saved.as_json({one.name: getattr(self, one.name) for one in fields(self)}))

    def _measure_records(self) -> list[dict[str, Any]]:
        return saved.measure_records(self.selected)

    @property
    def _works(self) -> bool:
        return self.status in ("optimal", "feasible")

    def _check_net(self, net: pandapowerNet) -> None:
        if not isinstance(net, pandapowerNet):
            raise bad_argument("net", f"is a {type(net).__name__}", "Pass a pandapower net")
        visible = [change for change in self._changes if change.values]  # a renewal leaves no trace
        if visible and all(changes.is_built(net, change) for change in visible):
            raise bad_argument("net", "has this plan built in already", "Use the net as it was before")
        if fingerprint(net) != self._fingerprint or not changes.finds_its_rows(net, self._changes):
            raise bad_argument("net", "is not the grid that this plan was made for", "Plan this net again")
        changes.check(net, self._changes)

    def _headline(self) -> str:
        measures = counted(len(self.selected), "measure")
        if self.partial:
            return f"Partial: {measures} for {amount(self.selected.cost.sum())}. Limits still break"
        if self.status == "bound":
            return f"Bound only: {measures} for {amount(self.selected.cost.sum())}, not verified"
        if self._roadmap is not None and self.cost is not None:
            return f"{self.status.capitalize()}: {self._roadmap.headline(self.selected, self.cost)}"
        return self.status.capitalize() + ("" if self.cost is None else f": {measures} for {amount(self.cost)}")

    def _proof(self) -> str:
        if self.lower_bound is None or not math.isfinite(self.lower_bound):
            return ""
        if self.lower_bound == 0 and self.status == "unknown":
            return ""
        # Rounded down, so that the sentence stays true.
        bound = amount(rounded_down(self.lower_bound) if self.lower_bound != self.cost else self.lower_bound)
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
        if self.operating_cost and self.investment_cost is not None and self.goal != "losses":
            headline += (
                f".\nOf that, {amount(self.investment_cost)} is investment and {amount(self.operating_cost)} operation"
            )
        tables = []
        if len(chosen := self.selected):
            cells = {name: chosen[name].fillna("all").map(str) for name in ("year", "future") if name in chosen}
            cells |= {
                "option": chosen.index.map(str),
                "element": chosen.et + " " + chosen.element.map(str),
                "name": chosen.name.fillna(""),
                "changes": chosen.changes,
                "cost": chosen.cost.map(amount),
            }
            shown = pd.DataFrame({name: list(texts) for name, texts in cells.items() if any(texts)})
            reasons = list(chosen.reason) if any(chosen.reason) else None
            tables.append(summary.SummaryTable(self._selection_title(), shown, reasons, ("option", "cost")))
            if self._roadmap is not None and (self._works or self.partial):
                tables.append(self._roadmap.table(chosen))
        if len(self.violations):
            whose = "the partial plan still" if self.partial else "the least violating selection"
            tables.append(summary.worst_violations(self.violations, f"Limits that {whose} breaks"))
        return summary.Summary(f"{headline}.\n{self.message}", tables, self.notes)

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()
