"""Renewals: elements that reach the end of their life. Each is an option that changes nothing, and that falls due."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from pandapower import pandapowerNet

from pandapower_upgrade.errors import Findings
from pandapower_upgrade.tables.options import Options
from pandapower_upgrade.tables.years import years_of_options

# A measure that sets one of these puts new equipment in place of the old. One that adds a circuit does not.
_REPLACING = frozenset({"std_type", "r_ohm_per_km", "sn_mva", "sn_hv_mva"})


class Renewal(NamedTuple):
    option: int
    year: int
    label: str  # of the element
    instead: list[int]  # the options that replace it anyway


def replaces(changes: Mapping[str, Any]) -> bool:
    """Whether the old equipment is gone after these changes."""
    return not _REPLACING.isdisjoint(changes) or not changes.get("in_service", True)


def read_renewals(net: pandapowerNet, options: Options, findings: Findings) -> list[Renewal]:
    due = years_of_options(net, options.index, "renew_by", findings)
    idle = options.index[[edit.option for edit in options.edits if not edit.changes and np.isnan(due[edit.option])]]
    findings.add_rows("net.upgrade_option", idle, "renew_by", "is empty for a renewal", "Give a year, or drop the row")
    if np.isnan(due).all():
        return []
    instead = defaultdict(list)
    for edit in options.edits:
        if replaces(edit.changes):
            instead[edit.et, edit.row].append(edit.option)
    dated = [edit for edit in options.edits if not np.isnan(due[edit.option])]
    wrong = options.index[[edit.option for edit in dated if edit.changes]]
    findings.add_rows("net.upgrade_option", wrong, "renew_by", "is only for renewals", "Use create_renewals")
    return [
        Renewal(e.option, int(due[e.option]), f"{e.et} {net[e.et].index[e.row]}", instead[e.et, e.row])
        for e in dated
        if not e.changes
    ]
