"""Measures everything on docs/performance.md, and rewrites its tables."""

import argparse
import re
import sys
import tempfile
from pathlib import Path

import controllers
import hosting
import kernels
import large
import measures
import numpy as np
import pandapower as pp
import resupply
import scaling
import scenarios
import second_core
import simbench
import transmission
from grids import cpu_time, markdown, simbench_net
from monolith import Monolith
from rules import TOLERANCE, Rules, worst_excess

from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.tables.inputs import read_inputs

PAGE = Path(__file__).parent.parent / "docs" / "performance.md"
GAP = 1e-3
FLEET, CORES, BUSY_SHARE = 500_000, (16, 256, 2_048), 0.7


def codes(level):
    return [code for code in simbench.collect_all_simbench_codes() if re.fullmatch(rf"1-{level}-\w+--2-sw", code)]


def verdict(study, selected, ours):
    """A plan's cost beside ours, if pandapower's power flow passes it in every scenario."""
    if selected is None:
        return "no plan"
    cost = study.options.cost[selected].sum()
    if (excess := worst_excess(study, selected)) > TOLERANCE or np.isnan(excess):
        return f"{cost:,.0f}, **breaks a limit** by {excess:.0e}"
    assert cost >= ours.lower_bound * (1 - 1e-9), "a plan that works costs less than our bound"
    if ours.cost is None or cost < ours.cost - 0.5:
        return f"**{cost:,.0f}**"
    return f"{cost:,.0f}" + (f" (+{cost / ours.cost - 1:.1%})" if cost > ours.cost + 0.5 and ours.cost else "")


def compare(code, scip_limit_s):
    net, _ = simbench_net(code)
    pp.upgrade.create_options_from_catalogue(net)
    study = Study(net, read_inputs(net))
    plan, ours_s = cpu_time(lambda: pp.upgrade.plan(net, gap=GAP, progress=False))
    ours = None if plan.cost is None else study.options.index.isin(plan.selected.index)
    by_rules, rules_s = cpu_time(lambda: Rules(study).plan())
    model = Monolith(study)
    (by_scip, bound), scip_s = cpu_time(lambda: model.solve(GAP, scip_limit_s))
    if plan.cost is not None and bound > plan.cost * (1 + 1e-6):
        scip_bound = "**false**"
    else:
        scip_bound = "infeasible" if np.isinf(bound) else f"{bound:,.0f}"
    row = [code[2:-6], f"{len(net.bus)} / {len(study.options)}"]
    row += [plan.status, "–"] if ours is None else [verdict(study, ours, plan), f"{plan.gap:.2%}"]
    rules_time, scip_time = (f"**{time:.2f}**" if time < ours_s else f"{time:.2f}" for time in (rules_s, scip_s))
    row += [f"{ours_s:.2f}", verdict(study, by_rules, plan), rules_time]
    row += [verdict(study, by_scip, plan), scip_bound, scip_time]
    print(*row, sep=" | ", file=sys.stderr, flush=True)
    return row


def warm_up():
    """Compiles our kernels, and pandapower's."""
    net, _ = simbench_net(codes("LV")[0])
    pp.upgrade.plan(net, progress=False)
    pp.runpp(net, lightsim2grid=False)


def plans(scip_limit_s):
    warm_up()
    header = ["Grid", "Buses / options", "Our cost", "Gap", "s", "Rules' cost", "s", "SCIP's cost", "Its bound", "s"]
    rows = [compare(code, scip_limit_s) for code in codes("LV") + codes("MV")]
    return f"{markdown(header, rows)}\n\nSCIP's time limit was {scip_limit_s:g} s for each grid."


def fleet():
    warm_up()
    with tempfile.TemporaryDirectory() as folder:
        for code in codes("LV"):
            pp.to_json(simbench_net(code)[0], str(Path(folder, f"{code}.json")))
        table, first_s = cpu_time(lambda: pp.upgrade.plan_many(folder, Path(folder, "plans"), gap=GAP, progress=False))
    each_s = first_s / len(table)
    hours = FLEET * each_s / 3600
    measured = (
        f"Measured: `plan_many` takes {each_s:.2f} s for each of the {len(table)} LV grids above on average, from its "
        "JSON file to its saved plan.\n\n"
        f"**Estimate:** {FLEET:,} × {each_s:.2f} s = {hours:,.0f} core-hours. With the cores busy for "
        f"{BUSY_SHARE:.0%} of the time, that is:"
    )
    rows = [[f"{cores:,}", f"{hours / cores / BUSY_SHARE * 60:,.0f} min"] for cores in CORES]
    return f"{measured}\n\n{markdown(['Cores', 'Estimated time'], rows)}"


def rewrite(name, text):
    start, end = f"<!-- {name} -->\n", f"\n<!-- end of {name} -->"
    before, rest = PAGE.read_text("utf-8").split(start)
    PAGE.write_text(f"{before}{start}\n{text}\n{rest[rest.index(end) :]}", "utf-8")


if __name__ == "__main__":
    tables = {
        "hosting": hosting.capacities,  # first, since it reports the peak of this process
        "plans": lambda: plans(arguments.scip_time_limit),
        "measures": lambda: measures.table(codes("LV") + codes("MV")),
        "fleet": fleet,
        "years": kernels.years,
        "controllers": controllers.controllers,
        "vectors": kernels.vectors,
        "assembly": kernels.assembly,
        "growth": scaling.growth,
        "resupply": resupply.outages,
        "cores": second_core.gains,
        "methods": scenarios.methods,
        "hardest": large.hardest,
        "transmission": transmission.cases,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=tables, default=list(tables), help="the tables to measure")
    parser.add_argument("--scip-time-limit", type=float, default=15, metavar="SECONDS", help="for each grid")
    arguments = parser.parse_args()
    for name in arguments.only:
        rewrite(name, tables[name]())
