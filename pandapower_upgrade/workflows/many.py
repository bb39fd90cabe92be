"""`plan_many`: one plan for each of many grids, in one table."""

from __future__ import annotations

import copy
import os
import pickle
import sys
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.decomposition.batches import in_batches
from pandapower_upgrade.decomposition.workers import Workers, check_executor
from pandapower_upgrade.errors import (
    InputError,
    PathLike,
    UnsupportedError,
    UpgradeError,
    bad_argument,
    bad_file,
    listing,
)
from pandapower_upgrade.io.nets import FORMATS, read_net
from pandapower_upgrade.io.writing import make_folder, printable
from pandapower_upgrade.results.plan import Plan
from pandapower_upgrade.search.tuning import Tuning
from pandapower_upgrade.workflows import planner
from pandapower_upgrade.workflows.resuming import Archive, FromFiles
from pandapower_upgrade.workflows.settings import Settings, checked_settings

NET_SUFFIXES = (".json", ".xlsx", ".m", ".p", ".pkl", ".pickle")  # a pickle is refused by name, not passed over
BATCH = 2_000  # grids that are handed to the executor at once
FIGURES = ("cost", "lower_bound", "gap")
COLUMNS = ["status", *FIGURES, "measures", "time_s", "resumed", "message", "notes", "plan"]


class _Job(NamedTuple):
    """What all grids share."""

    settings: dict[str, Any]
    archive: Archive | None
    progress: bool


class _Parcel(NamedTuple):
    """A grid on its way to a worker. The worker opens it, so that a failure there costs this grid only."""

    content: bytes


def plan_many(
    nets: Mapping[Any, Any] | Iterable[Any] | PathLike,
    folder: PathLike | None = None,
    *,
    executor: Any = None,
    progress: bool = True,
    **settings: Any,
) -> pd.DataFrame:
    """Plan each grid by itself. A grid that cannot be planned does not stop the others, and no net is changed.

    Args:
        nets: A folder of net files, a list of grids, or a dict of grids by name. Each grid is a net, a file, or a
            function that returns a net.
        folder: Each plan is saved there as soon as it is made. A later call takes it from there if the net and the
            settings are the same.
        executor: A `concurrent.futures.Executor` or a Dask client, which gets one task for each grid.
        progress: Whether to print a line for each grid to standard error.
        **settings: The other keywords of `plan`. The gap and the time limit are for each grid.

    Returns:
        A row for each grid: `status` (the plan's, "invalid" or "failed"), `cost`, `lower_bound`, `gap`, the number of
        `measures`, `time_s`, `resumed`, `message`, `notes` and the `plan`.

    Example:
        >>> table = pp.upgrade.plan_many({"village": net}, "plans", time_limit_s=60)
    """
    settings = checked_settings(settings | {"progress": False})  # a bad setting is one error, not one for each grid
    check_executor(executor)
    grids = {name: _as_files(grid) for name, grid in _by_name(nets).items()}
    archive = None if folder is None else Archive(_made(Path(folder), nets), settings)
    done = {name: archive.by_files(name, grid) for name, grid in grids.items()} if archive else {}
    rows = {name: _row_of(plan, True) for name, plan in done.items() if plan is not None}
    left = [name for name in grids if name not in rows]
    tasks = ((name, grids[name] if executor is None else _packed(grids[name])) for name in left)
    planned = in_batches(Workers(executor, _Job(settings, archive, progress)), _row, tasks, size=BATCH)
    rows.update(zip(left, planned, strict=True))
    index = pd.Index(list(grids), name="grid", tupleize_cols=False)
    table = pd.DataFrame([rows[name] for name in grids], index, COLUMNS)
    return table.astype(dict.fromkeys([*FIGURES, "time_s"], float) | {"measures": "Int64", "resumed": bool})


def net_files(folder: PathLike) -> list[Path]:
    try:
        paths = [Path(folder, name) for name in sorted(os.listdir(folder))]
    except OSError as error:
        raise bad_file(folder, f"cannot be read as a folder ({error.strerror})", "Give a folder of nets") from None
    # Editors and Excel leave files with these beginnings.
    paths = [path for path in paths if path.suffix.lower() in NET_SUFFIXES and not path.name.startswith((".", "~$"))]
    if not paths:
        raise bad_file(folder, "holds no net", FORMATS)
    return paths


