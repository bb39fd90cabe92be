"""What a stochastic optimal power flow found, and what it proved."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True, repr=False, eq=False)
class StochasticResult:
    """The result of `stochastic_opf`. Costs are expected values in the relaxation, and None where there is none.

    `status` is "relaxed" (the relaxation's optimum, within the gap asked for), "stopped" (a dispatch, but the gap is
    open), "infeasible" (proved) or "unknown".
    """

    status: str
    method: str
    objective: float | None
    lower_bound: float | None  # on the expected cost of every dispatch that is AC feasible in all scenarios
    gap: float | None
    dispatch: pd.DataFrame  # the first stage: et, element, p_mw
    scenarios: pd.DataFrame
    expected_shed_mw: float | None
    expected_curtailed_mw: float | None
    perfect_information_cost: float | None  # if each scenario were known beforehand
    expected_value_cost: float | None  # of dispatching for the mean scenario; inf if that fails in some scenario
    iterations: int
    history: pd.DataFrame
    notes: list[str]

    @property
    def value_of_perfect_information(self) -> float | None:
        known = self.perfect_information_cost
        return None if known is None or self.objective is None else self.objective - known

    @property
    def value_of_stochastic_solution(self) -> float | None:
        naive = self.expected_value_cost
        return None if naive is None or self.objective is None else naive - self.objective

    def __repr__(self) -> str:
        count = len(self.scenarios)
        figures = {
            "expected cost": (self.objective, ""),
            "lower bound": (self.lower_bound, ""),
            "gap": (self.gap and 100 * self.gap, " %"),
            "expected shedding": (self.expected_shed_mw, " MW"),
            "expected curtailment": (self.expected_curtailed_mw, " MW"),
            "value of the stochastic solution": (self.value_of_stochastic_solution, ""),
            "value of perfect information": (self.value_of_perfect_information, ""),
        }
        lines = [f"{self.status}: {count:,} scenario{'s' * (count != 1)}, method {self.method}"]
        lines += [f"{name:<33}{value:>14,.2f}{unit}" for name, (value, unit) in figures.items() if value is not None]
        if len(self.dispatch):
            lines.append(self.dispatch.to_string(index=False, max_rows=20, float_format="{:.2f}".format))
        return "\n".join([*lines, *self.notes])
