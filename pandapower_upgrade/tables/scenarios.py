"""Scenarios: the operating cases that a grid must carry.

Time series are stored wide, a row per scenario and a column per element. Single named cases store just the cells
that they set.
"""

from __future__ import annotations

import secrets
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Floats, Ints
from pandapower_upgrade.errors import Findings, bad_argument, listing
from pandapower_upgrade.tables import elements, keys, schema
from pandapower_upgrade.tables.edits import set_cells
from pandapower_upgrade.tables.years import as_futures, given_futures, given_years, scenario_label, stored_years

MAX_PROFILE_COLUMNS = 1000  # per stored table; SQLite takes 2,000
AS_IT_STANDS = "as it stands"


class Profile(NamedTuple):
    """The values of one column of one table. NaN means that a scenario leaves the cell as it is."""

    rows: Ints  # positions in the table
    values: Floats  # rows × scenarios
    complete: bool  # no value is NaN


@dataclass(frozen=True)
class Scenarios:
    names: np.ndarray
    weights: Floats
    profiles: dict[tuple[str, str], Profile]
    years: Floats | None = None  # NaN for a scenario without one; None if that is all
    futures: np.ndarray | None = None  # their names, likewise with None

    def __len__(self) -> int:
        return len(self.weights)

    def take(self, scenarios: Ints) -> Scenarios:
        if np.array_equal(scenarios, np.arange(len(self))):
            return self
        profiles = {key: own._replace(values=own.values.take(scenarios, axis=1)) for key, own in self.profiles.items()}
        years, futures = (None if values is None else values[scenarios] for values in (self.years, self.futures))
        return Scenarios(self.names[scenarios], self.weights[scenarios], profiles, years, futures)

    def periods(self) -> list[Ints]:
        """The scenarios of each year and future."""
        codes = [pd.factorize(values)[0] for values in (self.years, self.futures) if values is not None]
        period = np.unique(codes, axis=1, return_inverse=True)[1].ravel() if codes else np.zeros(len(self), dtype=int)
        return [np.flatnonzero(period == number) for number in range(period.max() + 1)]

    def label(self, scenario: int, quote: str = "'") -> str:
        year, future = (None if values is None else values[scenario] for values in (self.years, self.futures))
        return scenario_label(self.names[scenario], year, future, quote)

    def values(self, net: pandapowerNet, et: str, name: str) -> Floats:
        """A whole column, as rows × scenarios."""
        values = np.repeat(schema.numbers(net[et][name])[:, None], len(self), axis=1)
        if profile := self.profiles.get((et, name)):
            values[profile.rows] = np.where(np.isnan(profile.values), values[profile.rows], profile.values)
        return values

    def apply(self, net: pandapowerNet, scenario: int) -> None:
        for (et, name), profile in self.profiles.items():
            values = profile.values[:, scenario]
            given = ~np.isnan(values)
            set_cells(net[et], name, profile.rows[given], values[given])


def create_scenario(
    net: pandapowerNet,
    name: str,
    weight: float = 1.0,
    *,
    year: int | None = None,
    future: str | None = None,
    **tables: Any,
) -> int:
    """Add one named case. Whatever it does not set stays as in the net.

    Args:
        net: The pandapower net.
        name: Shown wherever a limit breaks in it.
        weight: How much it counts for operating cost and energy, as hours in a year. Its limits must hold in any case.
        year: For a plan over several years. The case then sees only the measures that are built by that year.
        future: The name of the course of events that it belongs to, such as "slow" or "fast".
        **tables: Each keyword is a pandapower table. A number sets its `scaling`. A dict sets columns in pandapower's
            units, for all rows or by element, as `line={"in_service": {4: False}}`.

    Returns:
        The index of the scenario.

    Example:
        >>> evening = pp.upgrade.create_scenario(net, "evening", load=0.9, sgen=0, ext_grid={"vm_pu": 1.02})
    """
    findings, settings = Findings(), []
    weights, when = _weights([weight], 1, findings), _when(year, future, pd.RangeIndex(1), findings)
    for et, columns in tables.items():
        if not elements.check_table_name(et, findings):
            continue
        for column, value in (columns if isinstance(columns, Mapping) else {"scaling": columns}).items():
            cells = dict(value.items()) if hasattr(value, "items") else None
            frame = pd.DataFrame([cells or dict.fromkeys(net[et].index, value)], index=[name])
            if (checked := _check_profile(net, et, column, frame, findings)) is not None and len(frame.columns):
                settings.append((et, column, checked[0] if cells else None, checked[1][:, 0]))
    findings.raise_any()

    key = new_scenario_keys(1)
    for et, column, rows, values in settings:
        element_keys = [keys.ALL] if rows is None else keys.keys_for(net, et, rows)
        cells = {"et": et, "element_key": element_keys, "column": column, "value": values[: len(element_keys)]}
        schema.append(net, "upgrade_setting", {"scenario_key": key[0], **cells})
    return int(schema.append(net, "upgrade_scenario", {"name": [str(name)], "weight": weights, "key": key} | when)[0])


