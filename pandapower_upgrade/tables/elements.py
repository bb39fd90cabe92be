"""What pandapower's element tables must hold, and the check that a net's do."""

from __future__ import annotations

from collections.abc import Callable
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Bools, Floats
from pandapower_upgrade.errors import Findings
from pandapower_upgrade.tables.schema import column, numbers

DEFAULT_MIN_VM_PU, DEFAULT_MAX_VM_PU, DEFAULT_MAX_LOADING_PERCENT = 0.9, 1.1, 100.0

Rule = tuple[str, Callable[[Floats], Bools]]
NUMBER: Rule = ("a finite number", np.isfinite)
POSITIVE: Rule = ("a positive number", lambda values: np.isfinite(values) & (values > 0))
FLAG: Rule = ("True or False", lambda values: (values == 0) | (values == 1))
COUNT: Rule = ("a whole number of at least 1", lambda values: POSITIVE[1](values) & (values == np.round(values)))
RATING: Rule = ("positive, or empty for no rating", lambda values: ~(values <= 0))
LIMIT: Rule = ("at least 0, or empty for the default", lambda values: ~(values < 0))
NOT_NEGATIVE: Rule = ("a finite number of at least 0", lambda values: np.isfinite(values) & (values >= 0))
WHOLE: Rule = ("a whole number of at least 0", lambda values: NOT_NEGATIVE[1](values) & (values == np.round(values)))
OPTIONAL: Rule = ("a finite number, or empty", lambda values: ~np.isinf(values))
AMOUNT: Rule = ("finite and at least 0, or empty", lambda values: ~(values < 0) & ~np.isinf(values))
FACTOR: Rule = ("finite and positive, or empty", lambda values: ~(values <= 0) & ~np.isinf(values))
SHARE: Rule = ("above 0 and at most 1", lambda values: (values > 0) & (values <= 1))
VM_STEP: Rule = ("from 0 to 0.5 p.u., as 0.03 for 3 %, or empty", lambda values: ~(values < 0) & ~(values > 0.5))
COS_PHI: Rule = ("above 0 and at most 1, or empty", lambda values: ~(values <= 0) & ~(values > 1))


def _rules(rule: Rule, names: str) -> dict[str, Rule]:
    return dict.fromkeys(names.split(), rule)


