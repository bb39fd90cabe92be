"""Small MV grids with controllers, rewirings and ties, whose limits one plan only just holds in pandapower."""

import copy
import itertools

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import control
from pandapower.control.controller.DERController import QModels

import pandapower_upgrade as upgrade

THIN, THICK = "NA2XS2Y 1x95 RM/25 12/20 kV", "NA2XS2Y 1x240 RM/25 12/20 kV"
TAPS = ["none", "one", "together", "apart", "at the end", "stepless", "three windings"]
SCENARIOS = {"peak": (1.0, 0.0), "sunny": (0.2, 1.0)}
MARGIN = 1e-7


def operated(seed, taps="none", curves=False, rewires=False, outage=False):
    """The net with its options, and the options of the plan. None if the controllers do not settle."""
    rng, net = np.random.default_rng(seed), pp.create_empty_network()
    source, busbar = pp.create_bus(net, 110), pp.create_bus(net, 20)
    pp.create_ext_grid(net, source, rng.uniform(0.98, 1.04))
    et = _add_transformers(net, rng, taps, source, busbar)
    buses = pp.create_buses(net, 6, 20)
    for parent, bus in zip([busbar, *buses[:2], busbar, *buses[3:5]], buses, strict=True):
        line = pp.create_line(net, parent, bus, rng.uniform(1, 3), THIN)
        pp.create_switch(net, parent if seed % 2 else bus, line, "l")
    zip_share = 30 * (seed % 3 == 0)
    pp.create_loads(net, buses, rng.uniform(0.5, 1.5, 6), rng.uniform(0, 0.5, 6), const_i_q_percent=zip_share)
    pp.create_sgens(net, buses[[1, 2, 5]], rng.uniform(1, 3, 3), sn_mva=3.2)
    tie = pp.create_switch(net, buses[5], pp.create_line(net, buses[2], buses[5], 1, THIN), "l", closed=False)
    if curves:
        points = np.array([0.95, 0.99, 1.025, 1.06]) + rng.uniform(-0.01, 0.01)
        model = QModels.QModelQVCurve({"vm_points_pu": points, "q_points_pu": (0.33, 0, 0, -0.33)})
        control.DERController(net, net.sgen.index, q_model=model, damping_coef=1.2)
    options = [[("line", line, {"std_type": THICK, "parallel": 1 + line % 2})] for line in (0, 1, 3)]
    if et == "trafo":
        options.append([("trafo", 0, {"parallel": 2})])
    if outage:  # a second way to resupply, through a feeder of its own
        spare = pp.create_line(net, busbar, buses[2], rng.uniform(8, 12), THIN)
        pp.create_switch(net, buses[2], spare, "l", closed=False)
        options.append([("line", spare, {"std_type": THICK})])
    if rewires:
        split = pp.create_line(net, busbar, buses[1], 3, THICK, in_service=False)
        options.append([("line", split, {"in_service": True}), ("switch", 1, {"closed": False})])
        options.append([("switch", tie, {"closed": True}), ("switch", 5, {"closed": False})])
        options.append([("storage", pp.create_storage(net, buses[4], 0.4, 1, in_service=False), {"in_service": True})])
    chosen = np.flatnonzero(rng.random(len(options)) < 0.5).tolist()
    try:
        _fit(net, rng, built := [edit for option in chosen for edit in options[option]])
        limits = _outage_limits(net, built) if outage else None
    except pp.ControllerNotConverged:
        return None
    for edits in options:
        upgrade.create_linked_option(net, edits, rng.uniform(1, 9))
    for name, (load, sgen) in SCENARIOS.items():
        powers = {"load": {"scaling": load}, "sgen": {"p_mw": (sgen * net.sgen.p_mw).to_dict()}}
        upgrade.create_scenario(net, name, **powers)
    if limits:
        upgrade.create_contingencies(net, "line", [0], resupply=1, scenarios=["peak"], **limits)
    return net, chosen


def selections(count):
    return [np.array(bits) for bits in itertools.product([False, True], repeat=count)]


