"""The list that a plan chooses from, and what the plan says about it. A bound holds for that list alone."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pandapower_upgrade.errors import listing
from pandapower_upgrade.policies.plugins import Plugins
from pandapower_upgrade.tables.controllers import CONTROLLER
from pandapower_upgrade.tables.inputs import Inputs
from pandapower_upgrade.tables.measures import COPPER, KINDS
from pandapower_upgrade.tables.options import Options
from pandapower_upgrade.wording import counted


def on_offer(inputs: Inputs, plugins: Plugins) -> Inputs:
    """Without the options that the policy could not verify, and with notes on what the list lacks."""
    options, notes = inputs.options, []
    idle = np.zeros(len(options), dtype=bool)
    if plugins.ignores_controllers:
        idle[[edit.option for edit in options.edits if edit.et == CONTROLLER]] = True
    if idle.any():
        left = options.subset(idle)
        labels = zip(left.kinds, left.names, left.index, strict=True)
        names = listing(dict.fromkeys(kind or name or f"option {index}" for kind, name, index in labels))
        notes.append(
            f"Left out, since this policy runs no controllers: {counted(int(idle.sum()), 'option')} ({names}). "
            'To offer them, pass policy="controllers".'
        )
        constraints = inputs.constraints._replace(matrix=inputs.constraints.matrix[:, ~idle])
        inputs = replace(inputs, options=options.subset(~idle), constraints=constraints)
    return replace(inputs, defaults=[*inputs.defaults, *notes, *_on_generated(options, inputs.options)])


def _on_generated(stored: Options, offered: Options) -> list[str]:
    if (kinds := set(stored.kinds)) and kinds <= set(COPPER):
        return ['Only lines and transformers were offered: measures="all" adds splits, regulation, settings and more.']
    if thinned := [kind.thinned for name, kind in KINDS.items() if kind.thinned and name in set(offered.kinds)]:
        return [f"The list of measures was thinned, and the bound holds for that list. It has {'; '.join(thinned)}."]
    return []
