"""Whatever a call leaves unused on the net, it names, ahead of the defaults."""

import pandapower as pp
import pandas as pd
import pytest
from pandapower import control, timeseries

import pandapower_upgrade as up

CALLS = {"plan": lambda net: up.plan(net, progress=False), "check": up.check, "opf": up.opf}


@pytest.fixture
def net():
    net = pp.create_empty_network()
    buses = [pp.create_bus(net, kv) for kv in (20, 0.4, 0.4)]
    pp.create_ext_grid(net, buses[0])
    pp.create_transformer(net, buses[0], buses[1], "0.4 MVA 20/0.4 kV")
    pp.create_line(net, buses[1], buses[2], 0.1, "NAYY 4x150 SE")
    pp.create_load(net, buses[2], 0.02)
    return net


def time_series(net):
    control.ConstControl(net, "load", "p_mw", [0], ["a"], timeseries.DFData(pd.DataFrame({"a": [0.01, 0.03, 0.02]})))


def idle_tap(net):
    net.trafo["tap_pos"], net.trafo["tap_changer_type"] = 1, None


UNUSED = {
    "1 DiscreteTapControl": lambda net: control.DiscreteTapControl(net, 0, 0.99, 1.02),
    "create_scenarios_from_net": time_series,
    "time series": lambda net: net.update(profiles={"load": pd.DataFrame({"H0_pload": [0.2, 0.5]})}),
    "runpp_3ph": lambda net: pp.create_asymmetric_load(net, 2, p_a_mw=0.005),
    "tap_changer_type": idle_tap,
    "in_ka of switch 0": lambda net: pp.create_switch(net, 1, 0, "l", in_ka=0.01),
    "consider_line_temperature": lambda net: net.line.insert(0, "temperature_degree_celsius", 70.0),
    "sgen 0": lambda net: pp.create_sgen(net, pp.create_bus(net, 0.4), 0.01),
}


@pytest.mark.parametrize("words", UNUSED)
def test_unused_data_is_named_first_and_default_limits_last(net, words):
    UNUSED[words](net)
    for call in CALLS.values():
        notes = call(net).notes
        assert words in notes[0]
        assert notes[
            -1
        ] == "Default limits: 0.9 to 1.1 p.u. at {0} of {0} buses; 100 % loading on 2 of 2 branches.".format(
            len(net.bus)
        )
        assert {type(note) for note in notes} == {str}


def test_data_that_is_used_or_idle_gets_no_note(net):
    pp.create_asymmetric_load(net, 2, p_a_mw=0.001, p_b_mw=0.001, p_c_mw=0.001)
    control.DiscreteTapControl(net, 0, 0.95, 1.05)
    pp.set_user_pf_options(net, numba=False)
    time_series(net)
    up.create_scenarios(net, {("load", "p_mw"): pd.DataFrame({0: [0.01, 0.03]})})
    assert "has 3 steps, and the net only 2 scenarios" in up.check(net, "controllers").notes[0]
    up.create_scenario(net, "third", load={"p_mw": 0.02})
    assert len(up.check(net, "controllers").notes) == 1
    assert "only if your policy runs them" in up.check(net, lambda net: pp.runpp(net, numba=False)).notes[0]
    net.controller["in_service"] = False
    assert len(up.check(net).notes) == 1


def test_a_power_flow_names_the_data_of_an_opf_and_an_opf_the_cases(net):
    net.ext_grid["max_p_mw"] = 0.001
    found = up.check(net)
    assert found.ok and "the limits on P or Q in net.ext_grid" in found.notes[0]
    found = up.check(net, "opf")
    assert not found.ok and "net.ext_grid" not in str(found.notes)

    up.create_scenario(net, "peak", load=2)
    spare = pp.create_line(net, 1, 2, 0.1, "NAYY 4x150 SE", in_service=False)
    up.create_contingencies(net, "line", [spare])
    assert "without its 1 scenario, 1 outage" in up.opf(net).notes[0]
    assert "left out, since the element is not in service: line 1" in up.check(net).notes[0]