def create_scenarios(
    net: pandapowerNet,
    profiles: Mapping[tuple[str, str], pd.DataFrame],
    weights: Any = None,
    *,
    year: Any = None,
    future: Any = None,
) -> Ints:
    """Add a scenario for each row of wide tables.

    Args:
        net: The pandapower net.
        profiles: Maps (table, column) to a DataFrame in that column's unit, with a row for each scenario and a column
            for each element's index, as SimBench gives it. The row labels name the scenarios.
        weights: How much each row counts for operating cost and energy, as hours in a year. By default 1.
        year: As for `create_scenario`: one for all rows, or one for each.
        future: Likewise.

    Returns:
        The indices of the new scenarios.

    Example:
        >>> p_mw = pd.DataFrame({0: [0.01, 0.03], 1: [0.02, 0.01]}, index=["noon", "evening"])
        >>> scenarios = pp.upgrade.create_scenarios(net, {("load", "p_mw"): p_mw})
    """
    frames = _frames(profiles)
    findings, labels = Findings(), next(iter(frames.values())).index
    checked = {}
    for (et, column), frame in frames.items():
        if not frame.index.equals(labels):
            problem = f"has other rows than the first profile ({len(frame)} against {len(labels)})"
            findings.add(f"profile of net.{et}", column, problem, "Give all profiles the same index")
        if elements.check_table_name(et, findings) and (found := _check_profile(net, et, column, frame, findings)):
            checked[et, column] = found
    if isinstance(weights, pd.Series) and labels.is_unique and set(weights.index) == set(labels):
        weights = weights.loc[labels]
    weights = _weights(np.ones(len(labels)) if weights is None else weights, len(labels), findings)
    when = _when(year, future, labels, findings)
    findings.raise_any()

    _drop_unused_profiles(net)
    scenario_keys = new_scenario_keys(len(labels))
    for (et, column), (rows, values) in checked.items():
        store_profile(net, et, column, rows, values, scenario_keys)
    columns = {"name": labels.map(str).to_numpy(object), "weight": weights, "key": scenario_keys}
    return schema.append(net, "upgrade_scenario", columns | when)


def check_profiles(net: pandapowerNet, profiles: Mapping[tuple[str, str], pd.DataFrame]) -> None:
    findings = Findings()
    for (et, column), frame in profiles.items():
        _check_profile(net, et, column, frame, findings)
    findings.raise_any()


def store_profile(net: pandapowerNet, et: str, column: str, rows: Ints, values: Floats, scenario_keys: Ints) -> None:
    """`values` are rows × scenarios."""
    headers = [f"{et}.{column}.{key}" for key in keys.keys_for(net, et, rows)]
    for first in range(0, len(rows), MAX_PROFILE_COLUMNS):
        part = slice(first, first + MAX_PROFILE_COLUMNS)
        # One block of floats, each column contiguous: the kernels then read it without a copy.
        block = np.empty((1 + len(headers[part]), len(scenario_keys)))
        block[0], block[1:] = scenario_keys, values[part]
        # A random name keeps merge_nets from stacking the profiles of two nets.
        name = schema.PROFILE_PREFIX + keys.new_keys(1)[0]
        net[name] = pd.DataFrame(block.T, columns=["scenario_key", *headers[part]], copy=False)


