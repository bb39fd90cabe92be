"""Splits a weighted graph into connected parts: spectral clustering with restarts, refined by minimum cuts."""

from __future__ import annotations

import warnings
from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.cluster.vq import kmeans2
from scipy.sparse import csgraph
from scipy.sparse.linalg import eigsh

from pandapower_upgrade.arrays import Bools, Floats, Ints

LARGEST, SMALLEST = 1.5, 0.25  # times the mean size; the first is a promise, the second a preference
RESTARTS, REFINED, EXTRA_VECTORS = 8, 8, 4
MAX_DENSE = 300


class Graph:
    """Connected. `edges` is symmetric and counts branches, and `size` counts the buses of each vertex."""

    def __init__(self, edges: sparse.csr_matrix, size: Ints, parts: int, largest: float) -> None:
        self.edges, self.size, self.parts, self.largest = edges, size, parts, int(largest)
        self.smallest = max(int(SMALLEST * size.sum() / parts), 1)
        listed = edges.tocoo()
        self.tail, self.head, self.count = listed.row, listed.col, listed.data

    def split(self) -> Ints:
        """The best labels found. They may still break the limit on size."""
        if self.parts == 1:
            return np.zeros(len(self.size), dtype=np.int64)
        starts = {labels.tobytes(): labels for labels in map(self._connected, self._clusterings())}
        ranked = sorted(starts.values(), key=self._promise)
        best = min((self._refined(self._balanced(labels)) for labels in ranked[:REFINED]), key=self._score)
        for labels in ranked[REFINED:]:
            if self._score(best)[0]:
                best = min(best, self._refined(self._balanced(labels)), key=self._score)
        return best

    def _sizes(self, labels: Ints) -> Floats:
        return np.bincount(labels, self.size, self.parts).astype(float)

    def _score(self, labels: Ints) -> tuple[float, float, float]:
        sizes, ties = self._sizes(labels), self.count[labels[self.tail] != labels[self.head]].sum() / 2
        too_large = np.maximum(sizes - self.largest, 0).sum() + (sizes == 0).sum() * self.size.sum()
        return too_large, np.maximum(self.smallest - sizes, 0).sum(), ties

    def _promise(self, labels: Ints) -> float:
        too_large, too_small, ties = self._score(labels)
        return ties * (1 + (too_large + too_small) / self.largest)

    def _clusterings(self) -> Iterator[Ints]:
        random, count = np.random.default_rng(0), len(self.size)
        wanted = min(self.parts + EXTRA_VECTORS, count)
        laplacian = csgraph.laplacian(self.edges.astype(float), normed=True)
        if count <= max(MAX_DENSE, 2 * wanted):
            vectors = np.linalg.eigh(laplacian.toarray())[1]
        else:
            values, vectors = eigsh(laplacian.tocsc(), wanted, sigma=-1e-6, v0=random.random(count))
            vectors = vectors[:, np.argsort(values)]
        order = np.argsort(vectors[:, 1] / vectors[:, 0], kind="stable")
        yield _ranks(order) * self.parts // count
        for width in range(self.parts, wanted + 1):
            points = vectors[:, :width]
            for scale in (np.linalg.norm(points, axis=1, keepdims=True), np.abs(points[:, :1])):
                for _ in range(RESTARTS // 2):
                    with warnings.catch_warnings():
                        warnings.simplefilter("ignore")  # of an empty cluster, which is dealt with
                        labels = kmeans2(points / scale, self.parts, 15, minit="++", seed=random)[1]
                    yield labels.astype(np.int64)

    def _pieces(self, labels: Ints) -> Ints:
        same = labels[self.tail] == labels[self.head]
        inside = sparse.csr_matrix((self.count[same], (self.tail[same], self.head[same])), self.edges.shape)
        return csgraph.connected_components(inside, directed=False)[1]

    def _connected(self, labels: Ints) -> Ints:
        """The largest piece of each part stays. The others join the part that they have the most ties to."""
        piece = self._pieces(labels)
        count = piece.max() + 1
        order, first = np.argsort(-np.bincount(piece, self.size), kind="stable"), np.unique(piece, return_index=True)[1]
        kept = np.sort(order[np.unique(labels[first][order], return_index=True)[1]])
        part = np.full(count, -1)
        part[kept] = np.arange(len(kept))
        while (part < 0).any():
            edge = (part[piece[self.tail]] < 0) & (part[piece[self.head]] >= 0)
            pull = np.zeros((count, self.parts))
            np.add.at(pull, (piece[self.tail[edge]], part[piece[self.head[edge]]]), self.count[edge])
            part = np.where(pull.any(axis=1), pull.argmax(axis=1), part)
        return part[piece]

    def _neighbours(self, labels: Ints) -> list[list[int]]:
        pairs = np.column_stack([labels[self.tail], labels[self.head]])
        return np.unique(pairs[pairs[:, 0] < pairs[:, 1]], axis=0).tolist()

    def _band(self, labels: Ints, own: int, other: int, room: float) -> Ints:
        """The vertices of `own` that are nearest to `other`, up to `room` buses."""
        mine = np.flatnonzero(labels == own)
        border = np.unique(self.tail[(labels[self.tail] == own) & (labels[self.head] == other)])
        if not len(border):
            return border
        start = np.searchsorted(mine, border)
        steps = csgraph.dijkstra(self.edges[mine][:, mine], indices=start, unweighted=True, min_only=True)
        nearest = mine[np.argsort(steps, kind="stable")][:-1]
        return nearest[np.cumsum(self.size[nearest]) <= room]

    def _balanced(self, labels: Ints) -> Ints:
        """Parts that are too large hand buses to smaller neighbours, as long as that evens out the sizes."""
        for _ in range(8 * self.parts):
            sizes = self._sizes(labels)
            if not self._score(labels)[0]:
                break
            pairs = [pair for one, other in self._neighbours(labels) for pair in ((one, other), (other, one))]
            for own, other in sorted(pairs, key=lambda pair: (-sizes[pair[0]], sizes[pair[1]])):
                if (moved := self._handed_over(labels, own, other)) is not None:
                    labels = moved
                    break
            else:
                break
        return labels

    def _handed_over(self, labels: Ints, own: int, other: int) -> Ints | None:
        sizes = self._sizes(labels)
        for share in (0.5, 0.2, 0.05):
            moved = labels.copy()
            moved[self._band(labels, own, other, share * (sizes[own] - sizes[other]))] = other
            if (self._sizes(moved := self._connected(moved)) ** 2).sum() < (sizes**2).sum():
                return moved
        return None

    def _refined(self, labels: Ints) -> Ints:
        """Moves the border of each two neighbours to the minimum cut in a band around it."""
        score, tried, before = self._score(labels), set[bytes](), None
        while score != before:
            before = score
            for pair in self._neighbours(labels):
                for stretch in (4, 1):  # the narrow band cannot break a limit on size
                    if (key := bytes([stretch]) + np.packbits(labels == np.c_[pair]).tobytes()) in tried:
                        continue
                    tried.add(key)
                    for moved in self._cuts(labels, pair[0], pair[1], stretch):
                        if self._score(moved) < score and (new := self._score(moved := self._connected(moved))) < score:
                            labels, score = moved, new
                            break
        return labels

    def _cuts(self, labels: Ints, one: int, other: int, stretch: int) -> Iterator[Ints]:
        sizes, bands = self._sizes(labels), []
        for a, b in ((one, other), (other, one)):
            room = min(stretch * max(self.largest - sizes[b], sizes[a] / 20), sizes[a] - self.smallest)
            bands.append(self._band(labels, a, b, min(room, sizes[a] * (0.7 if stretch > 1 else 0.3))))
        band = np.concatenate(bands)
        source, sink = len(band), len(band) + 1
        vertex = np.where(labels == one, source, np.where(labels == other, sink, -1))
        vertex[band] = np.arange(len(band))
        tail, head = vertex[self.tail], vertex[self.head]
        used = (tail >= 0) & (head >= 0) & (tail != head)
        capacity = sparse.csr_matrix((self.count[used].astype(np.int32), (tail[used], head[used])), (sink + 1,) * 2)
        residual = (capacity - csgraph.maximum_flow(capacity, source, sink).flow) > 0
        for side in (_reached(residual, source), ~_reached(residual.T, sink)):
            moved = labels.copy()
            moved[band] = np.where(side[:source], one, other)
            yield moved


def _ranks(order: Ints) -> Ints:
    return np.argsort(order, kind="stable")


def _reached(graph: sparse.csr_matrix, start: int) -> Bools:
    return np.isin(np.arange(graph.shape[0]), csgraph.breadth_first_order(graph, start, return_predecessors=False))
