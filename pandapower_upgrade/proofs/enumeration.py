"""Trying selections in the order of their cost. Where few measures are needed, that is the quickest proof."""

from __future__ import annotations

import heapq
from collections.abc import Iterator

import numpy as np

from pandapower_upgrade.arrays import Bools
from pandapower_upgrade.search.choices import Choices

BUCKETS = 400


def count_cheaper(choices: Choices, cost: float) -> float:
    """About how many selections of allowed options cost less than this. It errs upwards."""
    options = choices.options
    step = cost / BUCKETS if 0 < cost < np.inf else np.inf
    ways, firsts = np.zeros(BUCKETS), np.unique(options.option_of_edit, return_index=True)[1]
    ways[0] = 1
    counted = np.zeros(len(options.edits), dtype=bool)
    counted[firsts] = choices.allowed[options.option_of_edit[firsts]]
    for edits in options.sites.values():
        before = ways.copy()
        for edit in filter(counted.__getitem__, edits):
            if (shift := int(options.cost[options.edits[edit].option] / step + 0.5)) < BUCKETS:
                ways[shift:] += before[: BUCKETS - shift]
        if ways.sum() > 1e15:
            return np.inf
    return float(ways.sum())


def by_cost(choices: Choices) -> Iterator[tuple[float, Bools]]:
    """Every selection of allowed options that edits no row twice, cheapest first."""
    options = choices.options
    order = [o for o in np.argsort(options.cost, kind="stable").tolist() if choices.allowed[o]]
    cost, sites = options.cost[order].tolist(), [0] * len(options)
    for number, edits in enumerate(options.sites.values()):
        for edit in edits:
            sites[options.edits[edit].option] |= 1 << number
    yield 0.0, np.zeros(len(options), dtype=bool)
    # An entry is a sound selection and one more option, later in the order. Its successors move that option on, or
    # keep it and add the next.
    queue: list[tuple[float, int, tuple[int, ...], float, int]] = [(cost[0], 0, (), 0.0, 0)] if order else []
    while queue:
        total, last, head, head_cost, taken = heapq.heappop(queue)
        fits = not taken & sites[order[last]] and choices.allowed[order[last]]
        if last + 1 < len(order):
            heapq.heappush(queue, (head_cost + cost[last + 1], last + 1, head, head_cost, taken))
            if fits:
                heapq.heappush(
                    queue, (total + cost[last + 1], last + 1, (*head, order[last]), total, taken | sites[order[last]])
                )
        if fits:
            selected = np.zeros(len(options), dtype=bool)
            selected[[*head, order[last]]] = True
            yield total, selected
