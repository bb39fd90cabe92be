"""The cheapest upgrades for a pandapower grid, checked by AC power flow, with a proven bound on the cost.

Importing this package makes it available as ``pp.upgrade``.
"""

from __future__ import annotations

import importlib
import sys
from typing import Any

import pandapower

# Where each public name lives. Modules load on first use, since numba and the solvers are slow to import.
_HOMES = {
    "errors": ["InputError", "SolverError", "UnsupportedError", "UpgradeError"],
    "tables.options": ["create_linked_option", "create_option", "create_options", "list_options"],
    "tables.catalogue": ["create_options_from_catalogue", "default_catalogue"],
    "tables.constraints": [
        "create_budget",
        "create_constraint",
        "create_excludes",
        "create_requires",
        "create_together",
    ],
    "tables.scenarios": ["create_scenario", "create_scenarios"],
    "policies.hookspecs": ["hookimpl"],
    "planning.checking": ["Check", "check"],
    "planning.planner": ["plan"],
    "planning.result": ["Plan"],
}
_MODULE_OF = {name: module for module, names in _HOMES.items() for name in names}

__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"pp.upgrade has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__


pandapower.upgrade = sys.modules[__name__]
