"""`check` on a year against power-grid-model's batch power flow, and the memory that planning the year takes."""

import multiprocessing
import resource
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandapower as pp
from grids import best_time, simbench_net
from rivals import power_grid_model

CODE = "1-MV-rural--2-sw"


def compare_speed():
    net, profiles = simbench_net(CODE, year=True)
    found, ours_s = best_time(lambda: pp.upgrade.check(net), 9)
    print(f"check: {ours_s:.3f} s, {len(found.violations):,} violations")
    with ThreadPoolExecutor(2) as threads:
        two_s = best_time(lambda: pp.upgrade.check(net, executor=threads), 9)[1]
    print(f"check on two threads: {two_s:.3f} s, {ours_s / two_s:.2f} times as fast")
    rival = power_grid_model(net, profiles)
    for method in ("newton_raphson", "iterative_current"):
        vm, rival_s = best_time(lambda method=method: rival(method))
        over = np.count_nonzero(vm > net.bus.max_vm_pu.to_numpy() + 1e-6)
        assert over == (found.violations.kind == "max_vm_pu").sum(), "the two tools disagree"
        print(f"power-grid-model, {method}: {rival_s:.3f} s, {rival_s / ours_s:.1f} times as long")


def plan_the_year():
    net, _ = simbench_net(CODE, year=True)
    plan, seconds = best_time(lambda: pp.upgrade.plan(net, progress=False), 1)
    peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"plan: {plan.status}, gap {plan.gap:.2%}, {seconds:.1f} s; the whole process peaked at {peak_gb:.2f} GB")


if __name__ == "__main__":
    process = multiprocessing.get_context("spawn").Process(target=plan_the_year)
    process.start()
    process.join()
    compare_speed()
