"""Catalogues, options and profiles give the same result however they were saved, or say what is wrong."""

import copy
import csv
import io
import zipfile
from datetime import datetime, time

import numpy as np
import openpyxl
import pandapower as pp
import pandas as pd
import pytest
from nets import THICK
from pandapower.toolbox import nets_equal
from saving import NAMED, options_of, read, scenarios_of, text, workbook

from pandapower_upgrade.errors import Findings, InputError
from pandapower_upgrade.io import columns, source
from pandapower_upgrade.tables.scenarios import read_scenarios

CATALOGUE = [
    ["name", "et", "std_type", "add_parallel", "max_kv", "cost", "cost_per_km"],
    ["Kabel groß", "line", THICK, "", 0.4, 1000.5, 50000],
    ["second unit", "trafo", "", 1, 0.4, 9000, ""],
]
OPTIONS = [
    ["et", "element", "cost", "std_type", "parallel", "max_i_ka", "in_service"],
    ["line", "head", 1200.5, THICK, "", "", ""],
    ["line", 2, 800, "", 2, 0.25, ""],
    ["load", "Bäckerei", 50, "", "", "", "false"],
]
PROFILES = [
    ["time", "Bäckerei [MW]", "load 1 p_mw", "PV roof [MW]"],
    ["2030-01-13 00:00", 0.0125, 0.02, 0],
    ["2030-01-13 13:15", 0.03, -0.001, 0.0405],
]
LABELS = ["2030-01-13 00:00", "2030-01-13 13:15"]


def parquet(rows):
    frame = pd.DataFrame(rows[1:], columns=rows[0]).map(lambda cell: None if cell == "" else cell)
    return frame.astype({"element": str} if "element" in frame else {}).to_parquet()


def titled(rows):
    return [["Prices; as of 2030, without VAT"], [], ["", ""], *rows[:2], [], ["", ""], *rows[2:], []]


