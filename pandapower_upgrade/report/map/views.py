"""What a map shows, whoever draws it: a view is a grid, with pens that mark some of its elements."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Bools, Floats
from pandapower_upgrade.grid.monitors import TABLES
from pandapower_upgrade.report import style
from pandapower_upgrade.report.layout import Places, buses_of, layout
from pandapower_upgrade.report.survey import GridState, Survey
from pandapower_upgrade.tables.edits import Edit, apply_edits, scratch_copy
from pandapower_upgrade.tables.rows import added_rows, elements_of
from pandapower_upgrade.tables.schema import numbers
from pandapower_upgrade.wording import counted

Element = tuple[str, int]  # the table, and the position in it
STROKES = ("line", "dotted", "bold", "dashed")  # follow an element's path; any other symbol stands at its middle


class Pen(NamedTuple):
    label: str  # for the legend, or empty
    colour: str
    symbol: str  # one of STROKES, or dot, disc, square, up, down, cross, ring or diamond


WIRE, OPEN_WIRE, BUS = Pen("", style.GREY, "line"), Pen("", style.GREY, "dotted"), Pen("", style.GREY, "dot")
NEW_UNIT = Pen("other new element", style.BLUE, "disc")


class MapView:
    """One state of a grid. Later pens draw over earlier ones.

    Views of one map share their bus positions: pass the `places` of the first. `hidden` elements are not drawn.
    """

    def __init__(
        self, title: str, net: pandapowerNet, places: Places | None = None, hidden: Collection[Element] = ()
    ) -> None:
        self.title, self.net, self.places = title, net, layout(net, like=places)
        self.marked: dict[Pen, list[Element]] = {}
        self.texts: dict[Element, str] = {}  # what a click tells, below the element's name
        self.measures: dict[int, list[Element]] = {}  # by their number in the report's table
        self.remark = ""  # a warning
        for et, paths in self.places.paths.items():
            drawn = [row for row, path in enumerate(paths) if (et, row) not in hidden and (path != path[0]).any()]
            live = _conducts(net, et)
            self.mark(WIRE, ((et, row) for row in drawn if live[row]))
            self.mark(OPEN_WIRE, ((et, row) for row in drawn if not live[row]))
        self.mark(BUS, (("bus", row) for row in range(len(net.bus)) if ("bus", row) not in hidden))
        self.mark(Pen("external grid", style.INK, "square"), rows_of("ext_grid", numbers(net.ext_grid.in_service) == 1))

    def path(self, element: Element) -> Floats:
        return self.places.path(self.net, *element)

    def mark(self, pen: Pen, elements: Iterable[Element]) -> None:
        if placed := [element for element in elements if len(self.path(element))]:
            self.marked.setdefault(pen, []).extend(placed)

    def highlight(self, word: str, colour: str, elements: Iterable[Element]) -> None:
        """With the symbol that suits each element, and a legend such as "line `word`"."""
        for element in elements:
            if element[0] in ("line", "line_dc"):
                self.mark(Pen(f"line {word}", colour, "bold"), [element])
            elif element[0] in ("trafo", "trafo3w"):
                self.mark(Pen(f"transformer {word}", colour, "ring"), [element])
            else:
                self.mark(Pen(f"other element {word}", colour, "diamond"), [element])


def rows_of(et: str, which: Bools) -> list[Element]:
    return [(et, row) for row in np.flatnonzero(which).tolist()]


def _conducts(net: pandapowerNet, et: str) -> Bools:
    if et == "switch":
        return numbers(net.switch.closed) == 1
    opened = net.switch[(numbers(net.switch.closed) != 1) & (net.switch.et == {"line": "l", "trafo": "t"}.get(et))]
    return (numbers(net[et].in_service) == 1) & ~net[et].index.isin(opened.element)


def views_of(survey: Survey) -> list[MapView]:
    places, states = layout(survey.net), survey.states
    if survey.stages and (schedule := survey.study.schedule) is not None:
        states = {"As it is": survey.before} | dict(zip(map(str, schedule.stages), survey.stages, strict=True))
    return [view_of(survey, title, state, places) for title, state in states.items()]


def view_of(survey: Survey, title: str, state: GridState, places: Places) -> MapView:
    """The grid with the state's options built, the limits that break, and the measures."""
    number_of, net = survey.measures_in(state), scratch_copy(survey.net)
    apply_edits(net, edits := [edit for edit in survey.study.options.edits if edit.option in number_of])
    view = MapView(title, net, places, hidden := _absent(net, edits))
    _mark_limits(view, survey, state)
    edits = [edit for edit in edits if (edit.et, edit.row) not in hidden]
    schedule = survey.study.schedule
    is_new = None if schedule is None or state.stage is None else schedule.built(state.selected)[state.stage]
    for edit in sorted(edits, key=lambda edit: is_new is None or is_new[edit.option]):
        if is_new is not None and not is_new[edit.option]:
            view.highlight("from an earlier year", style.INK, [(edit.et, edit.row)])
            continue
        _mark_measure(view, edit, "switched" if survey.switching else "upgraded" if edit.values else "renewed")
        if len(view.path((edit.et, edit.row))):
            view.measures.setdefault(number_of[edit.option], []).append((edit.et, edit.row))
    if unsolved := int((~state.solved).sum()):  # these leave no marks, and must not look sound
        view.remark = f"No operating point in {counted(unsolved, 'scenario')}"
    return view