_POWER = _rules(NUMBER, "p_mw q_mvar scaling")
_PHASES = _rules(NUMBER, "p_a_mw p_b_mw p_c_mw q_a_mvar q_b_mvar q_c_mvar scaling")
_WARD = _rules(NUMBER, "ps_mw qs_mvar pz_mw qz_mvar")
_LOADING = {"max_loading_percent": LIMIT, "max_s_mva": RATING}
_OFFER = {"curtailment_eur_per_mw": AMOUNT}
_CAPABILITY = {"max_s_mva": RATING, "min_cos_phi": COS_PHI}
# What pandapower's converter lacks.
_STATION = (
    {"sn_mva": RATING, **_LOADING}
    | _rules(FACTOR, "trafo_ratio vn_valve_kv max_vm_pu max_modulation")
    | _rules(AMOUNT, "trafo_r_ohm trafo_x_ohm loss_mw loss_mw_per_ka loss_mw_per_ka2 min_vm_pu min_modulation")
    | _rules(OPTIONAL, "filter_mvar min_p_mw max_p_mw min_q_mvar max_q_mvar")
)
# What its STATCOM lacks.
DC_LINK = _rules(FACTOR, "vn_dc_kv min_vm_dc_pu max_vm_dc_pu max_modulation") | _rules(
    AMOUNT, "pl_dc_mw min_modulation"
)
RULES: dict[str, dict[str, Rule]] = {
    "bus": {"vn_kv": POSITIVE, "min_vm_pu": LIMIT, "max_vm_pu": LIMIT}
    | _rules(VM_STEP, "max_generator_rise_pu max_station_rise_pu max_station_drop_pu"),
    "line": {"length_km": POSITIVE, "df": POSITIVE, "parallel": COUNT, "max_i_ka": RATING, **_LOADING}
    | _rules(NUMBER, "r_ohm_per_km x_ohm_per_km c_nf_per_km g_us_per_km"),
    "trafo": {"parallel": COUNT, **_LOADING}
    | _rules(POSITIVE, "sn_mva vn_hv_kv vn_lv_kv df")
    | _rules(NUMBER, "vk_percent vkr_percent pfe_kw i0_percent shift_degree"),
    "trafo3w": _LOADING
    | _rules(POSITIVE, "sn_hv_mva sn_mv_mva sn_lv_mva vn_hv_kv vn_mv_kv vn_lv_kv")
    | _rules(NUMBER, "vk_hv_percent vk_mv_percent vk_lv_percent vkr_hv_percent vkr_mv_percent vkr_lv_percent"),
    "impedance": {"sn_mva": POSITIVE} | _rules(NUMBER, "rft_pu xft_pu rtf_pu xtf_pu"),
    "switch": {"closed": FLAG},
    "load": _POWER | _OFFER | _rules(NUMBER, "const_z_p_percent const_i_p_percent const_z_q_percent const_i_q_percent"),
    "sgen": _POWER | _OFFER | _CAPABILITY,
    "storage": _POWER | _CAPABILITY,
    "motor": _rules(NUMBER, "pn_mech_mw loading_percent scaling") | {"cos_phi": SHARE, "efficiency_percent": POSITIVE},
    "asymmetric_load": _PHASES,
    "asymmetric_sgen": _PHASES,
    "shunt": _rules(NUMBER, "p_mw q_mvar step") | {"vn_kv": FACTOR},
    "ward": _WARD,
    "xward": _WARD | {"vm_pu": POSITIVE} | _rules(NUMBER, "r_ohm x_ohm"),
    "ext_grid": {"vm_pu": POSITIVE, "va_degree": NUMBER},
    "gen": {"vm_pu": POSITIVE} | _CAPABILITY | _rules(NUMBER, "p_mw scaling"),
    "dcline": _rules(NUMBER, "p_mw loss_percent loss_mw") | _rules(POSITIVE, "vm_from_pu vm_to_pu"),
    "bus_dc": {"vn_kv": POSITIVE, "min_vm_pu": AMOUNT, "max_vm_pu": FACTOR},
    "line_dc": {"parallel": COUNT, "max_i_ka": RATING, "max_p_mw": RATING, "max_loading_percent": LIMIT}
    | _rules(POSITIVE, "length_km r_ohm_per_km df"),
    "load_dc": {"p_dc_mw": NUMBER, "scaling": OPTIONAL},
    "vsc": _STATION
    | _rules(NOT_NEGATIVE, "r_ohm x_ohm r_dc_ohm pl_dc_mw")
    | _rules(NUMBER, "control_value_ac control_value_dc"),
    "ssc": {"sn_mva": RATING, "max_loading_percent": LIMIT, "r_ohm": NOT_NEGATIVE}
    | _rules(POSITIVE, "x_ohm set_vm_pu vm_internal_pu")
    | DC_LINK,
    "svc": {"x_cvar_ohm": ("a finite number other than 0", lambda values: np.isfinite(values) & (values != 0))}
    | _rules(POSITIVE, "x_l_ohm set_vm_pu")
    | _rules(OPTIONAL, "min_angle_degree max_angle_degree")
    | {"thyristor_firing_angle_degree": NUMBER},
}
DEVICES = ("vsc", "ssc", "svc")
DC_TABLES = ("bus_dc", "line_dc", "load_dc")
CONTROL_MODES = {
    "control_mode_ac": ("vm_pu", "q_mvar", "slack"),
    "control_mode_dc": ("vm_pu", "p_mw", "vm_pu_diff_p", "vm_pu_diff_m"),
}
BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus", "bus_dc", "from_bus_dc", "to_bus_dc")
RATED = ("line", "trafo", "trafo3w")
SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
# Columns that pandapower adds only once a row uses them.
_POWER_LIMITS = ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")
OPTIONAL_COLUMNS: dict[str, tuple[str, ...]] = {
    "bus": ("min_vm_pu", "max_vm_pu"),
    **dict.fromkeys(("line", "trafo"), ("max_loading_percent", "max_s_mva", "min_angle_degree", "max_angle_degree")),
    "trafo3w": ("max_loading_percent",),
    "load": (*_POWER_LIMITS, *_OFFER),
    "sgen": (*_POWER_LIMITS, *_OFFER, *_CAPABILITY),
    "storage": (*_POWER_LIMITS, "max_s_mva"),
    "gen": (*_POWER_LIMITS, *_CAPABILITY),
    "ext_grid": _POWER_LIMITS,
    "bus_dc": ("min_vm_pu", "max_vm_pu"),
    "line_dc": ("max_loading_percent", "max_p_mw"),
    "vsc": tuple(_STATION),
    "ssc": ("sn_mva", "max_loading_percent", *DC_LINK),
}


