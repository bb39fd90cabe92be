"""The moment hierarchy, against published global optima."""

import pandapower as pp
import pytest
from expansion_nets import matpower, wb2
from opf_nets import pglib, problem_of

from pandapower_upgrade.formulations.moment.hierarchy import lift
from pandapower_upgrade.formulations.solve import solve_convex


def test_wb2_is_proved_at_the_first_order():
    result = pp.upgrade.opf(wb2(), bound="moment")
    assert (result.status, result.objective) == ("optimal", pytest.approx(877.778, abs=1e-3))


@pytest.mark.parametrize("bound", ["moment", "moment-iv-dense"])
def test_a_higher_order_closes_the_gap_of_the_sdp(bound):
    assert solve_convex(problem_of(wb2(1.022)), "sdp").lower_bound == pytest.approx(888.08, abs=0.01)
    result = pp.upgrade.opf(net := wb2(1.022), bound=bound)
    assert (result.status, result.rank, result.objective) == ("optimal", 1, pytest.approx(905.728, abs=1e-3))
    assert 905.72 < result.lower_bound <= 905.7283
    assert net.res_bus.vm_pu.max() <= 1.022 + 1e-6


def test_quadratic_costs_and_power_limits():
    """The three-bus case of Lesieutre et al., whose SDP bound is 0.4 % low."""
    problem = problem_of(pglib("3_lmbd"))
    first, second = lift(problem, 1), lift(problem, 2)
    assert first.rank > 1 and first.bound == pytest.approx(5789.9, abs=0.2)
    assert second.rank == 1 and second.point.objective == pytest.approx(5812.64, abs=0.01)
    assert 5812.4 < second.bound <= 5812.65


def test_sparse_and_dense_agree_at_the_first_order():
    problem = problem_of(matpower("case9"))
    assert [lift(problem, 1, dense=dense).bound for dense in (False, True)] == pytest.approx([5296.69] * 2, rel=1e-4)
    assert lift(problem, 2, dense=True) is None


def test_a_large_net_is_refused_with_advice():
    with pytest.raises(pp.upgrade.UnsupportedError, match="bound='sdp'"):
        pp.upgrade.opf(pglib("118_ieee"), bound="moment")
