"""Everything that a call reads from the net, validated in one go."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Bools, Floats, Ints
from pandapower_upgrade.errors import Findings, bad_argument
from pandapower_upgrade.tables import catalogue, elements, implausible, schema, unused
from pandapower_upgrade.tables.constraints import Constraints, read_constraints
from pandapower_upgrade.tables.contingencies import Contingency, read_contingencies
from pandapower_upgrade.tables.notes import DefaultLimits
from pandapower_upgrade.tables.options import Options, read_options, resolve
from pandapower_upgrade.tables.renewals import Renewal
from pandapower_upgrade.tables.scenarios import Scenarios, read_scenarios
from pandapower_upgrade.tables.stages import Stages
from pandapower_upgrade.tables.stored_notes import read_notes


class Timing(NamedTuple):
    stages: Stages
    stage_of_scenario: Ints
    interest: float
    upgrade_again: bool
    earliest_year: Floats  # by option; NaN for any
    renewals: list[Renewal]
    constraint_year: Floats  # NaN unless a constraint is on what is built in one year


@dataclass(frozen=True)
class Inputs:
    options: Options
    constraints: Constraints
    scenarios: Scenarios
    defaults: list[str]  # notes: on defaults that stand in for missing input, and on input that is unused or suspect
    contingencies: Sequence[Contingency] = ()
    timing: Timing | None = None  # only for a roadmap; see `timing.staged`


def read_inputs(net: pandapowerNet, *, catalogue_if_bare: bool = False) -> Inputs:
    """Raises one `InputError` with every finding."""
    if not isinstance(net, pandapowerNet):
        raise bad_argument("net", f"is a {type(net).__name__}", "Pass a pandapower net")
    schema.check_format(net)
    findings = Findings()
    elements.check_net(net, findings)
    options, scenarios = read_options(net, findings), read_scenarios(net, findings)
    defaults = _default_limits(net, scenarios)
    if not len(schema.table(net, "upgrade_scenario")):
        defaults.append("No scenarios were given: the net as it stands is the only one.")
    if catalogue_if_bare and not len(options) and not findings:
        stocked = catalogue.with_standard_types(net)
        options = resolve(stocked, catalogue.offers(stocked))
        defaults.append("No options were given: the built-in catalogue is used, and its prices are assumptions.")
    constraints = read_constraints(net, options, findings)
    contingencies = read_contingencies(net, findings)
    _check_source(net, findings)
    findings.raise_any()
    defaults += unused.by_any_call(net, options, scenarios)
    defaults += read_notes(net) + implausible.notes_on(net, options, scenarios)
    return Inputs(options, constraints, scenarios, defaults, contingencies)


def _check_source(net: pandapowerNet, findings: Findings) -> None:
    live = net.bus.index[schema.numbers(net.bus.in_service) == 1].to_numpy()
    for frame, is_source in ((net.ext_grid, True), (net.gen, schema.column(net.gen, "slack", 0) == 1)):
        if (is_source & (schema.numbers(frame.in_service) == 1) & np.isin(frame.bus.to_numpy(), live)).any():
            return
    remedy = "Create an ext_grid at a bus in service, or set slack=True on a gen"
    findings.add("net.ext_grid", "in_service", "the net has no source", remedy)


def _default_limits(net: pandapowerNet, scenarios: Scenarios) -> list[str]:
    def lacking(et: str, name: str) -> Bools:
        given = schema.column(net[et], name)
        missing = np.isnan(given) if et == "bus" else ~(given > 0)
        if (profile := scenarios.profiles.get((et, name))) and profile.complete:
            missing[profile.rows] = False
        return missing

    low, high = lacking("bus", "min_vm_pu"), lacking("bus", "max_vm_pu")
    bottom, top = elements.DEFAULT_MIN_VM_PU, elements.DEFAULT_MAX_VM_PU
    loading = np.concatenate([lacking(et, "max_loading_percent") for et in elements.RATED])
    unrated = np.isnan(schema.column(net.line, "max_i_ka")) & np.isnan(schema.column(net.line, "max_s_mva"))
    parts = [
        f"{limit} {rows.sum():,} of {len(rows):,} {what}"
        for limit, rows, what in (
            (f"{bottom} to {top} p.u. at", low & high, "buses"),
            (f"at least {bottom} p.u. at", low & ~high, "buses"),
            (f"at most {top} p.u. at", high & ~low, "buses"),
            (f"{elements.DEFAULT_MAX_LOADING_PERCENT:g} % loading on", loading, "branches"),
            ("none on", unrated, "lines, which have no max_i_ka"),
        )
        if rows.any()
    ]
    return [DefaultLimits(f"Default limits: {'; '.join(parts)}.")] if parts else []
