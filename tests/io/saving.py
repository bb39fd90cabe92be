"""A feeder with named loads, files as users save them, and what reading those leaves on the net."""

import csv
import io

import openpyxl
import pandapower as pp
from nets import lv_feeder

from pandapower_upgrade.errors import Findings
from pandapower_upgrade.tables.inputs import read_inputs
from pandapower_upgrade.tables.scenarios import read_scenarios

NAMED = lv_feeder()
NAMED.load["name"], NAMED.sgen["name"] = ["Bäckerei", "School", "Farm, north"], ["PV roof"]


def text(rows, delimiter=",", comma=False, cell=lambda c: c, **dialect):
    spelt = [[cell(str(c).replace(".", ",") if comma and isinstance(c, float) else str(c)) for c in r] for r in rows]
    csv.writer(out := io.StringIO(), delimiter=delimiter, **dialect).writerows(spelt)
    return out.getvalue()


def workbook(rows, **others):
    book = openpyxl.Workbook()
    for page, content in [(book.active, rows), *((book.create_sheet(name), more) for name, more in others.items())]:
        for row in content:
            page.append([None if cell == "" else cell for cell in row])
    book.save(out := io.BytesIO())
    return out.getvalue()


def options_of(net):
    return [tuple(row) for row in pp.upgrade.list_options(net)[["et", "element", "changes", "cost"]].to_numpy()]


def scenarios_of(net):
    found = read_scenarios(net, Findings())
    profiles = found.profiles.items()
    return list(found.names), {(*key, r): list(v) for key, p in profiles for r, v in zip(p.rows, p.values, strict=True)}


def read(net, path, **keywords):
    pp.upgrade.create_scenarios_from_file(net, path, **keywords)
    return scenarios_of(net)


def notes_of(net):
    return " ".join(read_inputs(net).defaults)
