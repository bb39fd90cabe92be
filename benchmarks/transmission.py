"""pandapower's transmission cases with a fifth more load and generation, and the measures that suit them."""

import pandapower as pp
import pandapower.networks as networks
from grids import cpu_time, markdown

CASES = ("case11_iwamoto", "case24_ieee_rts", "case57", "case89pegase", "case300", "case1354pegase")
GROWTH, GAP, TIME_LIMIT_S = 1.2, 0.01, 15


def grown(name):
    """No cable can mend a set point that lies outside its own bus's limits, so those are moved inside."""
    net = getattr(networks, name)()
    for table in (net.load, net.sgen, net.gen):
        table["scaling"] *= GROWTH
    for table in (net.gen, net.ext_grid):
        limits = net.bus.reindex(table.bus, columns=["min_vm_pu", "max_vm_pu"]).set_index(table.index)
        table["vm_pu"] = table.vm_pu.clip(limits.min_vm_pu, limits.max_vm_pu)
    pp.upgrade.create_options_from_catalogue(net, measures=["line", "trafo", "shunt", "setting"])
    return net


def cases():
    rows = []
    for name in CASES:
        net = grown(name)
        plan, seconds = cpu_time(lambda n=net: pp.upgrade.plan(n, gap=GAP, time_limit_s=TIME_LIMIT_S, progress=False))
        answer = ["–", "–"] if plan.cost is None else [f"{plan.cost:,.0f}", f"{plan.gap:.1%}"]
        rows.append([f"`{name}`", f"{len(net.upgrade_option):,}", plan.status, *answer, f"{seconds:.1f} s"])
    return markdown(["Case", "Options", "Status", "Cost", "Gap", "Time"], rows)


if __name__ == "__main__":
    print(cases())
