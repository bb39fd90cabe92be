"""Data at or past the edge of what can be computed is solved, or named at once. Giving up is never a proof."""

import numpy as np
import pandapower as pp
import pytest
from nets import double_each_line, empty_net

import pandapower_upgrade as up
from pandapower_upgrade.operation.power_flow import PowerFlow


def with_stubs(length_km, meshed=False):
    net = empty_net()
    buses = pp.create_buses(net, 6, 20)
    pp.create_ext_grid(net, 0)
    lengths = [4, length_km, 4, length_km, 4]
    pp.create_lines(net, buses[:-1], buses[1:], lengths, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_loads(net, buses[1:], 2.2, 0.66)
    up.create_options(net, "line", net.line.index, [50, 1, 40, 2, 30], parallel=2)
    if meshed:
        pp.create_line(net, 0, 5, 150, "48-AL1/8-ST1A 20.0")
    return net


@pytest.mark.parametrize("meshed", [False, True])
def test_lines_of_a_centimetre_get_the_plan_of_lines_of_a_metre(meshed):
    net = with_stubs(1e-5, meshed)
    with pytest.raises(pp.LoadflowNotConverged):
        pp.runpp(net, numba=False)
    plan, expected = up.plan(net, gap=0), up.plan(with_stubs(1e-3, meshed), gap=0)
    assert (plan.status, plan.cost) == ("optimal", expected.cost)
    assert expected.cost > 0 and "tolerance_mva" not in str(expected.notes)
    assert "line 1, line 3" in str(plan.notes) and "tolerance_mva=1e-06" in str(plan.notes)
    assert not net.user_pf_options
    plan.apply(net)
    pp.runpp(net, numba=False, tolerance_mva=1e-6)
    assert net.res_line.loading_percent.max() < 100


def test_an_opf_solves_lines_of_a_centimetre():
    net = with_stubs(1e-5)
    net.load["scaling"] = 0.5
    pp.runpp(net, numba=False, tolerance_mva=1e-6)
    expected = net.res_ext_grid.p_mw[0]
    found = up.opf(net, bound="soc")
    assert (found.status, found.objective) == ("optimal", pytest.approx(expected, rel=1e-6))


def test_a_line_too_short_to_compute_is_named():
    with pytest.raises(up.InputError, match=r"net.line, row 1, column length_km: .* bus-bus switch"):
        up.plan(with_stubs(1e-9))


@pytest.mark.parametrize(
    ("et", "name", "value"),
    [
        ("trafo", "vkr_percent", 7.0),
        ("trafo", "vk_percent", 0.0),
        ("trafo", "leakage_reactance_ratio_hv", np.nan),
        ("trafo3w", "vkr_mv_percent", 20.0),
        ("trafo3w", "pfe_kw", np.nan),
        ("load", "const_z_q_percent", 101.0),
        ("motor", "cos_phi", 85.0),
        ("shunt", "vn_kv", 0.0),
    ],
)
def test_impossible_data_is_named(feeder, et, name, value):
    pp.create_transformer3w(feeder, *pp.create_buses(feeder, 3, [110, 20, 10]), "63/25/38 MVA 110/20/10 kV")
    pp.create_motor(feeder, 1, 0.001, 0.9)
    pp.create_shunt(feeder, 1, 0.001)
    feeder[et][name] = value
    with pytest.raises(up.InputError, match=f"net.{et}, rows? 0.*, column {name}"):
        up.check(feeder)


def test_impossible_data_from_an_option_or_a_setting_is_named(feeder):
    up.create_option(feeder, "trafo", 0, 1, vk_percent=0.5)
    with pytest.raises(up.InputError, match=r"row 0, column vkr_percent: exceeds vk_percent.* option"):
        up.plan(feeder)
    for name, value in (("consider_line_temperature", True), ("algorithm", "newton")):
        pp.set_user_pf_options(feeder, **{name: value})
        with pytest.raises(up.InputError, match=name[-9:]):
            up.check(feeder)


def diverging(monkeypatch, where):
    """Our power flow gives up on the selections that `where` picks."""
    run = PowerFlow.run

    def failing(self, selected, *arguments):
        flow = run(self, selected, *arguments)
        return flow._replace(solved=flow.solved & (not where(selected)))

    monkeypatch.setattr(PowerFlow, "run", failing)


@pytest.mark.parametrize("method", ["auto", "benders"])
@pytest.mark.parametrize("meshed", [False, True])
def test_a_power_flow_that_gives_up_on_the_best_plan_leaves_the_bound_true(meshed, method, monkeypatch):
    best = up.plan(net := with_stubs(1, meshed), gap=0)
    chosen = net.upgrade_option.index.isin(best.selected.index)
    diverging(monkeypatch, lambda selected: (selected == chosen).all())
    plan = up.plan(net, gap=0, method=method)
    assert (plan.status, plan.lower_bound) == ("feasible", pytest.approx(best.cost))
    assert plan.cost > best.cost >= plan.history.lower_bound.max()


def test_a_power_flow_that_always_gives_up_proves_nothing(feeder, monkeypatch):
    feeder.load["scaling"] = 0.5
    double_each_line(feeder)
    pp.create_line(feeder, 1, 4, 0.3, "NAYY 4x50 SE", in_service=False)
    best = up.open_points(feeder, progress=False)
    diverging(monkeypatch, lambda _: True)
    for plan, least in ((up.plan(feeder), 0), (up.open_points(feeder, progress=False), best.cost)):
        assert plan.status == "unknown" and plan.lower_bound <= least
        assert "could not rule one out" in plan.message


def test_pandapower_giving_up_on_a_plan_leaves_the_bound_true(monkeypatch):
    best, runpp = up.plan(net := with_stubs(1), gap=0), pp.runpp

    def failing(built, **options):
        if set(built.line.index[built.line.parallel > 1]) == set(best.selected.element):
            raise pp.LoadflowNotConverged
        runpp(built, **options)

    monkeypatch.setattr(pp, "runpp", failing)
    plan = up.plan(net, gap=0)
    assert (plan.status, plan.lower_bound) == ("feasible", pytest.approx(best.cost))
