"""All that reaches into the package: it switches enumeration off, and notes which proofs a search uses."""

from __future__ import annotations

import pkgutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

PACKAGE = "pandapower_upgrade"
PROOFS = {
    "radial cuts": "proofs.radial.cuts.RadialCuts.separate",
    "cuts by parts": "proofs.radial.cuts.RadialCuts.split",
    "master by parts": "proofs.radial.district.District.step",
    "conic cuts": "proofs.conic.ConicCuts.separate",
    "Kirchhoff's laws": "proofs.loops.kirchhoff.Kirchhoff.follow",
    "integer master": "search.master.Master.solve",
    "tree": "workflows.tree.Tree.step",
}


@contextmanager
def watched_search(by_parts: bool = False) -> Iterator[set[str]]:
    """Gives the names of the proofs that have been reached."""
    reached: set[str] = set()
    constants = {"workflows.general.QUICK_PROOF": 0, "workflows.general.ENUMERATION_STEP": 0}
    if by_parts:
        constants["workflows.radial.LARGE"] = 0
    with ExitStack() as stack:
        for path, value in constants.items():
            stack.enter_context(patch(f"{PACKAGE}.{path}", value))
        for name, path in PROOFS.items():
            original = pkgutil.resolve_name(f"{PACKAGE}.{path}")
            stack.enter_context(patch(f"{PACKAGE}.{path}", _noting(original, name, reached)))
        yield reached


def _noting(function: Callable, name: str, reached: set[str]) -> Callable:
    def noted(*arguments: Any, **keywords: Any) -> Any:
        reached.add(name)
        return function(*arguments, **keywords)

    return noted
