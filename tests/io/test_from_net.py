"""Scenarios from a net's time series, and from its customers."""

import copy
import warnings

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower import control, timeseries
from saving import notes_of, read, scenarios_of

from pandapower_upgrade.cli import main
from pandapower_upgrade.errors import Findings, InputError
from pandapower_upgrade.tables.scenarios import read_scenarios


def flows(net):
    """pandapower's result in each scenario."""
    scenarios = read_scenarios(net, Findings())
    for scenario in range(len(scenarios)):
        scenarios.apply(own := copy.deepcopy(net), scenario)
        pp.runpp(own, numba=False)
        yield own


def test_time_series_give_the_states_that_pandapower_runs(net):
    class Doubling(control.ConstControl):
        def time_step(self, net, time):
            net.sgen.loc[self.element_index, "p_mw"] = 2 * self.data_source.get_time_step_value(time, "a")

    source = timeseries.DFData(pd.DataFrame({"a": [0.01, 0.03, 0.02], "b": [0.02, 0, 0.01]}))
    net.load["scaling"] = 0.5
    control.ConstControl(net, "load", "p_mw", [0, 1], ["b", "a"], source, scale_factor=2, order=1)
    control.ConstControl(net, "load", "p_mw", 1, "b", source, order=0)
    control.ConstControl(net, "load", "q_mvar", [0, 2], "a", source)
    control.ConstControl(
        net, "load", "in_service", 2, "on", timeseries.DFData(pd.DataFrame({"on": [True, False, True]}))
    )
    control.ConstControl(net, "ext_grid", "vm_pu", 0, "a", source, in_service=False)
    Doubling(net, "sgen", "p_mw", [0], "a", source)
    writer = timeseries.OutputWriter(run := copy.deepcopy(net), log_variables=[("res_bus", "vm_pu")])
    timeseries.run_timeseries(run, range(3), verbose=False, numba=False)
    pp.upgrade.create_scenarios_from_net(net)
    np.testing.assert_allclose([one.res_bus.vm_pu for one in flows(net)], writer.output["res_bus.vm_pu"], atol=1e-8)
    assert "time series" not in notes_of(net)


@pytest.mark.parametrize(
    ("name", "steps", "message"), [("b", 2, "row 1.*cannot be read"), ("a", 3, "row 1.*other time steps than")]
)
def test_time_series_that_do_not_fit(net, name, steps, message):
    with pytest.raises(InputError, match="holds no time series"):
        pp.upgrade.create_scenarios_from_net(net)
    for element, own, count in ((0, "a", 2), (1, name, steps)):
        control.ConstControl(net, "load", "p_mw", element, own, timeseries.DFData(pd.DataFrame({"a": np.ones(count)})))
    with pytest.raises(InputError, match=message):
        pp.upgrade.create_scenarios_from_net(net)


def test_simbench_profiles_and_load_cases(net):
    pytest.importorskip("simbench")
    net.load["profile"], net.sgen["profile"], net.sgen["type"] = "H0", "PV1", "PV"
    time = pd.DataFrame({"time": ["30.10.2016 02:00"] * 2})
    net["profiles"] = {"load": time.assign(H0_pload=[1, 0.5], H0_qload=0.0), "renewables": time.assign(PV1=[0, 0.25])}
    net.profiles |= {"powerplants": time, "storage": time}
    net["loadcases"] = pd.DataFrame(
        {"pload": 0.1, "qload": 0.1, "Wind_p": 1, "PV_p": 0.9, "RES_p": 1, "Slack_vm": 1.05}, ["lPV"]
    )
    pp.upgrade.create_scenarios_from_net(net)
    pp.upgrade.create_scenarios_from_net(net, "loadcases")
    names, values = scenarios_of(net)
    assert names == ["30.10.2016 02:00", "30.10.2016 02:00 (repeated)", "bc", "lPV"]
    assert values["sgen", "p_mw", 0] == pytest.approx(net.sgen.p_mw[0] * np.array([0, 0.25, 1, 0.9]))
    assert values["load", "p_mw", 2] == pytest.approx(net.load.p_mw[2] * np.array([1, 0.5, 1, 0.1]))


