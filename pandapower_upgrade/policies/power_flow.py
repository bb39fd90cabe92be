"""The policy that changes nothing: every set point stays as the scenario gives it."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import pandapower as pp

from pandapower_upgrade.arrays import Bools, Ints
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.operation.power_flow import Flow, PowerFlow
from pandapower_upgrade.policies.hookspecs import hookimpl


@hookimpl
def upgrade_operate(net: pp.pandapowerNet) -> None:
    pp.runpp(net)


@hookimpl
def upgrade_prepare(study: Study) -> Callable[[Bools, Ints], Flow]:
    @cache
    def power_flow(variant: int) -> PowerFlow:
        return PowerFlow(study, study.variants[variant])

    return lambda selected, scenarios: power_flow(study.variant_of[scenarios[0]]).run(selected, scenarios)
