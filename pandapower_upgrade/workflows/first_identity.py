"""The digest that release 0.1.0 gave a question, so that its `plan_many` folders resume. Nothing here may change."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.policies.curtailment import Curtailment
from pandapower_upgrade.policies.verdict import KINDS
from pandapower_upgrade.results.saved import FIRST_KINDS
from pandapower_upgrade.tables import schema
from pandapower_upgrade.tables.inputs import read_inputs
from pandapower_upgrade.tables.scenarios import Scenarios
from pandapower_upgrade.workflows.digest import Labelled, digest
from pandapower_upgrade.workflows.identity import KEYED, RESULTS, dates
from pandapower_upgrade.workflows.settings import Settings

SETTINGS = ("policy", "objective", "method", "relaxation", "segments", "executor", "partial", "progress")
RATED = ("line", "trafo", "trafo3w")


def first_digests(net: pandapowerNet, settings: Mapping[str, Any]) -> Iterator[str]:
    """None at all if that release could not have asked this question."""
    inputs = read_inputs(net)
    options, scenarios, policy = inputs.options, inputs.scenarios, settings["policy"]
    later = [
        *(value != getattr(Settings, name) for name, value in settings.items() if _is_later(name)),
        isinstance(policy, Curtailment) and policy.by != "rule",
        scenarios.years is not None or scenarios.futures is not None or dates(net),
        any(edit.new is not None for edit in options.edits),
        any(one.resupply or one.scenarios is not None for one in inputs.contingencies),
        any(net.bus[kind].notna().any() for kind in KINDS if kind not in FIRST_KINDS and kind in net.bus),
    ]
    if any(later):
        return
    asked = {name: settings[name] for name in SETTINGS} | {"gap": float(settings["gap"]), "time_limit_s": None}
    if isinstance(policy, Curtailment):
        asked["policy"] = Labelled("Curtailment", [policy.max_power_share, policy.max_energy_share, policy.sgens])
    tables = {name: item for name, item in net.items() if not name.startswith(RESULTS + KEYED)}
    edits = [Labelled("Edit", list(edit[:5])) for edit in options.edits]
    profiles = {key: Labelled("Profile", list(own[:3])) for key, own in scenarios.profiles.items()}
    parts = [
        Labelled("Options", [options.index, options.names, options.cost, edits]),
        Labelled("Constraints", list(inputs.constraints[:3])),
        Labelled("Scenarios", [scenarios.names, scenarios.weights, profiles]),
        _notes(net, scenarios),
        [one[:7] for one in inputs.contingencies],
    ]
    # Writing to the net has stamped it anew. The type of the old stamp's index tells whether it came from a file.
    stamps = [{"upgrade_format": pd.DataFrame({"version": [1]}, index)} for index in (pd.RangeIndex(1), pd.Index([0]))]
    for stamp in [*stamps, {}] if "upgrade_format" in tables else [{}]:
        yield digest([digest([asked, "0.1.0"]), digest([tables | stamp, Labelled("Inputs", parts)])])


def _is_later(setting: str) -> bool:
    return setting not in (*SETTINGS, "gap", "time_limit_s")


def _notes(net: pandapowerNet, scenarios: Scenarios) -> list[str]:
    notes = []
    limits = [("bus", "min_vm_pu", "0.9 p.u."), ("bus", "max_vm_pu", "1.1 p.u.")]
    for et, name, value in limits + [(et, "max_loading_percent", "100 %") for et in RATED]:
        given = schema.column(net[et], name)
        missing = np.isnan(given) if et == "bus" else ~(given > 0)
        if (profile := scenarios.profiles.get((et, name))) and profile.complete:
            missing[profile.rows] = False
        if missing.any():
            notes.append(f"{missing.sum()} of {len(given)} rows of net.{et} have no {name}: {value} is used.")
    if unrated := (
        np.isnan(schema.column(net.line, "max_i_ka")) & np.isnan(schema.column(net.line, "max_s_mva"))
    ).sum():
        notes.append(f"{unrated} of {len(net.line)} lines have no max_i_ka: their loading is not limited.")
    if not len(schema.table(net, "upgrade_scenario")):
        notes.append("No scenarios were given: the net as it stands is the only one.")
    return notes