def _absent(net: pandapowerNet, built: list[Edit]) -> set[Element]:
    """The rows of options that are not built, and the old places of what has moved."""
    edited, absent = {(edit.et, edit.row) for edit in built}, set[Element]()
    for et in ("line", "trafo", "shunt"):
        originals = net[et].index.get_indexer(elements_of(net, et))
        for row in net[et].index.get_indexer(added_rows(net, et)).tolist():
            if (et, row) not in edited:
                absent.add((et, row))
            elif originals[row] != row:
                absent.add((et, originals[row]))
    reached = {bus for et, row in edited - absent if et in ("line", "trafo") for bus in buses_of(net, et, row)}
    return absent | {("bus", row) for row in net.bus.index.get_indexer(added_rows(net, "bus")) if row not in reached}


def _mark_measure(view: MapView, edit: Edit, word: str) -> None:
    element, index = (edit.et, edit.row), view.net[edit.et].index[edit.row]
    if edit.et == "switch" and edit.values.get("closed") is False and word != "switched":
        view.mark(Pen("new open point", style.BLUE, "diamond"), [element])
    elif index not in added_rows(view.net, edit.et) or edit.et == "controller":
        view.highlight(word, style.GREEN, [element])
    elif index != elements_of(view.net, edit.et)[edit.row]:
        view.highlight("moved", style.BLUE, [element])
    elif edit.et == "line":
        view.mark(Pen("new line", style.BLUE, "dashed"), [element])
    else:
        view.mark(Pen("new station or regulator", style.BLUE, "ring") if edit.et == "trafo" else NEW_UNIT, [element])


def _mark_limits(view: MapView, survey: Survey, state: GridState) -> None:
    monitors, highest, lowest = survey.study.monitors, state.upper.extreme, state.lower.extreme
    for et in TABLES[1:]:
        mine = slice(monitors.first[et], monitors.first[et] + len(survey.net[et]))
        view.highlight("overloaded", style.RED, rows_of(et, state.upper.broken[mine]))
        loading = 100 * highest[mine]
        view.texts |= {at: f"Loading up to {loading[at[1]]:.1f} %" for at in rows_of(et, np.isfinite(loading))}
    view.mark(Pen("voltage too high", style.ORANGE, "up"), rows_of("bus", state.upper.broken[: monitors.buses]))
    view.mark(Pen("voltage too low", style.PURPLE, "down"), rows_of("bus", state.lower.broken[: monitors.buses]))
    view.mark(Pen("not supplied", style.INK, "cross"), rows_of("bus", state.cut_off))
    for bus in rows_of("bus", np.isfinite(highest[: monitors.buses])):
        span = dict.fromkeys(f"{side[bus[1]]:.4f}" for side in (lowest, highest))
        view.texts[bus] = f"Voltage {' to '.join(span)} p.u."
