"""Options: priced edits to pandapower's tables."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress, groupby
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Bools, Floats, Ints
from pandapower_upgrade.errors import Findings, bad_argument
from pandapower_upgrade.tables import controllers, keys, schema, wiring
from pandapower_upgrade.tables.edits import Edit, check_changes, check_editable, describe, spell_out
from pandapower_upgrade.tables.elements import RATED, suggestion
from pandapower_upgrade.tables.work import in_words, needs_words
from pandapower_upgrade.tables.years import given_year, given_years

COST_RULE = "must be a finite number of at least 0"
RENEWAL = "renewed like for like"
NEW = "new"  # in place of an element's key: the option adds the row


class Offer(NamedTuple):
    """An option that is not stored yet. Each edit is (table, element index or None for a new row, changes)."""

    name: str | None
    cost: Any
    edits: Sequence[tuple[str, Any, Mapping[str, Any]]]
    kind: str | None = None  # of the price list's row that it comes from
    earliest_year: float = np.nan
    renew_by: float = np.nan  # only for a renewal, whose one edit has no changes


@dataclass(frozen=True)
class Options:
    """The options of a net, resolved to positions."""

    index: pd.Index
    names: list[str | None]
    cost: Floats
    edits: list[Edit]
    kinds: Sequence[str | None] = ()  # see `Offer`
    stated: Options | None = None  # the same options before `expansion` made their edits plain

    def __len__(self) -> int:
        return len(self.cost)

    @cached_property
    def option_of_edit(self) -> Ints:
        return np.array([edit.option for edit in self.edits], dtype=np.int64)

    @cached_property
    def sites(self) -> dict[tuple[str, int], list[int]]:
        """The edits on offer for each (table, row). At most one of them is chosen."""
        sites = defaultdict(list)
        for position, edit in enumerate(self.edits):
            if edit.values:  # a renewal has none
                sites[edit.et, edit.row].append(position)
        return dict(sites)

    def subset(self, selected: Bools) -> Options:
        position = np.cumsum(selected) - 1
        edits = [edit._replace(option=int(position[edit.option])) for edit in self.edits_of(selected)]
        names, kinds = (list(compress(values, selected)) for values in (self.names, self.kinds))
        stated = None if self.stated is None else self.stated.subset(selected)
        return Options(self.index[selected], names, self.cost[selected], edits, kinds, stated)

    def edits_of(self, selected: Bools) -> list[Edit]:
        assert len(selected) == len(self), "of a roadmap's selection, take one stage"
        return [self.edits[position] for position in np.flatnonzero(selected[self.option_of_edit])]


def create_option(
    net: pandapowerNet,
    et: str,
    element: int | None,
    cost: float,
    name: str | None = None,
    *,
    earliest_year: int | None = None,
    **changes: Any,
) -> int:
    """Offer a priced edit to one element. At most one option is chosen for each.

    Args:
        net: The pandapower net.
        et: The pandapower table, such as "line" or "trafo".
        element: An index of that table. None offers a new row.
        cost: In the one currency of all prices.
        name: Shown in the plan.
        earliest_year: In a plan over several years, the first in which it can be built.
        **changes: The columns that it sets, in pandapower's units. `std_type` sets all that the type defines.

    Returns:
        The index of the option.

    Example:
        >>> option = pp.upgrade.create_option(net, "line", 2, cost=120_000, parallel=2)
    """
    return create_linked_option(net, [(et, element, changes)], cost, name, earliest_year=earliest_year)


def create_options(
    net: pandapowerNet,
    et: str,
    elements: Iterable[int],
    cost: Any,
    name: Any = None,
    *,
    earliest_year: Any = None,
    **changes: Any,
) -> Ints:
    """Offer an option for each of several elements.

    `cost`, `name` and each change are one value for all, or a sequence with one for each element.

    Args:
        net: The pandapower net.
        et: The pandapower table, such as "line" or "trafo".
        elements: Indices of that table.
        cost: In the one currency of all prices.
        name: Shown in the plan.
        earliest_year: In a plan over several years, the first in which it can be built.
        **changes: The columns that the option sets, in pandapower's units. `std_type` sets all that the type defines.

    Returns:
        The indices of the new options.

    Example:
        >>> options = pp.upgrade.create_options(net, "line", [1, 2], cost=[30_000, 25_000], parallel=2)
    """
    if not pd.api.types.is_list_like(elements):
        raise bad_argument("elements", "must be a sequence of indices", "Use create_option for a single element")
    elements = list(elements)
    findings = Findings()
    costs, names = (_spread(label, value, elements, findings) for label, value in (("cost", cost), ("name", name)))
    columns = {label: _spread(label, value, elements, findings) for label, value in changes.items()}
    years = given_years("earliest_year", earliest_year, pd.Index(elements), findings)
    findings.raise_any()
    offers = [
        Offer(
            names[k],
            costs[k],
            [(et, element, {label: values[k] for label, values in columns.items()})],
            earliest_year=years[k],
        )
        for k, element in enumerate(elements)
    ]
    return store(net, offers)


def create_linked_option(
    net: pandapowerNet,
    edits: Iterable[tuple[str, int | None, Mapping[str, Any]]],
    cost: float,
    name: str | None = None,
    *,
    earliest_year: int | None = None,
) -> int:
    """Offer several edits that are built together, at one price.

    Args:
        net: The pandapower net.
        edits: Each is (table, element, changes), as the arguments of `create_option`.
        cost: Of them all, in the one currency of all prices.
        name: A label for it.
        earliest_year: In a plan over several years, the first in which it can be built.

    Returns:
        The index of the option.

    Example:
        >>> edits = [("line", 1, {"parallel": 2}), ("line", 2, {"parallel": 2})]
        >>> trench = pp.upgrade.create_linked_option(net, edits, cost=40_000)
    """
    edits = list(edits)
    if not edits or not all(isinstance(e, tuple | list) and len(e) == 3 and isinstance(e[2], Mapping) for e in edits):
        remedy = "Write them as [('line', 3, {'parallel': 2}), ('line', 4, {'parallel': 2})]"
        raise bad_argument("edits", "must be a list of (table, element, changes)", remedy)
    return int(store(net, [Offer(name, cost, edits, earliest_year=given_year("earliest_year", earliest_year))])[0])


def create_renewals(net: pandapowerNet, et: str, elements: Iterable[int], cost: Any, year: Any) -> Ints:
    """Require that a roadmap replaces elements that reach the end of their life.

    A measure that replaces such an element anyway spares its renewal, and so costs only the difference.

    Args:
        net: The pandapower net.
        et: "line", "trafo" or "trafo3w".
        elements: Their indices in that table.
        cost: Of replacing one like for like: one value, or one for each element.
        year: By which it must be replaced: one value, or one for each element.

    Returns:
        The indices of the renewals in `net.upgrade_option`.

    Example:
        >>> renewals = pp.upgrade.create_renewals(net, "line", [3, 4], cost=60_000, year=2038)
    """
    if not isinstance(et, str) or et not in RATED:
        raise bad_argument("et", f"{et!r} is no table whose elements are renewed", suggestion(et, RATED))
    elements, findings = list(elements) if isinstance(elements, Iterable) else [elements], Findings()
    costs, years = _spread("cost", cost, elements, findings), given_years("year", year, pd.Index(elements), findings)
    if np.isnan(years).any() and not findings:
        findings.add("argument year", None, "is missing", "Give the year by which each element must be replaced")
    if any(element is None for element in elements):
        findings.add("argument elements", None, "holds None", f"Use indices of net.{et}")
    findings.raise_any()
    return store(net, [Offer(None, costs[k], [(et, row, {})], renew_by=years[k]) for k, row in enumerate(elements)])


def list_options(net: pandapowerNet) -> pd.DataFrame:
    """The options, with the elements that they refer to now.

    Args:
        net: The pandapower net.

    Returns:
        A row for each option: `name`, `et`, `element`, `changes` and `cost`.

    Example:
        >>> dearest = pp.upgrade.list_options(net).nlargest(3, "cost")
    """
    findings = Findings()
    options = read_options(net, findings)
    findings.raise_any()
    return tabulate(net, options)


def _spread(label: str, value: Any, elements: list, findings: Findings) -> list:
    if not pd.api.types.is_list_like(value):
        return [value] * len(elements)
    if isinstance(value, pd.Series) and value.index.is_unique and set(value.index) == set(elements):
        return value.loc[elements].tolist()
    if len(values := list(value)) != len(elements):
        problem = f"has {len(values)} values for {len(elements)} elements"
        findings.add(f"argument {label}", None, problem, "Give one value, or one for each element")
    return values


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple | np.ndarray | pd.Index):
        return [_plain(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


class _Checker:
    """Checks the values of edits, each distinct one once."""

    def __init__(self, net: pandapowerNet, findings: Findings) -> None:
        self.net, self.findings, self._passed = net, findings, dict[tuple, bool]()

    def passes(self, et: str, new: bool, changes: Mapping[str, Any]) -> bool:
        rewires = new or wiring.moves(changes)
        # Thousands of new rows differ only in their names and their buses, which are checked with the wiring.
        shape = wiring.translated(et, changes, lambda *_: None) | {"name": None} if rewires else changes
        if (key := (et, new, repr(shape))) not in self._passed:
            before = len(self.findings)
            if rewires:
                wiring.check_values(self.net, et, new, changes, self.findings)
            else:
                check_changes(self.net, et, changes, self.findings)
            self._passed[key] = len(self.findings) == before
        return self._passed[key]


def resolve(net: pandapowerNet, offers: Sequence[Offer]) -> Options:
    """Validate offers against the net, without storing them."""
    findings = Findings()
    cost = schema.numbers([offer.cost if np.isscalar(offer.cost) else None for offer in offers])
    rows: dict[str, dict] = {}
    unknown, bad_cost, edits, checker = defaultdict(list), defaultdict(list), [], _Checker(net, findings)
    for option, offer in enumerate(offers):
        touched = set()
        for et, element, given in offer.edits:
            if not (wiring.check_table if element is None else check_editable)(et, findings):
                continue
            if et not in rows:
                rows[et] = {index: row for row, index in enumerate(net[et].index)}
            changes = {name: _plain(value) for name, value in given.items()}
            if np.isnan(offer.renew_by):
                checker.passes(et, element is None, changes)
            if not 0 <= cost[option] < np.inf:
                bad_cost[et].append(NEW if element is None else str(element))
            if element is None:
                edits.append((option, et, None, changes))
            elif not np.isscalar(element) or element not in rows[et]:
                unknown[et].append(str(element))
            elif (et, element) in touched:
                findings.add_rows(f"net.{et}", [element], None, "one option edits it twice", "Merge the two edits")
            else:
                touched.add((et, element))
                edits.append((option, et, rows[et][element], changes))
    for et, missing in unknown.items():
        findings.add_rows(f"net.{et}", missing, None, "there is no such element", f"Use an index of net.{et}")
    for et, priced in bad_cost.items():
        findings.add_rows(f"option for net.{et}", priced, "cost", COST_RULE, "Give the option's price")
    Findings(dict.fromkeys(findings)).raise_any()
    names = [None if offer.name is None else str(offer.name) for offer in offers]
    spelt = _spelt_out(net, edits, names, findings)
    Findings(dict.fromkeys(findings)).raise_any()
    return Options(pd.RangeIndex(len(offers)), names, cost, spelt, [offer.kind for offer in offers])


def _spelt_out(
    net: pandapowerNet, edits: Sequence[wiring.Stated], names: Sequence[str | None], findings: Findings
) -> list[Edit]:
    """`edits` are in the order of their options."""
    line_values: dict[tuple, Mapping[str, Any]] = {}
    spelt, rewirer = [], wiring.NewRows(net, findings)
    for option, group in groupby(edits, key=lambda edit: edit[0]):
        own = list(group)
        for _, et, row, changes in own:
            if et == controllers.CONTROLLER and row is not None:
                controllers.check_fit(net, row, changes, findings)
        if any(row is None or wiring.moves(changes) for _, _, row, changes in own):
            spelt += rewirer.spelt_out(own, names[option])
            continue
        for _, et, row, changes in own:
            assert row is not None
            if et == "line":  # thousands of lines share a few types
                if (signature := tuple(changes.items())) not in line_values:
                    line_values[signature] = spell_out(net, et, row, changes)
                values = line_values[signature]
            else:
                values = spell_out(net, et, row, changes)
            spelt.append(Edit(option, et, row, changes, values))
    return spelt


def store(net: pandapowerNet, offers: Sequence[Offer]) -> Ints:
    options = resolve(net, offers)
    if not len(options):
        return np.array([], dtype=np.int64)
    option_keys, edits = keys.new_keys(len(options)), options.edits
    ets, rows = np.array([edit.et for edit in edits], dtype=object), np.array([edit.row for edit in edits])
    there = np.array([edit.new is None for edit in edits])
    element_keys, labels = np.full(len(edits), NEW, dtype=object), f"{NEW} " + ets
    for et in dict.fromkeys(ets[there]):
        mine = (ets == et) & there
        element_keys[mine] = keys.keys_for(net, et, rows[mine])
        labels[mine] = [f"{et} {element}" for element in net[et].index[rows[mine]]]
    columns = {
        "option_key": [option_keys[edit.option] for edit in edits],
        "et": ets,
        "element_key": element_keys,
        "created_for": labels,
        "changes": [json.dumps(changes) for changes in wiring.with_keys(net, edits)],
    }
    schema.append(net, "upgrade_edit", columns)
    stored = {"name": options.names, "cost": options.cost, "key": option_keys, "kind": options.kinds}
    stored |= {name: [getattr(offer, name) for offer in offers] for name in ("earliest_year", "renew_by")}
    return schema.append(net, "upgrade_option", stored)


def read_options(net: pandapowerNet, findings: Findings) -> Options:
    """The stored options. Edits of an option whose row the user dropped are left out."""
    stored, edits = schema.table(net, "upgrade_option"), schema.table(net, "upgrade_edit")
    cost, where = schema.numbers(stored.cost), "net.upgrade_option"
    findings.add_rows(where, stored.index[~((cost >= 0) & (cost < np.inf))], "cost", COST_RULE, "Correct the price")
    owner = keys.find(edits.option_key.tolist(), stored.key.tolist())
    repeated = stored.key.duplicated(keep=False).to_numpy() | stored.index.duplicated(keep=False)
    empty = (np.bincount(owner[owner >= 0], minlength=len(stored)) == 0) & ~repeated
    remedy = "Drop these rows, and create the options again"
    findings.add_rows(where, stored.index[repeated], "key", "repeats, as after merging a net with its copy", remedy)
    findings.add_rows(where, stored.index[empty], "key", "has no row in net.upgrade_edit", remedy)
    names, kinds = ([None if pd.isna(text) else str(text) for text in stored[name]] for name in ("name", "kind"))
    stated = _read_edits(net, edits[owner >= 0], owner[owner >= 0], stored.index, findings)
    return Options(stored.index, names, cost, _spelt_out(net, stated, names, findings), kinds)


def _read_edits(
    net: pandapowerNet, edits: pd.DataFrame, owner: Ints, index: pd.Index, findings: Findings
) -> list[wiring.Stated]:
    """Those of the options that are sound."""
    ets, element_keys = edits.et.to_numpy(), edits.element_key.to_numpy()
    rows, new = np.full(len(edits), keys.MISSING), element_keys == NEW
    known = {et for et in dict.fromkeys(ets) if check_editable(et, findings)}
    for et in known:
        rows[ets == et] = keys.find_elements(net, et, element_keys[ets == et])
    stated, broken, parsed = list[wiring.Stated](), set(), dict[tuple, Any]()
    checker, finder = _Checker(net, findings), wiring.KeyFinder(net)
    columns = (owner.tolist(), ets, rows.tolist(), new.tolist(), edits.changes, edits.created_for)
    for option, et, row, is_new, text, created_for in zip(*columns, strict=True):
        if (et, is_new, text) not in parsed:
            usable = et in known and (not is_new or wiring.check_table(et, findings))
            parsed[et, is_new, text] = _parse(et, is_new, text, checker) if usable else None
        changes, lost = parsed[et, is_new, text], list[str]()
        if changes is not None and (is_new or wiring.moves(changes)):
            changes, lost = finder.with_indices(et, changes)
        if et in known and row < 0 and not is_new:
            lost.append(f"its element, created as {created_for}, {keys.lost(et, row)}")
        for problem in lost:
            remedy = "Drop the option, or create it again"
            findings.add_rows("net.upgrade_option", [index[option]], None, problem, remedy)
        if changes is None or lost:
            broken.add(option)
        else:
            stated.append((option, et, None if is_new else row, changes))
    return sorted((edit for edit in stated if edit[0] not in broken), key=lambda edit: edit[0])


def _parse(et: str, new: bool, text: Any, checker: _Checker) -> dict[str, Any] | None:
    try:
        changes = dict(json.loads(text))
    except (TypeError, ValueError):
        checker.findings.add("net.upgrade_edit", "changes", f"{text!r} is no JSON object", "Create the option again")
        return None
    return changes if not (changes or new) or checker.passes(et, new, changes) else None


def tabulate(net: pandapowerNet, options: Options) -> pd.DataFrame:
    """A row for each option. A linked option shows its first element, and lists the others under `changes`.

    Rewiring and settings are told in words. A new row shows under the index that it gets if it is built.
    """
    options = options.stated or options
    index_of = {et: net[et].index.tolist() for et in {edit.et for edit in options.edits}}
    rows: list[Any] = [None] * len(options)
    for option, group in groupby(options.edits, key=lambda edit: edit.option):
        first, *linked = edits = list(group)
        if needs_words(edits, options.kinds[option] if options.kinds else None):
            text = in_words(net, edits)
        else:
            others = (f"{edit.et} {index_of[edit.et][edit.row]}: {describe(edit.changes)}" for edit in linked)
            text = "; ".join([describe(first.changes) or RENEWAL, *others])
        element = index_of[first.et][first.row] if first.new is None else first.new
        rows[option] = [options.names[option], first.et, element, text]
    frame = pd.DataFrame(rows, index=options.index, columns=["name", "et", "element", "changes"])
    return frame.astype({"element": np.int64}).assign(cost=options.cost)
