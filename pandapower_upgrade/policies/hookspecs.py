"""The hooks of a plugin. An implementation may leave out arguments that it does not need.

`upgrade_operate`, `upgrade_declare` and `upgrade_suggest` are public, with the arguments `net`, `options` and `best`.
The other hooks and arguments serve the built-in policies, and may change in any release.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

import pluggy

if TYPE_CHECKING:
    import pandas as pd
    from pandapower import pandapowerNet

    from pandapower_upgrade.arrays import Bools, Ints
    from pandapower_upgrade.grid.regulators.controls import Controls
    from pandapower_upgrade.grid.study import Study
    from pandapower_upgrade.operation.power_flow import Flow
    from pandapower_upgrade.policies.freedom import Free

PROJECT = "pandapower_upgrade"
hookspec = pluggy.HookspecMarker(PROJECT)
hookimpl = pluggy.HookimplMarker(PROJECT)


@hookspec(firstresult=True)
def upgrade_operate(net: pandapowerNet, study: Study, case: int, selected: Bools) -> bool | None:
    """Operate one scenario, and leave an AC power flow's results in the net's `res_*` tables.

    `net` is a fresh copy with the candidate built, and the scenario and any outage set. Return False if there is
    no operating point. If pandapower's error for a power flow that does not converge passes, the candidate fails too,
    but that proves nothing. The same net must always get the same answer.
    """


@hookspec(firstresult=True)
def upgrade_declare(net: pandapowerNet, study: Study, case: int) -> list[Free] | None:
    """List what `upgrade_operate` may change in this scenario. An empty list means nothing.

    The bound takes everything else as fixed. Without this hook nothing is assumed, and bounds are weaker.
    """


@hookspec
def upgrade_suggest(options: pd.DataFrame, best: list[int] | None) -> Iterable[Iterable[int]] | None:
    """Suggest plans, each as a list of option indices. They are checked like any other candidate.

    Called at the start, and whenever the search has a better plan. `options` is as `list_options` gives it.
    """


@hookspec(firstresult=True)
def upgrade_prepare(study: Study, relaxation: str) -> Callable[[Bools, Ints], Flow] | None:
    """Return a fast function from (selected options, cases of one variant) to their operating points.

    It must agree with `upgrade_operate`, which confirms each plan.
    """


@hookspec(firstresult=True)
def upgrade_modes(study: Study) -> list[Study | Controls] | None:
    """Declare that the policy always ends in the plain power flow of one of these studies, or where its controls rest.

    That is the strongest declaration: on a radial grid it gives cuts at the price of a power flow.
    """
