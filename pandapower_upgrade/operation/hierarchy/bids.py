"""Generalised bid functions as data: tables that say nothing of the grid behind them."""

from __future__ import annotations

import json
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from pandapower_upgrade.arrays import Floats
from pandapower_upgrade.decomposition.exchange import Answer, Bundle
from pandapower_upgrade.errors import Findings, bad_file
from pandapower_upgrade.io.source import existing, read_text
from pandapower_upgrade.io.writing import write_atomically
from pandapower_upgrade.solvers.conic import DualCut
from pandapower_upgrade.tables.schema import numbers

FORMAT, VERSION = "pandapower-upgrade bid", 1
QUANTITIES = P_MW, Q_MVAR, VM2_PU = "p_mw", "q_mvar", "vm2_pu"
TABLES = ("offers", "cuts", "limits")


@dataclass(frozen=True, repr=False, eq=False)
class Bid:
    """What an operator's grid costs, as a function of what it draws from its parent's buses.

    For link n, the columns `p_mw_n` and `q_mvar_n` are the power drawn, and `vm2_pu_n` is the squared voltage.

    Attributes:
        buses: The bus of each link, in the net that the bid was prepared from.
        offers: Values that the operator can keep, at `cost`. It can keep any mix of them.
        cuts: The cost is at least `constant` + Σ column · value.
        limits: The operator can keep no values at which `constant` + Σ column · value is above 0.

    Example:
        >>> bid = pp.upgrade.prepare_bid(net)
        >>> cheapest = bid.offers.cost.min()
    """

    buses: list[Any]
    offers: pd.DataFrame
    cuts: pd.DataFrame
    limits: pd.DataFrame

    def save(self, path: str | PathLike) -> None:
        """Write the bid as JSON, which `load_bid` reads.

        Args:
            path: Of the file, which is replaced if it exists.

        Example:
            >>> bid.save("village.json")
        """
        tables = {name: getattr(self, name).to_dict("list") for name in TABLES}
        content = {"format": FORMAT, "version": VERSION, "buses": pd.Index(self.buses).tolist(), **tables}
        write_atomically(path, json.dumps(content, indent=1))

    def __repr__(self) -> str:
        p_mw = self.offers.filter(like=P_MW).sum(axis=1)
        return (
            f"Bid at {len(self.buses)} link{'s' * (len(self.buses) != 1)}: {len(self.offers)} offers that draw "
            f"{p_mw.min():.4g} to {p_mw.max():.4g} MW, and {len(self.cuts)} cuts"
        )


def load_bid(path: str | PathLike) -> Bid:
    """Read what `Bid.save` wrote.

    Args:
        path: Of the JSON file.

    Returns:
        The `Bid`, for the `bids` of `dispatch`.

    Example:
        >>> bid = pp.upgrade.load_bid("village.json")
    """
    text = read_text(existing(path))
    try:
        content = json.loads(text)
        if not isinstance(content, dict) or content.get("format") != FORMAT:
            raise ValueError("it has another format")
        if content.get("version") != VERSION:
            raise ValueError(f"its format version is {content.get('version')!r}, and this release reads {VERSION}")
        if missing := [name for name in ("buses", *TABLES) if name not in content]:
            raise ValueError(f"{missing[0]!r} is missing")
        if not isinstance(content["buses"], list):
            raise ValueError("'buses' is no list")
        bid = Bid(content["buses"], *(pd.DataFrame(content[name]) for name in TABLES))
    except (ValueError, TypeError, RecursionError) as error:
        raise bad_file(path, f"holds no bid ({error})", "Pass a file that Bid.save wrote") from error
    read_values(bid, str(path))
    return bid


def read_values(bid: Bid, name: str) -> list[tuple[str, int]]:
    """The quantity and the link of each of the bid's boundary values. Raises `InputError` if the bid is unsound."""
    known = {f"{quantity}_{link}": (quantity, link) for link in range(len(bid.buses)) for quantity in QUANTITIES}
    findings, columns = Findings(), [column for column in bid.offers if column != "cost"]
    for column in (column for column in columns if column not in known):
        findings.add(f"{name}, offers", column, "is no value of a link", f"Use {', '.join(known)}")
    for table, first in zip(TABLES, ("cost", "constant", "constant"), strict=True):
        frame, where = getattr(bid, table), f"{name}, {table}"
        if set(frame) != {first, *columns}:
            findings.add(where, None, "has the wrong columns", f"Give it {', '.join(map(str, [first, *columns]))}")
        if not (len(frame) and columns) and table != "limits":
            findings.add(where, None, "is empty", "Prepare the bid again")
        for column in frame:
            bad = frame.index[~np.isfinite(numbers(frame[column]))]
            findings.add_rows(where, bad, column, "must be a finite number", "Correct it, or drop the row")
    findings.raise_any()
    points, cost = bid.offers[columns].to_numpy(float), bid.offers.cost.to_numpy(float)
    for table, most in (("cuts", cost), ("limits", 0 * cost)):
        frame = getattr(bid, table)
        slope, constant = frame[columns].to_numpy(float), frame.constant.to_numpy(float)[:, None]
        room = 1e-5 * (np.abs(slope) @ np.abs(points).T + np.abs(constant) + np.abs(most)) + 1e-9
        wrong = frame.index[(constant + slope @ points.T > most + room).any(axis=1)]
        findings.add_rows(f"{name}, {table}", wrong, None, "contradicts an offer", "Drop the row, or the offer")
    findings.raise_any()
    return [known[column] for column in columns]


def as_bid(
    bundle: Bundle, buses: list[Any], values: list[tuple[str, int]], unit: Floats, held: dict[int, float]
) -> Bid:
    """`unit` turns per unit into the columns' units. `held` gives the squared voltage of links where it is held."""
    columns = [f"{quantity}_{link}" for quantity, link in values]
    offers = pd.DataFrame(np.reshape(bundle.points, (len(bundle.costs), len(unit))) * unit, columns=columns)
    cuts, limits = (
        pd.DataFrame(
            [[constant, *slope / unit] for constant, slope in rows], columns=["constant", *columns], dtype=float
        )
        for rows in (bundle.cuts, bundle.limits)
    )
    for link, squared in held.items():
        name = f"{VM2_PU}_{link}"
        offers[name], cuts[name], limits[name] = squared, 0.0, 0.0
        for sign in (1, -1):
            limits.loc[len(limits)] = dict.fromkeys(limits, 0.0) | {"constant": -sign * squared, name: sign}
    return Bid(buses, offers.assign(cost=bundle.costs), cuts, limits)


def as_bundle(bid: Bid, unit: Floats) -> Bundle:
    columns = [column for column in bid.offers if column != "cost"]
    offers = zip(bid.offers[columns].to_numpy(float) / unit, bid.offers.cost.to_numpy(float), strict=True)
    bundle = Bundle([Answer(point, cost) for point, cost in offers])
    for known, frame in ((bundle.cuts, bid.cuts), (bundle.limits, bid.limits)):
        known += map(DualCut, frame.constant.to_numpy(float), frame[columns].to_numpy(float) * unit)
    return bundle
