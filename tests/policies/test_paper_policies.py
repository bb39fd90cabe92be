"""The OPF with slack variables and the curtailment by OPF of Merkli et al., against independent solves."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest
from scipy.optimize import brentq

import pandapower_upgrade as upgrade
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.tables.inputs import read_inputs

SUN, HOURS = np.array([1.0, 0.9, 0.6, 0.2]), np.array([100, 300, 1000, 3000])


def two_plants():
    """The plant at the far end moves the highest voltage twice as much as the near one."""
    net = pp.create_empty_network()
    buses = pp.create_buses(net, 3, 0.4, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, 0)
    lines = pp.create_lines(net, buses[:-1], buses[1:], 0.15, "NAYY 4x50 SE")
    pp.create_sgens(net, buses[1:], 0.04)
    upgrade.create_options(net, "line", lines, [15_000, 11_000], parallel=2)
    upgrade.create_scenarios(net, {("sgen", "scaling"): pd.DataFrame({0: SUN, 1: SUN})}, HOURS)
    return net


def far_cut(net, sun, near_cut=0.0):
    """The share that the far plant must lose, by pandapower."""

    def excess(cut):
        net.sgen["scaling"] = sun * (1 - np.array([near_cut, cut]))
        pp.runpp(net, numba=False)
        return net.res_bus.vm_pu.max() - 1.05

    return brentq(excess, 0, 1, xtol=1e-6) if excess(0) > 0 else 0.0


def cuts(net, share):
    study = Study(net, read_inputs(net))
    return upgrade.Curtailment(max_energy_share=share, by="opf")._optimiser(study).shares(study.nothing, study.cases)


def test_the_opf_cuts_the_plant_in_the_way_and_then_the_next():
    net, energy = two_plants(), SUN * HOURS
    needed = np.array([far_cut(copy.deepcopy(net), sun) for sun in SUN])
    alone = needed @ energy / energy.sum()
    assert cuts(net, 1.01 * alone) == pytest.approx(np.array([0 * needed, needed]), abs=2e-3)
    near, far = cuts(net, 0.8 * alone)
    assert far @ energy / energy.sum() == pytest.approx(0.8 * alone) and 0 < near @ energy < far @ energy
    assert far[:2] == pytest.approx([far_cut(copy.deepcopy(net), SUN[k], near[k]) for k in range(2)], abs=2e-3)
    assert not upgrade.check(net, policy=upgrade.Curtailment(max_energy_share=0.6 * alone, by="opf")).ok


def test_the_opf_needs_less_than_the_rule():
    """The rule spends the allowance of a plant on its peaks, whether or not they are in the way."""
    net = two_plants()
    for k in range(3):
        upgrade.create_scenario(
            net, f"sunny and busy {k}", weight=1000, sgen={"scaling": 1.0}, ext_grid={"vm_pu": 0.96}
        )
    rule, opf = (upgrade.plan(net, policy=upgrade.Curtailment(by=by), progress=False) for by in ("rule", "opf"))
    assert (opf.status, opf.cost) == ("optimal", 0) and rule.cost > 0
    tight = upgrade.plan(net, policy=upgrade.Curtailment(max_energy_share=1e-3, by="opf"), progress=False)
    assert (tight.status, tight.cost) == ("optimal", upgrade.plan(net, progress=False).cost)
    with pytest.raises(upgrade.InputError, match="argument by"):
        upgrade.Curtailment(by="OPF")


def test_the_soft_opf_says_by_how_much_a_limit_is_passed():
    """The plant absorbs all the Q that it can, and that is not enough."""
    net = two_plants()
    net.sgen.loc[1, ["controllable", "min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]] = (
        True,
        0.04,
        0.04,
        -0.01,
        0.01,
    )
    net.sgen["controllable"], net.bus["max_vm_pu"] = [False, True], [1.1, 1.1, 1.05]
    found = upgrade.check(net, policy="soft_opf").violations
    net.sgen.loc[1, "q_mvar"] = -0.01
    pp.runpp(net, numba=False)
    assert (found.kind[0], found.element[0]) == ("max_vm_pu", 2)
    assert found.value[0] == pytest.approx(net.res_bus.vm_pu[2], abs=1e-6)
    net.sgen.loc[1, "q_mvar"] = 0.0
    soft, hard = (upgrade.plan(net, policy=policy, progress=False) for policy in ("soft_opf", "opf"))
    assert soft.status == "optimal" and soft.cost == hard.cost > 0


def test_ieee_30_needs_no_upgrade_under_the_opf_and_some_under_the_power_flow():
    """Table I of Merkli et al."""
    net = pandapower.networks.case30()
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 1.01, 1.07
    net.gen[["vm_pu", "min_vm_pu", "max_vm_pu"]], net.ext_grid["vm_pu"] = (1.04, 1.01, 1.07), 1.04
    assert upgrade.check(net, policy="soft_opf").ok and not upgrade.check(net).ok
