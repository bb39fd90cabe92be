"""Of the states of parallel circuits that act alike, only the cheapest stays."""

import itertools

import numpy as np
import pandapower as pp
import pytest
from nets import empty_net
from searches import WITHOUT_ENUMERATION, search_on

from pandapower_upgrade.proofs.loops.step import StateLoops
from pandapower_upgrade.workflows.planner import plan_with
from pandapower_upgrade.workflows.settings import Settings


def double_circuit():
    """Lines 0 and 1 are twins, drawn in opposite directions, and line 1 is the cheaper one to reinforce."""
    net = empty_net()
    pp.create_buses(net, 3, 110)
    pp.create_ext_grid(net, 0)
    pp.create_load(net, 1, 150)
    pp.create_lines_from_parameters(net, [0, 1, 0, 2], [1, 0, 2, 1], 10, 0.1, 0.4, 10, 0.3)
    pp.upgrade.create_options(net, "line", [0, 1], [5, 4], parallel=2)
    pp.upgrade.create_options(net, "line", [0, 1], [11, 10], parallel=3)
    return net


def remaining(net):
    """The pairs of circuit counts that the master may still choose."""
    search = search_on(net)
    StateLoops(search).begin()
    choices, found = search.master.choices, set()
    for one, other in itertools.product((1, 2, 3), repeat=2):
        selected = np.array([one == 2, other == 2, one == 3, other == 3])
        if choices.allowed[choices.vector(selected) > 0].all():
            found.add((one, other))
    return found


def test_the_cheapest_way_to_each_count_of_circuits_stays():
    assert remaining(double_circuit()) == {(1, 1), (1, 2), (2, 2), (2, 3), (3, 3)}
    plan = plan_with(double_circuit(), Settings(progress=False), WITHOUT_ENUMERATION)
    assert (plan.status, plan.cost) == ("optimal", 4)


@pytest.mark.parametrize("difference", ["length", "constraint", "outage"])
def test_circuits_that_can_be_told_apart_keep_all_states(difference):
    net = double_circuit()
    if difference == "length":
        net.line.loc[0, "length_km"] *= 1.000001
    elif difference == "constraint":
        pp.upgrade.create_budget(net, 100)
    else:
        pp.upgrade.create_contingencies(net, "line", [0])
    assert len(remaining(net)) == 9


def test_states_of_one_admittance_with_other_limits_both_stay():
    net = double_circuit()
    pp.upgrade.create_option(net, "line", 0, 1, max_i_ka=0.6)
    pp.upgrade.create_option(net, "line", 1, 1, max_i_ka=0.6)
    plan = plan_with(net, Settings(progress=False), WITHOUT_ENUMERATION)
    assert (plan.status, plan.cost) == ("optimal", 2)
