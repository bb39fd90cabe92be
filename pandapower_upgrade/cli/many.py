"""`pandapower-upgrade plan-many`."""

from __future__ import annotations

import functools
import os
from collections.abc import Iterator
from pathlib import Path

import pandapower as pp
import pandas as pd

from pandapower_upgrade.cli import common, plan
from pandapower_upgrade.cli.common import Exit, Options, say
from pandapower_upgrade.cli.parser import PLACEHOLDER
from pandapower_upgrade.errors import listing
from pandapower_upgrade.io.sheet import split_sheet_name
from pandapower_upgrade.io.writing import refuse_to_replace, write_tables
from pandapower_upgrade.wording import amount
from pandapower_upgrade.workflows import many
from pandapower_upgrade.workflows.resuming import FromFiles

BESIDE_THE_NET = ("folder", "out", "notes", "progress", "scheduler", "time_limit_s", "workers")


def run(options: Options) -> Exit:
    shared = common.input_files(options)
    files = many.net_files(Path(options.folder).absolute())
    files = [path for path in files if not any(path.suffix == one.suffix and _is_same(path, one) for one in shared)]
    names = many.names_of(files)
    many.refuse_same_folder(options.folder, options.out)
    grids_file, measures_file = Path(options.out, "grids.csv"), Path(options.out, "measures.csv")
    refuse_to_replace([grids_file, measures_file], shared)
    grids = dict(zip(names, _grids(options, names, files), strict=True))
    with common.executor(options) as executor:
        table = pp.upgrade.plan_many(grids, options.out, executor=executor, **common.keywords(options, *plan.SETTINGS))
    write_tables(grids_file, {"grids": table.drop(columns="plan").reset_index()})
    write_tables(measures_file, {"measures": _measures(table)})
    say(f"Grids: {len(table):,}, of which {table.resumed.sum():,} are from an earlier run.")
    for status, rows in table.groupby("status"):
        detail = f"for {amount(rows.cost.sum())} in all" if rows.cost.notna().all() else f"({listing(rows.index)})"
        say(f"  {status}: {len(rows):,} {detail}")
    common.announce(grids_file, measures_file)
    return max(map(Exit.of, table.status), default=Exit.DONE)


def _is_same(path: Path, other: Path) -> bool:
    return path.exists() and path.samefile(other)


def _grids(options: Options, names: list[str], files: list[Path]) -> Iterator[FromFiles]:
    """Any argument that names a file counts as one, so that a change to it is never missed."""
    reading = {name: value for name, value in sorted(vars(options).items()) if name not in BESIDE_THE_NET}
    words = [word for value in reading.values() for word in (value if isinstance(value, list) else [value])]
    named = [os.fspath(split_sheet_name(word)[0]) for word in words if isinstance(word, str)]
    others, spelt = [word for word in named if PLACEHOLDER in word or os.path.isfile(word)], repr(reading)
    for name, path in zip(names, files, strict=True):
        paths = [str(path), *(os.path.abspath(word.replace(PLACEHOLDER, name)) for word in others)]
        yield FromFiles(functools.partial(_load, _for_grid(options, name, path)), paths, spelt + path.suffix)


def _for_grid(options: Options, name: str, path: Path) -> Options:
    """The arguments as the plan command would get them. A worker may run in another folder than we do."""
    files = {
        kind: [str(Path(file.replace(PLACEHOLDER, name)).absolute()) for file in getattr(options, kind)]
        for kind in ("catalogue", "options", "profiles", "meters", "customers")
    }
    return Options(**vars(options) | files | {"net": str(path), "notes": []})


def _load(options: Options) -> pp.pandapowerNet:
    net = common.load_net(options)
    common.add_cases(net, options)
    plan.add_options(net, options)
    return net


def _measures(table: pd.DataFrame) -> pd.DataFrame:
    """Those of the plans that can be built."""
    rows = [
        {"grid": name, "status": found.status, **measure}
        for name, found in table.plan[table.measures.notna()].items()
        for measure in found._measure_records()
    ]
    return pd.DataFrame(rows, columns=None if rows else ["grid", "status", "option"])
