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
from pandapower_upgrade.results.roadmap import Roadmap
from pandapower_upgrade.tables.controllers import CONTROLLER
from pandapower_upgrade.tables.elements import RULES
from pandapower_upgrade.tables.outages import OUTAGE_COLUMNS, no_outages
from pandapower_upgrade.tables.stages import Stage, Stages
from pandapower_upgrade.tables.years import LAST_YEAR

FORMAT, FORMAT_VERSION = "pandapower-upgrade plan", 2
MAX_BYTES = 500 * 10**6
STATUSES = ("optimal", "feasible", "infeasible", "unknown", "bound")
FIRST_KINDS = ("max_vm_pu", "min_vm_pu", "max_loading_percent", "supply", "convergence", "undecided")  # of format 1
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
_OF_TYPE: dict[Any, Rule] = {object: _text, float: _optional(_number), bool: lambda value: isinstance(value, bool)}
_OUTAGE = {name: _OF_TYPE[kind] for name, kind in OUTAGE_COLUMNS.items()}
_STAGE: dict[str, Rule] = {
    "year": lambda value: _whole(value) and 0 <= value <= LAST_YEAR,
    "future": _optional(_text),
    "probability": lambda value: _number(value) and 0 < value <= 1,
    "fingerprint": _text,
    "changes": lambda rows: not _defect_of_records("", rows, _RECORDS["changes"]) and _has_known_actions(rows),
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


def _version(content: Mapping[str, Any]) -> int:
    """The oldest format that holds all of this plan, so that an older release opens what it can understand."""
    needs_second = [
        "roadmap" in content,
        any("action" in row for row in content["changes"]),
        any(row["et"] == CONTROLLER for row in content["changes"] + content["measures"]),
        any(row["kind"] not in FIRST_KINDS for row in content["violations"]),
        # Such a plan holds only with its switching. Without any, the table of outages is mere information.
        any(row["close"] or row["open"] for row in content.get("outages", [])),
    ]
    return 2 if any(needs_second) else 1


def _change_records(changes: list[Change]) -> list[dict[str, Any]]:
    action_of = {kind: {"action": action} for action, kind in ACTIONS.items()} if rewires(changes) else {}
    return [change._asdict() | action_of.get(type(change), {}) for change in changes]


def as_json(plan: Mapping[str, Any]) -> str:
    """From the fields of a `Plan`."""
    content = {"format": FORMAT, "format_version": None, "fingerprint": plan["_fingerprint"]}
    content |= {name: plan[name] for name in _FIELDS if name != "fingerprint"}
    content |= {
        "measures": measure_records(plan["selected"]),
        "changes": _change_records(plan["_changes"]),
        "violations": plan["violations"].to_dict("records"),
        "history": plan["history"].to_dict("records"),
    }
    if len(plan["outages"]):
        content["outages"] = plan["outages"].to_dict("records")
    if (roadmap := plan["_roadmap"]) is not None:
        stages = [
            stage._asdict() | {"fingerprint": known, "changes": _change_records(own)}
            for stage, known, own in zip(roadmap.stages, roadmap.fingerprints, roadmap.changes, strict=True)
        ]
        content["roadmap"] = {"interest": roadmap.interest, "upgrade_again": roadmap.upgrade_again, "stages": stages}
    content = _plain(content)
    content["format_version"] = _version(content)
    return json.dumps(content, indent=1, ensure_ascii=False, allow_nan=False) + "\n"


def measure_records(selected: pd.DataFrame) -> list[dict[str, Any]]:
    return selected.rename_axis("option").reset_index().to_dict("records")


def plain_fields(content: dict[str, Any]) -> dict[str, Any]:
    """Those of a `Plan` that are not among `TABLES`."""
    return {name: content[name] for name in _FIELDS if name != "fingerprint"} | {
        "lower_bound": None if content["lower_bound"] is None else float(content["lower_bound"]),
        "settings": _with_infinity(content["settings"]),
        "goal": _goal(content["settings"]),
        "_changes": _changes(content["changes"]),
        "_fingerprint": content["fingerprint"],
        "_roadmap": _roadmap(content),
    }


def _goal(settings: dict[str, Any]) -> str:
    """A file tells it by the settings."""
    return "lines" if "line_cost" in settings else settings.get("objective", "investment")


def _frame(content: dict[str, Any], name: str) -> pd.DataFrame:
    return pd.DataFrame(content[name]) if content[name] else pd.DataFrame(columns=list(_RECORDS[name]))


def _selected(content: dict[str, Any]) -> pd.DataFrame:
    measures = _frame(content, "measures").astype({"option": np.int64, "element": np.int64, "cost": float})
    if not len(measures) and (roadmap := _roadmap(content)) is not None:
        dated = {"year": np.int64} | ({"future": object} if roadmap.stages.futures else {}) | {"present_value": float}
        measures = measures.reindex(columns=[*measures.columns[:-1], *dated, "reason"]).astype(dated)
    return measures.set_index("option").rename_axis(None)


def _violations(content: dict[str, Any]) -> pd.DataFrame:
    types = {"element": "Int64", "kind": pd.CategoricalDtype(KINDS), "value": float, "limit": float}
    violations = _frame(content, "violations").astype(types)
    violations = violations.astype({"year": "Int64"} if "year" in violations else {})
    return violations.astype({name: "category" for name in violations if violations[name].dtype == object})


def _history(content: dict[str, Any]) -> pd.DataFrame:
    return _frame(content, "history").astype({"time_s": float, "round": np.int64, "lower_bound": float, "cost": float})


def _outages(content: dict[str, Any]) -> pd.DataFrame:
    rows = content.get("outages")
    return pd.DataFrame(rows, columns=list(OUTAGE_COLUMNS)).astype(OUTAGE_COLUMNS) if rows else no_outages()


TABLES = {"selected": _selected, "violations": _violations, "history": _history, "outages": _outages}


def _changes(records: list[dict[str, Any]]) -> list[Change]:
    return [
        ACTIONS[row.get("action", "edit")](row["et"], row["element"], _with_infinity(row["values"])) for row in records
    ]


def _roadmap(content: dict[str, Any]) -> Roadmap | None:
    if (saved := content.get("roadmap")) is None:
        return None
    rows = saved["stages"]
    stages = Stages(Stage(row["year"], row["future"], row["probability"]) for row in rows)
    changes, fingerprints = [_changes(row["changes"]) for row in rows], [row["fingerprint"] for row in rows]
    return Roadmap(stages, saved["interest"], saved["upgrade_again"], changes, fingerprints)


def _with_infinity(values: dict[str, Any]) -> dict[str, Any]:
    return {name: float(value) if value in ("inf", "-inf") else value for name, value in values.items()}


def read(path: PathLike) -> dict[str, Any]:
    """The file's content, checked."""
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


def _has_known_actions(changes: list[dict[str, Any]]) -> bool:
    return all(row.get("action", "edit") in ACTIONS for row in changes)


def _defect_of_records(name: str, rows: Any, rules: Mapping[str, Rule]) -> str | None:
    if not isinstance(rows, list):
        return name
    for number, row in enumerate(rows):
        if not isinstance(row, dict) or row.keys() != rows[0].keys():
            return f"{name}[{number}]"
        for key in rules.keys() | row.keys():
            if key not in row or not rules.get(key, _scalar)(row[key]):
                return f"{name}[{number}].{key[:40]}"
    return None


def _defect_of_roadmap(saved: Any, measures: list[dict[str, Any]]) -> str | None:
    rules: dict[str, Rule] = {
        "interest": lambda value: _number(value) and 0 <= value < 1,
        "upgrade_again": lambda value: isinstance(value, bool),
        "stages": lambda value: bool(value) and not _defect_of_records("", value, _STAGE),
    }
    if defect := _defect_of_records("roadmap", [saved], rules):
        return defect.replace("[0]", "")
    stages = [(row["year"], row["future"]) for row in saved["stages"]]
    parents = Stages(Stage(*stage) for stage in stages).parent[1:].tolist()
    if any(stages[parent][0] >= year for parent, (year, _) in zip(parents, stages[1:], strict=True)):
        return "roadmap.stages"
    for number, row in enumerate(measures):
        if (row.get("year"), row.get("future")) not in stages or not _number(row.get("present_value")):
            return f"measures[{number}].year"
    return None


def _first_defect(content: dict[str, Any]) -> str | None:
    for name, rule in _FIELDS.items():
        if name not in content or not rule(content[name]):
            return name
    for name, rules in _RECORDS.items():
        if defect := _defect_of_records(name, content.get(name), rules):
            return defect
    if defect := _defect_of_records("outages", content.get("outages", []), _OUTAGE):
        return defect
    if content.get("roadmap") is not None and (defect := _defect_of_roadmap(content["roadmap"], content["measures"])):
        return defect
    if not all(
        _optional(_whole)(row.get("year")) and _optional(_text)(row.get("future")) for row in content["violations"]
    ):
        return "violations"
    works = content["status"] in STATUSES[:2]
    total, stated = sum(row["cost"] for row in content["measures"]), content["investment_cost"]
    changed = [{(row["et"], row["element"]) for row in content["changes"] if row["values"]}] * len(content["measures"])
    if (roadmap := _roadmap(content)) is not None and content["measures"]:
        total = roadmap.present_value(measures := pd.DataFrame(content["measures"]))
        by_stage = [{change[:2] for change in own} for own in roadmap.changes]
        changed = [by_stage[stage] for stage in roadmap.stage_of(measures)]
    per_line = _goal(content["settings"]) == "lines"  # the lines that stay are priced, and are no measures
    if works and (stated is None or not (per_line or math.isclose(total, stated, rel_tol=1e-9, abs_tol=1e-9))):
        return "investment_cost, which is not the sum over the measures,"
    lost = any((row["et"], row["element"]) not in own for row, own in zip(content["measures"], changed, strict=True))
    if not _has_known_actions(content["changes"]) or (lost and (works or content["partial"])):
        return "changes"
    return None if _optional(_text)(content["settings"].get("restriction")) else "settings"
