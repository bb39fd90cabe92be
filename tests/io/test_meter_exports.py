"""Meter exports as grid operators have them give the scenarios of the clean file."""

from datetime import time

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from saving import notes_of, read, text, workbook

from pandapower_upgrade.errors import InputError
from pandapower_upgrade.tables.inputs import read_inputs

TIMES = pd.date_range("2030-01-14 23:15", periods=6, freq="15min")
KW = {"School": [10.5, 20.0, 0.0, 70.0, 30.0, 10.0], "Bäckerei": [4.0, 8.0, 2.5, 6.0, 1.0, 3.0]}
CLEAN = (
    [f"{t:%Y-%m-%d %H:%M}" for t in TIMES],
    {("load", "p_mw", k): pytest.approx(np.array(KW[name]) / 1000) for k, name in enumerate(["Bäckerei", "School"])},
)
QUARTER = pd.Timedelta("15min")
READINGS = [(name, t, kw) for name, values in KW.items() for t, kw in zip(TIMES, values, strict=True)]


def long(header, row, readings=READINGS):
    return [header.split(";"), *(row(*reading) for reading in readings)]


def wide(header, label, times=1):
    return [header.split(";"), *([*label(t), *(times * kw[k] for kw in KW.values())] for k, t in enumerate(TIMES))]


def day(t):
    return f"{t:%d.%m.%Y}"


def clock(t):
    return f"{t:%H:%M}"


