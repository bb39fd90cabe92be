"""The cheapest upgrades for a pandapower grid, checked by AC power flow, with a proven bound on the cost.

Importing this package makes it available as ``pp.upgrade``.
"""

from __future__ import annotations

import importlib
import sys
from typing import Any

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
    "tables.growth": ["grow_scenarios"],
    "tables.contingencies": ["create_contingencies"],
    "tables.inverters": ["create_inverter_control"],
    "tables.devices": ["create_converter", "create_der", "create_statcom", "create_svc"],
    "io.matpower": ["read_matpower"],
    "io.prices": ["create_options_from_catalogue", "create_options_from_file"],
    "io.from_net": ["create_scenarios_from_net"],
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
    "results.loading": ["load_plan"],
    "workflows.many": ["plan_many"],
    "workflows.questions": ["curtailment_tradeoff", "next_best_plans", "price_without"],
    "workflows.hosting.capacity": ["hosting_capacity"],
    "workflows.hosting.connection": ["connection_cost"],
    "workflows.annuity": ["annuity"],
    "workflows.compare": ["compare_methods"],
    "workflows.switching": ["open_points", "sweep_lines", "switch_lines"],
    "report.page": ["write_report"],
    "report.hosting": ["plot_hosting", "write_hosting"],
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


class _AttachOnImport:
    """Sets `pp.upgrade` when pandapower is imported later. Importing it here would make even `--help` take seconds."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if name != "pandapower":
            return None
        later = sys.meta_path[sys.meta_path.index(self) + 1 :]
        others = (finder for finder in later if hasattr(finder, "find_spec"))
        spec: Any = next(filter(None, (finder.find_spec(name, path) for finder in others)), None)
        if spec is not None:
            spec.loader = _AttachingLoader(spec.loader)
        return spec


class _AttachingLoader:
    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: Any) -> None:
        module.__spec__.loader = module.__loader__ = self._loader  # leave no trace but the one name
        module.upgrade = sys.modules[__name__]
        self._loader.exec_module(module)


if (_pandapower := sys.modules.get("pandapower")) is None:
    sys.meta_path.insert(0, _AttachOnImport())
else:
    vars(_pandapower)["upgrade"] = sys.modules[__name__]
