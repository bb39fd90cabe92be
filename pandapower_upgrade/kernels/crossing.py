"""Where quantities that move in a straight line first meet a limit."""

from __future__ import annotations

from pandapower_upgrade.arrays import Floats
from pandapower_upgrade.kernels.compiling import kernel


@kernel
def first_crossing(now: Floats, before: Floats, ahead: Floats, lower: Floats, upper: Floats, found: Floats) -> None:
    """For each lane, lower `found[0]` to the least multiple of the last step after which a row meets its limit.

    It is negative if that lies behind. `found[1]` gets the row, and `ahead` is the sign of the last step.
    """
    steps, rows = found[0], found[1]
    for row in range(len(now)):
        new, old, low, high = now[row], before[row], lower[row], upper[row]
        hits = 0
        for lane in range(len(new)):  # few rows are nearer, and to find that out needs no division
            change = (new[lane] - old[lane]) * ahead[lane]
            room = high - new[lane] if change > 0 else new[lane] - low
            hits += (room < steps[lane] * abs(change)) & (abs(change) > 1e-9)
        for lane in range(len(new) if hits else 0):
            change = (new[lane] - old[lane]) * ahead[lane]
            step = ((high if change > 0 else low) - new[lane]) / change
            nearer = (step < steps[lane]) & (abs(change) > 1e-9)
            steps[lane], rows[lane] = step if nearer else steps[lane], row if nearer else rows[lane]