BOTH, BOTH_KWH = "School [kW];Bäckerei [kW]", "School [kWh];Bäckerei [kWh]"
EXPORTS = {
    "long": long("meter;timestamp;power [kW]", lambda m, t, kw: [m, str(t), kw]),
    "long, backwards": long("time;name;kW", lambda m, t, kw: [str(t), m, kw], READINGS[::-1]),
    "long, by table and index": long("time;load;p_mw", lambda m, t, kw: [str(t), int(m == "School"), kw / 1000]),
    "long, German": long(
        "Zählpunkt;Datum;Uhrzeit;Wert;Einheit;Status", lambda m, t, kw: [m, day(t), clock(t), kw / 4, "kWh", "W"]
    ),
    "long, two columns of names": long(
        "Zählernummer;Anlage;Zeitstempel;Wirkleistung Bezug (W)", lambda m, t, kw: [len(m), m, str(t), 1000 * kw]
    ),
    "long, any header for the meters": long("Ort;Zeit;Verbrauch kWh/15min", lambda m, t, kw: [m, str(t), kw / 4]),
    "long, OBIS codes": [
        *long("MeLo;OBIS;Beginn;Menge [kWh]", lambda m, t, kw: [m, "1-1:1.29.0", f"{t:%Y%m%d%H%M}", kw / 4 + 1]),
        *([m, "1-1:2.29.0", f"{t:%Y%m%d%H%M}", 1.0] for m, t, _ in READINGS),
    ],
    "long, both directions": long("meter;time;import [kW];export [kW]", lambda m, t, kw: [m, str(t), kw + 2, -2.0]),
    "long, unit in the title": [["Werte in kW"], *long("Zähler;Zeit;Wert", lambda m, t, kw: [m, str(t), kw])],
    "long, units below": [["id", "time", "value"], ["", "", "kW"], *([m, str(t), kw] for m, t, kw in READINGS)],
    "start and end": wide(f"von;bis;{BOTH_KWH}", lambda t: [str(t), str(t + QUARTER)], 0.25),
    "end included": wide(f"start;end;{BOTH_KWH}", lambda t: [str(t), str(t + QUARTER - pd.Timedelta("1s"))], 0.25),
    "date, start and end": wide(f"Datum;Von;Bis;{BOTH_KWH}", lambda t: [day(t), clock(t), clock(t + QUARTER)], 0.25),
    "four columns": wide(
        f"Datum von;Uhrzeit von;Datum bis;Uhrzeit bis;{BOTH_KWH}",
        lambda t: [day(t), clock(t), day(t + QUARTER), clock(t + QUARTER)],
        0.25,
    ),
    "a range": wide(f"Datum;Zeit;{BOTH_KWH}", lambda t: [day(t), f"{clock(t)}-{clock(t + QUARTER)}"], 0.25),
    "weekday": wide(f"Nr;Tag;Datum;Uhrzeit;{BOTH}", lambda t: [t.minute, "Mo", day(t), f"{clock(t)} Uhr"]),
    "parts of a date": wide(f"year;month;day;hour;minute;{BOTH}", lambda t: t.timetuple()[:5]),
    "local time and UTC": wide(f"time (local);time (UTC);{BOTH}", lambda t: [str(t), str(t - 4 * QUARTER)]),
    "units below": [["time", *KW], ["Einheit", "kW", "kW"], *wide("", lambda t: [str(t)])[1:]],
    "a column of units": wide("time;unit;School;Bäckerei", lambda t: [str(t), "MW"], 0.001),
    "quantities in words": wide("time;School Bezug [kWh];Bäckerei - active power (kWh)", lambda t: [str(t)], 0.25),
    "status and remark": wide(f"time;Status;Bemerkung;{BOTH}", lambda t: [str(t), "OK", ""]),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_exports_give_the_clean_scenarios(net, save, name):
    spell = [text, lambda rows: text(rows, ";", True, str.upper).encode("cp1252"), workbook][len(name) % 3]
    assert read(net, save(spell(EXPORTS[name]))) == CLEAN


def test_a_spreadsheets_own_dates_and_times(net, save):
    rows = long("Zählpunkt;Datum;Zeit;kW", lambda m, t, kw: [m, t.date(), time(t.hour, t.minute), kw])
    assert read(net, save(workbook(rows))) == CLEAN


def test_a_file_for_each_meter_and_day(net, save):
    paths = []
    for name in KW:
        for part in (slice(0, 4), slice(3, 6)):  # they share midnight
            rows = long("Zeit;kW", lambda _, t, kw: [str(t), kw], [r for r in READINGS if r[0] == name][part])
            title = [["Zählpunkt:", name]] * (name == "School")
            paths.append(save(title + rows, f"Lastgang_{'x' if title else name}_{part.start}.csv"))
    assert read(net, paths) == CLEAN


def test_counts_become_powers(net, save):
    counts = 5000 + np.cumsum([0, *KW["School"][:-1]]) / 4
    rows = [["time", "School Zählerstand [kWh]"], *zip(map(str, TIMES), counts, strict=True)]
    assert read(net, save(rows))[1]["load", "p_mw", 1] == pytest.approx(np.array([*KW["School"][:5], 30]) / 1000)


@pytest.mark.parametrize("hours", ["01 2A 2B 03", "01 02 02 03"])
@pytest.mark.parametrize("is_long", [False, True])
def test_the_repeated_hour(net, save, hours, is_long):
    labels = [f"27.10.2030 {hour}:{minute}" for hour in hours.split() for minute in ("00", "30")]
    rows = [["time", "School [kWh]", "Bäckerei [kWh]"], *([t, "" if k == 4 else k, 1] for k, t in enumerate(labels))]
    if is_long:
        rows = [["time", "meter", "kWh"], *([row[0], name, row[k]] for row in rows[1:] for k, name in enumerate(KW, 1))]
    names, values = read(net, save(rows))
    assert [name[11:] for name in names[3:7]] == ["02:30", "02:00 (repeated)", "02:30 (repeated)", "03:00"]
    assert values["load", "p_mw", 1] == pytest.approx(np.arange(8) / 500)


@pytest.fixture
def fortnight():
    times = pd.date_range("2030-01-07", periods=14 * 24, freq="h", name="time")
    return pd.DataFrame({"School [kW]": 1.0 + times.hour + 30 * times.dayofweek, "Bäckerei [kW]": 5.0}, times)


def test_gaps_are_filled_by_the_rule_and_counted(net, save, fortnight):
    holed = fortnight.assign(status="W")
    holed.iloc[[5, 6, *range(200, 215)], 0] = np.nan
    holed.iloc[60] = 0, 0, "fehlt"
    names, values = read(net, save(holed.drop(holed.index[30]).to_csv()))
    assert names == list(fortnight.index.strftime("%Y-%m-%d %H:%M"))
    assert values["load", "p_mw", 1] == pytest.approx(fortnight.iloc[:, 0].to_numpy() / 1000)
    net = pp.from_json_string(pp.to_json(net))
    assert "Filled 21 missing values, up to two hours by a straight line" in " ".join(pp.upgrade.check(net).notes)
    assert "19 in 'School [kW]', 2 in 'Bäckerei [kW]'" in notes_of(net)
    net.upgrade_scenario = net.upgrade_scenario.iloc[100:102]
    assert "Filled" in notes_of(net)
    net.upgrade_scenario = net.upgrade_scenario.iloc[:0]
    assert "Filled" not in notes_of(net)


def test_many_gaps_must_be_allowed(net, save, fortnight):
    fortnight.iloc[:84, 0] = np.nan
    with pytest.raises(InputError, match=r"column School \[kW\]: lacks 84 of 336 values.*max_missing=0.25"):
        read(net, save(fortnight.to_csv()))
    assert read(net, save(fortnight.to_csv()), max_missing=0.25)[1]["load", "p_mw", 1][0] == 0.001


def test_chosen_days_stay_as_they_are(net, save, fortnight):
    assert len(read(net, save(fortnight[fortnight.index.dayofweek == 2].to_csv()))[0]) == 48
    assert "gaps after 2030-01-09 23:00" in notes_of(net)


def test_an_hourly_meter_among_quarter_hourly_ones(net, save):
    times = pd.date_range("2030-01-07", periods=16, freq="15min")
    rows = [
        ["meter", "time", "kWh"],
        *(["School", t, 1] for t in times),
        *(["Bäckerei", t, t.hour] for t in times[::4]),
    ]
    assert read(net, save(rows))[1] == {
        ("load", "p_mw", 1): [0.004] * 16,
        ("load", "p_mw", 0): list(np.repeat([0, 0.001, 0.002, 0.003], 4)),
    }


def test_daily_and_monthly_sums_hide_peaks(net, save):
    rows = [["von", "bis", "School [MWh]"], ["01.01.2030", "31.01.2030", 744], ["01.02.2030", "28.02.2030", 1344]]
    assert read(net, save(rows))[1] == {("load", "p_mw", 1): [1, 2]}
    read(net, save([["date", "School [kWh]"], ["2030-01-01", 24], ["2030-01-02", 48]], "days.csv"))
    assert "days.csv has steps of up to 24 h. Means over so long hide peaks" in notes_of(net)


def test_energies_at_a_changing_resolution_are_refused(net, save):
    times = pd.date_range("2030-01-07", periods=80, freq="15min")
    with pytest.raises(InputError, match="no evenly spaced times"):
        read(net, save([["time", "School [kWh]"], *([t, 1] for t in [*times[:16:4], *times[16:]])]))


@pytest.mark.parametrize("form", ["long", "wide"])
def test_strange_meters_and_elements_without_one_are_listed(net, save, form):
    rows = wide(f"time;DE0999 [kW];{BOTH}", lambda t: [str(t), 1])
    rows = rows if form == "wide" else [*EXPORTS["long"], ["DE0999", str(TIMES[0]), 1]]
    assert read(net, save(rows)) == CLEAN
    assert "left out of table.csv: 'DE0999" in notes_of(net)
    assert "at their power in the net: load 2; sgen 0." in notes_of(net)


@pytest.mark.parametrize("form", ["dict", "file", "column"])
def test_meters_are_mapped(net, save, form):
    """The numbers are also indices of other loads."""
    rows = long("meter;time;kW", lambda m, t, kw: ["000" if m == "School" else "001", str(t), kw])
    meters = {"dict": {0: "School", "1": ("load", 0)}, "file": save("Zähler;Anlage\n0;school\n01;load 0", "map.csv")}
    if form == "column":
        net.load["Zählpunkt"] = [1, 0, None]
    assert read(net, save(rows), meters=meters.get(form)) == CLEAN


def test_mapped_meters_add_up_and_take_a_factor(net, save):
    meters = pd.DataFrame({"meter": [*"abcc"], "element": ["School", "School", "load 0", "PV roof"]})
    path = save("case,a [kW],b [kW],c export [kW]\npeak,1,2,8")
    found = read(net, path, meters=meters.assign(factor=[40, None, 1, 0.5]))[1]
    assert found == {("load", "p_mw", 1): [0.042], ("sgen", "p_mw", 0): [0.004]}


@pytest.mark.parametrize(
    ("header", "values", "note"),
    [
        ("PV roof [kW]", [-20, 0.1], "sgen 0 is negative in the scenarios, and so counts as consumption"),
        ("School [kW]", [-20, 0], "load 1 is negative in the scenarios, and so counts as generation"),
        ("School [MW]", [20, 30], "load 1 reaches 30 MW"),
        ("School [kWh]", range(900, 912), "'School [kWh]' in table.csv never falls"),
        ("PV roof [kW]", [20, -0.1], None),
        ("School [kW]", [-20, 3], None),
    ],
)
def test_implausible_values_get_a_note(net, save, header, values, note):
    read(net, save([["time", header], *([TIMES[0] + k * QUARTER, value] for k, value in enumerate(values))]))
    doubts = [said for said in read_inputs(net).defaults if type(said).__name__ == "Suspect"]
    assert [note in doubt for doubt in doubts] == [True] * bool(note)


def test_years_and_futures(net, save):
    def periods():
        stored, net["upgrade_scenario"] = net.upgrade_scenario, net.upgrade_scenario.iloc[:0]
        return stored[["name", "year", "future"]].to_numpy().tolist()

    expected = [["peak", 2030, None], ["peak", 2035, "fast"]]
    found = read(net, save("Jahr;Zukunft;Fall;School [kW]\n2030;;peak;1\n2035;fast;peak;2"))[1]
    assert found == {("load", "p_mw", 1): [0.001, 0.002]} and periods() == expected
    sheets = {name: [["case", "School [kW]"], ["peak", kw]] for name, kw in (("2030", 1), ("2035 fast", 2))}
    assert read(net, save(workbook([["Read me"]], **sheets)))[1] == found and periods() == expected
    read(net, undated := save("case,PV roof [kW]\npeak,1", "solar.csv"), year=2030)
    assert periods() == expected[:1]
    with pytest.raises(InputError, match=r"solar\.csv: has no years"):
        read(net, [save(workbook([["Read me"]], **sheets)), undated])
