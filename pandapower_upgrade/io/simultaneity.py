"""Planning cases from installed power.

n like customers of the power P peak at n P (g + (1 - g) n^-0.75), after Kerber. Each branch has its own n, so no one
power flow holds all peaks. There is a load case for each end of the grid instead: in it, every branch between that end
and the source carries just the peak of the customers behind it, and no other branch carries more than its own.
"""

from __future__ import annotations

import re

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Floats
from pandapower_upgrade.errors import listing
from pandapower_upgrade.io.customers import KINDS, q_per_p
from pandapower_upgrade.io.naming import words
from pandapower_upgrade.io.storing import Profiles
from pandapower_upgrade.tables.measures.feeders import FeederTree, FusedBuses
from pandapower_upgrade.tables.notes import Suspect
from pandapower_upgrade.tables.scenarios import Scenarios
from pandapower_upgrade.tables.schema import numbers
from pandapower_upgrade.wording import counted

NEEDS = ("installed_kw", "simultaneity")
# The feed-in case, as eDisGo has it.
PV_SHARE, LOAD_SHARE_LV, LOAD_SHARE_MV = 0.85, 0.10, 0.15
_PV = re.compile(r"(?:^|_)(?:pv|solar|photovoltai)")


def feed_in_mw(net: pandapowerNet) -> dict[str, Floats]:
    """P and Q of the sgens, whose p_mw is taken as their installed power."""
    share = np.array([PV_SHARE if _PV.search(words(kind)) else 1.0 for kind in net.sgen.type])
    return {name: share * numbers(net.sgen[name]) for name in ("p_mw", "q_mvar")}


def planning_cases(net: pandapowerNet, customers: pd.DataFrame) -> tuple[Profiles, list[str]]:
    feeders = FeederTree(net, Scenarios(np.array([""], dtype=object), np.ones(1), {}))
    load, notes = net.load, list[str]()
    live = (numbers(load.in_service) == 1) & np.array([feeders.at(bus) is not None for bus in load.bus], dtype=bool)
    customers = customers[customers.element.isin(load.index[live])]
    rows = load.index.get_indexer(customers.element)
    installed_mw = customers.installed_kw.to_numpy() / 1000
    if (bare := np.isnan(installed_mw)).any():
        installed_mw[bare] = (numbers(load.p_mw)[rows] / np.bincount(rows)[rows])[bare]
        taken = f"The p_mw of load {listing(load.index[np.unique(rows[bare])])} is taken as installed power"
        notes.append(Suspect(f"{taken}. If it allows for simultaneity already, that counts twice: give installed_kw."))
    nodes = [node for bus in load.bus.iloc[rows] if (node := feeders.at(bus))]
    factors = [
        KINDS[kind].simultaneity if np.isnan(own) else own
        for kind, own in zip(customers.type, customers.simultaneity, strict=True)
    ]
    kinds = pd.factorize(pd.Series(factors, dtype=float))
    ends, shares = _shares(nodes, installed_mw.clip(0), customers["count"].fillna(1).to_numpy(), *kinds)

    p_mw = np.tile(np.where(np.isin(np.arange(len(load)), rows), 0.0, numbers(load.p_mw)), (len(shares), 1))
    np.add.at(p_mw.T, rows, (shares * installed_mw).T)
    low_voltage = numbers(net.bus.vn_kv.reindex(load.bus)) <= 1
    p_mw[-1] *= np.where(low_voltage, LOAD_SHARE_LV, LOAD_SHARE_MV)
    labels = [f"load case at bus {end.bus}" for end in ends] if len(ends) > 1 else ["load case"]
    labels.append("feed-in case")
    profiles = {("load", "p_mw"): pd.DataFrame(p_mw, labels, load.index)}
    profiles["load", "q_mvar"] = profiles["load", "p_mw"] * q_per_p(net, load.index)
    for column, feed_in in feed_in_mw(net).items():
        profiles["sgen", column] = pd.DataFrame(
            np.outer(np.arange(len(labels)) == len(labels) - 1, feed_in), labels, net.sgen.index
        )

    if len(whole := load.index[live].difference(customers.element)):
        notes.append(f"Without a customer type, and so at their full p_mw in the load case: load {listing(whole)}.")
    if len(ends) > 1:
        cases = f"Each of the {counted(len(ends), 'load case')} has the simultaneous peaks along one path of the grid"
        meshed = any(node.on_loop for node in feeders.nodes.values())
        notes.append(f"{cases} as it is fed today{', by the shortest way through its loops' * meshed}.")
    notes.append(
        "The feed-in case has PV at 85 % of its p_mw, other sgens at 100 %, and 10 % (LV) or 15 % of the load."
    )
    if len(net.storage) + len(net.gen):
        notes.append("Storage and the rows of net.gen keep their power in the planning cases.")
    return profiles, notes


def _shares(
    nodes: list[FusedBuses], mw: Floats, count: Floats, kind: np.ndarray, g: Floats
) -> tuple[list[FusedBuses], Floats]:
    """The ends of the grid, and for each the share of its installed power that each group of customers draws.

    A last row spreads the peak of the whole grid evenly.
    """
    g = np.asarray(g)
    if not nodes or (g == 1).all():
        return [], np.ones((2, len(nodes)))
    # With unequal powers, the fourth-power norm takes the place of n^0.25 P.
    sums = np.zeros((len(nodes), 2, len(g)))
    sums[np.arange(len(nodes)), :, kind] = np.column_stack([mw, count * (mw / count) ** 4])
    members: dict[FusedBuses, list[int]] = {}
    for group, node in enumerate(nodes):
        for above in _upwards(node):
            members.setdefault(above, []).append(group)
    behind = {node: np.array(groups) for node, groups in members.items()}
    totals = {node: sums[groups].sum(axis=0) for node, groups in behind.items()}
    peaks = {node: g * total[0] + (1 - g) * total[1] ** 0.25 for node, total in totals.items()}
    ends = [node for node in behind if not any(child in behind for child in node.children)]
    shares = np.empty((len(ends) + 1, len(nodes)))
    for root in (node for node in behind if node.parent is None):  # a grid with a source of its own is at its peak
        shares[:, behind[root]] = _ratio(peaks[root], totals[root][0])[kind[behind[root]]]
    for case, end in enumerate(ends):
        path = _upwards(end)
        for node, below in reversed(list(zip(path, [None, *path], strict=False))):
            peak, total = (peaks[below], totals[below][0]) if below else (0.0, 0.0)
            shares[case, behind[node]] = _ratio(peaks[node] - peak, totals[node][0] - total)[kind[behind[node]]]
    return ends, shares


def _ratio(peak: Floats, total: Floats) -> Floats:
    return np.divide(peak, total, out=np.ones(len(total)), where=total > 1e-12).clip(0, 1)


def _upwards(node: FusedBuses) -> list[FusedBuses]:
    path = [node]
    while (parent := path[-1].parent) is not None:
        path.append(parent)
    return path
