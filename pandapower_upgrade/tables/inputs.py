"""Everything that a call reads from the net, validated in one go."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from pandapower import pandapowerNet

from pandapower_upgrade.errors import Findings, bad_argument
from pandapower_upgrade.tables import catalogue, elements, schema
from pandapower_upgrade.tables.constraints import Constraints, read_constraints
from pandapower_upgrade.tables.contingencies import Contingency, read_contingencies
from pandapower_upgrade.tables.options import Options, read_options, resolve
from pandapower_upgrade.tables.scenarios import Scenarios, read_scenarios


@dataclass(frozen=True)
class Inputs:
    options: Options
    constraints: Constraints
    scenarios: Scenarios
    defaults: list[str]  # a sentence for each default that stands in for missing input
    contingencies: Sequence[Contingency] = ()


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
    return Inputs(options, constraints, scenarios, defaults, contingencies)


def _check_source(net: pandapowerNet, findings: Findings) -> None:
    live = net.bus.index[schema.numbers(net.bus.in_service) == 1].to_numpy()
    for frame, is_source in ((net.ext_grid, True), (net.gen, schema.column(net.gen, "slack", 0) == 1)):
        if (is_source & (schema.numbers(frame.in_service) == 1) & np.isin(frame.bus.to_numpy(), live)).any():
            return
    remedy = "Create an ext_grid at a bus in service, or set slack=True on a gen"
    findings.add("net.ext_grid", "in_service", "the net has no source", remedy)


def _default_limits(net: pandapowerNet, scenarios: Scenarios) -> list[str]:
    defaults = []
    for et, name, value in (
        ("bus", "min_vm_pu", f"{elements.DEFAULT_MIN_VM_PU} p.u."),
        ("bus", "max_vm_pu", f"{elements.DEFAULT_MAX_VM_PU} p.u."),
        *((et, "max_loading_percent", f"{elements.DEFAULT_MAX_LOADING_PERCENT:g} %") for et in elements.RATED),
    ):
        given = schema.column(net[et], name)
        missing = np.isnan(given) if et == "bus" else ~(given > 0)
        if (profile := scenarios.profiles.get((et, name))) and profile.complete:
            missing[profile.rows] = False
        if missing.any():
            defaults.append(f"{missing.sum()} of {len(given)} rows of net.{et} have no {name}: {value} is used.")
    if unrated := int(
        (np.isnan(schema.column(net.line, "max_i_ka")) & np.isnan(schema.column(net.line, "max_s_mva"))).sum()
    ):
        defaults.append(f"{unrated} of {len(net.line)} lines have no max_i_ka: their loading is not limited.")
    return defaults
