"""What an optimal power flow found, and what it proved."""

from __future__ import annotations

from dataclasses import dataclass, field

import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.errors import bad_argument
from pandapower_upgrade.grid.results import SetPoints, write_set_points
from pandapower_upgrade.operation.as_it_stands import AcDistance
from pandapower_upgrade.operation.result import Result


@dataclass(frozen=True, repr=False, eq=False)
class OpfResult(AcDistance, Result):
    """The result of `opf`. Only an AC-feasible point has a gap.

    Attributes:
        status: `optimal` (AC feasible, and proved within the gap asked for), `feasible` (AC feasible), `relaxed` or
            `approximate` (the optimum of a convex model, which is no AC point), `infeasible` (proved) or `unknown`.
        objective: The cost of the dispatch, or None without one.
        lower_bound: No AC-feasible dispatch costs less. None if nothing was proved, or if there is no such dispatch.
        gap: The distance between the two, as a share of the objective.
        notes: Data that was not used, what a solver failed to do, and the defaults.
        ac_feasible: Whether the dispatch keeps the AC equations and the limits, to 1e-6.
        mismatch_mva: The largest error in a bus's AC power balance.
        limit_excess: The most by which the voltages, and the AC flows that they cause, pass a limit: p.u., radians, or
            a share.
        formulation: The one that was asked for.
        rank: Of the semidefinite or moment solution. At 1, the relaxation is exact.
        violations: If infeasible, the limits that would have to give: `et`, `element`, `kind`, `limit` and the value
            `needed`.

    Example:
        >>> result = pp.upgrade.opf(net, bound="soc")
        >>> is_proved = result.status == "optimal"
    """

    status: str
    formulation: str
    rank: int | None
    violations: pd.DataFrame
    _set_points: list[SetPoints] = field(default_factory=list)

    def apply(self, net: pandapowerNet) -> None:
        """Write the dispatch into the element tables, so that `runpp` arrives at it if it is AC feasible.

        Args:
            net: The net that was dispatched, or a copy. It is changed in place.

        Example:
            >>> pp.upgrade.opf(net).apply(net)
        """
        if self.objective is None:
            raise bad_argument("result", f"is {self.status}, and holds no dispatch", "Apply one that has an objective")
        write_set_points(net, self._set_points)

    def __repr__(self) -> str:
        lines = self._distance()
        if len(self.violations):
            lines += ["These limits would have to give:", self.violations.to_string(index=False, max_rows=20)]
        return self._text(self.formulation, [] if self.rank is None else [f"rank {self.rank}"], lines)