def _when(year: Any, future: Any, labels: pd.Index, findings: Findings) -> dict[str, Any]:
    return {"year": given_years("year", year, labels, findings), "future": given_futures(future, labels, findings)}


def _frames(profiles: Any) -> dict[tuple[str, str], pd.DataFrame]:
    remedy = "Write it as {('load', 'p_mw'): DataFrame}, with a row per scenario and a column per element"
    if not isinstance(profiles, Mapping) or not all(
        isinstance(key, tuple) and len(key) == 2 and isinstance(frame, pd.DataFrame) for key, frame in profiles.items()
    ):
        raise bad_argument("profiles", "must map (table, column) to a DataFrame", remedy)
    frames = {key: frame for key, frame in profiles.items() if len(frame.columns)}
    if not any(len(frame) for frame in frames.values()):
        raise bad_argument("profiles", "holds no values", remedy)
    return frames


def _check_profile(
    net: pandapowerNet, et: str, column: str, frame: pd.DataFrame, findings: Findings
) -> tuple[Ints, Floats] | None:
    """The positions of a profile's elements, and its values as elements × scenarios."""
    if not elements.check_column_name(net, et, column, findings):
        return None
    where = f"profile of net.{et}"
    rows = keys.find(frame.columns.tolist(), net[et].index.tolist())
    if (rows < 0).any():
        problem = f"{listing(map(repr, frame.columns[rows < 0]))}: no such element"
        findings.add(where, column, problem, f"Label the profile's columns with indices of net.{et}")
    if frame.columns.has_duplicates:
        problem = f"element {listing(frame.columns[frame.columns.duplicated()])} appears twice"
        findings.add(where, column, problem, "Keep one column for each element")
    values = frame.to_numpy().T
    values = schema.numbers(values.ravel()).reshape(values.shape) if values.dtype != float else values
    _check_values(et, column, values, frame.columns, frame.index, findings)
    return rows, values


def _check_values(et: str, column: str, values: Floats, labels: Any, scenarios: Any, findings: Findings) -> None:
    wanted, holds = elements.rule_for(et, column) or elements.NUMBER
    if holds is np.isfinite and np.isfinite(np.einsum("ij->", values)):  # one fast pass over a year's profiles
        return
    good = np.isfinite(values) & holds(values)
    if not good.all():
        problem = f"must be {wanted.split(', or')[0]} for element {listing(labels[~good.all(axis=1)])}"
        findings.add_rows(f"profile of net.{et}", scenarios[~good.all(axis=0)], column, problem, "Fill in the values")


def _weights(weights: Any, count: int, findings: Findings) -> Floats:
    values = schema.numbers(np.atleast_1d(np.asarray(weights)).ravel())
    if len(values) != count or not (np.isfinite(values) & (values >= 0)).all():
        findings.add("argument weights", None, f"must be {count} finite numbers of at least 0", "Give one per scenario")
    return values


def new_scenario_keys(count: int) -> Ints:
    # Numbers, so that they fit into a block of floats; small enough for a spreadsheet's 15 digits.
    return secrets.randbits(46) + np.arange(count)


def profile_tables(net: pandapowerNet) -> list[str]:
    return [name for name in net if name.startswith(schema.PROFILE_PREFIX) and len(net[name])]


def _drop_unused_profiles(net: pandapowerNet) -> None:
    live = schema.table(net, "upgrade_scenario").key
    for name in profile_tables(net):
        if not net[name].scenario_key.isin(live).any():
            del net[name]


class _Piece(NamedTuple):
    """Stored values for some rows of a table in some scenarios."""

    rows: Ints
    scenarios: Ints
    values: Floats


