"""`plan_many`: one plan for each of many grids, in one table."""

from __future__ import annotations

import copy
import os
import pickle
import signal
import sys
import threading
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import cloudpickle
import pandas as pd
from pandapower import pandapowerNet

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
from pandapower_upgrade.kernels.compiling import working_time_s
from pandapower_upgrade.results.plan import Plan
from pandapower_upgrade.results.saved import load_plan
from pandapower_upgrade.workflows import planner
from pandapower_upgrade.workflows.digest import digest, net_digest
from pandapower_upgrade.workflows.settings import checked_settings

NET_SUFFIXES = (".json", ".xlsx", ".m", ".p", ".pkl", ".pickle")  # a pickle is refused by name, not passed over
BATCH = 2_000  # grids that are handed to the executor at once
FIGURES = ("cost", "lower_bound", "gap")
COLUMNS = ["status", *FIGURES, "measures", "time_s", "resumed", "message", "notes", "plan"]


class _Job(NamedTuple):
    """What all grids share."""

    settings: dict[str, Any]
    digest: str  # of the settings but the time limit, and of this package's version
    folder: Path | None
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
    grids, job = _by_name(nets), _Job(settings, "", None, progress)
    if folder is not None:
        lasting = settings | {"gap": float(settings["gap"]), "time_limit_s": None}
        stamp = digest([lasting, metadata.version("pandapower-upgrade")])
        job = job._replace(digest=stamp, folder=_made(Path(folder), nets))
    workers, items, rows = Workers(executor, job), list(grids.items()), []
    for first in range(0, len(items), BATCH):
        batch = items[first : first + BATCH]
        rows += workers.map(_row, batch if executor is None else [(name, _packed(grid)) for name, grid in batch])
    table = pd.DataFrame(rows, pd.Index(list(grids), name="grid", tupleize_cols=False), COLUMNS)
    return table.astype(dict.fromkeys([*FIGURES, "time_s"], float) | {"measures": "Int64", "resumed": bool})


def net_files(folder: PathLike) -> list[Path]:
    try:
        paths = sorted(Path(folder).iterdir())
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
        return _Parcel(cloudpickle.dumps(grid.absolute() if isinstance(grid, Path) else grid))
    except Exception as error:
        return bad_argument("nets", f"this grid cannot be sent to a worker ({error})", "Give its file instead")


def _loaded(grid: Any) -> pandapowerNet:
    if isinstance(grid, InputError):
        raise grid
    if isinstance(grid, _Parcel):
        grid = pickle.loads(grid.content)
    if isinstance(grid, str | os.PathLike):
        return read_net(os.fspath(grid), "cases")
    if not isinstance(grid, pandapowerNet) and callable(grid):
        grid = grid()
    return copy.copy(grid)  # `plan` adds its result table


def _row(job: _Job, item: tuple[Any, Any]) -> dict[str, Any]:
    name, grid = item
    try:
        plan, resumed = _plan(job, name, _loaded(grid))
    except Exception as error:
        status = "invalid" if isinstance(error, InputError | UnsupportedError) else "failed"
        message = str(error) if isinstance(error, UpgradeError) else f"{type(error).__name__}: {error}"
        row: dict[str, Any] = {"status": status, "resumed": False, "message": message, "notes": "", "plan": None}
    else:
        row = {column: getattr(plan, column) for column in ("status", *FIGURES, "message")}
        row |= {"time_s": plan.settings.get("time_s"), "resumed": resumed, "notes": " ".join(plan.notes), "plan": plan}
        row["measures"] = len(plan.selected) if plan._works or plan.partial else None
    if job.progress and not row["resumed"]:
        print(printable(f"{name}: {row['plan']._headline() if row['plan'] else row['message']}"), file=sys.stderr)
    return row


def _plan(job: _Job, name: Any, net: pandapowerNet) -> tuple[Plan, bool]:
    """The plan, and whether an earlier run made it."""
    path, stamp = None, {}
    if job.folder is not None:
        path = job.folder / f"{_file_name(name)}-plan.json"
        stamp["inputs_sha256"] = digest([job.digest, net_digest(net)])
        if saved := _saved(path, stamp["inputs_sha256"], job.settings["time_limit_s"]):
            return saved, True
    began_s = working_time_s()
    with _passing_on_interrupts():
        plan = planner.plan(net, **job.settings)
    plan = replace(plan, settings=plan.settings | stamp | {"time_s": working_time_s() - began_s})
    if path is not None:
        plan.save(path)
    return plan, False


def _file_name(name: Any) -> str:
    return "".join(letter if letter.isalnum() else quote(letter, " ", errors="replace") for letter in str(name))


def _saved(path: Path, inputs_sha256: str, time_limit_s: float | None) -> Plan | None:
    try:
        plan = load_plan(path)
    except InputError:  # missing or damaged
        return None
    # More time cannot improve on a proof.
    proved = plan.status in ("optimal", "infeasible") and not plan.partial
    same_time = plan.settings.get("time_limit_s") == time_limit_s
    return plan if plan.settings.get("inputs_sha256") == inputs_sha256 and (proved or same_time) else None


@contextmanager
def _passing_on_interrupts() -> Iterator[None]:
    """On Ctrl-C `plan` returns its best so far. Here that must end the run, and must not be saved as done."""
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    pressed = []

    def note(*_: Any) -> None:
        pressed.append(True)
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if pressed:
            raise KeyboardInterrupt
