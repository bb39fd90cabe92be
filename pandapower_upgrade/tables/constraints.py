"""Linear rules on which options go together: rows of A·a ≤ b."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from pandapower import pandapowerNet
from scipy import sparse

from pandapower_upgrade.arrays import Bools, Floats, Ints
from pandapower_upgrade.errors import Findings, bad_argument
from pandapower_upgrade.tables import keys, schema
from pandapower_upgrade.tables.options import Options
from pandapower_upgrade.tables.years import given_year


class Constraints(NamedTuple):
    labels: list[str]
    matrix: sparse.csr_matrix  # constraints × options
    upper: Floats

    def broken(self, selected: Bools) -> Ints:
        if not self.labels:
            return np.array([], dtype=np.int64)
        return np.flatnonzero(self.matrix @ selected > self.upper + 1e-9 * (1 + np.abs(self.upper)))


def create_constraint(
    net: pandapowerNet, coefficients: Mapping[int, float], upper: float, name: str | None = None
) -> int:
    """Require that the coefficients of the chosen options add up to at most `upper`.

    Args:
        net: The pandapower net.
        coefficients: A number for each option, by its index, in any one unit.
        upper: In the same unit.
        name: A label for it.

    Returns:
        The index of the constraint.

    Example:
        >>> crews = pp.upgrade.create_constraint(net, {0: 2, 1: 3}, upper=4, name="weeks of work")
    """
    if not hasattr(coefficients, "items") or not len(coefficients):
        raise bad_argument("coefficients", "must map options to numbers", "Write it as {option: coefficient}")
    return int(_store(net, [dict(coefficients.items())], upper, name)[0])


def create_budget(net: pandapowerNet, upper: float, name: str | None = "budget", *, year: int | None = None) -> int:
    """Limit the investment over all options, those created later too.

    Args:
        net: The pandapower net.
        upper: The most that may be invested, in the currency of the options' prices, as they are paid: without
            interest.
        name: A label for it.
        year: The one year that it is for. By default it is for all years together.

    Returns:
        The index of the constraint.

    Example:
        >>> budget = pp.upgrade.create_budget(net, 900_000)
    """
    return int(_store(net, [{}], upper, name, cost_coefficient=1, year=given_year("year", year))[0])


def create_requires(net: pandapowerNet, option: int, required: int, name: str | None = None) -> int:
    """Allow an option only together with another.

    Args:
        net: The pandapower net.
        option: The index of the one that depends on the other.
        required: The index of the one that it needs.
        name: A label for it.

    Returns:
        The index of the constraint.

    Example:
        >>> rule = pp.upgrade.create_requires(net, 1, required=0)
    """
    _distinct([option, required])
    return create_constraint(net, {option: 1, required: -1}, 0, name)


def create_excludes(net: pandapowerNet, options: Iterable[int], name: str | None = None) -> int:
    """Allow at most one of several options.

    Args:
        net: The pandapower net.
        options: Their indices.
        name: A label for it.

    Returns:
        The index of the constraint.

    Example:
        >>> rule = pp.upgrade.create_excludes(net, [0, 1])
    """
    return create_constraint(net, dict.fromkeys(_distinct(options), 1), 1, name)


def create_together(net: pandapowerNet, options: Iterable[int], name: str | None = None) -> Ints:
    """Require that all of several options are built, or none.

    Args:
        net: The pandapower net.
        options: Their indices.
        name: A label for it.

    Returns:
        The indices of the constraints that say so.

    Example:
        >>> rules = pp.upgrade.create_together(net, [0, 1])
    """
    ring = _distinct(options)
    return _store(net, [{one: 1, other: -1} for one, other in pairwise([*ring, ring[0]])], 0, name)


def _distinct(options: Iterable[int]) -> list[int]:
    distinct = list(dict.fromkeys(options)) if isinstance(options, Iterable) else []
    if len(distinct) < 2:
        raise bad_argument("options", "must name at least two different options", "Use indices of net.upgrade_option")
    return distinct


def _store(
    net: pandapowerNet,
    rows: Sequence[Mapping[int, float]],
    upper: float,
    name: str | None,
    cost_coefficient: float = 0,
    year: float = np.nan,
) -> Ints:
    options, findings = schema.table(net, "upgrade_option"), Findings()
    chosen = [option for row in rows for option in row]
    values = schema.numbers([value for row in rows for value in row.values()])
    unknown = [option for option in chosen if option not in options.index]
    remedy = "Use an index that create_option returned"
    findings.add_rows("net.upgrade_option", unknown, None, "there is no such option", remedy)
    bad = [option for option, value in zip(chosen, values, strict=True) if not np.isfinite(value)]
    findings.add_rows("argument coefficients", bad, None, "must be a finite number", "Correct the coefficient")
    if not np.isfinite(bound := schema.numbers([upper])[0]):
        findings.add("argument upper", None, "must be a finite number", "Correct the bound")
    findings.raise_any()

    new = keys.new_keys(len(rows))
    if chosen:
        columns = {
            "constraint_key": [key for key, row in zip(new, rows, strict=True) for _ in row],
            "option_key": options.key.loc[chosen].tolist(),
            "coefficient": values,
        }
        schema.append(net, "upgrade_coefficient", columns)
    header = {"name": name, "upper": bound, "cost_coefficient": cost_coefficient, "key": new, "year": year}
    return schema.append(net, "upgrade_constraint", header)


def read_constraints(net: pandapowerNet, options: Options, findings: Findings) -> Constraints:
    stored, terms = schema.table(net, "upgrade_constraint"), schema.table(net, "upgrade_coefficient")
    if not len(stored):
        return Constraints([], sparse.csr_matrix((0, len(options))), np.zeros(0))
    row = keys.find(terms.constraint_key.tolist(), stored.key.tolist())
    option = keys.find(terms.option_key.tolist(), schema.table(net, "upgrade_option").key.tolist())
    value = schema.numbers(terms.coefficient)
    upper, per_cost = schema.numbers(stored.upper), schema.numbers(stored.cost_coefficient)

    where, remedy = "net.upgrade_constraint", "Drop the constraint, or create it again"
    findings.add_rows(where, stored.index[stored.key.duplicated(keep=False)], "key", "repeats", remedy)
    findings.add_rows(where, stored.index[~np.isfinite(upper + per_cost)], "upper", "must be finite", remedy)
    findings.add_rows(where, stored.index[row[(row >= 0) & ~np.isfinite(value)]], None, "has an empty term", remedy)
    orphaned = stored.index[row[(row >= 0) & (option == keys.MISSING)]]
    findings.add_rows(where, orphaned, None, "names an option that is no longer in net.upgrade_option", remedy)

    live = (row >= 0) & (option >= 0)
    matrix = sparse.csr_matrix((value[live], (row[live], option[live])), shape=(len(stored), len(options)))
    matrix += sparse.csr_matrix(per_cost[:, None]) @ sparse.csr_matrix(options.cost[None, :])
    labels = [
        f"constraint {k}" + f" ({name})" * isinstance(name, str) + f" for {year:.0f}" * (not np.isnan(year))
        for k, name, year in zip(stored.index, stored.name, schema.numbers(stored.year).tolist(), strict=True)
    ]
    return Constraints(labels, matrix, upper)
