"""A company's own price list gives the options of the clean catalogue."""

import openpyxl
import pandapower as pp
import pandas as pd
import pytest
from saving import notes_of, options_of, text, workbook

CABLE, UNIT = "NAYY 4x150 SE", "0.63 MVA 20/0.4 kV"
KM = [0.25, 0.2, 0.15]
PARAMETERS = {"r_ohm_per_km": 0.125, "x_ohm_per_km": 0.08, "c_nf_per_km": 830, "max_i_ka": 0.364}


def offered(net, path, **keywords):
    pp.upgrade.create_options_from_catalogue(net, path, **keywords)
    return [(et, element, changes.removeprefix("std_type="), cost) for et, element, changes, cost in options_of(net)]


def cables(*per_km, name=CABLE):
    return [("line", k, name, pytest.approx(km * per_km[k % len(per_km)])) for k, km in enumerate(KM)]


LISTS = {
    "German": [
        ["Preisliste Netzbau 2030"],
        ["Pos.", "Art.-Nr.", "Bezeichnung", "ME", "Einzelpreis netto [€]"],
        ["", "", "Niederspannung", "", ""],
        [1, 100231, "Erdkabel NAYY-J 4 x 150 mm² 0,6/1 kV", "m", 88.5],
        [2, 100232, "Verbindungsmuffe für NAYY 4x150", "Stk", 1.5],
        [3, 100233, "Drehstrom-Transformator 630 kVA 20/0,4 kV", "St.", 14000],
        [4, 100234, "Kompaktstation mit Trafo 630 kVA", "Stück", 9.5],
        [5, 100235, "NAYY-J 4x120", "m", "auf Anfrage"],
    ],
    "English": [["Item", "Unit", "Unit price"], ["NAYY-O 4×150", "km", 88500], ["Transformer 0.63 MVA", "each", 14000]],
    "per 100 m": [["Kurztext", "Preis", "PE", "Einheit"], ["NAYY 4x150SE", 8850, 100, "M"], [UNIT, 14000, 1, "ST"]],
    "units below": [["Typ", "Preis", "Preis"], ["-", "€/m", "[T€]"], ["NAYY 4x150", 88.5], [UNIT, "", 14]],
    "two columns": [["type", "price per km", "price"], ["nayy-j 4x150", 88500, ""], ["630 kVA", "", 14000]],
    "parts": [
        ["Artikel", "Einheit", "Materialpreis", "Montage [EUR]"],
        ["NAYY-J 4x150", "€/m", 18.5, 70],
        ["Trafo 630 kVA", "Stk", 12000, 2000],
    ],
    "laying and trench": [
        ["Bezeichnung", "Einheit", "Preis"],
        ["NAYY-J 4x150", "m", 18.5],
        ["Verlegung NAYY 4x150", "m", 10],
        ["Demontage NAYY 4x150", "m", 3],
        ["Tiefbau NS", "m", 60],
        ["Tiefbau MS", "m", 90],
        ["Trafo 630 kVA", "Stk", 14000],
    ],
}


@pytest.mark.parametrize("name", LISTS)
def test_company_lists_give_the_clean_options(net, save, name):
    spell = [lambda rows: text(rows, ";", True), lambda rows: text(rows, cell=str.upper), workbook][len(name) % 3]
    assert offered(net, save(spell(LISTS[name]))) == [*cables(88_500), ("trafo", 0, UNIT, 14_000)]


def test_text_from_a_list_stays_text(net, save, tmp_path):
    name, net.load["p_mw"] = "=SUM(A1) <b>NAYY 4x150</b>", 0.025
    offered(net, save([["item", "price per m"], [name, 9], ["=1+1 <i>joint</i>", 5]]))
    plan = pp.upgrade.plan(net)
    pp.upgrade.write_measures(net, plan, tmp_path / "measures.xlsx")
    cells = [cell for sheet in openpyxl.load_workbook(tmp_path / "measures.xlsx") for row in sheet for cell in row]
    assert name in [cell.value for cell in cells] and "f" not in [cell.data_type for cell in cells]
    assert "&lt;i&gt;joint" in plan._repr_html_() and "<b>NAYY" not in plan._repr_html_()


def test_what_is_left_out_is_listed(net, save):
    offered(net, save([*LISTS["German"], [6, 7, "NAYY-J 4x240", "m", 99]]))
    assert net.upgrade_option.name[0].endswith("(100231)")
    for said in ("trench: 'Verbindungsmuffe", "without a price: 'NAYY-J 4x120'", "further columns): 'NAYY-J 4x240'"):
        assert said in notes_of(net)


@pytest.mark.parametrize(
    "content",
    [
        "name,voltage [kV],r [Ohm/km],x [Ohm/km],c [nF/km],max current [A],price per km\nmine,.4,.125,.08,830,364,9e3",
        "Typ;Spannung in V;R' [Ω/km];X' [mΩ/m];Kapazität µF/km;Belastbarkeit (A);€/m\nmine;400;0,125;0,08;0,83;364;9",
        "et,std_type,max_kv,r_ohm_per_km,x_ohm_per_km,c_nf_per_km,max_i_ka,cost_per_km\nline,mine,1,.125,.08,830,.364,9e3",
    ],
)
def test_a_cable_with_its_own_parameters(net, save, content):
    assert offered(net, save(content)) == cables(9000, name="mine")
    assert {name: net.std_types["line"]["mine"][name] for name in PARAMETERS} == pytest.approx(PARAMETERS)


