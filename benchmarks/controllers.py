"""`check` on a year under controllers, against pandapower's time series and power-grid-model's tap regulator."""

import copy
from functools import partial

import numpy as np
import pandapower as pp
import rivals
from grids import cpu_time, markdown, simbench_net
from pandapower import control, timeseries

BAND_PU = 1.016, 1.034
Q_OF_U = {0.96: 0.33, 0.98: 0, 1.04: 0, 1.06: -0.33}
RUNS, RUN_STEPS = 12, 6  # pandapower gets so many runs of steps, spread over the year and the day
TURNS = 2


def regulated_grid():
    net, profiles = simbench_net("1-MV-rural--2-sw", year=True)
    net.trafo["tap_changer_type"] = "Ratio"
    for trafo in net.trafo.index:
        control.DiscreteTapControl(net, trafo, *BAND_PU)
    return net, profiles


def taps(net, profiles):
    found, run = pp.upgrade.check(net, "controllers"), rivals.power_grid_model(net, profiles, BAND_PU)
    calls = {"`check`": lambda: pp.upgrade.check(net, "controllers")}
    for strategy in ("any_valid_tap", "fast_any_tap"):
        calls[f"power-grid-model, `{strategy}`"] = partial(run, "iterative_current", strategy)
    over = np.count_nonzero(run("iterative_current", "any_valid_tap") > net.bus.max_vm_pu.to_numpy() + 1e-6)
    assert abs(over - (found.violations.kind == "max_vm_pu").sum()) < 1e-3 * over, "it finds other violations"
    return dict(zip(calls, np.min([[cpu_time(c)[1] for c in calls.values()] for _ in range(TURNS)], 0), strict=True))


def taps_and_curves(net, profiles):
    """pandapower's time is scaled up from a sample. Each of its steps starts from the last, which saves it rounds."""
    pp.upgrade.create_inverter_control(net, net.sgen.index, q_of_u=Q_OF_U)
    pp.upgrade.check(net, "controllers")
    ours_s, count = cpu_time(lambda: pp.upgrade.check(net, "controllers"), TURNS)[1], len(net.upgrade_scenario)
    firsts = np.arange(RUNS) * (count // RUNS // 96 * 96 + 96 // RUNS)
    steps = (firsts[:, None] + np.arange(RUN_STEPS)).ravel().tolist()
    theirs = copy.deepcopy(net)
    for (et, column), frame in profiles.items():
        source = timeseries.DFData(frame.loc[steps])
        if (et, column) == ("sgen", "p_mw"):
            inverters = theirs.controller.object.iloc[len(net.trafo)]
            inverters.data_source, inverters.p_profile = source, list(frame.columns)
        else:
            control.ConstControl(theirs, et, column, frame.columns, frame.columns, source)
    run = partial(timeseries.run_timeseries, theirs, verbose=False)
    run(steps[:1])  # it compiles
    return {"`check`": ours_s, "`run_timeseries`": cpu_time(lambda: run(steps))[1] * count / len(steps)}


def controllers():
    net, profiles = regulated_grid()
    rows = []
    for name, measure in (("Taps", taps), ("Taps and Q(U)", taps_and_curves)):
        times = measure(net, profiles)
        rows += [[name, tool, f"{time:,.2f} s", f"{time / times['`check`']:,.1f}"] for tool, time in times.items()]
    return markdown(["Controllers", "Tool", "Time", "Ratio"], rows)


if __name__ == "__main__":
    print(controllers())
