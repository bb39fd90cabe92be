"""The cheapest upgrades for a pandapower grid, checked by AC power flow, with a proven bound on the cost.

Importing this package makes it available as ``pp.upgrade``.
"""

from __future__ import annotations

import functools
import importlib
import pkgutil
import sys
from typing import Any

import pandapower


@functools.cache
def _modules() -> dict[str, str]:
    """Where each public name lives. Modules load on first use, since numba and the solvers are slow to import."""
    topics = pkgutil.iter_modules([f"{__path__[0]}/_public"])
    homes = [importlib.import_module(f"{__name__}._public.{topic.name}").HOMES for topic in topics]
    return {name: module for home in homes for module, names in home.items() for name in names}


def __getattr__(name: str) -> Any:
    if name == "__all__":
        return __dir__()
    if name.startswith("_") or name not in _modules():
        raise AttributeError(f"pp.upgrade has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_modules()[name]}"), name)


def __dir__() -> list[str]:
    return sorted(_modules())


pandapower.upgrade = sys.modules[__name__]
