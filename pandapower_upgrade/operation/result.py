"""What all optimal power flows report, and how it prints."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import pandas as pd

from pandapower_upgrade.decomposition.progress import ROUNDING, Progress
from pandapower_upgrade.tables.notes import ordered

TIME_LIMIT_S = 600  # of each call that iterates


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    status: str
    """What was found and proved."""
    objective: float | None
    """The cost of the dispatch, or None without one."""
    lower_bound: float | None
    """No AC-feasible dispatch costs less. None if nothing was proved, or if there is no such dispatch."""
    gap: float | None
    """The distance between the two, as a share of the objective."""
    notes: list[str]
    """Data that was not used, what a solver failed to do, and the defaults."""

    def _text(self, method: str, figures: list[str], lines: list[str]) -> str:
        bounds = {"objective": self.objective, "lower bound": self.lower_bound}
        head = [f"{name} {value:,.7g}" for name, value in bounds.items() if value is not None]
        head += [f"gap {100 * self.gap:.3f} %"] if self.gap is not None else []
        return "\n".join([", ".join([f"{method}: {self.status}", *head, *figures]), *lines, *self.notes])


@dataclass(frozen=True, repr=False, eq=False)
class IteratedResult(Result):
    status: str
    """`relaxed` (the relaxation's optimum, within the gap asked for), `stopped` (a dispatch, but the gap is open),
    `infeasible` (proved, for the AC equations too) or `unknown`."""
    iterations: int
    """The number of rounds."""
    history: pd.DataFrame
    """A row for each change of a bound: `time_s`, `round`, `lower_bound` and `cost`."""

    def _text(self, method: str, figures: list[str], lines: list[str]) -> str:
        return super()._text(method, [*figures, f"{self.iterations} round{'s' * (self.iterations != 1)}"], lines)


def gap_between(lower_bound: float, objective: float) -> float:
    """Finite even where a dispatch costs nothing."""
    if lower_bound == -math.inf:
        return math.inf
    return (objective - lower_bound) / max(abs(objective), abs(lower_bound), 1e-3)


def conclude(progress: Progress, gap: float, objective: float | None, notes: list[str]) -> dict[str, Any]:
    """The fields of an `IteratedResult`, from a search that has ended with a dispatch at this cost, or with none."""
    status, reached = "infeasible" if progress.lower == math.inf else "unknown", None
    if objective is not None:
        progress.report(upper=objective)
        reached = gap_between(progress.lower, objective)
        status = "relaxed" if reached <= gap + ROUNDING else "stopped"
    progress.finish()
    remarks = []
    if status in ("stopped", "unknown") and not progress.remaining_s:
        remarks.append("The search was interrupted." if progress.interrupted else "The time limit ended the search.")
    if status == "unknown":
        remarks.append("No dispatch was found. That does not prove that there is none.")
    return {
        "status": status,
        "objective": objective,
        "lower_bound": float(progress.lower) if math.isfinite(progress.lower) else None,
        "gap": reached,
        "notes": ordered(remarks + notes),
        "iterations": progress.rounds,
        "history": progress.history(),
    }
