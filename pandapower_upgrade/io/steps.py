"""The time steps of a set of readings: their order across clock changes, their length, and the gaps in them."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import datetime, timedelta, timezone

import numpy as np

from pandapower_upgrade.arrays import Floats, Ints
from pandapower_upgrade.io.labels import Stamp
from pandapower_upgrade.io.times import may_be_clock_change

HOUR_S, DAY_S = 3600, 86_400
INTERPOLATED_S = 2 * HOUR_S  # the longest gap that a straight line fills
_LIKE_DAYS = (7, -7, 14, -14, 1, -1)  # where a longer one is copied from
RULE = "up to two hours by a straight line, longer ones from the same time a week or a day away"
_EPOCH, _SECOND = datetime(1970, 1, 1), timedelta(seconds=1)


def usual_step(seconds: Ints) -> int:
    """Of rising times; 0 if there is only one."""
    if len(seconds) < 2:
        return 0
    steps = np.diff(seconds)
    if 2 * np.count_nonzero(steps == (shortest := steps.min())) >= len(steps):
        return int(shortest)
    lengths, counts = np.unique(steps, return_counts=True)
    return int(lengths[counts.argmax()])


class Steps:
    """Distinct stamps in the order of time, on a clock that does not change."""

    def __init__(self, stamps: Sequence[Stamp]) -> None:
        epoch = _EPOCH.replace(tzinfo=timezone.utc if stamps[0].when.tzinfo else None)
        local = np.array([(stamp.when - epoch) // _SECOND for stamp in stamps])
        repeated, seconds = np.array([stamp.repeated for stamp in stamps]), local.copy()
        for day in np.unique((local[repeated] + 6 * HOUR_S) // DAY_S):
            night = repeated & ((local + 6 * HOUR_S) // DAY_S == day)
            seconds += HOUR_S * (night | (local > local[night].max()))
        self.order = np.argsort(seconds, kind="stable")
        self.stamps, self.seconds = [stamps[at] for at in self.order], seconds[self.order]
        self.step_s = usual_step(self.seconds)
        if self.step_s <= HOUR_S:
            for at in np.flatnonzero(np.diff(self.seconds) == self.step_s + HOUR_S):
                if may_be_clock_change(self.stamps[at].when + self.step_s * _SECOND):
                    self.seconds[at + 1 :] -= HOUR_S

    def gaps(self) -> Ints:
        """The steps that the next does not follow at the usual distance. A day may have an hour more or less."""
        return np.flatnonzero(np.abs(np.diff(self.seconds) - self.step_s) > HOUR_S * (self.step_s >= DAY_S))

    def odd_step(self) -> Stamp | None:
        """Where the spacing changes for another reason than a gap, if it does."""
        gaps = self.gaps()
        lengths = np.diff(self.seconds)[gaps]
        odd = np.abs(lengths - np.round(lengths / max(self.step_s, 1)) * self.step_s) > HOUR_S * (self.step_s >= DAY_S)
        odd[:-2] |= (gaps[2:] == gaps[:-2] + 2) & (lengths[2:] == lengths[:-2])  # a stretch at another resolution
        odd |= (lengths < self.step_s) | (2 * len(gaps) > len(self.seconds) - 1)
        return self.stamps[gaps[odd][0]] if odd.any() else None

    def missing(self) -> list[Stamp]:
        """The steps in gaps of up to a day, in readings that are hourly or finer."""
        found: list[Stamp] = []
        for at in self.gaps().tolist() if self.step_s <= HOUR_S and self.odd_step() is None else ():
            before, after = self.stamps[at : at + 2]
            length = int(self.seconds[at + 1] - self.seconds[at])
            if length <= DAY_S + self.step_s and (after.when - before.when) // _SECOND == length:
                lacking = range(self.step_s, length, self.step_s)
                found += [Stamp(before.when + s * _SECOND, before.repeated and after.repeated) for s in lacking]
        return found


def own_step(seconds: Ints, values: Floats, step_s: int) -> int:
    """A meter may be read less often than the others in its file. A few values do not show that."""
    known = seconds[~np.isnan(values)]
    if len(known) == len(seconds) or len(known) < 4 or np.diff(known).min() <= step_s:
        return step_s
    return usual_step(known)


def hold(seconds: Ints, values: Floats, step_s: int, backwards: bool) -> Floats:
    """Each value of a slower meter stands for all the steps in its interval."""
    if backwards:
        return hold(-seconds[::-1], values[::-1], step_s, False)[::-1]
    last = np.maximum.accumulate(np.where(np.isnan(values), 0, np.arange(len(values))))
    return np.where(seconds - seconds[last] < step_s, values[last], np.nan)


def filled(seconds: Ints, values: Floats, smooth: bool) -> Floats:
    """By `RULE`. What is not `smooth`, such as a tap position, keeps its last value."""
    gaps, known = np.flatnonzero(np.isnan(values)), np.flatnonzero(~np.isnan(values))
    following, result = np.searchsorted(known, gaps), values.copy()
    if not smooth:
        result[gaps] = values[known[np.maximum(following - 1, 0)]]
        return result
    first, last = np.append(0, known + 1)[following], np.append(known - 1, len(values) - 1)[following]
    long = gaps[seconds[last] - seconds[first] >= INTERPOLATED_S]
    for days in _LIKE_DAYS:
        like = np.minimum(np.searchsorted(seconds, wanted := seconds[long] - days * DAY_S), len(values) - 1)
        result[long] = np.where(seconds[like] == wanted, values[like], np.nan)
        long = long[np.isnan(result[long])]
    rest = np.flatnonzero(np.isnan(result))
    result[rest] = np.interp(seconds[rest], seconds[known], values[known])
    return result
