"""A variant during one outage."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pandapower_upgrade.grid.variant import Variant
from pandapower_upgrade.tables.contingencies import Contingency


def that_can_happen(variants: list[Variant], outages: Sequence[Contingency]) -> list[Contingency]:
    """Those whose element is in service in some variant under some plan."""
    in_service: set[tuple[str, int]] = set()
    for variant in variants if outages else []:
        branches, units = variant.union.branches, variant.union.units
        for rows, live in ((branches, branches.closed.any(axis=1)), (units, units.active)):
            in_service.update(zip(rows.et[live], rows.row[live].tolist(), strict=True))
    return [outage for outage in outages if (outage.et, outage.row) in in_service]


def during(variant: Variant, outage: Contingency) -> Variant:
    """Each state of the element loses one circuit, so what a plan adds can fail too."""
    union, size = variant.union, len(variant.min_vm)
    branches, units, nodes = union.branches, union.units, union.nodes
    left = np.where((branches.row == outage.row) & (branches.et == outage.et), 1 - 1 / branches.circuits, 1)[:, None]
    branches = branches._replace(
        y=branches.y * left, closed=branches.closed & (left > 0), rating=branches.rating * np.where(left > 0, left, 1)
    )
    if not np.isnan(outage.max_loading_percent):
        branches = branches._replace(max_loading=np.full(len(left), outage.max_loading_percent / 100))
    if not (kept := (units.row != outage.row) | (units.et != outage.et)).all():
        units = units._replace(active=units.active & kept, demand=units.demand * kept, shunt=units.shunt * kept)

    min_vm, max_vm, has_bus = variant.min_vm, variant.max_vm, np.isfinite(nodes.max_vm)
    if not np.isnan(outage.min_vm_pu):
        min_vm, nodes = np.full(size, outage.min_vm_pu), nodes._replace(min_vm=np.where(has_bus, outage.min_vm_pu, 0))
    if not np.isnan(outage.max_vm_pu):
        max_vm, nodes = (
            np.full(size, outage.max_vm_pu),
            nodes._replace(max_vm=np.where(has_bus, outage.max_vm_pu, np.inf)),
        )
    union = union._replace(branches=branches, units=units, nodes=nodes)
    failed = replace(variant, union=union, min_vm=min_vm, max_vm=max_vm, before=variant)
    if outage.resupply:  # what must be supplied follows from the switching
        return replace(failed, needed=np.zeros(union.size, dtype=bool))
    return replace(
        failed, needed=variant.must_supply & failed.supplied if outage.allow_islanding else variant.must_supply
    )