def _add_transformers(net, rng, taps, source, busbar):
    middle, start = rng.uniform(1.0, 1.03), int(rng.integers(-3, 4))
    band = middle - 0.011, middle + 0.011
    if taps == "three windings":
        third = pp.create_bus(net, 10)
        pp.create_load(net, third, 3, 1)
        pp.create_transformer3w(net, source, busbar, third, "63/25/38 MVA 110/20/10 kV", tap_pos=start)
        control.DiscreteTapControl(net, 0, *band, side="mv", element="trafo3w")
        return "trafo3w"
    for unit in range(2 if taps in ("together", "apart", "at the end") else 1):
        pp.create_transformer(net, source, busbar, "25 MVA 110/20 kV", tap_pos=start + unit * (taps == "apart"))
        if taps == "stepless":
            control.ContinuousTapControl(net, unit, middle)
        elif taps != "none":
            control.DiscreteTapControl(net, unit, *band)
    net.trafo["tap_max"], net.trafo["tap_min"] = 4, rng.choice([-3, -9])
    if taps == "at the end":  # one unit gets there first, and the band is out of reach
        net.trafo["tap_pos"], net.trafo["tap_min"], net.ext_grid["vm_pu"] = [0, -1], -2, 0.95
    net.trafo["tap_side"] = "lv" if taps == "one" and rng.random() < 0.5 else "hv"
    return "trafo"


def _solved(net, edits, scenario, controlled=True):
    net, (load, sgen) = copy.deepcopy(net), SCENARIOS[scenario]
    for et, row, values in edits:
        for name, value in values.items():
            if name == "std_type":
                pp.change_std_type(net, row, value)
            net[et].at[row, name] = value
    net.load["scaling"], net.sgen["p_mw"] = load, sgen * net.sgen.p_mw
    pp.runpp(net, run_control=controlled and len(net.controller) > 0, numba=False, max_iter=100)
    return net


def _fit(net, rng, edits):
    solved = [_solved(net, edits, scenario) for scenario in SCENARIOS]
    first = net.controller.object.get(0)
    is_alone = isinstance(first, control.DiscreteTapControl) and len(net.trafo) == len(net.controller) == 1
    if is_alone and (moved := np.sign((position := solved[0].trafo.tap_pos[0]) - net.trafo.tap_pos[0])):
        # The band ends just short of the voltage before the tap's last step.
        earlier = [*edits, ("trafo", 0, {"tap_pos": position - moved})]
        vm_pu = _solved(net, earlier, "peak", controlled=False).res_bus.vm_pu[1]
        band = (vm_pu + 1e-5, vm_pu + 0.022) if vm_pu < first.vm_lower_pu else (vm_pu - 0.022, vm_pu - 1e-5)
        first.vm_lower_pu, first.vm_upper_pu = band
        solved = [_solved(net, edits, scenario) for scenario in SCENARIOS]

    if len(net.trafo3w):
        first.vm_lower_pu = min(own.res_bus.vm_pu[1] for own in solved) - 1e-5
        solved = [_solved(net, edits, scenario) for scenario in SCENARIOS]

    def slack(size, most):
        return MARGIN + most * (rng.random(size) < 0.5)

    vm = pd.concat([own.res_bus.vm_pu for own in solved], axis=1)
    net.bus["min_vm_pu"] = vm.min(axis=1) - slack(len(vm), 0.05)
    net.bus["max_vm_pu"] = vm.max(axis=1) + slack(len(vm), 0.05)
    for et in ("line", "trafo", "trafo3w"):
        loading = pd.concat([own[f"res_{et}"].loading_percent for own in solved], axis=1).max(axis=1).fillna(0)
        net[et]["max_loading_percent"] = loading + 100 * slack(len(loading), 0.6)


def _outage_limits(net, edits):
    """Those that the plan just holds if the first line fails, and the best switch is closed."""
    built, found = _solved(net, edits, "peak", controlled=False), []
    for switch in built.switch.index[~built.switch.closed]:
        switched = [*edits, ("line", 0, {"in_service": False}), ("switch", switch, {"closed": True})]
        after = _solved(net, switched, "peak", controlled=False)
        if after.res_bus.vm_pu.notna().all():
            found.append(_solved(net, switched, "peak"))
    if found:
        best = max(found, key=lambda own: own.res_bus.vm_pu.min())
        vm_pu = best.res_bus.vm_pu
        loading = max(best[f"res_{et}"].loading_percent.max() for et in ("line", "trafo"))
        limits = {"min_vm_pu": vm_pu.min() - MARGIN, "max_vm_pu": 1.2, "max_loading_percent": loading + 100 * MARGIN}
        return limits
    return None
