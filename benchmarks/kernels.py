"""The kernels against pandapower's, and `check` on a year against other tools' batch power flows."""

import re
import timeit
from functools import partial
from time import process_time

import numba
import numpy as np
import pandapower as pp
import pandapower.networks as networks
import rivals
from grids import cpu_time, markdown, simbench_net
from pandapower.pf.makeYbus_numba import makeYbus
from scipy import sparse

from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.kernels import admittance, sweep
from pandapower_upgrade.operation.power_flow import PowerFlow
from pandapower_upgrade.tables.inputs import read_inputs

TURNS = 4
RIVALS = {
    "power-grid-model": (rivals.power_grid_model, ("iterative_current", "newton_raphson")),
    "lightsim2grid": (rivals.lightsim2grid, ("NRSing_KLU", "FDPF_XB_KLU")),
}
# Arithmetic on several doubles at once, on x86 and on ARM.
PACKED = re.compile(
    r"^\s*(?:v?(?:add|sub|mul|div|fn?m(?:add|sub)\d+)pd\s|f(?:add|sub|mul|div|mla|mls)\b.*\.2d).*", re.M
)
SCALAR = re.compile(r"^\s*(?:v?(?:add|sub|mul|div|fn?m(?:add|sub)\d+)sd\s|f(?:add|sub|mul|div|madd|msub)\s+d).*", re.M)


def microseconds(function, number):
    function()
    return min(timeit.repeat(function, timer=process_time, number=number, repeat=5)) / number * 1e6


def as_sparse(pattern, matrix):
    """By node."""
    size = len(pattern.pivot_of_node)
    diagonal, rows = np.arange(size), np.repeat(np.arange(size), np.diff(pattern.start))
    places = np.r_[diagonal, rows, pattern.later], np.r_[diagonal, pattern.later, rows]
    return sparse.csr_matrix((matrix, places))[pattern.pivot_of_node][:, pattern.pivot_of_node]


def assembly():
    net = networks.case9241pegase()
    pp.upgrade.create_option(net, "line", 0, cost=1, parallel=2)
    study = Study(net, read_inputs(net))
    flow, layout_s = cpu_time(lambda: PowerFlow(study, study.variants[0]))
    variant, units = flow.variant, flow.variant.as_it_is.units
    old, new = (variant.branch_states.chosen(np.array([built])) for built in (False, True))
    shunt = np.zeros(variant.union.size, dtype=complex)
    np.add.at(shunt, flow.pattern.pivot_of_node[units.node], units.shunt * units.active)
    slots, y, change = flow.slots, flow.branches.y, (old[old != new].item(), new[old != new].item())
    matrix = admittance.assemble(flow.pattern, slots, y, old, shunt)
    admittance.update(matrix, slots, y, *change)

    net.line.loc[0, "parallel"] = 2
    pp.runpp(net, lightsim2grid=False)
    model = net._ppc["internal"]
    ours, theirs = variant.union.node_of_bus, net._pd2ppc_lookups["bus"][net.bus.index]
    difference = as_sparse(flow.pattern, matrix)[ours][:, ours] - model["Ybus"].tocsr()[theirs][:, theirs]
    assert abs(difference).max() < 1e-9 * abs(matrix).max(), "the two matrices differ"

    times = {
        "Our assembly": microseconds(lambda: admittance.assemble(flow.pattern, slots, y, old, shunt), 200),
        "pandapower's numba `makeYbus`": microseconds(lambda: makeYbus(net.sn_mva, model["bus"], model["branch"]), 20),
        "Our update for one option": microseconds(lambda: admittance.update(matrix, slots, y, *change), 5_000),
        "Our sparsity pattern, once for each call": layout_s * 1e6,
    }
    rows = [[name, f"{time:,.1f} µs", f"{time / times['Our assembly']:,.3f}"] for name, time in times.items()]
    return markdown(["", "Time", "Ratio"], rows)


def vectors():
    """numba does not show the code of a cached function, nor optimise an inner one alone, so this compiles afresh."""
    pp.upgrade.check(networks.case33bw())
    rows = []
    for loop in (sweep.backward, sweep.forward):
        if not loop.signatures:
            numba.jit(**sweep._sweep.targetoptions)(sweep._sweep.py_func).compile(sweep._sweep.signatures[0])
        alone = numba.jit(loop.signatures[0], **loop.targetoptions)(loop.py_func)
        code = alone.inspect_asm(loop.signatures[0])
        packed, scalar = PACKED.findall(code), SCALAR.findall(code)
        assert len(packed) > len(scalar), f"{loop.__name__} is not vectorised"
        bits = next((bits for name, bits in (("zmm", 512), ("ymm", 256)) if name in "".join(packed)), 128)
        rows.append([f"The {loop.__name__.strip('_')} pass", len(packed), len(scalar), f"{bits} bits"])
    return markdown(["", "Vector operations", "Scalar operations", "Widest register"], rows)


def year(code):
    net, profiles = simbench_net(code, year=True)
    found, sample = pp.upgrade.check(net), np.arange(0, len(net.upgrade_scenario), 97)
    over = (found.violations.kind == "max_vm_pu").sum()
    study = Study.as_it_is(net, read_inputs(net))
    ours = PowerFlow(study, study.variants[0]).run(study.nothing, sample).values[: len(net.bus)].T
    calls = {f"`check`: {len(found.violations):,} violations": lambda: pp.upgrade.check(net)}
    for tool, (build, methods) in RIVALS.items():
        run = build(net, profiles)
        for method in methods:
            calls[f"{tool}, `{method}`"], vm = partial(run, method), run(method)
            assert np.abs(vm[sample] - ours).max() < 1e-6, f"{tool} finds other voltages"
            fewest, most = (np.count_nonzero(vm > net.bus.max_vm_pu.to_numpy() + slack) for slack in (2e-6, 0))
            assert fewest <= over <= most, f"{tool} finds other violations"
    # They take turns, so that all meet the same machine.
    times = np.min([[cpu_time(call)[1] for call in calls.values()] for _ in range(TURNS)], axis=0)
    rows = [["", name, f"{time:.2f} s", f"{time / times[0]:.1f}"] for name, time in zip(calls, times, strict=True)]
    rows[0][0] = f"`{code}`"
    return rows


def years():
    return markdown(["Grid", "Tool", "Time", "Ratio"], year("1-MV-rural--2-sw") + year("1-HV-urban--2-sw"))


if __name__ == "__main__":
    for table in (assembly, vectors, years):
        print(table(), end="\n\n", flush=True)
