"""The cases of Mareček et al., from their tables, and MATPOWER's cases as PYPOWER has them."""

import importlib
import tempfile
from pathlib import Path

import numpy as np
import pandapower as pp
from pypower.opf import opf
from pypower.ppoption import ppoption

import pandapower_upgrade  # noqa: F401

NE_COLUMNS = "f_bus t_bus br_r br_x br_b rate_a rate_b rate_c tap shift br_status angmin angmax construction_cost"


def as_net(case):
    text = f"function mpc = case\nmpc.version = '2';\nmpc.baseMVA = {case['baseMVA']};\n"
    for name in ("bus", "gen", "gencost", "branch", "ne_branch"):
        if name in case:
            rows = "".join(" ".join(map(repr, row)) + ";\n" for row in np.asarray(case[name], float).tolist())
            text += f"%column_names% {NE_COLUMNS}\n" * (name == "ne_branch") + f"mpc.{name} = [\n{rows}];\n"
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "case.m").write_text(text)
        return pp.upgrade.read_matpower(path)


def matpower(name):
    return as_net(getattr(importlib.import_module(f"pypower.{name}"), name)())


def case(loads, gens, branches, candidates=(), max_vm=None):
    """Loads (P, Q) by bus; gens (bus, min Q, max Q, max P, price); branches (from, to, r, x, MVA[, cost])."""
    kinds = {bus: 2 for bus, *_ in gens} | {1: 3}
    tables = {
        "baseMVA": 100,
        "bus": [
            [bus, kinds.get(bus, 1), p, q, 0, 0, 1, 1, 0, 230, 1, (max_vm or {}).get(bus, 1.05), 0.95]
            for bus, (p, q) in enumerate(loads, start=1)
        ],
        "gen": [[bus, 0, 0, max_q, min_q, 1, 100, 1, max_p, 0] + [0] * 11 for bus, min_q, max_q, max_p, _ in gens],
        "gencost": [[2, 0, 0, 2, price, 0] for *_, price in gens],
    }
    for name, rows in (("branch", branches), ("ne_branch", candidates)):
        tables[name] = [[f, t, r, x, 0, mva, 0, 0, 0, 0, 1, -360, 360, *cost] for f, t, r, x, mva, *cost in rows]
    return {name: np.array(rows, float) if name != "baseMVA" else rows for name, rows in tables.items() if rows != []}


def garver6y():
    """Table II. The paper omits the prices of the generators; these reproduce its operating costs."""
    loads = [(p, p / 5) for p in (80, 240, 40, 160, 240, 0)]
    gens = [(1, -10, 48.25, 160, 1), (3, -10, 101.25, 370, 4), (6, -10, 183, 610, 2)]
    lines = [(1, 2, 0.4, 180), (1, 4, 0.6, 150), (1, 5, 0.1, 360), (2, 3, 0.2, 180), (2, 4, 0.4, 180), (3, 5, 0.1, 360)]
    new = [(2, 6, 0.015, 0.15, 360, 100), (3, 6, 0.024, 0.24, 360, 80), (4, 6, 0.008, 0.08, 360, 50)]
    return as_net(case(loads, gens, [(f, t, x / 10, x, mva) for f, t, x, mva in lines], new))


def wb2(max_vm_pu=1.05):
    """The two-bus case of Bukhsh et al."""
    return as_net(case([(0, 0), (350, -350)], [(1, -400, 400, 600, 2)], [(1, 2, 0.04, 0.2, 0)], max_vm={2: max_vm_pu}))


def case2mod(max_vm_pu=1.05, costs=(1, 1)):
    """WB2 with its line and a stronger one as candidates. The paper gives no prices for them."""
    net = wb2(max_vm_pu)
    net.line.loc[1] = net.line.loc[0]
    net.line.loc[1, ["r_ohm_per_km", "x_ohm_per_km"]] /= 2
    net.line["in_service"] = False
    pp.upgrade.create_options(net, "line", [0, 1], costs, in_service=True)
    return net


def random_case(seed, candidates=0):
    """A ring of four buses with a chord, and two generators whose prices and lines make the choice matter."""
    random = np.random.default_rng(seed)
    loads = [(p, p / 5) for p in random.uniform(20, 70, 4)]
    gens = [(1, -150, 150, 300, random.uniform(1, 2)), (3, -150, 150, 300, random.uniform(3, 6))]

    def lines(ends):
        return [(f, t, *(random.uniform(0.05, 0.25) * np.array([0.1, 1])), random.uniform(30, 90)) for f, t in ends]

    new = [(*line, random.uniform(10, 120)) for line in lines([(1, 3), (1, 2), (2, 4)][:candidates])]
    return case(loads, gens, lines([(1, 2), (2, 3), (3, 4), (1, 4), (1, 3)][: 4 if candidates else 5]), new)


def pypower_cost(tables):
    """Of PYPOWER's AC optimal power flow; inf if it finds none."""
    given = {name: tables[name] for name in ("baseMVA", "bus", "gen", "gencost", "branch")}
    found = opf(given | {"version": "2"}, ppoption(VERBOSE=0, OUT_ALL=0, PDIPM_MAX_IT=25))
    return found["f"] if found["success"] else np.inf
