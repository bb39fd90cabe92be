"""A plan as a JSON file."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pandapower_upgrade.errors import PathLike, bad_file
from pandapower_upgrade.io import source
from pandapower_upgrade.policies.verdict import KINDS
from pandapower_upgrade.results.changes import ACTIONS, Change, rewires
from pandapower_upgrade.results.plan import Plan
from pandapower_upgrade.tables.controllers import CONTROLLER
from pandapower_upgrade.tables.elements import RULES

FORMAT, FORMAT_VERSION = "pandapower-upgrade plan", 2
MAX_BYTES = 500 * 10**6
STATUSES = ("optimal", "feasible", "infeasible", "unknown", "bound")
Rule = Callable[[Any], bool]


def _text(value: Any) -> bool:
    return isinstance(value, str)


def _whole(value: Any) -> bool:
    return type(value) is int and abs(value) < 2**63


def _number(value: Any) -> bool:
    return _whole(value) or (type(value) is float and math.isfinite(value))


def _scalar(value: Any) -> bool:
    return value is None or isinstance(value, str | bool) or _number(value)


def _optional(rule: Rule) -> Rule:
    return lambda value: value is None or rule(value)


def _table(value: Any) -> bool:
    return _text(value) and value in (*RULES, CONTROLLER)


def _kind(value: Any) -> bool:
    return value in KINDS


def _scalars(value: Any) -> bool:
    return isinstance(value, dict) and all(map(_scalar, value.values()))


def _cells(value: Any) -> bool:
    """A new controller's settings may be lists."""
    if not isinstance(value, dict):
        return False
    return all(all(map(_number, cell)) if isinstance(cell, list) else _scalar(cell) for cell in value.values())


_FIELDS: dict[str, Rule] = {
    "status": lambda value: value in STATUSES,
    "partial": lambda value: isinstance(value, bool),
    "investment_cost": _optional(_number),
    "operating_cost": _optional(_number),
    "claimed_cost": _optional(_number),
    "lower_bound": lambda value: value in (None, "inf", "-inf") or _number(value),
    "message": _text,
    "notes": lambda value: isinstance(value, list) and all(map(_text, value)),
    "settings": _scalars,
    "fingerprint": _text,
}
_RECORDS: dict[str, dict[str, Rule]] = {
    "measures": {
        "option": _whole,
        "name": _optional(_text),
        "et": _table,
        "element": _whole,
        "changes": _text,
        "cost": _number,
        "reason": _text,
    },
    "changes": {"et": _table, "element": _whole, "values": _cells},
    "violations": {"scenario": _text, "et": _optional(_table), "element": _optional(_whole), "kind": _kind}
    | dict.fromkeys(("value", "limit"), _optional(_number)),
    "history": {"time_s": _number, "round": _whole, "lower_bound": _optional(_number), "cost": _optional(_number)},
}


