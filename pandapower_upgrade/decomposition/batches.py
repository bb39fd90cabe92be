"""Many tasks, with a look at the clock between them."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from pandapower_upgrade.decomposition.workers import Result, Shared, Workers

TASKS_AT_ONCE = 64


def in_batches(
    workers: Workers[Shared],
    function: Callable[[Shared, Any], Result],
    tasks: Iterable[Any],
    check: Callable[[], None] | None = None,
    *,
    size: int | None = None,
    check_first: bool = True,
) -> Iterator[Result]:
    """As `Workers.map`, but lazily, and with a call of `check` before each batch. It may raise `OutOfTime`."""
    tasks, size = iter(tasks), size or (TASKS_AT_ONCE if workers.executor else 1)
    is_due = check_first
    while batch := list(itertools.islice(tasks, size)):
        if check and is_due:
            check()
        is_due = True
        yield from workers.map(function, batch)
