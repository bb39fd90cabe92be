"""The readings of one or several files as one table without gaps."""

from __future__ import annotations

from collections import defaultdict
from datetime import datetime
from typing import NamedTuple

import numpy as np
import pandas as pd

from pandapower_upgrade.arrays import Floats
from pandapower_upgrade.errors import Findings, bad_file, listing
from pandapower_upgrade.io import steps
from pandapower_upgrade.io.labels import Stamp
from pandapower_upgrade.io.profile_columns import POWERS
from pandapower_upgrade.io.readings import MeterSeries, Readings
from pandapower_upgrade.io.source import NOTES, quoted
from pandapower_upgrade.io.storing import Profiles
from pandapower_upgrade.wording import counted

FEW = 3  # so many gaps are filled even in a short series


class ProfileTable(NamedTuple):
    profiles: Profiles
    weights: Floats | None
    times: list[datetime] | None


def join(files: list[Readings], max_missing: float, notes: list[str]) -> ProfileTable:
    stamps, axis = _stamps(files, max_missing, notes)
    position = {stamp: at for at, stamp in enumerate(stamps)}
    weights, series = None, []
    for file in files:
        places = np.array([position[stamp] for stamp in file.stamps])
        in_place = np.array_equal(places, np.arange(len(stamps)))
        if file.weights is not None:
            weights = np.full(len(stamps), np.nan) if weights is None else weights
            if (np.abs(weights[places] - file.weights) > 0).any():
                raise bad_file(file.where, "differs from an earlier file", "Give the weights once", column="weight")
            weights[places] = file.weights
        for one in file.series:
            values = one.values
            if not in_place:
                values = np.full(len(stamps), np.nan)
                values[places] = one.values
            if axis and one.step_s > axis.step_s:
                values = steps.hold(axis.seconds, values, one.step_s, one.at_end)
            series.append(one._replace(values=values))
    if weights is not None and np.isnan(weights).any():
        raise bad_file(files[0].where, "only some of the files' rows have a weight", "Give it to all", column="weight")
    if axis and (slower := [one.name for one in series if one.step_s > axis.step_s]):
        NOTES.warning("Read less often than the others, and held in between: %s.", listing(map(quoted, slower)))
    series = _without_gaps(_stacked(series), stamps, axis, max_missing, notes)

    order: np.ndarray | slice = slice(None)
    if files[0].keeps_order and len(files[0].stamps) == len(stamps) and files[0].stamps != stamps:
        order, stamps = np.array([position[stamp] for stamp in files[0].stamps]), files[0].stamps
    labels = pd.Index(_names(stamps) if axis else [stamp.when for stamp in stamps])
    profiles = {
        key: pd.DataFrame(np.array([values[order] for values in block.values()]).T, labels, list(block))
        for key, block in _by_element(series).items()
    }
    return ProfileTable(
        profiles, None if weights is None else weights[order], [s.when for s in stamps] if axis else None
    )


def _names(stamps: list[Stamp]) -> list[str]:
    precision = "seconds" if any(stamp.when.second for stamp in stamps) else "minutes"
    return [when.isoformat(" ", precision) + " (repeated)" * repeated for when, repeated in stamps]


def _stamps(files: list[Readings], max_missing: float, notes: list[str]) -> tuple[list[Stamp], steps.Steps | None]:
    first = files[0]
    for file in files[1:]:
        if not (first.is_timed and file.is_timed):
            if odd := sorted(str(stamp.when) for stamp in set(first.stamps) ^ set(file.stamps)):
                problem = f"has other rows than {first.where}: only one of them has {listing(map(quoted, odd))}"
                raise bad_file(file.where, problem, "Give all files the same times")
        elif (file.stamps[0].when.tzinfo is None) != (first.stamps[0].when.tzinfo is None):
            raise bad_file(file.where, f"differs from {first.where} in having a time zone", "Write all times alike")
    if not first.is_timed:
        return first.stamps, None
    axis = steps.Steps(list(dict.fromkeys(stamp for file in files for stamp in file.stamps)))
    missing = [] if any(file.weights is not None for file in files) else axis.missing()
    if missing and len(missing) <= _allowed(len(axis.stamps) + len(missing), max_missing):
        axis = steps.Steps(list(dict.fromkeys(axis.stamps + missing)))
    if 0 < len(gaps := axis.gaps()) < len(axis.stamps) / 4:
        after = listing(_names([axis.stamps[at] for at in gaps]))
        notes.append(f"The profiles have gaps after {after}. The missing times are not checked.")
    return axis.stamps, axis


