"""Notes on data that a net holds, and that a call does not use."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
from pandapower import control, pandapowerNet

from pandapower_upgrade.arrays import Bools
from pandapower_upgrade.errors import listing
from pandapower_upgrade.tables import schema
from pandapower_upgrade.tables.notes import Unused
from pandapower_upgrade.tables.options import Options
from pandapower_upgrade.tables.scenarios import Scenarios
from pandapower_upgrade.tables.schema import column
from pandapower_upgrade.wording import counted

_POWER_LIMITS = ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")
_TAP_CHANGERS = ("Ratio", "Symmetrical", "Ideal")
_FROM_NET = "pp.upgrade.create_scenarios_from_net(net)"


def by_any_call(net: pandapowerNet, options: Options, scenarios: Scenarios) -> list[str]:
    return [*map(Unused, _time_series(net, scenarios)), *by_any_state(net, options, scenarios)]


def by_any_state(net: pandapowerNet, options: Options, scenarios: Scenarios) -> list[str]:
    return [Unused(note) for note in (*_phases(net), *_idle_taps(net, options, scenarios), *_outside_model(net))]


def by_one_state(net: pandapowerNet) -> list[str]:
    """For the calls that optimise the net as it stands."""
    nouns = {"upgrade_scenario": "scenario", "upgrade_contingency": "outage", "upgrade_option": "option"}
    held = [counted(count, noun) for name, noun in nouns.items() if (count := len(schema.table(net, name)))]
    if steps := max([_steps_of_profiles(net), *(_steps(one) for one in _with_time_series(net))]):
        held.append(f"time series of {counted(steps, 'step')}")
    note = f"Only the net as it stands is solved, without its {', '.join(held)}. check and plan use those"
    return [Unused(note + f", the time series after {_FROM_NET}" * bool(steps) + ".")] * bool(held)


def controllers(net: pandapowerNet, options: Options | None, remedy: str) -> list[str]:
    """For a call or policy that runs none. A ConstControl acts only in a time series."""
    table = net.controller
    acts = column(table, "in_service", 1) == 1
    acts[[row for et, row in (options.sites if options else ()) if et == "controller"]] = True
    kinds = Counter(type(one).__name__ for one in table.object[acts] if type(one) is not control.ConstControl)
    named = listing(f"{count:,} {kind}" for kind, count in kinds.items())
    return [Unused(f"The net's controllers ({named}) {remedy}.")] * bool(kinds)


def by_power_flow(net: pandapowerNet, settings: dict[str, Any]) -> list[str]:
    """For a policy that dispatches nothing."""
    held = [f"controllable in net.{et}" for et in ("sgen", "load", "storage") if _any(net, et, "controllable")]
    for et in ("ext_grid", "gen"):
        enforced = [name for name in _POWER_LIMITS if et == "gen" and settings[f"enforce_{name[4]}_lims"]]
        if any(_live(net, et, np.abs(column(net[et], n)) < 1e9).any() for n in _POWER_LIMITS if n not in enforced):
            held.append(f"the limits on P or Q in net.{et}")
    angles = (
        (et, np.abs(column(net[et], f"{end}_angle_degree"))) for et in ("line", "trafo") for end in ("min", "max")
    )
    held += ["the limits on angles"] * any(_live(net, et, degrees < 360).any() for et, degrees in angles)
    held += ["the costs"] * bool(len(net.poly_cost) + len(net.pwl_cost))
    return [Unused(f'Only an OPF uses {", ".join(held)}. For that, pass policy="opf".')] * bool(held)


def by_opf(net: pandapowerNet) -> list[str]:
    stores = net.storage.index[_live(net, "storage", column(net.storage, "controllable") == 1)]
    note = f"Storage {listing(stores)} is dispatched whatever its charge. Let min_p_mw and max_p_mw allow for that."
    return [Unused(note)] * bool(len(stores))


def _live(net: pandapowerNet, et: str, rows: Bools) -> Bools:
    return rows & (column(net[et], "in_service", 1) == 1)


def _any(net: pandapowerNet, et: str, flag: str) -> bool:
    return bool(_live(net, et, column(net[et], flag) == 1).any())


def _with_time_series(net: pandapowerNet) -> list[Any]:
    active = net.controller.object[column(net.controller, "in_service", 1) == 1]
    return [one for one in active if getattr(one, "data_source", None) is not None]


def _steps(controller: Any) -> int:
    """A source of the user's own does not tell its length."""
    return len(getattr(controller.data_source, "df", [None]))


