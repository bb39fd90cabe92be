"""Refuses, by name, whatever is in service and not modelled."""

from __future__ import annotations

from typing import Any

import numpy as np
from pandapower import pandapowerNet

from pandapower_upgrade.errors import Findings, UnsupportedError
from pandapower_upgrade.tables.inputs import Inputs
from pandapower_upgrade.tables.schema import column

NOT_MODELLED = ("svc", "ssc", "tcsc", "vsc", "vsc_stacked", "vsc_bipolar", "line_dc", "load_dc", "source_dc")
_ZIP_SHARES = {f"const_{kind}_{part}_percent" for kind in "zi" for part in "pq"}


def refuse_unsupported(net: pandapowerNet, inputs: Inputs, settings: dict[str, Any]) -> None:
    findings = Findings()
    for et in NOT_MODELLED:
        if et in net and len(net[et]):
            rows = net[et].index[_ever_in_service(net, et, inputs)]
            findings.add_rows(f"net.{et}", rows, "in_service", "this element is not modelled", "Take it out of service")
    if settings["tdpf"]:
        findings.add("net.user_pf_options", "tdpf", "this power flow is not modelled", "Turn it off")
    if settings["enforce_q_lims"] == 2:
        findings.add("net.user_pf_options", "enforce_q_lims", "one generator at a time is not modelled", "Use True")
    if settings["enforce_q_lims"]:
        for et in ("gen", "sgen"):
            rows = net[et].index[column(net[et], "reactive_capability_curve", 0) == 1]
            remedy = "Give min_q_mvar and max_q_mvar instead"
            findings.add_rows(f"net.{et}", rows, "reactive_capability_curve", "curves are not modelled", remedy)
    _refuse_shifting_zip_shares(net, inputs, settings, findings)
    findings.raise_any(UnsupportedError)


def _ever_in_service(net: pandapowerNet, et: str, inputs: Inputs) -> np.ndarray:
    live = net[et].in_service.to_numpy(bool, copy=True)
    live[[edit.row for edit in inputs.options.edits if edit.et == et and edit.values.get("in_service")]] = True
    if profile := inputs.scenarios.profiles.get((et, "in_service")):
        live[profile.rows] |= (profile.values == 1).any(axis=1)
    return live


def _refuse_shifting_zip_shares(net: pandapowerNet, inputs: Inputs, settings: dict, findings: Findings) -> None:
    """pandapower averages ZIP shares over each fused bus, so these options would change other elements too."""
    for edit in inputs.options.edits:
        regroups = (edit.et == "load" and "in_service" in edit.values) or (
            edit.et == "switch" and net.switch.et.iloc[edit.row] == "b"
        )
        if (regroups and settings["voltage_depend_loads"]) or not _ZIP_SHARES.isdisjoint(edit.values):
            problem = "an option that shifts the ZIP shares of a bus is not modelled"
            remedy = "Drop the option, or set voltage_depend_loads=False in user_pf_options"
            findings.add_rows("net.upgrade_option", [inputs.options.index[edit.option]], None, problem, remedy)
