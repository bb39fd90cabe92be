"""The part of the report that says when the money is spent."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pandapower_upgrade.report import style
from pandapower_upgrade.report.markup import Html, picture, section, table, tag
from pandapower_upgrade.report.survey import Survey
from pandapower_upgrade.wording import amount


def spending(survey: Survey) -> Html | None:
    if (plan := survey.plan) is None or (roadmap := plan._roadmap) is None or survey.after is None:
        return None
    stages, (title, cells, _, numeric) = roadmap.stages, roadmap.table(plan.selected)
    several = len(stages.futures) > 1
    total = {
        "year": "Expected" if several else "Total",
        "present value": amount(roadmap.present_value(plan.selected)),
    }
    if not several:
        total |= {"measures": f"{len(plan.selected):,}", "cost": amount(plan.selected.cost.sum())}
    text = "Each year's scenarios see the measures of that year and before. The map shows each year."
    if several:
        text += f" Only the measures of {stages[0].year} are to be decided now. The others wait for their future."
    header, numbers = ([name.capitalize() for name in names] for names in (cells, numeric))
    shown = table(header, cells.to_numpy().tolist(), numbers, [total.get(name, "") for name in cells])
    bars = _draw(roadmap.spending(plan.selected), [str(stage) for stage in stages])
    return section("Spending by year", tag("p", text), picture(bars, "Spending by year", title + "."), shown)


def _draw(spent: pd.DataFrame, labels: list[str]) -> Figure:
    figure, (axis,) = style.panels(1, 2.6)
    place = np.arange(len(spent))
    axis.bar(place - 0.19, spent.cost, 0.36, color=style.BLUE, label="cost")
    axis.bar(place + 0.19, spent.present_value, 0.36, color=style.GREY, label="present value")
    axis.set_xticks(place, [label.replace("$", r"\$") for label in labels])
    axis.yaxis.set_major_formatter(lambda value, _: amount(value))
    axis.grid(visible=False, axis="x")
    figure.legend(loc="outside right upper", frameon=False)
    return figure