def _steps_of_profiles(net: pandapowerNet) -> int:
    profiles = net.get("profiles")
    return max((len(one) for one in profiles.values() if np.ndim(one)), default=0) if isinstance(profiles, dict) else 0


def _time_series(net: pandapowerNet, scenarios: Scenarios) -> Iterator[str]:
    """They count as used if the scenarios set the same cells, and are as many."""

    def is_set(controller: Any) -> bool:
        et, name = getattr(controller, "element", None), getattr(controller, "variable", "p_mw")
        if (profile := scenarios.profiles.get((str(et), name))) is None:
            return False
        return bool(np.isin(controller.element_index, net[et].index[profile.rows]).all())

    sources = _with_time_series(net)
    kinds = listing(dict.fromkeys(type(one).__name__ for one in sources))
    for where, steps, covered in (
        (f"net.controller ({kinds})", max(map(_steps, sources), default=0), all(map(is_set, sources))),
        ("net.profiles", _steps_of_profiles(net), bool(scenarios.profiles)),
    ):
        if steps and not (covered and len(scenarios) >= steps):
            how = f"has {steps:,} steps, and the net only {counted(len(scenarios), 'scenario')}"
            yield f"The time series in {where} {how if covered else 'is not used'}. {_FROM_NET} adds its steps."


def _phases(net: pandapowerNet) -> Iterator[str]:
    uneven = []
    for et in ("asymmetric_load", "asymmetric_sgen"):
        if len(net[et]):
            power = np.array([column(net[et], f"p_{k}_mw") + 1j * column(net[et], f"q_{k}_mvar") for k in "abc"])
            if count := int(_live(net, et, ~np.isclose(power, power[0], atol=0).all(axis=0)).sum()):
                uneven.append(f"{counted(count, 'row')} of net.{et}")
    if uneven:
        yield (
            f"The phases of {' and '.join(uneven)} are averaged, since the model is balanced. A single phase may "
            "break limits that hold here: check with pp.runpp_3ph."
        )


def _idle_taps(net: pandapowerNet, options: Options, scenarios: Scenarios) -> Iterator[str]:
    for et in ("trafo", "trafo3w"):
        if not len(frame := net[et]) or "tap_changer_type" not in frame:
            continue
        moved = np.abs(column(frame, "tap_pos") - column(frame, "tap_neutral")) > 0
        own = (e for e in options.edits if e.et == et and e.new is None and "tap_changer_type" not in e.changes)
        moved[[edit.row for edit in own if "tap_pos" in edit.changes]] = True
        if profile := scenarios.profiles.get((et, "tap_pos")):
            moved[profile.rows] = True
        works = frame.tap_changer_type.isin(_TAP_CHANGERS).to_numpy() | (column(frame, "tap_dependency_table") == 1)
        works &= frame.tap_side.isin(("hv", "mv", "lv")).to_numpy()
        if len(idle := frame.index[_live(net, et, moved & ~works)]):
            yield (
                f"The tap_pos of {et} {listing(idle)} has no effect, as in pandapower. For that, set its "
                'tap_changer_type, usually to "Ratio", and its tap_side.'
            )


def _outside_model(net: pandapowerNet) -> Iterator[str]:
    if len(rated := net.switch.index[column(net.switch, "in_ka") > 0]):
        yield f"The in_ka of switch {listing(rated)} is no limit here. Lower the max_i_ka of its line to match."
    warm = np.abs(column(net.line, "temperature_degree_celsius") - 20) > 0
    if _live(net, "line", warm).any() and not (net.get("user_pf_options") or {}).get("consider_line_temperature"):
        yield (
            "The temperature_degree_celsius of the lines is not used. For that, call "
            "pp.set_user_pf_options(net, consider_line_temperature=True)."
        )
    if len(net.get("protection", ())):
        yield "The fuses and relays in net.protection never trip here. Check them with pandapower.protection."
