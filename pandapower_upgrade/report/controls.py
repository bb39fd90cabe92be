"""The section on where taps, shunts and inverters settle."""

from __future__ import annotations

from pandapower_upgrade.report.markup import Html, on_map, section, table, tag
from pandapower_upgrade.report.survey import Survey
from pandapower_upgrade.results import controls

HEADER = ["Element", "Grid", "Quantity", "Lowest", "Highest", "Remark"]
QUANTITIES = {"tap_pos": "Tap position", "step": "Step", controls.DRAWN: "Reactive power drawn (Mvar)"}


def controllers(survey: Survey) -> Html | None:
    rows = []
    for title, state in survey.states.items():
        set_points = controls.by_scenario(survey.study, state.acted)
        lines = controls.lines(set_points, controls.ranges(survey.study, state.selected, set_points))
        for element, quantity, *rest in lines:
            cell = element if quantity == controls.DRAWN else on_map(element, element)
            rows.append([cell, title, QUANTITIES[quantity], *rest])
    if not rows:
        return None
    remark = (
        "Over all scenarios on the intact grid, each from the net's start positions. A tap at its end has no reserve "
        "in that direction. Reactive power that the inverters draw lowers the voltage; a negative value is fed in."
    )
    rows.sort(key=lambda row: row[2] == QUANTITIES[controls.DRAWN])
    return section("Controllers", tag("p", remark), table(HEADER, rows, ("Lowest", "Highest")))