def rule_for(et: str, name: str) -> Rule | None:
    return FLAG if name == "in_service" else RULES[et].get(name)


def suggestion(word: Any, known: Any) -> str:
    """The remedy for a misspelt name."""
    known = [str(name) for name in known]
    close = get_close_matches(str(word), known, n=1)
    return f"Did you mean {close[0]!r}? Correct the name" if close else f"Use one of {', '.join(known[:40])}"


def require(**arguments: tuple[Any, Rule]) -> None:
    """Check numeric arguments, each given with its rule."""
    findings = Findings()
    for name, (value, (wanted, holds)) in arguments.items():
        if not isinstance(value, int | float | np.number) or not holds(np.array([value], dtype=float))[0]:
            findings.add(f"argument {name}", None, f"must be {wanted}, not {value!r}", "Correct it")
    findings.raise_any()


def check_table_name(et: Any, findings: Findings) -> bool:
    if isinstance(et, str) and et in RULES:
        return True
    findings.add(f"net.{et}", None, "is no element table that can be changed", suggestion(et, RULES))
    return False


def check_column_name(net: pandapowerNet, et: str, name: Any, findings: Findings) -> bool:
    if name in (known := dict.fromkeys([*net[et].columns, *OPTIONAL_COLUMNS.get(et, ())])):
        return True
    findings.add(f"net.{et}", str(name), "there is no such column", suggestion(name, known))
    return False


def check_net(net: pandapowerNet, findings: Findings) -> None:
    """Add a finding for everything in pandapower's own tables that would make a power flow meaningless."""
    if not POSITIVE[1](numbers([net.sn_mva]))[0]:
        findings.add("net.sn_mva", None, f"must be {POSITIVE[0]}", "Set the base power, such as 1")
    for et in RULES:
        if len(net[et]):
            check_table(net, et, findings)
    _check_switches(net, findings)
    if len(net.line):
        shorted = (numbers(net.line.r_ohm_per_km) == 0) & (numbers(net.line.x_ohm_per_km) == 0)
        rows = net.line.index[shorted & (numbers(net.line.in_service) == 1)]
        findings.add_rows("net.line", rows, "x_ohm_per_km", "the line has no impedance", "Use a bus-bus switch")


