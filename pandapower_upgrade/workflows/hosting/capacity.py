"""`hosting_capacity`: how much can connect with nothing built."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Bools, Floats, Ints, take
from pandapower_upgrade.errors import bad_argument
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.policies import verdict
from pandapower_upgrade.policies.plugins import Plugins
from pandapower_upgrade.policies.policy import Policy
from pandapower_upgrade.tables.inputs import read_inputs
from pandapower_upgrade.workflows.hosting.extremes import extreme_cases
from pandapower_upgrade.workflows.hosting.marching import LARGEST_MW, Ends, march
from pandapower_upgrade.workflows.hosting.request import bus_positions, group_shares, new_unit
from pandapower_upgrade.workflows.hosting.trials import NO_POINT, Trials

MANY_SCENARIOS, MANY_SITES = 2_000, 10  # beyond both, each site is tried in the extreme scenarios only
MARCHED = 64  # where a limit can break and hold again, so many cases are followed all the way up
PAIRS = 1_000_000  # at a time
SCOUTS = 32  # sites that go first on a large grid, to show which case is likely to end the others


def hosting_capacity(
    net: pandapowerNet,
    buses: Any = None,
    *,
    et: str = "sgen",
    policy: Any = "power_flow",
    cos_phi: float = 1.0,
    profile: Any = None,
    shares: Any = None,
    max_energy_share: float = 0.0,
) -> pd.DataFrame:
    """The size of a new unit at which a limit first breaks, in any scenario or outage, for one bus at a time.

    Where the grid breaks a limit already, it is the size that makes nothing worse.

    Args:
        net: The pandapower net, with its scenarios and contingencies. It is not changed.
        buses: An index of `net.bus`, or several. By default all in service.
        et: "sgen" for generation, or "load" for demand.
        policy: "power_flow", "controllers", or a function or plugin of your own, as for `plan`.
        cos_phi: The unit's power factor. It absorbs reactive power, or supplies it if the number is negative.
        profile: Its output in each scenario as a share of its size, in their order or by name. By default 1 in all.
        shares: In place of `buses`, a number for each bus of a group. They all grow together, in these proportions.
        max_energy_share: For a flexible connection, the share of its energy that may be cut: 0.03 is 3 %.

    Returns:
        A row for each bus: `p_mw`, which holds and is within about 0.1 % of the first size that does not; the `limit`,
        `et`, `element`, `scenario` and any `contingency` that end it; and whether the grid is `already_broken`.
        A flexible connection adds `firm_p_mw`, which needs no cut, `curtailed_mwh`, and the `hours` with a cut, both
        by the scenarios' weights. `attrs["notes"]` lists the assumptions.

    Example:
        >>> capacity = pp.upgrade.hosting_capacity(net, net.load.bus, cos_phi=0.95)
        >>> rooftops_mw = pp.upgrade.hosting_capacity(net, shares=dict.fromkeys(net.load.bus, 1)).p_mw.sum()
    """
    plugins, inputs = Plugins(policy), read_inputs(net)
    unit = new_unit(et, cos_phi, profile, inputs.scenarios)
    if not isinstance(max_energy_share, Real) or not 0 <= float(max_energy_share) < 1:
        raise bad_argument("max_energy_share", "must be at least 0 and below 1", "Write 0.03 for 3 %")
    if max_energy_share and not inputs.scenarios.weights @ unit.output > 0:
        raise bad_argument("max_energy_share", "is a share of no energy", "Give the scenarios weights, in hours")
    if shares is None:
        positions = bus_positions(net, buses)
        members, parts = positions[:, None], np.ones((len(positions), 1))
    elif buses is None:
        positions, weights = group_shares(net, shares)
        members, parts = positions[None], weights[None]
    else:
        raise bad_argument("shares", "names the buses of the group itself", "Leave out buses")
    operated = Policy(plugins, study := Study.as_it_is(net, inputs))
    trials, notes = Trials(operated, unit, members, parts), list[str]()
    supplied = np.any([own.supplied[own.union.node_of_bus[members]] for own in study.intact], axis=0)
    if shares is not None and not supplied.all():
        raise bad_argument("shares", f"bus {net.bus.index[members[~supplied][0]]} is not supplied", "Leave it out")
    sites = np.flatnonzero(supplied.all(axis=1))

    count, cases = len(members), np.flatnonzero(trials.output > 0)
    ends = Ends(np.full(count, np.inf), np.full(count, NO_POINT), *np.zeros((2, count), dtype=bool))
    ending, flexible = np.zeros(count, dtype=np.int64), np.zeros((3, count))
    if len(unsolved := cases[~trials.solved[cases]]):
        ends.size_mw[:], ending[:] = 0, unsolved[0]
    elif max_energy_share:
        for site in sites.tolist():
            found = march(trials, np.full(len(cases), site), cases, np.full(len(cases), np.inf))
            _keep_least(ends, ending, np.full(len(cases), site), cases, found)
            flexible[:, site] = _with_cuts(trials, cases, found.size_mw, float(max_energy_share))
    else:
        tried = _worth_trying(trials, cases, len(sites), notes)
        scouts = sites[:: len(sites) // SCOUTS] if len(sites) > 8 * SCOUTS else sites[:0]
        for some in (scouts, *np.array_split(np.setdiff1d(sites, scouts), len(sites) * len(tried) // PAIRS + 1)):
            _find_firm(trials, some, tried, ends, ending)

    table = _tabulate(trials, ends, ending, supplied.all(axis=1))
    if max_energy_share:
        table.insert(1, "firm_p_mw", table.p_mw)
        table["p_mw"], table["curtailed_mwh"], table["hours"] = flexible
    if shares is not None:
        table = table.iloc[np.zeros(len(positions), dtype=int)].copy()
        for name in table.columns.intersection(["p_mw", "firm_p_mw", "curtailed_mwh"]):
            table[name] = np.where(parts[0] > 0, table[name], 0) * parts[0]
    table.index = pd.Index(net.bus.index[positions], name="bus")
    today = operated.judge(study.nothing) if trials.broken.any() or study.contingencies else None
    table["already_broken"] = today is not None and not today.ok
    if today is not None and not today.ok:
        clause = verdict.describe(study, today.violations.worst_by_limit())
        notes.insert(0, f"The grid breaks a limit already: {clause}. These sizes make nothing worse.")
    table.attrs = {"et": et, "together": shares is not None, "notes": notes + operated.notes()}
    return table


def _worth_trying(trials: Trials, cases: Ints, sites: int, notes: list[str]) -> Ints:
    study, output = trials.study, trials.output[cases]
    plain = cases[~study.resupply.cases[cases] & ~trials.broken[cases]]
    is_alike = trials.is_smooth and (output == output[0]).all()
    if not is_alike or sites <= MANY_SITES or len(plain) <= MANY_SCENARIOS:
        return cases
    tried = np.union1d(np.setdiff1d(cases, plain), extreme_cases(trials, plain))
    notes.append(
        f"Each bus was tried in the {len(tried):,} of {len(cases):,} cases that are extreme for some bus or branch. "
        f"Ask for at most {MANY_SITES} buses to have them tried in all."
    )
    return tried


def _find_firm(trials: Trials, sites: Ints, cases: Ints, ends: Ends, ending: Ints) -> None:
    """Follow each site up in a likely case, try that size in the others, and follow it up in the worst that fails."""
    stress = trials.stress[1 if trials.unit.et == "load" else 0, cases]
    votes = np.bincount(ending[np.isfinite(ends.size_mw)], minlength=len(trials.output))[cases]
    cases = cases[np.lexsort((-stress, -trials.output[cases].round(1), -votes))]
    settled = np.zeros((len(sites), len(cases)), dtype=bool)

    def follow(site: Ints, case: Ints) -> None:
        found = march(trials, sites[site], cases[case], ends.size_mw[sites[site]])
        _keep_least(ends, ending, sites[site], cases[case], found)
        settled[site, case] = True

    follow(left := np.arange(len(sites)), np.zeros(len(sites), dtype=np.int64))
    jumps = np.nonzero(~settled[:, :MARCHED] & (ends.turned[sites] | (not trials.is_smooth))[:, None])
    follow(*jumps)
    while len(left):
        case, at = np.nonzero(~settled[left].T & (ends.size_mw[sites[left]] > 0))
        excess, site = np.zeros((len(left), len(cases))), sites[left[at]]
        for lanes in trials.batches(cases[case]):
            sizes_mw = ends.size_mw[site[lanes]].clip(max=LARGEST_MW)
            excess[at[lanes], case[lanes]] = trials.run(site[lanes], cases[case[lanes]], sizes_mw).excess
        # Where nothing turns or jumps, a case that holds at this size holds at the smaller ones to come.
        is_steady = trials.is_smooth & ~ends.turned[sites[left], None] & ~trials.study.resupply.cases[cases]
        settled[left] |= is_steady & (excess <= 0)
        failing = excess.max(axis=1) > 0
        follow(left := left[failing], excess[failing].argmax(axis=1))


def _keep_least(ends: Ends, ending: Ints, sites: Ints, cases: Ints, found: Ends) -> None:
    order = np.argsort(found.size_mw, kind="stable")
    least = order[np.unique(sites[order], return_index=True)[1]]
    least = least[found.size_mw[least] < ends.size_mw[sites[least]]]
    for whole, part in zip((*ends[:3], ending), (*take(found, least)[:3], cases[least]), strict=True):
        whole[sites[least]] = part
    ends.turned[sites[found.turned]] = True


def _with_cuts(trials: Trials, cases: Ints, sizes_mw: Floats, share: float) -> tuple[float, float, float]:
    """The size that loses this share of its energy, the energy lost, and the hours in which it is."""
    scenarios = trials.study.scenarios
    fits = np.full(len(scenarios), np.inf)
    np.minimum.at(fits, trials.study.case_table.scenario[cases], sizes_mw)
    order = np.argsort(fits)[: np.isfinite(fits).sum()]
    energy, fits = (scenarios.weights * trials.unit.output)[order], fits[order]
    # The loss is convex in the size: the largest of the lines that count the k tightest scenarios as cut.
    slopes = np.cumsum(energy) - share * (scenarios.weights @ trials.unit.output)
    if not (rising := slopes > 0).any():
        return np.inf, np.nan, np.nan
    size = float((np.cumsum(energy * fits)[rising] / slopes[rising]).min())
    return size, float(energy @ (size - fits).clip(0)), float(scenarios.weights[order] @ (fits < size))


def _tabulate(trials: Trials, ends: Ends, cases: Ints, supplied: Bools) -> pd.DataFrame:
    limits = [trials.limit_of(*own) for own in zip(ends.row.tolist(), ends.is_low.tolist(), strict=True)]
    kind, monitor = np.array(limits, dtype=np.int64).reshape(-1, 2).T.copy()
    hunts, none = kind == verdict.HUNTING, np.full(len(kind), np.nan)
    kind[hunts] = verdict.CONVERGENCE  # which controller it is, is not kept
    kind[~supplied], monitor[~supplied] = verdict.SUPPLY, trials.buses[~supplied, 0]
    table = verdict.tabulate(trials.study, verdict.Violations(cases, monitor, kind, none, none))
    table = table.drop(columns=["value", "limit"]).rename(columns={"kind": "limit"})
    table.loc[hunts & supplied, "limit"] = "hunting"
    table = table[list(dict.fromkeys(["limit", "et", "element", *table.columns]))]
    if (endless := np.isinf(ends.size_mw) & supplied).any():
        table = table.mask(pd.Series(endless), axis=0)
    table.insert(0, "p_mw", np.where(supplied, ends.size_mw, 0.0))
    return table
