"""A few seeds of benchmarks/brute_force.py."""

from dataclasses import replace

import brute_force
import pytest
from brute import features
from brute.compare import FAULTS, compare


@pytest.mark.parametrize(
    ("names", "proof"), [([], "radial cuts"), (["parts"], "cuts by parts"), (["meshed"], "Kirchhoff's laws")]
)
def test_plans_match_brute_force(names, proof):
    counts = brute_force.run(range(3), names, ["rules", "switches"])
    assert not any(counts[kind] for kind in (*FAULTS, "open", "refused"))
    assert counts[f"reached {proof}"]


@pytest.mark.parametrize(
    ("name", "proof"), [("rewiring", "radial cuts"), ("regulation", "radial cuts"), ("settings", "conic cuts")]
)
def test_each_kind_of_measure_matches_brute_force(name, proof):
    counts = brute_force.run(range(2, 5), [name], [])
    assert not any(counts[kind] for kind in (*FAULTS, "open", "refused"))
    assert counts[f"reached {proof}"]


@pytest.mark.parametrize("names", [["again", "budgets"], ["futures", "deadlines"]])
def test_roadmaps_match_brute_force(names):
    counts = brute_force.run(range(3), names, [])
    assert not any(counts[kind] for kind in (*FAULTS, "open", "refused"))
    assert counts["optimal"]
    assert counts["reached radial cuts"]


@pytest.mark.parametrize(
    ("seed", "names", "outcome"),
    [
        pytest.param(359, ["regulation"], "optimal", id="a curve that is not chosen, before a tap's last step"),
        pytest.param(476, ["again", "controllers", "stages"], "infeasible", id="labels that fit only on the way up"),
        pytest.param(1260, ["parts", "resupply"], "optimal", id="a tie that one selection closes for good"),
    ],
)
def test_rare_nets_match_brute_force(seed, names, outcome):
    assert brute_force.run([seed], names, [])[outcome] == 1


def test_the_comparison_notices_each_kind_of_fault():
    problem = features.draw(1, [])
    right = problem.plan(problem.to_net(), 20)
    assert right.cost > 0
    for kind, wrong in {
        "false infeasible": replace(right, status="infeasible"),
        "false bound": replace(right, lower_bound=1.1 * right.cost),
        "wrong plan": replace(right, selected=right.selected.iloc[:0], investment_cost=0.0),
    }.items():
        problem.plan = lambda *_, plan=wrong: plan
        assert compare(problem).kind == kind
