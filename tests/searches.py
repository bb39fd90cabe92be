"""A search that has not started, for tests that drive its steps one by one."""

from pandapower_upgrade.decomposition.progress import Progress
from pandapower_upgrade.goals.investment import Investment
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.policies.plugins import Plugins
from pandapower_upgrade.policies.policy import Policy
from pandapower_upgrade.search.loop import Search
from pandapower_upgrade.search.tuning import Tuning
from pandapower_upgrade.tables.inputs import read_inputs

WITHOUT_ENUMERATION = Tuning(quick_proof=0, enumeration_step=0)
THINNED = {"thin_from": 0, "trunk_nodes": 2, "thin_to": 3}  # as on a large grid


def search_on(net, policy="power_flow", **tuning):
    policy = Policy(Plugins(policy), Study(net, read_inputs(net)), progress=Progress(0, None, False))
    return Search(Investment(policy), Tuning(**tuning))
