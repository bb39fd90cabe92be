"""The Benders loop. A problem supplies its master and its subproblems."""

from __future__ import annotations

from typing import Protocol, TypeVar

from pandapower_upgrade.decomposition.progress import Progress

Point = TypeVar("Point")


class Decomposition(Protocol[Point]):
    def propose(self) -> tuple[float, Point | None]:
        """Solve the master. Return a proven lower bound, and what to examine; None if there is nothing left to try."""

    def examine(self, point: Point) -> float:
        """Solve the subproblems, and hand their cuts to the master. Return the cost of the best solution known."""


def run(problem: Decomposition[Point], progress: Progress) -> None:
    """Alternate until the gap closes, the time is up, or the user interrupts."""
    with progress.catching_interrupts():
        while not progress.over:
            progress.rounds += 1
            lower, point = problem.propose()
            progress.report(lower=lower)
            if point is None:
                return
            progress.report(upper=problem.examine(point))