def _plain(value: Any) -> Any:
    """What strict JSON can hold."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    if value is pd.NA or (isinstance(value, float) and math.isnan(value)):
        return None
    return value if _scalar(value) else str(value)


def _version(plan: Plan) -> int:
    """The oldest format that holds all of this plan, so that an older release opens what it can understand."""
    needs_second = [
        rewires(plan._changes),
        any(change.et == CONTROLLER for change in plan._changes) or (plan.selected.et == CONTROLLER).any(),
        (plan.violations.kind == "unsettled").any(),
    ]
    return 2 if any(needs_second) else 1


def _change_records(changes: list[Change]) -> list[dict[str, Any]]:
    action_of = {kind: {"action": action} for action, kind in ACTIONS.items()} if rewires(changes) else {}
    return [change._asdict() | action_of.get(type(change), {}) for change in changes]


def as_json(plan: Plan) -> str:
    content = {"format": FORMAT, "format_version": _version(plan), "fingerprint": plan._fingerprint}
    content |= {name: getattr(plan, name) for name in _FIELDS if name != "fingerprint"}
    content |= {
        "measures": plan.selected.rename_axis("option").reset_index().to_dict("records"),
        "changes": _change_records(plan._changes),
        "violations": plan.violations.to_dict("records"),
        "history": plan.history.to_dict("records"),
    }
    return json.dumps(_plain(content), indent=1, ensure_ascii=False, allow_nan=False) + "\n"


def load_plan(path: PathLike) -> Plan:
    """Read a plan that `Plan.save` wrote. Raises `InputError` if the file is damaged, or of a newer format."""
    content = _read(path)
    tables = {
        name: pd.DataFrame(content[name]) if content[name] else pd.DataFrame(columns=list(rules))
        for name, rules in _RECORDS.items()
    }
    measures = tables["measures"].astype({"option": np.int64, "element": np.int64, "cost": float})
    types = {"element": "Int64", "kind": pd.CategoricalDtype(KINDS), "value": float, "limit": float}
    violations = tables["violations"].astype(types)
    return Plan(
        status=content["status"],
        investment_cost=content["investment_cost"],
        operating_cost=content["operating_cost"],
        lower_bound=None if content["lower_bound"] is None else float(content["lower_bound"]),
        selected=measures.set_index("option").rename_axis(None),
        violations=violations.astype({name: "category" for name in violations if violations[name].dtype == object}),
        history=tables["history"].astype({"time_s": float, "round": np.int64, "lower_bound": float, "cost": float}),
        message=content["message"],
        notes=content["notes"],
        settings=_with_infinity(content["settings"]),
        partial=content["partial"],
        claimed_cost=content["claimed_cost"],
        _changes=[
            ACTIONS[row.get("action", "edit")](row["et"], row["element"], _with_infinity(row["values"]))
            for row in content["changes"]
        ],
        _fingerprint=content["fingerprint"],
    )


def _with_infinity(values: dict[str, Any]) -> dict[str, Any]:
    return {name: float(value) if value in ("inf", "-inf") else value for name, value in values.items()}


def _read(path: PathLike) -> dict[str, Any]:
    again = "Save the plan again, and do not edit the file"

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(fields := dict(pairs)) < len(pairs):
            raise bad_file(path, "an object has the same key twice", again)
        return fields

    try:
        content = json.loads(source.read_text(source.existing(path, MAX_BYTES), "utf-8"), object_pairs_hook=unique)
    except json.JSONDecodeError as error:
        raise bad_file(path, f"is no JSON ({error.msg})", again, [error.lineno], str(error.colno)) from None
    except (RecursionError, ValueError):
        content = None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise bad_file(path, "is no saved plan", "Give a file that Plan.save or the plan command wrote")
    if not _whole(version := content.get("format_version", 0)) or version < 1:
        raise bad_file(path, "format_version is missing or damaged", again)
    if version > FORMAT_VERSION:
        problem = f"has format version {version}, and this release reads up to {FORMAT_VERSION}"
        raise bad_file(path, problem, "Install a newer pandapower-upgrade")
    if field := _first_defect(content):
        raise bad_file(path, f"{field} is missing or damaged", again)
    return content


def _first_defect(content: dict[str, Any]) -> str | None:
    for name, rule in _FIELDS.items():
        if name not in content or not rule(content[name]):
            return name
    for name, rules in _RECORDS.items():
        if not isinstance(rows := content.get(name), list):
            return name
        for number, row in enumerate(rows):
            if not isinstance(row, dict) or row.keys() != rows[0].keys():
                return f"{name}[{number}]"
            for key in rules.keys() | row.keys():
                if key not in row or not rules.get(key, _scalar)(row[key]):
                    return f"{name}[{number}].{key[:40]}"
    works = content["status"] in STATUSES[:2]
    total, stated = sum(row["cost"] for row in content["measures"]), content["investment_cost"]
    per_line = "line_cost" in content["settings"]  # switch_lines prices the lines that stay, which are no measures
    if works and (stated is None or not (per_line or math.isclose(total, stated, rel_tol=1e-9, abs_tol=1e-9))):
        return "investment_cost, which is not the sum over the measures,"
    if any(row.get("action", "edit") not in ACTIONS for row in content["changes"]):
        return "changes"
    changed = {(row["et"], row["element"]) for row in content["changes"] if row["values"]}
    if (works or content["partial"]) and any((row["et"], row["element"]) not in changed for row in content["measures"]):
        return "changes"
    return None if _optional(_text)(content["settings"].get("restriction")) else "settings"
