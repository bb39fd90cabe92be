"""The hosting capacity of every bus of a district, against one pp.runpp: python benchmarks/hosting.py [CODE]"""

import resource
import sys

import pandapower as pp
from grids import cpu_time, markdown, simbench_net

if __name__ == "__main__":
    code, rows = (sys.argv[1:] or ["1-MVLV-rural-all-0-sw"])[0], []
    net, _ = simbench_net(code)
    pp.runpp(net)
    pp.upgrade.hosting_capacity(net, net.bus.index[-1])  # loads the compiled kernels
    yardstick_s = cpu_time(lambda: pp.runpp(net), 5)[1]
    for et in ("sgen", "load"):
        table, seconds = cpu_time(lambda et=et: pp.upgrade.hosting_capacity(net, et=et))
        peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        cells = f"{table.p_mw.median():.3f}", f"{seconds:.1f}", f"{seconds / yardstick_s:.0f}", f"{peak_mb:.0f}"
        rows.append((et, f"{len(table):,}", *cells))
    print(markdown(["Unit", "Buses", "Median MW", "CPU s", "Times one runpp", "Peak MB"], rows))
