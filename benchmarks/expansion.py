"""Expansion and switching on the cases of Mareček et al. and Bienstock et al.

python benchmarks/expansion.py [garver] [table] [switching] [large]

Times are CPU seconds on one thread, after a first call has loaded the solvers. The limits are on the clock, so the
figures need an idle core.
"""

import copy
import itertools
import sys
import time
from pathlib import Path

import pandapower as pp
import pandapower.networks as networks
import pandas as pd

import pandapower_upgrade  # noqa: F401

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from expansion_nets import case2mod, garver6y, matpower
from opf_nets import pglib

LIMIT_S = 60


def report(name, call, net, **arguments):
    began = time.process_time()
    plan = call(net, progress=False, time_limit_s=LIMIT_S, **arguments)
    seconds, lines = time.process_time() - began, plan.settings.get("active_lines", "-")
    print(f"{name}: {plan.status}, {plan.cost:,.2f}, bound {plan.lower_bound:,.2f}, {lines} lines, {seconds:.1f} s")


def garver():
    for method in ("central", "benders", "moment-iv"):
        report(f"Garver6y, {method}", pp.upgrade.plan, garver6y(), policy="opf", objective="total", method=method)
    report("case2mod", pp.upgrade.plan, case2mod(1.022), policy="opf", objective="total")
    methods = pp.upgrade.compare_methods(garver6y(), time_limit_s=LIMIT_S, progress=False)
    print(methods.drop(columns="plan").round(2).to_string())


def table():
    """The total cost of each of Garver6y's configurations, in each model."""
    rows = {}
    for built in itertools.product([False, True], repeat=3):
        net = garver6y()
        options = pp.upgrade.list_options(net)[list(built)]
        net.line.loc[options.element, "in_service"] = True
        fixed = copy.deepcopy(net)
        pp.upgrade.create_budget(fixed, 0)
        same, row = {"policy": "opf", "objective": "total", "time_limit_s": 20, "progress": False}, {}
        for name, method, segments in (("DC", "dc", 1), ("PWL 3", "pwl", 3), ("PWL 6", "pwl", 6)):
            plan = pp.upgrade.plan(fixed, method=method, segments=segments, **same)
            row[name] = cell(plan.claimed_cost, options.cost.sum())
            if "in time" in plan.message:
                row[name] = "timed out" if plan.claimed_cost is None else f"{row[name]} (timed out)"
        exact = pp.upgrade.opf(net, bound="sdp")
        row |= {"AC": cell(exact.objective, options.cost.sum()), "SDP": cell(exact.lower_bound, options.cost.sum())}
        rows["".join(str(int(b)) for b in built)] = row
    print(pd.DataFrame(rows).T.to_string())


def cell(operation, investment):
    return "-" if operation is None else f"{operation + investment:,.2f}"


def switching():
    report("case5_pjm", pp.upgrade.switch_lines, pglib("5_pjm"))
    for name in ("case9", "case14"):
        report(name, pp.upgrade.switch_lines, matpower(name), line_cost=1)
    report("case33bw", pp.upgrade.open_points, networks.case33bw())


def large():
    for name in ("case24_ieee_rts", "case30"):
        report(name, pp.upgrade.switch_lines, matpower(name), line_cost=1)


if __name__ == "__main__":
    pp.upgrade.plan(case2mod(), policy="opf", objective="total", progress=False)
    pp.upgrade.check(networks.case33bw())
    for part in (garver, table, switching, large):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            began, cpu = time.perf_counter(), time.process_time()
            part()
            print(
                f"{part.__name__}: {time.perf_counter() - began:.0f} s, {time.process_time() - cpu:.0f} s of CPU",
                flush=True,
            )
