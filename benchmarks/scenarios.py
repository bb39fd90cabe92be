"""The central relaxation against Benders as the scenarios grow, and Benders on a second worker."""

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandapower as pp
import pandapower.networks as networks
import pandas as pd
from grids import best_time

COUNTS = (1, 5, 20, 200)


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


def compare_methods(limit_s):
    timed(feeder(1), method="benders", time_limit_s=1)
    for count in COUNTS:
        (plan, benders_s), (central, central_s) = (
            timed(feeder(count), method=method, time_limit_s=limit_s) for method in ("benders", "central")
        )
        more = "" if central.status == "optimal" else "more than "
        print(f"{count:4d} scenarios, cost {plan.cost:g}: Benders {benders_s:.2f} s ({plan.status}), ", end="")
        print(f"central {more}{central_s:.2f} s, {more}{central_s / benders_s:.1f} times as long", flush=True)


def compare_workers():
    """Under the policy `none`, each scenario of each candidate is a conic solve."""
    net, times = feeder(200), []
    for workers in (1, 2):
        with ProcessPoolExecutor(workers, mp_context=multiprocessing.get_context("spawn")) as executor:
            timed(feeder(8), policy="none", method="benders", executor=executor)
            times.append(timed(net, policy="none", method="benders", executor=executor)[1])
    print(f"200 conic subproblems: {times[0]:.1f} s on one worker, {times[0] / times[1]:.2f} times as fast on two")


if __name__ == "__main__":
    compare_methods(float(sys.argv[1]) if sys.argv[1:] else 120)
    compare_workers()