def read_scenarios(net: pandapowerNet, findings: Findings) -> Scenarios:
    """The stored scenarios, or the net as it stands if there are none."""
    stored = schema.table(net, "upgrade_scenario")
    if not len(stored):
        return Scenarios(np.array([AS_IT_STANDS], dtype=object), np.ones(1), {})
    where, known = "net.upgrade_scenario", pd.Index(schema.numbers(stored.key))
    weights, names = schema.numbers(stored.weight), stored.name.to_numpy(object)
    if pd.api.types.infer_dtype(names, skipna=False) != "string":  # Excel turns names into numbers
        names = names.astype(str).astype(object)
    bad = ~(np.isfinite(weights) & (weights >= 0))
    findings.add_rows(where, stored.index[bad], "weight", "must be a finite number of at least 0", "Correct it")
    if not known.is_unique:
        problem = "repeats, as after merging a net with its copy"
        findings.add_rows(where, stored.index[known.duplicated()], "key", problem, "Create the scenarios again")
        return Scenarios(names, weights, {})

    pieces: dict[tuple[str, str], list[_Piece]] = defaultdict(list)
    for name in profile_tables(net):
        _read_profile(net, name, known, names, pieces, findings)
    _read_settings(net, known, names, pieces, findings)
    profiles = {key: _join(parts, len(stored)) for key, parts in sorted(pieces.items())}
    years, futures = stored_years(stored, where, "year", findings), as_futures(stored.future)
    return Scenarios(
        names, weights, profiles, None if np.isnan(years).all() else years, futures if any(futures) else None
    )


def _read_profile(
    net: pandapowerNet, name: str, known: pd.Index, names: np.ndarray, pieces: dict, findings: Findings
) -> None:
    block = net[name].to_numpy().T
    block = schema.numbers(block.ravel()).reshape(block.shape) if block.dtype != float else block
    headers = [str(header).split(".") for header in net[name].columns[1:]]
    if net[name].columns[0] != "scenario_key" or any(len(h) != 3 or h[:2] != headers[0][:2] for h in headers):
        findings.add(f"net.{name}", None, "its columns were changed", "Drop it, and create the scenarios again")
        return
    in_order = np.array_equal(block[0], known)
    scenarios, values = np.arange(len(known)) if in_order else known.get_indexer(block[0]), block[1:]
    if (scenarios < 0).any():  # the user dropped some scenarios
        scenarios, values = scenarios[scenarios >= 0], values[:, scenarios >= 0]
    if len(scenarios) and headers:
        et, column, _ = headers[0]
        rows = _locate(net, name, et, column, [header[2] for header in headers], findings)
        if rows is not None:
            _check_values(et, column, values, net[et].index[rows], names if in_order else names[scenarios], findings)
            pieces[et, column].append(_Piece(rows, scenarios, values))


def _read_settings(net: pandapowerNet, known: pd.Index, names: np.ndarray, pieces: dict, findings: Findings) -> None:
    settings = schema.table(net, "upgrade_setting")
    if not len(settings):
        return
    for (key, et, column), group in settings.groupby(["scenario_key", "et", "column"], sort=False):
        if (scenario := known.get_indexer([float(key)]))[0] < 0:
            continue
        everywhere = group.element_key.iloc[0] == keys.ALL
        rows = _locate(net, "upgrade_setting", et, column, [] if everywhere else group.element_key.tolist(), findings)
        if rows is not None:
            rows = np.arange(len(net[et])) if everywhere else rows
            values = np.broadcast_to(schema.numbers(group.value)[:, None], (len(rows), 1))
            _check_values(et, column, values, net[et].index[rows], names[scenario], findings)
            pieces[et, column].append(_Piece(rows, scenario, values))


def _locate(net: pandapowerNet, name: str, et: str, column: str, wanted: list[str], findings: Findings) -> Ints | None:
    if not (elements.check_table_name(et, findings) and elements.check_column_name(net, et, column, findings)):
        return None
    rows = keys.find_elements(net, et, wanted)
    for code in np.unique(rows[rows < 0]):
        lost = listing(np.array(wanted)[rows == code])
        problem = f"sets {column} of the {et} with key {lost}, which {keys.lost(et, code)}"
        findings.add(f"net.{name}", None, problem, "Drop those values, or create the scenarios again")
    return None if (rows < 0).any() else rows


def _join(pieces: list[_Piece], count: int) -> Profile:
    if len(pieces) == 1 and np.array_equal(pieces[0].scenarios, np.arange(count)):
        return Profile(pieces[0].rows, pieces[0].values, complete=True)
    rows = np.unique(np.concatenate([piece.rows for piece in pieces]))
    values = np.full((len(rows), count), np.nan)
    for piece in pieces:
        values[np.ix_(np.searchsorted(rows, piece.rows), piece.scenarios)] = piece.values
    return Profile(rows, values, complete=not np.isnan(values).any())
