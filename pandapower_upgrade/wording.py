"""Numbers as they stand in a sentence."""

from __future__ import annotations

import math


def amount(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 10_000 or value == round(value) else f"{value:,.2f}"


def rounded_down(value: float) -> float:
    """To the digits that `amount` shows."""
    scale = 1 if abs(value) >= 10_000 else 100
    return math.floor(value * scale + 1e-6) / scale


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
