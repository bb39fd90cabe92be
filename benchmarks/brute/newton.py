"""A dense Newton power flow on plain tables, in per unit of 1 MVA. It shares no code with the package."""

from __future__ import annotations

import cmath
import math
from typing import NamedTuple

import numpy as np

from brute.tables import Row, Tables

TOLERANCE_MVA, MAX_ITERATIONS = 1e-9, 25
ENDS = {"line": ("from_bus", "to_bus"), "trafo": ("hv_bus", "lv_bus")}
INJECTS = {"load": -1, "storage": -1, "sgen": 1}

TwoPort = tuple[complex, complex, complex, complex]  # y_ff, y_ft, y_tf, y_tt


class Flow(NamedTuple):
    vm_pu: np.ndarray  # by bus; NaN where it has no supply
    loading_percent: dict[str, np.ndarray]  # by row of "line" and "trafo"


class Branch(NamedTuple):
    et: str
    row: int
    ends: tuple[int, int]  # nodes
    y: TwoPort
    rated: tuple[float, float]  # current at each end


def power_flow(tables: Tables) -> Flow | None:
    """None if Newton's method does not converge."""
    node = _fused(tables)
    branches, size = _branches(tables, node), len(node)
    admittance, power, voltage = np.zeros((size, size), complex), np.zeros(size, complex), np.zeros(size, complex)
    for branch in branches:
        f, t = branch.ends
        for at, y in zip(((f, f), (f, t), (t, f), (t, t)), branch.y, strict=True):
            admittance[at] += y
    for shunt in _in_service(tables, "shunt"):
        at, ratio = node[shunt["bus"]], tables["bus"][shunt["bus"]]["vn_kv"] / shunt["vn_kv"]
        admittance[at, at] += complex(shunt["p_mw"], -shunt["q_mvar"]) * shunt["step"] * ratio**2
    for et, sign in INJECTS.items():
        for unit in _in_service(tables, et):
            power[node[unit["bus"]]] += sign * complex(unit["p_mw"], unit["q_mvar"]) * unit["scaling"]
    held = {}
    for gen in _in_service(tables, "gen"):
        power[node[gen["bus"]]] += gen["p_mw"] * gen["scaling"]
        held[node[gen["bus"]]] = gen["vm_pu"]
    for source in _in_service(tables, "ext_grid"):
        voltage[node[source["bus"]]] = cmath.rect(source["vm_pu"], math.radians(source["va_degree"]))
    slacks = set(np.flatnonzero(voltage).tolist())
    if not _solve(admittance, power, voltage, sorted(_reached(slacks, branches) - slacks), held):
        return None
    loading = {et: np.zeros(len(tables[et])) for et in ENDS}
    for et, row, (f, t), y, rated in branches:
        currents = abs(y[0] * voltage[f] + y[1] * voltage[t]), abs(y[2] * voltage[f] + y[3] * voltage[t])
        loading[et][row] = 100 * max(currents[0] / rated[0], currents[1] / rated[1])
    return Flow(np.where(voltage == 0, np.nan, np.abs(voltage))[node], loading)


def _solve(admittance: np.ndarray, power: np.ndarray, voltage: np.ndarray, free: list[int], held: dict) -> bool:
    """Fill in `voltage` at the `free` nodes, starting from the voltages at no load."""
    if not free:
        return True
    inner, from_slacks, count = admittance[np.ix_(free, free)], admittance[free] @ voltage, len(free)
    start = np.linalg.solve(inner, -from_slacks)
    state = np.concatenate([np.angle(start), [held.get(at, abs(v)) for at, v in zip(free, start, strict=True)]])
    unknown = np.flatnonzero([True] * count + [at not in held for at in free])
    tolerance = TOLERANCE_MVA + 1e-14 * np.abs(inner).max()
    for _ in range(MAX_ITERATIONS):
        v = state[count:] * np.exp(1j * state[:count])
        injected = v * np.conj(inner @ v + from_slacks)
        error = injected - power[free]
        mismatch = np.concatenate([error.real, error.imag])[unknown]
        if np.abs(mismatch).max() < tolerance:
            voltage[free] = v
            return True
        coupling, own = v[:, None] * np.conj(inner * v), np.diag(injected)
        slopes = np.hstack([1j * (own - coupling), (own + coupling) / state[count:]])
        state[unknown] -= np.linalg.solve(np.vstack([slopes.real, slopes.imag])[unknown][:, unknown], mismatch)
        if not (state[count:] > 0.05).all():
            break
    return False


