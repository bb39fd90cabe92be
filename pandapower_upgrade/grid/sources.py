"""Checks that the sources of each variant define one power flow."""

from __future__ import annotations

from itertools import combinations
from typing import Any

import numpy as np
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Ints
from pandapower_upgrade.errors import Findings, UnsupportedError
from pandapower_upgrade.grid.circuit import FIXED_POWER, SLACK
from pandapower_upgrade.grid.series import Series
from pandapower_upgrade.grid.variant import Variant


def check_supply(variants: list[Variant], variant_of_scenario: Ints, names: np.ndarray) -> None:
    findings = Findings()
    for number, variant in enumerate(variants):
        if not variant.supplied.any():
            rows = names[variant_of_scenario == number]
            findings.add_rows(
                "net.upgrade_scenario", rows, None, "no source is in service", "Keep an ext_grid in service"
            )
    findings.raise_any()


def check_set_points(
    net: pandapowerNet, settings: dict[str, Any], series: Series, groups: list[tuple[Variant, Ints]]
) -> None:
    """`groups` holds each variant with its scenarios."""
    wrong, unsupported = Findings(), Findings()
    for variant, scenarios in groups:
        _check_agreement(net, variant, series, scenarios, wrong)
        _check_sharing(net, variant, settings, wrong, unsupported)
    Findings(dict.fromkeys(wrong)).raise_any()
    Findings(dict.fromkeys(unsupported)).raise_any(UnsupportedError)


def _check_agreement(net: pandapowerNet, variant: Variant, series: Series, scenarios: Ints, findings: Findings) -> None:
    units, piece = variant.union.units, variant.unit_states.piece
    sources = np.flatnonzero(units.active & (units.role != FIXED_POWER))
    shared = sources[np.bincount(units.node[sources])[units.node[sources]] > 1]
    for node in np.unique(units.node[shared]):
        for pair in combinations(shared[units.node[shared] == node], 2):
            vm = units.vm[[*pair], None] * series.rows(units.series[[*pair], 2], scenarios)
            if piece[pair[0]] != piece[pair[1]] and not np.allclose(vm[0], vm[1], rtol=1e-7):
                (et, row), other = ((units.et[unit], net[units.et[unit]].index[units.row[unit]]) for unit in pair)
                problem = f"differs from that of {other[0]} {other[1]} at the same bus"
                findings.add_rows(f"net.{et}", [row], "vm_pu", problem, "Give both the same set point")


def _check_sharing(
    net: pandapowerNet, variant: Variant, settings: dict[str, Any], wrong: Findings, unsupported: Findings
) -> None:
    circuit = variant.as_it_is
    units, sources = circuit.units, circuit.units.active & (circuit.units.role != FIXED_POWER)
    if settings["distributed_slack"]:
        if len(np.unique(circuit.islands()[units.node[sources & (units.role == SLACK)]])) > 1:
            problem = "a distributed slack over several islands is not modelled"
            unsupported.add("net.user_pf_options", "distributed_slack", problem, "Plan each island apart")
        if not units.slack_weight[variant.supplied[units.node]].sum() > 0:
            wrong.add(
                "net.ext_grid", "slack_weight", "the weights must add up to more than 0", "Give a source a weight"
            )
    if settings["enforce_q_lims"]:
        limited = sources & (units.role != SLACK) & circuit.nodes.zip_shares[units.node].any(axis=1)
        for et in dict.fromkeys(units.et[limited]):
            rows = net[et].index[units.row[limited & (units.et == et)]]
            problem = "enforce_q_lims at a bus with ZIP loads is not modelled"
            unsupported.add_rows(f"net.{et}", rows, "bus", problem, "Set voltage_depend_loads=False in user_pf_options")
