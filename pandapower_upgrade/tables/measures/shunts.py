"""Capacitors and reactors."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pandapower_upgrade.arrays import Floats
from pandapower_upgrade.tables.measures.site import Item, Site, fits, price
from pandapower_upgrade.tables.options import Offer
from pandapower_upgrade.tables.schema import numbers

SHIFTS_PU = (0.01, 0.03, 0.08)  # by which the sizes on offer move the voltage at their bus, roughly
LARGEST_MVAR = 300.0
ROUND_SIZES = np.array([1.0, 1.5, 2.0, 3.0, 5.0, 7.5, 10.0])
BLOCK = 256  # columns of an inverse that are held at once


def shunts(site: Site, item: Item) -> Iterator[Offer]:
    """At each bus whose voltage no source holds. Levels below a meshed grid get them only if asked for by name."""
    looped_kv = (node.kv for node in site.feeders.nodes.values() if node.on_loop)
    if (lowest_kv := 0.0 if "shunt" in site.named else min(looped_kv, default=np.inf)) == np.inf:
        return
    for bus, pu_per_mvar in _sensitivities(site).items():
        if not fits(item, kv := site.net.bus.vn_kv.at[bus]) or kv < lowest_kv:
            continue
        sizes = [item["sn_mva"]] if item["sn_mva"] else sorted({_rounded(shift / pu_per_mvar) for shift in SHIFTS_PU})
        for kind, sign in (("capacitor", -1), ("reactor", 1)):
            for mvar in sizes:
                shunt = {"name": f"{kind} at {site.bus_name(bus)}", "bus": bus, "q_mvar": sign * mvar}
                yield Offer(item["name"], price(item, rating_mva=mvar), [("shunt", None, shunt)])


def _rounded(mvar: float) -> float:
    mvar = min(mvar, LARGEST_MVAR)
    sizes = ROUND_SIZES * 10 ** np.floor(np.log10(mvar))
    return float(f"{sizes[np.abs(np.log(sizes / mvar)).argmin()]:.2g}")


def _sensitivities(site: Site) -> dict[int, float]:
    """By bus, the p.u. that a Mvar adds to its voltage: the diagonal of the inverse of the susceptance matrix."""
    net, feeders = site.net, site.feeders
    sources = [(net.ext_grid, "bus"), (net.gen, "bus"), (net.dcline, "from_bus"), (net.dcline, "to_bus")]
    held = {feeders.fused.get(bus) for frame, end in sources for bus in frame[end][numbers(frame.in_service) == 1]}
    if not (free := [node for node in feeders.nodes if node not in held]):
        return {}
    position, size = {node: number for number, node in enumerate(free)}, len(free)
    reactances = _reactances(site)
    ends = np.array([[position.get(feeders.fused[bus], size) for bus in link.buses] for link in feeders.links])
    weight = 1 / np.maximum([abs(reactances[link.et][link.element]) for link in feeders.links], 1e-9)
    rows = np.arange(len(ends)).repeat(2)
    incidence = sparse.csc_matrix((np.tile([1.0, -1.0], len(ends)), (rows, ends.ravel())), (len(ends), size + 1))[
        :, :size
    ]
    factors = splu(sparse.csc_matrix(incidence.T @ sparse.diags(weight) @ incidence))
    diagonal: list[float] = []
    for first in range(0, size, BLOCK):
        diagonal += np.diagonal(factors.solve(np.eye(size, min(BLOCK, size - first), -first)), -first).tolist()
    return {feeders.nodes[node].bus: value for node, value in zip(free, diagonal, strict=True)}


def _reactances(site: Site) -> dict[str, dict[int, float]]:
    """By table and element, in p.u. on 1 MVA."""
    net = site.net

    def of(et: str, name: str) -> Floats:
        return numbers(net[et][name])

    kv = numbers(net.bus.vn_kv.reindex(net.line.from_bus))
    values = {
        "line": of("line", "x_ohm_per_km") * of("line", "length_km") / of("line", "parallel") / kv**2,
        "trafo": of("trafo", "vk_percent") / 100 / of("trafo", "sn_mva") / of("trafo", "parallel"),
        "trafo3w": of("trafo3w", "vk_hv_percent") / 100 / of("trafo3w", "sn_hv_mva"),
        "impedance": of("impedance", "xft_pu") / of("impedance", "sn_mva"),
    }
    return {et: dict(zip(net[et].index, own, strict=True)) for et, own in values.items()}
