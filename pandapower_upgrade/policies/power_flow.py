"""The policy that changes nothing: every set point stays as the scenario gives it."""

from __future__ import annotations

import pandapower as pp

from pandapower_upgrade.grid.sources import check_sources
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.operation.power_flow import PowerFlows
from pandapower_upgrade.policies.freedom import Free
from pandapower_upgrade.policies.hookspecs import hookimpl


@hookimpl
def upgrade_operate(net: pp.pandapowerNet) -> None:
    pp.runpp(net)


@hookimpl
def upgrade_declare() -> list[Free]:
    return []


@hookimpl
def upgrade_prepare(study: Study) -> PowerFlows:
    check_sources(study, holds_set_points=True)
    return PowerFlows(study)


@hookimpl
def upgrade_modes(study: Study) -> list[Study]:
    return [study]
