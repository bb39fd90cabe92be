"""The policy that changes nothing: every set point stays as the scenario gives it."""

from __future__ import annotations

import numpy as np
import pandapower as pp

from pandapower_upgrade.errors import Findings, UnsupportedError
from pandapower_upgrade.grid.circuit import TOLERANCE
from pandapower_upgrade.grid.devices.power_flow import run_power_flow
from pandapower_upgrade.grid.devices.results import device_excess
from pandapower_upgrade.grid.sources import check_sources
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.operation.power_flow import PowerFlows
from pandapower_upgrade.policies.freedom import Free
from pandapower_upgrade.policies.hookspecs import hookimpl
from pandapower_upgrade.tables.elements import DEVICES


@hookimpl
def upgrade_operate(net: pp.pandapowerNet, study: Study) -> bool:
    """Set points that take a converter or a DC grid past a limit are no operating point."""
    if not uses_devices(study):
        pp.runpp(net)
        return True
    run_power_flow(net)
    return device_excess(net) <= TOLERANCE


@hookimpl
def upgrade_declare() -> list[Free]:
    return []


def uses_devices(study: Study) -> bool:
    """Whether any is in service in some scenario, or can be built."""
    units = (variant.union.units for variant in study.variants)
    return len(study.net.load_dc) > 0 or any(np.isin(own.et[own.active], DEVICES).any() for own in units)


@hookimpl(specname="upgrade_prepare")
def upgrade_prepare_any(study: Study) -> PowerFlows | None:
    if not uses_devices(study):
        return upgrade_prepare(study)
    check_sources(study, holds_set_points=True)
    return None


def refuse_devices(study: Study) -> None:
    findings, problem = Findings(), "this policy does not model converters and FACTS"
    for et in (*DEVICES, "load_dc") if uses_devices(study) else ():
        findings.add_rows(f"net.{et}", study.net[et].index, None, problem, "Use the policy power_flow or opf")
    findings.raise_any(UnsupportedError)


def upgrade_prepare(study: Study) -> PowerFlows:
    """The fast power flow, on which other policies build too. It has no devices."""
    refuse_devices(study)
    check_sources(study, holds_set_points=True)
    return PowerFlows(study)


@hookimpl
def upgrade_modes(study: Study) -> list[Study] | None:
    return None if uses_devices(study) else [study]
