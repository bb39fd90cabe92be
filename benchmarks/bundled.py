"""Plans every net that comes with pandapower, as it is and with more load, and checks each answer with `runpp`."""

import copy
import inspect
import sys
import time
import warnings

import pandapower as pp
import pandapower.networks as networks

import pandapower_upgrade  # noqa: F401

MAX_BUSES, LIMIT_S = 1_500, 20


def nets(names):
    for name, make in inspect.getmembers(networks, inspect.isfunction):
        parameters = inspect.signature(make).parameters.values()
        needs_input = any(p.default is p.empty and p.kind is p.POSITIONAL_OR_KEYWORD for p in parameters)
        wanted = make.__module__.startswith("pandapower.networks") and not needs_input and (not names or name in names)
        if wanted and isinstance(net := make(), pp.pandapowerNet) and len(net.bus) <= MAX_BUSES:
            yield name, net


def holds(net):
    try:
        pp.runpp(net)
    except pp.LoadflowNotConverged:
        return False
    bus, vm = net.bus.reindex(columns=["min_vm_pu", "max_vm_pu"]), net.res_bus.vm_pu
    excess = [(vm - bus.max_vm_pu.fillna(1.1)).max(), (bus.min_vm_pu.fillna(0.9) - vm).max()]
    for et in ("line", "trafo", "trafo3w"):
        limit = net[et].reindex(columns=["max_loading_percent"]).max_loading_percent
        excess.append((net[f"res_{et}"].loading_percent - limit.where(limit > 0, 100)).max() / 100)
    return not any(value > 1e-6 for value in excess)


def judge(net):
    """The answer in words, and whether it is sound."""
    start = time.perf_counter()
    try:
        plan = pp.upgrade.plan(net, time_limit_s=LIMIT_S, progress=False)
    except (pp.upgrade.UnsupportedError, pp.upgrade.InputError) as error:
        return f"refused: {error}", True
    seconds = time.perf_counter() - start
    if works := plan.cost is not None:
        plan.apply(net)
    gap = f", gap {plan.gap:.1%}" if works else ""
    return f"{plan.status}{gap}, {seconds:.1f} s", holds(net) == works and seconds < 1.1 * LIMIT_S + 2


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    unsound = 0
    for name, net in nets(sys.argv[1:]):
        for factor in (1, 1.5):
            grown = copy.deepcopy(net)
            grown.load[["p_mw", "q_mvar"]] *= factor
            answer, sound = judge(grown)
            unsound += not sound
            print(f"{name} × {factor}: {answer}{'' if sound else '  UNSOUND'}", flush=True)
    sys.exit(bool(unsound))
