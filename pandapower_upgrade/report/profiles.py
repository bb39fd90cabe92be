"""A voltage profile for each critical feeder. A district has hundreds, so they are plain SVG and no figures."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from pandapower_upgrade.arrays import Floats
from pandapower_upgrade.report import style
from pandapower_upgrade.report.feeders import Critical, Ways, critical_buses
from pandapower_upgrade.report.markup import Html, join, on_map, section, tag
from pandapower_upgrade.report.survey import GridState, Survey
from pandapower_upgrade.wording import counted

UNFOLDED = 6  # profiles; the others open on a click
WIDTH, HEIGHT, LEFT, RIGHT, TOP, BOTTOM = 320, 200, 44, 306, 18, 164


def voltage_profiles(survey: Survey) -> Html | None:
    ways = {state: Ways(survey, state) for state in survey.states.values()}
    if not (critical := critical_buses(ways)):
        return None
    text = "From the busbar to the worst bus of each feeder on which a voltage limit breaks, the worst first."
    if not getattr(critical[0].state, critical[0].side).broken[critical[0].bus]:
        text = "No voltage limit breaks along a feeder. This is the one that comes nearest to a limit."
    text += " Each bus has the voltage of its own worst scenario or outage."
    if not all(state.solved.all() for state in ways):
        text += " Scenarios without an operating point are left out."
    figures = [_figure(survey, ways, one) for one in critical]
    shown, folded = (tag("div", *some, css="profiles") for some in (figures[:UNFOLDED], figures[UNFOLDED:]))
    more = tag("summary", counted(len(figures) - UNFOLDED, "more profile"))
    rest = tag("details", more, folded) if len(figures) > UNFOLDED else None
    return section("Voltage along the critical feeders", tag("p", text), shown, rest)


def _figure(survey: Survey, ways: dict[GridState, Ways], critical: Critical) -> Html:
    def along(state: GridState, what: str) -> Floats:
        way = ways[state].to(critical.bus)
        points = np.stack([ways[state].km[way], getattr(getattr(state, critical.side), what)[way]], axis=1)
        return points[np.isfinite(points).all(axis=1)]

    colours = [style.GREY] * (len(ways) - 1) + [style.GREEN if len(ways) > 1 else style.BLUE]
    curves = [(along(state, "value"), colour) for state, colour in zip(ways, colours, strict=True)]
    limit = along(critical.state, "limit")
    limit[:, 1] = limit[-1, 1]  # that of the worst bus
    title = f"{'Lowest' if critical.side == 'lower' else 'Highest'} voltage, up to "
    values = [
        _key(colour, f"{name}: " + ("no value" if np.isnan(value) else f"{value:.4f}"))
        for (name, state), colour in zip(survey.states.items(), colours, strict=True)
        for value in [getattr(state, critical.side).value[critical.bus]]
    ]
    bus = on_map(survey.study.monitors.label(critical.bus), survey.labels[critical.bus])
    caption = tag("figcaption", tag("div", title, bus), *values, _key(style.RED, f"Limit: {limit[-1, 1]:g}"))
    return tag("figure", _chart(curves, limit, title + survey.labels[critical.bus]), caption)


def _key(colour: str, text: str) -> Html:
    return join(tag("span", text, css="key", style=f"border-color: {colour}"), " ")


def _chart(curves: list[tuple[Floats, str]], limit: Floats, description: str) -> Html:
    def x(km: Any) -> Any:
        return np.interp(km, kms[[0, -1]], [LEFT, RIGHT]).round(1)

    def y(vm_pu: Any) -> Any:
        return np.interp(vm_pu, voltages[[0, -1]], [BOTTOM, TOP]).round(1)

    def line(points: Floats, colour: str, css: str) -> Html:
        spelt = " ".join(map("{},{}".format, x(points[:, 0]), y(points[:, 1])))
        return tag("polyline", points=spelt, stroke=colour, css=css)

    everything, ticks = np.concatenate([limit, *(points for points, _ in curves)]), MaxNLocator(5, steps=[1, 2, 5, 10])
    kms = ticks.tick_values(0, everything[:, 0].max())
    voltages = ticks.tick_values(everything[:, 1].min() - 1e-3, everything[:, 1].max() + 1e-3)
    return tag(
        "svg",
        tag("path", d="".join(f"M{LEFT} {y(vm_pu)}H{RIGHT}" for vm_pu in voltages), stroke=style.LIGHT),
        *(tag("text", f"{vm_pu:g}", x=LEFT - 5, y=y(vm_pu) + 4, css="end") for vm_pu in voltages),
        *(tag("text", f"{km:g}", x=x(km), y=BOTTOM + 15) for km in kms),
        tag("text", "p.u.", x=LEFT - 5, y=TOP - 10, css="end"),
        tag("text", "Distance from the busbar (km)", x=(LEFT + RIGHT) // 2, y=HEIGHT - 5),
        line(limit, style.RED, "limit"),
        *(line(points, colour, "voltage") for points, colour in curves),
        viewBox=f"0 0 {WIDTH} {HEIGHT}",
        role="img",
        **{"aria-label": description},
    )