def test_standard_profiles(net, save):
    pytest.importorskip("demandlib")
    filters, net.sgen["type"] = list(warnings.filters), "PV"
    table = save("Kunde;Lastprofil;Jahresverbrauch [MWh]\nSchool;G1;1\nBäckerei;Haushalt;3,5\nBäckerei;Gewerbe;20")
    pp.upgrade.create_scenarios_from_net(net, customers=table)
    assert "error" not in [entry[0] for entry in warnings.filters if entry not in filters]
    names, values = scenarios_of(net)
    assert len(names) == 365 * 96 + 1 and names[-1].endswith("with feed-in")
    assert [sum(values["load", "p_mw", k][:-1]) / 4 for k in (0, 1)] == pytest.approx([23.5, 1])
    assert max(values["load", "p_mw", 1]) == pytest.approx(490e-6, rel=0.05)  # G1 peaks near 490 W for 1,000 kWh a year
    assert values["load", "q_mvar", 1][0] == pytest.approx(values["load", "p_mw", 1][0] / 4)
    assert values["sgen", "p_mw", 0][-2:] == [0, pytest.approx(0.85 * net.sgen.p_mw[0])]
    assert "hide the peaks" in notes_of(net) and "at their power in the net: load 2" in notes_of(net)


def test_standard_profiles_beside_meters(net, save):
    bdew = pytest.importorskip("demandlib.bdew")
    customers = pd.DataFrame({"load": [0, 1], "type": "commerce", "annual_kwh": 1e6})
    values = read(net, save("time,School [kW]\n2030-01-14 11:00+01:00,7"), customers=customers)[1]
    expected = bdew.G25(pd.date_range("2030-01-14 11:00", periods=2, freq="15min")).iloc[0] / 1000
    assert values["load", "p_mw", 1] == [0.007] and values["load", "p_mw", 0] == [pytest.approx(expected, rel=0.03)]


def kerber_kw(homes):
    return homes * 30 * (0.07 + 0.93 * homes**-0.75)


def test_each_branch_peaks_with_the_customers_behind_it(net):
    """The feeder has 3, 2 and 1 homes. A stub with 10 hangs on its first bus, and a charger on its last."""
    stub = pp.create_bus(net, 0.4)
    pp.create_line(net, net.load.bus[0], stub, 0.1, "NAYY 4x150 SE")
    pp.create_loads(net, [stub, net.load.bus[2]], [0, 0.011])
    net.load = net.load.assign(customer_type=["home"] * 4 + [None], count=[3, 2, 1, 10, None], scaling=0.5)
    net.load["installed_kw"], net.sgen["type"] = 30 * net.load["count"], "PV"
    net.line[["r_ohm_per_km", "x_ohm_per_km"]] = 1e-5
    pp.upgrade.create_scenarios_from_net(net, "simultaneity")
    *loaded, feeding = flows(net)
    expected = np.array([*(kerber_kw(homes) + 11 for homes in (16, 3, 1)), kerber_kw(10)])
    np.testing.assert_allclose(1000 * np.max([one.res_line.p_from_mw for one in loaded], axis=0), expected, rtol=1e-4)
    assert len(loaded) == 2 and feeding.res_sgen.p_mw[0] == pytest.approx(0.85 * net.sgen.p_mw[0])
    assert 1000 * feeding.res_load.p_mw.sum() == pytest.approx(0.1 * expected[0])


@pytest.mark.parametrize(
    ("source", "columns", "message"),
    [
        (
            "standard_profiles",
            {"type": "heat pump", "annual_kwh": 5},
            "row 1, column type: 'heat_pump' has no standard",
        ),
        ("standard_profiles", {"type": "home", "installed_kw": 5}, "row 1, column annual_kwh: is empty"),
        ("simultaneity", {"type": "hom", "installed_kw": 5}, "Did you mean 'home'"),
        ("simultaneity", {"simultaneity": 7}, "column simultaneity: must be a number, from 0 to 1"),
        ("simultaneous", {}, "Did you mean 'simultaneity'"),
    ],
)
def test_bad_customers(net, source, columns, message):
    with pytest.raises(InputError, match=message):
        pp.upgrade.create_scenarios_from_net(net, source, customers=pd.DataFrame({"element": ["School"]} | columns))


def test_meters_and_customers_on_the_command_line(net, save, tmp_path, capsys):
    pp.to_json(net, grid := str(tmp_path / "grid.json"))
    files = {
        "--profiles": save("meter,time,kW\nDE1,2030-01-14 11:00,7\nDE2,2030-01-14 11:00,1"),
        "--meters": save("meter,element\nDE1,School", "map.csv"),
        "--customers": save("element,type,installed_kw\nBäckerei,commerce,12", "customers.csv"),
    }
    arguments = [str(part) for pair in files.items() for part in pair]
    main(["check", grid, *arguments, "--from-net", "simultaneity", "--out", str(tmp_path / "out")])
    printed = " ".join(" ".join(capsys.readouterr()).split())
    assert "3 scenarios" in printed and printed.count("left out of table.csv: 'DE2'") == 1
