"""The hooks that an operating policy implements."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import pluggy

if TYPE_CHECKING:
    from pandapower import pandapowerNet

    from pandapower_upgrade.arrays import Bools, Ints
    from pandapower_upgrade.grid.study import Study
    from pandapower_upgrade.operation.power_flow import Flow

PROJECT = "pandapower_upgrade"
hookspec = pluggy.HookspecMarker(PROJECT)
hookimpl = pluggy.HookimplMarker(PROJECT)


@hookspec(firstresult=True)
def upgrade_operate(net: pandapowerNet) -> bool | None:
    """Operate one scenario, and leave an AC power flow's results in the net's `res_*` tables.

    `net` is a fresh copy with the candidate built and the scenario set. Return False, or let pandapower's
    `LoadflowNotConverged` pass, if there is no operating point. The same net must always get the same answer.
    """


@hookspec(firstresult=True)
def upgrade_prepare(study: Study) -> Callable[[Bools, Ints], Flow] | None:
    """Optionally return a fast function from (selected options, scenarios of one variant) to their operating points.

    It must agree with `upgrade_operate`, which confirms each plan.
    """
