"""What a stochastic optimal power flow found, and what it proved."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from pandapower_upgrade.operation.result import IteratedResult


@dataclass(frozen=True, repr=False, eq=False)
class StochasticResult(IteratedResult):
    """The result of `stochastic_opf`. Costs are expected values in the relaxation, and None where there is none.

    The bound holds for every first stage that is AC feasible in all scenarios.

    Attributes:
        status: `relaxed` (the relaxation's optimum, within the gap asked for), `stopped` (a dispatch, but the gap is
            open), `infeasible` (proved, for the AC equations too) or `unknown`.
        objective: The cost of the dispatch, or None without one.
        lower_bound: No AC-feasible dispatch costs less. None if nothing was proved, or if there is no such dispatch.
        gap: The distance between the two, as a share of the objective.
        notes: Data that was not used, what a solver failed to do, and the defaults.
        iterations: The number of rounds.
        history: A row for each change of a bound: `time_s`, `round`, `lower_bound` and `cost`.
        formulation: The relaxation that was solved.
        method: `extensive` or `benders`.
        first_stage: What is fixed before the scenario is known: `et`, `element` and `p_mw`.
        scenarios: The probability, cost, shedding and curtailment of each, and the same in AC for those that were
            sampled.
        expected_shed_mw: Load that is not served.
        expected_curtailed_mw: Power on offer that is not used, that of flexible loads too.
        perfect_information_cost: The cost if each scenario were known beforehand.
        expected_value_cost: The cost of dispatching for the mean scenario; infinite if that fails in some scenario.

    Example:
        >>> result = pp.upgrade.stochastic_opf(net)
        >>> fixed_mw = result.first_stage.p_mw
    """

    formulation: str
    method: str
    first_stage: pd.DataFrame
    scenarios: pd.DataFrame
    expected_shed_mw: float | None
    expected_curtailed_mw: float | None
    perfect_information_cost: float | None
    expected_value_cost: float | None

    @property
    def value_of_perfect_information(self) -> float | None:
        """The most that a better forecast could save."""
        known = self.perfect_information_cost
        return None if known is None or self.objective is None else self.objective - known

    @property
    def value_of_stochastic_solution(self) -> float | None:
        """What is saved against dispatching for the mean scenario."""
        naive = self.expected_value_cost
        return None if naive is None or self.objective is None else naive - self.objective

    def __repr__(self) -> str:
        count = len(self.scenarios)
        figures = {
            "expected shedding": (self.expected_shed_mw, " MW"),
            "expected curtailment": (self.expected_curtailed_mw, " MW"),
            "value of the stochastic solution": (self.value_of_stochastic_solution, ""),
            "value of perfect information": (self.value_of_perfect_information, ""),
        }
        lines = [f"{name:<33}{value:>14,.2f}{unit}" for name, (value, unit) in figures.items() if value is not None]
        if len(self.first_stage):
            lines.append(self.first_stage.to_string(index=False, max_rows=20, float_format="{:.2f}".format))
        method = f"{self.formulation} over {count:,} scenario{'s' * (count != 1)}"
        return self._text(method, [f"method {self.method}"], lines)
