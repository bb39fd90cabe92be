"""The plot of a stochastic optimal power flow."""

from __future__ import annotations

from matplotlib.figure import Figure

from pandapower_upgrade.errors import bad_argument
from pandapower_upgrade.operation.stochastic.result import StochasticResult
from pandapower_upgrade.report import style


def plot_stochastic(result: StochasticResult) -> Figure:
    """How the bounds converged, and how the cost is spread over the scenarios.

    Args:
        result: What `stochastic_opf` returned.

    Returns:
        A matplotlib figure. No window opens.

    Example:
        >>> pp.upgrade.plot_stochastic(pp.upgrade.stochastic_opf(net)).savefig("stochastic.png")
    """
    if not isinstance(result, StochasticResult):
        raise bad_argument("result", f"is a {type(result).__name__}", "Pass what pp.upgrade.stochastic_opf returned")
    if result.objective is None:
        raise bad_argument("result", f"is {result.status}, and holds no dispatch", "Pass one that has an objective")
    figure, (left, right) = style.panels(2, 3.4)
    history, scenarios = result.history, result.scenarios.sort_values("cost")
    for column, colour, label in (("cost", style.GREEN, "expected cost"), ("lower_bound", style.BLUE, "proven bound")):
        left.step(history["round"], history[column], ".-", where="post", color=colour, label=label)
    left.set(xlabel="Round", ylabel="Cost")
    left.xaxis.get_major_locator().set_params(integer=True)
    style.title(left, "Convergence")

    reached, exact = 100 * scenarios.probability.cumsum(), scenarios.ac_cost.notna()
    right.step(reached, scenarios.cost, where="pre", color=style.INK, label="scenarios")
    right.axhline(result.objective, color=style.GREEN, linestyle="--", label="expected cost")
    if exact.any():
        right.plot(
            reached[exact], scenarios.ac_cost[exact], "o", color=style.ORANGE, label="solved in AC", clip_on=False
        )
    right.set(xlabel="Probability of this cost or less (%)", ylabel="Cost", xlim=(0, 100))
    style.title(right, "Spread of cost")
    style.legend(figure)
    return figure
