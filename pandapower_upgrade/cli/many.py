"""`pandapower-upgrade plan-many`."""

from __future__ import annotations

import functools
from pathlib import Path

import pandapower as pp
import pandas as pd

from pandapower_upgrade.cli import common, plan
from pandapower_upgrade.cli.common import Exit, Options, say
from pandapower_upgrade.cli.parser import PLACEHOLDER
from pandapower_upgrade.errors import listing
from pandapower_upgrade.io.writing import refuse_to_replace, write_tables
from pandapower_upgrade.wording import amount
from pandapower_upgrade.workflows import many


def run(options: Options) -> Exit:

    shared = common.input_files(options)
    skipped = {path.resolve() for path in shared}
    files = [path.absolute() for path in many.net_files(options.folder) if path.resolve() not in skipped]
    names = many.names_of(files)
    many.refuse_same_folder(options.folder, options.out)
    grids_file, measures_file = Path(options.out, "grids.csv"), Path(options.out, "measures.csv")
    refuse_to_replace([grids_file, measures_file], shared)
    grids = {
        name: functools.partial(_load, _for_grid(options, name, path)) for name, path in zip(names, files, strict=True)
    }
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


def _for_grid(options: Options, name: str, path: Path) -> Options:
    """The arguments as the plan command would get them. A worker may run in another folder than we do."""
    files = {
        kind: [str(Path(file.replace(PLACEHOLDER, name)).absolute()) for file in getattr(options, kind)]
        for kind in ("catalogue", "options", "profiles")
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
        {"grid": name, "status": found.status, "option": option, **measure}
        for name, found in table.plan[table.measures.notna()].items()
        for option, measure in zip(found.selected.index, found.selected.to_dict("records"), strict=True)
    ]
    return pd.DataFrame(rows, columns=None if rows else ["grid", "status", "option"])
