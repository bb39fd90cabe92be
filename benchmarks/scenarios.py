"""The central relaxation against Benders, as the scenarios grow."""

import numpy as np
import pandapower as pp
import pandapower.networks as networks
import pandas as pd
from grids import best_time, markdown

COUNTS, LIMIT_S = (1, 5, 20, 200, 1_000), 40


def feeder(count):
    """Baran and Wu's 33-bus feeder with one tie closed, and loads that scatter by 15 % around their values."""
    net = networks.case33bw()
    net.line.loc[35, "in_service"] = True
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.935, 1.1
    lines = net.line.index[:6]
    pp.upgrade.create_options(net, "line", lines, np.round(10 + 20 * net.line.r_ohm_per_km[lines]), parallel=2)
    scaling = np.random.default_rng(0).uniform(0.85, 1.15, (count, len(net.load)))
    pp.upgrade.create_scenarios(net, {("load", "scaling"): pd.DataFrame(scaling)})
    return net


def timed(net, **settings):
    return best_time(lambda: pp.upgrade.plan(net, gap=0, progress=False, **settings), 1)


def methods():
    timed(feeder(1), method="benders", time_limit_s=1)
    rows = []
    for count in COUNTS:
        (plan, benders_s), (central, central_s) = (
            timed(feeder(count), method=method, time_limit_s=LIMIT_S) for method in ("benders", "central")
        )
        assert plan.status == "optimal" and central.lower_bound <= plan.cost
        late, over = ("", "") if central.status == "optimal" else ("unfinished after ", "over ")
        rows.append([count, f"{benders_s:.1f} s", f"{late}{central_s:.1f} s", f"{over}{central_s / benders_s:.1f}"])
    return markdown(["Scenarios", '`method="benders"`', '`method="central"`', "Ratio"], rows)


if __name__ == "__main__":
    print(methods())
