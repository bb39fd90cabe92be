"""What the readers of all kinds of controllers share."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from pandapower_upgrade.arrays import Record
from pandapower_upgrade.errors import Findings
from pandapower_upgrade.grid.states import Site, States
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.tables.controllers import CONTROLLER, with_set_points

_DTYPES = {"Ints": np.int64, "Floats": float, "Bools": bool, "Complexes": complex}


class NotCompiled(Exception):
    """Says why only pandapower can run a controller."""


class Acting(NamedTuple):
    """A controller, in a state in which it is in service."""

    row: int  # position in net.controller
    state: int
    controller: Any  # with the set points of that state
    levels: tuple[float, ...]


def controller_states(study: Study) -> tuple[States, list[Acting]]:
    """A piece for each controller, and the states in which they act."""
    table = study.net.controller
    states = States(study.options, [[(CONTROLLER, row)] for row in range(len(table))])
    columns = [table[name].tolist() for name in ("object", "in_service", "level")] if len(table) else []
    acting = []
    for row, (controller, in_service, level) in enumerate(zip(*columns, strict=True)):
        for state, changes in edited_states(study, states, row, (CONTROLLER, row)):
            if changes.get("in_service", in_service):
                levels = tuple(sorted(set(np.atleast_1d(np.asarray(level, dtype=float)).tolist())))
                acting.append(Acting(row, state, with_set_points(controller, changes), levels))
    return states, acting


def edited_states(study: Study, states: States, piece: int, site: Site) -> Iterator[tuple[int, dict[str, Any]]]:
    """Each state of a piece, with the values that it gives to one site."""
    for state in range(states.start[piece], states.start[piece + 1]):
        edits = (study.options.edits[edit] for edit in states.edits[state])
        yield state, {name: value for edit in edits if edit[1:3] == site for name, value in edit.values.items()}


def scenario_cells(study: Study, site: Site, scenario: int) -> dict[str, float]:
    """What a scenario sets in one row. It overrides options."""
    cells = {}
    for (et, name), profile in study.scenarios.profiles.items():
        if et == site[0]:
            values = profile.values[profile.rows == site[1], scenario]
            if len(values) and not np.isnan(values[0]):
                cells[name] = float(values[0])
    return cells


def rows_of(study: Study, acting: Acting, et: str, indices: Any) -> list[int]:
    """The positions of a controller's elements."""
    wanted, findings = np.atleast_1d(indices).tolist(), Findings()
    rows = study.net[et].index.get_indexer(wanted)
    if (rows < 0).any():
        problem = f"it controls {et} {wanted[rows.argmin()]}, which is not in net.{et}"
        remedy = "Drop the controller, or create it again"
        findings.add_rows("net.controller", [study.net.controller.index[acting.row]], "object", problem, remedy)
    findings.raise_any()
    if len(set(wanted)) < len(wanted):
        raise NotCompiled("names an element twice")
    return rows.tolist()


def number(value: Any) -> float:
    """A cell, or NaN if it is empty."""
    try:
        return float(value)
    except (TypeError, ValueError):
        return np.nan


def as_table(kind: type[Record], rows: Sequence[dict[str, Any]]) -> Record:
    """A named tuple of columns, typed as it declares them."""
    types = {name: _DTYPES[str(getattr(hint, "__forward_arg__", hint))] for name, hint in kind.__annotations__.items()}
    return kind(*(np.array([row[name] for row in rows], dtype=dtype) for name, dtype in types.items()))