def names_of(grids: list[Any]) -> list[Any]:
    """A file goes by its name without the ending, and anything else by its position."""
    names = [Path(grid).stem if isinstance(grid, str | os.PathLike) else k for k, grid in enumerate(grids)]
    _refuse_namesakes(names)
    return names


def refuse_same_folder(nets: PathLike, folder: PathLike) -> None:
    if os.path.exists(folder) and os.path.samefile(nets, folder):
        raise bad_file(folder, "holds the nets, and the plans would be taken for nets", "Write to another folder")


def _by_name(nets: Any) -> dict[Any, Any]:
    if isinstance(nets, pandapowerNet) or not isinstance(nets, Iterable | os.PathLike):
        raise bad_argument("nets", f"is a {type(nets).__name__}", "Pass a folder, a list of grids, or a dict by name")
    if isinstance(nets, Mapping):
        _refuse_namesakes(list(nets))
        return dict(nets)
    grids = net_files(nets) if isinstance(nets, str | os.PathLike) else list(nets)
    return dict(zip(names_of(grids), grids, strict=True))


def _refuse_namesakes(names: list[Any]) -> None:
    counts = Counter(str(name).casefold() for name in names)  # as some file systems compare them
    if twice := [name for name, count in counts.items() if count > 1]:
        raise bad_argument("nets", f"several grids are named {listing(twice)}", "Give each grid a name of its own")


def _made(folder: Path, nets: Any) -> Path:
    if isinstance(nets, str | os.PathLike):
        refuse_same_folder(nets, folder)
    make_folder(folder, "Choose another folder")
    return folder.resolve()


def _packed(grid: Any) -> _Parcel | InputError:
    try:
        return _Parcel(cloudpickle.dumps(grid))
    except Exception as error:
        return bad_argument("nets", f"this grid cannot be sent to a worker ({error})", "Give its file instead")


def _unpacked(grid: Any) -> Any:
    if isinstance(grid, InputError):
        raise grid
    return pickle.loads(grid.content) if isinstance(grid, _Parcel) else grid


def _as_files(grid: Any) -> Any:
    """A path may also be the name of a bundled net, which has no file and so gets no stamp of one."""
    if not isinstance(grid, str | os.PathLike):
        return grid
    path = os.path.abspath(grid) if os.path.exists(grid) else os.fspath(grid)
    return FromFiles(partial(read_net, path, "cases"), [path], os.path.splitext(path)[1])


def _row_of(plan: Plan, resumed: bool) -> dict[str, Any]:
    row = {column: getattr(plan, column) for column in ("status", *FIGURES, "message")}
    row |= {"time_s": plan.settings.get("time_s"), "resumed": resumed, "notes": " ".join(plan.notes), "plan": plan}
    return row | {"measures": len(plan._measure_records()) if plan._works or plan.partial else None}


def _row(job: _Job, item: tuple[Any, Any]) -> dict[str, Any]:
    name, grid = item
    try:
        row = _row_of(*_plan(job, name, _unpacked(grid)))
    except Exception as error:
        status = "invalid" if isinstance(error, InputError | UnsupportedError) else "failed"
        message = str(error) if isinstance(error, UpgradeError) else f"{type(error).__name__}: {error}"
        row = {"status": status, "resumed": False, "message": message, "notes": "", "plan": None}
    if job.progress and not row["resumed"]:
        print(printable(f"{name}: {row['plan']._headline() if row['plan'] else row['message']}"), file=sys.stderr)
    return row


def _plan(job: _Job, name: Any, grid: Any) -> tuple[Plan, bool]:
    """The plan, and whether an earlier run made it."""
    archive, settings = job.archive, Settings(**job.settings)
    files_stamp = archive.files_stamp(grid) if archive else None
    is_maker = callable(grid) and not isinstance(grid, pandapowerNet)
    net = copy.copy(grid() if is_maker else grid)  # planning adds its result table
    stamps = archive.stamps(net, grid, files_stamp) if archive else {}
    if archive and (saved := archive.by_stamps(name, net, stamps)):
        return saved, True
    plan = planner.plan_with(net, settings, Tuning(), clock := settings.clock())
    if clock.interrupted:  # its best so far must not be saved as done
        raise KeyboardInterrupt
    plan = replace(plan, settings=plan.settings | stamps | {"time_s": clock.elapsed_s})
    if archive:
        plan.save(archive.path(name))
    return plan, False
