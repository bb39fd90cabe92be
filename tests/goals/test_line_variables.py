"""The moment hierarchies with line variables, against the figures of Mareček et al. and Bukhsh et al."""

from functools import partial

import numpy as np
import pandapower as pp
import pytest
from expansion_nets import case2mod, garver6y
from searches import search_on

from pandapower_upgrade.formulations.moment.hierarchy import LowestOrder
from pandapower_upgrade.goals.operation import Operation
from pandapower_upgrade.proofs.central import Central


def least_total(net, method):
    return pp.upgrade.plan(net, policy="opf", objective="total", method=method, progress=False)


def test_the_pqv_form_proves_the_optimum_that_the_sdp_misses():
    plan = least_total(case2mod(1.022), "moment")
    assert (plan.status, plan.selected.index.tolist()) == ("optimal", [0])
    assert plan.operating_cost == pytest.approx(905.728, abs=1e-3)


def test_the_iv_form_gives_the_table_for_garvers_six_buses():
    search = search_on(garver6y(), "opf")
    policy, formulation = search.goal.policy, partial(LowestOrder, form="iv", dense=False)
    central = Central(policy, search.master, partial(Operation(policy.operator).programme, formulation))
    for built, total in {"101": 1886.84, "111": 1817.86, "110": np.inf, "011": np.inf}.items():
        usable = search.master.choices.vector(np.array(list(built)) == "1") > 0
        assert 0.998 * total <= central.relax(usable, np.inf).bound <= total


def test_what_the_hierarchy_cannot_take_is_refused():
    with pytest.raises(pp.upgrade.UnsupportedError, match="too large on this net"):
        least_total(garver6y(), "moment-dense")
    pp.upgrade.create_option(net := case2mod(), "load", 0, 1, scaling=0.5)
    with pytest.raises(pp.upgrade.UnsupportedError, match="options on branches only"):
        least_total(net, "moment")
    with pytest.raises(pp.upgrade.InputError, match="policy='opf'"):
        pp.upgrade.plan(case2mod(), method="moment-iv")