def check_table(net: pandapowerNet, et: str, findings: Findings) -> None:
    frame = net[et]
    _check_values(frame, et, findings)
    _check_buses(net, et, findings)
    if et in ("bus", "bus_dc"):
        lower, upper = voltage_limits(frame)
        problem = f"lies above max_vm_pu (empty limits count as {DEFAULT_MIN_VM_PU} and {DEFAULT_MAX_VM_PU})"
        findings.add_rows(f"net.{et}", frame.index[lower > upper], "min_vm_pu", problem, "Correct the limits")
    for name in (name for name in RULES[et] if name.startswith("min_") and et in DEVICES):
        rows = frame.index[column(frame, name) > column(frame, f"max{name[3:]}")]
        findings.add_rows(f"net.{et}", rows, name, f"lies above max{name[3:]}", "Correct the limits")
    if et == "ssc":
        limited = np.isfinite(np.fmax(column(frame, "min_modulation"), column(frame, "max_modulation")))
        rows, problem = frame.index[limited & np.isnan(column(frame, "vn_dc_kv"))], "a limit on modulation needs it"
        findings.add_rows("net.ssc", rows, "vn_dc_kv", problem, "Give the rated voltage of the DC link")
    if et == "line_dc":
        kv = [numbers(frame[end].map(net.bus_dc.vn_kv.groupby(level=0).first())) for end in BUS_COLUMNS[-2:]]
        rows = frame.index[np.abs(kv[0] - kv[1]) > 0]
        findings.add_rows("net.line_dc", rows, "to_bus_dc", "its buses differ in vn_kv", "Give them the same")
    if et == "vsc":
        for name, modes in CONTROL_MODES.items():
            rows = frame.index[~frame[name].isin(modes)]
            findings.add_rows("net.vsc", rows, name, "is no control mode", f"Use one of {', '.join(modes)}")
        ohm = sum(column(frame, name, 0) for name in ("r_ohm", "x_ohm", "trafo_r_ohm", "trafo_x_ohm"))
        rows = frame.index[(ohm == 0) & ~np.isfinite(column(frame, "sn_mva"))]
        findings.add_rows("net.vsc", rows, "sn_mva", "nothing limits its current", "Give a rating or a reactance")


def voltage_limits(bus: pd.DataFrame) -> tuple[Floats, Floats]:
    return column(bus, "min_vm_pu", DEFAULT_MIN_VM_PU), column(bus, "max_vm_pu", DEFAULT_MAX_VM_PU)


def max_loading(frame: pd.DataFrame) -> Floats:
    """As a share of the rating."""
    percent = column(frame, "max_loading_percent")
    return np.where(percent > 0, percent, DEFAULT_MAX_LOADING_PERCENT) / 100


def _check_values(frame: pd.DataFrame, et: str, findings: Findings) -> None:
    if not frame.index.is_unique:
        findings.add_rows(f"net.{et}", frame.index[frame.index.duplicated()], None, "the index repeats", "Reindex it")
    for name, (wanted, holds) in (RULES[et] | {"in_service": FLAG}).items():
        if name not in frame:
            continue
        good = holds(values := numbers(frame[name]))
        if frame[name].dtype == object:  # a text must not pass for an empty cell
            good = good & ~(np.isnan(values) & frame[name].notna().to_numpy() & (frame[name] != "").to_numpy())
        if not good.all():
            findings.add_rows(f"net.{et}", frame.index[~good], name, f"must be {wanted}", "Correct the value")


def _check_buses(net: pandapowerNet, et: str, findings: Findings) -> None:
    for name in BUS_COLUMNS:
        if name in net[et]:
            table = "bus_dc" if name.endswith("_dc") else "bus"
            unknown = ~np.isin(net[et][name].to_numpy(), net[table].index.to_numpy())
            remedy = "Connect the element to a bus, or drop it"
            findings.add_rows(f"net.{et}", net[et].index[unknown], name, f"is not in net.{table}", remedy)


def _check_switches(net: pandapowerNet, findings: Findings) -> None:
    kinds, elements = net.switch.et.to_numpy(), net.switch.element.to_numpy()
    known = np.zeros(len(kinds), dtype=bool)
    for kind, et in SWITCHED.items():
        known |= (kinds == kind) & np.isin(elements, net[et].index.to_numpy())
    remedy = "Correct et and element, or drop the switch"
    findings.add_rows("net.switch", net.switch.index[~known], "element", "names no element of the net", remedy)
