"""The keywords of `plan`, for the calls that pass them on."""

from __future__ import annotations

import inspect
from typing import Any

from pandapower_upgrade.errors import Findings, InputError
from pandapower_upgrade.tables.elements import suggestion
from pandapower_upgrade.workflows import planner


def checked_settings(given: dict[str, Any]) -> dict[str, Any]:
    """Every keyword of `plan`, with its default unless it is given. Refuses now what `plan` would refuse later."""
    parameters = inspect.signature(planner.plan).parameters.values()
    defaults = {one.name: one.default for one in parameters if one.kind is one.KEYWORD_ONLY}
    findings = Findings()
    for name in given:
        if name not in defaults:
            findings.add(f"argument {name}", None, "is no setting of plan", suggestion(name, defaults))
    findings.raise_any()
    try:
        planner.plan(None, **given)  # it checks its settings before it looks at the net
    except InputError as error:
        findings += (finding for finding in error.findings if finding.table != "argument net")
    findings.raise_any()
    return defaults | given
