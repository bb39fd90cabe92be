"""Refuses, by name, whatever is in service and not modelled."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from pandapower import pandapowerNet

from pandapower_upgrade.errors import Findings, UnsupportedError
from pandapower_upgrade.tables.inputs import Inputs
from pandapower_upgrade.tables.schema import column, numbers

NOT_MODELLED = ("tcsc", "vsc_stacked", "vsc_bipolar", "source_dc")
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
    _refuse_dc_features(net, inputs, settings, findings)
    findings.raise_any(UnsupportedError)


def _ever_in_service(net: pandapowerNet, et: str, inputs: Inputs) -> np.ndarray:
    return _ever(net, inputs, et, "in_service", lambda values: values == 1)


def _ever(net: pandapowerNet, inputs: Inputs, et: str, name: str, holds: Callable[[Any], Any]) -> np.ndarray:
    """The rows whose value meets a condition as it stands, or under some option or scenario."""
    found = np.array(holds(net[et][name].to_numpy()) if name in net[et] else np.zeros(len(net[et])), dtype=bool)
    for edit in inputs.options.edits:
        if edit.et == et and name in edit.values:
            found[edit.row] |= holds(np.array([edit.values[name]]))[0]
    if profile := inputs.scenarios.profiles.get((et, name)):
        found[profile.rows] |= (holds(profile.values) & ~np.isnan(profile.values)).any(axis=1)
    return found


def _refuse_dc_features(net: pandapowerNet, inputs: Inputs, settings: dict, findings: Findings) -> None:
    features: list[tuple[str, str, Callable[[Any], Any], str, str]] = [
        ("vsc", "controllable", lambda v: v == 0, "a converter without control", "Set it to True"),
        ("vsc", "control_mode_dc", lambda v: ~np.isin(v, ("vm_pu", "p_mw")), "this mode", "Use vm_pu or p_mw"),
        ("line_dc", "g_us_per_km", lambda v: v > 0, "leakage", "Set it to 0, and add a load_dc"),
        ("load_dc", "controllable", lambda v: v == 1, "a dispatched DC load", "Set it to False"),
    ]
    for et, name, holds, what, remedy in features:
        if len(net[et]):
            rows = net[et].index[_ever_in_service(net, et, inputs) & _ever(net, inputs, et, name, holds)]
            findings.add_rows(f"net.{et}", rows, name, f"{what} is not modelled", remedy)
    if len(net.ssc):
        held = _ever_in_service(net, "ssc", inputs) & _ever(net, inputs, "ssc", "controllable", lambda v: v == 0)
        rows = net.ssc.index[
            held & _ever(net, inputs, "ssc", "pl_dc_mw", lambda v: numbers(v.ravel()).reshape(v.shape) > 0)
        ]
        problem = "the switching loss of a STATCOM without control is not modelled"
        findings.add_rows("net.ssc", rows, "pl_dc_mw", problem, "Set controllable to True, or add the loss as a load")
    if settings["distributed_slack"] and len(net.vsc):
        rows = net.vsc.index[_ever(net, inputs, "vsc", "control_mode_ac", lambda v: v.astype(str) == "slack")]
        problem = "a slack converter with distributed_slack is not modelled"
        findings.add_rows("net.vsc", rows, "control_mode_ac", problem, "Turn distributed_slack off")
    if settings["consider_line_temperature"] and len(net.line_dc):
        problem = "the temperature of DC lines is not modelled"
        findings.add("net.user_pf_options", "consider_line_temperature", problem, "Turn it off")
    for edit in inputs.options.edits:
        if edit.et == "bus_dc":
            remedy = "Offer the converters and lines at that bus instead"
            option = [inputs.options.index[edit.option]]
            findings.add_rows("net.upgrade_option", option, None, "an option on a DC bus is not modelled", remedy)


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
