"""Brute force on pandapower's own power flow. It judges with no code of the package, which it only calls."""

import copy
from itertools import product

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from pandapower_upgrade.search.tuning import Tuning
from pandapower_upgrade.workflows.planner import plan_with
from pandapower_upgrade.workflows.settings import Settings

TOLERANCE = 1e-6
CHANGING = ("res_upgrade_option", "controller")  # controllers are objects, which do not compare


def built(problem, chosen):
    net = copy.copy(problem.net)
    net.update({name: table.copy() for name, table in net.items() if hasattr(table, "columns") and len(table)})
    net.gen = net.gen.copy()  # even if empty: runpp adds the ends of each dcline to it, in place
    for option in chosen:
        for et, element, changes in problem.options[option][1]:
            for name, value in changes.items():
                if name == "std_type":
                    pp.change_std_type(net, element, value, et)
                else:
                    net[et].at[element, name] = value
    return net


def names_of_scenarios(problem):
    return list(next(iter(problem.profiles.values())).index) if problem.profiles else [None]


def scenarios(problem, net, names=None):
    """Sets each scenario on the net in turn."""
    for scenario in names or names_of_scenarios(problem):
        for (et, name), frame in problem.profiles.items():
            net[et].loc[frame.columns, name] = frame.loc[scenario].to_numpy()
        yield net


def excess(net):
    vm = net.res_bus.vm_pu
    worst = [(vm - net.bus.get("max_vm_pu", 1.1)).max(), (net.bus.get("min_vm_pu", 0.9) - vm).max()]
    for et in ("line", "trafo", "trafo3w"):
        if len(net[et]):
            limit = net[et].max_loading_percent.fillna(100) if "max_loading_percent" in net[et] else 100
            worst.append((net[f"res_{et}"].loading_percent - limit).max() / 100)
    return np.nanmax(worst)


def holds(net, operate=pp.runpp):
    try:
        operate(net)
    except pp.LoadflowNotConverged:
        return False
    return excess(net) <= TOLERANCE


def cost(problem, chosen):
    return sum(problem.options[option][0] for option in chosen)


def selections(problem):
    """Every selection that edits no row twice and keeps the constraints, cheapest first."""
    found = []
    for bits in product([0, 1], repeat=len(problem.options)):
        chosen = np.flatnonzero(bits).tolist()
        rows = [edit[:2] for option in chosen for edit in problem.options[option][1]]
        kept = all(sum(terms.get(option, 0) for option in chosen) <= upper for terms, upper in problem.constraints)
        if kept and len(rows) == len(set(rows)):
            found.append(chosen)
    return sorted(found, key=lambda chosen: cost(problem, chosen))


def works(problem, chosen, test=holds):
    return all(test(net) for net in scenarios(problem, built(problem, chosen)))


def cheapest(problem, test=holds):
    """The least cost of a plan, or None."""
    order = names_of_scenarios(problem)  # the last to fail first
    for chosen in selections(problem):
        nets = scenarios(problem, built(problem, chosen), order)
        if (failed := next((k for k, net in enumerate(nets) if not test(net)), None)) is None:
            return cost(problem, chosen)
        order.insert(0, order.pop(failed))
    return None


def assert_matches_brute_force(problem, test=holds, prepare=None, tuning=None, **settings):
    net = problem.build()
    if prepare:
        prepare(net)
    before = copy.deepcopy(net)
    plan, expected = plan_with(net, Settings(gap=0, **settings), tuning or Tuning()), cheapest(problem, test)
    tables = [name for name in net if isinstance(net[name], pd.DataFrame) and name not in CHANGING]
    assert [name for name in tables if not net[name].equals(before.get(name))] == []
    assert (net.user_pf_options, net.std_types) == (before.user_pf_options, before.std_types)
    assert set(net) - set(before) <= set(CHANGING) and set(before) <= set(net)
    if expected is None:
        assert plan.status == "infeasible"
    else:
        assert (plan.status, plan.cost, plan.lower_bound) == ("optimal", pytest.approx(expected), plan.cost)
        assert works(problem, plan.selected.index, test)
    return plan


def fit_limits_to(problem, chosen):
    """Set every limit so that this selection only just holds it."""
    results = []
    for net in scenarios(problem, built(problem, chosen)):
        pp.runpp(net)
        results.append(
            [net.res_bus.vm_pu.copy(), net.res_line.loading_percent.copy(), net.res_trafo.loading_percent.copy()]
        )
    vm, lines, trafos = (np.nan_to_num(values, nan=1) for values in zip(*results, strict=True))
    net = problem.net
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = vm.min(axis=0) + 9e-7, vm.max(axis=0) + 2e-6
    net.bus["min_vm_pu"] = net.bus.min_vm_pu.clip(upper=net.bus.max_vm_pu)
    net.line["max_loading_percent"], net.trafo["max_loading_percent"] = lines.max(axis=0) + 1e-9, trafos.max(axis=0)
