"""The order in which to eliminate a grid's nodes, so that little fills in."""

from __future__ import annotations

import heapq

from pandapower_upgrade.arrays import Ints


def eliminate_by_minimum_degree(size: int, tail: Ints, head: Ints) -> tuple[list[int], list[set[int]]]:
    """The order of elimination, and for each node the neighbours that it has at its turn."""
    neighbours: list[set[int]] = [set() for _ in range(size)]
    for a, b in zip(tail.tolist(), head.tolist(), strict=True):
        if a != b:
            neighbours[a].add(b)
            neighbours[b].add(a)
    queue = [(len(others), node) for node, others in enumerate(neighbours)]
    heapq.heapify(queue)
    order, done = [], [False] * len(neighbours)
    while queue:
        degree, node = heapq.heappop(queue)
        if done[node] or degree != len(neighbours[node]):
            continue
        done[node] = True
        order.append(node)
        for other in neighbours[node]:
            neighbours[other] |= neighbours[node]
            neighbours[other] -= {node, other}
            heapq.heappush(queue, (len(neighbours[other]), other))
    return order, neighbours
