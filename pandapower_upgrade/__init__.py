"""The cheapest upgrades for a pandapower grid, checked by AC power flow, with a proven bound on the cost.

Importing this package makes it available as ``pp.upgrade``.
"""

from __future__ import annotations

import importlib
import sys
from typing import Any

import pandapower

# Modules load on first use, since numba and the solvers are slow to import.
_PUBLIC = {
    "errors": ["InputError", "SolverError", "UnsupportedError", "UpgradeError"],
    "tables.options": ["create_linked_option", "create_option", "create_options", "create_renewals", "list_options"],
    "tables.catalogue": ["default_catalogue"],
    "tables.constraints": [
        "create_budget",
        "create_constraint",
        "create_excludes",
        "create_requires",
        "create_together",
    ],
    "tables.scenarios": ["create_scenario", "create_scenarios"],
    "tables.contingencies": ["create_contingencies"],
    "tables.devices": ["create_converter", "create_der", "create_statcom", "create_svc"],
    "io.matpower": ["read_matpower"],
    "io.prices": ["create_options_from_catalogue", "create_options_from_file"],
    "io.profiles": ["create_scenarios_from_file"],
    "operation.optimal.run": ["opf"],
    "operation.optimal.result": ["OpfResult"],
    "operation.wind": ["WindFarm", "WindSpeed", "fit_wind", "sample_wind"],
    "operation.stochastic.reduction": ["reduce_scenarios"],
    "operation.stochastic.run": ["stochastic_opf"],
    "operation.stochastic.result": ["StochasticResult"],
    "operation.areas.partitioning": ["partition"],
    "operation.areas.run": ["opf_by_areas"],
    "operation.areas.supergrid": ["coordinate"],
    "operation.areas.result": ["AreasResult"],
    "operation.hierarchy.run": ["DispatchResult", "dispatch", "prepare_bid"],
    "operation.hierarchy.bids": ["Bid", "load_bid"],
    "policies.hookspecs": ["hookimpl"],
    "policies.freedom": ["Free"],
    "policies.curtailment": ["Curtailment"],
    "workflows.checking": ["CheckResult", "check"],
    "workflows.planner": ["plan"],
    "results.plan": ["Plan"],
    "results.saved": ["load_plan"],
    "workflows.many": ["plan_many"],
    "workflows.questions": ["curtailment_tradeoff", "next_best_plans", "price_without"],
    "workflows.annuity": ["annuity"],
    "workflows.compare": ["compare_methods"],
    "workflows.switching": ["open_points", "sweep_lines", "switch_lines"],
    "report.page": ["write_report"],
    "report.measures": ["write_measures"],
    "report.plots": ["plot_durations", "plot_grid", "plot_history", "plot_tradeoff", "plot_voltages"],
    "report.area_plots": ["plot_areas", "plot_bid", "plot_prices"],
    "report.stochastic_plots": ["plot_stochastic"],
}
_MODULE_OF = {name: module for module, names in _PUBLIC.items() for name in names}
__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"pp.upgrade has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__


pandapower.upgrade = sys.modules[__name__]
