"""The same power flows in other tools. Their models are built outside the timed part."""

import numpy as np
import pandapower as pp
from power_grid_model import PowerGridModel, initialize_array


def _components(kind, ids, **columns):
    array = initialize_array("input", kind, len(ids))
    array["id"] = ids
    for name, values in columns.items():
        array[name] = values
    return array


def _demand_by_node(net, profiles):
    """Scenarios × nodes of pandapower's internal model, in MVA."""
    model, node_of = net._ppc["internal"], net._pd2ppc_lookups["bus"]
    count = len(next(iter(profiles.values())))
    demand = np.repeat((model["bus"][:, 2] + 1j * model["bus"][:, 3])[:, None], count, axis=1)
    for (et, column), frame in profiles.items():
        rows = net[et].loc[frame.columns]
        unit = {"p_mw": 1, "q_mvar": 1j}[column] * (-1 if et == "sgen" else 1)
        change = (frame - rows[column]) * (rows.scaling * rows.in_service)
        np.add.at(demand, node_of[rows.bus], unit * change.to_numpy().T)
    return demand.T


def _regulated_transformers(net, ids, ends, band_pu):
    """The net's transformers as power-grid-model's own, each with a regulator on its low side."""
    trafo, (low, high) = net.trafo, band_pu
    data = {"u1": trafo.vn_hv_kv * 1e3, "u2": trafo.vn_lv_kv * 1e3, "sn": trafo.sn_mva * 1e6}
    data |= {"uk": trafo.vk_percent / 100, "pk": trafo.vkr_percent * trafo.sn_mva * 1e4, "p0": trafo.pfe_kw * 1e3}
    data |= {"i0": trafo.i0_percent / 100, "winding_from": 1, "winding_to": 2, "clock": trafo.shift_degree // 30}
    data |= {name: trafo[name] for name in ("tap_pos", "tap_min", "tap_max")} | {"tap_nom": trafo.tap_neutral}
    data |= {"tap_side": 0, "tap_size": trafo.tap_step_percent * trafo.vn_hv_kv * 10}
    volts = net.bus.vn_kv[trafo.lv_bus].to_numpy() * 1e3
    band = {"u_set": (low + high) / 2 * volts, "u_band": (high - low) * volts, "control_side": 1, "status": 1}
    return {
        "transformer": _components("transformer", ids, **ends, **data),
        "transformer_tap_regulator": _components(
            "transformer_tap_regulator", ids + 10**6, regulated_object=ids, **band
        ),
    }


def power_grid_model(net, profiles, band_pu=None):
    """A function that runs the batch on one thread, and returns the voltages by scenario and bus.

    The model is pandapower's own per-unit circuit, with one load per node: the least work that gives the same flows.
    With `band_pu`, the transformers hold their low side within it, by the strategy that the function is given.
    """
    pp.runpp(net, lightsim2grid=False)
    model, demand = net._ppc["internal"], _demand_by_node(net, profiles) * 1e6
    bus, branch = model["bus"], model["branch"].real
    ids = np.split(
        np.arange(2 * len(bus) + len(branch) + len(model["ref"])), np.cumsum([len(bus), len(bus), len(branch)])
    )
    f, t = branch[:, :2].astype(int).T
    ohm = bus[t, 9] ** 2 / net.sn_mva
    conductance = branch[:, pp.pypower.idx_brch.BR_G]
    series = {"r1": branch[:, 2] * ohm, "x1": branch[:, 3] * ohm, "g1": conductance / ohm, "b1": branch[:, 4] / ohm}
    ends = {"from_node": f, "to_node": t, "from_status": 1, "to_status": 1}
    ratio = {"k": branch[:, 8], "theta": np.radians(branch[:, 9]), "sn": 1e6}
    slack = model["V"][model["ref"]]
    branches = {"generic_branch": _components("generic_branch", ids[2], **ends, **series, **ratio)}
    if band_pu:
        rows = np.flatnonzero(model["branch_is"])
        tapped = np.isin(rows, np.arange(*net._pd2ppc_lookups["branch"]["trafo"]))
        own_ends = ends | {"from_node": f[tapped], "to_node": t[tapped]}
        branches = {"generic_branch": branches["generic_branch"][~tapped]}
        branches |= _regulated_transformers(net, ids[2][tapped], own_ends, band_pu)
    grid = PowerGridModel(
        {
            "node": _components("node", ids[0], u_rated=bus[:, 9] * 1e3),
            "sym_load": _components("sym_load", ids[1], node=ids[0], status=1, type=0, p_specified=0, q_specified=0),
            **branches,
            "source": _components(
                "source", ids[3], node=model["ref"], status=1, u_ref=abs(slack), u_ref_angle=np.angle(slack), sk=1e30
            ),
        }
    )
    update = {"sym_load": {"p_specified": demand.real.copy(), "q_specified": demand.imag.copy()}}
    wanted = {"node": ["u_pu"], "generic_branch": ["i_from", "i_to"]}

    def run(method, strategy="disabled"):
        result = grid.calculate_power_flow(
            update_data=update,
            threading=-1,
            calculation_method=method,
            output_component_types=wanted,
            tap_changing_strategy=strategy,
        )
        return result["node"]["u_pu"][:, net._pd2ppc_lookups["bus"][net.bus.index]]

    return run


def lightsim2grid(net, profiles):
    """As `power_grid_model`, on lightsim2grid's time series, which starts each step from the one before."""
    from lightsim2grid.lightsim2grid_cpp import AlgorithmType, LSGrid, TimeSeriesCPP

    pp.runpp(net, lightsim2grid=False)
    model, demand = net._ppc["internal"], _demand_by_node(net, profiles)
    bus, branch, slack = model["bus"], model["branch"].real, model["ref"].astype(np.int32)
    f, t = branch[:, :2].astype(np.int32).T
    r, x, shunt = branch[:, 2], branch[:, 3], branch[:, pp.pypower.idx_brch.BR_G] + 1j * branch[:, 4]
    tapped = (branch[:, 8] != 1) | (branch[:, 9] != 0)
    line, nothing, one = ~tapped, np.zeros(len(bus)), np.ones(len(slack))
    grid = LSGrid()
    grid.set_sn_mva(net.sn_mva)
    grid.init_bus(len(bus), 1, bus[:, 9], line.sum(), tapped.sum())
    grid.init_powerlines_full(r[line], x[line], shunt[line] / 2, shunt[line] / 2, f[line], t[line])
    # No phase shift, which suits the decoupled method. The caller checks that the voltages stay the same.
    taps = branch[tapped, 8], np.zeros(tapped.sum()), [True] * tapped.sum()
    grid.init_trafo(r[tapped], x[tapped], shunt[tapped], *taps, f[tapped], t[tapped], False)
    grid.init_loads(nothing, nothing, np.arange(len(bus), dtype=np.int32))
    grid.init_generators(0 * one, abs(model["V"][slack]), -1e9 * one, 1e9 * one, slack)
    assert len(slack) == 1, "lightsim2grid would share the imbalance, and not hold each angle"
    grid.add_gen_slackbus(0, 1.0)
    p_mw, q_mvar, generation = demand.real.copy(), demand.imag.copy(), np.zeros((len(demand), 1))

    def run(method):
        grid.change_algorithm(getattr(AlgorithmType, method))
        start = grid.ac_pf(abs(model["V"]) + 0j, 100, 1e-6)
        series = TimeSeriesCPP(grid)
        series.change_algorithm(getattr(AlgorithmType, method))
        solved = series.compute_Vs(generation, generation[:, :0], p_mw, q_mvar, start, 100, 1e-5)
        assert solved == 1, "lightsim2grid did not converge"
        series.compute_flows()
        return abs(series.get_voltages())[:, net._pd2ppc_lookups["bus"][net.bus.index]]

    return run
