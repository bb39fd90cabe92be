"""The exceptions, and the findings that they carry."""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

PathLike = str | os.PathLike[str]
MAX_ROWS_SHOWN = 8


@dataclass(frozen=True)
class Finding:
    """One defect in the input: where it is, and how to mend it."""

    table: str
    rows: tuple[Any, ...]
    column: str | None
    problem: str
    remedy: str

    def __str__(self) -> str:
        place = [self.table]
        if self.rows:
            place.append(f"row{'s' * (len(self.rows) > 1)} {listing(self.rows)}")
        if self.column:
            place.append(f"column {self.column}")
        return f"{', '.join(place)}: {self.problem}. {self.remedy}."


def listing(items: Iterable[Any]) -> str:
    """The first few items, and how many more there are."""
    items = list(items)
    shown = ", ".join(str(item) for item in items[:MAX_ROWS_SHOWN])
    return shown if len(items) <= MAX_ROWS_SHOWN else f"{shown} and {len(items) - MAX_ROWS_SHOWN} more"


class UpgradeError(Exception):
    """Base of every error that this package raises.

    Example:
        >>> try:
        ...     pp.upgrade.load_plan("missing.json")
        ... except pp.upgrade.UpgradeError as error:
        ...     message = str(error)
    """


class _FindingsError(UpgradeError):
    def __init__(self, findings: Iterable[Finding]) -> None:
        self.findings = list(findings)
        super().__init__(self.findings)

    def __str__(self) -> str:
        if len(self.findings) == 1:
            return str(self.findings[0])
        return "\n- ".join([f"{len(self.findings)} problems:", *map(str, self.findings)])


class InputError(_FindingsError):
    """The input is wrong. The net is as it was.

    Attributes:
        findings: Every defect, each with its `table`, `rows`, `column`, `problem` and `remedy`.

    Example:
        >>> try:
        ...     pp.upgrade.create_option(net, "line", 0, cost=1_000, parallel=-1)
        ... except pp.upgrade.InputError as error:
        ...     remedies = [finding.remedy for finding in error.findings]
    """


class UnsupportedError(_FindingsError):
    """The input is valid, but holds something that is not modelled.

    Attributes:
        findings: Each such thing, with its `table`, `rows`, `column`, `problem` and `remedy`.

    Example:
        >>> try:
        ...     pp.upgrade.check(net)
        ... except pp.upgrade.UnsupportedError as error:
        ...     tables = {finding.table for finding in error.findings}
    """


class SolverError(UpgradeError):
    """A solver or a plugin failed. This says nothing about the grid.

    Example:
        >>> try:
        ...     plan = pp.upgrade.plan(net)
        ... except pp.upgrade.SolverError as error:
        ...     message = str(error)
    """


class Findings(list[Finding]):
    """Collects defects, so that one error can report them all."""

    def add(self, table: str, column: str | None, problem: str, remedy: str) -> None:
        """A defect of a whole table or argument."""
        self.append(Finding(table, (), column, problem, remedy))

    def add_rows(self, table: str, rows: Iterable[Any], column: str | None, problem: str, remedy: str) -> None:
        """A defect of these rows, if there are any."""
        if rows := tuple(dict.fromkeys(rows)):
            self.append(Finding(table, rows, column, problem, remedy))

    def raise_any(self, error: type[InputError | UnsupportedError] = InputError) -> None:
        if self:
            raise error(self)


def bad_argument(name: str, problem: str, remedy: str) -> InputError:
    return InputError([Finding(f"argument {name}", (), None, problem, remedy)])


def bad_file(where: Any, problem: str, remedy: str, rows: Iterable[int] = (), column: str | None = None) -> InputError:
    return InputError([Finding(str(where), tuple(rows), column, problem, remedy)])
