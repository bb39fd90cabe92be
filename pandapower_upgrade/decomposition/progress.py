"""The bounds of a running search, when it must stop, and how it reports."""

from __future__ import annotations

import math
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd

from pandapower_upgrade.errors import Findings
from pandapower_upgrade.kernels.compiling import working_time_s

QUIET_S = 2.0  # runs shorter than this print nothing
ROW_INTERVAL_S = 1.0
GRACE_S = 1.0
ROUNDING = 1e-9  # a relative gap below this is none


class OutOfTime(BaseException):
    """Ends a long step from within. Like Ctrl-C it is no `Exception`, so that no plugin swallows it."""


def relative_gap(lower: float, upper: float) -> float:
    if lower >= upper:
        return 0.0
    return (upper - lower) / abs(upper) if upper and math.isfinite(upper) else math.inf


class Progress:
    def __init__(self, gap: float, time_limit_s: float | None, show: bool) -> None:
        findings = Findings()
        if not _is_number(gap) or not 0 <= gap < 1:
            findings.add("argument gap", None, "must be at least 0 and below 1", "Give a share, as 0.01 for 1 %")
        if time_limit_s is not None and not (_is_number(time_limit_s) and time_limit_s > 0):
            findings.add("argument time_limit_s", None, "must be positive", "Give seconds, or None for no limit")
        findings.raise_any()
        self.gap, self.lower, self.upper = float(gap), -math.inf, math.inf
        self.rounds, self._interrupted_s = 0, math.inf
        self.doubt = math.inf  # something at this cost was passed over without proof, so no higher bound is printed
        self._ceiling = math.inf
        self._began, self._limit_s = working_time_s(), time_limit_s or math.inf
        self._rows: list[tuple[float, int, float, float]] = []
        self._shown_at: float | None = None
        self._show = show

    @property
    def elapsed_s(self) -> float:
        return working_time_s() - self._began

    @property
    def interrupted(self) -> bool:
        return self._interrupted_s < math.inf

    @property
    def remaining_s(self) -> float:
        return 0.0 if self.interrupted else max(self._limit_s - self.elapsed_s, 0.0)

    @property
    def closed(self) -> bool:
        """The gap is met, or there is proof that no solution exists."""
        return relative_gap(self.lower, self.upper) <= self.gap + ROUNDING

    @property
    def over(self) -> bool:
        return self.closed or not self.remaining_s

    def report(self, lower: float = -math.inf, upper: float = math.inf) -> None:
        """Take in a proven bound, or the cost of a solution."""
        upper = min(upper, self.upper)
        lower = min(max(min(lower, self._ceiling), self.lower), upper)
        if math.isfinite(upper) and relative_gap(lower, upper) <= ROUNDING:
            lower = upper
        if (lower, upper) != (self.lower, self.upper):
            self.lower, self.upper = lower, upper
            self._rows.append((self.elapsed_s, self.rounds, lower, upper))
        self._print()

    def settle(self) -> float:
        """The cost from which a solution would not matter, given the gap. Whatever costs more may now be ruled out,
        since no higher bound will be taken in."""
        self._ceiling = self.upper * (1 - self.gap + ROUNDING / 2) if self.gap else self.upper * (1 + ROUNDING)
        return self._ceiling

    def retract(self, lower: float) -> None:
        """Lower the bound to this, if it is higher: something at this cost was passed over without proof."""
        if lower < self.lower:
            self.lower = lower
            self._rows = [(time_s, step, min(bound, lower), cost) for time_s, step, bound, cost in self._rows]

    def restart(self) -> None:
        """Forget the bounds, but not the clock."""
        self.lower, self.upper, self.doubt, self._rows = -math.inf, math.inf, math.inf, []
        self._ceiling = math.inf

    def history(self) -> pd.DataFrame:
        frame = pd.DataFrame(self._rows, columns=["time_s", "round", "lower_bound", "cost"])
        return frame.replace([math.inf, -math.inf], math.nan)

    def check_time(self, grace: bool = True) -> None:
        """Raise `OutOfTime` past the limit. Steps that complete an answer get a little `grace`."""
        end_s = min(self._limit_s, self._interrupted_s)
        if self.elapsed_s > (end_s * 1.03 + GRACE_S if grace else end_s):
            raise OutOfTime

    def poll(self) -> bool:
        """Whether it is time to stop. Solvers call this while they work."""
        self._print(interval_s=10 * ROW_INTERVAL_S)
        return not self.remaining_s

    @contextmanager
    def catching_interrupts(self) -> Iterator[None]:
        """The first Ctrl-C asks the search to stop at its next step. A second one stops it at once."""

        def note(*_: Any) -> None:
            self._interrupted_s = self.elapsed_s
            signal.signal(signal.SIGINT, signal.default_int_handler)

        ours = threading.current_thread() is threading.main_thread()
        ours = ours and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        if ours:
            signal.signal(signal.SIGINT, note)
        try:
            yield
        except KeyboardInterrupt:
            self._interrupted_s = self.elapsed_s
        except OutOfTime:
            pass
        finally:
            if ours:
                signal.signal(signal.SIGINT, signal.default_int_handler)

    def finish(self) -> None:
        """End the printed table, if there is one, with the final bounds."""
        if self._shown_at is not None:
            self._print(interval_s=0)

    def _print(self, interval_s: float = ROW_INTERVAL_S) -> None:
        now = self.elapsed_s
        if not self._show or now < QUIET_S or (self._shown_at is not None and now < self._shown_at + interval_s):
            return
        if self._shown_at is None:
            print(f"{'time_s':>8}{'round':>7}{'lower bound':>16}{'cost':>16}{'gap':>10}", file=sys.stderr)
        self._shown_at = now
        bounds = min(self.lower, self.doubt), self.upper
        lower, upper = (f"{bound:,.2f}" if math.isfinite(bound) else "-" for bound in bounds)
        gap = f"{relative_gap(*bounds):.3%}" if "-" not in (lower, upper) else "-"
        print(f"{now:8.1f}{self.rounds:7d}{lower:>16}{upper:>16}{gap:>10}", file=sys.stderr, flush=True)


def _is_number(value: Any) -> bool:
    return pd.api.types.is_number(value) and not isinstance(value, bool | complex)
