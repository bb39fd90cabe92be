"""The hosting capacity of every bus of a district, against one pp.runpp: python benchmarks/hosting.py [CODE]"""

import resource
import sys

import pandapower as pp
from grids import cpu_time, markdown, simbench_net


def capacities(code="1-MVLV-rural-all-0-sw"):
    """The peak is that of the whole process."""
    (net, _), rows = simbench_net(code), []
    pp.runpp(net, lightsim2grid=False)
    pp.upgrade.hosting_capacity(net, net.bus.index[-1])  # loads the compiled kernels
    yardstick_s = cpu_time(lambda: pp.runpp(net, lightsim2grid=False), 5)[1]
    for et in ("sgen", "load"):
        table, seconds = cpu_time(lambda et=et: pp.upgrade.hosting_capacity(net, et=et))
        peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        cells = f"{table.p_mw.median():.3f}", f"{seconds:.1f}", f"{seconds / yardstick_s:.0f}", f"{peak_mb:.0f}"
        rows.append((f"`{et}`", f"{len(table):,}", *cells))
    return markdown(["Unit", "Buses", "Median MW", "CPU s", "Times one `runpp`", "Peak MB"], rows)


if __name__ == "__main__":
    print(capacities(*sys.argv[1:]))
