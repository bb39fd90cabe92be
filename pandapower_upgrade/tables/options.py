"""Options: priced edits to pandapower's tables."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Bools, Floats, Ints
from pandapower_upgrade.errors import Findings, bad_argument
from pandapower_upgrade.tables import controllers, keys, schema
from pandapower_upgrade.tables.edits import Edit, check_changes, check_editable, describe, spell_out

COST_RULE = "must be a finite number of at least 0"


class Offer(NamedTuple):
    """An option that is not stored yet. Each edit is (table, element index, changes)."""

    name: str | None
    cost: Any
    edits: Sequence[tuple[str, Any, Mapping[str, Any]]]


@dataclass(frozen=True)
class Options:
    """The options of a net, resolved to positions."""

    index: pd.Index
    names: list[str | None]
    cost: Floats
    edits: list[Edit]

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
            sites[edit.et, edit.row].append(position)
        return dict(sites)

    def subset(self, selected: Bools) -> Options:
        position = np.cumsum(selected) - 1
        edits = [edit._replace(option=int(position[edit.option])) for edit in self.edits_of(selected)]
        return Options(self.index[selected], list(compress(self.names, selected)), self.cost[selected], edits)

    def edits_of(self, selected: Bools) -> list[Edit]:
        return [self.edits[position] for position in np.flatnonzero(selected[self.option_of_edit])]


def create_option(
    net: pandapowerNet, et: str, element: int, cost: float, name: str | None = None, **changes: Any
) -> int:
    """Offer to set `changes` on row `element` of table `et`, for `cost`, and return the option's index.

    At most one option per row is chosen. Example: ``create_option(net, "line", 7, cost=120_000, parallel=2)``.
    """
    return int(store(net, [Offer(name, cost, [(et, element, changes)])])[0])


def create_options(
    net: pandapowerNet, et: str, elements: Iterable[int], cost: Any, name: Any = None, **changes: Any
) -> Ints:
    """One option for each of `elements`. Every value is a scalar or a sequence with one entry per element."""
    if not pd.api.types.is_list_like(elements):
        raise bad_argument("elements", "must be a sequence of indices", "Use create_option for a single element")
    elements = list(elements)
    findings = Findings()
    costs, names = (_spread(label, value, elements, findings) for label, value in (("cost", cost), ("name", name)))
    columns = {label: _spread(label, value, elements, findings) for label, value in changes.items()}
    findings.raise_any()
    offers = [
        Offer(names[k], costs[k], [(et, element, {label: values[k] for label, values in columns.items()})])
        for k, element in enumerate(elements)
    ]
    return store(net, offers)


def create_linked_option(
    net: pandapowerNet, edits: Iterable[tuple[str, int, Mapping[str, Any]]], cost: float, name: str | None = None
) -> int:
    """One price for several edits that are built together. Each edit is (table, element, changes)."""
    edits = list(edits)
    if not edits or not all(isinstance(e, tuple | list) and len(e) == 3 and isinstance(e[2], Mapping) for e in edits):
        remedy = "Write them as [('line', 3, {'parallel': 2}), ('line', 4, {'parallel': 2})]"
        raise bad_argument("edits", "must be a list of (table, element, changes)", remedy)
    return int(store(net, [Offer(name, cost, edits)])[0])


def list_options(net: pandapowerNet) -> pd.DataFrame:
    """The options with the elements that they refer to now: name, et, element, changes and cost."""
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
    return value.item() if isinstance(value, np.generic) else value


def resolve(net: pandapowerNet, offers: Sequence[Offer]) -> Options:
    """Validate offers against the net, without storing them."""
    findings = Findings()
    cost = schema.numbers([offer.cost if np.isscalar(offer.cost) else None for offer in offers])
    rows: dict[str, dict] = {}
    unknown, bad_cost, edits, seen = defaultdict(list), defaultdict(list), [], set()
    for option, offer in enumerate(offers):
        touched = set()
        for et, element, given in offer.edits:
            if not check_editable(et, findings):
                continue
            if et not in rows:
                rows[et] = {index: row for row, index in enumerate(net[et].index)}
            changes = {name: _plain(value) for name, value in given.items()}
            if (signature := (et, repr(changes))) not in seen:
                seen.add(signature)
                check_changes(net, et, changes, findings)
            if not 0 <= cost[option] < np.inf:
                bad_cost[et].append(str(element))
            if not np.isscalar(element) or element not in rows[et]:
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
    _check_controllers(net, edits, findings)
    findings.raise_any()
    names = [None if offer.name is None else str(offer.name) for offer in offers]
    return Options(pd.RangeIndex(len(offers)), names, cost, _spelt_out(net, edits))


def _check_controllers(
    net: pandapowerNet, edits: Sequence[tuple[int, str, int, Mapping[str, Any]]], findings: Findings
) -> None:
    for _, et, row, changes in edits:
        if et == controllers.CONTROLLER:
            controllers.check_fit(net, row, changes, findings)


def _spelt_out(net: pandapowerNet, edits: Sequence[tuple[int, str, int, Mapping[str, Any]]]) -> list[Edit]:
    line_values: dict[tuple, Mapping[str, Any]] = {}
    spelt = []
    for option, et, row, changes in edits:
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
    element_keys, labels = np.empty(len(edits), dtype=object), np.empty(len(edits), dtype=object)
    for et in dict.fromkeys(ets):
        element_keys[ets == et] = keys.keys_for(net, et, rows[ets == et])
        labels[ets == et] = [f"{et} {element}" for element in net[et].index[rows[ets == et]]]
    columns = {
        "option_key": [option_keys[edit.option] for edit in edits],
        "et": ets,
        "element_key": element_keys,
        "created_for": labels,
        "changes": [json.dumps(edit.changes) for edit in edits],
    }
    schema.append(net, "upgrade_edit", columns)
    return schema.append(net, "upgrade_option", {"name": options.names, "cost": options.cost, "key": option_keys})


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

    resolved = []
    ets, texts = edits.et.to_numpy(), edits.changes.to_numpy()
    for et in dict.fromkeys(ets[owner >= 0]):
        if not check_editable(et, findings):
            continue
        mine = np.flatnonzero((ets == et) & (owner >= 0))
        rows = keys.find_elements(net, et, edits.element_key.to_numpy()[mine])
        for at, row in zip(mine[rows < 0], rows[rows < 0], strict=True):
            problem = f"its element, created as {edits.created_for.iloc[at]}, {keys.lost(et, row)}"
            findings.add_rows(where, [stored.index[owner[at]]], None, problem, "Drop the option, or create it again")
        parsed = {text: _parse(net, et, text, findings) for text in dict.fromkeys(texts[mine])}
        resolved += [
            (option, et, row, changes)
            for option, row, text in zip(owner[mine].tolist(), rows.tolist(), texts[mine], strict=True)
            if row >= 0 and (changes := parsed[text]) is not None
        ]
    _check_controllers(net, resolved, findings)
    resolved.sort(key=lambda edit: edit[0])
    names = [None if pd.isna(name) else str(name) for name in stored.name.tolist()]
    return Options(stored.index, names, cost, _spelt_out(net, resolved))


def _parse(net: pandapowerNet, et: str, text: Any, findings: Findings) -> dict[str, Any] | None:
    before = len(findings)
    try:
        changes = dict(json.loads(text))
    except (TypeError, ValueError):
        findings.add("net.upgrade_edit", "changes", f"{text!r} is no JSON object", "Create the option again")
        return None
    check_changes(net, et, changes, findings)
    return changes if len(findings) == before else None


def tabulate(net: pandapowerNet, options: Options) -> pd.DataFrame:
    """A row for each option. A linked option shows its first element, and lists the others under `changes`."""
    index_of = {et: net[et].index.tolist() for et in {edit.et for edit in options.edits}}
    rows: list[Any] = [None] * len(options)
    for option, et, row, changes, _ in options.edits:
        if rows[option] is None:
            rows[option] = [options.names[option], et, index_of[et][row], describe(changes)]
        else:
            rows[option][3] += f"; {et} {index_of[et][row]}: {describe(changes)}"
    frame = pd.DataFrame(rows, index=options.index, columns=["name", "et", "element", "changes"])
    return frame.astype({"element": np.int64}).assign(cost=options.cost)
