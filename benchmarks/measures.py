"""What the measures beyond copper save, beside a planner by rules that splits feeders.

python benchmarks/measures.py [SIMBENCH_CODE...]
"""

import copy
import sys

import pandapower as pp
from grids import cpu_time, markdown, simbench_net
from split_rules import SplitRules, holds

GAP, TIME_LIMIT_S = 0.02, 20
LISTS = (["line", "trafo"], "all")
HEADER = ["Grid", "Rules that split", "Copper", "All measures", "Gap", "s", "What it builds"]


def planned(net, profiles, measures):
    """The plan, its CPU time and the kinds of its measures. pandapower judges the net that it builds."""
    built, net = copy.deepcopy(net), copy.deepcopy(net)
    pp.upgrade.create_options_from_catalogue(net, measures=measures)
    settings = {"policy": "controllers", "gap": GAP, "time_limit_s": TIME_LIMIT_S, "progress": False}
    plan, seconds = cpu_time(lambda: pp.upgrade.plan(net, **settings))
    if plan.cost is not None:
        plan.apply(built)
        assert holds(built, profiles), "a plan breaks a limit"
    return plan, seconds, net.upgrade_option.kind[plan.selected.index].value_counts()


def row(code):
    net, profiles = simbench_net(code)
    runs = [planned(net, profiles, measures) for measures in LISTS]
    costs = [SplitRules(net, profiles).plan(), *(plan.cost for plan, _, _ in runs)]
    plan, seconds, kinds = runs[-1]
    cells = [code[2:-6], *("no plan" if cost is None else f"{cost:,.0f}" for cost in costs)]
    cells += ["–" if plan.gap is None else f"{plan.gap:.2%}", f"{seconds:.1f}"]
    built = ", ".join(f"{count} {kind}" for kind, count in kinds.items()) or "nothing"
    cells.append("–" if plan.cost is None else built)
    print(*cells, sep=" | ", file=sys.stderr, flush=True)
    return cells


def table(codes):
    return markdown(HEADER, [row(code) for code in codes])


if __name__ == "__main__":
    print(table(sys.argv[1:] or ["1-LV-rural3--2-sw"]))
