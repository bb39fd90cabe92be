"""From a saved plan back to a `Plan`."""

from __future__ import annotations

from typing import Any

import pandas as pd

from pandapower_upgrade.errors import PathLike
from pandapower_upgrade.results import saved
from pandapower_upgrade.results.plan import Plan


def load_plan(path: PathLike) -> Plan:
    """Read a plan that `Plan.save` wrote.

    Args:
        path: Of the JSON file.

    Returns:
        The `Plan`.

    Raises:
        InputError: If the file is damaged, or of a newer format.

    Example:
        >>> pp.upgrade.load_plan("plan.json").apply(net)
    """
    content = saved.read(path)
    return Plan(**saved.plain_fields(content), **{name: table(content) for name, table in saved.TABLES.items()})


class LazyPlan(Plan):
    """Builds its tables on first use, since they take many times as long as reading and checking the file."""

    @classmethod
    def of(cls, content: dict[str, Any]) -> Plan:
        plan = object.__new__(cls)
        vars(plan).update(saved.plain_fields(content), _content=content)
        return plan

    def __getattr__(self, name: str) -> pd.DataFrame:
        if name not in saved.TABLES:
            raise AttributeError(f"'Plan' object has no attribute {name!r}")
        return vars(self).setdefault(name, saved.TABLES[name](vars(self)["_content"]))

    def _measure_records(self) -> list[dict[str, Any]]:
        return super()._measure_records() if "selected" in vars(self) else vars(self)["_content"]["measures"]