def _allowed(count: int, max_missing: float) -> float:
    return max(max_missing * count, min(FEW, count // 2) * (max_missing > 0))


def _stacked(series: list[MeterSeries]) -> list[MeterSeries]:
    """One meter's months, or a meter and the one that replaced it, become one series."""
    groups: dict[tuple, list[MeterSeries]] = defaultdict(list)
    for one in series:
        target, known = one.target, ~np.isnan(one.values)
        group = groups[target.et, target.elements, target.factors, target.unit.column, target.quantity.channel]
        for at, other in enumerate(group):
            shared = known & ~np.isnan(other.values)
            # Exports often share the step at which they meet.
            agree = other.where != one.where and np.array_equal(one.values[shared], other.values[shared])
            if not shared.any() or (agree and other.name == one.name and shared.sum() < known.sum()):
                group[at] = other._replace(values=np.where(known, one.values, other.values))
                break
        else:
            group.append(one)
    return [one for group in groups.values() for one in group]


def _without_gaps(
    series: list[MeterSeries], stamps: list[Stamp], axis: steps.Steps | None, max_missing: float, notes: list[str]
) -> list[MeterSeries]:
    findings, counts, whole = Findings(), dict[str, int](), []
    for one in series:
        if count := int((gaps := np.isnan(one.values)).sum()):
            lacks = f"lacks {count:,} of {len(gaps):,} values, first at {quoted(stamps[gaps.argmax()].when)}"
            if axis is None or count == len(gaps):
                findings.add(one.where, one.name, lacks, "Fill them in")
            elif count > _allowed(len(gaps), max_missing):
                remedy = f"Fill them in, or allow it with max_missing={np.ceil(100 * count / len(gaps)) / 100:g}"
                findings.add(one.where, one.name, lacks, f"{remedy} or --max-missing")
            else:
                smooth = one.target.unit.column in (*POWERS, "scaling", "vm_pu")
                one, counts[one.name] = one._replace(values=steps.filled(axis.seconds, one.values, smooth)), count
        whole.append(one)
    Findings(findings[:20]).raise_any()
    if counts:
        each = listing(f"{counts[name]:,} in {quoted(name)}" for name in sorted(counts, key=lambda n: -counts[n]))
        notes.append(f"Filled {counted(sum(counts.values()), 'missing value')}, {steps.RULE}: {each}.")
    return whole


def _by_element(series: list[MeterSeries]) -> dict[tuple[str, str], dict[int, Floats]]:
    """The two directions of a meter add up, and so do meters that are mapped to one element."""
    columns: dict[tuple[str, str], dict[int, Floats]] = defaultdict(dict)
    origins: dict[tuple[str, str, int], list[MeterSeries]] = defaultdict(list)
    for one in series:
        et, elements, unit, quantity, factors = one.target
        for element, factor in zip(elements, factors or [1] * len(elements), strict=True):
            for other in origins[et, unit.column, element]:
                apart = (
                    quantity.direction
                    and other.target.quantity.direction
                    and quantity.channel != other.target.quantity.channel
                )
                if not (apart or (factors and other.target.factors and other.name != one.name)):
                    origin = f"column {quoted(other.name)} of {other.where}"
                    problem = f"sets {unit.column} of {et} {element}, and so does {origin}"
                    raise bad_file(one.where, problem, "Keep one of the two columns", column=one.name)
            origins[et, unit.column, element].append(one)
            block, values = columns[et, unit.column], one.values if factor == 1 else one.values * factor + 0.0
            block[element] = block[element] + values if element in block else values
    return columns
