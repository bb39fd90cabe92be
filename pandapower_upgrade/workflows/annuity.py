"""Capital cost in the time unit of operation."""

from __future__ import annotations

from typing import Any

import numpy as np

from pandapower_upgrade.errors import Findings
from pandapower_upgrade.tables.schema import numbers

PERIODS_A_YEAR = {"year": 1, "day": 365, "hour": 8760}


def annuity(capital: Any, lifetime_years: Any, interest: Any, *, per: str = "year") -> Any:
    """The level cost that pays off an investment over its lifetime, with payments at the end of each year.

    The first three arguments are each a number, an array or a Series.

    Args:
        capital: The investment, in any currency.
        lifetime_years: In years.
        interest: As a yearly share: 0.03 is 3 %.
        per: "year", "day" or "hour".

    Returns:
        The cost for each such period, in the currency of `capital`.

    Example:
        >>> yearly = pp.upgrade.annuity(1_000_000, lifetime_years=40, interest=0.03)
    """
    findings = Findings()
    for name, given, valid, rule in (
        ("capital", capital, lambda value: value >= 0, "a finite number of at least 0"),
        ("lifetime_years", lifetime_years, lambda value: value > 0, "a positive number of years"),
        ("interest", interest, lambda value: abs(value) < 1, "a share, as 0.03 for 3 %"),
    ):
        values = np.ravel(given)
        if values.dtype.kind not in "fiu" or not (np.isfinite(values) & valid(numbers(values))).all():
            findings.add(f"argument {name}", None, "is out of range", f"Give {rule}")
    if per not in tuple(PERIODS_A_YEAR):
        findings.add("argument per", None, f"{per!r} is unknown", f"Use one of {', '.join(PERIODS_A_YEAR)}")
    findings.raise_any()
    rate = np.add(interest, np.equal(interest, 0) * 1e-100)  # the limit at 0 is capital / lifetime
    share = rate / -np.expm1(-np.multiply(lifetime_years, np.log1p(rate)))
    return np.multiply(capital, share) / PERIODS_A_YEAR[per]