SPELLINGS = {
    "clean": text,
    "semicolons and decimal commas": lambda rows: text(rows, ";", comma=True),
    "tabs": lambda rows: text(rows, "\t"),
    "quoted decimal commas": lambda rows: text(rows, comma=True, quoting=csv.QUOTE_ALL),
    "bom": lambda rows: text(rows).encode("utf-8-sig"),
    "utf-16": lambda rows: text(rows, "\t", comma=True).encode("utf-16"),
    "utf-16 without a mark": lambda rows: text(rows).encode("utf-16-be"),
    "windows-1252": lambda rows: text(rows, ";").encode("cp1252"),
    "old mac lines": lambda rows: text(rows, lineterminator="\r"),
    "upper case": lambda rows: text(rows, cell=str.upper),
    "stray spaces": lambda rows: text(rows, ";", cell=lambda c: f" {c}\xa0 "),
    "title and empty rows": lambda rows: "sep=;\n" + text(titled(rows), ";", comma=True),
    "empty columns": lambda rows: text([["", *row, "", ""] for row in rows]),
    "a column of notes": lambda rows: text([[*rows[0], "Comment"], *([*row, "a, b\nc"] for row in rows[1:])]),
    "excel": workbook,
    "excel with a title and a second sheet": lambda rows: workbook([["Read me"]], data=titled(rows)),
    "excel with numbers as text": lambda rows: workbook([[str(cell) for cell in row] for row in rows]),
    "parquet": parquet,
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same(net, save, spelling):
    pp.upgrade.create_options_from_catalogue(net, save(SPELLINGS[spelling](CATALOGUE)))
    pp.upgrade.create_options_from_file(net, save(SPELLINGS[spelling](OPTIONS)))
    assert options_of(net) == [
        *(("line", k, f"std_type={THICK}", 1000.5 + 50_000 * km) for k, km in enumerate([0.25, 0.2, 0.15])),
        ("trafo", 0, "parallel=2", 9000),
        ("line", 0, f"std_type={THICK}", 1200.5),
        ("line", 2, "parallel=2, max_i_ka=0.25", 800),
        ("load", 0, "in_service=False", 50),
    ]
    assert net.upgrade_option.name[0].casefold() == "kabel gross"
    powers = {
        ("load", "p_mw", 0): [0.0125, 0.03],
        ("load", "p_mw", 1): [0.02, -0.001],
        ("sgen", "p_mw", 0): [0, 0.0405],
    }
    assert read(net, save(SPELLINGS[spelling](PROFILES))) == (LABELS, powers)


@pytest.mark.parametrize(
    "times",
    [
        ("13.01.2030 00:00", "13.1.2030 13:15:00"),
        ("13.01.30", "13.01.30 13:15"),
        ("13/01/2030 0:00", "13/01/2030 13:15"),
        ("1/13/2030 12:00 AM", "1/13/2030 1:15:00 PM"),
        ("2030-01-12T24:00", "2030/01/13 13:15:00.000"),
        ("13-Jan-2030 00:00", "January 13, 2030 13:15"),
        (47496, 47496 + 13.25 / 24),
        (datetime(2030, 1, 13), datetime(2030, 1, 13, 13, 15)),
    ],
)
def test_date_spellings(net, save, times):
    assert read(net, save(workbook([["time", "School [kW]"], *([t, 1] for t in times)])))[0] == LABELS


def test_date_and_time_in_two_columns(net, save):
    rows = [["Date", "Time", "School kW"], [datetime(2030, 1, 13), time(0), 1], ["13.01.2030", "13:15", 2]]
    assert read(net, save(workbook(rows)))[0] == LABELS


@pytest.mark.parametrize("zoned", [False, True])
def test_clock_changes_are_ordinary(net, save, caplog, zoned):
    times = pd.date_range("2030-03-30", "2030-10-28", freq="h", tz="Europe/Berlin")
    rows = [[t.isoformat() if zoned else t.strftime("%d.%m.%Y %H:%M"), k] for k, t in enumerate(times)]
    names, values = read(net, save([["time", "PV roof [kWh]"], *rows]))
    assert len(set(names)) == len(times)
    np.testing.assert_allclose(values["sgen", "p_mw", 0], np.arange(len(times)) / 1000)
    assert ("2030-10-27 02:00+01:00" if zoned else "2030-10-27 02:00 (repeated)") in names
    assert "gaps" not in caplog.text


def test_energy_becomes_the_mean_power(net, save):
    rows = [["time", "School [kWh]"], ["2030-01-13 00:00", 1], ["2030-01-13 00:15", 2]]
    assert read(net, save(rows))[1] == {("load", "p_mw", 1): [0.004, 0.008]}


def test_the_skipped_hour_may_be_an_empty_row(net, save):
    rows = [["time", "School [kW]"], ["2030-03-31 01:00", 1], ["2030-03-31 02:00", ""], ["2030-03-31 03:00", 3]]
    assert read(net, save(rows))[1] == {("load", "p_mw", 1): [0.001, 0.003]}


@pytest.mark.parametrize(
    ("header", "cell", "expected"),
    [
        *(
            (h, "12.5", ("load", "p_mw", 1, 0.0125))
            for h in ["School (kW)", "school in kW", "load.1.p_kw", "Load #1 P [kW]"]
        ),
        ("School [W]", "1 250", ("load", "p_mw", 1, 0.00125)),
        ("School [W]", "1.250,5", ("load", "p_mw", 1, 0.0012505)),
        ("Farm, north [kvar]", "−5", ("load", "q_mvar", 2, -0.005)),
        ("sgen scaling", "80 %", ("sgen", "scaling", 0, 0.8)),
        ("ext_grid 0 vm_pu", "1.025", ("ext_grid", "vm_pu", 0, 1.025)),
        ("line tail in_service", "No", ("line", "in_service", 2, 0)),
    ],
)
def test_headers_name_element_quantity_and_unit(net, save, header, cell, expected):
    assert read(net, save([["scenario", header], ["peak", cell]]))[1] == {expected[:3]: [pytest.approx(expected[3])]}


def test_what_is_ambiguous_can_be_stated(net, save):
    path = save("time;Żuraw;weight\n01/02/2030;1,234;3\n".encode("cp1250"))
    net.load.loc[1, "name"] = "Żuraw"
    found = read(net, path, unit="kW", decimal=",", dayfirst=False, encoding="cp1250")
    assert found == (["2030-01-02 00:00"], {("load", "p_mw", 1): [0.001234]})
    assert list(net.upgrade_scenario.weight) == [3]


@pytest.mark.parametrize(("other", "expected"), [("0,5", 1.234), ("0.5", 1234)])
def test_other_numbers_tell_what_a_comma_means(net, save, other, expected):
    assert read(net, save(f"case;School [MW]\na;1,234\nb;{other}\n"))[1] == {("load", "p_mw", 1): [expected, 0.5]}


def test_a_meter_reading_is_not_scaled_again(net, save, caplog):
    net.load["scaling"] = 0.5
    read(net, save([["case", "School [kW]"], ["peak", 30]]))
    read_scenarios(net, Findings()).apply(net, 0)
    pp.runpp(net, numba=False)
    np.testing.assert_allclose(net.res_load[["p_mw", "q_mvar"]], [[0.01, 0.0025], [0.03, 0.0025], [0.01, 0.0025]])
    assert "scaling" in caplog.text


def test_files_are_joined_by_time(net, save):
    loads, solar = save("case,School [kW]\na,1\nb,2", "loads.csv"), save("case,PV roof [kW]\nb,4\na,3", "solar.csv")
    with pytest.raises(InputError, match=r"only one of them has 'b'"):
        read(net, [loads, save("case,PV roof [kW]\na,3")])
    assert read(net, [loads, solar])[1] == {("load", "p_mw", 1): [0.001, 0.002], ("sgen", "p_mw", 0): [0.003, 0.004]}


def test_prices_with_units_and_groups(net, save):
    pp.upgrade.create_options_from_catalogue(net, save("Table;Add parallel;Price [€/m]\nCable;1;80,50 €"))
    rows = "et;element;Cost (kEUR);max_i [A];group\nline;head;1,5;300;trench\nline;middle;2;300;trench"
    pp.upgrade.create_options_from_file(net, save(rows))
    assert options_of(net)[0] == ("line", 0, "parallel=2", 20_125)
    assert options_of(net)[3:] == [("line", 0, "max_i_ka=0.3; line 1: max_i_ka=0.3", 3500)]


PROFILE, PRICES, OPTION = "create_scenarios_from_file", "create_options_from_catalogue", "create_options_from_file"
REFUSED = [
    (PROFILE, "case;School [kW]\na;1,234", r"row 2, column School \[kW\]: '1,234' is ambiguous"),
    (PROFILE, "case;School [kW]\na;1,234\nb;0,5\nc;0.5", "row 2.*ambiguous"),
    (PROFILE, "Title\n\ncase,Twin [kW]\na,1", r"row 3, column 2: 'Twin \[kW\]' is ambiguous: it fits load 3, load 4"),
    (PROFILE, "case,load 2 [kW]\na,1", "it fits load 2, load 5"),
    (PROFILE, "case,Schol [kW]\na,1", "row 1, column 2: .* matches no element.*Did you mean 'School'"),
    (PROFILE, "case,School\na,1", "has no unit"),
    (PROFILE, "case,PV roof [kW],School [hp]\na,1,1", "column 3: .* has no unit that is known"),
    (PROFILE, "case,School p_mw [kW]\na,1", "column 2"),
    (PROFILE, "case,School [kW],load 1 p_mw\na,1,2", "sets p_mw of load 1, and so does"),
    (PROFILE, "time,School [kW]\n01/02/2030,1", "row 2, column time: .* the day or the month"),
    (PROFILE, "time,School [kW]\n2030-06-04 02:00,1\n2030-06-04 02:00,1", "row 3.*not at a clock change"),
    (PROFILE, "time,School [kW]\n2030-06-04,1\n2030-06-05,1\nTotal,2", "row 4.*'Total' is no time"),
    (PROFILE, "case,School [kW],PV roof [kW]\na,1,\nb,n/a,1", "(?s)row 3, column School.*empty.*row 2.*is empty"),
    (PROFILE, "case,School [kW]\na,high\nb,1", "row 2.*'high' is no number"),
    (PROFILE, "time,School [kW]\n2030-06-31,1\n2030-07-01,1\n2030-07-02,2", "row 2.*is no time"),
    (PROFILE, "case,School [kW]\na,1,5", "row 2: '5' stands right of the last column"),
    (PROFILE, 'case,School [kW]\na,1\n"b,2\nc,3', "row 3: a quotation mark is never closed"),
    (PROFILE, "case,School [kW]\na,1\nTotal,1", "row 3.*looks like a sum"),
    (PRICES, "et,add_parallel,cost\ntrafo,1,5\n\net,add_parallel,cost,name\nline,1,5,x", "right of the last column"),
    (PROFILE, "time,name,value\n2030-01-13,School,1", "row 2, column name: 'School' has no unit.*unit="),
    (PROFILE, "time,meter,kW\n2030-01-13,0,1", "no meter matches an element of the net: '0'.*meters="),
    (PROFILE, "time,element,kW\n2030-01-13,Twin,1", "row 2, column element: 'Twin' is ambiguous"),
    (PROFILE, "time,kW\n2030-01-13,1", "names no meter"),
    (PROFILE, "time,meter,value,unit\n2030-01-13,School,1,m³", "unknown quantity 'value m³'"),
    (PROFILE, "time,meter,kW\n2030-01-13,School,1\n2030-01-13,School,2", "row 3.*appears twice"),
    (PROFILE, "year,case,School [kW]\nsoon,a,1", "row 2, column year: 'soon' is no year"),
    (PRICES, "item,price\nNAYY 4x150,88", "row 2, column price: may be per metre or per km"),
    (PRICES, "item,unit,price\nNAYY 4x150,drum,88", "row 2, column unit: 'drum' is no unit"),
    (PRICES, "item,unit,price\nNAYY 4x240,m,88", "no row is a cable.*give its parameters"),
    (PRICES, "item,price per m,r [Ohm/km]\nNAYY 4x240,88,0.125", "row 2.*lacks a positive x_ohm_per_km and max_i_ka"),
    (PROFILE, "case,School [kWh]\na,1", "is an energy"),
    (PROFILE, "case,School [kW]\n", "no rows"),
    (PROFILE, "", "no header"),
    (PROFILE, b"\x00\x01\x02\x81" * 9, "is no text"),
    (PROFILE, b"PK\x03\x04 cut off", "damaged"),
    (PROFILE, workbook([["case", "School [kW]"], ["a", "=1+1"]]), "row 2, column B: a formula has no stored result"),
    (PRICES, "et;add_parallel;max_kv;cost\nline;1;0.4;55.000", "row 2, column cost: '55.000' is ambiguous"),
    (PRICES, "et,add_parallel,cost,colour\nline,1,5,red", "row 1, column colour: there is no such column"),
    (PRICES, "et,add_parallel,cost\n\nline,1,5\nline,1,-5", "row 4, column cost: must be a number"),
    (PRICES, "et,std_type,cost\nline,NAYY 4x151 SE,5", "row 2, column std_type.*Did you mean 'NAYY 4x150 SE'"),
    (PRICES, "et,add_parallel,cost\nline,1,5 €\nline,2,CHF 7", "row 3.*is not in EUR"),
    (PRICES, "et,add_parallel,min_kv,cost\nline,1,110,5", "no row fits"),
    (PRICES, workbook(CATALOGUE, old=CATALOGUE), "several sheets"),
    (OPTION, "et,element,cost,p_kw\nload,Twin,5,1", "row 2, column element: 'Twin' is ambiguous"),
    (OPTION, f"et,element,cost,std_type,parallel\nline,0,5,{THICK},\nline,1,5,,0", "row 3, column parallel"),
    (OPTION, "et,element,parallel\nline,0,2", "column cost: is missing"),
]


@pytest.fixture(scope="module")
def twins():
    net = copy.deepcopy(NAMED)
    pp.create_loads(net, [2, 3, 4], 0, name=["Twin", "twin ", "Load 2"])
    return net, copy.deepcopy(net)


@pytest.mark.parametrize(("call", "content", "message"), REFUSED, ids=[case[2][:40] for case in REFUSED])
def test_bad_files_are_refused_by_place_and_cause(twins, save, call, content, message):
    with pytest.raises(InputError, match=message) as error:
        getattr(pp.upgrade, call)(twins[0], save(content))
    assert "table.csv" in str(error.value)
    assert twins[0].keys() == twins[1].keys()


def test_a_refused_file_leaves_the_net_as_it_was(net, save):
    with pytest.raises(InputError):
        pp.upgrade.create_options_from_file(net, save([*OPTIONS, ["line", "nowhere", 1, THICK]]))
    assert nets_equal(net, NAMED)


def formatted(rows, number_format):
    book = openpyxl.load_workbook(io.BytesIO(workbook(rows)))
    book.active.cell(2, len(rows[1])).number_format = number_format
    book.save(out := io.BytesIO())
    return out.getvalue()


@pytest.mark.parametrize(
    ("number_format", "stored"),
    [
        *((form, 1.1) for form in ["0%", r"0.00\ %", "0.0%_)", "0%;[Red]-0%", '[$-407]0" "%', '_-* 0%_-;"n/a"']),
        *((form, 110) for form in ['0" %"', r"0\%", "0_%", "General", "#,##0.00"]),
    ],
)
def test_a_percentage_is_read_as_the_sheet_shows_it(net, save, number_format, stored):
    rows = [["et", "element", "cost", "max_loading_percent"], ["line", 0, 5, stored]]
    pp.upgrade.create_options_from_file(net, save(formatted(rows, number_format)))
    assert options_of(net)[0][2] == "max_loading_percent=110"
    if "%" in number_format.replace("_%", ""):
        path = save(formatted([["case", "sgen scaling"], ["a", stored]], number_format))
        assert read(net, path)[1] == {("sgen", "scaling", 0): [1.1]}


def test_a_format_that_hides_thousands_is_refused_where_the_header_has_them_too(net, save):
    def prices(header):
        return save(formatted([["et", "add_parallel", header], ["trafo", 1, 12_000]], '#,##0," k€"'))

    with pytest.raises(InputError, match=r"row 2.*shows it in thousands"):
        pp.upgrade.create_options_from_catalogue(net, prices("cost [k€]"))
    pp.upgrade.create_options_from_catalogue(net, prices("cost"))
    assert list(net.upgrade_option.cost) == [12_000]


def outcome(net, path):
    try:
        for name in [name for name in net if name.startswith("upgrade_")]:
            del net[name]
        return read(net, path)
    except InputError as error:
        return str(error)


def test_large_files_are_read_as_small_ones(net, save, monkeypatch):
    """From a megabyte on, pandas splits the text, in blocks."""
    long = [["meter", "time", "kW"], *([m, t, k + 0.5] for k, t in enumerate(LABELS) for m in ("School", "Bäckerei"))]
    contents = [
        spell(rows)
        for name, spell in SPELLINGS.items()
        for rows in [(PROFILES, long)[len(name) % 2]]
        if "excel" not in name
    ]
    contents += [content for call, content, _ in REFUSED if call == PROFILE]
    contents += [text([*long[:3], ["# checked"], long[0], *long[3:]]), text([*long, ["School", "2030-01-14", 1, 5]])]
    for content in contents:
        expected = outcome(net, path := save(content))
        with monkeypatch.context() as patch:
            patch.setattr(columns, "LARGE_BYTES", 0)
            patch.setattr(columns, "BLOCK_CELLS", 5)
            patch.setattr(columns, "SAMPLE_CELLS", 0)
            patch.setattr(source, "BLOCK_BYTES", 7)
            assert outcome(net, path) == expected, content


def test_a_sheet_can_be_named(net, save):
    path = save(workbook(CATALOGUE, cheap=[["et", "add_parallel", "cost"], ["trafo", 1, 7]]), "prices.xlsx")
    pp.upgrade.create_options_from_catalogue(net, f"{path}#Cheap")
    assert options_of(net) == [("trafo", 0, "parallel=2", 7)]


def test_size_limits(net, save, monkeypatch):
    with save("", "huge.csv").open("wb") as file:
        file.truncate(50 * 10**6 + 1)
    with pytest.raises(InputError, match="the limit is 50 MB"):
        pp.upgrade.create_options_from_catalogue(net, file.name)
    with pytest.raises(InputError, match="more than 100,000 columns"):
        read(net, save("time" + ",x" * 100_001))
    monkeypatch.setattr(source, "MAX_ROWS", 2)
    for spell in (text, workbook, parquet):
        with pytest.raises(InputError, match="more than 2 rows"):
            read(net, save(spell([*PROFILES, PROFILES[1]])))
    monkeypatch.setattr(source, "MAX_UNPACKED_BYTES", 10**6)
    with zipfile.ZipFile(path := save(workbook(PROFILES)), "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("padding", bytes(10**6))
    with pytest.raises(InputError, match="unpacks to"):
        read(net, path)


def damaged(content, rng):
    content = bytearray(content.encode() if isinstance(content, str) else content)
    pieces = [*(bytes([b]) for b in b'",;\t\n\r\0.-e:/ #%9\xff'), b"1e999", b"nan", b"9" * 400, "²".encode(), b"load "]
    for _ in range(rng.integers(1, 4)):
        at = rng.integers(len(content) + 1)
        content[at : at + rng.choice([0, 0, 1, 5, 40])] = pieces[rng.integers(len(pieces))] * rng.integers(3)
    return bytes(content)


@pytest.mark.seeds(2)
def test_fuzz_damaged_files_are_read_or_refused(net, save, seed):
    rng, refused = np.random.default_rng(seed), 0
    for call, rows in ((PRICES, CATALOGUE), (OPTION, OPTIONS), (PROFILE, PROFILES)):
        for spell in SPELLINGS.values():
            for _ in range(2):
                try:
                    assert len(getattr(pp.upgrade, call)(net, save(damaged(spell(rows), rng))))
                except InputError:
                    refused += 1
    assert refused
    assert np.isfinite(pp.upgrade.list_options(net).cost).all()


@pytest.mark.seeds(6)
def test_fuzz_numbers_are_right_or_refused(net, save, seed):
    rng, count = np.random.default_rng(seed), 0
    expected = []
    for _ in range(6):
        mark, thousands = [(".", ""), (".", ","), (",", ""), (",", "."), (",", " "), (".", "'")][rng.integers(6)]
        digits = rng.choice([0, 1, 3])
        values = (rng.normal(size=rng.integers(1, 4)) * 10.0 ** rng.integers(0, 7)).round(digits)
        cells = [f"{v:,.{digits}f}".translate({ord(","): thousands, ord("."): mark}) for v in values]
        path = save(text([["case", "School [MW]"], *([f"c{k}", c] for k, c in enumerate(cells))], ";\t"[seed % 2]))
        try:
            pp.upgrade.create_scenarios_from_file(net, path)
            count += 1
        except InputError as error:
            assert "ambiguous" in str(error)
            pp.upgrade.create_scenarios_from_file(net, path, decimal=mark)
        expected += values.tolist()
    assert count
    assert scenarios_of(net)[1] == {("load", "p_mw", 1): expected}
