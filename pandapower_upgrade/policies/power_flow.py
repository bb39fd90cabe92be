"""The policy that changes nothing: every set point stays as the scenario gives it. Other policies build on it."""

from __future__ import annotations

import numpy as np
import pandapower as pp

from pandapower_upgrade.grid.circuit import TOLERANCE
from pandapower_upgrade.grid.device_flow import run_power_flow
from pandapower_upgrade.grid.devices.model import has_devices
from pandapower_upgrade.grid.devices.results import device_excess
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.operation.switched import SwitchedFlows
from pandapower_upgrade.policies.freedom import Free
from pandapower_upgrade.policies.hookspecs import hookimpl
from pandapower_upgrade.tables.elements import DEVICES

_models_devices = True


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


@hookimpl
def upgrade_prepare(study: Study) -> SwitchedFlows | None:
    """The fast power flow has no devices."""
    study.check_set_points()
    return None if uses_devices(study) else SwitchedFlows(study)


@hookimpl
def upgrade_modes(study: Study) -> list[Study] | None:
    return None if uses_devices(study) else [study]


def uses_devices(study: Study) -> bool:
    """Whether any is in service in some scenario, or can be built."""
    if not has_devices(study.net):
        return False
    units = (variant.union.units for variant in study.intact)
    return len(study.net.load_dc) > 0 or any(np.isin(own.et[own.active], DEVICES).any() for own in units)
