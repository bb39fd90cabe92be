"""All that reaches into the package: it switches enumeration off, and notes which proofs a search uses."""

from __future__ import annotations

import pkgutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

from pandapower_upgrade.search.tuning import Tuning

PACKAGE = "pandapower_upgrade"
PROOFS = {
    "radial cuts": "proofs.radial.rows.row",
    "cuts by parts": "proofs.radial.rows._term",
    "a tap's path": "proofs.radial.path._change",
    "cuts for one wiring": "proofs.radial.alternative._copied",
    "cuts over alternatives": "proofs.radial.cuts.RadialCuts._unite",
    "master by parts": "proofs.by_parts.BoundByParts._visit",
    "conic cuts": "proofs.conic.ConicCuts.separate_at",
    "Kirchhoff's laws": "proofs.loops.kirchhoff.Kirchhoff.narrow",
    "branches on corridors": "proofs.loops.step._halves",
    "integer master": "search.master.Master.solve",
    "tree": "search.tree.BranchTree.step",
}


@contextmanager
def watched_search(by_parts: bool = False) -> Iterator[set[str]]:
    """Gives the names of the proofs that have been reached."""
    reached: set[str] = set()
    tuning = Tuning(
        quick_proof=0, enumeration_step=0, central_from=0, **({"many_nodes": 0, "few_options": 0} if by_parts else {})
    )
    with ExitStack() as stack:
        stack.enter_context(patch(f"{PACKAGE}.workflows.planner.Tuning", lambda: tuning))
        for name, path in PROOFS.items():
            original = pkgutil.resolve_name(f"{PACKAGE}.{path}")
            stack.enter_context(patch(f"{PACKAGE}.{path}", _noting(original, name, reached)))
        yield reached


def _noting(function: Callable, name: str, reached: set[str]) -> Callable:
    def noted(*arguments: Any, **keywords: Any) -> Any:
        reached.add(name)
        return function(*arguments, **keywords)

    return noted