def test_own_parameters_leave_a_known_type_alone(net, save):
    assert offered(net, save(f"name,max current [A],price per m\n{CABLE},275,9")) == cables(9000, name=f"{CABLE} (2)")
    assert [net.std_types["line"][name]["max_i_ka"] for name in (CABLE, f"{CABLE} (2)")] == [0.27, 0.275]


def test_a_transformer_with_its_own_parameters(net, save):
    offered(net, save("Bezeichnung;uk [%];Pk [W];P0 [W];Preis\nTrafo 1.000 kVA 20/0,4 kV;6;7600;693;21000"))
    pp.change_std_type(net, 0, "Trafo 1.000 kVA 20/0,4 kV", "trafo")
    assert list(net.trafo.loc[0, ["sn_mva", "vk_percent", "vkr_percent", "pfe_kw"]]) == pytest.approx(
        [1, 6, 0.76, 0.693]
    )


TRENCHES = "Bezeichnung;Einheit;Preis\nNAYY-J 4x150;m;20\nGraben, unbefestigt;m;40\nGraben, befestigt;m;100"


def test_trenches_are_priced_by_surface(net, save):
    net.line["Oberfläche"] = ["Befestigt", "unbefestigt", None]
    assert offered(net, save(TRENCHES)) == cables(120_000, 60_000, 120_000)
    assert "The dearest trench is priced for 1 line of unknown surface" in notes_of(net)


def test_a_price_that_includes_the_trench_gets_a_note(net, save):
    offered(net, save(TRENCHES.replace("4x150", "4x150 inkl. Tiefbau")))
    assert "though the price includes it" in notes_of(net)


@pytest.mark.parametrize(("price", "is_suspect"), [(60, True), (110, False)])
def test_two_circuits_at_the_price_of_one_get_a_note(net, save, price, is_suspect):
    offered(net, save(f"Bezeichnung;Einheit;Preis;add_parallel\n{CABLE};m;60;0\n{CABLE};m;{price};1"))
    assert ("add_parallel does not multiply a price" in notes_of(net)) == is_suspect


def test_trenches_are_priced_by_area_and_not_for_overhead_lines(net):
    net.bus["zone"], net.line["type"] = ["town", "town", "town", None, None], ["cs", "ol", "cs"]
    rows = [("line", 1, None, 1000), ("trench", None, "Town", 30), ("trench", None, None, 4)]
    catalogue = pd.DataFrame(rows, columns=["et", "add_parallel", "surface", "cost_per_km"])
    assert offered(net, catalogue) == cables(1030, 1000, 1004, name="parallel=2")


def test_a_new_feeder_pays_for_its_trench(net, save):
    net.line["surface"] = "unbefestigt"
    assert [cost for *_, cost in offered(net, save(TRENCHES), measures="split")] == [0.45 * 60_000, 0.6 * 60_000]


@pytest.mark.parametrize(
    ("name", "kv", "note"),
    [
        ("NAYY 4x300", 0.4, None),
        ("own 6/10 kV", 10, None),
        ("NA2XS2Y 1x240 RM/25 6/10 kV", 10, None),
        ("own", None, "Nothing tells the voltage of 'own'"),
    ],
)
def test_a_cable_is_offered_only_at_its_voltage(net, name, kv, note):
    pp.create_std_type(net, PARAMETERS, name, overwrite=False)
    for level in (10, 20):
        pp.create_line(net, *pp.create_buses(net, 2, level), 1, "NA2XS2Y 1x95 RM/25 12/20 kV")
    found = offered(net, pd.DataFrame({"et": ["line"], "std_type": name, "cost_per_km": 1}))
    assert set(net.bus.vn_kv[net.line.from_bus[[line for _, line, *_ in found]]]) == ({kv} if kv else {0.4, 10, 20})
    assert (note or "Nothing tells") in notes_of(net) if note else "voltage" not in notes_of(net)
    pp.upgrade.create_option(net, "line", 4, 5, std_type=name)
    assert ("is on offer for line 4, whose voltage is higher" in notes_of(net)) == bool(kv)


@pytest.mark.parametrize(
    ("rows", "place"),
    [
        ("line,1,5000,90,\nline,2,5000,,", "cost_per_km in table.csv, row 3"),
        ("line,1,5000,,\ntrafo,1,5000,,", "cost_per_km in table.csv, row 2"),
        ("trafo,1,,,90\ntrafo,2,9000,,90", "cost in table.csv, row 2"),
    ],
)
def test_an_empty_price_gets_a_note(net, save, rows, place):
    offered(net, save(f"et,add_parallel,cost,cost_per_km,cost_per_mva\n{rows}"))
    assert f"The {place} is empty, and so is free" in notes_of(net) and notes_of(net).count("is empty") == 1
    net.upgrade_option, net.upgrade_edit = net.upgrade_option.iloc[:0], net.upgrade_edit.iloc[:0]
    assert "is empty" not in notes_of(net)