def _in_service(tables: Tables, et: str) -> list[Row]:
    return [row for row in tables[et] if row["in_service"]]


def _fused(tables: Tables) -> list[int]:
    """The node of each bus. Closed switches between buses make them one."""
    node = list(range(len(tables["bus"])))
    for switch in tables["switch"]:
        if switch["et"] == "b" and switch["closed"]:
            kept, dropped = node[switch["bus"]], node[switch["element"]]
            node = [kept if at == dropped else at for at in node]
    return node


def _reached(sources: set[int], branches: list[Branch]) -> set[int]:
    reached, links = set(sources), [set(branch.ends) for branch in branches if branch.y[1]]
    while joined := [link for link in links if link & reached and link - reached]:
        reached.update(*joined)
    return reached


def _branches(tables: Tables, node: list[int]) -> list[Branch]:
    opened = {(s["et"], s["element"], s["bus"]) for s in tables["switch"] if not s["closed"]}
    branches = []
    for et, model in (("line", _line), ("trafo", _transformer)):
        for position, row in enumerate(tables[et]):
            f, t = (row[name] for name in ENDS[et])
            open_f, open_t = (et[0], position, f) in opened, (et[0], position, t) in opened
            if not row["in_service"] or (open_f and open_t):
                continue
            y, rated = model(row, tables["bus"][f]["vn_kv"], tables["bus"][t]["vn_kv"])
            if open_t:  # it still draws its charging current
                y = (y[0] - y[1] * y[2] / y[3], 0, 0, 0)
            elif open_f:
                y = (0, 0, 0, y[3] - y[1] * y[2] / y[0])
            branches.append(Branch(et, position, (node[f], node[t]), y, rated))
    return branches


def _line(line: Row, from_kv: float, _to_kv: float) -> tuple[TwoPort, tuple[float, float]]:
    scale = from_kv**2 * line["parallel"]
    series = scale / (complex(line["r_ohm_per_km"], line["x_ohm_per_km"]) * line["length_km"])
    charging = 1j * math.pi * 50 * line["c_nf_per_km"] * 1e-9 * line["length_km"] * scale
    rated = math.sqrt(3) * from_kv * line["max_i_ka"] * line["df"] * line["parallel"]
    return (series + charging, -series, -series, series + charging), (rated, rated)


def _transformer(trafo: Row, hv_kv: float, lv_kv: float) -> tuple[TwoPort, tuple[float, float]]:
    """The T model, between an ideal transformer on each side."""
    windings = {"hv": trafo["vn_hv_kv"] / hv_kv, "lv": trafo["vn_lv_kv"] / lv_kv}
    rating = trafo["sn_mva"] * trafo["parallel"]
    rated = rating * trafo["df"] / windings["hv"], rating * trafo["df"] / windings["lv"]
    windings[trafo["tap_side"]] *= 1 + (trafo["tap_pos"] - trafo["tap_neutral"]) * trafo["tap_step_percent"] / 100
    reactive_percent = math.sqrt(trafo["vk_percent"] ** 2 - trafo["vkr_percent"] ** 2)
    half = 200 * rating / complex(trafo["vkr_percent"], reactive_percent)
    iron = trafo["pfe_kw"] / 1000 / trafo["sn_mva"]
    magnetising = rating * complex(iron, -math.sqrt(max((trafo["i0_percent"] / 100) ** 2 - iron**2, 0)))
    mutual = half**2 / (2 * half + magnetising)
    own, hv, lv = half - mutual, cmath.rect(windings["hv"], math.radians(trafo["shift_degree"])), windings["lv"]
    return (own / abs(hv) ** 2, -mutual / (hv.conjugate() * lv), -mutual / (hv * lv), own / lv**2), rated
