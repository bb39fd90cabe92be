"""What a plan was made from: the options behind its measures, and its policy."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from pandapower import pandapowerNet
from scipy import sparse

from pandapower_upgrade.arrays import Bools
from pandapower_upgrade.errors import InputError, bad_argument
from pandapower_upgrade.policies.curtailment import Curtailment
from pandapower_upgrade.policies.plugins import Plugins
from pandapower_upgrade.results.plan import Plan
from pandapower_upgrade.tables.constraints import Constraints
from pandapower_upgrade.tables.inputs import Inputs, read_inputs
from pandapower_upgrade.tables.options import Offer, resolve, tabulate
from pandapower_upgrade.tables.timing import staged
from pandapower_upgrade.workflows.settings import APPROXIMATE


def minimises_losses(plan: Plan) -> bool:
    """Whether it is from `open_points`, so that its cost is in kW."""
    return plan.goal == "losses"


def is_switching(plan: Plan) -> bool:
    """Whether it is from `switch_lines` or `open_points`, so that its measures are none of the net's options."""
    return plan.goal in ("lines", "losses")


def is_approximate(plan: Plan) -> bool:
    return plan.settings.get("method") in APPROXIMATE or plan.settings.get("relaxation") == "ddp"


def inputs_of(net: pandapowerNet, plan: Plan) -> tuple[Inputs, Bools]:
    """The inputs, and which of their options the plan selects, in any year. Refuses a net that has changed since."""
    if not isinstance(plan, Plan):
        raise bad_argument("plan", f"is a {type(plan).__name__}", "Pass what pp.upgrade.plan returned")
    plan._check_net(net)
    if is_switching(plan):
        inputs = _with_switching_as_options(net, plan)
        return inputs, np.ones(len(inputs.options), dtype=bool)
    inputs = read_inputs(net, catalogue_if_bare=True)
    selected = np.asarray(inputs.options.index.isin(plan.selected.index))
    offered, columns = tabulate(net, inputs.options.subset(selected)), ["et", "element", "changes"]
    if sorted(offered[columns].itertuples()) != sorted(set(plan.selected[columns].itertuples())):
        raise bad_argument("net", "lacks the options that this plan chose from", "Create the same options again")
    if (roadmap := plan._roadmap) is not None:
        inputs = staged(net, inputs, **roadmap.settings)
        if inputs.timing is None or [own[:2] for own in inputs.timing.stages] != [own[:2] for own in roadmap.stages]:
            raise bad_argument("net", "has other years or futures than this plan", "Create the same scenarios again")
    return inputs, selected


def _with_switching_as_options(net: pandapowerNet, plan: Plan) -> Inputs:
    """A measure that closes a line may move several switches. A plan that does not work moves none."""
    firsts, groups = set(zip(plan.selected.et, plan.selected.element, strict=True)), list[list[Any]]()
    for change in plan._changes:
        if change[:2] in firsts or not groups:
            groups.append([])
        groups[-1].append(change)
    options = replace(
        resolve(net, [Offer(None, 0.0, group) for group in groups]), index=plan.selected.index[: len(groups)]
    )
    unbound = Constraints([], sparse.csr_matrix((0, len(options))), np.zeros(0))
    return replace(read_inputs(net), options=options, constraints=unbound)


def policy_of(plan: Plan) -> Any:
    """As far as its name tells."""
    name = str(plan.settings.get("policy", "power_flow"))
    if name == str(Curtailment()):
        return "curtailment"
    try:
        Plugins(name)
    except InputError:
        raise bad_argument("policy", f"the plan was made with {name!r}", "Pass it again as policy=") from None
    return name
